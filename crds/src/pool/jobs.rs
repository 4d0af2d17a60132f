//! How a pool admits and serves jobs.

use ebb_core::job::admit::{JobPolicy, Mode};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Invalid, Period, Size, require};

pub(crate) const BUFFER_RULE: &str = "spec.jobs.buffer: use 0, or at least 8Mi";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Jobs {
    /// What a job with damaged input does. With `DataAware` healthy jobs pass it, and its damaged blocks go last.
    /// With `FixBeforeJob` it waits for all of its repairs. With `FixInMap` nothing is checked, and a read that
    /// fails waits for its repair.
    pub policy: AdmissionPolicy,
    /// How long a job waits for repairs before it goes on without them. `FixBeforeJob` has no such limit.
    pub max_wait: Period,
    /// How many times the weight of a waiting job halves within `maxWait`. The lightest is repaired first.
    #[schemars(range(min = 0, max = 100))]
    pub ratio: f64,
    /// How many workers a node takes for each of its cores, over all jobs.
    #[schemars(range(min = 1, max = 64))]
    pub overcommit: u32,
    /// The memory in which each node reads ahead for jobs, while they run. With 0, every worker reads for itself.
    pub buffer: Size,
}

impl Default for Jobs {
    fn default() -> Self {
        let policy = AdmissionPolicy::DataAware;
        Self { policy, max_wait: Period::of("5m"), ratio: 1.0, overcommit: 4, buffer: Size::of("192Mi") }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum AdmissionPolicy {
    DataAware,
    FixBeforeJob,
    FixInMap,
}

impl Jobs {
    pub(super) fn model(&self) -> JobPolicy {
        let mode = match self.policy {
            AdmissionPolicy::DataAware => Mode::DataAware,
            AdmissionPolicy::FixBeforeJob => Mode::FixBeforeJob,
            AdmissionPolicy::FixInMap => Mode::FixInMap,
        };
        let Self { ratio, overcommit, .. } = *self;
        JobPolicy { mode, max_wait: self.max_wait.get(), ratio, overcommit, buffer_bytes: self.buffer.get() }
    }

    pub(super) fn check(&self) -> Result<(), Invalid> {
        require((0.0..=100.0).contains(&self.ratio), "spec.jobs.ratio: use 0 to 100")?;
        require((1..=64).contains(&self.overcommit), "spec.jobs.overcommit: use 1 to 64")?;
        require(!(1..8 << 20).contains(&self.buffer.get()), BUFFER_RULE)
    }
}
