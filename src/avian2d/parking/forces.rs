//! Adds up what `Forces` and the `Constant…` components are about to do to a body.

use avian2d::dynamics::integrator::{VelocityIntegrationData, pre_process_velocity_increments};
use avian2d::dynamics::rigid_body::forces::AccumulatedLocalAcceleration;
use avian2d::dynamics::solver::SolverDiagnostics;
use avian2d::dynamics::solver::solver_body::SolverBody;
use avian2d::prelude::*;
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
    (Maybe<ConstantForce>, Maybe<ConstantLinearAcceleration>),
    (Maybe<ConstantLocalForce>, Maybe<ConstantLocalLinearAcceleration>),
    (Maybe<ConstantTorque>, Maybe<ConstantAngularAcceleration>),
);

/// Forces and accelerations: in the world, in the body's frame, and about its centre.
#[derive(Default)]
struct Push {
    world: (Vec2, Vec2),
    local: (Vec2, Vec2),
    angular: (f32, f32),
}

impl Push {
    #[inline]
    fn passing(pushes: &VelocityIntegrationData, local: &AccumulatedLocalAcceleration) -> Self {
        Self {
            world: (Vec2::ZERO, pushes.linear_increment),
            local: (Vec2::ZERO, local.linear),
            angular: (0.0, pushes.angular_increment),
        }
    }

    #[inline]
    fn and(
        mut self,
        (world, local, angular): <Constants as bevy::ecs::query::QueryData>::Item<'_, '_>,
    ) -> Self {
        self.world.0 += world.0.map_or(Vec2::ZERO, |force| force.0);
        self.world.1 += world.1.map_or(Vec2::ZERO, |acceleration| acceleration.0);
        self.local.0 += local.0.map_or(Vec2::ZERO, |force| force.0);
        self.local.1 += local.1.map_or(Vec2::ZERO, |acceleration| acceleration.0);
        self.angular.0 += angular.0.map_or(0.0, |torque| torque.0);
        self.angular.1 += angular.1.map_or(0.0, |acceleration| acceleration.0);
        self
    }

    #[inline]
    fn force(&self, (mass, inertia, rotation): (&ComputedMass, &ComputedAngularInertia, &Rotation)) -> Force {
        let (mut linear, mut torque) = (self.world.0, self.angular.0);
        // Masses are kept as their inverses, and most bodies need no division.
        if (self.world.1, self.local) != default() {
            linear += mass.value() * self.world.1 + rotation * (self.local.0 + mass.value() * self.local.1);
        }
        if self.angular.1 != 0.0 {
            torque += inertia.value() * self.angular.1;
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
        (Entity, Read<RigidBody>, Inertia, Passing, Read<LinearVelocity>, Read<AngularVelocity>),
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
    let (parking, parked) = (parking.into_inner(), parked.into_inner());
    for (parts, inertias, (pushes, local), (world, own, angular)) in
        swapped.contiguous_iter().into_iter().flatten()
    {
        for (row, &part) in parts.iter().enumerate() {
            let constants = (
                (at(world.0, row), at(world.1, row)),
                (at(own.0, row), at(own.1, row)),
                (at(angular.0, row), at(angular.1, row)),
            );
            let push = Push::passing(&pushes[row], &local[row]).and(constants);
            if parked.set_force(part, push.force((&inertias.0[row], &inertias.1[row], &inertias.2[row]))) {
                part.prop().into_iter().for_each(|prop| parked.props[prop].pushed = true);
            }
        }
    }
    parking.applied.clear();
    awake.iter().for_each(|(entity, kind, inertia, (pushes, local), linear, angular)| {
        let force = Push::passing(pushes, local).force(inertia);
        if kind.is_dynamic() && force != Force::default() {
            parking.applied.insert(entity, force);
        } else if kind.is_kinematic() && (linear.0, angular.0) != default() {
            parking.driven.insert(entity);
        }
    });
}

type Integrated = (
    Read<RigidBody>,
    &'static mut VelocityIntegrationData,
    Maybe<LinearDamping>,
    Maybe<AngularDamping>,
    Maybe<GravityScale>,
    Maybe<LockedAxes>,
);

/// Avian readies gravity and damping for every body, also those that it will not step.
pub(super) fn ready_awake_bodies(
    mut bodies: Query<Integrated, Or<(Without<Part>, With<SolverBody>)>>,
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

pub(in crate::avian2d) fn observe(world: &World, members: &Members, seen: &mut Observation) -> Option<()> {
    seen.states.clear();
    seen.forces.clear();
    seen.asleep = false;
    for &entity in &members.bodies {
        let body = world.get_entity(entity).ok()?;
        let constant = Push::default()
            .and(body.get_components::<Constants>().ok()?)
            .force(body.get_components::<Inertia>().ok()?);
        let applied = world.resource::<ParkingState>().applied.get(&entity).copied().unwrap_or_default();
        seen.states.push(state_of(body)?);
        seen.forces.push(Force {
            linear: constant.linear + applied.linear,
            torque: constant.torque + applied.torque,
        });
        seen.asleep |= body.contains::<Sleeping>();
    }
    seen.anchor = state_of(world.get_entity(*members.anchors.first()?).ok()?)?.pose;
    Some(())
}
