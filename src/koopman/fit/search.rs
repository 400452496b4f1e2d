use super::advice;
use super::cross_validation::{CrossValidation, ScoredRecipe};
use super::edmd::fading_to_linear;
use super::moments::Regularization;
use super::pruning::SharedSums;
use super::recipe::Recipe;
use super::rounds::Rounds;
use super::settings::Settings;
use crate::base::{Error, Progress, Result, ensure};
use crate::koopman::dictionary::Dictionary;
use crate::koopman::evaluate::folds::{Folds, sample};
use crate::koopman::evaluate::held_out::HeldOut;
use crate::koopman::evaluate::score::{Comparison, Trial};
use crate::koopman::model::Model;
use crate::trajectory::Trajectories;

/// The choice is made on about this many pairs.
const SAMPLED_PAIRS: usize = 24_000;
/// The steps for which a final model is run on its own data.
const CHECKED_STEPS: usize = 200_000;
/// It has gone wrong if its error there is this many times that on the held-out parts.
const WORSE_THAN_HELD_OUT: f64 = 2.5;
const MAX_REFITS: usize = 12;
/// A row's own input is worth a mention if it leaves at most this share of the error.
const SAME_ROW_HELPS: f64 = 0.6;
/// Below this error, there is too little left for that input to explain.
const NOTHING_LEFT: f64 = 1e-3;
/// Judging needs fewer pairs than fitting.
const SAMPLED_VALIDATION_PAIRS: usize = SAMPLED_PAIRS / 4;
/// A dictionary that has failed is likely to fail again, unless its ridge is this many times as strong.
const OTHER_RIDGE: f64 = 1e3;
/// Clean data is followed ever more loosely as runs grow longer, and up to this error that is no fault.
const ALLOWED_IF_CLEAN: f64 = 0.5;
/// On other data a refit may be this many times worse than its folds, or than the mean, whose error is 1.
const ALLOWED_IF_NOISY: f64 = 1.25;
/// The linear yardstick's ridge only keeps it solvable.
const LINEAR_RIDGE: f64 = 1e-12;

/// Fits a model, choosing what the caller leaves open by free runs on five held-out parts in turn.
#[derive(Clone, Debug, Default)]
pub struct Search {
    settings: Settings,
}

/// What [`Search::fit`] found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Fitted {
    /// The chosen dictionary's full Koopman matrix, fitted again on all the data.
    pub model: Model,
    /// The chosen regularization.
    pub regularization: Regularization,
    /// Errors at several horizons on the held-out parts, each by a model that had not seen it. Those
    /// parts also made the choice, so new data is the stricter test.
    pub held_out: Vec<Comparison>,
    /// What is wrong with the data, and what to do about it.
    pub warnings: Vec<String>,
}

impl Search {
    /// A search that chooses everything.
    pub fn new() -> Self {
        Self::default()
    }

    /// Fixes the degree. All its monomials are then kept, unless [`prune`](Self::prune) is set.
    pub fn degree(mut self, degree: usize) -> Self {
        self.settings.degree = Some(degree);
        self
    }

    /// Fixes how many earlier states a step looks back on.
    pub fn delays(mut self, delays: usize) -> Self {
        self.settings.delays = Some(delays);
        self
    }

    /// Fixes the number of radial basis functions.
    pub fn radial_functions(mut self, count: usize) -> Self {
        self.settings.radial_functions = Some(count);
        self
    }

    /// Fixes how G is inverted.
    pub fn regularization(mut self, regularization: Regularization) -> Self {
        self.settings.regularization = Some(regularization);
        self
    }

    /// Sets whether terms that do not help are dropped.
    pub fn prune(mut self, prune: bool) -> Self {
        self.settings.prune = Some(prune);
        self
    }

    /// Takes monomials of the raw variables, as the paper does.
    pub fn unscaled(mut self) -> Self {
        self.settings.unscaled = true;
        self
    }

    /// Reports to, and can be cancelled through, `progress`.
    pub fn progress(mut self, progress: &Progress) -> Self {
        self.settings.progress = progress.clone();
        self
    }

    /// Searches, then fits the winner on all the data.
    pub fn fit(&self, data: &Trajectories) -> Result<Fitted> {
        let progress = self.settings.progress.as_one_task();
        let fitted = self.clone().progress(&progress).search_and_refit(data)?;
        progress.begin_phase(1.0);
        Ok(fitted)
    }

