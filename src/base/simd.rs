//! Arithmetic on many entities at once, over fixed arrays. The compiler vectorises it for whichever instruction set
//! it is inlined into.

mod lane_mask;
mod lanes;
mod trigonometry;

pub(crate) use lane_mask::LaneMask;
pub(crate) use lanes::{LANES, Lanes, ZERO, each_lane, vectorised};
#[cfg(any(feature = "rapier", feature = "avian2d"))]
pub(crate) use trigonometry::half_sin_cos;
pub(crate) use trigonometry::{sin_cos, wrap};
