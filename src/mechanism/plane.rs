//! Rigid motion in the plane.

use bevy::math::{Quat, Vec2};

use crate::base::simd::{half_sin_cos, wrap};

/// A rotation, held as the cosine and sine of half its angle, as a quaternion holds it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Turn(Vec2);

impl Turn {
    pub const NONE: Self = Self(Vec2::X);

    #[inline(always)]
    pub fn by(angle: f32) -> Self {
        let (sin, cos) = half_sin_cos(angle);
        Self(Vec2::new(cos, sin))
    }

    /// The turn that takes the x axis to this unit vector.
    #[inline(always)]
    pub fn towards(heading: Vec2) -> Self {
        let half = if heading.x >= 0.0 {
            Vec2::new(1.0 + heading.x, heading.y)
        } else {
            Vec2::new(heading.y, 1.0 - heading.x)
        };
        Self(half * (half.length_recip().copysign(half.x)))
    }

    #[inline(always)]
    pub fn from_half(half: Vec2) -> Self {
        Self(half)
    }

    #[inline(always)]
    pub fn half(self) -> Vec2 {
        self.0
    }

    #[inline(always)]
    #[cfg(feature = "rapier")]
    pub fn of(rotation: Quat) -> Self {
        Self(Vec2::new(rotation.w, rotation.z))
    }

    #[inline(always)]
    pub fn quat(self) -> Quat {
        Quat::from_xyzw(0.0, 0.0, self.0.y, self.0.x)
    }

    pub fn angle(self) -> f32 {
        wrap(2.0 * (self.0.y * self.0.x.signum()).atan2(self.0.x.abs()))
    }

    #[inline(always)]
    pub fn then(self, other: Self) -> Self {
        Self(self.0.rotate(other.0))
    }

    #[inline(always)]
    pub fn inverse(self) -> Self {
        Self(Vec2::new(self.0.x, -self.0.y))
    }

    /// Where it takes the x axis.
    #[inline(always)]
    pub fn heading(self) -> Vec2 {
        Vec2::new(self.0.x * self.0.x - self.0.y * self.0.y, 2.0 * self.0.x * self.0.y)
    }

    #[inline(always)]
    pub fn apply(self, vector: Vec2) -> Vec2 {
        self.heading().rotate(vector)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Pose {
    pub position: Vec2,
    pub turn: Turn,
}

impl Default for Pose {
    fn default() -> Self {
        Self::ORIGIN
    }
}

impl Pose {
    pub const ORIGIN: Self = Self { position: Vec2::ZERO, turn: Turn::NONE };

    /// `local`, which is given in this pose's frame, in the world.
    #[inline(always)]
    pub fn then(self, local: Self) -> Self {
        Self { position: self.position + self.turn.apply(local.position), turn: self.turn.then(local.turn) }
    }

    /// No point within `radius` of the origin is farther than this from itself in the other pose.
    #[inline(always)]
    pub fn distance(self, other: Self, radius: f32) -> f32 {
        self.position.distance(other.position) + 2.0 * radius * self.turn.0.perp_dot(other.turn.0).abs()
    }

    /// The pose that is `share` of the way to a nearby one.
    #[cfg(feature = "rapier")]
    pub fn lerp(self, other: Self, share: f32) -> Self {
        let near = other.turn.0 * self.turn.0.dot(other.turn.0).signum();
        let turn = Turn(self.turn.0.lerp(near, share).normalize_or(Vec2::X));
        Self { position: self.position.lerp(other.position, share), turn }
    }

    pub fn inverse(self) -> Self {
        let turn = self.turn.inverse();
        Self { position: -turn.apply(self.position), turn }
    }
}

/// A body's pose, and the velocity of its centre of mass, in the world.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct BodyState {
    pub pose: Pose,
    pub linear: Vec2,
    pub angular: f32,
}

impl BodyState {
    /// Where its speeds take it in so many seconds. `center` is its centre of mass in the world.
    pub fn pose_after(&self, seconds: f32, center: Vec2) -> Pose {
        let turn = if self.angular == 0.0 { Turn::NONE } else { Turn::by(self.angular * seconds) };
        Pose {
            position: center + self.linear * seconds + turn.apply(self.pose.position - center),
            turn: turn.then(self.pose.turn),
        }
    }

    /// No point within `radius` of it moves much faster than this.
    #[inline(always)]
    pub fn speed(&self, radius: f32) -> f32 {
        self.linear.length() + self.angular.abs() * radius
    }

    /// A frame that went from `from` to `to` in so many seconds.
    #[inline(always)]
    pub fn between(from: Pose, to: Pose, seconds: f32) -> Self {
        let angular =
            if from.turn == to.turn { 0.0 } else { from.turn.inverse().then(to.turn).angle() / seconds };
        Self { pose: to, linear: (to.position - from.position) / seconds, angular }
    }
}

/// What pushes a body's centre of mass, and what turns it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Force {
    pub linear: Vec2,
    pub torque: f32,
}
