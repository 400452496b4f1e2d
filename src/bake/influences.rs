//! What acts on a prop from outside, and how that becomes a model's inputs.

use bevy::math::{Vec2, Vec4};
use serde::{Deserialize, Serialize};

use crate::mechanism::blueprint::Blueprint;
use crate::mechanism::layout::AXES;
use crate::mechanism::plane::{BodyState, Force, Turn};

const MAX_PATTERNS: usize = 8;
/// A force is of a known pattern if no more than this share of it is left over.
pub(crate) const LEFT_OVER: f32 = 0.02;
/// Slower than this, in sizes or radians a second, an anchor only jitters from rounding.
const STILL: f32 = 2e-3;
/// An anchor without inputs may move this fast. It is above `STILL`, so that a prop on the edge does not flicker.
const NEARLY_STILL: f32 = 2.0 * STILL;
/// A model is made for at least this many times what was observed, so that a little more is nothing new.
const HEADROOM: f32 = 1.25;
/// A pattern is new if this share of it is left over. It is below `LEFT_OVER`, so that what was absorbed is covered.
const NEW_PATTERN: f32 = 0.5 * LEFT_OVER;

/// Motion that is this many times gentler than another needs a model of its own.
const FAR_GENTLER: f32 = 8.0;

/// The inputs of an anchor that moves, and of one that turns. Those of the forces follow.
const MOVING_INPUTS: [&str; 4] =
    ["anchor_x_dot", "anchor_y_dot", "anchor_x_dot_change", "anchor_y_dot_change"];
const TURNING_INPUTS: [&str; 4] = ["anchor_angle_dot", "anchor_angle_dot_change", "lean_x", "lean_y"];
/// Where the changes of speed are among each.
const VELOCITY_CHANGES: [usize; 2] = [2, 3];
const SPIN_CHANGE: usize = 1;

/// What props have met, or what a model was made for. Lengths are shares of the prop's size.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Influences {
    /// The seconds in one of the engine's steps.
    pub step: f32,
    /// The anchor's highest speed; zero if it stays put.
    pub speed: f32,
    /// Its highest angular speed; zero if it keeps its angle.
    pub spin: f32,
    /// The strongest force, as an acceleration.
    pub push: f32,
    /// The ways in which forces are spread over the bodies. They are orthonormal.
    pub patterns: Vec<Vec<f32>>,
    /// The strength of the gusts that a second, larger model is made for alone. Zero for any other.
    #[serde(default)]
    pub gusts: f32,
}

/// How a prop is shaken for a model, which then knows that motion alone.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Shaking {
    EveryWay,
    Gusts,
}

/// Turns one prop's forces and anchor motion into numbers that do not depend on its size or mass.
#[derive(Clone, Debug)]
pub(crate) struct InputScale {
    size: f32,
    /// The force that counts as 1.
    unit_force: f32,
    tilt: Turn,
    /// The direction of gravity, or zero.
    down: Vec2,
    loads: Vec<Force>,
    /// A torque counts as a force at each body's edge: one over its radius.
    inverse_radius: Vec<f32>,
}

#[inline]
fn dot(first: &[f32], second: &[f32]) -> f32 {
    let (first, first_rest) = first.as_chunks::<4>();
    let (second, second_rest) = second.as_chunks::<4>();
    let whole = first.iter().zip(second).map(|(&first, &second)| Vec4::from(first) * Vec4::from(second));
    whole.sum::<Vec4>().element_sum()
        + first_rest.iter().zip(second_rest).map(|(first, second)| first * second).sum::<f32>()
}

impl InputScale {
    pub fn new(blueprint: &Blueprint, size: f32) -> Self {
        Self {
            size,
            unit_force: blueprint.mean_mass() * size * (blueprint.bodies.len() as f32).sqrt(),
            tilt: Turn::by(blueprint.tilt),
            down: blueprint.gravity.normalize_or_zero(),
            loads: blueprint.bodies.iter().map(|body| body.load).collect(),
            inverse_radius: blueprint.bodies.iter().map(|body| body.radius.recip()).collect(),
        }
    }

