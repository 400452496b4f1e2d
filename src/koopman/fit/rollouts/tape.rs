//! Runs 64 rollouts and keeps every value, so that the loss can be followed back through them.

use faer::linalg::matmul::matmul;
use faer::{Accum, MatMut, MatRef, Par};
use pulp::Arch;

use super::RolloutLoss;
use super::network::{BIAS, Network, gate_column, slope_at_zero, slope_growth};
use crate::base::simd::{LANES, vectorised, wrap};
use crate::koopman::dictionary::features::{Feature, Source};
use crate::koopman::dictionary::sum::VariableSum;
use crate::trajectory::Episode;

type Column = [f32; LANES];
const ZEROS: Column = [0.0; LANES];
/// A rollout whose weighted error passes this many floors has diverged, and teaches nothing.
const HOPELESS: f32 = 1e4;
/// Training data spans about ±1. Holding features within this keeps high powers finite.
const WIDEST_FEATURE: f32 = 8.0;

#[derive(Clone, Copy)]
pub(super) struct Start<'a> {
    pub episode: &'a Episode,
    pub row: usize,
}

/// Each list holds a run of columns for each step.
pub(super) struct Tape<'a> {
    loss: &'a RolloutLoss,
    arch: Arch,
    /// These two start `delays` steps early.
    states: Vec<Column>,
    inputs: Vec<Column>,
    values: Vec<Column>,
    arguments: Vec<Column>,
    /// First the true next states, then their weighted errors.
    errors: Vec<Column>,
    /// The steps that each lane's episode has left at the start.
    lengths: Column,
    /// The gradient of the loss in each lane's sum of squares, times 2.
    shares: Column,
}

fn matrix(columns: &[Column]) -> MatRef<'_, f32> {
    MatRef::from_column_major_slice(columns.as_flattened(), LANES, columns.len())
}

fn matrix_mut(columns: &mut [Column]) -> MatMut<'_, f32> {
    let count = columns.len();
    MatMut::from_column_major_slice_mut(columns.as_flattened_mut(), LANES, count)
}

#[inline(always)]
fn lanes(function: impl Fn(usize) -> f32) -> Column {
    let mut column = ZEROS;
    for (lane, value) in column.iter_mut().enumerate() {
        *value = function(lane);
    }
    column
}

#[inline(always)]
fn add(target: &mut Column, function: impl Fn(usize) -> f32) {
    let addend = lanes(function);
    target.iter_mut().zip(addend).for_each(|(sum, addend)| *sum += addend);
}

fn add_product(sum: MatMut<f32>, left: MatRef<f32>, right: MatRef<f32>) {
    matmul(sum, Accum::Add, left, right, 1.0, Par::Seq);
}

impl<'a> Tape<'a> {
    pub fn new(network: &Network, loss: &'a RolloutLoss) -> Self {
        Self {
            loss,
            arch: Arch::new(),
            states: vec![ZEROS; (network.delays + loss.horizon + 1) * network.width()],
            inputs: Vec::new(),
            values: vec![ZEROS; loss.horizon * network.values()],
            arguments: vec![ZEROS; loss.horizon * network.argument_count()],
            errors: vec![ZEROS; loss.horizon * network.width()],
            lengths: ZEROS,
            shares: ZEROS,
        }
    }

    /// Returns the sum of the rollouts' losses.
    pub fn forward(&mut self, network: &Network, starts: &[Start]) -> f32 {
        self.load(network, starts);
        let mut squares = ZEROS;
        vectorised(
            self.arch,
            #[inline(always)]
            || {
                for step in 0..self.loss.horizon {
                    self.lift(network, step);
                    self.advance(network, step, &mut squares);
                }
            },
        );
        let floor = self.loss.floor.powi(2);
        let mut total = 0.0;
        self.shares = ZEROS;
        for (lane, &length) in self.lengths.iter().enumerate().take(starts.len()) {
            let mean_square = floor + squares[lane] / length;
            let limit = HOPELESS * HOPELESS * floor;
            total += mean_square.min(limit).ln();
            self.shares[lane] = if mean_square < limit { 2.0 / (mean_square * length) } else { 0.0 };
        }
        total
    }

