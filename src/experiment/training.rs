//! Trains on one backend: steps, a check now and then, and the best policy kept.

use std::time::Instant;

use super::course::{Course, THOROUGH_EPISODES};
use super::player::{ActionSource, Player};
use super::results::{Played, Trained};
use super::scene::settings::Algorithm;
use super::trainer::Trainer;
use super::{Experiment, RandomStream};
use crate::base::text::figure;
use crate::base::{Error, Progress, Random, Result, ensure};
use crate::rl::Policy;
use crate::rl::vector_env::Backing;

const MAX_NETWORK_STEPS: u64 = 10_000_000;
/// On a surrogate the mark is higher by this share of itself, by which the engine may differ.
const SURROGATE_SLACK: f64 = 0.03;
/// A policy has outgrown its model once the engine takes this share of its steps.
const OUTGROWN: f64 = 0.15;
/// A model saves little once it takes this share.
const MOSTLY: f64 = 0.5;
/// A model is held against the engine at this share of the steps at the latest, while some are left to mend it.
const LAST_REVIEW: f64 = 0.75;
/// A policy has learned something if it beats random actions over so many episodes, by so many standard errors.
const CHANCE_EPISODES: usize = 64;
const BEYOND_CHANCE: f64 = 2.0;

/// What happens in training.
pub(crate) enum Event<'a> {
    /// The steps so far, and the mean return, which is NaN if it is not known.
    #[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only the command shows a curve"))]
    Check(u64, f64),
    Note(&'a str),
}

/// What a run of training has come to, over all its rounds.
pub(super) struct Journal<'w> {
    watch: &'w mut dyn FnMut(Event),
    /// The policy that was given, and the steps that it had.
    start: Option<Policy>,
    first_step: u64,
    pub most_steps: u64,
    /// The latest round's policy, and its last check.
    pub kept: Option<(Policy, Option<Played>)>,
    pub steps: u64,
    pub engine_steps: u64,
    /// That of the latest round.
    backing: Backing,
    pub slack: f64,
    /// The mean of the latest check.
    pub episode_length: f64,
    curve: Vec<(u64, f64)>,
    seconds: f64,
    notes: Vec<String>,
}

impl Journal<'_> {
    pub fn note(&mut self, note: String) {
        if !self.notes.contains(&note) {
            (self.watch)(Event::Note(&note));
            self.notes.push(note);
        }
    }

    pub fn policy(&self) -> Option<&Policy> {
        self.kept.as_ref().map(|(policy, _)| policy).or(self.start.as_ref())
    }

    fn plot(&mut self, played: &Played) {
        let point = (self.first_step.saturating_add(self.steps), played.evaluation().mean_return);
        (self.watch)(Event::Check(point.0, point.1));
        self.episode_length = played.mean_length();
        self.curve.extend(played.has_known_return().then_some(point));
    }
}

/// What may end a round on a model early, so that it is fitted again.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Vigilance {
    None,
    /// A gap between its returns and the engine's.
    Gap,
    /// That, or a policy that has outgrown it.
    GapOrGrowth,
}

/// Why a round ended.
pub(super) enum RoundEnd {
    Finished,
    Outgrown,
    /// It says how the returns differ.
    Misled(String),
}

/// The notes of a caller who does not watch go to Bevy's log as they come.
pub(super) fn log_notes(event: Event) {
    if let Event::Note(note) = event {
        bevy::log::warn!("{note}");
    }
}

impl Experiment {
    /// Trains the scene's agent on the experiment's backend until it meets its target, going on from `start` if
    /// given. The result is never a policy that scores less than `start` does.
    pub fn train(&self, start: Option<Policy>) -> Result<Trained> {
        self.train_watched(start, &mut log_notes)
    }

    pub(crate) fn train_watched(
        &self,
        start: Option<Policy>,
        watch: &mut dyn FnMut(Event),
    ) -> Result<Trained> {
        let mut journal = self.begin_training(start, watch)?;
        let outcome = self.train_round(&mut journal, Vigilance::None);
        self.end_training(journal, outcome.map(drop))
    }

