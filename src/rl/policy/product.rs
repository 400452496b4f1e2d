//! The one matrix product of a network's passes. A tile of the result stays in registers from its bias to its activation.

use std::array::from_fn;

use pulp::{Arch, Simd, WithSimd};

/// A matrix whose entries are taken one at a time, so that either layout will do.
#[derive(Clone, Copy)]
pub(super) enum Left<'a> {
    ByRows(&'a [f32]),
    ByColumns(&'a [f32]),
}

/// What is done to each entry of a product.
#[derive(Clone, Copy)]
pub(super) enum Then<'a> {
    Nothing,
    AddBias(&'a [f32]),
    AddBiasAndTanh(&'a [f32]),
    /// Multiplies it by the slope that tanh had where it gave this entry.
    TimesSlope(&'a [f32]),
}

/// `right` and `result` are by rows, of `width` entries each.
pub(super) struct Product<'a> {
    pub left: Left<'a>,
    pub right: &'a [f32],
    pub width: usize,
    pub then: Then<'a>,
    pub result: &'a mut [f32],
}

impl Product<'_> {
    pub fn work_out(self, arch: Arch) {
        arch.dispatch(self);
    }

    /// Any rows that are left over are the end of a tile that overlaps the last.
    #[inline(always)]
    fn in_tiles<S: Simd, const ROWS: usize>(&mut self, simd: S, rows: usize) {
        let depth = self.right.len() / self.width;
        for first in (0..rows).step_by(ROWS).map(|first| first.min(rows - ROWS)) {
            match self.left {
                Left::ByRows(entries) => {
                    let lines: [&[f32]; ROWS] = from_fn(|row| &entries[(first + row) * depth..][..depth]);
                    self.fill_rows::<S, ROWS>(
                        simd,
                        first,
                        depth,
                        #[inline(always)]
                        |inner, row| lines[row][inner],
                    );
                }
                Left::ByColumns(entries) => {
                    self.fill_rows::<S, ROWS>(
                        simd,
                        first,
                        depth,
                        #[inline(always)]
                        |inner, row| entries[inner * rows + first..][..ROWS][row],
                    );
                }
            }
        }
    }

    #[inline(always)]
    fn fill_rows<S: Simd, const ROWS: usize>(
        &mut self,
        simd: S,
        first: usize,
        depth: usize,
        left: impl Fn(usize, usize) -> f32,
    ) {
        let mut column = 0;
        while column + 2 * S::F32_LANES <= self.width {
            self.fill_tile::<S, ROWS, 2>(simd, [first, column], depth, &left);
            column += 2 * S::F32_LANES;
        }
        while column < self.width {
            self.fill_tile::<S, ROWS, 1>(simd, [first, column], depth, &left);
            column += S::F32_LANES;
        }
    }

    /// A tile of one vector may reach past the end of its rows. It then takes in the next row's entries, and drops them.
    #[inline(always)]
    fn fill_tile<S: Simd, const ROWS: usize, const VECTORS: usize>(
        &mut self,
        simd: S,
        [first, column]: [usize; 2],
        depth: usize,
        left: &impl Fn(usize, usize) -> f32,
    ) {
        let Self { right, width, then, .. } = *self;
        let mut sums = [[simd.splat_f32s(0.0); VECTORS]; ROWS];
        if let Then::AddBias(biases) | Then::AddBiasAndTanh(biases) = then {
            sums = [load::<S, VECTORS>(simd, &biases[column..]); ROWS];
        }
        for inner in 0..depth {
            let vectors = load::<S, VECTORS>(simd, &right[inner * width + column..]);
            for (row, sums) in sums.iter_mut().enumerate() {
                let factor = simd.splat_f32s(left(inner, row));
                for (sum, vector) in sums.iter_mut().zip(vectors) {
                    *sum = simd.mul_add_e_f32s(factor, vector, *sum);
                }
            }
        }
        for (row, mut sums) in sums.into_iter().enumerate() {
            let place = (first + row) * width + column;
            match then {
                Then::AddBiasAndTanh(_) => {
                    for sum in &mut sums {
                        *sum = tanh(simd, *sum);
                    }
                }
                Then::TimesSlope(outputs) => {
                    for (sum, output) in sums.iter_mut().zip(load::<S, VECTORS>(simd, &outputs[place..])) {
                        *sum = simd
                            .mul_f32s(*sum, simd.negate_mul_add_e_f32s(output, output, simd.splat_f32s(1.0)));
                    }
                }
                Then::Nothing | Then::AddBias(_) => {}
            }
            match VECTORS {
                1 => simd.partial_store_f32s(&mut self.result[place..][..width - column], sums[0]),
                _ => S::as_mut_simd_f32s(&mut self.result[place..][..VECTORS * S::F32_LANES])
                    .0
                    .copy_from_slice(&sums),
            }
        }
    }
}

#[inline(always)]
fn load<S: Simd, const VECTORS: usize>(simd: S, values: &[f32]) -> [S::f32s; VECTORS] {
    match values.get(..VECTORS * S::F32_LANES) {
        Some(whole) => from_fn(|vector| S::as_simd_f32s(whole).0[vector]),
        None => [simd.partial_load_f32s(values); VECTORS],
    }
}

/// Lambert's continued fraction, which is within 1e-4 and needs no `exp`.
#[inline(always)]
fn tanh<S: Simd>(simd: S, value: S::f32s) -> S::f32s {
    const SATURATED: f32 = 4.97;
    let value = simd.min_f32s(simd.splat_f32s(SATURATED), simd.max_f32s(simd.splat_f32s(-SATURATED), value));
    let square = simd.mul_f32s(value, value);
    let [mut above, mut below] = [simd.splat_f32s(1.0), simd.splat_f32s(28.0)];
    for [upper, lower] in [[378.0, 3_150.0], [17_325.0, 62_370.0], [135_135.0, 135_135.0]] {
        above = simd.mul_add_e_f32s(above, square, simd.splat_f32s(upper));
        below = simd.mul_add_e_f32s(below, square, simd.splat_f32s(lower));
    }
    simd.div_f32s(simd.mul_f32s(value, above), below)
}

impl WithSimd for Product<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        match self.result.len() / self.width {
            // Sixteen sums in flight need a file of 32 registers.
            rows @ 8.. if S::REGISTER_COUNT >= 32 && rows % 8 == 0 => self.in_tiles::<S, 8>(simd, rows),
            rows @ 6.. if rows.next_multiple_of(6) <= rows + rows / 8 => self.in_tiles::<S, 6>(simd, rows),
            rows @ 4.. => self.in_tiles::<S, 4>(simd, rows),
            rows => self.in_tiles::<S, 1>(simd, rows),
        }
    }
}
