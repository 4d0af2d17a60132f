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
    /// The objects of this bucket, from after this key. An empty name stands for the first bucket.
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
    /// The name of each damaged file's node, and the file's segment.
    pub damaged_files: Vec<(String, SegmentId)>,
    /// The `s3://` path of each object that is not sound, and its verdict.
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

/// Judges a segment by the catalogue, the map and the files that were `found` damaged. A sleeper's files count as
/// present.
pub fn judge(map: &PoolMap, location: &Location, found: impl Fn(SegmentId) -> bool) -> Verdict {
    let is_there = |node| map.member(node).is_some_and(|member| !member.has_failed());
    let files = location.files();
    let is_sound = Vec::from_iter(files.iter().map(|file| !file.is_damaged && is_there(file.holder)));
    let sound_files = is_sound.iter().filter(|&&is_sound| is_sound).count();

    // The index of the segment's own file.
    let own = if let Location::Striped(_, index) = location { *index } else { 0 };
    if is_sound.get(own) != Some(&true) {
        return if sound_files < location.needed() { Verdict::Lost } else { Verdict::Damaged };
    }
    if found(files[own].segment) {
        Verdict::Damaged
    } else if sound_files < files.len() || files.iter().any(|file| found(file.segment)) {
        Verdict::Degraded
    } else {
        Verdict::Sound
    }
}
