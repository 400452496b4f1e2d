//! A policy that is a network, with all that training needs to go on from it.

use pulp::Arch;
use serde::{Deserialize, Serialize};

use super::VERSION;
use super::layers::{Layer, Layers, Pass};
use crate::base::simd::vectorised;
use crate::base::{Random, Result, ensure};
use crate::rl::spaces::{Actuator, Choice, Spaces};

/// A spread is of about this many of the latest steps. A beginner's wild episodes must not set the scale for good.
const MEMORY: f64 = 16_384.0;
/// Keeps a number that has not varied yet from being blown up.
const MIN_VARIANCE: f64 = 1e-8;
/// A number that varies by less than this share of its size, or of 1, is a constant with its rounding.
const ROUNDING: f64 = 1e-6;
/// A new policy takes an observation as at most so many deviations from its mean.
const OBSERVATION_CLIP: f32 = 5.0;
/// A new policy is nearly the same everywhere, and so explores evenly.
const FIRST_ACTOR_GAIN: f32 = 0.01;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename = "Policy", deny_unknown_fields)]
pub(in crate::rl) struct Network {
    pub(super) format: String,
    pub(super) version: u32,
    pub spaces: Spaces,
    pub steps_trained: u64,
    /// Of each observed number.
    pub observed: Vec<Spread>,
    /// The most deviations that one counts as. A policy of version 2 has no such limit.
    #[serde(default)]
    pub clip: Option<f32>,
    /// Gives, for each actuator in turn, its place in its range from −1 to 1, or a score for each of its values.
    pub actor: Layers,
    /// The logarithm of the noise with which each actuator explores. One that has values does not use its own.
    pub log_noise: Vec<f32>,
    pub critic: Layers,
    /// Of the states' values. The critic gives a value's deviations from their mean.
    pub returns: Spread,
}

/// The mean and the variance of what has lately been seen of one number.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::rl) struct Spread {
    count: f64,
    mean: f64,
    variance: f64,
}

/// What a policy works in, kept between calls.
#[derive(Clone, Default)]
pub(crate) struct Scratch {
    pub(in crate::rl) normalised: Vec<f32>,
    pub(in crate::rl) pass: Pass,
}

impl Spread {
    const UNKNOWN: Self = Self { count: 0.0, mean: 0.0, variance: 1.0 };

    /// Takes the next numbers of several spreads, one of each after another. By Chan's rule for two samples.
    fn absorb_all(spreads: &mut [Self], values: &[f32]) {
        let (width, count) = (spreads.len(), (values.len() / spreads.len()) as f64);
        // About the first, which is near enough to the mean to keep the digits.
        let (mut sums, mut squares) = (vec![0.0; width], vec![0.0; width]);
        for row in values.chunks_exact(width) {
            for (((sum, square), &value), &first) in sums.iter_mut().zip(&mut squares).zip(row).zip(values) {
                let offset = f64::from(value) - f64::from(first);
                *sum += offset;
                *square += offset * offset;
            }
        }
        for (((spread, sum), square), &first) in spreads.iter_mut().zip(sums).zip(squares).zip(values) {
            spread.absorb(count, f64::from(first) + sum / count, (square - sum * sum / count).max(0.0));
        }
    }

    fn absorb(&mut self, count: f64, mean: f64, squares: f64) {
        let total = self.count + count;
        let shift = mean - self.mean;
        self.variance =
            (self.variance * self.count + squares + shift * shift * self.count * count / total) / total;
        self.mean += shift * count / total;
        self.count = total.min(MEMORY);
    }

    pub fn mean(&self) -> f32 {
        self.mean as f32
    }

    pub fn deviation(&self) -> f32 {
        (self.variance + MIN_VARIANCE).sqrt() as f32
    }

    fn is_constant(&self) -> bool {
        self.variance.sqrt() <= ROUNDING * self.mean.abs().max(1.0)
    }

    fn is_sound(&self) -> bool {
        self.count >= 0.0 && self.variance >= 0.0 && (self.count + self.mean + self.variance).is_finite()
    }
}

impl Actuator {
    /// How many of the actor's outputs are its own.
    pub(in crate::rl) fn outputs(&self) -> usize {
        self.values().len().max(1)
    }

    /// The value for a place in its range, or for the index of one of its values.
    #[inline]
    pub(in crate::rl) fn value_of(&self, choice: f32) -> f32 {
        match &self.takes {
            Choice::Range(low, high) => (low + 0.5 * (choice + 1.0) * (high - low)).clamp(*low, *high),
            Choice::Values(values) => values[choice as usize],
        }
    }

    #[inline]
    pub(in crate::rl) fn best_choice(&self, outputs: &[f32]) -> f32 {
        match self.takes {
            Choice::Range(..) => outputs[0],
            Choice::Values(_) => (1..outputs.len())
                .fold(0, |best, index| if outputs[index] > outputs[best] { index } else { best })
                as f32,
        }
    }
}

impl Network {
    pub fn untrained(spaces: Spaces, hidden_units: usize, noise: f32, random: &mut Random) -> Result<Self> {
        spaces.validate()?;
        let inputs = spaces.observations().len();
        let outputs = spaces.actuators().iter().map(Actuator::outputs).sum();
        let network = Self {
            format: "policy".into(),
            version: VERSION,
            steps_trained: 0,
            observed: vec![Spread::UNKNOWN; inputs],
            clip: Some(OBSERVATION_CLIP),
            actor: Layers::random(&[inputs, hidden_units, hidden_units, outputs], FIRST_ACTOR_GAIN, random)
                .0
                .try_into()?,
            log_noise: vec![noise.ln(); spaces.actuators().len()],
            critic: Layers::random(&[inputs, hidden_units, hidden_units, 1], 0.0, random),
            returns: Spread::UNKNOWN,
            spaces,
        };
        Ok(network)
    }

