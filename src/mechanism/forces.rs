//! The forces on a tree beside gravity and contact, as expressions: those of its actuators, springs, dampers and drag.

use super::tree::{Drive, JointKind, Limb, Motion, Spring, Tree};
use crate::expression::{Unary, Value, Vector};

/// What acts along each coordinate.
pub(crate) struct Loads<'g> {
    pub forces: Vec<Value<'g>>,
    /// The force for each unit of the coordinate's own rate, which a solver takes implicitly.
    pub dampings: Vec<Value<'g>>,
    pub motions: Vec<Motion<Value<'g>>>,
    /// For each coordinate, how the limbs move when it alone has a rate of 1.
    unit_motions: Vec<Vec<Motion<Value<'g>>>>,
}

impl<'g> Limb<Value<'g>> {
    /// From a joint's position to a target. Only a hinge without limits can go the short way round.
    fn way_to(&self, target: Value<'g>, state: &[Value<'g>]) -> Value<'g> {
        let way = target - state[self.coordinate];
        if self.kind == JointKind::Hinge && self.limits.is_none() { way.apply(Unary::Wrap) } else { way }
    }
}

impl<'g> Loads<'g> {
    /// There is an action for each drive.
    pub fn of(tree: &Tree<Value<'g>>, state: &[Value<'g>], actions: &[Value<'g>]) -> Self {
        let graph = tree.gravity.graph;
        let (zero, count) = (graph.constant(0.0), tree.coordinates());
        let mut loads = Self {
            forces: vec![zero; count],
            dampings: vec![zero; count],
            motions: tree.motions(state, zero),
            unit_motions: tree.unit_motions(state, |rate| graph.constant(rate)),
        };
        for (index, limb) in tree.limbs.iter().enumerate() {
            loads.resist(index, limb);
            if limb.kind.coordinates() == 1 {
                let Spring { stiffness, damping } = limb.spring;
                loads.pull(limb.coordinate, stiffness * limb.way_to(limb.rest, state), damping);
            }
        }
        for (drive, &action) in tree.drives.iter().zip(actions) {
            match *drive {
                Drive::Joint { coordinate } => loads.pull(coordinate, action, zero),
                Drive::Servo { limb, spring: Spring { stiffness, damping }, most_force } => {
                    let limb = &tree.limbs[limb];
                    let elastic = stiffness * limb.way_to(action, state);
                    let wanted = elastic - damping * state[count + limb.coordinate];
                    let is_capped = if most_force < f32::MAX { wanted.abs().above(most_force) } else { zero };
                    let force = is_capped.choose(wanted.side() * most_force, elastic);
                    loads.pull(limb.coordinate, force, is_capped.choose(0.0, damping));
                }
                Drive::Thruster { limb, offset, heading } => {
                    let heading = loads.motions[limb].turned(Vector::constant(graph, heading).0);
                    loads.push(limb, offset, Vector(heading) * action, zero);
                }
                Drive::Written | Drive::Unknown => {}
            }
        }
        loads
    }

    pub fn pull(&mut self, coordinate: usize, force: Value<'g>, damping: Value<'g>) {
        self.forces[coordinate] = self.forces[coordinate] + force;
        self.dampings[coordinate] = self.dampings[coordinate] + damping;
    }

    /// Adds a force in the world's axes, at an offset from a limb's centre of mass, by the work that it would do.
    pub fn push(&mut self, limb: usize, offset: [Value<'g>; 2], force: Vector<'g, 2>, torque: Value<'g>) {
        for (total, motions) in self.forces.iter_mut().zip(&self.unit_motions) {
            let motion = motions[limb].at(offset);
            *total = *total + force.dot(Vector(motion.velocity)) + torque * motion.spin;
        }
    }

    fn resist(&mut self, index: usize, limb: &Limb<Value<'g>>) {
        let motion = self.motions[index];
        let velocity = Vector(motion.velocity);
        let along = Vector(motion.turned(Vector::constant(limb.mass.graph, limb.heading).0));
        let force = velocity * (limb.mass * limb.linear_damping)
            + along * (limb.drag.along * along.dot(velocity))
            + along.perp() * (limb.drag.across * along.perp_dot(velocity));
        let torque = (limb.inertia * limb.angular_damping + limb.drag.turning) * motion.spin;
        self.push(index, [limb.mass * 0.0; 2], -force, -torque);
    }
}
