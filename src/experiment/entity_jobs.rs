//! The jobs of a task whose environments are entities.

use std::sync::Arc;

use bevy::prelude::*;

use super::arena::{Arena, app_for};
use super::driving::{ActionSource, Player, Stepping, Ticker, Trainer};
use super::results::{Learned, LearnedInFull, Played, Recording};
use super::scene::file::SceneFile;
use super::scene::settings::{AgentSettings, ModelTargets};
use super::scene::task::{Learner, PassMark, SceneTask};
use super::systems::BuiltIn;
use super::{Experiment, RandomStream};
use crate::base::{Error, Progress, Random, Result, limits};
use crate::koopman::Model;
use crate::koopman::step::kernel::LANES;
use crate::props::WhileSwapped;
use crate::rl::{Agent, Batch, Planner, Policy, Ppo, QLearning, RlApp, Spaces};
use crate::surrogate::{Dynamics, OnPhysics, Record, Recorder};
use crate::trajectory::Trajectories;

/// Worlds with bodies hold no more than this, since Rapier takes some 5 kB a body.
const MOST_BODIES: usize = 32_768;

/// The components of each sort of pilot. An arena has the systems of only one.
fn pilots() -> (Agent, Planner) {
    default()
}

impl<E: BuiltIn> SceneTask for E {
    fn write(&self, file: &mut SceneFile) {
        self.clone().write_to(file);
    }

    fn time_limit(&self) -> u32 {
        crate::rl::Environment::time_limit(self)
    }

    fn with_time_limit(&self, steps: u32) -> Arc<dyn SceneTask> {
        let mut task = self.clone();
        *task.time_limit_mut() = steps;
        Arc::new(task)
    }

    fn spaces(&self) -> Spaces {
        let spaces = Spaces::observing(E::Dynamics::default().signature().state());
        if self.actions() > 1 { spaces.with_numbered_actions(self.actions()) } else { spaces }
    }

    fn has_engine(&self) -> bool {
        true
    }

    fn model_targets(&self) -> ModelTargets {
        self.usual_targets()
    }

    fn suits_table(&self, agent: &AgentSettings) -> bool {
        self.starts_within(agent)
    }

    fn pass_mark(&self, share: f64) -> PassMark {
        PassMark { mean_return: self.best_return().map(|best| share * best), success_rate: None }
    }

    fn player(&self, experiment: &Experiment, random: Random) -> Box<dyn Player> {
        Box::new(EntityPlayer {
            arena: Arena::new(&experiment.scene, self.clone(), random),
            experiment: experiment.clone(),
        })
    }

    fn trainer(
        &self,
        experiment: &Experiment,
        learner: &Learner,
        start: Option<Policy>,
        random: Random,
    ) -> Result<Box<dyn Trainer>> {
        let mut arena = Arena::new(&experiment.scene, self.clone(), random);
        let seed = arena.random.seed();
        let count = match learner {
            Learner::QLearning(settings) => {
                let policy = start.map_or_else(|| Policy::new(settings.bins.clone(), self.actions()), Ok)?;
                policy.check_fits(&self.spaces())?;
                let (first, last) = settings.exploration;
                let q_learning = QLearning::<E>::training(policy).discount(settings.discount);
                arena.app.add_q_learning(
                    q_learning.exploration(first, last, settings.exploration_steps).seed(seed),
                );
                settings.environments
            }
            Learner::Ppo(settings) => {
                let ppo = start.map_or_else(
                    || Ppo::<E>::training(settings.clone()),
                    |start| Ppo::resuming(start, settings.clone()),
                );
                arena.app.add_ppo(ppo.seed(seed));
                LANES
            }
        };
        arena.spawn_on(&experiment.scene, experiment.surrogate.as_ref(), count, Agent::default())?;
        Ok(Box::new(EntityTrainer {
            arena,
            count: count as u64,
            is_on_engine: experiment.surrogate.is_none(),
            steps: 0,
        }))
    }

    fn record(
        &self,
        experiment: &Experiment,
        source: ActionSource,
        episodes: usize,
        random: Random,
    ) -> Result<Recording> {
        let scene = &experiment.scene;
        let mut arena = Arena::new(&experiment.scene, self.clone(), random);
        arena.add_action_source(scene, source, scene.recording.exploration)?;
        let players = arena.spawn(source.side_by_side(episodes), (pilots(), Record));
        arena.play(&players, episodes, &experiment.progress)?;
        let mut data =
            arena.app.world_mut().resource_mut::<Recorder<E::Dynamics>>().take().ok_or_else(|| {
                Error::Numerical("physics gave no finite step to record; check the scene's constants".into())
            })?;
        if !self.angles().is_empty() {
            data.mark_angles(self.angles());
        }
        Ok(Recording { data, cut: 0 })
    }

