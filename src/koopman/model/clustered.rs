//! The paper's K', with the clusters that it was averaged over.

use serde::{Deserialize, Serialize};

use super::grouping::TermGroups;
use crate::koopman::algebra::{Matrix, owned, view};

/// Which square matrix steps a clustered model, since K' itself is N × M.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ClusteredStep {
    /// K'_A = K' R, on the row clusters' means. The paper's choice.
    #[default]
    After,
    /// K'_B = R K', on the column clusters' sums.
    Before,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Clustered {
    /// Each term's row cluster.
    pub rows: Vec<usize>,
    /// Each term's column cluster.
    pub columns: Vec<usize>,
    /// K' for each action.
    pub blocks: Vec<Matrix>,
    pub step: ClusteredStep,
}

impl Clustered {
    /// Step 1: each element of K' is the mean of a block of K.
    pub fn of(matrices: &[Matrix], rows: Vec<usize>, columns: Vec<usize>, step: ClusteredStep) -> Self {
        let (by_row, by_column) = (TermGroups::averaged(&rows), TermGroups::averaged(&columns));
        let average_rows = |matrix: &Matrix, grouping: &TermGroups| {
            let averaged = matrix.as_slice().chunks(matrix.nrows()).flat_map(|column| grouping.apply(column));
            Matrix::from_iterator(grouping.len, matrix.ncols(), averaged).transpose()
        };
        let blocks =
            matrices.iter().map(|matrix| average_rows(&average_rows(matrix, &by_row), &by_column)).collect();
        Self { rows, columns, blocks, step }
    }

    /// Step 4: R counts the terms that each column cluster shares with each row cluster.
    pub fn recovery(&self) -> Matrix {
        let mut recovery = Matrix::zeros(self.blocks[0].ncols(), self.blocks[0].nrows());
        for (&row, &column) in self.rows.iter().zip(&self.columns) {
            recovery[(column, row)] += 1.0;
        }
        recovery
    }

    pub fn square_matrices(&self) -> Vec<Matrix> {
        let recovery = self.recovery();
        let square = |block: &Matrix| match self.step {
            ClusteredStep::After => view(block) * view(&recovery),
            ClusteredStep::Before => view(&recovery) * view(block),
        };
        self.blocks.iter().map(|block| owned(square(block).as_ref())).collect()
    }

    pub fn lifted_len(&self) -> usize {
        match self.step {
            ClusteredStep::After => self.blocks[0].nrows(),
            ClusteredStep::Before => self.blocks[0].ncols(),
        }
    }
}
