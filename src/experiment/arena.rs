//! A headless world of many environments, whose `App::update` is exactly one step.

use std::marker::PhantomData;
use std::time::Duration;

use bevy::ecs::schedule::ScheduleLabel;
use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

use super::episodes::ActionSource;
use super::scene::Scene;
use crate::base::{Random, Result, ensure};
use crate::envs::{CartPolePlugin, CartPoleTask, RopePlugin, RopeTask};
use crate::koopman::Model;
use crate::prelude::*;
use crate::rl::batch::make_headless;

#[derive(ScheduleLabel, Clone, Debug, PartialEq, Eq, Hash)]
struct Step;

#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
struct InRapier;

type Rapier = RapierPhysicsPlugin<NoUserData>;

/// One of the systems that a scene can describe.
pub(super) trait BuiltIn: Environment<Dynamics: Default> + Clone {
    /// Rapier bodies in one environment.
    const BODIES: usize;
    fn install(self, app: &mut App, seed: u64);
}

impl BuiltIn for CartPoleTask {
    const BODIES: usize = 2;
    fn install(self, app: &mut App, seed: u64) {
        app.add_plugins(CartPolePlugin::new(self, seed));
    }
}

impl BuiltIn for RopeTask {
    const BODIES: usize = 9;
    fn install(self, app: &mut App, seed: u64) {
        app.add_plugins(RopePlugin::new(self, seed));
    }
}

pub(super) struct Arena<E> {
    pub app: App,
    random: Random,
    environment: PhantomData<E>,
}

/// An app with Rapier and the task, and no entities.
pub(super) fn app_for(scene: &Scene, task: impl BuiltIn, seed: u64) -> App {
    let mut app = App::new();
    app.insert_resource(TimestepMode::Fixed { dt: scene.time_step as f32, substeps: scene.substeps })
        .add_plugins((
            TransformPlugin,
            KoopmanPlugin::new(Step),
            Rapier::default().in_schedule(Step).with_physics_sets_systems(default()),
        ))
        // Rapier's systems cost more than a small crowd's whole tick, even with nothing to do.
        .configure_sets(Step, InRapier.run_if(not(crate::rapier::is_idle)))
        .add_systems(Step, Rapier::get_systems(PhysicsSet::SyncBackend).in_set(InRapier))
        .add_systems(Step, Rapier::get_systems(PhysicsSet::StepSimulation).in_set(InRapier))
        .add_systems(Step, Rapier::get_systems(PhysicsSet::Writeback).in_set(InRapier));
    task.install(&mut app, seed);
    app
}

impl<E: BuiltIn> Arena<E> {
    pub fn new(scene: &Scene, task: E, mut random: Random) -> Self {
        let mut app = app_for(scene, task, random.seed());
        make_headless(&mut app, Duration::from_secs_f64(scene.time_step));
        app.main_mut().update_schedule = Some(Step.intern());
        Self { app, random, environment: PhantomData }
    }

    pub fn spawn(&mut self, count: usize, extras: impl Bundle + Clone) -> Vec<Entity> {
        let world = self.app.world_mut();
        (0..count)
            .map(|_| world.spawn((E::Dynamics::default(), Episode::default(), extras.clone())).id())
            .collect()
    }

    /// The component that puts an entity on `model`, once it is known to fit the scene.
    pub fn surrogate(&mut self, scene: &Scene, model: &Model) -> Result<Surrogate> {
        model.check_can_step(&E::Dynamics::default().signature().with_time_step(scene.time_step))?;
        Ok(Surrogate(self.app.world_mut().resource_mut::<Assets<KoopmanModel>>().add(model.clone())))
    }

    /// Spawns on physics, or on `surrogate` with no way back to it.
    pub fn spawn_on(
        &mut self,
        scene: &Scene,
        surrogate: Option<&Model>,
        count: usize,
        extras: impl Bundle + Clone,
    ) -> Result<Vec<Entity>> {
        let Some(model) = surrogate else { return Ok(self.spawn(count, extras)) };
        let surrogate = self.surrogate(scene, model)?;
        Ok(self.spawn(count, (extras, surrogate, NoFallback)))
    }

    pub fn add_agent(&mut self, q_learning: QLearning<E>) -> Result<()> {
        let actions = self.app.world().resource::<E>().actions();
        q_learning.policy().check_fits(E::Dynamics::default().signature().state(), actions)?;
        self.app.add_q_learning(q_learning.seed(self.random.seed()));
        Ok(())
    }

    /// Lets `source` drive the entities that have its component, with this share of random actions.
    pub fn add_action_source(&mut self, scene: &Scene, source: ActionSource, exploration: f32) -> Result<()> {
        match source {
            ActionSource::Chance => self.add_random_actions(),
            ActionSource::Policy(policy) => {
                self.add_agent(QLearning::playing(policy.clone()).exploration(exploration, exploration, 0))?
            }
            ActionSource::Planner(model) => {
                ensure!(
                    model.signature().actions() > 0,
                    "the model has no actions, so all plans are alike to it; fit it with --action"
                );
                let planning = Planning::<E>::on(self.surrogate(scene, model)?.0).exploration(exploration);
                self.app.add_planning(planning.seed(self.random.seed()));
            }
        }
        Ok(())
    }

    pub fn add_random_actions(&mut self) {
        let mut seeds = Random::new(self.random.seed());
        let act = move |environment: Res<E>, mut systems: Query<&mut E::Dynamics>| {
            let (environment, mut random) = (environment.into_inner(), Random::new(seeds.seed()));
            systems
                .iter_mut()
                .for_each(|mut system| environment.act(&mut system, random.below(environment.actions())));
        };
        if self.app.world().resource::<E>().actions() > 1 {
            self.app.add_systems(Step, act.in_set(KoopmanSystems::Decide));
        }
    }

    /// The episodes that ended in the last step.
    pub fn ended(&self) -> impl Iterator<Item = &EpisodeEnded<E>> {
        self.app.world().resource::<Messages<EpisodeEnded<E>>>().iter_current_update_messages()
    }
}
