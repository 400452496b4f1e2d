use super::advice;
use super::edmd::fit_full;
use super::moments::Regularization;
use super::pruning::Family;
use super::selection::{Judged, Ladder, choose, decisive_rung};
use crate::base::{Error, Progress, Result, ensure};
use crate::koopman::dictionary::features::{FeatureChoice, Features};
use crate::koopman::dictionary::{Dictionary, monomial_count};
use crate::koopman::evaluate::held_out::HeldOut;
use crate::koopman::evaluate::score::{Comparison, Trial};
use crate::koopman::model::Model;
use crate::trajectory::Trajectories;

const RIDGES: [f64; 6] = [1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4];
const DELAYS: [usize; 8] = [1, 2, 4, 8, 16, 32, 64, 128];
/// Delays are tried until they make this many variables.
const MOST_DELAYED_VARIABLES: usize = 400;
const HIGHEST_DEGREE: usize = 9;
const MOST_TERMS: usize = 1_200;
const MOST_RADIAL_FUNCTIONS: usize = 200;
/// Delays are tried if a model removes less than nine tenths of the error of standing still.
const STATE_LOOKS_INCOMPLETE: f64 = 0.1;
/// They are kept if they divide the error by this: they cost starting rows, and entities lack them.
const WORTH_DELAYS: f64 = 2.0;

/// Fits a model, choosing what the caller leaves open by multi-step rollouts on held-out data.
#[derive(Clone, Debug, Default)]
pub struct Search {
    degree: Option<usize>,
    delays: Option<usize>,
    radial_functions: Option<usize>,
    regularization: Option<Regularization>,
    prune: Option<bool>,
    unscaled: bool,
    progress: Progress,
}

/// What [`Search::fit`] found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Fitted {
    /// The chosen dictionary's full Koopman matrix, fitted again on all the data.
    pub model: Model,
    /// The chosen regularization.
    pub regularization: Regularization,
    /// Errors at several horizons on the held-out part, from before the model saw it. That part
    /// also made the choice, so new data is the stricter test.
    pub held_out: Vec<Comparison>,
    /// What is wrong with the data, and what to do about it.
    pub warnings: Vec<String>,
}

type Winner = Judged<Regularization>;

impl Search {
    /// A search that chooses everything.
    pub fn new() -> Self {
        Self::default()
    }

    /// Fixes the degree. All its monomials are then kept, unless [`prune`](Self::prune) is set.
    pub fn degree(mut self, degree: usize) -> Self {
        self.degree = Some(degree);
        self
    }

    /// Fixes how many earlier states a step looks back on.
    pub fn delays(mut self, delays: usize) -> Self {
        self.delays = Some(delays);
        self
    }

    /// Fixes the number of radial basis functions.
    pub fn radial_functions(mut self, count: usize) -> Self {
        self.radial_functions = Some(count);
        self
    }

    /// Fixes how G is inverted.
    pub fn regularization(mut self, regularization: Regularization) -> Self {
        self.regularization = Some(regularization);
        self
    }

    /// Sets whether terms that do not help are dropped.
    pub fn prune(mut self, prune: bool) -> Self {
        self.prune = Some(prune);
        self
    }

    /// Takes monomials of the raw variables, as the paper does.
    pub fn unscaled(mut self) -> Self {
        self.unscaled = true;
        self
    }

    /// Reports to, and can be cancelled through, `progress`.
    pub fn progress(mut self, progress: &Progress) -> Self {
        self.progress = progress.clone();
        self
    }

    /// Searches, then fits the winner on all the data.
    pub fn fit(&self, data: &Trajectories) -> Result<Fitted> {
        self.regularization.map_or(Ok(()), Regularization::validate)?;
        let delays = self.delays.unwrap_or(0);
        // Refuses a request past a limit before any work.
        Dictionary::for_data(
            data,
            self.choice(delays, false),
            self.degree.unwrap_or(1),
            self.radial_functions.unwrap_or(0),
        )?;
        let split = HeldOut::split(data)?;
        let usable = |part: &Trajectories| part.episodes().iter().any(|episode| episode.steps() > delays);
        ensure!(
            usable(&split.training) && usable(&split.validation),
            "{} pairs of rows are too few to fit a model and check it; record more",
            data.pairs()
        );
        let winner = self.with_best_delays(&split)?;

        let choice = self.choice(winner.model.delays(), false);
        let linear = Family::linear(&split.training, choice, &self.progress)?;
        let compare =
            |trial: &Trial| Comparison { model: trial.score(&winner.model), linear: trial.score(&linear) };
        let held_out: Vec<_> =
            Ladder::new(&split.validation, choice.delays).trials.iter().map(compare).collect();
        let model = fit_full(data, winner.model.dictionary, winner.recipe, &self.progress)?;
        let warnings = advice::about(data, &model, &held_out);
        Ok(Fitted { model, regularization: winner.recipe, held_out, warnings })
    }

    fn choice(&self, delays: usize, always_trigonometric: bool) -> FeatureChoice {
        FeatureChoice { delays, always_trigonometric, scaled: !self.unscaled }
    }

