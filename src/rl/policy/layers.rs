//! A small network: dense layers with tanh between them, and the gradients of a loss in its weights.
//!
//! A batch holds one sample after another, which makes it a column-major matrix with a column for each.

use faer::linalg::matmul::matmul;
use faer::{Accum, MatMut, MatRef, Par};
use pulp::Arch;
use serde::{Deserialize, Serialize};

use crate::base::simd::vectorised;
use crate::base::{Error, Random, Result, ensure, limits};

const MAX_LAYERS: u64 = 8;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Vec<Layer>", into = "Vec<Layer>")]
pub(in crate::rl) struct Layers(pub Vec<Layer>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::rl) struct Layer {
    /// For each input, its weight in each output.
    pub weights: Vec<f32>,
    pub biases: Vec<f32>,
}

/// Each layer's outputs for the last batch, and room to work backwards in.
#[derive(Clone, Default)]
pub(crate) struct Pass {
    outputs: Vec<Vec<f32>>,
    gradients: Vec<f32>,
    earlier_gradients: Vec<f32>,
}

/// Lambert's continued fraction, which is within 1e-4 and needs no `exp`.
#[inline(always)]
fn tanh(value: f32) -> f32 {
    const SATURATED: f32 = 4.97;
    let value = value.clamp(-SATURATED, SATURATED);
    let square = value * value;
    value * (135_135.0 + square * (17_325.0 + square * (378.0 + square)))
        / (135_135.0 + square * (62_370.0 + square * (3_150.0 + square * 28.0)))
}

fn columns(values: &[f32], rows: usize) -> MatRef<'_, f32> {
    MatRef::from_column_major_slice(values, rows, values.len() / rows)
}

fn columns_mut(values: &mut [f32], rows: usize) -> MatMut<'_, f32> {
    let count = values.len() / rows;
    MatMut::from_column_major_slice_mut(values, rows, count)
}

impl Layer {
    fn outputs(&self) -> usize {
        self.biases.len()
    }

    fn inputs(&self) -> usize {
        self.weights.len() / self.outputs()
    }
}

impl Layers {
    /// `sizes` has the inputs, and then each layer's outputs. The last layer's weights are scaled by `last_gain`.
    pub fn random(sizes: &[usize], last_gain: f32, random: &mut Random) -> Self {
        let layer = |(index, pair): (usize, &[usize])| {
            let gain = if index + 2 == sizes.len() { last_gain } else { 1.0 } / (pair[0] as f32).sqrt();
            let weights = (0..pair[0] * pair[1]).map(|_| gain * random.normal()).collect();
            Layer { weights, biases: vec![0.0; pair[1]] }
        };
        Self(sizes.windows(2).enumerate().map(layer).collect())
    }

    pub fn sizes(&self) -> Vec<usize> {
        std::iter::once(self.0[0].inputs()).chain(self.0.iter().map(Layer::outputs)).collect()
    }

    pub fn numbers(&self) -> impl Iterator<Item = &[f32]> {
        self.0.iter().flat_map(|layer| [&layer.weights[..], &layer.biases])
    }

    pub fn numbers_mut(&mut self) -> impl Iterator<Item = &mut [f32]> {
        self.0.iter_mut().flat_map(|layer| [&mut layer.weights[..], &mut layer.biases])
    }