    pub fn validate(&self) -> Result<()> {
        self.spaces.validate()?;
        let inputs = self.width();
        let outputs = self.spaces.actuators().iter().map(Actuator::outputs).sum();
        for (name, layers, outputs) in [("actor", &self.actor, outputs), ("critic", &self.critic, 1)] {
            let sizes = layers.sizes();
            ensure!(
                sizes.first() == Some(&inputs) && sizes.last() == Some(&outputs),
                "the {name} needs {inputs} inputs and {outputs} outputs, and its layers have the sizes {sizes:?}"
            );
        }
        ensure!(
            self.observed.len() == inputs
                && self.observed.iter().chain([&self.returns]).all(Spread::is_sound),
            "`observed` needs a spread for each of the {inputs} observations, and every spread must be finite"
        );
        ensure!(self.clip.is_none_or(|clip| clip > 0.0), "`clip` must be above 0");
        ensure!(
            self.log_noise.len() == self.spaces.actuators().len()
                && self.log_noise.iter().all(|noise| noise.is_finite()),
            "`log_noise` needs a finite number for each actuator"
        );
        Ok(())
    }

    pub fn width(&self) -> usize {
        self.spaces.observations().len()
    }

    /// Takes these into the observations' spreads. The first layers make up for that, so that the networks give what
    /// they did, and only learn on another scale.
    pub fn absorb_observations(&mut self, observations: &[f32]) {
        let before = self.observed.clone();
        Spread::absorb_all(&mut self.observed, observations);
        for (place, (spread, old)) in self.observed.iter().zip(before).enumerate() {
            let shift = (spread.mean() - old.mean()) / old.deviation();
            let factor = spread.deviation() / old.deviation();
            for Layer { weights, biases } in
                [&mut self.actor.0[0], &mut self.critic.0[0]].into_iter().filter(|_| old.count > 0.0)
            {
                for (weight, bias) in weights[place * biases.len()..].iter_mut().zip(biases) {
                    *bias += *weight * shift;
                    *weight *= factor;
                }
            }
        }
    }

    /// Cuts off the observations that have not varied. Nothing was learned of them, and on their scale any other value
    /// would swamp the rest.
    pub fn ignore_constants(&mut self) {
        for (place, _) in self.observed.iter().enumerate().filter(|(_, spread)| spread.is_constant()) {
            for Layer { weights, biases } in [&mut self.actor.0[0], &mut self.critic.0[0]] {
                weights[place * biases.len()..][..biases.len()].fill(0.0);
            }
        }
    }

    /// Takes these values into their spread, and makes up for that in the critic's last layer: van Hasselt and others' PopArt (2016).
    pub fn absorb_values(&mut self, values: &[f32]) {
        let old = self.returns;
        Spread::absorb_all(std::slice::from_mut(&mut self.returns), values);
        let deviation = self.returns.deviation();
        if let Some(Layer { weights, biases }) = self.critic.0.last_mut().filter(|_| old.count > 0.0) {
            weights.iter_mut().for_each(|weight| *weight *= old.deviation() / deviation);
            biases[0] = (biases[0] * old.deviation() + old.mean() - self.returns.mean()) / deviation;
        }
    }

    pub fn normalise(&self, observations: &[f32], normalised: &mut Vec<f32>) {
        normalised.resize(observations.len(), 0.0);
        // As many observations at once as make a whole number of vectors.
        let spreads = || self.observed.iter().cycle().take(observations.len().min(16 * self.width()));
        let means: Vec<f32> = spreads().map(Spread::mean).collect();
        let factors =
            self.observed.iter().map(|spread| spread.deviation().recip()).collect::<Vec<_>>().repeat(16);
        let clip = self.clip.unwrap_or(f32::INFINITY);
        vectorised(
            Arch::new(),
            #[inline(always)]
            || {
                for (to, from) in normalised.chunks_mut(factors.len()).zip(observations.chunks(factors.len()))
                {
                    for ((to, from), (mean, factor)) in
                        to.iter_mut().zip(from).zip(means.iter().zip(&factors))
                    {
                        *to = ((from - mean) * factor).clamp(-clip, clip);
                    }
                }
            },
        );
    }

    /// Calls `choose` with each actuator's index and outputs, for one observation after another.
    #[inline]
    pub fn consult(
        &self,
        observations: &[f32],
        scratch: &mut Scratch,
        mut choose: impl FnMut(usize, &[f32]),
    ) {
        /// More samples at once than this would only leave the cache.
        const MAX_AT_ONCE: usize = 256;
        for observations in observations.chunks(MAX_AT_ONCE * self.width()) {
            self.normalise(observations, &mut scratch.normalised);
            let mut outputs = self.actor.forward(&scratch.normalised, &mut scratch.pass);
            for (index, actuator) in self.spaces.actuators().iter().enumerate().cycle() {
                let Some(own) = outputs.split_off(..actuator.outputs()) else { break };
                choose(index, own);
            }
        }
    }
}
