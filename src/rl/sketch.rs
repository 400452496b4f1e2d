//! A picture of one environment, for whoever has something to draw with.

use bevy::math::{Rect, Vec2};

/// Strokes with round ends, from the back to the front, in the task's own units. y is up.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Sketch {
    /// The part of the plane to show.
    pub frame: Rect,
    /// What to draw there.
    pub strokes: Vec<Stroke>,
}

/// All the points within a radius of a line.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Stroke {
    /// The line's ends, which are the same for a disc.
    pub ends: [Vec2; 2],
    /// Half its thickness.
    pub radius: f32,
    /// What it shows.
    pub ink: Ink,
}

/// What a [`Stroke`] shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ink {
    /// A grid, a rail or a mount.
    Scenery,
    /// The body with this index.
    Body(usize),
    /// A hinge.
    Joint,
    /// Where the task wants something to be.
    Goal,
    /// A thruster's flame, or the wake of another force.
    Thrust,
    /// The ground or a wall.
    Ground,
    /// Where two things touch.
    Contact,
    /// A ray, as far as it gets.
    Ray,
}

#[cfg(feature = "rapier")]
impl Sketch {
    /// The radius of a rod, which suits the frame.
    pub(crate) fn pen(&self) -> f32 {
        0.012 * self.frame.size().min_element()
    }

    /// `weight` is in pens.
    pub(crate) fn line(&mut self, ink: Ink, from: Vec2, to: Vec2, weight: f32) {
        self.strokes.push(Stroke { ends: [from, to], radius: weight * self.pen(), ink });
    }

    pub(crate) fn disc(&mut self, ink: Ink, centre: Vec2, weight: f32) {
        self.line(ink, centre, centre, weight);
    }
}
