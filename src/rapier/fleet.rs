//! Actuated mechanisms in a private Rapier world. With no colliders, the copies all stand in one place.

use bevy::math::Vec2;
use bevy_rapier2d::rapier::prelude as raw;

use super::convert::{force_on, set_force};
use crate::mechanism::fleet::{Fleet, FleetMaker, Pace};
use crate::mechanism::plane::Force;
use crate::mechanism::statics::Stance;
use crate::mechanism::tree::{Drag, Drive, JointKind, Limb, Spring, Tree};

struct RapierFleet {
    world: raw::PhysicsWorld,
    ground: raw::RigidBodyHandle,
    steps: usize,
    copies: Vec<Replica>,
    forces: Vec<Force>,
}

struct Replica {
    tree: Tree,
    bodies: Vec<raw::RigidBodyHandle>,
    /// For each limb that has one.
    joints: Vec<Option<raw::ImpulseJointHandle>>,
    /// For each drive that is a servo: a second joint with only a motor, since the first has the limb's spring.
    servos: Vec<Option<raw::ImpulseJointHandle>>,
    actions: Vec<f32>,
    pushes: Vec<f32>,
}

/// Builds fleets from a tree alone.
#[derive(Debug)]
pub(crate) struct FromTree;

impl FleetMaker for FromTree {
    fn fleet(&self, tree: &Tree, pace: Pace, copies: usize) -> Box<dyn Fleet> {
        let integration_parameters = raw::IntegrationParameters {
            dt: pace.seconds / pace.steps as f32,
            num_solver_iterations: pace.substeps,
            num_internal_pgs_iterations: pace.passes,
            max_ccd_substeps: 0,
            ..Default::default()
        };
        // Each body scales this to its own mechanism's gravity.
        let mut world =
            raw::PhysicsWorld { gravity: Vec2::NEG_Y, integration_parameters, ..Default::default() };
        let ground = world.insert_body(raw::RigidBodyBuilder::fixed());
        let mut fleet =
            RapierFleet { world, ground, steps: pace.steps, copies: Vec::new(), forces: Vec::new() };
        for copy in 0..copies {
            fleet.add_copy(tree);
            fleet.place(copy, tree, &vec![0.0; 2 * tree.coordinates()]);
        }
        Box::new(fleet)
    }
}

impl RapierFleet {
    fn add_copy(&mut self, tree: &Tree) {
        let body = |index: usize| {
            // Without this Rapier holds a body to an eighth of a turn in each step.
            let builder = raw::RigidBodyBuilder::dynamic().can_sleep(false).allow_fast_rotation(true);
            self.world
                .insert_body(builder.locked_axes(rail_of(tree, index).unwrap_or(raw::LockedAxes::empty())))
        };
        let bodies: Vec<_> = (0..tree.limbs.len()).map(body).collect();
        let mut join = |index: usize| {
            let parent = tree.limbs[index].parent.map_or(self.ground, |parent| bodies[parent]);
            self.world.impulse_joints.insert(parent, bodies[index], raw::GenericJoint::default(), true)
        };
        let needs_joint =
            |index: usize| tree.limbs[index].kind != JointKind::Free && rail_of(tree, index).is_none();
        let joints = (0..tree.limbs.len()).map(|index| needs_joint(index).then(|| join(index))).collect();
        let servo =
            |drive: &Drive| if let Drive::Servo { limb, .. } = drive { Some(join(*limb)) } else { None };
        let servos = tree.drives.iter().map(servo).collect();
        let actions = vec![0.0; tree.drives.len()];
        let mut replica = Replica { tree: tree.clone(), bodies, joints, servos, actions, pushes: Vec::new() };
        replica.rebuild(&mut self.world, tree);
        self.copies.push(replica);
    }
}

/// A plain slider on the ground needs no joint, which is cheaper and exact.
fn rail_of(tree: &Tree, index: usize) -> Option<raw::LockedAxes> {
    let limb = &tree.limbs[index];
    let is_plain = limb.spring == Spring::default() && limb.limits.is_none() && !tree.has_servo_on(index);
    let across = match limb.heading {
        Vec2 { y: 0.0, .. } => raw::LockedAxes::TRANSLATION_LOCKED_Y,
        Vec2 { x: 0.0, .. } => raw::LockedAxes::TRANSLATION_LOCKED_X,
        _ => return None,
    };
    (limb.kind == JointKind::Slider && limb.parent.is_none() && is_plain)
        .then_some(across | raw::LockedAxes::ROTATION_LOCKED)
}

fn free_axis(limb: &Limb) -> raw::JointAxis {
    if limb.kind == JointKind::Hinge { raw::JointAxis::AngX } else { raw::JointAxis::LinX }
}

/// A joint in a limb's place that locks nothing, and pulls like a spring towards `target`.
fn sprung_joint(limb: &Limb, spring: Spring, target: f32) -> raw::GenericJoint {
    let turn = raw::Rotation::from_cos_sin_unchecked(limb.heading.x, limb.heading.y);
    let mut joint = raw::GenericJoint {
        local_frame1: raw::Pose::from_parts(limb.mount.into(), turn),
        local_frame2: raw::Pose::from_parts(-limb.centre * limb.heading, turn),
        ..Default::default()
    };
    if spring != Spring::default() {
        joint.set_motor_model(free_axis(limb), raw::MotorModel::ForceBased);
        joint.set_motor(free_axis(limb), target, 0.0, spring.stiffness, spring.damping);
    }
    joint
}

