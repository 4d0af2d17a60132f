//! The Kubernetes Job that runs one worker group, built without a client.

use ebb_crds::DataJob;
use ebb_protocol::transport::local;
use k8s_openapi::api::batch::v1::{
    Job, JobSpec, PodFailurePolicy, PodFailurePolicyOnPodConditionsPattern, PodFailurePolicyRule,
};
use k8s_openapi::api::core::v1::{
    Affinity, Container, EmptyDirVolumeSource, NodeSelectorTerm, PersistentVolumeClaimVolumeSource, PodSpec,
    PodTemplateSpec, Toleration, Volume, VolumeMount,
};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::{Resource, ResourceExt};
use serde_json::{Value, json};

use super::Config;
use super::labels::{CLAIM, JOB, JOB_UID, MANAGED_BY, MANAGER};
use super::limits::{Fallback, Fallbacks, NamespaceRules};
use super::pod_parts::{
    MACHINE_NAME, ebb_container, mount, only_on, requests, requirement, restricted_pod, secret_volume, string_map,
    strings, unprivileged,
};
use crate::names;
use crate::platform::{NodeVolume, WorkerGroup};

/// On a Job: the image of its feeders. Admission webhooks may rewrite the one in its template.
pub(super) const IMAGE: &str = "ebbstore.io/image";
/// The directory that a pod's containers share, and its volume.
const SHARED_DIR: &str = "/ebb-worker";
const SHARED_VOLUME: &str = "ebb-worker";
const TLS_VOLUME: &str = "ebb-tls";
/// The command's home directory, unless its image gives it one, and its volume.
const HOME_DIR: &str = "/ebb-home";
const HOME_VOLUME: &str = "ebb-home";
/// Where the feeder finds the socket of the node beside it, and that node's volume.
const NODE_DIR: &str = "/ebb-node";
const NODE_VOLUME: &str = "ebb-node";

const HELPER_FALLBACKS: Fallbacks =
    Fallbacks { cpu: Fallback { request: "10m", limit: "1" }, memory: Fallback { request: "32Mi", limit: "256Mi" } };
const COMMAND_FALLBACKS: Fallbacks =
    Fallbacks { cpu: Fallback { request: "10m", limit: "1" }, memory: Fallback { request: "64Mi", limit: "1Gi" } };

/// What a pod's template takes from the cluster.
#[derive(Default)]
pub(super) struct Surroundings {
    pub rules: NamespaceRules,
    /// What the workers need in order to run beside their storage pod.
    pub tolerations: Vec<Toleration>,
}

impl Surroundings {
    fn fit(&self, pod: &mut PodSpec) {
        for helper in pod.init_containers.iter_mut().flatten() {
            self.rules.fit(helper, HELPER_FALLBACKS);
        }
        for worker in &mut pod.containers {
            self.rules.fit(worker, COMMAND_FALLBACKS);
        }
        for toleration in &self.tolerations {
            let tolerations = pod.tolerations.get_or_insert_default();
            if !tolerations.contains(toleration) {
                tolerations.push(toleration.clone());
            }
        }
    }
}

