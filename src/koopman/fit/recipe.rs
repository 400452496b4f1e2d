//! One way of fitting, which can be followed on any part of the data.

use super::edmd::fit_full;
use super::gauss_newton::refine;
use super::moments::Regularization;
use super::rollouts::{Descent, RolloutLoss};
use crate::base::{Progress, Result};
use crate::koopman::dictionary::Dictionary;
use crate::koopman::evaluate::rare::RareInput;
use crate::koopman::evaluate::score::deviations;
use crate::koopman::model::Model;
use crate::trajectory::Trajectories;

const BOUNDED_TERMS: usize = 16;
const DESCENT_HORIZON: usize = 48;
const BATCHES: usize = 500;
/// A relative error below which the descent gains nothing more.
const FLOOR: f32 = 0.02;

/// What follows the one-step fit. Noise in the state biases that, and does not bias a free run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Refinement {
    None,
    /// The same terms, fitted to runs of this many steps.
    Rollouts(usize),
    /// Bounded terms are added, and all are fitted to shorter runs.
    Bounded,
}

#[derive(Clone, PartialEq)]
pub(super) struct Recipe {
    pub dictionary: Dictionary,
    pub regularization: Regularization,
    pub refinement: Refinement,
}

impl Recipe {
    pub fn delays(&self) -> usize {
        self.dictionary.features.delays
    }

    /// Whether it gives a plain ARX model.
    pub fn is_linear(&self) -> bool {
        !self.has_nonlinear_terms() && self.refinement == Refinement::None
    }

    pub fn has_nonlinear_terms(&self) -> bool {
        self.dictionary.len() > self.dictionary.basic_len() || self.refinement == Refinement::Bounded
    }

    /// About how many numbers it fits for each variable. A refinement must earn its place too.
    pub fn size(&self) -> usize {
        self.dictionary.len()
            + match self.refinement {
                Refinement::None => 0,
                Refinement::Rollouts(_) => 1,
                Refinement::Bounded => BOUNDED_TERMS * self.dictionary.basic_len(),
            }
    }

    pub fn ridge(&self) -> f64 {
        if let Regularization::Ridge(ridge) = self.regularization { ridge } else { 0.0 }
    }

    /// Refines the one-step model of `data`.
    pub fn refined(&self, model: &Model, data: &Trajectories, progress: &Progress) -> Result<Model> {
        match self.refinement {
            Refinement::None => Ok(model.clone()),
            Refinement::Rollouts(horizon) => refine(model, data, horizon, progress),
            Refinement::Bounded => {
                let weight = |deviation: f64| if deviation > 0.0 { deviation.recip() as f32 } else { 0.0 };
                let loss = RolloutLoss {
                    horizon: DESCENT_HORIZON,
                    weights: deviations(data).into_iter().map(weight).collect(),
                    floor: FLOOR,
                };
                let features = RareInput::bendable(&RareInput::all_in(data), &model.dictionary.features);
                let descent = Descent {
                    bounded_terms: BOUNDED_TERMS,
                    leading: features.clone(),
                    gating: features,
                    muted: vec![false; model.terms()],
                    batches: BATCHES,
                    boldness: 1.0,
                    seed: 0,
                };
                loss.descend(model, data, &descent, progress)
            }
        }
    }

    /// The full Koopman matrix, whose rows for the state are the refined ones.
    pub fn follow(&self, data: &Trajectories, progress: &Progress) -> Result<Model> {
        let model = fit_full(data, self.dictionary.clone(), self.regularization, progress)?;
        if self.refinement == Refinement::None {
            return Ok(model);
        }
        let refined = self.refined(&model, data, progress)?;
        let model = match refined.dictionary == model.dictionary {
            true => model,
            false => fit_full(data, refined.dictionary, self.regularization, progress)?,
        };
        Ok(model.with_increments(refined.increments))
    }
}
