//! What the caller of a search has fixed. `None` leaves a choice to the search.

use super::moments::Regularization;
use crate::base::Progress;
use crate::koopman::dictionary::features::FeatureChoice;

#[derive(Clone, Debug, Default)]
pub(super) struct Settings {
    pub degree: Option<usize>,
    pub delays: Option<usize>,
    pub radial_functions: Option<usize>,
    pub regularization: Option<Regularization>,
    pub prune: Option<bool>,
    pub unscaled: bool,
    pub progress: Progress,
}

impl Settings {
    pub fn choice(&self, delays: usize, always_trigonometric: bool) -> FeatureChoice {
        FeatureChoice { delays, always_trigonometric, scaled: !self.unscaled }
    }

    /// Whether the caller has left the kinds of term to the search.
    pub fn is_open(&self) -> bool {
        self.degree.is_none() && self.radial_functions.is_none() && !self.unscaled
    }
}
