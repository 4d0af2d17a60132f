//! The storage nodes' part in jobs: planning, handing out splits, serving their bytes, and publishing.

mod admin;
mod boundaries;
mod check;
mod coordinator;
mod deliver;
mod input;
mod local_path;
mod output;
mod plan;
mod publish;
mod read_plan;
mod slicing;
mod stream;

use std::sync::Arc;

use ebb_core::id::Uid;
use ebb_core::job::ledger::{Job, Ledger, LedgerPhase};
use ebb_protocol::tls::Identity;
use ebb_protocol::transport::Router;
use ebb_runtime::serve::register;
use prometheus::{Histogram, HistogramOpts, Registry};

pub(crate) use self::local_path::LocalPath;
pub(crate) use self::stream::Streams;
use crate::blocks::Blocks;
use crate::meta::Meta;
use crate::objects::Objects;
use crate::peers::Peers;
use crate::pins::Pins;
use crate::{Error, Result};

#[derive(Clone)]
pub(crate) struct Jobs {
    peers: Arc<Peers>,
    meta: Meta,
    blocks: Arc<Blocks>,
    pins: Arc<Pins>,
    objects: Objects,
    coordinated: Arc<coordinator::CoordinatedJobs>,
    read_plans: Arc<read_plan::ReadPlans>,
    streams: Arc<Streams>,
    check_seconds: Histogram,
}

impl Jobs {
    pub fn new(
        peers: Arc<Peers>,
        meta: Meta,
        blocks: Arc<Blocks>,
        pins: Arc<Pins>,
        objects: Objects,
        streams: Arc<Streams>,
        registry: &Registry,
    ) -> Self {
        let seconds =
            HistogramOpts::new("ebb_node_input_check_duration_seconds", "How long checks of a job's whole input take.");
        let check_seconds = register(registry, Histogram::with_opts(seconds));
        Self {
            peers,
            meta,
            blocks,
            pins,
            objects,
            coordinated: Arc::default(),
            read_plans: Arc::default(),
            streams,
            check_seconds,
        }
    }

    pub fn routes(&self, router: &mut Router) {
        admin::routes(router, self);
        coordinator::routes(router, self);
        input::routes(router, self);
        output::routes(router, self);
    }

    /// Reads the job's row, and gives the row's version with it.
    async fn load(&self, ledger: Ledger) -> Result<Option<(Uid, Job)>> {
        self.meta.record(ledger.route(), ledger.job()).await
    }

    /// Every call of a worker passes here, so a job's credential opens nothing once the job has ended.
    async fn running(&self, ledger: Ledger) -> Result<(Uid, Job)> {
        self.load(ledger).await?.filter(|(_, job)| job.phase == LedgerPhase::Running).ok_or_else(ended)
    }
}

fn ledger_of(caller: Identity) -> Result<Ledger> {
    match caller {
        Identity::Job(job) => Ok(Ledger(job)),
        _ => Err(ended()),
    }
}

/// The error by which a worker learns that its job is over.
fn ended() -> Error {
    Error::Denied("the job is not running".into())
}

fn changed_meanwhile() -> Error {
    Error::Unavailable("the job changed meanwhile".into())
}
