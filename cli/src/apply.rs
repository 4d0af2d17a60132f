//! `ebb apply` and `ebb delete`.

use std::io::{Read, Write, stdout};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use ebb_crds::{DataJob, Dataset, Kind, MAX_MANIFEST_BYTES, Manifest, StoragePool, read_manifests};
use kube::ResourceExt;

use crate::session::{Reach, Session};

#[derive(clap::Args)]
pub struct Apply {
    /// A file of YAML or JSON, or - for stdin
    #[arg(long, short, required = true)]
    filename: Vec<PathBuf>,
}

#[derive(clap::Args)]
pub struct Delete {
    #[arg(value_name = "KIND/NAME")]
    resource: Reference,
}

/// A resource as kubectl names it.
#[derive(Clone)]
pub enum Reference {
    Pool(String),
    Dataset(String),
    Job(String),
}

impl FromStr for Reference {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (kind, name) = text.split_once('/').unwrap_or_default();
        match kind.to_lowercase().trim_end_matches(".ebbstore.io").trim_end_matches('s') {
            "storagepool" | "pool" => Ok(Self::Pool(name.into())),
            "dataset" => Ok(Self::Dataset(name.into())),
            "datajob" | "job" => Ok(Self::Job(name.into())),
            _ => Err("use storagepool/NAME, dataset/NAME or datajob/NAME"),
        }
    }
}

pub fn label<K: Kind>(name: &str) -> String {
    format!("{}/{name}", K::kind(&()).to_lowercase())
}

/// Every resource in `files`. Nothing is applied unless all of them are valid.
pub fn read(files: &[PathBuf]) -> Result<Vec<Manifest>> {
    let mut manifests = Vec::new();
    for file in files {
        manifests.extend(read_file(file).with_context(|| file.display().to_string())?);
    }
    Ok(manifests)
}

fn read_file(file: &Path) -> Result<Vec<Manifest>> {
    let source: Box<dyn Read> =
        if file == "-" { Box::new(std::io::stdin()) } else { Box::new(std::fs::File::open(file)?) };
    let mut bytes = Vec::new();
    // One byte more than the limit lets the parser see that the file is too long.
    source.take(MAX_MANIFEST_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(read_manifests(&bytes)?)
}

impl<R: Reach> Session<R> {
    /// Applies a resource in the namespace that it names, and says what changed.
    pub async fn apply<K: Kind>(&self, resource: &K) -> Result<String> {
        let name = resource.name_any();
        let namespace = resource.namespace().unwrap_or(self.namespace.clone());
        let label = label::<K>(&name);
        ensure!(
            !self.named || namespace == self.namespace,
            "{label} is in the namespace {namespace}, not {}",
            self.namespace
        );
        let old = self.resources.get::<K>(&namespace, &name).await?;
        self.resources.apply(&namespace, resource).await.context(label.clone())?;
        let change = match old {
            None => "created",
            Some(old) if old.spec() == resource.spec() => "unchanged",
            Some(_) => "configured",
        };
        Ok(format!("{label} {change}"))
    }

    pub async fn apply_manifest(&self, manifest: &Manifest) -> Result<String> {
        match manifest {
            Manifest::Pool(pool) => self.apply(&**pool).await,
            Manifest::Dataset(dataset) => self.apply(&**dataset).await,
            Manifest::Job(job) => self.apply(&**job).await,
        }
    }

    async fn delete<K: Kind>(&self, name: &str) -> Result<()> {
        let uid = self.get::<K>(name).await?.uid();
        self.resources.delete::<K>(&self.namespace, name).await?;
        while self.resources.get::<K>(&self.namespace, name).await?.is_some_and(|left| left.uid() == uid) {
            self.pause().await.context("it is marked for deletion")?;
        }
        Ok(writeln!(stdout(), "{} deleted", label::<K>(name))?)
    }
}

impl Apply {
    pub async fn run(self, session: &Session<impl Reach>) -> Result<()> {
        for manifest in read(&self.filename)? {
            let outcome = session.apply_manifest(&manifest).await?;
            writeln!(stdout(), "{outcome}")?;
        }
        Ok(())
    }
}

impl Delete {
    pub async fn run(self, session: &Session<impl Reach>) -> Result<()> {
        match &self.resource {
            Reference::Pool(name) => session.delete::<StoragePool>(name).await,
            Reference::Dataset(name) => session.delete::<Dataset>(name).await,
            Reference::Job(name) => session.delete::<DataJob>(name).await,
        }
    }
}
