//! The paper's compression (its section 3).

use faer::Mat;
use serde::{Deserialize, Serialize};

use crate::base::{Result, ensure};
use crate::koopman::algebra::Matrix;
use crate::koopman::dendrogram::{Dendrogram, Linkage};
use crate::koopman::model::lifted::Grouping;
use crate::koopman::model::{Model, Operator};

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
        let (by_row, by_column) = (Grouping::averaged(&rows), Grouping::averaged(&columns));
        let average_rows = |matrix: &Matrix, grouping: &Grouping| {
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
        use crate::koopman::algebra::{owned, view};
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

/// The dendrograms of a full model's rows and columns. One serves every cut.
///
/// All actions share one clustering. The constant and the state's own terms stay clusters of
/// their own, since the state is read back from them.
#[derive(Clone, Debug)]
pub struct Hierarchy<'a> {
    pub(crate) model: &'a Model,
    /// Leaf `i` is term `basic + i`.
    pub(crate) basic: usize,
    pub(crate) rows: Dendrogram,
    pub(crate) columns: Dendrogram,
}

impl<'a> Hierarchy<'a> {
    /// Clusters the rows and the columns of a full model.
    pub fn of(model: &'a Model, linkage: Linkage) -> Result<Self> {
        let matrices = model.full_matrices()?;
        let (terms, basic) = (model.terms(), model.dictionary.basic_len());
        let cluster = |by_row: bool| {
            let mut points = Mat::zeros(terms * matrices.len(), terms - basic);
            for (action, matrix) in matrices.iter().map(crate::koopman::algebra::view).enumerate() {
                let vectors = if by_row { matrix.transpose() } else { matrix };
                points.subrows_mut(action * terms, terms).copy_from(vectors.subcols(basic, terms - basic));
            }
            Dendrogram::of(&points, linkage)
        };
        let (rows, columns) = rayon::join(|| cluster(true), || cluster(false));
        Ok(Self { model, basic, rows: rows?, columns: columns? })
    }

    /// The model whose K' has ⌊`row_ratio` · D⌋ rows and ⌊`column_ratio` · D⌋ columns, or as few
    /// as the state's own clusters allow.
    pub fn cut(&self, row_ratio: f64, column_ratio: f64, step: ClusteredStep) -> Result<Model> {
        let labels = |dendrogram: &Dendrogram, ratio: f64| -> Result<Vec<usize>> {
            ensure!(ratio > 0.0 && ratio <= 1.0, "a ratio must be above 0 and at most 1, and is {ratio}");
            // The nudge keeps 0.29 × 100 from rounding down to 28.
            let clusters = (ratio * self.model.terms() as f64 + 1e-9) as usize;
            let rest = dendrogram.cut(clusters.saturating_sub(self.basic));
            Ok((0..self.basic).chain(rest.into_iter().map(|label| self.basic + label)).collect())
        };
        let (rows, columns) = (labels(&self.rows, row_ratio)?, labels(&self.columns, column_ratio)?);
        let clustered = Clustered::of(self.model.full_matrices()?, rows, columns, step);
        Ok(self.model.with_operator(Operator::Clustered(clustered)))
    }

    /// The terms ordered so that row clusters, and column clusters, lie together.
    pub(crate) fn orders(&self) -> (Vec<usize>, Vec<usize>) {
        let order = |dendrogram: &Dendrogram| {
            (0..self.basic).chain(dendrogram.order().into_iter().map(|leaf| self.basic + leaf)).collect()
        };
        (order(&self.rows), order(&self.columns))
    }
}
