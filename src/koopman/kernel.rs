//! Steps 64 entities at a time in f32, one to a SIMD lane, lifting every step.
//!
//! Only the matrix product names SIMD instructions. The other loops run over fixed arrays, and the
//! compiler vectorises them for whichever instruction set they are inlined into.

use std::f32::consts::TAU;

use pulp::{Arch, Simd, WithSimd};

use super::dictionary::{Node, Term};
use super::features::Source;
use super::model::Model;
use super::region::TRUSTED_MARGIN;

pub(crate) const LANES: usize = 64;
/// Outputs summed at once, so that each loaded term serves four.
const ROWS: usize = 4;

/// One variable of 64 entities.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(crate) struct Lanes(pub [f32; LANES]);

const ZERO: Lanes = Lanes([0.0; LANES]);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Verdict {
    Trusted,
    OutsideRegion,
    NotFinite,
}

/// A kernel's inputs, outputs and scratch space.
#[derive(Clone, Default)]
pub(crate) struct Batch {
    pub state: Vec<Lanes>,
    /// The controls, or the action's index.
    pub input: Vec<Lanes>,
    pub next: Vec<Lanes>,
    values: Vec<Lanes>,
    sums: Vec<Lanes>,
    /// One bit a lane.
    untrusted: u64,
}

impl Batch {
    pub fn all_trusted(&self) -> bool {
        self.untrusted == 0
    }

    pub fn verdict(&self, lane: usize) -> Verdict {
        if self.untrusted >> lane & 1 == 0 {
            Verdict::Trusted
        } else if self.next.iter().all(|variable| variable.0[lane].is_finite()) {
            Verdict::OutsideRegion
        } else {
            Verdict::NotFinite
        }
    }
}

#[derive(Clone, Debug)]
struct Feature {
    source: Source,
    center: f32,
    inverse_scale: f32,
    /// The trusted interval of the scaled value.
    middle: f32,
    half_width: f32,
}

#[derive(Clone, Debug)]
enum Operation {
    Product(usize, usize),
    Radial { center: Vec<f32>, inverse_width_squared: f32 },
}

/// A model without delays, compiled for one instruction set.
#[derive(Clone, Debug)]
pub(crate) struct Kernel {
    pub arch: Arch,
    features: Vec<Feature>,
    operations: Vec<Operation>,
    slots: Vec<usize>,
    /// For each group of `ROWS` outputs, each term's weights.
    weights: Vec<[f32; ROWS]>,
    /// Each row of the region's ellipsoid: an offset, and a weight for each feature up to it.
    whitening: Vec<(f32, Vec<f32>)>,
    angles: Vec<bool>,
    operators: usize,
    input_width: usize,
}

