//! Makes a fitted model smaller.

pub(crate) mod clustering;
#[cfg(feature = "cli")]
pub(crate) mod heat_map;
mod low_rank;
pub(crate) mod tolerance;
