//! One node's energy account.

use std::time::Duration;

use super::Model;

/// What a node's machine is doing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Draw {
    /// The machine is on, and draws these watts if its BMC reports them.
    On(Option<f64>),
    Off,
    /// The node is lost, so nobody knows.
    Unknown,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Meter {
    pub awake_seconds: f64,
    pub boots: u64,
    pub joules_used: f64,
    /// The part of `joules_used` that a BMC reported. The rest is modelled.
    pub joules_measured: f64,
    /// The saving against an idle machine that is never off, less the cost of boots. This is always modelled.
    pub joules_saved: f64,
}

impl Meter {
    /// Accounts for `time` spent at `draw`.
    pub fn run(&mut self, model: &Model, draw: Draw, time: Duration) {
        let seconds = time.as_secs_f64();
        match draw {
            Draw::On(watts) => {
                self.awake_seconds += seconds;
                self.joules_used += watts.unwrap_or(model.idle_watts) * seconds;
                self.joules_measured += watts.unwrap_or(0.0) * seconds;
            }
            Draw::Off => self.joules_saved += model.idle_watts * seconds,
            Draw::Unknown => {}
        }
    }

    /// Accounts for one boot. If the machine `is_measured`, its readings include the boot already.
    pub fn boot(&mut self, model: &Model, is_measured: bool) {
        self.boots += 1;
        if !is_measured {
            self.joules_used += model.boot_joules;
        }
        self.joules_saved -= model.boot_joules;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::power::paper::MODEL;

    #[test]
    fn a_sleep_of_the_break_even_time_saves_nothing_and_readings_replace_the_model() {
        let mut meter = Meter::default();
        meter.run(&MODEL, Draw::Off, MODEL.break_even());
        meter.boot(&MODEL, false);
        meter.run(&MODEL, Draw::On(None), Duration::from_secs(10));
        meter.run(&MODEL, Draw::On(Some(100.0)), Duration::from_secs(2));
        assert!(meter.joules_saved.abs() < 0.01);
        assert_eq!(
            (meter.awake_seconds, meter.joules_used, meter.joules_measured),
            (12.0, 24_650.0 + 700.0 + 200.0, 200.0)
        );
    }
}
