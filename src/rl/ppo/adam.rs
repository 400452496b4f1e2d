//! Kingma and Ba's optimiser.

use pulp::Arch;

use crate::base::simd::vectorised;

const MOMENTUM: f32 = 0.9;
const SQUARE_MOMENTUM: f32 = 0.999;
const MIN_DEVIATION: f32 = 1e-5;

#[derive(Default)]
pub(super) struct Adam {
    steps: i32,
    /// For each slice of weights, the running means of its gradients and of their squares.
    means: Vec<(Vec<f32>, Vec<f32>)>,
}

impl Adam {
    /// Takes each slice of weights with its gradients, always in the same order. The gradients are scaled by `factor`.
    pub fn step<'a>(
        &mut self,
        parts: impl Iterator<Item = (&'a mut [f32], &'a [f32])>,
        factor: f32,
        rate: f32,
    ) {
        self.steps = self.steps.saturating_add(1);
        let rate = rate / (1.0 - MOMENTUM.powi(self.steps));
        let square_factor = (1.0 - SQUARE_MOMENTUM.powi(self.steps)).recip();
        for (index, (weights, gradients)) in parts.enumerate() {
            if index == self.means.len() {
                self.means.push((vec![0.0; weights.len()], vec![0.0; weights.len()]));
            }
            let (means, squares) = &mut self.means[index];
            vectorised(
                Arch::new(),
                #[inline(always)]
                || {
                    for ((weight, gradient), (mean, square)) in
                        weights.iter_mut().zip(gradients).zip(means.iter_mut().zip(squares.iter_mut()))
                    {
                        // A gradient that stays at zero would otherwise decay into slow subnormal numbers.
                        let gradient = factor * gradient + 1e-15;
                        *mean += (1.0 - MOMENTUM) * (gradient - *mean);
                        *square += (1.0 - SQUARE_MOMENTUM) * (gradient * gradient - *square);
                        *weight -= rate * *mean / ((square_factor * *square).sqrt() + MIN_DEVIATION);
                    }
                },
            );
        }
    }
}
