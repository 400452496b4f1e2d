use std::marker::PhantomData;

use bevy::prelude::*;

use super::environment::Environment;
use super::episode::{Episode, EpisodeEnded, Starts, cut_short, judge, reset, start};
use super::planning::{self, Planner, Planning};
use super::ppo::{self, Ppo};
use super::q_learning::{Agent, QLearning, decide, learn};
use crate::base::Random;
use crate::surrogate::KoopmanPlugin;
use crate::surrogate::{KoopmanSystems, SurrogateApp};

/// Registers environments and their agents with an [`App`].
pub trait RlApp: crate::base::Sealed {
    /// Judges and resets entities with an [`Episode`], and registers their kind for swapping.
    /// `seed` decides the starting states.
    fn add_environment<E: Environment>(&mut self, environment: E, seed: u64) -> &mut Self;

    /// Drives the environment's entities that have an [`Agent`].
    ///
    /// To change the policy later, insert another [`QLearning`] as a resource.
    fn add_q_learning<E: Environment>(&mut self, q_learning: QLearning<E>) -> &mut Self;

    /// Drives the task's entities that have an [`Agent`], in the place of Q-learning.
    ///
    /// To change the policy later, insert another [`Ppo`] as a resource.
    fn add_ppo<T: Environment>(&mut self, ppo: Ppo<T>) -> &mut Self;

    /// Drives the environment's entities that have a [`Planner`].
    ///
    /// To change the model or the effort later, insert another [`Planning`] as a resource.
    fn add_planning<E: Environment>(&mut self, planning: Planning<E>) -> &mut Self;
}

/// Says that the systems for a `T` have been added.
#[derive(Resource)]
struct Installed<T>(PhantomData<T>);

impl RlApp for App {
    fn add_environment<E: Environment>(&mut self, environment: E, seed: u64) -> &mut Self {
        if !self.world().contains_resource::<Starts<E>>() {
            let schedule = KoopmanPlugin::schedule(self);
            self.add_surrogate::<E::Dynamics>()
                .register_type::<Episode>()
                .add_message::<EpisodeEnded<E>>()
                .add_observer(start::<E>)
                .add_systems(
                    schedule,
                    (
                        (judge::<E>, cut_short::<E>).chain().in_set(KoopmanSystems::Record),
                        reset::<E>.in_set(KoopmanSystems::Reset),
                    ),
                );
        }
        self.insert_resource(environment).insert_resource(Starts::<E>(Random::new(seed), PhantomData))
    }

    fn add_q_learning<E: Environment>(&mut self, q_learning: QLearning<E>) -> &mut Self {
        if !self.world().contains_resource::<Installed<QLearning<E>>>() {
            let schedule = KoopmanPlugin::schedule(self);
            self.insert_resource(Installed::<QLearning<E>>(PhantomData))
                .register_type::<Agent>()
                .add_systems(
                    schedule,
                    (decide::<E>.in_set(KoopmanSystems::Decide), learn::<E>.in_set(KoopmanSystems::Learn)),
                );
        }
        self.world_mut().remove_resource::<Ppo<E>>();
        self.insert_resource(q_learning)
    }

    fn add_ppo<T: Environment>(&mut self, ppo: Ppo<T>) -> &mut Self {
        if !self.world().contains_resource::<Installed<Ppo<T>>>() {
            let schedule = KoopmanPlugin::schedule(self);
            self.insert_resource(Installed::<Ppo<T>>(PhantomData)).register_type::<Agent>().add_systems(
                schedule,
                (
                    ppo::decide::<T>.in_set(KoopmanSystems::Decide),
                    ppo::learn::<T>.in_set(KoopmanSystems::Learn),
                ),
            );
        }
        self.world_mut().remove_resource::<QLearning<T>>();
        self.insert_resource(ppo)
    }

    fn add_planning<E: Environment>(&mut self, planning: Planning<E>) -> &mut Self {
        if !self.world().contains_resource::<Installed<Planning<E>>>() {
            let schedule = KoopmanPlugin::schedule(self);
            self.insert_resource(Installed::<Planning<E>>(PhantomData))
                .register_type::<Planner>()
                .add_systems(schedule, planning::decide::<E>.in_set(KoopmanSystems::Decide));
        }
        self.insert_resource(planning)
    }
}
