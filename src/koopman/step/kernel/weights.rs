use pulp::Simd;

use super::lanes::{LANES, Lanes};

/// Outputs summed at once, so that each loaded term serves four.
const ROWS: usize = 4;

/// A matrix that is applied to some of a batch's values.
#[derive(Clone, Debug)]
pub(super) struct Weights {
    /// The value that each column multiplies.
    slots: Vec<usize>,
    /// For each group of `ROWS` rows, each column. The last group is padded with zeros.
    columns: Vec<[f32; ROWS]>,
}

impl Weights {
    pub fn new(rows: &[Vec<f64>], slots: &[usize]) -> Self {
        let column = |group: &[Vec<f64>], column: usize| {
            std::array::from_fn(|row| {
                group.get(row).and_then(|row| row.get(column)).map_or(0.0, |&weight| weight as f32)
            })
        };
        let columns =
            rows.chunks(ROWS).flat_map(|group| (0..slots.len()).map(move |index| column(group, index)));
        Self { slots: slots.to_vec(), columns: columns.collect() }
    }

    pub fn padded_rows(&self) -> usize {
        self.columns.len() / self.slots.len() * ROWS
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
