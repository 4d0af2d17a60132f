//! A node's disk. A simulation puts its own in its place.

mod cache;
mod disk;

pub(crate) use self::disk::Folder;
pub use self::disk::{Disk, File, Mode};
