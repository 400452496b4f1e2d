//! Picks the winner: the smallest model that no other beats by more than the noise.

use std::ops::RangeInclusive;

use super::{CrossValidation, ScoredRecipe};
use crate::koopman::fit::recipe::Recipe;

/// A larger model must be better by its noise over the folds, but by a factor within these.
const WORTH_MORE_TERMS: RangeInclusive<f64> = 1.04..=1.15;
const WORTH_MORE_TERMS_WITH_PLENTY: RangeInclusive<f64> = 1.03..=1.07;
const WORTH_MORE_DELAYS: RangeInclusive<f64> = 1.01..=1.03;
/// Among rivals on clean data, staying bounded on the longest runs is worth this factor.
const WORTH_ENDURANCE: f64 = 3.0;
/// On short runs each delay must earn this share of the error, or the most delays would always win.
const COST_OF_A_DELAY: f64 = 0.005;
/// A rare input's answer is judged on the rows that were fitted, which flatters a large model. So where there is no
/// other, nonlinear terms must divide the error by this, and each delay must earn its cost.
const WORTH_UNTESTED_TERMS: f64 = 3.0;

impl CrossValidation<'_> {
    /// The entry with the least error, however narrowly.
    pub fn leader(&self, is_eligible: impl Fn(&Recipe) -> bool) -> Option<&ScoredRecipe> {
        let cost = self.cost();
        let eligible = self.entries.iter().filter(|entry| is_eligible(&entry.recipe));
        eligible.min_by(|first, second| cost(first).total_cmp(&cost(second)))
    }

    fn cost(&self) -> impl Fn(&ScoredRecipe) -> f64 {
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
    pub fn short_range_leader(&self) -> Option<&ScoredRecipe> {
        let linear = self.entries.iter().filter(|entry| entry.recipe.is_linear());
        let cost = |entry: &ScoredRecipe| {
            entry.error(self.first_horizon()) * (1.0 + COST_OF_A_DELAY * entry.recipe.delays() as f64)
        };
        linear.min_by(|first, second| cost(first).total_cmp(&cost(second)))
    }

    /// The smallest entry that the leader does not beat by more than the noise.
    pub fn choose(&self, is_eligible: impl Fn(&Recipe) -> bool) -> Option<&ScoredRecipe> {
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
        leader: &'e ScoredRecipe,
        worth: RangeInclusive<f64>,
        is_eligible: impl Fn(&Recipe) -> bool,
    ) -> &'e ScoredRecipe {
        let horizon_index = self.horizon_index();
        let cost = self.cost();
        let is_clean = self.is_clean();
        let is_near = |entry: &&ScoredRecipe| {
            is_eligible(&entry.recipe)
                && cost(entry)
                    <= cost(leader)
                        * entry.noise_beside(leader, horizon_index).exp().clamp(*worth.start(), *worth.end())
        };
        // On clean data the largest ridge that does is the best conditioned, and the most compressible.
        let tie = |entry: &ScoredRecipe| if is_clean { -entry.recipe.ridge() } else { cost(entry) };
        let order = |first: &&ScoredRecipe, second: &&ScoredRecipe| {
            first.recipe.size().cmp(&second.recipe.size()).then(tie(first).total_cmp(&tie(second)))
        };
        self.entries.iter().filter(is_near).min_by(order).unwrap_or(leader)
    }
}
