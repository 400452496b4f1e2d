use std::path::PathBuf;

use crate::props::schedules::members_of;
use avian2d::dynamics::solver::joint_graph::JointComponentId;
use avian2d::dynamics::solver::xpbd::XpbdSolverSystems;
use avian2d::prelude::{ComputedMass, RigidBody, SleepTimer, Sleeping, SubstepSchedule};
use bevy::asset::AssetPath;
use bevy::ecs::component::ComponentInfo;
use bevy::prelude::*;

use super::twin::AvianTwin;
use super::{joints, parking, survey};
use crate::bake::Obstacle;
use crate::mechanism::blueprint::Blueprint;
use crate::mechanism::layout::AXES;
use crate::mechanism::linkage::Spring;
use crate::mechanism::plane::{BodyState, Pose};
use crate::mechanism::twin::Twin;
use crate::props::engine::{Engine, Observation};
use crate::props::parked::{Hindrance, ParkedId, ParkedProp};
use crate::props::survey::{Members, Survey};
use crate::props::{Settings, swap};

/// Bakes and swaps the props that have [`Approximate`](crate::props::Approximate).
///
/// It runs inside Avian's own step, in whatever schedule the game has put that.
#[derive(Clone, Debug)]
pub struct SurrogatePlugin {
    settings: Settings,
    wraps_systems: bool,
}

impl Default for SurrogatePlugin {
    fn default() -> Self {
        Self { settings: Settings::default(), wraps_systems: true }
    }
}

impl SurrogatePlugin {
    /// Keeps baked models in this folder, so that later runs swap in their first frames.
    pub fn with_cache(mut self, folder: impl Into<PathBuf>) -> Self {
        self.settings.cache = Some(folder.into());
        self
    }

    /// Loads models from a `.bakes.ron` asset, as written by [`Bakery::save`](crate::props::Bakery::save).
    pub fn with_bakes(mut self, path: impl Into<AssetPath<'static>>) -> Self {
        self.settings.bakes = Some(path.into());
        self
    }

    /// Sets the seed of the shaking and fitting; 0 by default.
    pub fn with_seed(mut self, seed: u64) -> Self {
        self.settings.seed = seed;
        self
    }

    /// Sets whether three of Avian's systems are wrapped so that they skip swapped bodies; on by default.
    ///
    /// They are `transform_to_position`, `position_to_transform` and `pre_process_velocity_increments`, and still run
    /// on every other entity. Turn this off if the game removes or replaces one of them. Props then move the same,
    /// and save less time.
    pub fn with_system_wrappers(mut self, wraps_systems: bool) -> Self {
        self.wraps_systems = wraps_systems;
        self
    }
}

impl Plugin for SurrogatePlugin {
    fn build(&self, app: &mut App) {
        swap::install::<Avian>(app, self.settings.clone());
        parking::install(app, swap::swap_in::<Avian>);
        app.add_systems(PreStartup, notice_unknown_constraints);
        if self.wraps_systems {
            app.add_systems(PreStartup, parking::wrap_systems);
        }
    }

    fn finish(&self, app: &mut App) {
        parking::finish(app);
        swap::finish(app);
    }
}

/// Each sort of constraint has a system, and one that is in the graph of joints has a component that says so.
fn notice_unknown_constraints(world: &mut World) {
    const OWN_JOINTS: usize = 4;
    let marker = world.register_component::<JointComponentId>();
    let is_joint = |info: &&ComponentInfo| info.required_components().iter_ids().any(|id| id == marker);
    let joints = world.components().iter_registered().filter(is_joint).count();
    let substeps = world.resource::<Schedules>().get(SubstepSchedule);
    let solvers =
        substeps.map_or(0, |schedule| members_of(schedule, XpbdSolverSystems::SolveUserConstraints));
    world.resource_mut::<parking::ParkingState>().has_unknown_constraints =
        solvers > joints.saturating_sub(OWN_JOINTS);
}

struct Avian;

impl Engine for Avian {
    const VERSION: &'static str = "avian2d 0.7";

    fn twin(blueprint: &Blueprint, step: f32, frame: Pose, states: &[BodyState]) -> Box<dyn Twin> {
        Box::new(AvianTwin::new(blueprint, step, frame, states))
    }

    fn springs(blueprint: &Blueprint, step: f32) -> Vec<[Spring; AXES]> {
        let substeps = blueprint.solver.first().map_or(1.0, |substeps| substeps.max(1.0));
        blueprint.joints.iter().map(|joint| joints::springs(joint, step / substeps)).collect()
    }

    fn survey(world: &World, body: Entity, wearer: Option<Entity>) -> Result<Survey, Obstacle> {
        if world.resource::<parking::ParkingState>().has_unknown_constraints {
            return Err(Obstacle::UnknownConstraints);
        }
        survey::survey(world, body, wearer, |anchor| {
            world.resource::<parking::ParkingState>().mobility(world, anchor)
        })
    }

    fn mass(world: &World, body: Entity) -> Option<f32> {
        world
            .get::<ComputedMass>(body)
            .filter(|_| world.get(body) == Some(&RigidBody::Dynamic))
            .map(|mass| mass.value())
    }

    fn jointed(world: &World, body: Entity) -> Vec<Entity> {
        survey::jointed(world, body).collect()
    }

    fn contact(world: &World, members: &Members) -> Option<Entity> {
        survey::contact(world, &members.bodies)
    }

    fn observe(world: &World, members: &Members, observation: &mut Observation) -> Option<()> {
        parking::observe(world, members, observation)
    }

    fn keep_awake(world: &mut World, members: &Members) {
        // Avian would wake a sleeping body whose timer is set.
        for &body in &members.bodies {
            if world.get::<Sleeping>(body).is_none()
                && let Some(mut timer) = world.get_mut::<SleepTimer>(body)
            {
                timer.0 = 0.0;
            }
        }
    }

    fn park(world: &mut World, members: &Members, prop: ParkedProp) -> Result<ParkedId, Hindrance> {
        parking::park(world, members, prop)
    }
}
