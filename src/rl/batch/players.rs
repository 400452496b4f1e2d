//! The part of a batch that knows its environment's type.

use std::marker::PhantomData;
use std::ops::Range;
use std::slice;

use bevy::ecs::message::MessageCursor;
use bevy::ecs::system::SystemState;
use bevy::prelude::*;

use crate::base::Random;
use crate::rl::environment::Environment;
use crate::rl::episode::{Episode, EpisodeEnded, Starts};
use crate::surrogate::{Dynamics, OnPhysics};

/// An entity's place in the slices.
#[derive(Component, Clone, Copy)]
struct Row(u32);

pub(super) struct Observations<'a> {
    pub values: &'a mut [f32],
    /// For each observed number, its place in the state.
    pub order: &'a [usize],
}

impl Observations<'_> {
    /// Writes the rows from `first` on.
    #[inline]
    fn write(&mut self, first: usize, systems: &[impl Dynamics]) {
        let (order, values) = (self.order, &mut self.values[first * self.order.len()..]);
        let Some(size) = systems.first().map(|system| system.state().as_ref().len()) else { return };
        if order.len() == size && order.iter().all(|&variable| variable < size) {
            // The same work. For an array this size is a constant, so the loops unroll.
            copy_states(systems, &order[..size], values);
        } else {
            copy_states(systems, order, values);
        }
    }
}

#[inline(always)]
fn copy_states(systems: &[impl Dynamics], order: &[usize], values: &mut [f32]) {
    for (system, values) in systems.iter().zip(values.chunks_exact_mut(order.len())) {
        let state = system.state();
        for (observed, &variable) in values.iter_mut().zip(order) {
            *observed = state.as_ref().get(variable).copied().unwrap_or(f32::NAN);
        }
    }
}

/// Apart, so that the compiler knows that the rewards overlap nothing.
#[inline(never)]
fn write_rewards<E: Environment>(environment: &E, systems: &[E::Dynamics], rewards: &mut [f32]) {
    rewards.iter_mut().zip(systems).for_each(|(reward, system)| *reward = environment.judge(system).reward);
}

/// The runs of a table whose rows follow each other, each with its first row. Mostly there is one.
fn runs(rows: &[Row]) -> impl Iterator<Item = (usize, Range<usize>)> {
    let is_whole =
        rows.iter().zip(rows.iter().skip(1)).fold(true, |all, (row, next)| all & (row.0 + 1 == next.0));
    let length = if is_whole { rows.len().max(1) } else { 1 };
    (0..rows.len()).step_by(length).map(move |start| (rows[start].0 as usize, start..start + length))
}

pub(super) struct StepResults<'a> {
    pub observations: Observations<'a>,
    pub rewards: &'a mut [f32],
    pub terminated: &'a mut [bool],
    pub truncated: &'a mut [bool],
}

pub(super) trait Players: Send + Sync {
    fn entities(&self) -> &[Entity];
    fn respawn(&mut self, world: &mut World, count: usize, seed: Option<u64>);
    fn restart(&mut self, world: &mut World, observations: Observations);
    fn place(&mut self, world: &mut World, observations: &[f32], order: &[usize]);
    fn act(&mut self, world: &mut World, actions: &[u32]);
    fn report(&mut self, world: &mut World, results: StepResults);
    fn on_physics(&self, world: &mut World) -> usize;
}

type Access<E> = (
    Res<'static, E>,
    ResMut<'static, Starts<E>>,
    Res<'static, Messages<EpisodeEnded<E>>>,
    Query<'static, 'static, (&'static Row, &'static mut <E as Environment>::Dynamics)>,
    Query<'static, 'static, &'static mut Episode>,
);

pub(super) struct PlayersOf<E: Environment> {
    spawn: Box<dyn Fn(&mut World, Row) -> Entity + Send + Sync>,
    entities: Vec<Entity>,
    access: SystemState<Access<E>>,
    endings: MessageCursor<EpisodeEnded<E>>,
    /// Those whose episodes ended in the last step.
    over: Vec<Entity>,
    /// Those that start theirs in this one.
    starting: Vec<Entity>,
}

impl<E: Environment> PlayersOf<E> {
    pub fn new<B: Bundle>(world: &mut World, spawn: impl Fn() -> B + Send + Sync + 'static) -> Self {
        Self {
            spawn: Box::new(move |world, row| world.spawn(spawn()).insert((row, Episode::default())).id()),
            entities: Vec::new(),
            access: SystemState::new(world),
            endings: default(),
            over: Vec::new(),
            starting: Vec::new(),
        }
    }

