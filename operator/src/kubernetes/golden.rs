//! The objects that the operator makes, compared field for field with those in `golden.jsonl`.
//!
//! An upgrade applies any change here to every pool. A changed revision restarts all storage pods. To record a change
//! that is meant, run the test with `EBB_UPDATE_GOLDEN=1`.

use std::time::Duration;

use ebb_core::id::{NodeId, Uid};
use ebb_core::pool::{PoolMap, Presence};
use ebb_crds::{DataJob, DataJobStatus, RESTART_ANNOTATION, StoragePool};
use ebb_protocol::Assignment;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::storage_pod::Surroundings;
use super::tests::{config, small_pool};
use super::{Config, UserId, pool_objects, storage_pod, worker_pod};
use crate::platform::WorkerGroup;

fn private_registry() -> Config {
    Config { image: "example.org/ebb:2".into(), image_pull_secret: vec!["one".into(), "two".into()], ..config() }
}

fn pool_with(nodes: Value) -> StoragePool {
    let spec = json!({
        "redundancy": {"erasure": {"data": 2, "parity": 1}},
        "nodes": nodes,
        "storage": {"size": "20Gi", "storageClassName": "local"},
        "s3": {"service": {"type": "LoadBalancer", "annotations": {"internal": "true"}}},
    });
    let mut pool = StoragePool::new("lake", serde_json::from_value(spec).unwrap());
    pool.annotations_mut().insert(RESTART_ANNOTATION.into(), "1".into());
    pool
}

fn pool_in_zones() -> StoragePool {
    pool_with(json!({
        "fundamental": 4,
        "waiting": 1,
        "failureDomain": "topology.kubernetes.io/zone",
        "sets": {
            "fundamental": {"nodeSelector": {"disk": "big"}, "resources": {"limits": {"memory": "2Gi"}}},
            "extended": {"tolerations": [{"key": "cold", "operator": "Exists"}]},
        },
    }))
}

/// A map in which the first two nodes have volumes, and the second sleeps.
fn partly_placed(pool: &StoragePool) -> PoolMap {
    let mut map = PoolMap::create(Uid::default(), &pool.model());
    for member in &mut map.members[..2] {
        member.disk = Some(Uid([1; 16]));
        member.machine = Some(format!("machine-{}", member.id));
        member.domain = format!("domain-{}", member.id);
    }
    map.members[1].presence = Presence::Asleep;
    map
}

fn objects_of_pool(config: &Config, pool: &StoragePool, map: &PoolMap) -> Vec<Value> {
    let mut objects = vec![
        json!(pool_objects::peer_service(pool)),
        json!(pool_objects::s3_service(pool)),
        json!(pool_objects::disruption_budget(pool)),
        json!(pool_objects::volume_claim(pool, &map.members[0])),
    ];
    let around = Surroundings::default();
    objects
        .extend(map.members.iter().map(|member| json!(storage_pod::stateful_set(config, &around, pool, map, member))));
    objects
}

fn data_job(pod_template: Value) -> DataJob {
    let spec = json!({
        "input": {"dataset": "logs"},
        "output": {"dataset": "results", "prefix": "a/"},
        "image": "busybox",
        "command": ["sh", "-c", "grep $(WORD)"],
        "podTemplate": pod_template,
    });
    let mut job = DataJob::new("count.words", serde_json::from_value(spec).unwrap());
    job.metadata.uid = Some("0123456789".into());
    job
}

fn object_of_job(config: &Config, job: &DataJob) -> Value {
    let assignment = Assignment {
        format: Assignment::FORMAT,
        nodes: [(NodeId(1), "lake-1:7400".into())].into(),
        crewed: [NodeId(1)].into(),
        resumes: 0,
        success_codes: vec![0, 1],
        commit_interval: Duration::from_secs(30),
    };
    let group = WorkerGroup {
        node: NodeId(1),
        machine: Some("machine-1".into()),
        pool_namespace: "team".into(),
        count: 3,
        local_path: None,
        assignment,
    };
    json!(worker_pod::job(config, &worker_pod::Surroundings::default(), job, &group).unwrap())
}

fn all_objects() -> Vec<Value> {
    let small = small_pool();
    let zoned = pool_in_zones();
    let shared = pool_with(json!({"fundamental": 2, "failureDomain": "None"}));
    let adopting = PoolMap::provisional(&zoned.model(), &[NodeId(0)].into());
    let mut resumed = data_job(json!({
        "metadata": {"labels": {"team": "a", "ebbstore.io/job": "another"}},
        "spec": {
            "containers": [{"name": "worker", "env": [{"name": "WORD", "value": "x"}]}],
            "volumes": [{"name": "scratch", "emptyDir": {}}],
            "tolerations": [{"operator": "Exists"}],
        },
    }));
    resumed.status = Some(DataJobStatus { resumes: 2, ..Default::default() });
    [
        objects_of_pool(&config(), &small, &PoolMap::create(Uid::default(), &small.model())),
        objects_of_pool(&config(), &small, &partly_placed(&small)),
        objects_of_pool(&private_registry(), &zoned, &partly_placed(&zoned)),
        objects_of_pool(&config(), &zoned, &adopting),
        objects_of_pool(&config(), &shared, &partly_placed(&shared)),
        vec![object_of_job(&config(), &data_job(Value::Null)), object_of_job(&private_registry(), &resumed)],
    ]
    .concat()
}

