//! Moving one file or object, in bounded memory. A destination gets all of it or nothing.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::{Bytes, BytesMut};
use ebb_core::object::MAX_PARTS;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use indicatif::ProgressBar;
use tokio_util::io::ReaderStream;

use super::bucket::{Bucket, Entry, PIECE_BYTES};
use super::records::RecordMarker;

const READ_BYTES: usize = 1 << 20;

pub(super) enum Source<'a> {
    Stdin,
    File { path: PathBuf, size: u64 },
    Object(&'a Bucket, Entry),
}

pub(super) enum Sink<'a> {
    Stdout,
    File(PathBuf),
    Object(&'a Bucket, String),
}

impl Source<'_> {
    pub fn size(&self) -> u64 {
        match self {
            Self::Stdin => 0,
            Self::File { size, .. } => *size,
            Self::Object(_, object) => object.size.unwrap_or(0),
        }
    }

    async fn bytes(&self) -> Result<BoxStream<'_, Result<Bytes>>> {
        Ok(match self {
            Self::Stdin => ReaderStream::with_capacity(tokio::io::stdin(), READ_BYTES).err_into().boxed(),
            Self::File { path, size } => {
                let unreadable = move |error| anyhow::anyhow!("cannot read {}: {error}", path.display());
                let file = tokio::fs::File::open(path).await.map_err(unreadable)?;
                ReaderStream::with_capacity(file, (*size as usize).clamp(16 << 10, READ_BYTES))
                    .map_err(unreadable)
                    .boxed()
            }
            Self::Object(bucket, object) => bucket.read(object),
        })
    }
}

/// The size of the parts in which an object of `size` bytes is uploaded.
pub(super) fn part_bytes(size: u64) -> u64 {
    size.div_ceil(MAX_PARTS.into()).next_multiple_of(PIECE_BYTES).max(PIECE_BYTES)
}

pub(super) async fn transfer(
    source: &Source<'_>,
    sink: Sink<'_>,
    offsets: Option<Arc<[u64]>>,
    bar: &ProgressBar,
) -> Result<()> {
    let mut bytes = source.bytes().await?.inspect_ok(|bytes| bar.inc(bytes.len() as u64)).boxed();
    match sink {
        Sink::Stdout => {
            bytes.try_for_each(async |bytes| Ok(std::io::stdout().write_all(&bytes)?)).await?;
            Ok(std::io::stdout().flush()?)
        }
        Sink::File(path) => {
            download(&mut bytes, &path).await.with_context(|| format!("cannot write {}", path.display()))
        }
        Sink::Object(bucket, key) => {
            let marker = RecordMarker::new(bucket.format, bucket.block_bytes(), offsets);
            upload(bucket, &key, parts(bytes, part_bytes(source.size()) as usize), marker).await
        }
    }
}

/// Writes an object in one request if it has one part, and otherwise as a multipart upload.
async fn upload(
    bucket: &Bucket,
    key: &str,
    mut parts: BoxStream<'_, Result<Bytes>>,
    mut marker: RecordMarker,
) -> Result<()> {
    let first = parts.try_next().await?.unwrap_or_default();
    let Some(second) = parts.try_next().await? else {
        let is_last = true;
        return bucket.put(key, marker.headers(&first, is_last)?, first).await;
    };
    // Each part is sent once the next has been read, so that the last is known to be so.
    let rest = stream::iter([Ok(second)]).chain(parts);
    let marked = stream::try_unfold((Some(first), rest, marker), async |(part, mut rest, mut marker)| {
        let Some(part) = part else { return Ok(None) };
        let next = rest.try_next().await?;
        let headers = marker.headers(&part, next.is_none())?;
        let state = (next, rest, marker);
        Ok(Some(((headers, part), state)))
    });
    bucket.put_parts(key, marked).await
}

async fn download(bytes: &mut BoxStream<'_, Result<Bytes>>, path: &Path) -> Result<()> {
    // A device or a pipe is written to, not replaced.
    if path.metadata().is_ok_and(|existing| !existing.is_file()) {
        let file = std::fs::File::options().write(true).open(path)?;
        return bytes.try_for_each(async |bytes| Ok((&file).write_all(&bytes)?)).await;
    }
    let dir = path.parent().filter(|dir| *dir != "").unwrap_or(".".as_ref());
    std::fs::create_dir_all(dir)?;
    let file =
        tempfile::Builder::new().prefix(".ebb-").permissions(PermissionsExt::from_mode(0o666)).tempfile_in(dir)?;
    bytes.try_for_each(async |bytes| Ok(file.as_file().write_all(&bytes)?)).await?;
    Ok(file.persist(path).map(drop).map_err(|error| error.error)?)
}

/// The same bytes in parts of `size`, and a last that is shorter but not empty.
fn parts(bytes: BoxStream<'_, Result<Bytes>>, size: usize) -> BoxStream<'_, Result<Bytes>> {
    stream::try_unfold((bytes.fuse(), Bytes::new()), move |(mut bytes, mut rest)| async move {
        let mut part = BytesMut::new();
        while part.len() < size {
            if rest.is_empty() {
                let Some(more) = bytes.try_next().await? else { break };
                rest = more;
            }
            part.extend_from_slice(&rest.split_to(rest.len().min(size - part.len())));
        }
        Ok((!part.is_empty()).then(|| (part.freeze(), (bytes, rest))))
    })
    .fuse()
    .boxed()
}
