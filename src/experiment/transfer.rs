//! Trains on a surrogate, and ends on the engine: a small error in a model does not promise that a policy holds.

use super::driving::ActionSource;
use super::pipeline::distrust;
use super::results::{Learned, Trained, mean_and_deviation};
use super::training::Outgrowing;
use super::{Experiment, RandomStream};
use crate::base::{Error, Result};
use crate::koopman::Model;
use crate::rl::Policy;

const MOST_REFITS: usize = 2;
const CHECKED_EPISODES: usize = 128;
/// The returns agree if they are within this share of each other, or within so many standard errors.
const AGREEMENT: f64 = 0.04;
const STANDARD_ERRORS: f64 = 2.5;
/// A return that is under this share of its gain over random actions counts as near zero.
const NEAR_ZERO: f64 = 0.25;
/// With a set number of steps, a round after they have run out gets this part of them.
const LATER_ROUNDS: u64 = 4;

/// What the rounds have come to so far.
struct Rounds<'w> {
    trained: Option<Trained>,
    start: Option<Policy>,
    engine_steps: u64,
    notes: Vec<String>,
    watch: &'w mut dyn FnMut((u64, f64)),
}

impl Rounds<'_> {
    /// Trains on from the last round. Returns the policy, and whether it has outgrown the model.
    fn train(&mut self, mut experiment: Experiment, outgrowing: Outgrowing) -> Result<(Policy, bool)> {
        let Some(earlier) = &self.trained else {
            let (trained, has_outgrown) = experiment.train_on(self.start.clone(), outgrowing, self.watch)?;
            return Ok((self.trained.insert(trained).policy.clone(), has_outgrown));
        };
        let left =
            |all: u64| if all > earlier.steps { all - earlier.steps } else { all.div_ceil(LATER_ROUNDS) };
        experiment.steps = experiment.steps.map(left);
        // The kept policy may be older than the last check, and the curve goes on from that check.
        let skipped =
            earlier.curve.last().map_or(0, |last| last.0.saturating_sub(earlier.policy.steps_trained()));
        let mut curve = earlier.curve.clone();
        let (later, has_outgrown) =
            experiment.train_on(Some(earlier.policy.clone()), outgrowing, &mut |(steps, mean)| {
                (self.watch)(*curve.push_mut((steps.saturating_add(skipped), mean)))
            })?;
        let all = Trained {
            curve,
            steps: earlier.steps + later.steps,
            seconds: earlier.seconds + later.seconds,
            engine_steps: earlier.engine_steps + later.engine_steps,
            ..later
        };
        Ok((self.trained.insert(all).policy.clone(), has_outgrown))
    }
}

impl Experiment {
    /// Trains on a surrogate, and then checks the policy on Rapier.
    ///
    /// The surrogate is the experiment's, or else one that is learned now. If the two returns differ, Rapier's
    /// episodes join the data, the model is fitted again and training goes on. If no model can be trusted, training
    /// ends on Rapier. [`Trained::notes`] says which of these happened.
    pub fn train_for_engine(&self, start: Option<Policy>) -> Result<Trained> {
        self.train_for_engine_watched(start, &mut |_| {})
    }

    pub(crate) fn train_for_engine_watched(
        &self,
        start: Option<Policy>,
        watch: &mut dyn FnMut((u64, f64)),
    ) -> Result<Trained> {
        if !self.scene.task.has_engine() {
            return self.train_watched(start, watch);
        }
        self.scene.learner(start.as_ref())?;
        let mut rounds = Rounds { trained: None, start, engine_steps: 0, notes: Vec::new(), watch };
        let outcome = match self.train_on_models(&mut rounds) {
            Ok(false) => rounds.train(self.on(None), Outgrowing::GoesOn).map(drop),
            outcome => outcome.map(drop),
        };
        let mut trained = match (outcome, rounds.trained) {
            (Ok(()), Some(trained)) => trained,
            (Err(Error::Interrupted), Some(trained)) => Trained { interrupted: true, ..trained },
            (outcome, _) => return Err(outcome.err().unwrap_or(Error::Interrupted)),
        };
        trained.engine_steps += rounds.engine_steps;
        trained.notes = rounds.notes;
        self.on(None).keep_the_better(trained, rounds.start)
    }