    fn learn_model(&self, experiment: &Experiment, policy: Option<&Policy>) -> Result<Learned> {
        let LearnedInFull { data, fastest, doubt, .. } = self.learn_in_full(experiment, policy)?;
        Ok(Learned { model: fastest, engine_steps: data.pairs() as u64, doubt })
    }

    fn learn_in_full(&self, experiment: &Experiment, policy: Option<&Policy>) -> Result<LearnedInFull> {
        let data = experiment.record_for_model(policy)?;
        let (full, fastest) = experiment.fit_and_prune(&data)?;
        Ok(LearnedInFull { data, full, fastest, doubt: None })
    }

    fn tip_error(&self, model: &Model, test: &Trajectories) -> Result<Option<f64>> {
        E::error_of_tip(model, test)
    }

    fn most_with_bodies(&self) -> usize {
        MOST_BODIES / E::BODIES
    }

    fn ticker(
        &self,
        experiment: &Experiment,
        stepping: Stepping,
        source: ActionSource,
        count: usize,
    ) -> Result<Box<dyn Ticker>> {
        let scene = &experiment.scene;
        let mut arena = Arena::new(scene, self.clone(), experiment.random(RandomStream::Bench));
        arena.add_action_source(scene, source, 0.0)?;
        match (stepping, source) {
            (Stepping::Physics, ActionSource::Chance) => drop(arena.spawn(count, ())),
            (Stepping::Physics, _) => drop(arena.spawn(count, pilots())),
            (Stepping::Posed(model), _) => {
                // A tick on physics gives them bodies to pose.
                let surrogate = arena.surrogate(scene, model)?;
                let entities = arena.spawn(count, ());
                arena.app.update();
                arena
                    .app
                    .world_mut()
                    .insert_batch(entities.into_iter().map(|entity| (entity, surrogate.clone())));
            }
            (Stepping::Surrogate(model), _) => {
                let surrogate = arena.surrogate(scene, model)?;
                arena.spawn(count, (surrogate, WhileSwapped::Untouched));
            }
        }
        Ok(Box::new(arena))
    }

    fn batch(&self, experiment: &Experiment, count: usize) -> Result<Batch> {
        let app = app_for(&experiment.scene, self.clone(), experiment.random(RandomStream::Training).seed());
        let batch = Batch::new::<E, _>(app, experiment.scene.time_step, count, E::Dynamics::default)?;
        let task = self.clone();
        let reaches = batch.observation_bounds();
        let batch = batch.described_by(move |state| task.sketch(state), reaches);
        match &experiment.surrogate {
            Some(model) => batch.on_surrogate(model.clone()),
            None => {
                limits::check("environments on Rapier", count, limits::RAPIER_ENVIRONMENTS).map(|()| batch)
            }
        }
    }
}

struct EntityPlayer<E> {
    arena: Arena<E>,
    experiment: Experiment,
}

impl<E: BuiltIn> Player for EntityPlayer<E> {
    fn play(&mut self, source: ActionSource, episodes: usize, progress: &Progress) -> Result<Played> {
        let Experiment { scene, surrogate, .. } = &self.experiment;
        self.arena.add_action_source(scene, source, 0.0)?;
        let players =
            self.arena.spawn_on(scene, surrogate.as_ref(), source.side_by_side(episodes), pilots())?;
        let played = self.arena.play(&players, episodes, progress)?;
        Ok(if surrogate.is_some() { Played { engine_steps: 0, ..played } } else { played })
    }
}

struct EntityTrainer<E> {
    arena: Arena<E>,
    count: u64,
    is_on_engine: bool,
    steps: u64,
}

impl<E: BuiltIn> Trainer for EntityTrainer<E> {
    fn tick(&mut self) -> Result<u64> {
        self.arena.app.update();
        self.steps += self.count;
        Ok(self.count)
    }

    fn finish(&mut self) {
        if let Some(mut ppo) = self.arena.app.world_mut().get_resource_mut::<Ppo<E>>() {
            ppo.finish();
        }
    }

    fn policy(&self) -> Result<Policy> {
        let world = self.arena.app.world();
        let table = world.get_resource::<QLearning<E>>().map(|learner| learner.policy().clone());
        let policy = table.or_else(|| world.get_resource::<Ppo<E>>()?.policy());
        policy.ok_or_else(|| Error::Invalid("no agent has acted yet".into()))
    }

    fn engine_steps(&self) -> u64 {
        if self.is_on_engine { self.steps } else { 0 }
    }
}

impl<E: BuiltIn> Ticker for Arena<E> {
    fn tick(&mut self) -> Result<()> {
        self.app.update();
        Ok(())
    }

    fn share_on_physics(&mut self) -> f64 {
        let world = self.app.world_mut();
        let all = world.query_filtered::<(), With<E::Dynamics>>().iter(world).count();
        world.query_filtered::<(), (With<E::Dynamics>, OnPhysics)>().iter(world).count() as f64 / all as f64
    }
}
