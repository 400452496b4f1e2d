//! Decides when a prop on a model has come to rest.

/// A second: as fast as a stiff mode would die away.
pub(super) const FADING_RATE: f32 = 8.0;
/// A prop that is slower than this many tolerances a second is calm. One that is also near its rest
/// is eased into it, between these seconds.
const CALM: f32 = 0.5;
const NEAR_REST: f32 = 0.1;
const EASING: std::ops::Range<f32> = 0.4..0.8;
/// Away from its rest, as in a steady wind, a prop must be this slow for so many seconds to stop.
const STILL_SPEED: f32 = 0.01;
const STILL_SECONDS: f32 = 2.0;
/// A model may have a rest of its own. After half of those seconds, one within so many tolerances counts too.
const NEAR_OWN_REST: f32 = 1.0;

#[derive(Default)]
pub(super) struct Calm {
    calm_seconds: f32,
    still_seconds: f32,
}

impl Calm {
    /// `speed` is in tolerances a second, and `is_near` takes a number of tolerances from its rest. Returns the share
    /// of its state that it keeps, and whether it now rests.
    #[inline]
    pub fn pass(&mut self, elapsed: f32, speed: f32, is_near: impl Fn(f32) -> bool) -> (f32, bool) {
        let was_eased = self.calm_seconds > EASING.end;
        let is_easing = self.calm_seconds > EASING.start;
        self.still_seconds = if speed < STILL_SPEED { self.still_seconds + elapsed } else { 0.0 };
        let near = if self.still_seconds > 0.5 * STILL_SECONDS { NEAR_OWN_REST } else { NEAR_REST };
        let is_calm = is_easing || (speed < CALM && is_near(near));
        self.calm_seconds = if is_calm { self.calm_seconds + elapsed } else { 0.0 };
        let kept = match is_easing {
            false => 1.0,
            true if self.calm_seconds > EASING.end => 0.0,
            true => (-FADING_RATE * elapsed).exp(),
        };
        (kept, was_eased || self.still_seconds > STILL_SECONDS)
    }
}
