//! A vector of environments as entities in a headless world, which an app's own systems step.

use std::marker::PhantomData;
use std::ops::Range;
use std::slice;
use std::time::Duration;

use bevy::app::PluginsState;
use bevy::ecs::entity::EntityHashSet;
use bevy::ecs::message::{MessageCursor, message_update_system};
use bevy::ecs::resource::IsResource;
use bevy::ecs::schedule::{InternedScheduleLabel, SingleThreadedExecutor};
use bevy::ecs::system::{SystemIdMarker, SystemState};
use bevy::prelude::*;
use bevy::tasks::{ComputeTaskPool, TaskPool};

use super::environment::{Environment, checked_spaces, write_observation};
use super::episode::{Ending, Episode, EpisodeEnded, Starts};
use super::outlook::Outlook;
use super::spaces::Spaces;
use super::vector_env::{Backing, Foresight, Memory, Transitions, VectorEnv};
use crate::base::{Error, Random, Result, ensure};
use crate::koopman::Model;
use crate::koopman::step::kernel::Kernel;
use crate::surrogate::{
    Dynamics, KoopmanModel, KoopmanPlugin, KoopmanSystems, NoFallback, OnPhysics, Strays, Surrogate,
};
use crate::trajectory::Signature;

/// An entity's place in the slices.
#[derive(Component, Clone, Copy)]
struct Row(u32);

type Access<E> = (
    Res<'static, E>,
    ResMut<'static, Starts<E>>,
    Res<'static, Messages<EpisodeEnded<E>>>,
    Res<'static, Strays<<E as Environment>::Dynamics>>,
    Query<'static, 'static, (&'static Row, &'static mut <E as Environment>::Dynamics)>,
    Query<'static, 'static, &'static mut Episode>,
);

pub(crate) struct Entities<E: Environment> {
    pub world: World,
    pub signature: Signature,
    pub spaces: Spaces,
    schedule: InternedScheduleLabel,
    spawn: Box<dyn Fn(&mut EntityCommands) + Send + Sync>,
    /// The entities that the app had by itself.
    lasting: EntityHashSet,
    players: Vec<Entity>,
    surrogate: Option<Surrogate>,
    falls_back: bool,
    access: SystemState<Access<E>>,
    on_physics: QueryState<&'static Row, OnPhysics>,
    endings: MessageCursor<EpisodeEnded<E>>,
    /// The last states of the episodes that have just ended, since their entities have been reset already.
    last_states: Vec<Option<E::Dynamics>>,
}

impl<E: Environment> Entities<E> {
    /// There are none until they are renewed.
    pub fn new(
        mut app: App,
        time_step: f64,
        spawn: impl Fn(&mut EntityCommands) + Send + Sync + 'static,
    ) -> Result<Self> {
        let step = Duration::try_from_secs_f64(time_step).unwrap_or_default();
        ensure!(!step.is_zero(), "the time step must be positive, and is {time_step}");
        ensure!(app.world().contains_resource::<Starts<E>>(), "the app needs add_environment for this task");
        let schedule = make_headless(&mut app, step);
        // An `App` cannot go to another thread, and its world can.
        let mut world = std::mem::take(app.world_mut());
        let mut entities = Self {
            signature: default(),
            spaces: world.resource::<E>().spaces().every(Some(time_step)),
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
            last_states: Vec::new(),
        };
        // What the systems make for themselves on their first run is the app's too.
        entities.tick();
        entities.lasting = entities.spawned().collect();
        entities.renew(1);
        let trial = entities.system(0).ok_or_else(|| {
            Error::Invalid(format!("the spawned entities need a {}", ShortName::of::<E::Dynamics>()))
        })?;
        checked_spaces(entities.task(), trial)?;
        entities.signature = trial.signature().with_time_step(time_step);
        entities.signature.validate()?;
        entities.renew(0);
        Ok(entities)
    }

