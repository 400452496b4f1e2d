//! Notices what the game does to the components of parked entities.

use std::any::TypeId;
use std::sync::Arc;

use bevy::ecs::entity_disabling::Disabled;
use bevy::ecs::system::{SystemParam, SystemState};
use bevy::prelude::*;
use bevy_rapier2d::parry::bounding_volume::BoundingVolume;
use bevy_rapier2d::prelude::*;
use bevy_rapier2d::rapier::prelude as raw;

use super::leaving::edit_sets;
use super::state::{ParkingRecord, ParkingState, WrittenValues, speeds_of};
use super::touch;
use crate::mechanism::plane::{Force, Pose};
use crate::props::changes::{Change, PartsWith, Scan, UnseenTicks, any_change_of};
use crate::props::parked::{Parked, Part, ROUNDING, Speeds, is_like_in_size};
use crate::props::survey::Members;
use crate::rapier::convert::{ContextSets, entity_of, raw_pose, state_of};
use crate::surrogate::Reason;

/// A body's turn is judged this many tolerances away from it: about the length of a link.
const BODY_REACH: f32 = 10.0;

any_change_of!(OfBodies: kind: RigidBody, mass: AdditionalMassProperties, locks: LockedAxes, ccd: Ccd, soft_ccd: SoftCcd,
    dominance: Dominance, disabled: RigidBodyDisabled, iterations: AdditionalSolverIterations, multibody: MultibodyJoint,
    controller: KinematicCharacterController, parent: ChildOf, children: Children);
any_change_of!(OfColliders: scale: ColliderScale, mass: ColliderMassProperties, events: ActiveEvents,
    hooks: ActiveHooks, types: ActiveCollisionTypes, friction: Friction, restitution: Restitution, skin: ContactSkin,
    groups: CollisionGroups, solver_groups: SolverGroups, sensor: Sensor, disabled: ColliderDisabled,
    threshold: ContactForceEventThreshold);

