//! `ebb demo`: the main story on a throw-away embedded pool. Each claim is checked as it is told.

mod files;

use std::io::{Write, stdout};
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use ebb_crds::{Dataset, Kind, NodeSet, NodeState, NodeStatus, Period, StoragePool, read_manifests};
use ebb_operator::embedded::{self, Folder};
use futures::TryStreamExt;
use indicatif::HumanBytes;
use kube::ResourceExt;
use tokio_util::sync::CancellationToken;

use self::files::{Files, GREP};
use crate::data::{Bucket, Copy, Place};
use crate::session::Session;
use crate::{run, status};

const RESOURCES: &str = "
apiVersion: ebbstore.io/v1alpha1
kind: StoragePool
metadata: {name: lake}
spec:
  redundancy: {erasure: {data: 4, parity: 2}}
  nodes: {fundamental: 4, waiting: 1, failureDomain: None}
  storage: {size: 1Ti, blockSize: 1Mi, segmentSize: 16Mi}
  repair: {failoverAfter: 2s, gracePeriod: 4s, utilizationThreshold: 100}
---
{apiVersion: ebbstore.io/v1alpha1, kind: Dataset, metadata: {name: logs}, spec: {pool: lake}}
---
{apiVersion: ebbstore.io/v1alpha1, kind: Dataset, metadata: {name: results}, spec: {pool: lake}}
";

#[derive(clap::Args)]
pub struct Arguments {
    /// Files or folders to store and search, which are only read. Without any, logs are made up
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
}

impl Arguments {
    pub async fn run(self) -> Result<()> {
        let interrupted = ebb_runtime::serve::termination()?;
        let dir = tempfile::Builder::new().prefix("ebb-demo-").tempdir()?;
        let files = Files::gather(&self.files, &dir.path().join("files"))?;
        let folder = Folder::create(&dir.path().join("pool"))?;
        let over = CancellationToken::new();
        let pool = tokio::spawn(embedded::run(folder.clone(), folder.occupy()?, over.clone().cancelled_owned()));
        let mut demo = Demo { session: Session::embedded(folder), files, started: Instant::now(), nodes: Vec::new() };
        let result = tokio::select! {
            result = demo.tell() => result,
            () = interrupted => Err(anyhow!("interrupted")),
        };
        over.cancel();
        pool.await?;
        result
    }
}

struct Demo {
    session: Session<Folder>,
    files: Files,
    started: Instant,
    /// The nodes as they were last told of.
    nodes: Vec<NodeStatus>,
}

fn nodes(pool: &StoragePool) -> impl Iterator<Item = &NodeStatus> {
    pool.status.iter().flat_map(|status| &status.nodes)
}

fn is_at_rest(pool: &StoragePool) -> bool {
    let mut nodes = nodes(pool);
    pool.is("Ready")
        && pool.is("Protected")
        && nodes.all(|node| {
            node.set == NodeSet::Fundamental || matches!(node.state, NodeState::Asleep | NodeState::Pending)
        })
}

fn say(started: Instant, text: impl std::fmt::Display) -> Result<()> {
    Ok(writeln!(stdout(), "{:5.1}s  {text}", started.elapsed().as_secs_f64())?)
}

impl Demo {
    async fn tell(&mut self) -> Result<()> {
        self.start_pool().await?;
        let bucket = self.upload().await?;
        self.encode().await?;
        say(self.started, format_args!("4. Running `{}` beside the data.", GREP.join(" ")))?;
        self.grep("before").await?;
        self.destroy_a_node(&bucket).await?;
        self.check_again(&bucket).await?;
        say(self.started, "Done. `ebb up` runs such a pool for as long as you like.")
    }

    async fn start_pool(&mut self) -> Result<()> {
        say(self.started, "1. Starting a 4+2 pool with one spare. Each node is a process with a folder of its own.")?;
        for manifest in read_manifests(RESOURCES.as_bytes())? {
            self.session.apply_manifest(&manifest).await?;
        }
        for name in ["logs", "results"] {
            self.session.wait_until(name, |dataset: &Dataset| dataset.is("Ready")).await?;
        }
        self.until(is_at_rest).await
    }

    async fn upload(&mut self) -> Result<Bucket> {
        let count = self.files.count();
        let size = HumanBytes(self.files.bytes());
        say(self.started, format_args!("2. Uploading {count} files, {size}, over S3 while parity sleeps."))?;
        let bucket = Bucket::open(&self.session, "logs").await?;
        let places = vec![Place::Local(self.files.dir().into()), Place::Remote(bucket.path(""))];
        Copy { places, recursive: true, offsets: None }.run(&self.session).await?;
        self.until(|pool| !pool.is("Encoded")).await?;
        let used = self.used().await?;
        say(self.started, format_args!("   They are staged as three copies, in {used}."))?;
        Ok(bucket)
    }

