//! Jointed bodies whose state and inputs the game declares, as an environment needs.
//!
//! Rapier must run in the step's schedule (`FixedUpdate` by default) with `TimestepMode::Fixed`.

mod approval;
mod clock;
mod components;
mod contacts;
mod disturbance;
mod drift;
mod gate;
mod plugin;
mod posing;
mod rig;
mod sleep;
mod survey;
mod sync;

pub use components::{Assembly, Bodies, Jointed};
pub use plugin::RapierApp;
pub(super) use rig::InAssembly;
