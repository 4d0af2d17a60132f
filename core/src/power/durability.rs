//! The yearly chance that a pool loses data to independent failures of its nodes. `docs/durability.md` derives the
//! formula, and lists what it assumes and leaves out.

use std::time::Duration;

use serde::Serialize;

use super::RecoveryCost;
use crate::id::Uid;
use crate::pool::{PoolMap, PoolSpec};

const YEAR_SECONDS: f64 = 365.0 * 24.0 * 60.0 * 60.0;

/// What the model needs to know beside the pool's spec.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Assumptions {
    /// How often one node is lost with its disk in a year: 0.02 is 2%.
    pub annual_failure_rate: f64,
    pub check_sleepers_every: Duration,
}

/// The stages from a node's failure to the end of its repair.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Exposure {
    /// The mean time for which a sleeper's death goes unnoticed. It is zero if no node that holds data sleeps.
    pub unnoticed_seconds: f64,
    pub grace_seconds: f64,
    /// How long a repair waits while the data can tolerate a further loss.
    pub deferral_seconds: f64,
    pub rebuild_seconds: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Durability {
    /// The chance that the pool loses any data in a year.
    pub annual_loss_probability: f64,
    pub annual_failure_rate: f64,
    #[serde(flatten)]
    pub exposure: Exposure,
}

/// The nodes of one recovery group.
#[derive(Clone, Copy, Debug, Default)]
struct Group {
    awake: usize,
    asleep: usize,
}

/// The durability of a pool with this `spec`. `recovery` comes from the pool's [`Estimate`](super::Estimate).
pub fn durability(spec: &PoolSpec, recovery: &RecoveryCost, assumptions: Assumptions) -> Durability {
    let groups = groups_of(spec);
    let repair = &spec.policy.repair;
    let tolerance = spec.redundancy.parity;
    let has_sleepers = groups.iter().any(|group| group.asleep > 0);
    let defers = repair.threshold < 100 && tolerance > 1;
    let exposure = Exposure {
        unnoticed_seconds: if has_sleepers { assumptions.check_sleepers_every.as_secs_f64() / 2.0 } else { 0.0 },
        grace_seconds: spec.policy.grace_period.as_secs_f64(),
        deferral_seconds: if defers { repair.max_deferral.as_secs_f64() } else { 0.0 },
        rebuild_seconds: recovery.seconds.max(recovery.bytes as f64 / repair.max_rate as f64),
    };
    let annual_failure_rate = assumptions.annual_failure_rate;
    let losses: f64 =
        groups.iter().map(|&group| losses_per_year(group, tolerance, annual_failure_rate, exposure)).sum();
    // Losses are a Poisson process, so the chance of at least one is 1 - exp(-losses).
    let annual_loss_probability = -(-losses).exp_m1();
    Durability { annual_loss_probability, annual_failure_rate, exposure }
}

fn groups_of(spec: &PoolSpec) -> Vec<Group> {
    let mut groups = std::collections::BTreeMap::<_, Group>::new();
    for member in PoolMap::create(Uid::default(), spec).members {
        let Some(id) = member.role.group() else { continue };
        let group = groups.entry(id).or_default();
        if spec.policy.keeps_awake(member.role) {
            group.awake += 1;
        } else {
            group.asleep += 1;
        }
    }
    groups.into_values().collect()
}

/// How often a node of `group` fails while `tolerance` others have failed and are not yet rebuilt.
fn losses_per_year(group: Group, tolerance: usize, annual_failure_rate: f64, exposure: Exposure) -> f64 {
    let share_of_time = |seconds: f64| annual_failure_rate * seconds / YEAR_SECONDS;
    let awake_down = share_of_time(exposure.grace_seconds + exposure.deferral_seconds + exposure.rebuild_seconds);
    let sleeper_down = awake_down + share_of_time(exposure.unnoticed_seconds);
    // Once `tolerance` nodes count as lost, their repairs stop waiting. That spares the time for which all of them
    // would have been deferred together.
    let spared = if tolerance == 0 { 0.0 } else { share_of_time(exposure.deferral_seconds).powi(tolerance as i32) };

    let mut at_the_limit = 0.0;
    for sleepers in 0..=tolerance {
        let awake = tolerance - sleepers;
        let sets = choose(group.asleep, sleepers) * choose(group.awake, awake);
        let all_down = sleeper_down.powi(sleepers as i32) * awake_down.powi(awake as i32);
        at_the_limit += sets * (all_down - spared);
    }
    let survivors = (group.awake + group.asleep).saturating_sub(tolerance);
    at_the_limit * survivors as f64 * annual_failure_rate
}