/// Every component that bevy_rapier reads. Games often write those that are named here without
/// changing them, so their values are compared.
#[derive(SystemParam)]
pub(in crate::rapier) struct Edits<'w, 's> {
    world: &'w World,
    transforms: PartsWith<'w, 's, Transform>,
    velocities: PartsWith<'w, 's, Velocity>,
    forces: PartsWith<'w, 's, ExternalForce>,
    impulses: PartsWith<'w, 's, ExternalImpulse>,
    damping: PartsWith<'w, 's, Damping>,
    gravity: PartsWith<'w, 's, GravityScale>,
    sleeping: PartsWith<'w, 's, Sleeping>,
    joints: PartsWith<'w, 's, ImpulseJoint>,
    shapes: PartsWith<'w, 's, Collider>,
    bodies: OfBodies<'w, 's>,
    colliders: OfColliders<'w, 's>,
    characters:
        Query<'w, 's, (Entity, &'static KinematicCharacterController, &'static RapierContextEntityLink)>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Moment {
    BeforeSync,
    /// Rapier has propagated transforms and moved its characters, and reads all else next.
    BeforeApplying,
}

/// What a decorative prop's model takes, and any other prop wakes for.
#[derive(Default)]
struct Taken {
    kicks: Vec<Change>,
    anchors: Vec<Change>,
}

/// Queues a wake for the props that have been edited, and takes in the forces on the others.
pub(super) fn notice(world: &mut World, state: &mut SystemState<Edits>, moment: Moment) -> UnseenTicks {
    let now = world.increment_change_tick();
    let parking = world.resource::<ParkingState>();
    let since = UnseenTicks::new(parking.last_scan, parking.last_write, now);
    if world.resource::<Parked>().props.is_empty() {
        return since;
    }
    // Out of the world for the moment, so that it can be written while the world is read.
    let mut parked = std::mem::take(&mut *world.resource_mut::<Parked>());
    let mut scan = Scan { since, edits: Vec::new() };
    let mut taken = Taken::default();
    if let Ok(edits) = state.get(world) {
        if moment == Moment::BeforeSync {
            edits.scan_transforms(&mut scan, &parked, &mut taken);
            edits.foresee_characters(&mut parked);
        }
        edits.scan(&mut scan, &mut parked, &mut taken);
    }
    taken.kicks.into_iter().for_each(|change| take_kick(world, &mut parked, change));
    taken.anchors.into_iter().for_each(|change| take_anchor(world, &mut parked, change));
    for (change, component) in scan.edits {
        parked.to_wake.push((change.prop, Reason::Disturbed));
        // The edit may be older than bevy_rapier's last look, which passed this entity by.
        let component =
            world.components().get_id(component).and_then(|id| world.get_mut_by_id(change.entity, id));
        if let Some(mut component) = component {
            component.set_changed();
        }
    }
    *world.resource_mut() = parked;
    since
}

fn take_kick(world: &mut World, parked: &mut Parked, Change { entity, prop, body }: Change) {
    let Some(body) = body else { return };
    let shown = world.resource::<ParkingState>().written[body].speeds;
    let written = world.get(entity).map_or(Speeds::of(&parked.states[body]), speeds_of);
    let impulse = world
        .get_mut::<ExternalImpulse>(entity)
        .map(|mut impulse| std::mem::take(impulse.bypass_change_detection()));
    let ExternalImpulse { impulse, torque_impulse } = impulse.unwrap_or_default();
    parked.kick(prop, body, [shown, written], Force { linear: impulse, torque: torque_impulse });
    // Or its joints would be taken to have done that.
    world.resource_mut::<ParkingState>().shadows[body].speeds = Speeds::of(&parked.states[body]);
    if world.get::<Velocity>(entity).is_some() {
        world.resource_mut::<ParkingState>().written[body].speeds = written;
    }
}

/// The anchor is parked with its prop, so bevy_rapier does not see it move.
fn take_anchor(world: &mut World, parked: &mut Parked, Change { entity, prop, .. }: Change) {
    let Some((&transform, &handle)) =
        world.get::<Transform>(entity).zip(world.get::<RapierRigidBodyHandle>(entity))
    else {
        return;
    };
    let pose = Pose::of(&transform);
    let mut parking = world.resource_mut::<ParkingState>();
    let Some(record) = parking.record_mut(prop) else { return };
    if let Some((_, known)) = record.parts.last_mut() {
        *known = transform;
    }
    let context = record.context;
    parked.props[prop].anchor = pose;
    edit_sets(world, context, |bodies, _| {
        if let Some(body) = bodies.get_mut(handle.0) {
            body.set_position(raw_pose(pose), false);
        }
    });
}

impl Edits<'_, '_> {
    fn scan_transforms(&self, scan: &mut Scan, parked: &Parked, taken: &mut Taken) {
        let parking = self.world.resource::<ParkingState>();
        scan.of(&self.transforms, |change, transform| {
            let Some(record) = parking.record(change.prop) else { return false };
            let is_anchor = record.own_anchors == 1
                && record.parts.last().is_some_and(|(last, _)| *last == change.entity);
            let is_decorative = parked.props[change.prop].is_decorative();
            let is_taken = is_anchor && is_decorative;
            let has_moved = has_moved(parking, record, change, transform, is_decorative);
            taken.anchors.extend((has_moved && is_taken).then_some(change));
            has_moved && !is_taken
        });
    }

    fn scan(&self, scan: &mut Scan, parked: &mut Parked, taken: &mut Taken) {
        let parking = self.world.resource::<ParkingState>();
        let sets_of = |change: Change| ContextSets::of(self.world, parking.record(change.prop)?.context);
        let body_of = |change: Change| Some(sets_of(change)?.body(self.world, change.entity)?.1);
        let mut wakes_for_kick = |change: Change| {
            let is_taken = parked.props[change.prop].is_decorative();
            taken.kicks.extend(is_taken.then_some(change));
            !is_taken
        };
        scan.of(&self.velocities, |change, velocity| {
            change.body.is_some_and(|body| parking.written[body].speeds != speeds_of(velocity))
                && wakes_for_kick(change)
        });
        scan.of(&self.impulses, |change, impulse| {
            *impulse != ExternalImpulse::default() && wakes_for_kick(change)
        });
        self.take_forces(scan, parked);
        scan.of(&self.damping, |change, damping| {
            let is_same = |body: &raw::RigidBody| {
                body.linear_damping() == damping.linear_damping
                    && body.angular_damping() == damping.angular_damping
            };
            !body_of(change).is_some_and(is_same)
        });
        scan.of(&self.gravity, |change, scale| {
            body_of(change).is_none_or(|body| body.gravity_scale() != scale.0)
        });
        scan.of(&self.sleeping, |change, sleeping| {
            let is_same = |known: &raw::RigidBodyActivation| {
                known.normalized_linear_threshold == sleeping.normalized_linear_threshold
                    && known.angular_threshold == sleeping.angular_threshold
            };
            let shows_sleep =
                parking.record(change.prop).is_some_and(|record| record.shows_sleep) && can_sleep(sleeping);
            sleeping.sleeping != shows_sleep
                || !body_of(change).map(raw::RigidBody::activation).is_some_and(is_same)
        });
        scan.of(&self.joints, |change, joint| {
            let handle = self.world.get::<RapierImpulseJointHandle>(change.entity);
            let known = sets_of(change)
                .zip(handle)
                .and_then(|(sets, handle)| sets.joints.impulse_joints.get(handle.0));
            known.is_none_or(|known| settings_of(known.data) != settings_of(joint.data.as_ref().raw))
        });
        // Rapier scales a shape itself, also in the tick in which its prop is parked.
        scan.of(&self.shapes, |change, shape| {
            let handle = self.world.get::<RapierColliderHandle>(change.entity);
            let known = sets_of(change).zip(handle).and_then(|(sets, handle)| sets.colliders.get(handle.0));
            known.is_none_or(|known| !Arc::ptr_eq(&known.shared_shape().0, &shape.raw.0))
        });
        self.bodies.scan(scan);
        self.colliders.scan(scan);
    }

