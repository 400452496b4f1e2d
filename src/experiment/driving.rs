//! What a job needs of a scene's environments, whether they are entities or a herd.

use super::results::Played;
use crate::base::{Progress, Result};
use crate::koopman::Model;
use crate::rl::Policy;

/// What chooses the actions.
#[derive(Clone, Copy)]
pub(crate) enum ActionSource<'a> {
    Chance,
    Policy(&'a Policy),
    Planner(&'a Model),
}

impl<'a> From<Option<&'a Policy>> for ActionSource<'a> {
    fn from(policy: Option<&'a Policy>) -> Self {
        policy.map_or(Self::Chance, Self::Policy)
    }
}

impl ActionSource<'_> {
    /// A planner's tick is long, so few side by side keep the progress moving.
    pub fn side_by_side(self, episodes: usize) -> usize {
        /// Past this, more environments a tick make a step no cheaper.
        const MOST: usize = 1_024;
        episodes.min(if matches!(self, Self::Planner(_)) { 8 } else { MOST })
    }
}

/// Plays whole episodes, from new starts on each call.
pub(crate) trait Player {
    fn play(&mut self, source: ActionSource, episodes: usize, progress: &Progress) -> Result<Played>;
}

/// Environments with a learner in them.
pub(crate) trait Trainer {
    /// Returns the steps that it took.
    fn tick(&mut self) -> Result<u64>;

    /// Learns from the steps that have not filled a batch.
    fn finish(&mut self);

    fn policy(&self) -> Result<Policy>;

    fn engine_steps(&self) -> u64;
}

/// What steps the environments of a benchmark.
#[derive(Clone, Copy)]
pub(crate) enum Stepping<'a> {
    Physics,
    Surrogate(&'a Model),
    /// The surrogate, which also writes every body's pose.
    Posed(&'a Model),
}

/// Environments that are only there to be timed.
pub(crate) trait Ticker {
    fn tick(&mut self) -> Result<()>;

    /// The share of the work that a surrogate has left to Rapier.
    fn share_on_physics(&mut self) -> f64;
}
