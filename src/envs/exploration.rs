//! Random episodes, which show where a task takes its mechanism and what its actions do.

use super::rules::Rules;
use super::simd_env::SimdEnv;
use crate::base::{Progress, Random, Result};
use crate::rl::Actuator;
use crate::rl::vector_env::VectorEnv;

/// An action is watched for at most so many ticks, to see if it does anything.
const WATCHED_TICKS: usize = 100;
/// The chances that an explorer changes an action in a tick. Those that hold on go farther.
const RESTLESSNESS: [f32; 4] = [1.0, 0.7, 0.5, 0.4];

/// Gives so many explorers their first actions, or else changes some of those that they have.
pub(super) fn stir(actions: &mut Vec<f32>, explorers: usize, actuators: &[Actuator], random: &mut Random) {
    let is_first = actions.is_empty();
    actions.resize(explorers * actuators.len(), 0.0);
    for (index, action) in actions.iter_mut().enumerate() {
        if is_first || random.chance(RESTLESSNESS[index / actuators.len() % RESTLESSNESS.len()]) {
            *action = actuators[index % actuators.len()].draw_boldly(random);
        }
    }
}

/// Whether the state depends on an actuator. The environments start alike, and get the same actions but for that one's.
pub(crate) fn has_effect(mut envs: [SimdEnv; 2], rules: &Rules, actuator: usize) -> Result<bool> {
    let actuators = rules.spaces.actuators();
    let mut random = Random::new(0);
    let mut actions = Vec::new();
    for _ in 0..WATCHED_TICKS {
        stir(&mut actions, envs[0].count(), actuators, &mut random);
        for (simd_env, extreme) in envs.iter_mut().zip(actuators[actuator].extremes()) {
            // Half of them hold an end of the range, which gets a slow or a sticking mechanism going.
            let mut own = actions.clone();
            for (explorer, own) in own.chunks_mut(actuators.len()).enumerate() {
                own[actuator] =
                    if explorer % 2 == 0 { extreme } else { actuators[actuator].draw(&mut random) };
            }
            simd_env.act(&own)?;
            simd_env.restart_ended()?;
        }
        let differs = |explorer: usize| {
            let pairs = envs[0].column(explorer).into_iter().zip(envs[1].column(explorer));
            pairs
                .take(rules.width())
                .any(|(first, second)| (first - second).abs() > 1e-6 * first.abs().max(1.0))
        };
        if (0..envs[0].count()).any(differs) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The rows after each step of random episodes.
pub(super) fn explore(
    mut simd_env: SimdEnv,
    rules: &Rules,
    ticks: usize,
    random: &mut Random,
    progress: &Progress,
) -> Result<Vec<Vec<f32>>> {
    progress.begin("exploring", ticks)?;
    let actuators = rules.spaces.actuators();
    let mut actions = Vec::new();
    let mut visited = Vec::new();
    for tick in 0..ticks {
        stir(&mut actions, simd_env.count(), actuators, random);
        simd_env.act(&actions)?;
        visited.extend((0..simd_env.count()).map(|environment| simd_env.column(environment)));
        simd_env.restart_ended()?;
        progress.reach(tick)?;
    }
    Ok(visited)
}
