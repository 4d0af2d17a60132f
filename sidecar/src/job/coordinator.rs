//! Handing out splits and committing runs, on the primary of the job's ledger.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use bytes::Bytes;
use ebb_core::extent::Extent;
use ebb_core::format::Record;
use ebb_core::id::{NodeId, Uid};
use ebb_core::job::health::InputHealth;
use ebb_core::job::ledger::{BadObject, Counter, Failure, Ledger, Output, Pending};
use ebb_core::job::{Dispatch, JobConfig, MAX_RUN_SPLITS, Rules, Split, Taker};
use ebb_core::meta::{Span, Totals};
use ebb_protocol::calls::jobs::{AwaitNews, Relocated, coordinator};
use ebb_protocol::calls::worker::{Answer, Ask, Channel, Coordinate, Rejection, Run};
use ebb_protocol::transport::{Access, Router};
use ebb_runtime::now;
use futures::TryStreamExt;
use parking_lot::Mutex;
use tokio::sync::{MappedMutexGuard, MutexGuard, Notify};
use tokio::time::timeout;

use super::{Jobs, changed_meanwhile, ended, ledger_of};
use crate::{Error, Result};

const MAX_FAILURE_CHARS: usize = 4096;

/// The jobs that this node coordinates, by their ids.
#[derive(Default)]
pub(super) struct CoordinatedJobs(Mutex<HashMap<Uid, Arc<CoordinatedJob>>>);

impl CoordinatedJobs {
    pub fn forget(&self, ledger: Ledger) {
        self.0.lock().remove(&ledger.0);
    }
}

#[derive(Default)]
pub(super) struct CoordinatedJob {
    /// This lock is held for each of the operator's calls, so that they take turns.
    pub steps: tokio::sync::Mutex<()>,
    pub config: Mutex<JobConfig>,
    /// What a worker beside each node has last said that it reads over.
    pub channels: Mutex<BTreeMap<NodeId, Channel>>,
    /// Wakes the calls of [`AwaitNews`].
    news: Notify,
    /// The state is `None` until it is read from the ledger, and again whenever it may differ from the ledger.
    state: tokio::sync::Mutex<Option<State>>,
}

#[derive(Default)]
pub(super) struct State {
    pub dispatch: Dispatch,
    pub input_health: InputHealth,
}

/// A worker calls any node. That node passes the call on to the job coordinator.
pub(super) fn routes(router: &mut Router, jobs: &Jobs) {
    router.route_raw(Access::Job, jobs, async |jobs: Jobs, caller, call: Coordinate, _| {
        let ledger = ledger_of(caller)?;
        let is_own_claim = matches!(call.ask, Ask::Claim(_)) && call.run.node == jobs.peers.id;
        let warm = if is_own_claim { jobs.streams.warm() } else { Vec::new() };
        let relocated = |_| Relocated { job: ledger.0, call: call.clone(), warm: warm.clone() };
        Ok((jobs.meta.ask(ledger.route(), relocated).await?, Bytes::new()))
    });
    router.route(Access::Pool, jobs, async |jobs: Jobs, Relocated { job, call, warm }| {
        jobs.coordinate(Ledger(job), call.run, call.ask, &warm).await
    });
    router.route(Access::Operator, jobs, async |jobs: Jobs, AwaitNews { job }| jobs.await_news(Ledger(job)).await);
}

impl Jobs {
    /// Fails unless this node coordinates the job. It also forgets the jobs that have moved to other nodes.
    pub(super) fn coordinated_job(&self, ledger: Ledger) -> Result<Arc<CoordinatedJob>> {
        let map = self.peers.map();
        let is_ours = |job: Uid| coordinator(&map, job) == Ok(self.peers.id);
        let mut jobs = self.coordinated.0.lock();
        jobs.retain(|&job, _| is_ours(job));
        if !is_ours(ledger.0) {
            return Err(Error::Moved("another node coordinates the job".into()));
        }
        Ok(jobs.entry(ledger.0).or_default().clone())
    }

