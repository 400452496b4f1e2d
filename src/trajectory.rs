//! Recorded motion: episodes in memory and as CSV.

mod clock;
mod columns;
mod episodes;
mod grouping;
mod numbers;
mod rows;
mod signature;
mod table;
pub(crate) mod writer;

pub use columns::{Columns, Loaded};
pub use episodes::{Episode, Trajectories};
pub use signature::Signature;
pub(crate) use signature::{Input, wrap_angle};
