//! The directory with this node's fragments of checkpoints. All of this blocks, except [`Fragments::sound`].
//!
//! A fragment is a segment file. The segment's first page holds the fragment's header, and its share of the stream
//! follows. It is written as a draft, which is synced and moved into the directory when its header arrives with the
//! last bytes.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ebb_core::catalogue::MAX_APPEND_BYTES;
use ebb_core::checkpoint::{FragmentHeader, Manifest, Stamp};
use ebb_core::format::Record;
use ebb_core::id::{SegmentId, ShardId};
use ebb_core::page::{self, PAYLOAD_BYTES};
use ebb_core::pool::Sizes;
use ebb_protocol::calls::checkpoints::{ReadFragment, WriteFragment};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::host::{Disk, File, OpenMode, Space};
use crate::{Error, Result};

const FOLDER: &str = "checkpoints";
const HEADER_BYTES: u64 = PAYLOAD_BYTES as u64;
/// A draft that has had no bytes for this long has been given up by its writer.
const DRAFT_LIFETIME: Duration = Duration::from_secs(2 * 60);
/// For this long after a read of a fragment has failed, a recovery is offered without it.
const DISTRUST_PERIOD: Duration = Duration::from_secs(10 * 60);

#[derive(Clone, Copy)]
struct Fragment {
    header: FragmentHeader,
    last_failed_read: Option<Instant>,
}

impl Fragment {
    fn new(header: FragmentHeader) -> Self {
        Self { header, last_failed_read: None }
    }

    fn is_trusted(&self) -> bool {
        self.last_failed_read.is_none_or(|failed_at| failed_at.elapsed() > DISTRUST_PERIOD)
    }
}

pub(super) struct Fragments {
    disk: Arc<dyn Disk>,
    finished: Mutex<BTreeMap<SegmentId, Fragment>>,
    /// When each unfinished fragment was last written to. It is locked for the whole of each change to the directory.
    drafts: Mutex<BTreeMap<SegmentId, Instant>>,
}

fn path(file: SegmentId) -> String {
    format!("{FOLDER}/{file}")
}

/// Drafts lie in the scratch directory, which is emptied at each start.
fn draft_path(file: SegmentId) -> String {
    format!("scratch/checkpoint-{file}")
}

impl Fragments {
    /// Finds the fragments on the disk. It never fails, since nothing in the directory may keep a node from starting.
    pub fn open(disk: Arc<dyn Disk>) -> Self {
        let names = disk.list(FOLDER).unwrap_or_else(|error| {
            tracing::warn!(%error, "cannot read the folder of checkpoints");
            Vec::new()
        });
        let fragments = Self { disk, finished: Mutex::default(), drafts: Mutex::default() };
        for file in names.iter().filter_map(|name| name.parse().ok()) {
            match fragments.read_header(file) {
                Ok(header) => {
                    fragments.finished.lock().insert(file, Fragment::new(header));
                }
                Err(Error::Damaged(cause)) => {
                    tracing::warn!(cause, "a piece of a checkpoint has no usable header, and is deleted");
                    fragments.remove(&path(file));
                }
                Err(error) => tracing::warn!(%file, %error, "cannot read a piece of a checkpoint"),
            }
        }
        fragments
    }

    /// The fragments that have not lately failed a read, of the checkpoints that are `wanted`.
    pub fn sound(&self, wanted: impl Fn(&Manifest) -> bool) -> Vec<FragmentHeader> {
        let finished = self.finished.lock();
        let sound = finished.values().filter(|fragment| fragment.is_trusted());
        sound.map(|fragment| fragment.header).filter(|header| wanted(&header.manifest)).collect()
    }

    /// Adds `bytes` to a draft, and finishes the fragment if the call has a header. After a failure the draft is gone.
    pub fn write(&self, call: WriteFragment, bytes: &[u8], sizes: Sizes) -> Result<()> {
        let file = call.file;
        let mut drafts = self.drafts.lock();
        if self.finished.lock().contains_key(&file) {
            // The call has been delivered twice.
            return Ok(());
        }
        self.remove_old_drafts(&mut drafts);
        let is_begun = drafts.remove(&file).is_some();
        if !is_begun && call.offset > 0 {
            return Err(Error::NotFound("the earlier part of a checkpoint's piece has gone".into()));
        }

        let mode = if is_begun { OpenMode::Write } else { OpenMode::Create };
        if let Err(error) = self.write_draft(&call, mode, bytes, sizes) {
            self.remove(&draft_path(file));
            return Err(error);
        }
        if call.header.is_none() {
            drafts.insert(file, Instant::now());
        }
        Ok(())
    }

