//! Notices what the game does to a parked prop's components.

use std::any::TypeId;

use avian2d::dynamics::integrator::VelocityIntegrationData;
use avian2d::dynamics::rigid_body::forces::AccumulatedLocalAcceleration;
use avian2d::dynamics::solver::joint_graph::{JointComponentId, JointGraph};
use avian2d::dynamics::solver::solver_body::SolverBody;
use avian2d::prelude::*;
use bevy::ecs::entity_disabling::Disabled;
use bevy::ecs::system::{SystemParam, SystemState};
use bevy::prelude::*;

use super::markers::{LentColliderDisabled, LentSleepingDisabled, unlist};
use super::state::ParkingState;
use crate::avian2d::convert::{is_same_rotation, state_of};
use crate::avian2d::joints::AnyJoint;
use crate::mechanism::plane::Force;
use crate::props::changes::{Change, PartsWith, Scan, UnseenTicks, any_change_of};
use crate::props::parked::{Parked, ParkedId, Part, Speeds, is_like_in_size};
use crate::props::swap;
use crate::surrogate::Reason;

any_change_of!(OfBodies: locks: LockedAxes, dominance: Dominance, colliders: RigidBodyColliders, damping: JointDamping);
any_change_of!(OfColliders: friction: Friction, restitution: Restitution, margin: CollisionMargin);
any_change_of!(OfSize: mass: ComputedMass, inertia: ComputedAngularInertia, center: ComputedCenterOfMass, shape: Collider);

#[derive(SystemParam)]
pub(super) struct Edits<'w, 's> {
    world: &'w World,
    positions: PartsWith<'w, 's, Position>,
    rotations: PartsWith<'w, 's, Rotation>,
    collider_transforms: PartsWith<'w, 's, ColliderTransform>,
    linear_velocities: PartsWith<'w, 's, LinearVelocity>,
    angular_velocities: PartsWith<'w, 's, AngularVelocity>,
    pushes: PartsWith<'w, 's, VelocityIntegrationData>,
    local_pushes: PartsWith<'w, 's, AccumulatedLocalAcceleration>,
    linear_damping: PartsWith<'w, 's, LinearDamping>,
    angular_damping: PartsWith<'w, 's, AngularDamping>,
    gravity: PartsWith<'w, 's, GravityScale>,
    revolute_joints: PartsWith<'w, 's, RevoluteJoint>,
    prismatic_joints: PartsWith<'w, 's, PrismaticJoint>,
    distance_joints: PartsWith<'w, 's, DistanceJoint>,
    fixed_joints: PartsWith<'w, 's, FixedJoint>,
    /// Those that may have been pointed at a parked body.
    other_joints: Query<
        'w,
        's,
        Entity,
        (
            Without<Part>,
            Or<(
                Changed<RevoluteJoint>,
                Changed<PrismaticJoint>,
                Changed<DistanceJoint>,
                Changed<FixedJoint>,
            )>,
        ),
    >,
    /// Those that Avian does not move, among them fixed anchors.
    unmoved: Query<
        'w,
        's,
        (Ref<'static, Position>, Ref<'static, Rotation>),
        (With<RigidBody>, Without<SolverBody>),
    >,
    bodies: OfBodies<'w, 's>,
    colliders: OfColliders<'w, 's>,
    size: OfSize<'w, 's>,
}

/// What a decorative prop takes, and any other wakes for.
#[derive(Default)]
struct Taken {
    kicks: Vec<Change>,
    /// The bodies that Avian has moved along with their parents.
    carried: Vec<Change>,
}

