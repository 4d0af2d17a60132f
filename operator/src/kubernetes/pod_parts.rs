//! The pieces from which both storage pods and worker pods are built.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use k8s_openapi::api::core::v1::{
    Capabilities, Container, LocalObjectReference, NodeAffinity, NodeSelector, NodeSelectorRequirement,
    NodeSelectorTerm, PodSecurityContext, PodSpec, ResourceRequirements, SeccompProfile, SecretVolumeSource,
    SecurityContext, Volume, VolumeMount,
};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;

use super::Config;

/// The field by which a selector names a machine.
pub(super) const MACHINE_NAME: &str = "metadata.name";

/// The user and group that storage pods and workers run as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UserId {
    Fixed(i32),
    /// The cluster fills in the ids, as OpenShift does. It would refuse any of Ebb's choosing.
    Assigned,
}

impl Default for UserId {
    fn default() -> Self {
        Self::Fixed(65532)
    }
}

impl FromStr for UserId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.parse() {
            Ok(id @ 1..) => Ok(Self::Fixed(id)),
            _ if text == "assigned" => Ok(Self::Assigned),
            _ => Err("use a number from 1 to 2147483647, or \"assigned\""),
        }
    }
}

impl fmt::Display for UserId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Fixed(id) => id.fmt(formatter),
            Self::Assigned => formatter.write_str("assigned"),
        }
    }
}

/// Labels, annotations or a selector.
pub(super) fn string_map<const N: usize>(pairs: [(&str, &str); N]) -> BTreeMap<String, String> {
    pairs.into_iter().map(|(key, value)| (key.into(), value.into())).collect()
}

pub(super) fn strings(words: &[&str]) -> Vec<String> {
    words.iter().map(|word| word.to_string()).collect()
}

/// What every pod of Ebb has, and what makes it pass the `restricted` Pod Security Standard.
pub(super) fn restricted_pod(config: &Config) -> PodSpec {
    let pull_secrets = config.image_pull_secret.iter().map(|name| LocalObjectReference { name: name.clone() });
    let id = match config.user_id {
        UserId::Fixed(id) => Some(id.into()),
        UserId::Assigned => None,
    };
    PodSpec {
        automount_service_account_token: Some(false),
        enable_service_links: Some(false),
        image_pull_secrets: Some(pull_secrets.collect()),
        security_context: Some(PodSecurityContext {
            run_as_non_root: Some(true),
            run_as_user: id,
            run_as_group: id,
            fs_group: id,
            fs_group_change_policy: Some("OnRootMismatch".into()),
            seccomp_profile: Some(SeccompProfile { type_: "RuntimeDefault".into(), ..Default::default() }),
            ..Default::default()
        }),
        ..Default::default()
    }
}

pub(super) fn unprivileged() -> SecurityContext {
    SecurityContext {
        allow_privilege_escalation: Some(false),
        capabilities: Some(Capabilities { drop: Some(strings(&["ALL"])), ..Default::default() }),
        ..Default::default()
    }
}

/// A container that runs this program.
pub(super) fn ebb_container(config: &Config, name: &str, arguments: &[&str]) -> Container {
    Container {
        name: name.into(),
        image: Some(config.image.clone()),
        image_pull_policy: Some(config.image_pull_policy.clone()),
        command: Some(strings(&["/ebb"])),
        args: Some(strings(arguments)),
        termination_message_policy: Some("FallbackToLogsOnError".into()),
        security_context: Some(SecurityContext { read_only_root_filesystem: Some(true), ..unprivileged() }),
        ..Default::default()
    }
}

pub(super) fn requests(cpu: &str, memory: &str) -> ResourceRequirements {
    let requests = [("cpu".into(), Quantity(cpu.into())), ("memory".into(), Quantity(memory.into()))];
    ResourceRequirements { requests: Some(requests.into()), ..Default::default() }
}

pub(super) fn mount(volume: &str, path: &str) -> VolumeMount {
    VolumeMount { name: volume.into(), mount_path: path.into(), ..Default::default() }
}

pub(super) fn secret_volume(name: &str, secret: String) -> Volume {
    let source = SecretVolumeSource { secret_name: Some(secret), default_mode: Some(0o440), ..Default::default() };
    Volume { name: name.into(), secret: Some(source), ..Default::default() }
}

pub(super) fn requirement(key: &str, operator: &str, values: Vec<String>) -> NodeSelectorRequirement {
    NodeSelectorRequirement { key: key.into(), operator: operator.into(), values: Some(values) }
}

/// Confines a pod to the machines that match `term`.
pub(super) fn only_on(term: NodeSelectorTerm) -> NodeAffinity {
    NodeAffinity {
        required_during_scheduling_ignored_during_execution: Some(NodeSelector { node_selector_terms: vec![term] }),
        ..Default::default()
    }
}
