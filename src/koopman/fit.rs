//! Makes a model from data, and chooses among the models that the data allows.

mod advice;
pub(crate) mod edmd;
pub(crate) mod moments;
pub(crate) mod pruning;
pub(crate) mod reduction;
pub(crate) mod robust;
pub(crate) mod rollouts;
pub(crate) mod search;
mod selection;
