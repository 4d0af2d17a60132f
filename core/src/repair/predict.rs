//! A node's next load, by local regression.

/// How many samples a prediction looks back on.
pub const HISTORY: usize = 12;
/// Load is mostly noise about a level, so a slope is believed only as far as it explains the samples.
const SLOPE_RIDGE: f32 = 1.0;

/// The percentage that follows `history`, whose samples are evenly spaced and end with the newest.
/// It is read off a line that is fitted with tricube weights, so the newest samples count most.
pub fn predict(history: &[f32]) -> f32 {
    let newest_first = history.iter().rev().take(HISTORY);
    let samples = Vec::from_iter(newest_first.zip(0u8..).map(|(&load, age)| Sample::new(load, age)));
    let mean_time = weighted_mean(&samples, |sample| sample.time);
    let mean_load = weighted_mean(&samples, |sample| sample.load);
    let time_variance = weighted_mean(&samples, |sample| (sample.time - mean_time).powi(2));
    let covariance = weighted_mean(&samples, |sample| (sample.time - mean_time) * (sample.load - mean_load));
    let slope = covariance / (time_variance + SLOPE_RIDGE);
    let next_time = 1.0;
    (mean_load + slope * (next_time - mean_time)).clamp(0.0, 100.0)
}

struct Sample {
    /// The newest sample has the time 0, and the one before it -1.
    time: f32,
    load: f32,
    weight: f32,
}

impl Sample {
    fn new(load: f32, age: u8) -> Self {
        let age = f32::from(age);
        let tricube = (1.0 - (age / HISTORY as f32).powi(3)).powi(3);
        Self { time: -age, load, weight: tricube }
    }
}

fn weighted_mean(samples: &[Sample], value: impl Fn(&Sample) -> f32) -> f32 {
    let total_weight: f32 = samples.iter().map(|sample| sample.weight).sum();
    let weighted_sum: f32 = samples.iter().map(|sample| sample.weight * value(sample)).sum();
    weighted_sum / total_weight.max(f32::EPSILON)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_a_trend_smooths_noise_and_stays_a_percentage() {
        let ramp = Vec::from_iter((0..20u8).map(|step| f32::from(step) * 3.0));
        assert!((57.5..=60.0).contains(&predict(&ramp)), "{}", predict(&ramp));
        assert!((predict(&[30.0, 50.0].repeat(10)) - 40.0).abs() < 6.0);
        assert_eq!((predict(&[]), predict(&[7.0]), predict(&[0.0, 50.0, 100.0, 100.0, 100.0])), (0.0, 7.0, 100.0));
    }
}
