//! The props that are promised to stay within a distance of the engine, on learned models.

pub(crate) mod audit;
pub(super) mod crowd;
mod encoding;
pub(super) mod swap_check;
