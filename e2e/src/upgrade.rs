//! What the upgrade tests write under one release and expect under another, on Kubernetes and on the embedded pool.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use rusty_s3::S3Action;
use serde_json::Value;

use crate::release::Release;
use crate::s3::{Client, pattern, request};
use crate::site::{Site, condition, holds, nodes};

/// With blocks of 64 KiB: an empty object, one block, several, and more than a row names itself.
const OBJECT_BYTES: [usize; 4] = [0, 100, 200_000, 1_200_000];
/// The least that S3 allows for a part that is not the last.
const PART_BYTES: usize = 5 << 20;
const PREFIX: &str = "kept/";

/// Waits until every awake node runs the current release, and the condition `Upgraded` has `reason`.
/// The pool's version must then be `version`.
#[track_caller]
pub fn expect_version(site: &impl Site, version: u32, reason: &str) {
    let pool = site.until("pool/lake", &format!("has Upgraded with the reason {reason}"), |pool| {
        let awake = nodes(pool, "state", "Awake");
        let is_current = |node: &&Value| node["release"] == Release::Current.version();
        holds(pool, "Ready") && awake.iter().all(is_current) && condition(pool, "Upgraded")["reason"] == reason
    });
    assert_eq!(pool["status"]["version"]["active"], version, "{pool}");
    assert_eq!(holds(&pool, "Upgraded"), reason == "Current", "{pool}");
}

/// The objects that a test has stored, with their contents. One thread may check them while another adds more.
pub struct Objects {
    s3: Client,
    stored: Mutex<BTreeMap<String, Vec<u8>>>,
}

impl Objects {
    pub fn new(s3: &Client) -> Self {
        Self { s3: s3.clone(), stored: Mutex::default() }
    }

    /// Stores an object of each size under `batch`, and gives the key of the largest.
    pub fn write(&self, batch: &str) -> String {
        let mut stored = self.stored.lock().unwrap();
        let keys = OBJECT_BYTES.map(|bytes| {
            let key = format!("{PREFIX}{batch}/{bytes}");
            let body = pattern(stored.len() as u64, bytes);
            self.s3.put(&key, &body).expect(200);
            stored.insert(key.clone(), body);
            key
        });
        let [.., largest] = keys;
        largest
    }

    /// Opens a multipart upload, which [`Self::complete`] makes one of these objects.
    pub fn begin_upload(&self, name: &str) -> Upload {
        let key = format!("{PREFIX}{name}");
        let id = self.s3.begin_upload(&key);
        Upload { s3: self.s3.clone(), key, id, etags: Vec::new(), body: Vec::new() }
    }

    pub fn complete(&self, upload: Upload) {
        let mut stored = self.stored.lock().unwrap();
        let etags = upload.etags.iter().map(String::as_str);
        let action = self.s3.bucket.complete_multipart_upload(Some(&self.s3.key), &upload.key, &upload.id, etags);
        let url = action.sign(Duration::from_secs(3600));
        request("POST", url.as_str(), &[], action.body().as_bytes()).expect(200);
        stored.insert(upload.key, upload.body);
    }

    /// The listing is exact, and so is every object.
    pub fn check_all(&self) {
        let stored = self.stored.lock().unwrap();
        self.check_listing(&stored);
        for (key, body) in stored.iter() {
            self.check_object(key, body);
        }
    }

    /// The listing is exact, and so is one object, chosen at random.
    pub fn check_one(&self) {
        let stored = self.stored.lock().unwrap();
        self.check_listing(&stored);
        let (key, body) = stored.iter().nth(rand::random_range(0..stored.len())).unwrap();
        self.check_object(key, body);
    }

    fn check_listing(&self, stored: &BTreeMap<String, Vec<u8>>) {
        let listed = self.s3.list(&[("prefix", PREFIX)]).expect(200).all("Key");
        assert_eq!(listed, Vec::from_iter(stored.keys().cloned()));
    }

    fn check_object(&self, key: &str, body: &[u8]) {
        assert!(self.s3.get(key).expect(200).body == body, "{key} has changed");
    }
}

/// A multipart upload that stays open while releases come and go.
pub struct Upload {
    s3: Client,
    key: String,
    id: String,
    etags: Vec<String>,
    body: Vec<u8>,
}

impl Upload {
    pub fn add_part(&mut self) {
        let part = pattern(rand::random(), PART_BYTES);
        let number = (self.etags.len() + 1).to_string();
        let url = self.s3.url("PUT", &self.key, &[("uploadId", &self.id), ("partNumber", &number)]);
        let head = request("PUT", &url, &[], &part).expect(200).head;
        let etag = head.lines().find_map(|line| line.strip_prefix("etag: ")).expect("a part has an ETag");
        self.etags.push(etag.trim_matches('"').into());
        self.body.extend(part);
    }
}

/// A job's input: `count` lines of about 64 bytes, no two alike.
pub fn numbered_lines(count: usize) -> String {
    String::from_iter((0..count).map(|number| format!("line {number:058}\n")))
}
