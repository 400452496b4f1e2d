//! The ground and the walls, and those of their segments that may be near a point.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use bevy::math::primitives::Segment2d;
use bevy::math::{Rect, Vec2};

use crate::expression::{Unary, Value, Vector};

/// A ground is level for so far beyond its ends.
const BEYOND: f32 = 1e4;
/// The walls' grid has at most so many cells on a side.
const GRID: f32 = 64.0;
/// Looking a segment up costs as much as testing so many.
const LOOKUP_COST: usize = 4;

pub(crate) type Point<'g> = Vector<'g, 2>;

#[derive(Debug, Default)]
pub(crate) struct Scenery {
    pub ground: Option<Ground>,
    pub walls: Walls,
}

/// All below it is solid.
#[derive(Debug)]
pub(crate) enum Ground {
    Plane(f32),
    /// The x and the y of its corners, from left to right.
    Line([Arc<[f32]>; 2]),
    /// Each environment has its own, in rows.
    Heights {
        from: f32,
        spacing: f32,
        count: usize,
        first_row: usize,
    },
}

#[derive(Debug, Default)]
pub(crate) struct Walls {
    pub segments: Vec<[Vec2; 2]>,
    /// Each of the four numbers of every segment, and of one more that is out of all reach.
    tables: [Arc<[f32]>; 4],
    /// By the bits of their reach.
    grids: Mutex<HashMap<u32, Arc<Grid>>>,
}

/// For each cell, the segments within a reach of it. All the lists are filled up to one length.
#[derive(Debug)]
struct Grid {
    corner: Vec2,
    cell: f32,
    counts: Vec2,
    length: usize,
    lists: Arc<[f32]>,
}

fn extended(corners: impl Iterator<Item = Vec2>) -> Vec<Vec2> {
    let mut corners: Vec<Vec2> = corners.collect();
    corners.insert(0, corners[0] - BEYOND * Vec2::X);
    corners.push(corners[corners.len() - 1] + BEYOND * Vec2::X);
    corners
}

impl Ground {
    pub fn line(corners: &[Vec2]) -> Self {
        let corners = extended(corners.iter().copied());
        Self::Line([0, 1].map(|axis| corners.iter().map(|corner| corner[axis]).collect()))
    }

    /// From far to the left to far to the right. `row` reads an environment's rows.
    pub fn corners(&self, row: impl Fn(usize) -> f32) -> Vec<Vec2> {
        match *self {
            Self::Plane(height) => extended([Vec2::Y * height].into_iter()),
            Self::Line([ref xs, ref ys]) => xs.iter().zip(&**ys).map(|(&x, &y)| Vec2::new(x, y)).collect(),
            Self::Heights { from, spacing, count, first_row } => extended(
                (0..count).map(|index| Vec2::new(from + spacing * index as f32, row(first_row + index))),
            ),
        }
    }

    /// The corners of every segment that has an x within this span of `x`. A plane has none.
    pub fn corners_near<'g>(&self, x: Value<'g>, [low, high]: [f32; 2]) -> Vec<Point<'g>> {
        match *self {
            Self::Plane(_) => Vec::new(),
            Self::Line([ref xs, ref ys]) => {
                let spanned =
                    |first: usize| xs[first + 1..].partition_point(|&x| x < xs[first + 1] + high - low) + 1;
                let segments = (0..xs.len() - 1).map(spanned).max().unwrap_or(0).min(xs.len() - 1);
                let last = (xs.len() - 1 - segments) as f32;
                let bisect = |first: Value<'g>, power: u32| {
                    let further = (first + (1 << power) as f32).min(last);
                    further.look_up(xs).below(x + low).choose(further, first)
                };
                let first = (0..=xs.len().ilog2()).rev().fold(x * 0.0, bisect);
                (0..=segments)
                    .map(|index| Vector([xs, ys].map(|table| (first + index as f32).look_up(table))))
                    .collect()
            }
            Self::Heights { from, spacing, count, first_row } => {
                let segments = (((high - low) / spacing).ceil() as usize + 1).min(count + 1);
                let first = ((x + (low - from)) * spacing.recip()).apply(Unary::Floor);
                let corner = |index: usize| {
                    // A span that is wider than all the heights starts at the last corner before them.
                    let place = if segments > count { x.graph.constant(-1.0) } else { first } + index as f32;
                    let outwards = f32::from(index == segments) - f32::from(index == 0);
                    let beyond = if segments > count { BEYOND * outwards } else { 0.0 };
                    Vector([place * spacing + (from + beyond), place.gather(first_row, count)])
                };
                (0..=segments).map(corner).collect()
            }
        }
    }
}

impl Walls {
    pub fn new(segments: Vec<[Vec2; 2]>) -> Self {
        let all = || segments.iter().chain(&const { [[Vec2::splat(1e7), Vec2::new(2e7, 1e7)]] });
        let tables = std::array::from_fn(|part| all().map(|ends| ends[part / 2][part % 2]).collect());
        Self { segments, tables, grids: Mutex::default() }
    }

    /// Every segment within reach of a point, and some others.
    pub fn near<'g>(&self, point: Point<'g>, reach: f32) -> Vec<[Point<'g>; 2]> {
        let graph = point.0[0].graph;
        let grid = (self.segments.len() > LOOKUP_COST).then(|| {
            let mut grids = self.grids.lock().unwrap_or_else(PoisonError::into_inner);
            grids.entry(reach.to_bits()).or_insert_with(|| Arc::new(self.grid(reach))).clone()
        });
        let Some(grid) = grid.filter(|grid| LOOKUP_COST * grid.length < self.segments.len()) else {
            return self.segments.iter().map(|ends| ends.map(|end| Vector::constant(graph, end))).collect();
        };
        let [column, row] = [0, 1].map(|axis| {
            let place = (point.0[axis] - grid.corner[axis]) * grid.cell.recip();
            place.apply(Unary::Floor).clamp(0.0, grid.counts[axis] - 1.0)
        });
        let list = (row * grid.counts.x + column) * grid.length as f32;
        let segment = |place: usize| {
            let index = (list + place as f32).look_up(&grid.lists);
            [0, 2].map(|end| Vector([0, 1].map(|axis| index.look_up(&self.tables[end + axis]))))
        };
        (0..grid.length).map(segment).collect()
    }

    fn grid(&self, reach: f32) -> Grid {
        let ends = self.segments.as_flattened().iter();
        let area = ends.fold(Rect::EMPTY, |area, &end| area.union_point(end)).inflate(reach);
        let cell = area.size().max_element() / GRID;
        let counts = (area.size() / cell).ceil().max(Vec2::ONE);
        let list = |index: usize| {
            let place = Vec2::new((index % counts.x as usize) as f32, (index / counts.x as usize) as f32);
            let centre = area.min + (place + 0.5) * cell;
            let is_near = |&segment: &usize| {
                let [from, to] = self.segments[segment];
                Segment2d::new(from, to).closest_point(centre).distance(centre) < reach + cell * 0.5f32.sqrt()
            };
            (0..self.segments.len()).filter(is_near).collect()
        };
        let lists: Vec<Vec<usize>> = (0..counts.element_product() as usize).map(list).collect();
        let length = lists.iter().map(Vec::len).max().unwrap_or(0);
        let filled =
            |list: Vec<usize>| list.into_iter().chain(std::iter::repeat(self.segments.len())).take(length);
        let lists = lists.into_iter().flat_map(filled).map(|index| index as f32).collect();
        Grid { corner: area.min, cell, counts, length, lists }
    }
}
