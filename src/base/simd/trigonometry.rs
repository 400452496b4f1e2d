//! Angles in plain arithmetic, which the compiler can vectorise.

use num_traits::{Float, FloatConst};

/// The same angle between −π and π.
#[inline(always)]
pub(crate) fn wrap<F: Float + FloatConst>(angle: F) -> F {
    // Adding this pushes the fraction out of a float, which rounds on every instruction set.
    let rounder = (F::one() + (F::one() + F::one()).recip()) / F::epsilon();
    angle - F::TAU() * ((angle * F::TAU().recip() + rounder) - rounder)
}

/// The sine and cosine of half the wrapped angle, by minimax polynomials that are within 6e-8: no call, no branch.
#[inline(always)]
pub(crate) fn half_sin_cos(angle: f32) -> (f32, f32) {
    const SIN: [f32; 4] = [-0.166_666_57, 8.333_017e-3, -1.980_661_5e-4, 2.600_054_6e-6];
    const COS: [f32; 4] = [-0.499_999_3, 4.166_399e-2, -1.385_592_7e-3, 2.319_438_5e-5];
    let half = 0.5 * wrap(angle);
    let square = half * half;
    let fourth = square * square;
    // Summed in pairs, which the processor works on side by side.
    let series = |[a, b, c, d]: [f32; 4]| 1.0 + square * ((a + b * square) + fourth * (c + d * square));
    (half * series(SIN), series(COS))
}

#[inline(always)]
pub(crate) fn sin_cos(angle: f32) -> (f32, f32) {
    let (sin, cos) = half_sin_cos(angle);
    (2.0 * sin * cos, 1.0 - 2.0 * sin * sin)
}
