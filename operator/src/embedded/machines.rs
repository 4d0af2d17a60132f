//! The embedded pool's machines. Each is named after its node, which does not start while it is cordoned.

use std::collections::BTreeMap;
use std::path::PathBuf;

use ebb_core::pool::PoolMap;
use ebb_crds::StoragePool;
use serde::{Deserialize, Serialize};

use super::error::Result;
use super::folder::{self, Folder};
use crate::platform::{MachineMark, MachineState};

#[derive(Default, Serialize, Deserialize)]
struct MachineRecord {
    cordoned: bool,
    claim: Option<serde_json::Value>,
}

fn file(folder: &Folder, name: &str) -> PathBuf {
    folder.path("machines", &format!("{name}.json"))
}

fn read(folder: &Folder, name: &str) -> Result<MachineRecord> {
    Ok(folder::read_json(&file(folder, name))?.unwrap_or_default())
}

pub(super) fn is_cordoned(folder: &Folder, name: &str) -> Result<bool> {
    Ok(read(folder, name)?.cordoned)
}

pub(super) fn states(
    folder: &Folder,
    pool: &StoragePool,
    map: Option<&PoolMap>,
) -> Result<BTreeMap<String, MachineState>> {
    let mut states = BTreeMap::new();
    let Some(map) = map else { return Ok(states) };
    for member in &map.members {
        let MachineRecord { cordoned, claim } = read(folder, &member.name)?;
        let claim = claim.map(|json| json.to_string().into_bytes());
        states.insert(member.name.clone(), MachineState::new(pool, cordoned, claim.as_deref(), None));
    }
    Ok(states)
}

pub(super) fn mark(folder: &Folder, name: &str, mark: &MachineMark) -> Result<()> {
    let claim = mark.claim.as_ref().map(|claim| serde_json::json!(claim));
    folder::write_json(&file(folder, name), &MachineRecord { cordoned: mark.cordoned, claim })
}
