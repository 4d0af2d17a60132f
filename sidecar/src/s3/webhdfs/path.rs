//! A WebHDFS path, as a bucket and a key.

use ebb_core::object::Bucket;
use ebb_core::tenant;

/// A place within a bucket.
#[derive(Clone)]
pub(super) struct HdfsPath {
    pub bucket: Bucket,
    /// The key has no slash at either end. It is empty for the bucket itself.
    pub key: String,
}

impl HdfsPath {
    /// The prefix of the keys that lie within this path, if it is a folder.
    pub fn folder(&self) -> String {
        if self.key.is_empty() { String::new() } else { format!("{}/", self.key) }
    }

    pub fn child(&self, name: &str) -> Self {
        Self { bucket: self.bucket.clone(), key: self.folder() + name }
    }

    pub fn name(&self) -> &str {
        self.key.rsplit('/').next().unwrap_or_default()
    }

    pub fn parent(&self) -> Self {
        let key = self.key.rsplit_once('/').map_or("", |(parent, _)| parent);
        Self { bucket: self.bucket.clone(), key: key.into() }
    }

    pub fn is_bucket(&self) -> bool {
        self.key.is_empty()
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        self.bucket.id == other.bucket.id && self.key == other.key
    }

    pub fn is_within(&self, folder: &Self) -> bool {
        self.bucket.id == folder.bucket.id && self.key.starts_with(&folder.folder())
    }
}

impl std::fmt::Display for HdfsPath {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "/{}/{}", tenant::own_name(&self.bucket.name), self.key)
    }
}
