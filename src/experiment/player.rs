//! Plays episodes side by side, by chance, a policy or a planner.

use super::Experiment;
use super::results::Played;
use crate::base::{Error, Progress, Random, Result, ensure};
use crate::koopman::Model;
use crate::rl::policy::network::Scratch;
use crate::rl::vector_env::{Foresight, Transitions, VectorEnv};
use crate::rl::{Policy, Spaces};

/// What chooses the actions.
#[derive(Clone, Copy)]
pub(crate) enum ActionSource<'a> {
    Chance,
    Policy(&'a Policy),
    /// Without a model it looks ahead on the scene's equations.
    Planner(Option<&'a Model>),
}

impl<'a> From<Option<&'a Policy>> for ActionSource<'a> {
    fn from(policy: Option<&'a Policy>) -> Self {
        policy.map_or(Self::Chance, Self::Policy)
    }
}

impl ActionSource<'_> {
    /// A planner's tick is long, so few side by side keep the progress moving.
    pub(super) fn side_by_side(self, episodes: usize) -> usize {
        /// Past this, more environments a tick make a step no cheaper.
        const MAX: usize = 1_024;
        episodes.min(if matches!(self, Self::Planner(_)) { 8 } else { MAX })
    }
}

enum Driver {
    Chance,
    Policy(Box<Policy>, Scratch),
    /// With what is left of each environment's last best plan.
    Planner(Box<Foresight>, Vec<Vec<f32>>),
}

/// Each call plays from new starts.
pub(super) struct Player {
    pub environments: Box<dyn VectorEnv>,
    pub last: Transitions,
    /// Those that took the last step.
    pub playing: Vec<usize>,
    /// The share of the actions that are made random.
    pub exploration: f32,
    experiment: Experiment,
    spaces: Spaces,
    /// Draws the starts, and the seed of the actions.
    seeds: Random,
    random: Random,
    driver: Driver,
    actions: Vec<f32>,
}

impl Player {
    /// On the experiment's backend. The same `seeds` give the same starts on either.
    pub fn new(experiment: &Experiment, seeds: Random) -> Result<Self> {
        Ok(Self {
            environments: experiment.environments(1)?,
            last: Transitions::default(),
            playing: Vec::new(),
            exploration: 0.0,
            experiment: experiment.clone(),
            spaces: experiment.scene.spaces(),
            seeds,
            random: Random::new(0),
            driver: Driver::Chance,
            actions: Vec::new(),
        })
    }

    pub fn hand_to(&mut self, source: ActionSource) -> Result<()> {
        self.driver = match source {
            ActionSource::Chance => Driver::Chance,
            ActionSource::Policy(policy) => {
                policy.check_fits(&self.spaces)?;
                Driver::Policy(Box::new(policy.clone()), Scratch::default())
            }
            ActionSource::Planner(model) => {
                ensure!(
                    model.is_none_or(|model| !model.signature().input_columns().is_empty()),
                    "the model has no input, so all plans are alike to it; fit it with --action or --control"
                );
                let kernel = model.map(|model| self.environments.planning_kernel(model)).transpose()?;
                let foresight = Foresight { kernel, batch: Default::default(), search: Default::default() };
                Driver::Planner(Box::new(foresight), Vec::new())
            }
        };
        Ok(())
    }

    /// Starts one episode in each of so many environments.
    pub fn begin(&mut self, count: usize) -> Result<()> {
        self.environments.renew(count);
        self.environments.reseed(self.seeds.seed());
        self.random = Random::new(self.seeds.seed());
        self.last = Transitions::new(count, self.spaces.observations().len(), false);
        self.playing = (0..count).collect();
        self.actions = vec![0.0; count * self.spaces.actuators().len()];
        if let Driver::Planner(_, plans) = &mut self.driver {
            *plans = vec![Vec::new(); count];
        }
        self.environments.restart(&self.playing, &mut self.last.observations)
    }

    /// Returns false, and takes no step, once all the episodes have ended.
    pub fn step(&mut self) -> Result<bool> {
        let Transitions { terminated, truncated, .. } = &self.last;
        let has_ended = |environment: &mut usize| terminated[*environment] | truncated[*environment];
        self.playing.extract_if(.., has_ended).for_each(|environment| self.environments.retire(environment));
        if self.playing.is_empty() {
            return Ok(false);
        }
        self.decide();
        self.environments.step(&self.actions, &mut self.last).map(|()| true)
    }

    fn decide(&mut self) {
        let actuators = self.spaces.actuators().len();
        let mut exploration = self.exploration;
        match &mut self.driver {
            Driver::Chance => exploration = 1.0,
            Driver::Policy(policy, scratch) => {
                policy.act_with(&self.last.observations, &mut self.actions, scratch)
            }
            Driver::Planner(foresight, plans) => {
                for &environment in &self.playing {
                    let plan = &mut plans[environment];
                    self.environments.improve_plan(environment, plan, foresight, &mut self.random);
                    let own = self.actions[environment * actuators..].iter_mut();
                    own.zip(plan.drain(..actuators)).for_each(|(action, best)| *action = best);
                }
            }
        }
        self.spaces.stir(&mut self.actions, exploration, &mut self.random);
    }

    /// The returns are in the order of their starts, so that those of two backends can be paired.
    pub fn play(&mut self, source: ActionSource, episodes: usize, progress: &Progress) -> Result<Played> {
        self.hand_to(source)?;
        let time_limit = f64::from(self.experiment.scene.time_limit());
        let mut played =
            Played { successes: self.experiment.scene.has_success().then_some(0), ..Played::default() };
        let (mut done, mut has_moved) = (0, false);
        while done < episodes {
            let first = done;
            self.begin(source.side_by_side(episodes - done))?;
            played.returns.resize(first + self.playing.len(), 0.0);
            let (returns, mut steps) = (&mut played.returns[first..], 0.0);
            while self.step()? {
                let Transitions { rewards, successes, ended, lost, .. } = &self.last;
                steps += 1.0;
                self.playing.iter().for_each(|&own| returns[own] += f64::from(rewards[own]));
                for &cut in lost {
                    // Or leaving the model's region would pay wherever rewards are negative.
                    returns[cut] = returns[cut].min(returns[cut] * time_limit / steps);
                    played.cut.push(first + cut);
                }
                played.successes =
                    played.successes.map(|count| count + ended.iter().filter(|&&own| successes[own]).count());
                played.steps += self.playing.len() as u64;
                played.engine_steps += self.environments.on_physics() as u64;
                has_moved |= lost.len() < self.playing.len();
                done += ended.len();
                progress.reach(done)?;
            }
        }
        if has_moved || self.experiment.backing.model.is_some() {
            Ok(played)
        } else {
            Err(self.no_trusted_step())
        }
    }

    pub fn no_trusted_step(&self) -> Error {
        Error::Numerical(match self.experiment.scene.has_engine() {
            true => "physics gave no finite step; check the scene's constants".into(),
            false => "every first step is outside the model's data; `koopman inspect` shows its range, which `start`, \
                      the actuators and `margin` must keep to"
                .into(),
        })
    }
}
