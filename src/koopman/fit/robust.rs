//! One-step least squares that is not led astray by rare, violent steps.
//!
//! Each step's error counts relative to the size of its motion, so that gentle motion is fitted as
//! well as lively motion. Steps that the fit cannot explain then lose their weight, round by round.

use super::moments::{Moments, Regularization, WeightedPair, lift_pair};
use super::pruning::SharedSums;
use crate::base::{Progress, Result};
use crate::koopman::algebra::{Matrix, multiply};
use crate::koopman::dictionary::Dictionary;
use crate::koopman::model::Model;
use crate::trajectory::Trajectories;

const ROUNDS: usize = 3;
const MAX_PAIRS: usize = 24_000;
/// A step has half its weight when its error is this many times the median.
const OUTLIER: f64 = 3.0;
const RIDGE: f64 = 1e-11;

/// The weighted steps of a system without actions.
pub(crate) struct RobustFit<'a> {
    data: &'a Trajectories,
    /// Weighted by the size of their motion alone.
    sized: Vec<WeightedPair<'a>>,
    pairs: Vec<WeightedPair<'a>>,
}

impl<'a> RobustFit<'a> {
    /// `size` gives the size of the motion at a state and input.
    pub fn new(data: &'a Trajectories, size: impl Fn(&[f64], &[f64]) -> f64) -> Self {
        let rows =
            data.episodes().iter().flat_map(|episode| (0..episode.steps()).map(move |row| (episode, row)));
        let mut sized: Vec<_> = rows
            .step_by(data.pairs().div_ceil(MAX_PAIRS).max(1))
            .map(|(episode, row)| WeightedPair {
                episode,
                row,
                weight: size(episode.state(row), episode.input(row)).recip(),
            })
            .collect();
        let typical = scale_of(sized.iter().map(|pair| pair.weight).collect());
        sized.iter_mut().for_each(|pair| pair.weight /= typical);
        Self { data, pairs: sized.clone(), sized }
    }

    /// Fits the terms that are not `muted`, starting from the weights that the last fit left.
    pub fn fit(&mut self, dictionary: &Dictionary, muted: &[bool], progress: &Progress) -> Result<Model> {
        let all: Vec<usize> = (0..dictionary.len()).collect();
        for _ in 1..ROUNDS {
            progress.check()?;
            let increment = Moments::weighted(&self.pairs, dictionary, muted)?
                .solve(&all, Regularization::Ridge(RIDGE))?;
            self.discount_outliers(dictionary, &increment);
        }
        let moments = Moments::weighted(&self.pairs, dictionary, muted)?;
        SharedSums::of_moments(self.data, dictionary.clone(), moments)?
            .fit(&all, Regularization::Ridge(RIDGE))
    }

    /// Ever smaller models that imitate `model`, from the first cut down to its linear terms.
    pub fn prune(&self, model: &Model, muted: &[bool], progress: &Progress) -> Result<Vec<Model>> {
        let mut moments = Moments::weighted(&self.pairs, &model.dictionary, muted)?;
        moments.imitate(&model.increments[0]);
        let shared = SharedSums::of_moments(self.data, model.dictionary.clone(), moments)?;
        Ok(shared.prune(shared.all_terms(), RIDGE, progress)?.split_off(1))
    }

    fn discount_outliers(&mut self, dictionary: &Dictionary, increment: &Matrix) {
        let width = increment.nrows();
        let mut scratch = Vec::new();
        let mut predicted = Vec::new();
        let mut lifted = vec![0.0; dictionary.len()];
        let mut change = vec![0.0; width];
        let mut misses = Vec::with_capacity(width * self.sized.len());
        for pair in &self.sized {
            lift_pair(dictionary, pair.episode, pair.row, &mut scratch, &mut lifted, &mut change);
            multiply(&mut predicted, increment, &lifted);
            misses.extend(
                change.iter().zip(&predicted).map(|(truth, ours)| pair.weight * (truth - ours).abs()),
            );
        }
        let typical: Vec<f64> = (0..width)
            .map(|variable| scale_of(misses.iter().skip(variable).step_by(width).copied().collect()))
            .collect();
        let relative = |misses: &[f64]| {
            misses.iter().zip(&typical).map(|(miss, typical)| (miss / typical).powi(2)).sum()
        };
        let errors: Vec<f64> = misses.chunks(width).map(relative).collect();
        let limit = OUTLIER * OUTLIER * scale_of(errors.clone());
        for ((pair, sized), error) in self.pairs.iter_mut().zip(&self.sized).zip(errors) {
            pair.weight = sized.weight / (1.0 + error / limit).sqrt();
        }
    }
}

/// The median, but above zero, so that it can be divided by.
fn scale_of(values: Vec<f64>) -> f64 {
    crate::base::statistics::median(values).map_or(1.0, |median| median.max(1e-30))
}
