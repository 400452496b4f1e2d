//! All that `props` asks of a physics engine.

use bevy::prelude::*;

use super::blueprint::Blueprint;
use super::parked::{ParkedId, ParkedProp};
use super::plane::{BodyState, Force, Pose};
use super::survey::{Members, Survey};
use crate::base::limits;
use crate::surrogate::Reason;

pub(crate) trait Engine: 'static {
    /// Changes whenever the engine's motion may, which makes cached models stale.
    const VERSION: &'static str;

    /// A private world with one prop in it, whose frame is at `frame`.
    fn twin(blueprint: &Blueprint, step: f32, frame: Pose, states: &[BodyState]) -> Box<dyn Twin>;

    /// The dynamic bodies that joints connect to `body`.
    fn survey(world: &World, body: Entity) -> Result<Survey, Obstacle>;

    /// `None` if a member has gone.
    fn observe(world: &World, members: &Members, observation: &mut Observation) -> Option<()>;

    /// Takes the bodies out of the engine, unless something is about to touch them.
    fn park(world: &mut World, members: &Members, prop: ParkedProp) -> Result<ParkedId, Reason>;
}

pub(crate) trait Twin {
    fn read(&self, states: &mut Vec<BodyState>);

    fn set_velocities(&mut self, states: &[BodyState]);

    /// One step, over which the prop's frame moves to `frame`.
    fn step(&mut self, frame: Pose, forces: &[Force]);
}

/// What a prop is doing now.
#[derive(Default)]
pub(crate) struct Observation {
    pub states: Vec<BodyState>,
    pub forces: Vec<Force>,
    /// The first anchor.
    pub anchor: Pose,
    pub asleep: bool,
}

/// Why a prop cannot be baked.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Obstacle {
    #[error("it is not a dynamic rigid body; put Approximate on one of the bodies that move")]
    NotDynamic,
    #[error("the physics engine does not have all of its bodies yet")]
    NotInEngine,
    #[error("one of its bodies is disabled")]
    Disabled,
    #[error("no joint holds it to a fixed or kinematic body, so contacts decide its motion")]
    NoAnchor,
    #[error("it has a multibody joint, which Rapier cannot safely take out; use an ImpulseJoint")]
    Multibody,
    #[error("one of its bodies is a child of another; give them a common parent, or none")]
    Nested,
    #[error("it has more than {} bodies", limits::PROP_BODIES)]
    TooManyBodies,
    #[error("one of its bodies has no mass; give it a collider or a mass")]
    Massless,
    #[error("one of its numbers is not finite")]
    NotFinite,
    #[error("the engine's step is under 1 ms or over 100 ms")]
    OddStep,
    #[error("its bodies belong to an Assembly")]
    InAssembly,
    #[error("the distance given to Approximate::within must be above zero")]
    BadTolerance,
    #[error("the game already has {} different builds of prop", limits::PROP_BUILDS)]
    TooManyBuilds,
    #[error("the game already has {} props of this build that differ", limits::PROP_VARIANTS)]
    TooManyVariants,
    #[error(
        "props of this build differ too much, or change too often, to share {} models",
        limits::BAKES_PER_BUILD
    )]
    TooManyBakes,
    #[error("its bodies are pushed in too many different ways")]
    TooManyForces,
    #[error("it never comes to rest; if its links overlap, call set_contacts_enabled(false) on their joints")]
    Restless,
    #[error("its joints leave nothing free to move")]
    Rigid,
    #[error("no model follows even its gentle motion closely enough; allow a larger distance")]
    Inaccurate,
    #[error("no model keeps the size of its swing over minutes; add a little damping")]
    Drifts,
    #[error("its bake failed: {0}")]
    Failed(String),
}

impl From<crate::Error> for Obstacle {
    fn from(error: crate::Error) -> Self {
        Self::Failed(error.to_string())
    }
}