/// The name of an instruction set.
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
        let (dictionary, region) = (&model.dictionary, &model.region);
        let narrow = |values: &[f64]| values.iter().map(|&value| value as f32).collect::<Vec<_>>();
        let feature = |(index, feature): (usize, &super::features::Feature)| {
            let (middle, half_width) = region.interval(index, TRUSTED_MARGIN);
            Feature {
                source: feature.source,
                center: feature.center as f32,
                inverse_scale: feature.scale.recip() as f32,
                middle: middle as f32,
                half_width: half_width as f32,
            }
        };
        let operation = |node: &Node| match *node {
            Node::Product(left, right) => Operation::Product(left, right),
            Node::Radial(term) => match &dictionary.terms[term] {
                Term::Radial { center, width } => {
                    Operation::Radial { center: narrow(center), inverse_width_squared: width.powi(-2) as f32 }
                }
                Term::Monomial(_) => Operation::Product(0, 0),
            },
        };
        let rows: Vec<_> = model.increments.iter().flat_map(|increment| increment.row_iter()).collect();
        let group = |rows: &[_]| -> Vec<[f32; ROWS]> {
            let weight = |row: Option<&nalgebra::MatrixView<f64, _, _, _, _>>, term: usize| {
                row.map_or(0.0, |row| row[(0, term)] as f32)
            };
            (0..model.terms()).map(|term| std::array::from_fn(|row| weight(rows.get(row), term))).collect()
        };
        let axis = |row: &Vec<f64>| {
            (
                -row.iter().zip(&region.mean).map(|(weight, mean)| weight * mean).sum::<f64>() as f32,
                narrow(row),
            )
        };
        Self {
            arch: Arch::new(),
            features: dictionary.features.list.iter().enumerate().map(feature).collect(),
            operations: dictionary.nodes.iter().map(operation).collect(),
            slots: dictionary.slots.clone(),
            weights: rows.chunks(ROWS).flat_map(group).collect(),
            whitening: region.whitening.iter().map(axis).collect(),
            angles: model.signature.angle_flags(),
            operators: model.increments.len(),
            input_width: model.signature.input_columns().len(),
        }
    }

    /// Sizes a batch for this kernel, with room for at least `input_width` inputs.
    pub fn prepare(&self, batch: &mut Batch, input_width: usize) {
        batch.state.resize(self.angles.len(), ZERO);
        batch.next.resize(self.angles.len(), ZERO);
        batch.input.resize(self.input_width.max(input_width).max(1), ZERO);
        batch.values.resize(1 + self.features.len() + self.operations.len(), ZERO);
        batch.values[0] = Lanes([1.0; LANES]);
        batch.sums.resize(self.weights.len() / self.slots.len() * ROWS, ZERO);
    }

    /// Steps the first `count` lanes, from 1 to `LANES`, of a prepared batch.
    pub fn step(&self, batch: &mut Batch, count: usize) {
        struct Step<'a>(&'a Kernel, &'a mut Batch, usize);
        impl WithSimd for Step<'_> {
            type Output = ();
            #[inline(always)]
            fn with_simd<S: Simd>(self, simd: S) {
                let Self(kernel, batch, count) = self;
                let mut excess = kernel.evaluate_features(batch);
                kernel.evaluate_terms(&mut batch.values);
                // Sixteen sums in flight need a file of 32 registers.
                if S::REGISTER_COUNT >= 32 {
                    kernel.sum_terms::<S, 4>(simd, batch, count);
                } else {
                    kernel.sum_terms::<S, 2>(simd, batch, count);
                }
                kernel.advance(batch, &mut excess);
                batch.untrusted = 0;
                if excess.iter().fold(0, |any, &lane| any | lane) != 0 {
                    batch.untrusted =
                        (0..count).fold(0, |bits, lane| bits | u64::from(excess[lane] != 0) << lane);
                }
            }
        }
        self.arch.dispatch(Step(self, batch, count));
    }

    /// Returns, for each lane, whether it starts outside the trusted region.
    #[inline(always)]
    fn evaluate_features(&self, batch: &mut Batch) -> [u32; LANES] {
        let mut outside = [0; LANES];
        for (feature, target) in self.features.iter().zip(&mut batch.values[1..]) {
            feature.evaluate(&batch.state, &batch.input, target);
            feature.mark_outside(target, &mut outside);
        }
        let mut squared = [0.0; LANES];
        for (offset, weights) in &self.whitening {
            let mut along = [*offset; LANES];
            for (weight, feature) in weights.iter().zip(&batch.values[1..]) {
                each_lane(|lane| along[lane] += weight * feature.0[lane]);
            }
            each_lane(|lane| squared[lane] += along[lane] * along[lane]);
        }
        each_lane(|lane| {
            outside[lane] |= u32::from(squared[lane] > (TRUSTED_MARGIN * TRUSTED_MARGIN) as f32)
        });
        outside
    }

    #[inline(always)]
    fn evaluate_terms(&self, values: &mut [Lanes]) {
        for (index, operation) in self.operations.iter().enumerate() {
            let (known, rest) = values.split_at_mut(1 + self.features.len() + index);
            let mut result = [1.0; LANES];
            match operation {
                Operation::Product(left, right) => {
                    let (left, right) = (&known[*left].0, &known[*right].0);
                    each_lane(|lane| result[lane] = left[lane] * right[lane]);
                }
                Operation::Radial { center, inverse_width_squared } => {
                    for (center, feature) in center.iter().zip(&known[1..]) {
                        each_lane(|lane| {
                            result[lane] += (feature.0[lane] - center).powi(2) * inverse_width_squared
                        });
                    }
                    each_lane(|lane| result[lane] = result[lane].recip());
                }
            }
            rest[0].0 = result;
        }
    }

    /// The weights times the terms, in tiles of `ROWS` outputs by `TILE` vectors.
    #[inline(always)]
    fn sum_terms<S: Simd, const TILE: usize>(&self, simd: S, batch: &mut Batch, count: usize) {
        for tile in 0..count.div_ceil(TILE * S::F32_LANES) {
            for (weights, targets) in
                self.weights.chunks_exact(self.slots.len()).zip(batch.sums.chunks_exact_mut(ROWS))
            {
                let mut sums = [[simd.splat_f32s(0.0); TILE]; ROWS];
                for (weights, &slot) in weights.iter().zip(&self.slots) {
                    let term = &S::as_simd_f32s(&batch.values[slot].0).0[tile * TILE..][..TILE];
                    for (sums, &weight) in sums.iter_mut().zip(weights) {
                        let weight = simd.splat_f32s(weight);
                        for (sum, &term) in sums.iter_mut().zip(term) {
                            *sum = simd.mul_add_e_f32s(weight, term, *sum);
                        }
                    }
                }
                for (target, sums) in targets.iter_mut().zip(&sums) {
                    S::as_mut_simd_f32s(&mut target.0).0[tile * TILE..][..TILE].copy_from_slice(sums);
                }
            }
        }
    }

    /// Adds each lane's own action's change to its state, and marks lanes that end outside.
    #[inline(always)]
    fn advance(&self, batch: &mut Batch, outside: &mut [u32; LANES]) {
        let width = self.angles.len();
        let actions = &batch.input[0].0;
        for (variable, (next, state)) in batch.next.iter_mut().zip(&batch.state).enumerate() {
            let mut result = batch.sums[variable].0;
            for action in 1..self.operators {
                let change = &batch.sums[action * width + variable].0;
                each_lane(|lane| {
                    let (own, other) = (change[lane], result[lane]);
                    result[lane] = if actions[lane] == action as f32 { own } else { other };
                });
            }
            each_lane(|lane| result[lane] += state.0[lane]);
            if self.angles[variable] {
                each_lane(|lane| result[lane] = wrap(result[lane]));
            }
            next.0 = result;
        }
        if self.operators > 1 {
            each_lane(|lane| outside[lane] |= u32::from(actions[lane] >= self.operators as f32));
        }
        for feature in self.features.iter().filter(|feature| !matches!(feature.source, Source::Input { .. }))
        {
            let mut scaled = ZERO;
            feature.evaluate(&batch.next, &batch.input, &mut scaled);
            feature.mark_outside(&scaled, outside);
        }
    }
}