    fn load(&mut self, network: &Network, starts: &[Start]) {
        let delays = network.delays;
        let horizon = self.loss.horizon;
        let input_width = starts.first().map_or(0, |start| start.episode.input(start.row).len());
        self.inputs.resize((delays + horizon) * input_width, ZEROS);
        self.lengths = ZEROS;
        for (lane, &Start { episode, row }) in starts.iter().enumerate() {
            let end = episode.steps().min(row + horizon);
            self.lengths[lane] = (end - row) as f32;
            let fill = |columns: &mut [Column], values: &[f64]| {
                columns.iter_mut().zip(values).for_each(|(column, &value)| column[lane] = value as f32);
            };
            fill(&mut self.states, episode.states_in(row - delays..row + 1));
            fill(&mut self.inputs, episode.inputs_in(row - delays..end));
            fill(&mut self.errors, episode.states_in(row + 1..end + 1));
        }
    }

    #[inline(always)]
    fn feature(&self, network: &Network, feature: &Feature, step: usize) -> Column {
        let now = step + network.delays;
        let state = |variable: usize, lag: usize| &self.states[(now - lag) * network.width() + variable];
        let center = feature.center as f32;
        let offset = match feature.source {
            Source::State(variable) => lanes(|lane| state(variable, 0)[lane] - center),
            Source::Angle(variable) => lanes(|lane| wrap(state(variable, 0)[lane] - center)),
            Source::Sin(variable) => lanes(|lane| state(variable, 0)[lane].sin() - center),
            Source::Cos(variable) => lanes(|lane| state(variable, 0)[lane].cos() - center),
            Source::Change { variable, lag } => {
                let change = lanes(|lane| state(variable, lag - 1)[lane] - state(variable, lag)[lane]);
                let change = if network.angles[variable] { lanes(|lane| wrap(change[lane])) } else { change };
                lanes(|lane| change[lane] - center)
            }
            Source::Input { index, lag } => {
                let width = self.inputs.len() / (network.delays + self.loss.horizon);
                let input = &self.inputs[(now - lag) * width + index];
                lanes(|lane| input[lane] - center)
            }
            Source::Sum(sum) => lanes(|lane| self.add_up(network, sum, now, lane) - center),
            Source::SinOf(sum) => lanes(|lane| self.add_up(network, sum, now, lane).sin() - center),
            Source::CosOf(sum) => lanes(|lane| self.add_up(network, sum, now, lane).cos() - center),
        };
        let factor = feature.scale.recip() as f32;
        lanes(|lane| (offset[lane] * factor).clamp(-WIDEST_FEATURE, WIDEST_FEATURE))
    }

    #[inline(always)]
    fn add_up(&self, network: &Network, sum: VariableSum, row: usize, lane: usize) -> f32 {
        sum.parts().map(|(variable, sign)| sign * self.states[row * network.width() + variable][lane]).sum()
    }

    #[inline(always)]
    fn lift(&mut self, network: &Network, step: usize) {
        let first = step * network.values();
        self.values[first] = [1.0; LANES];
        for (index, feature) in network.features.iter().enumerate() {
            self.values[first + 1 + index] = self.feature(network, feature, step);
        }
        let values = &mut self.values[first..][..network.values()];
        for (index, &(left, right)) in network.products.iter().enumerate() {
            let left = &values[left];
            let right = &values[right];
            values[network.basic() + index] = lanes(|lane| left[lane] * right[lane]);
        }
        let arguments = &mut self.arguments[step * network.argument_count()..][..network.argument_count()];
        let to_arguments = network.arguments();
        matmul(
            matrix_mut(arguments),
            Accum::Replace,
            matrix(&values[..network.basic()]),
            to_arguments,
            1.0,
            Par::Seq,
        );
        for (index, [lead, gate]) in arguments.as_chunks::<2>().0.iter().enumerate() {
            let gradient = slope_at_zero(to_arguments[(BIAS, gate_column(index))]);
            values[network.first_bounded() + index] = lanes(|lane| {
                let lead = lead[lane];
                let gate = gate[lane];
                lead * (gate / (1.0 + lead * lead + gate * gate) - gradient)
            });
        }
    }

    #[inline(always)]
    fn advance(&mut self, network: &Network, step: usize, squares: &mut Column) {
        let width = network.width();
        let (now, next) = self.states[(step + network.delays) * width..][..2 * width].split_at_mut(width);
        let values = &self.values[step * network.values()..][..network.values()];
        next.copy_from_slice(now);
        matmul(matrix_mut(next), Accum::Add, matrix(values), network.weights(), 1.0, Par::Seq);
        let running = lanes(|lane| f32::from(self.lengths[lane] > step as f32));
        for (variable, (error, next)) in self.errors[step * width..].iter_mut().zip(&*next).enumerate() {
            let miss = lanes(|lane| next[lane] - error[lane]);
            let miss = if network.angles[variable] { lanes(|lane| wrap(miss[lane])) } else { miss };
            let weight = self.loss.weights[variable];
            *error = lanes(|lane| miss[lane] * weight * running[lane]);
            add(squares, |lane| error[lane] * error[lane]);
        }
    }

