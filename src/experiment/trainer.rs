//! Environments with a learner in them.

use super::Experiment;
use super::scene::settings::{AgentSettings, Algorithm};
use crate::base::simd::LANES;
use crate::base::{Random, Result};
use crate::envs::{CartPole, CartPolePlugin, CartPoleTask};
use crate::rl::entities::Entities;
use crate::rl::ppo::learner::{Consequence, PpoLearner, Trail};
use crate::rl::vector_env::{Transitions, VectorEnv};
use crate::rl::{Agent, Policy, PpoSettings, QLearning, RlApp};

pub(crate) trait Trainer {
    /// Returns the steps that it took, and how many of those the engine did.
    fn tick(&mut self) -> Result<(usize, usize)>;

    /// Learns from the steps that have not filled a batch.
    fn finish(&mut self) {}

    fn policy(&self) -> Policy;
}

impl Experiment {
    pub(super) fn trainer(
        &self,
        algorithm: &Algorithm,
        start: Option<Policy>,
        random: Random,
    ) -> Result<Box<dyn Trainer>> {
        Ok(match algorithm {
            Algorithm::QLearning(settings) => Box::new(TableTrainer::new(self, settings, start, random)?),
            Algorithm::Ppo(settings) => {
                let count = LANES * self.backing.laws().len();
                Box::new(PpoTrainer::new(self, settings, start, random, count)?)
            }
        })
    }
}

/// Q-learning runs in the cart-poles' own world, as it does in a game.
struct TableTrainer {
    carts: Entities<CartPoleTask>,
    count: usize,
}

impl TableTrainer {
    fn new(
        experiment: &Experiment,
        settings: &AgentSettings,
        start: Option<Policy>,
        mut random: Random,
    ) -> Result<Self> {
        let scene = &experiment.scene;
        let mut app = scene.app_with(CartPolePlugin::new(scene.cart_pole_task()?.clone(), random.seed()));
        let policy = start.map_or_else(|| Policy::new(settings.bins.clone(), 2), Ok)?;
        let (first, last) = settings.exploration;
        let q_learning = QLearning::<CartPoleTask>::training(policy).discount(settings.discount);
        app.add_q_learning(
            q_learning.exploration(first, last, settings.exploration_steps).seed(random.seed()),
        );
        let mut carts = Entities::new(app, scene.time_step, |cart| {
            _ = cart.insert((CartPole::default(), Agent::default()))
        })?;
        carts.set_backing(&experiment.backing)?;
        carts.renew(settings.environments);
        Ok(Self { carts, count: settings.environments })
    }
}

impl Trainer for TableTrainer {
    fn tick(&mut self) -> Result<(usize, usize)> {
        self.carts.tick();
        Ok((self.count, self.carts.on_physics()))
    }

    fn policy(&self) -> Policy {
        self.carts.world.resource::<QLearning<CartPoleTask>>().policy().clone()
    }
}

pub(crate) struct PpoTrainer {
    pub environments: Box<dyn VectorEnv>,
    learner: PpoLearner,
    trails: Vec<Trail>,
    pub last: Transitions,
    actions: Vec<f32>,
}

impl PpoTrainer {
    pub fn new(
        experiment: &Experiment,
        settings: &PpoSettings,
        start: Option<Policy>,
        mut random: Random,
        count: usize,
    ) -> Result<Self> {
        let spaces = experiment.scene.spaces();
        let mut last = Transitions::new(count, spaces.observations().len(), true);
        let mut environments = experiment.environments(count)?;
        begin_staggered(&mut *environments, experiment.scene.time_limit(), random.seed(), &mut last)?;
        let learner = PpoLearner::new(spaces, start.as_ref(), settings, random)?;
        Ok(Self { environments, learner, trails: vec![Trail::default(); count], last, actions: Vec::new() })
    }
}

impl Trainer for PpoTrainer {
    fn tick(&mut self) -> Result<(usize, usize)> {
        let Self { environments, learner, trails, last, actions } = self;
        learner.decide(&last.observations, actions);
        environments.step(actions, last)?;
        for (environment, reached) in
            last.observations.chunks(last.observations.len() / trails.len()).enumerate()
        {
            let signal = last.rewards[environment] + last.hints[environment];
            let consequence = Consequence { signal, reached, is_terminal: last.terminated[environment] };
            learner.credit(environment, &mut trails[environment], consequence);
        }
        learner.update_if_due();
        last.ended.iter().for_each(|&environment| trails[environment] = Trail::default());
        environments.restart(&last.ended, &mut last.observations)?;
        Ok((trails.len(), environments.on_physics()))
    }

    fn finish(&mut self) {
        self.learner.update();
    }

    fn policy(&self) -> Policy {
        self.learner.policy()
    }
}

/// Starts as many as `first` has room for. Their episodes are cut short by different amounts, lest all end together.
pub(super) fn begin_staggered(
    environments: &mut dyn VectorEnv,
    time_limit: u32,
    seed: u64,
    first: &mut Transitions,
) -> Result<()> {
    let (count, limit) = (first.rewards.len(), time_limit as usize);
    environments.renew(count);
    environments.reseed(seed);
    environments.restart(&Vec::from_iter(0..count), &mut first.observations)?;
    for environment in 0..count {
        environments.set_steps(environment, (environment * (limit / count).max(1) % limit) as u32);
    }
    Ok(())
}
