//! A tree on Rapier's multibody joints. Impulse joints would give way wherever a body is light beside its load.
//!
//! Rapier has the inertia, gravity, contacts, the joints that rest on their limits, and dry friction. Its springs and motors are
//! of the first order, and it ignores a link's own damping, so those come as forces.

use bevy::math::Vec2;
use bevy_rapier2d::rapier::prelude as raw;
use nalgebra::DVector;

use crate::base::limits::MECHANISM_BODIES;
use crate::mechanism::collision::TOUCH;
use crate::mechanism::described::{CONTACT_SPRING, FASTEST_PUSH_OUT};
use crate::mechanism::engine_batch::Pace;
use crate::mechanism::limits::contacts;
use crate::mechanism::plane::Force;
use crate::mechanism::tree::{JointKind, Limb, Motion, Tree, along};
use crate::rapier::convert::{force_on, set_force};

/// What acts on a tree over one step. Each list has an entry for each limb.
#[derive(Default)]
pub(super) struct Loads {
    pub motions: Vec<Motion>,
    pub forces: Vec<Force>,
    /// The half of each joint's damping that is to act on the rate at the step's end. The other half is in `forces`.
    pub dampings: Vec<f32>,
    pub frictions: Vec<f32>,
}

impl Loads {
    /// Adds a force along one of a limb's coordinates, and its reaction on the parent.
    pub fn exert(&mut self, tree: &Tree, limb: usize, coordinate: usize, force: f32) {
        let force = force * tree.limbs[limb].sense;
        tree.push(&mut self.forces, limb, coordinate, force, || self.motions[limb].turned([1.0, 0.0]).into());
        if let Limb { kind: JointKind::Hinge, parent: Some(parent), .. } = tree.limbs[limb] {
            self.forces[parent].torque -= force;
        }
    }
}

pub(super) fn new_world(pace: Pace, has_contacts: bool) -> raw::PhysicsWorld {
    let softness = raw::SpringCoefficients::new(CONTACT_SPRING[0], CONTACT_SPRING[1]);
    let integration_parameters = raw::IntegrationParameters {
        dt: pace.seconds / pace.steps as f32,
        num_solver_iterations: pace.substeps,
        num_internal_pgs_iterations: pace.passes,
        num_internal_stabilization_iterations: if has_contacts { pace.passes } else { 0 },
        contact_softness: softness,
        static_contact_softness: softness,
        normalized_max_corrective_velocity: FASTEST_PUSH_OUT,
        normalized_prediction_distance: TOUCH,
        friction_in_bias_pass: true,
        // It would make a tick depend on the one before.
        contact_recycling: false,
        max_ccd_substeps: 0,
        ..Default::default()
    };
    // Each body scales this to its own mechanism's gravity.
    raw::PhysicsWorld { gravity: Vec2::NEG_Y, integration_parameters, ..Default::default() }
}

pub(super) struct Multibody {
    index: raw::MultibodyIndex,
    /// One for each limb. Link 0 is the ground.
    pub bodies: Vec<raw::RigidBodyHandle>,
    /// For each coordinate, the factor to Rapier's, all of whose angles are anticlockwise.
    senses: Vec<f32>,
    /// Unless something can touch, nothing depends on where a root is, and far from the origin its levers would lose
    /// their digits.
    hides_roots: bool,
}

fn free_axis(limb: &Limb) -> raw::JointAxis {
    if limb.kind == JointKind::Hinge { raw::JointAxis::AngX } else { raw::JointAxis::LinX }
}

fn joint_of(limb: &Limb, is_hidden: bool) -> raw::GenericJoint {
    let locked_axes = match limb.kind {
        JointKind::Free => return raw::GenericJoint::default(),
        JointKind::Weld => raw::JointAxesMask::all(),
        JointKind::Hinge | JointKind::Slider => raw::JointAxesMask::all() - free_axis(limb).into(),
    };
    let turn = raw::Rotation::from_cos_sin_unchecked(limb.heading.x, limb.heading.y);
    let mount = if is_hidden { Vec2::ZERO } else { limb.mount.into() };
    raw::GenericJoint {
        local_frame1: raw::Pose::from_parts(mount, turn),
        local_frame2: raw::Pose::from_parts(-Vec2::from(limb.centre), turn),
        locked_axes,
        // A limit only stops a joint. It is not Rapier that puts one back.
        softness: raw::SpringCoefficients::new(0.0, 1.0),
        ..Default::default()
    }
}

