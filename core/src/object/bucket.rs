//! Buckets, and the keys that open them.

use std::fmt;
use std::net::Ipv4Addr;
use std::time::Duration;

use minicbor::{Decode, Encode};

use crate::format::Record;
use crate::id::Uid;
use crate::tenant;
use crate::time::Timestamp;

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Bucket {
    /// The id under which the bucket's objects are filed. A bucket that is made again under the same name has another.
    #[n(0)]
    pub id: Uid,
    /// Its stored name, which for a [`tenant`] includes the namespace.
    #[n(1)]
    pub name: String,
    #[n(2)]
    pub created: Timestamp,
    /// Its dataset's settings, as text that carries its own version.
    #[n(3)]
    pub settings: Option<String>,
    /// The ids of its dataset's keys; none unless a dataset is attached.
    #[n(4)]
    pub keys: Vec<String>,
    /// The keys among `keys` that are in no Secret, each with the time from which it is to be revoked.
    #[n(5)]
    pub lingering: Vec<(String, Timestamp)>,
    /// The bucket is being deleted with all that it holds, and is closed to everyone else.
    #[n(6)]
    pub purging: bool,
    /// The uid of the Dataset that is attached to it. It is recorded from pool version 2.
    #[n(7)]
    pub dataset: Option<String>,
}

impl Record for Bucket {
    const NAME: &'static str = "bucket";
}

impl Bucket {
    pub fn new(id: Uid, name: &str, created: Timestamp) -> Self {
        Self {
            id,
            name: name.into(),
            created,
            settings: None,
            keys: Vec::new(),
            lingering: Vec::new(),
            purging: false,
            dataset: None,
        }
    }

    /// Whether `dataset` may attach itself, given the Dataset that it means to replace.
    pub fn admits(&self, dataset: Option<&str>, replaces: Option<&str>) -> bool {
        let attached = self.dataset.as_deref();
        dataset.is_none() || attached.is_none() || attached == dataset || attached == replaces
    }

    /// Whether the Dataset with this uid may detach or purge it. An order can arrive long after it was sent, when the
    /// name belongs to another Dataset, or to none. Release 0.1.0 sends no uid, and goes by the name alone.
    pub fn obeys(&self, dataset: Option<&str>) -> bool {
        match (dataset, &self.dataset) {
            (Some(sender), Some(attached)) => sender == attached,
            (Some(_), None) => self.purging || !self.keys.is_empty(),
            (None, _) => true,
        }
    }

    /// Makes `current` its keys, beside those that still linger. A `rotation` has the ids that are about to become
    /// current, and the time for which the earlier ones will then work.
    pub fn set_keys(&mut self, current: [&String; 2], rotation: Option<([&String; 2], Duration)>, now: Timestamp) {
        /// How long the coming keys work unless they become current. A rotation that is cut short leaves keys that
        /// nobody knows.
        const UNUSED_KEY_LIFETIME: Duration = Duration::from_secs(60);
        self.lingering.retain(|(id, until)| *until > now && !current.contains(&id));
        if let Some((coming, overlap)) = rotation {
            for (_, until) in &mut self.lingering {
                *until = (*until).min(now + overlap);
            }
            self.lingering.extend(current.map(|id| (id.clone(), now + overlap)));
            self.lingering.extend(coming.map(|id| (id.clone(), now + UNUSED_KEY_LIFETIME)));
        }
        let ids = current.into_iter().chain(self.lingering.iter().map(|(id, _)| id));
        self.keys = std::collections::BTreeSet::from_iter(ids).into_iter().cloned().collect();
    }
}

/// Whether S3 clients can address a bucket of this name.
pub fn is_bucket_name(name: &str) -> bool {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    (3..=63).contains(&name.len())
        && name.chars().all(|c| plain(c) || c == '.' || c == '-')
        && name.starts_with(plain)
        && name.ends_with(plain)
        && !name.contains("..")
        && !name.starts_with("xn--")
        && name.parse::<Ipv4Addr>().is_err()
}

/// Closes one shard to a bucket's writes, or one key to a job's.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct Fence;

impl Record for Fence {
    const NAME: &'static str = "bucket fence";
}

/// An S3 access key id and its secret.
#[derive(Clone, PartialEq, Eq, Encode, Decode)]
pub struct KeyPair {
    #[n(0)]
    pub id: String,
    #[n(1)]
    pub secret: String,
}

