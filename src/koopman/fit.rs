//! Makes a model from data, and chooses among the models that the data allows.

mod advice;
mod cross_validation;
pub(crate) mod edmd;
pub(crate) mod forward_selection;
mod gauss_newton;
pub(crate) mod growth;
pub(crate) mod moments;
pub(crate) mod pruning;
mod recipe;
#[cfg(any(feature = "rapier", feature = "avian2d"))]
pub(crate) mod reduction;
#[cfg(any(feature = "rapier", feature = "avian2d"))]
pub(crate) mod robust;
pub(crate) mod rollouts;
mod rounds;
pub(crate) mod search;
mod settings;
mod shapes;
