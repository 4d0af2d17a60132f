//! The files of a staged segment or of a stripe, and how much redundancy they have left.

use crate::catalogue::{Staged, Stripe};
use crate::id::NodeId;
use crate::pool::{PoolMap, Presence};
use crate::time::Timestamp;

/// A copy of a staged segment, or a piece of a stripe.
pub(super) struct File {
    pub holder: NodeId,
    pub damaged_at: Option<Timestamp>,
}

impl File {
    /// When the file was found damaged or its holder was vacated, whichever came first.
    fn needs_repair_since(&self, map: &PoolMap) -> Option<Timestamp> {
        if !map.is_vacated(self.holder) {
            return self.damaged_at;
        }
        let vacated_at = map.member(self.holder).map(|member| member.lost_at).unwrap_or_default();
        Some(self.damaged_at.unwrap_or(vacated_at).min(vacated_at))
    }

    /// A sleeper's file counts as present. An unreachable node's is not rebuilt yet, but is not counted on.
    fn is_counted_on(&self, map: &PoolMap) -> bool {
        self.damaged_at.is_none()
            && !map.is_written_off(self.holder)
            && map.presence(self.holder) != Presence::Unreachable
    }
}

enum Protection {
    /// Any one file has all of the data.
    Copies,
    /// The first `data` files are data and the rest are parity. Any `data` of them give all of the data.
    Stripe { data: usize },
}

pub(super) struct FileSet {
    pub all: Vec<File>,
    protection: Protection,
}

impl FileSet {
    pub fn of_staged(staged: &Staged) -> Self {
        let copies = staged.copies.iter().map(|&holder| File { holder, damaged_at: staged.damaged_at(holder) });
        Self { all: copies.collect(), protection: Protection::Copies }
    }

    pub fn of_stripe(stripe: &Stripe) -> Self {
        let pieces =
            stripe.pieces.iter().filter_map(|piece| Some(File { holder: piece.holder?, damaged_at: piece.damaged }));
        Self { all: pieces.collect(), protection: Protection::Stripe { data: stripe.data } }
    }

    pub fn is_staged(&self) -> bool {
        matches!(self.protection, Protection::Copies)
    }

    /// How many of the files, from the first on, are not parity.
    pub fn data_count(&self) -> usize {
        match self.protection {
            Protection::Copies => self.all.len(),
            Protection::Stripe { data } => data.min(self.all.len()),
        }
    }

    /// Since when any of the files has needed repair; `None` if none does.
    pub fn need_repair_since(&self, map: &PoolMap) -> Option<Timestamp> {
        self.all.iter().filter_map(|file| file.needs_repair_since(map)).min()
    }

    /// How many further losses the data can bear.
    pub fn margin(&self, map: &PoolMap) -> usize {
        let needed = match self.protection {
            Protection::Copies => 1,
            Protection::Stripe { data } => data,
        };
        self.all.iter().filter(|file| file.is_counted_on(map)).count().saturating_sub(needed)
    }

    /// Whether every file that is to stay where it is can be read now.
    pub fn can_be_scrubbed(&self, map: &PoolMap) -> bool {
        self.all.iter().all(|file| map.is_awake(file.holder) || map.is_vacated(file.holder))
    }
}
