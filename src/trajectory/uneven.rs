//! Tells rows that really are spaced unevenly from stamps that jitter, and resamples the former.

use super::step_fit::{Samples, StepFit};
use super::{Episode, Signature};
use crate::base::simd::wrap;
use crate::base::statistics::quantile;

/// Time is steady unless a tenth of its steps differ from the one before by this share.
const MIN_UNEVENNESS: f64 = 0.01;
/// Two earlier steps stand in for the velocities that a state may lack.
const WINDOW: usize = 4;
/// A correlation counts if it is this strong, and this many standard errors from none.
const MIN_CORRELATION: f64 = 0.1;
const BEYOND_CHANCE: f64 = 4.5;
/// Jitter does not add up, so over this many rows a steady logger is off by less than this many steps.
const STRETCH: usize = 32;
const JITTER: f64 = 1.5;
/// A round step or rate is taken if it lies within this share of the mean.
const NEAR_THE_MEAN: f64 = 0.05;
/// A cubic through crowded stamps would multiply the noise by more than this, so a line is drawn instead.
const MAX_GAIN: f64 = 2.0;

/// Whether a tenth of the steps differ from the one before.
pub(super) fn varies(episodes: &[Vec<usize>], times: &[f64]) -> bool {
    let pairs = episodes.iter().flat_map(|rows| rows.windows(3));
    let mut changes: Vec<f64> = pairs
        .map(|rows| {
            let [first, second] = [0, 1].map(|step| times[rows[step + 1]] - times[rows[step]]);
            (second - first).abs() / first.midpoint(second).max(f64::MIN_POSITIVE)
        })
        .collect();
    quantile(&mut changes, 0.9).is_some_and(|change| change > MIN_UNEVENNESS)
}

/// Whether a tenth of the rows' stretches take another time than they would at this step.
pub(super) fn strays_from(step: f64, episodes: &[Vec<usize>], times: &[f64]) -> bool {
    let stretches = episodes.iter().flat_map(|rows| rows.chunks(STRETCH));
    let miss = |rows: &[usize]| {
        ((times[rows[rows.len() - 1]] - times[rows[0]]) / step - (rows.len() - 1) as f64).abs()
    };
    quantile(&mut stretches.map(miss).collect::<Vec<_>>(), 0.9).is_some_and(|miss| miss > JITTER)
}

/// Whether the state moves farther where the stamps lie farther apart. Of stamps that only jitter, it knows nothing.
pub(super) fn is_uneven(episodes: &[Vec<usize>], times: &[f64], samples: Samples) -> bool {
    let windows: Vec<&[usize]> = episodes.iter().flat_map(|rows| rows.windows(WINDOW)).collect();
    let length = |rows: &[usize], step: usize| times[rows[step + 1]] - times[rows[step]];
    let lengths: Vec<f64> = windows.iter().map(|rows| length(rows, WINDOW - 2)).collect();
    let count = windows.len() as f64;
    let mean = lengths.iter().sum::<f64>() / count;
    let Some(fit) = StepFit::of(samples, &windows) else { return false };
    // Only the sign of an overshoot counts, so that a reset weighs no more than any step.
    let overshoots: Vec<_> = windows
        .iter()
        .map(|rows| fit.miss(rows).component_mul(&fit.expected(rows)).map(f64::signum))
        .collect();
    let spread = lengths.iter().map(|length| (length - mean).powi(2)).sum::<f64>().sqrt();
    let correlation = |variable: usize| {
        let together =
            overshoots.iter().zip(&lengths).map(|(signs, length)| signs[variable] * (length - mean));
        together.sum::<f64>() / (spread * count.sqrt())
    };
    let least = MIN_CORRELATION.max(BEYOND_CHANCE / count.sqrt());
    (0..samples.state_width).any(|variable| correlation(variable) > least)
}

/// The step that the logger most likely aimed for, so that a steady file of the same system matches it.
pub(super) fn round_step(mean: f64) -> f64 {
    let rounded = |value: f64, decimals: usize| format!("{value:.decimals$e}").parse().unwrap_or(value);
    let off = |step: &f64| (step / mean - 1.0).abs();
    let round = [rounded(mean, 0), rounded(mean.recip(), 0).recip(), 60.0 * rounded(mean / 60.0, 0)];
    let nearest = round.into_iter().min_by(|first, second| off(first).total_cmp(&off(second)));
    nearest.filter(|step| off(step) <= NEAR_THE_MEAN).unwrap_or_else(|| rounded(mean, 1))
}

/// An episode with the time of each row, which never falls.
pub(super) struct TimedEpisode<'a> {
    pub episode: &'a Episode,
    pub times: &'a [f64],
    pub signature: &'a Signature,
}

impl TimedEpisode<'_> {
    /// Its states and inputs at every `step` from its start.
    pub fn resampled(&self, step: f64) -> (Vec<f64>, Vec<f64>) {
        let start = self.times[0];
        let steps = ((self.times[self.times.len() - 1] - start) / step) as usize;
        let mut states = self.episode.state(0).to_vec();
        let mut inputs = Vec::new();
        for index in 1..=steps {
            let time = start + index as f64 * step;
            states.extend(self.state_at(time));
            inputs.extend(self.input_between(time - step, time));
        }
        (states, inputs)
    }

    /// The row from which the step that holds this time starts.
    fn row_at(&self, time: f64) -> usize {
        self.times.partition_point(|&own| own <= time).clamp(1, self.episode.steps()) - 1
    }

    fn state_at(&self, time: f64) -> Vec<f64> {
        let row = self.row_at(time);
        let weights_of = |rows: std::ops::Range<usize>| -> Vec<(usize, f64)> {
            let lagrange = |own: usize| {
                let others = rows.clone().filter(|&other| other != own).map(|other| self.times[other]);
                others.map(|other| (time - other) / (self.times[own] - other)).product()
            };
            rows.clone().map(|own| (own, lagrange(own))).collect()
        };
        let end = (row + 3).max(4).min(self.times.len());
        let is_calm = |weights: &Vec<(usize, f64)>| {
            weights.iter().map(|(_, weight)| weight.abs()).sum::<f64>() <= MAX_GAIN
        };
        let weights = [end.saturating_sub(4)..end, row..row + 2].into_iter().map(weights_of).find(is_calm);
        let value = |(variable, &base): (usize, &f64)| {
            let is_angle = self.signature.is_angle(variable);
            let part = |&(own, weight): &(usize, f64)| {
                let offset = self.episode.state(own)[variable] - base;
                weight * if is_angle { wrap(offset) } else { offset }
            };
            base + weights.iter().flatten().map(part).sum::<f64>()
        };
        self.episode.state(row).iter().enumerate().map(value).collect()
    }

    /// Each input holds until the next row. A control is averaged, and an action is that of the middle.
    fn input_between(&self, from: f64, to: f64) -> Vec<f64> {
        let mut input = self.episode.input(self.row_at(from.midpoint(to))).to_vec();
        for (index, control) in input.iter_mut().enumerate().take(self.signature.controls().len()) {
            let part = |row: usize| {
                let held = self.times[row + 1].min(to) - self.times[row].max(from);
                (self.episode.input(row)[index] - *control) * held / (to - from)
            };
            *control += (self.row_at(from)..=self.row_at(to)).map(part).sum::<f64>();
        }
        input
    }
}
