//! Noticing that the kernel has killed a process of this container for lack of memory.

use std::fs;

/// Where cgroup v2 and cgroup v1 count such kills.
const COUNTERS: [&str; 2] = ["/sys/fs/cgroup/memory.events", "/sys/fs/cgroup/memory/memory.oom_control"];

pub(super) struct MemoryWatch {
    kills_at_start: Option<u64>,
}

impl MemoryWatch {
    pub fn start() -> Self {
        Self { kills_at_start: kills() }
    }

    /// It is false where the kills cannot be counted.
    pub fn has_run_out(&self) -> bool {
        self.kills_at_start.is_some() && kills() > self.kills_at_start
    }
}

fn kills() -> Option<u64> {
    COUNTERS.iter().find_map(|path| parse_kills(&fs::read_to_string(path).ok()?))
}

fn parse_kills(counters: &str) -> Option<u64> {
    counters.lines().find_map(|line| line.strip_prefix("oom_kill ")?.parse().ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kills_are_read_from_either_version_of_cgroups() {
        assert_eq!(parse_kills("low 0\nhigh 0\nmax 41\noom 3\noom_kill 2\noom_group_kill 0\n"), Some(2));
        assert_eq!(parse_kills("oom_kill_disable 0\nunder_oom 0\noom_kill 5\n"), Some(5));
        assert_eq!(parse_kills("oom_kill_disable 0\nunder_oom 0\n"), None);
    }
}
