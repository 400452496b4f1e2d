//! Works out the impulses of a parked prop's joints from how its bodies move, by Newton's and Euler's laws.

use bevy::prelude::*;
use bevy_rapier2d::rapier::prelude as raw;

use super::joints::ParkedJoint;
use super::state::ParkingRecord;
use crate::mechanism::layout::{ANGLE, X, Y};
use crate::mechanism::plane::{BodyState, Force};
use crate::props::parked::Speeds;
use crate::rapier::convert::JOINT_AXES;

/// Each loop's share is found with the others' held, so many times over.
const SWEEPS: usize = 4;
/// A loop that is pulled straight could hold any tension, and is given little.
const RIDGE: f32 = 1e-5;

pub(super) struct PropStep<'a> {
    pub states: &'a [BodyState],
    pub forces: &'a [Force],
    pub gravity: Vec2,
    pub elapsed: f32,
}

/// A force, and its torque about a point.
#[derive(Clone, Copy)]
struct Load {
    point: Vec2,
    force: Vec2,
    torque: f32,
}

impl Load {
    fn add(&mut self, other: Self, sign: f32) {
        self.force += sign * other.force;
        self.torque += sign * (other.torque + (other.point - self.point).perp_dot(other.force));
    }
}

#[derive(Default)]
pub(super) struct Impulses {
    /// What each joint does to its outer end, and whether it lets that turn freely.
    loads: Vec<Load>,
    is_free: Vec<bool>,
}

impl Impulses {
    /// `bodies` have the poses of `motion` already. `earlier` are their speeds a tick before.
    pub fn write(
        &mut self,
        record: &ParkingRecord,
        motion: &PropStep,
        earlier: impl Iterator<Item = Speeds>,
        bodies: &raw::RigidBodySet,
        joints: &mut raw::ImpulseJointSet,
        solver_step: f32,
    ) -> Option<()> {
        self.loads.clear();
        self.is_free.clear();
        for own in &record.joints {
            let joint = joints.get(own.handle)?;
            let point = bodies.get(joint.body2())?.position() * joint.data.local_frame2.translation;
            let resists = joint.data.locked_axes | joint.data.motor_axes;
            self.loads.push(Load { point, force: Vec2::ZERO, torque: 0.0 });
            self.is_free.push(!resists.contains(JOINT_AXES[ANGLE]));
        }
        for (index, (&(_, handle), earlier)) in record.bodies.iter().zip(earlier).enumerate() {
            self.loads.get_mut(index)?.add(motion.unexplained(index, bodies.get(handle)?, earlier), 1.0);
        }
        for (index, own) in record.joints[..record.bodies.len()].iter().enumerate().rev() {
            let load = self.loads[index];
            if let Some(inner) = own.inner_end() {
                self.loads[inner].add(load, 1.0);
            }
        }
        let loops = record.bodies.len()..record.joints.len();
        for closing in (0..SWEEPS.min(loops.len())).flat_map(|_| loops.clone()) {
            self.share_with(closing, &record.joints);
        }
        for (own, &load) in record.joints.iter().zip(&self.loads) {
            // Rapier's is on the first body.
            let factor = if own.ends[0] > own.ends[1] { solver_step } else { -solver_step };
            store(
                joints.get_mut(own.handle, false)?,
                Load { force: factor * load.force, torque: factor * load.torque, ..load },
                bodies,
            );
        }
        Some(())
    }

    /// Gives a joint that closes a loop the force that leaves the least torque in the loop's free hinges.
    fn share_with(&mut self, closing: usize, joints: &[ParkedJoint]) {
        let [first, second] = joints[closing].ends;
        let mut ends = [first.max(second), first.min(second)];
        let around = std::iter::from_fn(move || {
            let side = usize::from(ends[1] > ends[0]);
            let index = ends[side].filter(|_| ends[0] != ends[1])?;
            ends[side] = joints[index].inner_end();
            Some((index, [-1.0, 1.0][side]))
        });
        let point = self.loads[closing].point;
        let mut normal = Mat2::ZERO;
        let mut wanted = Vec2::ZERO;
        for (index, sign) in around.clone().filter(|&(index, _)| self.is_free[index]) {
            let lever = sign * (point - self.loads[index].point).perp();
            normal += Mat2::from_cols(lever * lever.x, lever * lever.y);
            wanted -= lever * self.loads[index].torque;
        }
        let ridge = RIDGE * (normal.x_axis.x + normal.y_axis.y) * Mat2::IDENTITY;
        let more = Load { point, force: (normal + ridge).inverse_or_zero() * wanted, torque: 0.0 };
        self.loads[closing].add(more, 1.0);
        around.for_each(|(index, sign)| self.loads[index].add(more, sign));
    }
}

impl PropStep<'_> {
    /// What only its joints can have done to a body.
    fn unexplained(&self, index: usize, body: &raw::RigidBody, earlier: Speeds) -> Load {
        let BodyState { linear, angular, .. } = self.states[index];
        let gain = (linear - earlier.linear) / self.elapsed + body.linear_damping() * linear;
        let spin_gain = (angular - earlier.angular) / self.elapsed + body.angular_damping() * angular;
        Load {
            point: body.center_of_mass(),
            force: body.mass() * (gain - body.gravity_scale() * self.gravity) - self.forces[index].linear,
            torque: body.mass_properties().local_mprops.principal_inertia() * spin_gain
                - self.forces[index].torque,
        }
    }
}

/// As Rapier does: along the joint's own axes, of which the locked ones have been made orthogonal in the bodies' masses.
fn store(joint: &mut raw::ImpulseJoint, impulse: Load, bodies: &raw::RigidBodySet) -> Option<()> {
    let ends = [bodies.get(joint.body1())?, bodies.get(joint.body2())?];
    let data = &mut joint.data;
    let frame = ends[0].position() * data.local_frame1;
    let along = match data.coupled_axes.contains(raw::JointAxesMask::LIN_AXES) {
        true => (impulse.point - frame.translation).normalize_or(Vec2::X),
        false => frame.rotation * Vec2::X,
    };
    let arms = ends.map(|body| impulse.point - body.center_of_mass());
    let row = |force: Vec2, torque: f32| {
        Vec4::new(force.x, force.y, arms[0].perp_dot(force) + torque, arms[1].perp_dot(force) + torque)
    };
    let [first, second] = ends.map(raw::RigidBody::mass_properties);
    let linear = first.effective_inv_mass + second.effective_inv_mass;
    let metric =
        Vec4::new(linear.x, linear.y, first.effective_world_inv_inertia, second.effective_world_inv_inertia);
    let share = |of: Vec4, row: Vec4| (of * metric).dot(row) / (row * metric).dot(row).max(f32::MIN_POSITIVE);
    let mut locked = [Vec4::ZERO; 3];
    let mut held = Vec4::ZERO;
    for (axis, force, torque) in [(ANGLE, Vec2::ZERO, 1.0), (X, along, 0.0), (Y, along.perp(), 0.0)] {
        let part = impulse.force.dot(force) + impulse.torque * torque;
        let own = row(force, torque);
        if data.locked_axes.contains(JOINT_AXES[axis]) {
            locked[axis] = locked.iter().fold(own, |own, &earlier| own - share(own, earlier) * earlier);
            held += part * own;
        } else if data.motor_axes.contains(JOINT_AXES[axis]) {
            data.motors[axis].impulse = part;
        } else if data.limit_axes.contains(JOINT_AXES[axis]) {
            data.limits[axis].impulse = part;
        }
    }
    joint.impulses = locked.map(|row| share(held, row)).into();
    Some(())
}
