//! What the jobs give back.

use serde::Serialize;

use crate::base::text::figure;
use crate::koopman::{Model, Score};
use crate::rl::Policy;
use crate::trajectory::Trajectories;

/// The episodes that were not cut short stand for all, unless more than this share were.
const FEW_CUT: f64 = 0.05;

/// A policy's or a planner's returns over fresh episodes, with no random actions.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Evaluation {
    /// The number of episodes.
    pub episodes: usize,
    /// Their mean return. This and the next three are NaN if it is not known, since over 5 % were cut short.
    pub mean_return: f64,
    /// How far that mean is likely to be from the one of endless episodes.
    pub standard_error: f64,
    /// The lowest return.
    pub min_return: f64,
    /// The highest return.
    pub max_return: f64,
    /// The share of them that ended in the task's `success`, if it has one.
    pub success_rate: Option<f64>,
    /// How many were cut short at a step that nothing could be trusted with. They have no return.
    pub untrusted_episodes: usize,
    /// The steps that Rapier took. On the surrogate of a game's mechanism they are those outside the model's region.
    pub engine_steps: u64,
    /// Why the figures may not be what was meant, as for a policy that was trained at another time step.
    pub warnings: Vec<String>,
}

/// The episodes behind an [`Evaluation`].
#[derive(Default)]
pub(crate) struct Played {
    /// That of an episode which was cut short is a guess, to rank policies by and never to be shown.
    pub returns: Vec<f64>,
    pub successes: Option<usize>,
    /// The places of those episodes.
    pub cut: Vec<usize>,
    pub steps: u64,
    pub engine_steps: u64,
}

pub(super) fn mean_and_deviation(values: impl ExactSizeIterator<Item = f64> + Clone) -> (f64, f64) {
    let count = values.len() as f64;
    let mean = values.clone().sum::<f64>() / count;
    (mean, (values.map(|value| (value - mean).powi(2)).sum::<f64>() / count).sqrt())
}

impl Played {
    pub fn mean(&self) -> f64 {
        mean_and_deviation(self.returns.iter().copied()).0
    }

    pub fn deviation(&self) -> f64 {
        mean_and_deviation(self.returns.iter().copied()).1
    }

    /// The steps in an episode.
    pub fn mean_length(&self) -> f64 {
        self.steps as f64 / self.returns.len() as f64
    }

    pub fn success_rate(&self) -> Option<f64> {
        self.successes.map(|count| count as f64 / self.returns.len() as f64)
    }

    pub fn has_known_return(&self) -> bool {
        self.cut.len() as f64 <= FEW_CUT * self.returns.len() as f64
    }

    pub fn evaluation(&self) -> Evaluation {
        let mut whole = if self.has_known_return() { self.returns.clone() } else { Vec::new() };
        for &episode in &self.cut {
            if let Some(guess) = whole.get_mut(episode) {
                *guess = f64::NAN;
            }
        }
        whole.retain(|total| !total.is_nan());
        let consequence = if self.has_known_return() {
            "they are left out of the return"
        } else {
            "the return is not known"
        };
        let warning =
            cut_short(self.cut.len(), self.returns.len()).map(|cut| format!("{cut}, so {consequence}"));
        let (mean_return, deviation) = mean_and_deviation(whole.iter().copied());
        Evaluation {
            episodes: self.returns.len(),
            mean_return,
            standard_error: deviation / (whole.len() as f64 - 1.0).max(0.0).sqrt(),
            min_return: whole.iter().copied().fold(f64::NAN, f64::min),
            max_return: whole.iter().copied().fold(f64::NAN, f64::max),
            success_rate: self.success_rate(),
            untrusted_episodes: self.cut.len(),
            engine_steps: self.engine_steps,
            warnings: warning.into_iter().collect(),
        }
    }
}

impl Evaluation {
    /// Such as "−15.2 ± 0.4, with 98 % of successes".
    pub(crate) fn summary(&self) -> String {
        let successes = self.success_rate.map(|rate| format!(", with {:.0} % of successes", 100.0 * rate));
        let error = self.standard_error.is_finite().then(|| format!(" ± {}", figure(self.standard_error)));
        figure(self.mean_return) + &error.unwrap_or_default() + &successes.unwrap_or_default()
    }
}

fn cut_short(cut: usize, episodes: usize) -> Option<String> {
    (cut > 0).then(|| {
        format!("{cut} of {episodes} episodes were cut short, at a step that left the model's data or was not finite")
    })
}

