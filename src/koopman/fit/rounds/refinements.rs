//! The last round: the best small models are fitted again, to whole rollouts.

use super::{NEARLY_EXACT, Rounds};
use crate::base::Result;
use crate::koopman::fit::cross_validation::{CrossValidation, ScoredRecipe};
use crate::koopman::fit::gauss_newton::MAX_WEIGHTS;
use crate::koopman::fit::recipe::{Recipe, Refinement};

const MAX_GATED_FEATURES: usize = 40;
const LONGEST_REFINED_RUN: usize = 1_000;
/// A short memory is refined too, since more delays may only be making up for the bias that a refinement removes.
const FEW_REFINED_DELAYS: usize = 4;
/// Each bounded term has weights for every delay, so they go only with this few.
const FEW_WIDENED_DELAYS: usize = 3;

impl<'a> Rounds<'a> {
    /// Lets the best small models be fitted to rollouts.
    pub(super) fn try_refinements(&self, validation: &mut CrossValidation) -> Result<()> {
        if validation.has_error_below(NEARLY_EXACT)
            || !self.settings.is_open()
            || self.settings.regularization.is_some()
        {
            return Ok(());
        }
        let (bases, recipes) = self.refinable(validation);
        let progress = &self.settings.progress;
        let folds = 0..self.folds.count;
        let training = folds.map(|fold| self.folds.training(fold)).collect::<Result<Vec<_>>>()?;
        validation.race("fitting on rollouts", recipes.clone(), |index, fold| {
            recipes[index].refined(&bases[index].models[fold], &training[fold], progress)
        })
    }

    /// The entries that are worth refining, and the recipe for each.
    fn refinable(&self, validation: &CrossValidation) -> (Vec<ScoredRecipe>, Vec<Recipe>) {
        let signature = self.folds.data.signature();
        let horizon = validation.horizons.horizons()[validation.horizon_index()].min(LONGEST_REFINED_RUN);
        let is_small =
            |recipe: &Recipe| recipe.size() * signature.state().len() * signature.operators() <= MAX_WEIGHTS;
        let can_widen = |recipe: &Recipe| {
            recipe.dictionary.basic_len() <= MAX_GATED_FEATURES
                && recipe.dictionary.terms.iter().all(|term| term.degree().is_some())
        };
        let linear_within = |most: usize| {
            // Delays that the caller has fixed leave no shorter memory to refine.
            let most = self.settings.delays.unwrap_or(most);
            validation.choose(|recipe| recipe.is_linear() && is_small(recipe) && recipe.delays() <= most)
        };
        // Its runs may drift only because of the bias that a refinement removes.
        let sharpest = validation.short_range_leader().filter(|_| !self.folds.has_plenty());
        let refined = [
            validation.choose(is_small),
            linear_within(usize::MAX),
            linear_within(FEW_REFINED_DELAYS),
            sharpest,
        ];
        let widened = [
            validation.choose(|recipe| can_widen(recipe) && is_small(recipe)),
            linear_within(FEW_WIDENED_DELAYS),
            sharpest.filter(|entry| can_widen(&entry.recipe)),
        ];
        let refined = refined.map(|entry| (entry, Refinement::Rollouts(horizon)));
        let widened = widened.map(|entry| (entry.filter(|_| signature.actions() == 0), Refinement::Bounded));
        let mut bases = Vec::<ScoredRecipe>::new();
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
