//! Says how good a model is: its error on held-out data, and its spectrum.

pub(crate) mod folds;
pub(crate) mod held_out;
pub(crate) mod horizons;
pub(crate) mod rare;
mod sanity;
pub(crate) mod score;
pub(crate) mod spectrum;
#[cfg(any(feature = "rapier", feature = "avian2d"))]
pub(crate) mod trust;
