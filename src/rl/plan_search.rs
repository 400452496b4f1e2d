//! Tries variations of a plan, 64 at a time, and adds up what they would earn.

use pulp::Arch;

use super::spaces::Actuator;
use crate::base::Random;
use crate::base::simd::{LANES, LaneMask, Lanes, each_lane, vectorised};

/// The chances that a plan has a first, a second and a third stretch changed.
const CHANGES: [f32; 3] = [1.0, 0.7, 0.5];
/// A stretch is at most this share of the plan.
const LONGEST_STRETCH: f32 = 0.27;
/// The chance that a continuous action is shifted instead of drawn anew, which is what makes fine control.
const SHIFTED: f32 = 0.7;
/// A shift is from a hundredth to a half of the range, with each order of size as likely.
const LOG_SHIFTS: std::ops::Range<f32> = -4.6..-0.7;

/// Runs 64 plans on a model, from one state. Both methods must be `#[inline(always)]` to be vectorised.
pub(crate) trait Lookahead {
    fn restart(&mut self);

    /// Takes each actuator's values.
    fn step(&mut self, actions: &[Lanes]) -> Forecast<'_>;
}

pub(crate) struct Forecast<'a> {
    pub signal: Lanes,
    /// 1 or 0.
    pub terminated: Lanes,
    pub untrusted: LaneMask,
    pub states: &'a [Lanes],
}

#[derive(Clone, Copy)]
pub(crate) struct Effort {
    /// A multiple of 64.
    pub plans: usize,
    pub horizon: usize,
}

impl Default for Effort {
    fn default() -> Self {
        Self { plans: 256, horizon: 60 }
    }
}

#[derive(Default)]
pub(crate) struct PlanSearch {
    /// For each block of plans, each step's actions.
    plans: Vec<Lanes>,
    tallies: Vec<PlanTotals>,
    /// If asked for, the states of the last decision's first block of plans, step by step. The first lane
    /// has the plan that was best before it.
    pub futures: Option<Vec<Lanes>>,
}

/// What each plan of a block has come to.
#[derive(Clone, Copy)]
struct PlanTotals {
    earned: [f32; LANES],
    least: [f32; LANES],
    /// 1 while its episode goes on and the model can be trusted, and then 0.
    running: [f32; LANES],
    /// Its steps from the first that could not be trusted.
    unknown: [f32; LANES],
}

impl PlanSearch {
    /// Fills up `plan`, which holds each step's actions in turn, and replaces it by the best of itself and its
    /// variations.
    pub fn improve(
        &mut self,
        plan: &mut Vec<f32>,
        effort: Effort,
        actuators: &[Actuator],
        lookahead: &mut impl Lookahead,
        random: &mut Random,
    ) {
        plan.truncate(effort.horizon * actuators.len());
        for index in plan.len()..effort.horizon * actuators.len() {
            let actuator = &actuators[index % actuators.len()];
            // A continuous action is held, since noise at a plan's end would have to be planned away again.
            let held = actuator.range().map(|(low, high)| {
                index.checked_sub(actuators.len()).map_or((low + high) / 2.0, |last| plan[last])
            });
            plan.push(held.unwrap_or_else(|| actuator.draw(random)));
        }
        self.vary(plan, effort, actuators, random);
        self.tallies.clear();
        self.futures.iter_mut().for_each(Vec::clear);
        for (block, plans) in self.plans.chunks(plan.len()).enumerate() {
            let mut futures = self.futures.as_mut().filter(|_| block == 0);
            self.tallies.push(vectorised(
                Arch::new(),
                #[inline(always)]
                || run(plans.chunks(actuators.len()), lookahead, futures.as_deref_mut()),
            ));
        }
        let least = self.tallies.iter().flat_map(|tally| tally.least).fold(0.0, f32::min);
        let worth = |index: usize| {
            let tally = &self.tallies[index / LANES];
            let lane = index % LANES;
            tally.earned[lane] + least * tally.unknown[lane]
        };
        // On a tie the old plan stays.
        let best =
            (1..effort.plans).fold(0, |best, index| if worth(index) > worth(best) { index } else { best });
        let steps = &self.plans[best / LANES * plan.len()..];
        plan.iter_mut().zip(steps).for_each(|(action, step)| *action = step.0[best % LANES]);
    }

    /// Short, early stretches are the likeliest, since those settle the action that is played.
    fn vary(&mut self, plan: &[f32], effort: Effort, actuators: &[Actuator], random: &mut Random) {
        self.plans.clear();
        self.plans.extend((0..effort.plans / LANES).flat_map(|_| plan).map(|&action| Lanes([action; LANES])));
        let horizon = effort.horizon as f32;
        for (block, steps) in self.plans.chunks_mut(plan.len()).enumerate() {
            for (lane, chance) in
                (usize::from(block == 0)..LANES).flat_map(|lane| CHANGES.map(|chance| (lane, chance)))
            {
                if !random.chance(chance) {
                    continue;
                }
                let first = (random.between(0.0, 1.0).powi(2) * horizon) as usize;
                let length = 1 + (random.between(0.0, 1.0).powi(3) * LONGEST_STRETCH * horizon) as usize;
                let index = if actuators.len() > 1 { random.below(actuators.len()) } else { 0 };
                let stretch = steps
                    .chunks_mut(actuators.len())
                    .skip(first)
                    .take(length)
                    .map(|step| &mut step[index].0[lane]);
                if let Some((low, high)) = actuators[index].range().filter(|_| random.chance(SHIFTED)) {
                    let size = (high - low) * random.between(LOG_SHIFTS.start, LOG_SHIFTS.end).exp();
                    let shift = if random.chance(0.5) { size } else { -size };
                    stretch.for_each(|action| *action = (*action + shift).clamp(low, high));
                } else {
                    let drawn = actuators[index].draw_boldly(random);
                    stretch.for_each(|action| *action = drawn);
                }
            }
        }
    }
}

impl PlanTotals {
    /// NaN in the lanes whose runs have ended.
    fn while_running(&self, lanes: &Lanes) -> Lanes {
        Lanes(std::array::from_fn(|lane| if self.running[lane] > 0.0 { lanes.0[lane] } else { f32::NAN }))
    }
}

#[inline(always)]
fn run<'a>(
    steps: impl ExactSizeIterator<Item = &'a [Lanes]>,
    lookahead: &mut impl Lookahead,
    mut futures: Option<&mut Vec<Lanes>>,
) -> PlanTotals {
    let mut tally = PlanTotals {
        earned: [0.0; LANES],
        least: [0.0; LANES],
        running: [1.0; LANES],
        unknown: [0.0; LANES],
    };
    lookahead.restart();
    for (steps_left, actions) in (1..=steps.len()).rev().zip(steps) {
        let forecast = lookahead.step(actions);
        for lane in forecast.untrusted.iter() {
            tally.unknown[lane] += std::mem::take(&mut tally.running[lane]) * steps_left as f32;
        }
        each_lane(|lane| {
            let signal = if tally.running[lane] > 0.0 { forecast.signal.0[lane] } else { 0.0 };
            tally.earned[lane] += signal;
            tally.least[lane] = if signal < tally.least[lane] { signal } else { tally.least[lane] };
            tally.running[lane] *= 1.0 - forecast.terminated.0[lane];
        });
        if let Some(futures) = &mut futures {
            futures.extend(forecast.states.iter().map(|lanes| tally.while_running(lanes)));
        }
    }
    tally
}