    /// The gradient of the last forward pass's loss in each parameter.
    pub fn backward(&self, network: &Network, gradient: &mut Vec<f32>) {
        *gradient = network.zeros();
        let (mut weight_gradients, mut argument_gradients) = network.matrices_in(gradient);
        let weights = network.weights();
        let to_arguments = network.arguments();
        let width = network.width();
        let basic = network.basic();
        let mut by_state = vec![ZEROS; self.states.len()];
        let mut by_value = vec![ZEROS; network.values()];
        let mut by_argument = vec![ZEROS; network.argument_count()];
        let mut by_gradient = vec![ZEROS; network.bounded];
        vectorised(
            self.arch,
            #[inline(always)]
            || {
                for step in (0..self.loss.horizon).rev() {
                    let values = &self.values[step * network.values()..][..network.values()];
                    let (now, next) =
                        by_state[(step + network.delays) * width..][..2 * width].split_at_mut(width);
                    for (variable, (now, next)) in now.iter_mut().zip(&mut *next).enumerate() {
                        let error = &self.errors[step * width + variable];
                        let weight = self.loss.weights[variable];
                        add(next, |lane| error[lane] * self.shares[lane] * weight);
                        add(now, |lane| next[lane]);
                    }
                    let by_change = matrix(next);
                    add_product(weight_gradients.as_mut(), matrix(values).transpose(), by_change);
                    matmul(
                        matrix_mut(&mut by_value),
                        Accum::Replace,
                        by_change,
                        weights.transpose(),
                        1.0,
                        Par::Seq,
                    );
                    self.through_bounded(network, step, &by_value, &mut by_argument, &mut by_gradient);
                    let basics = matrix(&values[..basic]);
                    let by_argument = matrix(&by_argument);
                    add_product(argument_gradients.as_mut(), basics.transpose(), by_argument);
                    let by_basic = matrix_mut(&mut by_value[..basic]);
                    add_product(by_basic, by_argument, to_arguments.transpose());
                    for (index, &(left, right)) in network.products.iter().enumerate().rev() {
                        let by_product = by_value[basic + index];
                        add(&mut by_value[left], |lane| by_product[lane] * values[right][lane]);
                        add(&mut by_value[right], |lane| by_product[lane] * values[left][lane]);
                    }
                    self.through_features(network, step, &by_value, &mut by_state);
                }
            },
        );
        for (index, by_gradient) in by_gradient.iter().enumerate() {
            let growth = slope_growth(to_arguments[(BIAS, gate_column(index))]);
            argument_gradients[(BIAS, gate_column(index))] += growth * by_gradient.iter().sum::<f32>();
        }
    }

    #[inline(always)]
    fn through_bounded(
        &self,
        network: &Network,
        step: usize,
        by_value: &[Column],
        by_argument: &mut [Column],
        by_gradient: &mut [Column],
    ) {
        let arguments = self.arguments[step * network.argument_count()..].as_chunks::<2>().0;
        for (index, (target, [lead, gate])) in
            by_argument.as_chunks_mut::<2>().0.iter_mut().zip(arguments).enumerate()
        {
            let by_term = &by_value[network.first_bounded() + index];
            let gradient = slope_at_zero(network.arguments()[(BIAS, gate_column(index))]);
            let damper = lanes(|lane| (1.0 + lead[lane] * lead[lane] + gate[lane] * gate[lane]).recip());
            let twice = lanes(|lane| 2.0 * lead[lane] * gate[lane] * damper[lane]);
            *target = [
                lanes(|lane| {
                    by_term[lane] * (damper[lane] * (gate[lane] - lead[lane] * twice[lane]) - gradient)
                }),
                lanes(|lane| by_term[lane] * damper[lane] * (lead[lane] - gate[lane] * twice[lane])),
            ];
            add(&mut by_gradient[index], |lane| -by_term[lane] * lead[lane]);
        }
    }

