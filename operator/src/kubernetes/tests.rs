//! The platform, on a cache that is filled by hand and an API server that only notes what it is asked.

use std::sync::Arc;

use ebb_core::id::{NodeId, Uid};
use ebb_core::pool::{PoolMap, RetireRequest};
use ebb_crds::{DeletionPolicy, StoragePool};
use kube::runtime::reflector::{self, Store};
use kube::runtime::watcher::Event;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use super::Config;
use super::cache::{Cache, Watched};
use super::platform::Kubernetes;

const SLEEPER: usize = 2;

pub(super) struct Request {
    pub line: String,
    pub body: Value,
}

async fn read_request(connection: &mut BufReader<TcpStream>) -> Option<Request> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        if connection.read_line(&mut head).await.ok()? == 0 {
            return None;
        }
    }
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
    let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
    connection.read_exact(&mut body).await.ok()?;
    let body = if body.is_empty() { Value::Null } else { serde_json::from_slice(&body).unwrap() };
    Some(Request { line: head.lines().next()?.into(), body })
}

/// A client of an API server on loopback, where `answer` gives the status and the body for each request.
pub(super) async fn serve(mut answer: impl FnMut(Request) -> (u16, Value) + Send + 'static) -> kube::Client {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        loop {
            let mut connection = BufReader::new(listener.accept().await.unwrap().0);
            let Some(request) = read_request(&mut connection).await else { continue };
            let (status, body) = answer(request);
            let body = body.to_string();
            let head = format!("HTTP/1.1 {status} -\r\nconnection: close\r\ncontent-length: {}\r\n\r\n", body.len());
            // A client may have given its request up.
            let _ = connection.write_all((head + &body).as_bytes()).await;
        }
    });
    kube::Config::new(url.parse().unwrap()).try_into().unwrap()
}

fn store<K: Watched>(objects: &[Value]) -> Store<K> {
    let (store, mut writer) = reflector::store();
    for object in objects {
        writer.apply_watcher_event(&Event::Apply(serde_json::from_value(object.clone()).unwrap()));
    }
    store
}

fn empty_cache() -> Cache {
    Cache {
        pods: store(&[]),
        claims: store(&[]),
        jobs: store(&[]),
        sets: store(&[]),
        services: store(&[]),
        budgets: store(&[]),
        quotas: store(&[]),
        limit_ranges: store(&[]),
        volumes: store(&[]),
        machines: store(&[]),
        namespaces: store(&[]),
    }
}

pub(super) fn config() -> Config {
    Config {
        image: "ebb".into(),
        image_pull_policy: "Never".into(),
        image_pull_secret: Vec::new(),
        user_id: Default::default(),
        launcher_in_memory: false,
        watch_namespace: None,
        node_log_filter: None,
        hold_pool_versions: false,
        lease: "ebb-operator".into(),
        http_listen: "127.0.0.1:0".parse().unwrap(),
    }
}

/// A 2+1 pool of three nodes.
pub(super) fn small_pool() -> StoragePool {
    let spec = json!({
        "redundancy": {"erasure": {"data": 2, "parity": 1}},
        "nodes": {"fundamental": 2},
        "storage": {"size": "1Gi"},
    });
    let mut pool = StoragePool::new("lake", serde_json::from_value(spec).unwrap());
    pool.metadata.namespace = Some("team".into());
    pool
}

/// A 2+1 pool whose parity node has run on the machine `n3`, and has no claim.
struct Scene {
    platform: Kubernetes,
    pool: StoragePool,
    map: PoolMap,
    requests: Arc<Mutex<Vec<Request>>>,
}

impl Scene {
    async fn new(volumes: &[Value], machines: &[Value]) -> Self {
        Self::answering(json!({}), Cache { volumes: store(volumes), machines: store(machines), ..empty_cache() }).await
    }

