//! Storing a pool's maps, each with its lineage.

use ebb_core::id::{Epoch, Uid};
use ebb_core::pool::PoolMap;
use ebb_crds::StoragePool;

use super::Result;
use crate::platform::Platform;

/// A branch and an epoch, which together name one map.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Position {
    branch: Uid,
    epoch: Epoch,
}

impl Position {
    fn of(map: &PoolMap) -> Option<Self> {
        Some(Self { branch: map.branch()?, epoch: map.epoch })
    }

    fn successor(self) -> Self {
        Self { epoch: Epoch(self.epoch.0 + 1), ..self }
    }
}

#[derive(Default)]
pub(super) struct MapWriter {
    /// The last map that this process tried to store, if it is known to have succeeded.
    stored: Option<Position>,
}

impl MapWriter {
    /// Stores `next` in place of the map with `token`. Unless `next` directly follows this writer's own last map,
    /// another map may have had its epoch before, so it begins a branch.
    pub async fn store(
        &mut self,
        platform: &impl Platform,
        pool: &StoragePool,
        token: Option<String>,
        next: &mut PoolMap,
    ) -> Result<()> {
        let last = self.stored.take();
        let follows_last = last.is_some_and(|last| Position::of(next) == Some(last.successor()));
        if !follows_last {
            next.begin_branch(ebb_runtime::new_uid());
        }
        platform.swap_map(pool, token, next).await?;
        self.stored = Position::of(next);
        Ok(())
    }
}
