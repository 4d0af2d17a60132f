//! The DataJob.

use ebb_core::job::MAX_BAD_OBJECTS;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::{CustomResource, ResourceExt};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Conditions, Invalid, Kind, Period, Records, is_resource_name, require};

pub(crate) const JOB_NAME_RULE: &str = "metadata.name: use up to 63 lower-case letters, digits, dots and hyphens";

/// A failed job is resumed each time this is given a new value.
pub const RESUME_ANNOTATION: &str = "ebbstore.io/resume";

/// What to run, over which objects.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "ebbstore.io", version = "v1alpha1", kind = "DataJob", namespaced, status = "DataJobStatus")]
#[kube(category = "ebb", doc = "A command that runs beside a dataset, and is given each of its records exactly once.")]
#[serde(rename_all = "camelCase")]
pub struct DataJobSpec {
    /// The objects to read, as they are when the job is submitted, or when the jobs in `after` have completed.
    pub input: Input,
    /// Where `part-*` objects and then `_SUCCESS` are written. It must be empty, and in the input's pool.
    pub output: Output,
    /// The command's image, which Kubernetes requires. The embedded pool runs the command on the host.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub image: Option<String>,
    /// The program and its arguments. It reads records on stdin, and writes results on stdout.
    #[schemars(length(min = 1, max = 1024))]
    pub command: Vec<String>,
    /// The exit codes that count as success.
    #[serde(default = "zero")]
    #[schemars(length(min = 1, max = 256))]
    pub success_exit_codes: Vec<i32>,
    /// How many copies of the command run at once. The default is the cores beside the data.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 10000))]
    pub workers: Option<u32>,
    /// After this long a command's input is closed, its output is committed, and it is run anew. `0s` is never.
    #[serde(default = "five_minutes")]
    pub commit_interval: Period,
    /// DataJobs that must complete first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100), inner(length(max = 63), pattern(crate::NAME_PATTERN)))]
    pub after: Vec<String>,
    /// How many failed runs of the command are tried again before the job fails.
    #[serde(default = "three")]
    pub backoff_limit: u16,
    /// How many objects that cannot be read as records are passed over, and named in the status.
    #[serde(default)]
    #[schemars(range(max = MAX_BAD_OBJECTS))]
    pub max_bad_objects: u16,
    /// Whether a worker whose node has no blocks left takes those of a slower node.
    #[serde(default = "yes")]
    pub stealing: bool,
    /// The job fails if it has not completed this long after its admission.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub active_deadline_seconds: Option<u32>,
    /// The DataJob is deleted this long after it has ended. Its output stays.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ttl_seconds_after_finished: Option<u32>,
    /// While this is true the job has no workers. What it has committed is kept.
    #[serde(default)]
    pub suspend: bool,
    /// Merged into the template of the workers' pods: labels, annotations, tolerations and imagePullSecrets,
    /// and the resources, workingDir and plain env values of the container named `worker`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_object")]
    pub pod_template: Option<serde_json::Map<String, Value>>,
}

fn zero() -> Vec<i32> {
    vec![0]
}

fn yes() -> bool {
    true
}

fn three() -> u16 {
    3
}

fn five_minutes() -> Period {
    Period::of("5m")
}

fn any_object(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
    schemars::json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true})
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Input {
    /// A Dataset in the same namespace.
    #[schemars(length(min = 3, max = 63), pattern(crate::NAME_PATTERN))]
    pub dataset: String,
    /// Only keys that start with this are read.
    #[serde(default)]
    #[schemars(length(max = 1024))]
    pub prefix: String,
    /// Overrides the dataset's `records`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub records: Option<Records>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Output {
    /// A Dataset in the same namespace.
    #[schemars(length(min = 3, max = 63), pattern(crate::NAME_PATTERN))]
    pub dataset: String,
    /// What the keys of the output start with.
    #[serde(default)]
    #[schemars(length(max = 1000))]
    pub prefix: String,
}

