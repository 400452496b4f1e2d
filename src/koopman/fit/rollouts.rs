//! Fits a model to whole rollouts, by gradient descent through its own steps.
//!
//! One-step least squares chases what is hard to predict over a step, which need not be what
//! matters over many. Here the loss is the error of 64 rollouts at a time. Each counts by the
//! logarithm of its mean square, so that gentle motion matters and hopeless motion does not.

mod network;
mod tape;

use network::{Adam, Network};
use tape::{Start, Tape};

use crate::base::simd::LANES;
use crate::base::{Progress, Random, Result};
use crate::koopman::model::Model;
use crate::trajectory::Trajectories;

/// What counts as error, for a system without actions.
pub(crate) struct RolloutLoss {
    /// The steps in a rollout.
    pub horizon: usize,
    /// The factor on each variable's error.
    pub weights: Vec<f32>,
    /// A weighted RMS error below which nothing more is gained.
    pub floor: f32,
}

/// How a model is taught.
pub(crate) struct Descent {
    /// How many bounded terms are added.
    pub bounded_terms: usize,
    /// The features that may lead a bounded term. Where all of them are zero, so is each new term.
    pub leading: Vec<bool>,
    /// The features that may enter its gate.
    pub gating: Vec<bool>,
    /// The model's terms whose weights stay zero.
    pub muted: Vec<bool>,
    pub batches: usize,
    /// The factor on its usual step sizes.
    pub boldness: f32,
    pub seed: u64,
}

/// A run that its episode cuts short counts if it has this many steps, so that the ends of episodes are fitted too.
pub(super) fn shortest_run(horizon: usize) -> usize {
    horizon.div_ceil(4)
}

impl RolloutLoss {
    /// The geometric mean of the weighted RMS errors of rollouts spread evenly over `data`.
    #[cfg(any(feature = "rapier", feature = "avian2d"))]
    pub fn of(&self, model: &Model, data: &Trajectories) -> f32 {
        const MAX_ROLLOUTS: usize = 8 * LANES;
        let starts = self.starts(model, data);
        let starts: Vec<_> =
            starts.iter().copied().step_by(starts.len().div_ceil(MAX_ROLLOUTS).max(1)).collect();
        let network = Network::of(model);
        let mut tape = Tape::new(&network, self);
        let total: f32 = starts.chunks(LANES).map(|starts| tape.forward(&network, starts)).sum();
        (0.5 * total / starts.len().max(1) as f32).exp()
    }

    /// Adds bounded terms to a model of monomials, and fits all the weights.
    pub fn descend(
        &self,
        model: &Model,
        data: &Trajectories,
        descent: &Descent,
        progress: &Progress,
    ) -> Result<Model> {
        let starts = self.starts(model, data);
        let mut random = Random::new(descent.seed);
        if starts.is_empty() {
            return Ok(model.clone());
        }
        let (mut network, strides) = Network::of(model).widened(model, data, descent, &mut random);
        let mut tape = Tape::new(&network, self);
        let mut adam = Adam::new(strides.iter().map(|stride| descent.boldness * stride).collect());
        let mut gradient = Vec::new();
        progress.begin("fitting on rollouts", descent.batches)?;
        for batch in 0..descent.batches {
            let chosen: [Start; LANES] = std::array::from_fn(|_| starts[random.below(starts.len())]);
            tape.forward(&network, &chosen);
            tape.backward(&network, &mut gradient);
            adam.step(&mut network.parameters, &gradient, batch as f32 / descent.batches as f32);
            progress.reach(batch + 1)?;
        }
        network.into_model(model)
    }

    /// Every row from which enough of a rollout is known.
    fn starts<'a>(&self, model: &Model, data: &'a Trajectories) -> Vec<Start<'a>> {
        let rows = |steps: usize| model.delays()..(steps + 1).saturating_sub(shortest_run(self.horizon));
        let episodes = data.episodes().iter();
        episodes.flat_map(|episode| rows(episode.steps()).map(move |row| Start { episode, row })).collect()
    }
}
