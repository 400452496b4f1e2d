//! How likely a policy that explores is to make each choice.

use crate::base::Random;
use crate::rl::policy::network::Network;
use crate::rl::spaces::Actuator;

fn log_sum_exp(scores: &[f32]) -> f32 {
    let top = scores.iter().copied().fold(f32::MIN, f32::max);
    top + scores.iter().map(|score| (score - top).exp()).sum::<f32>().ln()
}

/// One actuator's distribution, given its outputs.
#[derive(Clone, Copy)]
pub(super) struct Odds<'a> {
    pub outputs: &'a [f32],
    /// The logarithm of the noise, and the noise itself, if it is continuous.
    noise: Option<(f32, f32)>,
    log_total: f32,
}

impl<'a> Odds<'a> {
    #[inline]
    pub fn new(outputs: &'a [f32], noise: Option<(f32, f32)>) -> Self {
        Self { outputs, noise, log_total: if noise.is_some() { 0.0 } else { log_sum_exp(outputs) } }
    }

    #[inline]
    pub fn draw(self, random: &mut Random) -> f32 {
        if let Some((_, noise)) = self.noise {
            return self.outputs[0] + noise * random.normal();
        }
        let mut left = random.between(0.0, 1.0);
        let is_drawn = |score: &f32| {
            left -= (score - self.log_total).exp();
            left < 0.0
        };
        self.outputs.iter().position(is_drawn).unwrap_or(self.outputs.len() - 1) as f32
    }

    /// The logarithm of a choice's odds, but for a constant.
    #[inline]
    pub fn of(self, choice: f32) -> f32 {
        match self.noise {
            Some((log_noise, noise)) => -0.5 * ((choice - self.outputs[0]) / noise).powi(2) - log_noise,
            None => self.outputs[choice as usize] - self.log_total,
        }
    }

    /// How far a mean lies beyond its range. There every choice does the same, so only this can draw it back.
    #[inline]
    pub fn overshoot(self) -> f32 {
        self.noise.map_or(0.0, |_| self.outputs[0] - self.outputs[0].clamp(-1.0, 1.0))
    }

    /// Writes the gradients in the outputs of `weight` times that logarithm plus `worth` times the entropy. Returns
    /// the gradient in the logarithm of the noise.
    #[inline]
    pub fn gradients(self, choice: f32, weight: f32, worth: f32, gradients: &mut [f32]) -> f32 {
        if let Some((_, noise)) = self.noise {
            let deviations = (choice - self.outputs[0]) / noise;
            gradients[0] = weight * deviations / noise;
            return weight * (deviations * deviations - 1.0) + worth;
        }
        gradients
            .iter_mut()
            .zip(self.outputs)
            .for_each(|(chance, score)| *chance = (score - self.log_total).exp());
        let mean_score: f32 = gradients.iter().zip(self.outputs).map(|(chance, score)| chance * score).sum();
        for (index, (gradient, score)) in gradients.iter_mut().zip(self.outputs).enumerate() {
            *gradient = weight * (f32::from(index == choice as usize) - *gradient)
                + worth * *gradient * (mean_score - score);
        }
        0.0
    }
}

pub(super) fn noises(network: &Network) -> Vec<Option<(f32, f32)>> {
    let noise =
        |(actuator, &log_noise): (&Actuator, &f32)| actuator.range().map(|_| (log_noise, log_noise.exp()));
    network.spaces.actuators().iter().zip(&network.log_noise).map(noise).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_gradients_are_those_of_the_odds_and_the_entropy() {
        let scores = [0.3, -1.0, 0.8];
        let objective = |scores: [f32; 3]| {
            let chances =
                scores.map(|score| score.exp() / scores.iter().map(|score| score.exp()).sum::<f32>());
            2.0 * chances[1].ln() - 0.5 * chances.iter().map(|chance| chance * chance.ln()).sum::<f32>()
        };
        let mut gradients = [0.0; 3];
        Odds::new(&scores, None).gradients(1.0, 2.0, 0.5, &mut gradients);
        for (index, gradient) in gradients.into_iter().enumerate() {
            let nudged =
                |by: f32| objective(std::array::from_fn(|own| scores[own] + by * f32::from(own == index)));
            assert!(((nudged(0.01) - nudged(-0.01)) / 0.02 - gradient).abs() < 1e-3);
        }
        // A choice two deviations above the mean: 2/σ in the mean, and 2² − 1 in the logarithm of σ.
        let by_noise =
            Odds::new(&[1.0], Some((0.5f32.ln(), 0.5))).gradients(2.0, 1.0, 0.25, &mut gradients[..1]);
        assert_eq!((gradients[0], by_noise), (4.0, 3.25));
    }
}
