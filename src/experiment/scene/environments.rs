//! Makes a scene's environments. The cart-pole and the rope are entities in a headless world with Rapier.

use bevy::ecs::schedule::ScheduleLabel;
use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

use super::Scene;
use super::task::Task;
use crate::base::{Random, Result};
use crate::envs::simd_env::SimdEnv;
use crate::envs::{CartPole, CartPolePlugin, CartPoleTask, Rope, RopePlugin, RopeTask};
use crate::props::WhileSwapped;
use crate::rl::entities::Entities;
use crate::rl::vector_env::VectorEnv;
use crate::surrogate::KoopmanPlugin;

#[derive(ScheduleLabel, Clone, Debug, PartialEq, Eq, Hash)]
struct Step;

#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
struct InRapier;

type Rapier = RapierPhysicsPlugin<NoUserData>;

impl Scene {
    /// On its own physics, with room for `count`.
    pub(in crate::experiment) fn environments(&self, count: usize, seed: u64) -> Result<Box<dyn VectorEnv>> {
        Ok(match &self.task {
            Task::CartPole(task) => {
                let app = self.app_with(CartPolePlugin::new(task.clone(), seed));
                Box::new(Entities::<CartPoleTask>::new(app, self.time_step, |cart| {
                    cart.insert((CartPole::default(), WhileSwapped::Untouched));
                })?)
            }
            Task::Rope(task) => {
                let app = self.app_with(RopePlugin::new(task.clone(), seed));
                Box::new(Entities::<RopeTask>::new(app, self.time_step, |rope| {
                    _ = rope.insert((Rope::default(), WhileSwapped::Untouched))
                })?)
            }
            Task::Described(task) => {
                Box::new(SimdEnv::new(&task.rules, &default(), count, task.time_limit, Random::new(seed))?)
            }
        })
    }

    pub(in crate::experiment) fn app_with(&self, task: impl Plugin) -> App {
        let mut app = App::new();
        app.insert_resource(TimestepMode::Fixed { dt: self.time_step as f32, substeps: self.substeps })
            .add_plugins((
                TransformPlugin,
                KoopmanPlugin::new(Step),
                Rapier::default().in_schedule(Step).with_physics_sets_systems(default()),
                task,
            ))
            // Rapier's systems cost more than a small crowd's whole tick, even with nothing to do.
            .configure_sets(Step, InRapier.run_if(not(crate::rapier::is_idle)))
            .add_systems(Step, Rapier::get_systems(PhysicsSet::SyncBackend).in_set(InRapier))
            .add_systems(Step, Rapier::get_systems(PhysicsSet::StepSimulation).in_set(InRapier))
            .add_systems(Step, Rapier::get_systems(PhysicsSet::Writeback).in_set(InRapier));
        app
    }
}