/// The number of ways to pick `count` of `all`.
fn choose(all: usize, count: usize) -> f64 {
    (0..count).map(|picked| all.saturating_sub(picked) as f64 / (picked + 1) as f64).product()
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::pool::fixture::spec;

    const HOUR: f64 = 3600.0;
    const ASSUMPTIONS: Assumptions =
        Assumptions { annual_failure_rate: 0.02, check_sleepers_every: Duration::from_secs(24 * 3600) };

    /// A simulated failure. Its times are in seconds.
    struct Failure {
        node: usize,
        counts_as_lost: f64,
        rebuild_starts: f64,
    }

    /// Plays failures and repairs one by one, and gives the rate at which they lost data.
    fn simulate(group: Group, tolerance: usize, annual_failure_rate: f64, exposure: Exposure) -> f64 {
        const LOSSES: u32 = 1000;
        let mut random = StdRng::seed_from_u64(1);
        let nodes = group.awake + group.asleep;
        let mean_gap = YEAR_SECONDS / (annual_failure_rate * nodes as f64);
        let mut failures = Vec::<Failure>::new();
        let mut now = 0.0;
        let mut losses = 0;
        while losses < LOSSES {
            now -= mean_gap * (1.0 - random.random::<f64>()).ln();
            failures.retain(|failure| now < failure.rebuild_starts + exposure.rebuild_seconds);
            let node = random.random_range(0..nodes);
            if failures.iter().any(|failure| failure.node == node) {
                continue;
            }
            if failures.len() == tolerance {
                losses += 1;
                continue;
            }
            let until_the_next_check = random.random::<f64>() * 2.0 * exposure.unnoticed_seconds;
            let noticed = if node < group.asleep { now + until_the_next_check } else { now };
            let counts_as_lost = noticed + exposure.grace_seconds;
            failures.push(Failure { node, counts_as_lost, rebuild_starts: counts_as_lost + exposure.deferral_seconds });
            if failures.len() == tolerance {
                let urgent_from = failures.iter().map(|failure| failure.counts_as_lost).fold(0.0, f64::max);
                for failure in &mut failures {
                    failure.rebuild_starts = failure.rebuild_starts.min(urgent_from);
                }
            }
        }
        f64::from(losses) / (now / YEAR_SECONDS)
    }

    #[test]
    fn the_formula_agrees_with_a_simulation_at_an_inflated_failure_rate() {
        let exposure = |unnoticed: f64, grace: f64, deferral: f64, rebuild: f64| Exposure {
            unnoticed_seconds: unnoticed * HOUR,
            grace_seconds: grace * HOUR,
            deferral_seconds: deferral * HOUR,
            rebuild_seconds: rebuild * HOUR,
        };
        let cases = [
            (Group { awake: 4, asleep: 2 }, 2, 8.0, exposure(12.0, 0.1, 6.0, 3.0)),
            (Group { awake: 8, asleep: 0 }, 2, 5.0, exposure(0.0, 1.0, 20.0, 2.0)),
            (Group { awake: 4, asleep: 1 }, 1, 4.0, exposure(12.0, 1.0, 6.0, 3.0)),
            (Group { awake: 3, asleep: 3 }, 3, 16.0, exposure(12.0, 1.0, 6.0, 3.0)),
        ];
        for (group, tolerance, rate, exposure) in cases {
            let ratio = losses_per_year(group, tolerance, rate, exposure) / simulate(group, tolerance, rate, exposure);
            // The formula leaves out that nodes are sometimes down already, and so errs upwards at such rates.
            assert!((0.92..1.2).contains(&ratio), "{ratio} for {group:?} with a tolerance of {tolerance}");
        }
    }

    fn of(spec: &PoolSpec) -> Durability {
        let recovery = RecoveryCost { nodes_woken: 1, bytes: 3_600_000_000, seconds: 60.0, joules: 0.0 };
        durability(spec, &recovery, ASSUMPTIONS)
    }

    #[test]
    fn the_stages_of_a_repair_come_from_the_spec() {
        let mut spec = spec(4, 2, 4, 1);
        let usual = of(&spec).exposure;
        let expected = Exposure {
            unnoticed_seconds: 12.0 * HOUR,
            grace_seconds: 300.0,
            deferral_seconds: 6.0 * HOUR,
            rebuild_seconds: HOUR,
        };
        assert_eq!(usual, expected);

        spec.policy.always_on = true;
        spec.policy.repair.threshold = 100;
        spec.policy.repair.max_rate = u64::MAX;
        let eager = Exposure { unnoticed_seconds: 0.0, deferral_seconds: 0.0, rebuild_seconds: 60.0, ..usual };
        assert_eq!(of(&spec).exposure, eager);
    }

    #[test]
    fn each_recovery_group_adds_its_own_risk() {
        let ratio = of(&spec(4, 2, 40, 1)).annual_loss_probability / of(&spec(4, 2, 4, 1)).annual_loss_probability;
        assert!((ratio - 10.0).abs() < 1e-3, "{ratio}");
    }
}
