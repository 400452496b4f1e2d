use rayon::prelude::*;
use serde::Serialize;

use super::clustering::Hierarchy;
use crate::base::{Error, Progress, Result, ensure};
use crate::koopman::dendrogram::Linkage;
use crate::koopman::dictionary::Dictionary;
use crate::koopman::evaluate::held_out::HeldOut;
use crate::koopman::evaluate::score::{Score, Trial, worst_variable};
use crate::koopman::fit::moments::Regularization;
use crate::koopman::fit::pruning::SharedSums;
use crate::koopman::fit::search::Search;
use crate::koopman::model::clustered::ClusteredStep;
use crate::koopman::model::{Form, Model};
use crate::trajectory::Trajectories;

const RATIOS: [f64; 13] = [1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1, 0.05, 0.02];
const RIDGES: [f64; 5] = [1e-12, 1e-10, 1e-8, 1e-6, 1e-4];
const MAX_STEPS: usize = 20_000;
const MIN_STEPS_PER_ACTION: usize = 50;
/// An entity hands its error on to physics, where a cut joint multiplies it. So a learned model within this share
/// of the tolerance is worth so many times the size.
const CLOSE: (f64, usize) = (0.2, 3);
/// A miss by no more than this factor is likely to be mended by more data.
const NEAR_MISS: f64 = 2.0;

/// Why [`Tolerance::learn`] gave no model.
pub(crate) struct NotLearned {
    pub error: Error,
    pub is_near_miss: bool,
}

impl From<Error> for NotLearned {
    fn from(error: Error) -> Self {
        Self { error, is_near_miss: false }
    }
}

/// Finds the smallest model whose held-out rollout error stays under a tolerance.
///
/// The error is [`Score::relative`]. A model that diverges is never chosen.
#[derive(Clone, Debug)]
pub struct Tolerance {
    error: f64,
    horizon: usize,
    linkage: Linkage,
    only: Option<Form>,
    settle: bool,
    progress: Progress,
}

/// One point of the curve of size against error.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Candidate {
    /// Clustered or pruned.
    pub form: Form,
    /// See [`Model::terms`].
    pub terms: usize,
    /// See [`Model::elements`].
    pub elements: usize,
    /// See [`Score::relative`]; infinite if the candidate diverged.
    pub error: f64,
}

/// What [`Tolerance::compress`] found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Compressed {
    /// The smallest model within the tolerance.
    pub model: Model,
    /// Its error on the held-out part of the data.
    pub score: Score,
    /// Every model tried, smallest first.
    pub curve: Vec<Candidate>,
}

impl Tolerance {
    /// Allows this error, as a fraction of each variable's standard deviation, over 20 steps.
    pub fn new(error: f64) -> Self {
        Self {
            error,
            horizon: 20,
            linkage: Linkage::Single,
            only: None,
            settle: false,
            progress: Progress::default(),
        }
    }

    /// Sets the steps in a rollout.
    pub fn horizon(mut self, steps: usize) -> Self {
        self.horizon = steps;
        self
    }

    /// Sets the linkage of the clustered candidates.
    pub fn linkage(mut self, linkage: Linkage) -> Self {
        self.linkage = linkage;
        self
    }

    /// Tries only [`Form::Clustered`] or only [`Form::Pruned`].
    pub fn only(mut self, form: Form) -> Self {
        self.only = Some(form);
        self
    }

    /// If no pruned model is within the tolerance, takes one that is nearly as good as the best.
    #[cfg(feature = "rapier")]
    pub(crate) fn or_closest(self) -> Self {
        Self { settle: true, ..self }
    }

    /// Reports to, and can be cancelled through, `progress`.
    pub fn progress(mut self, progress: &Progress) -> Self {
        self.progress = progress.clone();
        self
    }

