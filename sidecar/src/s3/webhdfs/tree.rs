//! MKDIRS, RENAME and DELETE. Each key changes atomically, and a folder one key after another.

use ebb_core::object::{Condition, Refusal};
use futures::{StreamExt, TryStreamExt, stream};

use super::status::{Found, PAGE};
use super::{Call, Fault, HdfsPath, Result};
use crate::objects::{Entry, Error};

const KEYS_AT_ONCE: usize = 32;

impl Call {
    /// Neither `path` nor any folder above it may be a file.
    pub(super) async fn require_no_file(&self, path: &HdfsPath) -> Result<()> {
        let mut path = path.clone();
        while !path.is_bucket() {
            if self.objects.stat(&path.bucket, &path.key).await?.is_some() {
                return Err(Fault::not_a_folder(format!("{path} is a file")));
            }
            path = path.parent();
        }
        Ok(())
    }

    /// Gives a folder a marker, so that it outlives what is in it.
    async fn keep_folder(&self, path: &HdfsPath) -> Result<()> {
        if path.is_bucket() || self.objects.stat(&path.bucket, &path.folder()).await?.is_some() {
            return Ok(());
        }
        let nothing = self.writer(path)?.finish().await?;
        match self.objects.put(&path.bucket, &path.folder(), nothing, Default::default(), &Condition::ABSENT).await {
            Ok(_) | Err(Error::Refused(Refusal::PreconditionFailed)) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    pub(super) async fn make_folder(&self, path: &HdfsPath) -> Result<()> {
        if let Found::File(_) = self.find(path).await? {
            return Err(Fault::exists(format!("{path} is a file")));
        }
        self.require_no_file(&path.parent()).await?;
        self.keep_folder(path).await
    }

    /// Applies `act` to every object within the folder at `path`, several at a time.
    async fn each_within<F: Future<Output = Result<()>>>(
        &self,
        path: &HdfsPath,
        act: impl Fn(Entry) -> F,
    ) -> Result<()> {
        let mut after = None;
        loop {
            let page = self.objects.list(path.bucket.id, &path.folder(), after.as_deref(), PAGE).await?;
            after = page.items.last().map(|entry| entry.key.clone());
            let acts = Vec::from_iter(page.items.into_iter().map(&act));
            stream::iter(acts).buffer_unordered(KEYS_AT_ONCE).try_collect::<()>().await?;
            if !page.more {
                return Ok(());
            }
        }
    }

    /// Whether the folder at `path` holds nothing but its own marker.
    async fn is_empty_folder(&self, path: &HdfsPath) -> Result<bool> {
        let marker = path.folder();
        let within = self.objects.list(path.bucket.id, &marker, Some(&marker), 1).await?;
        Ok(within.items.is_empty())
    }

    /// As in HDFS, the answer is false if there is nothing to delete. A bucket is never deleted.
    pub(super) async fn delete(&self, path: &HdfsPath) -> Result<bool> {
        let found = self.find(path).await?;
        if matches!(found, Found::Nothing) || path.is_bucket() {
            return Ok(false);
        }
        let bucket = &path.bucket;
        let delete = |key: String| async move { Ok(self.objects.delete(bucket, &key, &Condition::NONE).await?) };
        // A former tenant may write no marker, and may still delete.
        if self.objects.require_writable(&bucket.name).is_ok() {
            self.keep_folder(&path.parent()).await?;
        }
        if let Found::File(entry) = found {
            delete(entry.key).await?;
        } else if self.flag("recursive") {
            self.each_within(path, |entry| delete(entry.key)).await?;
        } else if self.is_empty_folder(path).await? {
            delete(path.folder()).await?;
        } else {
            return Err(Fault::not_empty(path));
        }
        Ok(true)
    }

    /// Moves the `listed` object, which is at or within `from`, to the same place at or within `to`.
    ///
    /// The new name is made first, and never over another object. The old name goes only if it still holds the same.
    async fn move_object(&self, listed: Entry, from: &HdfsPath, to: &HdfsPath) -> Result<()> {
        let key = format!("{}{}", to.key, &listed.key[from.key.len()..]);
        // A listing may be old by now.
        let Some(entry) = self.objects.stat(&from.bucket, &listed.key).await? else { return Ok(()) };
        let is_folder_marker = key.ends_with('/') && entry.object.size == 0;
        let headers = entry.object.headers.clone();
        match self.objects.link(&from.bucket, &entry, &to.bucket, &key, headers, &Condition::ABSENT).await {
            Ok(_) => {}
            Err(Error::Refused(Refusal::PreconditionFailed)) if is_folder_marker => {}
            Err(error) => return Err(error.into()),
        }
        self.objects.delete_exactly(&from.bucket, &entry).await?;
        Ok(())
    }

    /// Whether nothing is at `path`, and its parent is a folder.
    async fn is_vacant(&self, path: &HdfsPath) -> Result<bool> {
        let found = self.find(path).await?;
        let parent = self.find(&path.parent()).await?;
        Ok(matches!(found, Found::Nothing) && matches!(parent, Found::Folder))
    }

    /// As in HDFS, the answer is false if there is no source, or if the destination exists or has no parent. A
    /// destination that is a folder gets the source as its child.
    pub(super) async fn rename(&self, from: &HdfsPath, mut to: HdfsPath) -> Result<bool> {
        if self.text("renameoptions").is_some() {
            return Err(Fault::unsupported("RENAME takes no options"));
        }
        let source = self.find(from).await?;
        if matches!(source, Found::Nothing) || from.is_bucket() {
            return Ok(false);
        }
        if !to.is_same_as(from) && matches!(self.find(&to).await?, Found::Folder) {
            to = to.child(from.name());
        }
        if to.is_same_as(from) {
            return Ok(true);
        }
        if to.is_within(from) || !self.is_vacant(&to).await? {
            return Ok(false);
        }

        self.keep_folder(&from.parent()).await?;
        if let Found::File(entry) = source {
            self.move_object(*entry, from, &to).await?;
        } else {
            let moved = self.each_within(from, |entry| self.move_object(entry, from, &to)).await;
            moved.map_err(|fault| fault.final_after("the folder may be half moved"))?;
        }
        Ok(true)
    }
}
