//! A model's numbers in one list, as gradient descent needs them.

use faer::{MatMut, MatRef};

use super::Descent;
use crate::base::{Random, Result};
use crate::koopman::algebra::{Matrix, multiply};
use crate::koopman::dictionary::features::{Feature, Window};
use crate::koopman::dictionary::{Dictionary, Node, Term};
use crate::koopman::model::{Model, Operator};
use crate::trajectory::Trajectories;

/// The first step sizes: of a weight, as a share of what its variable's step misses; of a lead or
/// gate, as a share of its own typical value.
const WEIGHT_STRIDE: f64 = 0.004;
const ARGUMENT_STRIDE: f64 = 0.004;
/// The typical size of a lead or gate at the start. The terms bend at about 1.
const FIRST_ARGUMENTS: f64 = 0.5;
/// Gates start with a bias within this, so that they lie on both sides of the bend.
const FIRST_BIAS: f32 = 1.2;
/// The row of the arguments that the constant multiplies.
pub(super) const BIAS: usize = 0;

/// A step's values are the constant, the features, the products, and then the bounded terms.
///
/// Each bounded term is held less its gradient at zero, so that it does not disturb small motion.
pub(super) struct Network {
    pub features: Vec<Feature>,
    pub delays: usize,
    pub angles: Vec<bool>,
    pub products: Vec<(usize, usize)>,
    pub bounded: usize,
    /// The weights, then the arguments.
    pub parameters: Vec<f32>,
}

/// The columns of a bounded term's two arguments.
#[inline(always)]
pub(super) fn lead_column(term: usize) -> usize {
    2 * term
}

#[inline(always)]
pub(super) fn gate_column(term: usize) -> usize {
    lead_column(term) + 1
}

/// A bounded term's gradient in its lead where the features are zero.
pub(super) fn slope_at_zero(bias: f32) -> f32 {
    bias * (1.0 + bias * bias).recip()
}

/// How that gradient grows with the bias.
pub(super) fn slope_growth(bias: f32) -> f32 {
    let damper = (1.0 + bias * bias).recip();
    (1.0 - bias * bias) * damper * damper
}

impl Network {
    pub fn width(&self) -> usize {
        self.angles.len()
    }

    pub fn basic(&self) -> usize {
        1 + self.features.len()
    }

    pub fn first_bounded(&self) -> usize {
        self.basic() + self.products.len()
    }

    pub fn values(&self) -> usize {
        self.first_bounded() + self.bounded
    }

    /// The number of leads and gates.
    pub fn argument_count(&self) -> usize {
        2 * self.bounded
    }