    fn task(&self) -> &E {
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

    pub fn tick(&mut self) {
        let mut time = self.world.resource_mut::<Time>();
        let step = time.delta();
        time.advance_by(step);
        self.world.run_schedule(self.schedule);
        self.world.clear_trackers();
    }

    fn system(&self, environment: usize) -> Option<&E::Dynamics> {
        self.last_states[environment].as_ref().or_else(|| self.world.get(self.players[environment]))
    }

    fn put_on_surrogate(&mut self) {
        let Some(surrogate) = &self.surrogate else { return };
        for &player in &self.players {
            let Ok(mut player) = self.world.get_entity_mut(player) else { continue };
            match self.falls_back {
                true => player.insert(surrogate.clone()).remove::<NoFallback>(),
                false => player.insert((surrogate.clone(), NoFallback)),
            };
        }
    }

    fn act(&mut self, actions: &[f32]) -> Result<()> {
        let (task, .., mut systems, _) = self.access.get_mut(&mut self.world).map_err(task_is_gone)?;
        let (task, each) = (task.into_inner(), self.spaces.actuators().len());
        let act = |first: usize, systems: &mut [E::Dynamics]| {
            let actions = actions[first * each..].chunks_exact(each.max(1));
            systems.iter_mut().zip(actions).for_each(|(system, actions)| task.act(system, actions));
        };
        if let Ok(tables) = systems.contiguous_iter_mut() {
            for (rows, mut systems) in tables {
                runs(rows).for_each(|(first, run)| act(first, &mut systems[run]));
            }
        } else {
            for (row, mut system) in &mut systems {
                act(row.0 as usize, slice::from_mut(&mut *system));
            }
        }
        Ok(())
    }
}

fn task_is_gone<Cause>(_: Cause) -> Error {
    Error::Invalid("a system has removed the task's resource".into())
}

/// The runs of a table whose rows follow each other, each with its first row. Mostly there is one.
fn runs(rows: &[Row]) -> impl Iterator<Item = (usize, Range<usize>)> {
    let is_whole =
        rows.iter().zip(rows.iter().skip(1)).fold(true, |all, (row, next)| all & (row.0 + 1 == next.0));
    let length = if is_whole { rows.len().max(1) } else { 1 };
    (0..rows.len()).step_by(length).map(move |start| (rows[start].0 as usize, start..start + length))
}

/// Apart, so that the compiler knows that the slices overlap nothing.
#[inline(never)]
fn report<E: Environment>(task: &E, first: usize, systems: &[E::Dynamics], results: &mut Transitions) {
    let width = results.observations.len() / results.rewards.len();
    let observations = results.observations[first * width..].chunks_exact_mut(width);
    systems.iter().zip(observations).for_each(|(system, row)| write_observation(task, system, row));
    let rewards = results.rewards[first..].iter_mut();
    rewards.zip(systems).for_each(|(reward, system)| *reward = task.judge(system).reward);
    let hints = results.hints.iter_mut().skip(first);
    hints.zip(systems).for_each(|(hint, system)| *hint = task.hint(system));
}

impl<E: Environment> VectorEnv for Entities<E> {
    fn set_backing(&mut self, Backing { model, falls_back, .. }: &Backing) -> Result<()> {
        model.iter().try_for_each(|model| model.check_can_step(&self.signature))?;
        let mut models = self.world.resource_mut::<Assets<KoopmanModel>>();
        self.surrogate = model.clone().map(|model| Surrogate(models.add(model)));
        self.falls_back = *falls_back;
        self.put_on_surrogate();
        Ok(())
    }

    /// Whatever the last ones brought with them goes too, wherever it was spawned.
    fn renew(&mut self, count: usize) {
        let old: Vec<Entity> = self.spawned().filter(|entity| !self.lasting.contains(entity)).collect();
        self.players.drain(..).chain(old).for_each(|entity| _ = self.world.try_despawn(entity));
        for row in 0..count as u32 {
            let mut commands = self.world.commands();
            let mut player = commands.spawn(Row(row));
            (self.spawn)(&mut player);
            self.players.push(player.try_insert(Episode::default()).id());
            self.world.flush();
        }
        self.last_states = vec![None; count];
        self.put_on_surrogate();
    }

    fn reseed(&mut self, seed: u64) {
        self.world.insert_resource(Starts::<E>(Random::new(seed), PhantomData));
    }

    fn restart(&mut self, environments: &[usize], observations: &mut [f32]) -> Result<()> {
        let (task, mut starts, .., mut systems, mut episodes) =
            self.access.get_mut(&mut self.world).map_err(task_is_gone)?;
        let width = self.spaces.observations().len();
        for &environment in environments {
            self.last_states[environment] = None;
            let player = self.players[environment];
            if let (Ok((_, mut system)), Ok(mut episode)) =
                (systems.get_mut(player), episodes.get_mut(player))
            {
                task.reset(&mut system, &mut starts.0);
                write_observation(&*task, &system, &mut observations[environment * width..][..width]);
                *episode = Episode::default();
            }
        }
        Ok(())
    }

    fn step(&mut self, actions: &[f32], results: &mut Transitions) -> Result<()> {
        self.act(actions)?;
        self.tick();

        results.clear_flags();
        if self.surrogate.is_some() && self.falls_back {
            self.on_physics.iter(&self.world).for_each(|row| results.untrusted[row.0 as usize] = true);
        }
        let (task, _, endings, strays, systems, _) =
            self.access.get_mut(&mut self.world).map_err(task_is_gone)?;
        let task = task.into_inner();
        if let Ok(tables) = systems.contiguous_iter() {
            for (rows, systems) in tables {
                runs(rows).for_each(|(first, run)| report(task, first, &systems[run], results));
            }
        } else {
            for (row, system) in &systems {
                report(task, row.0 as usize, slice::from_ref(system), results);
            }
        }
        let row_of = |entity: &Entity| systems.get(*entity).ok().map(|(row, _)| row.0 as usize);
        results.lost.extend(strays.lost.iter().filter_map(row_of));
        for row in strays.outside.iter().chain(&strays.lost).filter_map(row_of) {
            results.untrusted[row] = true;
        }
        for ending in self.endings.read(&endings) {
            let Some(row) = row_of(&ending.entity) else { continue };
            report(task, row, slice::from_ref(&ending.final_state), results);
            let is_terminal = ending.ending == Ending::Terminated;
            results.terminated[row] = is_terminal;
            results.truncated[row] = !is_terminal || ending.episode.steps() >= task.time_limit();
            self.last_states[row] = Some(ending.final_state.clone());
            results.ended.push(row);
        }
        Ok(())
    }

