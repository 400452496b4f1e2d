//! Takes props out of Rapier, keeps them in touch with the game, and puts them back.
//!
//! A parked body stays in Rapier's own sets, disabled, so that it comes back exactly as it was. Its
//! entity keeps every component but `RapierContextEntityLink`. Without that, none of bevy_rapier's
//! systems look at it, and [`edits`] looks in their place.
//!
//! Four systems run inside Rapier's sets, so they follow its schedule and its run conditions:
//!
//! | When | What |
//! |---|---|
//! | first in `SyncBackend` | props that the game has edited wake, in time for Rapier to see the edit |
//! | first in `RapierBevyComponentApply` | so do those that it has edited since |
//! | last in `SyncBackend` | props that are about to be touched, or whose step cannot be trusted, wake |
//! | last in `Writeback` | the others are posed, and new ones are parked |

mod arrival;
mod clock;
mod colliders;
mod decor;
mod edits;
mod impulses;
mod joints;
mod leaving;
mod links;
mod posing;
mod readers;
mod sets;
mod shadow;
mod state;
mod surroundings;
mod touch;
mod waking;

pub(super) use arrival::park;
use bevy::ecs::schedule::InternedScheduleLabel;
use bevy::ecs::system::SystemState;
use bevy::prelude::*;
use bevy_rapier2d::plugin::systems as rapier;
use bevy_rapier2d::prelude::{
    PhysicsSet, RapierBevyComponentApply, RapierContextSimulation, RapierRigidBodySet, RigidBody,
};
use clock::Clock;
use decor::Moved;
use edits::{Edits, Moment};
use posing::Posing;
pub(super) use state::ParkingState;
use surroundings::Surroundings;
pub(super) use touch::is_clear;

use crate::props::parked::{Pace, Parked, Part, WhileSwapped};
use crate::props::schedules::{members_of, places_of};
use crate::props::stopwatch::Stopwatch;
use crate::props::swap;
use crate::surrogate::{Announcements, Reason};

/// Whatever moves bodies in Rapier's own sets runs before this, so that parked props see them coming.
#[derive(SystemSet, Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct BeforeStep;

/// Whatever poses parked props runs after Rapier's step and before this.
#[derive(SystemSet, Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct AfterStep;

/// The schedule that Rapier's systems were found in.
#[derive(Resource, Default)]
pub(super) struct RapierSchedule(pub Option<InternedScheduleLabel>);

pub(super) fn install(app: &mut App) -> &mut World {
    if !app.world().contains_resource::<ParkingState>() {
        app.init_resource::<ParkingState>()
            .init_resource::<Parked>()
            .init_resource::<Announcements>()
            .init_resource::<RapierSchedule>()
            .register_type::<WhileSwapped>()
            .add_systems(PreStartup, join_rapier);
        edits::observe(app);
        links::observe(app);
    }
    app.world_mut()
}

/// A game may have given each of Rapier's three sets to another schedule.
fn join_rapier(
    mut schedules: ResMut<Schedules>,
    mut found: ResMut<RapierSchedule>,
    parking: Res<ParkingState>,
) {
    for (_, schedule) in schedules.iter_mut() {
        if parking.swap_in.is_some() {
            schedule.add_build_pass(readers::FindReaders);
        }
        if !places_of(schedule, rapier::apply_rigid_body_user_changes).is_empty() {
            let before_applying = before_applying
                .after(rapier::init_joints)
                .before(rapier::apply_scale)
                .before(rapier::apply_joint_user_changes);
            // That set is within the other already, and Bevy warns of a system that is put in both.
            schedule.add_systems(before_applying.in_set(RapierBevyComponentApply)).add_systems(
                (
                    before_sync.before(rapier::update_character_controls),
                    before_step.after(rapier::apply_rigid_body_user_changes).in_set(BeforeStep),
                )
                    .in_set(PhysicsSet::SyncBackend),
            );
        }
        if members_of(schedule, PhysicsSet::StepSimulation) > 0 {
            schedule.add_systems(
                (|mut parking: ResMut<ParkingState>| parking.stepped = true)
                    .in_set(PhysicsSet::StepSimulation),
            );
        }
        if !places_of(schedule, rapier::writeback_rigid_bodies).is_empty() {
            found.0 = Some(schedule.label());
            let after_step =
                after_step.after(rapier::writeback_rigid_bodies).after(rapier::writeback_mass_properties);
            schedule.add_systems(after_step.in_set(PhysicsSet::Writeback).in_set(AfterStep));
        }
    }
}

fn is_empty(world: &World) -> bool {
    world.resource::<Parked>().props.is_empty()
}

fn before_sync(world: &mut World, edits: &mut SystemState<Edits>) {
    Stopwatch::time(world, |world| {
        let mut parking = world.resource_mut::<ParkingState>();
        parking.stepped = false;
        let is_unused = parking.is_unused();
        if !is_unused {
            leaving::finish_leaving(world, false);
            leaving::finish_returning(world, false);
            sets::notice_writes(world);
        }
        let since = edits::notice(world, edits, Moment::BeforeSync);
        world.resource_mut::<ParkingState>().last_scan = since.last();
        swap::notice(world, since);
        if !is_unused {
            waking::wake_queued(world);
        }
    });
}

