use std::path::PathBuf;

use bevy::asset::AssetPath;
use bevy::prelude::*;
use bevy_rapier2d::prelude::{RapierRigidBodyHandle, RapierRigidBodySet, RigidBodyDisabled};

use super::convert::put_off_sleep;
use super::jointed::InRig;
use super::twin::RapierTwin;
use super::{parking, survey};
use crate::bake::Obstacle;
use crate::base::limits;
use crate::mechanism::blueprint::Blueprint;
use crate::mechanism::layout::AXES;
use crate::mechanism::linkage::Spring;
use crate::mechanism::plane::{BodyState, Pose};
use crate::mechanism::twin::Twin;
use crate::props::engine::{Engine, Observation};
use crate::props::parked::{Hindrance, ParkedId, ParkedProp};
use crate::props::schedules::must_bake_without_ticks;
use crate::props::survey::{Members, Survey};
use crate::props::{Settings, swap};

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

    /// Loads models from a `.bakes.ron` asset, as written by [`Bakery::save`](crate::props::Bakery::save).
    pub fn with_bakes(mut self, path: impl Into<AssetPath<'static>>) -> Self {
        self.settings.bakes = Some(path.into());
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
        app.add_observer(swap::notice_return::<RigidBodyDisabled>).add_systems(
            Last,
            parking::look_without_tick.run_if(must_bake_without_ticks).before(swap::Tending),
        );
    }

    fn finish(&self, app: &mut App) {
        swap::finish(app);
    }
}

struct Rapier;

impl Engine for Rapier {
    const VERSION: &'static str = "rapier2d 0.35";

    fn twin(blueprint: &Blueprint, step: f32, frame: Pose, states: &[BodyState]) -> Box<dyn Twin> {
        Box::new(RapierTwin::new(blueprint, step, frame, states))
    }

    fn springs(blueprint: &Blueprint, _: f32) -> Vec<[Spring; AXES]> {
        blueprint
            .joints
            .iter()
            .map(|joint| joint.axes.map(|axis| axis.motor.map_or(Spring::NONE, Spring::of)))
            .collect()
    }

    fn survey(world: &World, body: Entity, wearer: Option<Entity>) -> Result<Survey, Obstacle> {
        let survey = survey::survey(world, &[body], wearer, limits::PROP_BODIES as usize)?;
        let has_any =
            |has: fn(&World, Entity) -> bool| survey.members.bodies.iter().any(|&body| has(world, body));
        if has_any(|world, body| world.get::<InRig>(body).is_some()) {
            return Err(Obstacle::InRig);
        }
        if has_any(survey::is_skewed) { Err(Obstacle::Skewed) } else { Ok(survey) }
    }

    fn mass(world: &World, body: Entity) -> Option<f32> {
        survey::mass(world, body)
    }

    fn jointed(world: &World, body: Entity) -> Vec<Entity> {
        survey::jointed(world, body).unwrap_or_default()
    }

    fn contact(world: &World, members: &Members) -> Option<Entity> {
        survey::contact(world, members)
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

    fn park(world: &mut World, members: &Members, prop: ParkedProp) -> Result<ParkedId, Hindrance> {
        parking::park(world, members, prop, false)
    }
}
