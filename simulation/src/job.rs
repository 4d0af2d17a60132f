//! A job that copies its lines, with workers that die, stall past their claim and give up.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ebb_core::id::{NodeId, Uid};
use ebb_core::job::ledger::Output;
use ebb_core::job::{CLAIM_LIFETIME, Terms};
use ebb_protocol::calls::Call;
use ebb_protocol::calls::jobs::{Advance, Forget, Path, Stage, coordinator};
use ebb_protocol::calls::worker::{Answer, Ask, Coordinate, ReadSplit, Reading, Run, WriteOutput};
use ebb_protocol::tls::Identity;
use ebb_protocol::transport::Client;
use rand::seq::IteratorRandom;
use tokio::time::sleep;

use crate::clients::{BUCKET, Clients};
use crate::life::Life;
use crate::network::client;
use crate::world::{World, note};

const ID: Uid = Uid([7; 16]);
const OBJECTS: usize = 6;
const PAUSE: Duration = Duration::from_millis(500);

fn input(object: usize) -> String {
    (0..400 * object).map(|line| format!("object {object} line {line:05}\n")).collect()
}

pub async fn store_input(clients: &Clients) {
    for object in 0..OBJECTS {
        clients.insist("PUT", &format!("in/{object}"), input(object).into()).await;
    }
}

/// Runs the job to its end, and requires each line in its output once.
pub async fn run(world: Arc<World>, clients: Arc<Clients>) {
    let life = Life::new(tracing::info_span!("job"), world.clock.clone());
    for _ in 0..2 {
        drop(life.run(Worker { world: world.clone(), client: client(&world, Identity::Job(ID), &life) }.work()));
    }
    let operator = client(&world, Identity::Operator, &life);
    let coordinator = || operator.peer("", coordinator(&world.map.lock(), ID).unwrap());
    let [input_path, output] = ["in/", "out/"].map(|prefix| Path { bucket: BUCKET.into(), prefix: prefix.into() });
    let (advance, mut deletion) =
        (Advance { job: ID, input: input_path, output, format: Default::default(), terms: Terms::default() }, None);
    loop {
        match coordinator().call(&advance).await {
            Ok(progress) if progress.stage == Stage::Complete => break,
            // A job keeps the input that it has fixed.
            Ok(progress) if progress.stage == Stage::Running => {
                _ = deletion.get_or_insert_with(|| tokio::spawn(delete(clients.clone(), "in/")))
            }
            Err(ebb_protocol::Error::Invalid(cause)) => panic!("the job can never succeed: {cause}"),
            other => tracing::debug!("the job: {other:?}"),
        }
        sleep(PAUSE).await;
    }

    let (names, mut output) = (list(&clients, "out/").await, Vec::new());
    for name in &names {
        output.extend(clients.insist("GET", name, Bytes::new()).await);
    }
    let (output, expected) = (String::from_utf8(output).unwrap(), String::from_iter((0..OBJECTS).map(input)));
    let mut lines = Vec::from_iter(output.lines());
    lines.sort_unstable();
    assert!(lines.into_iter().eq(expected.lines()), "the job wrote {} bytes for {}", output.len(), expected.len());
    assert!(names.iter().any(|name| name == "out/_SUCCESS"));
    while coordinator().call(&Forget { job: ID }).await.is_err() {
        sleep(PAUSE).await;
    }
    life.ended.cancel();
}

async fn list(clients: &Clients, prefix: &str) -> Vec<String> {
    let xml = clients.insist("GET", prefix, Bytes::new()).await;
    str::from_utf8(&xml).unwrap().split("<Key>").skip(1).map(|rest| rest.split('<').next().unwrap().into()).collect()
}

pub async fn delete(clients: Arc<Clients>, prefix: &str) {
    for name in list(&clients, prefix).await {
        clients.insist("DELETE", &name, Bytes::new()).await;
    }
}

struct Worker {
    world: Arc<World>,
    client: Client,
}

impl Worker {
    fn any_node(&self) -> NodeId {
        let map = self.world.map.lock();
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
            let mut run = Run { id: Uid(rand::random()), node: self.any_node(), resumes: 0, splits: Vec::new() };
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
