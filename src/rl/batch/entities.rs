//! A batch's environments as entities, which the app's own systems step.

use std::marker::PhantomData;
use std::ops::Range;
use std::slice;

use bevy::ecs::entity::EntityHashSet;
use bevy::ecs::message::MessageCursor;
use bevy::ecs::resource::IsResource;
use bevy::ecs::schedule::InternedScheduleLabel;
use bevy::ecs::system::{SystemIdMarker, SystemState};
use bevy::prelude::*;

use super::players::{Backing, Memory, Players, StepResults};
use crate::base::{Error, Random, Result, ensure};
use crate::rl::episode::{Ending, Episode, EpisodeEnded, Starts};
use crate::rl::task::Task;
use crate::surrogate::{Dynamics, KoopmanModel, NoFallback, OnPhysics, Strays, Surrogate, SurrogateStatus};

/// An assembly has no state until its bodies have been made and looked at, which takes at most so many ticks.
const SETTLING_TICKS: usize = 4;

/// An entity's place in the slices.
#[derive(Component, Clone, Copy)]
struct Row(u32);

/// Apart, so that the compiler knows that the slices overlap nothing.
#[inline(never)]
fn report_run<T: Task>(
    task: &T,
    systems: &[T::System],
    width: usize,
    observations: &mut [f32],
    rewards: &mut [f32],
) {
    let observations = observations.chunks_exact_mut(width);
    systems
        .iter()
        .zip(observations)
        .for_each(|(system, observation)| task.write_observation(system, observation));
    rewards.iter_mut().zip(systems).for_each(|(reward, system)| *reward = task.outcome(system).reward);
}

/// The runs of a table whose rows follow each other, each with its first row. Mostly there is one.
fn runs(rows: &[Row]) -> impl Iterator<Item = (usize, Range<usize>)> {
    let is_whole =
        rows.iter().zip(rows.iter().skip(1)).fold(true, |all, (row, next)| all & (row.0 + 1 == next.0));
    let length = if is_whole { rows.len().max(1) } else { 1 };
    (0..rows.len()).step_by(length).map(move |start| (rows[start].0 as usize, start..start + length))
}

type Access<T> = (
    Res<'static, T>,
    ResMut<'static, Starts<T>>,
    Res<'static, Messages<EpisodeEnded<T>>>,
    Res<'static, Strays<<T as Task>::System>>,
    Query<'static, 'static, (&'static Row, &'static mut <T as Task>::System)>,
    Query<'static, 'static, &'static mut Episode>,
);

pub(super) struct Entities<T: Task> {
    world: World,
    schedule: InternedScheduleLabel,
    spawn: Box<dyn Fn(&mut EntityCommands) + Send + Sync>,
    /// The entities that the app had by itself.
    lasting: EntityHashSet,
    players: Vec<Entity>,
    surrogate: Option<Surrogate>,
    falls_back: bool,
    access: SystemState<Access<T>>,
    on_physics: QueryState<&'static Row, OnPhysics>,
    endings: MessageCursor<EpisodeEnded<T>>,
    /// The last states of the episodes that have just ended, since their entities have been reset already.
    last_states: Vec<Option<T::System>>,
}