    /// From the values to the change of state.
    pub fn weights(&self) -> MatRef<'_, f32> {
        MatRef::from_column_major_slice(
            &self.parameters[..self.values() * self.width()],
            self.values(),
            self.width(),
        )
    }

    /// From the basic values to each lead and gate.
    pub fn arguments(&self) -> MatRef<'_, f32> {
        MatRef::from_column_major_slice(
            &self.parameters[self.values() * self.width()..],
            self.basic(),
            self.argument_count(),
        )
    }

    /// A list like the parameters, as the same two matrices.
    pub fn matrices_in<'a>(&self, list: &'a mut [f32]) -> (MatMut<'a, f32>, MatMut<'a, f32>) {
        let (weights, arguments) = list.split_at_mut(self.values() * self.width());
        (
            MatMut::from_column_major_slice_mut(weights, self.values(), self.width()),
            MatMut::from_column_major_slice_mut(arguments, self.basic(), self.argument_count()),
        )
    }

    /// For a model of monomials followed by bounded terms.
    pub fn of(model: &Model) -> Self {
        let dictionary = &model.dictionary;
        let product =
            |node: &Node| if let Node::Product(left, right) = *node { Some((left, right)) } else { None };
        let products: Vec<_> = dictionary.nodes.iter().map_while(product).collect();
        let mut network = Self {
            features: dictionary.features.list.clone(),
            delays: model.delays(),
            angles: model.signature.angle_flags(),
            bounded: dictionary.nodes.len() - products.len(),
            products,
            parameters: Vec::new(),
        };
        let mut parameters = network.zeros();
        let (mut weights, mut arguments) = network.matrices_in(&mut parameters);
        for ((term, &slot), column) in
            dictionary.terms.iter().zip(&dictionary.slots).zip(model.increments[0].column_iter())
        {
            column
                .iter()
                .enumerate()
                .for_each(|(variable, &weight)| weights[(slot, variable)] += weight as f32);
            let Term::Bounded { lead, gate, bias } = term else { continue };
            let index = slot - network.first_bounded();
            arguments[(BIAS, gate_column(index))] = *bias as f32;
            for feature in 0..lead.len() {
                arguments[(1 + feature, lead_column(index))] = lead[feature] as f32;
                arguments[(1 + feature, gate_column(index))] = gate[feature] as f32;
                for (variable, weight) in column.iter().enumerate() {
                    weights[(1 + feature, variable)] +=
                        (weight * lead[feature]) as f32 * slope_at_zero(*bias as f32);
                }
            }
        }
        network.parameters = parameters;
        network
    }

    pub fn zeros(&self) -> Vec<f32> {
        vec![0.0; self.values() * self.width() + self.basic() * self.argument_count()]
    }

    /// The network of `model` with new, idle bounded terms, and each parameter's step size.
    pub fn widened(
        self,
        model: &Model,
        data: &Trajectories,
        descent: &Descent,
        random: &mut Random,
    ) -> (Self, Vec<f32>) {
        let (sizes, misses) = typical_sizes(model, data);
        let known = self.weights().to_owned();
        let mut network = Self { bounded: descent.bounded_terms, ..self };
        let mut parameters = network.zeros();
        let mut strides = network.zeros();
        let (mut weights, mut arguments) = network.matrices_in(&mut parameters);
        let (mut weight_strides, mut argument_strides) = network.matrices_in(&mut strides);
        weights.as_mut().subrows_mut(0, known.nrows()).copy_from(&known);

        let old = model.dictionary.slots.iter().zip(&sizes).zip(&descent.muted).filter(|(_, muted)| !**muted);
        let new = (network.first_bounded()..network.values()).map(|slot| (slot, FIRST_ARGUMENTS.powi(3)));
        for (slot, size) in old.map(|((&slot, &size), _)| (slot, size)).chain(new) {
            for (variable, miss) in misses.iter().enumerate() {
                weight_strides[(slot, variable)] = (WEIGHT_STRIDE * miss / size) as f32;
            }
        }
        for column in 0..network.argument_count() {
            let is_gate = column == gate_column(column / 2);
            let allowed = if is_gate { &descent.gating } else { &descent.leading };
            let count = allowed.iter().filter(|&&allowed| allowed).count() as f64;
            for row in (1..network.basic()).filter(|row| allowed[row - 1]) {
                let reach = FIRST_ARGUMENTS * (3.0 / count).sqrt() / sizes[row];
                arguments[(row, column)] = reach as f32 * random.between(-1.0, 1.0);
                argument_strides[(row, column)] = (ARGUMENT_STRIDE / sizes[row]) as f32;
            }
            if is_gate {
                arguments[(BIAS, column)] = random.between(-FIRST_BIAS, FIRST_BIAS);
                argument_strides[(BIAS, column)] = ARGUMENT_STRIDE as f32;
            }
        }
        network.parameters = parameters;
        (network, strides)
    }

    /// `model` with this network's bounded terms and weights.
    pub fn into_model(self, model: &Model) -> Result<Model> {
        let weights = self.weights();
        let arguments = self.arguments();
        let row =
            |column: usize| arguments.col(column).iter().skip(1).map(|&value| f64::from(value)).collect();
        let mut terms = model.dictionary.terms.clone();
        terms.extend((0..self.bounded).map(|index| Term::Bounded {
            lead: row(lead_column(index)),
            gate: row(gate_column(index)),
            bias: arguments[(BIAS, gate_column(index))].into(),
        }));
        let dictionary = Dictionary::new(model.dictionary.features.clone(), terms)?;
        let mut increment = Matrix::from_fn(self.width(), dictionary.len(), |variable, term| {
            weights[(dictionary.slots[term], variable)].into()
        });
        for index in 0..self.bounded {
            let gradient = slope_at_zero(arguments[(BIAS, gate_column(index))]);
            for (variable, term) in
                (0..self.width()).flat_map(|row| (1..self.basic()).map(move |term| (row, term)))
            {
                let weight = weights[(self.first_bounded() + index, variable)];
                increment[(variable, term)] -=
                    f64::from(weight * gradient * arguments[(term, lead_column(index))]);
            }
        }
        Ok(Model { dictionary, increments: vec![increment], operator: Operator::Pruned, ..model.clone() })
    }
}

