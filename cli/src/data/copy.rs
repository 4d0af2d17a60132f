//! `ebb cp`: what is copied to where.

use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures::stream::{self, LocalBoxStream};
use futures::{StreamExt, TryStreamExt};
use indicatif::ProgressBar;
use tokio::sync::Semaphore;
use walkdir::WalkDir;

use super::Path;
use super::bucket::{Bucket, Entry, PIECE_BYTES};
use super::transfer::{Sink, Source, transfer};
use crate::progress;
use crate::session::{Reach, Session};

const FILES_AT_ONCE: usize = 16;
/// Each of these has several pieces in memory.
const LARGE_FILES_AT_ONCE: usize = 2;
const MAX_FAILURES: usize = 100;

#[derive(Clone, Debug)]
pub enum Place {
    Stream,
    Local(PathBuf),
    Remote(Path),
}

impl FromStr for Place {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "-" => Ok(Self::Stream),
            _ if text.contains("://") => text.parse().map(Self::Remote),
            _ => Ok(Self::Local(text.into())),
        }
    }
}

#[derive(clap::Args)]
pub struct Copy {
    /// Files, s3://DATASET/KEY or - for a stream; the last is the destination
    #[arg(required = true, num_args = 2.., value_name = "PATH")]
    pub places: Vec<Place>,
    /// Copy the contents of folders, but for files that are there already
    #[arg(long, short)]
    pub recursive: bool,
    /// A file that lists the byte offsets at which the source's records start, for the format Offsets
    #[arg(long, value_name = "FILE", conflicts_with = "recursive")]
    pub offsets: Option<PathBuf>,
}

/// Something to copy.
struct Item<'a> {
    source: Source<'a>,
    /// The item's name within a destination that is a folder.
    name: String,
}

/// What became of one item.
enum Outcome {
    Copied,
    /// The destination had the same bytes already.
    WasThere,
}

impl Copy {
    pub async fn run(self, session: &Session<impl Reach>) -> Result<()> {
        let mut buckets = Vec::new();
        for place in &self.places {
            buckets.push(match place {
                Place::Remote(path) => Some(Bucket::open(session, &path.bucket).await?),
                _ => None,
            });
        }
        ensure!(buckets.iter().any(Option::is_some), "one side must be s3://DATASET/KEY");
        let (target, sources) = self.places.split_last().context("name a source and a destination")?;
        let target = Target::new(target, buckets[sources.len()].as_ref(), self.recursive || sources.len() > 1)?;
        if self.recursive {
            refuse_copy_into_itself(sources, target.place)?;
        }
        let is_one_upload = sources.len() == 1 && target.bucket.is_some();
        ensure!(self.offsets.is_none() || is_one_upload, "--offsets describes one source that is copied to s3://");

        let copier = Copier {
            offsets: self.offsets.as_deref().map(super::records::read_offsets).transpose()?,
            may_be_there: self.recursive && target.may_have_contents().await?,
            bar: progress::bytes(),
            large_files: Semaphore::new(LARGE_FILES_AT_ONCE),
        };
        let items =
            stream::iter(sources.iter().zip(&buckets)).flat_map(|(place, bucket)| self.items(place, bucket.as_ref()));
        let mut results = items
            .and_then(|item| std::future::ready(target.sink(&item.name).map(|sink| (item.source, sink))))
            .map_ok(|(source, sink)| copier.copy(source, sink))
            .try_buffer_unordered(FILES_AT_ONCE);

        let mut failures = 0;
        let mut skipped: u64 = 0;
        while let Some(result) = results.next().await {
            if failures >= MAX_FAILURES {
                break;
            }
            match result {
                Ok(Outcome::Copied) => {}
                Ok(Outcome::WasThere) => skipped += 1,
                Err(error) if !self.recursive && sources.len() == 1 => return Err(error),
                Err(error) => {
                    copier.bar.suspend(|| eprintln!("ebb: {error:#}"));
                    failures += 1;
                }
            }
        }
        copier.bar.finish_and_clear();
        if skipped > 0 {
            eprintln!("{skipped} were there already");
        }
        ensure!(failures < MAX_FAILURES, "stopped after {failures} failures");
        ensure!(failures == 0, "all but {failures} were copied");
        Ok(())
    }

    /// All that is to be copied from one source.
    fn items<'a>(&self, place: &'a Place, bucket: Option<&'a Bucket>) -> LocalBoxStream<'a, Result<Item<'a>>> {
        match (place, bucket) {
            (Place::Remote(path), Some(bucket)) => {
                let recursive = self.recursive;
                let is_wanted = move |object: &Entry| std::future::ready(!(recursive && is_folder_marker(object)));
                let objects = bucket.select(path, recursive).try_filter(is_wanted);
                objects.map_ok(move |object| object_item(bucket, path, object)).boxed_local()
            }
            (Place::Local(root), _) if root.is_dir() && !self.recursive => {
                stream::iter([Err(anyhow!("{} is a folder: add -r", root.display()))]).boxed_local()
            }
            (Place::Local(root), _) => stream::iter(files(root)).boxed_local(),
            _ => stream::iter([Ok(Item { source: Source::Stdin, name: String::new() })]).boxed_local(),
        }
    }
}

