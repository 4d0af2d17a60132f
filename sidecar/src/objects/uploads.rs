//! Multipart uploads.
//!
//! A part commits only while its upload's row stands, and completing or aborting removes that row. So
//! the part rows of a finished object never change, and a late part of an aborted upload leaves no row.

use ebb_core::format::Record;
use ebb_core::id::Uid;
use ebb_core::meta::{Txn, TxnResult};
use ebb_core::object::{
    Algorithm, Assembly, Bucket, Checksum, Condition, Headers, Layout, MAX_PARTS, Object, Part, PartSummary, Refusal,
    Retired, Upload, Wanted, rows, upload_id,
};
use ebb_runtime::{new_uid, now, spawn_blocking};
use futures::{StreamExt, TryStreamExt};

use super::digest::{composite_checksum, full_checksum, joined_etag};
use super::{ATTEMPTS, Entry, Error, Objects, Result, Written, check_key};
use crate::pins::Pin;

/// An upload that was in progress when it was looked up.
#[derive(Clone, Debug)]
pub(crate) struct OpenUpload {
    pub upload: Upload,
    bucket: Uid,
    bucket_name: String,
    key: String,
    version: Uid,
}

impl OpenUpload {
    /// The seed of each part's writer. All parts have the same, so that they agree on the node of each placement unit.
    pub fn seed(&self) -> u32 {
        u128::from_be_bytes(self.upload.id.0) as u32
    }

    /// A transaction that commits only if the upload is still in progress.
    fn still_open(&self) -> Txn {
        Txn::default().check(rows::upload(self.bucket, &self.key, self.upload.id), Some(self.version))
    }

    /// Adds to `txn` the removal of the upload's row, on condition that the upload is still in progress.
    fn end(&self, txn: Txn) -> Txn {
        let row = rows::upload(self.bucket, &self.key, self.upload.id);
        txn.check(row.clone(), Some(self.version)).delete(row)
    }
}

/// What a client says of the object that it wants an upload to become.
#[derive(Clone, Debug, Default)]
pub(crate) struct Completion {
    pub parts: Vec<Wanted>,
    pub condition: Condition,
    pub size: Option<u64>,
    pub checksum: Option<Checksum>,
}

impl Completion {
    /// Refuses an object that has another size or checksum than the client has stated.
    fn require_match(&self, size: u64, checksum: Option<&Checksum>) -> Result<(), Refusal> {
        if self.size.is_some_and(|stated| stated != size) {
            return Err(Refusal::Mismatch("size"));
        }
        let Some(stated) = &self.checksum else { return Ok(()) };
        match checksum {
            Some(actual) if actual.algorithm == stated.algorithm && actual.digest == stated.digest => Ok(()),
            _ => Err(Refusal::Mismatch("checksum")),
        }
    }
}

/// What the checksum of a multipart object is computed from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ChecksumKind {
    /// The object's bytes.
    FullObject,
    /// The checksums of the object's parts.
    Composite,
}

impl Objects {
    pub(crate) async fn start_upload(
        &self,
        bucket: &Bucket,
        key: &str,
        headers: Headers,
        algorithm: Option<Algorithm>,
        checksum_kind: ChecksumKind,
    ) -> Result<Uid> {
        check_key(key)?;
        self.require_writable(&bucket.name)?;
        let started = now();
        let full_checksum = checksum_kind == ChecksumKind::FullObject;
        let upload = Upload { id: upload_id(started, new_uid()), started, headers, algorithm, full_checksum };
        let txn = Txn::default().put(rows::upload(bucket.id, key, upload.id), &upload);
        // With no check of its own, it cannot be refused.
        let _: TxnResult =
            self.commit_unless_fenced(bucket, rows::route(bucket.id, key), txn, &Pin::new(&self.pins)).await?;
        Ok(upload.id)
    }

    pub(crate) async fn upload(&self, bucket: &Bucket, key: &str, id: Uid) -> Result<OpenUpload> {
        let found = self.record(rows::route(bucket.id, key), rows::upload(bucket.id, key, id)).await?;
        let (version, upload) = found.ok_or(Refusal::NoSuchUpload)?;
        Ok(OpenUpload { upload, bucket: bucket.id, bucket_name: bucket.name.clone(), key: key.into(), version })
    }

