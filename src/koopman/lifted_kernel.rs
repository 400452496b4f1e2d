//! Steps one entity in the lifted space in f32, for models that do not lift every step.

use pulp::Arch;

use super::algebra::Matrix;
use super::features::Window;
use super::lifted::Grouping;
use super::model::Model;

const PANEL: usize = 16;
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
        let data = (0..matrix.nrows())
            .step_by(PANEL)
            .flat_map(|top| (0..matrix.ncols()).map(move |index| column(top, index)));
        Self { columns: matrix.ncols(), data: data.collect() }
    }

    #[inline(always)]
    fn multiply(&self, vector: &[f32], product: &mut Vec<f32>) {
        #[inline(always)]
        fn add(sum: &mut [f32; PANEL], column: &PanelColumn, factor: f32) {
            for (sum, entry) in sum.iter_mut().zip(&column.0) {
                *sum += entry * factor;
            }
        }
        product.clear();
        let (factors, last_factors) = vector[..self.columns].as_chunks::<4>();
        for panel in self.data.chunks_exact(self.columns) {
            // Four separate sums hide the latency of addition.
            let [mut first, mut second, mut third, mut fourth] = [[0.0; PANEL]; 4];
            let (columns, last_columns) = panel.as_chunks::<4>();
            for (columns, factors) in columns.iter().zip(factors) {
                add(&mut first, &columns[0], factors[0]);
                add(&mut second, &columns[1], factors[1]);
                add(&mut third, &columns[2], factors[2]);
                add(&mut fourth, &columns[3], factors[3]);
            }
            for (column, &factor) in last_columns.iter().zip(last_factors) {
                add(&mut first, column, factor);
            }
            for other in [second, third, fourth] {
                add(&mut first, &PanelColumn(other), 1.0);
            }
            product
                .extend_from_slice(&first.map(|sum| if sum.abs() < NEGLIGIBLE as f32 { 0.0 } else { sum }));
        }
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
    grouping: Grouping,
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
            lifted.since_lift = 0;
        }
        lifted.since_lift += 1;
        for stage in stages {
            self.arch.dispatch(
                #[inline(always)]
                || stage.multiply(&lifted.vector, &mut lifted.product),
            );
            std::mem::swap(&mut lifted.vector, &mut lifted.product);
        }
        for (variable, value) in state.iter_mut().enumerate() {
            *value = model
                .dictionary
                .features
                .decode(variable, |feature| f64::from(lifted.vector[self.grouping.slots[feature + 1]]));
            if model.signature.is_angle(variable) {
                *value = crate::trajectory::wrap_angle(*value);
            }
        }
    }
}
