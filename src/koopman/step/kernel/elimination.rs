//! Solves M a = f for 64 entities at a time, by a Gaussian elimination that is planned once.
//!
//! A mass matrix is positive definite, so it needs no pivoting. Many of its entries are zero or constant, and cost nothing.

use crate::base::simd::{Lanes, ZERO, each_lane};

/// Weights on the kernel's values, of which the first is the constant.
pub(super) type Sum = Vec<(usize, f32)>;

#[derive(Clone, Debug)]
pub(super) struct Elimination {
    /// The entries that are needed. Those of f come first, and end as the solution.
    sums: Vec<(usize, Sum)>,
    operations: Vec<Operation>,
    entries: usize,
}

#[derive(Clone, Copy, Debug)]
enum Operation {
    Invert(usize),
    Multiply { entry: usize, by: usize },
    SubtractProduct { entry: usize, first: usize, second: usize },
}

impl Elimination {
    /// Each of `rows` is a row of M and then its f.
    pub fn new(mut rows: Vec<Vec<Sum>>) -> Self {
        let count = rows.len();
        let at = |row: usize, column: usize| (column + 1) % (count + 1) * count + row;
        let mut is_one = vec![false; count];
        for (index, row) in rows.iter_mut().enumerate() {
            if let [(0, pivot)] = row[index][..] {
                row.iter_mut().flatten().for_each(|(_, weight)| *weight /= pivot);
                is_one[index] = true;
            }
        }
        let is_given = |row: &Vec<Sum>| row.iter().map(|sum| !sum.is_empty()).collect();
        let mut is_filled: Vec<Vec<bool>> = rows.iter().map(is_given).collect();
        for (index, row) in is_filled.iter_mut().enumerate() {
            (row[index], row[count]) = (true, true);
        }

        let mut operations = Vec::new();
        for pivot in 0..count {
            let columns: Vec<usize> =
                (pivot + 1..=count).filter(|&column| is_filled[pivot][column]).collect();
            if is_one[pivot] {
                is_filled[pivot][pivot] = false;
            } else {
                let by = at(pivot, pivot);
                operations.push(Operation::Invert(by));
                operations.extend(
                    columns.iter().map(|&column| Operation::Multiply { entry: at(pivot, column), by }),
                );
            }
            for row in pivot + 1..count {
                if !is_filled[row][pivot] {
                    continue;
                }
                for &column in &columns {
                    let (entry, first, second) = (at(row, column), at(row, pivot), at(pivot, column));
                    operations.push(Operation::SubtractProduct { entry, first, second });
                    is_filled[row][column] = true;
                    is_one[row] &= column != row;
                }
            }
        }
        for row in (0..count).rev() {
            operations.extend((row + 1..count).filter(|&column| is_filled[row][column]).map(|column| {
                Operation::SubtractProduct { entry: row, first: at(row, column), second: column }
            }));
        }
        let places = (0..count).flat_map(|row| (0..=count).map(move |column| (row, column)));
        let sums = places
            .filter(|&(row, column)| is_filled[row][column])
            .map(|(row, column)| (at(row, column), std::mem::take(&mut rows[row][column])))
            .collect();
        Self { sums, operations, entries: count * (count + 1) }
    }

    pub fn entries(&self) -> usize {
        self.entries
    }

    pub fn uses(&self, slot: usize) -> bool {
        self.sums.iter().flat_map(|(_, sum)| sum).any(|(own, _)| *own == slot)
    }

    /// Leaves the solution at the start of `entries`.
    #[inline(always)]
    pub fn solve(&self, values: &[Lanes], entries: &mut [Lanes]) {
        for (entry, weights) in &self.sums {
            let mut sum = ZERO;
            for &(slot, weight) in weights {
                sum += values[slot] * weight;
            }
            entries[*entry] = sum;
        }
        for operation in &self.operations {
            match *operation {
                Operation::Invert(entry) => entries[entry] = entries[entry].map(f32::recip),
                Operation::Multiply { entry, by } => {
                    let (mut product, by) = (entries[entry], &entries[by]);
                    each_lane(|lane| product.0[lane] *= by.0[lane]);
                    entries[entry] = product;
                }
                Operation::SubtractProduct { entry, first, second } => {
                    let (mut rest, first, second) = (entries[entry], &entries[first], &entries[second]);
                    each_lane(|lane| rest.0[lane] -= first.0[lane] * second.0[lane]);
                    entries[entry] = rest;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::Random;
    use crate::base::simd::LANES;
    use crate::koopman::algebra::Matrix;

    #[test]
    fn every_pattern_of_zeros_and_constants_is_solved_as_by_lu() {
        let mut random = Random::new(0);
        let values = [1.0, 0.7].map(|value| Lanes([value; LANES]));
        for count in (1..=5).cycle().take(500) {
            let mut sum = |is_pivot: bool| {
                let weight = if is_pivot { random.between(8.0, 9.0) } else { random.between(-1.0, 1.0) };
                if is_pivot || random.chance(0.4) { vec![(random.below(2), weight)] } else { Vec::new() }
            };
            let rows: Vec<Vec<Sum>> =
                (0..count).map(|row| (0..=count).map(|column| sum(row == column)).collect()).collect();
            let value = |row: usize, column: usize| {
                rows[row][column].iter().map(|&(slot, weight)| f64::from(weight * values[slot].0[0])).sum()
            };
            let force = Matrix::from_fn(count, 1, |row, _| value(row, count));
            let expected = Matrix::from_fn(count, count, value).lu().solve(&force).unwrap();

            let elimination = Elimination::new(rows.clone());
            let mut entries = vec![Lanes([f32::NAN; LANES]); elimination.entries()];
            elimination.solve(&values, &mut entries);
            for (found, expected) in entries.iter().zip(expected.iter()) {
                assert!((f64::from(found.0[0]) - expected).abs() < 1e-6, "{rows:?}");
            }
        }
    }
}