    /// Compresses `model`. A fifth of `data` judges the candidates, and pruned ones are refitted
    /// on the rest. Clustered ones come from `model`'s matrix, so give data that it has not seen.
    pub fn compress(&self, model: &Model, data: &Trajectories) -> Result<Compressed> {
        model.check_data(data)?;
        let stripped = model.signature.input_columns().is_empty().then(|| data.without_input());
        self.compress_split(model, &HeldOut::split(stripped.as_ref().unwrap_or(data))?)
    }

    fn validate(&self) -> Result<()> {
        ensure!(self.error > 0.0, "the tolerance must be above 0, and is {}", self.error);
        ensure!(self.horizon > 0, "the horizon must be at least 1 step");
        ensure!(
            matches!(self.only, None | Some(Form::Clustered | Form::Pruned)),
            "a tolerance gives clustered or pruned models"
        );
        Ok(())
    }

    pub(crate) fn compress_split(&self, model: &Model, split: &HeldOut) -> Result<Compressed> {
        self.validate()?;
        let usable =
            |part: &Trajectories| part.episodes().iter().any(|episode| episode.steps() > model.delays());
        ensure!(
            usable(&split.training) && usable(&split.validation),
            "there is too little data to hold some out; record more"
        );
        let trial = Trial::new(&split.validation, self.horizon, model.delays(), MAX_STEPS);
        let mut candidates = match self.only {
            Some(Form::Clustered) => Vec::new(),
            _ => self.pruned(model.dictionary.clone(), &split.training, &trial)?,
        };
        let closest = candidates.iter().map(|(_, score)| score.relative).fold(f64::INFINITY, f64::min);
        let allowed = if self.settle && closest > self.error { 1.2 * closest } else { self.error };
        if self.only == Some(Form::Clustered) || (self.only.is_none() && model.form() == Form::Full) {
            candidates.extend(self.clustered(model, &trial)?);
        }
        let point = |(model, score): &(Model, Score)| Candidate {
            form: model.form(),
            terms: model.terms(),
            elements: model.elements(),
            error: score.relative,
        };
        let mut curve: Vec<_> = candidates.iter().map(point).collect();
        curve.sort_by_key(|candidate| candidate.elements);
        curve.dedup_by_key(|candidate| (candidate.form, candidate.elements));
        let miss = self.miss(&candidates, &split.validation);
        candidates.retain(|(_, score)| score.diverged == 0 && score.relative <= allowed);
        let (model, score) = candidates.into_iter().min_by_key(|(model, _)| model.elements()).ok_or(miss)?;
        Ok(Compressed { model, score, curve })
    }

    fn clustered(&self, model: &Model, trial: &Trial) -> Result<Vec<(Model, Score)>> {
        let hierarchy = Hierarchy::of(model, self.linkage)?;
        self.progress.begin("cutting the dendrograms", RATIOS.len())?;
        let cut = |(index, ratio): (usize, f64)| {
            let cut = hierarchy.cut(ratio, ratio, ClusteredStep::After)?;
            self.progress.reach(index + 1)?;
            let score = trial.score(&cut);
            Ok((cut, score))
        };
        RATIOS.into_iter().enumerate().map(cut).collect()
    }

    fn pruned(
        &self,
        dictionary: Dictionary,
        training: &Trajectories,
        trial: &Trial,
    ) -> Result<Vec<(Model, Score)>> {
        check_actions(training, 1)?;
        let sums = SharedSums::new(training, dictionary, &self.progress)?;
        let all = sums.all_terms();
        let error_with = |ridge: f64| {
            sums.fit(&all, Regularization::Ridge(ridge))
                .map_or(f64::INFINITY, |model| trial.score(&model).relative)
        };
        let errors: Vec<_> = RIDGES.into_par_iter().map(|ridge| (ridge, error_with(ridge))).collect();
        // Of ridges that do equally well the largest is the best conditioned, also in f32.
        let lowest = errors.iter().map(|(_, error)| *error).fold(f64::INFINITY, f64::min);
        let ridge =
            errors.iter().rfind(|(_, error)| *error <= 1.05 * lowest).map_or(RIDGES[0], |(ridge, _)| *ridge);
        let scored = |model: Model| {
            self.progress.check()?;
            let score = trial.score(&model);
            Ok((model, score))
        };
        sums.prune(all, ridge, &self.progress)?.into_par_iter().map(scored).collect()
    }

