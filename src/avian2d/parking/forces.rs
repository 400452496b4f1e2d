//! Adds up what `Forces` and the `Constant…` components are about to do to a body.

use avian2d::dynamics::integrator::{VelocityIntegrationData, pre_process_velocity_increments};
use avian2d::dynamics::rigid_body::forces::AccumulatedLocalAcceleration;
use avian2d::dynamics::solver::SolverDiagnostics;
use avian2d::dynamics::solver::solver_body::SolverBody;
use avian2d::prelude::*;
use bevy::ecs::change_detection::ContiguousMut;
use bevy::ecs::query::QueryData;
use bevy::ecs::system::{SystemParam, SystemState};
use bevy::prelude::*;

use super::state::ParkingState;
use crate::avian2d::convert::state_of;
use crate::mechanism::plane::Force;
use crate::props::engine::Observation;
use crate::props::parked::{Parked, Part};
use crate::props::survey::Members;

type Read<T> = &'static T;
type Maybe<T> = Option<&'static T>;
type Inertia = (Read<ComputedMass>, Read<ComputedAngularInertia>, Read<Rotation>);
type Passing = (Read<VelocityIntegrationData>, Read<AccumulatedLocalAcceleration>);
type Constants = (
    Maybe<ConstantForce>,
    Maybe<ConstantLinearAcceleration>,
    Maybe<ConstantLocalForce>,
    Maybe<ConstantLocalLinearAcceleration>,
    Maybe<ConstantTorque>,
    Maybe<ConstantAngularAcceleration>,
);

/// The local ones are in the body's frame, and the other linear ones in the world.
#[derive(Default)]
struct Push {
    force: Vec2,
    acceleration: Vec2,
    local_force: Vec2,
    local_acceleration: Vec2,
    torque: f32,
    angular_acceleration: f32,
}

impl Push {
    #[inline]
    fn passing(pushes: &VelocityIntegrationData, local: &AccumulatedLocalAcceleration) -> Self {
        Self {
            acceleration: pushes.linear_increment,
            local_acceleration: local.linear,
            angular_acceleration: pushes.angular_increment,
            ..default()
        }
    }

    #[inline]
    fn and(mut self, constants: <Constants as QueryData>::Item<'_, '_>) -> Self {
        let (force, acceleration, local_force, local_acceleration, torque, angular_acceleration) = constants;
        self.force += force.map_or(Vec2::ZERO, |force| force.0);
        self.acceleration += acceleration.map_or(Vec2::ZERO, |acceleration| acceleration.0);
        self.local_force += local_force.map_or(Vec2::ZERO, |force| force.0);
        self.local_acceleration += local_acceleration.map_or(Vec2::ZERO, |acceleration| acceleration.0);
        self.torque += torque.map_or(0.0, |torque| torque.0);
        self.angular_acceleration += angular_acceleration.map_or(0.0, |acceleration| acceleration.0);
        self
    }

    #[inline]
    fn total(&self, mass: &ComputedMass, inertia: &ComputedAngularInertia, rotation: &Rotation) -> Force {
        let mut linear = self.force;
        let mut torque = self.torque;
        // Masses are kept as their inverses, and most bodies need no division.
        if self.acceleration != Vec2::ZERO
            || self.local_force != Vec2::ZERO
            || self.local_acceleration != Vec2::ZERO
        {
            linear += mass.value() * self.acceleration
                + rotation * (self.local_force + mass.value() * self.local_acceleration);
        }
        if self.angular_acceleration != 0.0 {
            torque += inertia.value() * self.angular_acceleration;
        }
        Force { linear, torque }
    }
}

#[derive(SystemParam)]
pub(super) struct Pushes<'w, 's> {
    parking: ResMut<'w, ParkingState>,
    parked: ResMut<'w, Parked>,
    swapped: Query<'w, 's, (Read<Part>, Inertia, Passing, Constants), Without<SolverBody>>,
    awake: Query<
        'w,
        's,
        (
            Entity,
            Read<RigidBody>,
            Inertia,
            Passing,
            Read<LinearVelocity>,
            Read<AngularVelocity>,
            Has<CustomPositionIntegration>,
        ),
        With<SolverBody>,
    >,
}

/// `observe` needs these known to the world, also where Avian has been paused from the start.
pub(super) fn register(world: &mut World) {
    world.query::<Constants>();
}

