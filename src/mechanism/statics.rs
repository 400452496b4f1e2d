//! Between a tree's coordinates and its bodies, the other way round from [`Tree::motions`]: states and forces.

use bevy::math::Vec2;
use nalgebra::DMatrix;

use super::plane::Force;
use super::tree::{JointKind, Tree};

/// Where a limb's centre of mass is, and how it moves.
#[derive(Clone, Copy)]
pub(crate) struct Stance {
    pub position: Vec2,
    /// The x axis, turned as the limb is from where it lies at zero.
    pub turn: Vec2,
    pub velocity: Vec2,
    pub spin: f32,
}

impl Stance {
    const WORLD: Self = Self { position: Vec2::ZERO, turn: Vec2::X, velocity: Vec2::ZERO, spin: 0.0 };
}

impl Tree {
    /// Whatever the joints do not leave free is ignored.
    pub fn read_state(&self, stance_of: impl Fn(usize) -> Stance, state: &mut [f32]) {
        let (positions, rates) = state.split_at_mut(state.len() / 2);
        for (index, limb) in self.limbs.iter().enumerate() {
            let own = stance_of(index);
            let parent = limb.parent.map_or(Stance::WORLD, &stance_of);
            if let Some(angle) = limb.angle_coordinate() {
                positions[angle] = (parent.turn * Vec2::new(1.0, -1.0)).rotate(own.turn).to_angle();
                rates[angle] = own.spin - parent.spin;
            }
            match limb.kind {
                JointKind::Hinge | JointKind::Weld => {}
                JointKind::Slider => {
                    let axis = parent.turn.rotate(limb.heading);
                    let arm = own.position - parent.position;
                    positions[limb.coordinate] =
                        axis.dot(arm) - limb.heading.dot(Vec2::from(limb.mount) + Vec2::from(limb.centre));
                    rates[limb.coordinate] =
                        axis.dot(own.velocity - parent.velocity - parent.spin * arm.perp());
                }
                JointKind::Free => {
                    own.position.write_to_slice(&mut positions[limb.coordinate..]);
                    own.velocity.write_to_slice(&mut rates[limb.coordinate..]);
                }
            }
        }
    }

    /// Adds a force along one of a limb's coordinates to `forces`, which has one for each limb. That of an angle
    /// turns the limb alone. `turn` gives the limb's [`Stance::turn`].
    pub fn push(
        &self,
        forces: &mut [Force],
        index: usize,
        coordinate: usize,
        force: f32,
        turn: impl Fn() -> Vec2,
    ) {
        let limb = &self.limbs[index];
        if limb.angle_coordinate() == Some(coordinate) {
            forces[index].torque += force;
        } else if limb.kind == JointKind::Free {
            forces[index].linear[coordinate - limb.coordinate] += force;
        } else if let Some(parent) = limb.parent {
            let linear = force * turn().rotate(limb.heading);
            forces[index].linear += linear;
            forces[parent].linear -= linear;
            forces[parent].torque -= force * Vec2::from(limb.mount).perp_dot(limb.heading);
        } else {
            forces[index].linear += force * limb.heading;
        }
    }

    /// The same for a push on each coordinate, or for none.
    pub fn push_all(&self, forces: &mut [Force], pushes: &[f32], turn: impl Fn(usize) -> Vec2) {
        for (index, limb) in self.limbs.iter().enumerate() {
            for (coordinate, &force) in limb.coordinates().zip(pushes.iter().skip(limb.coordinate)) {
                self.push(forces, index, coordinate, force, || turn(index));
            }
        }
    }

    /// M(q), of which the kinetic energy is ½ vᵀ M v.
    pub fn mass_matrix(&self, state: &[f32]) -> DMatrix<f32> {
        let motions = self.unit_motions(state, |rate| rate);
        DMatrix::from_fn(motions.len(), motions.len(), |row, column| {
            let pairs = self.limbs.iter().zip(&motions[row]).zip(&motions[column]);
            pairs
                .map(|((limb, first), second)| {
                    limb.mass * Vec2::from(first.velocity).dot(second.velocity.into())
                        + limb.inertia * first.spin * second.spin
                        + if row == column && limb.coordinates().contains(&row) { limb.armature } else { 0.0 }
                })
                .sum()
        })
    }

    /// Strikes a limb at a point in the world, so that the point gains at most this velocity.
    #[cfg(feature = "viewer")]
    pub fn strike(&self, state: &mut [f32], limb: usize, point: Vec2, velocity: Vec2) {
        let count = self.coordinates();
        let motions = self.unit_motions(state, |rate| rate);
        let along = nalgebra::DVector::from_fn(count, |coordinate, _| {
            let motion = motions[coordinate][limb];
            let of_point =
                Vec2::from(motion.velocity) + motion.spin * (point - Vec2::from(motion.position)).perp();
            of_point.dot(velocity.normalize_or_zero())
        });
        let Some(rates) = self.mass_matrix(state).cholesky().map(|masses| masses.solve(&along)) else {
            return;
        };
        // Where the joints hardly let the point go that way, the blow is only as hard as the limb alone would need.
        let impulse = velocity.length() / along.dot(&rates).max(self.limbs[limb].mass.recip());
        state[count..].iter_mut().zip(&rates).for_each(|(rate, gain)| *rate += impulse * gain);
    }
}
