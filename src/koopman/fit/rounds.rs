//! Which candidates enter the search, and in what order. Each round builds on the leaders so far.

use super::contest::{Contender, Contest};
use super::gauss_newton::MOST_WEIGHTS;
use super::grown::grow_for_angles;
use super::moments::Regularization;
use super::pruning::SharedSums;
use super::recipe::{Recipe, Refinement};
use super::settings::Settings;
use super::shapes::DictionaryShape;
use crate::base::{Error, Result};
use crate::koopman::dictionary::features::{FeatureChoice, Features};
use crate::koopman::dictionary::{Dictionary, Term, monomial_count};
use crate::koopman::evaluate::folds::Folds;
use crate::koopman::evaluate::rare::RareInput;

const RIDGES: [f64; 8] = [1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14];
const DELAYS: [usize; 14] = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128];
/// Delays are tried until they make this many variables.
const MOST_DELAYED_VARIABLES: usize = 260;
const HIGHEST_DEGREE: usize = 9;
const MOST_TERMS: usize = 1_200;
const MOST_NOISY_TERMS: usize = 200;
const MOST_SHAPED_TERMS: usize = 250;
/// With plenty of noisy data, only every so many rounds of pruning are judged.
const PRUNING_STRIDE: usize = 4;
const MOST_GATED_FEATURES: usize = 40;
const MOST_RADIAL_FUNCTIONS: usize = 200;
const PAIRS_PER_TERM: usize = 5;
/// With more pairs than this, one order of pruning serves all folds without flattering any.
const PRUNED_TOGETHER: usize = 5_000;
/// A model with a smaller error has nothing left to learn from delays, or from rollouts.
const EXACT: f64 = 1e-5;
const NEARLY_EXACT: f64 = 1e-3;
const GOOD: f64 = 0.05;
/// Where each step follows from the state alone, delays must divide the error by this: they cost
/// starting rows, and entities lack them.
const WORTH_DELAYS_ON_A_WHOLE_STATE: f64 = 2.0;
const LONGEST_REFINED_RUN: usize = 1_000;
/// The delays of the linear models that stand beside a winner: none, a few and many.
const RIVAL_DELAYS: [usize; 3] = [0, 2, 8];
/// Delays use up starting rows, so an episode must be this many times as long as they are.
const STEPS_PER_DELAY: usize = 4;
/// With more delays than these, all monomials are too many.
const POLYNOMIAL_DELAYS: [usize; 2] = [1, 2];
/// Shapes are first tried at the best linear model's delays, but within these: enough to matter, and still cheap.
const LEAST_SHAPED_DELAYS: usize = 4;
const MOST_SHAPED_DELAYS: usize = 32;
/// The best shape is then tried with up to this many times those delays, or times `SHORT_MEMORY` if that is more.
const LONGER_MEMORY: usize = 4;
const SHORT_MEMORY: usize = 8;
/// Up to a cubic, a dictionary is cheap enough to probe the data with, and to try beside radial functions.
const LOW_DEGREE: usize = 3;
/// If such a one leaves more than this share of a step unexplained, the rest is noise, or not in the state at all.
const LARGELY_UNEXPLAINED: f64 = 0.3;
/// Each of several delays has a search of its own, so they share the terms.
const MOST_DELAYED_TERMS: usize = MOST_TERMS / 3;
/// One term in so many of the budget is a radial function.
const TERMS_PER_RADIAL_FUNCTION: usize = 3;
/// A short memory is refined too, since more delays may only be making up for the bias that a refinement removes.
const FEW_REFINED_DELAYS: usize = 4;
/// Each bounded term has weights for every delay, so they go only with this few.
const FEW_WIDENED_DELAYS: usize = 3;
/// About how much of a search is done after each of its rounds.
const AFTER_DEGREES: f32 = 0.2;
const AFTER_DELAYS: f32 = 0.6;
const AFTER_REFINEMENTS: f32 = 0.9;

pub(super) struct Rounds<'a> {
    pub settings: &'a Settings,
    pub folds: &'a Folds<'a>,
}

