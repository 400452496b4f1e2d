//! Chooses among models by their rollouts on held-out data.

use rayon::prelude::*;

use crate::base::{Progress, Result};
use crate::koopman::evaluate::score::Trial;
use crate::koopman::model::Model;
use crate::trajectory::Trajectories;

const HORIZONS: [usize; 7] = [1, 5, 20, 100, 500, 2_500, 12_500];
/// The steps that each model is run for at each horizon.
const STEPS_PER_TRIAL: usize = 6_000;
/// A horizon tells models apart only while the best of them still follows the truth this well.
const STILL_PREDICTABLE: f64 = 0.1;
/// Errors below this are the rounding of the data.
const NEGLIGIBLE: f64 = 1e-7;
/// A larger model must be better than a smaller one by this factor.
const WORTH_MORE_TERMS: f64 = 1.1;

/// Trials at ever longer horizons, as far as the episodes reach.
pub(crate) struct Ladder<'a> {
    pub trials: Vec<Trial<'a>>,
}

/// A model with its relative error on each rung of a ladder.
pub(crate) struct Judged<T> {
    pub model: Model,
    pub recipe: T,
    pub errors: Vec<f64>,
}

impl<'a> Ladder<'a> {
    pub fn new(data: &'a Trajectories, delays: usize) -> Self {
        let longest = data
            .episodes()
            .iter()
            .map(|episode| episode.steps().saturating_sub(delays))
            .max()
            .unwrap_or(0)
            .max(1);
        let mut horizons: Vec<usize> = HORIZONS.iter().map(|&horizon| horizon.min(longest)).collect();
        horizons.dedup();
        Self {
            trials: horizons
                .into_iter()
                .map(|horizon| Trial::new(data, horizon, delays, STEPS_PER_TRIAL))
                .collect(),
        }
    }

    pub fn judge<T: Send>(&self, candidates: Vec<(Model, T)>, progress: &Progress) -> Result<Vec<Judged<T>>> {
        let judge = |(model, recipe): (Model, T)| {
            progress.check()?;
            let mut errors = vec![f64::INFINITY; self.trials.len()];
            for (error, trial) in errors.iter_mut().zip(&self.trials) {
                *error = trial.score(&model).relative;
                if error.is_infinite() {
                    break;
                }
            }
            Ok(Judged { model, recipe, errors })
        };
        candidates.into_par_iter().map(judge).collect()
    }
}

/// The longest horizon at which the system can still be predicted, and at least the third.
/// Past it, chaos or instability swamps any difference between models.
pub(crate) fn decisive_rung<T>(candidates: &[Judged<T>]) -> usize {
    let rungs = candidates.iter().map(|candidate| candidate.errors.len()).min().unwrap_or(0);
    let best =
        |rung: usize| candidates.iter().map(|candidate| candidate.errors[rung]).fold(f64::INFINITY, f64::min);
    (0..rungs)
        .rfind(|&rung| best(rung) < if rung <= 2 { f64::INFINITY } else { STILL_PREDICTABLE })
        .unwrap_or(0)
}

/// The smallest of the most accurate candidates; `None` if all diverge.
pub(crate) fn choose<T>(mut candidates: Vec<Judged<T>>) -> Option<Judged<T>> {
    let rung = decisive_rung(&candidates);
    let error = |candidate: &Judged<T>| candidate.errors[rung].max(NEGLIGIBLE);
    let keep_within = |candidates: &mut Vec<Judged<T>>, factor: f64| {
        let best = candidates.iter().map(error).fold(f64::INFINITY, f64::min);
        candidates.retain(|candidate| error(candidate).is_finite() && error(candidate) <= factor * best);
    };
    // Among rivals, one that stays bounded on the longest runs beats one that is a little closer.
    keep_within(&mut candidates, 3.0);
    let endurance = |candidate: &Judged<T>| candidate.errors.iter().filter(|error| error.is_finite()).count();
    let longest = candidates.iter().map(endurance).max()?;
    candidates.retain(|candidate| endurance(candidate) == longest);
    keep_within(&mut candidates, WORTH_MORE_TERMS);
    // Of equal sizes the last has the largest ridge: the best conditioned, and the most compressible.
    candidates.into_iter().rev().min_by_key(|candidate| candidate.model.terms())
}
