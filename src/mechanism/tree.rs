//! An actuated mechanism: rigid bodies in a tree, each placed by the coordinates of its joint.
//!
//! The state is the coordinates, and then their rates. Offsets and headings are given as they lie when every
//! coordinate is zero. The numbers are `f32` for one mechanism, or expressions for a family of them.

use std::ops::{Add, Mul, Range, Sub};

use bevy::math::Vec2;

use super::shape::Shape;
use crate::expression::{Unary, Value};

pub(crate) trait Number:
    Copy + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> + Mul<f32, Output = Self>
{
    fn sin_cos(self) -> (Self, Self);
}

impl Number for f32 {
    fn sin_cos(self) -> (Self, Self) {
        f32::sin_cos(self)
    }
}

impl Number for Value<'_> {
    fn sin_cos(self) -> (Self, Self) {
        (self.apply(Unary::Sin), self.apply(Unary::Cos))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Tree<N = f32> {
    /// Downwards.
    pub gravity: N,
    /// A parent comes before its children.
    pub limbs: Vec<Limb<N>>,
    /// One for each action.
    pub drives: Vec<Drive<N>>,
    pub shapes: Vec<Shape<N>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum JointKind {
    Hinge,
    Slider,
    /// Has three coordinates: the x and y of its centre of mass, and its angle.
    Free,
    /// Has no coordinate.
    Weld,
}

/// A body, and the joint that holds it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Limb<N = f32> {
    pub parent: Option<usize>,
    pub kind: JointKind,
    /// The first of its coordinates.
    pub coordinate: usize,
    /// From the parent's centre of mass, or from the world's origin, to the joint.
    pub mount: [N; 2],
    /// The way that it points, and slides.
    pub heading: Vec2,
    /// 1, or −1 for a hinge whose angle counts clockwise.
    pub sense: f32,
    /// From the joint to its centre of mass.
    pub centre: [N; 2],
    /// From the joint to its tip. It is only drawn.
    pub length: N,
    pub mass: N,
    pub inertia: N,
    pub linear_damping: N,
    pub angular_damping: N,
    pub drag: Drag<N>,
    pub spring: Spring<N>,
    pub rest: N,
    /// An inertia or a mass that only the joint's own acceleration meets, as that of a geared motor.
    pub armature: N,
    /// The joint's dry friction, as a force or a torque.
    pub friction: N,
    pub limits: Option<[f32; 2]>,
    pub rate_limit: Option<f32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Drag<N = f32> {
    pub along: N,
    pub across: N,
    pub turning: N,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Spring<N = f32> {
    pub stiffness: N,
    pub damping: N,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Drive<N = f32> {
    /// A force or torque along a coordinate.
    Joint { coordinate: usize },
    /// A spring towards the commanded coordinate.
    Servo { limb: usize, spring: Spring<N>, most_force: f32 },
    /// A force on the limb, at an offset from its centre of mass.
    Thruster { limb: usize, offset: [N; 2], heading: Vec2 },
    /// Whatever a scene's own forces make of the action.
    Written,
    /// Whatever a game's own systems make of the action.
    Unknown,
}

/// Where a body or a point on it is, and how it moves, in the world.
#[derive(Clone, Copy)]
pub(crate) struct Motion<N = f32> {
    pub position: [N; 2],
    pub velocity: [N; 2],
    pub angle: N,
    pub spin: N,
    sin_cos: (N, N),
}

impl<N: Number> Motion<N> {
    pub fn still(zero: N) -> Self {
        Self { position: [zero; 2], velocity: [zero; 2], angle: zero, spin: zero, sin_cos: zero.sin_cos() }
    }

    fn turning(self, angle: N, spin: N) -> Self {
        Self { angle, spin, sin_cos: angle.sin_cos(), ..self }
    }

    /// An offset or a heading of the body, as it points in the world.
    pub fn turned(&self, [x, y]: [N; 2]) -> [N; 2] {
        let (sin, cos) = self.sin_cos;
        [cos * x - sin * y, sin * x + cos * y]
    }

    /// The motion of the point that is fixed to it at this offset.
    pub fn at(&self, offset: [N; 2]) -> Self {
        let [x, y] = self.position;
        let [vx, vy] = self.velocity;
        let [right, up] = self.turned(offset);
        Self {
            position: [x + right, y + up],
            velocity: [vx - self.spin * up, vy + self.spin * right],
            ..*self
        }
    }
}

/// So far along a heading.
pub(crate) fn along<N: Number>(heading: Vec2, distance: N) -> [N; 2] {
    [distance * heading.x, distance * heading.y]
}

impl JointKind {
    pub fn coordinates(self) -> usize {
        match self {
            Self::Weld => 0,
            Self::Hinge | Self::Slider => 1,
            Self::Free => 3,
        }
    }
}

impl<N> Limb<N> {
    pub fn coordinates(&self) -> Range<usize> {
        self.coordinate..self.coordinate + self.kind.coordinates()
    }

    /// The coordinate by which it turns.
    pub fn angle_coordinate(&self) -> Option<usize> {
        self.coordinates().last().filter(|_| self.kind != JointKind::Slider)
    }
}

impl<N: Copy> Tree<N> {
    pub fn coordinates(&self) -> usize {
        self.limbs.iter().map(|limb| limb.kind.coordinates()).sum()
    }

    /// The coordinate and the limits of each joint that has them.
    pub fn limits(&self) -> impl Iterator<Item = (usize, [f32; 2])> {
        self.limbs.iter().filter_map(|limb| Some((limb.coordinate, limb.limits?)))
    }

    /// The coordinate and the highest rate of each joint that has one.
    pub fn rate_limits(&self) -> impl Iterator<Item = (usize, f32)> {
        self.limbs.iter().filter_map(|limb| Some((limb.coordinate, limb.rate_limit?)))
    }

    /// As a model sees it, whose region ends at the limits.
    pub fn without_limits(mut self) -> Self {
        self.limbs.iter_mut().for_each(|limb| (limb.limits, limb.rate_limit) = (None, None));
        self
    }

    /// A limb, and then each one that carries it.
    pub fn lineage(&self, limb: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(limb), |&limb| self.limbs[limb].parent)
    }

    /// The coordinates that add up to a limb's angle in the world, from the limb to the root.
    pub fn turned_by(&self, limb: usize) -> impl Iterator<Item = usize> {
        self.lineage(limb).filter_map(|limb| self.limbs[limb].angle_coordinate())
    }

    /// Whether any shape can touch anything.
    pub fn has_contacts(&self) -> bool {
        self.shapes.iter().any(|shape| shape.partners != 0)
    }

    pub fn has_servo_on(&self, index: usize) -> bool {
        self.drives.iter().any(|drive| matches!(drive, Drive::Servo { limb, .. } if *limb == index))
    }

    /// Whether it tells only how the bodies are joined, and an engine adds forces and limits of its own.
    pub fn has_unknown_forces(&self) -> bool {
        self.drives.iter().any(|drive| matches!(drive, Drive::Unknown))
    }

    pub fn map<M>(&self, mut convert: impl FnMut(N) -> M) -> Tree<M> {
        let limb = |limb: &Limb<N>| Limb {
            parent: limb.parent,
            kind: limb.kind,
            coordinate: limb.coordinate,
            mount: limb.mount.map(&mut convert),
            heading: limb.heading,
            sense: limb.sense,
            centre: limb.centre.map(&mut convert),
            length: convert(limb.length),
            mass: convert(limb.mass),
            inertia: convert(limb.inertia),
            linear_damping: convert(limb.linear_damping),
            angular_damping: convert(limb.angular_damping),
            drag: Drag {
                along: convert(limb.drag.along),
                across: convert(limb.drag.across),
                turning: convert(limb.drag.turning),
            },
            spring: limb.spring.map(&mut convert),
            rest: convert(limb.rest),
            armature: convert(limb.armature),
            friction: convert(limb.friction),
            limits: limb.limits,
            rate_limit: limb.rate_limit,
        };
        let limbs = self.limbs.iter().map(limb).collect();
        let drive = |drive: &Drive<N>| match *drive {
            Drive::Joint { coordinate } => Drive::Joint { coordinate },
            Drive::Servo { limb, spring, most_force } => {
                Drive::Servo { limb, spring: spring.map(&mut convert), most_force }
            }
            Drive::Thruster { limb, offset, heading } => {
                Drive::Thruster { limb, offset: offset.map(&mut convert), heading }
            }
            Drive::Written => Drive::Written,
            Drive::Unknown => Drive::Unknown,
        };
        let drives = self.drives.iter().map(drive).collect();
        let shapes = self.shapes.iter().map(|shape| shape.map(&mut convert)).collect();
        Tree { limbs, drives, shapes, gravity: convert(self.gravity) }
    }
}

impl<N> Spring<N> {
    fn map<M>(self, mut convert: impl FnMut(N) -> M) -> Spring<M> {
        Spring { stiffness: convert(self.stiffness), damping: convert(self.damping) }
    }
}

impl<N: Number> Tree<N> {
    /// The motion of each limb's centre of mass.
    pub fn motions(&self, state: &[N], zero: N) -> Vec<Motion<N>> {
        let mut motions = Vec::with_capacity(self.limbs.len());
        self.motions_into(state, zero, &mut motions);
        motions
    }

    /// For each coordinate, how the limbs move when it alone has a rate of 1.
    pub fn unit_motions(&self, state: &[N], number: impl Fn(f32) -> N) -> Vec<Vec<Motion<N>>> {
        let count = self.coordinates();
        let at_unit_rate = |coordinate: usize| {
            let rates = (0..count).map(|other| number(f32::from(other == coordinate)));
            self.motions(&state[..count].iter().copied().chain(rates).collect::<Vec<_>>(), number(0.0))
        };
        (0..count).map(at_unit_rate).collect()
    }

    /// The shapes, with their centres and axes in the world.
    pub fn placed_shapes(&self, motions: &[Motion<N>]) -> Vec<Shape<N>> {
        let placed = |shape: &Shape<N>| {
            let motion = &motions[shape.limb];
            Shape { centre: motion.at(shape.centre).position, axis: motion.turned(shape.axis), ..*shape }
        };
        self.shapes.iter().map(placed).collect()
    }

    pub fn motions_into(&self, state: &[N], zero: N, motions: &mut Vec<Motion<N>>) {
        let (positions, rates) = state.split_at(self.coordinates());
        let world = Motion::still(zero);
        motions.clear();
        for limb in &self.limbs {
            let joint = limb.parent.map_or(world, |parent| motions[parent]).at(limb.mount);
            let position = &positions[limb.coordinate..];
            let rate = &rates[limb.coordinate..];
            motions.push(match limb.kind {
                JointKind::Weld => joint.at(limb.centre),
                JointKind::Hinge => joint
                    .turning(joint.angle + position[0] * limb.sense, joint.spin + rate[0] * limb.sense)
                    .at(limb.centre),
                JointKind::Slider => {
                    let travel = along(limb.heading, position[0]);
                    let carried = joint.at([0, 1].map(|axis| travel[axis] + limb.centre[axis]));
                    let [vx, vy] = carried.velocity;
                    let [right, up] = joint.turned(along(limb.heading, rate[0]));
                    Motion { velocity: [vx + right, vy + up], ..carried }
                }
                JointKind::Free => {
                    Motion { position: [position[0], position[1]], velocity: [rate[0], rate[1]], ..world }
                        .turning(position[2], rate[2])
                }
            });
        }
    }
}
