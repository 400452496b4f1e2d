//! Proximal policy optimisation (Schulman and others, 2017), for whoever steps the environments.
//!
//! In each tick: [`decide`](PpoLearner::decide), step, [`credit`](PpoLearner::credit) each environment, and
//! [`update_if_due`](PpoLearner::update_if_due).

use super::adam::Adam;
use super::odds::{Odds, noises};
use super::settings::PpoSettings;
use crate::base::{Random, Result};
use crate::rl::policy::Policy;
use crate::rl::policy::layers::{Layers, Pass};
use crate::rl::policy::network::{Network, Scratch};
use crate::rl::spaces::Spaces;

const EPOCHS: usize = 2;
const MINIBATCH: usize = 128;
/// λ of generalised advantage estimation.
const TRACE: f32 = 0.95;
/// An update gains nothing from changing an action's odds by more than this share.
const CLIP: f32 = 0.2;
/// The steps after which the learning rate has halved.
const HALVING_STEPS: f32 = 500_000.0;
/// One odd minibatch must not throw the networks far.
const LONGEST_GRADIENT: f32 = 1.0;
/// A policy with less noise stops exploring, and leans on the fine points of its physics.
const MIN_NOISE: f32 = 0.1;
const MAX_LOG_NOISE: f32 = 1.0;

pub(crate) struct PpoLearner {
    network: Network,
    settings: PpoSettings,
    random: Random,
    adam: Adam,
    /// The decisions of this tick.
    pending: Decisions,
    /// The steps since the last update.
    decisions: Decisions,
    results: Vec<StepResult>,
    reached: Vec<f32>,
    scratch: Scratch,
    work: Work,
}

#[derive(Default)]
struct Decisions {
    observations: Vec<f32>,
    /// For each actuator, a place in its range or the index of a value.
    choices: Vec<f32>,
    log_odds: Vec<f32>,
}

struct StepResult {
    signal: f32,
    is_terminal: bool,
    /// The next step of its episode, once there is one.
    followed_by: Option<usize>,
}

/// Ties an environment's steps together. A new episode starts with the default.
#[derive(Clone, Copy, Default)]
pub(crate) struct Trail {
    /// Its last step, counted over all of training.
    last_step: Option<u64>,
}

/// What came of a decision.
pub(crate) struct Consequence<'a> {
    pub signal: f32,
    /// The observation after the step, before any reset.
    pub reached: &'a [f32],
    /// Only this cuts off the future. An episode that ran out of time keeps the value of its last state.
    pub is_terminal: bool,
}

struct Work {
    actor_gradient: Layers,
    critic_gradient: Layers,
    noise_gradient: Vec<f32>,
    inputs: Vec<f32>,
    gradients: Vec<f32>,
    pass: Pass,
}

/// What an update aims at, for each step.
struct Targets {
    observations: Vec<f32>,
    advantages: Vec<f32>,
    values: Vec<f32>,
}

impl PpoLearner {
    /// Goes on from `start`, or else from a new network.
    pub fn new(
        spaces: Spaces,
        start: Option<&Policy>,
        settings: &PpoSettings,
        mut random: Random,
    ) -> Result<Self> {
        settings.validate()?;
        let settings = settings.at(spaces.time_step());
        let network = match start {
            Some(policy) => {
                policy.check_fits(&spaces)?;
                let mut network = policy.network()?.clone();
                settings.check_hidden_units(network.actor.sizes()[1])?;
                network.spaces = spaces;
                network
            }
            None => Network::untrained(spaces, settings.hidden_units, settings.noise, &mut random)?,
        };
        let work = Work {
            actor_gradient: network.actor.clone(),
            critic_gradient: network.critic.clone(),
            noise_gradient: network.log_noise.clone(),
            inputs: Vec::new(),
            gradients: Vec::new(),
            pass: Pass::default(),
        };
        Ok(Self {
            network,
            settings,
            random,
            adam: Adam::default(),
            pending: Decisions::default(),
            decisions: Decisions::default(),
            results: Vec::new(),
            reached: Vec::new(),
            scratch: Scratch::default(),
            work,
        })
    }

    pub fn policy(&self) -> Policy {
        Policy::of_network(self.network.clone())
    }

    pub fn spaces(&self) -> &Spaces {
        &self.network.spaces
    }