/// Before the step: notes the forces on parked props, and what awake ones will not remember.
pub(super) fn take(world: &mut World, state: &mut SystemState<Pushes>) {
    let Ok(Pushes { parking, parked, swapped, awake }) = state.get_mut(world) else { return };
    let parking = parking.into_inner();
    let parked = parked.into_inner();
    for (parts, (masses, inertias, rotations), (pushes, local), constants) in
        swapped.contiguous_iter().into_iter().flatten()
    {
        let (forces, accelerations, local_forces, local_accelerations, torques, angular_accelerations) =
            constants;
        for (row, &part) in parts.iter().enumerate() {
            let constants = (
                at(forces, row),
                at(accelerations, row),
                at(local_forces, row),
                at(local_accelerations, row),
                at(torques, row),
                at(angular_accelerations, row),
            );
            let push = Push::passing(&pushes[row], &local[row]).and(constants);
            if parked.set_force(part, push.total(&masses[row], &inertias[row], &rotations[row]))
                && let Some(prop) = part.prop()
            {
                parked.props[prop].pushed = true;
            }
        }
    }
    parking.applied.clear();
    parking.awake_bodies = 0;
    awake.iter().for_each(
        |(entity, kind, (mass, inertia, rotation), (pushes, local), linear, angular, moves_itself)| {
            parking.awake_bodies += 1;
            let force = Push::passing(pushes, local).total(mass, inertia, rotation);
            if kind.is_dynamic() && force != Force::default() {
                parking.applied.insert(entity, force);
            } else if kind.is_kinematic() && !moves_itself && (linear.0 != Vec2::ZERO || angular.0 != 0.0) {
                parking.moved_by_velocity.insert(entity);
            }
        },
    );
}

/// Avian adds gravity and the constant forces to this, and clears it only for its solver's bodies.
pub(super) fn clear(mut bodies: Query<(&Part, &mut VelocityIntegrationData), Without<SolverBody>>) {
    for (parts, pushes) in bodies.contiguous_iter_mut().into_iter().flatten() {
        let pushes = ContiguousMut::bypass_change_detection_split(pushes).0;
        for (_, pushes) in parts.iter().zip(pushes).filter(|(part, _)| part.body().is_some()) {
            pushes.linear_increment = Vec2::ZERO;
            pushes.angular_increment = 0.0;
        }
    }
}

type Integrated = (
    Read<RigidBody>,
    &'static mut VelocityIntegrationData,
    Maybe<LinearDamping>,
    Maybe<AngularDamping>,
    Maybe<GravityScale>,
    Maybe<LockedAxes>,
);

/// A body that was once parked keeps its `Part`, and has no `SolverBody` while it sleeps or is disabled. Unless Avian
/// readies it even then, its constant forces add up and strike it when it wakes.
type MayBeAvians = Or<(Without<Part>, With<SolverBody>, With<Sleeping>, With<RigidBodyDisabled>)>;

/// Avian readies gravity and damping for every body, also those that it will not step.
pub(super) fn ready_unparked_bodies(
    mut bodies: Query<Integrated, MayBeAvians>,
    gravity: Res<Gravity>,
    time: Res<Time<Substeps>>,
    diagnostics: ResMut<SolverDiagnostics>,
) {
    pre_process_velocity_increments(bodies.transmute_lens().query(), gravity, time, diagnostics);
}

#[inline]
fn at<T>(column: Option<&[T]>, row: usize) -> Option<&T> {
    column?.get(row)
}

pub(in crate::avian2d) fn observe(
    world: &World,
    members: &Members,
    observation: &mut Observation,
) -> Option<()> {
    observation.states.clear();
    observation.forces.clear();
    observation.asleep = false;
    for &entity in &members.bodies {
        let body = world.get_entity(entity).ok()?;
        let (mass, inertia, rotation) = body.get_components::<Inertia>().ok()?;
        let constant =
            Push::default().and(body.get_components::<Constants>().ok()?).total(mass, inertia, rotation);
        let applied = world.resource::<ParkingState>().applied.get(&entity).copied().unwrap_or_default();
        observation.states.push(state_of(body)?);
        observation.forces.push(Force {
            linear: constant.linear + applied.linear,
            torque: constant.torque + applied.torque,
        });
        observation.asleep |= body.contains::<Sleeping>();
    }
    observation.anchor = state_of(world.get_entity(*members.anchors.first()?).ok()?)?.pose;
    Some(())
}