#[test]
fn the_objects_are_as_recorded() {
    let built = all_objects();
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/src/kubernetes/golden.jsonl");
    if std::env::var_os("EBB_UPDATE_GOLDEN").is_some() {
        std::fs::write(path, String::from_iter(built.iter().map(|object| format!("{object}\n")))).unwrap();
    }
    let recorded = std::fs::read_to_string(path).unwrap();
    let recorded: Vec<Value> = recorded.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(built.len(), recorded.len());
    for (index, (built, recorded)) in built.iter().zip(&recorded).enumerate() {
        assert!(built == recorded, "line {} of golden.jsonl would now be:\n{built}", index + 1);
    }
}

#[test]
fn a_new_log_filter_restarts_the_storage_pods() {
    let pool = pool_with(json!({"fundamental": 2}));
    let map = PoolMap::create(Uid::default(), &pool.model());
    let revision = |filter: Option<&str>| {
        let config = Config { node_log_filter: filter.map(String::from), ..config() };
        storage_pod::revision(&config, &pool, &map.members[0])
    };
    assert_ne!(revision(None), revision(Some("ebb=debug")));
    assert_ne!(revision(Some("ebb=debug")), revision(Some("ebb=info")));
}

fn storage_template(config: &Config, around: &Surroundings, pool: &StoragePool, node: usize) -> Value {
    let map = partly_placed(pool);
    json!(storage_pod::stateful_set(config, around, pool, &map, &map.members[node]))["spec"]["template"].take()
}

#[test]
fn pods_name_no_user_where_the_cluster_assigns_one() {
    let config = Config { user_id: UserId::Assigned, ..config() };
    let storage = storage_template(&config, &Surroundings::default(), &small_pool(), 0);
    let worker = object_of_job(&config, &data_job(Value::Null))["spec"]["template"].take();
    for pod in [storage, worker] {
        assert_eq!(pod["spec"]["securityContext"]["runAsNonRoot"], true);
        assert!(
            !["runAsUser", "runAsGroup", "\"fsGroup\""].iter().any(|field| pod.to_string().contains(field)),
            "{pod}"
        );
    }
}

#[test]
fn a_new_node_selects_by_name_only_until_the_other_machines_are_labelled() {
    let affinity = |unlabelled: &[&str]| {
        let unlabelled_machines = unlabelled.iter().map(|name| name.to_string()).collect();
        let around = Surroundings { unlabelled_machines, ..Surroundings::default() };
        storage_template(&config(), &around, &small_pool(), 2)["spec"]["affinity"]["nodeAffinity"].to_string()
    };
    assert!(affinity(&["machine-1"]).contains("machine-1"));
    let settled = affinity(&[]);
    let others_only =
        json!({"key": "team.holds.ebbstore.io/lake", "operator": "NotIn", "values": ["lake-0", "lake-1"]});
    assert!(settled.contains(&others_only.to_string()), "{settled}");
    assert!(!settled.contains("matchFields") && !settled.contains("hostname"), "Karpenter would ignore {settled}");
}

#[test]
fn a_sets_labels_reach_its_pods_and_replace_none_of_ebbs() {
    let labels = json!({"team": "a", "ebbstore.io/evictable": "true", "app.kubernetes.io/managed-by": "me"});
    let set =
        json!({"labels": labels, "annotations": {"sidecar.istio.io/inject": "false"}, "priorityClassName": "high"});
    let template = |sets| {
        storage_template(&config(), &Surroundings::default(), &pool_with(json!({"fundamental": 2, "sets": sets})), 0)
    };
    let plain = template(json!({}));
    let marked = template(json!({"fundamental": set}));

    let mut expected = plain["metadata"]["labels"].clone();
    expected["team"] = json!("a");
    assert_eq!(marked["metadata"]["labels"], expected);
    assert_eq!(marked["metadata"]["annotations"]["sidecar.istio.io/inject"], "false");
    assert_eq!(marked["spec"]["priorityClassName"], "high");
    let revision = |template: &Value| template["metadata"]["annotations"][storage_pod::REVISION].clone();
    assert_ne!(revision(&marked), revision(&plain));
}