    fn write_draft(&self, call: &WriteFragment, mode: OpenMode, bytes: &[u8], sizes: Sizes) -> Result<()> {
        self.require_room(bytes.len() as u64, sizes)?;
        let draft = self.disk.open(&draft_path(call.file), mode)?;
        write_pages(&*draft, call.file, HEADER_BYTES + call.offset, bytes)?;
        if let Some(header) = call.header {
            self.finish(&*draft, call.file, header)?;
        }
        Ok(())
    }

    /// Writes the header, syncs the draft, and moves it into the directory.
    fn finish(&self, draft: &dyn File, file: SegmentId, header: FragmentHeader) -> Result<()> {
        draft.write(0, &page::header(file))?;
        write_pages(draft, file, 0, &header.to_bytes())?;
        draft.sync()?;
        if self.finished.lock().is_empty() {
            // The directory may be new, or a full disk may have kept it from being made. Listing it makes it.
            self.disk.list(FOLDER)?;
            self.disk.sync_folder("")?;
        }
        self.disk.rename(&draft_path(file), &path(file))?;
        self.finished.lock().insert(file, Fragment::new(header));
        Ok(self.disk.sync_folder(FOLDER)?)
    }

    /// Checkpoints may use the part of the reserve that is for metadata, but not the room that compaction needs.
    fn require_room(&self, bytes: u64, sizes: Sizes) -> Result<()> {
        let Space { free_bytes, total_bytes } = self.disk.space()?;
        let capacity = total_bytes.min(sizes.node_bytes);
        if free_bytes < bytes + sizes.reserve(capacity) - Sizes::last_reserve(capacity) {
            return Err(Error::Full(format!("a node has only {free_bytes} bytes free")));
        }
        Ok(())
    }

    pub fn read(&self, ReadFragment { file, offset, len }: ReadFragment) -> Result<Bytes> {
        if len > MAX_APPEND_BYTES {
            return Err(Error::Invalid(format!("one read may have {MAX_APPEND_BYTES} bytes")));
        }
        let read = self.read_pages(file, HEADER_BYTES + offset, len);
        if read.is_err() {
            self.finished.lock().entry(file).and_modify(|fragment| fragment.last_failed_read = Some(Instant::now()));
        }
        read.map(Bytes::from)
    }

    fn read_header(&self, file: SegmentId) -> Result<FragmentHeader> {
        Ok(FragmentHeader::from_bytes(&self.read_pages(file, 0, HEADER_BYTES)?)?)
    }

    fn read_pages(&self, file: SegmentId, offset: u64, len: u64) -> Result<Vec<u8>> {
        let range = offset..offset + len;
        let mut pages = self.disk.open(&path(file), OpenMode::Read)?.read(page::file_range(range.clone()))?;
        page::unpack(file, range, &mut pages).map_err(|error| Error::Damaged(format!("checkpoint {file}: {error}")))?;
        Ok(pages)
    }

    pub fn abandon(&self, file: SegmentId) {
        let mut drafts = self.drafts.lock();
        if drafts.remove(&file).is_some() {
            self.remove(&draft_path(file));
        }
        if self.finished.lock().remove(&file).is_some() {
            self.remove(&path(file));
        }
    }

    /// Deletes the fragments of `shard` that are older than its `newest` checkpoint.
    pub fn prune(&self, shard: ShardId, newest: Stamp) {
        let mut drafts = self.drafts.lock();
        self.remove_old_drafts(&mut drafts);
        let is_superseded = |_: &SegmentId, fragment: &mut Fragment| {
            let manifest = fragment.header.manifest;
            manifest.shard == shard && manifest.stamp < newest
        };
        let superseded = Vec::from_iter(self.finished.lock().extract_if(.., is_superseded));
        for (file, _) in superseded {
            self.remove(&path(file));
        }
    }

    fn remove_old_drafts(&self, drafts: &mut BTreeMap<SegmentId, Instant>) {
        for (file, _) in drafts.extract_if(.., |_, written| written.elapsed() > DRAFT_LIFETIME) {
            self.remove(&draft_path(file));
        }
    }

