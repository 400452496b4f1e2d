use super::arena::Arena;
use super::{Experiment, RandomStream};
use crate::base::{Progress, Random, Result};
use crate::envs::CartPoleTask;
use crate::rl::{Agent, Environment, Policy, QLearning};

const STEPS_BETWEEN_CHECKS: u64 = 100_000;
/// A quick look at the greedy policy comes first, since most checks fail.
const CHECK_EPISODES: [usize; 2] = [32, 400];

/// What [`Experiment::train`] made.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Trained {
    /// The best policy seen, or the latest if training was interrupted.
    pub policy: Policy,
    /// Whether it reached the scene's target on the checks made during training.
    pub reached_target: bool,
    /// Whether [`Progress::cancel`] cut training short. Pass the policy back in to go on.
    pub interrupted: bool,
    /// The steps trained and the greedy policy's mean return, at each check.
    pub curve: Vec<(u64, f64)>,
}

impl Experiment {
    /// Trains the scene's agent until it meets its target, going on from `start` if given.
    pub fn train(&self, start: Option<Policy>) -> Result<Trained> {
        self.train_watched(start, |_| {})
    }

    pub(crate) fn train_watched(
        &self,
        start: Option<Policy>,
        mut watch: impl FnMut((u64, f64)),
    ) -> Result<Trained> {
        let (task, settings) = self.scene.agent()?;
        let policy = start.map_or_else(|| Policy::new(settings.bins.clone(), task.actions()), Ok)?;
        let first_step = policy.steps_trained();
        // A resumed run must not replay the starts of the run before it.
        let mut arena = Arena::new(
            &self.scene,
            task.clone(),
            Random::new(self.random(RandomStream::Training).seed() ^ first_step),
        );
        let (first, last) = settings.exploration;
        arena.add_agent(QLearning::training(policy.clone()).discount(settings.discount).exploration(
            first,
            last,
            settings.exploration_steps,
        ))?;
        arena.spawn_on(&self.scene, self.surrogate.as_ref(), settings.environments, Agent::default())?;

        let target = settings.target * f64::from(task.time_limit());
        let mut trained = Trained { policy, reached_target: false, interrupted: false, curve: Vec::new() };
        let mut checks = Arena::new(&self.scene, task.clone(), self.random(RandomStream::TrainingCheck));
        let (mut best, mut steps) = (0.0, 0);
        trained.interrupted = self.progress.begin("training", task.time_limit() as usize).is_err();
        while !trained.reached_target && !trained.interrupted && steps < settings.most_steps {
            let until = settings.most_steps.min(steps + STEPS_BETWEEN_CHECKS);
            while steps < until && !trained.interrupted {
                arena.app.update();
                steps += settings.environments as u64;
                trained.interrupted = self.progress.reach(best as usize).is_err();
            }
            let policy = arena.app.world().resource::<QLearning<CartPoleTask>>().policy();
            if trained.interrupted {
                trained.policy = policy.clone();
                break;
            }
            let mut mean_return = f64::INFINITY;
            for episodes in CHECK_EPISODES {
                if mean_return >= target {
                    mean_return = self
                        .evaluate_in(&mut checks, Some(policy).into(), episodes, &Progress::default())?
                        .mean_return;
                }
            }
            trained.curve.push((policy.steps_trained(), mean_return));
            watch((policy.steps_trained(), mean_return));
            if mean_return >= best {
                (best, trained.policy, trained.reached_target) =
                    (mean_return, policy.clone(), mean_return >= target);
            }
        }
        Ok(trained)
    }
}