    async fn answering(answer: Value, cache: Cache) -> Self {
        let requests = Arc::<Mutex<Vec<Request>>>::default();
        let noted = requests.clone();
        let note = move |request| {
            noted.lock().push(request);
            (200, answer.clone())
        };
        let client = serve(note).await;

        let pool = small_pool();
        let mut map = PoolMap::create(Uid::default(), &pool.model());
        map.members[SLEEPER].disk = Some(Uid([2; 16]));
        map.members[SLEEPER].machine = Some("n3".into());
        Self { platform: Kubernetes::new(client, config(), cache), pool, map, requests }
    }

    async fn is_gone(&self) -> bool {
        self.platform.observe_nodes(&self.pool, &self.map).await.nodes[&NodeId(SLEEPER as u32)].gone
    }

    async fn may_run_another_release(&self) -> bool {
        self.platform.observe_nodes(&self.pool, &self.map).await.nodes[&NodeId(SLEEPER as u32)].other_release
    }

    async fn reconcile_claim(&self) -> Vec<Request> {
        self.platform.reconcile_claim(&self.pool, &self.map, &self.map.members[SLEEPER]).await.unwrap();
        std::mem::take(&mut self.requests.lock())
    }
}

fn retained_volume(phase: &str) -> Value {
    json!({
        "metadata": {"name": "disk", "annotations": {"ebbstore.io/retained-for": "team/lake"}},
        "spec": {"capacity": {"storage": "1Gi"}, "claimRef": {"namespace": "team", "name": "lake-2", "uid": "old"}},
        "status": {"phase": phase},
    })
}

#[tokio::test]
async fn a_deleted_claim_is_bound_again_once_its_retained_volume_is_released() {
    let early = Scene::new(&[retained_volume("Bound")], &[]).await;
    assert!(!early.is_gone().await);
    assert!(early.reconcile_claim().await.is_empty());

    let scene = Scene::new(&[retained_volume("Released")], &[]).await;
    assert!(!scene.is_gone().await);
    let [unbind, create] = &scene.reconcile_claim().await[..] else { panic!("it takes two requests") };
    assert!(unbind.line.starts_with("PATCH /api/v1/persistentvolumes/disk"));
    assert_eq!(unbind.body["spec"]["claimRef"].get("uid"), Some(&Value::Null));
    assert!(create.line.starts_with("POST /api/v1/namespaces/team/persistentvolumeclaims"));
    assert_eq!(create.body["metadata"]["name"], "lake-2");
    assert_eq!(create.body["spec"]["volumeName"], "disk");
}

#[tokio::test]
async fn a_volume_that_is_deleted_or_given_up_is_gone() {
    let deleted = Scene::new(&[], &[]).await;
    let mut given_up = Scene::new(&[retained_volume("Released")], &[]).await;
    given_up.map.members[SLEEPER].retire_request = Some(RetireRequest::SilentThroughout);
    for scene in [deleted, given_up] {
        assert!(scene.is_gone().await);
        assert!(scene.reconcile_claim().await.is_empty());
    }
}

#[tokio::test]
async fn a_machine_is_ready_only_while_its_node_says_so() {
    for status in ["True", "False", "Unknown"] {
        let conditions = json!([{"type": "DiskPressure", "status": "True"}, {"type": "Ready", "status": status}]);
        let scene = Scene::new(&[], &[json!({"metadata": {"name": "n3"}, "status": {"conditions": conditions}})]).await;
        assert_eq!(scene.platform.machine_states(&scene.pool, Some(&scene.map))["n3"].ready, status == "True");
    }
}

#[tokio::test]
async fn deleting_a_pool_forgets_only_what_was_applied_for_that_pool() {
    let scene = Scene::new(&[], &[]).await;
    scene.platform.apply_nodes(&scene.pool, &scene.map, None).await.unwrap();
    assert!(!scene.may_run_another_release().await);

    let mut other = small_pool();
    other.metadata.name = Some("pond".into());
    scene.platform.delete_nodes(&other, DeletionPolicy::Retain).await.unwrap();
    assert!(!scene.may_run_another_release().await);

    scene.platform.delete_nodes(&scene.pool, DeletionPolicy::Retain).await.unwrap();
    assert!(scene.may_run_another_release().await);
}

