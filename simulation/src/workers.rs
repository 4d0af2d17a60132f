//! A job's workers. They copy their input, and die, stall past their claim and give up.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ebb_core::id::{NodeId, Uid};
use ebb_core::job::CLAIM_LIFETIME;
use ebb_core::job::ledger::Output;
use ebb_protocol::calls::Call;
use ebb_protocol::calls::worker::{Answer, Ask, Coordinate, ReadSplit, Reading, Run, WriteOutput};
use ebb_protocol::tls::Identity;
use ebb_protocol::transport::Client;
use rand::seq::IteratorRandom;
use tokio::time::sleep;

use crate::life::Life;
use crate::network::client;
use crate::tally::note;
use crate::world::World;

const WORKERS: usize = 2;
const PAUSE: Duration = Duration::from_millis(500);

/// Starts the workers, unless they run.
pub fn start(world: &Arc<World>, job: Uid, resumes: u32) {
    let mut running = world.workers.lock();
    if running.is_some() {
        return;
    }
    let life = running.insert(Life::new(tracing::info_span!("worker"), world.clock.clone()));
    for _ in 0..WORKERS {
        let worker = Worker { world: world.clone(), client: client(world, Identity::Job(job), life), resumes };
        drop(life.run(worker.work()));
    }
}

pub fn stop(world: &World) {
    if let Some(life) = world.workers.lock().take() {
        life.ended.cancel();
    }
}

struct Worker {
    world: Arc<World>,
    client: Client,
    /// How often the job had been resumed when this worker started.
    resumes: u32,
}

impl Worker {
    fn any_node(&self) -> NodeId {
        let map = self.world.map();
        map.members.iter().filter(|it| it.is_serving()).map(|it| it.id).choose(&mut rand::rng()).unwrap_or_default()
    }

    /// As a feeder does, it repeats a call whose outcome it does not know.
    async fn exchange<C: Call>(&self, call: &C, body: Bytes) -> Option<(C::Reply, Bytes)> {
        loop {
            match self.client.peer("", self.any_node()).exchange(call, body.clone()).await {
                Err(error) if error.is_transient() => sleep(PAUSE).await,
                result => return result.ok(),
            }
        }
    }

    async fn ask(&self, run: &Run, ask: Ask) -> Option<Answer> {
        let (answer, _) = self.exchange(&Coordinate { run: run.clone(), ask }, Bytes::new()).await?;
        if answer == Answer::Lost {
            note("lost run");
        }
        Some(answer).filter(|answer| *answer != Answer::Lost)
    }

    async fn work(self) {
        loop {
            let mut run = Run {
                id: Uid(rand::random()),
                node: self.any_node(),
                resumes: self.resumes,
                splits: Vec::new(),
                channel: None,
            };
            if self.attempt(&mut run).await.is_none() && !run.splits.is_empty() && rand::random_ratio(3, 4) {
                self.ask(&run, Ask::Abandon(None)).await;
            }
            sleep(PAUSE).await;
        }
    }

    async fn attempt(&self, run: &mut Run) -> Option<()> {
        let mut copied = Vec::new();
        while run.splits.len() < 2
            && let Answer::Split(grant) = self.ask(run, Ask::Claim(vec![run.node])).await?
        {
            run.splits.push(grant.split);
            let mut cursor = Some(Default::default());
            while let Some(at) = cursor {
                match self.exchange(&ReadSplit { grant, cursor: at, beside: run.node }, Bytes::new()).await? {
                    (Reading::Bytes { next, .. }, bytes) => (cursor, ()) = (next, copied.extend(bytes)),
                    (Reading::Blocked(segment, _), _) => {
                        return self
                            .ask(run, Ask::Damaged { split: grant.split, segment, begun: false })
                            .await
                            .and(None);
                    }
                }
            }
            sleep(Duration::from_millis(rand::random_range(0..2000))).await;
        }
        (!run.splits.is_empty() && rand::random_ratio(9, 10)).then_some(())?;
        let output = Output { run: run.id, blocks: 1, size: copied.len() as u64, md5: run.id.0 };
        self.exchange(&WriteOutput { run: run.id, block: 0 }, copied.into()).await?;
        if rand::random_ratio(1, 10) {
            sleep(CLAIM_LIFETIME + 4 * PAUSE).await;
        }
        self.ask(run, Ask::Commit { output, local_bytes: 0 }).await.map(drop)
    }
}
