//! The seam between the controllers and what they run on. The platforms leave every decision to `core`.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use ebb_core::format::{FormatError, require_json_format};
use ebb_core::id::NodeId;
pub use ebb_core::job::lifecycle::WorkerTrouble;
use ebb_core::pool::PoolMap;
use ebb_core::power::Phase;
use ebb_crds::{
    DataJob, Dataset, DeletionPolicy, Invalid, Kind, MachineSpec, NamespaceLabels, PowerDriver, Size, StoragePool,
    is_resource_name,
};
use ebb_protocol::Assignment;
use ebb_protocol::tls::Keyring;
use ebb_protocol::transport::Client;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use serde::{Deserialize, Serialize};

use crate::names::ResourceName;

/// Why a platform has not done what it was asked.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{name:?} is not the name of a {kind}")]
    BadName { kind: String, name: String },
    #[error(transparent)]
    InvalidSpec(#[from] Invalid),
    /// The platform has refused the call, since the caller lacks the right to make it.
    #[error(transparent)]
    Forbidden(Box<dyn std::error::Error + Send + Sync>),
    /// Any other error of the platform, such as a [`kubernetes::Error`](crate::kubernetes::Error) or an
    /// [`embedded::Error`](crate::embedded::Error). The controllers only report it and try again.
    #[error(transparent)]
    Backend(Box<dyn std::error::Error + Send + Sync>),
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Refuses a name that no resource could have, before it becomes part of a path or a URL.
pub(crate) fn check_name<K: Kind>(name: &str) -> Result<()> {
    if !is_resource_name(name) {
        return Err(Error::BadName { kind: K::kind(&()).into(), name: name.into() });
    }
    Ok(())
}

pub type Secret = BTreeMap<String, String>;

/// A change to one field of a Secret.
#[derive(Clone, Copy)]
pub enum SecretChange<'a> {
    Set { field: &'a str, value: &'a str },
    Remove { field: &'a str },
}

/// Whether a resource has the operator's finalizer, which keeps a deleted resource until it has been cleaned up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finalizer {
    Present,
    Absent,
}

/// Where resources are kept. This is all that the command line needs.
#[async_trait]
pub trait Resources: Send + Sync + 'static {
    async fn get<K: Kind>(&self, namespace: &str, name: &str) -> Result<Option<K>>;
    async fn list<K: Kind>(&self, namespace: &str) -> Result<Vec<K>>;
    /// Creates the resource, or gives it this spec.
    async fn apply<K: Kind>(&self, namespace: &str, resource: &K) -> Result<()>;
    async fn annotate<K: Kind>(&self, resource: &K, key: &str, value: &str) -> Result<()>;
    /// Asks for the resource to be deleted, and says whether there was one.
    async fn delete<K: Kind>(&self, namespace: &str, name: &str) -> Result<bool>;
    async fn secret(&self, namespace: &str, name: &str) -> Result<Option<Secret>>;
    /// Gives an item soon after a resource of this kind has changed, or at least the one with `name`. The stream may
    /// miss changes or end, so whoever waits on it still polls.
    fn changes<K: Kind>(&self, _namespace: &str, _name: Option<&str>) -> BoxStream<'static, ()> {
        stream::empty().boxed()
    }
}

/// What a platform knows of one storage node.
#[derive(Clone, Debug, Default)]
pub struct Workload {
    /// Where other nodes reach the node, whenever it runs.
    pub address: String,
    /// Where the node can be polled now, if it runs and is not being stopped.
    pub dial: Option<String>,
    /// The node has a pod or a process, in whatever state.
    pub running: bool,
    /// The failure domain of the node's machine.
    pub domain: Option<String>,
    /// The region and zone of the node's machine.
    pub zone: Option<[String; 2]>,
    /// The node's volume no longer exists.
    pub gone: bool,
    /// The node's volume is not part of a machine, so the node can start on another.
    pub roams: bool,
    /// How many pods the node's machine may run.
    pub pod_limit: Option<u32>,
    /// The node runs, but not as its spec now says.
    pub outdated: bool,
    /// The node runs another release than the operator, or would if it were started now.
    pub other_release: bool,
    /// The node passes its readiness probe, where the platform has one.
    pub ready: bool,
    /// The node has been asked to stop, and has not ended yet.
    pub stopping: bool,
    /// The node's process has ended unasked, and has not come back to work since.
    pub crashed: bool,
    pub machine: Option<String>,
    /// What keeps the node from running.
    pub message: Option<String>,
    /// The node's process, in the embedded pool.
    pub pid: Option<u32>,
    /// The node's folder, in the embedded pool.
    pub dir: Option<PathBuf>,
    /// The node's volume, if the workers on its machine can be given a folder of it.
    pub shareable_volume: Option<NodeVolume>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NodeVolume {
    Folder(PathBuf),
    /// The name of a PVC in the pool's namespace.
    Claim(String),
}

/// A pool's nodes, and the address of its S3 endpoint.
#[derive(Default)]
pub struct PlatformState {
    pub endpoint: String,
    /// Set on a platform that gives each bucket a DNS name below the endpoint's.
    pub bucket_hosts: Option<BucketHosts>,
    pub refused_growth: Option<RefusedGrowth>,
    pub nodes: BTreeMap<NodeId, Workload>,
}

/// AWS's SDKs turn the endpoint `http://DOMAIN` into `http://BUCKET.DOMAIN`, unless they are told not to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BucketHosts {
    pub domain: String,
    /// The address that those names are to have, once it is known.
    pub address: Option<IpAddr>,
}

