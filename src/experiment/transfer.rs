//! Trains on a surrogate, and ends on the engine: a small error in a model does not promise that a policy holds.

use super::pipeline::distrust;
use super::player::ActionSource;
use super::results::{Learned, Played, Trained, mean_and_deviation};
use super::training::{Event, Journal, RoundEnd, Vigilance, log_notes};
use super::{Experiment, RandomStream};
use crate::base::text::figure;
use crate::base::{Error, Result};
use crate::rl::Policy;
use crate::rl::vector_env::Backing;

const MAX_REFITS: usize = 2;
const CHECKED_EPISODES: usize = 128;
/// A policy that misses its mark on Rapier is trained on the equations to a mark that is higher by this share.
const MORE_SLACK: f64 = 0.1;
/// The returns agree if they are within this share of each other, or within so many standard errors.
const AGREEMENT: f64 = 0.04;
const STANDARD_ERRORS: f64 = 2.5;
/// A return that is under this share of its gain over random actions counts as near zero.
const NEAR_ZERO: f64 = 0.25;

impl Experiment {
    /// Trains on a surrogate, and then checks the policy on Rapier.
    ///
    /// The surrogate is the experiment's, or else a model that is learned now. Where no model can be trusted, or its
    /// returns differ from Rapier's, training goes on on the scene's equations. Without those, Rapier's episodes join the
    /// data and the model is fitted again. As a last resort training ends on Rapier. [`Trained::notes`] says what happened.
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
        let mut train = || {
            let holds = (self.backing.equations.is_none() && self.train_on_models(&mut journal)?)
                || (self.equations().is_surrogate() && self.train_on_equations(&mut journal)?);
            if holds { Ok(()) } else { self.on(None).train_round(&mut journal, Vigilance::None).map(drop) }
        };
        let outcome = train();
        self.on(None).end_training(journal, outcome)
    }

    /// Returns whether that was the end, and else something truer must go on.
    fn train_on_models(&self, journal: &mut Journal) -> Result<bool> {
        let given = self.backing.model.clone().map(|model| Learned { model, engine_steps: 0, doubt: None });
        let mut learned = given.map_or_else(|| self.closest_model(), Ok);
        let has_equations = self.equations().is_surrogate();
        for refits in 0..=MAX_REFITS {
            journal.engine_steps += learned.as_ref().map_or(0, |learned| learned.engine_steps);
            let experiment = match learned {
                Ok(Learned { model, doubt: None, .. }) => self.on(Some(&model)),
                // The equations are as true, so nothing is amiss.
                Ok(_) | Err(Error::Numerical(_)) if has_equations => break,
                Ok(Learned { doubt: Some(doubt), .. }) | Err(Error::Numerical(doubt)) => {
                    journal.note(format!("{}. So training is on Rapier", distrust(&doubt)));
                    break;
                }
                Err(error) => return Err(error),
            };
            let vigilance = if refits == 0 && self.backing.model.is_none() {
                Vigilance::GapOrGrowth
            } else {
                Vigilance::Gap
            };
            let gap = match experiment.train_round(journal, vigilance)? {
                RoundEnd::Outgrown => None,
                RoundEnd::Misled(gap) => Some(gap),
                RoundEnd::Finished => match experiment.check_on_engine(journal)? {
                    None => return Ok(true),
                    gap => gap,
                },
            };
            let cure = match refits {
                _ if has_equations => "training goes on on the scene's equations",
                MAX_REFITS => "training ends on Rapier",
                _ => "the model is fitted again with Rapier's episodes",
            };
            if gap.is_some_and(|gap| !journal.can_mend(&gap, cure)) {
                return Ok(true);
            }
            if has_equations || refits == MAX_REFITS {
                break;
            }
            learned = self.learn_model(journal.policy());
        }
        Ok(false)
    }

    /// As [`train_on_models`](Self::train_on_models).
    fn train_on_equations(&self, journal: &mut Journal) -> Result<bool> {
        let mut backing = self.equations();
        for tries in 0..=MAX_REFITS {
            let experiment = self.backed_by(backing.clone());
            experiment.train_round(journal, Vigilance::None)?;
            let Some(gap) = experiment.check_on_engine(journal)? else { return Ok(true) };
            let passes = |(_, check): &(_, Option<Played>)| {
                check.as_ref().is_some_and(|own| self.scene.mark().is_met_by(own))
            };
            let cure = if tries < MAX_REFITS { "training goes on" } else { "training ends on Rapier" };
            if journal.kept.as_ref().is_some_and(passes) || !journal.can_mend(&gap, cure) {
                return Ok(true);
            }
            journal.slack += MORE_SLACK;
            // A policy that has met only MuJoCo's law has Rapier's to learn.
            backing = Backing::on_equations(backing.equations.map(|share| share.min(0.5)));
        }
        Ok(false)
    }

    /// Makes the engine's episodes the kept policy's last check, and gives their gap to the surrogate's.
    fn check_on_engine(&self, journal: &mut Journal) -> Result<Option<String>> {
        let Some((policy, last_check)) = &mut journal.kept else { return Ok(None) };
        let (played, gap) = self.gap(policy, journal.episode_length, &mut journal.engine_steps)?;
        // So few episodes may miss a mark by chance, which the many on a surrogate that agrees with them do not.
        if gap.is_some() {
            *last_check = Some(played);
        }
        Ok(gap)
    }

    /// A policy's episodes on the engine, and how their returns differ from those on the experiment's surrogate, unless
    /// they agree.
    pub(super) fn gap(
        &self,
        policy: &Policy,
        length: f64,
        engine_steps: &mut u64,
    ) -> Result<(Played, Option<String>)> {
        // It is held to the law that it was trained on, if that was MuJoCo's alone.
        let is_soft = self.backing.equations == Some(1.0);
        let surrogate =
            self.backed_by(if is_soft { self.backing.clone() } else { self.backing.like_rapier() });
        let episodes =
            self.affordable_episodes(policy.steps_trained(), length, 2 * CHECKED_EPISODES).map(|all| all / 2);
        let (backends, stream) = ([self.on(None), surrogate], RandomStream::EngineCheck);
        let mut played =
            Self::play_alike(&backends, stream, ActionSource::Policy(policy), episodes, engine_steps)?;
        let (ours, theirs) = (played.remove(1), played.remove(0));
        let chance = backends[1].play(stream, ActionSource::Chance, episodes[0])?;
        *engine_steps += chance.engine_steps;
        let gain = theirs.mean() - chance.mean();
        let (gap, spread) =
            mean_and_deviation(ours.returns.iter().zip(&theirs.returns).map(|(ours, theirs)| ours - theirs));
        let scale = if theirs.mean().abs() < NEAR_ZERO * gain { gain } else { theirs.mean().abs() };
        let noise = STANDARD_ERRORS * spread / (ours.returns.len() as f64).sqrt();
        let mark = self.scene.mark();
        let passes_only_here = mark.is_met_by(&ours) && !mark.holds_for(&theirs, -1.0, CHECKED_EPISODES);
        let [modelled, real] = [&ours, &theirs].map(|played| figure(played.evaluation().mean_return));
        let differs = gap.abs() > noise.max(AGREEMENT * scale) || passes_only_here;
        Ok((
            theirs,
            differs.then(|| format!("the policy scored {modelled} on the surrogate and {real} on Rapier")),
        ))
    }
}

impl Journal<'_> {
    /// Tells of a gap, and returns whether any steps are left for its cure.
    fn can_mend(&mut self, gap: &str, cure: &str) -> bool {
        let has_steps = self.steps < self.most_steps;
        self.note(if has_steps {
            format!("{gap}, so {cure}")
        } else {
            format!("{gap}, and no steps are left to mend that")
        });
        has_steps
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::Progress;
    use crate::experiment::Scene;

    #[test]
    fn a_curve_that_levels_short_of_its_mark_goes_on_on_the_equations() {
        let text = include_str!("../../scenes/pendulum.ron").replace("pass_mark: -175", "pass_mark: -1");
        let progress = Progress::default();
        let experiment = Experiment::new(Scene::from_ron(&text).unwrap()).progress(&progress);
        let mut stop = |event: Event| {
            if matches!(event, Event::Check(1_500_001.., _)) {
                progress.cancel();
            }
        };
        let trained = experiment.train_for_engine_watched(None, &mut stop).unwrap();
        assert!(trained.on_equations && trained.model.is_none());
    }
}
