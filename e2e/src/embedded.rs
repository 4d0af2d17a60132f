//! An embedded pool in a temporary folder.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::Duration;

use rustix::fs::{Advice, fadvise};
use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::job::paths;
use crate::release::Release;
use crate::s3::{Client, pattern, request};
use crate::shell::{Background, Run, signal, until};
use crate::site::{Site, aws_with, items, resource, text};

pub struct Embedded {
    up: Option<Background>,
    dir: TempDir,
    variables: &'static [(&'static str, &'static str)],
    /// Whose `ebb` runs the pool and the commands.
    release: Release,
}

pub fn pid(node: &Value) -> u32 {
    node["pid"].as_u64().unwrap_or_else(|| panic!("{node} does not run")) as u32
}

/// A process that exits loses its command line first, and its sockets and locks only with its last thread.
fn is_still_exiting(process: u64) -> bool {
    let read = |file| fs::read_to_string(format!("/proc/{process}/{file}")).unwrap_or_default();
    // The pool starts its nodes as /proc/self/exe. A kernel thread that has taken the id has no command line either.
    let has_begun_to_exit = read("comm") == "exe\n" && read("cmdline").is_empty();
    let status = read("status");
    let has_exited = status.contains("State:\tZ") && status.contains("Threads:\t1\n");
    has_begun_to_exit && !has_exited
}

/// Stops a process for 2.9 s in every 3, until `is_over`.
pub fn stutter(process: u32, is_over: &AtomicBool) {
    while !is_over.load(Ordering::Relaxed) {
        signal(process, Signal::STOP);
        sleep(Duration::from_millis(2900));
        signal(process, Signal::CONT);
        sleep(Duration::from_millis(100));
    }
}

impl Embedded {
    /// Runs `ebb up` with a dataset that waits for its pool.
    pub fn empty() -> Self {
        Self::with(&[], |_| ())
    }

    /// With these variables in its environment, after `prepare` has had the folder that its own will be in.
    pub fn with(variables: &'static [(&str, &str)], prepare: impl FnOnce(&std::path::Path)) -> Self {
        let mut site = Self::stopped(Release::Current, variables);
        prepare(site.dir.path());
        site.resume();
        site
    }

    /// As [`Self::empty`], under `release`.
    pub fn starting_from(release: Release) -> Self {
        let mut site = Self::stopped(release, &[]);
        site.resume();
        site
    }

    fn stopped(release: Release, variables: &'static [(&str, &str)]) -> Self {
        let dir = tempfile::Builder::new().prefix("ebb-test-").tempdir().unwrap();
        let site = Self { up: None, dir, variables, release };
        site.apply_at_start(&resource("Dataset", "results", json!({"pool": "lake"})));
        site
    }

    /// Has `ebb up` apply `manifest` before it runs anything.
    fn apply_at_start(&self, manifest: &Value) {
        fs::write(self.path("first.json"), manifest.to_string()).unwrap();
    }

    /// A running pool with its datasets, in which a few MiB make many blocks and segments. Even the tiniest objects lie
    /// in segments, so that a test of those needs no large ones.
    pub fn small(waiting: u32, adjust: impl FnOnce(&mut Value)) -> Self {
        let site = Self::empty();
        let mut pool = site.pool_manifest(waiting);
        pool["spec"]["storage"] = json!({"size": "10Gi", "blockSize": "64Ki", "segmentSize": "1Mi", "inlineUpTo": "0"});
        adjust(&mut pool["spec"]);
        site.create(&pool);
        site
    }

    pub fn resume(&mut self) {
        let log = File::options().create(true).append(true).open(self.path("up.log")).unwrap();
        self.up = Some(Background(
            self.ebb(&["up", "-f"])
                .arg(self.path("first.json"))
                .envs(self.variables.iter().copied())
                .stderr(log)
                .spawn()
                .unwrap(),
        ));
        until("the pool runs", || {
            self.ebb(&["status", "dataset/results"]).finish(b"").status.success().then_some(()).ok_or("it does not")
        });
    }

    /// Kills the operator and every node, none of which gets to say goodbye.
    pub fn pull_plug(&mut self) {
        let mut up = self.up.take().unwrap();
        signal(up.0.id(), Signal::STOP);
        for node in items(&self.get("pool/lake")["status"]["nodes"]).filter(|node| node["pid"].is_u64()) {
            signal(pid(node), Signal::KILL);
        }
        up.0.kill().unwrap();
        up.0.wait().unwrap();
    }

    /// Stops the operator and the nodes in good order, and starts them again.
    pub fn restart(&mut self) {
        let last_status = self.stop();
        self.resume_after(&last_status);
    }

    /// Stops the operator and the nodes in good order, and gives the pool as it last was.
    pub fn stop(&mut self) -> Value {
        let pool = self.get("pool/lake");
        self.up = None;
        pool
    }

    /// Restarts under `release`, which applies the manifest `pool` before it starts a node.
    pub fn restart_as(&mut self, release: Release, pool: &Value) {
        let last_status = self.stop();
        self.apply_at_start(pool);
        self.release = release;
        self.resume_after(&last_status);
    }

    /// Resumes, and waits until the status no longer names the processes in `last_status`.
    pub fn resume_after(&mut self, last_status: &Value) {
        let pids =
            |pool: &Value| Vec::from_iter(items(&pool["status"]["nodes"]).filter_map(|node| node["pid"].as_u64()));
        let old = pids(last_status);
        self.resume();
        self.until("pool/lake", "has a new status", |pool| pids(pool).iter().all(|pid| !old.contains(pid)));
    }

