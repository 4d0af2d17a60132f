//! `ebb up`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use ebb_crds::{StoragePool, read_manifests};
use ebb_operator::embedded::{self, Folder, NAMESPACE};
use ebb_operator::platform::Resources;

use crate::session::{Session, Target};

const DEFAULT_POOL: &str = "
apiVersion: ebbstore.io/v1alpha1
kind: StoragePool
metadata: {name: lake}
spec:
  redundancy: {erasure: {data: 4, parity: 2}}
  nodes: {fundamental: 4, waiting: 1, failureDomain: None}
  storage: {size: 100Gi}
";

#[derive(clap::Args)]
pub struct Arguments {
    /// Resources to apply first. Without any, a folder with no pool gets a 4+2 pool named lake
    #[arg(long, short)]
    filename: Vec<PathBuf>,
}

impl Arguments {
    pub async fn run(self, target: &Target) -> Result<()> {
        let dir = target.local.as_ref().context("name the pool's folder, with --local DIR or EBB_LOCAL=DIR")?;
        let stop = ebb_runtime::serve::termination()?;
        let mut manifests = crate::apply::read(&self.filename)?;
        let folder = Folder::create(dir)?;
        let running = folder.occupy()?;
        if manifests.is_empty() && folder.list::<StoragePool>(NAMESPACE).await?.is_empty() {
            manifests = read_manifests(DEFAULT_POOL.as_bytes())?;
        }
        let session = Session::embedded(folder.clone());
        for manifest in &manifests {
            let outcome = session.apply_manifest(manifest).await?;
            tracing::info!("{outcome}");
        }
        tracing::info!("running in {}; `ebb status` shows the pool, and Ctrl-C stops it", dir.display());
        embedded::run(folder, running, stop).await;
        Ok(())
    }
}
