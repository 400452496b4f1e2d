//! Carries parked props' states to their entities and colliders.

use bevy::ecs::change_detection::ContiguousMut;
use bevy::ecs::system::{SystemChangeTick, SystemParam, SystemState};
use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

use super::colliders;
use super::edits::can_sleep;
use super::impulses::Impulses;
use super::readers;
use super::sets::Sets;
use super::state::{BodyExtras, ParkingRecord, ParkingState, WrittenValues};
use crate::mechanism::plane::{BodyState, Pose};
use crate::props::parked::{Parked, ParkedId, Part, Speeds, WhileSwapped};
use crate::rapier::convert::raw_pose;

type Body = (
    &'static Part,
    &'static mut Transform,
    Option<&'static mut Velocity>,
    Option<&'static ChildOf>,
    Has<TransformInterpolation>,
);

#[derive(SystemParam)]
pub(super) struct Posing<'w, 's> {
    parking: ResMut<'w, ParkingState>,
    parked: ResMut<'w, Parked>,
    contexts: Query<
        'w,
        's,
        (
            &'static mut RapierRigidBodySet,
            &'static mut RapierContextColliders,
            &'static mut RapierContextSimulation,
            &'static mut RapierContextJoints,
        ),
    >,
    bodies: Query<'w, 's, Body, (With<RapierRigidBodyHandle>, Without<RapierContextEntityLink>)>,
    ticks: SystemChangeTick,
    /// The props that have moved, if there is more to do for them.
    moved: Local<'s, Vec<ParkedId>>,
    is_any_moving: Local<'s, bool>,
    impulses: Local<'s, Impulses>,
}

pub(super) fn write(world: &mut World, state: &mut SystemState<Posing>, has_stepped: bool) {
    let is_debugged = readers::is_debugged(world) == Some(true);
    let Ok(mut posing) = state.get_mut(world) else { return };
    posing.parking.is_debugged = is_debugged;
    posing.parking.sets_seen = posing.ticks.this_run();
    if has_stepped {
        posing.follow_in_sets();
    }
    let mut rest_changed = Vec::new();
    if posing.take_moves(&mut rest_changed) {
        posing.write_components();
    }
    posing.move_colliders();
    for id in rest_changed {
        let Some(record) = world.resource_mut::<ParkingState>().records[id].take() else { continue };
        show_sleep(world, &record, record.shows_sleep);
        world.resource_mut::<ParkingState>().records[id] = Some(record);
    }
}

impl Posing<'_, '_> {
    fn follow_in_sets(&mut self) {
        self.parking.steps += 1;
        for index in 0..self.parking.contexts.len() {
            let context = self.parking.contexts[index];
            let Ok((mut bodies, mut colliders, _, mut joints)) = self.contexts.get_mut(context.entity) else {
                continue;
            };
            let [substeps, _, iterations, ..] = context.solver;
            let sets = Sets {
                context,
                bodies: &mut bodies.bodies,
                colliders: &mut colliders.colliders,
                joints: &mut joints.impulse_joints,
                solver_step: self.parking.pace.step / (substeps * iterations),
            };
            sets.follow(&mut self.parking, &mut self.parked, &mut self.impulses);
        }
    }

    /// Marks the bodies whose components are behind, and returns whether any is. `rest_changed` gets the props
    /// that have come to rest, or left it.
    fn take_moves(&mut self, rest_changed: &mut Vec<ParkedId>) -> bool {
        let parking = &mut *self.parking;
        let mut is_any_behind = false;
        self.moved.clear();
        *self.is_any_moving = false;
        for (id, prop) in &mut self.parked.props {
            let moved = std::mem::take(&mut prop.moved);
            let is_interpolated = parking.blend.is_some() && !prop.resting;
            if prop.mode != WhileSwapped::Untouched && (moved || is_interpolated) {
                parking.is_behind[prop.bodies.clone()].fill(true);
                is_any_behind = true;
            }
            *self.is_any_moving |= moved;
            if !moved || (prop.is_bare && parking.blend.is_none()) {
                continue;
            }
            let Some(record) = &mut parking.records[id] else { continue };
            record.slack -= prop.travel;
            record.lag += prop.travel;
            if std::mem::replace(&mut record.shows_sleep, prop.resting) != prop.resting {
                rest_changed.push(id);
            }
            if record.is_solid || parking.blend.is_some() {
                self.moved.push(id);
            }
        }
        for &id in self.moved.iter().filter(|_| parking.blend.is_some()) {
            let bodies = self.parked.props[id].bodies.clone();
            note_step(
                &mut parking.extras[bodies.clone()],
                &self.parked.states[bodies],
                parking.pace.step / parking.pace.elapsed,
            );
        }
        is_any_behind
    }

