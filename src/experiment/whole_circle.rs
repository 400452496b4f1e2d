//! The data and the dictionary for a cart-pole whose pole may go all the way round.

use std::f32::consts::PI;

use crate::base::{Result, ensure, limits};
use crate::envs::CartPoleTask;
use crate::koopman::dictionary::features::FeatureChoice;
use crate::koopman::dictionary::{Dictionary, Term};
use crate::trajectory::Trajectories;

/// Up to this lean, a few powers of θ are the smaller model.
const WIDEST_SMALL_LEAN: f32 = 20.0;
/// The features are x, sin θ, cos θ, ẋ and θ̇.
const SIN: usize = 1;
const COS: usize = 2;
const RATE: usize = 4;

impl CartPoleTask {
    pub(crate) fn needs_whole_circle(&self) -> bool {
        self.fall_degrees > WIDEST_SMALL_LEAN
    }

    /// The same physics, with no end to an episode but the track's.
    pub(crate) fn whole_circle(&self) -> Self {
        let mut task = self.clone();
        task.fall_degrees = task.fall_degrees.max(360.0);
        task
    }

    /// Short episodes from all the states that a player can reach.
    pub(super) fn all_over_the_circle(&self) -> Self {
        let push = self.force / (self.cart_mass + self.pole_mass);
        // From one end of the track to the other; and well over a fall from upright.
        let speed = (4.0 * push * self.track_limit).sqrt();
        let spin = 2.0 * (6.0 * self.gravity.max(push) / self.pole_length).sqrt();
        let mut task = self.whole_circle();
        (task.start_spread, task.time_limit) = ((self.track_limit, PI, speed, spin), 15);
        task
    }
}

/// Harmonics of θ up to `degree + 2`, times powers of θ̇ up to `degree`. The cart's place and speed enter
/// only by themselves, since the pole moves alike anywhere on the track.
pub(super) fn dictionary(data: &Trajectories, degree: usize) -> Result<Dictionary> {
    ensure!(
        data.signature().is_angle(1),
        "the recording is of a pole that stays near upright; record again for this scene"
    );
    limits::check(
        "factors in a monomial (twice the degree, and 2)",
        degree.saturating_mul(2).saturating_add(2),
        limits::DEGREE,
    )?;
    let choice = FeatureChoice { delays: 0, always_trigonometric: true, scaled: true };
    let Dictionary { mut features, mut terms, .. } = Dictionary::for_data(data, choice, 1, 0)?;
    // At ±½ the high harmonics, which a heavy pole needs, would be too small for any ridge to spare.
    for feature in [SIN, COS] {
        features.list[feature].scale /= 2.0;
    }
    for harmonic in 0..=degree + 2 {
        for (sines, rates) in
            (0..=harmonic.min(1)).flat_map(|sines| (0..=degree).map(move |rates| (sines, rates)))
        {
            let factors = [vec![SIN; sines], vec![COS; harmonic - sines], vec![RATE; rates]].concat();
            terms.extend((factors.len() > 1).then_some(Term::Monomial(factors)));
        }
    }
    Dictionary::new(features, terms)
}
