//! Finds where a prop comes to rest, and how easily it gives.

use std::f32::consts::{PI, TAU};
use std::sync::Arc;

use bevy::math::Vec2;

use super::{Findings, SolverJitter, Specimen, TwinRun};
use crate::bake::obstacle::Obstacle;
use crate::base::simd::wrap;
use crate::mechanism::blueprint::{Blueprint, Body};
use crate::mechanism::layout::ANGLE;
use crate::mechanism::plane::BodyState;
use crate::mechanism::twin::TwinMaker;

/// Extra damping: strong for quick props, and then ever weaker for slow ones.
const SETTLING: [SettlingStage; 4] = [
    SettlingStage { damping: 6.0, rounds: 4 },
    SettlingStage { damping: 3.0, rounds: 8 },
    SettlingStage { damping: 1.5, rounds: 20 },
    SettlingStage { damping: 0.6, rounds: 60 },
];
/// The seconds in a round of settling.
const ROUND_SECONDS: f32 = 0.5;
/// A round is calm if no body moves by more than the tolerance over this.
const CALM_DIVISOR: f32 = 200.0;
/// One calm round could be the turning point of a slow swing.
const CALM_ROUNDS: usize = 2;
/// The rest is a mean over this many seconds without extra damping: about one swing.
const REST_SECONDS: f32 = 1.5;
const REST_TRIES: usize = 8;
/// It is at rest if it then stays within so many tolerances.
const AT_REST: f32 = 0.25;
/// The same on the last try. Some solvers never stop jittering, and a model's check decides whether that matters.
const NEARLY_AT_REST: f32 = 2.0;
/// A nudge is askew, so that it is along no axis of symmetry.
const NUDGE_DIRECTION: Vec2 = Vec2::new(1.0, 0.7);
/// It is a tolerance a second, and at most this share of the size, so that it picks no other rest.
const STRONGEST_NUDGE: f32 = 0.05;
/// The seconds that a fresh twin takes to start jittering.
const JITTER_ONSET: f32 = 0.5;
/// The seconds that a motor gets to come up to speed.
const SPIN_UP: f32 = 12.0;
/// A motor that has not made two turns in this many seconds is taken to have stalled.
const LONGEST_TURNS: f32 = 120.0;
/// It jitters if its velocities at rest are this many tolerances a second off the way that it moves.
const JITTERS: f32 = 1.5;
/// Compliance is measured with this share of its weight, which is gentle enough to be linear.
const PROBING_PUSH: f32 = 0.05;
/// In sizes a second squared. It stands in for the weight of a prop that has little or none.
const MIN_WEIGHT: f32 = 3.0;
/// Long enough for most props to reach the far end of a swing.
const PROBING_SECONDS: f32 = 1.25;
/// Compliance is divided by, so even a rigid prop has some.
const MIN_COMPLIANCE: f32 = 1e-4;

struct SettlingStage {
    damping: f32,
    rounds: usize,
}

impl Specimen {
    /// `start` holds the coordinates in which the game has the prop, which decide among its rests.
    pub fn examine(
        blueprint: Arc<Blueprint>,
        start: &[f32],
        tolerance: f32,
        step: f32,
        make_twin: TwinMaker,
    ) -> Result<Self, Obstacle> {
        let unexamined = Findings {
            tolerance,
            rest: start.to_vec(),
            turning: Vec::new(),
            compliance: 0.0,
            solver_jitter: None,
        };
        let mut specimen =
            Self::restored(blueprint, unexamined, step, make_twin).ok_or(Obstacle::NotFinite)?;
        specimen.settle()?;
        specimen.solver_jitter = specimen.find_solver_jitter();
        if specimen.solver_jitter.is_some() {
            specimen.settle()?;
            let mut twin = specimen.start_twin(step, |_| 0.0);
            (0..specimen.steps_in(JITTER_ONSET)).for_each(|_| twin.coast());
            let sample = twin.jitter_filter.jitter;
            specimen
                .solver_jitter
                .iter_mut()
                .for_each(|solver_jitter| solver_jitter.sample.clone_from(&sample));
        }
        specimen.compliance = specimen.find_compliance();
        let finite = specimen.rest.iter().all(|value| value.is_finite());
        if finite { Ok(specimen) } else { Err(Obstacle::NotFinite) }
    }

    fn settle(&mut self) -> Result<(), Obstacle> {
        match self.blueprint.is_driven().then(|| self.find_cycle()).flatten() {
            Some((mean, turning)) => {
                self.rest = mean;
                self.turning = turning;
            }
            None => self.rest = self.find_rest()?,
        }
        Ok(())
    }

