//! The usual length of an engine's step, where each frame's differs a little.

use super::parked::Pace;

/// It is rounded to one of this many in each doubling, so that a game gets the same models from run to run.
const STEPS_PER_OCTAVE: f32 = 16.0;
const SMOOTHING: f32 = 0.1;
/// The octaves count from the commonest frame rate, so that its step is exact.
const COMMON_RATE: f32 = 60.0;
/// Steps that average this share of the longest are all being cut down to it.
const AT_LONGEST: f32 = 0.99;

#[derive(Default)]
pub(crate) struct UsualStep {
    smoothed: f32,
    last_step: f32,
    /// How many steps before that were just as long.
    repeats: u32,
}

impl UsualStep {
    /// Until the engine has stepped, as behind a loading screen, a guess stands in for its steps.
    #[cfg(feature = "rapier")]
    pub fn expect(&mut self, step: f32) {
        if self.last_step == 0.0 && step > 0.0 {
            self.smooth(step);
        }
    }

    fn smooth(&mut self, step: f32) {
        self.smoothed += (step - self.smoothed) * if self.smoothed > 0.0 { SMOOTHING } else { 1.0 };
    }

    /// `longest` is what the engine cuts its steps down to.
    pub fn pace(&mut self, elapsed: f32, longest: f32) -> Pace {
        if elapsed > 0.0 {
            self.smooth(elapsed);
            self.repeats = if elapsed == self.last_step { self.repeats.saturating_add(1) } else { 0 };
            self.last_step = elapsed;
        }
        let octaves = ((COMMON_RATE * self.smoothed).log2() * STEPS_PER_OCTAVE).round() / STEPS_PER_OCTAVE;
        // A fixed step is taken as it is, from the first.
        let is_fixed = longest.is_infinite() && (self.repeats > 0 || self.last_step == self.smoothed);
        let step = if is_fixed {
            self.last_step
        } else if self.smoothed > AT_LONGEST * longest {
            longest
        } else {
            octaves.exp2() / COMMON_RATE
        };
        Pace { elapsed, step }
    }
}