    fn with_best_delays(&self, split: &HeldOut) -> Result<Winner> {
        let plain = self.best(split, self.delays.unwrap_or(0))?;
        let trial = Trial::new(&split.validation, 20, plain.model.delays(), 6_000);
        let score = trial.score(&plain.model);
        if self.delays.is_some()
            || score.relative <= STATE_LOOKS_INCOMPLETE * trial.relative(&score.rmse_unchanged)
        {
            return Ok(plain);
        }
        let typical = |part: &Trajectories| part.pairs() / part.episodes().len();
        let room = typical(&split.training).min(typical(&split.validation)) / 3;
        let signature = split.training.signature();
        let room =
            room.min(MOST_DELAYED_VARIABLES / (signature.state().len() + signature.input_columns().len()));
        let mut best = plain;
        for delays in DELAYS.into_iter().take_while(|&delays| delays <= room) {
            let rival = match self.best(split, delays) {
                Ok(rival) => rival,
                Err(Error::Interrupted) => return Err(Error::Interrupted),
                Err(_) => break,
            };
            let mut pair = [best, rival];
            let rung = decisive_rung(&pair);
            let exact = pair[0].errors[rung] < 1e-5;
            if !exact && WORTH_DELAYS * pair[1].errors[rung] < pair[0].errors[rung] {
                pair.swap(0, 1);
            }
            [best, _] = pair;
            if exact {
                break;
            }
        }
        Ok(best)
    }

    /// The best model with these delays, over both ways to hold angles.
    pub(crate) fn best(&self, split: &HeldOut, delays: usize) -> Result<Winner> {
        let ladder = Ladder::new(&split.validation, delays);
        let mut choices = vec![self.choice(delays, false), self.choice(delays, true)];
        choices.dedup_by_key(|choice| Features::plan(&split.training, *choice).list.len());
        let mut finalists = Vec::new();
        let mut failure = None;
        for choice in choices {
            match self.best_with(&split.training, &ladder, choice) {
                Ok(finalist) => finalists.extend(finalist),
                Err(Error::Interrupted) => return Err(Error::Interrupted),
                Err(error) => failure = Some(error),
            }
        }
        choose(finalists).ok_or_else(|| {
            failure.unwrap_or(Error::Numerical(
                "every candidate diverges on held-out data; record more, or lower the degree".into(),
            ))
        })
    }

    fn best_with(
        &self,
        training: &Trajectories,
        ladder: &Ladder,
        choice: FeatureChoice,
    ) -> Result<Option<Winner>> {
        let (family, subsets) = self.family(training, choice)?;
        let regularizations = self
            .regularization
            .map_or_else(|| RIDGES.map(Regularization::Ridge).to_vec(), |fixed| vec![fixed]);
        let mut judged = Vec::new();
        let mut failure = None;
        self.progress.begin("choosing a model", subsets.len())?;
        for (index, kept) in subsets.iter().enumerate() {
            let fit = |&regularization| {
                family
                    .fit(kept, regularization)
                    .map(|model| (model, (regularization, index)))
                    .map_err(|error| failure = Some(error))
                    .ok()
            };
            judged.extend(ladder.judge(regularizations.iter().filter_map(fit).collect(), &self.progress)?);
            self.progress.reach(index + 1)?;
        }
        if let (true, Some(error)) = (judged.is_empty(), failure) {
            return Err(error);
        }
        let Some(Judged { model, recipe: (regularization, index), errors }) = choose(judged) else {
            return Ok(None);
        };
        let mut finalists = vec![Judged { model, recipe: regularization, errors }];
        if let (true, Regularization::Ridge(ridge)) =
            (self.prune.unwrap_or(self.degree.is_none()), regularization)
        {
            let smaller = family.prune(subsets[index].clone(), ridge, &self.progress)?;
            finalists.extend(ladder.judge(
                smaller.into_iter().skip(1).map(|model| (model, regularization)).collect(),
                &self.progress,
            )?);
        }
        Ok(choose(finalists))
    }

    /// The largest dictionary that the data can support, and the parts of it worth trying.
    fn family<'a>(
        &self,
        training: &'a Trajectories,
        choice: FeatureChoice,
    ) -> Result<(Family<'a>, Vec<Vec<usize>>)> {
        let variables = Features::plan(training, choice).list.len();
        let operators = training.signature().operators();
        let share = if choice.delays > 0 { 3 } else { 1 };
        let budget = (training.pairs() / operators / 5).min(MOST_TERMS / share / operators.isqrt());
        let affordable = (2..=HIGHEST_DEGREE)
            .take_while(|&degree| monomial_count(variables, degree) <= budget as u64)
            .last();
        let top = self.degree.or(affordable).unwrap_or(1);
        let radial = self.radial_functions.unwrap_or(if self.degree.is_none() {
            (budget / 3).min(MOST_RADIAL_FUNCTIONS)
        } else {
            0
        });
        let family =
            Family::new(training, Dictionary::for_data(training, choice, top, radial)?, &self.progress)?;

        let mut subsets = Vec::new();
        for degree in self.degree.unwrap_or(1)..=top {
            let part = |with_radial: bool| {
                let terms = family.dictionary.terms.iter().enumerate();
                terms
                    .filter(|(_, term)| term.degree().map_or(with_radial, |own| own <= degree))
                    .map(|(index, _)| index)
                    .collect()
            };
            subsets.push(part(self.radial_functions.is_some()));
            if self.radial_functions.is_none() && radial > 0 && degree <= 3 {
                subsets.push(part(true));
            }
        }
        Ok((family, subsets))
    }
}
