//! Finds resets that only a jump in the state shows.
//!
//! A jump is a step far out of line with the steps around it. So is a spike, a bounce, or a quick
//! answer to an input, and those are told apart.

use nalgebra::{DMatrix, DVector};

use super::{Episode, Trajectories};
use crate::base::simd::wrap;
use crate::base::statistics::quantile;

/// A jump is this many times the usual change between two steps, and this many times any near it.
const OUT_OF_LINE: (f64, f64) = (10.0, 4.0);
const NEAR: usize = 4;
/// A jump's size as a multiple of the variable's spread: less is a ripple, and more a fault code.
const SIZES: std::ops::Range<f64> = 0.04..12.0;
/// An input is looked for this many rows before a jump.
const LONGEST_DEAD_TIME: usize = 32;
const MAX_FITTED_STEPS: usize = 5_000;

/// The episode and step of each reset, in order.
pub(super) fn find(data: &Trajectories) -> Vec<(usize, usize)> {
    let variables: Vec<Variable> =
        (0..data.signature().state().len()).filter_map(|index| Variable::of(data, index)).collect();
    let mut jumps = Vec::new();
    for variable in &variables {
        let own = variable.jumps();
        jumps.extend(if own.is_empty() || variable.follows_an_input() { Vec::new() } else { own });
    }
    jumps.sort_unstable();
    jumps.dedup();
    // A bounce or a kick changes a speed, and leaves its position in line.
    let is_shared = |&&(episode, step): &&(usize, usize)| {
        let is_surprised =
            |variable: &&Variable| variable.surprise(&data.episodes()[episode], step) > 3.0 * variable.usual;
        2 * variables.iter().filter(is_surprised).count() > variables.len()
    };
    if jumps.is_empty() || 3 * jumps.iter().filter(is_shared).count() < jumps.len() {
        return Vec::new();
    }
    let near_misses: Vec<_> = variables.iter().flat_map(|variable| variable.lone_outliers(&jumps)).collect();
    jumps.extend(near_misses);
    jumps.sort_unstable();
    jumps.dedup();
    jumps
}

struct Variable<'a> {
    data: &'a Trajectories,
    index: usize,
    is_angle: bool,
    /// The usual change from one step to the next, and the width of the middle of its values.
    usual: f64,
    spread: f64,
}

impl<'a> Variable<'a> {
    /// `None` if it mostly stands still, so that nothing can be called usual.
    fn of(data: &'a Trajectories, index: usize) -> Option<Self> {
        let mut variable =
            Self { data, index, is_angle: data.signature().is_angle(index), usual: 0.0, spread: 0.0 };
        let steps =
            data.episodes().iter().flat_map(|episode| (1..episode.steps()).map(move |step| (episode, step)));
        let (mut bends, mut moves): (Vec<f64>, Vec<f64>) = steps
            .map(|(episode, step)| (variable.bend(episode, step), variable.step(episode, step).abs()))
            .unzip();
        let mut values: Vec<f64> =
            data.episodes().iter().flat_map(Episode::states).map(|state| state[index]).collect();
        variable.usual = quantile(&mut bends, 0.75)?;
        variable.spread = quantile(&mut values, 0.9)? - quantile(&mut values, 0.1)?;
        (bends.len() >= 30 && quantile(&mut moves, 0.6)? > 0.0).then_some(variable)
    }

    fn step(&self, episode: &Episode, step: usize) -> f64 {
        let change = episode.state(step + 1)[self.index] - episode.state(step)[self.index];
        if self.is_angle { wrap(change) } else { change }
    }

    /// How much a step differs from the one before.
    fn bend(&self, episode: &Episode, step: usize) -> f64 {
        (self.step(episode, step) - self.step(episode, step - 1)).abs()
    }

    /// How far a step lies outside the range of the steps on either side.
    fn surprise(&self, episode: &Episode, step: usize) -> f64 {
        let [before, own, after] = [step - 1, step, step + 1].map(|step| self.step(episode, step));
        (own - before.max(after)).max(before.min(after) - own).max(0.0)
    }

