use std::path::PathBuf;

use bevy::prelude::*;
use bevy_rapier2d::prelude::{RapierRigidBodyHandle, RapierRigidBodySet};

use super::assembly::InAssembly;
use super::convert::put_off_sleep;
use super::twin::RapierTwin;
use super::{parking, survey};
use crate::bake::Obstacle;
use crate::base::limits;
use crate::mechanism::blueprint::Blueprint;
use crate::mechanism::plane::{BodyState, Pose};
use crate::mechanism::twin::Twin;
use crate::props::engine::{Engine, Observation};
use crate::props::parked::{ParkedId, ParkedProp};
use crate::props::survey::{Members, Survey};
use crate::props::{Settings, swap};
use crate::surrogate::Reason;

/// Bakes and swaps the props that have [`Approximate`](crate::props::Approximate).
///
/// It finds Rapier in whatever schedule and with whatever `TimestepMode` the game has chosen.
#[derive(Clone, Debug, Default)]
pub struct SurrogatePlugin {
    settings: Settings,
}

impl SurrogatePlugin {
    /// Keeps baked models in this folder, so that later runs swap in their first frames. It is made
    /// when it is first needed, and can be shipped with the game.
    pub fn with_cache(mut self, folder: impl Into<PathBuf>) -> Self {
        self.settings.cache = Some(folder.into());
        self
    }

    /// Sets the seed of the shaking and fitting; 0 by default. The same scene and seed give the same
    /// models on the same machine.
    pub fn with_seed(mut self, seed: u64) -> Self {
        self.settings.seed = seed;
        self
    }
}

impl Plugin for SurrogatePlugin {
    fn build(&self, app: &mut App) {
        parking::install(app).resource_mut::<parking::ParkingState>().swap_in = Some(swap::swap_in::<Rapier>);
        swap::install::<Rapier>(app, self.settings.clone());
    }
}

struct Rapier;

impl Engine for Rapier {
    const VERSION: &'static str = "rapier2d 0.35";

    fn twin(blueprint: &Blueprint, step: f32, frame: Pose, states: &[BodyState]) -> Box<dyn Twin> {
        Box::new(RapierTwin::new(blueprint, step, frame, states))
    }

    fn survey(world: &World, body: Entity) -> Result<Survey, Obstacle> {
        let survey = survey::survey(world, &[body], limits::PROP_BODIES as usize)?;
        let is_taken = survey.members.bodies.iter().any(|&body| world.get::<InAssembly>(body).is_some());
        if is_taken { Err(Obstacle::InAssembly) } else { Ok(survey) }
    }

    fn observe(world: &World, members: &Members, observation: &mut Observation) -> Option<()> {
        survey::observe(world, members, observation)
    }

    fn keep_awake(world: &mut World, members: &Members) {
        for &body in &members.bodies {
            let handle = world.get::<RapierRigidBodyHandle>(body).map(|handle| handle.0);
            if let Some((handle, mut set)) = handle.zip(world.get_mut::<RapierRigidBodySet>(members.world)) {
                put_off_sleep(&mut set.bodies, handle);
            }
        }
    }

    fn park(world: &mut World, members: &Members, prop: ParkedProp) -> Result<ParkedId, Reason> {
        parking::park(world, members, prop, false)
    }
}
