//! All that `props` asks of a physics engine.

use bevy::prelude::*;

use super::parked::{Hindrance, ParkedId, ParkedProp};
use super::survey::{Members, Survey};
use crate::bake::Obstacle;
use crate::mechanism::blueprint::Blueprint;
use crate::mechanism::layout::AXES;
use crate::mechanism::linkage::Spring;
use crate::mechanism::plane::{BodyState, Force, Pose};
use crate::mechanism::twin::Twin;

pub(crate) trait Engine: 'static {
    /// Changes whenever the engine's motion may, which makes cached models stale.
    const VERSION: &'static str;

    /// A private world with one prop in it, whose frame is at `frame`.
    fn twin(blueprint: &Blueprint, step: f32, frame: Pose, states: &[BodyState]) -> Box<dyn Twin>;

    /// What each joint's motors and give come to, at a step of so many seconds.
    fn springs(blueprint: &Blueprint, step: f32) -> Vec<[Spring; AXES]>;

    /// The dynamic bodies that joints connect to `body`. `wearer` is one that counts as an anchor.
    fn survey(world: &World, body: Entity, wearer: Option<Entity>) -> Result<Survey, Obstacle>;

    /// `None` unless the body is dynamic.
    fn mass(world: &World, body: Entity) -> Option<f32>;

    /// The bodies that joints hold directly to this one.
    fn jointed(world: &World, body: Entity) -> Vec<Entity>;

    /// A collider outside the prop that pushed it in the last step.
    fn contact(world: &World, members: &Members) -> Option<Entity>;

    /// `None` if a member has gone.
    fn observe(world: &World, members: &Members, observation: &mut Observation) -> Option<()>;

    /// Puts off the sleep of the bodies that are awake.
    fn keep_awake(world: &mut World, members: &Members);

    /// Takes the bodies out of the engine, unless something is about to touch them.
    fn park(world: &mut World, members: &Members, prop: ParkedProp) -> Result<ParkedId, Hindrance>;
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
