//! The part of the level that the camera shows.

use std::ops::Range;

use bevy::prelude::*;

/// The level reaches this far to either side.
pub const REACH: f32 = 50.0;
const SHOWN_HEIGHTS: Range<f32> = -1.9..6.0;

/// The middle of what the camera shows.
#[derive(Resource, Default)]
pub struct Focus(pub f32);

impl Focus {
    /// The part of the level that fits a stage of this shape.
    pub fn shown(&self, aspect: f32) -> Rect {
        let half = aspect * (SHOWN_HEIGHTS.end - SHOWN_HEIGHTS.start) / 2.0;
        let middle = self.0.clamp((half - REACH).min(0.0), (REACH - half).max(0.0));
        Rect::new(middle - half, SHOWN_HEIGHTS.start, middle + half, SHOWN_HEIGHTS.end)
    }
}
