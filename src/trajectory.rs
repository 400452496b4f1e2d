//! Recorded motion: episodes in memory and as CSV.

mod angles;
mod clock;
mod columns;
mod dates;
mod episodes;
mod grouping;
mod layout;
mod numbers;
mod places;
mod resets;
mod rows;
mod signature;
mod table;
pub(crate) mod writer;

pub use columns::{Columns, Loaded};
pub use episodes::{Episode, Trajectories};
pub(crate) use layout::Layout;
pub use signature::Signature;
pub(crate) use signature::{Input, wrap_angle};
