//! Lets what moves outside push a linkage's bodies, and feel nothing of them.

use bevy::math::Vec2;

use super::lane::BodyNumbers;
use super::pair::{WIDTH, Wide};
use super::solver::{Solver, Velocities};
use super::structure::Structure;

/// Each round answers the worst push on every prop.
const ROUNDS: usize = 3;
/// A push gives way by this share of what its body alone would, so that one beside a pin stays finite.
const SOFTNESS: f32 = 0.05;
/// It speeds no body up by more than this many times what it asks of its own point, however long the lever.
const MAX_LEVERAGE: f32 = 3.0;

/// A point of a body that must move along `normal` at `speed` or more.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Push {
    pub lane: usize,
    pub body: usize,
    /// From the body's centre of mass.
    pub arm: Vec2,
    pub normal: Vec2,
    pub speed: f32,
}

impl Push {
    fn speed_in(&self, velocities: &[Velocities]) -> f32 {
        let Velocities { linear, angular } = &velocities[self.body];
        self.normal.dot(linear.get(self.lane) + angular.0[self.lane] * self.arm.perp())
    }
}

/// The solver is factored for this step. `answers` is room for the velocities that unit impulses give.
#[inline(always)]
pub(super) fn answer(
    pushes: &[Push],
    structure: &Structure,
    bodies: &[BodyNumbers],
    solver: &mut Solver,
    velocities: &mut [Velocities],
    answers: &mut [Velocities],
) {
    solver.constraints.iter_mut().for_each(|constraint| constraint.target = Wide::ZERO);
    for _ in 0..ROUNDS {
        let mut worst: [Option<&Push>; WIDTH] = [None; WIDTH];
        let mut shortfall = Wide::ZERO;
        for push in pushes {
            let own = push.speed - push.speed_in(velocities);
            if own > shortfall.0[push.lane] {
                shortfall.0[push.lane] = own;
                worst[push.lane] = Some(push);
            }
        }
        if !shortfall.is_any() {
            return;
        }
        answers.fill(Velocities::default());
        let mut response = Wide::all(f32::MIN_POSITIVE);
        for push in worst.iter().flatten() {
            let inverse_mass = &solver.inverse_masses[push.body];
            let linear = inverse_mass.linear.get(push.lane);
            answers[push.body].linear.set(push.lane, linear * push.normal);
            answers[push.body].angular.0[push.lane] =
                inverse_mass.angular.0[push.lane] * push.arm.perp_dot(push.normal);
            response.0[push.lane] += SOFTNESS * linear.max_element();
        }
        solver.solve(structure, answers);
        worst.iter().flatten().for_each(|push| response.0[push.lane] += push.speed_in(answers).max(0.0));
        for (answer, body) in answers.iter().zip(bodies) {
            response =
                response.max((answer.linear.length() + answer.angular.abs() * body.radius) / MAX_LEVERAGE);
        }
        let impulse = (shortfall / response).min(Wide::all(f32::MAX));
        for (velocity, answer) in velocities.iter_mut().zip(&*answers) {
            velocity.add(*answer, impulse);
        }
    }
}
