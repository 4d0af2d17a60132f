//! The error of the load predictor on a CSV file with one machine's percentages in each row.

use ebb_core::repair::{HISTORY, predict};

type Method = fn(&[f32]) -> f32;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let text = std::fs::read_to_string(std::env::args().nth(1).ok_or("usage: load-prediction FILE")?)?;
    let rows = text.lines().map(|line| line.split(',').map(|cell| cell.trim().parse()).collect());
    let rows: Vec<Vec<f32>> = rows.collect::<Result<_, _>>()?;
    let methods: [(&str, Method); 2] =
        [("Local regression", predict), ("Same as the last sample", |past| past[past.len() - 1])];
    println!("| method | mean error, points | root mean square |\n| --- | --: | --: |");
    for (name, method) in methods {
        let windows = rows.iter().flat_map(|row| row.windows(HISTORY + 1));
        let errors =
            Vec::from_iter(windows.map(|window| f64::from(method(&window[..HISTORY]) - window[HISTORY]).abs()));
        let mean = |power| errors.iter().map(|error| error.powi(power)).sum::<f64>() / errors.len() as f64;
        println!("| {name} | {:.2} | {:.2} |", mean(1), mean(2).sqrt());
    }
    Ok(())
}
