//! A node's disk. A simulation puts its own in its place.

mod cache;
mod disk;
mod watched;

pub use self::disk::{Disk, DiskCondition, File, OpenMode, Space};
pub(crate) use self::disk::{Folder, replace_file};
pub(crate) use self::watched::Watched;
