//! Lets ways of fitting compete, by their models' free runs on the parts that they did not see.

use std::ops::RangeInclusive;

use rayon::prelude::*;

use super::recipe::{Recipe, Refinement};
use crate::base::{Error, Progress, Result};
use crate::koopman::dictionary::Term;
use crate::koopman::evaluate::folds::Folds;
use crate::koopman::evaluate::horizons::HorizonTrials;
use crate::koopman::evaluate::rare::RareInput;
use crate::koopman::model::Model;

/// Errors below this are the rounding of the data.
const LEAST_ERROR: f64 = 1e-7;
/// Just above that, so that a mean of such errors passes despite its own rounding.
const ONLY_ROUNDING: f64 = 1.01 * LEAST_ERROR;
/// Above this degree, an exact fit may only be the series of something else.
const HIGHEST_LAW: usize = 3;
/// A run that diverges counts as this, so that a mean can be taken.
const MOST_ERROR: f64 = 10.0;
/// The index of the first horizon that counts. One step, or five, says little about a run.
pub(super) const SHORT_RUN_HORIZON: usize = 2;
/// Data is clean if a model leaves less than this share of one step's change unexplained.
const CLEAN: f64 = 0.1;
/// On clean data a horizon tells models apart only while one follows the truth this well in every fold.
/// Past it, chaos or instability swamps any difference.
const STILL_PREDICTABLE: f64 = 0.15;
/// A larger model must be better by its noise over the folds, but by a factor within these.
const WORTH_MORE_TERMS: RangeInclusive<f64> = 1.04..=1.15;
const WORTH_MORE_TERMS_WITH_PLENTY: RangeInclusive<f64> = 1.03..=1.07;
const WORTH_MORE_DELAYS: RangeInclusive<f64> = 1.01..=1.03;
/// Among rivals on clean data, staying bounded on the longest runs is worth this factor.
const WORTH_ENDURANCE: f64 = 3.0;
/// After each fold, a candidate that is this many times behind at every horizon is dropped.
const HOPELESS: Handicap = Handicap { after_first_fold: 3.0, later: 1.6 };
/// The same where one fold tells much.
const HOPELESS_IF_TELLING: Handicap = Handicap { after_first_fold: 1.5, later: 1.2 };
/// There, a smaller candidate drops it too, if that is better by this factor and not by a tie.
const CLEARLY_BETTER: f64 = 1.02;
/// On short runs each delay must earn this share of the error, or the most delays would always win.
const COST_OF_A_DELAY: f64 = 0.005;
/// A rare input's answer is judged on the rows that were fitted, which flatters a large model. So where there is no
/// other, nonlinear terms must divide the error by this, and each delay must earn its cost.
const WORTH_UNTESTED_TERMS: f64 = 3.0;

struct Handicap {
    after_first_fold: f64,
    later: f64,
}

/// A recipe, with its model and its errors at each horizon for each fold so far.
#[derive(Clone)]
pub(super) struct Contender {
    pub recipe: Recipe,
    pub models: Vec<Model>,
    errors: Vec<Vec<f64>>,
}