pub(crate) struct Recording {
    pub data: Trajectories,
    /// How many of its episodes were cut short at a step that nothing could be trusted with.
    pub cut: usize,
}

impl Recording {
    pub fn warning(&self) -> Option<String> {
        cut_short(self.cut, self.data.episodes().len())
    }
}

/// What [`Experiment::train`](super::Experiment::train) made.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Trained {
    /// The best policy seen, or the latest if training was interrupted.
    pub policy: Policy,
    /// Whether that policy met the scene's pass mark when it was last checked. False if the scene has none.
    pub reached_target: bool,
    /// Whether [`Progress::cancel`](crate::Progress::cancel) cut training short. Pass the policy back in to go on.
    pub interrupted: bool,
    /// The steps trained and the greedy policy's mean return, at each check at which that was known.
    pub curve: Vec<(u64, f64)>,
    /// The steps that this call trained for. The best policy may be from before the last of them.
    pub steps: u64,
    /// The seconds that those steps and their checks took.
    pub seconds: f64,
    /// All the steps that Rapier took: for models, in training and in checks.
    pub engine_steps: u64,
    /// The Koopman model on which training ended, if it did end on one.
    pub model: Option<Model>,
    /// Whether it ended on the scene's equations.
    pub on_equations: bool,
    /// What did not go the plain way, such as a model that could not be trusted.
    pub notes: Vec<String>,
}

/// A model of a scene's physics.
pub(crate) struct Learned {
    pub model: Model,
    pub engine_steps: u64,
    /// Why it cannot be trusted, if it cannot.
    pub doubt: Option<String>,
}

/// The same, with its data and a full Koopman matrix.
pub(crate) struct LearnedInFull {
    pub data: Trajectories,
    pub full: Model,
    pub fastest: Model,
    pub doubt: Option<String>,
}

/// All that [`Experiment::run`](super::Experiment::run) made.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Run {
    /// The trained policy, if the scene has an agent.
    pub policy: Option<Policy>,
    /// What the models were fitted on.
    pub trajectories: Trajectories,
    /// The full Koopman matrix.
    pub full: Model,
    /// The model to ship. For a mechanism it may be of the mechanical form.
    pub pruned: Model,
    /// Physics, then the full, clustered and pruned models.
    pub comparison: Vec<BackendResult>,
    /// The seconds that recording, fitting and pruning took.
    pub learning_seconds: f64,
    /// What fell short, and what to do about it.
    pub warnings: Vec<String>,
}

/// One backend in a [`Run`]'s comparison. Errors are on a fresh recording.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct BackendResult {
    /// "physics", or the model's form.
    pub name: String,
    /// See [`Model::terms`].
    pub terms: Option<usize>,
    /// See [`Model::elements`].
    pub elements: Option<usize>,
    /// The error of single steps.
    pub one_step: Option<Score>,
    /// The error over the scene's horizon.
    pub rollout: Option<Score>,
    /// For a rope: the tip's RMS error over whole episodes, over its standard deviation.
    pub tip_error: Option<f64>,
    /// The agent's mean return with this backend in the loop. NaN if too many episodes were cut short to tell.
    pub mean_return: Option<f64>,
    /// Nanoseconds per environment for a whole tick of 1,024 environments.
    pub step_ns: f64,
}

/// Nanoseconds per environment step, as medians from one run.
///
/// A tick is inputs, step, reward, termination and resets, with no learning. For the cart-pole and the rope that
/// is one `App::update`. A described task has no ECS, and its tick also writes the observations.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Bench {
    /// The environments stepped by the surrogate and the kernel.
    pub envs: usize,
    /// The environments in the two worlds that have bodies: `envs`, up to 4,096.
    pub physics_envs: usize,
    /// A whole tick on Rapier.
    pub physics_ns: f64,
    /// The same tick on the surrogate.
    pub surrogate_ns: f64,
    /// The same, writing every body's `Transform` and `Velocity`.
    pub surrogate_synced_ns: f64,
    /// The model alone. NaN where the surrogate is the scene's equations.
    pub kernel_ns: f64,
    /// The instruction set in use.
    pub simd: &'static str,
    /// The threads of Bevy's compute pool, which both sides may use.
    pub threads: usize,
    /// The model's dictionary functions, or 0 for the equations.
    pub terms: usize,
    /// The share of the surrogate's steps that Rapier took.
    pub on_physics: f64,
}
