//! Switching one machine off and on.
//!
//! A [`Phase`] is stored with the machine before the action that goes with it is sent, so an operator that
//! restarts knows what it had begun. It believes only what it has just read from the BMC, and it never
//! switches on a machine that it did not switch off.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::time::Timestamp;

/// How long a machine may stay off after a power-on before that is sent again, at each look.
const POWER_ON_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Power {
    On,
    Off,
    Changing,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PowerReading {
    pub power: Power,
    /// If not, as with a switched outlet, the machine is switched off only where `power.forceOff` allows it.
    pub offers_graceful_shutdown: bool,
    pub watts: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub enum Action {
    On,
    Shutdown,
    ForceOff,
}

/// What Ebb has done to a machine. One that it has left alone has no phase.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    Cordoned(Timestamp),
    ShuttingDown(Timestamp),
    Off,
    Booting(Timestamp),
}

/// What the operator has just seen of a machine.
#[derive(Clone, Debug)]
pub struct Machine {
    /// The machine's node should run.
    pub wanted: bool,
    /// The machine's node answers.
    pub awake: bool,
    /// The pod or process of the machine's node has not ended.
    pub occupied: bool,
    /// A description of other work on the machine, which a shutdown would cut off.
    pub other_work: Option<String>,
    pub cordoned: bool,
    pub phase: Option<Phase>,
    pub reading: PowerReading,
}

/// What to do with a machine: store `phase`, set its cordon, and then send `action`. The default leaves no trace of
/// Ebb.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Step {
    pub phase: Option<Phase>,
    pub cordoned: bool,
    pub action: Option<Action>,
    /// Why the machine is not as it should be.
    pub note: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Switching {
    /// Power may be cut where a shutdown is not offered, or does not end.
    pub force_off: bool,
    pub shutdown_timeout: Duration,
    /// How long a machine may take to boot before its node can count as lost.
    pub boot_timeout: Duration,
}

impl Switching {
    /// How long a cordon stands before the last look for other work, so that a pod that was being placed is seen.
    const SETTLE: Duration = Duration::from_secs(2);

    pub fn is_booting(&self, phase: Option<Phase>, now: Timestamp) -> bool {
        matches!(phase, Some(Phase::Booting(since)) if now.since(since) < self.boot_timeout)
    }

    /// Whether Ebb's own switching is reason enough for a machine not to be ready.
    pub fn explains_absence(&self, phase: Option<Phase>, now: Timestamp) -> bool {
        matches!(phase, Some(Phase::ShuttingDown(_) | Phase::Off)) || self.is_booting(phase, now)
    }

    pub fn step(&self, machine: &Machine, now: Timestamp) -> Step {
        let stay = Step { phase: machine.phase, cordoned: machine.cordoned, ..Step::default() };
        if machine.wanted { self.wake(machine, stay, now) } else { self.rest(machine, stay, now) }
    }

    /// The step for a machine whose node should run. `stay` is the step that changes nothing.
    fn wake(&self, machine: &Machine, stay: Step, now: Timestamp) -> Step {
        let power_on = Step { phase: Some(Phase::Booting(now)), action: Some(Action::On), ..stay.clone() };
        let uncordon = Step { cordoned: false, ..stay.clone() };
        match (machine.phase, machine.reading.power) {
            (None, _) | (_, Power::Changing) => stay,
            (Some(Phase::Cordoned(_)), _) => Step::default(),
            (Some(Phase::Booting(since)), Power::Off) if now.since(since) < POWER_ON_PATIENCE => stay,
            // The boot's clock keeps running, so that a machine that never comes up is given up in the end.
            (Some(Phase::Booting(_)), Power::Off) => {
                Step { action: Some(Action::On), note: Some("its machine does not switch on".into()), ..stay }
            }
            (_, Power::Off) => power_on,
            // The shutdown may still come, and would take with it whatever was placed there meanwhile.
            (Some(Phase::ShuttingDown(since)), Power::On) if now.since(since) < self.shutdown_timeout => stay,
            (Some(Phase::Off), Power::On) => Step { phase: Some(Phase::Booting(now)), ..uncordon },
            (Some(Phase::Booting(_) | Phase::ShuttingDown(_)), Power::On) if !machine.awake => uncordon,
            (_, Power::On) => Step::default(),
        }
    }

    /// The step for a machine whose node sleeps: it is cordoned, and shut down if nothing else runs on it.
    fn rest(&self, machine: &Machine, stay: Step, now: Timestamp) -> Step {
        match (machine.phase, machine.reading.power) {
            (_, Power::Changing) | (None, Power::Off) => stay,
            (Some(Phase::Booting(since)), Power::Off) if now.since(since) < POWER_ON_PATIENCE => stay,
            (Some(_), Power::Off) => Step { phase: Some(Phase::Off), cordoned: true, ..stay },
            (Some(Phase::Off), Power::On) => stays_on(stay, "someone else switched it on"),
            (Some(Phase::ShuttingDown(since)), Power::On) if now.since(since) < self.shutdown_timeout => {
                Step { cordoned: true, ..stay }
            }
            (_, Power::On) => self.switch_off(machine, stay, now),
        }
    }

    /// The step for a machine that is on, and that has no shutdown under way.
    fn switch_off(&self, machine: &Machine, stay: Step, now: Timestamp) -> Step {
        if machine.phase.is_none() && machine.cordoned {
            return stays_on(stay, "someone else has cordoned it");
        }
        if let Some(other_work) = &machine.other_work {
            let step = match machine.phase {
                Some(Phase::ShuttingDown(_)) => Step { cordoned: false, ..stay },
                _ => Step::default(),
            };
            return stays_on(step, other_work);
        }
        let off_action = if machine.reading.offers_graceful_shutdown {
            Action::Shutdown
        } else if self.force_off {
            Action::ForceOff
        } else {
            return stays_on(Step::default(), "its BMC offers no graceful shutdown, and power.forceOff is false");
        };
        if machine.occupied {
            return stay;
        }

        // The node's pod has ended: cordon the machine, wait, and shut it down.
        let cordon = Step { phase: Some(Phase::Cordoned(now)), cordoned: true, ..Step::default() };
        if !machine.cordoned {
            return cordon;
        }
        let send =
            |action| Step { phase: Some(Phase::ShuttingDown(now)), cordoned: true, action: Some(action), note: None };
        match machine.phase {
            Some(Phase::Cordoned(since)) if now.since(since) < Self::SETTLE => stay,
            Some(Phase::Cordoned(_)) => send(off_action),
            Some(Phase::ShuttingDown(_)) if self.force_off => send(Action::ForceOff),
            Some(Phase::ShuttingDown(_)) => stays_on(stay, "it accepted a shutdown and did not go off"),
            Some(Phase::Booting(_) | Phase::Off) | None => cordon,
        }
    }
}

/// `step`, with a note of why the machine is not switched off.
fn stays_on(step: Step, reason: &str) -> Step {
    Step { note: Some(format!("its machine stays on: {reason}")), ..step }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Bench {
        switching: Switching,
        machine: Machine,
        now: Timestamp,
        note: Option<String>,
    }

    impl Bench {
        /// A machine that is on, and whose node has gone to sleep.
        fn new() -> Self {
            let reading = PowerReading { power: Power::On, offers_graceful_shutdown: true, watts: None };
            Self {
                switching: Switching {
                    force_off: false,
                    shutdown_timeout: Duration::from_secs(300),
                    boot_timeout: Duration::from_secs(1800),
                },
                machine: Machine {
                    wanted: false,
                    awake: false,
                    occupied: false,
                    other_work: None,
                    cordoned: false,
                    phase: None,
                    reading,
                },
                now: Timestamp(0),
                note: None,
            }
        }

        /// The actions of one step a second, none of which the machine obeys.
        fn run(&mut self, seconds: u64) -> Vec<Action> {
            let step = |_| {
                self.now += Duration::from_secs(1);
                let step = self.switching.step(&self.machine, self.now);
                assert!(step.action.is_none_or(|action| action == Action::On || self.machine.cordoned));
                self.machine.phase = step.phase;
                self.machine.cordoned = step.cordoned;
                self.note = step.note;
                step.action
            };
            (0..seconds).filter_map(step).collect()
        }

        fn says(&self, text: &str) -> bool {
            self.note.as_ref().is_some_and(|note| note.contains(text))
        }
    }

    #[test]
    fn a_cycle_sends_one_shutdown_and_one_power_on_and_leaves_nothing_behind() {
        let mut bench = Bench::new();
        bench.machine.occupied = true;
        assert_eq!(bench.run(20), []);
        bench.machine.occupied = false;
        assert_eq!(bench.run(20), [Action::Shutdown]);
        bench.machine.reading.power = Power::Off;
        assert_eq!((bench.run(20), bench.machine.phase), (vec![], Some(Phase::Off)));
        bench.machine.wanted = true;
        assert_eq!(bench.run(20), [Action::On]);
        bench.machine.reading.power = Power::On;
        assert_eq!((bench.run(600), bench.machine.cordoned), (vec![], false));
        assert!(bench.switching.is_booting(bench.machine.phase, bench.now));
        bench.machine.awake = true;
        assert_eq!((bench.run(1), bench.machine.phase), (vec![], None));
    }

    #[test]
    fn a_machine_may_be_absent_from_its_shutdown_until_its_boot_has_timed_out() {
        let switching = Bench::new().switching;
        let start = Timestamp(0);
        let explains = |phase| switching.explains_absence(phase, start + Duration::from_secs(60));
        assert!([Phase::ShuttingDown(start), Phase::Off, Phase::Booting(start)].map(Some).into_iter().all(explains));
        assert!(!explains(None) && !explains(Some(Phase::Cordoned(start))));
        assert!(!switching.explains_absence(Some(Phase::Booting(start)), start + switching.boot_timeout));
    }

    #[test]
    fn other_work_that_comes_with_the_cordon_keeps_the_machine_on() {
        let mut bench = Bench::new();
        bench.run(1);
        bench.machine.other_work = Some("it runs the pod a/b".into());
        assert_eq!((bench.run(100), bench.machine.cordoned, bench.says("a/b")), (vec![], false, true));
    }

    #[test]
    fn what_someone_else_has_cordoned_or_switched_off_is_left_alone() {
        let mut bench = Bench::new();
        bench.machine.cordoned = true;
        assert!(bench.run(100).is_empty() && bench.says("someone else"));
        bench.machine.wanted = true;
        bench.machine.reading.power = Power::Off;
        assert_eq!((bench.run(100), bench.machine.cordoned), (vec![], true));
    }

    #[test]
    fn power_is_cut_only_by_opt_in() {
        let mut bench = Bench::new();
        assert_eq!((bench.run(1000), bench.says("did not go off")), (vec![Action::Shutdown], true));
        bench.switching.force_off = true;
        assert_eq!(bench.run(10), [Action::ForceOff]);

        let mut bench = Bench::new();
        bench.machine.reading.offers_graceful_shutdown = false;
        assert_eq!((bench.run(1000), bench.machine.cordoned, bench.says("forceOff")), (vec![], false, true));
        bench.switching.force_off = true;
        assert_eq!(bench.run(10), [Action::ForceOff]);
    }

    #[test]
    fn a_shutdown_that_arrives_after_the_node_is_wanted_again_is_undone() {
        let mut bench = Bench::new();
        bench.run(10);
        bench.machine.wanted = true;
        assert_eq!((bench.run(100), bench.machine.cordoned), (vec![], true));
        assert_eq!((bench.run(300), bench.machine.cordoned), (vec![], false));
        bench.machine.reading.power = Power::Off;
        assert_eq!(bench.run(10), [Action::On]);
    }
}
