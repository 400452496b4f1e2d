//! When training is checked, and when it stops.

use super::player::{ActionSource, Player};
use super::results::Played;
use super::scene::task::PassMark;
use crate::base::text::figure;
use crate::base::{Progress, Result};
use crate::rl::Policy;

const TABLE_STEPS_BETWEEN_CHECKS: u64 = 100_000;
/// A network is checked after this many steps, and then whenever its steps have grown by a share.
const FIRST_CHECK: f64 = 16_384.0;
const GROWTH_BETWEEN_CHECKS: u64 = 5;
/// A network that has nothing left to pass stops once its curve is level, after at least so many steps.
const MIN_PATIENT_STEPS: f64 = 1_000_000.0;
/// One whose curve is level short of its mark after so many may be held back by its model.
const MIN_STALLED_STEPS: f64 = 400_000.0;
/// A rise is a gain of this share of the return, or of all that has been gained if that is less.
const NOTABLE_GAIN: f64 = 0.02;
/// A quick look at the greedy policy comes first, since most checks fail.
const QUICK_EPISODES: [usize; 2] = [32, 64];
pub(super) const THOROUGH_EPISODES: usize = 400;
/// A pass must be likely to hold on so many fresh episodes, by so many standard errors.
const FRESH_EPISODES: f64 = 100.0;
const CONFIDENCE: f64 = 2.0;
/// On a model the mark is higher by this share of itself, by which the engine may differ.
const MODEL_SLACK: f64 = 0.03;
/// A mark may be too near the best possible return to leave such room. Then it is enough to meet it this often.
const BARE_PASSES: usize = 4;

impl PassMark {
    pub(crate) fn is_set(self) -> bool {
        self.mean_return.is_some() || self.success_rate.is_some()
    }

    pub(crate) fn is_met(self, mean_return: f64, success_rate: Option<f64>) -> bool {
        self.is_set()
            && self.mean_return.is_none_or(|mark| mean_return >= mark)
            && self.success_rate.is_none_or(|mark| success_rate.is_some_and(|rate| rate >= mark))
    }

    /// Whether the episodes meet it with so many standard errors to spare, which may be negative.
    pub(super) fn is_met_by(self, played: &Played, to_spare: f64) -> bool {
        let spare = to_spare * (FRESH_EPISODES.recip() + (played.returns.len() as f64).recip()).sqrt();
        let rate = played.success_rate().map(|rate| rate - spare * (rate * (1.0 - rate)).sqrt());
        self.is_met(played.evaluation().mean_return - spare * played.deviation(), rate)
    }
}

impl std::fmt::Display for PassMark {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let successes = self.success_rate.map(|rate| format!("{} % of successes", (100.0 * rate) as f32));
        let parts: Vec<String> = self.mean_return.map(figure).into_iter().chain(successes).collect();
        formatter.write_str(&parts.join(" and "))
    }
}

/// One run of training on one backend.
pub(super) struct Course {
    mark: PassMark,
    /// The same, with room for a model's error.
    safe_mark: PassMark,
    /// How many times the usual steps a network's update takes. A table has none.
    slowness: Option<f64>,
    /// The steps and the mean return at each check.
    curve: Vec<(u64, f64)>,
    bare_passes: usize,
    has_passed: bool,
}

impl Course {
    pub fn new(mark: PassMark, is_on_model: bool, slowness: Option<f64>) -> Self {
        let slack = if is_on_model { MODEL_SLACK } else { 0.0 };
        let safe_mark =
            PassMark { mean_return: mark.mean_return.map(|mark| mark + slack * mark.abs()), ..mark };
        Self { mark, safe_mark, slowness, curve: Vec::new(), bare_passes: 0, has_passed: false }
    }

    pub fn next_check(&self, steps: u64) -> u64 {
        let leg = self.slowness.map_or(TABLE_STEPS_BETWEEN_CHECKS, |slowness| {
            ((FIRST_CHECK * slowness) as u64).max(steps / GROWTH_BETWEEN_CHECKS)
        });
        steps.saturating_add(leg)
    }

    /// Plays the policy that so many steps have given, and returns the episodes of the last look.
    pub fn check(&mut self, player: &mut Player, policy: &Policy, steps: u64) -> Result<Played> {
        let mut look = |episodes| player.play(ActionSource::Policy(policy), episodes, &Progress::default());
        let mut played = look(QUICK_EPISODES[usize::from(self.slowness.is_some())])?;
        if self.mark.is_met_by(&played, 0.0) {
            let engine_steps = played.engine_steps;
            played = look(THOROUGH_EPISODES)?;
            played.engine_steps += engine_steps;
            let is_met = self.mark.is_met_by(&played, 0.0);
            self.bare_passes += usize::from(is_met);
            // A table's target is near the best possible, so it has no room for a margin.
            self.has_passed |=
                if self.slowness.is_none() { is_met } else { self.safe_mark.is_met_by(&played, CONFIDENCE) };
        }
        self.curve.push((steps, played.mean()));
        Ok(played)
    }

    pub fn is_over(&self) -> bool {
        let has_nothing_to_pass = !self.mark.is_set() || self.bare_passes > 0;
        self.has_passed
            || self.bare_passes >= BARE_PASSES
            || (has_nothing_to_pass && self.is_level(MIN_PATIENT_STEPS))
    }

    pub fn has_stalled(&self) -> bool {
        self.mark.is_set() && self.bare_passes == 0 && self.is_level(MIN_STALLED_STEPS)
    }

    fn is_level(&self, least_steps: f64) -> bool {
        let steps = self.curve.last().map_or(0.0, |&(steps, _)| steps as f64);
        self.slowness.is_some_and(|slowness| steps >= slowness * least_steps) && !is_rising(&self.curve)
    }
}

/// Whether the second half of a curve's steps has notably beaten the first, or climbs itself, as out of a dip.
fn is_rising(curve: &[(u64, f64)]) -> bool {
    let (Some(&(_, first)), Some(&(steps, _))) = (curve.first(), curve.last()) else { return true };
    let (early, late) = curve.split_at(curve.partition_point(|point| point.0 <= steps / 2));
    let best = |points: &[(u64, f64)]| points.iter().map(|point| point.1).fold(f64::NEG_INFINITY, f64::max);
    let gain = best(curve) - first;
    // A return that nears zero would rise by a share of itself for ever.
    let notable = NOTABLE_GAIN * best(curve).abs().clamp(NOTABLE_GAIN * gain, gain);
    let (before, latest) = late.split_at(late.len() / 2);
    best(late) - best(early) > notable || best(latest) - best(before) > notable
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_curve_rises_until_it_gains_little_of_its_own_size() {
        let rises = |returns: [f64; 8]| is_rising(&(1..).zip(returns).collect::<Vec<_>>());
        assert!(!rises([-90.0, -40.0, -25.0, -22.0, -22.1, -21.9, -22.0, -21.8]));
        assert!(!rises([0.0; 8]));
        // A beginner's great losses do not make later gains small, and an early peak does not hide a climb.
        assert!(rises([-5000.0, -90.0, -70.0, -60.0, -56.0, -53.0, -51.0, -50.0]));
        assert!(rises([-90.0, -50.0, -300.0, -200.0, -120.0, -90.0, -70.0, -55.0]));
    }
}
