//! `ebb plan`.

use std::io::{Write, stdout};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use ebb_core::power::{Assumptions, Durability, Estimate, durability, estimate};
use ebb_crds::Manifest;
use indicatif::{HumanBytes, HumanDuration};
use kube::ResourceExt;

use super::kilowatt_hours;
use crate::status::{Output, table};

#[derive(clap::Args)]
pub struct Plan {
    /// A file with one StoragePool, or - for stdin
    #[arg(long, short)]
    filename: PathBuf,
    /// The share of nodes that are lost with their disks in a year
    #[arg(long, value_name = "PERCENT", default_value = "2%", value_parser = parse_percentage)]
    annual_failure_rate: f64,
    #[command(flatten)]
    output: Output,
}

/// The sign is required, since 0.02 could mean either 2% or 0.02%.
fn parse_percentage(text: &str) -> Result<f64, &'static str> {
    let percent = text.strip_suffix('%').and_then(|number| number.parse::<f64>().ok());
    match percent {
        Some(percent) if percent > 0.0 && percent <= 100.0 => Ok(percent / 100.0),
        _ => Err("give a percentage above 0% and up to 100%, such as 1.5%"),
    }
}

#[derive(serde::Serialize)]
struct Report {
    #[serde(flatten)]
    estimate: Estimate,
    durability: Durability,
}

impl Plan {
    pub fn run(self) -> Result<()> {
        let manifests = crate::apply::read(&[self.filename])?;
        let mut pools = Vec::new();
        for manifest in &manifests {
            if let Manifest::Pool(pool) = manifest {
                pools.push(pool);
            }
        }
        let [pool] = pools[..] else { bail!("the file must hold one StoragePool, and holds {}", pools.len()) };
        let spec = pool.model();
        let assumptions = Assumptions {
            annual_failure_rate: self.annual_failure_rate,
            check_sleepers_every: spec.policy.check_sleepers_every,
        };
        let estimate = estimate(&spec);
        let durability = durability(&spec, &estimate.recovery, assumptions);
        if self.output.is_json() {
            return Output::json(&Report { estimate, durability });
        }
        let mut rows = estimate_rows(&estimate)?;
        rows.extend(durability_rows(&durability)?);
        Ok(write!(stdout(), "storagepool/{}, modelled from spec.power.model\n{}", pool.name_any(), table(rows))?)
    }
}

fn row(name: &str, text: String) -> Vec<String> {
    vec![name.into(), text]
}

fn human(seconds: f64) -> Result<HumanDuration> {
    Ok(HumanDuration(Duration::try_from_secs_f64(seconds)?))
}

fn estimate_rows(estimate: &Estimate) -> Result<Vec<Vec<String>>> {
    let recovery = &estimate.recovery;
    let time = human(recovery.seconds)?;
    let energy = kilowatt_hours(recovery.joules);
    let yearly = estimate.watts_saved * 24.0 * 365.0 / 1000.0;
    Ok(vec![
        row("Capacity", format!("{} of {} raw", HumanBytes(estimate.capacity_bytes), HumanBytes(estimate.raw_bytes))),
        row("", "after parity, each node's reserve and the checksums of pages".into()),
        row(
            "At rest",
            format!("{} of {} nodes are awake, and draw {} W", estimate.awake_nodes, estimate.nodes, estimate.watts),
        ),
        row(
            "Saved",
            format!("{} W, or {yearly:.0} kWh a year, if the sleepers' machines are off", estimate.watts_saved),
        ),
        row("Losing a full node", format!("wakes {} of the extended nodes, and needs a spare", recovery.nodes_woken)),
        row("", format!("rebuilds {} in about {time}, on {energy}", HumanBytes(recovery.bytes))),
    ])
}

fn durability_rows(durability: &Durability) -> Result<Vec<Vec<String>>> {
    let chance = durability.annual_loss_probability;
    let percent = (durability.annual_failure_rate * 100.0) as f32;
    let grace = human(durability.exposure.grace_seconds)?;
    let deferral = human(durability.exposure.deferral_seconds)?;
    let rebuild = human(durability.exposure.rebuild_seconds)?;
    let mut rows = vec![
        row("Chance of loss", format!("{chance:.1e} a year, if {percent}% of nodes fail in a year, each on its own")),
        row("", format!("counts {grace} of grace, {deferral} of deferral and {rebuild} to rebuild on a spare")),
    ];
    if durability.exposure.unnoticed_seconds > 0.0 {
        let unnoticed = human(durability.exposure.unnoticed_seconds)?;
        rows.push(row("", format!("and {unnoticed} until a sleeper's death is noticed")));
    }
    Ok(rows)
}
