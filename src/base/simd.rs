//! Arithmetic on many entities at once, over fixed arrays. The compiler vectorises it for whichever instruction set
//! it is inlined into.

mod lane_mask;
mod lanes;
mod trigonometry;

pub(crate) use lane_mask::LaneMask;
#[cfg(feature = "rapier")]
pub(crate) use lanes::set_lane;
pub(crate) use lanes::{LANES, Lanes, ZERO, each_lane, vectorised};
#[cfg(any(feature = "rapier", feature = "avian2d"))]
pub(crate) use trigonometry::half_sin_cos;
pub(crate) use trigonometry::{sin_cos, wrap};

/// All that this machine has.
#[cfg(test)]
pub(crate) fn instruction_sets() -> Vec<pulp::Arch> {
    let mut sets = vec![pulp::Arch::Scalar, pulp::Arch::new()];
    #[cfg(target_arch = "x86_64")]
    sets.extend(pulp::x86::V3::try_new().map(pulp::Arch::V3));
    sets
}
