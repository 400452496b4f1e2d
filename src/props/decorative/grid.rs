//! Finds the decorative props that could reach into a box.

use bevy::platform::collections::HashMap;
use bevy::prelude::*;

use crate::props::parked::ParkedId;

/// A prop counts as reaching this many times its size, so that what comes fast is seen a tick before it touches.
const REACH: f32 = 1.25;

/// Each prop is in the cell of its frame's origin. No prop reaches farther than half a cell.
#[derive(Default)]
pub(super) struct Grid {
    cell_size: f32,
    cells: HashMap<IVec2, Vec<ParkedId>>,
    /// By parked prop.
    circles: Vec<Option<Circle>>,
    /// It only grows, until the grid is empty.
    bounds: Option<Rect>,
}

#[derive(Clone, Copy)]
struct Circle {
    centre: Vec2,
    radius: f32,
}

impl Grid {
    fn cell_of(&self, point: Vec2) -> IVec2 {
        (point / self.cell_size).floor().as_ivec2()
    }

    /// Or moves it.
    pub fn insert(&mut self, id: ParkedId, centre: Vec2, size: f32) {
        let circle = Circle { centre, radius: REACH * size };
        if 2.0 * circle.radius > self.cell_size {
            // With room to spare, so that this is rare.
            self.cell_size = 3.0 * circle.radius;
            self.cells.clear();
            for (id, known) in self.circles.iter().enumerate().filter_map(|(id, known)| Some((id, (*known)?)))
            {
                self.cells.entry(self.cell_of(known.centre)).or_default().push(id);
            }
        }
        self.circles.resize(self.circles.len().max(id + 1), None);
        if self.circles[id].is_none_or(|known| self.cell_of(known.centre) != self.cell_of(centre)) {
            self.remove(id);
            self.cells.entry(self.cell_of(centre)).or_default().push(id);
        }
        self.circles[id] = Some(circle);
        let own = Rect::from_center_half_size(centre, Vec2::splat(circle.radius));
        self.bounds = Some(self.bounds.map_or(own, |bounds| bounds.union(own)));
    }

    pub fn remove(&mut self, id: ParkedId) {
        let Some(cell) = self.circles[id].take().map(|known| self.cell_of(known.centre)) else { return };
        let Some(ids) = self.cells.get_mut(&cell) else { return };
        ids.retain(|&other| other != id);
        if ids.is_empty() {
            self.cells.remove(&cell);
        }
        self.bounds.take_if(|_| self.cells.is_empty());
    }

    pub fn near(&self, area: Rect, found: &mut Vec<ParkedId>) {
        found.clear();
        if self
            .bounds
            .is_none_or(|bounds| bounds.min.cmpgt(area.max).any() || bounds.max.cmplt(area.min).any())
        {
            return;
        }
        let reaches = |&id: &ParkedId| {
            self.circles[id].is_some_and(|Circle { centre, radius }| {
                centre.distance_squared(centre.max(area.min).min(area.max)) < radius * radius
            })
        };
        let low = self.cell_of(area.min - 0.5 * self.cell_size);
        let high = self.cell_of(area.max + 0.5 * self.cell_size);
        if (high.as_vec2() - low.as_vec2() + 1.0).element_product() > self.circles.len() as f32 {
            return found.extend((0..self.circles.len()).filter(reaches));
        }
        for cell in (low.x..=high.x).flat_map(|x| (low.y..=high.y).map(move |y| IVec2::new(x, y))) {
            found.extend(self.cells.get(&cell).into_iter().flatten().copied().filter(reaches));
        }
    }
}
