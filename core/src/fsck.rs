//! What `ebb fsck` and a node say to each other, and how a segment is judged.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::catalogue::Location;
use crate::id::{GroupId, SegmentId};
use crate::meta::Key;
use crate::pool::PoolMap;

pub const FORMAT: u32 = 1;
/// The parameter that turns a PUT into a step of the check.
pub const QUERY: &str = "ebb-fsck";
/// The most damaged files that a [`Request`] carries. The catalogue knows of any others.
pub const MAX_FOUND: usize = 10_000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cursor {
    /// The files of this group, from after this row of its catalogue.
    Files(GroupId, Option<Key>),
    /// The objects of this bucket, from after this key. An empty name is that of the first bucket.
    Objects(String, Option<String>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub format: u32,
    /// Read every byte, and not only each file's length.
    pub deep: bool,
    pub cursor: Cursor,
    /// Damaged files of earlier steps, so that their objects are named even if they have been mended since.
    pub found: BTreeSet<SegmentId>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Reply {
    pub next: Option<Cursor>,
    pub files: u64,
    /// Files on nodes that are not awake.
    pub unchecked: u64,
    pub objects: u64,
    /// Each with the name of its node.
    pub damaged_files: Vec<(String, SegmentId)>,
    /// Each with its `s3://` path.
    pub findings: Vec<(String, Verdict)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Verdict {
    Sound,
    /// It can be read, but something that protects it is missing.
    Degraded,
    /// It can be read, but only from redundancy.
    Damaged,
    Lost,
}

/// By the catalogue, the map and the files that were `found` damaged. A sleeper's files count as present.
pub fn judge(map: &PoolMap, location: &Location, found: impl Fn(SegmentId) -> bool) -> Verdict {
    let is_there = |node| map.member(node).is_some_and(|member| !member.has_failed());
    let files = location.files();
    let sound = Vec::from_iter(files.iter().map(|&(_, node, damaged)| !damaged && is_there(node)));
    let own = if let Location::Striped(_, index) = location { *index } else { 0 };
    match sound.iter().filter(|sound| **sound).count() {
        count if count < location.needed() && sound.get(own) != Some(&true) => Verdict::Lost,
        _ if sound.get(own) != Some(&true) || found(files[own].0) => Verdict::Damaged,
        count if count < files.len() || files.iter().any(|file| found(file.0)) => Verdict::Degraded,
        _ => Verdict::Sound,
    }
}
