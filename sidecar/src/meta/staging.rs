//! What a learner has been sent so far: part of a whole copy, or of a patch for its own.
//!
//! It lies in tables beside the learner's copy, which changes in one commit at the end. Until then the learner keeps
//! whatever it had, since the map may still count on that copy.

use ebb_core::id::ShardId;
use ebb_core::meta::{Change, CopyProgress, Key, Row};
use ebb_protocol::calls::metadata::Batch;
use minicbor::{Decode, Encode};
use redb::{ReadableTable, TableDefinition};

use super::committer::Writing;
use super::discard::discard;
use super::error::StoreResult;
use super::replica::Rows;
use super::row::pack;

/// What a learner is being sent, from pool version 2. Before that it is always a whole copy, which cannot resume.
#[derive(Clone, Debug, PartialEq, Encode, Decode)]
pub(super) enum StagedTransfer {
    #[n(0)]
    Copy(#[n(0)] CopyProgress),
    #[n(1)]
    Patch,
}

/// The name of a table of changes: each is a packed row, or `None` for its removal.
struct Changes(String);

impl Changes {
    fn of(shard: ShardId) -> Self {
        Self(format!("patch/{shard}"))
    }

    fn table(&self) -> TableDefinition<'_, &'static [u8], Option<&'static [u8]>> {
        TableDefinition::new(&self.0)
    }
}

/// One shard's staged rows, and the field of its state that describes them.
pub(super) struct Staging<'a> {
    pub writing: &'a Writing,
    pub shard: ShardId,
    pub staged: &'a mut Option<StagedTransfer>,
}

impl Staging<'_> {
    pub fn discard(&mut self) -> StoreResult<()> {
        *self.staged = None;
        discard_tables(self.writing, self.shard)
    }

    pub fn begin(&mut self, staged: StagedTransfer) -> StoreResult<()> {
        self.discard()?;
        *self.staged = Some(staged);
        Ok(())
    }

    pub fn add_batch(&mut self, batch: &Batch) -> StoreResult<()> {
        match self.staged {
            Some(StagedTransfer::Patch) => return self.add_to_patch(&batch.changes),
            Some(StagedTransfer::Copy(progress)) => progress.position = batch.position,
            None => {}
        }
        Rows::incoming(self.shard).change(&self.writing.txn, batch.changes.iter().map(|(key, row)| (key, row.as_ref())))
    }

    /// Adds the next rows of a whole copy.
    pub fn add_rows(&mut self, rows: &[(Key, Row)]) -> StoreResult<()> {
        if let (Some(StagedTransfer::Copy(progress)), Some((last, _))) = (&mut *self.staged, rows.last()) {
            progress.next = last.clone().next();
        }
        Rows::incoming(self.shard).change(&self.writing.txn, rows.iter().map(|(key, row)| (key, Some(row))))
    }

    pub fn add_to_patch(&mut self, changes: &[Change]) -> StoreResult<()> {
        let mut patch = self.writing.txn.open_table(Changes::of(self.shard).table())?;
        for (key, row) in changes {
            let packed = row.as_ref().map(|row| pack(&key.0, row));
            patch.insert(&key.0[..], packed.as_deref())?;
        }
        Ok(())
    }

    /// Makes what has been staged the learner's copy, or a part of it.
    pub fn finish(&mut self) -> StoreResult<()> {
        match self.staged {
            Some(StagedTransfer::Patch) => self.merge_patch()?,
            Some(StagedTransfer::Copy(_)) | None => self.replace_copy()?,
        }
        self.discard()
    }

    fn merge_patch(&self) -> StoreResult<()> {
        let patch = self.writing.txn.open_table(Changes::of(self.shard).table())?;
        let mut rows = self.writing.txn.open_table(Rows::of(self.shard).table())?;
        for change in patch.iter()? {
            let (key, packed) = change?;
            match packed.value() {
                Some(packed) => rows.insert(key.value(), packed)?,
                None => rows.remove(key.value())?,
            };
        }
        Ok(())
    }

    fn replace_copy(&self) -> StoreResult<()> {
        let rows = Rows::of(self.shard);
        let incoming = Rows::incoming(self.shard);
        self.writing.txn.open_table(incoming.table())?;
        discard(self.writing, &rows)?;
        self.writing.txn.rename_table(incoming.table(), rows.table())?;
        Ok(())
    }
}

pub(super) fn discard_tables(writing: &Writing, shard: ShardId) -> StoreResult<()> {
    discard(writing, &Rows::incoming(shard))?;
    writing.txn.delete_table(Changes::of(shard).table())?;
    Ok(())
}
