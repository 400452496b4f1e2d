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

/// Not zero for each lane that cannot be trusted.
#[repr(C, align(64))]
struct Flags([u32; LANES]);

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

/// A matrix that is applied to some of a batch's values.
#[derive(Clone, Debug)]
struct Weights {
    /// The value that each column multiplies.
    slots: Vec<usize>,
    /// For each group of `ROWS` rows, each column. The last group is padded with zeros.
    columns: Vec<[f32; ROWS]>,
}

impl Weights {
    fn new(rows: &[Vec<f64>], slots: &[usize]) -> Self {
        let column = |group: &[Vec<f64>], column: usize| {
            std::array::from_fn(|row| {
                group.get(row).and_then(|row| row.get(column)).map_or(0.0, |&weight| weight as f32)
            })
        };
        let columns =
            rows.chunks(ROWS).flat_map(|group| (0..slots.len()).map(move |index| column(group, index)));
        Self { slots: slots.to_vec(), columns: columns.collect() }
    }

    fn padded_rows(&self) -> usize {
        self.columns.len() / self.slots.len() * ROWS
    }

    #[inline(always)]
    fn apply<S: Simd>(&self, simd: S, values: &[Lanes], sums: &mut [Lanes], count: usize) {
        // Sixteen sums in flight need a file of 32 registers.
        if S::REGISTER_COUNT >= 32 {
            self.apply_in_tiles::<S, 4>(simd, values, sums, count)
        } else {
            self.apply_in_tiles::<S, 2>(simd, values, sums, count)
        }
    }

    /// A tile is `ROWS` outputs by `TILE` vectors.
    #[inline(always)]
    fn apply_in_tiles<S: Simd, const TILE: usize>(
        &self,
        simd: S,
        values: &[Lanes],
        sums: &mut [Lanes],
        count: usize,
    ) {
        let tiles = (LANES / (TILE * S::F32_LANES)).min(count.div_ceil(TILE * S::F32_LANES));
        let mut remaining = self.columns.as_slice();
        for targets in sums.as_chunks_mut::<ROWS>().0 {
            let Some(group) = remaining.split_off(..self.slots.len()) else { return };
            for tile in 0..tiles {
                let mut sums = [[simd.splat_f32s(0.0); TILE]; ROWS];
                for (weights, &slot) in group.iter().zip(&self.slots) {
                    let value = &S::as_simd_f32s(&values[slot].0).0[tile * TILE..][..TILE];
                    for (sums, &weight) in sums.iter_mut().zip(weights) {
                        let weight = simd.splat_f32s(weight);
                        for (sum, &value) in sums.iter_mut().zip(value) {
                            *sum = simd.mul_add_e_f32s(weight, value, *sum);
                        }
                    }
                }
                for (target, sums) in targets.iter_mut().zip(&sums) {
                    S::as_mut_simd_f32s(&mut target.0).0[tile * TILE..][..TILE].copy_from_slice(sums);
                }
            }
        }
    }
}

/// A model without delays, compiled for one instruction set.
#[derive(Clone, Debug)]
pub(crate) struct Kernel {
    pub arch: Arch,
    features: Vec<Feature>,
    operations: Vec<Operation>,
    /// The terms to each action's change of state.
    changes: Weights,
    /// The constant and the features to the axes of the region's ellipsoid.
    whitening: Weights,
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
        let rows = model.increments.iter().flat_map(|increment| increment.row_iter());
        let changes: Vec<Vec<f64>> = rows.map(|row| row.iter().copied().collect()).collect();
        let axis = |row: &Vec<f64>| {
            let offset: f64 = row.iter().zip(&region.mean).map(|(weight, mean)| -weight * mean).sum();
            [&[offset], row.as_slice()].concat()
        };
        let axes: Vec<Vec<f64>> = region.whitening.iter().map(axis).collect();
        Self {
            arch: Arch::new(),
            features: dictionary.features.list.iter().enumerate().map(feature).collect(),
            operations: dictionary.nodes.iter().map(operation).collect(),
            changes: Weights::new(&changes, &dictionary.slots),
            whitening: Weights::new(&axes, &dictionary.slots[..dictionary.basic_len()]),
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
        batch.sums.resize(self.changes.padded_rows().max(self.whitening.padded_rows()), ZERO);
    }