    pub(super) fn begin_training<'w>(
        &self,
        start: Option<Policy>,
        watch: &'w mut dyn FnMut(Event),
    ) -> Result<Journal<'w>> {
        ensure!(self.steps != Some(0), "the number of steps must be at least 1");
        self.scene.check_episodes(THOROUGH_EPISODES)?;
        let most_steps = self.scene.agent.clone().unwrap_or_default().most_steps;
        let most_steps = match self.scene.algorithm(start.as_ref())? {
            Algorithm::QLearning(_) => most_steps,
            Algorithm::Ppo(_) => most_steps.min(MAX_NETWORK_STEPS),
        };
        let differences = start.as_ref().map(|policy| policy.check(&self.scene.spaces())).transpose()?;
        let mut journal = Journal {
            watch,
            first_step: start.as_ref().map_or(0, Policy::steps_trained),
            start,
            most_steps: self.steps.unwrap_or(most_steps),
            kept: None,
            steps: 0,
            engine_steps: 0,
            backing: Backing::default(),
            slack: SURROGATE_SLACK,
            episode_length: 1.0,
            curve: Vec::new(),
            seconds: 0.0,
            notes: Vec::new(),
        };
        self.warnings()
            .into_iter()
            .chain(differences.unwrap_or_default())
            .for_each(|note| journal.note(note));
        self.idle_actuators()?.into_iter().for_each(|note| journal.note(note));
        Ok(journal)
    }

    /// Trains on from the journal's policy, with the steps that it has left.
    pub(super) fn train_round(&self, journal: &mut Journal, vigilance: Vigilance) -> Result<RoundEnd> {
        let started = Instant::now();
        let start = journal.policy().cloned();
        let algorithm = self.scene.algorithm(start.as_ref())?;
        let slowness = match &algorithm {
            Algorithm::QLearning(_) => None,
            Algorithm::Ppo(settings) => Some(settings.at(self.scene.spaces().time_step()).slowness()),
        };
        // A resumed run must not replay the starts of the run before it.
        let seed =
            self.random(RandomStream::Training).seed() ^ start.as_ref().map_or(0, Policy::steps_trained);
        let mut round = Round {
            experiment: self,
            trainer: self.trainer(&algorithm, start, Random::new(seed))?,
            course: Course::new(
                self.scene.mark(),
                journal.slack * f64::from(self.backing.is_surrogate()),
                slowness,
            ),
            first_step: journal.steps,
            vigilance,
            best: None,
        };
        let outcome = round.run(journal);
        journal.kept = Some(match (&outcome, round.best) {
            (Ok(RoundEnd::Finished), Some((policy, played))) => (policy, Some(played)),
            _ => (round.trainer.policy(), None),
        });
        journal.seconds += started.elapsed().as_secs_f64();
        journal.backing.clone_from(&self.backing);
        outcome
    }

    /// `outcome` is that of the rounds. The last episodes are played on the experiment's backend.
    pub(super) fn end_training(&self, mut journal: Journal, outcome: Result<()>) -> Result<Trained> {
        let outcome = outcome.and_then(|()| self.keep_the_better(&mut journal));
        let interrupted = matches!(outcome, Err(Error::Interrupted));
        let (policy, played) = match journal.kept.take() {
            Some(kept) if interrupted || outcome.is_ok() => kept,
            _ => return Err(outcome.err().unwrap_or(Error::Interrupted)),
        };
        let reached_target = played.as_ref().is_some_and(|played| self.scene.mark().is_met_by(played));
        if let Some(played) = played.filter(|_| !reached_target && !interrupted) {
            self.explain_miss(&mut journal, &played)?;
        }
        let Journal { curve, steps, seconds, engine_steps, backing, notes, .. } = journal;
        let (model, on_equations) = (backing.model, backing.equations.is_some());
        Ok(Trained {
            policy,
            reached_target,
            interrupted,
            curve,
            steps,
            seconds,
            engine_steps,
            model,
            on_equations,
            notes,
        })
    }

    /// Lets the trained policy and the one that it came from play the same episodes.
    fn keep_the_better(&self, journal: &mut Journal) -> Result<()> {
        let (Some(start), Some((policy, last_check))) = (journal.start.take(), &mut journal.kept) else {
            return Ok(());
        };
        let judge =
            if journal.backing.equations.is_some() { &self.backed_by(journal.backing.clone()) } else { self };
        let play =
            |policy| judge.play(RandomStream::ResumeCheck, ActionSource::Policy(policy), THOROUGH_EPISODES);
        let (old, new) = (play(&start)?, play(policy)?);
        journal.engine_steps += old.engine_steps + new.engine_steps;
        if new.mean() >= old.mean() {
            *last_check = Some(new);
            return Ok(());
        }
        let [better, worse] = [&old, &new].map(|played| figure(played.evaluation().mean_return));
        journal.kept = Some((start, Some(old)));
        journal.note(format!("training found no better policy than the one given ({worse} against {better}), so that one is kept"));
        Ok(())
    }

    /// Says what is amiss with a policy that has met no mark, if anything is.
    fn explain_miss(&self, journal: &mut Journal, played: &Played) -> Result<()> {
        let mut player =
            Player::new(&self.backed_by(journal.backing.clone()), self.random(RandomStream::TrainingCheck))?;
        let chance = player.play(ActionSource::Chance, CHANCE_EPISODES, &Progress::default())?;
        journal.engine_steps += chance.engine_steps;
        let variance = |played: &Played| played.deviation().powi(2) / played.returns.len() as f64;
        let has_learned =
            played.mean() - chance.mean() > BEYOND_CHANCE * (variance(played) + variance(&chance)).sqrt();
        let own = played.evaluation().summary();
        if !has_learned && played.has_known_return() && chance.has_known_return() {
            journal.note(format!(
                "nothing was learned: the policy earns {own}, and random actions {}. See that the actuators are strong \
                 enough, and give a rare reward a `hint`",
                figure(chance.mean())
            ));
        }
        let mark = self.scene.mark();
        if self.steps.is_none() && journal.steps >= journal.most_steps {
            let state = if mark.is_set() {
                format!("at {own}, short of its target of {mark}")
            } else {
                "while its curve still rose".into()
            };
            journal.note(format!("training ran out of steps {state}; give it more, or resume it"));
        }
        Ok(())
    }
}

