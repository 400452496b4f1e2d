//! Fits a decorative prop's linkage to its twin, and checks that the two look alike.

use std::ops::Range;

use bevy::math::Vec2;

use super::obstacle::Obstacle;
use crate::mechanism::blueprint::Body;
use crate::mechanism::linkage::{Linkage, Linkages, Tuning, WIDTH};
use crate::mechanism::plane::{BodyState, Force, Pose};
use crate::mechanism::twin::TwinMaker;

const TRIAL_SECONDS: f32 = 3.0;
/// Springs are fitted over legs of so many seconds, each from the twin's state: a stem that topples the other way
/// would otherwise say nothing of them.
const LEG_SECONDS: f32 = 0.5;
/// So short a step is not worth more of them.
const MAX_STEPS: usize = 512;
/// A linkage first settles for so many seconds, losing its speed at this rate.
const SETTLING_SECONDS: f32 = 3.0;
const SETTLING_DAMPING: f32 = 5.0;
/// In sizes a second squared. It stands in for the weight of a prop that has little or none.
const MIN_WEIGHT: f32 = 3.0;
/// The searches: each tries factors from one over these to these, about the best so far.
const SPRING_RANGES: [f32; 5] = [16.0, 2.5, 1.5, 1.2, 1.05];
const DRAG_RANGE: f32 = 2.5;
/// A factor of e must save this share of the squared error to be believed, since a short trial says little.
const DOUBT: f32 = 0.1;
/// Too little to reach the linkage's cap, so that its gaps are in proportion.
const PROBING_STRETCH: f32 = 1e-6;
/// The two swings may differ by this factor, and by this share of the size.
const SWING_FACTOR: f32 = 1.3;
const UNSEEN_SWING: f32 = 0.05;

/// Gusts on every body, as shares of its weight, each between two times.
type Trial = [(Vec2, Range<f32>); 2];

/// A breeze, and then what bends a stem as far as a runner does.
const FITTED: Trial = [(Vec2::new(0.25, 0.1), 0.0..0.8), (Vec2::new(-1.5, 0.0), 1.5..1.8)];
const HELD_OUT: Trial = [(Vec2::new(-0.5, -0.15), 0.0..0.4), (Vec2::new(-1.0, 0.0), 1.0..1.3)];

/// Each body's state after each step.
type Film = Vec<Vec<BodyState>>;

struct Studio<'a> {
    linkage: &'a Linkage,
    step: f32,
    start: Vec<BodyState>,
    make_twin: TwinMaker,
}

/// `start` has the bodies as the game does, in a frame at the origin.
pub(crate) fn tune(
    linkage: &Linkage,
    start: &[BodyState],
    step: f32,
    make_twin: TwinMaker,
) -> Result<Tuning, Obstacle> {
    let studio = Studio { linkage, step, start: settled(linkage, start, step), make_twin };
    let truth = studio.film_twin(&FITTED);
    if !truth.iter().flatten().all(|state| state.pose.position.is_finite()) {
        return Err(Obstacle::NotFinite);
    }
    let mut tuning = Tuning { stretch: studio.stretch(&truth), ..Tuning::IDEAL };
    let leg = (LEG_SECONDS / step).ceil() as usize;
    for range in SPRING_RANGES.into_iter().filter(|_| linkage.has_springs()) {
        // A solver that has not converged weakens a spring and its damping alike.
        for [stiffness, damping] in [[1.0, 1.0], [0.0, 1.0], [1.0, 0.0]] {
            tuning = studio.best(&truth, leg, |share| Tuning {
                stiffness: tuning.stiffness * range.powf(stiffness * share),
                damping: tuning.damping * range.powf(damping * share),
                ..tuning
            });
        }
    }
    let leg = if linkage.has_springs() { leg } else { usize::MAX };
    tuning = studio.best(&truth, leg, |share| Tuning { drag: DRAG_RANGE.powf(share), ..tuning });

    let theirs = studio.swing(&studio.film_twin(&HELD_OUT));
    let mut film = Film::new();
    studio.play(&HELD_OUT, &[tuning], |_, linkages, states| {
        linkages.read(0, Vec2::ZERO, states);
        film.push(states.to_vec());
    });
    let [ours, theirs] = [studio.swing(&film), theirs].map(|swing| swing + UNSEEN_SWING * linkage.size);
    let is_alike = (SWING_FACTOR.recip()..=SWING_FACTOR).contains(&(ours / theirs));
    if is_alike { Ok(tuning) } else { Err(Obstacle::Unlike(ours / theirs)) }
}

/// A trial from the middle of a whip crack would be chaos.
fn settled(linkage: &Linkage, start: &[BodyState], step: f32) -> Vec<BodyState> {
    let mut linkages = Linkages::new(linkage);
    let mut states = start.to_vec();
    linkages.fill_lane(0, linkage, Pose::ORIGIN, &states);
    for _ in 0..((SETTLING_SECONDS / step) as usize).min(MAX_STEPS) {
        linkages.step(step, &[]);
        linkages.read(0, Vec2::ZERO, &mut states);
        for state in &mut states {
            state.linear /= 1.0 + SETTLING_DAMPING * step;
            state.angular /= 1.0 + SETTLING_DAMPING * step;
        }
        linkages.set_velocities(0, &states);
    }
    states
}