/// Why no Job can be built for a worker group.
#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("spec.image: name the image that holds the command")]
    NoImage,
    #[error("their node is on no machine")]
    NoMachine,
    #[error(transparent)]
    TooManyWorkers(#[from] std::num::TryFromIntError),
    /// The user's template does not make a pod when it is merged in.
    #[error(transparent)]
    Template(#[from] serde_json::Error),
}

type Result<T> = std::result::Result<T, Error>;

pub(super) fn name(job: &DataJob, group: &WorkerGroup) -> String {
    let name = job.name_any().replace('.', "-");
    let uid = job.uid().unwrap_or_default();
    let node = group.node;
    match job.status.as_ref().map_or(0, |status| status.resumes) {
        0 => format!("{name:.40}-{uid:.5}-{node}"),
        resumes => format!("{name:.40}-{uid:.5}-{node}-r{resumes}"),
    }
}

pub(super) fn job(config: &Config, around: &Surroundings, job: &DataJob, group: &WorkerGroup) -> Result<Job> {
    let uid = job.uid().unwrap_or_default();
    let mut labels = string_map([(MANAGED_BY, MANAGER), (JOB, &job.name_any()), (JOB_UID, &uid)]);

    // The user's template is free-form JSON. It goes over the operator's, and may not change these labels.
    let mut template = json!(pod_template(config, job, group)?);
    merge(&mut template, &Value::Object(job.spec.pod_template.clone().unwrap_or_default()));
    merge(&mut template, &json!({"metadata": {"labels": labels}}));
    let mut template: PodTemplateSpec = serde_json::from_value(template)?;
    if let Some(pod) = &mut template.spec {
        around.fit(pod);
    }

    let spec = JobSpec {
        parallelism: Some(group.count.try_into()?),
        backoff_limit: Some(job.spec.backoff_limit.into()),
        pod_failure_policy: Some(ignore_disruptions()),
        template,
        ..Default::default()
    };
    if let Some(claim) = node_claim(group) {
        labels.insert(CLAIM.into(), claim.into());
    }
    let metadata = ObjectMeta {
        name: Some(name(job, group)),
        labels: Some(labels),
        annotations: Some(string_map([(IMAGE, &config.image)])),
        owner_references: Some(job.owner_ref(&()).into_iter().collect()),
        ..Default::default()
    };
    Ok(Job { metadata, spec: Some(spec), status: None })
}

/// An eviction does not count against the backoff limit.
fn ignore_disruptions() -> PodFailurePolicy {
    let disrupted = PodFailurePolicyOnPodConditionsPattern { type_: "DisruptionTarget".into(), status: "True".into() };
    let rule = PodFailurePolicyRule {
        action: "Ignore".into(),
        on_pod_conditions: Some(vec![disrupted]),
        ..Default::default()
    };
    PodFailurePolicy { rules: vec![rule] }
}

fn pod_template(config: &Config, job: &DataJob, group: &WorkerGroup) -> Result<PodTemplateSpec> {
    let worker = worker(job)?;
    let machine = group.machine.clone().ok_or(Error::NoMachine)?;
    let beside_node = NodeSelectorTerm {
        match_fields: Some(vec![requirement(MACHINE_NAME, "In", vec![machine])]),
        ..Default::default()
    };
    let shared = empty_dir(SHARED_VOLUME, config.launcher_in_memory.then_some("Memory"));
    let tls = secret_volume(TLS_VOLUME, names::job_secret(&job.name_any()));
    let mut volumes = vec![shared, tls, empty_dir(HOME_VOLUME, None)];
    volumes.extend(node_claim(group).map(node_volume));
    let spec = PodSpec {
        init_containers: Some(vec![installer(config), feeder(config, group)?]),
        containers: vec![worker],
        restart_policy: Some("Never".into()),
        termination_grace_period_seconds: Some(2),
        volumes: Some(volumes),
        affinity: Some(Affinity { node_affinity: Some(only_on(beside_node)), ..Default::default() }),
        ..restricted_pod(config)
    };
    let annotations = string_map([("kubectl.kubernetes.io/default-container", "worker")]);
    let metadata = ObjectMeta { annotations: Some(annotations), ..Default::default() };
    Ok(PodTemplateSpec { metadata: Some(metadata), spec: Some(spec) })
}

/// The PVC of the node beside the workers, if they are to use the local path.
fn node_claim(group: &WorkerGroup) -> Option<&str> {
    match &group.local_path {
        Some(NodeVolume::Claim(name)) => Some(name),
        Some(NodeVolume::Folder(_)) | None => None,
    }
}

/// Only the feeder's mount is read-only. The kubelet mounts a local device once for all pods, as the first of them asks,
/// so a worker with a read-only claim that started before its node would keep that node from writing.
fn node_volume(claim: &str) -> Volume {
    let source = PersistentVolumeClaimVolumeSource { claim_name: claim.into(), ..Default::default() };
    Volume { name: NODE_VOLUME.into(), persistent_volume_claim: Some(source), ..Default::default() }
}

fn empty_dir(name: &str, medium: Option<&str>) -> Volume {
    let source = EmptyDirVolumeSource { medium: medium.map(String::from), ..Default::default() };
    Volume { name: name.into(), empty_dir: Some(source), ..Default::default() }
}

/// Copies this program to the shared directory, from which the user's image runs it.
fn installer(config: &Config) -> Container {
    Container {
        volume_mounts: Some(vec![mount(SHARED_VOLUME, SHARED_DIR)]),
        resources: Some(requests("10m", "32Mi")),
        ..ebb_container(config, "install", &["worker", "install", "--dir", SHARED_DIR])
    }
}

/// Fetches the records. Only this container has the job's certificate, and the folder with the node's socket.
fn feeder(config: &Config, group: &WorkerGroup) -> Result<Container> {
    let assignment = serde_json::to_string(&group.assignment)?;
    let mut arguments = vec!["worker", "feed", "--dir", SHARED_DIR, "--tls-dir=/tls", "--assignment", &assignment];
    let mut mounts = vec![mount(SHARED_VOLUME, SHARED_DIR), mount(TLS_VOLUME, "/tls")];
    if node_claim(group).is_some() {
        arguments.extend(["--node-dir", NODE_DIR]);
        let sub_path = Some(local::FOLDER.into());
        mounts.push(VolumeMount { sub_path, read_only: Some(true), ..mount(NODE_VOLUME, NODE_DIR) });
    }
    Ok(Container {
        volume_mounts: Some(mounts),
        resources: Some(requests("10m", "32Mi")),
        // This makes an init container run beside the others.
        restart_policy: Some("Always".into()),
        ..ebb_container(config, "feeder", &arguments)
    })
}

/// The user's image, in which the launcher starts the command.
fn worker(job: &DataJob) -> Result<Container> {
    let image = job.spec.image.clone().ok_or(Error::NoImage)?;
    let program = format!("{SHARED_DIR}/ebb");
    // The kubelet would expand $(NAME), and turns $$ into $.
    let command = job.spec.command.iter().map(|word| word.replace('$', "$$"));
    Ok(Container {
        name: "worker".into(),
        image: Some(image),
        command: Some(strings(&[
            &program,
            "worker",
            "launch",
            "--dir",
            SHARED_DIR,
            "--home",
            HOME_DIR,
            "--own-cgroup",
            "--",
        ])),
        args: Some(command.collect()),
        volume_mounts: Some(vec![mount(SHARED_VOLUME, SHARED_DIR), mount(HOME_VOLUME, HOME_DIR)]),
        security_context: Some(unprivileged()),
        ..Default::default()
    })
}

/// Objects merge by key and lists of named objects by name. Anything else is replaced.
fn merge(base: &mut Value, overlay: &Value) {
    match (base, overlay) {
        (Value::Object(base), Value::Object(overlay)) => {
            for (key, value) in overlay {
                merge(base.entry(key).or_insert(Value::Null), value);
            }
        }
        (Value::Array(base), Value::Array(overlay)) if overlay.iter().all(|item| item["name"].is_string()) => {
            for item in overlay {
                match base.iter_mut().find(|known| known["name"] == item["name"]) {
                    Some(known) => merge(known, item),
                    None => base.push(item.clone()),
                }
            }
        }
        (base, overlay) => *base = overlay.clone(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_template_adds_to_named_things_and_replaces_the_rest() {
        let mut pod = json!({"containers": [{"name": "worker", "args": ["a"], "image": "i"}]});
        merge(&mut pod, &json!({"containers": [{"name": "worker", "args": ["b"]}, {"name": "other"}], "priority": 1}));
        assert_eq!(
            pod,
            json!({"containers": [{"name": "worker", "args": ["b"], "image": "i"}, {"name": "other"}], "priority": 1})
        );
    }
}
