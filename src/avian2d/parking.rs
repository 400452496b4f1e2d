//! Takes props out of Avian's solver, keeps them in touch with the game, and puts them back.
//!
//! A parked body loses its `SolverBody`, and its joints what they are solved from. All else of Avian's
//! goes on: masses, transforms, interpolation, spatial queries and contacts. `RigidBodyDisabled` would
//! leave the joints being solved, and is the game's to use.
//!
//! Three systems run inside Avian's step, so they follow its schedule and its pauses:
//!
//! | When | What |
//! |---|---|
//! | after `First` | props that were edited, or whose step cannot be trusted, wake |
//! | between the narrow phase and the solver | props that are touched, or have been edited since, wake |
//! | last | the others are posed, and new ones are parked |

mod decor;
mod edits;
mod forces;
mod markers;
mod posing;
mod state;
mod surroundings;
mod transforms;
mod transit;
mod wrappers;

use avian2d::dynamics::integrator::IntegrationSystems;
use avian2d::prelude::*;
use bevy::ecs::system::SystemState;
use bevy::prelude::*;
use decor::Moved;
use edits::Edits;
pub(super) use forces::observe;
use posing::Posing;
pub(super) use state::ParkingState;
pub(super) use transit::park;
pub(super) use wrappers::wrap_systems;

use crate::props::changes::UnseenTicks;
use crate::props::parked::{Pace, Parked, WhileSwapped};
use crate::props::schedules::must_bake_without_ticks;
use crate::props::stopwatch::Stopwatch;
use crate::props::swap;
use crate::surrogate::Announcements;

pub(super) fn install(app: &mut App, swap_in: fn(&mut World, Pace)) {
    let after_step =
        move |world: &mut World, posing: &mut SystemState<Posing>, moved: &mut SystemState<Moved>| {
            let ParkingState { pace, awake_bodies, .. } = *world.resource();
            Stopwatch::time(world, |world| {
                markers::enable_held_back(world);
                // One that Avian has just woken with its island did not take this step, and must before it goes.
                swap::commit(world, pace);
                decor::step(world, moved, pace.elapsed);
                posing::write(world, posing);
                transit::wake_queued(world);
                swap_in(world, pace);
            });
            Stopwatch::end_tick(world, Some(awake_bodies));
            Announcements::trigger(world);
        };
    // A loading screen may keep physics paused, and still wants its props baked.
    let while_paused = move |world: &mut World| {
        let speed = world.resource::<Time<Physics>>().relative_speed();
        let fixed =
            world.get_resource::<Time<Fixed>>().map_or(0.0, |time| time.timestep().as_secs_f32() * speed);
        let step =
            Some(world.resource::<ParkingState>().pace.step).filter(|&step| step > 0.0).unwrap_or(fixed);
        markers::take_back_copies(world);
        swap_in(world, Pace { elapsed: 0.0, step });
    };
    let is_paused = |time: Option<Res<Time<Physics>>>| time.is_some_and(|time| time.is_paused());
    let edits_first = edits_first.after(PhysicsStepSystems::First).before(PhysicsStepSystems::BroadPhase);
    let before_solver =
        before_solver.after(PhysicsStepSystems::NarrowPhase).before(PhysicsStepSystems::Solver);
    app.init_resource::<ParkingState>()
        .init_resource::<Parked>()
        .init_resource::<Announcements>()
        .register_type::<WhileSwapped>()
        .add_systems(PhysicsSchedule, edits_first.ambiguous_with_all())
        .add_systems(
            PhysicsSchedule,
            forces::clear.in_set(IntegrationSystems::ClearVelocityIncrements).ambiguous_with_all(),
        )
        .add_systems(PhysicsSchedule, before_solver.ambiguous_with_all())
        .add_systems(PhysicsSchedule, after_step.in_set(PhysicsStepSystems::Last).ambiguous_with_all())
        .add_systems(
            Last,
            while_paused.run_if(is_paused.or_else(must_bake_without_ticks)).before(swap::Tending),
        );
}

/// This names Avian's components, so it waits until Avian has registered them. Their order decides that of
/// Avian's own observers, and in another one a despawned collider stays in its tree.
pub(super) fn finish(app: &mut App) {
    edits::observe(app);
    markers::observe(app);
    forces::register(app.world_mut());
}

fn unseen_ticks(world: &mut World) -> UnseenTicks {
    let now = world.increment_change_tick();
    let parking = world.resource::<ParkingState>();
    UnseenTicks::new(parking.last_scan, parking.last_write, now)
}

/// Avian has taken in the game's transforms and masses by now.
fn edits_first(world: &mut World, edits: &mut SystemState<Edits>, pushes: &mut SystemState<forces::Pushes>) {
    Stopwatch::time(world, |world| {
        let elapsed = world.resource::<Time>().delta_secs();
        let since = unseen_ticks(world);
        let parking = &mut *world.resource_mut::<ParkingState>();
        parking.pace = parking.usual_step.pace(elapsed, f32::INFINITY);
        parking.last_scan = since.last();
        let pace = parking.pace;
        markers::take_back_copies(world);
        forces::take(world, pushes);
        swap::notice(world, since);
        if world.resource::<Parked>().props.is_empty() {
            return;
        }
        edits::notice(world, edits, since);
        surroundings::notice_settings(world);
        surroundings::follow_anchors(world);
        surroundings::notice_fixed_world(world);
        transit::wake_queued(world);
        swap::plan(world, pace);
        transit::wake_queued(world);
    });
}

fn before_solver(
    world: &mut World,
    edits: &mut SystemState<Edits>,
    pushes: &mut SystemState<forces::Pushes>,
) {
    if !world.resource::<Parked>().props.is_empty() {
        Stopwatch::time(world, |world| {
            let since = unseen_ticks(world);
            if edits::notice_late(world, edits, since) {
                forces::take(world, pushes);
            }
            surroundings::notice_touches(world);
            world.resource_mut::<ParkingState>().held_back = Some(Vec::new());
            transit::wake_queued(world);
        });
    }
}