    /// All the forces beyond the steady loads, in the prop's frame, as one list.
    #[inline]
    pub fn list(&self, frame: Turn, forces: &[Force], list: &mut Vec<f32>) {
        let inverse = frame.inverse().heading();
        let factor = self.unit_force.recip();
        list.resize(AXES * forces.len(), 0.0);
        let bodies = forces.iter().zip(&self.loads).zip(&self.inverse_radius);
        for (target, ((force, load), inverse_radius)) in list.as_chunks_mut().0.iter_mut().zip(bodies) {
            let linear = (inverse.rotate(force.linear) - load.linear) * factor;
            *target = [linear.x, linear.y, (force.torque - load.torque) * factor * inverse_radius];
        }
    }

    /// What [`list`](Self::list) takes off each of its numbers, and then multiplies it by.
    pub fn loads_and_factors(&self) -> impl Iterator<Item = (f32, f32)> {
        let factor = self.unit_force.recip();
        self.loads.iter().zip(&self.inverse_radius).flat_map(move |(load, inverse_radius)| {
            [(load.linear.x, factor), (load.linear.y, factor), (load.torque, factor * inverse_radius)]
        })
    }

    /// The inverse of [`list`](Self::list).
    pub fn forces(&self, frame: Turn, list: &[f32]) -> impl Iterator<Item = Force> {
        let bodies = list.as_chunks().0.iter().zip(&self.loads).zip(&self.inverse_radius);
        bodies.map(move |((&[x, y, torque], load), inverse_radius)| Force {
            linear: frame.apply(Vec2::new(x, y) * self.unit_force + load.linear),
            torque: torque * self.unit_force / inverse_radius + load.torque,
        })
    }

    /// How far gravity, seen from the prop, is from where the blueprint has it.
    fn lean(&self, frame: Turn) -> Vec2 {
        frame.inverse().apply(self.down) - self.tilt.inverse().apply(self.down)
    }

    /// What a prop is meeting now.
    pub fn influences(&self, step: f32, frame: &BodyState, forces: &[Force]) -> Influences {
        let mut pattern = Vec::new();
        self.list(frame.pose.turn, forces, &mut pattern);
        let push = dot(&pattern, &pattern).sqrt();
        pattern.iter_mut().for_each(|share| *share /= push);
        let noticed = |speed: f32| if speed > STILL { speed } else { 0.0 };
        Influences {
            step,
            speed: noticed(frame.linear.length() / self.size),
            spin: noticed(frame.angular.abs().max(self.lean(frame.pose.turn).length())),
            push,
            patterns: if push > 0.0 { vec![pattern] } else { Vec::new() },
            gusts: 0.0,
        }
    }
}

impl Influences {
    pub fn input_names(&self) -> Vec<String> {
        let anchor = [(self.speed, MOVING_INPUTS), (self.spin, TURNING_INPUTS)]
            .into_iter()
            .filter(|(most, _)| *most > 0.0);
        let forces = (0..self.patterns.len()).map(|pattern| format!("force_{pattern}"));
        anchor.flat_map(|(_, names)| names.map(String::from)).chain(forces).collect()
    }

    fn first_turning_input(&self) -> usize {
        MOVING_INPUTS.len() * usize::from(self.speed > 0.0)
    }

    pub fn first_force_input(&self) -> usize {
        self.first_turning_input() + TURNING_INPUTS.len() * usize::from(self.spin > 0.0)
    }

    /// The inputs that hold a change of the anchor's speed, which acts for one step alone.
    pub fn sudden_inputs(&self) -> impl Iterator<Item = usize> {
        let moving = (self.speed > 0.0).then_some(VELOCITY_CHANGES).into_iter().flatten();
        moving.chain((self.spin > 0.0).then(|| self.first_turning_input() + SPIN_CHANGE))
    }

