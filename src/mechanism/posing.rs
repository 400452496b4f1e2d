//! Places the bodies of up to 64 props of one build, one to a SIMD lane.

use super::layout::CoordinateLayout;
use super::plane::BodyState;
use super::skeleton::{BodyLanes, Link, LinkMeasures};
use crate::base::simd::{LANES, Lanes, ZERO};

pub(crate) struct BodyPoser {
    measures: Vec<LinkMeasures<LANES>>,
    placed: Vec<BodyLanes<LANES>>,
}

pub(crate) fn set_lane(rows: &mut [Lanes], lane: usize, values: impl IntoIterator<Item = f32>) {
    rows.iter_mut().zip(values).for_each(|(row, value)| row.0[lane] = value);
}

impl BodyPoser {
    pub fn new(bodies: usize) -> Self {
        Self { measures: vec![LinkMeasures::ZERO; bodies], placed: vec![BodyLanes::ZERO; bodies] }
    }

    pub fn fill_lane(&mut self, lane: usize, measures: &[LinkMeasures<1>], states: &[BodyState]) {
        self.measures.iter_mut().zip(measures).for_each(|(lanes, measure)| lanes.set(lane, measure));

        self.placed.iter_mut().zip(states).for_each(|(placed, state)| placed.set(lane, state));
    }

    /// `row` gives the rows of coordinates and rates. Returns how far each prop moved.
    #[inline(always)]
    pub fn place<'a>(
        &mut self,
        links: &[Link],
        frames: &BodyLanes<LANES>,
        row: impl Fn(usize) -> &'a Lanes,
    ) -> Lanes {
        let layout = CoordinateLayout { bodies: links.len() };
        let mut travel = ZERO;
        for (body, (link, measure)) in links.iter().zip(&self.measures).enumerate() {
            let (earlier, rest) = self.placed.split_at_mut(body);
            let values = layout.rows_of(body).map(|index| &row(index).0);
            link.place(measure, values, frames, earlier, &mut rest[0], &mut travel.0);
        }
        travel
    }

    #[inline]
    pub fn read(&self, lane: usize, states: &mut [BodyState]) {
        states.iter_mut().zip(&self.placed).for_each(|(state, placed)| *state = placed.get(lane % LANES));
    }
}
