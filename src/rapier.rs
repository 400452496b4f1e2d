//! The adapter for Rapier 2D.
//!
//! | To | Use |
//! |---|---|
//! | speed up the props of a game | [`SurrogatePlugin`], and [`Approximate`](crate::props::Approximate) on each prop |
//! | train a pilot for a mechanism of your game | [`GameTask`](crate::envs::GameTask) |
//! | swap a few bodies whose state and inputs you declare | [`Jointed`], with [`RapierApp::add_rapier_surrogate`] and [`Bodies`] |
//!
//! Either way, a swapped prop keeps its components, and the game goes on using them as before. Its
//! entities lose only their `RapierContextEntityLink`, which is what keeps Rapier's systems away.

mod convert;
pub(crate) mod engine_batch;
pub(crate) mod game;
mod jointed;
mod layout;
mod parking;
mod plugin;
mod survey;
mod twin;

pub use jointed::{Bodies, Jointed, RapierApp};
pub use layout::Body;
pub(crate) use layout::Layout;
pub(crate) use parking::is_idle;
pub use parking::wake;
pub use plugin::SurrogatePlugin;