pub(super) fn notice(world: &mut World, state: &mut SystemState<Edits>, since: UnseenTicks) {
    let mut scan = Scan { since, edits: Vec::new() };
    let mut to_wake = Vec::new();
    let mut is_any_shifted = false;
    let mut taken = Taken::default();
    if let Ok(edits) = state.get(world) {
        for (positions, rotations) in edits.unmoved.contiguous_iter().into_iter().flatten() {
            for ticks in [positions.changed_ticks_slice(), rotations.changed_ticks_slice()] {
                since.runs(ticks, |_| is_any_shifted = true);
            }
        }
        edits.size.scan(&mut scan);
        scan.of(&edits.collider_transforms, |change, _| change.body.is_none());
        scan.edits.retain(|&(change, _)| edits.is_tweened(change) != Some(true));
        edits.scan_motion(&mut scan, &mut taken);
        edits.scan_settings(&mut scan);
        let ends = edits
            .other_joints
            .iter()
            .filter_map(|joint| AnyJoint::on(world.entity(joint)))
            .flat_map(|joint| joint.bodies());
        to_wake.extend(ends.filter_map(|body| world.resource::<ParkingState>().owners.get(&body).copied()));
    }
    world.resource_mut::<ParkingState>().must_check_fixed_anchors |= is_any_shifted;
    world.resource_mut::<Parked>().to_wake.extend(to_wake.into_iter().map(|prop| (prop, Reason::Disturbed)));
    act_on(world, scan, taken);
}

/// For what the game does in the middle of the step, when the models' own are planned. Returns whether any of it is a force.
pub(super) fn notice_late(world: &mut World, state: &mut SystemState<Edits>, since: UnseenTicks) -> bool {
    let mut scan = Scan { since, edits: Vec::new() };
    let mut taken = Taken::default();
    let mut is_any_pushed = false;
    if let Ok(edits) = state.get(world) {
        let mut wakes_for_push = |change: Change| {
            is_any_pushed = true;
            !world.resource::<Parked>().props[change.prop].is_decorative()
        };
        scan.of(&edits.pushes, |change, _| wakes_for_push(change));
        scan.of(&edits.local_pushes, |change, _| wakes_for_push(change));
        edits.scan_motion(&mut scan, &mut taken);
    }
    act_on(world, scan, taken);
    is_any_pushed
}

fn act_on(world: &mut World, scan: Scan, Taken { kicks, carried }: Taken) {
    for Change { entity, prop, body } in carried {
        let Some((body, now)) = body.zip(state_of(world.entity(entity))) else { continue };
        world.resource_mut::<ParkingState>().bodies[body].written.pose = now.pose;
        world.resource_mut::<Parked>().props[prop].moved = true;
    }
    world
        .resource_mut::<Parked>()
        .to_wake
        .extend(scan.edits.into_iter().map(|(change, _)| (change.prop, Reason::Disturbed)));
    for Change { entity, prop, body } in kicks {
        let Some((body, now)) = body.zip(state_of(world.entity(entity))) else { continue };
        let written = &mut world.resource_mut::<ParkingState>().into_inner().bodies[body].written;
        let shown = Speeds::of(written);
        written.linear = now.linear;
        written.angular = now.angular;
        world.resource_mut::<Parked>().kick(prop, body, [shown, Speeds::of(&now)], Force::default());
    }
}

impl Edits<'_, '_> {
    /// Whether it is a part of a decorative prop, and its body has been scaled but weighs about the same.
    fn is_tweened(&self, Change { entity, prop, .. }: Change) -> Option<bool> {
        let parked = self.world.resource::<Parked>();
        let blueprint = parked.props[prop].decorative.as_ref()?;
        let body = self.world.entity(self.world.get::<ColliderOf>(entity).map_or(entity, |owner| owner.body));
        let place = body.get::<Part>()?.body()?;
        let mass = blueprint.bodies.get(place.checked_sub(parked.props[prop].bodies.start)?)?.mass;
        let is_scaled = body.get::<GlobalTransform>()?.scale()
            != self.world.resource::<ParkingState>().bodies[place].scale;
        Some(is_scaled && is_like_in_size(mass.sqrt(), body.get::<ComputedMass>()?.value().sqrt()))
    }

