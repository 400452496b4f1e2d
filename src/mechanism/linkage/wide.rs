//! Arithmetic on one number of 16 props. It is all inlined, so that it takes the caller's instruction set.

use std::ops::{Add, AddAssign, Div, Mul, Neg, Sub};

use bevy::math::Vec2;

use crate::koopman::step::kernel::{half_sin_cos, wrap};

/// Fewer than the kernel's lanes, since a level has few props of each build.
pub(crate) const WIDTH: usize = 16;

#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(64))]
pub(super) struct Wide(pub [f32; WIDTH]);

impl Wide {
    pub const ZERO: Self = Self::all(0.0);
    pub const ONE: Self = Self::all(1.0);

    #[inline(always)]
    pub const fn all(value: f32) -> Self {
        Self([value; WIDTH])
    }

    #[inline(always)]
    pub fn zip(mut self, other: Self, function: impl Fn(f32, f32) -> f32) -> Self {
        for lane in 0..WIDTH {
            self.0[lane] = function(self.0[lane], other.0[lane]);
        }
        self
    }

    #[inline(always)]
    pub fn map(self, function: impl Fn(f32) -> f32) -> Self {
        self.zip(
            self,
            #[inline(always)]
            |value, _| function(value),
        )
    }

    #[inline(always)]
    pub fn max(self, other: Self) -> Self {
        self.zip(other, |own, other| if own < other { other } else { own })
    }

    #[inline(always)]
    pub fn min(self, other: Self) -> Self {
        self.zip(other, |own, other| if own > other { other } else { own })
    }

    #[inline(always)]
    pub fn clamp(self, low: Self, high: Self) -> Self {
        self.max(low).min(high)
    }

    #[inline(always)]
    pub fn abs(self) -> Self {
        self.map(f32::abs)
    }

    #[inline(always)]
    pub fn wrapped(self) -> Self {
        self.map(wrap)
    }

    /// `then` where this is not zero, and else `otherwise`.
    #[inline(always)]
    pub fn choose(self, then: Self, mut otherwise: Self) -> Self {
        for lane in 0..WIDTH {
            otherwise.0[lane] =
                std::hint::select_unpredictable(self.0[lane] != 0.0, then.0[lane], otherwise.0[lane]);
        }
        otherwise
    }

    #[inline(always)]
    pub fn is_any(self) -> bool {
        self.0.iter().fold(false, |any, &value| any | (value != 0.0))
    }
}

macro_rules! operator {
    ($name:ident, $method:ident, $sign:tt) => {
        impl $name for Wide {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                self.zip(other, |own, other| own $sign other)
            }
        }

        impl $name<f32> for Wide {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: f32) -> Self {
                self $sign Self::all(other)
            }
        }
    };
}
operator!(Add, add, +);
operator!(Sub, sub, -);
operator!(Mul, mul, *);
operator!(Div, div, /);

impl Neg for Wide {
    type Output = Self;
    #[inline(always)]
    fn neg(self) -> Self {
        self * -1.0
    }
}

impl AddAssign for Wide {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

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
