//! A node's disk. A simulation puts its own in its place.

mod cache;
mod disk;
mod watched;

pub use self::disk::{Condition, Disk, File, Mode, Space};
pub(crate) use self::disk::{Folder, replace_file};
pub(crate) use self::watched::Watched;
