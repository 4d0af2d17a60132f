//! `ebb cp`, `ls`, `cat` and `rm`, which are S3 clients like any other.

mod bucket;
mod compare;
mod copy;
mod records;
mod transfer;

use std::fmt;
use std::io::{Write, stdout};
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use ebb_core::tenant::is_stored_name;
use ebb_crds::{Dataset, StoragePool};
use futures::{StreamExt, TryStreamExt};
use kube::ResourceExt;

pub use self::bucket::{Bucket, Entry};
pub use self::copy::{Copy, Place};
use crate::progress;
use crate::session::{Reach, Session};
use crate::status::{Output, printable};

const DELETES_AT_ONCE: usize = 32;

/// `s3://BUCKET/KEY`, where the key may be a prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Path {
    pub bucket: String,
    pub key: String,
}

impl FromStr for Path {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let rest = text.strip_prefix("s3://").ok_or("a path is s3://DATASET/KEY")?;
        let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
        if is_stored_name(bucket) {
            Ok(Self { bucket: bucket.into(), key: key.into() })
        } else {
            Err(format!("{bucket:?} is not a dataset's name"))
        }
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "s3://{}/{}", self.bucket, printable(&self.key))
    }
}

impl Path {
    /// The key as a folder, so that `logs` does not take in `logs-old/`.
    fn folder(&self) -> String {
        if self.key.is_empty() || self.key.ends_with('/') { self.key.clone() } else { format!("{}/", self.key) }
    }
}

#[derive(clap::Args)]
pub struct List {
    /// s3://DATASET/PREFIX. Without it, the datasets and the buckets that have none are listed
    path: Option<Path>,
    /// List every key under the prefix, not only to the next slash
    #[arg(long, short)]
    recursive: bool,
    #[command(flatten)]
    output: Output,
}

impl List {
    pub async fn run(self, session: &Session<impl Reach>) -> Result<()> {
        let bucket;
        let mut entries = match &self.path {
            Some(path) => {
                bucket = Bucket::open(session, &path.bucket).await?;
                bucket.list(&path.key, self.recursive)
            }
            None => futures::stream::iter(list_buckets(session).await?).map(Ok).boxed(),
        };
        let mut out = std::io::BufWriter::new(stdout());
        let mut count = 0;
        while let Some(entry) = entries.try_next().await? {
            if self.output.is_json() {
                write!(out, "{}{}", if count == 0 { "[\n" } else { ",\n" }, serde_json::to_string(&entry)?)?;
            } else {
                let size = entry.size.map_or("PRE".into(), |size| size.to_string());
                writeln!(
                    out,
                    "{:19.19} {size:>13} {}",
                    entry.modified.unwrap_or_default().replace('T', " "),
                    printable(&entry.key)
                )?;
            }
            count += 1;
        }
        if self.output.is_json() {
            writeln!(out, "{}", if count == 0 { "[]" } else { "\n]" })?;
        }
        Ok(out.flush()?)
    }
}

/// The datasets, and then the buckets that have no Dataset. Only those have a size here.
async fn list_buckets(session: &Session<impl Reach>) -> Result<Vec<Entry>> {
    let entry = |name: &str, size| Entry { key: format!("s3://{name}/"), size, ..Entry::default() };
    let datasets = session.resources.list::<Dataset>(&session.namespace).await?;
    let names = Vec::from_iter(datasets.iter().map(Dataset::name_any));
    let mut entries = Vec::from_iter(names.iter().map(|name| entry(name, None)));

    // A user who may list datasets need not be allowed to list pools.
    let pools = session.resources.list::<StoragePool>(&session.namespace).await.unwrap_or_default();
    for bucket in pools.iter().filter_map(|pool| pool.status.as_ref()).flat_map(|status| &status.detached_buckets) {
        if !names.contains(&bucket.name) {
            entries.push(entry(&bucket.name, Some(bucket.bytes)));
        }
    }
    Ok(entries)
}

#[derive(clap::Args)]
pub struct Cat {
    /// s3://DATASET/KEY
    #[arg(required = true)]
    paths: Vec<Path>,
    /// Print every object in this folder, in key order
    #[arg(long, short)]
    recursive: bool,
}

impl Cat {
    pub async fn run(self, session: &Session<impl Reach>) -> Result<()> {
        for path in &self.paths {
            let bucket = Bucket::open(session, &path.bucket).await?;
            let mut objects = bucket.select(path, self.recursive);
            while let Some(object) = objects.try_next().await? {
                bucket.read(&object).try_for_each(async |bytes| Ok(stdout().write_all(&bytes)?)).await?;
            }
        }
        Ok(stdout().flush()?)
    }
}

#[derive(clap::Args)]
pub struct Remove {
    /// s3://DATASET/KEY
    #[arg(required = true)]
    paths: Vec<Path>,
    /// Delete every object in this folder
    #[arg(long, short)]
    recursive: bool,
}

impl Remove {
    pub async fn run(self, session: &Session<impl Reach>) -> Result<()> {
        let bar = progress::count();
        for path in &self.paths {
            ensure!(self.recursive || !path.key.is_empty(), "{path} is a whole dataset: add -r to empty it");
            let bucket = &Bucket::open(session, &path.bucket).await?;
            let bar = &bar;
            let delete = |object: Entry| async move {
                bar.inc_length(1);
                bucket.delete(&object.key).await?;
                bar.inc(1);
                anyhow::Ok(())
            };
            let deleted = bucket.select(path, self.recursive).try_for_each_concurrent(DELETES_AT_ONCE, delete).await;
            deleted.with_context(|| format!("stopped after {} objects", bar.position()))?;
        }
        bar.finish_and_clear();
        Ok(())
    }
}