    /// A failure is only logged, since a file that stays is found again at the next start.
    fn remove(&self, path: &str) {
        if let Err(error) = self.disk.remove(path)
            && error.kind() != io::ErrorKind::NotFound
        {
            tracing::warn!(path, %error, "cannot delete a piece of a checkpoint");
        }
    }
}

fn write_pages(draft: &dyn File, file: SegmentId, offset: u64, bytes: &[u8]) -> io::Result<()> {
    draft.write(page::file_range(offset..offset).start, &page::pack(file, offset, bytes))
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use ebb_core::checkpoint::{FragmentCode, Kind};
    use ebb_core::id::{Epoch, Uid};
    use ebb_core::time::Timestamp;

    use super::*;
    use crate::host::Folder;

    const SIZES: Sizes = Sizes { node_bytes: 1 << 20, block_bytes: 1 << 10, segment_bytes: 1 << 10 };
    const PAGE: [u8; PAYLOAD_BYTES] = [7; PAYLOAD_BYTES];

    fn open(dir: &Path) -> Fragments {
        let disk = Folder::occupy(dir).unwrap();
        disk.list("scratch").unwrap();
        Fragments::open(Arc::new(disk))
    }

    fn header(batches: u8) -> FragmentHeader {
        let manifest = Manifest {
            id: Uid([batches; 16]),
            shard: ShardId(3),
            stamp: Stamp { since: Epoch(4), batches: batches.into(), time: Timestamp(5) },
            kind: Kind::Whole,
            code: FragmentCode { data: 1, parity: 2 },
            stream_bytes: 6,
            objects: Default::default(),
        };
        FragmentHeader { manifest, index: 1 }
    }

    fn first_page(header: FragmentHeader) -> WriteFragment {
        WriteFragment { file: header.manifest.file(), offset: 0, header: None }
    }

    fn last_page(header: FragmentHeader) -> WriteFragment {
        WriteFragment { offset: PAGE.len() as u64, header: Some(header), ..first_page(header) }
    }

    #[test]
    fn a_header_keeps_its_bytes() {
        let stored = "028287500909090909090909090909090909090903830409058200808201020682000001";
        assert_eq!(hex::encode(header(9).to_bytes()), stored);
    }

    #[test]
    fn a_fragment_counts_only_when_it_is_whole_and_is_found_again_with_no_database() {
        let dir = tempfile::tempdir().unwrap();
        let fragments = open(dir.path());
        assert!(fragments.write(last_page(header(1)), &PAGE, SIZES).is_err());
        fragments.write(first_page(header(2)), &PAGE, SIZES).unwrap();
        for call in [first_page, first_page, last_page, last_page, first_page] {
            fragments.write(call(header(3)), &PAGE, SIZES).unwrap();
        }
        drop(fragments);

        let fragments = open(dir.path());
        assert_eq!(fragments.sound(|_| true), [header(3)]);
        let all = ReadFragment { file: header(3).manifest.file(), offset: 0, len: 2 * PAGE.len() as u64 };
        assert_eq!(fragments.read(all).unwrap(), PAGE.repeat(2));
    }

    #[test]
    fn a_damaged_fragment_is_no_longer_offered_and_only_older_ones_are_pruned() {
        let dir = tempfile::tempdir().unwrap();
        let fragments = open(dir.path());
        for batches in 1..=3 {
            fragments.write(first_page(header(batches)), &PAGE, SIZES).unwrap();
            fragments.write(last_page(header(batches)), &PAGE, SIZES).unwrap();
        }
        let file = header(3).manifest.file();
        fragments.disk.open(&path(file), OpenMode::Write).unwrap().write(9000, b"rot").unwrap();
        assert!(matches!(fragments.read(ReadFragment { file, offset: 0, len: 1 }), Err(Error::Damaged(_))));

        fragments.prune(ShardId(3), header(2).manifest.stamp);
        assert_eq!(fragments.sound(|_| true), [header(2)]);
        assert_eq!(fragments.disk.list(FOLDER).unwrap().len(), 2);
        fragments.abandon(file);
        assert_eq!(fragments.disk.list(FOLDER).unwrap().len(), 1);
    }
}