    /// Locks the job's state, and first reads it from the ledger if need be.
    pub(super) async fn state<'a>(
        &self,
        ledger: Ledger,
        coordinated_job: &'a CoordinatedJob,
    ) -> Result<MappedMutexGuard<'a, State>> {
        let mut guard = coordinated_job.state.lock().await;
        if guard.is_none() {
            *guard = Some(self.load_state(ledger).await?);
        }
        Ok(MutexGuard::map(guard, Option::get_or_insert_default))
    }

    async fn await_news(&self, ledger: Ledger) -> Result<bool> {
        self.running(ledger).await?;
        let coordinated_job = self.coordinated_job(ledger)?;
        // This comes before the look at the state, so that a commit between the two is not missed.
        let news = coordinated_job.news.notified();
        let is_finished = self.state(ledger, &coordinated_job).await?.dispatch.is_finished();
        Ok(is_finished || timeout(AwaitNews::LONGEST_WAIT, news).await.is_ok())
    }

    /// Answers a run's call. `warm` is what the stream manager beside the worker has read ahead.
    async fn coordinate(&self, ledger: Ledger, run: Run, ask: Ask, warm: &[Extent]) -> Result<Answer> {
        let has_duplicates = || BTreeSet::from_iter(&run.splits).len() != run.splits.len();
        if run.splits.len() > MAX_RUN_SPLITS || has_duplicates() {
            return Err(Error::Invalid(format!("a run has at most {MAX_RUN_SPLITS} splits, each once")));
        }
        let (version, job) = self.running(ledger).await?;
        // A pod from before the job was resumed may outlive its deletion, and would fail the job as before.
        if run.resumes != job.resumes {
            return Err(ended());
        }
        let coordinated_job = self.coordinated_job(ledger)?;
        let map = self.peers.map();
        let config = *coordinated_job.config.lock();
        if map.member(run.node).is_some() {
            coordinated_job.channels.lock().insert(run.node, run.channel.unwrap_or(Channel::Tls));
        }
        let node = map.helped_by(run.node);
        let mut state = self.state(ledger, &coordinated_job).await?;
        let State { dispatch, input_health } = &mut *state;

        // Every call but the one that gives the run up renews the run's hold on its splits.
        let is_abandoning = matches!(ask, Ask::Abandon(_));
        if !is_abandoning && !dispatch.renew(run.id, node, &run.splits, now()) {
            return Ok(Answer::Lost);
        }
        match ask {
            Ask::Renew => Ok(Answer::Done),
            Ask::Abandon(cause) => {
                dispatch.release(run.id);
                if let Some(cause) = cause {
                    self.record_failure(ledger, version, &cause).await?;
                    coordinated_job.news.notify_waiters();
                }
                Ok(Answer::Done)
            }
            Ask::Claim(nodes_with_workers) => {
                let distance = |other| map.distance(node, other);
                let taker =
                    Taker { run: run.id, node, warm, nodes_with_workers: &nodes_with_workers, distance: &distance };
                let decode = input_health.decodes(dispatch, &config, map.redundancy.data, now());
                match dispatch.claim(&taker, Rules { stealing: config.stealing, decode }, now()) {
                    Some(grant) => Ok(Answer::Split(grant)),
                    None => Ok(Answer::Wait),
                }
            }
            Ask::Reject(rejection) => {
                require_held(&run, rejection.split)?;
                self.reject(ledger, version, rejection).await?;
                Ok(Answer::Done)
            }
            Ask::Damaged { split, segment, begun } => {
                require_held(&run, split)?;
                let must_wait = input_health.report(segment, split, &config, now());
                if must_wait {
                    Ok(Answer::Wait)
                } else if config.checks() && !begun && dispatch.give_back(run.id, split) {
                    Ok(Answer::Returned(split))
                } else {
                    Ok(Answer::Decode)
                }
            }
            Ask::Commit { output, local_bytes } => {
                let rows = dispatch.rows(&run.splits);
                let output = Output { run: run.id, ..output };
                let txn = ledger.commit(ledger.during(version), node, &rows, &output, local_bytes);
                let committed = self.meta.commits(ledger.route(), txn).await;
                if let Ok(true) = committed {
                    dispatch.finish(run.id, &run.splits);
                    if dispatch.is_finished() {
                        coordinated_job.news.notify_waiters();
                    }
                    return Ok(Answer::Done);
                }
                // After a refusal or an error, the state may differ from the ledger. The next call reads it again.
                drop(state);
                *coordinated_job.state.lock().await = None;
                committed?;
                Ok(Answer::Lost)
            }
        }
    }

    async fn load_state(&self, ledger: Ledger) -> Result<State> {
        let mut state = State::default();
        let mut rows = self.meta.rows(ledger.route(), Span::prefix(ledger.all_pending()));
        while let Some((key, row)) = rows.try_next().await? {
            let index = Ledger::index(&key);
            let pending = Pending::from_bytes(&row.value)?;
            state.input_health.add(index, &pending.segments);
            state.dispatch.add(index, row.version, pending);
        }
        Ok(state)
    }

    /// Names the slice's object as bad and leaves the slice out of later reads, in one transaction.
    pub(super) async fn reject(&self, ledger: Ledger, version: Uid, rejection: Rejection) -> Result<()> {
        let key = ledger.split(rejection.split);
        let row = self.meta.record::<Split>(ledger.route(), key.clone()).await?;
        let (split_version, mut split) = row.ok_or_else(ended)?;
        let Some(slice) = split.slices.get_mut(rejection.slice as usize) else {
            return Err(Error::Invalid("the split has no such slice".into()));
        };
        slice.rejected = true;
        let bad_object = BadObject::new(&slice.key, &rejection.cause);
        let txn = ledger.during(version).put(ledger.bad_object(&slice.key), &bad_object);
        let txn = txn.check(key.clone(), Some(split_version)).put(key, &split);
        if self.meta.commits(ledger.route(), txn).await? { Ok(()) } else { Err(changed_meanwhile()) }
    }

    async fn record_failure(&self, ledger: Ledger, version: Uid, cause: &str) -> Result<()> {
        let failure = Failure(cause.chars().take(MAX_FAILURE_CHARS).collect());
        let txn = ledger.during(version).put(ledger.failure(), &failure);
        let txn = txn.count(ledger.counter(Counter::Failures), Totals { count: 1, bytes: 0 });
        self.meta.commits(ledger.route(), txn).await?;
        Ok(())
    }
}

fn require_held(run: &Run, split: u32) -> Result<()> {
    if run.splits.contains(&split) { Ok(()) } else { Err(Error::Invalid("the run has no such split".into())) }
}
