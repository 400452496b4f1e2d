//! Steps 64 entities at a time in f32, one to a SIMD lane, lifting every step.
//! Only the matrix product names SIMD instructions.

mod elimination;
mod equations;
mod features;
mod outer;
#[cfg(any(feature = "rapier", feature = "avian2d"))]
mod readout;
mod weights;

use pulp::{Arch, Simd, WithSimd};

use crate::base::simd::{LANES, LaneMask, Lanes, ZERO, each_lane, wrap};
use crate::koopman::algebra::rows_of;
use crate::koopman::dictionary::{Node, Term};
use crate::koopman::model::region::TRUSTED_MARGIN;
use crate::koopman::model::{Model, Operator};
use equations::{Equations, Integration};
use features::{FeatureList, Flags, input_rows};
use outer::OuterSlopes;
#[cfg(any(feature = "rapier", feature = "avian2d"))]
pub(crate) use readout::Readout;
use weights::Weights;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Verdict {
    Trusted,
    OutsideRegion,
    NotFinite,
}

/// A kernel's inputs, outputs and scratch space.
#[derive(Clone, Default)]
pub(crate) struct KernelBatch {
    pub state: Vec<Lanes>,
    /// The controls, or the action's index. With delays, each earlier step follows, the newest first: its change
    /// of state, and then its input.
    pub input: Vec<Lanes>,
    pub next: Vec<Lanes>,
    values: Vec<Lanes>,
    sums: Vec<Lanes>,
    excesses: Vec<Lanes>,
    integration: Integration,
    untrusted: LaneMask,
}

impl KernelBatch {
    pub fn all_trusted(&self) -> bool {
        self.untrusted.is_empty()
    }

    pub fn untrusted(&self) -> LaneMask {
        self.untrusted
    }

    pub fn verdict(&self, lane: usize) -> Verdict {
        if !self.untrusted.contains(lane) {
            Verdict::Trusted
        } else if self.next.iter().all(|variable| variable.0[lane].is_finite()) {
            Verdict::OutsideRegion
        } else {
            Verdict::NotFinite
        }
    }
}

#[derive(Clone, Debug)]
enum Operation {
    Product(usize, usize),
    Radial {
        center: Vec<f32>,
        inverse_width_squared: f32,
    },
    /// Holds the row of its lead in `arguments`. Its gate is the next.
    Bounded(usize),
}

/// A model, compiled for one instruction set.
#[derive(Clone, Debug)]
pub(crate) struct Kernel {
    pub arch: Arch,
    /// The constant and the features.
    basic_len: usize,
    /// The features to evaluate before a step, at each stage of a mechanical one, and after it.
    at_start: FeatureList,
    at_stages: FeatureList,
    at_end: FeatureList,
    operations: Vec<Operation>,
    /// The terms to each action's change of state.
    changes: Weights,
    outer: OuterSlopes,
    /// What takes their place in a mechanical model.
    equations: Option<Box<Equations>>,
    /// The constant and the features to the axes of the region's ellipsoid.
    whitening: Weights,
    axes: usize,
    margin: f32,
    /// The same values to the leads and gates of the bounded terms.
    arguments: Weights,
    angles: Vec<bool>,
    operators: usize,
    input_width: usize,
}

/// The name of an instruction set.
#[cfg(feature = "rapier")]
pub(crate) fn simd_name(arch: Arch) -> &'static str {
    match arch {
        #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
        Arch::V4(_) => "AVX-512",
        #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
        Arch::V3(_) => "AVX2",
        #[cfg(target_arch = "aarch64")]
        Arch::Neon(_) => "NEON",
        _ => "scalar",
    }
}

impl Kernel {
    pub fn new(model: &Model) -> Self {
        Self::trusting(model, TRUSTED_MARGIN)
    }