    /// Hands out the inputs of a step over which the prop's frame goes from `before` to `after`.
    /// Returns false if it moves in a way that has no input.
    #[inline]
    pub fn anchor_inputs(
        &self,
        input_scale: &InputScale,
        before: &BodyState,
        after: &BodyState,
        mut set: impl FnMut(usize, f32),
    ) -> bool {
        let in_frame = |velocity: Vec2| before.pose.turn.inverse().apply(velocity) / input_scale.size;
        let velocity = in_frame(after.linear);
        let change = in_frame(after.linear - before.linear);
        let lean = input_scale.lean(before.pose.turn);
        let moving = [velocity.x, velocity.y, change.x, change.y];
        let turning = [after.angular, after.angular - before.angular, lean.x, lean.y];
        let mut next = 0;
        let mut known = true;
        for (most, values) in [(self.speed, moving), (self.spin, turning)] {
            if most > 0.0 {
                values.into_iter().enumerate().for_each(|(index, value)| set(next + index, value));
                next += values.len();
            } else {
                known &= values.iter().all(|value| value.abs() <= NEARLY_STILL);
            }
        }
        known
    }

    /// Hands out the inputs for a list of forces. Returns false if what no pattern explains is more than
    /// a trifle, and more than `negligible`.
    #[inline]
    pub fn force_inputs(&self, list: &[f32], negligible: f32, mut set: impl FnMut(usize, f32)) -> bool {
        let mut explained = 0.0;
        for (index, pattern) in self.patterns.iter().enumerate() {
            let strength = dot(pattern, list);
            explained += strength * strength;
            set(self.first_force_input() + index, strength);
        }
        dot(list, list) - explained <= (negligible * negligible).max(LEFT_OVER * LEFT_OVER * explained)
    }

    /// Whether a model made for this has inputs for all of `observed`, at whatever step.
    pub fn covers(&self, observed: &Self, negligible: f32) -> bool {
        let known = |pattern: &Vec<f32>| {
            let list: Vec<f32> = pattern.iter().map(|share| share * observed.push).collect();
            self.force_inputs(&list, negligible, |_, _| {})
        };
        observed.shaking() == self.shaking()
            && observed.speed <= self.speed
            && observed.spin <= self.spin
            && observed.push <= self.push.max(negligible)
            && observed.patterns.iter().all(known)
    }

    pub fn shaking(&self) -> Shaking {
        if self.gusts > 0.0 { Shaking::Gusts } else { Shaking::EveryWay }
    }

    fn strengths(&self) -> [f32; 3] {
        [self.speed, self.spin, self.push]
    }

    pub fn strength(&self) -> f32 {
        self.strengths().iter().sum()
    }

    /// In any one way.
    pub fn is_far_gentler_than(&self, other: &Self) -> bool {
        let pairs = self.strengths().into_iter().zip(other.strengths());
        pairs.chain([(self.gusts, other.gusts)]).any(|(own, other)| FAR_GENTLER * own < other)
    }

    /// Widens this to cover `observed`. Returns false if that takes too many patterns.
    pub fn absorb(&mut self, observed: &Self) -> bool {
        // In coarse steps, so that a game gets the same models from run to run.
        let roomy = |value: f32| (HEADROOM * value).log2().ceil().exp2();
        self.step = observed.step;
        self.gusts = observed.gusts;
        for (own, observed) in [
            (&mut self.speed, observed.speed),
            (&mut self.spin, observed.spin),
            (&mut self.push, observed.push),
        ] {
            if observed > *own {
                *own = roomy(observed);
            }
        }
        // A wind that blows along x now may blow along y later.
        let turned =
            |pattern: &Vec<f32>| pattern.as_chunks().0.iter().flat_map(|&[x, y, _]| [-y, x, 0.0]).collect();
        for mut pattern in observed.patterns.iter().flat_map(|pattern| [pattern.clone(), turned(pattern)]) {
            if self.force_inputs(&pattern, NEW_PATTERN, |_, _| {}) {
                continue;
            }
            if self.patterns.len() == MAX_PATTERNS {
                return false;
            }
            for known in &self.patterns {
                let strength = dot(known, &pattern);
                pattern.iter_mut().zip(known).for_each(|(left, share)| *left -= strength * share);
            }
            let length = dot(&pattern, &pattern).sqrt();
            self.patterns.push(pattern.into_iter().map(|share| share / length).collect());
        }
        true
    }
}
