//! How much room a disk leaves for metadata.
//!
//! A node whose database cannot grow ends, and even a read or a deletion needs a few new pages. So rows that users can
//! add without limit are refused while there is still room for the others.

use minicbor::{Decode, Encode};

use super::{Table, Txn, Write};

/// Room is short with less than this share of the disk free. New data is refused before that, at 5%.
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
    /// The free space of the database's disk.
    pub free_bytes: u64,
}

/// How a database returns its unused pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shrinking {
    /// Its pages move to the start of the file. That needs next to no room, but the node pauses until all have moved.
    InPlace,
    /// Its rows are copied into a new file while the node works.
    Rewrite,
}

impl Footprint {
    /// With up to this much in use, moving the pages takes hardly longer than the last step of a rewrite.
    const SMALL_BYTES: u64 = 4 << 20;
    /// With up to this much in use, the pause is borne if the disk has no room for a rewrite.
    const MAX_IN_PLACE_BYTES: u64 = 64 << 20;
    /// While the disk has room, a smaller gain is not worth the work.
    const LEAST_GAIN_BYTES: u64 = 16 << 20;

    /// Pages are moved before any are freed, and a write that finds no room ends the node.
    const WORKING_BYTES: u64 = 256 << 10;

    pub fn unused_bytes(self) -> u64 {
        self.file_bytes.saturating_sub(self.used_bytes)
    }

    /// `None` if it is not worthwhile or not possible. An earlier shrinking could not return `residue_bytes`.
    pub fn shrinking(self, room: Room, residue_bytes: u64) -> Option<Shrinking> {
        let least_gain = match room {
            Room::Ample => (self.file_bytes / 2).max(Self::LEAST_GAIN_BYTES),
            Room::Short | Room::Exhausted => self.file_bytes / 10,
        };
        if self.unused_bytes() <= residue_bytes + least_gain {
            return None;
        }
        // A copy must leave as much again for the rows that are written meanwhile.
        let fits_a_copy = room != Room::Exhausted && self.free_bytes >= 2 * self.used_bytes;
        let can_move_pages = self.used_bytes <= Self::MAX_IN_PLACE_BYTES && self.free_bytes >= Self::WORKING_BYTES;
        if fits_a_copy && self.used_bytes > Self::SMALL_BYTES {
            Some(Shrinking::Rewrite)
        } else {
            can_move_pages.then_some(Shrinking::InPlace)
        }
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

    fn footprint(file_mib: u64, used_mib: u64, free_mib: u64) -> Footprint {
        Footprint { file_bytes: file_mib << 20, used_bytes: used_mib << 20, free_bytes: free_mib << 20 }
    }

    #[test]
    fn a_database_shrinks_when_half_of_it_is_unused_or_sooner_on_a_full_disk() {
        assert!(footprint(100, 40, 1).shrinking(Room::Ample, 0).is_some());
        assert!(footprint(50, 40, 1).shrinking(Room::Ample, 0).is_none());
        assert!(footprint(50, 40, 1).shrinking(Room::Short, 0).is_some());
        assert!(footprint(50, 40, 1).shrinking(Room::Short, 8 << 20).is_none());
        assert!(footprint(50, 40, 0).shrinking(Room::Exhausted, 0).is_none());
    }

    #[test]
    fn a_large_database_is_rewritten_if_there_is_room_and_never_pauses_its_node_for_long() {
        assert_eq!(footprint(5000, 300, 600).shrinking(Room::Short, 0), Some(Shrinking::Rewrite));
        assert_eq!(footprint(5000, 300, 599).shrinking(Room::Short, 0), None);
        assert_eq!(footprint(5000, 60, 100).shrinking(Room::Short, 0), Some(Shrinking::InPlace));
        assert_eq!(footprint(5000, 3, 600).shrinking(Room::Ample, 0), Some(Shrinking::InPlace));
    }
}
