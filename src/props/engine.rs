//! All that `props` asks of a physics engine.

use bevy::prelude::*;

use super::parked::{ParkedId, ParkedProp};
use super::survey::{Members, Survey};
use crate::bake::Obstacle;
use crate::mechanism::blueprint::Blueprint;
use crate::mechanism::plane::{BodyState, Force, Pose};
use crate::mechanism::twin::Twin;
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

    /// Puts off the sleep of the bodies that are awake.
    fn keep_awake(world: &mut World, members: &Members);

    /// Takes the bodies out of the engine, unless something is about to touch them.
    fn park(world: &mut World, members: &Members, prop: ParkedProp) -> Result<ParkedId, Reason>;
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