    /// Wind changes every force on every tick, so this has a loop of its own.
    fn take_forces(&self, scan: &mut Scan, parked: &mut Parked) {
        for (entities, parts, forces) in self.forces.0.contiguous_iter().into_iter().flatten() {
            let ticks = forces.changed_ticks_slice();
            let since = scan.since;
            since.runs(ticks, |rows| {
                let mut last = None;
                for ((row, part), (force, &tick)) in
                    rows.clone().zip(&parts[rows.clone()]).zip(forces[rows.clone()].iter().zip(&ticks[rows]))
                {
                    let is_changed = since.is_new(tick)
                        && parked.set_force(*part, Force { linear: force.force, torque: force.torque });
                    let Some(id) = part.prop().filter(|_| is_changed && last != part.prop()) else {
                        continue;
                    };
                    let prop = &mut parked.props[id];
                    prop.pushed = true;
                    last = Some(id);
                    if !prop.expects_pushes {
                        scan.edits.push((
                            Change { entity: entities[row], prop: id, body: part.body() },
                            TypeId::of::<ExternalForce>(),
                        ));
                    }
                }
            });
        }
    }

    /// A character controller moves, and pushes what it meets, before Rapier reads anything else.
    fn foresee_characters(&self, parked: &mut Parked) {
        let parking = self.world.resource::<ParkingState>();
        for (entity, controller, link) in &self.characters {
            let (Some(movement), Some(sets)) = (controller.translation, ContextSets::of(self.world, link.0))
            else {
                continue;
            };
            let own = self
                .world
                .get::<RapierColliderHandle>(entity)
                .and_then(|handle| sets.colliders.get(handle.0));
            let origin = self
                .world
                .get::<GlobalTransform>(entity)
                .map_or(Vec2::ZERO, |global| global.translation().xy());
            let custom = controller.custom_shape.as_ref().map(|(shape, offset, _)| {
                let sphere = shape.raw.compute_local_bounding_sphere();
                raw::Aabb::from_half_extents(
                    origin,
                    Vec2::splat(offset.length() + sphere.center.length() + sphere.radius),
                )
            });
            let Some(bounds) = custom.or(own.map(raw::Collider::compute_aabb)) else { continue };
            let length = |length: CharacterLength| match length {
                CharacterLength::Relative(share) => share * bounds.extents().max_element(),
                CharacterLength::Absolute(length) => length,
            };
            let extras = [
                Some(controller.offset),
                controller.snap_to_ground,
                controller.autostep.map(|step| step.max_height),
            ];
            let reach = movement.length() + extras.into_iter().flatten().map(length).sum::<f32>();
            let filter = raw::QueryFilter {
                flags: controller.filter_flags,
                groups: controller.filter_groups.map(Into::into),
                ..default()
            };
            touch::queue_within(parking, parked, sets, bounds.loosened(reach.max(0.0)), filter, entity);
        }
    }
}

/// Whether the game has set the pose or velocity of an awake body since Rapier did. Parking would take that for
/// Rapier's own, and lose it.
pub(super) fn has_unread_motion(world: &World, members: &Members, tolerance: f32) -> bool {
    let Some(sets) = ContextSets::of(world, members.world) else { return true };
    let is_interpolated = world.resource::<ParkingState>().blend.is_some();
    members.bodies.iter().any(|&entity| {
        let Some(state) = sets.body(world, entity).map(|(_, body)| state_of(body)) else { return true };
        let entity = world.entity(entity);
        let in_world =
            entity.get::<Transform>().filter(|_| !is_interpolated && !entity.contains::<ChildOf>());
        in_world.is_some_and(|transform| {
            Pose::of(transform).distance(state.pose, BODY_REACH * tolerance) > ROUNDING * tolerance
        }) || entity
            .get::<Velocity>()
            .is_some_and(|shown| shown.linear != state.linear || shown.angular != state.angular)
    })
}

pub(super) fn can_sleep(sleeping: &Sleeping) -> bool {
    sleeping.normalized_linear_threshold >= 0.0 && sleeping.angular_threshold >= 0.0
}

/// Whether a part's `Transform` differs from what it was left with. Its z is the game's to sort by.
fn has_moved(
    parking: &ParkingState,
    record: &ParkingRecord,
    Change { entity, body, .. }: Change,
    transform: &Transform,
    is_decorative: bool,
) -> bool {
    let Some((_, parked)) = record.parts.iter().find(|(part, _)| *part == entity) else { return true };
    let shown = body.map_or_else(|| WrittenValues::of(parked, default()), |body| parking.written[body]);
    let is_tweened = || {
        let [then, now] = [parked.scale, transform.scale];
        is_decorative && (now / then).min_element() > 0.0 && is_like_in_size(then.y, now.y)
    };
    (parked.scale != transform.scale && !is_tweened()) || !shown.has_pose_of(transform)
}

/// A joint without what Rapier itself writes into it.
fn settings_of(mut joint: raw::GenericJoint) -> raw::GenericJoint {
    joint.limits.iter_mut().for_each(|limits| limits.impulse = 0.0);
    joint.motors.iter_mut().for_each(|motor| motor.impulse = 0.0);
    if joint.enabled == raw::JointEnabled::DisabledByAttachedBody {
        joint.enabled = raw::JointEnabled::Enabled;
    }
    joint
}

/// Removals leave no tick to find.
pub(super) fn observe(app: &mut App) {
    type Handles = (RapierRigidBodyHandle, RapierColliderHandle, RapierImpulseJointHandle);
    type Definitions = (RigidBody, Collider, ImpulseJoint, Transform, ChildOf, Part);
    type Exemptions = (Sensor, ColliderDisabled, RigidBodyDisabled);
    app.add_observer(queue_wake::<Remove, (Handles, Definitions, Exemptions)>)
        .add_observer(queue_wake::<Insert, (RapierContextEntityLink, Disabled)>)
        .add_observer(notice_cut)
        .add_observer(notice_new_velocity)
        .add_observer(|event: On<Remove, Exemptions>, mut parking: If<ResMut<ParkingState>>| {
            if !parking.owners.is_empty() {
                parking.appeared.push(event.entity);
            }
        });
}

fn queue_wake<E: EntityEvent, B: Bundle>(
    event: On<E, B>,
    parking: If<Res<ParkingState>>,
    mut parked: If<ResMut<Parked>>,
) {
    if let Some(&prop) = parking.owners.get(&event.event_target()) {
        parked.to_wake.push((prop, Reason::Disturbed));
    }
}

/// One that is inserted replaces the model's, whatever stale one the body showed.
fn notice_new_velocity(
    event: On<Insert, Velocity>,
    parts: Query<&Part>,
    mut parking: If<ResMut<ParkingState>>,
    parked: If<Res<Parked>>,
) {
    if let Some(body) = parts.get(event.entity).ok().and_then(|&part| parked.untouched_body(part)) {
        parking.written[body].speeds = Speeds::UNKNOWN;
    }
}

/// A joint may hold a parked body and belong to an entity that is not parked, such as its anchor.
fn notice_cut(
    event: On<Remove, (ImpulseJoint, RapierImpulseJointHandle)>,
    joints: Query<(&RapierImpulseJointHandle, &RapierContextEntityLink)>,
    contexts: Query<(&RapierContextJoints, &RapierRigidBodySet)>,
    parking: If<Res<ParkingState>>,
    mut parked: If<ResMut<Parked>>,
) {
    let Ok((handle, link)) = joints.get(event.entity) else { return };
    let Ok((joints, bodies)) = contexts.get(link.0) else { return };
    let ends =
        joints.impulse_joints.get(handle.0).into_iter().flat_map(|joint| [joint.body1(), joint.body2()]);
    let owners = ends.filter_map(|end| parking.owners.get(&entity_of(bodies.bodies.get(end)?.user_data)));
    parked.to_wake.extend(owners.map(|&prop| (prop, Reason::Disturbed)));
}
