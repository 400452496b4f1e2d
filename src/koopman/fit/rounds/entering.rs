//! Races the parts of a dictionary at each ridge, and prunes the best.

use super::{NEARLY_EXACT, Rounds};
use crate::base::Result;
use crate::koopman::dictionary::{Dictionary, Term};
use crate::koopman::evaluate::rare::RareInput;
use crate::koopman::fit::cross_validation::CrossValidation;
use crate::koopman::fit::moments::Regularization;
use crate::koopman::fit::pruning::SharedSums;
use crate::koopman::fit::recipe::{Recipe, Refinement};

const RIDGES: [f64; 8] = [1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14];
/// With plenty of noisy data, only every so many rounds of pruning are judged.
const PRUNING_STRIDE: usize = 4;
/// With more pairs than this, one order of pruning serves all folds without flattering any.
const PRUNED_TOGETHER: usize = 5_000;

impl<'a> Rounds<'a> {
    /// Races parts of a dictionary at each ridge, all from one set of sums for each fold.
    pub(super) fn enter(
        &self,
        validation: &mut CrossValidation,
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
        validation.race(stage, recipes.clone(), |index, fold| {
            let (subset, regularization) = origins[index];
            fold_sums[fold].fit(&subsets[subset], regularization)
        })?;
        let is_nonlinear = |recipe: &Recipe| !recipe.is_linear() && recipes.contains(recipe);
        let best = validation
            .choose(is_nonlinear)
            .and_then(|best| recipes.iter().position(|recipe| *recipe == best.recipe));
        Ok(EnteredDictionary { fold_sums, whole, subsets, best: best.map(|index| origins[index]) })
    }
}

/// A dictionary's sums for each fold and for all the data, and the best of its parts that is not linear.
pub(super) struct EnteredDictionary<'a> {
    fold_sums: Vec<SharedSums<'a>>,
    whole: SharedSums<'a>,
    subsets: Vec<Vec<usize>>,
    pub best: Option<(usize, Regularization)>,
}

impl EnteredDictionary<'_> {
    /// Races that part after each round of pruning.
    pub(super) fn prune(&self, rounds: &Rounds, validation: &mut CrossValidation) -> Result<()> {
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
        let stride = if rounds.folds.has_plenty() && !validation.has_error_below(NEARLY_EXACT) {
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
        validation.race("judging pruned models", recipes, |index, fold| {
            self.fold_sums[fold].fit(&paths[fold][judged[index]], regularization)
        })
    }
}
