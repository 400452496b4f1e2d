//! Drops the candidates that are far behind before all their folds are fitted.

use super::{CrossValidation, ScoredRecipe};
use crate::koopman::fit::recipe::{Recipe, Refinement};

/// After each fold, a candidate that is this many times behind at every horizon is dropped.
const HOPELESS: Handicap = Handicap { after_first_fold: 3.0, later: 1.6 };
/// The same where one fold tells much.
const HOPELESS_IF_TELLING: Handicap = Handicap { after_first_fold: 1.5, later: 1.2 };
/// There, a smaller candidate drops it too, if that is better by this factor and not by a tie.
const CLEARLY_BETTER: f64 = 1.02;

impl CrossValidation<'_> {
    /// The best linear models always stay, since they are the yardstick and the last resort.
    pub(super) fn drop_hopeless(&self, runners: &mut Vec<(usize, ScoredRecipe)>, fold: usize) {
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
        let is_close = |entry: &ScoredRecipe, horizon_index: usize| {
            let own = entry.error(horizon_index);
            let size = entry.recipe.size();
            let beats = |rival: &ScoredRecipe| {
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
        let stays = |(index, entry): &(usize, ScoredRecipe)| {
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
}

struct Handicap {
    after_first_fold: f64,
    later: f64,
}
