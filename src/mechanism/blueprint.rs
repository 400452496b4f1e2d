//! A prop as plain data: all that decides how it moves, and nothing of where it is or how it lies.

use bevy::math::Vec2;

use super::layout::{ANGLE, AXES};
use super::plane::{Force, Pose};

/// Numbers this close, as a share of their size, differ only by rounding.
const SAME: f32 = 2e-4;
/// Poses far from the origin are rounded to about this share of the largest body's radius.
const LENGTH_ROUNDING: f32 = 2e-3;
/// In metres. Torques are divided by the radius, so even a point has one.
const MIN_RADIUS: f32 = 0.01;

#[derive(Clone, Debug)]
pub(crate) struct Blueprint {
    pub bodies: Vec<Body>,
    /// A joint's frame on an anchor is given in the prop's frame, so all anchors count as one.
    pub joints: Vec<Joint>,
    pub anchor: Mobility,
    /// The angle of the prop's frame in the world, where that matters.
    pub tilt: f32,
    pub gravity: Vec2,
    /// The solver's settings, which only the engine's adapter reads.
    pub solver: Vec<f32>,
}

/// How an anchor can move.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Mobility {
    Fixed,
    /// The game says where it will be after each step.
    ByPosition,
    ByVelocity,
}

#[derive(Clone, Debug)]
pub(crate) struct Body {
    pub mass: f32,
    pub inertia: f32,
    pub center_of_mass: Vec2,
    pub linear_damping: f32,
    pub angular_damping: f32,
    pub gravity_scale: f32,
    /// Whether x, y and the angle are held, in the world.
    pub locked: [bool; AXES],
    pub dominance: i8,
    pub extra_iterations: usize,
    /// A force that never changes, such as a balloon's lift, in the prop's frame.
    pub load: Force,
    /// How far from its origin it can be seen.
    pub radius: f32,
    /// Only those that can touch another body of the prop.
    pub shapes: Vec<Shape>,
}

/// All points within `border` of a convex polygon, a line or a point.
#[derive(Clone, Debug)]
pub(crate) struct Shape {
    pub points: Vec<Vec2>,
    pub border: f32,
    pub friction: f32,
    pub restitution: f32,
    /// Says what it touches, and how. Only the engine's adapter reads it.
    pub filter: Vec<u32>,
}

