//! Which of a pool's nodes sleep, and how their machines are switched.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Invalid, Period, Size, require};

/// The annotation by which `ebb wake` keeps nodes awake. It holds a [`Wake`] in JSON.
pub const WAKE_ANNOTATION: &str = "ebbstore.io/wake";
/// Giving this annotation a new value restarts the pool's nodes, one at a time.
pub const RESTART_ANNOTATION: &str = "ebbstore.io/restart";
pub(crate) const ADDRESS_RULE: &str =
    "spec.power.machines: with Redfish or Webhook, an address starts with https:// or http://";
pub(crate) const MACHINES_RULE: &str = "spec.power.machines: list the machines that the driver may switch";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Wake {
    pub until: k8s_openapi::apimachinery::pkg::apis::meta::v1::Time,
    pub nodes: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Power {
    /// With `AlwaysOn`, no node sleeps.
    pub mode: PowerMode,
    /// How machines are switched. With `None`, only pods are stopped.
    pub driver: PowerDriver,
    /// The machines that the driver may switch. Any other stays on.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 3000), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["node"]))]
    pub machines: Vec<MachineSpec>,
    /// Whether power may be cut where a graceful shutdown is not offered, or has not ended in `shutdownTimeout`.
    pub force_off: bool,
    /// How long a graceful shutdown may take.
    pub shutdown_timeout: Period,
    /// How long a machine may take to boot before the grace period of its node starts.
    pub boot_timeout: Period,
    /// This many parities, or further copies, never sleep. With one, a read does not wait for a boot.
    pub awake_partitions: u16,
    /// How long nodes that woke for load, or to serve damaged data, stay awake after it has ended.
    pub idle_timeout: Period,
    /// What the machines are like.
    pub model: PowerModel,
}

impl Default for Power {
    fn default() -> Self {
        Self {
            mode: Default::default(),
            driver: Default::default(),
            machines: Default::default(),
            force_off: Default::default(),
            shutdown_timeout: Period::of("5m"),
            boot_timeout: Period::of("30m"),
            awake_partitions: Default::default(),
            idle_timeout: Period::of("10m"),
            model: Default::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum PowerMode {
    #[default]
    Saving,
    AlwaysOn,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum PowerDriver {
    #[default]
    None,
    Redfish,
    Ipmi,
    Webhook,
}

impl PowerDriver {
    /// Whether a machine's address is a URL. The API server's copy of this rule is in `definition.rs`.
    fn takes_url(&self) -> bool {
        match self {
            Self::Redfish | Self::Webhook => true,
            Self::None | Self::Ipmi => false,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct MachineSpec {
    /// The name of the Kubernetes Node. In the embedded pool, that of the storage node.
    #[schemars(length(min = 1, max = 253))]
    pub node: String,
    /// The URL of its Redfish BMC, Redfish system or webhook; for IPMI, HOST or HOST:PORT.
    #[schemars(length(min = 1, max = 512))]
    pub address: String,
    /// A Secret with `username` and `password`, or `token`; and `ca.crt` for https.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_ref: Option<SecretRef>,
    /// Accept any certificate.
    #[serde(default)]
    pub insecure_skip_verify: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct SecretRef {
    /// In the pool's namespace.
    #[schemars(length(min = 1, max = 63))]
    pub name: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct PowerModel {
    /// What a machine draws while it is idle or sending.
    #[schemars(range(min = 1))]
    pub idle_watts: u32,
    /// What it draws while it decodes.
    pub busy_watts: u32,
    /// What one boot takes.
    pub boot_joules: u32,
    /// How long a node usually takes to wake. After three times this, others are woken in its stead.
    pub boot_time: Period,
    /// What a node can send or receive in a second.
    pub bandwidth: Size,
}

impl Default for PowerModel {
    fn default() -> Self {
        Self {
            idle_watts: 70,
            busy_watts: 90,
            boot_joules: 24_650,
            boot_time: Period::of("30s"),
            bandwidth: Size::of("100Mi"),
        }
    }
}

impl PowerModel {
    /// The bytes that one core rebuilds in a second, reading and checksums included. It is a round guess.
    const DECODE_RATE: f64 = 1e9;

    pub(super) fn model(&self) -> ebb_core::power::Model {
        ebb_core::power::Model {
            idle_watts: self.idle_watts.into(),
            busy_watts: self.busy_watts.into(),
            boot_joules: self.boot_joules.into(),
            boot_time: self.boot_time.get(),
            bandwidth: self.bandwidth.get() as f64,
            decode_rate: Self::DECODE_RATE,
        }
    }
}

impl Power {
    pub(super) fn check(&self) -> Result<(), Invalid> {
        let Self { driver, machines, model, .. } = self;
        require(
            (1..=model.busy_watts).contains(&model.idle_watts),
            "spec.power.model: idleWatts goes from 1 to busyWatts",
        )?;
        require(model.bandwidth.get() > 0, "spec.power.model.bandwidth: must be more than 0")?;
        require(*driver == PowerDriver::None || !machines.is_empty(), MACHINES_RULE)?;
        let is_url = |it: &MachineSpec| it.address.starts_with("https://") || it.address.starts_with("http://");
        require(!driver.takes_url() || machines.iter().all(is_url), ADDRESS_RULE)?;
        let is_secret = |secret: &SecretRef| crate::is_resource_name(&secret.name);
        require(
            machines.iter().all(|it| it.secret_ref.iter().all(is_secret)),
            "spec.power.machines: secretRef names a Secret",
        )?;
        let names = BTreeSet::from_iter(machines.iter().map(|it| &it.node));
        require(names.len() == machines.len(), "spec.power.machines: list each node once")
    }
}
