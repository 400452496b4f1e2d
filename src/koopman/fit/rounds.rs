//! Which candidates enter the search, and in what order. Each round builds on the leaders so far.

mod degrees;
mod delays;
mod entering;
mod refinements;

use super::cross_validation::CrossValidation;
use super::recipe::Recipe;
use super::settings::Settings;
use super::shapes::DictionaryShape;
use crate::base::{Error, Result};
use crate::koopman::dictionary::features::{FeatureChoice, Features};
use crate::koopman::evaluate::folds::Folds;

const MAX_TERMS: usize = 1_200;
const PAIRS_PER_TERM: usize = 5;
/// A model with a smaller error has nothing left to learn from delays, or from rollouts.
const EXACT: f64 = 1e-5;
const NEARLY_EXACT: f64 = 1e-3;
const GOOD: f64 = 0.05;
/// The delays of the linear models that stand beside a winner: none, a few and many.
const RIVAL_DELAYS: [usize; 3] = [0, 2, 8];
/// About how much of a search is done after each of its rounds.
const AFTER_DEGREES: f32 = 0.2;
const AFTER_DELAYS: f32 = 0.6;
const AFTER_REFINEMENTS: f32 = 0.9;

pub(super) struct Rounds<'a> {
    pub settings: &'a Settings,
    pub folds: &'a Folds<'a>,
}

impl<'a> Rounds<'a> {
    pub fn run(&self) -> Result<CrossValidation<'a>> {
        let fixed = self.settings.delays;
        let progress = &self.settings.progress;
        progress.begin_phase(AFTER_DEGREES);
        let mut validation = self.with_delays_of(fixed.unwrap_or(0))?;
        progress.begin_phase(AFTER_DELAYS);
        // Delays add a little even then, and multiply the terms of a fixed degree.
        let is_settled = validation.has_error_below(EXACT)
            || (self.settings.degree > Some(1) && validation.is_clean() && validation.has_error_below(GOOD));
        if let (None, false, Some(&most)) = (fixed, is_settled, self.delays().last()) {
            let mut wider = CrossValidation::new(self.folds, most, progress);
            let finalists = [validation.choose(|_| true), validation.choose(Recipe::is_linear)];
            wider.admit(&finalists.into_iter().flatten().collect::<Vec<_>>())?;
            if self.delays_help(&mut wider, validation.is_clean())? {
                validation = wider;
            }
        }
        progress.begin_phase(AFTER_REFINEMENTS);
        self.try_refinements(&mut validation)?;
        Ok(validation)
    }

    /// Every degree with these delays, over both ways to hold angles.
    pub fn with_delays_of(&self, delays: usize) -> Result<CrossValidation<'a>> {
        let mut validation = CrossValidation::new(self.folds, delays, &self.settings.progress);
        for choice in self.choices(delays) {
            match self.try_degrees(&mut validation, choice) {
                Err(Error::Interrupted) => return Err(Error::Interrupted),
                outcome => validation.failure = outcome.err().or(validation.failure),
            }
        }
        if delays > 0 && self.settings.is_open() {
            self.try_shapes(&mut validation, delays, &DictionaryShape::all(delays))?;
        } else if self.settings.is_open() && !validation.has_error_below(NEARLY_EXACT) {
            self.try_grown(&mut validation)?;
        }
        Ok(validation)
    }

    /// `recipe` without its refinement, and a few linear models.
    pub fn linear_and(&self, recipe: &Recipe, validation: &mut CrossValidation) -> Result<()> {
        for delays in RIVAL_DELAYS.into_iter().filter(|delays| *delays == 0 || self.delays().contains(delays))
        {
            self.try_one_degree(validation, delays, 1)?;
        }
        self.enter(validation, recipe.dictionary.clone(), vec![(0..recipe.dictionary.len()).collect()])
            .map(drop)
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
}
