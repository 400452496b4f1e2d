//! Turns the forces on up to 64 props into their model's inputs, as `Influences::force_inputs` does for one.

use bevy::math::Vec2;

use crate::bake::Specimen;
use crate::bake::influences::{Influences, LEFT_OVER};
use crate::base::simd::{LANES, LaneMask, Lanes, ZERO};
use crate::mechanism::layout::{ANGLE, AXES, CoordinateLayout, X, Y};
use crate::mechanism::plane::Force;
use crate::mechanism::posing::set_lane;
use crate::mechanism::skeleton::BodyLanes;

pub(super) struct Pushes {
    /// Three rows a body, as are the steady loads and what the rest is multiplied by.
    forces: Vec<[Lanes; AXES]>,
    loads: Vec<Lanes>,
    factors: Vec<Lanes>,
    negligible: Lanes,
}

impl Pushes {
    pub fn new(layout: CoordinateLayout) -> Self {
        let rows = vec![ZERO; layout.positions()];
        Self {
            forces: vec![[ZERO; AXES]; layout.bodies],
            loads: rows.clone(),
            factors: rows,
            negligible: ZERO,
        }
    }

    pub fn fill_lane(&mut self, lane: usize, specimen: &Specimen, forces: &[Force]) {
        set_lane(&mut self.loads, lane, specimen.input_scale.loads_and_factors().map(|(load, _)| load));
        set_lane(&mut self.factors, lane, specimen.input_scale.loads_and_factors().map(|(_, factor)| factor));
        self.negligible.0[lane] = specimen.negligible_push();
        self.set(lane, forces);
    }

    #[inline]
    pub fn set(&mut self, lane: usize, forces: &[Force]) {
        let lane = lane % LANES;
        for ([x, y, torque], force) in self.forces.iter_mut().zip(forces) {
            x.0[lane] = force.linear.x;
            y.0[lane] = force.linear.y;
            torque.0[lane] = force.torque;
        }
    }

    /// Returns the lanes whose forces the patterns do not explain.
    #[inline(always)]
    pub fn to_inputs(
        &self,
        influences: &Influences,
        frames: &BodyLanes<LANES>,
        inputs: &mut [Lanes],
    ) -> LaneMask {
        let strengths = &mut inputs[influences.first_force_input()..][..influences.patterns.len()];
        strengths.fill(ZERO);
        let mut whole = ZERO;
        let mut explained = ZERO;
        let scales = self.loads.as_chunks::<AXES>().0.iter().zip(self.factors.as_chunks::<AXES>().0);
        for (body, ([x, y, torque], (loads, factors))) in self.forces.iter().zip(scales).enumerate() {
            let mut list = [ZERO; AXES];
            for lane in 0..LANES {
                let linear = frames.pose(lane).turn.inverse().apply(Vec2::new(x.0[lane], y.0[lane]));
                for (axis, force) in [linear.x, linear.y, torque.0[lane]].into_iter().enumerate() {
                    list[axis].0[lane] = (force - loads[axis].0[lane]) * factors[axis].0[lane];
                }
            }
            list.iter().for_each(|row| add_squares(&mut whole, row));
            for (strength, pattern) in strengths.iter_mut().zip(&influences.patterns) {
                let shares = pattern.as_chunks::<AXES>().0[body];
                for (lane, strength) in strength.0.iter_mut().enumerate() {
                    *strength += shares[X] * list[X].0[lane]
                        + shares[Y] * list[Y].0[lane]
                        + shares[ANGLE] * list[ANGLE].0[lane];
                }
            }
        }
        strengths.iter().for_each(|strength| add_squares(&mut explained, strength));
        let is_known = |lane: usize| {
            let left = whole.0[lane] - explained.0[lane];
            let explained = explained.0[lane];
            (left <= self.negligible.0[lane].powi(2)) | (left <= LEFT_OVER * LEFT_OVER * explained)
        };
        LaneMask::from_fn(|lane| !is_known(lane))
    }
}

#[inline(always)]
fn add_squares(sums: &mut Lanes, values: &Lanes) {
    sums.0.iter_mut().zip(&values.0).for_each(|(sum, value)| *sum += value * value);
}