fn before_applying(world: &mut World, edits: &mut SystemState<Edits>) {
    if !is_empty(world) {
        edits::notice(world, edits, Moment::BeforeApplying);
        waking::wake_queued(world);
    }
}

fn before_step(
    world: &mut World,
    clock: &mut SystemState<Clock>,
    surroundings: &mut SystemState<Surroundings>,
) {
    let Ok(pace) = clock.get_mut(world).map(Clock::read) else { return };
    if is_empty(world) {
        surroundings::forget(world, surroundings);
    }
    if world.resource::<ParkingState>().is_unused() {
        return;
    }
    Stopwatch::time(world, |world| {
        waking::undo_teleports(world);
        if is_empty(world) {
            // Nobody watches their gravity meanwhile.
            world.resource_mut::<ParkingState>().contexts.clear();
        } else {
            surroundings::notice(world, surroundings);
            waking::wake_queued(world);
        }
        if pace.elapsed > 0.0 && !is_empty(world) {
            swap::plan(world, pace);
            waking::wake_queued(world);
            leaving::begin_leaving(world);
        }
        leaving::begin_returning(world);
    });
}

fn after_step(
    world: &mut World,
    posing: &mut SystemState<Posing>,
    moved: &mut SystemState<Moved>,
    simulations: &mut QueryState<&RapierContextSimulation>,
) {
    let parking = world.resource::<ParkingState>();
    let swap_in = parking.swap_in;
    let stepped = parking.has_stepped();
    let is_unused = parking.is_unused();
    let pace = if stepped { parking.pace } else { Pace { elapsed: 0.0, ..parking.pace } };
    Stopwatch::time(world, |world| {
        if !is_unused {
            leaving::finish_leaving(world, stepped);
            leaving::finish_returning(world, stepped);
        }
        if stepped && !is_unused {
            let mut parking = world.resource_mut::<ParkingState>();
            parking.unlisted.clear();
            parking.mirrored.clear();
            if !is_empty(world) {
                swap::commit(world, pace);
                decor::step(world, moved, pace.elapsed);
            }
        }
        swap_in.inspect(|swap_in| swap_in(world, pace));
        if !is_empty(world) {
            arrival::unlink_arrivals(world);
            posing::write(world, posing, stepped);
        }
    });
    let awake = |simulation: &RapierContextSimulation| simulation.islands.active_bodies().count();
    let awake = (stepped && swap_in.is_some()).then(|| simulations.iter(world).map(awake).sum());
    Stopwatch::end_tick(world, awake);
    Announcements::trigger(world);
}

/// Rapier takes in new bodies only in its own schedule, and a loading screen that stops that still wants them baked.
pub(super) fn look_without_tick(world: &mut World, clock: &mut SystemState<Clock>) {
    let Ok(pace) = clock.get_mut(world).map(Clock::read) else { return };
    _ = world.run_system_cached(rapier::on_add_entity_with_parent);
    _ = world.run_system_cached(rapier::init_rigid_bodies);
    _ = world.run_system_cached(rapier::init_colliders);
    _ = world.run_system_cached(rapier::init_joints);
    _ = world.run_system_cached(rapier::apply_scale);
    _ = world.run_system_cached(rapier::apply_collider_user_changes);
    let swap_in = world.resource::<ParkingState>().swap_in;
    swap_in.inspect(|swap_in| swap_in(world, Pace { elapsed: 0.0, ..pace }));
}

/// Does the noticing of the first two systems ahead of time, for those who step a prop before Rapier
/// runs and must know by then whether it stays parked.
pub(super) fn notice_early(
    world: &mut World,
    edits: &mut SystemState<Edits>,
    surroundings: &mut SystemState<Surroundings>,
) {
    world.resource_mut::<ParkingState>().stepped = false;
    if !is_empty(world) {
        // The same edits are looked at again later, for the sake of those parked in between.
        edits::notice(world, edits, Moment::BeforeSync);
        surroundings::foresee(world, surroundings);
        waking::wake_queued(world);
    }
}

/// A run condition: whether Rapier has nothing to step, because all its bodies are parked.
pub(crate) fn is_idle(
    parking: Res<ParkingState>,
    sets: Query<&RapierRigidBodySet>,
    bodies: Query<(), With<RigidBody>>,
) -> bool {
    let in_sets: usize = sets.iter().map(|set| set.bodies.len()).sum();
    parking.leaving.is_empty() && in_sets == parking.unlinked_bodies && bodies.count() == in_sets
}

/// A command that hands a swapped prop back to Rapier at once. It swaps again when it is safe.
///
/// Queue it on an entity with `Bodies`, or on any body of a prop. Editing components never needs it, since that
/// wakes the prop by itself. Use it before reading or writing such `Bodies` in Rapier's own sets.
pub fn wake(entity: EntityWorldMut) {
    let id = entity.id();
    let part = entity.get::<Part>().and_then(|part| part.prop());
    let world = entity.into_world_mut();
    let Some(mut parked) = world.get_resource_mut::<Parked>() else { return };
    let owned = || parked.props.iter().find_map(|(prop, parked)| (parked.owner == id).then_some(prop));
    let prop = part.or_else(owned);
    parked.to_wake.extend(prop.map(|prop| (prop, Reason::Disturbed)));
    waking::wake_queued(world);
}
