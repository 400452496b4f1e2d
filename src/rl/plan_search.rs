//! Runs plans on the SIMD kernel, 64 at a time, and adds up what they would earn.

use super::environment::Environment;
use crate::base::{Random, limits};
use crate::koopman::step::kernel::{Kernel, KernelBatch, LANES, Lanes, vectorised};
use crate::surrogate::Dynamics;

/// The chances that a plan has a first, a second and a third stretch overwritten.
const OVERWRITES: [f32; 3] = [1.0, 0.7, 0.5];
/// A stretch is at most this share of the plan.
const LONGEST_STRETCH: f32 = 0.27;

#[derive(Default)]
pub(crate) struct PlanSearch {
    batch: KernelBatch,
    /// For each block of plans, each step's actions.
    plans: Vec<[u8; LANES]>,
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
    /// Replaces `plan` by the best of itself and its variations.
    pub(super) fn improve<E: Environment>(
        &mut self,
        plan: &mut [u8],
        blocks: usize,
        (environment, start, kernel): (&E, &E::Dynamics, &Kernel),
        random: &mut Random,
    ) {
        self.vary(plan, blocks, environment.actions(), random);
        kernel.prepare(&mut self.batch, start.controls().as_ref().len());
        self.tallies.clear();
        self.futures.iter_mut().for_each(Vec::clear);
        for (block, plans) in self.plans.chunks(plan.len()).enumerate() {
            let mut futures = self.futures.as_mut().filter(|_| block == 0);
            self.tallies.push(vectorised(
                kernel.arch,
                #[inline(always)]
                || run(plans, (environment, start, kernel), &mut self.batch, futures.as_deref_mut()),
            ));
        }
        let least = self.tallies.iter().flat_map(|tally| tally.least).fold(0.0, f32::min);
        let worth = |index: usize| {
            let (tally, lane) = (&self.tallies[index / LANES], index % LANES);
            tally.earned[lane] + least * tally.unknown[lane]
        };
        // On a tie the old plan stays.
        let best =
            (1..blocks * LANES).fold(0, |best, index| if worth(index) > worth(best) { index } else { best });
        let steps = &self.plans[best / LANES * plan.len()..];
        plan.iter_mut().zip(steps).for_each(|(action, step)| *action = step[best % LANES]);
    }

    /// Short, early stretches are the likeliest, since those settle the action that is played.
    fn vary(&mut self, plan: &[u8], blocks: usize, actions: usize, random: &mut Random) {
        self.plans.clear();
        self.plans.extend((0..blocks).flat_map(|_| plan).map(|&action| [action; LANES]));
        let horizon = plan.len() as f32;
        for (block, steps) in self.plans.chunks_mut(plan.len()).enumerate() {
            for (lane, chance) in
                (usize::from(block == 0)..LANES).flat_map(|lane| OVERWRITES.map(|chance| (lane, chance)))
            {
                if random.chance(chance) {
                    let first = (random.between(0.0, 1.0).powi(2) * horizon) as usize;
                    let length = 1 + (random.between(0.0, 1.0).powi(3) * LONGEST_STRETCH * horizon) as usize;
                    let action = random.below(actions) as u8;
                    steps.iter_mut().skip(first).take(length).for_each(|step| step[lane] = action);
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

/// One copy of the system stands in for each lane in turn, which lets the compiler keep it in registers.
#[inline(always)]
fn run<E: Environment>(
    plans: &[[u8; LANES]],
    (environment, start, kernel): (&E, &E::Dynamics, &Kernel),
    batch: &mut KernelBatch,
    mut futures: Option<&mut Vec<Lanes>>,
) -> PlanTotals {
    let mut tally = PlanTotals {
        earned: [0.0; LANES],
        least: [0.0; LANES],
        running: [1.0; LANES],
        unknown: [0.0; LANES],
    };
    // For an array this is a constant, so the loops over variables unroll.
    let (mut system, width) = (start.clone(), start.state().as_ref().len());
    if width != batch.state.len() || width > limits::VARIABLES as usize {
        return tally;
    }
    let mut buffer = [0.0; limits::VARIABLES as usize];
    let mut take = |system: &mut E::Dynamics, states: &[Lanes], lane: usize| {
        buffer[..width].iter_mut().zip(&states[..width]).for_each(|(value, lanes)| *value = lanes.0[lane]);
        system.set_state(&buffer[..width]);
    };
    batch.state.iter_mut().zip(start.state().as_ref()).for_each(|(lanes, &value)| lanes.0.fill(value));
    for (step, actions) in plans.iter().enumerate() {
        let (states, inputs) = (&batch.state[..width], &mut batch.input[..]);
        for (lane, &action) in actions.iter().enumerate() {
            take(&mut system, states, lane);
            environment.act(&mut system, action.into());
            inputs[0].0[lane] = system.action().min(limits::ACTIONS as usize) as i32 as f32;
            inputs
                .iter_mut()
                .zip(system.controls().as_ref())
                .for_each(|(lanes, &value)| lanes.0[lane] = value);
        }
        kernel.step(batch, LANES);
        for lane in
            (0..LANES).take_while(|_| !batch.all_trusted()).filter(|lane| batch.untrusted() >> lane & 1 == 1)
        {
            tally.unknown[lane] += std::mem::take(&mut tally.running[lane]) * (plans.len() - step) as f32;
        }
        let next = &batch.next[..width];
        for (lane, &action) in actions.iter().enumerate() {
            environment.act(&mut system, action.into());
            take(&mut system, next, lane);
            let outcome = environment.judge(&system);
            let signal = environment.planning_signal(&system, outcome);
            let signal = if tally.running[lane] > 0.0 { signal } else { 0.0 };
            tally.earned[lane] += signal;
            tally.least[lane] = if signal < tally.least[lane] { signal } else { tally.least[lane] };
            tally.running[lane] *= f32::from(!outcome.terminated);
        }
        if let Some(futures) = &mut futures {
            futures.extend(next.iter().map(|lanes| tally.while_running(lanes)));
        }
        std::mem::swap(&mut batch.state, &mut batch.next);
    }
    tally
}