/// Training on one backend.
struct Round<'e> {
    experiment: &'e Experiment,
    trainer: Box<dyn Trainer>,
    course: Course,
    /// The journal's steps when it began.
    first_step: u64,
    vigilance: Vigilance,
    best: Option<(Policy, Played)>,
}

impl Round<'_> {
    fn run(&mut self, journal: &mut Journal) -> Result<RoundEnd> {
        let experiment = self.experiment;
        let player =
            |law| Player::new(&experiment.backed_by(law), experiment.random(RandomStream::TrainingCheck));
        let mut players = experiment.backing.laws().into_iter().map(player).collect::<Result<Vec<_>>>()?;
        // An interrupted run still takes a step, so that there is a policy.
        _ = experiment.progress.begin("training", journal.most_steps as usize);
        let review = self.first_step + (LAST_REVIEW * (journal.most_steps - self.first_step) as f64) as u64;
        loop {
            let is_review_to_come = journal.steps < review && self.vigilance != Vigilance::None;
            let engine_share = self.train_until_check(journal)?;
            let policy = self.trainer.policy();
            let may_stop = experiment.steps.is_none() || journal.steps >= journal.most_steps;
            let steps = journal.steps - self.first_step;
            let played = self.course.check((experiment, &mut players), &policy, steps, may_stop)?;
            journal.engine_steps += played.engine_steps;
            journal.plot(&played);
            self.keep_if_best(&policy, played);
            if journal.steps >= journal.most_steps || (experiment.steps.is_none() && self.course.is_over()) {
                return Ok(RoundEnd::Finished);
            }
            if experiment.backing.model.is_none() {
                continue;
            }
            let has_stalled = experiment.steps.is_none() && self.course.has_stalled();
            if self.vigilance == Vigilance::GapOrGrowth && (engine_share > OUTGROWN || has_stalled) {
                return Ok(RoundEnd::Outgrown);
            }
            if engine_share > MOSTLY {
                journal.note(
                    "Rapier takes most of the steps, since they strike a limit or leave the model's region"
                        .into(),
                );
            }
            if is_review_to_come
                && journal.steps >= review
                && let (_, Some(gap)) =
                    experiment.gap(&policy, journal.episode_length, &mut journal.engine_steps)?
            {
                return Ok(RoundEnd::Misled(gap));
            }
        }
    }

    /// Returns the share of those steps that the engine took.
    fn train_until_check(&mut self, journal: &mut Journal) -> Result<f64> {
        let (steps, engine_steps) = (journal.steps, journal.engine_steps);
        let until = self.first_step.saturating_add(self.course.next_check(steps - self.first_step));
        while journal.steps < until.min(journal.most_steps) {
            let (taken, by_engine) = self.trainer.tick()?;
            journal.steps += taken as u64;
            journal.engine_steps += by_engine as u64;
            self.experiment.progress.reach(journal.steps as usize)?;
        }
        if journal.steps >= journal.most_steps {
            self.trainer.finish();
        }
        Ok((journal.engine_steps - engine_steps) as f64 / (journal.steps - steps) as f64)
    }

    fn keep_if_best(&mut self, policy: &Policy, played: Played) {
        let mark = self.experiment.scene.mark();
        let merit = |played: &Played| (mark.is_met_by(played), played.has_known_return(), played.mean());
        if self.best.as_ref().is_none_or(|(_, best)| merit(&played) >= merit(best)) {
            self.best = Some((policy.clone(), played));
        }
    }
}
