//! A small network: dense layers with tanh between them, and the gradients of a loss in its weights.
//!
//! A batch holds one sample after another, which makes it a matrix with a row for each.

use std::ops::Range;

use pulp::Arch;
use serde::{Deserialize, Serialize};

use super::product::{Left, Product, Then};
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
    arch: Arch,
    outputs: Vec<Aligned>,
    gradients: Aligned,
    earlier_gradients: Aligned,
    transposed: Aligned,
    ones: Vec<f32>,
}

/// Numbers that begin at a cache line, so that no vector of them lies across two.
#[derive(Clone, Default)]
struct Aligned {
    room: Vec<f32>,
    used: Range<usize>,
}

impl Aligned {
    fn sized(&mut self, length: usize) -> &mut [f32] {
        const LINE: usize = 64;
        self.room.resize(self.room.len().max(length + LINE), 0.0);
        let first = self.room.as_ptr().align_offset(LINE).min(LINE);
        self.used = first..first + length;
        &mut self.room[first..first + length]
    }

    fn get(&self) -> &[f32] {
        &self.room[self.used.clone()]
    }
}

/// Both are by rows, and those of `from` have `width` entries.
fn transpose(from: &[f32], width: usize, to: &mut [f32]) {
    for (column, line) in to.chunks_exact_mut(from.len() / width).enumerate() {
        line.iter_mut().zip(from.chunks_exact(width)).for_each(|(entry, row)| *entry = row[column]);
    }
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
        pass.outputs.resize_with(self.0.len(), Aligned::default);
        for (index, layer) in self.0.iter().enumerate() {
            let (earlier, outputs) = pass.outputs.split_at_mut(index);
            let then =
                if index + 1 < self.0.len() { Then::AddBiasAndTanh } else { Then::AddBias }(&layer.biases);
            let left = Left::ByRows(earlier.last().map_or(batch, Aligned::get));
            let result = outputs[0].sized(samples * layer.outputs());
            Product { left, right: &layer.weights, width: layer.outputs(), then, result }.work_out(pass.arch);
        }
        pass.outputs[self.0.len() - 1].get()
    }

    /// Turns a loss's gradients in the outputs of the last [`forward`](Self::forward) into its gradients in the weights.
    pub fn backward(&self, batch: &[f32], output_gradients: &[f32], pass: &mut Pass, gradient: &mut Self) {
        let Pass { arch, outputs, gradients, earlier_gradients, transposed, ones } = pass;
        let multiply = |left: Left, right: &[f32], width: usize, result: &mut [f32]| {
            Product { left, right, width, then: Then::Nothing, result }.work_out(*arch)
        };
        ones.resize(batch.len() / self.0[0].inputs(), 1.0);
        gradients.sized(output_gradients.len()).copy_from_slice(output_gradients);
        for (index, (layer, gradient)) in self.0.iter().zip(&mut gradient.0).enumerate().rev() {
            let inputs = index.checked_sub(1).map_or(batch, |earlier| outputs[earlier].get());
            let own = gradients.get();
            multiply(Left::ByRows(ones), own, layer.outputs(), &mut gradient.biases);
            let transposed = transposed.sized(layer.weights.len());
            // Vectors run along the wider side, where they are fuller.
            if layer.outputs() >= layer.inputs() {
                multiply(Left::ByColumns(inputs), own, layer.outputs(), &mut gradient.weights);
            } else {
                multiply(Left::ByColumns(own), inputs, layer.inputs(), transposed);
                transpose(transposed, layer.inputs(), &mut gradient.weights);
            }
            if index > 0 {
                transpose(&layer.weights, layer.outputs(), transposed);
                let (then, result) = (Then::TimesSlope(inputs), earlier_gradients.sized(inputs.len()));
                Product { left: Left::ByRows(own), right: transposed, width: layer.inputs(), then, result }
                    .work_out(*arch);
                std::mem::swap(gradients, earlier_gradients);
            }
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
    fn the_gradients_are_those_of_finite_differences_on_every_instruction_set() {
        for arch in crate::base::simd::instruction_sets() {
            // Between them these take every size of tile, whole and in part.
            check_gradients(arch, &[3, 5, 4, 2], 7);
            check_gradients(arch, &[6, 35, 32, 1], 16);
        }
    }

    fn check_gradients(arch: Arch, sizes: &[usize], samples: usize) {
        let mut random = Random::new(3);
        let layers = Layers::random(sizes, 1.0, &mut random);
        let batch: Vec<f32> = (0..sizes[0] * samples).map(|_| 2.0 * random.normal()).collect();
        let mut pass = Pass { arch, ..Pass::default() };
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
