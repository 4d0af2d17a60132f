//! One pool's folder, opened in turn by release 1's program and by this code.

use std::fs::{self, File};
use std::process::Command;

use ebb_e2e::embedded::Embedded;
use ebb_e2e::job::{assert_output, job};
use ebb_e2e::release::Release;
use ebb_e2e::shell::{Background, Run, until};
use ebb_e2e::site::{Site, items, nodes, text};
use ebb_e2e::upgrade::{Objects, Upload, expect_version, numbered_lines};
use serde_json::{Value, json};

const INPUT_LINES: usize = 5000;

#[test]
fn release_1_reads_what_was_written_under_the_hold_and_refuses_version_2_without_harm() {
    let mut site = Embedded::starting_from(Release::First);
    let mut pool = site.pool_manifest(1);
    pool["spec"]["storage"] = json!({"size": "10Gi", "blockSize": "64Ki", "segmentSize": "1Mi"});
    site.create(&pool);
    let mut data = Data::new(&site);
    data.write(&site, "release-1");

    let mut held_pool = pool.clone();
    held_pool["spec"]["upgrade"] = json!({"hold": true});
    site.restart_as(Release::Current, &held_pool);
    expect_version(&site, 1, "Held");
    data.write(&site, "held");
    // This command of release 1 rewrites the pool's resource, without the field that it does not know.
    Command::new(Release::First.binary()).args(["fsck", "--deep"]).env("EBB_LOCAL", site.path("pool")).ok();
    assert_eq!(site.get("pool/lake")["spec"]["upgrade"], Value::Null);
    data.check(&site);
    expect_version(&site, 1, "Held");

    site.restart_as(Release::First, &pool);
    data.check(&site);
    data.write(&site, "rolled-back");

    site.restart_as(Release::Current, &pool);
    expect_version(&site, 2, "Current");
    data.write(&site, "raised");
    data.check(&site);

    site.at_rest();
    let raised = site.stop();
    the_operator_of_release_1_refuses(&site, &raised);
    a_node_of_release_1_refuses(&site, nodes(&raised, "set", "Fundamental")[0]);

    site.resume_after(&raised);
    expect_version(&site, 2, "Current");
    data.check(&site);
    data.objects.complete(data.open_upload);
    data.objects.check_all();
}

/// Everything that has been written, under any release.
struct Data {
    objects: Objects,
    /// Each release adds a part to this upload.
    open_upload: Upload,
    jobs: Vec<&'static str>,
}

impl Data {
    fn new(site: &Embedded) -> Self {
        let s3 = site.s3("logs");
        s3.put("input", numbered_lines(INPUT_LINES)).expect(200);
        let objects = Objects::new(&s3);
        let open_upload = objects.begin_upload("open");
        Self { objects, open_upload, jobs: Vec::new() }
    }

    /// Leaves encoded and staged objects, a completed upload, a part of the open upload, and a job's output.
    fn write(&mut self, site: &Embedded, name: &'static str) {
        site.at_rest();
        self.objects.write(&format!("{name}/encoded"));
        self.open_upload.add_part();
        site.apply(&job(name, "cat", json!({"input": {"dataset": "logs", "prefix": "input"}})));
        assert_output(site, name, &numbered_lines(INPUT_LINES));
        self.jobs.push(name);
        site.encode();

        self.objects.write(&format!("{name}/staged"));
        let mut upload = self.objects.begin_upload(&format!("{name}/upload"));
        upload.add_part();
        self.objects.complete(upload);
    }

    fn check(&self, site: &Embedded) {
        site.at_rest();
        self.objects.check_all();
        for name in &self.jobs {
            assert_output(site, name, &numbered_lines(INPUT_LINES));
        }
        assert_eq!(site.fsck(&["--deep"])["findings"], json!([]));
    }
}

/// Runs release 1's program until its stderr has `refusal`. A program that did not refuse would never end.
fn start_until_refusal(site: &Embedded, command: &mut Command, refusal: &str) -> Background {
    let log = site.path("refusal.log");
    let process = Background(command.stderr(File::create(&log).unwrap()).spawn().unwrap());
    until(&format!("release 1 says {refusal:?}"), || {
        let said = fs::read_to_string(&log).unwrap();
        if said.contains(refusal) { Ok(()) } else { Err(said) }
    });
    process
}

fn the_operator_of_release_1_refuses(site: &Embedded, pool: &Value) {
    let mut up = Command::new(Release::First.binary());
    up.arg("up").env("EBB_LOCAL", site.path("pool"));
    let _up = start_until_refusal(site, &mut up, "a pool map has format version 2");
    for node in items(&pool["status"]["nodes"]) {
        assert!(!site.runs(node), "release 1 has started {node}");
    }
}

fn a_node_of_release_1_refuses(site: &Embedded, node: &Value) {
    let name = text(&node["name"]);
    let mut sidecar = Command::new(Release::First.binary());
    sidecar.args(["sidecar", "--node", name.trim_start_matches("lake-"), "--dir", text(&node["dir"])]);
    sidecar.arg("--tls-dir").arg(site.path(&format!("pool/secrets/{name}-node-tls")));
    sidecar.args(["peer", "s3", "http"].map(|listener| format!("--{listener}-listen=127.0.0.1:0")));
    let mut sidecar = start_until_refusal(site, &mut sidecar, "the disk has format 2, and this release reads 1");
    let status = until("it has ended", || sidecar.0.try_wait().unwrap().ok_or("it runs"));
    assert!(!status.success());
}
