//! Episodes, tabular Q-learning and planning, as components, resources and systems.
//!
//! Nothing here knows which backend steps an entity, so an agent trains on either.
//!
//! 1. Implement [`Environment`] on a resource, and register it with [`RlApp::add_environment`].
//! 2. Add a [`QLearning`] with [`RlApp::add_q_learning`].
//! 3. Spawn entities with the environment's component and an [`Agent`].
//!
//! With a model, [`RlApp::add_planning`] and a [`Planner`] take the place of the last two, and nothing is trained.
//! A [`Batch`] hands the episodes to a learner outside the app.

pub(crate) mod batch;
mod environment;
mod plan_search;
mod planning;
mod plugin;
mod policy;
mod q_learning;

pub use batch::Batch;
pub use environment::{Ending, Environment, Episode, EpisodeEnded, Outcome};
pub use planning::{Planner, Planning};
pub use plugin::RlApp;
pub use policy::{Bins, Policy};
pub use q_learning::{Agent, QLearning};
