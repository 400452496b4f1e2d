//! A headless world of many environments, whose `App::update` is exactly one step.

use std::marker::PhantomData;
use std::time::Duration;

use bevy::ecs::entity::EntityHashMap;
use bevy::ecs::schedule::ScheduleLabel;
use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

use super::driving::ActionSource;
use super::results::Played;
use super::scene::Scene;
use super::systems::BuiltIn;
use crate::base::{Progress, Random, Result, ensure};
use crate::koopman::Model;
use crate::prelude::*;
use crate::rl::Ppo;
use crate::rl::batch::make_headless;

#[derive(ScheduleLabel, Clone, Debug, PartialEq, Eq, Hash)]
struct Step;

#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
struct InRapier;

type Rapier = RapierPhysicsPlugin<NoUserData>;

pub(super) struct Arena<E> {
    pub app: App,
    pub random: Random,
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

    /// Lets `source` drive the entities that have its component, with this share of random actions.
    pub fn add_action_source(&mut self, scene: &Scene, source: ActionSource, exploration: f32) -> Result<()> {
        match source {
            ActionSource::Chance => self.add_random_actions(),
            ActionSource::Policy(policy) => {
                policy.check_fits(&scene.task.spaces())?;
                let seed = self.random.seed();
                match policy.layer_sizes() {
                    None => self.app.add_q_learning(
                        QLearning::<E>::playing(policy.clone())
                            .exploration(exploration, exploration, 0)
                            .seed(seed),
                    ),
                    Some(_) => self
                        .app
                        .add_ppo(Ppo::<E>::playing(policy.clone()).exploration(exploration).seed(seed)),
                };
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

    fn add_random_actions(&mut self) {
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

    /// Gives each player an equal share of the episodes, since taking the first to end would favour short ones.
    /// The arena is left empty, and can be used again. `engine_steps` counts every step.
    pub fn play(&mut self, players: &[Entity], episodes: usize, progress: &Progress) -> Result<Played> {
        let share = |(index, &player): (usize, &Entity)| (player, (episodes - index).div_ceil(players.len()));
        let mut left: EntityHashMap<usize> = players.iter().enumerate().map(share).collect();
        let mut played = Played::default();
        while played.returns.len() < episodes {
            self.app.update();
            let ended: Vec<_> = self.ended().map(|ended| (ended.entity, ended.episode)).collect();
            for (player, episode) in ended {
                played.returns.push(episode.total_reward().into());
                played.engine_steps += u64::from(episode.steps());
                let left = left.entry(player).or_insert(1);
                *left -= 1;
                if *left == 0 {
                    self.app.world_mut().despawn(player);
                }
            }
            progress.reach(played.returns.len())?;
        }
        Ok(played)
    }

    /// The episodes that ended in the last step.
    fn ended(&self) -> impl Iterator<Item = &EpisodeEnded<E>> {
        self.app.world().resource::<Messages<EpisodeEnded<E>>>().iter_current_update_messages()
    }
}
