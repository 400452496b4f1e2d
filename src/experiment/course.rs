//! When training is checked, and when it stops.

use super::Experiment;
use super::player::{ActionSource, Player};
use super::results::Played;
use super::scene::task::PassMark;
use crate::base::simd::LANES;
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
/// A network's long episodes are fewer, so as to make about so many steps.
const THOROUGH_STEPS: f64 = 100_000.0;
/// The final score is of so many episodes, if Rapier can afford them.
pub(super) const SCORED_EPISODES: usize = 100;
/// A pass must be likely to hold there, by so many standard errors.
const CONFIDENCE: f64 = 2.0;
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

    pub(super) fn is_met_by(self, played: &Played) -> bool {
        self.holds_for(played, 0.0, 1)
    }

    /// Whether so many fresh episodes would meet it too, with so many standard errors to spare. Those may be negative.
    pub(super) fn holds_for(self, played: &Played, to_spare: f64, fresh: usize) -> bool {
        let spare = to_spare * ((fresh as f64).recip() + (played.returns.len() as f64).recip()).sqrt();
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
    /// The mark is higher by the share `slack` of itself, by which the engine may differ.
    pub fn new(mark: PassMark, slack: f64, slowness: Option<f64>) -> Self {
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

    /// Plays the policy that so many steps have given, and returns the episodes of the last look. There is a player for each
    /// law of contact, and all must pass the policy. Without `may_stop` one quick look will do.
    pub fn check(
        &mut self,
        (experiment, players): (&Experiment, &mut [Player]),
        policy: &Policy,
        steps: u64,
        may_stop: bool,
    ) -> Result<Played> {
        let look = |player: &mut Player, episodes| {
            player.play(ActionSource::Policy(policy), episodes, &Progress::default())
        };
        let mut played = look(&mut players[0], QUICK_EPISODES[usize::from(self.slowness.is_some())])?;
        if may_stop && self.mark.is_met_by(&played) {
            let [fresh, _] =
                experiment.affordable_episodes(policy.steps_trained(), played.mean_length(), SCORED_EPISODES);
            let enough = (THOROUGH_STEPS / played.mean_length()) as usize / LANES * LANES;
            let episodes =
                self.slowness.map_or(THOROUGH_EPISODES, |_| enough.clamp(LANES, THOROUGH_EPISODES));
            let mut is_safe = true;
            for (law, player) in players.iter_mut().enumerate() {
                if law > 0 || episodes > played.returns.len() {
                    let engine_steps = played.engine_steps;
                    played = look(player, episodes)?;
                    played.engine_steps += engine_steps;
                }
                // A table's target is near the best possible, so it has no room for a margin.
                is_safe &= self.slowness.is_none() || self.safe_mark.holds_for(&played, CONFIDENCE, fresh);
                if !self.mark.is_met_by(&played) {
                    break;
                }
            }
            let is_met = self.mark.is_met_by(&played);
            self.bare_passes += usize::from(is_met);
            self.has_passed |= is_met && is_safe;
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