    fn scan_motion(&self, scan: &mut Scan, Taken { kicks, carried }: &mut Taken) {
        let since = scan.since;
        let parking = self.world.resource::<ParkingState>();
        let parked = self.world.resource::<Parked>();
        let body = |change: Change| change.body.map(|body| &parking.bodies[body]);
        let mut wakes_for_kick = |change: Change| {
            let is_taken = parked.props[change.prop].is_decorative();
            kicks.extend(is_taken.then_some(change));
            !is_taken
        };
        let mut wakes_for_move = |change: Change| {
            let parent = self.world.get::<ChildOf>(change.entity).map(ChildOf::parent);
            let parent = parent.and_then(|parent| self.world.entity(parent).get_ref::<GlobalTransform>());
            let is_taken = parked.props[change.prop].is_decorative()
                && parent.is_some_and(|parent| since.is_new(parent.last_changed()));
            carried.extend(is_taken.then_some(change));
            !is_taken
        };
        scan.of(&self.positions, |change, position| {
            body(change).is_some_and(|body| body.written.pose.position.distance(position.0) > body.rounding)
                && wakes_for_move(change)
        });
        scan.of(&self.rotations, |change, rotation| {
            body(change).is_some_and(|body| !is_same_rotation(rotation, body.written.pose.turn))
                && wakes_for_move(change)
        });
        scan.of(&self.linear_velocities, |change, velocity| {
            body(change).is_some_and(|body| body.written.linear != velocity.0) && wakes_for_kick(change)
        });
        scan.of(&self.angular_velocities, |change, velocity| {
            body(change).is_some_and(|body| body.written.angular != velocity.0) && wakes_for_kick(change)
        });
    }

    fn scan_settings(&self, scan: &mut Scan) {
        let parking = self.world.resource::<ParkingState>();
        let body = |change: Change| change.body.map(|body| &parking.bodies[body]);
        scan.of(&self.linear_damping, |change, damping| {
            body(change).is_some_and(|body| body.linear_damping != damping.0)
        });
        scan.of(&self.angular_damping, |change, damping| {
            body(change).is_some_and(|body| body.angular_damping != damping.0)
        });
        scan.of(&self.gravity, |change, scale| {
            body(change).is_some_and(|body| body.gravity_scale != scale.0)
        });
        let is_edit = |change: Change| {
            let known = parking
                .record(change.prop)
                .and_then(|record| record.joints.iter().find(|(joint, _)| *joint == change.entity));
            known.map(|(_, joint)| joint) != AnyJoint::on(self.world.entity(change.entity)).as_ref()
        };
        scan.of(&self.revolute_joints, |change, _| is_edit(change));
        scan.of(&self.prismatic_joints, |change, _| is_edit(change));
        scan.of(&self.distance_joints, |change, _| is_edit(change));
        scan.of(&self.fixed_joints, |change, _| is_edit(change));
        self.bodies.scan(scan);
        self.colliders.scan(scan);
    }
}

/// Removals leave no tick behind, and markers are cheaper to observe than to scan.
pub(super) fn observe(app: &mut App) {
    type Joints = (RevoluteJoint, PrismaticJoint, DistanceJoint, FixedJoint);
    type OfJoints = (JointDisabled, JointCollisionDisabled, JointForces);
    type Markers =
        (RigidBody, RigidBodyDisabled, Disabled, Sensor, CollisionLayers, ChildOf, ColliderOf, OfJoints);
    type Limits = (MaxLinearSpeed, MaxAngularSpeed, CustomVelocityIntegration, CustomPositionIntegration);
    type Settings =
        (LinearDamping, AngularDamping, GravityScale, LockedAxes, Dominance, JointDamping, Collider);
    app.add_observer(queue_wake::<Insert, (Markers, Limits, Joints, SolverBody)>)
        .add_observer(
            queue_wake::<Remove, (Markers, Joints, Settings, ColliderDisabled, SleepingDisabled, Part)>,
        )
        .add_observer(notice_sleep)
        .add_observer(notice_new_velocity::<LinearVelocity>)
        .add_observer(notice_new_velocity::<AngularVelocity>)
        .add_observer(swap::notice_return::<RigidBodyDisabled>)
        .add_observer(queue_ends::<Insert, (Joints, JointComponentId)>)
        .add_observer(queue_ends::<Remove, (JointDisabled, Disabled)>)
        .add_observer(check_fixed_anchors_again::<Discard, RigidBody>)
        .add_observer(check_fixed_anchors_again::<Insert, (RigidBodyDisabled, Disabled)>)
        .add_observer(leave_marker_to_game::<ColliderDisabled>)
        .add_observer(leave_marker_to_game::<SleepingDisabled>)
        .add_observer(|event: On<Remove, RigidBody>, mut parking: If<ResMut<ParkingState>>| {
            _ = parking.moved_by_velocity.remove(&event.entity)
        });
}

