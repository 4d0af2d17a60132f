//! Checkpointing the shards that this node leads, in the passes that the operator orders.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ebb_core::catalogue::{self, Segment, Stripe, segment_key, stripe_key};
use ebb_core::checkpoint::{CheckpointRow, FragmentLayout, Kind, Stamp};
use ebb_core::format::{Record, Version};
use ebb_core::id::{NodeId, ShardId};
use ebb_core::meta::{Page, Position, Route, Span, Table, Totals};
use ebb_core::pool::{CheckpointReport, PoolMap};
use ebb_core::time::Timestamp;
use ebb_protocol::calls::checkpoints::{CheckpointStripe, PruneFragments};
use ebb_protocol::calls::metadata::primary_of;
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::Checkpoints;
use super::writer::FragmentWriter;
use crate::meta::Export;
use crate::{Error, Result};

/// Nothing scrubs a checkpoint, so it is replaced at this age even if its shard has not changed.
const LIFETIME: Duration = Duration::from_secs(24 * 60 * 60);
const ROWS_PER_FRAME: usize = 4096;

/// A complete checkpoint that this process has taken.
#[derive(Clone)]
struct Taken {
    stamp: Stamp,
    position: Position,
    layout: FragmentLayout,
    taken_at: Instant,
    /// How long it took to write, if that was in the last pass.
    work: Duration,
}

impl Taken {
    /// Whether this checkpoint still has every row of `export`, and a new one would be no safer.
    fn is_current(&self, export: &Export, shard: ShardId, map: &PoolMap) -> bool {
        let is_as_safe = FragmentLayout::choose(map, shard, &[]).is_none_or(|new| self.layout.is_as_safe_as(&new, map));
        let is_unchanged = self.position == export.position && self.stamp.since == export.stamp.since;
        is_unchanged && self.taken_at.elapsed() < LIFETIME && is_as_safe
    }
}

/// How the last pass went for one shard.
struct Visit {
    pass: Timestamp,
    /// The time that went into its checkpoint, or why it got none.
    outcome: Result<Duration, String>,
}

#[derive(Default)]
pub(super) struct CheckpointTaker {
    pass: watch::Sender<Option<Timestamp>>,
    visits: Mutex<BTreeMap<ShardId, Visit>>,
}

fn led_by(node: NodeId, map: &PoolMap) -> impl Iterator<Item = ShardId> {
    map.shards().filter(move |(_, replicas)| replicas.primary() == node).map(|(shard, _)| shard)
}

impl CheckpointTaker {
    /// Notes the pass that the operator has ordered. A pass is named by a time, and visits each shard once.
    pub fn order(&self, pass: Option<Timestamp>) {
        self.pass.send_if_modified(|current| std::mem::replace(current, pass) != pass);
    }

    /// A shard that `node` leads and has yet to visit in `pass`.
    fn next_shard(&self, node: NodeId, map: &PoolMap, pass: Timestamp) -> Option<ShardId> {
        let visits = self.visits.lock();
        led_by(node, map).find(|shard| visits.get(shard).is_none_or(|visit| visit.pass != pass))
    }

    pub fn describe(&self, node: NodeId, map: &PoolMap, report: &mut CheckpointReport) {
        let pass = *self.pass.borrow();
        report.finished_pass = pass.filter(|&pass| self.next_shard(node, map, pass).is_none());
        if report.finished_pass.is_none() {
            return;
        }
        let visits = self.visits.lock();
        for visit in led_by(node, map).filter_map(|shard| visits.get(&shard)) {
            match &visit.outcome {
                Ok(work) => report.pass_work += *work,
                Err(trouble) => report.pass_trouble = Some(trouble.clone()),
            }
        }
    }
}

pub(super) async fn run(checkpoints: Arc<Checkpoints>) {
    let taker = &checkpoints.taker;
    let mut passes = taker.pass.subscribe();
    let mut maps = checkpoints.peers.maps();
    let mut newest = BTreeMap::new();
    loop {
        let pass = *passes.borrow_and_update();
        maps.mark_unchanged();
        if let Some(pass) = pass {
            visit_shards(&checkpoints, pass, &mut newest).await;
        }
        tokio::select! {
            biased;
            _ = passes.changed() => {}
            changed = maps.changed() => if changed.is_err() { return },
        }
    }
}

/// `newest` has the last checkpoint that this process has taken of each shard.
async fn visit_shards(checkpoints: &Checkpoints, pass: Timestamp, newest: &mut BTreeMap<ShardId, Taken>) {
    let taker = &checkpoints.taker;
    while let Some(shard) = taker.next_shard(checkpoints.peers.id, &checkpoints.peers.map(), pass) {
        let outcome = match bring_up_to_date(checkpoints, shard, newest.get(&shard)).await {
            Ok(taken) => {
                // Pruning comes first, since the parity nodes may sleep as soon as the pass is reported as finished.
                prune(checkpoints, shard, &taken, newest.get(&shard)).await;
                let work = taken.work;
                newest.insert(shard, taken);
                Ok(work)
            }
            Err(error) => {
                tracing::warn!(%shard, %error, "could not checkpoint a metadata shard; will try again");
                Err(error.to_string())
            }
        };
        taker.visits.lock().insert(shard, Visit { pass, outcome });
    }
}