    /// Draws actions for one observation after another.
    pub fn decide(&mut self, observations: &[f32], actions: &mut Vec<f32>) {
        let pending = &mut self.pending;
        let actuators = self.network.spaces.actuators();
        let noises = noises(&self.network);
        observations.clone_into(&mut pending.observations);
        pending.choices.clear();
        pending.log_odds.clear();
        actions.clear();
        let mut log_odds = 0.0;
        self.network.consult(observations, &mut self.scratch, |index, outputs| {
            let odds = Odds::new(outputs, noises[index]);
            let choice = *pending.choices.push_mut(odds.draw(&mut self.random));
            actions.push(actuators[index].value_of(choice));
            log_odds += odds.of(choice);
            if index + 1 == actuators.len() {
                pending.log_odds.push(std::mem::take(&mut log_odds));
            }
        });
    }

    /// Notes what came of this tick's decision with this index. A step that is not finite teaches nothing.
    pub fn credit(&mut self, decision: usize, trail: &mut Trail, consequence: Consequence) {
        let width = self.network.width();
        let actuators = self.network.log_noise.len();
        let observation = &self.pending.observations[decision * width..][..width];
        if !(observation.iter().chain(consequence.reached).sum::<f32>() + consequence.signal).is_finite() {
            *trail = Trail::default();
            return;
        }
        let index = self.results.len();
        let first = self.network.steps_trained;
        if let Some(last) =
            trail.last_step.and_then(|step| self.results.get_mut(step.checked_sub(first)? as usize))
        {
            last.followed_by = Some(index);
        }
        trail.last_step = Some(first.saturating_add(index as u64));
        self.decisions.observations.extend_from_slice(observation);
        self.decisions.choices.extend_from_slice(&self.pending.choices[decision * actuators..][..actuators]);
        self.decisions.log_odds.push(self.pending.log_odds[decision]);
        self.reached.extend_from_slice(consequence.reached);
        let Consequence { signal, is_terminal, .. } = consequence;
        self.results.push(StepResult { signal, is_terminal, followed_by: None });
    }

    pub fn update_if_due(&mut self) {
        if self.results.len() >= self.settings.batch {
            self.update();
        }
    }

    /// Learns from the steps since the last update, however few.
    pub fn update(&mut self) {
        if self.results.is_empty() {
            return;
        }
        self.network.absorb_observations(&self.decisions.observations);
        let targets = self.targets();
        let rate = self.settings.learning_rate / (1.0 + self.network.steps_trained as f32 / HALVING_STEPS);
        let mut order: Vec<usize> = (0..self.results.len()).collect();
        for _ in 0..EPOCHS {
            (1..order.len()).rev().for_each(|last| order.swap(last, self.random.below(last + 1)));
            for steps in order.chunks(order.len().div_ceil((order.len() / MINIBATCH).max(1))) {
                self.descend(steps, &targets, rate);
            }
        }
        self.network.ignore_constants();
        self.network.steps_trained = self.network.steps_trained.saturating_add(self.results.len() as u64);
        self.results.clear();
        self.reached.clear();
        let Decisions { observations, choices, log_odds } = &mut self.decisions;
        [observations, choices, log_odds].into_iter().for_each(Vec::clear);
    }

    fn values_of(&mut self, normalised: &[f32]) -> Vec<f32> {
        let mut values = Vec::new();
        let mean = self.network.returns.mean();
        let unit = self.network.returns.deviation();
        for batch in normalised.chunks(MINIBATCH * self.network.width()) {
            let deviations = self.network.critic.forward(batch, &mut self.work.pass);
            values.extend(deviations.iter().map(|deviations| mean + unit * deviations));
        }
        values
    }

    /// By generalised advantage estimation.
    fn targets(&mut self) -> Targets {
        let mut observations = Vec::new();
        let mut last_observations = Vec::new();
        let width = self.network.width();
        self.network.normalise(&self.decisions.observations, &mut observations);
        let is_last = |&(_, result): &(&[f32], &StepResult)| result.followed_by.is_none();
        let lasts: Vec<f32> = self
            .reached
            .chunks(width)
            .zip(&self.results)
            .filter(is_last)
            .flat_map(|(reached, _)| reached)
            .copied()
            .collect();
        self.network.normalise(&lasts, &mut last_observations);
        let mut values = self.values_of(&observations);
        let mut last_values = self.values_of(&last_observations);

        let discount = self.settings.discount;
        let mut advantages = vec![0.0; values.len()];
        for (index, result) in self.results.iter().enumerate().rev() {
            let future = match result.followed_by {
                Some(next) => values[next] + TRACE * advantages[next],
                None => last_values.pop().unwrap_or_default(),
            };
            advantages[index] =
                result.signal + if result.is_terminal { 0.0 } else { discount * future } - values[index];
        }
        values.iter_mut().zip(&advantages).for_each(|(value, advantage)| *value += advantage);
        self.network.absorb_values(&values);
        let middle = self.network.returns.mean();
        let unit = self.network.returns.deviation();
        values.iter_mut().for_each(|value| *value = (*value - middle) / unit);
        let count = advantages.len() as f32;
        let mean = advantages.iter().sum::<f32>() / count;
        let deviation =
            (advantages.iter().map(|advantage| (advantage - mean).powi(2)).sum::<f32>() / count).sqrt();
        advantages.iter_mut().for_each(|advantage| *advantage = (*advantage - mean) / (deviation + 1e-8));
        Targets { observations, advantages, values }
    }

