//! Looking for damage in the metadata before a request or a failover meets it.
//!
//! A node reads every page of its database from the disk, and compares all replicas' copies of the shards that it
//! leads.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ebb_core::maintenance::has_policy;
use ebb_core::meta::Span;
use ebb_runtime::serve::register;
use ebb_runtime::spawn_blocking;
use futures::future::join_all;
use prometheus::{IntCounter, Registry};
use tokio::time::{Instant, sleep};

use super::checked::PAGE_BYTES;
use super::client::Meta;
use super::file;
use super::primary::Primary;
use super::server::Primaries;
use super::store::Store;
use crate::Result;
use crate::directives::CurrentDirectives;
use crate::host::{File, OpenMode};
use crate::peers::Peers;

/// The metadata is small beside the data, so it is scrubbed this often even if `repair.scrubInterval` is longer.
const LONGEST_INTERVAL: Duration = Duration::from_secs(24 * 60 * 60);
/// The time of the last scrub is not stored. So the first comes soon, and so does another try after a failure.
const FIRST_INTERVAL: Duration = Duration::from_secs(10 * 60);
/// How soon a change of `repair.scrubInterval` is noticed.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// After each step the scrub rests this many times as long as the step took.
const REST_PER_WORK: u32 = 9;

const BYTES_PER_STEP: u64 = 256 * PAGE_BYTES;
const ROWS_PER_STEP: usize = 1024;

pub(crate) struct Scrub {
    store: Arc<Store>,
    peers: Arc<Peers>,
    meta: Meta,
    directives: CurrentDirectives,
    has_checked_copies: AtomicBool,
    has_rotten_page: AtomicBool,
    completed: IntCounter,
}

impl Scrub {
    pub fn new(
        store: Arc<Store>,
        peers: Arc<Peers>,
        meta: Meta,
        directives: CurrentDirectives,
        registry: &Registry,
    ) -> Self {
        let completed = IntCounter::new("ebb_node_metadata_scrubs_total", "Scrubs of its metadata that have ended.");
        Self {
            store,
            peers,
            meta,
            directives,
            has_checked_copies: AtomicBool::default(),
            has_rotten_page: AtomicBool::default(),
            completed: register(registry, completed),
        }
    }

    /// Whether a page of the database differs from its checksum.
    pub fn has_rotten_page(&self) -> bool {
        self.has_rotten_page.load(Ordering::Relaxed)
    }

    pub(super) async fn run(self: Arc<Self>, primaries: Primaries) {
        self.check_own_copies().await;
        let mut longest_wait = FIRST_INTERVAL;
        loop {
            wait_until_due(&self.directives, longest_wait).await;
            match self.scrub(&primaries).await {
                Ok(()) => {
                    self.completed.inc();
                    longest_wait = LONGEST_INTERVAL;
                }
                Err(error) => {
                    tracing::info!(%error, "the scrub of the metadata was interrupted, and will be repeated");
                    longest_wait = FIRST_INTERVAL;
                }
            }
        }
    }

    pub fn has_checked_copies(&self) -> bool {
        self.has_checked_copies.load(Ordering::Relaxed)
    }

    /// A node that starts may have been given an old snapshot of its volume. So it has each of its copies compared
    /// with the others at once, where the shard's next write might be long in coming.
    async fn check_own_copies(&self) {
        let map = self.peers.map();
        let meta = self.meta.verified();
        let is_in_sync =
            |shard| self.peers.map().replicas(shard).is_some_and(|replicas| replicas.in_sync.contains(&self.peers.id));
        let check = async |shard| {
            while is_in_sync(shard) && meta.scan(map.route_to(shard), Span::all(), 1).await.is_err() {
                sleep(LOOK_INTERVAL).await;
            }
        };
        join_all(map.shards().map(|(shard, _)| check(shard))).await;
        self.has_checked_copies.store(true, Ordering::Relaxed);
    }

    async fn scrub(&self, primaries: &Primaries) -> Result<()> {
        if !are_pages_sound(&self.store).await? {
            let was_known = self.has_rotten_page.swap(true, Ordering::Relaxed);
            if !was_known {
                tracing::error!("a page of the database is damaged: the database will be replaced when that is safe");
            }
        }
        // One shard that cannot be read must not keep the others from their scrub.
        let mut outcome = Ok(());
        for primary in primaries.all() {
            outcome = outcome.and(compare_replicas(&primary).await);
        }
        outcome
    }
}

async fn wait_until_due(directives: &CurrentDirectives, longest_wait: Duration) {
    let started = Instant::now();
    loop {
        sleep(LOOK_INTERVAL).await;
        let directives = directives.get();
        let is_due_by_policy = has_policy(&directives) && started.elapsed() >= directives.policy.scrub_interval;
        if started.elapsed() >= longest_wait || is_due_by_policy {
            return;
        }
    }
}

/// Awaits `step`, and then rests in proportion to the time that it took.
async fn paced<T>(step: impl Future<Output = T>) -> T {
    let started = Instant::now();
    let result = step.await;
    sleep(started.elapsed().min(LOOK_INTERVAL) * REST_PER_WORK).await;
    result
}

async fn are_pages_sound(store: &Store) -> Result<bool> {
    let scrubbed = store.checked_file();
    let volume = store.volume.clone();
    let uncached: Arc<dyn File> = spawn_blocking(move || volume.open(file::NAME, OpenMode::Direct)).await??.into();
    for start in (0..scrubbed.checked_bytes()).step_by(BYTES_PER_STEP as usize) {
        let checked = scrubbed.clone();
        let uncached = uncached.clone();
        let check = move || checked.is_sound(&*uncached, start..start + BYTES_PER_STEP);
        let is_sound = paced(spawn_blocking(check)).await?;
        if !is_sound {
            // A file that shrinking has replaced meanwhile no longer matters.
            return Ok(!Arc::ptr_eq(&scrubbed, &store.checked_file()));
        }
    }
    Ok(true)
}

/// Reads a whole shard by verified reads. The primary notes any copy that differs, for its report to the operator.
async fn compare_replicas(primary: &Primary) -> Result<()> {
    let mut rest = Span::all();
    loop {
        let page = paced(primary.scan_verified(rest.clone(), ROWS_PER_STEP)).await?;
        match page.rows.last() {
            Some((last, _)) if page.more => rest = rest.after(last),
            _ => return Ok(()),
        }
    }
}
