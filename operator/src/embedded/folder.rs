//! The embedded pool's folder, which stands in for the API server. Every change is atomic and synced.

use std::any::Any;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use ebb_crds::{Kind, StoragePool};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::core::ObjectMeta;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tempfile::NamedTempFile;

use super::error::{Error, Result, cannot};
use super::watch;
use crate::platform::{self, Resources, Secret, check_name};

/// The embedded pool's only namespace.
pub const NAMESPACE: &str = "default";
const FORMAT: &str = "1\n";
/// A directory with an empty file for each pool whose version is held.
const HOLDS: &str = "holds";

#[derive(Clone, Debug)]
pub struct Folder(PathBuf);

/// The locks that `ebb up` holds while it runs.
pub struct Occupancy {
    /// This lock keeps a second `ebb up` out.
    _up: File,
    /// This lock shows other commands that the pool runs. They take it for a moment, so `ebb up` waits for it.
    _running: File,
}

/// `None` if there is no such file.
pub(super) fn read(path: &Path) -> Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Ok(bytes) => Ok(Some(bytes)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(cannot("read", path)(error)),
    }
}

/// `None` if there is no such file.
pub(super) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let Some(json) = read(path)? else { return Ok(None) };
    let value = serde_json::from_slice(&json).map_err(|source| Error::Malformed { path: path.into(), source })?;
    Ok(Some(value))
}

/// Makes the names in `dir` durable.
pub(super) fn sync_dir(dir: &Path) -> io::Result<()> {
    File::open(dir)?.sync_all()
}

/// Makes a folder that only its owner can enter, with its parents, and syncs their names.
pub(super) fn make_dir(path: &Path) -> Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    let Some(parent) = path.parent() else { return Ok(()) };
    make_dir(parent)?;
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(cannot("create", path))?;
    sync_dir(parent).map_err(cannot("create", path))
}

pub(super) fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    let dir = path.parent().expect("a file has a folder");
    make_dir(dir)?;
    let replace = || {
        let mut file = NamedTempFile::new_in(dir)?;
        file.write_all(bytes)?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        sync_dir(dir)
    };
    replace().map_err(cannot("write", path))
}

pub(super) fn write_json(path: &Path, value: &impl Serialize) -> Result<()> {
    let json = serde_json::to_vec_pretty(value).map_err(io::Error::from).map_err(cannot("write", path))?;
    write(path, &json)
}

pub(super) fn remove_file(path: &Path) -> Result<()> {
    fs::remove_file(path).map_err(cannot("delete", path))
}

pub(super) fn remove_dir(path: &Path) -> Result<()> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result.map_err(cannot("delete", path)),
    }
}

/// Whether `dir` is absent, or holds no more than a new file system does.
fn is_unused(dir: &Path) -> bool {
    let Ok(mut entries) = fs::read_dir(dir) else { return true };
    entries.all(|entry| entry.is_ok_and(|entry| entry.file_name() == "lost+found"))
}

/// The metadata that an API server would give a new resource.
fn new_metadata(name: String) -> ObjectMeta {
    ObjectMeta {
        name: Some(name),
        namespace: Some(NAMESPACE.into()),
        uid: Some(ebb_runtime::new_uid().to_string()),
        creation_timestamp: Some(Time(Timestamp::now())),
        ..Default::default()
    }
}

impl Folder {
    /// Opens the folder of an embedded pool, or makes one of a folder that is empty or absent.
    pub fn create(dir: &Path) -> Result<Self> {
        let dir = std::path::absolute(dir).map_err(cannot("find", dir))?;
        if is_unused(&dir) {
            write(&dir.join("format"), FORMAT.as_bytes())?;
        }
        Self::open(&dir)
    }

    pub fn open(dir: &Path) -> Result<Self> {
        let Some(format) = read(&dir.join("format"))? else { return Err(Error::NotAPool { dir: dir.into() }) };
        if format != FORMAT.as_bytes() {
            return Err(Error::NewerFormat { dir: dir.into() });
        }
        Ok(Self(std::path::absolute(dir).map_err(cannot("find", dir))?))
    }

    pub(super) fn path(&self, kind: &str, name: &str) -> PathBuf {
        self.0.join(kind).join(name)
    }

    fn lock_file(&self, name: &str) -> Result<File> {
        let path = self.0.join(name);
        File::options().create(true).append(true).open(&path).map_err(cannot("open", &path))
    }

    /// Takes the folder for `ebb up`. It fails if another has it.
    pub fn occupy(&self) -> Result<Occupancy> {
        let up = self.lock_file("up.lock")?;
        let running = self.lock_file("running.lock")?;
        if up.try_lock().is_err() {
            return Err(Error::AlreadyRunning { dir: self.0.clone() });
        }
        running.lock().map_err(cannot("lock", &self.0))?;
        Ok(Occupancy { _up: up, _running: running })
    }

    /// This never waits, not even for an `ebb up` that is suspended.
    pub fn is_running(&self) -> bool {
        self.lock_file("running.lock").is_ok_and(|file| file.try_lock_shared().is_err())
    }

