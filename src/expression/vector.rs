//! Vectors of values, in the plane or in space.

use std::array::from_fn;
use std::ops::{Add, Mul, Neg, Sub};

use super::graph::Graph;
use super::value::{Operand, Value};

#[derive(Clone, Copy)]
pub(crate) struct Vector<'g, const N: usize>(pub [Value<'g>; N]);

impl<'g, const N: usize> Vector<'g, N> {
    pub fn constant(graph: &'g Graph, numbers: impl Into<[f32; N]>) -> Self {
        Self(numbers.into().map(|number| graph.constant(number)))
    }

    pub fn map(self, function: impl FnMut(Value<'g>) -> Value<'g>) -> Self {
        Self(self.0.map(function))
    }

    pub fn dot(self, other: Self) -> Value<'g> {
        self.0[0].graph.sum((0..N).map(|axis| self.0[axis] * other.0[axis]))
    }

    /// A hair more than the true one, so that it can be divided by.
    pub fn length(self) -> Value<'g> {
        (self.dot(self) + 1e-20).sqrt()
    }

    /// This where `condition` holds, and else `otherwise`.
    pub fn when(self, condition: Value<'g>, otherwise: Self) -> Self {
        Self(from_fn(|axis| condition.choose(self.0[axis], otherwise.0[axis])))
    }
}

impl<'g> Vector<'g, 2> {
    /// A quarter turn to the left.
    pub fn perp(self) -> Self {
        Self([-self.0[1], self.0[0]])
    }

    pub fn perp_dot(self, other: Self) -> Value<'g> {
        self.perp().dot(other)
    }

    /// The same in the plane where z is zero.
    pub fn in_space(self) -> Vector<'g, 3> {
        Vector([self.0[0], self.0[1], self.0[0] * 0.0])
    }
}

impl<'g> Vector<'g, 3> {
    pub fn cross(self, other: Self) -> Self {
        Self(from_fn(|axis| {
            let [second, third] = [(axis + 1) % 3, (axis + 2) % 3];
            self.0[second] * other.0[third] - self.0[third] * other.0[second]
        }))
    }

    pub fn in_plane(self) -> Vector<'g, 2> {
        Vector([self.0[0], self.0[1]])
    }
}

impl<const N: usize> Add for Vector<'_, N> {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(from_fn(|axis| self.0[axis] + other.0[axis]))
    }
}

impl<const N: usize> Sub for Vector<'_, N> {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(from_fn(|axis| self.0[axis] - other.0[axis]))
    }
}

impl<'g, const N: usize, T: Operand<'g> + Copy> Mul<T> for Vector<'g, N> {
    type Output = Self;
    fn mul(self, factor: T) -> Self {
        self.map(|value| value * factor)
    }
}

impl<const N: usize> Neg for Vector<'_, N> {
    type Output = Self;
    fn neg(self) -> Self {
        self * -1.0
    }
}
