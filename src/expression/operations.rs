//! What each operator and function computes. True is 1 and false is 0, and any number but 0 counts as true.
//!
//! NaN is neither. It spreads to every result that depends on it, so that it is reported and never taken for a number.

use std::hint::select_unpredictable;

use crate::base::simd::{Lanes, each_lane, sin_cos, wrap};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Unary {
    Abs,
    Cos,
    Exp,
    Floor,
    Ln,
    Not,
    Sign,
    Sin,
    Sqrt,
    Tanh,
    Wrap,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Binary {
    Add,
    Subtract,
    Multiply,
    Divide,
    Power,
    Min,
    Max,
    Atan2,
    Less,
    AtMost,
    Equal,
    And,
    Or,
    /// The first, unless that is NaN.
    Otherwise,
}

impl Unary {
    /// Of the sine or the cosine.
    pub(super) fn cofunction(self) -> Self {
        if self == Self::Sin { Self::Cos } else { Self::Sin }
    }

    #[inline(always)]
    pub(super) fn apply(self, value: &Lanes, result: &mut Lanes) {
        match self {
            Self::Abs => map_into(result, value, f32::abs),
            Self::Cos => map_into(result, value, |angle| sin_cos(angle).1),
            Self::Exp => map_into(result, value, f32::exp),
            Self::Floor => map_into(result, value, f32::floor),
            Self::Ln => map_into(result, value, f32::ln),
            Self::Not => map_into(result, value, |value| unless_nan(value, value, f32::from(value == 0.0))),
            Self::Sign => map_into(result, value, |value| {
                unless_nan(value, value, f32::from(value > 0.0) - f32::from(value < 0.0))
            }),
            Self::Sin => map_into(result, value, |angle| sin_cos(angle).0),
            Self::Sqrt => map_into(result, value, f32::sqrt),
            Self::Tanh => map_into(result, value, f32::tanh),
            Self::Wrap => map_into(result, value, wrap),
        }
    }
}

#[inline(always)]
fn unless_nan(first: f32, second: f32, result: f32) -> f32 {
    select_unpredictable(first.is_nan() | second.is_nan(), f32::NAN, result)
}

#[inline(always)]
fn map_into(result: &mut Lanes, value: &Lanes, function: impl Fn(f32) -> f32) {
    each_lane(
        #[inline(always)]
        |lane| result.0[lane] = function(value.0[lane]),
    );
}

#[inline(always)]
fn zip_into(result: &mut Lanes, first: &Lanes, second: &Lanes, function: impl Fn(f32, f32) -> f32) {
    each_lane(|lane| result.0[lane] = function(first.0[lane], second.0[lane]));
}

impl Binary {
    #[inline(always)]
    pub(super) fn apply(self, first: &Lanes, second: &Lanes, result: &mut Lanes) {
        match self {
            Self::Add => zip_into(result, first, second, |a, b| a + b),
            Self::Subtract => zip_into(result, first, second, |a, b| a - b),
            Self::Multiply => zip_into(result, first, second, |a, b| a * b),
            Self::Divide => zip_into(result, first, second, |a, b| a / b),
            Self::Power => zip_into(result, first, second, f32::powf),
            Self::Min => zip_into(result, first, second, |a, b| unless_nan(a, b, a.min(b))),
            Self::Max => zip_into(result, first, second, |a, b| unless_nan(a, b, a.max(b))),
            Self::Atan2 => zip_into(result, first, second, f32::atan2),
            Self::Less => zip_into(result, first, second, |a, b| unless_nan(a, b, f32::from(a < b))),
            Self::AtMost => zip_into(result, first, second, |a, b| unless_nan(a, b, f32::from(a <= b))),
            Self::Equal => zip_into(result, first, second, |a, b| unless_nan(a, b, f32::from(a == b))),
            // One side can settle these two, as in `x > 0 and ln(x) > 1`.
            Self::And => zip_into(result, first, second, |a, b| {
                select_unpredictable((a == 0.0) | (b == 0.0), 0.0, unless_nan(a, b, 1.0))
            }),
            Self::Or => zip_into(result, first, second, |a, b| {
                select_unpredictable((a.abs() > 0.0) | (b.abs() > 0.0), 1.0, unless_nan(a, b, 0.0))
            }),
            Self::Otherwise => zip_into(result, first, second, |a, b| select_unpredictable(a.is_nan(), b, a)),
        }
    }
}

#[inline(always)]
pub(super) fn sines_and_cosines(angles: &Lanes, sines: &mut Lanes, cosines: &mut Lanes) {
    each_lane(
        #[inline(always)]
        |lane| (sines.0[lane], cosines.0[lane]) = sin_cos(angles.0[lane]),
    );
}

/// `entry` takes an index below `count`, and a lane.
#[inline(always)]
pub(super) fn look_up(
    indices: &Lanes,
    count: usize,
    result: &mut Lanes,
    entry: impl Fn(usize, usize) -> f32,
) {
    /// Adding this leaves a whole number in the low bits of a float, where a cast would not be vectorised.
    const ROUNDER: f32 = (1 << 23) as f32;
    let last = count.saturating_sub(1);
    let places = indices.0.map(|index| (index.max(0.0) + ROUNDER).to_bits() - ROUNDER.to_bits());
    each_lane(|lane| result.0[lane] = entry((places[lane] as usize).min(last), lane));
}

#[inline(always)]
pub(super) fn choose(condition: &Lanes, then: &Lanes, otherwise: &Lanes, result: &mut Lanes) {
    each_lane(|lane| {
        let condition = condition.0[lane];
        let chosen = select_unpredictable(condition != 0.0, then.0[lane], otherwise.0[lane]);
        result.0[lane] = unless_nan(condition, condition, chosen);
    });
}