impl<T: Task> Entities<T> {
    /// Also returns the state of one that is spawned on trial.
    pub fn new(
        mut world: World,
        schedule: InternedScheduleLabel,
        count: usize,
        spawn: impl Fn(&mut EntityCommands) + Send + Sync + 'static,
    ) -> Result<(Self, T::System)> {
        let mut entities = Self {
            access: SystemState::new(&mut world),
            on_physics: world.query_filtered(),
            world,
            schedule,
            spawn: Box::new(spawn),
            lasting: default(),
            players: Vec::new(),
            surrogate: None,
            falls_back: false,
            endings: default(),
            last_states: vec![None; count],
        };
        // What the systems make for themselves on their first run is the app's too.
        entities.tick();
        entities.lasting = entities.spawned().collect();
        entities.populate(1);
        let world = &entities.world;
        let trial = world.get::<T::System>(entities.players[0]).cloned().ok_or_else(|| {
            Error::Invalid(format!("the spawned entities need a {}", ShortName::of::<T::System>()))
        })?;
        let why = world.get::<SurrogateStatus>(entities.players[0]).map(|status| status.reason().to_string());
        ensure!(
            !trial.state().as_ref().is_empty(),
            "a spawned {} has no state after {SETTLING_TICKS} steps ({}); an assembly needs its `Bodies`",
            ShortName::of::<T::System>(),
            why.unwrap_or_default()
        );
        entities.populate(0);
        Ok((entities, trial))
    }

    pub fn task(&self) -> &T {
        self.world.resource()
    }

    fn spawned(&self) -> impl Iterator<Item = Entity> {
        let is_plain = |entity: &EntityRef| {
            !entity.contains::<IsResource>()
                && !entity.contains::<SystemIdMarker>()
                && !entity.contains::<Observer>()
        };
        self.world.iter_entities().filter(is_plain).map(|entity| entity.id())
    }

    fn tick(&mut self) {
        let mut time = self.world.resource_mut::<Time>();
        let step = time.delta();
        time.advance_by(step);
        self.world.run_schedule(self.schedule);
        self.world.clear_trackers();
    }

    /// Whatever the last players brought with them goes too, wherever it was spawned.
    fn populate(&mut self, count: usize) {
        let old: Vec<Entity> = self.spawned().filter(|entity| !self.lasting.contains(entity)).collect();
        self.players.drain(..).chain(old).for_each(|entity| _ = self.world.try_despawn(entity));
        for row in 0..count as u32 {
            let mut commands = self.world.commands();
            let mut player = commands.spawn(Row(row));
            (self.spawn)(&mut player);
            // A task must not be asked about a state that is not there yet.
            self.players.push(player.try_remove::<Episode>().id());
            self.world.flush();
        }
        for _ in 0..SETTLING_TICKS {
            let mut systems = self.players.iter().filter_map(|&player| self.world.get::<T::System>(player));
            if systems.any(|system| system.state().as_ref().is_empty()) {
                self.tick();
            }
        }
    }

    fn system(&self, environment: usize) -> Option<&T::System> {
        self.last_states[environment].as_ref().or_else(|| self.world.get(self.players[environment]))
    }
}

impl<T: Task> Players for Entities<T> {
    fn renew(&mut self, changed: Option<&Backing>) -> Result<()> {
        if let Some(Backing { model, falls_back }) = changed {
            let mut models = self.world.resource_mut::<Assets<KoopmanModel>>();
            self.surrogate = model.clone().map(|model| Surrogate(models.add(model)));
            self.falls_back = *falls_back;
        }
        self.populate(self.last_states.len());
        for &player in &self.players {
            let Ok(mut player) = self.world.get_entity_mut(player) else { continue };
            player.insert(Episode::default());
            if let Some(surrogate) = &self.surrogate {
                player.insert(surrogate.clone());
                if !self.falls_back {
                    player.insert(NoFallback);
                }
            }
        }
        Ok(())
    }

    fn reseed(&mut self, seed: u64) {
        self.world.insert_resource(Starts::<T>(Random::new(seed), PhantomData));
    }

    fn restart(&mut self, environments: &[usize], observations: &mut [f32], width: usize) {
        let Ok((task, mut starts, .., mut systems, mut episodes)) = self.access.get_mut(&mut self.world)
        else {
            return;
        };
        for &environment in environments {
            self.last_states[environment] = None;
            let player = self.players[environment];
            if let (Ok((_, mut system)), Ok(mut episode)) =
                (systems.get_mut(player), episodes.get_mut(player))
            {
                task.restart(&mut system, &mut starts.0);
                task.write_observation(&system, &mut observations[environment * width..][..width]);
                *episode = Episode::default();
            }
        }
    }

