//! Links that delay, lose and repeat messages, and that can be cut in one direction.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use ebb_core::id::NodeId;
use ebb_sidecar::rpc::{Client, Frame, Link, Network};
use ebb_sidecar::tls::Identity;
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::time::sleep;

use crate::life::Life;
use crate::world::World;

/// `None` stands for the operator and the workers.
pub type End = Option<NodeId>;

#[derive(Default)]
pub struct Weather {
    /// From where to where.
    pub cuts: BTreeSet<(End, End)>,
    /// The share of messages that are held up for seconds, and of those that are lost and that come twice.
    pub trouble: f64,
    pub trace: u64,
}

#[derive(Clone)]
struct Wire {
    world: Arc<World>,
    caller: Identity,
    life: Arc<Life>,
    callee: NodeId,
}

pub fn client(world: &Arc<World>, caller: Identity, life: &Arc<Life>) -> Client {
    Client(Arc::new(Wire { world: world.clone(), caller, life: life.clone(), callee: NodeId::default() }))
}

impl Network for Wire {
    fn link(self: Arc<Self>, _: &str, callee: NodeId) -> Arc<dyn Link> {
        Arc::new(Self { callee, ..Self::clone(&self) })
    }
}

impl Link for Wire {
    fn round_trip(&self, request: Frame, _: bool) -> BoxFuture<'_, io::Result<Frame>> {
        if self.life.ended.is_cancelled() {
            return std::future::pending().boxed();
        }
        if self.is_troubled() {
            let copy = self.clone().deliver(request.clone());
            tokio::spawn(sleep(Duration::from_millis(rand::random_range(0..5000))).then(|()| copy));
        }
        tokio::spawn(self.clone().deliver(request)).map(Result::unwrap).boxed()
    }
}

impl Wire {
    fn is_troubled(&self) -> bool {
        rand::random_bool(self.world.weather.lock().trouble)
    }

    async fn deliver(self, request: Frame) -> io::Result<Frame> {
        let (from, to, caller) =
            (if let Identity::Node(node) = self.caller { Some(node) } else { None }, Some(self.callee), self.caller);
        self.carry((from, to), &request).await?;
        let (life, storage) = self.world.running(self.callee).ok_or(ErrorKind::ConnectionRefused)?;
        let reply =
            life.run(async move { storage.answer(caller, request).await }).await.ok_or(ErrorKind::ConnectionReset)?;
        self.carry((to, from), &reply).await.map(|()| reply)
    }

    /// As with TCP, what meets a cut arrives when that heals, unless its connection is given up.
    async fn carry(&self, way: (End, End), frame: &Frame) -> io::Result<()> {
        sleep(Duration::from_millis(rand::random_range(0..if self.is_troubled() { 3000 } else { 3 }))).await;
        let mut is_lost = self.is_troubled();
        while self.world.weather.lock().cuts.contains(&way) {
            sleep(Duration::from_millis(rand::random_range(200..1000))).await;
            is_lost |= rand::random_ratio(1, 10);
        }
        let (mut weather, time) = (self.world.weather.lock(), self.world.started.elapsed().as_millis() as u64);
        // A report has the machine's real load in it, which no decision is shown.
        let seen = if way.1.is_none() { &[][..] } else { &frame.head };
        weather.trace = xxhash_rust::xxh3::xxh3_64_with_seed(seen, weather.trace ^ time);
        if is_lost { Err(ErrorKind::ConnectionReset.into()) } else { Ok(()) }
    }
}