fn heading_of(body: &raw::RigidBody) -> Vec2 {
    Vec2::new(body.rotation().re, body.rotation().im)
}

impl Replica {
    /// Gives the bodies and the joints another tree's numbers.
    fn rebuild(&mut self, world: &mut raw::PhysicsWorld, tree: &Tree) {
        self.tree.clone_from(tree);
        for ((limb, &body), joint) in tree.limbs.iter().zip(&self.bodies).zip(&self.joints) {
            let body = &mut world.bodies[body];
            body.set_additional_mass_properties(
                raw::MassProperties::new(Vec2::ZERO, limb.mass, limb.inertia),
                false,
            );
            body.set_gravity_scale(tree.gravity, false);
            body.set_linear_damping(limb.linear_damping);
            body.set_angular_damping(limb.angular_damping);
            if let Some(joint) = joint.and_then(|joint| world.impulse_joints.get_mut(joint, false)) {
                joint.data = sprung_joint(limb, limb.spring, limb.rest);
                joint.data.locked_axes = raw::JointAxesMask::all() - free_axis(limb).into();
                limb.limits.into_iter().for_each(|limits| _ = joint.data.set_limits(free_axis(limb), limits));
            }
        }
    }

    /// What is to push each body over the next step. Directions are those halfway through it.
    fn forces(&self, bodies: &raw::RigidBodySet, step: f32, forces: &mut Vec<Force>) {
        let body = |limb: usize| &bodies[self.bodies[limb]];
        let turn =
            |limb: usize| Vec2::from_angle(0.5 * step * body(limb).angvel()).rotate(heading_of(body(limb)));
        forces.clear();
        forces.extend(self.tree.limbs.iter().enumerate().map(|(index, limb)| {
            if limb.drag == Drag::default() {
                return Force::default();
            }
            let along = turn(index).rotate(limb.heading);
            let velocity = body(index).linvel();
            let linear = -limb.drag.along * along.dot(velocity) * along
                - limb.drag.across * along.perp_dot(velocity) * along.perp();
            Force { linear, torque: -limb.drag.turning * body(index).angvel() }
        }));
        for (drive, &action) in self.tree.drives.iter().zip(&self.actions) {
            match *drive {
                Drive::Joint { limb, coordinate } => {
                    self.tree.push(forces, limb, coordinate, action, || turn(limb));
                    if let Limb { kind: JointKind::Hinge, parent: Some(parent), .. } = self.tree.limbs[limb] {
                        forces[parent].torque -= action;
                    }
                }
                Drive::Thruster { limb, offset, heading } => {
                    forces[limb].linear += action * turn(limb).rotate(heading);
                    forces[limb].torque += action * Vec2::from(offset).perp_dot(heading);
                }
                Drive::Servo { .. } | Drive::Unknown => {}
            }
        }
        self.tree.push_all(forces, &self.pushes, turn);
    }
}

impl Fleet for RapierFleet {
    fn place(&mut self, copy: usize, tree: &Tree, state: &[f32]) {
        let replica = &mut self.copies[copy];
        if replica.tree != *tree {
            replica.rebuild(&mut self.world, tree);
        }
        for (&body, motion) in replica.bodies.iter().zip(tree.motions(state, 0.0)) {
            let body = &mut self.world.bodies[body];
            body.set_enabled(true);
            body.set_position(raw::Pose::new(motion.position.into(), motion.angle), false);
            body.set_linvel(motion.velocity.into(), false);
            body.set_angvel(motion.spin, false);
        }
    }

    fn drive(&mut self, copy: usize, actions: &[f32], pushes: &[f32]) {
        let replica = &mut self.copies[copy];
        replica.actions.copy_from_slice(actions);
        pushes.clone_into(&mut replica.pushes);
        for ((drive, servo), &target) in replica.tree.drives.iter().zip(&replica.servos).zip(actions) {
            if let Drive::Servo { limb, spring, most_force } = *drive
                && let Some(servo) = servo.and_then(|servo| self.world.impulse_joints.get_mut(servo, false))
            {
                let limb = &replica.tree.limbs[limb];
                servo.data = sprung_joint(limb, spring, target);
                servo.data.set_motor_max_force(free_axis(limb), most_force);
            }
        }
    }

    fn step(&mut self) {
        for _ in 0..self.steps {
            for replica in &self.copies {
                replica.forces(&self.world.bodies, self.world.integration_parameters.dt, &mut self.forces);
                for (&body, &force) in replica.bodies.iter().zip(&self.forces) {
                    // Any edit makes Rapier assemble its joints again.
                    if force_on(&self.world.bodies[body]) != force {
                        set_force(&mut self.world.bodies[body], force);
                    }
                }
            }
            self.world.step();
        }
    }

    fn read(&self, copy: usize, state: &mut [f32]) {
        let Replica { tree, bodies, .. } = &self.copies[copy];
        // Rapier disables a body whose step was not finite.
        if !bodies.iter().all(|&body| self.world.bodies[body].is_enabled()) {
            return state.fill(f32::NAN);
        }
        let stance = |limb: usize| {
            let body = &self.world.bodies[bodies[limb]];
            Stance {
                position: body.translation(),
                turn: heading_of(body),
                velocity: body.linvel(),
                spin: body.angvel(),
            }
        };
        tree.read_state(stance, state);
    }
}