    /// Steps the first `count` lanes, from 1 to `LANES`, of a prepared batch.
    pub fn step(&self, batch: &mut Batch, count: usize) {
        struct Step<'a>(&'a Kernel, &'a mut Batch, usize);
        impl WithSimd for Step<'_> {
            type Output = ();
            #[inline(always)]
            fn with_simd<S: Simd>(self, simd: S) {
                let Self(kernel, batch, count) = self;
                let mut outside = Flags([0; LANES]);
                for (feature, target) in kernel.features.iter().zip(&mut batch.values[1..]) {
                    feature.evaluate(&batch.state, &batch.input, &mut outside, |lane, value| {
                        target.0[lane] = value
                    });
                }
                kernel.whitening.apply(simd, &batch.values, &mut batch.sums, count);
                mark_beyond_ellipsoid(&batch.sums[..kernel.features.len()], &mut outside);
                kernel.evaluate_terms(&mut batch.values);
                kernel.changes.apply(simd, &batch.values, &mut batch.sums, count);
                kernel.advance(batch, &mut outside);
                batch.untrusted = 0;
                if outside.0.iter().fold(0, |any, &lane| any | lane) != 0 {
                    batch.untrusted =
                        (0..count).fold(0, |bits, lane| bits | u64::from(outside.0[lane] != 0) << lane);
                }
            }
        }
        self.arch.dispatch(Step(self, batch, count));
    }

    #[inline(always)]
    fn evaluate_terms(&self, values: &mut [Lanes]) {
        for (index, operation) in self.operations.iter().enumerate() {
            let (known, rest) = values.split_at_mut(1 + self.features.len() + index);
            let mut result = Lanes([1.0; LANES]);
            match operation {
                Operation::Product(left, right) => {
                    let (left, right) = (&known[*left].0, &known[*right].0);
                    each_lane(|lane| result.0[lane] = left[lane] * right[lane]);
                }
                Operation::Radial { center, inverse_width_squared } => {
                    for (center, feature) in center.iter().zip(&known[1..]) {
                        each_lane(|lane| {
                            result.0[lane] += (feature.0[lane] - center).powi(2) * inverse_width_squared
                        });
                    }
                    each_lane(|lane| result.0[lane] = result.0[lane].recip());
                }
            }
            rest[0] = result;
        }
    }

    /// Adds each lane's own action's change to its state, and marks lanes that end outside.
    #[inline(always)]
    fn advance(&self, batch: &mut Batch, outside: &mut Flags) {
        let width = self.angles.len();
        let actions = &batch.input[0].0;
        for (variable, (next, state)) in batch.next.iter_mut().zip(&batch.state).enumerate() {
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
            }
            *next = result;
        }
        if self.operators > 1 {
            each_lane(|lane| outside.0[lane] |= u32::from(actions[lane] >= self.operators as f32));
        }
        for feature in self.features.iter().filter(|feature| !matches!(feature.source, Source::Input { .. }))
        {
            feature.evaluate(&batch.next, &batch.input, outside, |_, _| {});
        }
    }
}

impl Feature {
    /// Hands each lane's value to `keep`, and marks the lanes that are outside, as NaN is.
    #[inline(always)]
    fn evaluate(
        &self,
        state: &[Lanes],
        input: &[Lanes],
        outside: &mut Flags,
        mut keep: impl FnMut(usize, f32),
    ) {
        let Self { source, center, inverse_scale, middle, half_width } = *self;
        let offsets = match source {
            Source::State(variable) => map_lanes(&state[variable], |value| value - center),
            Source::Input { index, .. } => map_lanes(&input[index], |value| value - center),
            Source::Angle(variable) => map_lanes(&state[variable], |angle| wrap(angle - center)),
            Source::Sin(variable) => map_lanes(&state[variable], |angle| sin_cos(angle).0 - center),
            Source::Cos(variable) => map_lanes(&state[variable], |angle| sin_cos(angle).1 - center),
            Source::Change { .. } => Lanes([f32::NAN; LANES]),
        };
        each_lane(|lane| {
            let value = offsets.0[lane] * inverse_scale;
            let inside = (value - middle).abs() <= half_width;
            outside.0[lane] |= u32::from(!inside);
            keep(lane, value);
        });
    }
}

#[inline(always)]
fn mark_beyond_ellipsoid(axes: &[Lanes], outside: &mut Flags) {
    let mut squared = ZERO;
    for along in axes {
        each_lane(|lane| squared.0[lane] += along.0[lane] * along.0[lane]);
    }
    each_lane(|lane| {
        outside.0[lane] |= u32::from(squared.0[lane] > (TRUSTED_MARGIN * TRUSTED_MARGIN) as f32)
    });
}

#[inline(always)]
fn map_lanes(lanes: &Lanes, function: impl Fn(f32) -> f32) -> Lanes {
    let mut mapped = *lanes;
    for value in &mut mapped.0 {
        *value = function(*value);
    }
    mapped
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
