//! Finds where a task takes its mechanism, and has a model baked for that.

use std::sync::Arc;

use super::herd::Herd;
use super::rules::{Family, Rules};
use crate::bake::actuated::{self, ActuatedBake, Subject};
use crate::base::{Progress, Random, Result};
use crate::koopman::step::kernel::LANES;
use crate::rl::Actuator;
use crate::trajectory::Trajectories;

/// Random episodes are followed for at least so many ticks, and a game's short ones for up to so many seconds.
const LEAST_TICKS: usize = 160;
const SECONDS: f32 = 8.0;
/// The chances that an explorer changes an action in a tick. Those that hold on go farther.
const RESTLESSNESS: [f32; 4] = [1.0, 0.7, 0.5, 0.4];

/// Bakes for where random actions lead, and for the states of `episodes`, which then weigh as much.
pub(crate) fn bake(
    rules: &Arc<Rules>,
    family: &Family,
    time_limit: u32,
    episodes: Option<&Trajectories>,
    mut random: Random,
    progress: &Progress,
) -> Result<ActuatedBake> {
    let herd = Herd::new(rules, None, LANES, time_limit, Random::new(random.seed()))?;
    let ticks = match family.typical.has_unknown_forces() {
        true => ((SECONDS / family.pace.seconds) as usize).min(time_limit as usize).max(LEAST_TICKS),
        false => LEAST_TICKS,
    };
    let mut visited = explore(herd, rules, ticks, &mut random, progress)?;
    let explored = visited.len();
    let steps = episodes
        .iter()
        .flat_map(|data| data.episodes())
        .flat_map(|episode| episode.states().zip(episode.inputs()));
    let steps: Vec<Vec<f32>> =
        steps.map(|(state, input)| state.iter().chain(input).map(|&value| value as f32).collect()).collect();
    visited.extend((0..explored).filter_map(|_| steps.get(random.below(steps.len())).cloned()));
    let tree_of = |column: &[f32]| family.tree_for(column).into_owned();
    let subject = Subject {
        signature: &rules.signature,
        typical: &family.typical,
        tree_of: &tree_of,
        fleets: &*family.fleets,
        pace: family.pace,
        visited: &visited,
    };
    let mut baked = actuated::bake(&subject, random, progress)?;
    baked.engine_steps += explored as u64;
    Ok(baked)
}

/// The state after each step of random episodes, followed by the inputs of that step.
fn explore(
    mut herd: Herd,
    rules: &Rules,
    ticks: usize,
    random: &mut Random,
    progress: &Progress,
) -> Result<Vec<Vec<f32>>> {
    progress.begin("exploring", ticks)?;
    let actuators = rules.spaces.actuators();
    let width = rules.input_rows().end;
    let mut actions: Vec<f32> =
        (0..herd.count()).flat_map(|_| actuators).map(|actuator| actuator.draw(random)).collect();
    let mut visited = Vec::new();
    for tick in 0..ticks {
        for (index, action) in actions.iter_mut().enumerate() {
            let (explorer, actuator): (usize, &Actuator) =
                (index / actuators.len(), &actuators[index % actuators.len()]);
            if random.chance(RESTLESSNESS[explorer % RESTLESSNESS.len()]) {
                *action = actuator.draw_boldly(random);
            }
        }
        herd.step(&actions)?;
        for environment in 0..herd.count() {
            visited.push(match herd.endings.iter().find(|ended| ended.environment == environment) {
                Some(ended) => herd.last_column(ended)[..width].to_vec(),
                None => herd.column(environment).take(width).collect(),
            });
        }
        progress.reach(tick)?;
    }
    Ok(visited)
}