impl<'a> Rounds<'a> {
    pub fn run(&self) -> Result<Contest<'a>> {
        let fixed = self.settings.delays;
        let progress = &self.settings.progress;
        progress.begin_phase(AFTER_DEGREES);
        let mut contest = self.with_delays_of(fixed.unwrap_or(0))?;
        progress.begin_phase(AFTER_DELAYS);
        // Delays add a little even then, and multiply the terms of a fixed degree.
        let is_settled = contest.has_error_below(EXACT)
            || (self.settings.degree > Some(1) && contest.is_clean() && contest.has_error_below(GOOD));
        if let (None, false, Some(&most)) = (fixed, is_settled, self.delays().last()) {
            let mut wider = Contest::new(self.folds, most, progress);
            let finalists = [contest.choose(|_| true), contest.choose(Recipe::is_linear)];
            wider.admit(&finalists.into_iter().flatten().collect::<Vec<_>>())?;
            if self.delays_help(&mut wider, contest.is_clean())? {
                contest = wider;
            }
        }
        progress.begin_phase(AFTER_REFINEMENTS);
        self.try_refinements(&mut contest)?;
        Ok(contest)
    }

    /// Every degree with these delays, over both ways to hold angles.
    pub fn with_delays_of(&self, delays: usize) -> Result<Contest<'a>> {
        let mut contest = Contest::new(self.folds, delays, &self.settings.progress);
        for choice in self.choices(delays) {
            match self.try_degrees(&mut contest, choice) {
                Err(Error::Interrupted) => return Err(Error::Interrupted),
                outcome => contest.failure = outcome.err().or(contest.failure),
            }
        }
        if delays > 0 && self.settings.is_open() {
            self.try_shapes(&mut contest, delays, &DictionaryShape::all(delays))?;
        } else if self.settings.is_open() && !contest.has_error_below(NEARLY_EXACT) {
            self.try_grown(&mut contest)?;
        }
        Ok(contest)
    }

    /// Several joints that turn far need products of more factors than a whole degree has room for.
    fn try_grown(&self, contest: &mut Contest) -> Result<()> {
        let most_terms = self.supported_terms();
        match grow_for_angles(&self.folds.training(0)?, most_terms, &self.settings.progress) {
            Ok(Some(dictionary)) => {
                let all = (0..dictionary.len()).collect();
                self.enter(contest, dictionary, vec![all]).map(drop)
            }
            Err(Error::Interrupted) => Err(Error::Interrupted),
            _ => Ok(()),
        }
    }

    /// `recipe` without its refinement, and a few linear models.
    pub fn linear_and(&self, recipe: &Recipe, contest: &mut Contest) -> Result<()> {
        for delays in RIVAL_DELAYS.into_iter().filter(|delays| *delays == 0 || self.delays().contains(delays))
        {
            self.try_one_degree(contest, delays, 1)?;
        }
        self.enter(contest, recipe.dictionary.clone(), vec![(0..recipe.dictionary.len()).collect()]).map(drop)
    }

    /// The delays that the data has room for.
    pub fn delays(&self) -> Vec<usize> {
        let data = self.folds.data;
        let per_lag = data.signature().state().len() + data.signature().input_columns().len();
        let variables = MOST_DELAYED_VARIABLES.min(self.supported_terms());
        let room =
            (self.folds.typical_steps() / STEPS_PER_DELAY).min((variables / per_lag).saturating_sub(1));
        let room = self.folds.rare.iter().map(RareInput::most_delays).fold(room, usize::min);
        DELAYS.into_iter().take_while(|&delays| delays <= room).collect()
    }

    /// As many as the pairs of one action can pin down.
    fn supported_terms(&self) -> usize {
        self.folds.data.pairs() / self.folds.data.signature().operators() / PAIRS_PER_TERM
    }

    fn choices(&self, delays: usize) -> Vec<FeatureChoice> {
        let mut choices = vec![self.settings.choice(delays, false), self.settings.choice(delays, true)];
        choices.dedup_by_key(|choice| Features::plan(self.folds.data, *choice).list.len());
        choices
    }

    fn delays_help(&self, contest: &mut Contest, state_is_whole: bool) -> Result<bool> {
        let all = self.delays();
        for &delays in &all {
            self.try_one_degree(contest, delays, self.settings.degree.unwrap_or(1))?;
            if contest.has_error_below(EXACT) {
                return Ok(true);
            }
        }
        let best_error = |contest: &Contest, delayed: bool| {
            let leader = contest.leader(|recipe| (recipe.delays() > 0) == delayed);
            leader.map_or(f64::MAX, |leader| leader.error(contest.horizon_index()))
        };
        let share_left_by_delays = |contest: &Contest| best_error(contest, true) / best_error(contest, false);
        let linear_share = share_left_by_delays(contest);
        let plain_error = best_error(contest, false);
        if self.settings.degree.is_none() && (!state_is_whole || linear_share < 1.0 || plain_error > GOOD) {
            self.nonlinear_with_delays(contest, &all)?;
        }
        Ok(!state_is_whole || WORTH_DELAYS_ON_A_WHOLE_STATE * share_left_by_delays(contest) < 1.0)
    }

    fn nonlinear_with_delays(&self, contest: &mut Contest, all: &[usize]) -> Result<()> {
        for delays in POLYNOMIAL_DELAYS.into_iter().filter(|delays| all.contains(delays)) {
            self.choices(delays).into_iter().try_for_each(|choice| self.try_degrees(contest, choice))?;
        }
        if !self.settings.is_open() {
            return Ok(());
        }
        let linear = contest.choose(Recipe::is_linear).map_or(0, |entry| entry.recipe.delays());
        let most_within = |limit: usize| all.iter().copied().rfind(|&delays| delays <= limit).unwrap_or(0);
        let start = linear.max(most_within(LEAST_SHAPED_DELAYS)).min(most_within(MOST_SHAPED_DELAYS));
        let Some(shape) = self.try_shapes(contest, start, &DictionaryShape::all(start))? else {
            return Ok(());
        };
        // What a linear model cannot explain hides the worth of delays from it.
        for &delays in
            all.iter().filter(|&&delays| delays != start && delays <= LONGER_MEMORY * start.max(SHORT_MEMORY))
        {
            self.try_shapes(contest, delays, &[shape])?;
        }
        Ok(())
    }

    /// All monomials of one degree, unless they are too many.
    fn try_one_degree(&self, contest: &mut Contest, delays: usize, degree: usize) -> Result<()> {
        let data = self.folds.data;
        let choice = self.settings.choice(delays, false);
        if monomial_count(Features::plan(data, choice).list.len(), degree) > MOST_TERMS as u64 {
            return Ok(());
        }
        let dictionary =
            Dictionary::for_data(data, choice, degree, self.settings.radial_functions.unwrap_or(0))?;
        let all = (0..dictionary.len()).collect();
        self.enter(contest, dictionary, vec![all]).map(drop)
    }

    /// The largest dictionary that the data can support, each degree of it, and the best of those pruned.
    fn try_degrees(&self, contest: &mut Contest, choice: FeatureChoice) -> Result<()> {
        let settings = self.settings;
        let data = self.folds.data;
        let variables = Features::plan(data, choice).list.len();
        if settings.is_open() && choice.delays == 0 {
            let fits = |&degree: &usize| {
                monomial_count(variables, degree) <= self.supported_terms().min(MOST_NOISY_TERMS) as u64
            };
            self.try_one_degree(contest, 0, (2..=LOW_DEGREE).rfind(fits).unwrap_or(1))?;
        }
        let budget = self.term_budget(contest, choice.delays);
        let affordable =
            (2..=HIGHEST_DEGREE).take_while(|&degree| monomial_count(variables, degree) <= budget as u64);
        let top = settings.degree.or(affordable.last()).unwrap_or(1);
        let usual_radial = if settings.degree.is_none() {
            (budget / TERMS_PER_RADIAL_FUNCTION).min(MOST_RADIAL_FUNCTIONS)
        } else {
            0
        };
        let radial = settings.radial_functions.unwrap_or(usual_radial);
        let dictionary = Dictionary::for_data(data, choice, top, radial)?;
        let mut subsets = Vec::new();
        for degree in settings.degree.unwrap_or(1)..=top {
            let part = |with_radial: bool| {
                let is_in = |term: &Term| term.degree().map_or(with_radial, |own| own <= degree);
                (0..dictionary.len()).filter(|&index| is_in(&dictionary.terms[index])).collect()
            };
            subsets.push(part(settings.radial_functions.is_some()));
            subsets.extend(
                (settings.radial_functions.is_none() && radial > 0 && degree <= LOW_DEGREE)
                    .then(|| part(true)),
            );
        }
        self.enter(contest, dictionary, subsets)?.prune(self, contest)
    }

    /// Fewer where most of a step stays unexplained, since more would only fit noise.
    fn term_budget(&self, contest: &Contest, delays: usize) -> usize {
        let most = match (contest.explains_all_but(LARGELY_UNEXPLAINED), delays) {
            (true, 0) => MOST_TERMS,
            (true, _) => MOST_DELAYED_TERMS,
            (false, _) => MOST_NOISY_TERMS,
        };
        self.supported_terms().min(most / self.folds.data.signature().operators().isqrt())
    }

    /// A linear memory with each of these shapes. Returns the best of them.
    fn try_shapes(
        &self,
        contest: &mut Contest,
        delays: usize,
        shapes: &[DictionaryShape],
    ) -> Result<Option<DictionaryShape>> {
        let linear = Dictionary::for_data(self.folds.data, self.settings.choice(delays, false), 1, 0)?;
        let most = self.supported_terms().saturating_sub(linear.len()).min(MOST_SHAPED_TERMS);
        let mut terms = linear.terms.clone();
        let mut subsets = Vec::<Vec<usize>>::new();
        let mut tried = Vec::new();
        for &shape in shapes {
            let Some(own) = shape.terms(&linear.features, most) else { continue };
            let mut kept: Vec<usize> = (0..linear.len()).collect();
            for term in own {
                let known = terms.iter().position(|known| *known == term);
                kept.push(known.unwrap_or(terms.len()));
                terms.extend(known.is_none().then_some(term));
            }
            kept.sort_unstable();
            if !subsets.contains(&kept) {
                subsets.push(kept);
                tried.push(shape);
            }
        }
        if tried.is_empty() {
            return Ok(None);
        }
        let entered = self.enter(contest, Dictionary::new(linear.features, terms)?, subsets)?;
        entered.prune(self, contest)?;
        Ok(entered.best.map(|(subset, _)| tried[subset]))
    }

    /// Races parts of a dictionary at each ridge, all from one set of sums for each fold.
    fn enter(
        &self,
        contest: &mut Contest,
        dictionary: Dictionary,
        mut subsets: Vec<Vec<usize>>,
    ) -> Result<EnteredDictionary<'a>> {
        if self.settings.is_open() {
            let bendable = RareInput::bendable(&self.folds.rare, &dictionary.features);
            let can_be_learned = |&term: &usize| match &dictionary.terms[term] {
                Term::Monomial(factors) => {
                    factors.len() < 2 || factors.iter().all(|&factor| bendable[factor])
                }
                _ => !bendable.contains(&false),
            };
            subsets.iter_mut().for_each(|kept| kept.retain(can_be_learned));
        }
        let (fold_sums, whole) = SharedSums::for_folds(self.folds, dictionary, &self.settings.progress)?;
        let mut recipes = Vec::new();
        let mut origins = Vec::new();
        for (subset, kept) in
            subsets.iter().enumerate().filter(|(index, kept)| !subsets[..*index].contains(kept))
        {
            let dictionary = whole.dictionary.subset(kept)?;
            let ridges =
                || whole.distinct_ridges(kept, &RIDGES).into_iter().map(Regularization::Ridge).collect();
            for regularization in self.settings.regularization.map_or_else(ridges, |fixed| vec![fixed]) {
                recipes.push(Recipe {
                    dictionary: dictionary.clone(),
                    regularization,
                    refinement: Refinement::None,
                });
                origins.push((subset, regularization));
            }
        }
        let stage = if whole.dictionary.features.delays > 0 { "trying delays" } else { "trying degrees" };
        contest.race(stage, recipes.clone(), |index, fold| {
            let (subset, regularization) = origins[index];
            fold_sums[fold].fit(&subsets[subset], regularization)
        })?;
        let is_nonlinear = |recipe: &Recipe| !recipe.is_linear() && recipes.contains(recipe);
        let best = contest
            .choose(is_nonlinear)
            .and_then(|best| recipes.iter().position(|recipe| *recipe == best.recipe));
        Ok(EnteredDictionary { fold_sums, whole, subsets, best: best.map(|index| origins[index]) })
    }

    /// Lets the best small models be fitted to rollouts.
    fn try_refinements(&self, contest: &mut Contest) -> Result<()> {
        if contest.has_error_below(NEARLY_EXACT)
            || !self.settings.is_open()
            || self.settings.regularization.is_some()
        {
            return Ok(());
        }
        let (bases, recipes) = self.refinable(contest);
        let progress = &self.settings.progress;
        let folds = 0..self.folds.count;
        let training = folds.map(|fold| self.folds.training(fold)).collect::<Result<Vec<_>>>()?;
        contest.race("fitting on rollouts", recipes.clone(), |index, fold| {
            recipes[index].refined(&bases[index].models[fold], &training[fold], progress)
        })
    }

    /// The entries that are worth refining, and the recipe for each.
    fn refinable(&self, contest: &Contest) -> (Vec<Contender>, Vec<Recipe>) {
        let signature = self.folds.data.signature();
        let horizon = contest.horizons.horizons()[contest.horizon_index()].min(LONGEST_REFINED_RUN);
        let is_small =
            |recipe: &Recipe| recipe.size() * signature.state().len() * signature.operators() <= MOST_WEIGHTS;
        let can_widen = |recipe: &Recipe| {
            recipe.dictionary.basic_len() <= MOST_GATED_FEATURES
                && recipe.dictionary.terms.iter().all(|term| term.degree().is_some())
        };
        let linear_within = |most: usize| {
            // Delays that the caller has fixed leave no shorter memory to refine.
            let most = self.settings.delays.unwrap_or(most);
            contest.choose(|recipe| recipe.is_linear() && is_small(recipe) && recipe.delays() <= most)
        };
        // Its runs may drift only because of the bias that a refinement removes.
        let sharpest = contest.short_range_leader().filter(|_| !self.folds.has_plenty());
        let refined = [
            contest.choose(is_small),
            linear_within(usize::MAX),
            linear_within(FEW_REFINED_DELAYS),
            sharpest,
        ];
        let widened = [
            contest.choose(|recipe| can_widen(recipe) && is_small(recipe)),
            linear_within(FEW_WIDENED_DELAYS),
            sharpest.filter(|entry| can_widen(&entry.recipe)),
        ];
        let refined = refined.map(|entry| (entry, Refinement::Rollouts(horizon)));
        let widened = widened.map(|entry| (entry.filter(|_| signature.actions() == 0), Refinement::Bounded));
        let mut bases = Vec::<Contender>::new();
        let mut recipes = Vec::new();
        for (entry, refinement) in refined.into_iter().chain(widened) {
            let Some(entry) = entry.filter(|entry| is_small(&entry.recipe)) else { continue };
            let recipe = Recipe { refinement, ..entry.recipe.clone() };
            if !recipes.contains(&recipe) {
                bases.push(entry.clone());
                recipes.push(recipe);
            }
        }
        (bases, recipes)
    }
}

