//! The adapter for Avian 2D: add [`SurrogatePlugin`], and put [`Approximate`](crate::props::Approximate)
//! on any body of each prop.
//!
//! A swapped prop keeps the components that the game gave it, and Avian goes on keeping its `Transform`
//! in step with its `Position`. Its entities lose only what Avian's solver works on.

mod convert;
mod joints;
mod parking;
mod plugin;
mod survey;
mod twin;

pub use plugin::SurrogatePlugin;
