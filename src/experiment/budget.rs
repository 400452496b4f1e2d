//! How many episodes Rapier may play to score a policy: a share of what its training cost, and less than all of it.
//!
//! Costs are counted and not timed, so that a seed gives the same results on any machine.

use super::Experiment;
use crate::envs::convergence::pace_of;

/// So many steps of training pay for one step of one body on Rapier.
const BODY_STEP: f64 = 8.0;
/// However short training was, there is time for what so many of its steps pay for.
const MIN_BUDGET: u64 = 1_000_000;
const MIN_EPISODES: usize = 10;
/// Returns that vary widely may have so many times as much.
const RESERVE: usize = 3;

impl Experiment {
    /// Of episodes of this length: the usual number, which is `wanted` at most, and the most that may be needed.
    pub(super) fn affordable_episodes(&self, steps_trained: u64, length: f64, wanted: usize) -> [usize; 2] {
        let Some((task, family)) = self.scene.described().zip(self.scene.family()) else {
            return [wanted; 2];
        };
        let steps = pace_of(&task.rules, family).map_or(1, |pace| pace.steps);
        let episode = BODY_STEP * (steps * family.typical.limbs.len()) as f64 * length;
        let affordable = ((steps_trained.max(MIN_BUDGET) as f64 / episode) as usize).max(MIN_EPISODES);
        [affordable.min(wanted), RESERVE * affordable.min(RESERVE * wanted)]
    }
}