    /// Learns a small model from data alone, and checks it on a part that chose nothing.
    pub(crate) fn learn(&self, data: &Trajectories) -> Result<(Model, Score), NotLearned> {
        let (inner, outer) = self.split_twice(data)?;
        let large = Search::new().prune(false).progress(&self.progress).dictionary_for(&inner)?;
        let trial = Trial::new(&inner.validation, self.horizon, 0, MAX_STEPS);
        let mut candidates = self.pruned(large, &inner.training, &trial)?;
        let closest = self.miss(&candidates, &inner.validation);
        let is_near_miss = candidates.iter().any(|(_, score)| score.relative <= NEAR_MISS * self.error);
        // The candidates do not depend on the tolerance, and a looser one only lets more of them
        // through, so it never fails where a stricter one passes.
        candidates.retain(|(_, score)| score.diverged == 0 && score.relative <= self.error);
        // A model that only just passes here would as likely as not fail the last check.
        candidates.sort_by_key(|(model, score)| {
            let is_close = score.relative <= CLOSE.0 * self.error;
            (score.relative > 0.6 * self.error, model.elements() * if is_close { 1 } else { CLOSE.1 })
        });
        let mut best: Option<Score> = None;
        for (model, _) in candidates {
            self.progress.check()?;
            let score = model.score(&outer.validation, self.horizon)?;
            if score.diverged == 0 && score.relative <= self.error {
                return Ok((model, score));
            }
            best = best.filter(|best| best.relative <= score.relative).or(Some(score));
        }
        let error = best.map_or(closest, |score| {
            Error::Numerical(format!(
                "the error of `{}` on held-out motion is {:.2e}, over the tolerance of {}",
                worst_variable(&score, &outer.validation),
                score.relative,
                self.error
            ))
        });
        Err(NotLearned { error, is_near_miss })
    }

    /// The split that chooses, within the training part of the split that checks.
    fn split_twice(&self, data: &Trajectories) -> Result<(HeldOut, HeldOut)> {
        self.validate()?;
        let outer = HeldOut::by_liveliness(data, self.horizon)?;
        let inner = HeldOut::by_liveliness(&outer.training, self.horizon)?;
        check_actions(&inner.training, MIN_STEPS_PER_ACTION)?;
        check_actions(&outer.validation, 1)?;
        ensure!(
            inner.training.pairs().min(inner.validation.pairs()).min(outer.validation.pairs()) > 0,
            "there is too little data to hold some out"
        );
        Ok((inner, outer))
    }

    /// Says how near the best of some models came.
    fn miss(&self, candidates: &[(Model, Score)], data: &Trajectories) -> Error {
        let best = candidates
            .iter()
            .map(|(_, score)| score)
            .min_by(|first, second| first.relative.total_cmp(&second.relative));
        let closest = best.filter(|best| best.relative.is_finite()).map_or("all diverge".into(), |best| {
            format!("the best has {:.2e} in `{}`", best.relative, worst_variable(best, data))
        });
        Error::Numerical(format!(
            "no model stays within an error of {} over {} steps: {closest}",
            self.error, self.horizon
        ))
    }
}

/// Without this, an action that was never seen would be trusted to do nothing.
fn check_actions(data: &Trajectories, least: usize) -> Result<()> {
    for action in 0..data.signature().actions() {
        ensure!(
            data.steps_with(action) >= least,
            "action {action} has been seen too rarely to learn its effect; use it more"
        );
    }
    Ok(())
}