/// The job as the operator last saw it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct DataJobStatus {
    /// The generation of the spec that this describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// `Admitted` (its input is fixed, and it has left the queue), `Complete` and `Failed`.
    pub conditions: Conditions,
    /// The UID of the resource that this describes. A status that was restored onto another resource is discarded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_uid: Option<String>,
    /// The StoragePool that holds its ledger, once its input is being fixed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pool: Option<String>,
    /// Its place among the jobs that wait for repairs or for slots.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub queue: Option<Queue>,
    /// The blocks of its input.
    pub blocks: Blocks,
    /// The bytes of committed blocks, by where they were read from.
    pub bytes: BytesRead,
    /// How many runs of the command have failed.
    pub failures: u64,
    /// Where its workers were placed.
    pub workers: Vec<Workers>,
    /// The objects that it could not read in full.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub bad_objects: Vec<BadObject>,
    /// How often it has been resumed.
    pub resumes: u32,
    /// The last value of the annotation `ebbstore.io/resume` that the operator has seen.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resumed: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Queue {
    /// When it began to wait.
    pub since: MicroTime,
    /// The next job to start has 1.
    pub position: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct BadObject {
    /// Its key in the input's dataset.
    pub key: String,
    /// What is wrong with it.
    pub cause: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Blocks {
    /// All of them.
    pub total: u64,
    /// Those whose results are committed.
    pub done: u64,
    /// Those that are not done, and need a segment that is being repaired.
    pub damaged: u64,
    /// Those of the done that a worker beside another node took.
    pub stolen: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct BytesRead {
    /// From the storage node beside the worker.
    pub local: u64,
    /// From other nodes.
    pub remote: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Workers {
    /// The storage node that they run beside.
    pub node: String,
    /// How many there are.
    pub count: u32,
    /// What their input comes over, as one of them last said.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path: Option<InputPath>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum InputPath {
    Local,
    #[serde(rename = "TLS")]
    Tls,
}

impl DataJob {
    /// Whether its turn to fix its input has come.
    pub fn is_planned(&self) -> bool {
        self.status.as_ref().is_some_and(|status| status.pool.is_some())
    }

    pub fn has_ended(&self) -> bool {
        self.is("Complete") || self.is("Failed")
    }
}

/// The operator makes a job's pods, so a template may set nothing that reaches a Secret, a volume, an
/// identity or the pool's traffic.
const TEMPLATE_FIELDS: [&str; 9] = [
    "metadata.labels",
    "metadata.annotations",
    "spec.tolerations",
    "spec.imagePullSecrets",
    "spec.containers.name",
    "spec.containers.resources",
    "spec.containers.workingDir",
    "spec.containers.env.name",
    "spec.containers.env.value",
];

/// The fields at or below `path` that a template may not set. The chart's admission policy has the same rule.
fn forbidden(path: &str, value: &Value) -> Vec<String> {
    let leads_to =
        |allowed: &&str| path.is_empty() || allowed.strip_prefix(path).is_some_and(|rest| rest.starts_with('.'));
    let leads_on = TEMPLATE_FIELDS.iter().any(leads_to);
    match value {
        Value::Object(labels) if path == "metadata.labels" => {
            labels.keys().filter(|key| key.starts_with("ebbstore.io/")).map(|key| format!("the label {key}")).collect()
        }
        _ if path == "spec.containers.name" && value != "worker" => vec!["a container other than worker".into()],
        _ if TEMPLATE_FIELDS.contains(&path) => Vec::new(),
        Value::Object(fields) if leads_on => {
            let path_of = |name: &str| if path.is_empty() { name.into() } else { format!("{path}.{name}") };
            fields.iter().flat_map(|(name, field)| forbidden(&path_of(name), field)).collect()
        }
        Value::Array(items) if leads_on && items.iter().all(|item| item["name"].is_string()) => {
            items.iter().flat_map(|item| forbidden(path, item)).collect()
        }
        _ => vec![path.into()],
    }
}

impl Kind for DataJob {
    fn check(&self, old: Option<&Self>) -> Result<(), Invalid> {
        let name = self.name_any();
        let spec = &self.spec;
        require(is_resource_name(&name), JOB_NAME_RULE)?;
        require(is_resource_name(&spec.input.dataset), "spec.input.dataset: name a Dataset")?;
        require(is_resource_name(&spec.output.dataset), "spec.output.dataset: name a Dataset")?;
        require(spec.output.prefix.len() <= 1000, "spec.output.prefix: use at most 1000 bytes")?;
        spec.input.records.as_ref().map_or(Ok(()), |records| records.check("spec.input.records"))?;
        require(
            spec.max_bad_objects <= MAX_BAD_OBJECTS,
            &format!("spec.maxBadObjects: use at most {MAX_BAD_OBJECTS}"),
        )?;
        require(!spec.command.is_empty(), "spec.command: name a program")?;
        require(!spec.success_exit_codes.is_empty(), "spec.successExitCodes: list at least one")?;
        require(spec.workers.is_none_or(|workers| (1..=10_000).contains(&workers)), "spec.workers: use 1 to 10000")?;
        require(spec.after.iter().all(|other| is_resource_name(other)), "spec.after: name DataJobs")?;
        require(!spec.after.contains(&name), "spec.after: a job cannot wait for itself")?;
        let fields = forbidden("", &Value::Object(spec.pod_template.clone().unwrap_or_default()));
        require(
            fields.is_empty(),
            &format!("spec.podTemplate: may not set {}; see `kubectl explain datajob.spec`", fields.join(", ")),
        )?;
        let fixed =
            |spec: &DataJobSpec| (spec.input.clone(), spec.output.clone(), spec.image.clone(), spec.command.clone());
        let unchanged = old.is_none_or(|old| fixed(&old.spec) == fixed(spec));
        require(unchanged, "spec: input, output, image and command cannot change; delete the job and apply it again")
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_template_reaches_no_secret_volume_identity_or_traffic() {
        let worker = |field: &str, value| json!({"spec": {"containers": [{"name": "worker", field: value}]}});
        assert_eq!(forbidden("", &worker("env", json!([{"name": "A", "value": "b"}]))), [""; 0]);
        assert_eq!(forbidden("", &worker("resources", json!({"limits": {"cpu": "1"}}))), [""; 0]);
        let refused = [
            (worker("env", json!([{"name": "A", "valueFrom": {}}])), "spec.containers.env.valueFrom"),
            (worker("volumeMounts", json!([])), "spec.containers.volumeMounts"),
            (json!({"spec": {"containers": [{"name": "other"}]}}), "a container other than worker"),
            (json!({"spec": {"serviceAccountName": "admin"}}), "spec.serviceAccountName"),
            (json!({"metadata": {"labels": {"ebbstore.io/serving": "true"}}}), "the label ebbstore.io/serving"),
        ];
        for (template, field) in refused {
            assert_eq!(forbidden("", &template), [field]);
        }
        let several = json!({"spec": {"hostNetwork": true, "volumes": []}});
        assert_eq!(forbidden("", &several), ["spec.hostNetwork", "spec.volumes"]);
    }
}
