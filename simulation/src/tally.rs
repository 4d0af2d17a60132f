//! How often each thing has happened in this run.

use std::collections::BTreeMap;

use parking_lot::Mutex;

pub type Tally = BTreeMap<String, u64>;

static TALLY: Mutex<Tally> = Mutex::new(Tally::new());

pub fn note(what: &str) {
    add(what, 1);
}

pub fn add(what: &str, count: u64) {
    *TALLY.lock().entry(what.into()).or_default() += count;
}

pub fn take() -> Tally {
    std::mem::take(&mut TALLY.lock())
}
