//! Carries parked props' states to their entities and colliders.

use bevy::ecs::change_detection::ContiguousMut;
use bevy::ecs::system::{SystemChangeTick, SystemParam, SystemState};
use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

use super::edits::can_sleep;
use super::lot::{Berth, Lot, Placed, Shown};
use crate::props::parked::{Parked, ParkedId, ParkedProp, Part, WhileSwapped};
use crate::props::plane::{BodyState, Pose};
use crate::rapier::convert::{pose_of, raw_pose};

type Body = (
    &'static Part,
    &'static mut Transform,
    Option<&'static mut Velocity>,
    Option<&'static ChildOf>,
    Has<TransformInterpolation>,
);

#[derive(SystemParam)]
pub(super) struct Posing<'w, 's> {
    lot: ResMut<'w, Lot>,
    parked: ResMut<'w, Parked>,
    contexts: Query<'w, 's, (&'static mut RapierRigidBodySet, &'static mut RapierContextColliders)>,
    bodies: Query<'w, 's, Body, (With<RapierRigidBodyHandle>, Without<RapierContextEntityLink>)>,
    ticks: SystemChangeTick,
}

pub(super) fn write(world: &mut World, state: &mut SystemState<Posing>) {
    let Ok(mut posing) = state.get_mut(world) else { return };
    let mut dozing = Vec::new();
    if posing.take_moves(&mut dozing) {
        posing.write_components();
    }
    for id in dozing {
        let Some(berth) = world.resource_mut::<Lot>().berths[id].take() else { continue };
        show_sleep(world, &berth, berth.shows_sleep);
        world.resource_mut::<Lot>().berths[id] = Some(berth);
    }
}

impl Posing<'_, '_> {
    /// Moves the colliders, and marks the bodies whose components are behind. Returns whether any is.
    /// `dozing` gets the props that have come to rest, or left it.
    fn take_moves(&mut self, dozing: &mut Vec<ParkedId>) -> bool {
        let (lot, parked, mut is_any_behind) = (&mut *self.lot, &mut *self.parked, false);
        let relisted = std::mem::take(&mut lot.relisted);
        for &(context, ..) in &lot.contexts {
            let Ok((mut bodies, mut colliders)) = self.contexts.get_mut(context) else { continue };
            for &id in &relisted {
                // Rapier will put their colliders where it has their bodies, once more.
                let Some(berth) =
                    lot.berths[id].as_mut().filter(|berth| berth.context == context && berth.is_solid)
                else {
                    continue;
                };
                for (&(_, handle), body) in berth.bodies.iter().zip(parked.props[id].bodies.clone()) {
                    bodies
                        .bodies
                        .get_mut(handle)
                        .into_iter()
                        .for_each(|raw| raw.set_position(raw_pose(parked.states[body].pose), false));
                }
                berth.lag = f32::INFINITY;
            }
            for (id, prop) in &mut parked.props {
                let is_interpolated = lot.blend.is_some() && !prop.resting;
                if !(prop.moved || is_interpolated || prop.follows_anchor) {
                    continue;
                }
                let Some(berth) = lot.berths[id].as_mut().filter(|berth| berth.context == context) else {
                    continue;
                };
                if let Some((anchor, _, known)) =
                    berth.anchors.first_mut().filter(|_| prop.follows_anchor && lot.stepped)
                {
                    *known = bodies.bodies.get(*anchor).map_or(*known, |anchor| pose_of(anchor.position()));
                }
                let (states, placed) =
                    (&parked.states[prop.bodies.clone()], &mut lot.placed[prop.bodies.clone()]);
                if prop.mode != WhileSwapped::Untouched && (prop.moved || is_interpolated) {
                    lot.shown[prop.bodies.clone()].iter_mut().for_each(|shown| shown.is_behind = true);
                    is_any_behind = true;
                }
                if !std::mem::take(&mut prop.moved) {
                    continue;
                }
                if lot.blend.is_some() {
                    note_step(placed, states, lot.pace.step / lot.pace.elapsed);
                }
                (berth.slack, berth.lag) = (berth.slack - prop.travel, berth.lag + prop.travel);
                if berth.is_solid {
                    move_colliders(berth, prop, states, placed, &mut colliders);
                }
                dozing.extend(
                    (std::mem::replace(&mut berth.shows_sleep, prop.resting) != prop.resting).then_some(id),
                );
            }
        }
        is_any_behind
    }