    /// One step of Adam on a minibatch.
    fn descend(&mut self, steps: &[usize], targets: &Targets, rate: f32) {
        let Self { network, work, decisions, .. } = self;
        let width = network.width();
        let share = (steps.len() as f32).recip();
        work.inputs.clear();
        steps
            .iter()
            .for_each(|step| work.inputs.extend_from_slice(&targets.observations[step * width..][..width]));

        let values = network.critic.forward(&work.inputs, &mut work.pass);
        work.gradients.clear();
        work.gradients
            .extend(values.iter().zip(steps).map(|(value, &step)| share * (value - targets.values[step])));
        network.critic.backward(&work.inputs, &work.gradients, &mut work.pass, &mut work.critic_gradient);

        let actuators = network.spaces.actuators();
        let noises = noises(network);
        let mut outputs = network.actor.forward(&work.inputs, &mut work.pass);
        work.gradients.resize(outputs.len(), 0.0);
        work.noise_gradient.fill(0.0);
        let mut gradients = &mut work.gradients[..];
        let mut odds = Vec::new();
        for &step in steps {
            let choices = &decisions.choices[step * actuators.len()..][..actuators.len()];
            odds.clear();
            for (actuator, &noise) in actuators.iter().zip(&noises) {
                odds.push(Odds::new(outputs.split_off(..actuator.outputs()).unwrap_or_default(), noise));
            }
            let log_odds: f32 = odds.iter().zip(choices).map(|(odds, &choice)| odds.of(choice)).sum();
            let ratio = (log_odds - decisions.log_odds[step]).min(3.0).exp();
            let advantage = targets.advantages[step];
            let is_clipped = if advantage > 0.0 { ratio > 1.0 + CLIP } else { ratio < 1.0 - CLIP };
            let weight = std::hint::select_unpredictable(is_clipped, 0.0, -share * ratio * advantage);
            for ((odds, &choice), by_noise) in odds.iter().zip(choices).zip(&mut work.noise_gradient) {
                let own = gradients.split_off_mut(..odds.outputs.len()).unwrap_or_default();
                *by_noise += odds.gradients(choice, weight, -share * self.settings.entropy, own);
                own[0] += share * odds.overshoot();
            }
        }
        network.actor.backward(&work.inputs, &work.gradients, &mut work.pass, &mut work.actor_gradient);

        let gradient = || {
            work.actor_gradient
                .numbers()
                .chain(work.critic_gradient.numbers())
                .chain([&work.noise_gradient[..]])
        };
        let length =
            gradient().map(|part| faer::ColRef::from_slice(part).squared_norm_l2()).sum::<f32>().sqrt();
        if length.is_finite() {
            let weights = network
                .actor
                .numbers_mut()
                .chain(network.critic.numbers_mut())
                .chain([&mut network.log_noise[..]]);
            self.adam.step(weights.zip(gradient()), (LONGEST_GRADIENT / length).min(1.0), rate);
            let least = MIN_NOISE.min(self.settings.noise).ln();
            network.log_noise.iter_mut().for_each(|noise| *noise = noise.clamp(least, MAX_LOG_NOISE));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The critic's value of the only state of episodes that earn 1 and end at once.
    fn value_of_one_step_episodes(is_terminal: bool) -> f32 {
        let settings = PpoSettings { discount: 0.5, batch: 64, ..PpoSettings::default() };
        let spaces = Spaces::observing(["x"]).with_range("u", -1.0, 1.0);
        let mut learner = PpoLearner::new(spaces, None, &settings, Random::new(0)).unwrap();
        let mut random = Random::new(1);
        for _ in 0..600 {
            learner.decide(&[0.0; 64], &mut Vec::new());
            for decision in 0..64 {
                let consequence =
                    Consequence { signal: random.between(0.5, 1.5), reached: &[0.0], is_terminal };
                learner.credit(decision, &mut Trail::default(), consequence);
            }
            learner.update_if_due();
        }
        learner.values_of(&[0.0])[0]
    }

    #[test]
    fn a_truncated_episode_keeps_the_value_of_its_last_state() {
        // V = 1 + γ V where time ran out, and V = 1 where the task ended.
        assert!((value_of_one_step_episodes(false) - 2.0).abs() < 0.15);
        assert!((value_of_one_step_episodes(true) - 1.0).abs() < 0.1);
    }
}