    fn search_and_refit(&self, data: &Trajectories) -> Result<Fitted> {
        self.settings.regularization.map_or(Ok(()), Regularization::validate)?;
        let delays = self.settings.delays.unwrap_or(0);
        // Refuses a request past a limit before any work.
        Dictionary::for_data(
            data,
            self.settings.choice(delays, false),
            self.settings.degree.unwrap_or(1),
            self.settings.radial_functions.unwrap_or(0),
        )?;
        let sampled = sample(data, SAMPLED_PAIRS)?;
        let folds = Folds::of(sampled.as_ref().unwrap_or(data));
        let usable =
            folds.parts.iter().filter(|part| part.iter().any(|stretch| !stretch.after(delays).is_empty()));
        ensure!(
            usable.count() > 1,
            "{} pairs of rows are too few to fit a model and check it; record more",
            data.pairs()
        );
        let mut validation = Rounds { settings: &self.settings, folds: &folds }.run()?;
        self.settings.progress.begin_phase(1.0);
        let (winner, mut model) = self.refit_best(&mut validation, data)?;
        let held_out = self.beside_linear(&validation, &folds, &winner)?;
        if !winner.is_the_law() {
            model = fading_to_linear(model, data, &self.settings.progress)?;
            // A linear model that drifts off by more than the data's spread is no refuge: only its slopes are kept.
            if held_out.last().is_some_and(|longest| longest.linear.relative > 1.0) {
                model.outer_intercepts.clear();
            }
        }
        let mut warnings = advice::about_data(data, &model);
        warnings.extend(advice::about_early_input(data, &model));
        warnings.extend(advice::about_model(data, &model, &held_out, &validation));
        if self.same_row_input_helps(&folds, &validation, &winner)? {
            warnings.push(advice::SAME_ROW_INPUT.into());
        }
        Ok(Fitted { model, regularization: winner.recipe.regularization, held_out, warnings })
    }

    /// The best dictionary without delays, by a sample of one held-out part.
    pub(crate) fn dictionary_for(&self, split: &HeldOut) -> Result<Dictionary> {
        let sampled =
            |part: &Trajectories, pairs| Ok::<_, Error>(sample(part, pairs)?.unwrap_or_else(|| part.clone()));
        let split = HeldOut {
            training: sampled(&split.training, SAMPLED_PAIRS)?,
            validation: sampled(&split.validation, SAMPLED_VALIDATION_PAIRS)?,
        };
        let folds = Folds::holding_out(&split);
        let mut validation = Rounds { settings: &self.settings, folds: &folds }.with_delays_of(0)?;
        let chosen = validation.choose(|_| true).map(|entry| entry.recipe.dictionary.clone());
        chosen.ok_or_else(|| failure(&mut validation))
    }

    /// Refits the choices in turn on all the data, until one runs as well as its folds did. Gives the one
    /// that ran best.
    fn refit_best(
        &self,
        validation: &mut CrossValidation,
        data: &Trajectories,
    ) -> Result<(ScoredRecipe, Model)> {
        let horizon_index = validation.horizon_index();
        let horizons = validation.horizons.horizons();
        let horizon =
            if horizon_index + 1 == horizons.len() { CHECKED_STEPS } else { horizons[horizon_index] };
        let mut failed = Vec::<Recipe>::new();
        let mut fallback = None::<(f64, ScoredRecipe, Model)>;
        for attempt in 0..MAX_REFITS {
            let is_eligible = |recipe: &Recipe| {
                let is_like = |other: &Recipe| {
                    other.dictionary == recipe.dictionary
                        && other.refinement == recipe.refinement
                        && other.ridge() * OTHER_RIDGE > recipe.ridge()
                };
                !failed.iter().any(is_like) && (2 * attempt < MAX_REFITS || recipe.is_linear())
            };
            let Some(entry) = validation.choose(is_eligible).cloned() else { break };
            // Longer runs drift more, so a refit may miss its folds' error and still beat all that is left.
            if fallback.as_ref().is_some_and(|(least, ..)| *least <= entry.error(horizon_index)) {
                break;
            }
            failed.push(entry.recipe.clone());
            let model = match entry.recipe.follow(data, &self.settings.progress) {
                Err(error @ Error::Numerical(_)) => {
                    validation.failure = Some(error);
                    continue;
                }
                model => model?,
            };
            let trial = Trial::new(data, horizon, model.delays(), CHECKED_STEPS);
            let error = trial.overall(&trial.score(&model).rmse);
            let expected = entry.error(horizon_index);
            let allowed = if validation.is_clean() {
                ALLOWED_IF_CLEAN
            } else {
                (ALLOWED_IF_NOISY * expected).max(ALLOWED_IF_NOISY)
            };
            let holds = error <= (WORSE_THAN_HELD_OUT * expected).min(allowed.max(expected))
                || (validation.is_clean() && error < allowed);
            fallback = fallback.filter(|(least, ..)| *least <= error).or(Some((error, entry, model)));
            if holds {
                break;
            }
        }
        fallback.map(|(_, entry, model)| (entry, model)).ok_or_else(|| failure(validation))
    }