/// Gives a checkpoint that has every row of `shard`: the `last` one if that still does, or else a new one.
async fn bring_up_to_date(checkpoints: &Checkpoints, shard: ShardId, last: Option<&Taken>) -> Result<Taken> {
    let export = checkpoints.primaries.export(&checkpoints.store, shard).await?;
    let map = checkpoints.peers.map();
    if let Some(last) = last
        && last.is_current(&export, shard, &map)
    {
        return Ok(Taken { work: Duration::ZERO, ..last.clone() });
    }
    let stored = store(checkpoints, shard, Contents::Whole(&export)).await;
    checkpoints.task_counts.count("checkpoint", &stored);
    let Stored { layout, work } = stored?;
    Ok(Taken { stamp: export.stamp, position: export.position, layout, taken_at: Instant::now(), work })
}

/// Stores what this node, as a group coordinator, has just changed in the catalogue at `route`.
pub(crate) async fn amend(checkpoints: &Checkpoints, route: Route, changes: &[CheckpointRow]) -> Result<()> {
    if checkpoints.peers.map().version < Version::V2 {
        return Ok(());
    }
    let (shard, stamp) = present_stamp(checkpoints, route).await?;
    store(checkpoints, shard, Contents::Amendment { stamp, changes }).await?;
    Ok(())
}

/// Stores the rows of a stripe, unless it has gone. They are read after the stamp is taken, so that they undo no
/// earlier amendment.
pub(super) async fn amend_with_stripe(checkpoints: Arc<Checkpoints>, call: CheckpointStripe) -> Result<()> {
    let route = catalogue::route(call.group);
    let (shard, stamp) = present_stamp(&checkpoints, route).await?;
    let key = stripe_key(call.group, call.stripe);
    let Some((_, stripe)) = checkpoints.meta.record::<Stripe>(route, key.clone()).await? else { return Ok(()) };
    let row = |key, value| CheckpointRow { key, value, route: Some(route) };
    let mut changes = vec![row(key, stripe.to_bytes())];
    for piece in &stripe.pieces {
        changes.push(row(segment_key(piece.segment), Segment::Striped(stripe.id).to_bytes()));
    }
    store(&checkpoints, shard, Contents::Amendment { stamp, changes: &changes }).await?;
    Ok(())
}

/// The shard at `route`, which this node must lead, and its stamp.
async fn present_stamp(checkpoints: &Checkpoints, route: Route) -> Result<(ShardId, Stamp)> {
    let (shard, _) = primary_of(&checkpoints.peers.map(), route)?;
    let export = checkpoints.peers.retry(|_| checkpoints.primaries.export(&checkpoints.store, shard)).await?;
    Ok((shard, export.stamp))
}

#[derive(Clone, Copy)]
enum Contents<'a> {
    Whole(&'a Export),
    Amendment { stamp: Stamp, changes: &'a [CheckpointRow] },
}

struct Stored {
    layout: FragmentLayout,
    /// How long the attempt that succeeded took.
    work: Duration,
}

/// Writes a checkpoint, and starts again without any holder that fails.
async fn store(checkpoints: &Checkpoints, shard: ShardId, contents: Contents<'_>) -> Result<Stored> {
    let mut avoid = Vec::new();
    let mut failure = Error::Unavailable("too few nodes are awake to hold a checkpoint".into());
    while let Some(layout) = FragmentLayout::choose(&checkpoints.peers.map(), shard, &avoid) {
        let mut writer = FragmentWriter::new(&checkpoints.peers, shard, layout)?;
        let started = Instant::now();
        match write(&mut writer, contents).await {
            Ok(()) => return Ok(Stored { layout: writer.layout, work: started.elapsed() }),
            Err(error) => failure = error,
        }
        writer.abandon().await;
        if writer.failed.is_empty() {
            break;
        }
        avoid.extend(writer.failed);
    }
    Err(failure)
}

async fn write(writer: &mut FragmentWriter<'_>, contents: Contents<'_>) -> Result<()> {
    match contents {
        Contents::Whole(export) => {
            let objects = write_rows(writer, export).await?;
            writer.finish(export.stamp, Kind::Whole, objects).await
        }
        Contents::Amendment { stamp, changes } => {
            writer.add(changes.to_vec()).await?;
            writer.finish(stamp, Kind::Amendment, Totals::default()).await
        }
    }
}

/// Writes every row of `export`, and gives the count and the bytes of the objects that the rows describe.
async fn write_rows(writer: &mut FragmentWriter<'_>, export: &Export) -> Result<Totals> {
    let mut objects = Totals::default();
    let mut unread = Some(Span::all());
    while let Some(span) = unread {
        let Page { rows, more } = export.scan(span, ROWS_PER_FRAME).await?;
        unread = match rows.last() {
            Some((last, _)) if more => Some(Span::all().after(last)),
            _ => None,
        };
        let mut entries = Vec::new();
        for (key, row) in rows {
            if key.is_in(Table::Usage) {
                objects += Totals::from_bytes(&row.value)?;
            }
            entries.extend(CheckpointRow::kept(key, row)?);
        }
        writer.add(entries).await?;
    }
    Ok(objects)
}

/// Has the fragments of checkpoints older than `taken` deleted. A node that misses this call prunes at a later one.
async fn prune(checkpoints: &Checkpoints, shard: ShardId, taken: &Taken, last: Option<&Taken>) {
    let map = checkpoints.peers.map();
    let holders = match last {
        Some(last) if last.stamp == taken.stamp => return,
        Some(last) if last.layout == taken.layout && last.stamp.since == taken.stamp.since => &taken.layout.holders,
        // The older fragments may lie anywhere.
        _ => &Vec::from_iter(map.awake().map(|member| member.id)),
    };
    let call = PruneFragments { shard, newest: taken.stamp };
    join_all(holders.iter().map(|&holder| checkpoints.peers.call(holder, &call))).await;
}
