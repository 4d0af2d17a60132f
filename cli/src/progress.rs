//! Progress bars, which show only on a terminal.

use indicatif::{ProgressBar, ProgressStyle};

fn bar(template: &str) -> ProgressBar {
    ProgressBar::new(0).with_style(ProgressStyle::with_template(template).expect("the template is valid"))
}

pub fn bytes() -> ProgressBar {
    bar("{bar:30} {bytes}/{total_bytes} {bytes_per_sec} {wide_msg}")
}

pub fn count() -> ProgressBar {
    bar("{bar:30} {pos}/{len} {wide_msg}")
}

pub fn spinner() -> ProgressBar {
    bar("{spinner} {wide_msg}")
}