    /// Fills `logs` with objects that lie on every data node, and gives what checks them.
    pub fn fill(&self, objects: u64) -> impl Fn() + use<> {
        let s3 = self.s3("logs");
        let body = |number| pattern(number, 4_500_000);
        (0..objects).for_each(|number| drop(s3.put(&format!("filled-{number}"), body(number)).expect(200)));
        move || {
            (0..objects)
                .for_each(|number| assert!(s3.get(&format!("filled-{number}")).expect(200).body == body(number)))
        }
    }

    pub fn segment_files(&self, node: &Value) -> Vec<PathBuf> {
        fs::read_dir(self.disk(node).unwrap().join("segments")).unwrap().map(|file| file.unwrap().path()).collect()
    }

    /// Drops the node's segments from the page cache.
    pub fn evict(&self, node: &Value) {
        for file in self.segment_files(node) {
            fadvise(File::open(file).unwrap(), 0, None, Advice::DontNeed).unwrap();
        }
    }

    /// The sum of the node's series that start with `name`.
    pub fn metric(&self, node: &Value, name: &str) -> f64 {
        let metrics = request("GET", &format!("http://127.0.0.1:{}/metrics", self.port(node, "http")), &[], b"").text();
        metrics
            .lines()
            .filter(|line| line.starts_with(name))
            .filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok())
            .sum()
    }

    pub fn put_secret(&self, name: &str, fields: &[(&str, &str)]) {
        let dir = self.path("pool/secrets").join(name);
        fs::create_dir_all(&dir).unwrap();
        fields.iter().for_each(|(field, value)| fs::write(dir.join(field), value).unwrap());
    }

    pub fn operator(&self) -> u32 {
        self.up.as_ref().unwrap().0.id()
    }

    /// A place for the test's own files.
    /// The file that `node` logs to.
    pub fn log_of(&self, node: &Value) -> PathBuf {
        let name = format!("{}.log", node["name"].as_str().unwrap());
        let mut files = walkdir::WalkDir::new(self.path("pool")).into_iter().flatten();
        files.find(|file| file.file_name() == name.as_str()).unwrap().into_path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn s3(&self, dataset: &str) -> Client {
        Client::new(&self.env(&[dataset]), dataset)
    }

    /// A client that talks to one node, not through the pool's endpoint.
    pub fn s3_at(&self, dataset: &str, node: &Value) -> Client {
        let mut variables = self.env(&[dataset]);
        variables.insert("AWS_ENDPOINT_URL".into(), format!("http://127.0.0.1:{}", self.port(node, "s3")));
        Client::new(&variables, dataset)
    }

    pub fn port(&self, node: &Value, listener: &str) -> u64 {
        let ports: Value = serde_json::from_slice(&fs::read(self.path("pool/pools/lake/ports.json")).unwrap()).unwrap();
        ports[format!("{}/{listener}", text(&node["name"]))].as_u64().unwrap()
    }
}

impl Site for Embedded {
    fn ebb(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(self.release.binary());
        command.env("EBB_LOCAL", self.path("pool")).env("LC_ALL", "C").args(arguments);
        command
    }

    fn applier(&self) -> Command {
        self.ebb(&["apply", "-f", "-"])
    }

    fn aws(&self, dataset: &str) -> Command {
        aws_with(Command::new("aws"), &self.env(&[dataset]))
    }

    fn secret(&self, name: &str) -> std::collections::HashMap<String, String> {
        let fields = fs::read_dir(self.path("pool/secrets").join(name)).unwrap().flatten();
        fields
            .filter_map(|it| Some((it.file_name().into_string().ok()?, fs::read_to_string(it.path()).ok()?)))
            .collect()
    }

    fn destroy(&self, nodes: &[&Value]) {
        for node in nodes {
            let disk = self.disk(node).unwrap();
            let wreck = self.path(text(&node["name"]));
            signal(pid(node), Signal::STOP);
            fs::rename(disk, &wreck).unwrap();
            fs::remove_dir_all(wreck).unwrap();
        }
        // The embedded pool kills a node whose folder has gone.
        until("they have ended", || if nodes.iter().any(|node| self.runs(node)) { Err("one runs") } else { Ok(()) });
    }

    fn runs(&self, node: &Value) -> bool {
        let argument = format!("\0{}\0", text(&node["dir"]));
        let mut commands =
            fs::read_dir("/proc").unwrap().filter_map(|it| fs::read_to_string(it.ok()?.path().join("cmdline")).ok());
        commands.any(|command| command.contains(&argument)) || node["pid"].as_u64().is_some_and(is_still_exiting)
    }

    fn disk(&self, node: &Value) -> Option<PathBuf> {
        Some(text(&node["dir"]).into())
    }

    fn check_workers(&self, job: &Value) {
        assert!(paths(job).contains(&"Local"), "{job}");
    }

    fn failure_domain(&self) -> &'static str {
        "None"
    }
}

impl Drop for Embedded {
    fn drop(&mut self) {
        self.up = None;
        let files = walkdir::WalkDir::new(self.dir.path()).into_iter().flatten().filter(|_| std::thread::panicking());
        for log in files.filter(|file| file.path().extension() == Some("log".as_ref())) {
            let text = fs::read_to_string(log.path()).unwrap_or_default();
            let lines: Vec<_> = text.lines().collect();
            eprintln!("--- {}\n{}", log.path().display(), lines[lines.len().saturating_sub(25)..].join("\n"));
        }
    }
}
