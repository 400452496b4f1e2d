//! How long a prop waits before it is looked at again.

use crate::bake::STEPS_AFTER_KICK;

/// In ticks. No model knows the first steps after a kick.
const SHORTEST: u32 = STEPS_AFTER_KICK as u32;
const LONGEST: u32 = 2_048;

/// A check that comes to nothing makes the wait an eighth longer, a swap that does not pay makes it four times as
/// long, and one that pays starts it over.
#[derive(Clone, Copy)]
pub(super) struct Backoff(u32);

impl Default for Backoff {
    fn default() -> Self {
        Self(SHORTEST)
    }
}

impl Backoff {
    pub fn after_check(self) -> Self {
        Self((self.0 + self.0.div_ceil(8)).min(LONGEST))
    }

    pub fn after_swap(self, has_paid: bool) -> Self {
        if has_paid { Self::default() } else { Self((4 * self.0).min(LONGEST)) }
    }

    pub fn ticks(self) -> u32 {
        self.0
    }
}