fn queue_wake<E: EntityEvent, B: Bundle>(
    event: On<E, B>,
    parking: If<Res<ParkingState>>,
    mut parked: If<ResMut<Parked>>,
) {
    parked.to_wake.extend(
        parking
            .owners
            .get(&event.event_target())
            .filter(|_| !parking.is_own_edit)
            .map(|&prop| (prop, Reason::Disturbed)),
    );
}

/// One that is inserted replaces the model's, whatever stale one the body showed.
fn notice_new_velocity<T: Component>(
    event: On<Insert, T>,
    parts: Query<&Part>,
    mut parking: If<ResMut<ParkingState>>,
    parked: If<Res<Parked>>,
) {
    if let Some(body) = parts.get(event.entity).ok().and_then(|&part| parked.untouched_body(part)) {
        let written = &mut parking.bodies[body].written;
        match TypeId::of::<T>() == TypeId::of::<LinearVelocity>() {
            true => written.linear = Speeds::UNKNOWN.linear,
            false => written.angular = Speeds::UNKNOWN.angular,
        }
    }
}

/// Avian puts only a resting prop to sleep. For any other, it is the game that does.
fn notice_sleep(event: On<Add, Sleeping>, parking: If<Res<ParkingState>>, mut parked: If<ResMut<Parked>>) {
    let is_moving = |&&prop: &&ParkedId| parking.record(prop).is_some_and(|record| !record.is_resting);
    let prop = parking.owners.get(&event.entity).filter(is_moving);
    parked.to_wake.extend(prop.map(|&prop| (prop, Reason::Disturbed)));
}

fn check_fixed_anchors_again<E: EntityEvent, B: Bundle>(_: On<E, B>, mut parking: If<ResMut<ParkingState>>) {
    parking.must_check_fixed_anchors = true;
}

fn queue_ends<E: EntityEvent, B: Bundle>(
    event: On<E, B>,
    mut commands: Commands,
    parking: If<Res<ParkingState>>,
) {
    let joint = event.event_target();
    if parking.owners.is_empty() {
        return;
    }
    commands.queue(move |world: &mut World| {
        let own = world.get_entity(joint).ok().and_then(AnyJoint::on).map(|joint| joint.bodies());
        for body in own.or_else(|| world.resource::<JointGraph>().bodies_of(joint)).into_iter().flatten() {
            let prop = world.resource::<ParkingState>().owners.get(&body).copied();
            world.resource_mut::<Parked>().to_wake.extend(prop.map(|prop| (prop, Reason::Disturbed)));
        }
    });
}

/// A marker that the game inserts is the game's from then on, and stays when the prop wakes.
fn leave_marker_to_game<T: Component>(
    event: On<Insert, T>,
    mut parking: If<ResMut<ParkingState>>,
    mut parked: If<ResMut<Parked>>,
    mut commands: Commands,
) {
    let Some(&prop) = parking.owners.get(&event.entity).filter(|_| !parking.is_own_edit) else { return };
    let Some(record) = &mut parking.records[prop] else { return };
    if TypeId::of::<T>() == TypeId::of::<SleepingDisabled>() {
        commands.entity(event.entity).try_remove::<LentSleepingDisabled>();
        record.kept_awake.retain(|&body| body != event.entity);
    } else {
        record.hidden.retain(|&hidden| hidden != event.entity);
        commands.entity(event.entity).try_remove::<LentColliderDisabled>().queue_silenced(unlist);
    }
    parked.to_wake.push((prop, Reason::Disturbed));
}
