use pulp::Simd;

use crate::base::simd::{LANES, Lanes};

/// Outputs summed at once, so that each loaded term serves four.
const ROWS: usize = 4;

/// A matrix that is applied to some of a batch's values.
#[derive(Clone, Debug)]
pub(super) struct Weights {
    /// For each group of `ROWS` rows, the columns that are not zero in it. The last group is padded with zeros.
    groups: Vec<Vec<Column>>,
}

#[derive(Clone, Copy, Debug)]
struct Column {
    /// The value that it multiplies.
    slot: usize,
    weights: [f32; ROWS],
}

impl Weights {
    pub fn new(rows: &[Vec<f64>], slots: &[usize]) -> Self {
        let columns_of = |group: &[Vec<f64>]| {
            let column = |(index, &slot): (usize, &usize)| {
                let weight = |row: usize| group.get(row).and_then(|row| row.get(index)).copied();
                Column { slot, weights: std::array::from_fn(|row| weight(row).unwrap_or(0.0) as f32) }
            };
            slots.iter().enumerate().map(column).filter(|column| column.weights != [0.0; ROWS]).collect()
        };
        Self { groups: rows.chunks(ROWS).map(columns_of).collect() }
    }

    pub fn padded_rows(&self) -> usize {
        self.groups.len() * ROWS
    }

    #[inline(always)]
    pub fn apply<S: Simd>(&self, simd: S, values: &[Lanes], sums: &mut [Lanes], count: usize) {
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
        for (targets, group) in sums.as_chunks_mut::<ROWS>().0.iter_mut().zip(&self.groups) {
            for tile in 0..tiles {
                let mut sums = [[simd.splat_f32s(0.0); TILE]; ROWS];
                for Column { slot, weights } in group {
                    let value = &S::as_simd_f32s(&values[*slot].0).0[tile * TILE..][..TILE];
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