impl Feature {
    #[inline(always)]
    fn evaluate(&self, state: &[Lanes], input: &[Lanes], target: &mut Lanes) {
        let mut offset = match self.source {
            Source::Input { index, .. } => input[index].0,
            Source::State(variable)
            | Source::Angle(variable)
            | Source::Sin(variable)
            | Source::Cos(variable)
            | Source::Change { variable, .. } => state[variable].0,
        };
        match self.source {
            Source::Angle(_) => each_lane(|lane| offset[lane] = wrap(offset[lane] - self.center)),
            Source::Sin(_) => each_lane(|lane| offset[lane] = sin_cos(offset[lane]).0 - self.center),
            Source::Cos(_) => each_lane(|lane| offset[lane] = sin_cos(offset[lane]).1 - self.center),
            _ => each_lane(|lane| offset[lane] -= self.center),
        }
        each_lane(|lane| target.0[lane] = offset[lane] * self.inverse_scale);
    }

    /// NaN counts as outside.
    #[inline(always)]
    fn mark_outside(&self, scaled: &Lanes, outside: &mut [u32; LANES]) {
        each_lane(|lane| {
            let inside = (scaled.0[lane] - self.middle).abs() <= self.half_width;
            outside[lane] |= u32::from(!inside);
        });
    }
}

#[inline(always)]
fn each_lane(mut action: impl FnMut(usize)) {
    for lane in 0..LANES {
        action(lane);
    }
}

/// The same angle between −π and π.
#[inline(always)]
pub(crate) fn wrap(angle: f32) -> f32 {
    // Adding 1.5 × 2²³ pushes the fraction out of an f32, which rounds on every instruction set.
    const ROUNDER: f32 = 12_582_912.0;
    angle - TAU * ((angle * TAU.recip() + ROUNDER) - ROUNDER)
}

/// The sine and cosine of half the wrapped angle, by Taylor series: no call, no branch.
#[inline(always)]
pub(crate) fn half_sin_cos(angle: f32) -> (f32, f32) {
    const SIN: [f32; 6] =
        [-1.0 / 39_916_800.0, 1.0 / 362_880.0, -1.0 / 5_040.0, 1.0 / 120.0, -1.0 / 6.0, 1.0];
    const COS: [f32; 7] =
        [1.0 / 479_001_600.0, -1.0 / 3_628_800.0, 1.0 / 40_320.0, -1.0 / 720.0, 1.0 / 24.0, -0.5, 1.0];
    let half = 0.5 * wrap(angle);
    let series =
        |weights: &[f32]| weights[1..].iter().fold(weights[0], |sum, weight| sum * (half * half) + weight);
    (half * series(&SIN), series(&COS))
}

#[inline(always)]
fn sin_cos(angle: f32) -> (f32, f32) {
    let (sin, cos) = half_sin_cos(angle);
    (2.0 * sin * cos, 1.0 - 2.0 * sin * sin)
}