/// The RMS of each term, and the mean of what each variable's step misses.
fn typical_sizes(model: &Model, data: &Trajectories) -> (Vec<f64>, Vec<f64>) {
    const SAMPLES: usize = 4_000;
    let dictionary = &model.dictionary;
    let delays = model.delays();
    let mut sizes = vec![0.0; dictionary.len()];
    let mut misses = vec![0.0; model.signature.state().len()];
    let mut scratch = Vec::new();
    let mut change = Vec::new();
    let mut lifted = sizes.clone();
    let mut count = 0.0;
    let rows =
        data.episodes().iter().flat_map(|episode| (delays..episode.steps()).map(move |row| (episode, row)));
    for (episode, row) in rows.step_by(data.pairs().div_ceil(SAMPLES).max(1)) {
        dictionary.lift(Window::ending_at(episode, row, delays), &mut scratch, &mut lifted);
        multiply(&mut change, &model.increments[0], &lifted);
        sizes.iter_mut().zip(&lifted).for_each(|(sum, value)| *sum += value * value);
        for (variable, miss) in misses.iter_mut().enumerate() {
            let next = episode.state(row + 1)[variable];
            let now = episode.state(row)[variable];
            *miss += (dictionary.features.difference(variable, next, now) - change[variable]).abs();
        }
        count += 1.0;
    }
    let root_mean = |sum: f64| if sum > 0.0 { (sum / count).sqrt() } else { 1.0 };
    (sizes.into_iter().map(root_mean).collect(), misses.into_iter().map(|sum| sum / count).collect())
}

/// Kingma and Ba's optimiser, with a step size for each parameter.
pub(super) struct Adam {
    strides: Vec<f32>,
    mean: Vec<f32>,
    power: Vec<f32>,
    steps: i32,
}

impl Adam {
    const MEAN_DECAY: f32 = 0.9;
    const POWER_DECAY: f32 = 0.99;
    const WARM_UP: f32 = 0.03;
    /// A gradient is clipped to this many times its usual size: one chaotic rollout must not silence a hundred batches.
    const CLIP: f32 = 6.0;
    /// That size is known only after so many steps.
    const UNCLIPPED_STEPS: i32 = 20;
    /// Keeps the step of a parameter without any gradient at zero.
    const EPSILON: f32 = 1e-20;

    pub fn new(strides: Vec<f32>) -> Self {
        Self { mean: vec![0.0; strides.len()], power: vec![0.0; strides.len()], strides, steps: 0 }
    }

    /// `done` runs from 0 to 1 over the descent. Steps grow quickly and then shrink to nothing.
    pub fn step(&mut self, parameters: &mut [f32], gradient: &[f32], done: f32) {
        if !gradient.iter().all(|gradient| (gradient * gradient).is_finite()) {
            return;
        }
        self.steps += 1;
        let pace = (done / Self::WARM_UP).min(1.0) * (1.0 - done);
        let unbiased =
            (1.0 - Self::POWER_DECAY.powi(self.steps)).sqrt() / (1.0 - Self::MEAN_DECAY.powi(self.steps));
        for (index, (parameter, &gradient)) in parameters.iter_mut().zip(gradient).enumerate() {
            let mean = &mut self.mean[index];
            let power = &mut self.power[index];
            let limit = if self.steps > Self::UNCLIPPED_STEPS && *power > 0.0 {
                Self::CLIP * power.sqrt()
            } else {
                f32::MAX
            };
            let gradient = gradient.clamp(-limit, limit);
            *mean += (1.0 - Self::MEAN_DECAY) * (gradient - *mean);
            *power += (1.0 - Self::POWER_DECAY) * (gradient * gradient - *power);
            *parameter -= pace * unbiased * self.strides[index] * *mean / (power.sqrt() + Self::EPSILON);
        }
    }
}