    /// A nudge, lest it stay balanced on its head.
    fn nudged(&self) -> TwinRun<'_> {
        let mut twin = self.start_twin(self.step, |_| 0.0);
        let nudge = NUDGE_DIRECTION * self.tolerance.min(STRONGEST_NUDGE * self.skeleton.size);
        twin.change_velocities(|_, state| {
            state.linear = nudge;
            state.angular = 0.0;
        });
        twin
    }

    fn find_solver_jitter(&self) -> Option<SolverJitter> {
        let mut twin = self.nudged();
        let substeps = twin.engine.position_substeps()? as f32;
        let steps = self.steps_in(1.0);
        (0..2 * steps).for_each(|_| twin.coast());
        let mismatch = |_| {
            let before = twin.states.clone();
            twin.coast();
            let bodies = before.iter().zip(&twin.states).zip(&self.blueprint.bodies);
            let of = |((before, after), body): ((&BodyState, &BodyState), &Body)| {
                (BodyState::between(before.pose, after.pose, self.step).angular - after.angular).abs()
                    * body.radius
            };
            bodies.map(of).fold(0.0, f32::max)
        };
        let mean = (0..steps).map(mismatch).sum::<f32>() / steps as f32;
        (mean > JITTERS * self.tolerance).then_some(SolverJitter { substeps, sample: Vec::new() })
    }

    fn find_rest(&self) -> Result<Vec<f32>, Obstacle> {
        let mut twin = self.nudged();
        let stages = SETTLING.iter().flat_map(|stage| std::iter::repeat_n(stage.damping, stage.rounds));
        let mut calm = 0;
        for damping in stages {
            let before = twin.states.clone();
            for _ in 0..self.steps_in(ROUND_SECONDS) {
                twin.coast();
                let kept = (-damping * self.step).exp();
                twin.change_velocities(|_, state| {
                    state.linear *= kept;
                    state.angular *= kept;
                });
            }
            calm = if twin.distance_from(&before) < self.tolerance / CALM_DIVISOR { calm + 1 } else { 0 };
            if calm == CALM_ROUNDS {
                break;
            }
        }
        // The extra damping changed how far the joints stretch, so it must settle once more.
        for tries_left in (0..REST_TRIES).rev() {
            let before = twin.states.clone();
            let mut mean = Mean::default();
            let mut farthest = 0.0;
            let steps = self.steps_in(REST_SECONDS);
            for step in 0..steps {
                twin.coast();
                mean.add(&twin, (PI * (step as f32 + 0.5) / steps as f32).sin().powi(2));
                farthest = twin.distance_from(&before).max(farthest);
            }
            if farthest < self.tolerance * if tries_left > 0 { AT_REST } else { NEARLY_AT_REST } {
                return Ok(mean.finish());
            }
        }
        Err(Obstacle::Restless)
    }

    /// The mean coordinates over whole turns, and the angles that turn. `None` if none does.
    fn find_cycle(&self) -> Option<(Vec<f32>, Vec<usize>)> {
        let mut twin = self.start_twin(self.step, |_| 0.0);
        (0..self.steps_in(SPIN_UP)).for_each(|_| twin.coast());
        let mut mean = Mean::default();
        let mut turned = vec![0.0; twin.states.len()];
        let mut angles: Vec<f32> = twin.states.iter().map(|state| state.pose.turn.angle()).collect();
        for _ in 0..self.steps_in(LONGEST_TURNS) {
            twin.coast();
            mean.add(&twin, 1.0);
            for ((turned, angle), state) in turned.iter_mut().zip(&mut angles).zip(&twin.states) {
                let before = std::mem::replace(angle, state.pose.turn.angle());
                *turned += wrap(*angle - before);
            }
            if turned.iter().any(|angle: &f32| angle.abs() >= 2.0 * TAU) {
                let turns = |&body: &usize| {
                    turned[body].abs() > TAU && !self.blueprint.joints[body].axes[ANGLE].locked
                };
                let turning: Vec<usize> =
                    (0..turned.len()).filter(turns).map(|body| self.skeleton.layout().angle(body)).collect();
                let mut mean = mean.finish();
                turning.iter().for_each(|&angle| mean[angle] = 0.0);
                return Some((mean, turning));
            }
        }
        None
    }

    fn find_compliance(&self) -> f32 {
        let size = self.skeleton.size;
        let bodies = &self.blueprint.bodies;
        let acceleration = PROBING_PUSH * self.blueprint.weight().max(MIN_WEIGHT * size);
        let unit = self.blueprint.mean_mass() * size * (bodies.len() as f32).sqrt();
        let farthest = |direction: Vec2| {
            let push = |mass: f32| (direction * acceleration * mass / unit).extend(0.0).to_array();
            let forces: Vec<f32> = bodies.iter().flat_map(|body| push(body.mass)).collect();
            let [mut pushed, mut alone] = [(); 2].map(|()| self.start_twin(self.step, |_| 0.0));
            let step = |_| {
                pushed.step(Vec2::ZERO, 0.0, &forces);
                if !self.turning.is_empty() {
                    alone.coast();
                }
                pushed.distance_from(&alone.states)
            };
            (0..self.steps_in(PROBING_SECONDS)).map(step).fold(0.0, f32::max)
        };
        // A sudden push takes it twice as far as it will settle.
        (0.5 * farthest(Vec2::X).max(farthest(Vec2::Y)) / acceleration).max(MIN_COMPLIANCE)
    }
}

/// A weighted mean of a twin's coordinates.
#[derive(Default)]
struct Mean {
    first: Vec<f32>,
    sums: Vec<f64>,
    weight: f64,
}

impl Mean {
    fn add(&mut self, twin: &TwinRun, weight: f32) {
        let skeleton = &twin.specimen.skeleton;
        let coordinates = &twin.coordinates;
        if self.first.is_empty() {
            self.first = coordinates.clone();
            self.sums = vec![0.0; coordinates.len()];
        }
        for (index, sum) in self.sums.iter_mut().enumerate() {
            let offset = coordinates[index] - self.first[index];
            *sum += f64::from(weight * if skeleton.is_angle(index) { wrap(offset) } else { offset });
        }
        self.weight += f64::from(weight);
    }

    fn finish(self) -> Vec<f32> {
        self.first.iter().zip(self.sums).map(|(first, sum)| first + (sum / self.weight) as f32).collect()
    }
}
