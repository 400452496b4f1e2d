//! Trains on one backend: steps, a check now and then, and the best policy kept.

use std::time::Instant;

use super::driving::{ActionSource, Player};
use super::results::{Played, Trained};
use super::scene::task::{Learner, PassMark};
use super::{Experiment, RandomStream};
use crate::base::{Progress, Random, Result, ensure};
use crate::rl::Policy;

const TABLE_STEPS_BETWEEN_CHECKS: u64 = 100_000;
/// A network is checked after this many steps, and then whenever its steps have grown by a share.
const FIRST_CHECK: u64 = 16_384;
const GROWTH_BETWEEN_CHECKS: u64 = 5;
const MOST_NETWORK_STEPS: u64 = 10_000_000;
/// A network that has nothing left to pass stops once it has not improved in this share of its steps.
const PATIENCE: f64 = 0.5;
const LEAST_PATIENT_STEPS: u64 = 1_000_000;
/// An improvement is a gain of this share of all that has been gained.
const NOTABLE_GAIN: f64 = 0.02;
/// A quick look at the greedy policy comes first, since most checks fail.
const QUICK_EPISODES: [usize; 2] = [32, 64];
const THOROUGH_EPISODES: usize = 400;
/// A pass must be likely to hold on so many fresh episodes, by so many standard errors.
const FRESH_EPISODES: f64 = 100.0;
const CONFIDENCE: f64 = 2.0;
/// On a model the mark is higher by this share of itself, by which the engine may differ.
const MODEL_SLACK: f64 = 0.03;
/// A mark may be too near the best possible return to leave such room. Then it is enough to meet it this often.
const BARE_PASSES: usize = 4;

/// A policy has outgrown its model once the engine takes this share of its steps.
const OUTGROWN: f64 = 0.15;

/// So has one that has levelled short of its mark, after at least so many steps. The engine may well score it higher.
const LEAST_STALLED_STEPS: u64 = 400_000;

/// Whether training stops for a better model once the policy has outgrown this one.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Outgrowing {
    Stops,
    GoesOn,
}

/// When to check, and when to stop.
struct Course {
    is_table: bool,
    most_steps: u64,
    mark: PassMark,
    /// The same, with room for a model's error.
    safe_mark: PassMark,
}

impl PassMark {
    fn is_set(self) -> bool {
        self.mean_return.is_some() || self.success_rate.is_some()
    }

    /// Whether the episodes meet it with so many standard errors to spare, which may be negative.
    pub(super) fn is_met_by(self, played: &Played, to_spare: f64) -> bool {
        let spare = to_spare * (FRESH_EPISODES.recip() + (played.returns.len() as f64).recip()).sqrt();
        let rate = played.success_rate().unwrap_or(0.0);
        self.is_set()
            && self.mean_return.is_none_or(|mark| played.mean() - spare * played.deviation() >= mark)
            && self.success_rate.is_none_or(|mark| rate - spare * (rate * (1.0 - rate)).sqrt() >= mark)
    }
}

impl Course {
    fn next_check(&self, steps: u64) -> u64 {
        let leg = if self.is_table {
            TABLE_STEPS_BETWEEN_CHECKS
        } else {
            FIRST_CHECK.max(steps / GROWTH_BETWEEN_CHECKS)
        };
        self.most_steps.min(steps.saturating_add(leg))
    }

    /// Returns the episodes of the last look, and whether they pass. A table's target is near the best possible, so
    /// it has no room for a margin.
    fn check(&self, player: &mut dyn Player, policy: &Policy) -> Result<(Played, bool)> {
        let mut look = |episodes| player.play(ActionSource::Policy(policy), episodes, &Progress::default());
        let quick = look(QUICK_EPISODES[usize::from(!self.is_table)])?;
        if !self.mark.is_met_by(&quick, 0.0) {
            return Ok((quick, false));
        }
        let mut thorough = look(THOROUGH_EPISODES)?;
        thorough.engine_steps += quick.engine_steps;
        let passes = if self.is_table {
            self.mark.is_met_by(&thorough, 0.0)
        } else {
            self.safe_mark.is_met_by(&thorough, CONFIDENCE)
        };
        Ok((thorough, passes))
    }
}

/// Whether the best return on a curve, which counts its steps from `first_step`, has stopped rising.
fn has_levelled(curve: &[(u64, f64)], first_step: u64, least_steps: u64) -> bool {
    let (Some(&(_, first)), Some(&(now, _))) = (curve.first(), curve.last()) else { return false };
    let best_until =
        |step: u64| curve.iter().filter(|point| point.0 <= step).map(|point| point.1).fold(first, f64::max);
    let steps = now - first_step;
    let best = best_until(now);
    let earlier = best_until(now - (PATIENCE * steps as f64) as u64);
    steps >= least_steps && best - earlier <= NOTABLE_GAIN * (best - first)
}

impl Experiment {
    /// Trains the scene's agent on the experiment's backend until it meets its target, going on from `start` if
    /// given. The result is never a policy that scores less than `start` does.
    pub fn train(&self, start: Option<Policy>) -> Result<Trained> {
        self.train_watched(start, &mut |_| {})
    }

    pub(crate) fn train_watched(
        &self,
        start: Option<Policy>,
        watch: &mut dyn FnMut((u64, f64)),
    ) -> Result<Trained> {
        let trained = self.train_on(start.clone(), Outgrowing::GoesOn, watch)?.0;
        self.keep_the_better(trained, start)
    }

