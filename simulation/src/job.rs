//! A DataJob that copies its lines, and must have each in its output once.

use std::sync::Arc;
use std::time::Duration;

use ebb_crds::{DataJob, Kind, RESUME_ANNOTATION};
use kube::ResourceExt;
use serde_json::json;
use tokio::time::sleep;

use crate::clients::{Bucket, DATASET, Request};
use crate::cluster::admin;
use crate::tally::note;
use crate::world::World;

const NAME: &str = "copy";
const OBJECTS: usize = 6;
const POLL_INTERVAL: Duration = Duration::from_millis(500);

fn input(object: usize) -> String {
    (0..400 * object).map(|line| format!("object {object} line {line:05}\n")).collect()
}

pub async fn store_input(bucket: &Bucket) {
    for object in 0..OBJECTS {
        bucket.insist(Request::put(&format!("in/{object}"), input(object).into())).await;
    }
}

/// Runs the job to its end, checks its output, and deletes it.
pub async fn run(world: Arc<World>, bucket: Bucket) {
    let spec = json!({
        "input": {"dataset": DATASET, "prefix": "in/"},
        "output": {"dataset": DATASET, "prefix": "out/"},
        "command": ["cat"],
        "backoffLimit": u16::MAX,
    });
    world.api.lock().create(DataJob::new(NAME, serde_json::from_value(spec).unwrap()));
    wait_until(&world, "Admitted").await;
    // A job keeps the input that it has fixed.
    tokio::join!(bucket.delete_all("in/"), wait_until(&world, "Complete"));
    check_output(&bucket).await;
    admin::delete::<DataJob>(&world, NAME).await;
}

/// A job fails if too much of its input is out of reach for a time. It is then resumed.
async fn wait_until(world: &World, condition: &str) {
    loop {
        let job = world.api.lock().get::<DataJob>(NAME).expect("nobody else deletes the job");
        if job.is(condition) {
            return;
        }
        if let Some(failed) = job.conditions().iter().find(|it| it.type_ == "Failed" && it.status == "True") {
            assert!(failed.reason == "DataDamaged", "the job fails: {}", failed.message);
            note("resumed job");
            let attempt = job.status.as_ref().map_or(0, |status| status.resumes).to_string();
            world.api.lock().update(NAME, |job: &mut DataJob| {
                job.annotations_mut().insert(RESUME_ANNOTATION.into(), attempt);
            });
        }
        sleep(POLL_INTERVAL).await;
    }
}

async fn check_output(bucket: &Bucket) {
    let names = bucket.list("out/").await;
    assert!(names.iter().any(|name| name == "out/_SUCCESS"));
    let mut output = Vec::new();
    for name in &names {
        output.extend(bucket.insist(Request::get(name)).await);
    }
    let output = String::from_utf8(output).unwrap();
    let expected = String::from_iter((0..OBJECTS).map(input));
    let mut lines = Vec::from_iter(output.lines());
    lines.sort_unstable();
    assert!(lines.into_iter().eq(expected.lines()), "the job wrote {} bytes for {}", output.len(), expected.len());
}
