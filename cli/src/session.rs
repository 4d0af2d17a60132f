//! What a command acts on: a namespace of a cluster, or the embedded pool.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ebb_crds::{Kind, StoragePool};
use ebb_operator::embedded::{Folder, NAMESPACE};
use ebb_operator::kubernetes::Cluster;
use ebb_operator::platform::Resources;
use futures::StreamExt;
use kube::ResourceExt;
use kube::config::{KubeConfigOptions, Kubeconfig};

const POLL_INTERVAL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
#[command(next_help_heading = "Where to act")]
pub struct Target {
    /// The folder of an embedded pool, in place of a cluster
    #[arg(long, env = "EBB_LOCAL", global = true, value_name = "DIR")]
    pub local: Option<PathBuf>,
    /// The kubeconfig context
    #[arg(long, global = true)]
    context: Option<String>,
    /// The kubeconfig file
    #[arg(long, global = true, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// The namespace
    #[arg(long, short, global = true)]
    namespace: Option<String>,
    /// The pool, where there are several and no Dataset names one
    #[arg(long, global = true)]
    pool: Option<String>,
}

impl Target {
    pub fn embedded(&self) -> Result<Option<Session<Folder>>> {
        let Some(dir) = &self.local else { return Ok(None) };
        ensure!(self.context.is_none() && self.kubeconfig.is_none(), "choose a cluster or EBB_LOCAL, not both");
        Ok(Some(Session { pool: self.pool.clone(), ..Session::embedded(Folder::open(dir)?) }))
    }

    pub async fn cluster(&self) -> Result<Session<Cluster>> {
        let options = KubeConfigOptions { context: self.context.clone(), ..Default::default() };
        let config = match (&self.kubeconfig, &self.context) {
            (Some(file), _) => kube::Config::from_custom_kubeconfig(Kubeconfig::read_from(file)?, &options).await?,
            (None, Some(_)) => kube::Config::from_kubeconfig(&options).await?,
            (None, None) => kube::Config::infer().await.context(
                "found no Kubernetes cluster: set KUBECONFIG, or set EBB_LOCAL to the folder of an embedded pool",
            )?,
        };
        let namespace = self.namespace.clone().unwrap_or(config.default_namespace.clone());
        Ok(Session {
            resources: Cluster(config.try_into()?),
            namespace,
            named: self.namespace.is_some(),
            pool: self.pool.clone(),
        })
    }
}

/// Resources, and the way to a pool's S3 endpoint.
pub trait Reach: Resources + Clone {
    /// Fails if nothing will act on the resources.
    fn require_operator(&self) -> Result<()>;

    /// A URL that works for as long as this process runs.
    async fn connect(&self, pool: &StoragePool) -> Result<String>;
}

impl Reach for Folder {
    fn require_operator(&self) -> Result<()> {
        ensure!(self.is_running(), "the embedded pool is not running: start it with `ebb up`");
        Ok(())
    }

    async fn connect(&self, pool: &StoragePool) -> Result<String> {
        self.require_operator()?;
        endpoint(pool)
    }
}

impl Reach for Cluster {
    fn require_operator(&self) -> Result<()> {
        Ok(())
    }

    async fn connect(&self, pool: &StoragePool) -> Result<String> {
        // A Service's name is only known to mean this pool where the cluster was found from within it.
        // A certificate's issuer is not known here, and a port forward needs none.
        if pool.spec.s3.tls.is_none() && is_within_cluster() {
            return endpoint(pool);
        }
        Ok(format!("http://{}", crate::forward::start(self, pool).await?))
    }
}

pub fn is_within_cluster() -> bool {
    Kubeconfig::read().is_err() && kube::Config::incluster().is_ok()
}

pub fn endpoint(pool: &StoragePool) -> Result<String> {
    let endpoint = pool.status.as_ref().map(|status| status.endpoint.clone()).filter(|endpoint| !endpoint.is_empty());
    endpoint.with_context(|| format!("the pool {} has no endpoint yet: see `ebb status`", pool.name_any()))
}

pub struct Session<R> {
    pub resources: R,
    pub namespace: String,
    /// The user named the namespace.
    pub named: bool,
    pool: Option<String>,
}

impl Session<Folder> {
    pub fn embedded(folder: Folder) -> Self {
        Self { resources: folder, namespace: NAMESPACE.into(), named: false, pool: None }
    }
}

impl<R: Reach> Session<R> {
    /// The same session, in `namespace` if one is given.
    pub fn within(&self, namespace: Option<String>) -> Self {
        let namespace = namespace.unwrap_or(self.namespace.clone());
        Self { resources: self.resources.clone(), namespace, named: self.named, pool: self.pool.clone() }
    }

    pub async fn get<K: Kind>(&self, name: &str) -> Result<K> {
        let found = self.resources.get(&self.namespace, name).await?;
        found.with_context(|| format!("there is no {} {name} in the namespace {}", K::kind(&()), self.namespace))
    }

    /// Looks at a resource until `decide` gives an answer.
    pub async fn watch<K: Kind, T>(&self, name: &str, mut decide: impl FnMut(&K) -> Option<T>) -> Result<T> {
        let mut changes = self.resources.changes::<K>(&self.namespace, Some(name)).fuse();
        loop {
            if let Some(answer) = decide(&self.get(name).await?) {
                return Ok(answer);
            }
            tokio::select! {
                Some(()) = changes.next() => {}
                paused = self.pause() => paused?,
            }
        }
    }

    /// Looks at a resource until it `is_done`.
    pub async fn wait_until<K: Kind>(&self, name: &str, mut is_done: impl FnMut(&K) -> bool) -> Result<()> {
        self.watch(name, |resource| is_done(resource).then_some(())).await
    }

    pub async fn pause(&self) -> Result<()> {
        tokio::time::sleep(POLL_INTERVAL).await;
        self.resources.require_operator()
    }

    /// The pool that the user named, or the only one.
    pub async fn pool(&self) -> Result<StoragePool> {
        if let Some(name) = &self.pool {
            return self.get(name).await;
        }
        match &self.resources.list::<StoragePool>(&self.namespace).await?[..] {
            [pool] => Ok(pool.clone()),
            [] => bail!("there is no StoragePool in the namespace {}", self.namespace),
            _ => bail!("there are several pools: choose one with --pool"),
        }
    }
}
