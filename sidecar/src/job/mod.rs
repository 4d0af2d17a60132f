//! The storage nodes' part in jobs: planning, handing out splits, serving their bytes, and publishing.

mod admin;
mod check;
mod coordinator;
mod edges;
mod input;
mod output;
mod plan;
mod portion;
mod publish;
mod stream;

use std::sync::Arc;

use ebb_core::id::Uid;
use ebb_core::job::ledger::{Job, Ledger, Phase};
use ebb_protocol::tls::Identity;
use ebb_protocol::transport::Router;
use ebb_runtime::serve::register;
use prometheus::{Histogram, HistogramOpts};

use crate::objects::Objects;
use crate::{Error, Node, Result};

#[derive(Clone)]
struct Jobs {
    node: Arc<Node>,
    objects: Objects,
    coordinated: Arc<coordinator::Coordinated>,
    portions: Arc<portion::Portions>,
    streams: Arc<stream::Streams>,
    check_seconds: Histogram,
}

pub(crate) fn routes(router: &mut Router, node: &Arc<Node>) {
    let seconds =
        HistogramOpts::new("ebb_node_input_check_duration_seconds", "How long checks of a job's whole input take.");
    let jobs = Jobs {
        node: node.clone(),
        objects: Objects::new(node.clone()),
        coordinated: Arc::default(),
        portions: Arc::default(),
        streams: stream::Streams::start(router, node),
        check_seconds: register(&node.registry, Histogram::with_opts(seconds)),
    };
    admin::routes(router, &jobs);
    coordinator::routes(router, &jobs);
    input::routes(router, &jobs);
    output::routes(router, &jobs);
}

impl Jobs {
    /// The job with the version of its row.
    async fn load(&self, ledger: Ledger) -> Result<Option<(Uid, Job)>> {
        self.node.meta.record(ledger.route(), ledger.job()).await
    }

    /// Every call of a worker passes here, so a job's credential opens nothing once the job has ended.
    async fn running(&self, ledger: Ledger) -> Result<(Uid, Job)> {
        self.load(ledger).await?.filter(|(_, job)| job.phase == Phase::Running).ok_or_else(ended)
    }
}

fn ledger_of(caller: Identity) -> Result<Ledger> {
    match caller {
        Identity::Job(job) => Ok(Ledger(job)),
        _ => Err(ended()),
    }
}

fn ended() -> Error {
    Error::Denied("the job is not running".into())
}
