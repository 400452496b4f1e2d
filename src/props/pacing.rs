//! The usual length of an engine's step, where each frame's differs a little.

use super::parked::Pace;

/// It is rounded to one of this many in each doubling, so that a game gets the same models from run to run.
const STEPS_PER_OCTAVE: f32 = 16.0;
const SMOOTHING: f32 = 0.1;

#[derive(Default)]
pub(crate) struct UsualStep {
    smoothed: f32,
    /// The last step, and how many before it were just as long.
    last: (f32, u32),
}

impl UsualStep {
    /// `longest` is what the engine cuts its steps down to.
    pub fn pace(&mut self, elapsed: f32, longest: f32) -> Pace {
        if elapsed > 0.0 {
            self.smoothed += (elapsed - self.smoothed) * if self.smoothed > 0.0 { SMOOTHING } else { 1.0 };
            self.last = (elapsed, if elapsed == self.last.0 { self.last.1.saturating_add(1) } else { 0 });
        }
        let octaves = ((60.0 * self.smoothed).log2() * STEPS_PER_OCTAVE).round() / STEPS_PER_OCTAVE;
        let step = match self.last {
            // A fixed step is taken as it is, from the first.
            (fixed, repeats) if longest.is_infinite() && (repeats > 0 || fixed == self.smoothed) => fixed,
            _ if self.smoothed > 0.99 * longest => longest,
            _ => octaves.exp2() / 60.0,
        };
        Pace { elapsed, step }
    }
}