/// A limb's positions as Rapier is shown them.
fn shown(limb: &Limb, positions: &[f32], is_hidden: bool) -> [f32; 3] {
    let mut shown = [0.0; 3];
    for (shown, coordinate) in shown.iter_mut().zip(limb.coordinates()) {
        if !is_hidden || limb.angle_coordinate() == Some(coordinate) {
            *shown = limb.sense * positions[coordinate];
        }
    }
    shown
}

fn joint_at(limb: &Limb, positions: &[f32], friction: f32, is_hidden: bool) -> raw::MultibodyJoint {
    let shown = shown(limb, positions, is_hidden);
    let mut data = joint_of(limb, is_hidden);
    if let Some(limits) = limb.limits {
        // Rapier's limit acts only on a joint that is past it.
        let mut sides = contacts(limits, positions[limb.coordinate]);
        sides.rotate_left(usize::from(limb.sense < 0.0));
        let [is_low, is_high] = sides;
        let hair = f32::EPSILON * shown[0].abs().max(f32::EPSILON);
        let low = if is_low { shown[0] + hair } else { f32::MIN };
        data.set_limits(free_axis(limb), [low, if is_high { shown[0] - hair } else { f32::MAX }]);
    }
    if limb.friction > 0.0 {
        data.set_motor(free_axis(limb), 0.0, 0.0, 0.0, 0.0).set_motor_max_force(free_axis(limb), friction);
    }
    let mut joint = raw::MultibodyJoint::new(data, false);
    joint.apply_displacement(&shown);
    joint
}

impl Multibody {
    pub fn new(world: &mut raw::PhysicsWorld, tree: &Tree) -> Self {
        // With a shared ground, all the copies would be one multibody.
        let ground = world.insert_body(raw::RigidBodyBuilder::fixed());
        let mut bodies = Vec::new();
        let hides_roots = !tree.has_contacts();
        for limb in &tree.limbs {
            let parent = limb.parent.map_or(ground, |parent| bodies[parent]);
            let body = world.insert_body(raw::RigidBodyBuilder::dynamic().can_sleep(false));
            world.insert_multibody_joint(parent, *bodies.push_mut(body), joint_of(limb, false));
        }
        let link =
            world.multibody_joints.rigid_body_link(ground).expect("a tree has a limb, joined to the ground");
        let senses = tree.limbs.iter().flat_map(|limb| limb.coordinates().map(|_| limb.sense)).collect();
        let multibody = Self { index: link.multibody, bodies, senses, hides_roots };
        // Until this is done, the ground has coordinates of its own.
        multibody.raw_mut(&mut world.multibody_joints).forward_kinematics(&world.bodies, true);
        multibody.weigh(world, tree);
        multibody
    }

