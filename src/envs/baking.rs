//! Has a model baked for where a task takes its mechanism.

use std::sync::Arc;

use super::convergence::pace_of;
use super::exploration::explore;
use super::rules::{Family, Rules};
use super::simd_env::SimdEnv;
use crate::bake::actuated::{self, ActuatedBake, Subject};
use crate::base::simd::LANES;
use crate::base::{Progress, Random, Result};
use crate::trajectory::Trajectories;

/// Random episodes are followed for at least so many ticks, and a game's short ones for up to so many seconds.
const MIN_TICKS: usize = 160;
const SECONDS: f32 = 8.0;

/// Bakes for where random actions lead, and for the states of `episodes`, which then weigh as much. A scene's motion is
/// recorded on its equations, and a game's on its engine.
pub(crate) fn bake(
    rules: &Arc<Rules>,
    family: &Family,
    time_limit: u32,
    episodes: Option<&Trajectories>,
    mut random: Random,
    progress: &Progress,
) -> Result<ActuatedBake> {
    let pace = pace_of(rules, family)?;
    let simd_env =
        SimdEnv::new(rules, &rules.cheapest_truth(), LANES, time_limit, Random::new(random.seed()))?;
    let ticks = match family.typical.has_unknown_forces() {
        true => ((SECONDS / pace.seconds) as usize).min(time_limit as usize).max(MIN_TICKS),
        false => MIN_TICKS,
    };
    let mut visited = explore(simd_env, rules, ticks, &mut random, progress)?;
    visited.iter_mut().for_each(|column| column.truncate(rules.input_rows().end));
    let explored = visited.len();
    let steps = episodes
        .iter()
        .flat_map(|data| data.episodes())
        .flat_map(|episode| episode.states().zip(episode.inputs()));
    let steps: Vec<Vec<f32>> =
        steps.map(|(state, input)| state.iter().chain(input).map(|&value| value as f32).collect()).collect();
    visited.extend((0..explored).filter_map(|_| steps.get(random.below(steps.len())).cloned()));
    let tree_of = |column: &[f32]| family.tree_for(column).into_owned();
    let unbound = family.unbound();
    let subject = Subject {
        signature: &rules.signature,
        typical: &family.typical,
        tree_of: &tree_of,
        batches: unbound.as_ref().map_or(&*family.batches, |unbound| unbound),
        pace,
        visited: &visited,
    };
    let mut baked = actuated::bake(&subject, random, progress)?;
    baked.engine_steps = if unbound.is_some() { 0 } else { baked.engine_steps + explored as u64 };
    Ok(baked)
}