    /// The winner's scores, beside those of the best linear model.
    fn beside_linear(
        &self,
        validation: &CrossValidation,
        folds: &Folds,
        winner: &ScoredRecipe,
    ) -> Result<Vec<Comparison>> {
        let linear = match validation.choose(Recipe::is_linear) {
            Some(entry) => entry.models.clone(),
            None => {
                let dictionary = Dictionary::for_data(
                    folds.data,
                    self.settings.choice(winner.recipe.delays(), false),
                    1,
                    0,
                )?;
                let fit = |shared: &SharedSums| {
                    shared.fit(&shared.all_terms(), Regularization::Ridge(LINEAR_RIDGE))
                };
                let (fold_sums, _) = SharedSums::for_folds(folds, dictionary, &self.settings.progress)?;
                fold_sums.iter().map(fit).collect::<Result<_>>()?
            }
        };
        let scores =
            validation.horizons.scores(&winner.models).into_iter().zip(validation.horizons.scores(&linear));
        Ok(scores.map(|(model, linear)| Comparison { model, linear }).collect())
    }

    /// Whether models do much better if each step sees the input of the row that it leads to.
    fn same_row_input_helps(
        &self,
        folds: &Folds,
        validation: &CrossValidation,
        winner: &ScoredRecipe,
    ) -> Result<bool> {
        let data = folds.data;
        let horizon_index = validation.horizon_index();
        if data.layout.same_row_input
            || data.signature().input_columns().is_empty()
            || winner.error(horizon_index) < NOTHING_LEFT
        {
            return Ok(false);
        }
        self.settings.progress.begin("checking the inputs' rows", 1)?;
        let Some(shifted) = self.rivals_errors(&data.with_inputs_a_row_earlier()?, winner, horizon_index)?
        else {
            return Ok(false);
        };
        let beats = |others: [f64; 2]| {
            shifted
                .iter()
                .any(|errors| errors.iter().zip(others).all(|(own, other)| *own < SAME_ROW_HELPS * other))
        };
        if !beats([0, horizon_index].map(|index| winner.error(index))) {
            return Ok(false);
        }
        // The rivals may owe it to delays, which the caller has kept from the winner.
        let unshifted = if self.settings.delays.is_some() {
            self.rivals_errors(data, winner, horizon_index)?
        } else {
            None
        };
        Ok(unshifted.into_iter().flatten().all(beats))
    }

    /// The errors on `data` of the winner's dictionary and a few linear models, after one step and at a horizon.
    fn rivals_errors(
        &self,
        data: &Trajectories,
        winner: &ScoredRecipe,
        horizon_index: usize,
    ) -> Result<Option<Vec<[f64; 2]>>> {
        let folds = Folds::of(data);
        let settings = Settings { progress: self.settings.progress.clone(), ..Settings::default() };
        if folds.count < 2 {
            return Ok(None);
        }
        let rounds = Rounds { settings: &settings, folds: &folds };
        let most = rounds.delays().last().map_or(0, |&most| most).max(winner.recipe.delays());
        let mut rivals = CrossValidation::new(&folds, most, &self.settings.progress);
        if rounds.linear_and(&winner.recipe, &mut rivals).is_err() {
            return self.settings.progress.check().map(|()| None);
        }
        let indices = [0, horizon_index.min(rivals.horizons.horizons().len() - 1)];
        Ok(Some(rivals.entries.iter().map(|rival| indices.map(|index| rival.error(index))).collect()))
    }
}

fn failure(validation: &mut CrossValidation) -> Error {
    let diverges = || {
        Error::Numerical("every candidate diverges on held-out data; record more, or lower the degree".into())
    };
    validation.failure.take().unwrap_or_else(diverges)
}
