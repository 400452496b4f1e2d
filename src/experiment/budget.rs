//! How many episodes Rapier may play to score a policy: as many as cost a third of what its training did.
//!
//! Costs are counted and not timed, so that a seed gives the same results on any machine.

use super::Experiment;
use crate::envs::convergence::pace_of;

/// So many steps of training pay for one step of one body on Rapier.
const BODY_STEP: f64 = 8.0;
/// However short training was, there is time for what so many of its steps pay for.
const MIN_BUDGET: u64 = 1_000_000;
const MIN_EPISODES: usize = 10;

impl Experiment {
    /// Up to `wanted` episodes of this length.
    pub(super) fn affordable_episodes(&self, steps_trained: u64, length: f64, wanted: usize) -> usize {
        let Some((task, family)) = self.scene.described().zip(self.scene.family()) else { return wanted };
        let steps = pace_of(&task.rules, family).map_or(1, |pace| pace.steps);
        let episode = BODY_STEP * (steps * family.typical.limbs.len()) as f64 * length;
        ((steps_trained.max(MIN_BUDGET) as f64 / episode) as usize).max(MIN_EPISODES).min(wanted)
    }
}
