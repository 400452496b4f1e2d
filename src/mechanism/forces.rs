//! The forces on a tree beside gravity: those of its actuators, springs, dampers and drag.

use bevy::math::Vec2;

use super::plane::Force;
use super::tree::{Drag, Drive, JointKind, Limb, Motion, Spring, Tree};
use crate::base::simd::wrap;

/// One step of an engine, as the forces need to know it.
#[derive(Clone, Copy)]
pub(crate) struct Step<'a> {
    /// The state halfway through it, as far as that can be foreseen.
    pub midpoint: &'a [f32],
    /// The rates at its start.
    pub rates: &'a [f32],
    pub actions: &'a [f32],
}

/// What acts on a tree over one step. Each list has an entry for each limb.
#[derive(Default)]
pub(crate) struct Loads {
    pub motions: Vec<Motion>,
    pub forces: Vec<Force>,
    /// The half of each joint's damping that is to act on the rate at the step's end. The other half is in `forces`.
    pub dampings: Vec<f32>,
}

impl Limb {
    /// From a joint's position to a target. Only a hinge without limits can go the short way round.
    fn way_to(&self, target: f32, position: f32) -> f32 {
        let goes_round = self.kind == JointKind::Hinge && self.limits.is_none();
        if goes_round { wrap(target - position) } else { target - position }
    }

    /// What a servo would exert if it had no cap.
    pub fn servo_force(&self, servo: Spring, target: f32, state: &[f32]) -> f32 {
        servo.stiffness * self.way_to(target, state[self.coordinate])
            - servo.damping * state[state.len() / 2 + self.coordinate]
    }

    fn resistance(&self, motion: &Motion) -> Force {
        let velocity = Vec2::from(motion.velocity);
        let along = Vec2::from(motion.turned(self.heading.into()));
        let Drag { along: lengthwise, across, turning } = self.drag;
        Force {
            linear: -self.mass * self.linear_damping * velocity
                - lengthwise * along.dot(velocity) * along
                - across * along.perp_dot(velocity) * along.perp(),
            torque: -(self.inertia * self.angular_damping + turning) * motion.spin,
        }
    }
}

impl Loads {
    pub fn work_out(&mut self, tree: &Tree, step: Step) {
        tree.motions_into(step.midpoint, 0.0, &mut self.motions);
        self.forces.clear();
        self.forces
            .extend(tree.limbs.iter().zip(&self.motions).map(|(limb, motion)| limb.resistance(motion)));
        self.dampings.clear();
        self.dampings.resize(tree.limbs.len(), 0.0);
        for (index, limb) in tree.limbs.iter().enumerate() {
            if limb.spring != Spring::default() {
                self.pull(tree, index, limb.spring, limb.rest, step);
            }
        }
        for (drive, &action) in tree.drives.iter().zip(step.actions) {
            match *drive {
                Drive::Joint { limb, coordinate } => self.exert(tree, limb, coordinate, action),
                Drive::Servo { limb, spring, most_force } => {
                    let wanted = tree.limbs[limb].servo_force(spring, action, step.midpoint);
                    if wanted.abs() > most_force {
                        self.exert(tree, limb, tree.limbs[limb].coordinate, most_force.copysign(wanted));
                    } else {
                        self.pull(tree, limb, spring, action, step);
                    }
                }
                Drive::Thruster { limb, offset, heading } => {
                    self.forces[limb].linear +=
                        action * Vec2::from(self.motions[limb].turned(heading.into()));
                    self.forces[limb].torque += action * Vec2::from(offset).perp_dot(heading);
                }
                Drive::Unknown => {}
            }
        }
    }

    /// Adds a spring and a damper in a limb's joint.
    fn pull(&mut self, tree: &Tree, index: usize, spring: Spring, target: f32, step: Step) {
        let limb = &tree.limbs[index];
        let half = 0.5 * spring.damping;
        let stretch = limb.way_to(target, step.midpoint[limb.coordinate]);
        self.exert(
            tree,
            index,
            limb.coordinate,
            spring.stiffness * stretch - half * step.rates[limb.coordinate],
        );
        self.dampings[index] += half;
    }

    /// Adds a force along a coordinate, and its reaction on the parent.
    pub fn exert(&mut self, tree: &Tree, limb: usize, coordinate: usize, force: f32) {
        tree.push(&mut self.forces, limb, coordinate, force, || self.motions[limb].turned([1.0, 0.0]).into());
        if let Limb { kind: JointKind::Hinge, parent: Some(parent), .. } = tree.limbs[limb] {
            self.forces[parent].torque -= force;
        }
    }

    /// Adds the pushes of [`Tree::push_all`].
    pub fn push(&mut self, tree: &Tree, pushes: &[f32]) {
        tree.push_all(&mut self.forces, pushes, |limb| self.motions[limb].turned([1.0, 0.0]).into());
    }
}