    #[inline(always)]
    fn through_features(&self, network: &Network, step: usize, by_value: &[Column], by_state: &mut [Column]) {
        let place = |variable: usize, lag: usize| (step + network.delays - lag) * network.width() + variable;
        let values = &self.values[step * network.values() + 1..];
        for ((feature, by_feature), value) in network.features.iter().zip(&by_value[1..]).zip(values) {
            let factor = feature.scale.recip() as f32;
            let gradient =
                lanes(|lane| by_feature[lane] * factor * f32::from(value[lane].abs() < WIDEST_FEATURE));
            match feature.source {
                Source::State(variable) | Source::Angle(variable) => {
                    add(&mut by_state[place(variable, 0)], |lane| gradient[lane]);
                }
                Source::Sin(variable) => {
                    let angle = &self.states[place(variable, 0)];
                    add(&mut by_state[place(variable, 0)], |lane| gradient[lane] * angle[lane].cos());
                }
                Source::Cos(variable) => {
                    let angle = &self.states[place(variable, 0)];
                    add(&mut by_state[place(variable, 0)], |lane| -gradient[lane] * angle[lane].sin());
                }
                Source::Change { variable, lag } => {
                    add(&mut by_state[place(variable, lag - 1)], |lane| gradient[lane]);
                    add(&mut by_state[place(variable, lag)], |lane| -gradient[lane]);
                }
                Source::Input { .. } => {}
                Source::Sum(sum) | Source::SinOf(sum) | Source::CosOf(sum) => {
                    let total = |lane| self.add_up(network, sum, step + network.delays, lane).into();
                    let gradient =
                        lanes(|lane| gradient[lane] * feature.source.slope_in_sum(total(lane)) as f32);
                    sum.parts().for_each(|(variable, sign)| {
                        add(&mut by_state[place(variable, 0)], |lane| sign * gradient[lane])
                    });
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::Random;
    use crate::koopman::Edmd;
    use crate::koopman::fit::rollouts::Descent;
    use crate::koopman::step::rollout::Rollout;
    use crate::koopman::tests::pendulum;
    use crate::trajectory::Signature;

    #[test]
    fn the_loss_is_the_f64_models_and_its_gradient_is_the_finite_difference() {
        let data =
            pendulum(Signature::new(["angle", "rate"]).with_angles(["angle"]).with_controls(["torque"]), 3.1);
        let model = Edmd::new(2).delays(1).fit(&data).unwrap();
        let all = vec![true; model.dictionary.features.list.len()];
        let muted = vec![false; model.terms()];
        let descent = Descent {
            bounded_terms: 3,
            leading: all.clone(),
            gating: all,
            muted,
            batches: 0,
            boldness: 1.0,
            seed: 0,
        };
        let (mut network, _) = Network::of(&model).widened(&model, &data, &descent, &mut Random::new(0));
        let first = network.first_bounded();
        let mut parameters = network.parameters.clone();
        network.matrices_in(&mut parameters).0.subrows_mut(first, 3).fill(0.1);
        network.parameters = parameters;
        let loss = RolloutLoss { horizon: 6, weights: vec![1.0, 0.5], floor: 0.05 };
        let starts: Vec<_> = data.episodes()[..40].iter().map(|episode| Start { episode, row: 2 }).collect();
        let mut tape = Tape::new(&network, &loss);
        let mut gradient = Vec::new();
        let total = tape.forward(&network, &starts);
        tape.backward(&network, &mut gradient);

        for (index, &gradient) in gradient.iter().enumerate() {
            let [below, above] = [-1e-3, 1e-3].map(|nudge| {
                network.parameters[index] += nudge;
                let total = tape.forward(&network, &starts);
                network.parameters[index] -= nudge;
                total
            });
            let expected = (above - below) / 2e-3;
            assert!(
                (gradient - expected).abs() < 0.05 + 0.02 * expected.abs(),
                "{index}: {gradient} and {expected}"
            );
        }
        let exported = network.into_model(&model).unwrap();
        let naive = |start: &Start| {
            let ours = Rollout::new(&exported).replay(start.episode, 2, 6);
            let misses = ours
                .iter()
                .zip(start.episode.states_in(3..9))
                .map(|(ours, truth)| wrap((ours - truth) as f32));
            let squares: f32 =
                misses.zip(loss.weights.iter().cycle()).map(|(miss, weight)| (miss * weight).powi(2)).sum();
            (0.05 * 0.05 + squares / 6.0).ln()
        };
        assert!((starts.iter().map(naive).sum::<f32>() - total).abs() < 0.01);
    }
}
