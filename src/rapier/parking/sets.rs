//! Keeps parked props true in Rapier's own sets, for the games that read or write those and for its debug view.
//!
//! That costs as much as stepping them. So a few are followed in every tick, and many in rounds. If a system of the game
//! reads the sets, a prop that has turned, or whose load is the greatest yet, does not wait for its round. Rapier is
//! not told of any of this, since it would revisit each body.

use std::sync::LazyLock;

use bevy::ecs::change_detection::Tick;
use bevy::prelude::*;
use bevy_rapier2d::prelude::*;
use bevy_rapier2d::rapier::data::HasModifiedFlag;
use bevy_rapier2d::rapier::prelude as raw;

use super::impulses::{Impulses, PropStep};
use super::shadow::{Shadow, Shown};
use super::state::{ParkedContext, ParkingRecord, ParkingState};
use crate::mechanism::plane::{BodyState, Force};
use crate::props::parked::{Parked, ParkedId, ParkedProp, Speeds, WhileSwapped};
use crate::rapier::convert::raw_pose;
use crate::surrogate::Reason;

const FEW_BODIES: usize = 128;
/// The ticks from one round to the next.
const ROUND: usize = 64;
/// In radians.
const TURN_LAG: f32 = 0.015;
/// A load is a new peak if it is this many times the last.
const PEAK: f32 = 1.03;

/// A body that is not marked as changed. Only a step makes one.
static UNMARKED: LazyLock<raw::RigidBody> = LazyLock::new(|| {
    let mut world = raw::PhysicsWorld::new();
    let handle = world.bodies.insert(raw::RigidBodyBuilder::fixed());
    world.step();
    world.bodies[handle].clone()
});

/// Puts a body on Rapier's list of changed ones. As with colliders, one that is marked and off that list is *quiet*.
pub(super) fn report(bodies: &mut raw::RigidBodySet, handle: raw::RigidBodyHandle) {
    if let Some(body) = bodies.get_mut(handle).map(|place| std::mem::replace(place, UNMARKED.clone())) {
        bodies[handle] = body;
    }
}

/// Quietens the props of a context that Rapier has finished with.
fn quieten(records: &mut [Option<ParkingRecord>], context: Entity, bodies: &mut raw::RigidBodySet) {
    let is_due = |record: &ParkingRecord| record.is_followed_in(context);
    let is_loud = |record: &ParkingRecord| is_due(record) && !record.is_quiet;
    if !records.iter().flatten().any(is_loud) {
        return;
    }
    let mut listed = Vec::new();
    for (handle, _) in bodies.iter().filter(|(_, body)| body.has_modified_flag()) {
        let index = handle.into_raw_parts().0 as usize;
        listed.resize(index + 1, None);
        listed[index] = Some(handle);
    }
    for record in records.iter_mut().flatten().filter(|record| is_due(record)) {
        let is_done = |&(_, handle): &(Entity, _)| {
            bodies.get(handle).is_some_and(|body| !body.is_enabled() && !body.has_modified_flag())
        };
        if !record.is_quiet && record.bodies.iter().all(is_done) {
            record.is_quiet = true;
            record.bodies.iter().for_each(|&(_, handle)| _ = bodies.get_mut(handle));
        }
        for (_, handle) in record.bodies.iter().filter(|_| record.is_quiet) {
            listed.get_mut(handle.into_raw_parts().0 as usize).map(Option::take);
        }
    }
    // This empties the list, and marks bodies only as it is run through.
    drop(bodies.iter_mut());
    listed.into_iter().flatten().for_each(|handle| report(bodies, handle));
}

/// A decorative prop takes a kick, and for anything else that the game has written it wakes. Returns whether it stays.
fn take_writes(
    id: ParkedId,
    record: &ParkingRecord,
    bodies: &raw::RigidBodySet,
    shown: &mut [Shown],
    parked: &mut Parked,
) -> bool {
    for (&(_, handle), body) in record.bodies.iter().zip(parked.props[id].bodies.clone()) {
        let Some(now) = bodies.get(handle).map(Shown::of).filter(|&now| now != shown[body]) else { continue };
        if !parked.props[id].is_decorative() || now != (Shown { speeds: now.speeds, ..shown[body] }) {
            parked.to_wake.push((id, Reason::Disturbed));
            return false;
        }
        parked.kick(id, body, [shown[body].speeds, now.speeds], Force::default());
        shown[body] = now;
    }
    true
}

/// Before Rapier's systems: if the game has had a set of bodies in hand, looks for what it wrote.
pub(super) fn notice_writes(world: &mut World) {
    let is_written = |context: &ParkedContext, seen: Tick| {
        let set =
            world.get_entity(context.entity).ok().and_then(|context| context.get_ref::<RapierRigidBodySet>());
        set.is_some_and(|set| set.last_changed().is_newer_than(seen, world.read_change_tick()))
    };
    let parking = world.resource::<ParkingState>();
    if !parking.contexts.iter().any(|context| is_written(context, parking.sets_seen)) {
        return;
    }
    let mut parking = std::mem::take(&mut *world.resource_mut::<ParkingState>());
    world.resource_scope(|world, mut parked: Mut<Parked>| {
        for (id, record) in parking.records.iter().enumerate() {
            let Some(record) = record.as_ref().filter(|record| !record.joints.is_empty()) else { continue };
            let Some(set) = world.get::<RapierRigidBodySet>(record.context) else { continue };
            take_writes(id, record, &set.bodies, &mut parking.shown, &mut parked);
        }
    });
    *world.resource_mut() = parking;
}