/// The platform has refused to enlarge a volume to the pool's size.
#[derive(Clone, Debug)]
pub struct RefusedGrowth {
    pub message: String,
    /// The least that any of the pool's volumes has asked for.
    pub smallest_claim: Option<Size>,
}

/// A pool's map as it is stored.
pub struct StoredMap {
    /// Names this stored version of the map.
    pub token: String,
    pub map: PoolMap,
}

/// How a machine is switched. It is stored with a machine that is off, so that the machine can be switched on
/// whatever becomes of the pool's spec.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Switch {
    pub(crate) driver: PowerDriver,
    pub(crate) machine: MachineSpec,
}

impl Switch {
    /// `None` if the pool has no power driver, or does not list the machine.
    pub fn of(pool: &StoragePool, machine: &str) -> Option<Self> {
        let power = &pool.spec.power;
        if power.driver == PowerDriver::None {
            return None;
        }
        let listed = power.machines.iter().find(|listed| listed.node == machine)?;
        Some(Self { driver: power.driver, machine: listed.clone() })
    }
}

/// What a pool has done to a machine. It is stored with the machine.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PowerClaim {
    format: u32,
    /// The pool's namespace and name.
    pool: (String, String),
    pub node: String,
    pub phase: Phase,
    pub switch: Switch,
}

impl PowerClaim {
    const FORMAT: u32 = 1;

    pub fn new(pool: &StoragePool, node: &str, phase: Phase, switch: Switch) -> Self {
        let ResourceName { namespace, name } = ResourceName::of(pool);
        Self { format: Self::FORMAT, pool: (namespace, name), node: node.into(), phase, switch }
    }

    /// `None` if the claim is another pool's.
    pub fn read(json: &[u8], pool: &StoragePool) -> Result<Option<Self>, FormatError> {
        let name = "machine's power claim";
        require_json_format(name, json, Self::FORMAT)?;
        let claim = serde_json::from_slice::<Self>(json);
        let claim = claim.map_err(|error| FormatError::Unknown { name, cause: error.to_string() })?;
        let reader = ResourceName::of(pool);
        let is_ours = claim.pool == (reader.namespace, reader.name);
        Ok(is_ours.then_some(claim))
    }
}

/// What a platform knows of one machine.
pub struct MachineState {
    pub cordoned: bool,
    /// The platform hears from the machine, and would run a node there.
    pub ready: bool,
    /// This pool's claim on the machine.
    pub claim: Option<PowerClaim>,
    /// Why the machine's claim cannot be read. Such a machine is left as it is.
    pub unreadable_claim: Option<String>,
    /// Names this version of the machine's record.
    pub token: Option<String>,
}

impl MachineState {
    /// The state of a machine that is ready. `stored` is the JSON of its claim, by whichever pool.
    pub fn new(pool: &StoragePool, cordoned: bool, stored: Option<&[u8]>, token: Option<String>) -> Self {
        let mut claim = None;
        let mut unreadable_claim = None;
        if let Some(json) = stored {
            match PowerClaim::read(json, pool) {
                Ok(own_claim) => claim = own_claim,
                Err(error) => unreadable_claim = Some(error.to_string()),
            }
        }
        // A machine that another pool has claimed counts as cordoned, as if an administrator had closed it.
        let cordoned = cordoned || (stored.is_some() && claim.is_none());
        Self { cordoned, ready: true, claim, unreadable_claim, token }
    }

    pub fn phase(&self) -> Option<Phase> {
        self.claim.as_ref().map(|claim| claim.phase)
    }
}

/// What the operator writes on a machine. Both parts are stored in one step.
#[derive(Clone, Debug)]
pub struct MachineMark {
    pub claim: Option<PowerClaim>,
    pub cordoned: bool,
}

impl MachineMark {
    /// The mark of a machine that the pool has given back.
    pub const RELEASED: Self = Self { claim: None, cordoned: false };
}

/// A job's workers beside one storage node.
pub struct WorkerGroup {
    pub node: NodeId,
    pub machine: Option<String>,
    /// The namespace of the node, which is not that of a tenant's job.
    pub pool_namespace: String,
    pub count: u32,
    /// The volume with the node's socket, if the workers are to use the local path.
    pub local_path: Option<NodeVolume>,
    pub assignment: Assignment,
}