    /// Returns whether a policy came of it that holds on the engine.
    fn train_on_models(&self, rounds: &mut Rounds) -> Result<bool> {
        let given = self.surrogate.clone().map(|model| Learned { model, engine_steps: 0, doubt: None });
        let mut learned = given.map_or_else(|| self.closest_model(), Ok);
        for refits in 0..=MOST_REFITS {
            rounds.engine_steps += learned.as_ref().map_or(0, |learned| learned.engine_steps);
            let model = match learned {
                Ok(Learned { model, doubt: None, .. }) => model,
                Ok(Learned { doubt: Some(doubt), .. }) | Err(Error::Numerical(doubt)) => {
                    rounds.notes.push(format!("{}. So training is on Rapier", distrust(&doubt)));
                    return Ok(false);
                }
                Err(error) => return Err(error),
            };
            let outgrowing =
                if refits == 0 && self.surrogate.is_none() { Outgrowing::Stops } else { Outgrowing::GoesOn };
            let (policy, has_outgrown) = rounds.train(self.on(Some(&model)), outgrowing)?;
            if has_outgrown {
                learned = self.scene.task.learn_model(self, Some(&policy));
                continue;
            }
            let Some(gap) = self.gap(&model, &policy, &mut rounds.engine_steps)? else { return Ok(true) };
            if refits == MOST_REFITS {
                rounds.notes.push(format!("{gap}, so training ends on Rapier"));
                break;
            }
            rounds.notes.push(format!("{gap}, so the model was fitted again with Rapier's episodes"));
            learned = self.scene.task.learn_model(self, Some(&policy));
        }
        Ok(false)
    }

    /// Says how a policy's returns on a model and on the engine differ, unless they agree.
    fn gap(&self, model: &Model, policy: &Policy, engine_steps: &mut u64) -> Result<Option<String>> {
        let mut play = |model: Option<&Model>, source| {
            let played = self.on(model).play(RandomStream::EngineCheck, source, CHECKED_EPISODES)?;
            *engine_steps += played.engine_steps;
            Ok::<_, Error>(played)
        };
        let ours = play(Some(model), ActionSource::Policy(policy))?;
        let theirs = play(None, ActionSource::Policy(policy))?;
        let gain = theirs.mean() - play(Some(model), ActionSource::Chance)?.mean();
        let (gap, spread) =
            mean_and_deviation(ours.returns.iter().zip(&theirs.returns).map(|(ours, theirs)| ours - theirs));
        let scale = if theirs.mean().abs() < NEAR_ZERO * gain { gain } else { theirs.mean().abs() };
        let noise = STANDARD_ERRORS * spread / (CHECKED_EPISODES as f64).sqrt();
        let mark = self.scene.task.pass_mark(self.scene.agent.clone().unwrap_or_default().target);
        let passes_only_here = mark.is_met_by(&ours, 0.0) && !mark.is_met_by(&theirs, -1.0);
        Ok((gap.abs() > noise.max(AGREEMENT * scale) || passes_only_here).then(|| {
            format!(
                "the policy scored {:.1} on the surrogate and {:.1} on Rapier",
                ours.mean(),
                theirs.mean()
            )
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::Progress;
    use crate::experiment::Scene;

    #[test]
    fn a_curve_that_levels_short_of_its_mark_gets_another_model() {
        let text = include_str!("../../scenes/pendulum.ron").replace("pass_mark: -175", "pass_mark: -1");
        let progress = Progress::default();
        let experiment = Experiment::new(Scene::from_ron(&text).unwrap()).progress(&progress);
        let mut stop = |(steps, _): (u64, f64)| {
            if steps > 1_500_000 {
                progress.cancel();
            }
        };
        let trained = experiment.train_for_engine_watched(None, &mut stop).unwrap();
        let one_bake = Experiment::new(experiment.scene.clone()).closest_model().unwrap().engine_steps;
        assert!(trained.engine_steps > 2 * one_bake, "{} and {one_bake}", trained.engine_steps);
    }
}
