//! Single reconciliations, on a folder in which no node runs.

use ebb_crds::{DataJob, DataJobStatus, Dataset, StoragePool};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::platform::Embedded;
use super::{Folder, NAMESPACE, RECONCILE_INTERVAL};
use crate::platform::{Platform, Resources, Secret};
use crate::reconcile::{self, Requeue};
use crate::{Controllers, names};

fn spec<S: DeserializeOwned>(json: Value) -> S {
    serde_json::from_value(json).unwrap()
}

/// Controllers for the pool `lake` and its dataset `logs`. The pool is never reconciled, so no node of it answers.
async fn silent_pool(folder: Folder) -> Controllers<Embedded> {
    let pool = json!({
        "redundancy": {"erasure": {"data": 4, "parity": 2}},
        "nodes": {"fundamental": 4},
        "storage": {"size": "100Gi"},
    });
    folder.apply(NAMESPACE, &StoragePool::new("lake", spec(pool))).await.unwrap();
    folder.apply(NAMESPACE, &Dataset::new("logs", spec(json!({"pool": "lake"})))).await.unwrap();
    Controllers::new(Embedded::new(folder), RECONCILE_INTERVAL)
}

#[tokio::test]
async fn a_failed_job_is_wound_down_while_its_coordinator_is_silent() {
    let dir = TempDir::new().unwrap();
    let controllers = silent_pool(Folder::create(dir.path()).unwrap()).await;
    let platform = controllers.platform();
    let job = json!({
        "input": {"dataset": "logs"},
        "output": {"dataset": "results", "prefix": "count/"},
        "command": ["false"],
        "ttlSecondsAfterFinished": 60,
    });
    platform.apply(NAMESPACE, &DataJob::new("count", spec(job))).await.unwrap();
    let certificate = names::job_secret("count");
    platform.create_secret(NAMESPACE, &certificate, &Secret::from([("tls.crt".into(), String::new())])).await.unwrap();

    let mut failed_long_ago = DataJobStatus::default();
    failed_long_ago.conditions.set("Failed", true, "BackoffLimitExceeded", "exit status: 1");
    failed_long_ago.conditions.0[0].last_transition_time = Time(Timestamp::UNIX_EPOCH);
    let mut job: DataJob = platform.get(NAMESPACE, "count").await.unwrap().unwrap();
    job.status = Some(failed_long_ago);
    platform.set_status(&job).await.unwrap();

    let requeue = reconcile::step(&*controllers.jobs, NAMESPACE, "count").await;
    assert_eq!(platform.secret(NAMESPACE, &certificate).await.unwrap(), None, "its workers are released");
    let job: DataJob = platform.get(NAMESPACE, "count").await.unwrap().unwrap();
    assert!(job.metadata.deletion_timestamp.is_some(), "its time to live has passed");
    assert_ne!(requeue, Requeue::OnChange, "its coordinator is tried again");
}

#[tokio::test]
async fn a_dataset_says_whether_its_spec_or_its_pool_is_at_fault() {
    let dir = TempDir::new().unwrap();
    let controllers = silent_pool(Folder::create(dir.path()).unwrap()).await;
    let reason = async || {
        reconcile::step(&*controllers.datasets, NAMESPACE, "logs").await;
        let dataset: Dataset = controllers.platform().get(NAMESPACE, "logs").await.unwrap().unwrap();
        dataset.status.unwrap().conditions.get("Ready").unwrap().reason.clone()
    };
    assert_eq!(reason().await, "WaitingForPool");

    // Applying would refuse this spec, so the file is edited.
    let file = dir.path().join("datasets/logs.json");
    let mut dataset: Value = serde_json::from_slice(&std::fs::read(&file).unwrap()).unwrap();
    dataset["spec"]["pool"] = json!("Not A Name");
    std::fs::write(&file, dataset.to_string()).unwrap();
    assert_eq!(reason().await, "InvalidSpec");
}
