//! The adapter for Rapier 2D.
//!
//! | To | Use |
//! |---|---|
//! | speed up the props of a game | [`SurrogatePlugin`], and [`Approximate`](crate::props::Approximate) on each prop |
//! | train a pilot for a mechanism of your game | [`GameTask`](crate::envs::GameTask) |
//! | step an environment whose state and inputs you declare | [`RapierApp::add_rapier_surrogate`], and [`Assembly`] with [`Bodies`] |
//!
//! Either way, a swapped prop keeps its components, and the game goes on using them as before. Its
//! entities lose only their `RapierContextEntityLink`, which is what keeps Rapier's systems away.

mod assembly;
mod convert;
pub(crate) mod fleet;
pub(crate) mod game;
mod parking;
mod plugin;
mod survey;
mod twin;

pub use assembly::{Assembly, Bodies, Jointed, RapierApp};
pub use game::Body;
pub(crate) use parking::is_idle;
pub use parking::wake;
pub use plugin::SurrogatePlugin;

pub use crate::props::WhileSwapped;
