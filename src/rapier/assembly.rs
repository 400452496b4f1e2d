//! Jointed bodies whose state and inputs the game declares.

mod clock;
mod components;
mod contacts;
mod disturbance;
mod parking;
mod plugin;
mod pose;
mod rig;
mod survey;
mod sync;

pub use components::{Assembly, Bodies, Jointed, WhileSwapped};
pub use parking::wake;
pub use plugin::RapierApp;
