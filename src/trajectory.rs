//! Recorded motion: episodes in memory and as CSV.

mod angles;
mod clock;
mod columns;
mod dates;
mod episodes;
mod grouping;
mod layout;
mod loading;
mod numbers;
mod places;
mod resets;
mod rows;
mod signature;
mod table;
pub(crate) mod writer;

pub use columns::Columns;
pub use episodes::{Episode, Trajectories};
pub(crate) use layout::Layout;
pub use loading::Loaded;
pub use signature::Signature;
pub(crate) use signature::{Input, wrap_angle};
