//! Angles in plain arithmetic, which the compiler can vectorise.

use std::f32::consts::TAU;

/// The same angle between −π and π.
#[inline(always)]
pub(crate) fn wrap(angle: f32) -> f32 {
    // Adding 1.5 × 2²³ pushes the fraction out of an f32, which rounds on every instruction set.
    const ROUNDER: f32 = 12_582_912.0;
    angle - TAU * ((angle * TAU.recip() + ROUNDER) - ROUNDER)
}

/// The sine and cosine of half the wrapped angle, by Taylor series: no call, no branch.
#[inline(always)]
pub(crate) fn half_sin_cos(angle: f32) -> (f32, f32) {
    const SIN: [f32; 6] =
        [1.0, -1.0 / 6.0, 1.0 / 120.0, -1.0 / 5_040.0, 1.0 / 362_880.0, -1.0 / 39_916_800.0];
    const COS: [f32; 6] =
        [-0.5, 1.0 / 24.0, -1.0 / 720.0, 1.0 / 40_320.0, -1.0 / 3_628_800.0, 1.0 / 479_001_600.0];
    let half = 0.5 * wrap(angle);
    let square = half * half;
    let fourth = square * square;
    // Summed in pairs, which the processor works on side by side.
    let series = |[a, b, c, d, e, f]: [f32; 6]| {
        (a + b * square) + fourth * ((c + d * square) + fourth * (e + f * square))
    };
    (half * series(SIN), 1.0 + square * series(COS))
}

#[inline(always)]
pub(crate) fn sin_cos(angle: f32) -> (f32, f32) {
    let (sin, cos) = half_sin_cos(angle);
    (2.0 * sin * cos, 1.0 - 2.0 * sin * sin)
}
