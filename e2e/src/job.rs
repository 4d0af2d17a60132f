//! Jobs from `logs` to `results`.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::embedded::Embedded;
use crate::shell::{Run, sorted_lines};
use crate::site::{Site, condition, holds, items, resource, text};

/// A job that runs a shell script and may not fail, with `more` fields in its spec.
pub fn job(name: &str, script: &str, more: Value) -> Value {
    let output = json!({"dataset": "results", "prefix": format!("{name}/")});
    let mut spec =
        json!({"input": {"dataset": "logs"}, "output": output, "command": ["sh", "-c", script], "backoffLimit": 0});
    spec.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    resource("DataJob", name, spec)
}

pub fn ended(site: &impl Site, name: &str) -> Value {
    site.until(&format!("datajob/{name}"), "has ended", |it| holds(it, "Complete") || holds(it, "Failed"))
}

/// Waits until the job completes, and gives it with its parts.
pub fn output(site: &impl Site, name: &str) -> (Value, Vec<u8>) {
    let job = ended(site, name);
    assert!(holds(&job, "Complete"), "{job}");
    let parts = site.ebb(&["cat", "-r", &format!("s3://results/{name}/")]).finish(b"");
    assert!(parts.status.success(), "{}", String::from_utf8_lossy(&parts.stderr));
    (job, parts.stdout)
}

#[track_caller]
pub fn assert_output(site: &impl Site, name: &str, expected: &str) -> Value {
    let (job, found) = output(site, name);
    let found = String::from_utf8_lossy(&found);
    assert!(
        sorted_lines(&found) == sorted_lines(expected),
        "{} bytes in place of {}: {found:.300}",
        found.len(),
        expected.len()
    );
    job
}

#[track_caller]
pub fn assert_failure(site: &impl Site, name: &str, causes: &[&str]) -> Value {
    let job = ended(site, name);
    assert!(causes.iter().all(|cause| text(&condition(&job, "Failed")["message"]).contains(cause)), "{job}");
    job
}

/// Waits until `reason` is why the job has not completed.
pub fn until_reason(site: &impl Site, name: &str, reason: &str) -> Value {
    site.until(&format!("datajob/{name}"), reason, |it| {
        assert!(!holds(it, "Complete") && !holds(it, "Failed"), "{it}");
        condition(it, "Complete")["reason"] == reason
    })
}

/// The paths that the job's workers have said they read over, each once.
pub fn paths(job: &Value) -> Vec<&str> {
    let said = items(&job["status"]["workers"]).filter_map(|workers| workers["path"].as_str());
    BTreeSet::from_iter(said).into_iter().collect()
}

/// The share of a job's bytes that crossed nodes.
pub fn remote_share(job: &Value) -> f64 {
    let [local, remote] = ["local", "remote"].map(|name| job["status"]["bytes"][name].as_f64().unwrap());
    remote / (local + remote)
}

pub struct Timed {
    pub job: Value,
    /// In seconds from its submission.
    pub admitted: f64,
    pub ended: f64,
}

/// It reads the status from the pool's folder, since a process for each look would compete with the job.
pub fn time(site: &Embedded, job: &Value) -> Timed {
    let started = Instant::now();
    let mut admitted = None;
    site.apply(job);
    let path = site.path(&format!("pool/datajobs/{}.json", text(&job["metadata"]["name"])));
    loop {
        std::thread::sleep((started.elapsed() / 50).clamp(Duration::from_millis(1), Duration::from_millis(20)));
        let job: Value = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
        let now = started.elapsed().as_secs_f64();
        assert!(!holds(&job, "Failed") && now < 1800.0, "{job}");
        admitted = admitted.or(holds(&job, "Admitted").then_some(now));
        if holds(&job, "Complete") {
            return Timed { job, admitted: admitted.unwrap_or(now), ended: now };
        }
    }
}