    /// Trusts the model within its region times `margin`.
    pub fn trusting(model: &Model, margin: f64) -> Self {
        let (dictionary, region) = (&model.dictionary, &model.region);
        let narrow = |values: &[f64]| values.iter().map(|&value| value as f32).collect::<Vec<_>>();
        let mut arguments = Vec::new();
        let operation = |node: &Node| match *node {
            Node::Product(left, right) => Operation::Product(left, right),
            Node::Term(term) => match &dictionary.terms[term] {
                Term::Radial { center, width } => {
                    Operation::Radial { center: narrow(center), inverse_width_squared: width.powi(-2) as f32 }
                }
                Term::Bounded { lead, gate, bias } => {
                    arguments.extend([[&[0.0], &lead[..]].concat(), [&[*bias], &gate[..]].concat()]);
                    Operation::Bounded(arguments.len() - 2)
                }
                Term::Monomial(_) => Operation::Product(0, 0),
            },
        };
        let operations = dictionary.nodes.iter().map(operation).collect();
        let changes: Vec<Vec<f64>> = model.increments.iter().flat_map(rows_of).collect();
        let axis = |row: &Vec<f64>| {
            let offset: f64 = row.iter().zip(&region.mean).map(|(weight, mean)| -weight * mean).sum();
            [&[offset], row.as_slice()].concat()
        };
        let axes: Vec<Vec<f64>> = region.whitening.iter().map(axis).collect();
        let equations = match (&model.operator, model.signature.time_step()) {
            (Operator::Mechanical(mechanics), Some(seconds)) => {
                Some(Box::new(Equations::new(mechanics, &dictionary.slots, seconds)))
            }
            _ => None,
        };
        let features = FeatureList::of(model, margin);
        let is_used = |slot: usize| {
            dictionary
                .nodes
                .iter()
                .any(|node| matches!(*node, Node::Product(left, right) if left == slot || right == slot))
                || equations.as_ref().is_some_and(|equations| equations.uses(slot))
        };
        Self {
            arch: Arch::new(),
            basic_len: dictionary.basic_len(),
            at_stages: features.of_state(is_used),
            at_end: features.bounded().of_state(|_| true),
            at_start: if equations.is_some() && axes.is_empty() { features.bounded() } else { features },
            operations,
            changes: Weights::new(&changes, &dictionary.slots),
            outer: OuterSlopes::of(model),
            equations,
            axes: axes.len(),
            margin: margin as f32,
            whitening: Weights::new(&axes, &dictionary.slots[..dictionary.basic_len()]),
            arguments: Weights::new(&arguments, &dictionary.slots[..dictionary.basic_len()]),
            angles: model.signature.angle_flags(),
            operators: model.signature.operators(),
            input_width: input_rows(model, model.delays()),
        }
    }

    /// Sizes a batch for this kernel, with room for at least `input_width` inputs.
    pub fn prepare(&self, batch: &mut KernelBatch, input_width: usize) {
        batch.state.resize(self.angles.len(), ZERO);
        batch.next.resize(self.angles.len(), ZERO);
        batch.input.resize(self.input_width.max(input_width).max(1), ZERO);
        batch.values.resize(self.basic_len + self.operations.len(), ZERO);
        batch.excesses.resize(self.outer.rows(), ZERO);
        batch.values[0] = Lanes([1.0; LANES]);
        let rows = [&self.changes, &self.whitening, &self.arguments].map(Weights::padded_rows);
        batch.sums.resize(rows.into_iter().fold(self.angles.len(), usize::max), ZERO);
        self.equations.iter().for_each(|equations| equations.prepare(&mut batch.integration));
    }

    /// Steps the first `count` lanes, from 1 to `LANES`, of a prepared batch.
    pub fn step(&self, batch: &mut KernelBatch, count: usize) {
        let (state, input) = (std::mem::take(&mut batch.state), std::mem::take(&mut batch.input));
        self.step_from(&state, &input, batch, count);
        (batch.state, batch.input) = (state, input);
    }

