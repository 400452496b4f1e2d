//! The part of a task that a `SimdEnv` asks about each block: its starts, rewards, endings and observations.

use crate::base::Random;
use crate::base::simd::Lanes;

pub(in crate::envs) struct Judgement<'a> {
    pub reward: &'a Lanes,
    pub hint: &'a Lanes,
    pub ended: &'a Lanes,
    pub success: &'a Lanes,
}

/// Each `SimdEnv` has its own. `first` is a block's first environment.
pub(in crate::envs) trait TaskLogic: Send + Sync {
    fn reseed(&mut self, random: Random);

    /// There are now so many environments.
    fn resize(&mut self, _count: usize) {}

    /// Starts an environment's episode, in the rows and the observations of its block.
    ///
    /// `pins` is empty, or has the same rows. A parameter or a goal is drawn only where it is NaN there.
    fn begin(&mut self, environment: usize, rows: &mut [Lanes], observations: &mut [Lanes], pins: &[Lanes]);

    /// Takes the rows before a step, and the state after it.
    fn judge<'a>(&'a mut self, first: usize, rows: &'a [Lanes], next: &'a [Lanes]) -> Judgement<'a>;

    fn observe(&mut self, first: usize, rows: &[Lanes], observations: &mut [Lanes]);
}
