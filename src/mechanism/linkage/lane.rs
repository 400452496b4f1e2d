//! One prop's linkage, and its numbers laid out beside those of others.

use std::sync::Arc;

use bevy::math::{BVec2, Vec2};
use serde::{Deserialize, Serialize};

use super::pair::{Pair, Wide};
use super::solver::Velocities;
use super::spring::Spring;
use super::structure::{Measure, Structure};
use crate::mechanism::blueprint::{Blueprint, Body};
use crate::mechanism::layout::{ANGLE, AXES, X, Y};
use crate::mechanism::plane::Pose;

/// A body without damping gets this much, a second, for each unit by which the drag is above 1.
const MIN_DAMPING: f32 = 0.05;

/// What makes ideal joints move as an engine's do. It is fitted to a twin.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Tuning {
    /// Factors on the springs, and on the bodies' own damping.
    pub stiffness: f32,
    pub damping: f32,
    pub drag: f32,
    /// How far a pin gives for each unit of the acceleration that it holds back, in seconds squared.
    pub stretch: f32,
}

impl Tuning {
    pub const IDEAL: Self = Self { stiffness: 1.0, damping: 1.0, drag: 1.0, stretch: 0.0 };
}

#[derive(Clone, Debug)]
pub(crate) struct Linkage {
    pub blueprint: Arc<Blueprint>,
    pub tuning: Tuning,
    /// From the anchor to the farthest point.
    pub size: f32,
    springs: Arc<[[Spring; AXES]]>,
    pub(super) structure: Arc<Structure>,
}

impl Linkage {
    pub fn new(blueprint: Arc<Blueprint>, springs: Vec<[Spring; AXES]>, size: f32) -> Self {
        let structure = Arc::new(Structure::of(&blueprint, &springs));
        Self { blueprint, tuning: Tuning::IDEAL, size, springs: springs.into(), structure }
    }

    pub fn tuned(&self, tuning: Tuning) -> Self {
        Self { tuning, ..self.clone() }
    }

    pub fn has_springs(&self) -> bool {
        self.structure.rows.iter().any(|row| row.has_spring)
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct BodyNumbers {
    pub inverse_mass: Velocities,
    pub gravity: Pair,
    pub linear_damping: Wide,
    pub angular_damping: Wide,
    pub center_of_mass: Pair,
    pub radius: Wide,
}

#[derive(Clone, Copy, Default)]
pub(super) struct JointNumbers {
    /// From each end's centre of mass, in its body's frame.
    pub arms: [Pair; 2],
    /// The x axis of the first end, in its body's frame.
    pub heading: Pair,
    /// Of the second end from the first, when the bodies are turned alike.
    pub angle: Wide,
}

#[derive(Clone, Copy, Default)]
pub(super) struct RowNumbers {
    pub stiffness: Wide,
    pub damping: Wide,
    pub stiffness_per_mass: Wide,
    pub damping_per_mass: Wide,
    pub position: Wide,
    pub velocity: Wide,
    pub most_force: Wide,
    pub low: Wide,
    pub high: Wide,
    /// An angle is measured within half a turn of this.
    pub middle: Wide,
    pub limit_compliance: Wide,
}

pub(super) struct Numbers {
    pub bodies: Vec<BodyNumbers>,
    pub joints: Vec<JointNumbers>,
    pub rows: Vec<RowNumbers>,
    pub stretch: Wide,
    pub size: Wide,
}

impl Numbers {
    pub fn new(structure: &Structure) -> Self {
        Self {
            bodies: vec![BodyNumbers::default(); structure.bodies],
            joints: vec![JointNumbers::default(); structure.joints.len()],
            rows: vec![RowNumbers::default(); structure.rows.len()],
            stretch: Wide::ZERO,
            size: Wide::ZERO,
        }
    }

    pub fn fill_lane(&mut self, lane: usize, linkage: &Linkage) {
        let Linkage { blueprint, tuning, springs, structure, size } = linkage;
        self.stretch.0[lane] = tuning.stretch;
        self.size.0[lane] = *size;
        for (numbers, body) in self.bodies.iter_mut().zip(&blueprint.bodies) {
            numbers.fill_lane(lane, body, blueprint.gravity, tuning.drag);
        }
        for (numbers, joint) in self.joints.iter_mut().zip(&blueprint.joints) {
            for (arm, end) in numbers.arms.iter_mut().zip(joint.ends) {
                let centre =
                    end.holder.body().map_or(Vec2::ZERO, |body| blueprint.bodies[body].center_of_mass);
                arm.set(lane, end.frame.position - centre);
            }
            let [first, second]: [Pose; 2] = joint.ends.map(|end| end.frame);
            numbers.heading.set(lane, first.turn.heading());
            numbers.angle.0[lane] = first.turn.inverse().then(second.turn).angle();
        }
        for (numbers, row) in self.rows.iter_mut().zip(&structure.rows) {
            let limits = blueprint.joints[row.joint].axes[row.axis].limits.unwrap_or([f32::MIN, f32::MAX]);
            numbers.fill_lane(lane, &springs[row.joint][row.axis], limits, tuning);
            // An engine holds a rope only from getting longer.
            numbers.low.0[lane] =
                if row.measure == Measure::Distance && limits[0] <= 0.0 { f32::MIN } else { limits[0] };
        }
    }
}

impl BodyNumbers {
    pub fn set_gravity(&mut self, lane: usize, body: &Body, gravity: Vec2) {
        let is_held = BVec2::new(body.locked[X], body.locked[Y]);
        self.gravity.set(lane, Vec2::select(is_held, Vec2::ZERO, gravity * body.gravity_scale));
    }

    fn fill_lane(&mut self, lane: usize, body: &Body, gravity: Vec2, drag: f32) {
        let is_held = BVec2::new(body.locked[X], body.locked[Y]);
        let damping = |own: f32| own * drag + MIN_DAMPING * (drag - 1.0).max(0.0);
        self.inverse_mass.linear.set(lane, Vec2::select(is_held, Vec2::ZERO, Vec2::splat(body.mass.recip())));
        self.inverse_mass.angular.0[lane] = if body.locked[ANGLE] { 0.0 } else { body.inertia.recip() };
        self.set_gravity(lane, body, gravity);
        self.linear_damping.0[lane] = damping(body.linear_damping);
        self.angular_damping.0[lane] = damping(body.angular_damping);
        self.center_of_mass.set(lane, body.center_of_mass);
        self.radius.0[lane] = body.radius;
    }
}

impl RowNumbers {
    fn fill_lane(&mut self, lane: usize, spring: &Spring, [low, high]: [f32; 2], tuning: &Tuning) {
        self.stiffness.0[lane] = spring.stiffness * tuning.stiffness;
        self.damping.0[lane] = spring.damping * tuning.damping;
        self.stiffness_per_mass.0[lane] = spring.stiffness_per_mass * tuning.stiffness;
        self.damping_per_mass.0[lane] = spring.damping_per_mass * tuning.damping;
        self.position.0[lane] = spring.position;
        self.velocity.0[lane] = spring.velocity;
        self.most_force.0[lane] = spring.most_force;
        self.high.0[lane] = high;
        self.middle.0[lane] = if high - low < std::f32::consts::TAU { 0.5 * (low + high) } else { 0.0 };
        self.limit_compliance.0[lane] = spring.limit_compliance;
    }
}
