//! Trains on a surrogate, and ends on the engine: a small error in a model does not promise that a policy holds.

use super::pipeline::distrust;
use super::player::ActionSource;
use super::results::{Learned, Played, Trained, mean_and_deviation};
use super::training::{Event, Journal, RoundEnd, Vigilance, log_notes};
use super::{Experiment, RandomStream};
use crate::base::text::figure;
use crate::base::{Error, Result};
use crate::koopman::Model;
use crate::rl::Policy;

const MAX_REFITS: usize = 2;
const CHECKED_EPISODES: usize = 128;
/// The returns agree if they are within this share of each other, or within so many standard errors.
const AGREEMENT: f64 = 0.04;
const STANDARD_ERRORS: f64 = 2.5;
/// A return that is under this share of its gain over random actions counts as near zero.
const NEAR_ZERO: f64 = 0.25;

impl Experiment {
    /// Trains on a surrogate, and then checks the policy on Rapier.
    ///
    /// The surrogate is the experiment's, or else one that is learned now. If the two returns differ, Rapier's
    /// episodes join the data, the model is fitted again and training goes on. If no model can be trusted, training
    /// ends on Rapier. [`Trained::notes`] says which of these happened.
    pub fn train_for_engine(&self, start: Option<Policy>) -> Result<Trained> {
        self.train_for_engine_watched(start, &mut log_notes)
    }

    pub(crate) fn train_for_engine_watched(
        &self,
        start: Option<Policy>,
        watch: &mut dyn FnMut(Event),
    ) -> Result<Trained> {
        if !self.scene.has_engine() {
            return self.train_watched(start, watch);
        }
        let mut journal = self.begin_training(start, watch)?;
        let outcome = self.train_on_models(&mut journal).and_then(|holds| match holds {
            true => Ok(()),
            false => self.on(None).train_round(&mut journal, Vigilance::None).map(drop),
        });
        self.on(None).end_training(journal, outcome)
    }

    /// Returns whether that was the end, and else the engine must go on.
    fn train_on_models(&self, journal: &mut Journal) -> Result<bool> {
        let given = self.surrogate.clone().map(|model| Learned { model, engine_steps: 0, doubt: None });
        let mut learned = given.map_or_else(|| self.closest_model(), Ok);
        for refits in 0..=MAX_REFITS {
            journal.engine_steps += learned.as_ref().map_or(0, |learned| learned.engine_steps);
            let model = match learned {
                Ok(Learned { model, doubt: None, .. }) => model,
                Ok(Learned { doubt: Some(doubt), .. }) | Err(Error::Numerical(doubt)) => {
                    journal.note(format!("{}. So training is on Rapier", distrust(&doubt)));
                    break;
                }
                Err(error) => return Err(error),
            };
            let vigilance =
                if refits == 0 && self.surrogate.is_none() { Vigilance::GapOrGrowth } else { Vigilance::Gap };
            let gap = match self.on(Some(&model)).train_round(journal, vigilance)? {
                RoundEnd::Outgrown => None,
                RoundEnd::Misled(gap) => Some(gap),
                RoundEnd::Finished => match self.check_on_engine(&model, journal)? {
                    None => return Ok(true),
                    gap => gap,
                },
            };
            match gap {
                Some(gap) if journal.steps >= journal.most_steps => {
                    journal.note(format!("{gap}, and no steps are left to mend that"));
                    return Ok(true);
                }
                Some(gap) if refits == MAX_REFITS => {
                    journal.note(format!("{gap}, so training ends on Rapier"));
                    break;
                }
                Some(gap) => {
                    journal.note(format!("{gap}, so the model is fitted again with Rapier's episodes"))
                }
                None => {}
            }
            learned = self.learn_model(journal.policy());
        }
        Ok(false)
    }

    /// Makes the engine's episodes the kept policy's last check, and gives their gap to the model's.
    fn check_on_engine(&self, model: &Model, journal: &mut Journal) -> Result<Option<String>> {
        let Some((policy, last_check)) = &mut journal.kept else { return Ok(None) };
        let (played, gap) = self.gap(model, policy, &mut journal.engine_steps)?;
        // So few episodes may miss a mark by chance, which the many on a model that agrees with them do not.
        if gap.is_some() {
            *last_check = Some(played);
        }
        Ok(gap)
    }

    /// A policy's episodes on the engine, and how their returns differ from those on a model, unless they agree.
    pub(super) fn gap(
        &self,
        model: &Model,
        policy: &Policy,
        engine_steps: &mut u64,
    ) -> Result<(Played, Option<String>)> {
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
        let mark = self.scene.mark();
        let passes_only_here = mark.is_met_by(&ours, 0.0) && !mark.is_met_by(&theirs, -1.0);
        let [modelled, real] = [&ours, &theirs].map(|played| figure(played.evaluation().mean_return));
        let differs = gap.abs() > noise.max(AGREEMENT * scale) || passes_only_here;
        Ok((
            theirs,
            differs.then(|| format!("the policy scored {modelled} on the surrogate and {real} on Rapier")),
        ))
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
        let mut stop = |event: Event| {
            if matches!(event, Event::Check(1_500_001.., _)) {
                progress.cancel();
            }
        };
        let trained = experiment.train_for_engine_watched(None, &mut stop).unwrap();
        let one_bake = Experiment::new(experiment.scene.clone()).closest_model().unwrap().engine_steps;
        assert!(trained.engine_steps > 2 * one_bake, "{} and {one_bake}", trained.engine_steps);
    }
}
