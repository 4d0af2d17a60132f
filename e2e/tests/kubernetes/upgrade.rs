//! From release 1 to this code, back, and forward again, with each release's own program and chart.

use std::collections::BTreeSet;
use std::fs;
use std::time::{Duration, Instant};

use ebb_e2e::job::{assert_output, job};
use ebb_e2e::kubernetes::{Kubernetes, cluster, helm_rollback, helm_upgrade, load_image};
use ebb_e2e::load::under_load;
use ebb_e2e::monitoring::Monitoring;
use ebb_e2e::release::Release;
use ebb_e2e::s3::Client;
use ebb_e2e::shell::{Background, Run, until, until_true};
use ebb_e2e::site::{Site, holds, items, nodes, resource, text};
use ebb_e2e::story;
use ebb_e2e::upgrade::{Objects, expect_version, numbered_lines};
use jiff::Timestamp;
use serde_json::{Value, json};
use tempfile::NamedTempFile;

/// The story needs `logs` empty, so everything before it goes into this dataset.
const DATASET: &str = "older";
const FUNDAMENTAL_NODES: usize = 4;
/// About a hundred blocks.
const INPUT_LINES: usize = 100_000;
/// The user that release 1 has no choice of.
const DEFAULT_USER: &str = "--set=userId=null";

#[test]
fn no_request_fails_in_an_upgrade_or_a_rollback_and_the_story_passes_afterwards() {
    // Release 1's nodes find each other only by DNS, and would wait for its cache after each restart.
    cluster(&["dns", "0"]).ok();
    let site = Kubernetes::starting_from(Release::First);
    load_image(Release::Current);
    let s3 = create_pool(&site);
    let secrets = || ["older-s3", "lake-pool-ca", "lake-pool-key"].map(|name| site.secret(name));
    let first_secrets = secrets();
    let objects = Objects::new(&s3);
    objects.write("encoded-by-release-1");
    s3.put("input", job_input()).expect(200);
    site.encode();
    objects.write("staged-by-release-1");
    let mut upload = objects.begin_upload("upload");
    upload.add_part();

    under_load(&s3, &|| objects.check_one(), || {
        let job = SlowJob::start(&site, &s3, "upgrade", Release::First);
        roll(&site, Release::Current, || helm_upgrade(Release::Current, &[DEFAULT_USER, "--set=upgrade.hold=true"]));
        job.finish();
        expect_version(&site, 1, "Held");
        upload.add_part();
        let key = objects.write("encoded-under-the-hold");
        encode_under_load(&site, &key);
        objects.write("staged-under-the-hold");
        objects.check_all();
        expect_version(&site, 1, "Held");

        // The rollback takes away the definition that has the pool's own hold, while this release still leads.
        site.set("upgrade", "hold", json!(true));
        helm_upgrade(Release::Current, &[DEFAULT_USER, "--set=upgrade.hold=false"]);
        let job = SlowJob::start(&site, &s3, "rollback", Release::Current);
        roll(&site, Release::First, || helm_rollback(Release::First));
        job.finish();
        upload.add_part();
        objects.write("after-the-rollback");
        objects.check_all();
        assert_eq!(site.fsck(&["--deep"])["findings"], json!([]));

        let job = SlowJob::start(&site, &s3, "raise", Release::First);
        roll(&site, Release::Current, || helm_upgrade(Release::Current, &[DEFAULT_USER]));
        expect_version(&site, 1, "OlderWorkers");
        job.finish();
        expect_version(&site, 2, "Current");
        upload.add_part();
        objects.complete(upload);
        objects.write("at-version-2");
        objects.check_all();
    });
    for (first, last) in first_secrets.iter().zip(secrets()) {
        assert!(first.iter().all(|(field, value)| last.get(field) == Some(value)), "a Secret has changed");
    }
    cluster(&["dns", "30"]).ok();

    let monitoring = Monitoring::start();
    story::the_story_on_a_used_pool(&site);
    site.until("pool/lake", "has a new spare on the free machine", |pool| {
        pool["status"]["nodes"][7]["state"] == "Asleep"
    });
    monitoring.check(&site.namespace);

    // The story has destroyed a node, so a part of each release's data has been rebuilt.
    objects.check_all();
    for name in ["upgrade", "rollback", "raise"] {
        assert_output(&site, name, &job_input());
    }

    a_pod_of_release_1_refuses_its_disk_and_the_status_says_so(&site);
    objects.check_all();
}