#[derive(Clone, Debug)]
pub(crate) struct Joint {
    pub ends: [JointEnd; 2],
    /// Along x, along y, and about the joint.
    pub axes: [Axis; AXES],
    /// Whether the x axis's limits and motor act on the distance, as in a rope or a spring.
    pub by_distance: bool,
    /// Whether its two bodies may touch.
    pub contacts: bool,
    /// How it gives, which only the engine's adapter reads.
    pub softness: Vec<f32>,
    /// Its place in the order of solving, which changes how far joints stretch.
    pub rank: usize,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct JointEnd {
    pub holder: Holder,
    pub frame: Pose,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Holder {
    Anchor(usize),
    Body(usize),
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Axis {
    pub locked: bool,
    pub limits: Option<[f32; 2]>,
    pub motor: Option<Motor>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Motor {
    pub position: f32,
    pub velocity: f32,
    pub stiffness: f32,
    pub damping: f32,
    pub most_force: f32,
    /// Whether stiffness and damping give a force, instead of an acceleration.
    pub by_force: bool,
}

impl Holder {
    pub fn body(self) -> Option<usize> {
        if let Self::Body(body) = self { Some(body) } else { None }
    }
}

impl Axis {
    pub fn is_loose(&self) -> bool {
        !self.locked && self.limits.is_none() && self.motor.is_none()
    }
}

impl Joint {
    /// Whether neither end cares how the other is turned.
    pub fn swivels(&self) -> bool {
        let [x, y, angle] = &self.axes;
        angle.is_loose() && (self.by_distance || (x.locked && y.locked))
    }

    /// The end on `body`, and then the other.
    pub fn ends_from(&self, body: usize) -> Option<(JointEnd, JointEnd)> {
        let own = self.ends.iter().position(|end| end.holder == Holder::Body(body))?;
        Some((self.ends[own], self.ends[1 - own]))
    }
}

/// A blueprint flattened for comparing.
#[derive(Clone, Debug, Default)]
pub(crate) struct Description {
    /// Props of one *build* have the same form, and may share a model.
    pub form: Vec<u32>,
    numbers: Vec<Number>,
}

#[derive(Clone, Debug)]
struct Number {
    value: f32,
    /// How far another may be from it, beyond rounding.
    slack: f32,
}

impl Number {
    fn is_close_to(&self, other: f32) -> bool {
        self.value == other
            || (self.value - other).abs() <= self.slack + SAME * self.value.abs().min(other.abs())
    }
}

impl Description {
    pub fn matches(&self, other: &Self) -> bool {
        self.form == other.form && self.has_values(other.values())
    }

    pub fn values(&self) -> impl ExactSizeIterator<Item = f32> {
        self.numbers.iter().map(|number| number.value)
    }

    pub fn has_values(&self, values: impl ExactSizeIterator<Item = f32>) -> bool {
        self.numbers.len() == values.len()
            && self.numbers.iter().zip(values).all(|(own, other)| own.is_close_to(other))
    }

    /// Whether each of its numbers is within a factor of the same among `values`.
    pub fn is_near(&self, values: impl ExactSizeIterator<Item = f32>, factor: f32) -> bool {
        let is_near = |(own, other): (&Number, f32)| {
            own.is_close_to(other) || (factor.recip()..factor).contains(&(own.value / other))
        };
        self.numbers.len() == values.len() && self.numbers.iter().zip(values).all(is_near)
    }

    pub fn is_finite(&self) -> bool {
        self.numbers.iter().all(|number| !number.value.is_nan())
    }

    pub fn add(&mut self, numbers: impl IntoIterator<Item = f32>, slack: f32) {
        self.numbers.extend(numbers.into_iter().map(|value| Number { value, slack }));
    }

    fn flags(&mut self, flags: impl IntoIterator<Item = bool>) {
        self.form.push(flags.into_iter().fold(0, |bits, flag| bits << 1 | u32::from(flag)));
    }
}

impl Blueprint {
    pub fn description(&self) -> Description {
        let length =
            LENGTH_ROUNDING * self.bodies.iter().map(|body| body.radius).fold(0.0, f32::max).min(f32::MAX);
        let mut description = Description::default();
        description.form.extend([self.bodies.len() as u32, self.joints.len() as u32, self.anchor as u32]);
        description.form.extend(self.solver.iter().map(|setting| setting.to_bits()));
        for body in &self.bodies {
            body.describe(&mut description, length);
        }
        for joint in &self.joints {
            joint.describe(&mut description, length);
        }
        description.add([self.tilt], SAME);
        description.add(self.gravity.to_array(), 0.0);
        description
    }

    /// The strength of gravity as its bodies feel it.
    pub fn weight(&self) -> f32 {
        let pull = |body: &Body| (self.gravity * body.gravity_scale + body.load.linear / body.mass).length();
        self.bodies.iter().map(pull).fold(0.0, f32::max)
    }

    /// In the order in which the engine solves them.
    pub fn joints_by_rank(&self) -> Vec<&Joint> {
        let mut joints: Vec<&Joint> = self.joints.iter().collect();
        joints.sort_by_key(|joint| joint.rank);
        joints
    }

    pub fn mean_mass(&self) -> f32 {
        self.bodies.iter().map(|body| body.mass).sum::<f32>() / self.bodies.len() as f32
    }

    /// Whether a motor keeps a joint turning.
    pub fn is_driven(&self) -> bool {
        let turns = |motor: Motor| motor.velocity != 0.0 && motor.stiffness == 0.0;
        let drives = |axis: &Axis| !axis.locked && axis.limits.is_none() && axis.motor.is_some_and(turns);
        self.joints.iter().any(|joint| drives(&joint.axes[ANGLE]))
    }
}

impl Body {
    /// From how far its colliders reach, if it has any, and else from its joints. `unit` is a metre.
    pub fn set_radius(&mut self, colliders: Option<f32>, index: usize, joints: &[Joint], unit: f32) {
        let to_joints = joints
            .iter()
            .filter_map(|joint| joint.ends_from(index))
            .map(|(own, _)| own.frame.position.length());
        let gyration = (self.inertia / self.mass).sqrt() + self.center_of_mass.length();
        self.radius =
            colliders.unwrap_or_else(|| to_joints.fold(0.0, f32::max)).max(gyration).max(MIN_RADIUS * unit);
    }

    fn describe(&self, description: &mut Description, length: f32) {
        description.flags(self.locked);
        description.form.extend([self.dominance as u32, self.extra_iterations as u32]);
        description.add([self.mass, self.inertia, self.linear_damping, self.angular_damping], 0.0);
        description.add([self.gravity_scale, self.load.linear.x, self.load.linear.y, self.load.torque], 0.0);
        description.add([self.center_of_mass.x, self.center_of_mass.y, self.radius], length);
        for shape in &self.shapes {
            description.add(shape.points.iter().flat_map(Vec2::to_array).chain([shape.border]), length);
            description.add([shape.friction, shape.restitution], 0.0);
            let bytes = shape.filter.iter().flat_map(|word| word.to_le_bytes());
            description.add(bytes.map(f32::from), 0.0);
        }
    }
}

impl Joint {
    fn describe(&self, description: &mut Description, length: f32) {
        description.flags([self.by_distance, self.contacts]);
        description.add(self.softness.iter().copied().chain([self.rank as f32]), 0.0);
        for end in self.ends {
            description.form.push(end.holder.body().map_or(u32::MAX, |body| body as u32));
            description.add(end.frame.position.to_array(), length);
            description.add(end.frame.turn.heading().to_array(), SAME);
        }
        for axis in self.axes {
            let by_force = axis.motor.is_some_and(|motor| motor.by_force);
            description.flags([axis.locked, axis.limits.is_some(), axis.motor.is_some(), by_force]);
            description.add(axis.limits.into_iter().flatten(), 0.0);
            if let Some(Motor { position, velocity, stiffness, damping, most_force, .. }) = axis.motor {
                description.add([position, velocity, stiffness, damping, most_force], 0.0);
            }
        }
    }
}
