//! Rapier's own types to ours, and back.

use bevy::prelude::*;
use bevy_rapier2d::prelude as bevy_rapier;
use bevy_rapier2d::rapier::prelude as raw;

use crate::mechanism::plane::{BodyState, Force, Pose, Turn};

impl Pose {
    #[inline(always)]
    pub fn of(transform: &Transform) -> Self {
        Self { position: transform.translation.xy(), turn: Turn::of(transform.rotation) }
    }
}

#[inline]
pub(super) fn pose_of(pose: &raw::Pose) -> Pose {
    Pose { position: pose.translation, turn: Turn::towards(Vec2::new(pose.rotation.re, pose.rotation.im)) }
}

#[inline]
pub(super) fn raw_pose(pose: Pose) -> raw::Pose {
    let heading = pose.turn.heading();
    raw::Pose::from_parts(pose.position, raw::Rotation::from_cos_sin_unchecked(heading.x, heading.y))
}

pub(super) fn state_of(body: &raw::RigidBody) -> BodyState {
    BodyState { pose: pose_of(body.position()), linear: body.linvel(), angular: body.angvel() }
}

pub(super) fn force_on(body: &raw::RigidBody) -> Force {
    Force { linear: body.user_force(), torque: body.user_torque() }
}

pub(super) fn set_force(body: &mut raw::RigidBody, force: Force) {
    body.reset_forces(false);
    body.reset_torques(false);
    body.add_force(force.linear, false);
    body.add_torque(force.torque, false);
}

/// bevy_rapier keeps each body's and collider's entity in its user data.
#[inline]
pub(super) fn entity_of(user_data: u128) -> Entity {
    Entity::try_from_bits(user_data as u64).unwrap_or(Entity::PLACEHOLDER)
}

/// One of Rapier's contexts, to read.
#[derive(Clone, Copy)]
pub(super) struct ContextSets<'w> {
    pub context: Entity,
    pub simulation: &'w bevy_rapier::RapierContextSimulation,
    pub configuration: &'w bevy_rapier::RapierConfiguration,
    pub bodies: &'w raw::RigidBodySet,
    pub colliders: &'w raw::ColliderSet,
    pub joints: &'w bevy_rapier::RapierContextJoints,
}

impl<'w> ContextSets<'w> {
    pub fn of(world: &'w World, context: Entity) -> Option<Self> {
        let context = world.get_entity(context).ok()?;
        Some(Self {
            context: context.id(),
            simulation: context.get()?,
            configuration: context.get()?,
            bodies: &context.get::<bevy_rapier::RapierRigidBodySet>()?.bodies,
            colliders: &context.get::<bevy_rapier::RapierContextColliders>()?.colliders,
            joints: context.get()?,
        })
    }

    pub fn body(&self, world: &World, entity: Entity) -> Option<(raw::RigidBodyHandle, &'w raw::RigidBody)> {
        let handle = world.get::<bevy_rapier::RapierRigidBodyHandle>(entity)?.0;
        self.bodies.get(handle).filter(|body| entity_of(body.user_data) == entity).map(|body| (handle, body))
    }

    /// Whether Rapier would push these two colliders apart. `first` is on a dynamic body.
    /// The solver groups come apart from them, since a parked collider's own are cleared.
    pub fn collide(
        &self,
        first: &raw::Collider,
        first_solver: raw::InteractionGroups,
        second: &raw::Collider,
        second_solver: raw::InteractionGroups,
    ) -> bool {
        if first.is_sensor() || second.is_sensor() || first.parent() == second.parent() {
            return false;
        }
        let other = second
            .parent()
            .and_then(|body| self.bodies.get(body))
            .map_or(raw::RigidBodyType::Fixed, raw::RigidBody::body_type);
        let is_unjointed = |(first, second)| {
            self.joints
                .impulse_joints
                .joints_between(first, second)
                .all(|(_, joint)| joint.data.contacts_enabled)
        };
        first.collision_groups().test(second.collision_groups())
            && first_solver.test(second_solver)
            && (first.active_collision_types() | second.active_collision_types())
                .test(raw::RigidBodyType::Dynamic, other)
            && first.parent().zip(second.parent()).is_none_or(is_unjointed)
    }
}

/// The substeps, and all of Rapier's settings that a twin needs, as numbers.
pub(super) type SolverSettings = [f32; 16];
pub(super) fn solver_settings(substeps: usize, settings: &raw::IntegrationParameters) -> SolverSettings {
    [
        substeps as f32,
        settings.length_unit,
        settings.num_solver_iterations as f32,
        settings.num_internal_pgs_iterations as f32,
        settings.num_internal_stabilization_iterations as f32,
        settings.contact_softness.natural_frequency,
        settings.contact_softness.damping_ratio,
        settings.warmstart_coefficient,
        settings.normalized_allowed_linear_error,
        settings.normalized_max_corrective_velocity,
        settings.normalized_prediction_distance,
        settings.normalized_max_linear_velocity,
        settings.normalized_contact_recycle_distance,
        settings.contact_recycling.into(),
        settings.friction_in_bias_pass.into(),
        settings.warmstart_joints.into(),
    ]
}

