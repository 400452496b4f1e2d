//! Finds how many steps the engine needs in a tick: the fewest that twice as many do not improve on.

use std::sync::Arc;

use super::exploration::{explore, stir};
use super::rules::{Family, Rules};
use super::simd_env::SimdEnv;
use crate::base::simd::{LANES, wrap};
use crate::base::{Error, Progress, Random, Result};
use crate::mechanism::engine_batch::{BatchMaker, Pace};
use crate::rl::vector_env::Backing;

/// Motion is compared over so many windows of so many ticks.
const WINDOWS: usize = 32;
const TICKS: usize = 5;
/// The difference that counts as none, as a share of a variable's change over a window.
const CONVERGED: f32 = 0.001;
/// What will do at the most steps, or at those that a scene gives.
const TOLERABLE: f32 = 0.02;
/// Both are so many times wider where things touch, since a blow's own error is larger.
const WITH_CONTACTS: f32 = 10.0;
const MAX_STEPS: usize = 256;
/// Half of the windows are from so many random episodes, of at most so many ticks.
const EPISODES: usize = 8;
const EPISODE_TICKS: u32 = 400;
/// A number is known to this share of itself, after the rounding of some steps.
const ROUNDING: f32 = 4.0 * f32::EPSILON;
/// A joint that friction holds creeps by up to this in a tick, which is no motion to converge on.
const CREEP: f32 = 2e-6;

impl SimdEnv {
    pub fn new(
        rules: &Arc<Rules>,
        backing: &Backing,
        count: usize,
        time_limit: u32,
        random: Random,
    ) -> Result<Self> {
        let pace = rules.family().map(|family| pace_of(rules, family)).transpose()?;
        Self::at_pace(rules, pace, backing, count, time_limit, random)
    }
}

impl Rules {
    /// Its equations with Rapier's law, or without those its own physics.
    pub fn cheapest_truth(&self) -> Backing {
        Backing::on_equations(self.family().and_then(Family::mujoco_share)).like_rapier()
    }
}

/// Fails if the scene leaves the number of steps open, and none converges.
pub(crate) fn pace_of(rules: &Arc<Rules>, family: &Family) -> Result<Pace> {
    if family.pacing.is_given {
        return Ok(family.pacing.pace);
    }
    match checked(rules, family) {
        (pace, None) => Ok(*pace),
        (_, Some(miss)) => Err(Error::Invalid(format!(
            "the motion does not converge: {miss}. Shorten `time_step`, or soften the stiffest spring, damper or drag, or \
             give the lightest joint an `armature`"
        ))),
    }
}

/// Says so if the scene gives too few steps.
pub(crate) fn doubt_about_steps(rules: &Arc<Rules>) -> Option<String> {
    let family = rules.family().filter(|family| family.pacing.is_given)?;
    let miss = checked(rules, family).1.as_ref()?;
    Some(format!("`substeps` is too low: {miss}. Leave it out to have enough chosen"))
}

fn checked<'a>(rules: &Arc<Rules>, family: &'a Family) -> &'a (Pace, Option<String>) {
    family.pacing.checked.get_or_init(|| {
        let pacing = &family.pacing;
        let most_steps = if pacing.is_given { pacing.pace.steps } else { MAX_STEPS };
        let start = |lane: usize| pacing.trial_rows.iter().map(|row| row.0[lane]).collect();
        let mut starts: Vec<Vec<f32>> = (0..LANES).step_by(LANES / WINDOWS).map(start).collect();
        // A blow comes a step sooner or later, and never converges. So only the motion between blows is compared.
        let unbound = family.unbound().filter(|_| family.typical.has_contacts());
        let (batches, slack) =
            unbound.as_ref().map_or((&*family.batches, 1.0), |unbound| (unbound, WITH_CONTACTS));
        let refine = |starts: &[Vec<f32>], pace: Pace| {
            let miss = Windows { rules, family, batches, starts };
            let (pace, miss) = miss.refine(pace, most_steps, slack * CONVERGED);
            (pace, miss.share <= slack * TOLERABLE, miss)
        };
        let (mut pace, mut will_do, mut miss) = refine(&starts, pacing.pace);
        // Episodes go faster than their starts, and can be followed only now.
        if will_do && let Ok(visited) = random_episodes(rules, pace, pacing.time_limit) {
            let mut random = Random::new(0);
            starts.fill_with(|| visited[random.below(visited.len())].clone());
            (pace, will_do, miss) = refine(&starts, pace);
        }
        let name = &rules.signature.state()[miss.variable];
        let size = match miss.share {
            ..10.0 => format!("is off by {:.0} % of its change", 100.0 * miss.share),
            _ => "blows up".into(),
        };
        (pace, (!will_do).then(|| format!("with {} step(s) in a tick, `{name}` {size}", pace.steps)))
    })
}