    fn write_components(&mut self) {
        let (lot, states, now) = (&mut *self.lot, &self.parked.states[..], self.ticks.this_run());
        lot.wrote = now;
        for (parts, transforms, velocities, parents, is_interpolated) in
            self.bodies.contiguous_iter_mut().into_iter().flatten()
        {
            let (transforms, mut transform_ticks) = ContiguousMut::bypass_change_detection_split(transforms);
            let mut velocities = velocities.map(ContiguousMut::bypass_change_detection_split);
            let (blend, transform_ticks) =
                (lot.blend.filter(|_| is_interpolated), transform_ticks.changed_mut());
            for (row, (part, transform)) in parts.iter().zip(transforms).enumerate() {
                let Some(body) = part.body().filter(|&body| lot.shown[body].is_behind) else { continue };
                let (state, mut velocity) = (&states[body], Velocity::zero());
                if blend.is_none() && parents.is_none() {
                    local_pose(state.pose, None, transform);
                } else {
                    let pose =
                        blend.map_or(state.pose, |blend| lot.placed[body].earlier.lerp(state.pose, blend));
                    let carriers =
                        part.prop().and_then(|id| lot.berth(id)).map_or(&[][..], |berth| &berth.carriers);
                    let parent = parents.map(|parents| parents[row].parent());
                    local_pose(
                        pose,
                        carriers.iter().find(|(known, _)| Some(*known) == parent).map(|(_, carrier)| carrier),
                        transform,
                    );
                }
                transform_ticks[row] = now;
                if let Some((velocities, ticks)) = &mut velocities {
                    velocity = Velocity { linear: state.linear, angular: state.angular };
                    (velocities[row], ticks.changed_mut()[row]) = (velocity, now);
                }
                lot.shown[body] = Shown::of(transform, velocity);
            }
        }
    }
}

/// `share` of the way that the bodies have just come was their last step.
fn note_step(placed: &mut [Placed], states: &[BodyState], share: f32) {
    for (placed, state) in placed.iter_mut().zip(states) {
        (placed.earlier, placed.latest) = (state.pose.lerp(placed.latest, share.min(1.0)), state.pose);
    }
}

/// Moving a collider costs Rapier more than all else that a parked body takes, so each is moved only
/// when it is off by a share of the tolerance.
fn move_colliders(
    berth: &mut Berth,
    prop: &ParkedProp,
    states: &[BodyState],
    placed: &mut [Placed],
    colliders: &mut RapierContextColliders,
) {
    const LAG: f32 = 0.5;
    let allowed = if prop.resting || berth.lag == f32::INFINITY { 0.0 } else { LAG * prop.tolerance };
    if berth.lag < allowed {
        return;
    }
    berth.lag = 0.0;
    for own in berth.colliders.chunk_by(|first, second| first.body == second.body) {
        let (pose, placed) = (states[own[0].body].pose, &mut placed[own[0].body]);
        let lag = pose.distance(placed.pose, placed.radius);
        if lag < allowed {
            berth.lag = berth.lag.max(lag);
            continue;
        }
        placed.pose = pose;
        for own in own {
            colliders
                .colliders
                .get_mut(own.handle)
                .into_iter()
                .for_each(|collider| collider.set_position(raw_pose(pose) * own.offset));
        }
    }
}

/// Sets a `Transform` to a pose in the world, as seen from its parent.
#[inline(always)]
pub(super) fn local_pose(pose: Pose, parent: Option<&GlobalTransform>, transform: &mut Transform) {
    let (mut position, mut rotation) = (pose.position, pose.turn.quat());
    if let Some(parent) = parent {
        let (scale, turn, offset) = parent.affine().inverse().to_scale_rotation_translation();
        (position, rotation) = ((turn * scale * position.extend(0.0) + offset).xy(), turn * rotation);
    }
    (transform.translation.x, transform.translation.y, transform.rotation) =
        (position.x, position.y, rotation);
}

/// A game may wait for its props to fall asleep.
pub(super) fn show_sleep(world: &mut World, berth: &Berth, is_asleep: bool) {
    for &(body, _) in &berth.bodies {
        if let Some(mut sleeping) = world
            .get_mut::<Sleeping>(body)
            .filter(|sleeping| can_sleep(sleeping) && sleeping.sleeping != is_asleep)
        {
            sleeping.sleeping = is_asleep;
        }
    }
}
