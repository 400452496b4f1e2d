//! Rigid motion in the plane.

use bevy::prelude::*;

use crate::koopman::step::kernel::{half_sin_cos, wrap};

/// A rotation, held as the cosine and sine of half its angle, as a quaternion holds it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Turn(Vec2);

impl Turn {
    pub const NONE: Self = Self(Vec2::X);

    #[inline]
    pub fn by(angle: f32) -> Self {
        let (sin, cos) = half_sin_cos(angle);
        Self(Vec2::new(cos, sin))
    }

    #[inline]
    pub fn of(rotation: Quat) -> Self {
        Self(Vec2::new(rotation.w, rotation.z))
    }

    #[inline]
    pub fn quat(self) -> Quat {
        Quat::from_xyzw(0.0, 0.0, self.0.y, self.0.x)
    }

    pub fn angle(self) -> f32 {
        wrap(2.0 * (self.0.y * self.0.x.signum()).atan2(self.0.x.abs()))
    }

    #[inline]
    pub fn then(self, other: Self) -> Self {
        Self(self.0.rotate(other.0))
    }

    #[inline]
    pub fn inverse(self) -> Self {
        Self(Vec2::new(self.0.x, -self.0.y))
    }

    /// Where it takes the x axis.
    #[inline]
    pub fn heading(self) -> Vec2 {
        Vec2::new(self.0.x * self.0.x - self.0.y * self.0.y, 2.0 * self.0.x * self.0.y)
    }

    #[inline]
    pub fn apply(self, vector: Vec2) -> Vec2 {
        // Most joints and centres of mass sit at a body's origin.
        if vector == Vec2::ZERO { vector } else { self.heading().rotate(vector) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Pose {
    pub position: Vec2,
    pub turn: Turn,
}

impl Pose {
    pub const ORIGIN: Self = Self { position: Vec2::ZERO, turn: Turn::NONE };

    #[inline]
    pub fn of(transform: &Transform) -> Self {
        Self { position: transform.translation.xy(), turn: Turn::of(transform.rotation) }
    }

    /// `local`, which is given in this pose's frame, in the world.
    #[inline]
    pub fn then(self, local: Self) -> Self {
        Self { position: self.position + self.turn.apply(local.position), turn: self.turn.then(local.turn) }
    }

    pub fn inverse(self) -> Self {
        let turn = self.turn.inverse();
        Self { position: -turn.apply(self.position), turn }
    }
}

/// A body's pose and the velocity of its origin, in the world.
#[derive(Clone, Copy, Debug)]
pub(super) struct Motion {
    pub pose: Pose,
    pub linear: Vec2,
    pub angular: f32,
}

impl Motion {
    #[inline]
    pub fn at_rest(pose: Pose) -> Self {
        Self { pose, linear: Vec2::ZERO, angular: 0.0 }
    }

    #[inline]
    pub fn velocity_at(&self, point: Vec2) -> Vec2 {
        self.linear + self.angular * (point - self.pose.position).perp()
    }
}

/// An entity's transform in the world, from its ancestors' `Transform`s. `GlobalTransform` would
/// be stale for anything that has moved since the last frame.
#[inline]
pub(super) fn world_transform(
    entity: Entity,
    local: &impl Fn(Entity) -> Option<(Transform, Option<Entity>)>,
) -> Option<Transform> {
    let (mut transform, mut parent) = local(entity)?;
    while let Some((outer, next)) = parent.and_then(local) {
        (transform, parent) = (outer * transform, next);
    }
    Some(transform)
}
