//! What is at a path. A folder exists while any key is within it, its own empty marker included.

use bytes::Bytes;
use ebb_core::format::Record;
use ebb_core::object::{Index, Listed, Object, Query};
use futures::{StreamExt, stream};
use http::{Response, StatusCode};
use s3s::Body;
use serde_json::{Value, json};

use super::{Call, Fault, HdfsPath, Result, json_reply, reply};
use crate::objects::{self, Entry, Objects};

pub(super) const PAGE: usize = 1000;
const MAX_BUCKETS: usize = 10_000;

pub(super) enum Found {
    File(Box<Entry>),
    Folder,
    Nothing,
}

/// The status of a file or a folder. Access goes by the token alone, so the owner and the mode are fixed.
fn describe(objects: &Objects, name: &str, file: Option<&Object>) -> Value {
    let map = objects.peers.map();
    let modified = file.map_or(0, |file| file.modified.0);
    json!({
        "pathSuffix": name,
        "type": if file.is_some() { "FILE" } else { "DIRECTORY" },
        "length": file.map_or(0, |file| file.size),
        "blockSize": file.map_or(0, |_| super::blocks::block_size(&map)),
        "replication": u8::from(file.is_some()),
        "modificationTime": modified,
        "accessTime": modified,
        "owner": "ebb",
        "group": "ebb",
        "permission": if file.is_some() { "666" } else { "777" },
    })
}

/// Some of a folder's entries.
struct FolderPage {
    statuses: Vec<Value>,
    /// The key or common prefix after which the next page begins, or `None` on the last page.
    next: Option<String>,
}

impl FolderPage {
    /// Reads the entries of the folder at `path` that come `after` a key or a common prefix.
    async fn read(objects: &Objects, path: &HdfsPath, after: Option<&str>) -> objects::Result<Self> {
        let prefix = &path.folder();
        let query = Query { prefix, delimiter: "/", after, limit: PAGE };
        let listed = objects.page(path.bucket.id, Index::Objects, query).await?;
        let mut statuses = Vec::new();
        for Listed { name, row } in &listed.items {
            let name = name[prefix.len()..].trim_end_matches('/');
            let file = row.as_ref().map(|row| Object::from_bytes(&row.value)).transpose()?;
            // A key may have these names in it, but no path can.
            if !["", ".", ".."].contains(&name) {
                statuses.push(describe(objects, name, file.as_ref()));
            }
        }
        Ok(Self { statuses, next: listed.continues_after().map(|last| last.name.clone()) })
    }

    /// A listing that is complete with `statuses`.
    fn only(statuses: Vec<Value>) -> Self {
        Self { statuses, next: None }
    }

    fn into_listing(self) -> Value {
        json!({"FileStatuses": {"FileStatus": self.statuses}})
    }

    fn into_batch(self) -> Value {
        // Clients only ask whether any entries remain.
        let remaining = u8::from(self.next.is_some());
        json!({"DirectoryListing": {"partialListing": self.into_listing(), "remainingEntries": remaining}})
    }
}

/// Writes all of a folder's entries as the elements of a JSON array, a page at a time.
struct ListingWriter {
    objects: Objects,
    path: HdfsPath,
    after: Option<String>,
    is_finished: bool,
    has_written_entry: bool,
}

impl ListingWriter {
    fn new(objects: Objects, path: HdfsPath) -> Self {
        Self { objects, path, after: None, is_finished: false, has_written_entry: false }
    }

    /// Gives the text of the next page, and the writer for the pages after it.
    async fn next(mut self) -> objects::Result<Option<(Bytes, Self)>> {
        if self.is_finished {
            return Ok(None);
        }
        let page = FolderPage::read(&self.objects, &self.path, self.after.as_deref()).await?;
        let mut text = String::new();
        for status in page.statuses {
            if self.has_written_entry {
                text.push(',');
            }
            text.push_str(&status.to_string());
            self.has_written_entry = true;
        }
        self.is_finished = page.next.is_none();
        self.after = page.next;
        Ok(Some((Bytes::from(text), self)))
    }
}

/// What a path holds, itself included.
struct ContentSummary {
    files: u64,
    folders: usize,
    bytes: u64,
}

/// Counts the folders that `key` lies in and that the key before it in order does not.
fn new_folders(key: &str, previous: &str) -> usize {
    let shared_bytes = key.bytes().zip(previous.bytes()).take_while(|(ours, theirs)| ours == theirs).count();
    key.bytes().skip(shared_bytes).filter(|&byte| byte == b'/').count()
}

impl Call {
    pub(super) async fn find(&self, path: &HdfsPath) -> Result<Found> {
        if path.is_bucket() {
            return Ok(Found::Folder);
        }
        if let Some(entry) = self.objects.stat(&path.bucket, &path.key).await? {
            return Ok(Found::File(entry.into()));
        }
        let within = self.objects.list(path.bucket.id, &path.folder(), None, 1).await?;
        Ok(if within.items.is_empty() { Found::Nothing } else { Found::Folder })
    }

