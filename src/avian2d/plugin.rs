use std::path::PathBuf;

use avian2d::prelude::{SleepTimer, Sleeping};
use bevy::prelude::*;

use super::twin::AvianTwin;
use super::{parking, survey};
use crate::bake::Obstacle;
use crate::mechanism::blueprint::Blueprint;
use crate::mechanism::plane::{BodyState, Pose};
use crate::mechanism::twin::Twin;
use crate::props::engine::{Engine, Observation};
use crate::props::parked::{ParkedId, ParkedProp};
use crate::props::survey::{Members, Survey};
use crate::props::{Settings, swap};
use crate::surrogate::Reason;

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
        if self.wraps_systems {
            app.add_systems(PreStartup, parking::wrap_systems);
        }
    }

    fn finish(&self, app: &mut App) {
        parking::finish(app);
    }
}

struct Avian;

impl Engine for Avian {
    const VERSION: &'static str = "avian2d 0.7";

    fn twin(blueprint: &Blueprint, step: f32, frame: Pose, states: &[BodyState]) -> Box<dyn Twin> {
        Box::new(AvianTwin::new(blueprint, step, frame, states))
    }

    fn survey(world: &World, body: Entity) -> Result<Survey, Obstacle> {
        survey::survey(world, body, |anchor| {
            world.resource::<parking::ParkingState>().moved_by_velocity.contains(&anchor)
        })
    }

    fn observe(world: &World, members: &Members, observation: &mut Observation) -> Option<()> {
        parking::observe(world, members, observation)
    }

    fn keep_awake(world: &mut World, members: &Members) {
        // Avian would wake a sleeping body whose timer is set.
        for &body in &members.bodies {
            if world.get::<Sleeping>(body).is_none() {
                world.get_mut::<SleepTimer>(body).into_iter().for_each(|mut timer| timer.0 = 0.0);
            }
        }
    }

    fn park(world: &mut World, members: &Members, prop: ParkedProp) -> Result<ParkedId, Reason> {
        parking::park(world, members, prop)
    }
}