fn a_pod_of_release_1_refuses_its_disk_and_the_status_says_so(site: &Kubernetes) {
    let name = text(&nodes(&site.at_rest(), "state", "Awake")[0]["name"]).to_string();
    let pod = format!("pod/{name}-0");
    site.kubectl(&["set", "image", &pod, &format!("storage={}", Release::First.image())]).ok();
    site.until("pool/lake", "says why the node does not run", |pool| {
        text(&nodes(pool, "name", &name)[0]["message"]).contains("the disk has format 2, and this release reads 1")
    });
    site.kubectl(&["delete", &pod]).ok();
    site.until("pool/lake", "has the node back", |pool| {
        let node = nodes(pool, "name", &name)[0];
        node["state"] == "Awake" && node["message"].is_null() && holds(pool, "Protected")
    });
}

/// Makes the story's pool, but with small blocks, and gives a client that goes through its Service.
fn create_pool(site: &Kubernetes) -> Client {
    let mut pool = site.pool_manifest(1);
    pool["spec"]["storage"]["blockSize"] = json!("64Ki");
    site.create(&pool);
    site.apply(&resource("Dataset", DATASET, json!({"pool": "lake"})));
    site.until(&format!("dataset/{DATASET}"), "is ready", |dataset| holds(dataset, "Ready"));
    let s3 = Client::new(&site.secret(&format!("{DATASET}-s3")), DATASET);
    until_true("its Service answers", || s3.list(&[]).status == 200);
    s3
}

/// Under load there is always more to encode, so this waits for one object and not for the condition `Encoded`.
fn encode_under_load(site: &Kubernetes, key: &str) {
    let path = format!("s3://{DATASET}/{key}");
    site.set("storage", "encodeAfter", json!("0s"));
    until(&format!("{path} is encoded"), || {
        let place: Value = site.ebb(&["where", &path, "-o", "json"]).ok().parse().unwrap();
        if place["stagedBytes"] == 0 { Ok(()) } else { Err(place) }
    });
    site.set("storage", "encodeAfter", json!("1h"));
    site.at_rest();
}

fn job_input() -> String {
    numbered_lines(INPUT_LINES) + "last\n"
}

/// A job that copies its input, committing a block every few seconds, and cannot end until the test lets it.
struct SlowJob<'a> {
    site: &'a Kubernetes,
    s3: &'a Client,
    name: &'a str,
    blocks_at_start: u64,
}

impl<'a> SlowJob<'a> {
    /// Returns once parity is asleep and the job's workers, which must be those of `release`, are committing.
    fn start(site: &'a Kubernetes, s3: &'a Client, name: &'a str, release: Release) -> Self {
        site.at_rest();
        // Until the object `gates/NAME` exists, every run dawdles, and the run with the last line waits.
        let gate = s3.url("GET", &format!("gates/{name}"), &[]);
        let script = format!(
            "is_open() {{ wget -q -O /dev/null '{gate}' 2>/dev/null; }}
             if awk '{{ print }} /^last$/ {{ found = 1 }} END {{ exit !found }}'; then
               until is_open; do sleep 1; done
             fi
             is_open || sleep 4"
        );
        let input = json!({"dataset": DATASET, "prefix": "input"});
        let spec = json!({"input": input, "image": "busybox:stable", "workers": 4, "commitInterval": "1ms"});
        site.apply(&job(name, &script, spec));
        let running = site.until(&format!("datajob/{name}"), "has committed a run", |job| {
            assert!(!holds(job, "Failed"), "{job}");
            blocks_done(job) > 0
        });

        let pods = site.find(&["pods", "-l", &format!("ebbstore.io/job={name}")]);
        let containers = items(&pods["items"]).flat_map(|pod| items(&pod["spec"]["initContainers"]));
        let images = BTreeSet::from_iter(containers.map(|container| text(&container["image"])));
        assert_eq!(images, BTreeSet::from([release.image()]));
        Self { site, s3, name, blocks_at_start: blocks_done(&running) }
    }

