//! Lets ways of fitting compete, by their models' free runs on the parts that they did not see.

mod choice;
mod elimination;

use rayon::prelude::*;

use super::recipe::Recipe;
use crate::base::{Error, Progress, Result};
use crate::koopman::dictionary::Term;
use crate::koopman::evaluate::folds::Folds;
use crate::koopman::evaluate::horizons::HorizonTrials;
use crate::koopman::evaluate::rare::RareInput;
use crate::koopman::model::Model;

/// Errors below this are the rounding of the data.
const MIN_ERROR: f64 = 1e-7;
/// Just above that, so that a mean of such errors passes despite its own rounding.
const ONLY_ROUNDING: f64 = 1.01 * MIN_ERROR;
/// Above this degree, an exact fit may only be the series of something else.
const HIGHEST_LAW: usize = 3;
/// A run that diverges counts as this, so that a mean can be taken.
const MAX_ERROR: f64 = 10.0;
/// The index of the first horizon that counts. One step, or five, says little about a run.
pub(super) const SHORT_RUN_HORIZON: usize = 2;
/// Data is clean if a model leaves less than this share of one step's change unexplained.
const CLEAN: f64 = 0.1;
/// On clean data a horizon tells models apart only while one follows the truth this well in every fold.
/// Past it, chaos or instability swamps any difference.
const STILL_PREDICTABLE: f64 = 0.15;

/// A recipe, with its model and its errors at each horizon for each fold so far.
#[derive(Clone)]
pub(super) struct ScoredRecipe {
    pub recipe: Recipe,
    pub models: Vec<Model>,
    errors: Vec<Vec<f64>>,
}

impl ScoredRecipe {
    fn logarithms(&self, horizon_index: usize) -> impl ExactSizeIterator<Item = f64> {
        self.errors.iter().map(move |errors| errors[horizon_index].clamp(MIN_ERROR, MAX_ERROR).ln())
    }

    /// The geometric mean over the first `folds`, so that no one fold decides.
    fn error_over(&self, folds: usize, horizon_index: usize) -> f64 {
        let logarithms = self.logarithms(horizon_index).take(folds);
        let count = logarithms.len().max(1) as f64;
        (logarithms.sum::<f64>() / count).exp()
    }

    pub fn error(&self, horizon_index: usize) -> f64 {
        self.error_over(usize::MAX, horizon_index)
    }

    /// Whether it is a low polynomial that leaves nothing but rounding, and so holds beyond the data too.
    pub fn is_the_law(&self) -> bool {
        let is_low = |term: &Term| term.degree().is_some_and(|degree| degree <= HIGHEST_LAW);
        self.error(0) <= ONLY_ROUNDING && self.recipe.dictionary.terms.iter().all(is_low)
    }

    /// The RMS over the folds, which is what a long run on noisy data comes to.
    fn pooled_error(&self, horizon_index: usize) -> f64 {
        let squares: f64 = self.logarithms(horizon_index).map(|logarithm| (2.0 * logarithm).exp()).sum();
        (squares / self.errors.len().max(1) as f64).sqrt()
    }

    fn share_diverged(&self) -> f64 {
        let diverged = self.errors.iter().filter(|errors| errors.iter().any(|error| error.is_infinite()));
        diverged.count() as f64 / self.errors.len().max(1) as f64
    }

    /// The standard error of the logarithm by which it trails `other`. Infinite from one fold.
    fn noise_beside(&self, other: &Self, horizon_index: usize) -> f64 {
        let gaps: Vec<f64> =
            self.logarithms(horizon_index).zip(other.logarithms(horizon_index)).map(|(a, b)| a - b).collect();
        let count = gaps.len() as f64;
        let mean = gaps.iter().sum::<f64>() / gaps.len() as f64;
        let squares: f64 = gaps.iter().map(|gap| (gap - mean).powi(2)).sum();
        if count < 2.0 { f64::INFINITY } else { (squares / (count - 1.0) / count).sqrt() }
    }
}

pub(super) struct CrossValidation<'a> {
    pub horizons: HorizonTrials<'a>,
    pub entries: Vec<ScoredRecipe>,
    /// Why the last candidate that could not be fitted could not.
    pub failure: Option<Error>,
    folds: usize,
    has_plenty: bool,
    has_inputs: bool,
    has_only_rare_input: bool,
    progress: &'a Progress,
    /// Over one step, once there is a model to ask.
    error_of_no_change: Option<f64>,
}