    /// Starts the episodes of `self.starting`, and tells `started` of each.
    fn start(&mut self, world: &mut World, mut started: impl FnMut(usize, &E::Dynamics)) {
        let Ok((environment, mut starts, _, mut systems, mut episodes)) = self.access.get_mut(world) else {
            return;
        };
        for &entity in &self.starting {
            if let (Ok((row, mut system)), Ok(mut episode)) =
                (systems.get_mut(entity), episodes.get_mut(entity))
            {
                environment.reset(&mut system, &mut starts.0);
                *episode = Episode::default();
                started(row.0 as usize, &system);
            }
        }
    }
}

impl<E: Environment> Players for PlayersOf<E> {
    fn entities(&self) -> &[Entity] {
        &self.entities
    }

    fn respawn(&mut self, world: &mut World, count: usize, seed: Option<u64>) {
        self.entities.drain(..).for_each(|entity| _ = world.try_despawn(entity));
        self.entities.extend((0..count as u32).map(|row| (self.spawn)(world, Row(row))));
        if let Some(seed) = seed {
            world.insert_resource(Starts::<E>(Random::new(seed), PhantomData));
        }
    }

    fn restart(&mut self, world: &mut World, mut observations: Observations) {
        self.over.clear();
        self.starting.clone_from(&self.entities);
        self.start(world, |row, system| observations.write(row, slice::from_ref(system)));
    }

    fn place(&mut self, world: &mut World, observations: &[f32], order: &[usize]) {
        self.over.clear();
        for (&entity, observation) in self.entities.iter().zip(observations.chunks(order.len())) {
            let Some(mut system) = world.get_mut::<E::Dynamics>(entity) else { continue };
            let mut state = system.state().as_ref().to_vec();
            for (&variable, &value) in order.iter().zip(observation) {
                state.get_mut(variable).into_iter().for_each(|known| *known = value);
            }
            system.set_state(&state);
        }
    }

    fn act(&mut self, world: &mut World, actions: &[u32]) {
        let Ok((environment, _, _, mut systems, _)) = self.access.get_mut(world) else { return };
        let environment = environment.into_inner();
        let act = |first: usize, systems: &mut [E::Dynamics]| {
            systems
                .iter_mut()
                .zip(&actions[first..])
                .for_each(|(system, &action)| environment.act(system, action as usize))
        };
        match systems.contiguous_iter_mut() {
            Ok(tables) => tables.for_each(|(rows, mut systems)| {
                runs(rows).for_each(|(first, run)| act(first, &mut systems[run]))
            }),
            Err(_) => systems
                .iter_mut()
                .for_each(|(row, mut system)| act(row.0 as usize, slice::from_mut(&mut *system))),
        }
    }

    fn report(&mut self, world: &mut World, results: StepResults) {
        let StepResults { mut observations, rewards, terminated, truncated } = results;
        let Ok((environment, _, endings, systems, _)) = self.access.get_mut(world) else { return };
        let environment = environment.into_inner();
        let mut show = |first: usize, systems: &[E::Dynamics]| {
            observations.write(first, systems);
            write_rewards(environment, systems, &mut rewards[first..]);
        };
        match systems.contiguous_iter() {
            Ok(tables) => tables
                .for_each(|(rows, systems)| runs(rows).for_each(|(first, run)| show(first, &systems[run]))),
            Err(_) => systems.iter().for_each(|(row, system)| show(row.0 as usize, slice::from_ref(system))),
        }
        terminated.fill(false);
        truncated.fill(false);
        std::mem::swap(&mut self.over, &mut self.starting);
        self.over.clear();
        // These have been reset already, so their last states come from the messages.
        for ended in self.endings.read(&endings) {
            let Ok((&Row(row), _)) = systems.get(ended.entity) else { continue };
            show(row as usize, slice::from_ref(&ended.final_state));
            terminated[row as usize] = environment.judge(&ended.final_state).terminated;
            truncated[row as usize] = ended.episode.steps() >= environment.time_limit();
            self.over.push(ended.entity);
        }
        // The step that these took was with an action meant for their last episode, and does not count.
        let mut has_ended_again = false;
        self.start(world, |row, system| {
            has_ended_again |= terminated[row] | truncated[row];
            observations.write(row, slice::from_ref(system));
            (rewards[row], terminated[row], truncated[row]) = (0.0, false, false);
        });
        if has_ended_again {
            self.starting.sort_unstable();
            self.over.retain(|entity| self.starting.binary_search(entity).is_err());
        }
    }

    fn on_physics(&self, world: &mut World) -> usize {
        world.query_filtered::<(), (With<Row>, OnPhysics)>().iter(world).count()
    }
}
