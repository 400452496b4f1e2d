//! Where each body's numbers are in a list of coordinates.

use std::ops::Range;

/// The order of a body's coordinates, of a joint's axes, and of the parts of a force.
pub(crate) const X: usize = 0;
pub(crate) const Y: usize = 1;
pub(crate) const ANGLE: usize = 2;
pub(crate) const AXES: usize = 3;

/// The positions of all bodies, and then their rates in the same order. A list of forces is laid out as the
/// positions are.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CoordinateLayout {
    pub bodies: usize,
}

impl CoordinateLayout {
    /// Of a list with so many positions and rates.
    pub fn with_rows(rows: usize) -> Self {
        Self { bodies: rows / (2 * AXES) }
    }

    #[inline(always)]
    pub const fn positions(self) -> usize {
        AXES * self.bodies
    }

    /// The number of positions and rates.
    pub fn rows(self) -> usize {
        2 * self.positions()
    }

    #[inline(always)]
    pub fn position(self, body: usize, axis: usize) -> usize {
        AXES * body + axis
    }

    #[inline(always)]
    pub fn rate(self, body: usize, axis: usize) -> usize {
        self.positions() + self.position(body, axis)
    }

    pub fn angle(self, body: usize) -> usize {
        self.position(body, ANGLE)
    }

    pub fn positions_of(self, body: usize) -> Range<usize> {
        self.position(body, X)..self.position(body + 1, X)
    }

    pub fn rates_of(self, body: usize) -> Range<usize> {
        self.rate(body, X)..self.rate(body + 1, X)
    }

    /// One body's positions, and then its rates.
    #[inline(always)]
    pub fn rows_of(self, body: usize) -> [usize; 2 * AXES] {
        let position = self.position(body, X);
        let rate = self.rate(body, X);
        [position + X, position + Y, position + ANGLE, rate + X, rate + Y, rate + ANGLE]
    }

    /// The body and the axis of a row. `None` for a rate.
    pub fn body_and_axis(self, row: usize) -> Option<(usize, usize)> {
        (row < self.positions()).then_some((row / AXES, row % AXES))
    }
}