    fn jumps(&self) -> Vec<(usize, usize)> {
        let is_jump = |episode: &Episode, step: usize| {
            let surprise = self.surprise(episode, step);
            // A jump bends the line at both its ends. A spike bends it once more.
            let near = step.saturating_sub(NEAR).max(1)..episode.steps().min(step + 2 + NEAR);
            let mut others = near.filter(|&other| other != step && other != step + 1);
            surprise > OUT_OF_LINE.0 * self.usual
                && SIZES.contains(&(surprise / self.spread))
                && others.all(|other| surprise > OUT_OF_LINE.1 * self.bend(episode, other))
        };
        let mut jumps = Vec::new();
        for (number, episode) in self.data.episodes().iter().enumerate() {
            let steps = 2..episode.steps().saturating_sub(2);
            jumps.extend(steps.filter(|&step| is_jump(episode, step)).map(|step| (number, step)));
        }
        jumps
    }

    /// A reset may land near where the last episode ended. Then it still stands out, alone, from what a
    /// linear model of the other steps expects.
    fn lone_outliers(&self, jumps: &[(usize, usize)]) -> Vec<(usize, usize)> {
        let episodes = self.data.episodes();
        let all = episodes
            .iter()
            .enumerate()
            .flat_map(|(number, episode)| (0..episode.steps()).map(move |step| (number, step)));
        let steps: Vec<_> = all.filter(|step| jumps.binary_search(step).is_err()).collect();
        let width = 1 + self.data.signature().state().len() + self.data.signature().input_columns().len();
        let causes = |&(number, step): &(usize, usize)| {
            let episode = &episodes[number];
            DVector::from_iterator(
                width,
                [1.0].iter().chain(episode.state(step)).chain(episode.input(step)).copied(),
            )
        };
        let effect = |&(number, step): &(usize, usize)| self.step(&episodes[number], step);
        let (mut gram, mut moments) = (DMatrix::zeros(width, width), DVector::zeros(width));
        for step in steps.iter().step_by(steps.len() / MAX_FITTED_STEPS + 1) {
            let causes = causes(step);
            gram.ger(1.0, &causes, &causes, 1.0);
            moments.axpy(effect(step), &causes, 1.0);
        }
        let Some(weights) = gram.cholesky().map(|factor| factor.solve(&moments)) else { return Vec::new() };
        let misses: Vec<f64> =
            steps.iter().map(|step| (effect(step) - weights.dot(&causes(step))).abs()).collect();
        let usual = quantile(&mut misses.clone(), 0.95).unwrap_or(f64::INFINITY).max(1e-4 * self.spread);
        let is_lone =
            |near: &[f64]| near[1] > OUT_OF_LINE.0 * usual && near[1] > OUT_OF_LINE.1 * near[0].max(near[2]);
        misses
            .windows(3)
            .zip(steps.iter().skip(1))
            .filter(|(near, _)| is_lone(near))
            .map(|(_, &step)| step)
            .collect()
    }

    /// Whether its steps go with the changes of some input, after some dead time.
    fn follows_an_input(&self) -> bool {
        let follows = |input: usize, lag: usize| {
            let (mut both, mut own, mut theirs) = (0.0, 0.0, 0.0);
            for episode in self.data.episodes() {
                for step in lag.max(1)..episode.steps().saturating_sub(1) {
                    let change = episode.input(step + 1 - lag)[input] - episode.input(step - lag)[input];
                    let step = self.step(episode, step);
                    (both, own, theirs) = (both + step * change, own + step * step, theirs + change * change);
                }
            }
            both * both > 0.5 * own * theirs
        };
        let inputs = 0..self.data.signature().input_columns().len();
        inputs.into_iter().any(|input| (0..LONGEST_DEAD_TIME).any(|lag| follows(input, lag)))
    }
}
