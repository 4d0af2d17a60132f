//! Orders and maps that come from the past, or that name data which is not theirs.

use std::fs;
use std::time::{Duration, SystemTime};

use ebb_core::format::Version;
use ebb_core::id::NodeId;
use ebb_core::object::KeyPair;
use ebb_core::records::{Format, Settings};
use ebb_e2e::embedded::Embedded;
use ebb_e2e::shell::{Run, until_true};
use ebb_e2e::site::{Site, condition, holds, is_at_rest, items, nodes, resource, text};
use ebb_protocol::calls::Call;
use ebb_protocol::calls::datasets::{EnsureDataset, GetKeyRevision, ReplacePoolKey, SetPoolKey, set_pool_key};
use ebb_protocol::tls::{Authority, Identity};
use ebb_protocol::transport::{Client, Peer};
use serde_json::{Value, json};

fn epoch(pool: &Value) -> u64 {
    pool["status"]["epoch"].as_u64().unwrap()
}

#[test]
fn a_restored_old_map_gives_way_to_the_newest_on_the_disks() {
    let mut site = Embedded::small(0, |_| ());
    let check = site.fill(2);
    site.encode();
    let map_file = site.path("pool/pools/lake/map.json");
    let backup = fs::read(&map_file).unwrap();

    site.set("nodes", "fundamental", json!(8));
    let has_grown = |pool: &Value| nodes(pool, "set", "Fundamental").len() == 8 && holds(pool, "Balanced");
    let grown = site.until("pool/lake", "has grown", |pool| has_grown(pool) && is_at_rest(pool));
    site.s3("logs").put("after-the-backup", "kept").expect(200);

    site.pull_plug();
    fs::write(&map_file, backup).unwrap();
    site.resume();
    let pool = site.until("pool/lake", "has a new status", |pool| epoch(pool) != epoch(&grown) && is_at_rest(pool));
    assert!(epoch(&pool) > epoch(&grown) && has_grown(&pool), "{pool}");
    check();
    assert_eq!(site.s3("logs").get("after-the-backup").expect(200).text(), "kept");
    assert_eq!(site.fsck(&[])["findings"], json!([]));
}

#[test]
fn a_pool_that_was_refused_its_volumes_does_not_erase_them() {
    let site = Embedded::small(0, |_| ());
    site.s3("logs").put("key", "kept").expect(200);
    let pool = site.get("pool/lake");
    site.ebb(&["delete", "pool/lake"]).ok();

    let mut other = resource("StoragePool", "lake", pool["spec"].clone());
    other["spec"]["redundancy"]["erasure"]["parity"] = json!(1);
    other["spec"]["deletionPolicy"] = json!("Delete");
    site.apply(&other);
    site.until("pool/lake", "refuses", |pool| condition(pool, "Ready")["message"].to_string().contains("hold 4+2"));
    site.ebb(&["delete", "pool/lake"]).ok();
    assert!(items(&pool["status"]["nodes"]).all(|node| site.disk(node).unwrap().exists()));

    // With no pool to tell, this leaves the bucket attached, and the next Dataset must take it over.
    site.ebb(&["delete", "dataset/logs"]).ok();
    site.create(&pool);
    assert_eq!(site.s3("logs").get("key").expect(200).text(), "kept");
}

/// Speaks to one node as the pool's operator does, so that a test can hold an order back and deliver it late.
struct Courier {
    runtime: tokio::runtime::Runtime,
    node: Peer,
}

impl Courier {
    fn new(site: &Embedded) -> Self {
        let secret = site.secret("lake-pool-ca");
        let authority = Authority { certificate: secret["tls.crt"].clone(), key: secret["tls.key"].clone() };
        let credentials = authority.issue(Identity::Operator, SystemTime::now() + Duration::from_secs(3600)).unwrap();
        let port = site.port(&site.get("pool/lake")["status"]["nodes"][0], "peer");
        let node = Client::new(&credentials).unwrap().peer(&format!("127.0.0.1:{port}"), NodeId(0));
        Self { runtime: tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap(), node }
    }

    fn call<C: Call>(&self, call: &C) -> ebb_protocol::Result<C::Reply> {
        self.runtime.block_on(self.node.call(call))
    }

    /// The order that the operator would send for this Dataset now.
    fn order_for(&self, site: &Embedded, name: &str) -> EnsureDataset {
        EnsureDataset {
            name: name.into(),
            settings: Settings::write(Format::default()),
            revision: Some(self.call(&GetKeyRevision { dataset: Some(name.into()) }).unwrap()),
            read_write: key_in(site, &format!("{name}-s3")),
            read_only: key_in(site, &format!("{name}-s3-readonly")),
            rotation: None,
            dataset: Some(text(&site.get(&format!("dataset/{name}"))["metadata"]["uid"]).into()),
            replaces: None,
        }
    }

    #[track_caller]
    fn deliver_late(&self, order: &impl Call<Reply = ()>) {
        let refusal = self.call(order).expect_err("the late order was obeyed");
        assert!(refusal.to_string().contains("the keys have changed"), "{refusal}");
    }
}

fn key_in(site: &Embedded, secret: &str) -> KeyPair {
    let secret = site.secret(secret);
    KeyPair { id: secret["AWS_ACCESS_KEY_ID"].clone(), secret: secret["AWS_SECRET_ACCESS_KEY"].clone() }
}

#[test]
fn orders_that_arrive_late_restore_no_revoked_key() {
    let site = Embedded::small(0, |_| ());
    let courier = Courier::new(&site);
    let dataset = |name, spec| resource("Dataset", name, spec);
    site.apply(&dataset("scratch", json!({"pool": "lake", "deletionPolicy": "Delete"})));
    site.until("dataset/scratch", "is ready", |it| holds(it, "Ready"));
    let names = ["logs", "scratch", "results"];
    // Each node remembers a key for a moment, so one node's refusal says nothing of the others.
    let node = &site.get("pool/lake")["status"]["nodes"][0];
    let revoked_clients = names.map(|name| site.s3_at(name, node));
    let late_orders = names.map(|name| courier.order_for(&site, name));

    // One Dataset is detached, one is purged, and one gets new keys.
    site.ebb(&["delete", "dataset/logs"]).ok();
    site.ebb(&["delete", "dataset/scratch"]).ok();
    site.apply(&dataset("results", json!({"pool": "lake", "keys": {"generation": 7, "overlap": "0s"}})));
    site.until("dataset/results", "has new keys", |it| it["status"]["keyGeneration"] == 7);
    for (order, client) in late_orders.iter().zip(&revoked_clients) {
        until_true("its old key is revoked", || client.list(&[]).status == 403);
        courier.deliver_late(order);
        client.list(&[]).expect(403);
    }
    site.apply(&dataset("logs", json!({"pool": "lake"})));
    site.until("dataset/logs", "is ready again", |it| holds(it, "Ready"));
    site.s3("logs").list(&[]).expect(200);

    let old_key = key_in(&site, "lake-pool-key");
    let revision = courier.call(&GetKeyRevision { dataset: None }).unwrap();
    let new_key = KeyPair { id: "NEWKEY".into(), ..old_key.clone() };
    site.put_secret("lake-pool-key", &[("AWS_ACCESS_KEY_ID", &new_key.id)]);
    // The operator would do this within a minute.
    courier.runtime.block_on(set_pool_key(&courier.node, Version::NEWEST, new_key)).unwrap();
    courier.deliver_late(&ReplacePoolKey { key: old_key.clone(), revision });
    courier.deliver_late(&SetPoolKey { key: old_key });
}