fn refuse_copy_into_itself(sources: &[Place], target: &Place) -> Result<()> {
    for source in sources {
        if let (Place::Remote(from), Place::Remote(to)) = (source, target) {
            let is_within = from.bucket == to.bucket && to.folder().starts_with(&from.folder());
            ensure!(!is_within, "cannot copy {from} into itself");
        }
    }
    Ok(())
}

/// What the copies of one command share.
struct Copier {
    offsets: Option<Arc<[u64]>>,
    /// Whether each item is first compared with what the destination has.
    may_be_there: bool,
    bar: ProgressBar,
    large_files: Semaphore,
}

impl Copier {
    async fn copy(&self, source: Source<'_>, sink: Sink<'_>) -> Result<Outcome> {
        self.bar.inc_length(source.size());
        let _permit = if source.size() > PIECE_BYTES { self.large_files.acquire().await.ok() } else { None };
        if self.may_be_there && super::compare::is_there(&source, &sink).await? {
            self.bar.inc(source.size());
            return Ok(Outcome::WasThere);
        }
        transfer(&source, sink, self.offsets.clone(), &self.bar).await?;
        Ok(Outcome::Copied)
    }
}

/// Some clients mark a folder with an empty object, which is no file.
fn is_folder_marker(object: &Entry) -> bool {
    object.key.ends_with('/') && object.size == Some(0)
}

/// An object is named by its key within the folder `path`, or else by the last part of its key.
fn object_item<'a>(bucket: &'a Bucket, path: &Path, object: Entry) -> Item<'a> {
    let last_part = object.key.rsplit('/').next().unwrap_or_default();
    let name = object.key.strip_prefix(&path.folder()).unwrap_or(last_part).to_string();
    Item { source: Source::Object(bucket, object), name }
}

/// The file at `root`, or all files under it. Links are followed.
fn files<'a>(root: &'a std::path::Path) -> impl Iterator<Item = Result<Item<'a>>> {
    let item = move |entry: walkdir::Result<walkdir::DirEntry>| {
        let entry = entry.map_err(|error| anyhow!("{error}"))?;
        let path = entry.path();
        ensure!(entry.depth() == 0 || entry.file_type().is_file(), "{} is not a regular file", path.display());
        let name = if entry.depth() == 0 { entry.file_name() } else { path.strip_prefix(root)?.as_os_str() };
        let name =
            name.to_str().with_context(|| format!("the name of {} is not UTF-8, as a key must be", path.display()))?;
        let source = Source::File { path: path.into(), size: entry.metadata()?.len() };
        Ok(Item { source, name: name.to_string() })
    };
    let walk = WalkDir::new(root).follow_links(true).into_iter();
    walk.filter(|entry| !entry.as_ref().is_ok_and(|entry| entry.file_type().is_dir())).map(item)
}

/// The destination of a copy.
struct Target<'a> {
    place: &'a Place,
    bucket: Option<&'a Bucket>,
    is_folder: bool,
}

impl<'a> Target<'a> {
    fn new(place: &'a Place, bucket: Option<&'a Bucket>, several: bool) -> Result<Self> {
        let is_folder = match place {
            Place::Stream if several => bail!("only one object can be copied to stdout: see `ebb cat`"),
            Place::Stream => false,
            Place::Local(path) => several || path.is_dir() || path.as_os_str().as_encoded_bytes().ends_with(b"/"),
            Place::Remote(path) => several || path.key == path.folder(),
        };
        Ok(Self { place, bucket, is_folder })
    }

    /// `false` only for a folder of a bucket that is known to be empty.
    async fn may_have_contents(&self) -> Result<bool> {
        match (self.place, self.bucket) {
            (Place::Remote(path), Some(bucket)) => Ok(bucket.first(&path.folder()).await?.is_some()),
            _ => Ok(true),
        }
    }

    /// Where the item with this `name` goes.
    fn sink(&self, name: &str) -> Result<Sink<'a>> {
        ensure!(!(self.is_folder && name.is_empty()), "the source has no name: give the destination one");
        Ok(match (self.place, self.bucket) {
            (Place::Remote(path), Some(bucket)) if self.is_folder => Sink::Object(bucket, path.folder() + name),
            (Place::Remote(path), Some(bucket)) => Sink::Object(bucket, path.key.clone()),
            (Place::Local(dir), _) if self.is_folder => {
                let is_plain = name.split('/').all(|part| !["", ".", ".."].contains(&part));
                ensure!(is_plain, "the key {name:?} cannot be a path within {}", dir.display());
                Sink::File(dir.join(name))
            }
            (Place::Local(path), _) => Sink::File(path.clone()),
            _ => Sink::Stdout,
        })
    }
}