    /// Gives the file at a path that must exist, or `None` if it is a folder.
    async fn existing(&self, path: &HdfsPath) -> Result<Option<Object>> {
        match self.find(path).await? {
            Found::File(entry) => Ok(Some(entry.object)),
            Found::Folder => Ok(None),
            Found::Nothing => Err(Fault::missing(format!("File does not exist: {path}"))),
        }
    }

    pub(super) async fn file(&self, path: &HdfsPath) -> Result<Object> {
        self.existing(path).await?.ok_or_else(|| Fault::missing(format!("Path is not a file: {path}")))
    }

    /// Answers an `operation` on the root, whose folders are the buckets that the token may read.
    pub(super) async fn root(&self, operation: &str) -> Result<Value> {
        let buckets = self.objects.buckets(&self.scope, "", "", MAX_BUCKETS).await?;
        let statuses =
            buckets.items.iter().map(|bucket| describe(&self.objects, self.scope.name_of(bucket), None)).collect();
        Ok(match operation {
            "LISTSTATUS" => FolderPage::only(statuses).into_listing(),
            "LISTSTATUS_BATCH" => FolderPage::only(statuses).into_batch(),
            _ => json!({"FileStatus": describe(&self.objects, "", None)}),
        })
    }

    pub(super) async fn status(&self, path: &HdfsPath) -> Result<Value> {
        let file = self.existing(path).await?;
        Ok(json!({"FileStatus": describe(&self.objects, "", file.as_ref())}))
    }

    /// The listing of a file has that file alone, with no name.
    fn page_of_file(&self, file: &Object) -> FolderPage {
        FolderPage::only(vec![describe(&self.objects, "", Some(file))])
    }

    /// Lists all entries in one reply, which is made a page at a time.
    pub(super) async fn list(&self, path: HdfsPath) -> Result<Response<Body>> {
        if let Some(file) = self.existing(&path).await? {
            return Ok(json_reply(self.page_of_file(&file).into_listing()));
        }
        let pages = stream::try_unfold(ListingWriter::new(self.objects.clone(), path), ListingWriter::next);
        let text = |text: &'static str| stream::iter([Ok(text.into())]);
        let all = text(r#"{"FileStatuses":{"FileStatus":["#).chain(pages).chain(text("]}}"));
        let body = crate::s3::read::body(all.boxed()).await?;
        Ok(reply(StatusCode::OK, body.into()))
    }

    /// Lists one page of entries.
    pub(super) async fn batch(&self, path: &HdfsPath) -> Result<Value> {
        if let Some(file) = self.existing(path).await? {
            return Ok(self.page_of_file(&file).into_batch());
        }
        let after = self.start_after(path).await?;
        let page = FolderPage::read(&self.objects, path, after.as_deref()).await?;
        Ok(page.into_batch())
    }

    /// The key or common prefix after which a batch begins. The client sends back the bare name of the last entry, but
    /// a folder sorts as if a slash followed its name.
    async fn start_after(&self, folder: &HdfsPath) -> Result<Option<String>> {
        let Some(name) = self.text("startafter").filter(|name| !name.is_empty()) else { return Ok(None) };
        let last = folder.child(name);
        match self.find(&last).await? {
            Found::Folder => Ok(Some(last.folder())),
            Found::File(_) | Found::Nothing => Ok(Some(last.key)),
        }
    }

    pub(super) async fn summary(&self, path: &HdfsPath) -> Result<Value> {
        let ContentSummary { files, folders, bytes } = match self.existing(path).await? {
            Some(file) => ContentSummary { files: 1, folders: 0, bytes: file.size },
            None => self.summarise_folder(path).await?,
        };
        let code = self.objects.peers.map().redundancy;
        let consumed = bytes / code.data as u64 * (code.data + code.parity) as u64;
        Ok(json!({"ContentSummary": {
            "length": bytes,
            "fileCount": files,
            "directoryCount": folders,
            "spaceConsumed": consumed,
            "quota": -1,
            "spaceQuota": -1,
        }}))
    }

    async fn summarise_folder(&self, path: &HdfsPath) -> Result<ContentSummary> {
        let mut summary = ContentSummary { files: 0, folders: 1, bytes: 0 };
        let mut last_key = path.folder();
        loop {
            let page = self.objects.list(path.bucket.id, &path.folder(), Some(&last_key), PAGE).await?;
            for Entry { key, object } in page.items {
                summary.folders += new_folders(&key, &last_key);
                let is_folder_marker = key.ends_with('/');
                if !is_folder_marker {
                    summary.files += 1;
                }
                summary.bytes += object.size;
                last_key = key;
            }
            if !page.more {
                return Ok(summary);
            }
        }
    }
}
