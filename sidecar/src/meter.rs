//! The node's own readings of its load, with users' work and maintenance told apart.

use std::time::Duration;

use ebb_core::pool::ResourceUsage;
use ebb_protocol::calls::segments::Purpose;
use parking_lot::Mutex;
use tokio::time::Instant;

/// The use of the disk for one [`Purpose`].
#[derive(Clone, Copy, Default)]
struct Lane {
    in_flight: u32,
    /// The uptime up to which `busy` has been counted.
    since: Duration,
    busy: Duration,
    bytes: u64,
}

impl Lane {
    fn advance(&mut self, now: Duration) {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.since, now));
        if self.in_flight > 0 {
            self.busy += elapsed;
        }
    }
}

/// The machine's CPUs, from the first lines of `/proc/stat`.
#[derive(Clone, Copy, Default)]
struct CpuTicks {
    count: u32,
    ticks: u64,
    idle_ticks: u64,
}

impl CpuTicks {
    fn read() -> Option<Self> {
        let text = std::fs::read_to_string("/proc/stat").ok()?;
        let mut lines = text.lines().take_while(|line| line.starts_with("cpu"));
        // The fields after the eighth count guests' time a second time.
        let ticks: Vec<u64> =
            lines.next()?.split_whitespace().skip(1).take(8).map_while(|field| field.parse().ok()).collect();
        Some(Self { count: lines.count() as u32, ticks: ticks.iter().sum(), idle_ticks: ticks.get(3..5)?.iter().sum() })
    }
}

#[derive(Default)]
struct LastSample {
    usage: ResourceUsage,
    machine: CpuTicks,
    process: Duration,
    maintenance_bytes: u64,
}

/// Whether a node has its machine to itself, which decides what counts as its load.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tenancy {
    /// All work on the machine counts.
    Owner,
    /// Only the node's process counts.
    Guest,
}

pub(crate) struct UsageMeter {
    started: Instant,
    tenancy: Tenancy,
    /// The CPUs that the process may use.
    pub cores: u32,
    lanes: Mutex<[Lane; 2]>,
    last: Mutex<LastSample>,
}

impl UsageMeter {
    pub fn new(tenancy: Tenancy) -> Self {
        let last = LastSample { machine: CpuTicks::read().unwrap_or_default(), ..LastSample::default() };
        let cores = ebb_runtime::cores();
        Self { started: Instant::now(), tenancy, cores, lanes: Mutex::default(), last: Mutex::new(last) }
    }

    /// Counts the disk as busy while `work` reads or writes `bytes`.
    pub fn disk<T>(&self, purpose: Purpose, bytes: u64, work: impl FnOnce() -> T) -> T {
        let change = |by: i32, bytes| {
            let lane = &mut self.lanes.lock()[purpose as usize];
            lane.advance(self.started.elapsed());
            lane.in_flight = lane.in_flight.saturating_add_signed(by);
            lane.bytes += bytes;
        };
        change(1, bytes);
        let result = work();
        change(-1, 0);
        result
    }

    /// The process's time is charged to maintenance in proportion to the bytes that each has moved.
    pub fn usage(&self) -> ResourceUsage {
        let mut last = self.last.lock();
        let uptime = self.started.elapsed();
        let mut lanes = *self.lanes.lock();
        for lane in &mut lanes {
            lane.advance(uptime);
        }
        let [users, maintenance] = lanes;
        let process = ebb_runtime::cpu_time();
        let is_guest = self.tenancy == Tenancy::Guest;
        let machine = if is_guest { last.machine } else { CpuTicks::read().unwrap_or_default() };

        // These are the times since the last sample, as an average over the machine's CPUs.
        let process_time = process.saturating_sub(last.process) / machine.count.max(1);
        let ticks = machine.ticks.saturating_sub(last.machine.ticks);
        let idle_ticks = machine.idle_ticks.saturating_sub(last.machine.idle_ticks);
        let busy_share = ticks.saturating_sub(idle_ticks) as f64 / ticks.max(1) as f64;
        let machine_time = (uptime - last.usage.uptime).mul_f64(busy_share);
        let cpu_time = if is_guest || ticks == 0 { process_time } else { machine_time };

        let maintenance_bytes = maintenance.bytes - last.maintenance_bytes;
        let all_bytes = maintenance_bytes + users.bytes - last.usage.users_bytes;
        let maintenance_share = maintenance_bytes as f64 / all_bytes.max(1) as f64;
        let usage = ResourceUsage {
            uptime,
            cpu: last.usage.cpu + cpu_time,
            users_disk: users.busy,
            users_bytes: users.bytes,
            maintenance_cpu: last.usage.maintenance_cpu + process_time.mul_f64(maintenance_share),
            maintenance_disk: maintenance.busy,
        };
        *last = LastSample { usage, machine, process, maintenance_bytes: maintenance.bytes };
        usage
    }
}
