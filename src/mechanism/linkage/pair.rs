//! A vector in the plane for each of 16 props. It is all inlined, so that it takes the caller's instruction set.

use std::ops::{Add, Mul, Sub};

use bevy::math::Vec2;

use crate::base::simd::{Lanes, half_sin_cos};

/// Fewer than the kernel's lanes, since a level has few props of each build.
pub(crate) const WIDTH: usize = 16;

pub(super) type Wide = Lanes<WIDTH>;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Pair {
    pub x: Wide,
    pub y: Wide,
}

impl Pair {
    pub const ZERO: Self = Self::all(Vec2::ZERO);

    #[inline(always)]
    pub const fn all(value: Vec2) -> Self {
        Self { x: Wide::all(value.x), y: Wide::all(value.y) }
    }

    /// The cosine and sine of half of each angle.
    #[inline(always)]
    pub fn half_turn(angle: Wide) -> Self {
        let mut half = Self::ZERO;
        for lane in 0..WIDTH {
            (half.y.0[lane], half.x.0[lane]) = half_sin_cos(angle.0[lane]);
        }
        half
    }

    #[inline(always)]
    pub fn get(&self, lane: usize) -> Vec2 {
        Vec2::new(self.x.0[lane % WIDTH], self.y.0[lane % WIDTH])
    }

    #[inline(always)]
    pub fn set(&mut self, lane: usize, value: Vec2) {
        self.x.0[lane % WIDTH] = value.x;
        self.y.0[lane % WIDTH] = value.y;
    }

    #[inline(always)]
    pub fn dot(self, other: Self) -> Wide {
        self.x * other.x + self.y * other.y
    }

    #[inline(always)]
    pub fn cross(self, other: Self) -> Wide {
        self.x * other.y - self.y * other.x
    }

    #[inline(always)]
    pub fn length(self) -> Wide {
        self.dot(self).map(f32::sqrt)
    }

    #[inline(always)]
    pub fn perp(self) -> Self {
        Self { x: -self.y, y: self.x }
    }

    #[inline(always)]
    pub fn rotate(self, other: Self) -> Self {
        Self { x: self.x * other.x - self.y * other.y, y: self.y * other.x + self.x * other.y }
    }

    /// Axis by axis.
    #[inline(always)]
    pub fn scaled(self, other: Self) -> Self {
        Self { x: self.x * other.x, y: self.y * other.y }
    }
}

impl Add for Pair {
    type Output = Self;
    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self { x: self.x + other.x, y: self.y + other.y }
    }
}

impl Sub for Pair {
    type Output = Self;
    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        Self { x: self.x - other.x, y: self.y - other.y }
    }
}

impl Mul<Wide> for Pair {
    type Output = Self;
    #[inline(always)]
    fn mul(self, factor: Wide) -> Self {
        Self { x: self.x * factor, y: self.y * factor }
    }
}