#[tokio::test]
async fn the_control_planes_of_k3s_and_kubeadm_stay_on_and_an_agent_of_rke2_may_go_off() {
    let other_work = async |labels: Value, static_pod: Option<&str>| {
        let pod = |component| {
            let labels = json!({"tier": "control-plane", "component": component});
            json!({"metadata": {"name": component, "labels": labels, "annotations": {"kubernetes.io/config.mirror": "1"}}})
        };
        let pods = json!({"metadata": {}, "items": Vec::from_iter(static_pod.map(pod))});
        let machines = store(&[json!({"metadata": {"name": "n3", "labels": labels}})]);
        let scene = Scene::answering(pods, Cache { machines, ..empty_cache() }).await;
        scene.platform.find_other_work(&scene.pool, "lake-2", "n3").await.unwrap()
    };
    let server = other_work(json!({"node-role.kubernetes.io/control-plane": "true"}), None).await;
    assert_eq!(server.as_deref(), Some("it is part of the control plane"));
    assert!(other_work(json!({}), Some("kube-apiserver")).await.is_some());
    assert_eq!(other_work(json!({"node-role.kubernetes.io/worker": "true"}), Some("kube-proxy")).await, None);
}

#[tokio::test]
async fn karpenters_taint_counts_as_a_cordon() {
    for (taint, is_cordon) in [("karpenter.sh/disrupted", true), ("dedicated", false)] {
        let machine = json!({"metadata": {"name": "n3"}, "spec": {"taints": [{"key": taint, "effect": "NoSchedule"}]}});
        let scene = Scene::new(&[], &[machine]).await;
        assert_eq!(scene.platform.machine_states(&scene.pool, Some(&scene.map))["n3"].cordoned, is_cordon);
    }
}

fn claim(spec: Value, phase: &str) -> Value {
    let metadata = json!({"namespace": "team", "name": "lake-2", "labels": {"ebbstore.io/pool": "lake"}});
    json!({"metadata": metadata, "spec": spec, "status": {"phase": phase}})
}

#[tokio::test]
async fn a_claim_that_is_being_restored_is_adopted_and_never_replaced() {
    let snapshot = json!({"kind": "VolumeSnapshot", "name": "night"});
    for (spec, is_restored) in [
        (json!({"storageClassName": "old", "dataSource": snapshot}), true),
        (json!({"storageClassName": "old", "volumeName": "disk"}), true),
        (json!({"storageClassName": "old"}), false),
    ] {
        let claim = claim(spec, "Pending");
        let mut scene = Scene::answering(claim.clone(), Cache { claims: store(&[claim]), ..empty_cache() }).await;
        scene.pool.spec.storage.storage_class_name = Some("new".into());
        scene.map.members[SLEEPER].disk = None;
        assert_eq!(scene.platform.find_volumes(&scene.pool).len(), usize::from(is_restored));
        scene.platform.reconcile_claim(&scene.pool, &scene.map, &scene.map.members[SLEEPER]).await.ok();
        assert_eq!(scene.requests.lock().iter().any(|request| request.line.starts_with("DELETE")), !is_restored);
    }
}

#[tokio::test]
async fn a_new_pool_does_not_retain_the_volume_that_its_predecessor_is_erasing() {
    let mut claim = claim(json!({"volumeName": "disk"}), "Bound");
    claim["metadata"]["deletionTimestamp"] = json!("2026-01-01T00:00:00Z");
    let volume = json!({"metadata": {"name": "disk"}, "spec": {"persistentVolumeReclaimPolicy": "Delete"}});
    let cache = Cache { claims: store(&[claim]), volumes: store(&[volume]), ..empty_cache() };
    let mut scene = Scene::answering(json!({}), cache).await;
    scene.map.members[SLEEPER].disk = None;
    assert!(scene.reconcile_claim().await.is_empty());
}