    pub(crate) async fn put_part(
        &self,
        open: &OpenUpload,
        number: u16,
        Written { content, pin, tiny }: Written,
    ) -> Result<()> {
        assert!(tiny.is_none(), "a part's writer writes all of its bytes to blocks");
        let reservation = self.reserve(&open.bucket_name, content.size).await?;
        let txn = open.still_open().put(rows::part(open.upload.id, number), &Part { number, modified: now(), content });
        let outcome = pin.commit(rows::route(open.bucket, &open.key), txn).await;
        let committed = self.settle(reservation, outcome.map_err(Error::from)).await?.is_committed();
        if committed { Ok(()) } else { Err(Refusal::NoSuchUpload.into()) }
    }

    /// Up to `limit` parts with numbers above `after`.
    pub(crate) async fn parts(&self, open: &OpenUpload, after: u16, limit: usize) -> Result<Vec<PartSummary>> {
        let span = rows::parts(open.upload.id).after(&rows::part(open.upload.id, after));
        let found = self.rows(rows::route(open.bucket, &open.key), span).take(limit);
        found.and_then(async |(_, row)| Ok(Part::from_bytes(&row.value)?.summary(row.version))).try_collect().await
    }

    pub(crate) async fn abort_upload(&self, open: &OpenUpload) -> Result<()> {
        let txn = Retired::Parts(open.upload.id).at(now(), open.end(Txn::default()));
        let committed = self.commits(rows::route(open.bucket, &open.key), txn).await?;
        if committed { Ok(()) } else { Err(Refusal::NoSuchUpload.into()) }
    }

    /// Makes the object. Asked again, it returns that object for as long as the key holds it.
    pub(crate) async fn complete_upload(
        &self,
        bucket: &Bucket,
        key: &str,
        id: Uid,
        completion: &Completion,
    ) -> Result<Object> {
        let etag = joined_etag(completion.parts.iter().map(|part| part.md5));
        let refusal = match self.assemble(bucket, key, id, completion).await {
            Err(refusal @ Error::Refused(_)) => refusal,
            result => return result,
        };
        let is_from_upload = |object: &Object| matches!(&object.layout, Layout::Parts(parts) if parts.upload == id);
        match self.stat(bucket, key).await? {
            Some(Entry { object, .. }) if object.etag == etag && is_from_upload(&object) => Ok(object),
            _ => Err(refusal),
        }
    }

    async fn assemble(&self, bucket: &Bucket, key: &str, id: Uid, completion: &Completion) -> Result<Object> {
        for _ in 0..ATTEMPTS {
            let open = self.upload(bucket, key, id).await?;
            let stored = self.parts(&open, 0, MAX_PARTS.into()).await?;
            let Assembly { parts, size, layout, txn } = Assembly::plan(id, &completion.parts, stored)?;
            let etag = joined_etag(parts.iter().map(|part| part.etag.md5));
            let checksum = checksum_of(&open.upload, completion, parts).await?;
            completion.require_match(size, checksum.as_ref())?;
            let object = Object {
                size,
                etag,
                modified: now(),
                checksum,
                headers: open.upload.headers.clone(),
                layout: Layout::Parts(layout),
                record_index: None,
            };
            if self.replace(bucket, key, &object, &completion.condition, open.end(txn), &Pin::new(&self.pins)).await? {
                return Ok(object);
            }
        }
        Err(Error::contended("upload"))
    }
}

/// Computes the checksum of the object that `parts` make. If the upload named no algorithm, it is a full-object
/// checksum in the algorithm that the completion states.
async fn checksum_of(upload: &Upload, completion: &Completion, parts: Vec<PartSummary>) -> Result<Option<Checksum>> {
    let algorithm = upload.algorithm.or(completion.checksum.as_ref().map(|stated| stated.algorithm));
    let is_full = upload.full_checksum || upload.algorithm.is_none();
    let compute = move || {
        let algorithm = algorithm?;
        if is_full { full_checksum(algorithm, &parts) } else { composite_checksum(algorithm, &parts) }
    };
    Ok(spawn_blocking(compute).await?)
}
