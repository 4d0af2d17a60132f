//! Encoding and rebuilding on one core. Each program checks its own bytes, and prints rows of GB/s.

use std::process::Command;

use ebb_e2e::clients::cached;
use ebb_e2e::shell::Run;

use crate::report::Work;
use crate::rounds;
use crate::sample::Sample;

pub fn all() -> Vec<Work> {
    let titles = ["Encode 4+2", "Rebuild 4+2", "Encode 10+4", "Rebuild 10+4"];
    let mut works = titles.map(|title| Work::of_bytes(&format!("{title} on one core"), 1_000_000_000));
    let ours = std::env::current_exe().unwrap().with_file_name("codec-speed");
    let theirs = cached("bin/codecs");
    for round in rounds() {
        for (name, program, argument) in
            [("Ebb", &ours, "best"), ("klauspost/reedsolomon", &theirs, "klauspost"), ("ISA-L", &theirs, "isal")]
        {
            let printed = Command::new(program).arg(argument).ok();
            let rates = printed.lines().last().unwrap().split('|').filter_map(|cell| cell.trim().parse::<f64>().ok());
            for (work, rate) in works.iter_mut().zip(rates) {
                work.add(round, name, Sample { seconds: 1.0 / rate, cpu_seconds: 1.0 / rate, ..Sample::default() });
            }
        }
    }
    works.into()
}