    /// Whether the pool's version was to be held when this release last applied the pool. That is kept beside the
    /// resource, since release 0.1.0 drops `spec.upgrade` whenever it rewrites the file, as `ebb fsck --deep` does.
    pub(super) fn has_hold(&self, pool: &StoragePool) -> bool {
        self.path(HOLDS, &pool.name_any()).try_exists().unwrap_or(true)
    }

    fn record_hold(&self, pool: &StoragePool) -> Result<()> {
        let path = self.path(HOLDS, &pool.name_any());
        if pool.has_hold() {
            return write(&path, b"");
        }
        if self.has_hold(pool) {
            remove_file(&path)?;
        }
        Ok(())
    }

    fn file_of<K: Kind>(&self, name: &str) -> platform::Result<PathBuf> {
        check_name::<K>(name)?;
        Ok(self.path(&K::plural(&()), &format!("{name}.json")))
    }

    /// Changes a resource while no other process does. A deleted resource goes once it has no finalizer.
    pub(super) fn update<K: Kind, T>(
        &self,
        name: &str,
        change: impl FnOnce(&mut Option<K>) -> platform::Result<T>,
    ) -> platform::Result<T> {
        let path = self.file_of::<K>(name)?;
        let turn = self.lock_file("resources.lock")?;
        turn.lock().map_err(cannot("lock", &self.0))?;
        let mut resource = read_json::<K>(&path)?;
        let result = change(&mut resource)?;
        match resource {
            Some(resource) if resource.meta().deletion_timestamp.is_some() && resource.finalizers().is_empty() => {
                remove_file(&path)?
            }
            Some(resource) => write_json(&path, &resource)?,
            None => {}
        }
        Ok(result)
    }
}

#[async_trait]
impl Resources for Folder {
    async fn get<K: Kind>(&self, _: &str, name: &str) -> platform::Result<Option<K>> {
        Ok(read_json(&self.file_of::<K>(name)?)?)
    }

    async fn list<K: Kind>(&self, _: &str) -> platform::Result<Vec<K>> {
        let Ok(entries) = fs::read_dir(self.0.join(&*K::plural(&()))) else { return Ok(Vec::new()) };
        let mut paths: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
        paths.retain(|path| path.extension() == Some("json".as_ref()));
        paths.sort();
        let mut resources = Vec::new();
        for path in paths {
            if let Some(resource) = read_json(&path)? {
                resources.push(resource);
            }
        }
        Ok(resources)
    }

    async fn apply<K: Kind>(&self, _: &str, resource: &K) -> platform::Result<()> {
        self.update::<K, _>(&resource.name_any(), |slot| {
            let old = slot.as_ref();
            resource.check(old)?;
            let mut meta = match old {
                Some(old) => old.meta().clone(),
                None => new_metadata(resource.name_any()),
            };
            if meta.deletion_timestamp.is_some() {
                return Err(Error::BeingDeleted.into());
            }
            let has_new_spec = old.is_none_or(|old| old.spec() != resource.spec());
            meta.generation = Some(meta.generation.unwrap_or(0) + i64::from(has_new_spec));
            meta.labels = resource.meta().labels.clone();
            meta.annotations = resource.meta().annotations.clone();

            let mut new = resource.clone();
            *new.meta_mut() = meta;
            *new.status_mut() = old.and_then(|old| old.status().cloned());
            if let Some(pool) = (&new as &dyn Any).downcast_ref::<StoragePool>() {
                self.record_hold(pool)?;
            }
            *slot = Some(new);
            Ok(())
        })
    }

    async fn annotate<K: Kind>(&self, resource: &K, key: &str, value: &str) -> platform::Result<()> {
        self.update::<K, _>(&resource.name_any(), |slot| {
            let stored = slot.as_mut().ok_or(Error::Deleted)?;
            stored.annotations_mut().insert(key.into(), value.into());
            Ok(())
        })
    }

    async fn delete<K: Kind>(&self, _: &str, name: &str) -> platform::Result<bool> {
        self.update::<K, _>(name, |slot| {
            let Some(resource) = slot else { return Ok(false) };
            if resource.is_protected_from_deletion() {
                return Err(Error::Protected.into());
            }
            resource.meta_mut().deletion_timestamp.get_or_insert(Time(Timestamp::now()));
            Ok(true)
        })
    }

    /// A Secret is a folder with one file for each field.
    async fn secret(&self, _: &str, name: &str) -> platform::Result<Option<Secret>> {
        let dir = self.path("secrets", name);
        let entries = match fs::read_dir(&dir) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            entries => entries.map_err(cannot("read", &dir))?,
        };
        let mut secret = Secret::new();
        for entry in entries {
            let entry = entry.map_err(cannot("read", &dir))?;
            let path = entry.path();
            let value = fs::read_to_string(&path).map_err(cannot("read", &path))?;
            secret.insert(entry.file_name().to_string_lossy().into(), value);
        }
        Ok(Some(secret))
    }

    fn changes<K: Kind>(&self, _: &str, _: Option<&str>) -> BoxStream<'static, ()> {
        let dir = self.0.join(&*K::plural(&()));
        let changes = make_dir(&dir).ok().and_then(|()| watch::changes(&dir).ok());
        changes.unwrap_or_else(|| stream::empty().boxed())
    }
}
