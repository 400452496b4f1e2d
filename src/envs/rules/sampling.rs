//! Draws that are spread more evenly than chance would have them, so that the mean of a hundred episodes says much about
//! the policy, and little about the luck of its goals.

use crate::base::Random;
use crate::base::simd::{LANES, Lanes};

/// The lanes are the cells of a square with this side.
const SIDE: usize = 8;
const _: () = assert!(SIDE * SIDE == LANES);

/// The product in the field of eight elements, as polynomials modulo x³ + x + 1.
fn product(first: usize, second: usize) -> usize {
    let wide = (0..3).fold(0, |sum, bit| sum ^ ((first >> bit & 1) * (second << bit)));
    [4, 3].into_iter().fold(wide, |rest, bit| rest ^ ((rest >> bit & 1) * (0b1011 << (bit - 3))))
}

fn shuffled<const N: usize>(random: &mut Random) -> [u8; N] {
    let mut order = std::array::from_fn(|place| place as u8);
    (1..N).for_each(|last| order.swap(last, random.below(last + 1)));
    order
}

/// Fills each row with draws from 0 to 1. Each lane by itself is a set of independent, even draws.
///
/// It is a Latin hypercube on an orthogonal array (Tang, 1993): a row has one draw in each 64th, and any two of eight
/// rows have one in each cell of an 8 × 8 grid.
pub(super) fn stratify(rows: &mut [Lanes], random: &mut Random) {
    for group in rows.chunks_mut(SIDE) {
        let cells = shuffled::<LANES>(random);
        for (slope, row) in group.iter_mut().enumerate() {
            let eighths = shuffled::<SIDE>(random);
            let flips = random.seed().to_le_bytes();
            let lines: [usize; SIDE] = std::array::from_fn(|across| product(slope, across));
            random.fill(&mut row.0);
            for (draw, cell) in row.0.iter_mut().zip(cells.map(usize::from)) {
                let eighth = (cell / SIDE) ^ lines[cell % SIDE];
                let stratum =
                    SIDE * usize::from(eighths[eighth]) + (cell ^ usize::from(flips[eighth])) % SIDE;
                *draw = (stratum as f32 + *draw) / LANES as f32;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;
    use crate::base::simd::ZERO;

    #[test]
    fn every_row_and_every_pair_of_eight_rows_is_stratified() {
        let mut rows = [ZERO; SIDE];
        stratify(&mut rows, &mut Random::new(3));
        for (index, row) in rows.iter().enumerate() {
            assert_eq!(row.0.map(|draw| (64.0 * draw) as u8).iter().collect::<HashSet<_>>().len(), 64);
            for other in &rows[..index] {
                let cells = (0..LANES).map(|lane| [row, other].map(|row| (8.0 * row.0[lane]) as u8));
                assert_eq!(cells.collect::<HashSet<_>>().len(), 64);
            }
        }
    }
}
