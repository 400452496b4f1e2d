//! Steps one entity in the lifted space in f32, for models that do not lift every step.

use pulp::{Arch, Simd, WithSimd};

use crate::koopman::algebra::Matrix;
use crate::koopman::dictionary::features::Window;
use crate::koopman::model::Model;
use crate::koopman::model::grouping::TermGroups;

const PANEL: usize = 16;
/// Columns summed at once. Matrices and vectors are padded with zeros to a multiple of it.
const UNROLL: usize = 8;
/// Products of numbers this small are subnormal, which some processors take far longer over.
const NEGLIGIBLE: f64 = 1e-18;

#[derive(Clone, Copy, Debug)]
#[repr(C, align(64))]
struct PanelColumn([f32; PANEL]);

/// A matrix in panels of 16 rows, so that a product reads memory once, front to back.
#[derive(Clone, Debug)]
struct Panels {
    columns: usize,
    data: Vec<PanelColumn>,
}

fn narrow(value: f64) -> f32 {
    if value.abs() < NEGLIGIBLE { 0.0 } else { value as f32 }
}

impl Panels {
    fn new(matrix: &Matrix) -> Self {
        let column = |top: usize, column: usize| {
            PanelColumn(std::array::from_fn(|row| {
                matrix.get((top + row, column)).map_or(0.0, |&value| narrow(value))
            }))
        };
        let columns = matrix.ncols().next_multiple_of(UNROLL);
        let data = (0..matrix.nrows())
            .step_by(PANEL)
            .flat_map(|top| (0..columns).map(move |index| column(top, index)));
        Self { columns, data: data.collect() }
    }

    fn multiply(&self, arch: Arch, vector: &[f32], product: &mut Vec<f32>) {
        struct Multiply<'a>(&'a Panels, &'a [f32], &'a mut [f32]);
        impl WithSimd for Multiply<'_> {
            type Output = ();
            #[inline(always)]
            fn with_simd<S: Simd>(self, simd: S) {
                let Self(matrix, vector, product) = self;
                for (panel, target) in
                    matrix.data.chunks_exact(matrix.columns).zip(product.as_chunks_mut::<PANEL>().0)
                {
                    // Separate sums hide the latency of addition.
                    let mut sums = [[simd.splat_f32s(0.0); PANEL]; UNROLL];
                    for (columns, factors) in
                        panel.as_chunks::<UNROLL>().0.iter().zip(vector.as_chunks::<UNROLL>().0)
                    {
                        for ((sums, column), &factor) in sums.iter_mut().zip(columns).zip(factors) {
                            for (sum, &entry) in sums.iter_mut().zip(S::as_simd_f32s(&column.0).0) {
                                *sum = simd.mul_add_e_f32s(entry, simd.splat_f32s(factor), *sum);
                            }
                        }
                    }
                    for (part, total) in S::as_mut_simd_f32s(target).0.iter_mut().enumerate() {
                        *total = sums
                            .iter()
                            .fold(simd.splat_f32s(0.0), |total, sums| simd.add_f32s(total, sums[part]));
                    }
                }
                product
                    .iter_mut()
                    .for_each(|sum| *sum = if sum.abs() < NEGLIGIBLE as f32 { 0.0 } else { *sum });
            }
        }
        product.resize(self.data.len() / self.columns * PANEL, 0.0);
        arch.dispatch(Multiply(self, vector, product));
    }
}

/// One entity's place in the lifted space.
#[derive(Clone, Debug, Default)]
pub(crate) struct LiftedState {
    vector: Vec<f32>,
    product: Vec<f32>,
    since_lift: usize,
}

impl LiftedState {
    /// Makes the next step start from the state that it is given.
    pub fn forget(&mut self) {
        self.vector.clear();
    }
}

#[derive(Clone, Debug)]
pub(crate) struct LiftedKernel {
    pub arch: Arch,
    grouping: TermGroups,
    stages: Vec<Vec<Panels>>,
}

impl LiftedKernel {
    /// `None` for a pruned model.
    pub fn new(model: &Model) -> Option<Self> {
        let lifted = model.lifted()?;
        let stages =
            lifted.stages.iter().map(|stages| stages.iter().map(|stage| Panels::new(stage)).collect());
        Some(Self { arch: Arch::new(), stages: stages.collect(), grouping: lifted.grouping })
    }

    /// Advances `state` by one step of `model`, which has no delays. An unknown action gives NaN.
    pub fn step(&self, model: &Model, lifted: &mut LiftedState, state: &mut [f64], action: usize) {
        let Some(stages) = self.stages.get(if self.stages.len() == 1 { 0 } else { action }) else {
            return state.fill(f64::NAN);
        };
        if lifted.vector.is_empty() || model.relift.is_due(lifted.since_lift) {
            let mut terms = vec![0.0; model.terms()];
            model.dictionary.lift(
                Window { states: state, inputs: &[action as f64] },
                &mut Vec::new(),
                &mut terms,
            );
            lifted.vector = self.grouping.apply(&terms).into_iter().map(narrow).collect();
            lifted.vector.resize(self.grouping.len.next_multiple_of(UNROLL), 0.0);
            lifted.since_lift = 0;
        }
        lifted.since_lift += 1;
        for stage in stages {
            stage.multiply(self.arch, &lifted.vector, &mut lifted.product);
            std::mem::swap(&mut lifted.vector, &mut lifted.product);
        }
        for (variable, value) in state.iter_mut().enumerate() {
            *value = model
                .dictionary
                .features
                .decode(variable, |feature| f64::from(lifted.vector[self.grouping.slots[feature + 1]]));
            if model.signature.is_angle(variable) {
                *value = crate::base::simd::wrap(*value);
            }
        }
    }
}
