//! The first round: all monomials up to each degree, radial functions, and a dictionary grown for angles.

use super::{MAX_TERMS, Rounds};
use crate::base::{Error, Result};
use crate::koopman::dictionary::features::{FeatureChoice, Features};
use crate::koopman::dictionary::{Dictionary, Term, monomial_count};
use crate::koopman::fit::cross_validation::CrossValidation;
use crate::koopman::fit::growth::grow_for_angles;

const HIGHEST_DEGREE: usize = 9;
const MAX_NOISY_TERMS: usize = 200;
const MAX_RADIAL_FUNCTIONS: usize = 200;
/// Up to a cubic, a dictionary is cheap enough to probe the data with, and to try beside radial functions.
const LOW_DEGREE: usize = 3;
/// If such a one leaves more than this share of a step unexplained, the rest is noise, or not in the state at all.
const LARGELY_UNEXPLAINED: f64 = 0.3;
/// Each of several delays has a search of its own, so they share the terms.
const MAX_DELAYED_TERMS: usize = MAX_TERMS / 3;
/// One term in so many of the budget is a radial function.
const TERMS_PER_RADIAL_FUNCTION: usize = 3;

impl<'a> Rounds<'a> {
    /// The largest dictionary that the data can support, each degree of it, and the best of those pruned.
    pub(super) fn try_degrees(&self, validation: &mut CrossValidation, choice: FeatureChoice) -> Result<()> {
        let settings = self.settings;
        let data = self.folds.data;
        let variables = Features::plan(data, choice).list.len();
        if settings.is_open() && choice.delays == 0 {
            let fits = |&degree: &usize| {
                monomial_count(variables, degree) <= self.supported_terms().min(MAX_NOISY_TERMS) as u64
            };
            self.try_one_degree(validation, 0, (2..=LOW_DEGREE).rfind(fits).unwrap_or(1))?;
        }
        let budget = self.term_budget(validation, choice.delays);
        let affordable =
            (2..=HIGHEST_DEGREE).take_while(|&degree| monomial_count(variables, degree) <= budget as u64);
        let top = settings.degree.or(affordable.last()).unwrap_or(1);
        let usual_radial = if settings.degree.is_none() {
            (budget / TERMS_PER_RADIAL_FUNCTION).min(MAX_RADIAL_FUNCTIONS)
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
        self.enter(validation, dictionary, subsets)?.prune(self, validation)
    }

    /// Fewer where most of a step stays unexplained, since more would only fit noise.
    fn term_budget(&self, validation: &CrossValidation, delays: usize) -> usize {
        let most = match (validation.explains_all_but(LARGELY_UNEXPLAINED), delays) {
            (true, 0) => MAX_TERMS,
            (true, _) => MAX_DELAYED_TERMS,
            (false, _) => MAX_NOISY_TERMS,
        };
        self.supported_terms().min(most / self.folds.data.signature().operators().isqrt())
    }

    /// All monomials of one degree, unless they are too many.
    pub(super) fn try_one_degree(
        &self,
        validation: &mut CrossValidation,
        delays: usize,
        degree: usize,
    ) -> Result<()> {
        let data = self.folds.data;
        let choice = self.settings.choice(delays, false);
        if monomial_count(Features::plan(data, choice).list.len(), degree) > MAX_TERMS as u64 {
            return Ok(());
        }
        let dictionary =
            Dictionary::for_data(data, choice, degree, self.settings.radial_functions.unwrap_or(0))?;
        let all = (0..dictionary.len()).collect();
        self.enter(validation, dictionary, vec![all]).map(drop)
    }

    /// Several joints that turn far need products of more factors than a whole degree has room for.
    pub(super) fn try_grown(&self, validation: &mut CrossValidation) -> Result<()> {
        let most_terms = self.supported_terms();
        match grow_for_angles(&self.folds.training(0)?, most_terms, &self.settings.progress) {
            Ok(Some(dictionary)) => {
                let all = (0..dictionary.len()).collect();
                self.enter(validation, dictionary, vec![all]).map(drop)
            }
            Err(Error::Interrupted) => Err(Error::Interrupted),
            _ => Ok(()),
        }
    }
}