impl Studio<'_> {
    fn forces(&self, trial: &Trial) -> impl Iterator<Item = Vec<Force>> {
        let blueprint = &self.linkage.blueprint;
        let weight = blueprint.weight().max(MIN_WEIGHT * self.linkage.size);
        (0..((TRIAL_SECONDS / self.step) as usize).min(MAX_STEPS)).map(move |index| {
            let blowing = trial.iter().filter(|(_, seconds)| seconds.contains(&(index as f32 * self.step)));
            let gust = weight * blowing.map(|(gust, _)| gust).sum::<Vec2>();
            blueprint.bodies.iter().map(|body| Force { linear: gust * body.mass, torque: 0.0 }).collect()
        })
    }

    fn film_twin(&self, trial: &Trial) -> Film {
        let mut twin = (self.make_twin)(&self.linkage.blueprint, self.step, Pose::ORIGIN, &self.start);
        let frame = |forces: Vec<Force>| {
            let mut states = Vec::new();
            twin.step(Pose::ORIGIN, &forces);
            twin.read(&mut states);
            states
        };
        self.forces(trial).map(frame).collect()
    }

    /// With a tuning in each lane. `watch` gets the step's number, and room to read a lane into.
    fn play(
        &self,
        trial: &Trial,
        tunings: &[Tuning],
        mut watch: impl FnMut(usize, &mut Linkages, &mut [BodyState]),
    ) {
        let mut linkages = Linkages::new(self.linkage);
        let mut states = self.start.clone();
        for (lane, &tuning) in tunings.iter().enumerate() {
            linkages.fill_lane(lane, &self.linkage.tuned(tuning), Pose::ORIGIN, &self.start);
        }
        for (index, forces) in self.forces(trial).enumerate() {
            (0..tunings.len()).for_each(|lane| linkages.set_forces(lane, &forces));
            linkages.step(self.step, &[]);
            watch(index, &mut linkages, &mut states);
        }
    }

    /// The sum of the squares of the bodies' distances.
    fn squares(&self, first: &[BodyState], second: &[BodyState]) -> f32 {
        let bodies = first.iter().zip(second).zip(&self.linkage.blueprint.bodies);
        bodies.map(|((first, second), body)| first.pose.distance(second.pose, body.radius).powi(2)).sum()
    }

    /// The RMS distance of the bodies from where they start.
    fn swing(&self, film: &Film) -> f32 {
        let squares = film.iter().map(|now| self.squares(now, &self.start));
        (squares.sum::<f32>() / (film.len() * self.start.len()).max(1) as f32).sqrt()
    }

    fn stretch(&self, truth: &Film) -> f32 {
        let Some(last) = truth.last() else { return 0.0 };
        let mut ours = 0.0;
        let probing = Tuning { stretch: PROBING_STRETCH, ..Tuning::IDEAL };
        self.play(&FITTED, &[probing], |_, linkages, _| ours = linkages.stretch(0));
        let mut theirs = Linkages::new(self.linkage);
        theirs.fill_lane(0, self.linkage, Pose::ORIGIN, last);
        if ours > 0.0 { PROBING_STRETCH * theirs.stretch(0) / ours } else { 0.0 }
    }

    /// The twin's bodies after a step, with their mean velocities in it, since a solver's own may jitter.
    fn steadied(&self, truth: &Film, index: usize) -> Vec<BodyState> {
        let earlier = index.checked_sub(1).map_or(&self.start, |earlier| &truth[earlier]);
        let steadied = |((earlier, now), body): ((&BodyState, &BodyState), &Body)| {
            let centre = Pose { position: body.center_of_mass, ..Pose::ORIGIN };
            BodyState {
                pose: now.pose,
                ..BodyState::between(earlier.pose.then(centre), now.pose.then(centre), self.step)
            }
        };
        earlier.iter().zip(&truth[index]).zip(&self.linkage.blueprint.bodies).map(steadied).collect()
    }

    /// Of the tunings that `tuning_at` gives from −1 to 1. They start from the twin again after each `leg` of steps.
    fn best(&self, truth: &Film, leg: usize, tuning_at: impl Fn(f32) -> Tuning) -> Tuning {
        let tunings: [Tuning; WIDTH] =
            std::array::from_fn(|lane| tuning_at(2.0 * lane as f32 / WIDTH as f32 - 1.0));
        let mut errors = [0.0; WIDTH];
        self.play(&FITTED, &tunings, |index, linkages, states| {
            let restart = (index + 1).is_multiple_of(leg).then(|| self.steadied(truth, index));
            for (lane, error) in errors.iter_mut().enumerate() {
                linkages.read(lane, Vec2::ZERO, states);
                *error += self.squares(states, &truth[index]);
                if let Some(states) = &restart {
                    linkages.fill_lane(lane, &self.linkage.tuned(tunings[lane]), Pose::ORIGIN, states);
                }
            }
        });
        let doubted = |(tuning, error): (Tuning, f32)| {
            let factors = [tuning.stiffness, tuning.damping, tuning.drag];
            (error * (1.0 + DOUBT * factors.iter().map(|factor| factor.ln().powi(2)).sum::<f32>()), tuning)
        };
        let finite = tunings.into_iter().zip(errors).map(doubted).filter(|(error, _)| error.is_finite());
        finite
            .min_by(|first, second| first.0.total_cmp(&second.0))
            .map_or(tuning_at(0.0), |(_, tuning)| tuning)
    }
}