    /// The job must have made progress, be running still, and then give exactly its input.
    fn finish(self) {
        let job = self.site.get(&format!("datajob/{}", self.name));
        assert!(blocks_done(&job) > self.blocks_at_start, "{job}");
        assert!(!holds(&job, "Complete") && !holds(&job, "Failed"), "{job}");
        self.s3.put(&format!("gates/{}", self.name), "").expect(200);
        assert_output(self.site, self.name, &job_input());
    }
}

fn blocks_done(job: &Value) -> u64 {
    job["status"]["blocks"]["done"].as_u64().unwrap_or(0)
}

/// Runs `helm` while parity sleeps, and waits until every storage pod has been replaced, one at a time, by one
/// of `release`, and the pool is at rest again.
fn roll(site: &Kubernetes, release: Release, helm: impl FnOnce()) {
    site.at_rest();
    let started = Instant::now();
    let watch = PodWatch::start(site);
    helm();
    until("every storage pod has been replaced", || {
        let all = replacements(&watch.events(), release);
        let finished = all.iter().filter(|replacement| replacement.started_at.is_some());
        if finished.count() >= FUNDAMENTAL_NODES { Ok(()) } else { Err(format!("{all:?}")) }
    });
    site.at_rest();
    let all = replacements(&watch.events(), release);
    assert_eq!(all.len(), FUNDAMENTAL_NODES, "{all:?}");
    // The operator goes on once the node answers it, which may be before the kubelet reports its pod as ready.
    let is_in_turn = |[earlier, later]: &[Replacement; 2]| earlier.started_at.is_some_and(|at| at <= later.deleted_at);
    assert!(all.array_windows().all(is_in_turn), "pods were being replaced together: {all:?}");
    eprintln!("the roll to {} took {:.0?}", release.version(), started.elapsed());
}

/// Every change to the pool's pods, in order. Polling could miss the moment at which two are down.
struct PodWatch {
    log: NamedTempFile,
    _kubectl: Background,
}

impl PodWatch {
    fn start(site: &Kubernetes) -> Self {
        let log = NamedTempFile::new().unwrap();
        let mut kubectl = site.kubectl(&["get", "pods", "-l", "ebbstore.io/pool=lake"]);
        kubectl.args(["--watch", "--output-watch-events", "-o", "json"]).stdout(log.reopen().unwrap());
        let watch = Self { log, _kubectl: Background(kubectl.spawn().unwrap()) };
        until_true("the watch has listed the pods", || watch.events().len() >= FUNDAMENTAL_NODES);
        watch
    }

    /// The last event may be half written, and is then left out.
    fn events(&self) -> Vec<Value> {
        let log = fs::read(self.log.path()).unwrap();
        serde_json::Deserializer::from_slice(&log).into_iter().map_while(Result::ok).collect()
    }
}

/// A pod's deletion, and its successor.
#[derive(Debug)]
struct Replacement {
    pod: String,
    deleted_at: Timestamp,
    /// When the successor's container started. It is set once the successor is ready.
    started_at: Option<Timestamp>,
}

/// The replacements by pods of `release`, in the order of their deletions. A parity pod of `release` that is deleted
/// is only going back to sleep.
fn replacements(events: &[Value], release: Release) -> Vec<Replacement> {
    let time = |value: &Value| text(value).parse::<Timestamp>().unwrap();
    let mut all = Vec::<Replacement>::new();
    for event in events {
        let pod = &event["object"];
        let metadata = &pod["metadata"];
        let name = text(&metadata["name"]);
        let has_release = pod["spec"]["containers"][0]["image"] == release.image();
        let is_fundamental = metadata["labels"]["ebbstore.io/initial-set"] == "fundamental";
        let is_deleted = metadata["deletionTimestamp"].is_string();
        match all.iter_mut().find(|known| known.pod == name && known.started_at.is_none()) {
            None if is_deleted && (is_fundamental || !has_release) => {
                let grace = Duration::from_secs(metadata["deletionGracePeriodSeconds"].as_u64().unwrap());
                let deleted_at = time(&metadata["deletionTimestamp"]) - grace;
                all.push(Replacement { pod: name.into(), deleted_at, started_at: None });
            }
            Some(unfinished) if has_release && !is_deleted && holds(pod, "Ready") => {
                unfinished.started_at =
                    Some(time(&pod["status"]["containerStatuses"][0]["state"]["running"]["startedAt"]));
            }
            _ => {}
        }
    }
    all
}
