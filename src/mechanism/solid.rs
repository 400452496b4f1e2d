//! The volumes and moments of round shapes.

use super::tree::Number;

/// A solid of density 1: its volume, and its moments of inertia about its own axis and about one across that.
pub(crate) struct Solid<N> {
    pub volume: N,
    pub moments: [N; 2],
}

impl<N: Number> Solid<N> {
    pub fn cylinder(radius: N, half_length: N) -> Self {
        let volume = radius * radius * half_length * std::f32::consts::TAU;
        let across = radius * radius * 0.25 + half_length * half_length * (1.0 / 3.0);
        Self { volume, moments: [volume * radius * radius * 0.5, volume * across] }
    }

    /// With no length it is a ball.
    pub fn capsule(radius: N, half_length: N) -> Self {
        let Self { volume, moments: [along, across] } = Self::cylinder(radius, half_length);
        let caps = radius * radius * radius * (4.0 * std::f32::consts::FRAC_PI_3);
        let own = caps * radius * radius * 0.4;
        let moved = caps * half_length * (half_length + radius * 0.75);
        Self { volume: volume + caps, moments: [along + own, across + own + moved] }
    }
}
