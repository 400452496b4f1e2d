//! A set of SIMD lanes.

use std::ops::{BitAnd, BitOr, BitOrAssign, Not};

use super::lanes::LANES;

/// One bit a lane. No edit branches, so they suit the loops over lanes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct LaneMask(u64);

#[cfg_attr(not(any(feature = "rapier", feature = "avian2d")), expect(dead_code, reason = "props edit masks"))]
impl LaneMask {
    pub const NONE: Self = Self(0);

    /// So many lanes, up to `LANES`.
    #[inline(always)]
    pub fn first(count: usize) -> Self {
        Self(u64::MAX.unbounded_shr((LANES - count) as u32))
    }

    #[inline(always)]
    pub fn from_fn(is_set: impl Fn(usize) -> bool) -> Self {
        // By halves, whose bits are as wide as a lane.
        const HALF: usize = LANES / 2;
        let (mut low, mut high) = (0, 0);
        for lane in 0..HALF {
            low |= u32::from(is_set(lane)) << lane;
            high |= u32::from(is_set(HALF + lane)) << lane;
        }
        Self(u64::from(high) << HALF | u64::from(low))
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline(always)]
    pub fn is_full(self) -> bool {
        self.0 == u64::MAX
    }

    #[inline(always)]
    pub fn contains(self, lane: usize) -> bool {
        self.0 >> lane & 1 == 1
    }

    /// The first lane that is not in it.
    #[inline(always)]
    pub fn first_free(self) -> usize {
        self.0.trailing_ones() as usize
    }

    /// One past its last lane.
    #[inline(always)]
    pub fn end(self) -> usize {
        LANES - self.0.leading_zeros() as usize
    }

    #[inline(always)]
    pub fn set(&mut self, lane: usize, value: bool) {
        self.0 = self.0 & !(1 << lane) | u64::from(value) << lane;
    }

    /// Adds the lane if `condition` holds, and else leaves it as it is.
    #[inline(always)]
    pub fn add_if(&mut self, lane: usize, condition: bool) {
        self.0 |= u64::from(condition) << lane;
    }

    /// Its lanes, in rising order.
    #[inline(always)]
    pub fn iter(self) -> impl Iterator<Item = usize> {
        let mut bits = self.0;
        std::iter::from_fn(move || {
            let lane = (bits != 0).then(|| bits.trailing_zeros() as usize)?;
            bits &= bits - 1;
            Some(lane)
        })
    }
}

impl BitAnd for LaneMask {
    type Output = Self;

    #[inline(always)]
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for LaneMask {
    type Output = Self;

    #[inline(always)]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for LaneMask {
    #[inline(always)]
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl Not for LaneMask {
    type Output = Self;

    #[inline(always)]
    fn not(self) -> Self {
        Self(!self.0)
    }
}
