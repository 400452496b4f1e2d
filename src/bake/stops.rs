//! Keeps a model within a prop's joint limits.
//!
//! A model may have been made for props with wider limits, and a brief check can miss that. Even its own it has
//! learned only roughly. So reaching a limit is left to the engine.

use bevy::math::Vec2;

use super::specimen::Specimen;
use crate::base::simd::wrap;
use crate::koopman::algebra::Matrix;
use crate::mechanism::blueprint::Joint;
use crate::mechanism::layout::{ANGLE, AXES};
use crate::mechanism::plane::Pose;

/// A limit may be passed by this share of the tolerance, as the engines' own are.
const GIVE: f32 = 0.15;
/// The change of a state variable by which slopes are measured.
const NUDGE: f32 = 0.02;

/// A sum over the model's state that must stay in a range.
pub(crate) struct Stop {
    pub weights: Vec<f32>,
    pub low: f32,
    pub high: f32,
    /// How far that range reaches past the limits.
    give: f32,
}

impl Stop {
    pub fn allows(&self, state: impl Iterator<Item = f32>) -> bool {
        (self.low..=self.high).contains(&self.sum(state))
    }

    /// Whether it is at a limit, where the engine may be halfway through a rebound.
    pub fn is_reached(&self, state: impl Iterator<Item = f32>) -> bool {
        !(self.low + 2.0 * self.give..=self.high - 2.0 * self.give).contains(&self.sum(state))
    }

    fn sum(&self, state: impl Iterator<Item = f32>) -> f32 {
        state.zip(&self.weights).map(|(value, weight)| value * weight).sum()
    }
}

/// `readout` takes `width` state variables, and then inputs, to a deviation from rest.
pub(super) fn stops_of(specimen: &Specimen, readout: &Matrix, width: usize) -> Vec<Stop> {
    let joints = specimen.blueprint.joints.iter();
    let axes = joints
        .flat_map(|joint| (0..AXES).filter_map(move |axis| Some((joint, axis, joint.axes[axis].limits?))));
    let stop = |(joint, axis, [low, high]): (&Joint, usize, [f32; 2])| {
        let at = |variable: usize, value: f32| {
            measure(specimen, joint, axis, |row| value * readout[(row, variable)] as f32)
        };
        let rest = at(0, 0.0);
        let is_angle = axis == ANGLE;
        let slope = |variable: usize| {
            let change = at(variable, NUDGE) - at(variable, -NUDGE);
            0.5 * if is_angle { wrap(change) } else { change } / NUDGE
        };
        let give = GIVE * specimen.tolerance / if is_angle { specimen.skeleton.size } else { 1.0 };
        // A limit that it rests against, as a weight does on its rope, is in all that the model has seen.
        let room = |gap: f32| if gap > give { gap + give } else { f32::INFINITY };
        Stop {
            weights: (0..width).map(slope).collect(),
            low: -room(rest - low),
            high: room(high - rest),
            give,
        }
    };
    axes.filter(|(joint, axis, _)| !joint.axes[*axis].locked).map(stop).collect()
}

/// How far a joint has moved along one of its axes.
fn measure(specimen: &Specimen, joint: &Joint, axis: usize, deviation: impl Fn(usize) -> f32) -> f32 {
    let mut placed = Vec::new();
    specimen.place(deviation, &mut placed);
    let holder = |body: Option<usize>| body.map_or(specimen.still_frame().pose, |body| placed[body].pose(0));
    let [first, second] = joint.ends.map(|end| holder(end.holder.body()).then(end.frame));
    let Pose { position, turn } = first.inverse().then(second);
    match axis {
        ANGLE => turn.angle(),
        _ if joint.by_distance => position.length(),
        _ => position.dot(Vec2::AXES[axis]),
    }
}

#[cfg(test)]
mod tests {
    use super::Stop;

    #[test]
    fn a_limit_is_reached_before_it_is_passed() {
        let hinge = Stop { weights: vec![1.0, 0.0], low: -0.354, high: 0.354, give: 0.004 };
        for (angle, is_reached, is_allowed) in [(0.34, false, true), (0.35, true, true), (0.356, true, false)]
        {
            for state in [[angle, 5.0], [-angle, 5.0]] {
                assert_eq!(hinge.is_reached(state.into_iter()), is_reached, "{state:?}");
                assert_eq!(hinge.allows(state.into_iter()), is_allowed, "{state:?}");
            }
        }
    }
}