/// An episode that fails here will fail in the job too, which then says why.
fn random_episodes(rules: &Arc<Rules>, pace: Pace, time_limit: u32) -> Result<Vec<Vec<f32>>> {
    let simd_env =
        SimdEnv::at_pace(rules, Some(pace), &rules.cheapest_truth(), EPISODES, time_limit, Random::new(0))?;
    explore(
        simd_env,
        rules,
        time_limit.min(EPISODE_TICKS) as usize,
        &mut Random::new(1),
        &Progress::default(),
    )
}

/// The variable that two paces disagree on most.
struct Miss {
    variable: usize,
    /// Of its change over a window.
    share: f32,
}

struct Windows<'a> {
    rules: &'a Rules,
    family: &'a Family,
    batches: &'a dyn BatchMaker,
    /// Each one's rows.
    starts: &'a [Vec<f32>],
}

impl Windows<'_> {
    /// Adds steps until the motion converges, or there are `most_steps`.
    fn refine(&self, mut pace: Pace, most_steps: usize, converged: f32) -> (Pace, Miss) {
        loop {
            let miss = self.compare(&self.play(pace), &self.play(Pace { steps: 2 * pace.steps, ..pace }));
            if miss.share <= converged || pace.steps >= most_steps {
                return (pace, miss);
            }
            // The error falls with the square of the step, once the motion is stable.
            let factor = (miss.share / converged).sqrt().clamp(1.2, 4.0);
            pace.steps = ((pace.steps as f32 * factor).ceil() as usize).min(most_steps);
        }
    }

    /// The states of each window in turn, after each tick in turn. The actions are always the same.
    fn play(&self, pace: Pace) -> Vec<f32> {
        let width = self.rules.width();
        let actuators = self.rules.spaces.actuators();
        let mut engine = self.batches.batch(&self.family.typical, pace, WINDOWS);
        for (copy, start) in self.starts.iter().enumerate() {
            engine.place(copy, &self.family.tree_for(start), &start[..width]);
        }
        let mut random = Random::new(2);
        let mut actions = Vec::new();
        let mut states = vec![0.0; TICKS * WINDOWS * width];
        for (tick, states) in states.chunks_mut(WINDOWS * width).enumerate() {
            stir(&mut actions, WINDOWS, actuators, &mut random);
            for (copy, start) in self.starts.iter().enumerate() {
                let mut inputs = start[width..].to_vec();
                inputs[..actuators.len()]
                    .copy_from_slice(&actions[copy * actuators.len()..][..actuators.len()]);
                inputs[self.rules.rows - 1 - width] += tick as f32 * pace.seconds;
                engine.drive(copy, &inputs, &[]);
            }
            engine.step();
            states.chunks_mut(width).enumerate().for_each(|(copy, state)| engine.read(copy, state));
        }
        states
    }

    fn compare(&self, coarse: &[f32], fine: &[f32]) -> Miss {
        let width = self.rules.width();
        let mean = |of: &dyn Fn(usize, &[f32]) -> f32, variable: usize| {
            let places = (variable..fine.len()).step_by(width).zip(self.starts.iter().cycle());
            places.map(|(place, start)| of(place, start)).sum::<f32>() / (TICKS * WINDOWS) as f32
        };
        let size = |variable: usize| mean(&|place, _| fine[place].abs(), variable);
        let apart = |variable: usize, gap: f32| {
            if self.rules.signature.is_angle(variable) { wrap(gap) } else { gap }.abs()
        };
        let change =
            |variable| mean(&|place, start| apart(variable, fine[place] - start[variable]), variable);
        let creep = CREEP * f32::from(self.family.typical.limbs.iter().any(|limb| limb.friction > 0.0));
        let miss = |variable: usize| {
            let error = mean(&|place, _| apart(variable, coarse[place] - fine[place]), variable);
            // One that hardly moves is judged by its fellows, since all its motion may be their rounding.
            let first = variable - variable % (width / 2);
            let fellows = (first..first + width / 2).map(change).fold(0.0, f32::max);
            // The rounding of a position shows in its rate too.
            let position = size(variable % (width / 2)).max(1.0);
            let noise = ROUNDING * size(variable)
                + if first > 0 {
                    (ROUNDING * position + creep) / self.family.pacing.pace.seconds
                } else {
                    creep
                };
            let share = error
                / (change(variable).max(TOLERABLE * fellows) + noise / CONVERGED).max(f32::MIN_POSITIVE);
            Miss { variable, share: if share.is_nan() { f32::INFINITY } else { share } }
        };
        let worse = |first: Miss, second: Miss| if second.share > first.share { second } else { first };
        (1..width).map(miss).fold(miss(0), worse)
    }
}