    fn retire(&mut self, environment: usize) {
        _ = self.world.try_despawn(self.players[environment]);
    }

    #[cfg(feature = "rapier")]
    fn tick_at_random(&mut self, random: &mut Random) -> Result<()> {
        // A generator of its own stays in registers.
        let mut random = Random::new(random.seed());
        match self.spaces.actuators() {
            // The cart-pole's tick is so short that a list of its actions would show.
            [only] if only.range().is_none() => {
                let (task, .., mut systems, _) =
                    self.access.get_mut(&mut self.world).map_err(task_is_gone)?;
                let (task, values) = (task.into_inner(), only.values());
                for (_, mut systems) in systems.contiguous_iter_mut().into_iter().flatten() {
                    systems
                        .iter_mut()
                        .for_each(|system| task.act(system, &[values[random.below(values.len())]]));
                }
            }
            actuators => {
                let each = actuators.iter().cycle().take(self.players.len() * actuators.len());
                self.act(&Vec::from_iter(each.map(|actuator| actuator.draw(&mut random))))?;
            }
        }
        self.tick();
        Ok(())
    }

    /// A tick on physics gives them bodies, which the surrogate then poses.
    #[cfg(feature = "rapier")]
    fn show_bodies(&mut self) {
        for &player in &self.players {
            self.world.entity_mut(player).remove::<Surrogate>().insert(crate::props::WhileSwapped::Posed);
        }
        self.tick();
        self.put_on_surrogate();
    }

    fn on_physics(&mut self) -> usize {
        self.on_physics.iter(&self.world).count()
    }

    fn observe(&self, environment: usize, observation: &mut [f32]) {
        if let Some(system) = self.system(environment) {
            write_observation(self.task(), system, observation);
        }
    }

    fn column(&self, environment: usize) -> Vec<f32> {
        let Some(system) = self.system(environment) else { return Vec::new() };
        let action = (self.signature.actions() > 0).then(|| system.action() as f32);
        [system.state().as_ref(), system.controls().as_ref(), action.as_slice()].concat()
    }

    fn state(&self, environment: usize) -> Vec<f32> {
        self.system(environment).map_or_else(Vec::new, |system| system.state().as_ref().to_vec())
    }

    fn set_state(&mut self, environment: usize, state: &[f32]) {
        self.last_states[environment] = None;
        if let Some(mut system) = self.world.get_mut::<E::Dynamics>(self.players[environment]) {
            system.set_state(state);
        }
    }

    fn memory(&self, environment: usize) -> Memory {
        let steps = self.world.get::<Episode>(self.players[environment]).map_or(0, Episode::steps);
        Memory { column: self.column(environment), pins: Vec::new(), steps }
    }

    fn recall(&mut self, environment: usize, memory: &Memory) {
        if let Some(state) = memory.column.get(..self.signature.state().len()) {
            self.set_state(environment, state);
        }
    }

    fn set_steps(&mut self, environment: usize, steps: u32) {
        if let Some(mut episode) = self.world.get_mut::<Episode>(self.players[environment]) {
            episode.steps = steps;
        }
    }

    fn planning_kernel(&self, model: &Model) -> Result<Kernel> {
        model.check_can_step(&self.signature).map(|()| Kernel::new(model))
    }

    fn improve_plan(
        &self,
        environment: usize,
        plan: &mut Vec<f32>,
        foresight: &mut Foresight,
        random: &mut Random,
    ) {
        let Foresight { kernel, batch, search } = foresight;
        if let Some((start, kernel)) = self.system(environment).zip(kernel.as_ref()) {
            let mut outlook = Outlook { task: self.task(), start, kernel, batch };
            search.improve(plan, default(), self.spaces.actuators(), &mut outlook, random);
        }
    }
}

/// Finishes an app whose steps are driven by hand, and updates it once. Returns the schedule of a step.
fn make_headless(app: &mut App, step: Duration) -> InternedScheduleLabel {
    // Transform propagation needs the pool.
    ComputeTaskPool::get_or_init(TaskPool::new);
    let schedule = KoopmanPlugin::schedule(app);
    app.add_systems(schedule, message_update_system.before(KoopmanSystems::Observe));
    // Threads cost more to wake than these systems take to run. And inside a game, waiting for its
    // compute pool from a background task could deadlock.
    for (_, schedule) in app.world_mut().resource_mut::<Schedules>().iter_mut() {
        schedule.set_executor(SingleThreadedExecutor::new());
    }
    let mut time = Time::<Fixed>::from_duration(step);
    time.advance_by(step);
    app.insert_resource(time.as_generic());
    if app.plugins_state() != PluginsState::Cleaned {
        app.finish();
        app.cleanup();
    }
    app.update();
    app.insert_resource(time.as_generic()).insert_resource(time);
    schedule
}
