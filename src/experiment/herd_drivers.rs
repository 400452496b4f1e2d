//! What drives a herd in each job: chance, a policy, a planner or a learner.

use std::sync::Arc;

use bevy::prelude::Transform;

use super::driving::{ActionSource, Player, Ticker, Trainer};
use super::results::Played;
use super::scene::file::HerdTask;
use crate::base::{Error, Progress, Random, Result};
use crate::envs::foresight::HerdPlanner;
use crate::envs::herd::{Cause, Herd};
use crate::envs::rules::{Plant, Rules};
use crate::koopman::Model;
use crate::koopman::step::kernel::LANES;
use crate::rl::Policy;
use crate::rl::policy::network::Scratch;
use crate::rl::ppo::learner::{Consequence, PpoLearner, Trail};

impl HerdTask {
    pub(super) fn herd(&self, model: Option<&Model>, count: usize, random: &mut Random) -> Result<Herd> {
        Herd::new(&self.rules, model, count, self.time_limit, Random::new(random.seed()))
    }
}

pub(super) fn no_trusted_step(rules: &Rules) -> &'static str {
    match rules.plant {
        Plant::Mechanism(_) => "physics gave no finite step; check the scene's constants",
        Plant::Fitted { .. } => {
            "every first step is outside the model's data; `koopman inspect` shows its range, which `start`, the \
             actuators and `margin` must keep to"
        }
    }
}

/// Chooses a herd's actions, and steps it.
pub(super) struct Driver {
    rules: Arc<Rules>,
    pilot: Pilot,
    /// The share of its actions that are made random.
    exploration: f32,
    random: Random,
    observations: Vec<f32>,
    actions: Vec<f32>,
}

enum Pilot {
    Chance,
    Policy(Box<Policy>, Scratch),
    Planner(Box<HerdPlanner>),
}

impl Driver {
    pub fn new(
        rules: &Arc<Rules>,
        source: ActionSource,
        exploration: f32,
        random: &mut Random,
    ) -> Result<Self> {
        let pilot = match source {
            ActionSource::Chance => Pilot::Chance,
            ActionSource::Policy(policy) => policy
                .check_fits(&rules.spaces)
                .map(|()| Pilot::Policy(Box::new(policy.clone()), Scratch::default()))?,
            ActionSource::Planner(model) => Pilot::Planner(Box::new(HerdPlanner::new(rules, model)?)),
        };
        Ok(Self {
            rules: rules.clone(),
            pilot,
            exploration,
            random: Random::new(random.seed()),
            observations: Vec::new(),
            actions: Vec::new(),
        })
    }

    pub fn step(&mut self, herd: &mut Herd) -> Result<()> {
        let spaces = &self.rules.spaces;
        match &mut self.pilot {
            Pilot::Chance => return herd.step_at_random(&mut self.random),
            Pilot::Policy(policy, scratch) => {
                herd.observe(&mut self.observations);
                policy.act_with(&self.observations, &mut self.actions, scratch);
            }
            Pilot::Planner(planner) => {
                self.actions.resize(herd.count() * spaces.actuators().len(), 0.0);
                planner.decide(herd, &mut self.actions, &mut self.random);
            }
        }
        spaces.stir(&mut self.actions, self.exploration, &mut self.random);
        herd.step(&self.actions)
    }
}

pub(super) struct HerdPlayer {
    pub task: HerdTask,
    pub model: Option<Model>,
    pub random: Random,
}

impl Player for HerdPlayer {
    /// The returns are in the order of their starts, so that those of two backends can be paired.
    fn play(&mut self, source: ActionSource, episodes: usize, progress: &Progress) -> Result<Played> {
        let task = &self.task;
        let mut done = 0;
        let mut has_moved = false;
        let mut played = Played {
            successes: task.written().and_then(|written| written.success.as_ref()).map(|_| 0),
            ..Played::default()
        };
        while played.returns.len() < episodes {
            let first = played.returns.len();
            let count = source.side_by_side(episodes - played.returns.len());
            let mut herd = task.herd(self.model.as_ref(), count, &mut self.random)?.playing_once();
            let mut driver = Driver::new(&task.rules, source, 0.0, &mut self.random)?;
            played.returns.resize(first + count, 0.0);
            while herd.playing().next().is_some() {
                driver.step(&mut herd)?;
                for ended in &herd.endings {
                    let total = f64::from(ended.total_reward);
                    let is_cut = ended.cause == Cause::Untrusted;
                    // Or leaving the model's region would pay wherever rewards are negative.
                    let whole = total * f64::from(task.time_limit) / f64::from(ended.steps);
                    played.returns[first + ended.environment] = if is_cut { total.min(whole) } else { total };
                    played.successes = played.successes.map(|count| count + usize::from(ended.is_success));
                    played.cut.extend(is_cut.then_some(first + ended.environment));
                    has_moved |= !is_cut || ended.steps > 1;
                }
                done += herd.endings.len();
                progress.reach(done)?;
            }
            played.engine_steps += herd.engine_steps();
        }
        if has_moved || self.model.is_some() {
            Ok(played)
        } else {
            Err(Error::Numerical(no_trusted_step(&task.rules).into()))
        }
    }
}

pub(super) struct HerdTrainer {
    pub herd: Herd,
    pub learner: PpoLearner,
    pub trails: [Trail; LANES],
    pub observations: Vec<f32>,
    pub actions: Vec<f32>,
}

impl Trainer for HerdTrainer {
    fn tick(&mut self) -> Result<u64> {
        let Self { herd, learner, trails, observations, actions } = self;
        learner.decide(observations, actions);
        herd.step(actions)?;
        herd.observe(observations);
        let mut endings = herd.endings.iter().peekable();
        for (environment, observation) in observations.chunks(observations.len() / LANES).enumerate() {
            let ended = endings.next_if(|ended| ended.environment == environment);
            let consequence = Consequence {
                signal: herd.rewards[environment] + herd.hints[environment],
                reached: ended.map_or(observation, |ended| herd.last_observation(ended)),
                is_terminal: ended.is_some_and(|ended| ended.cause == Cause::Task),
            };
            learner.credit(environment, &mut trails[environment], consequence);
            if ended.is_some() {
                trails[environment] = Trail::default();
            }
        }
        learner.update_if_due();
        Ok(LANES as u64)
    }

    fn finish(&mut self) {
        self.learner.update();
    }

    fn policy(&self) -> Result<Policy> {
        Ok(self.learner.policy())
    }

    fn engine_steps(&self) -> u64 {
        self.herd.engine_steps()
    }
}

pub(super) struct HerdTicker {
    pub herd: Herd,
    pub driver: Driver,
    pub transforms: Option<Vec<Transform>>,
    pub steps: u64,
}

impl Ticker for HerdTicker {
    fn tick(&mut self) -> Result<()> {
        self.driver.step(&mut self.herd)?;
        self.transforms.iter_mut().for_each(|transforms| self.herd.pose(transforms));
        self.steps += self.herd.count() as u64;
        Ok(())
    }

    fn share_on_physics(&mut self) -> f64 {
        self.herd.engine_steps() as f64 / self.steps as f64
    }
}
