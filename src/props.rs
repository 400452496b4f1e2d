//! Jointed props that bake their own surrogates. It knows no physics engine: an adapter, such as
//! `rapier::SurrogatePlugin`, reads the props for it and takes them out of the engine.
//!
//! Put [`Approximate`] on any body of a prop. [`Bakery`] says whether models are still being made, and [`PropReport`]
//! what they do for the game.

mod advice;
mod approximate;
mod backoff;
mod bakery;
mod bakes;
mod build;
mod cache;
mod candidate;
pub(crate) mod changes;
mod counting;
pub(crate) mod decorative;
pub(crate) mod engine;
mod lending;
mod order;
pub(crate) mod pacing;
pub(crate) mod parked;
mod record;
mod report;
pub(crate) mod schedules;
pub(crate) mod stopwatch;
pub(crate) mod survey;
mod surveying;
pub(crate) mod swap;
mod swap_check;
mod variant;
mod wearer;
pub(crate) mod within;

pub use approximate::{Approximate, PushesProps};
pub use bakery::Bakery;
pub use bakes::Bakes;
pub(crate) use order::Settings;
pub use parked::WhileSwapped;
pub use report::{BuildReport, PropReport};