impl Contender {
    fn logarithms(&self, horizon_index: usize) -> impl ExactSizeIterator<Item = f64> {
        self.errors.iter().map(move |errors| errors[horizon_index].clamp(LEAST_ERROR, MOST_ERROR).ln())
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

pub(super) struct Contest<'a> {
    pub horizons: HorizonTrials<'a>,
    pub entries: Vec<Contender>,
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

impl<'a> Contest<'a> {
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
        let entry = |recipe| Contender { recipe, models: Vec::new(), errors: Vec::new() };
        let mut runners: Vec<(usize, Contender)> = recipes.into_iter().map(entry).enumerate().collect();
        runners.retain(|(_, runner)| self.entries.iter().all(|entry| entry.recipe != runner.recipe));
        for fold in 0..self.folds {
            let run = |(index, mut entry): (usize, Contender)| {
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
            self.error_of_no_change = Some(Contender { errors: changes.collect(), ..entry.clone() }.error(0));
        }
        Ok(())
    }

    /// Judges entries of another contest on this one's runs.
    pub fn admit(&mut self, entries: &[&Contender]) -> Result<()> {
        let recipes = entries.iter().map(|entry| entry.recipe.clone()).collect();
        self.race("trying delays", recipes, |index, fold| Ok(entries[index].models[fold].clone()))
    }

    /// The best linear models always stay, since they are the yardstick and the last resort.
    fn drop_hopeless(&self, runners: &mut Vec<(usize, Contender)>, fold: usize) {
        let Some(folds) = runners.first().map(|(_, entry)| entry.errors.len()) else { return };
        let is_telling = self.one_fold_tells();
        let hopeless = if is_telling { HOPELESS_IF_TELLING } else { HOPELESS };
        let factor = if fold == 0 { hopeless.after_first_fold } else { hopeless.later };
        let last = self.horizons.horizons().len() - 1;
        let first = if self.has_plenty && self.error_of_no_change.is_some() && !self.is_clean() {
            last
        } else {
            self.first_horizon()
        };
        let all = || self.entries.iter().chain(runners.iter().map(|(_, entry)| entry));
        let is_close = |entry: &Contender, horizon_index: usize| {
            let own = entry.error(horizon_index);
            let size = entry.recipe.size();
            let beats = |rival: &Contender| {
                let theirs = rival.error_over(folds, horizon_index);
                factor * theirs < own
                    || (is_telling && rival.recipe.size() <= size && CLEARLY_BETTER * theirs < own)
            };
            let is_protected =
                entry.recipe.is_linear() || (self.has_only_rare_input && !entry.recipe.has_nonlinear_terms());
            !all().filter(|rival| rival.recipe.is_linear() || !is_protected).any(beats)
        };
        // With little data one fold is a poor guide, and the few models that were refined cost little.
        let is_spared = |recipe: &Recipe| {
            !self.has_plenty && (recipe.is_linear() || recipe.refinement != Refinement::None)
        };
        // Pruning may yet make a winner of the best that is not linear.
        let others = runners.iter().filter(|(_, entry)| !entry.recipe.is_linear());
        let best = others
            .min_by(|(_, a), (_, b)| a.error(first).total_cmp(&b.error(first)))
            .map(|(index, _)| *index);
        let stays = |(index, entry): &(usize, Contender)| {
            Some(*index) == best
                || is_spared(&entry.recipe)
                || (first..=last).any(|horizon_index| is_close(entry, horizon_index))
        };
        let mut staying = runners.iter().map(stays).collect::<Vec<_>>().into_iter();
        runners.retain(|_| staying.next() == Some(true));
    }

    /// However large a fold is, it may lack the rare states from which the errors on clean data come. And a system
    /// without inputs never forgets an error of phase, so that a long run of it is a single sample.
    fn one_fold_tells(&self) -> bool {
        self.has_plenty && self.has_inputs && !(self.error_of_no_change.is_some() && self.is_clean())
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

    /// The entry with the least error, however narrowly.
    pub fn leader(&self, is_eligible: impl Fn(&Recipe) -> bool) -> Option<&Contender> {
        let cost = self.cost();
        let eligible = self.entries.iter().filter(|entry| is_eligible(&entry.recipe));
        eligible.min_by(|first, second| cost(first).total_cmp(&cost(second)))
    }

    fn cost(&self) -> impl Fn(&Contender) -> f64 {
        let horizon_index = self.horizon_index();
        let is_clean = self.is_clean();
        let is_flattered = self.has_only_rare_input;
        move |entry| {
            let mut cost = entry.pooled_error(horizon_index);
            if is_clean {
                cost *= WORTH_ENDURANCE.powf(entry.share_diverged());
            }
            if is_flattered {
                cost *= 1.0 + COST_OF_A_DELAY * entry.recipe.delays() as f64;
                cost *= if entry.recipe.has_nonlinear_terms() { WORTH_UNTESTED_TERMS } else { 1.0 };
            }
            cost
        }
    }

    /// The linear model that is best over short runs, whatever it does over long ones.
    pub fn short_range_leader(&self) -> Option<&Contender> {
        let linear = self.entries.iter().filter(|entry| entry.recipe.is_linear());
        let cost = |entry: &Contender| {
            entry.error(self.first_horizon()) * (1.0 + COST_OF_A_DELAY * entry.recipe.delays() as f64)
        };
        linear.min_by(|first, second| cost(first).total_cmp(&cost(second)))
    }

    pub fn has_error_below(&self, error: f64) -> bool {
        self.least_error(self.horizon_index()) < error
    }

    /// The smallest entry that the leader does not beat by more than the noise.
    pub fn choose(&self, is_eligible: impl Fn(&Recipe) -> bool) -> Option<&Contender> {
        let worth =
            if self.has_plenty && !self.is_clean() { WORTH_MORE_TERMS_WITH_PLENTY } else { WORTH_MORE_TERMS };
        let chosen = self.smallest_near(self.leader(&is_eligible)?, worth, &is_eligible);
        if !chosen.recipe.is_linear() {
            return Some(chosen);
        }
        // A delay costs a linear model little, and one too few can cost it much.
        let is_linear = |recipe: &Recipe| recipe.is_linear() && is_eligible(recipe);
        Some(self.smallest_near(self.leader(is_linear)?, WORTH_MORE_DELAYS, is_linear))
    }

    fn smallest_near<'e>(
        &'e self,
        leader: &'e Contender,
        worth: RangeInclusive<f64>,
        is_eligible: impl Fn(&Recipe) -> bool,
    ) -> &'e Contender {
        let horizon_index = self.horizon_index();
        let cost = self.cost();
        let is_clean = self.is_clean();
        let is_near = |entry: &&Contender| {
            is_eligible(&entry.recipe)
                && cost(entry)
                    <= cost(leader)
                        * entry.noise_beside(leader, horizon_index).exp().clamp(*worth.start(), *worth.end())
        };
        // On clean data the largest ridge that does is the best conditioned, and the most compressible.
        let tie = |entry: &Contender| if is_clean { -entry.recipe.ridge() } else { cost(entry) };
        let order = |first: &&Contender, second: &&Contender| {
            first.recipe.size().cmp(&second.recipe.size()).then(tie(first).total_cmp(&tie(second)))
        };
        self.entries.iter().filter(is_near).min_by(order).unwrap_or(leader)
    }
}
