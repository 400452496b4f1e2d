#![cfg_attr(feature = "rapier", doc = include_str!("../README.md"))]
#![cfg_attr(not(feature = "rapier"), doc = "Learned physics for Bevy. Start with [`surrogate`].")]

#[cfg(feature = "avian2d")]
pub mod avian2d;
#[cfg(any(feature = "rapier", feature = "avian2d"))]
mod bake;
mod base;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "rapier")]
pub mod envs;
#[cfg(feature = "rapier")]
mod equations;
#[cfg(feature = "rapier")]
pub mod experiment;
#[cfg(feature = "rapier")]
mod expression;
pub mod koopman;
#[cfg(any(feature = "rapier", feature = "avian2d"))]
mod mechanism;
#[cfg(feature = "cli")]
mod mjcf;
#[cfg(any(feature = "rapier", feature = "avian2d"))]
pub mod props;
#[cfg(feature = "rapier")]
pub mod rapier;
pub mod rl;
pub mod surrogate;
pub mod trajectory;
#[cfg(feature = "viewer")]
mod viewer;

pub use base::{Error, Progress, Random, Result, limits};

/// What a game needs, in one import.
pub mod prelude {
    #[cfg(any(feature = "rapier", feature = "avian2d"))]
    pub use crate::props::{Approximate, Bakery, PropReport, PushesProps, WhileSwapped};
    #[cfg(feature = "rapier")]
    pub use crate::rapier::{Bodies, Jointed, RapierApp};
    pub use crate::rl::{
        Agent, Bins, Environment, Episode, EpisodeEnded, Outcome, Pilot, PilotPlugin, Planner, Planning,
        Policy, Ppo, PpoSettings, QLearning, RlApp, Spaces,
    };
    pub use crate::surrogate::{
        Backend, BackendChanged, Dynamics, KoopmanModel, KoopmanPlugin, KoopmanSystems, Learn, Learner,
        NoFallback, OnPhysics, OnSurrogate, Reason, Record, Recorder, Shadow, Surrogate, SurrogateApp,
        SurrogateStatus,
    };
    pub use crate::trajectory::Signature;
}
