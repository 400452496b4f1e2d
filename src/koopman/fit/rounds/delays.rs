//! The second round: whether earlier steps help, and which nonlinear terms beside them.

use super::{EXACT, GOOD, Rounds};
use crate::base::Result;
use crate::koopman::dictionary::Dictionary;
use crate::koopman::evaluate::rare::RareInput;
use crate::koopman::fit::cross_validation::CrossValidation;
use crate::koopman::fit::recipe::Recipe;
use crate::koopman::fit::shapes::DictionaryShape;

const DELAYS: [usize; 14] = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128];
/// Delays are tried until they make this many variables.
const MAX_DELAYED_VARIABLES: usize = 260;
const MAX_SHAPED_TERMS: usize = 250;
/// Where each step follows from the state alone, delays must divide the error by this: they cost
/// starting rows, and entities lack them.
const WORTH_DELAYS_ON_A_WHOLE_STATE: f64 = 2.0;
/// Delays use up starting rows, so an episode must be this many times as long as they are.
const STEPS_PER_DELAY: usize = 4;
/// With more delays than these, all monomials are too many.
const POLYNOMIAL_DELAYS: [usize; 2] = [1, 2];
/// Shapes are first tried at the best linear model's delays, but within these: enough to matter, and still cheap.
const MIN_SHAPED_DELAYS: usize = 4;
const MAX_SHAPED_DELAYS: usize = 32;
/// The best shape is then tried with up to this many times those delays, or times `SHORT_MEMORY` if that is more.
const LONGER_MEMORY: usize = 4;
const SHORT_MEMORY: usize = 8;

impl<'a> Rounds<'a> {
    /// The delays that the data has room for.
    pub fn delays(&self) -> Vec<usize> {
        let data = self.folds.data;
        let per_lag = data.signature().state().len() + data.signature().input_columns().len();
        let variables = MAX_DELAYED_VARIABLES.min(self.supported_terms());
        let room =
            (self.folds.typical_steps() / STEPS_PER_DELAY).min((variables / per_lag).saturating_sub(1));
        let room = self.folds.rare.iter().map(RareInput::most_delays).fold(room, usize::min);
        DELAYS.into_iter().take_while(|&delays| delays <= room).collect()
    }

    pub(super) fn delays_help(&self, validation: &mut CrossValidation, state_is_whole: bool) -> Result<bool> {
        let all = self.delays();
        for &delays in &all {
            self.try_one_degree(validation, delays, self.settings.degree.unwrap_or(1))?;
            if validation.has_error_below(EXACT) {
                return Ok(true);
            }
        }
        let best_error = |validation: &CrossValidation, delayed: bool| {
            let leader = validation.leader(|recipe| (recipe.delays() > 0) == delayed);
            leader.map_or(f64::MAX, |leader| leader.error(validation.horizon_index()))
        };
        let share_left_by_delays =
            |validation: &CrossValidation| best_error(validation, true) / best_error(validation, false);
        let linear_share = share_left_by_delays(validation);
        let plain_error = best_error(validation, false);
        if self.settings.degree.is_none() && (!state_is_whole || linear_share < 1.0 || plain_error > GOOD) {
            self.nonlinear_with_delays(validation, &all)?;
        }
        Ok(!state_is_whole || WORTH_DELAYS_ON_A_WHOLE_STATE * share_left_by_delays(validation) < 1.0)
    }

    fn nonlinear_with_delays(&self, validation: &mut CrossValidation, all: &[usize]) -> Result<()> {
        for delays in POLYNOMIAL_DELAYS.into_iter().filter(|delays| all.contains(delays)) {
            self.choices(delays).into_iter().try_for_each(|choice| self.try_degrees(validation, choice))?;
        }
        if !self.settings.is_open() {
            return Ok(());
        }
        let linear = validation.choose(Recipe::is_linear).map_or(0, |entry| entry.recipe.delays());
        let most_within = |limit: usize| all.iter().copied().rfind(|&delays| delays <= limit).unwrap_or(0);
        let start = linear.max(most_within(MIN_SHAPED_DELAYS)).min(most_within(MAX_SHAPED_DELAYS));
        let Some(shape) = self.try_shapes(validation, start, &DictionaryShape::all(start))? else {
            return Ok(());
        };
        // What a linear model cannot explain hides the worth of delays from it.
        for &delays in
            all.iter().filter(|&&delays| delays != start && delays <= LONGER_MEMORY * start.max(SHORT_MEMORY))
        {
            self.try_shapes(validation, delays, &[shape])?;
        }
        Ok(())
    }

    /// A linear memory with each of these shapes. Returns the best of them.
    pub(super) fn try_shapes(
        &self,
        validation: &mut CrossValidation,
        delays: usize,
        shapes: &[DictionaryShape],
    ) -> Result<Option<DictionaryShape>> {
        let linear = Dictionary::for_data(self.folds.data, self.settings.choice(delays, false), 1, 0)?;
        let most = self.supported_terms().saturating_sub(linear.len()).min(MAX_SHAPED_TERMS);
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
        let entered = self.enter(validation, Dictionary::new(linear.features, terms)?, subsets)?;
        entered.prune(self, validation)?;
        Ok(entered.best.map(|(subset, _)| tried[subset]))
    }
}
