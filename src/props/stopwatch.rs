//! Times the engine's step and the plugin's share of it, to say what swapping saves.

use std::time::Duration;

use bevy::platform::time::Instant;
use bevy::prelude::*;

#[derive(Resource, Default)]
pub(crate) struct Stopwatch {
    tick_began: Option<Instant>,
    own_in_tick: Duration,
    /// By the logarithm of the engine's awake bodies, the tick in which it was quickest for each.
    quickest: [Option<Tick>; u32::BITS as usize],
    /// Both since they were last taken.
    own: Duration,
    ticks: u32,
}

#[derive(Clone, Copy)]
struct Tick {
    bodies: f32,
    seconds: f32,
}

impl Stopwatch {
    /// For each of the plugin's systems in a tick. What lies between them is the engine's.
    pub fn time(world: &mut World, work: impl FnOnce(&mut World)) {
        let began = Instant::now();
        work(world);
        if let Some(mut stopwatch) = world.get_resource_mut::<Self>() {
            stopwatch.tick_began.get_or_insert(began);
            stopwatch.own_in_tick += began.elapsed();
        }
    }

    /// `awake` counts the bodies that the engine stepped, if it did step.
    pub fn end_tick(world: &mut World, awake: Option<usize>) {
        let Some(mut stopwatch) = world.get_resource_mut::<Self>() else { return };
        let own = std::mem::take(&mut stopwatch.own_in_tick);
        let Some((began, awake)) = stopwatch.tick_began.take().zip(awake) else { return };
        let tick =
            Tick { bodies: (awake + 1) as f32, seconds: began.elapsed().saturating_sub(own).as_secs_f32() };
        let known = stopwatch.quickest[(awake + 1).ilog2() as usize].get_or_insert(tick);
        if tick.seconds / tick.bodies < known.seconds / known.bodies {
            *known = tick;
        }
        stopwatch.own += own;
        stopwatch.ticks += 1;
    }

    /// What one more awake body costs the engine in a tick.
    pub(super) fn seconds_for_a_body(&self) -> f32 {
        let mut known = self.quickest.iter().flatten();
        match known.next().map(|fewest| (fewest, known.next_back())) {
            Some((fewest, Some(most))) => {
                ((most.seconds - fewest.seconds) / (most.bodies - fewest.bodies)).max(0.0)
            }
            Some((only, None)) => only.seconds / only.bodies,
            None => 0.0,
        }
    }

    /// The plugin's mean seconds in a tick, since this was last called.
    pub(super) fn take_own_seconds(&mut self) -> f32 {
        std::mem::take(&mut self.own).as_secs_f32() / std::mem::take(&mut self.ticks).max(1) as f32
    }
}