    fn move_colliders(&mut self) {
        let ParkingState { contexts, records, collider_poses, just_left, shown, .. } = &mut *self.parking;
        let parked = &*self.parked;
        for context in contexts.iter().map(|known| known.entity) {
            let Ok((mut bodies, mut colliders, mut simulation, _)) = self.contexts.get_mut(context) else {
                continue;
            };
            if *self.is_any_moving && simulation.islands.active_bodies().next().is_some() {
                // Rapier forgets its list of fixed colliders only in steps with edits, which parked props no longer cause. A
                // stale one makes it panic.
                simulation.ccd_solver = default();
            }
            for &id in &*just_left {
                // Rapier will put their colliders where it has their bodies, once more.
                let Some(record) =
                    records[id].as_mut().filter(|record| record.context == context && record.is_solid)
                else {
                    continue;
                };
                for (&(_, handle), body) in record.bodies.iter().zip(parked.props[id].bodies.clone()) {
                    let Some(raw) = bodies.bodies.get_mut(handle) else { continue };
                    raw.set_position(raw_pose(parked.states[body].pose), false);
                    shown[body].pose = *raw.position();
                }
                record.lag = f32::INFINITY;
            }
            let mut follow = |colliders: &mut _, mut simulation: Option<&mut _>| {
                for &id in self.moved.iter() {
                    let is_quiet =
                        |record: &ParkingRecord| !record.near_sensor && record.lag != f32::INFINITY;
                    let is_due = |record: &&mut ParkingRecord| {
                        record.context == context
                            && record.is_solid
                            && is_quiet(record) == simulation.is_some()
                    };
                    let Some(record) = records[id].as_mut().filter(is_due) else { continue };
                    let prop = &parked.props[id];
                    let bodies = parked.props[id].bodies.clone();
                    let states = &parked.states[bodies.clone()];
                    colliders::follow(
                        record,
                        prop,
                        states,
                        &mut collider_poses[bodies],
                        colliders,
                        simulation.as_deref_mut(),
                    );
                }
            };
            if !self.moved.is_empty() {
                colliders::quietly(&mut colliders.colliders, |colliders| {
                    follow(colliders, Some(&mut *simulation))
                });
                follow(&mut colliders.colliders, None);
            }
        }
        just_left.clear();
    }

    fn write_components(&mut self) {
        let parking = &mut *self.parking;
        let states = &self.parked.states[..];
        let now = self.ticks.this_run();
        parking.last_write = now;
        for (parts, transforms, velocities, parents, is_interpolated) in
            self.bodies.contiguous_iter_mut().into_iter().flatten()
        {
            let (transforms, mut transform_ticks) = ContiguousMut::bypass_change_detection_split(transforms);
            let mut velocities = velocities.map(ContiguousMut::bypass_change_detection_split);
            let blend = parking.blend.filter(|_| is_interpolated);
            let transform_ticks = transform_ticks.changed_mut();
            for (row, (part, transform)) in parts.iter().zip(transforms).enumerate() {
                let Some(body) = part.body().filter(|&body| std::mem::take(&mut parking.is_behind[body]))
                else {
                    continue;
                };
                let state = &states[body];
                let mut speeds = Speeds::UNKNOWN;
                if blend.is_none() && parents.is_none() {
                    local_pose(state.pose, None, transform);
                } else {
                    let pose = blend
                        .map_or(state.pose, |blend| parking.extras[body].earlier.lerp(state.pose, blend));
                    let parent_transforms = part
                        .prop()
                        .and_then(|id| parking.record(id))
                        .map_or(&[][..], |record| &record.parent_transforms);
                    let parent = parents.map(|parents| parents[row].parent());
                    local_pose(
                        pose,
                        parent_transforms
                            .iter()
                            .find(|(known, _)| Some(*known) == parent)
                            .map(|(_, carrier)| carrier),
                        transform,
                    );
                }
                transform_ticks[row] = now;
                if let Some((velocities, ticks)) = &mut velocities {
                    speeds = Speeds::of(state);
                    velocities[row] = Velocity { linear: state.linear, angular: state.angular };
                    ticks.changed_mut()[row] = now;
                }
                parking.written[body] = WrittenValues::of(transform, speeds);
            }
        }
    }
}

/// `share` of the way that the bodies have just come was their last step.
fn note_step(extras: &mut [BodyExtras], states: &[BodyState], share: f32) {
    for (extras, state) in extras.iter_mut().zip(states) {
        extras.earlier = state.pose.lerp(extras.latest, share.min(1.0));
        extras.latest = state.pose;
    }
}

/// Sets a `Transform` to a pose in the world, as seen from its parent.
#[inline(always)]
pub(super) fn local_pose(pose: Pose, parent: Option<&GlobalTransform>, transform: &mut Transform) {
    let mut position = pose.position;
    let mut rotation = pose.turn.quat();
    if let Some(parent) = parent {
        let inverse = parent.affine().inverse();
        position = inverse.transform_point3(position.extend(0.0)).xy();
        rotation = inverse.to_scale_rotation_translation().1 * rotation;
    }
    transform.translation.x = position.x;
    transform.translation.y = position.y;
    transform.rotation = rotation;
}

/// A game may wait for its props to fall asleep.
pub(super) fn show_sleep(world: &mut World, record: &ParkingRecord, is_asleep: bool) {
    for &(body, _) in &record.bodies {
        if let Some(mut sleeping) = world
            .get_mut::<Sleeping>(body)
            .filter(|sleeping| can_sleep(sleeping) && sleeping.sleeping != is_asleep)
        {
            sleeping.sleeping = is_asleep;
        }
    }
}