impl fmt::Debug for KeyPair {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeyPair").field("id", &self.id).finish_non_exhaustive()
    }
}

impl KeyPair {
    /// Whether the id fits in a signature, and the secret is long enough to be one.
    pub fn is_usable(&self) -> bool {
        (1..=128).contains(&self.id.len())
            && self.id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
            && (8..=256).contains(&self.secret.len())
    }
}

/// What a key opens.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Scope {
    #[n(0)]
    Pool,
    #[n(1)]
    Dataset {
        /// The stored name of its bucket.
        #[n(0)]
        name: String,
        #[n(1)]
        writable: bool,
    },
}

/// What a request asks to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    Read,
    Write,
    /// Create or delete the bucket.
    Manage,
}

impl Scope {
    /// Whether the key allows `need` on the bucket that it knows by `name`.
    pub fn allows(&self, need: Need, name: &str) -> bool {
        let has_right = match (self, need) {
            (Self::Pool, _) | (Self::Dataset { .. }, Need::Read) => true,
            (Self::Dataset { writable, .. }, Need::Write) => *writable,
            (Self::Dataset { .. }, Need::Manage) => false,
        };
        has_right && self.stored_name(name).is_some()
    }

    /// The stored name of the bucket that the key knows by `name`. A dataset's key knows no bucket but its own.
    pub fn stored_name<'a>(&'a self, name: &'a str) -> Option<&'a str> {
        match self {
            Self::Pool => Some(name),
            Self::Dataset { name: stored, .. } => (tenant::own_name(stored) == name).then_some(stored),
        }
    }

    /// The name by which the key knows a bucket that it opens.
    pub fn name_of<'a>(&self, bucket: &'a Bucket) -> &'a str {
        match self {
            Self::Pool => &bucket.name,
            Self::Dataset { .. } => tenant::own_name(&bucket.name),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct AccessKey {
    #[n(0)]
    pub pair: KeyPair,
    #[n(1)]
    pub scope: Scope,
}

impl Record for AccessKey {
    const NAME: &'static str = "access key";
}

/// Says which access key is the pool's, so that setting another removes it.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct PoolKey {
    #[n(0)]
    pub id: String,
}

impl Record for PoolKey {
    const NAME: &'static str = "pool key";
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bucket_names_follow_the_rules_of_s3() {
        for name in ["logs", "a.b-c", "007"] {
            assert!(is_bucket_name(name), "{name}");
        }
        for name in ["ab", "Logs", "-ab", "ab.", "a..b", "a_b", "10.0.0.1", &"a".repeat(64)] {
            assert!(!is_bucket_name(name), "{name}");
        }
    }

    #[test]
    fn only_the_attached_dataset_is_obeyed() {
        let unattached = Bucket::new(Uid::default(), "logs", Timestamp(0));
        let attached_at_version_1 = Bucket { keys: vec!["key".into()], ..unattached.clone() };
        let attached = Bucket { dataset: Some("new".into()), ..attached_at_version_1.clone() };
        assert!(attached.obeys(Some("new")) && attached_at_version_1.obeys(Some("new")));
        assert!(!attached.obeys(Some("old")) && !unattached.obeys(Some("old")));
        assert!(!attached.admits(Some("old"), None) && !attached.admits(Some("old"), Some("older")));
        assert!(attached.admits(Some("newer"), Some("new")) && unattached.admits(Some("new"), None));
    }

    #[test]
    fn a_tenants_key_knows_its_own_bucket_by_the_short_name_and_no_other() {
        let scope = Scope::Dataset { name: "vision_logs".into(), writable: true };
        assert_eq!(scope.stored_name("logs"), Some("vision_logs"));
        assert!(!scope.allows(Need::Read, "speech_logs") && !scope.allows(Need::Manage, "logs"));
        assert_eq!(Scope::Pool.stored_name("logs"), Some("logs"));
        assert!(!Scope::Dataset { name: "logs".into(), writable: true }.allows(Need::Read, "vision_logs"));
    }

    #[test]
    fn a_secret_is_not_printed() {
        assert!(!format!("{:?}", KeyPair { id: "id".into(), secret: "hidden".into() }).contains("hidden"));
    }
}