    pub fn forward<'p>(&self, batch: &[f32], pass: &'p mut Pass) -> &'p [f32] {
        let samples = batch.len() / self.0[0].inputs();
        pass.outputs.resize(self.0.len(), Vec::new());
        for (index, layer) in self.0.iter().enumerate() {
            let (earlier, outputs) = pass.outputs.split_at_mut(index);
            let inputs = columns(earlier.last().map_or(batch, Vec::as_slice), layer.inputs());
            let outputs = &mut outputs[0];
            outputs.resize(samples * layer.outputs(), 0.0);
            let weights = columns(&layer.weights, layer.outputs());
            matmul(columns_mut(outputs, layer.outputs()), Accum::Replace, weights, inputs, 1.0, Par::Seq);
            vectorised(
                Arch::new(),
                #[inline(always)]
                || {
                    for sample in outputs.chunks_exact_mut(layer.outputs()) {
                        sample.iter_mut().zip(&layer.biases).for_each(|(output, bias)| *output += bias);
                    }
                    if index + 1 < self.0.len() {
                        outputs.iter_mut().for_each(|output| *output = tanh(*output));
                    }
                },
            );
        }
        &pass.outputs[self.0.len() - 1]
    }

    /// Turns a loss's gradients in the outputs of the last [`forward`](Self::forward) into its gradients in the weights.
    pub fn backward(&self, batch: &[f32], output_gradients: &[f32], pass: &mut Pass, gradient: &mut Self) {
        output_gradients.clone_into(&mut pass.gradients);
        for (index, (layer, gradient)) in self.0.iter().zip(&mut gradient.0).enumerate().rev() {
            let inputs = index.checked_sub(1).map_or(batch, |earlier| &pass.outputs[earlier]);
            let gradients = columns(&pass.gradients, layer.outputs());
            let by_weight = columns_mut(&mut gradient.weights, layer.outputs());
            matmul(
                by_weight,
                Accum::Replace,
                gradients,
                columns(inputs, layer.inputs()).transpose(),
                1.0,
                Par::Seq,
            );
            pass.earlier_gradients.resize(if index > 0 { inputs.len() } else { 0 }, 0.0);
            if index > 0 {
                let weights = columns(&layer.weights, layer.outputs()).transpose();
                matmul(
                    columns_mut(&mut pass.earlier_gradients, layer.inputs()),
                    Accum::Replace,
                    weights,
                    gradients,
                    1.0,
                    Par::Seq,
                );
            }
            vectorised(
                Arch::new(),
                #[inline(always)]
                || {
                    gradient.biases.fill(0.0);
                    for sample in pass.gradients.chunks_exact(layer.outputs()) {
                        gradient.biases.iter_mut().zip(sample).for_each(|(sum, gradient)| *sum += gradient);
                    }
                    pass.earlier_gradients
                        .iter_mut()
                        .zip(inputs)
                        .for_each(|(gradient, input)| *gradient *= 1.0 - input * input);
                },
            );
            std::mem::swap(&mut pass.gradients, &mut pass.earlier_gradients);
        }
    }
}

impl TryFrom<Vec<Layer>> for Layers {
    type Error = Error;

    fn try_from(layers: Vec<Layer>) -> Result<Self> {
        limits::check("layers in a network", layers.len(), MAX_LAYERS)?;
        let is_whole =
            |layer: &Layer| !layer.weights.is_empty() && layer.weights.len().is_multiple_of(layer.outputs());
        ensure!(
            !layers.is_empty()
                && layers.iter().all(is_whole)
                && layers.windows(2).all(|pair| pair[0].outputs() == pair[1].inputs()),
            "each layer needs a bias for each output, and a weight for each output and each one of the layer before"
        );
        layers
            .iter()
            .try_for_each(|layer| limits::check("units in a layer", layer.outputs(), limits::HIDDEN_UNITS))?;
        let layers = Self(layers);
        ensure!(layers.numbers().flatten().all(|number| number.is_finite()), "a weight is not finite");
        Ok(layers)
    }
}

impl From<Layers> for Vec<Layer> {
    fn from(layers: Layers) -> Self {
        layers.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The sum of the squared outputs, one sample at a time in f64.
    fn naive_loss(layers: &Layers, batch: &[f32]) -> f64 {
        let of_sample = |sample: &[f32]| {
            let mut values: Vec<f64> = sample.iter().map(|&value| value.into()).collect();
            for (index, layer) in layers.0.iter().enumerate() {
                let unit = |output: usize| {
                    let weight = |input: usize| f64::from(layer.weights[input * layer.outputs() + output]);
                    let sum = f64::from(layer.biases[output])
                        + (0..values.len()).map(|input| weight(input) * values[input]).sum::<f64>();
                    if index + 1 < layers.0.len() { sum.tanh() } else { sum }
                };
                values = (0..layer.outputs()).map(unit).collect();
            }
            values.iter().map(|value| value * value).sum::<f64>()
        };
        batch.chunks(layers.sizes()[0]).map(of_sample).sum()
    }

    #[test]
    fn the_gradients_are_those_of_finite_differences() {
        let mut random = Random::new(3);
        let layers = Layers::random(&[3, 5, 4, 2], 1.0, &mut random);
        let batch: Vec<f32> = (0..3 * 7).map(|_| 2.0 * random.normal()).collect();
        let mut pass = Pass::default();
        let mut gradient = layers.clone();
        let gradients: Vec<f32> =
            layers.forward(&batch, &mut pass).iter().map(|output| 2.0 * output).collect();
        layers.backward(&batch, &gradients, &mut pass, &mut gradient);
        for (index, &gradient) in gradient.numbers().flatten().enumerate() {
            let nudged = |by: f32| {
                let mut layers = layers.clone();
                *layers.numbers_mut().flatten().nth(index).unwrap() += by;
                naive_loss(&layers, &batch)
            };
            assert!(
                ((nudged(1e-3) - nudged(-1e-3)) / 2e-3 - f64::from(gradient)).abs() < 5e-3,
                "weight {index}"
            );
        }
    }
}
