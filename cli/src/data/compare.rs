//! Whether a destination holds its source's bytes already. Sizes and times could agree by chance, so ETags decide.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::Result;
use md5::{Digest, Md5};

use super::Entry;
use super::transfer::{Sink, Source, part_bytes};

/// The MD5 of the next `limit` bytes of `file`.
fn md5_of_next(file: &mut File, limit: u64) -> std::io::Result<[u8; 16]> {
    let mut part = file.take(limit);
    let mut buffer = vec![0; 256 << 10];
    let mut md5 = Md5::new();
    while let len @ 1.. = part.read(&mut buffer)? {
        md5.update(&buffer[..len]);
    }
    Ok(md5.finalize().into())
}

/// The ETag that a file would have if it were uploaded in one request.
fn whole_etag(path: &Path) -> std::io::Result<String> {
    Ok(hex::encode(md5_of_next(&mut File::open(path)?, u64::MAX)?))
}

/// The ETag that a file of `size` bytes would have in the parts that `ebb cp` makes.
fn multipart_etag(path: &Path, size: u64) -> std::io::Result<String> {
    let mut file = File::open(path)?;
    let parts = size.div_ceil(part_bytes(size));
    let mut md5_of_parts = Md5::new();
    for _ in 0..parts {
        md5_of_parts.update(md5_of_next(&mut file, part_bytes(size))?);
    }
    Ok(format!("{}-{parts}", hex::encode(md5_of_parts.finalize())))
}

/// Whether the file at `path` has the bytes of `object`. A file that cannot be read has not.
async fn is_copy(path: &Path, object: &Entry) -> Result<bool> {
    let Ok(metadata) = path.metadata() else { return Ok(false) };
    let size = metadata.len();
    if !metadata.is_file() || object.size != Some(size) {
        return Ok(false);
    }
    let Some(theirs) = &object.etag else { return Ok(false) };
    let path = path.to_path_buf();
    let is_multipart = theirs.contains('-');
    let etag = move || if is_multipart { multipart_etag(&path, size) } else { whole_etag(&path) };
    let ours = tokio::task::spawn_blocking(etag).await?;
    Ok(ours.is_ok_and(|ours| ours == theirs.trim_matches('"')))
}

pub(super) async fn is_there(source: &Source<'_>, sink: &Sink<'_>) -> Result<bool> {
    match (source, sink) {
        (Source::Object(_, object), Sink::File(path)) => is_copy(path, object).await,
        (_, Sink::Object(bucket, key)) => {
            let Some(theirs) = bucket.first(key).await?.filter(|object| object.key == *key) else { return Ok(false) };
            match source {
                Source::File { path, .. } => is_copy(path, &theirs).await,
                Source::Object(_, ours) => Ok(ours.size == theirs.size && ours.etag == theirs.etag),
                Source::Stdin => Ok(false),
            }
        }
        _ => Ok(false),
    }
}