impl<'a> CrossValidation<'a> {
    /// For models with at most `delays`.
    pub fn new(folds: &Folds<'a>, delays: usize, progress: &'a Progress) -> Self {
        let horizons = HorizonTrials::new(folds, delays);
        Self {
            horizons,
            entries: Vec::new(),
            failure: None,
            folds: folds.count,
            has_plenty: folds.has_plenty(),
            has_inputs: !folds.data.signature().input_columns().is_empty(),
            has_only_rare_input: RareInput::are_all(&folds.rare, folds.data),
            progress,
            error_of_no_change: None,
        }
    }

    /// Fits and judges the recipes fold by fold, and drops the hopeless ones on the way. `fit` takes a
    /// recipe's index and a fold.
    pub fn race(
        &mut self,
        stage: &'static str,
        recipes: Vec<Recipe>,
        fit: impl Fn(usize, usize) -> Result<Model> + Sync,
    ) -> Result<()> {
        self.progress.begin(stage, self.folds)?;
        let entry = |recipe| ScoredRecipe { recipe, models: Vec::new(), errors: Vec::new() };
        let mut runners: Vec<(usize, ScoredRecipe)> = recipes.into_iter().map(entry).enumerate().collect();
        runners.retain(|(_, runner)| self.entries.iter().all(|entry| entry.recipe != runner.recipe));
        for fold in 0..self.folds {
            let run = |(index, mut entry): (usize, ScoredRecipe)| {
                self.progress.check()?;
                let model = fit(index, fold)?;
                entry.errors.extend(self.horizons.judges(fold).then(|| self.horizons.errors(fold, &model)));
                entry.models.push(model);
                Ok((index, entry))
            };
            let results: Vec<Result<_>> = std::mem::take(&mut runners).into_par_iter().map(run).collect();
            self.progress.reach(fold + 1)?;
            for result in results {
                result.map_or_else(|error| self.failure = Some(error), |runner| runners.push(runner));
            }
            if fold + 1 < self.folds {
                self.drop_hopeless(&mut runners, fold);
            }
        }
        self.entries
            .extend(runners.into_iter().map(|(_, entry)| entry).filter(|entry| !entry.errors.is_empty()));
        if let (None, Some(entry)) = (self.error_of_no_change, self.entries.first()) {
            let folds = (0..self.folds).filter(|&fold| self.horizons.judges(fold));
            let changes = folds.map(|fold| vec![self.horizons.one_step_change(fold, &entry.models[fold])]);
            self.error_of_no_change =
                Some(ScoredRecipe { errors: changes.collect(), ..entry.clone() }.error(0));
        }
        Ok(())
    }

    /// Judges entries of another cross-validation on this one's runs.
    pub fn admit(&mut self, entries: &[&ScoredRecipe]) -> Result<()> {
        let recipes = entries.iter().map(|entry| entry.recipe.clone()).collect();
        self.race("trying delays", recipes, |index, fold| Ok(entries[index].models[fold].clone()))
    }

    pub fn first_horizon(&self) -> usize {
        (self.horizons.horizons().len() - 1).min(SHORT_RUN_HORIZON)
    }

    fn least_error(&self, horizon_index: usize) -> f64 {
        self.entries.iter().map(|entry| entry.error(horizon_index)).fold(f64::INFINITY, f64::min)
    }

    /// Whether some model explains nearly all of each step. If not, there is noise, or the state lacks
    /// something.
    pub fn is_clean(&self) -> bool {
        self.explains_all_but(CLEAN)
    }

    pub fn explains_all_but(&self, share: f64) -> bool {
        self.least_error(0) <= (share * self.error_of_no_change.unwrap_or(0.0)).max(ONLY_ROUNDING)
    }

    /// The horizon that decides: the longest, unless the data is clean and still cannot be followed so far.
    pub fn horizon_index(&self) -> usize {
        let first = self.first_horizon();
        let last = self.horizons.horizons().len() - 1;
        let is_followed = |&horizon_index: &usize| {
            self.entries
                .iter()
                .any(|entry| entry.errors.iter().all(|errors| errors[horizon_index] < STILL_PREDICTABLE))
        };
        if self.is_clean() { (first..=last).rfind(is_followed).unwrap_or(first) } else { last }
    }

    pub fn has_error_below(&self, error: f64) -> bool {
        self.least_error(self.horizon_index()) < error
    }
}