    /// The same for a state and an input that lie outside the batch.
    pub fn step_from(&self, state: &[Lanes], input: &[Lanes], batch: &mut KernelBatch, count: usize) {
        struct Step<'a>(&'a Kernel, &'a [Lanes], &'a [Lanes], &'a mut KernelBatch, usize);
        impl WithSimd for Step<'_> {
            type Output = ();
            #[inline(always)]
            fn with_simd<S: Simd>(self, simd: S) {
                let Self(kernel, state, input, batch, count) = self;
                let mut outside = Flags([0; LANES]);
                kernel.at_start.evaluate(
                    state,
                    input,
                    &mut outside,
                    #[inline(always)]
                    |slot, lanes| batch.values[slot] = lanes,
                );
                if kernel.axes > 0 {
                    kernel.whitening.apply(simd, &batch.values, &mut batch.sums, count);
                    mark_beyond_ellipsoid(&batch.sums[..kernel.axes], kernel.margin, &mut outside);
                }
                if let Some(equations) = &kernel.equations {
                    let KernelBatch { values, sums, integration, .. } = batch;
                    equations.integrate(
                        state,
                        sums,
                        values,
                        integration,
                        #[inline(always)]
                        |state, values| {
                            kernel.at_stages.evaluate(
                                state,
                                input,
                                &mut Flags([0; LANES]),
                                #[inline(always)]
                                |slot, lanes| values[slot] = lanes,
                            );
                            kernel.evaluate_terms(values, &[]);
                        },
                    );
                } else {
                    kernel.outer.hold(&mut batch.values[1..], &mut batch.excesses);
                    kernel.arguments.apply(simd, &batch.values, &mut batch.sums, count);
                    kernel.evaluate_terms(&mut batch.values, &batch.sums);
                    kernel.changes.apply(simd, &batch.values, &mut batch.sums, count);
                    kernel.outer.add(&batch.values[1..], &batch.excesses, &mut batch.sums);
                }
                kernel.advance(state, input, batch, &mut outside);
                batch.untrusted = LaneMask::from_fn(|lane| outside.0[lane] != 0) & LaneMask::first(count);
            }
        }
        self.arch.dispatch(Step(self, state, input, batch, count));
    }

    #[inline(always)]
    fn evaluate_terms(&self, values: &mut [Lanes], arguments: &[Lanes]) {
        for (index, operation) in self.operations.iter().enumerate() {
            let (known, rest) = values.split_at_mut(self.basic_len + index);
            match operation {
                Operation::Product(left, right) => {
                    let (mut product, right) = (known[*left], &known[*right].0);
                    each_lane(|lane| product.0[lane] *= right[lane]);
                    rest[0] = product;
                }
                Operation::Radial { center, inverse_width_squared } => {
                    let mut sum = Lanes([1.0; LANES]);
                    for (center, feature) in center.iter().zip(&known[1..]) {
                        each_lane(|lane| {
                            sum.0[lane] += (feature.0[lane] - center).powi(2) * inverse_width_squared
                        });
                    }
                    rest[0] = sum.map(f32::recip);
                }
                Operation::Bounded(row) => {
                    let (mut value, gate) = (arguments[*row], &arguments[row + 1].0);
                    each_lane(|lane| {
                        let (lead, gate) = (value.0[lane], gate[lane]);
                        value.0[lane] = lead * gate / (1.0 + lead * lead + gate * gate);
                    });
                    rest[0] = value;
                }
            }
        }
    }

    /// Adds each lane's own action's change to its state, and marks lanes that end outside.
    #[inline(always)]
    fn advance(&self, state: &[Lanes], input: &[Lanes], batch: &mut KernelBatch, outside: &mut Flags) {
        let width = self.angles.len();
        let actions = &input.first().unwrap_or(&ZERO).0;
        for (variable, (next, state)) in batch.next.iter_mut().zip(state).enumerate() {
            let mut result = batch.sums[variable];
            for action in 1..self.operators {
                let change = &batch.sums[action * width + variable].0;
                each_lane(|lane| {
                    // As bits, since the compiler turns a choice between floats into a branch.
                    let taken = u32::from(actions[lane] == action as f32).wrapping_neg();
                    result.0[lane] =
                        f32::from_bits(change[lane].to_bits() & taken | result.0[lane].to_bits() & !taken);
                });
            }
            each_lane(|lane| result.0[lane] += state.0[lane]);
            if self.angles[variable] {
                each_lane(|lane| result.0[lane] = wrap(result.0[lane]));
                // An angle that may be anywhere has no feature to check it.
                each_lane(|lane| outside.0[lane] |= u32::from(!result.0[lane].is_finite()));
            }
            *next = result;
        }
        if self.operators > 1 {
            each_lane(|lane| outside.0[lane] |= u32::from(actions[lane] >= self.operators as f32));
        }
        self.at_end.evaluate(&batch.next, input, outside, |_, _| {});
    }
}

#[inline(always)]
fn mark_beyond_ellipsoid(axes: &[Lanes], margin: f32, outside: &mut Flags) {
    let mut squared = ZERO;
    for along in axes {
        each_lane(|lane| squared.0[lane] += along.0[lane] * along.0[lane]);
    }
    each_lane(|lane| outside.0[lane] |= u32::from(squared.0[lane] > margin * margin));
}
