//! Tells a prop's motion from its solver's jittering.
//!
//! A position-based solver overshoots on thin links under tension, and swings them back and forth on every
//! substep for good. The poses barely show it, but the velocities are those of the last substep, and say nothing
//! of where the prop is going. The mean of the last two substeps does, and so does its change from tick to tick.

use bevy::math::Vec2;

use crate::base::simd::wrap;
use crate::mechanism::plane::BodyState;
use crate::mechanism::skeleton::{BodyLanes, Skeleton};

#[derive(Default)]
pub(crate) struct JitterFilter {
    /// The steadied positions of the last tick.
    last_positions: Vec<f32>,
    /// What was taken out of each coordinate and rate.
    pub jitter: Vec<f32>,
}

/// What is remembered of a prop that jitters, from one look to the next.
#[derive(Default)]
pub(crate) struct JitterHistory {
    pub jitter_filter: JitterFilter,
    pub last_look: u32,
    pub looks_in_a_row: u32,
    /// The state that its model then expected next.
    pub expected: Vec<f32>,
    /// How fast what was then taken for jitter would have swung its first mode.
    pub jitter_in_mode: f32,
}

/// What jittering adds to a body's velocities. It turns with the body: held in a joint's axes, a lamp's would become a jolt
/// along its arm as it swings.
#[derive(Clone, Copy)]
pub(crate) struct BodyJitter {
    /// In the body's own axes.
    linear: Vec2,
    angular: f32,
}

impl BodyJitter {
    /// Of each body, from a prop's positions and what jittering adds to its rates. Both are looked up by row.
    pub fn all(
        skeleton: &Skeleton,
        position: impl Fn(usize) -> f32,
        rate: impl Fn(usize) -> f32,
    ) -> Vec<Self> {
        let mut placed = Vec::new();
        let coordinate = |row| if row < skeleton.positions() { position(row) } else { rate(row) };
        skeleton.place(&BodyState::default(), coordinate, &mut placed);
        let of = |body: &BodyLanes<1>| {
            let BodyState { pose, linear, angular } = body.get(0);
            Self { linear: pose.turn.inverse().apply(linear), angular }
        };
        placed.iter().map(of).collect()
    }

    pub fn add(jitters: &[Self], states: &mut [BodyState]) {
        for (jitter, state) in jitters.iter().zip(states) {
            state.linear += state.pose.turn.apply(jitter.linear);
            state.angular += jitter.angular;
        }
    }
}

impl JitterFilter {
    /// Takes the jittering out of `coordinates`. The rates are right only if it saw the last tick too.
    pub fn steady(&mut self, skeleton: &Skeleton, substep: f32, elapsed: f32, coordinates: &mut [f32]) {
        self.jitter.clear();
        self.jitter.extend(&*coordinates);
        let (positions, rates) = coordinates.split_at_mut(skeleton.positions());
        for (index, (position, rate)) in positions.iter_mut().zip(rates).enumerate() {
            *position -= 0.5 * substep * *rate;
            if let Some(last) = self.last_positions.get(index) {
                *rate = if skeleton.is_angle(index) { wrap(*position - last) } else { *position - last }
                    / elapsed;
            }
        }
        positions.clone_into(&mut self.last_positions);
        self.jitter.iter_mut().zip(coordinates).for_each(|(raw, steadied)| *raw -= *steadied);
    }
}
