//! Episodes, Q-learning, PPO and planning, as components, resources and systems.
//!
//! Nothing here knows which backend steps an entity, so an agent trains on either.
//!
//! 1. Implement [`Environment`] on a resource, and register it with [`RlApp::add_environment`].
//! 2. Add a [`QLearning`] with [`RlApp::add_q_learning`].
//! 3. Spawn entities with the environment's component and an [`Agent`].
//!
//! For continuous actions or many observations, add a [`Ppo`] with [`RlApp::add_ppo`] instead. A [`Pilot`] plays a
//! stored [`Policy`] with no environment at all.
//!
//! With a model, [`RlApp::add_planning`] and a [`Planner`] take the place of the last two, and nothing is trained.
//! A [`Batch`] hands the episodes to a learner outside the app.

pub(crate) mod batch;
mod clock;
pub(crate) mod entities;
mod environment;
mod episode;
mod outlook;
mod pilot;
pub(crate) mod plan_search;
mod planning;
mod plugin;
pub(crate) mod policy;
pub(crate) mod ppo;
mod q_learning;
mod sketch;
mod spaces;
pub(crate) mod vector_env;

pub use batch::{Autoreset, Batch, Snapshot};
pub use environment::{Environment, Outcome};
pub use episode::{Ending, Episode, EpisodeEnded};
pub use pilot::{Pilot, PilotPlugin};
pub use planning::{Planner, Planning};
pub use plugin::RlApp;
pub use policy::{Bins, Policy};
pub use ppo::{Ppo, PpoSettings};
pub use q_learning::{Agent, QLearning};
#[doc(hidden)]
pub use sketch::{Ink, Sketch, Stroke};
pub use spaces::{Actuator, Spaces};
