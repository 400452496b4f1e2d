//! Recorded motion: episodes in memory and as CSV.

mod angles;
mod clock;
mod columns;
mod cut_off;
mod dates;
mod episodes;
mod grouping;
mod labelled;
mod layout;
mod loading;
mod numbers;
mod places;
mod resets;
mod rounding;
mod rows;
mod runs;
mod signature;
mod step_fit;
mod table;
mod time_column;
mod time_units;
mod uneven;
pub(crate) mod writer;

pub use columns::Columns;
pub(crate) use columns::KnownRange;
pub use episodes::{Episode, Trajectories};
pub(crate) use layout::Layout;
pub use loading::Loaded;
pub use signature::Signature;
pub(crate) use signature::{Input, same_time_step};
