//! Jointed props that bake their own surrogates. It knows no physics engine: an adapter, such as
//! `rapier::SurrogatePlugin`, reads the props for it and takes them out of the engine.
//!
//! Put [`Approximate`] on any body of a prop. [`Bakery`] says whether models are still being made.

mod approximate;
mod bakery;
mod cache;
mod candidate;
pub(crate) mod changes;
mod crowd;
pub(crate) mod engine;
mod order;
pub(crate) mod pacing;
pub(crate) mod parked;
pub(crate) mod posing;
pub(crate) mod schedules;
pub(crate) mod survey;
pub(crate) mod swap;

pub use approximate::Approximate;
pub use bakery::Bakery;
pub(crate) use order::Settings;
pub use parked::WhileSwapped;