    async fn encode(&mut self) -> Result<()> {
        say(self.started, "3. Encoding. It would wait for an hour; the demo sets encodeAfter to 0s.")?;
        self.set_encode_after("0s").await?;
        self.until(|pool| pool.is("Encoded") && is_at_rest(pool)).await?;
        self.set_encode_after("1h").await?;
        let used = self.used().await?;
        say(self.started, format_args!("   The staged copies are gone. Data and parity take {used}."))
    }

    /// Destroys the fullest data node, and reads every file while a spare takes its place.
    async fn destroy_a_node(&mut self, bucket: &Bucket) -> Result<()> {
        let started = self.started;
        let holders = self.nodes.iter().filter(|node| node.set == NodeSet::Fundamental);
        let victim = holders.max_by_key(|node| node.used_bytes).context("the pool has no nodes")?.clone();
        say(started, format_args!("5. Destroying {} with its disk, and reading every file at once.", victim.name))?;
        let disk = victim.dir.context("the node has no folder")?;
        // The embedded pool kills a node whose folder has gone.
        std::fs::rename(&disk, disk.with_extension("gone"))?;
        std::fs::remove_dir_all(disk.with_extension("gone"))?;
        self.until(|pool| nodes(pool).any(|node| node.name == victim.name && node.pid.is_none())).await?;

        let files = self.files.clone();
        let read = async {
            files.verify(bucket).await?;
            say(started, "   Every file has been read back whole, with the node gone.")
        };
        let is_replaced = |pool: &StoragePool| nodes(pool).any(|node| node.replaced_by.is_some());
        tokio::try_join!(read, self.until(|pool| is_replaced(pool) && is_at_rest(pool)))?;
        Ok(())
    }

    async fn check_again(&self, bucket: &Bucket) -> Result<()> {
        say(self.started, "6. The spare is rebuilt, and parity sleeps again. Checking everything once more.")?;
        self.files.verify(bucket).await?;
        say(self.started, format_args!("   All {} files match.", self.files.count()))?;
        self.grep("after").await
    }

    /// Tells of the nodes that change state until the pool is as `wanted`.
    async fn until(&mut self, wanted: impl Fn(&StoragePool) -> bool) -> Result<()> {
        let started = self.started;
        let told = &mut self.nodes;
        let is_done = |pool: &StoragePool| {
            let Some(status) = &pool.status else { return false };
            if status.observed_generation != pool.metadata.generation {
                return false;
            }
            let is_news = |(node, old): &(&NodeStatus, &NodeStatus)| {
                (node.state, node.set) != (old.state, old.set) && node.state != NodeState::Stopping
            };
            let news = status.nodes.iter().zip(&*told).filter(is_news);
            let news: Vec<_> = news
                .map(|(node, _)| format!("{} ({:?}) is {:?}", node.name, node.set, node.state).to_lowercase())
                .collect();
            if !news.is_empty() {
                let _ = say(started, format_args!("   {}.", news.join(", ")));
            }
            told.clone_from(&status.nodes);
            wanted(pool)
        };
        self.session.wait_until("lake", is_done).await
    }

    async fn set_encode_after(&self, period: &str) -> Result<()> {
        let mut pool = self.session.pool().await?;
        pool.spec.storage.encode_after = Period::try_from(period.to_string()).map_err(|error| anyhow!(error))?;
        self.session.apply(&pool).await.map(drop)
    }

    /// The size of all segment files.
    async fn used(&self) -> Result<HumanBytes> {
        let nodes = self.session.pool().await?.status.unwrap_or_default().nodes;
        let files = nodes.into_iter().filter_map(|node| std::fs::read_dir(node.dir?.join("segments")).ok()).flatten();
        Ok(HumanBytes(files.filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum()))
    }

    async fn grep(&self, name: &str) -> Result<()> {
        let results = Bucket::open(&self.session, "results").await?;
        let job = run::Job {
            input: crate::data::Path { bucket: "logs".into(), key: String::new() },
            output: results.path(&format!("{name}/")),
            image: None,
            workers: Some(4),
            name: Some(name.into()),
            success_exit_codes: vec![0, 1],
            commit_interval: None,
            command: GREP.map(String::from).into(),
        };
        let output = job.output.clone();
        let job = job.resource()?;
        self.session.apply(&job).await?;
        let job = run::follow(&self.session, &job.name_any()).await?;
        let mut parts = results.select(&output, true);
        let mut found = Vec::new();
        while let Some(part) = parts.try_next().await? {
            found.extend(results.read(&part).try_collect::<Vec<_>>().await?.concat());
        }
        let found = files::sorted_lines(&found);
        let expected = self.files.grep()?;
        ensure!(found == files::sorted_lines(&expected), "the job's output differs from a local grep's");
        say(
            self.started,
            format_args!(
                "   {} lines, the same as a local grep finds: {}.",
                found.len(),
                status::job(&job).summary.replace("  ", ", ")
            ),
        )
    }
}