/// The inverse of [`solver_settings`], for a step of so many seconds.
pub(super) fn solver_of(numbers: &[f32], step: f32) -> (usize, raw::IntegrationParameters) {
    let mut numbers = numbers.iter().copied();
    let mut next = || numbers.next().unwrap_or_default();
    let substeps = (next() as usize).max(1);
    let settings = raw::IntegrationParameters {
        dt: step / substeps as f32,
        length_unit: next(),
        num_solver_iterations: next() as usize,
        num_internal_pgs_iterations: next() as usize,
        num_internal_stabilization_iterations: next() as usize,
        contact_softness: raw::SpringCoefficients::new(next(), next()),
        warmstart_coefficient: next(),
        normalized_allowed_linear_error: next(),
        normalized_max_corrective_velocity: next(),
        normalized_prediction_distance: next(),
        normalized_max_linear_velocity: next(),
        normalized_contact_recycle_distance: next(),
        contact_recycling: next() != 0.0,
        friction_in_bias_pass: next() != 0.0,
        warmstart_joints: next() != 0.0,
        ..default()
    };
    (substeps, settings)
}

pub(super) fn substeps_of(mode: bevy_rapier::TimestepMode) -> usize {
    use bevy_rapier::TimestepMode::{Fixed, Interpolated, Variable};
    let (Fixed { substeps, .. } | Variable { substeps, .. } | Interpolated { substeps, .. }) = mode;
    substeps
}

/// The order of `Joint::axes` and `Body::locked`.
pub(super) const JOINT_AXES: [raw::JointAxesMask; 3] =
    [raw::JointAxesMask::LIN_X, raw::JointAxesMask::LIN_Y, raw::JointAxesMask::ANG_X];
pub(super) const BODY_AXES: [raw::LockedAxes; 3] = [
    raw::LockedAxes::TRANSLATION_LOCKED_X,
    raw::LockedAxes::TRANSLATION_LOCKED_Y,
    raw::LockedAxes::ROTATION_LOCKED_Z,
];

/// What a collider touches, and how, as numbers.
pub(super) fn filter_of(collider: &raw::Collider) -> Vec<u32> {
    let groups = |groups: raw::InteractionGroups| {
        [groups.memberships.bits(), groups.filter.bits(), groups.test_mode as u32]
    };
    let rules = [collider.friction_combine_rule() as u32, collider.restitution_combine_rule() as u32];
    let types = [collider.active_collision_types().bits().into()];
    [&groups(collider.collision_groups())[..], &groups(collider.solver_groups()), &rules, &types].concat()
}

/// The inverse of [`filter_of`].
pub(super) fn filtered(builder: raw::ColliderBuilder, filter: &[u32]) -> raw::ColliderBuilder {
    use raw::CoefficientCombineRule::{Average, ClampedSum, GeometricMean, Max, Min, Multiply};
    let mut words = filter.iter().copied();
    let mut next = || words.next().unwrap_or_default();
    let mut groups = || {
        let memberships = raw::Group::from_bits_retain(next());
        let filter = raw::Group::from_bits_retain(next());
        let mode = if next() == 0 { raw::InteractionTestMode::And } else { raw::InteractionTestMode::Or };
        raw::InteractionGroups::new(memberships, filter, mode)
    };
    let rule = |word: u32| {
        [Average, Min, Multiply, Max, ClampedSum, GeometricMean].into_iter().find(|&rule| rule as u32 == word)
    };
    builder
        .collision_groups(groups())
        .solver_groups(groups())
        .friction_combine_rule(rule(next()).unwrap_or_default())
        .restitution_combine_rule(rule(next()).unwrap_or_default())
        .active_collision_types(raw::ActiveCollisionTypes::from_bits_retain(next() as u16))
}

/// Leaves a sleeping body asleep, and one that is far from it untouched, since Rapier revisits what is written.
pub(super) fn put_off_sleep(bodies: &mut raw::RigidBodySet, handle: raw::RigidBodyHandle) {
    /// In seconds: well short of the half second after which Rapier puts it to sleep.
    const DROWSY: f32 = 0.1;
    let is_drowsy =
        |body: &raw::RigidBody| !body.is_sleeping() && body.activation().time_since_can_sleep > DROWSY;
    if bodies.get(handle).is_some_and(is_drowsy) {
        bodies[handle].wake_up(true);
    }
}