/// Which of a job's workers are removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WhichWorkers {
    All,
    /// Workers that have ended stay, for their logs.
    Unfinished,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
    Normal,
    Warning,
}

/// What the controllers run on: Kubernetes, the embedded pool or the simulation.
#[async_trait]
pub trait Platform: Resources {
    /// Whether no machine can join for a new spare.
    const FIXED_MACHINES: bool;

    /// Whether the pool's version must stay where it is, whatever its spec says.
    fn holds_version(&self, pool: &StoragePool) -> bool;

    /// Whether the pool's spec can work here.
    fn check_pool(pool: &StoragePool) -> Result<(), Invalid> {
        pool.check(None)
    }

    /// How the operator calls the nodes of the pool whose credentials are in `keyring`.
    fn client(&self, keyring: Arc<Keyring>) -> Client {
        Client(keyring)
    }

    async fn set_status<K: Kind>(&self, resource: &K) -> Result<()>;
    /// Removes the whole status, whoever has written it.
    async fn clear_status<K: Kind>(&self, resource: &K) -> Result<()> {
        let mut blank = resource.clone();
        *blank.status_mut() = None;
        self.set_status(&blank).await
    }
    async fn set_finalizer<K: Kind>(&self, resource: &K, finalizer: Finalizer) -> Result<()>;
    async fn event<K: Kind>(&self, resource: &K, reason: &str, message: &str, kind: EventKind);

    /// Fails if the secret exists.
    async fn create_secret(&self, namespace: &str, name: &str, secret: &Secret) -> Result<()>;
    async fn amend_secret(&self, namespace: &str, name: &str, changes: &[SecretChange<'_>]) -> Result<()>;
    /// Leaves alone a secret that the operator did not create.
    async fn delete_secret(&self, namespace: &str, name: &str) -> Result<()>;

    /// Gives the dataset's bucket its DNS name. It is called only on a platform that has [`BucketHosts`].
    async fn name_bucket(&self, _: &Dataset, _address: IpAddr, _pool_uid: &str) -> Result<()> {
        Ok(())
    }
    /// Takes that name away, unless it goes with the dataset anyway.
    async fn unname_bucket(&self, _: &Dataset) -> Result<()> {
        Ok(())
    }

    /// The namespaces that could be a pool's tenants. A platform with one namespace has none.
    fn namespaces(&self) -> NamespaceLabels {
        NamespaceLabels::new()
    }
    /// Lists the resources that could use a pool in `namespace`: those there, and in any of [`Self::namespaces`].
    async fn list_with_tenants<K: Kind>(&self, namespace: &str) -> Result<Vec<K>> {
        self.list(namespace).await
    }

    async fn load_map(&self, pool: &StoragePool) -> Result<Option<StoredMap>>;
    /// Durably replaces the version with `token`, or no map. Fails if that is not what is stored.
    async fn swap_map(&self, pool: &StoragePool, token: Option<String>, map: &PoolMap) -> Result<()>;
    /// Deletes the version with `token`, after which the map is recovered from the volumes. Fails if that is not what
    /// is stored.
    async fn discard_map(&self, pool: &StoragePool, token: String) -> Result<()>;

    /// The nodes of which an earlier pool of this name has left a volume.
    async fn volumes(&self, pool: &StoragePool) -> Result<BTreeSet<NodeId>>;
    async fn observe(&self, pool: &StoragePool, map: &PoolMap) -> Result<PlatformState>;
    /// Runs the nodes that should run, stops the others, and routes S3 to those that serve. Of the outdated nodes
    /// that run, it replaces only `restart`.
    async fn run_nodes(&self, pool: &StoragePool, map: &PoolMap, restart: Option<NodeId>) -> Result<()>;
    /// Stops all nodes. Under [`DeletionPolicy::Delete`] it also deletes their volumes and the map.
    async fn remove_nodes(&self, pool: &StoragePool, policy: DeletionPolicy) -> Result<()>;

    /// The machines of the pool's nodes, and those that it has claimed.
    async fn machines(&self, pool: &StoragePool, map: Option<&PoolMap>) -> Result<BTreeMap<String, MachineState>>;
    /// Describes any work on `machine`, other than `node`, that switching the machine off would interrupt.
    async fn other_work(&self, pool: &StoragePool, node: &str, machine: &str) -> Result<Option<String>>;
    /// Durably sets a machine's claim and cordon together. Fails if the machine is no longer as it was `seen`.
    async fn mark(&self, machine: &str, seen: &MachineState, mark: &MachineMark) -> Result<()>;

    async fn run_workers(&self, job: &DataJob, groups: &[WorkerGroup]) -> Result<Option<WorkerTrouble>>;
    /// The jobs on `pool` whose workers run another release than the operator, or would if they were restarted.
    async fn jobs_with_older_workers(&self, pool: &StoragePool) -> Result<Vec<String>>;
    async fn stop_workers(&self, job: &DataJob, which: WhichWorkers) -> Result<()>;
}
