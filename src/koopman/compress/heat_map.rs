//! Pictures of K and K', for the paper's figure and for the game.

use super::clustering::Hierarchy;
use crate::koopman::algebra::Matrix;
use crate::koopman::model::{Model, Operator};

/// The colour scale runs from this many decades below 1, up to 1.
pub(crate) const DECADES: i32 = 8;

pub(crate) struct HeatMap {
    pub width: usize,
    pub height: usize,
    /// Red, green and blue, row by row.
    pub pixels: Vec<[u8; 3]>,
}

/// Dark blue through teal to yellow, rising in lightness, in 32 steps.
pub(crate) fn colour(share: f64) -> [u8; 3] {
    const STOPS: [[f64; 3]; 4] =
        [[16.0, 20.0, 48.0], [40.0, 90.0, 150.0], [60.0, 175.0, 160.0], [250.0, 230.0, 90.0]];
    let position = (share.clamp(0.0, 1.0) * 31.0).round() / 31.0 * 3.0;
    let stop = (position as usize).min(2);
    [0, 1, 2].map(|channel| {
        (STOPS[stop][channel] + (STOPS[stop + 1][channel] - STOPS[stop][channel]) * (position - stop as f64))
            as u8
    })
}

impl HeatMap {
    /// The first action's K and K', both in dendrogram order and at most `cells` to a side.
    pub fn pair(hierarchy: &Hierarchy, clustered: &Model, cells: usize) -> [Self; 2] {
        let (rows, columns) = hierarchy.orders();
        let empty = Matrix::zeros(rows.len(), columns.len());
        let whole = Self::of(hierarchy.model.matrix(0).unwrap_or(&empty), &rows, &columns, cells);
        let Operator::Clustered(clusters) = &clustered.operator else {
            return [whole, Self::of(&empty, &rows, &columns, 1)];
        };
        let in_order = |order: &[usize], labels: &[usize]| {
            let mut clusters: Vec<usize> = order.iter().map(|&term| labels[term]).collect();
            clusters.dedup();
            clusters
        };
        [
            whole,
            Self::of(
                &clusters.blocks[0],
                &in_order(&rows, &clusters.rows),
                &in_order(&columns, &clusters.columns),
                cells,
            ),
        ]
    }

    fn of(matrix: &Matrix, rows: &[usize], columns: &[usize], cells: usize) -> Self {
        let (height, width) = (rows.len().min(cells), columns.len().min(cells));
        let mut largest = vec![0.0_f64; width * height];
        for (x, &column) in columns.iter().enumerate() {
            for (y, &row) in rows.iter().enumerate() {
                let cell = &mut largest[y * height / rows.len() * width + x * width / columns.len()];
                *cell = cell.max(matrix[(row, column)].abs());
            }
        }
        Self {
            width,
            height,
            pixels: largest
                .into_iter()
                .map(|value| colour(1.0 + value.log10() / f64::from(DECADES)))
                .collect(),
        }
    }
}