    fn observe(&self, environment: usize, observation: &mut [f32]) {
        self.system(environment)
            .into_iter()
            .for_each(|system| self.task().write_observation(system, observation));
    }

    fn column(&self, environment: usize) -> Vec<f32> {
        self.system(environment).map_or_else(Vec::new, |system| system.state().as_ref().to_vec())
    }

    fn set_state(&mut self, environment: usize, state: &[f32]) {
        self.last_states[environment] = None;
        if let Some(mut system) = self.world.get_mut::<T::System>(self.players[environment]) {
            system.set_state(state);
        }
    }

    fn memory(&self, environment: usize) -> Memory {
        let steps = self.world.get::<Episode>(self.players[environment]).map_or(0, Episode::steps);
        Memory { column: self.column(environment), pins: Vec::new(), steps }
    }

    fn recall(&mut self, environment: usize, memory: &Memory) {
        self.set_state(environment, &memory.column);
        if let Some(mut episode) = self.world.get_mut::<Episode>(self.players[environment]) {
            episode.steps = memory.steps;
        }
    }

    fn step(&mut self, actions: &[f32], results: StepResults) -> Result<()> {
        let count = self.players.len();
        let gone = || Error::Invalid("a system has removed the task's resource".into());
        let (task, .., mut systems, _) = self.access.get_mut(&mut self.world).map_err(|_| gone())?;
        let task = task.into_inner();
        let each = actions.len() / count;
        let act = |first: usize, systems: &mut [T::System]| {
            let actions = actions[first * each..].chunks_exact(each.max(1));
            systems.iter_mut().zip(actions).for_each(|(system, actions)| task.take_actions(system, actions));
        };
        match systems.contiguous_iter_mut() {
            Ok(tables) => tables.for_each(|(rows, mut systems)| {
                runs(rows).for_each(|(first, run)| act(first, &mut systems[run]))
            }),
            Err(_) => systems
                .iter_mut()
                .for_each(|(row, mut system)| act(row.0 as usize, slice::from_mut(&mut *system))),
        }
        self.tick();

        let StepResults { observations, rewards, terminated, truncated, untrusted, ended, .. } = results;
        if self.surrogate.is_some() && self.falls_back {
            self.on_physics.iter(&self.world).for_each(|row| untrusted[row.0 as usize] = true);
        }
        let (task, _, endings, strays, systems, _) =
            self.access.get_mut(&mut self.world).map_err(|_| gone())?;
        let task = task.into_inner();
        let width = observations.len() / count;
        let mut report = |first: usize, systems: &[T::System]| {
            report_run(task, systems, width, &mut observations[first * width..], &mut rewards[first..]);
        };
        match systems.contiguous_iter() {
            Ok(tables) => tables
                .for_each(|(rows, systems)| runs(rows).for_each(|(first, run)| report(first, &systems[run]))),
            Err(_) => {
                systems.iter().for_each(|(row, system)| report(row.0 as usize, slice::from_ref(system)))
            }
        }
        let row_of = |entity: Entity| systems.get(entity).ok().map(|(row, _)| row.0 as usize);
        strays
            .outside
            .iter()
            .chain(&strays.lost)
            .filter_map(|&entity| row_of(entity))
            .for_each(|row| untrusted[row] = true);
        for ending in self.endings.read(&endings) {
            let Some(row) = row_of(ending.entity) else { continue };
            report(row, slice::from_ref(&ending.final_state));
            terminated[row] = ending.ending == Ending::Terminated;
            truncated[row] = !terminated[row] || ending.episode.steps() >= task.step_limit();
            self.last_states[row] = Some(ending.final_state.clone());
            ended.push(row);
        }
        Ok(())
    }

    fn on_physics(&mut self) -> usize {
        self.on_physics.iter(&self.world).count()
    }
}