    fn course(&self, learner: &Learner) -> Result<Course> {
        ensure!(self.steps != Some(0), "the number of steps must be at least 1");
        self.scene.check_episodes(THOROUGH_EPISODES)?;
        let agent = self.scene.agent.clone().unwrap_or_default();
        let is_table = matches!(learner, Learner::QLearning(_));
        let most_steps =
            self.steps.unwrap_or(agent.most_steps.min(if is_table { u64::MAX } else { MOST_NETWORK_STEPS }));
        let mark = self.scene.task.pass_mark(agent.target);
        let slack = if self.surrogate.is_some() { MODEL_SLACK } else { 0.0 };
        let safe_mark =
            PassMark { mean_return: mark.mean_return.map(|mark| mark + slack * mark.abs()), ..mark };
        Ok(Course { is_table, most_steps, mark, safe_mark })
    }

    /// Also returns whether it stopped because the policy had outgrown the model.
    pub(super) fn train_on(
        &self,
        start: Option<Policy>,
        outgrowing: Outgrowing,
        watch: &mut dyn FnMut((u64, f64)),
    ) -> Result<(Trained, bool)> {
        let started = Instant::now();
        let learner = self.scene.learner(start.as_ref())?;
        let course = self.course(&learner)?;
        let first_step = start.as_ref().map_or(0, Policy::steps_trained);
        // A resumed run must not replay the starts of the run before it.
        let random = Random::new(self.random(RandomStream::Training).seed() ^ first_step);
        let mut trainer = self.scene.task.trainer(self, &learner, start, random)?;
        let mut player = self.scene.task.player(self, self.random(RandomStream::TrainingCheck));

        let mut best = None::<(Policy, (bool, f64))>;
        let mut curve = Vec::new();
        let mut steps = 0;
        let mut checking_steps = 0;
        let mut is_done = false;
        let mut interrupted = self.progress.begin("training", course.most_steps as usize).is_err();
        let mut has_outgrown = false;
        let mut bare_passes = 0;
        while steps < course.most_steps && (!is_done || self.steps.is_some()) && !has_outgrown {
            let steps_before = steps;
            let engine_steps_before = trainer.engine_steps();
            let until = course.next_check(steps);
            while steps == 0 || (steps < until && !interrupted) {
                steps += trainer.tick()?;
                interrupted = self.progress.reach(steps as usize).is_err();
            }
            if interrupted {
                break;
            }
            let policy = trainer.policy()?;
            let (played, passes) = course.check(&mut *player, &policy)?;
            checking_steps += played.engine_steps;
            bare_passes += usize::from(course.mark.is_met_by(&played, 0.0));
            watch(*curve.push_mut((first_step.saturating_add(steps), played.mean())));
            is_done |= passes || bare_passes >= BARE_PASSES;
            is_done |= !course.is_table
                && (!course.mark.is_set() || bare_passes > 0)
                && has_levelled(&curve, first_step, LEAST_PATIENT_STEPS);
            let merit = (course.mark.is_met_by(&played, 0.0), played.mean());
            if best.as_ref().is_none_or(|(_, known)| merit >= *known) {
                best = Some((policy, merit));
            }
            let engine_share =
                (trainer.engine_steps() - engine_steps_before) as f64 / (steps - steps_before) as f64;
            let has_stalled = !course.is_table
                && course.mark.is_set()
                && self.steps.is_none()
                && bare_passes == 0
                && has_levelled(&curve, first_step, LEAST_STALLED_STEPS);
            has_outgrown = outgrowing == Outgrowing::Stops
                && (engine_share > OUTGROWN || has_stalled)
                && steps < course.most_steps;
        }
        let reached_target = is_done || bare_passes > 0;
        let trained = Trained {
            policy: best
                .filter(|_| !interrupted && !has_outgrown)
                .map_or_else(|| trainer.policy(), |(policy, ..)| Ok(policy))?,
            reached_target,
            interrupted,
            curve,
            steps,
            seconds: started.elapsed().as_secs_f64(),
            engine_steps: trainer.engine_steps() + checking_steps,
            model: self.surrogate.clone(),
            notes: Vec::new(),
        };
        Ok((trained, has_outgrown))
    }

    /// Lets the trained policy and the one that it came from play the same episodes.
    pub(super) fn keep_the_better(&self, mut trained: Trained, start: Option<Policy>) -> Result<Trained> {
        let Some(start) = start.filter(|_| !trained.interrupted) else { return Ok(trained) };
        let play =
            |policy| self.play(RandomStream::ResumeCheck, ActionSource::Policy(policy), THOROUGH_EPISODES);
        let (old, new) = match (play(&start), play(&trained.policy)) {
            (Err(crate::Error::Interrupted), _) | (_, Err(crate::Error::Interrupted)) => {
                return Ok(Trained { interrupted: true, ..trained });
            }
            (old, new) => (old?, new?),
        };
        trained.engine_steps += old.engine_steps + new.engine_steps;
        if new.mean() < old.mean() {
            trained.notes.push(format!(
                "training found no better policy than the one given ({:.1} against {:.1}), so that one is kept",
                new.mean(),
                old.mean()
            ));
            trained.policy = start;
        }
        Ok(trained)
    }
}
