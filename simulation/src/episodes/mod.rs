//! One thing happens to a whole pool, and lasts for longer than the pool takes to answer it. Clients go on meanwhile.

mod control_plane;
mod drain;
mod wrong_node;

use std::sync::Arc;

use rand::seq::IndexedRandom;

use self::control_plane::Mishap;
use self::wrong_node::Wrong;
use crate::clients::Clients;
use crate::tally::note;
use crate::world::World;

#[derive(Clone, Copy, Debug)]
pub enum Episode {
    WrongNode(Wrong),
    ControlPlane(Mishap),
    LongDrain,
}

impl Episode {
    pub fn all() -> Vec<Self> {
        let wrong_nodes = Wrong::ALL.into_iter().map(Self::WrongNode);
        wrong_nodes.chain(Mishap::ALL.map(Self::ControlPlane)).chain([Self::LongDrain]).collect()
    }
}

pub async fn suffer_one(world: &Arc<World>, clients: &Clients) {
    let episode = *Episode::all().choose(&mut rand::rng()).unwrap();
    tracing::info!("the episode is {episode:?}");
    note(&format!("{episode:?}"));
    match episode {
        Episode::WrongNode(wrong) => wrong_node::suffer(world, clients, wrong).await,
        Episode::ControlPlane(mishap) => control_plane::suffer(world, clients, mishap).await,
        Episode::LongDrain => drain::suffer(world, clients).await,
    }
}
