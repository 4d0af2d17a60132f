//! How much room a disk leaves for metadata.
//!
//! A node whose database cannot grow ends, and even a read or a deletion needs a few new pages. So rows that users can
//! add without limit are refused while there is still room for the others.

use minicbor::{Decode, Encode};

use super::{Table, Txn, Write};

/// Of the disk's capacity. New data is refused before this, at 5%.
const SHORT_PERCENT: u64 = 3;
/// Even on the smallest disk, the batches that are under way must fit.
const SHORT_BYTES: u64 = 2 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub enum Room {
    #[default]
    #[n(0)]
    Ample,
    /// No objects, uploads or jobs are added.
    #[n(1)]
    Short,
    /// Nor is the node given a copy of another shard. Repair and compaction stop short of this, at 2%.
    #[n(2)]
    Exhausted,
}

impl Room {
    pub fn of(free_bytes: u64, capacity_bytes: u64) -> Self {
        let short_bytes = (capacity_bytes / 100 * SHORT_PERCENT).max(SHORT_BYTES);
        if free_bytes >= short_bytes {
            Self::Ample
        } else if free_bytes >= short_bytes / 2 {
            Self::Short
        } else {
            Self::Exhausted
        }
    }
}

/// The size of a node's database.
#[derive(Clone, Copy, Debug)]
pub struct Footprint {
    pub file_bytes: u64,
    /// The pages that hold rows.
    pub used_bytes: u64,
    /// What the disk has beside it.
    pub free_bytes: u64,
}

impl Footprint {
    /// A node pauses while its database shrinks, for a time that grows with the rows that are left. A larger database
    /// keeps its unused pages, for later rows.
    const MAX_USED_BYTES: u64 = 64 << 20;
    /// While the disk has room, a smaller gain is not worth that pause.
    const LEAST_GAIN_BYTES: u64 = 16 << 20;

    /// Pages are moved before any are freed, and a write that finds no room ends the node.
    const WORKING_BYTES: u64 = 256 << 10;

    pub fn unused_bytes(self) -> u64 {
        self.file_bytes.saturating_sub(self.used_bytes)
    }

    /// `residue_bytes` are unused bytes that an earlier shrinking could not return.
    pub fn is_worth_shrinking(self, room: Room, residue_bytes: u64) -> bool {
        let least_gain = match room {
            Room::Ample => (self.file_bytes / 2).max(Self::LEAST_GAIN_BYTES),
            Room::Short | Room::Exhausted => self.file_bytes / 10,
        };
        let is_possible = self.used_bytes <= Self::MAX_USED_BYTES && self.free_bytes >= Self::WORKING_BYTES;
        is_possible && self.unused_bytes() > residue_bytes + least_gain
    }
}

impl Txn {
    /// Whether it writes a row for an object, an upload, or a job's input or output.
    pub fn adds_contents(&self) -> bool {
        const CONTENTS: [Table; 5] = [Table::Object, Table::Upload, Table::Part, Table::JobInput, Table::JobOutput];
        self.writes.iter().any(|write| match write {
            Write::Put { key, .. } => CONTENTS.iter().any(|&table| key.is_in(table)),
            Write::Delete(_) | Write::Add { .. } => false,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_database_shrinks_when_half_of_it_is_unused_or_sooner_on_a_full_disk_unless_it_is_large() {
        let footprint =
            |file: u64, used: u64| Footprint { file_bytes: file << 20, used_bytes: used << 20, free_bytes: 1 << 20 };
        assert!(footprint(100, 40).is_worth_shrinking(Room::Ample, 0));
        assert!(!footprint(50, 40).is_worth_shrinking(Room::Ample, 0));
        assert!(footprint(50, 40).is_worth_shrinking(Room::Short, 0));
        assert!(!footprint(50, 40).is_worth_shrinking(Room::Short, 8 << 20));
        assert!(!Footprint { free_bytes: 0, ..footprint(50, 40) }.is_worth_shrinking(Room::Exhausted, 0));
        assert!(!footprint(5000, 300).is_worth_shrinking(Room::Short, 0));
    }
}