/// A dictionary's sums for each fold and for all the data, and the best of its parts that is not linear.
struct EnteredDictionary<'a> {
    fold_sums: Vec<SharedSums<'a>>,
    whole: SharedSums<'a>,
    subsets: Vec<Vec<usize>>,
    best: Option<(usize, Regularization)>,
}

impl EnteredDictionary<'_> {
    /// Races that part after each round of pruning.
    fn prune(&self, rounds: &Rounds, contest: &mut Contest) -> Result<()> {
        let settings = rounds.settings;
        let wanted = settings.prune.unwrap_or(settings.degree.is_none());
        let Some((subset, regularization @ Regularization::Ridge(ridge))) = self.best.filter(|_| wanted)
        else {
            return Ok(());
        };
        let path =
            |sums: &SharedSums| sums.pruning_path(self.subsets[subset].clone(), ridge, &settings.progress);
        let shared = path(&self.whole)?;
        let own = |sums| {
            if rounds.folds.data.pairs() > PRUNED_TOGETHER { Ok(shared.clone()) } else { path(sums) }
        };
        let paths = self.fold_sums.iter().map(own).collect::<Result<Vec<_>>>()?;
        // The first round is the part itself, and the last is linear.
        let last = paths.iter().map(Vec::len).min().unwrap_or(0).min(shared.len()).saturating_sub(1);
        let stride = if rounds.folds.has_plenty() && !contest.has_error_below(NEARLY_EXACT) {
            PRUNING_STRIDE
        } else {
            1
        };
        let judged: Vec<usize> = (1..last).rev().step_by(stride).collect();
        let recipe = |&round: &usize| {
            Ok(Recipe {
                dictionary: self.whole.dictionary.subset(&shared[round])?,
                regularization,
                refinement: Refinement::None,
            })
        };
        let recipes = judged.iter().map(recipe).collect::<Result<_>>()?;
        contest.race("judging pruned models", recipes, |index, fold| {
            self.fold_sums[fold].fit(&paths[fold][judged[index]], regularization)
        })
    }
}
