//! K ordered by its clusters, with both dendrograms, beside K'.

use std::path::Path;

use nalgebra::DMatrix;
use plotters::prelude::*;

use super::chart::{Canvas, Drawn, save_svg};
use crate::base::Result;
use crate::koopman::compress::heat_map::{DECADES, HeatMap, colour};
use crate::koopman::dendrogram::Dendrogram;
use crate::koopman::{ClusteredStep, Hierarchy, Linkage, Model};

const SIDE: i32 = 420;
const CELLS: usize = 140;
const TREE: i32 = 110;
const TOP: i32 = 50 + TREE;
const LEFT: i32 = 20 + TREE;
const RATIO: f64 = 0.4;

pub fn save(path: &Path, full: &Model) -> Result<()> {
    let hierarchy = Hierarchy::of(full, Linkage::Single)?;
    let clustered = hierarchy.cut(RATIO, RATIO, ClusteredStep::After)?;
    let [whole, compressed] = HeatMap::pair(&hierarchy, &clustered, CELLS);
    let size = |model: &Model| model.matrix(0).map_or(0, DMatrix::nrows);
    save_svg(path, (1080, 680), |canvas| {
        let right = LEFT + SIDE + 70;
        let label = |text: String, x: i32, y: i32| canvas.draw(&Text::new(text, (x, y), ("sans-serif", 18)));
        label(format!("K, {0} × {0}, in dendrogram order", size(full)), LEFT, 16)?;
        label(
            format!("K' at [{RATIO}, {RATIO}], {0} × {0}, in the same order", size(&clustered)),
            right,
            TOP - 30,
        )?;
        draw_cells(canvas, &whole, LEFT)?;
        draw_cells(canvas, &compressed, right)?;
        let along = |leaf: f64| {
            ((hierarchy.basic as f64 + leaf + 0.5) / full.terms() as f64 * f64::from(SIDE)) as i32
        };
        draw_tree(canvas, &hierarchy.columns, |leaf, height| (LEFT + along(leaf), TOP - 4 - height))?;
        draw_tree(canvas, &hierarchy.rows, |leaf, height| (LEFT - 4 - height, TOP + along(leaf)))?;

        let bar = TOP + SIDE + 30;
        for step in 0..SIDE / 4 {
            let [r, g, b] = colour(f64::from(4 * step) / f64::from(SIDE));
            canvas.draw(&Rectangle::new(
                [(LEFT + 4 * step, bar), (LEFT + 4 * step + 5, bar + 14)],
                RGBColor(r, g, b).filled(),
            ))?;
        }
        label(format!("1e-{DECADES}"), LEFT, bar + 24)?;
        label("1".into(), LEFT + SIDE - 10, bar + 24)?;
        label("Colour: the largest magnitude in each cell.".into(), right, bar)?;
        label("Colours and merge heights are logarithmic.".into(), right, bar + 24)?;
        Ok(())
    })
}

fn draw_cells(canvas: &Canvas, map: &HeatMap, left: i32) -> Drawn {
    let edge = |index: usize, count: usize| (index * SIDE as usize / count) as i32;
    for (row, pixels) in map.pixels.chunks(map.width).enumerate() {
        let mut column = 0;
        for run in pixels.chunk_by(PartialEq::eq) {
            let ([r, g, b], end) = (run[0], column + run.len());
            let corners = [
                (left + edge(column, map.width), TOP + edge(row, map.height)),
                (left + edge(end, map.width), TOP + edge(row + 1, map.height)),
            ];
            canvas.draw(&Rectangle::new(corners, RGBColor(r, g, b).filled()))?;
            column = end;
        }
    }
    Ok(())
}

/// `place` maps a position among the leaves, and a height in pixels, onto the canvas.
fn draw_tree(canvas: &Canvas, tree: &Dendrogram, place: impl Fn(f64, i32) -> (i32, i32)) -> Drawn {
    let heights = || tree.merges.iter().map(|merge| merge.dissimilarity.max(1e-12).log10());
    let (lowest, highest) = (heights().fold(f64::MAX, f64::min), heights().fold(f64::MIN, f64::max));
    let mut nodes = vec![(0.0, 0); tree.leaves];
    for (position, leaf) in tree.order().into_iter().enumerate() {
        nodes[leaf].0 = position as f64;
    }
    for (merge, height) in tree.merges.iter().zip(heights()) {
        let height = ((height - lowest) / (highest - lowest).max(1e-9) * f64::from(TREE - 8)) as i32 + 2;
        let (first, second) = (nodes[merge.cluster1], nodes[merge.cluster2]);
        let path = [
            place(first.0, first.1),
            place(first.0, height),
            place(second.0, height),
            place(second.0, second.1),
        ];
        canvas.draw(&PathElement::new(path, BLACK.mix(0.35)))?;
        nodes.push(((first.0 + second.0) / 2.0, height));
    }
    Ok(())
}
