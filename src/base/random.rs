use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, RngExt, SeedableRng};

/// A seeded generator (xoshiro256++) that gives the same numbers on every platform.
#[derive(Clone, Debug)]
pub struct Random(Xoshiro256PlusPlus);

impl Random {
    /// A generator that starts from `seed`.
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    /// A number drawn evenly from `low..high`.
    #[inline]
    pub fn between(&mut self, low: f32, high: f32) -> f32 {
        low + (high - low) * self.0.random::<f32>()
    }

    /// A whole number drawn evenly from `0..count`; 0 if `count` is 0.
    #[inline]
    pub fn below(&mut self, count: usize) -> usize {
        ((u128::from(self.0.next_u64()) * count as u128) >> 64) as usize
    }

    /// True with the given probability.
    #[inline]
    pub fn chance(&mut self, probability: f32) -> bool {
        self.0.random::<f32>() < probability
    }

    /// Even draws from 0 to 1, by a hash of one number that the compiler can vectorise: Wellons's `lowbias32`.
    #[cfg(feature = "rapier")]
    #[inline(always)]
    pub(crate) fn fill(&mut self, values: &mut [f32]) {
        let first = self.0.next_u32();
        for (index, value) in (0u32..).zip(values) {
            let bits = first.wrapping_add(index.wrapping_mul(0x9e37_79b9));
            let bits = (bits ^ bits >> 16).wrapping_mul(0x7feb_352d);
            let bits = (bits ^ bits >> 15).wrapping_mul(0x846c_a68b);
            *value = (bits >> 8) as i32 as f32 / (1 << 24) as f32;
        }
    }

    /// A draw from the standard normal distribution.
    pub(crate) fn normal(&mut self) -> f32 {
        self.0.sample(rand_distr::StandardNormal)
    }

    /// A seed for another generator, so that two jobs do not share their numbers.
    pub fn seed(&mut self) -> u64 {
        self.0.next_u64()
    }
}
