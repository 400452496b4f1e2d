//! Keeps a component's state and its jointed bodies in agreement, on either backend. The bodies of one such
//! component are a *rig*.
//!
//! Rapier must run in the step's schedule (`FixedUpdate` by default) with `TimestepMode::Fixed`.

mod clock;
mod components;
mod contacts;
mod disturbance;
mod gate;
mod plugin;
mod posing;
mod rig;
mod survey;
mod sync;

pub use components::{Bodies, Jointed};
pub use plugin::RapierApp;
pub(super) use rig::InRig;