pub(super) struct Sets<'a> {
    pub context: ParkedContext,
    pub bodies: &'a mut raw::RigidBodySet,
    pub colliders: &'a mut raw::ColliderSet,
    pub joints: &'a mut raw::ImpulseJointSet,
    /// The seconds in one of the solver's own steps, which an impulse is the force over.
    pub solver_step: f32,
}

/// What is written for a prop in this tick.
#[derive(PartialEq, PartialOrd)]
enum Update {
    Nothing,
    Poses,
    PosesAndImpulses,
}

impl Sets<'_> {
    /// After a step.
    pub fn follow(mut self, parking: &mut ParkingState, parked: &mut Parked, impulses: &mut Impulses) {
        let ParkingState { records, shadows, shown, is_debugged, has_readers, steps, pace, .. } = parking;
        let is_round = parked.states.len() <= FEW_BODIES || *is_debugged || steps.is_multiple_of(ROUND);
        // Impulses take the speeds of the tick before.
        if !(is_round || *has_readers || (*steps + 1).is_multiple_of(ROUND)) {
            return;
        }
        let context = self.context;
        if is_round {
            quieten(records, context.entity, self.bodies);
        }
        for (id, record) in records.iter_mut().enumerate() {
            let Some(record) = record.as_mut().filter(|record| record.is_followed_in(context.entity)) else {
                continue;
            };
            let ParkedProp { moved, mode, bodies: ref places, .. } = parked.props[id];
            let places = places.clone();
            let shadows = &mut shadows[places.clone()];
            let is_seen = mode != WhileSwapped::Untouched;
            record.is_behind |= moved;
            let update = match is_round {
                true => Update::PosesAndImpulses,
                false if *has_readers && moved && is_seen => {
                    let (has_turned, load) = compare(
                        shadows,
                        &parked.states[places.clone()],
                        &parked.forces[places.clone()],
                        pace.elapsed,
                    );
                    record.update_for(has_turned, (load + record.weight * context.gravity).length())
                }
                false => Update::Nothing,
            };
            let is_due = update > Update::Nothing && take_writes(id, record, self.bodies, shown, parked);
            let states = &parked.states[places.clone()];
            if is_due && record.is_behind {
                self.pose(record, states, shadows, &mut shown[places.clone()], *is_debugged);
            }
            if is_due && record.is_behind && update == Update::PosesAndImpulses {
                let earlier = shadows.iter().zip(states);
                let earlier =
                    earlier.map(|(shadow, now)| if is_seen { shadow.speeds } else { Speeds::of(now) });
                let motion = PropStep {
                    states,
                    forces: &parked.forces[places],
                    gravity: context.gravity,
                    elapsed: pace.elapsed,
                };
                impulses.write(record, &motion, earlier, self.bodies, self.joints, self.solver_step);
                // One that has just stopped has yet to show the load that it rests under.
                record.is_behind = moved;
            }
            if record.is_behind {
                shadows.iter_mut().zip(states).for_each(|(shadow, state)| shadow.speeds = Speeds::of(state));
            }
        }
    }

    fn pose(
        &mut self,
        record: &ParkingRecord,
        states: &[BodyState],
        shadows: &mut [Shadow],
        shown: &mut [Shown],
        is_debugged: bool,
    ) {
        for (index, (&(_, handle), state)) in record.bodies.iter().zip(states).enumerate() {
            let Some(body) = self.bodies.get_mut(handle) else { continue };
            body.set_position(raw_pose(state.pose), false);
            body.set_vels(raw::RigidBodyVelocity { linvel: state.linear, angvel: state.angular }, false);
            shown[index] = Shown::of(body);
            shadows[index].pose = state.pose;
        }
        // Nothing else looks at a disabled collider.
        for own in record.colliders.iter().filter(|_| is_debugged && !record.is_solid) {
            if let Some(collider) = self.colliders.get_mut(own.handle) {
                collider.set_position(raw_pose(states[own.body].pose) * own.offset);
            }
        }
    }
}

impl ParkingRecord {
    fn is_followed_in(&self, context: Entity) -> bool {
        self.context == context && !self.joints.is_empty()
    }

    fn update_for(&mut self, has_turned: bool, load: f32) -> Update {
        if load > PEAK * self.peak_load {
            self.peak_load = load;
            return Update::PosesAndImpulses;
        }
        if has_turned { Update::Poses } else { Update::Nothing }
    }
}

/// Whether any body has turned from how it is shown, and what they all ask of their joints besides their weight.
#[inline]
fn compare(shadows: &[Shadow], states: &[BodyState], forces: &[Force], elapsed: f32) -> (bool, Vec2) {
    let mut has_turned = false;
    let mut pushes = Vec2::ZERO;
    let mut gains = Vec2::ZERO;
    for ((shadow, state), force) in shadows.iter().zip(states).zip(forces) {
        has_turned |= shadow.pose.turn.half().perp_dot(state.pose.turn.half()).abs() > 0.5 * TURN_LAG;
        pushes += force.linear;
        gains += shadow.mass * (state.linear - shadow.speeds.linear);
    }
    (has_turned, pushes - gains / elapsed)
}
