//! A pool's energy accounts. They are kept in its status, and so outlive the operator.

use std::time::Duration;

use ebb_core::pool::{Member, PoolMap, Presence};
use ebb_core::power::{Draw, Meter, Power};
use ebb_crds::{Energy, EnergySource, MachinePower, NodeStatus, PowerDriver, StoragePool, StoragePoolStatus};
use tokio::time::Instant;

use crate::power::{Bmc, PowerController};

/// The accounts are written this often, and whenever a node boots.
const WRITE_INTERVAL: Duration = Duration::from_secs(10);

/// One node's account.
struct Account {
    meter: Meter,
    /// How many of the node's wakeups have been seen.
    wakeups: u64,
}

impl Account {
    /// Continues the account from the totals in the node's status.
    fn resume(node: &NodeStatus) -> Self {
        let energy = &node.energy;
        let meter = Meter {
            awake_seconds: energy.awake_seconds as f64,
            boots: energy.boots,
            joules_used: energy.joules_used as f64,
            joules_measured: energy.joules_measured as f64,
            joules_saved: energy.joules_saved as f64,
        };
        Self { meter, wakeups: node.wakeups }
    }

    fn is_measured(&self) -> bool {
        self.meter.joules_measured > 0.0
    }
}

#[derive(Default)]
pub(super) struct Accounts {
    /// One account for each of the map's nodes, in their order.
    nodes: Vec<Account>,
    charged_at: Option<Instant>,
    written_at: Option<Instant>,
}

impl Accounts {
    /// Charges the time since the last round, and adds what is known of the machines to `status`.
    pub fn update(
        &mut self,
        status: &mut StoragePoolStatus,
        pool: &StoragePool,
        map: &PoolMap,
        power: &mut PowerController,
    ) {
        let model = pool.model().policy.model;
        let driver = pool.spec.power.driver;
        let last_charged = self.charged_at.replace(Instant::now());
        let elapsed = last_charged.map_or(Duration::ZERO, |at| at.elapsed());
        let new_nodes = status.nodes.iter().skip(self.nodes.len());
        self.nodes.extend(new_nodes.map(Account::resume));

        let mut is_write_due = self.written_at.is_none_or(|at| at.elapsed() >= WRITE_INTERVAL);
        for ((member, node), account) in map.members.iter().zip(&mut status.nodes).zip(&mut self.nodes) {
            let mut bmc = power.bmc_of(member);
            account.meter.run(&model, draw(member, bmc.as_deref(), driver), elapsed);

            let new_wakeups = member.wakeups.saturating_sub(account.wakeups);
            account.wakeups = member.wakeups;
            let boots = match &mut bmc {
                // Without a power driver, each wakeup counts as a boot.
                _ if driver == PowerDriver::None => new_wakeups,
                Some(bmc) => bmc.take_boots(),
                None => 0,
            };
            for _ in 0..boots {
                let is_measured = account.is_measured();
                account.meter.boot(&model, is_measured);
            }
            is_write_due |= boots > 0;
            describe_machine(node, member, bmc.as_deref(), driver);
        }

        if is_write_due {
            self.written_at = Some(Instant::now());
            for (node, account) in status.nodes.iter_mut().zip(&self.nodes) {
                node.energy = total(std::slice::from_ref(account));
            }
            status.energy = total(&self.nodes);
        }
    }
}

/// What the node's machine draws now. Without a power driver, a sleeping node counts as off.
fn draw(member: &Member, bmc: Option<&Bmc>, driver: PowerDriver) -> Draw {
    if let Some(reading) = bmc.and_then(|bmc| bmc.reading) {
        return if reading.power == Power::Off { Draw::Off } else { Draw::On(reading.watts) };
    }
    if member.disk.is_none() || member.life.has_ended() {
        return Draw::Unknown;
    }
    match member.presence {
        Presence::Lost => Draw::Unknown,
        Presence::Asleep if driver == PowerDriver::None => Draw::Off,
        Presence::Asleep if bmc.is_some() => Draw::Unknown,
        _ => Draw::On(None),
    }
}

fn describe_machine(node: &mut NodeStatus, member: &Member, bmc: Option<&Bmc>, driver: PowerDriver) {
    let Some(bmc) = bmc else {
        node.power = None;
        if driver != PowerDriver::None && member.presence == Presence::Asleep && node.message.is_none() {
            node.message = Some("its machine stays on: it is not in power.machines".into());
        }
        return;
    };
    node.power = Some(match bmc.reading.map(|reading| reading.power) {
        Some(Power::On) => MachinePower::On,
        Some(Power::Off) => MachinePower::Off,
        Some(Power::Changing) => MachinePower::Changing,
        None => MachinePower::Unknown,
    });
    if bmc.note.is_some() {
        node.message.clone_from(&bmc.note);
    }
}

fn total(accounts: &[Account]) -> Energy {
    let sum = |field: fn(&Meter) -> f64| accounts.iter().map(|account| field(&account.meter)).sum::<f64>();
    let source = match accounts.iter().filter(|account| account.is_measured()).count() {
        0 => EnergySource::Modelled,
        measured if measured < accounts.len() => EnergySource::PartlyMeasured,
        _ => EnergySource::Measured,
    };
    Energy {
        awake_seconds: sum(|meter| meter.awake_seconds) as u64,
        boots: sum(|meter| meter.boots as f64) as u64,
        joules_used: sum(|meter| meter.joules_used) as u64,
        joules_measured: sum(|meter| meter.joules_measured) as u64,
        joules_saved: sum(|meter| meter.joules_saved) as i64,
        source,
    }
}
