use std::ops::{Add, AddAssign, Div, Mul, Neg, Sub};

use pulp::{Arch, Simd, WithSimd};

use super::trigonometry::wrap;

pub(crate) const LANES: usize = 64;

/// One variable of many entities.
#[derive(Clone, Copy, Debug)]
#[repr(C, align(64))]
pub(crate) struct Lanes<const N: usize = LANES>(pub [f32; N]);

pub(crate) const ZERO: Lanes = Lanes([0.0; LANES]);

impl<const N: usize> Default for Lanes<N> {
    fn default() -> Self {
        Self::ZERO
    }
}

#[cfg_attr(not(any(feature = "rapier", feature = "avian2d")), expect(dead_code, reason = "props use these"))]
impl<const N: usize> Lanes<N> {
    pub const ZERO: Self = Self::all(0.0);
    pub const ONE: Self = Self::all(1.0);

    #[inline(always)]
    pub const fn all(value: f32) -> Self {
        Self([value; N])
    }

    #[inline(always)]
    pub fn zip(mut self, other: Self, function: impl Fn(f32, f32) -> f32) -> Self {
        for lane in 0..N {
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
        for lane in 0..N {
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
        impl<const N: usize> $name for Lanes<N> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                self.zip(other, |own, other| own $sign other)
            }
        }

        impl<const N: usize> $name<f32> for Lanes<N> {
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

impl<const N: usize> Neg for Lanes<N> {
    type Output = Self;
    #[inline(always)]
    fn neg(self) -> Self {
        self * -1.0
    }
}

impl<const N: usize> AddAssign for Lanes<N> {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

#[inline(always)]
pub(crate) fn each_lane(mut action: impl FnMut(usize)) {
    for lane in 0..LANES {
        action(lane);
    }
}

/// Gives one lane of each row in turn a value.
#[cfg(feature = "rapier")]
pub(crate) fn set_lane(rows: &mut [Lanes], lane: usize, values: &[f32]) {
    rows.iter_mut().zip(values).for_each(|(row, &value)| row.0[lane] = value);
}

/// Runs `work` compiled for an instruction set. It must be `#[inline(always)]`, as must all that it calls.
/// `Arch::dispatch` would take a closure through a shim that is not inlined.
#[inline(always)]
pub(crate) fn vectorised<T>(arch: Arch, work: impl FnMut() -> T) -> T {
    struct Work<F>(F);
    impl<T, F: FnMut() -> T> WithSimd for Work<F> {
        type Output = T;
        #[inline(always)]
        fn with_simd<S: Simd>(mut self, _: S) -> T {
            (self.0)()
        }
    }
    arch.dispatch(Work(work))
}
