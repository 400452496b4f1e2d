//! A blueprint in a private Rapier world.

use bevy::prelude::*;
use bevy_rapier2d::rapier::prelude as raw;

use super::convert::{
    BODY_AXES, JOINT_AXES, filtered, force_on, pose_of, raw_pose, set_force, solver_of, state_of,
};
use crate::mechanism::blueprint::{Blueprint, Body, Joint, Mobility, Shape};
use crate::mechanism::plane::{BodyState, Force, Pose};
use crate::mechanism::twin::Twin;

pub(super) struct RapierTwin {
    world: raw::PhysicsWorld,
    substeps: usize,
    anchor: raw::RigidBodyHandle,
    bodies: Vec<raw::RigidBodyHandle>,
}

impl RapierTwin {
    pub fn new(blueprint: &Blueprint, step: f32, frame: Pose, states: &[BodyState]) -> Self {
        let (substeps, integration_parameters) = solver_of(&blueprint.solver, step);
        let mut world = raw::PhysicsWorld { gravity: blueprint.gravity, integration_parameters, ..default() };
        let anchor = match blueprint.anchor {
            Mobility::Fixed => raw::RigidBodyBuilder::fixed(),
            Mobility::ByPosition => raw::RigidBodyBuilder::kinematic_position_based(),
            Mobility::ByVelocity => raw::RigidBodyBuilder::kinematic_velocity_based(),
        };
        let anchor = world.insert_body(anchor.pose(raw_pose(frame)).can_sleep(false));
        let insert = |(body, state): (&Body, &BodyState)| {
            let handle = world.insert_body(raw_body(body, state));
            for collider in body.shapes.iter().filter_map(raw_collider) {
                world.colliders.insert_with_parent(collider, handle, &mut world.bodies);
            }
            handle
        };
        let bodies: Vec<_> = blueprint.bodies.iter().zip(states).map(insert).collect();
        for joint in blueprint.joints_by_rank() {
            let [first, second] = joint.ends.map(|end| end.holder.body().map_or(anchor, |body| bodies[body]));
            world.impulse_joints.insert(first, second, raw_joint(joint), true);
        }
        Self { world, substeps, anchor, bodies }
    }
}

impl Twin for RapierTwin {
    fn read(&self, states: &mut Vec<BodyState>) {
        states.clear();
        states.extend(self.bodies.iter().map(|&body| state_of(&self.world.bodies[body])));
    }

    fn set_velocities(&mut self, states: &[BodyState]) {
        for (&body, state) in self.bodies.iter().zip(states) {
            self.world.bodies[body].set_linvel(state.linear, true);
            self.world.bodies[body].set_angvel(state.angular, true);
        }
    }

    fn step(&mut self, frame: Pose, forces: &[Force]) {
        let bodies = &mut self.world.bodies;
        match bodies[self.anchor].body_type() {
            raw::RigidBodyType::KinematicPositionBased => {
                bodies[self.anchor].set_next_kinematic_position(raw_pose(frame))
            }
            raw::RigidBodyType::KinematicVelocityBased => {
                let step = self.world.integration_parameters.dt * self.substeps as f32;
                let motion = BodyState::between(pose_of(bodies[self.anchor].position()), frame, step);
                bodies[self.anchor].set_linvel(motion.linear, true);
                bodies[self.anchor].set_angvel(motion.angular, true);
            }
            _ => {}
        }
        for (&body, &force) in self.bodies.iter().zip(forces) {
            // Any edit makes Rapier assemble its joints again.
            if force_on(&bodies[body]) != force {
                set_force(&mut bodies[body], force);
            }
        }
        (0..self.substeps).for_each(|_| self.world.step());
    }
}

fn raw_body(body: &Body, state: &BodyState) -> raw::RigidBodyBuilder {
    let locked = BODY_AXES.into_iter().zip(body.locked).filter_map(|(axis, locked)| locked.then_some(axis));
    raw::RigidBodyBuilder::dynamic()
        .pose(raw_pose(state.pose))
        .linvel(state.linear)
        .angvel(state.angular)
        .additional_mass_properties(raw::MassProperties::new(body.center_of_mass, body.mass, body.inertia))
        .linear_damping(body.linear_damping)
        .angular_damping(body.angular_damping)
        .gravity_scale(body.gravity_scale)
        .locked_axes(locked.collect())
        .dominance_group(body.dominance)
        .additional_solver_iterations(body.extra_iterations)
        .can_sleep(false)
}

fn raw_collider(shape: &Shape) -> Option<raw::ColliderBuilder> {
    let builder = match shape.points[..] {
        [center] => raw::ColliderBuilder::ball(shape.border).translation(center),
        [first, second] => raw::ColliderBuilder::capsule_from_endpoints(first, second, shape.border),
        [first, second, third, fourth]
            if first + third == second + fourth && (second - first).dot(fourth - first) == 0.0 =>
        {
            let along = second - first;
            let across = fourth - first;
            let pose = raw::Pose::new((first + third) / 2.0, along.to_angle());
            raw::ColliderBuilder::cuboid(along.length() / 2.0, across.length() / 2.0)
                .position(pose)
                .contact_skin(shape.border)
        }
        _ => raw::ColliderBuilder::convex_hull(&shape.points)?.contact_skin(shape.border),
    };
    Some(
        filtered(builder, &shape.filter).density(0.0).friction(shape.friction).restitution(shape.restitution),
    )
}

fn raw_joint(joint: &Joint) -> raw::GenericJoint {
    let mut data = raw::GenericJoint {
        local_frame1: raw_pose(joint.ends[0].frame),
        local_frame2: raw_pose(joint.ends[1].frame),
        softness: raw::SpringCoefficients::new(joint.softness[0], joint.softness[1]),
        contacts_enabled: joint.contacts,
        ..default()
    };
    data.coupled_axes.set(raw::JointAxesMask::LIN_AXES, joint.by_distance);
    for (index, (axis, mask)) in joint.axes.iter().zip(JOINT_AXES).enumerate() {
        data.locked_axes.set(mask, axis.locked);
        data.limit_axes.set(mask, axis.limits.is_some());
        data.motor_axes.set(mask, axis.motor.is_some());
        data.limits[index] = axis.limits.map_or_else(default, Into::into);
        data.motors[index] = axis.motor.map_or_else(default, |motor| raw::JointMotor {
            target_pos: motor.position,
            target_vel: motor.velocity,
            stiffness: motor.stiffness,
            damping: motor.damping,
            max_force: motor.most_force,
            impulse: 0.0,
            model: if motor.by_force {
                raw::MotorModel::ForceBased
            } else {
                raw::MotorModel::AccelerationBased
            },
        });
    }
    data
}