    fn raw<'w>(&self, world: &'w raw::PhysicsWorld) -> &'w raw::Multibody {
        &world.multibody_joints[self.index]
    }

    fn raw_mut<'w>(&self, joints: &'w mut raw::MultibodyJointSet) -> &'w mut raw::Multibody {
        joints.get_multibody_mut_internal(self.index).expect("no multibody is ever removed")
    }

    /// Gives the bodies another tree's numbers.
    pub fn weigh(&self, world: &mut raw::PhysicsWorld, tree: &Tree) {
        for (limb, &body) in tree.limbs.iter().zip(&self.bodies) {
            let body = &mut world.bodies[body];
            body.set_additional_mass_properties(
                raw::MassProperties::new(Vec2::ZERO, limb.mass, limb.inertia),
                false,
            );
            body.set_gravity_scale(tree.gravity, false);
            let armature = self.raw_mut(&mut world.multibody_joints).armature_mut();
            armature.as_mut_slice()[limb.coordinates()].fill(limb.armature);
        }
    }

    /// Sets all that the coming step depends on.
    pub fn load(&self, world: &mut raw::PhysicsWorld, tree: &Tree, state: &[f32], loads: &Loads) {
        let (positions, rates) = state.split_at(state.len() / 2);
        let multibody = self.raw_mut(&mut world.multibody_joints);
        let rates = rates.iter().zip(&self.senses).map(|(rate, sense)| rate * sense);
        multibody.generalized_velocity_mut().iter_mut().zip(rates).for_each(|(own, rate)| *own = rate);
        for (limb, &damping) in tree.limbs.iter().zip(&loads.dampings) {
            multibody.damping_mut().as_mut_slice()[limb.coordinates()].fill(damping);
        }
        for ((link, limb), &friction) in multibody.links_mut().skip(1).zip(&tree.limbs).zip(&loads.frictions)
        {
            link.joint = joint_at(limb, positions, friction, self.hides_roots && limb.parent.is_none());
        }
        for (&body, &force) in self.bodies.iter().zip(&loads.forces) {
            // Rapier disables a body whose step was not finite, and any edit costs it time.
            if force_on(&world.bodies[body]) != force || !world.bodies[body].is_enabled() {
                world.bodies[body].set_enabled(true);
                set_force(&mut world.bodies[body], force);
            }
        }
    }

    pub fn rates(&self, world: &raw::PhysicsWorld) -> impl Iterator<Item = f32> {
        self.raw(world).generalized_velocity().into_iter().zip(&self.senses).map(|(rate, sense)| rate * sense)
    }

    /// How much farther each coordinate went in the last step than its rate tells, to undo overlaps. `positions` are
    /// those that it was loaded with.
    pub fn push_outs(
        &self,
        world: &raw::PhysicsWorld,
        tree: &Tree,
        positions: &[f32],
    ) -> impl Iterator<Item = f32> {
        let links = self.raw(world).links().skip(1).zip(&tree.limbs);
        let reached = links.flat_map(|(link, limb)| {
            let first = if limb.kind == JointKind::Hinge { 2 } else { 0 };
            (first..first + limb.kind.coordinates()).map(|axis| limb.sense * link.joint.coords()[axis])
        });
        let seconds = world.integration_parameters.dt;
        let moves = reached.zip(positions).zip(self.rates(world));
        moves.map(move |((reached, start), rate)| reached - (start + rate * seconds))
    }

    /// What each rate gains from a unit impulse on a coordinate, as of the last step.
    pub fn response(&self, world: &raw::PhysicsWorld, coordinate: usize) -> DVector<f32> {
        let multibody = self.raw(world);
        let mut column = DVector::from_fn(multibody.ndofs(), |row, _| f32::from(row == coordinate));
        // Before a world's first step Rapier has no masses, and a blow moves only its own joint.
        if multibody.inv_augmented_mass().lu_internal().nrows() == column.len() {
            multibody.inv_augmented_mass().solve_mut(&mut column);
        }
        column
            .iter_mut()
            .zip(&self.senses)
            .for_each(|(gain, sense)| *gain *= sense * self.senses[coordinate]);
        column
    }
}

/// Rapier takes the centrifugal and Coriolis forces at about the rates of a step's end, which loses energy. This adds the
/// difference to those of its middle, given what each rate will gain.
pub(super) fn centre_coriolis_forces(tree: &Tree, midpoint: &[f32], gains: &[f32], loads: &mut Loads) {
    // For each limb: what its spin gains, and the excess in the acceleration of its centre of mass.
    let mut known = [(0.0, Vec2::ZERO); MECHANISM_BODIES as usize];
    for (index, limb) in tree.limbs.iter().enumerate() {
        let motion = &loads.motions[index];
        let (carried, mut excess) = limb.parent.map_or((0.0, Vec2::ZERO), |parent| known[parent]);
        let spin_gain = carried + limb.angle_coordinate().map_or(0.0, |angle| limb.sense * gains[angle]);
        let axis = Vec2::from(motion.turned(along(limb.heading, 1.0)));
        if let Some(parent) = limb.parent {
            let mut to_joint = Vec2::from(loads.motions[parent].turned(limb.mount));
            if limb.kind == JointKind::Slider {
                let rate = midpoint[gains.len() + limb.coordinate];
                to_joint += midpoint[limb.coordinate] * axis;
                excess += (2.0 * carried * rate + motion.spin * gains[limb.coordinate]) * axis.perp();
            }
            excess -= motion.spin * carried * to_joint;
        }
        if limb.kind != JointKind::Free {
            excess -= motion.spin * spin_gain * Vec2::from(motion.turned(limb.centre));
        }
        loads.forces[index].linear += limb.mass * excess;
        known[index] = (spin_gain, excess);
    }
}
