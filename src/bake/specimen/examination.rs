//! Finds where a prop comes to rest, and how easily it gives.

use std::f32::consts::{PI, TAU};
use std::sync::Arc;

use bevy::math::Vec2;

use super::{Shivering, Specimen, TwinRun};
use crate::bake::influences::InputScale;
use crate::bake::obstacle::Obstacle;
use crate::koopman::step::kernel::wrap;
use crate::mechanism::blueprint::{Blueprint, Body};
use crate::mechanism::layout::ANGLE;
use crate::mechanism::plane::BodyState;
use crate::mechanism::skeleton::Skeleton;
use crate::mechanism::twin::TwinMaker;

/// Extra damping, and the seconds for which it is tried: strong for quick props, weak for slow ones.
const SETTLING: [(f32, f32); 4] = [(6.0, 2.0), (3.0, 4.0), (1.5, 10.0), (0.6, 30.0)];
/// A motor that has not made two turns in this many seconds is taken to have stalled.
const LONGEST_TURNS: f32 = 120.0;
/// It shivers if its velocities at rest are this many tolerances a second off the way that it moves.
const SHIVERS: f32 = 1.5;

impl Specimen {
    /// `start` holds the coordinates in which the game has the prop, which decide among its rests.
    pub fn examine(
        blueprint: Arc<Blueprint>,
        start: &[f32],
        tolerance: f32,
        step: f32,
        twin: TwinMaker,
    ) -> Result<Self, Obstacle> {
        let skeleton = Skeleton::of(&blueprint);
        let input_scale = InputScale::new(&blueprint, skeleton.size);
        let (rest, turning) = (start.to_vec(), Vec::new());
        let mut specimen = Self {
            blueprint,
            skeleton,
            input_scale,
            tolerance,
            step,
            rest,
            turning,
            compliance: 0.0,
            shivering: None,
            twin,
        };
        specimen.settle()?;
        specimen.shivering = specimen.find_shivering();
        if specimen.shivering.is_some() {
            specimen.settle()?;
            let mut bench = specimen.bench(step, |_| 0.0);
            (0..specimen.steps_in(0.5)).for_each(|_| bench.coast());
            let sample = bench.shiver_filter.shiver;
            specimen.shivering.iter_mut().for_each(|shivering| shivering.sample.clone_from(&sample));
        }
        specimen.compliance = specimen.find_compliance();
        let finite = specimen.rest.iter().all(|value| value.is_finite());
        if finite { Ok(specimen) } else { Err(Obstacle::NotFinite) }
    }

    fn settle(&mut self) -> Result<(), Obstacle> {
        match self.blueprint.is_driven().then(|| self.find_cycle()).flatten() {
            Some((mean, turning)) => (self.rest, self.turning) = (mean, turning),
            None => self.rest = self.find_rest()?,
        }
        Ok(())
    }

    /// A nudge, lest it stay balanced on its head.
    fn nudged(&self) -> TwinRun<'_> {
        let mut bench = self.bench(self.step, |_| 0.0);
        let nudge = Vec2::new(1.0, 0.7) * self.tolerance.min(0.05 * self.skeleton.size);
        bench.change_velocities(|(_, state)| (state.linear, state.angular) = (nudge, 0.0));
        bench
    }

    fn find_shivering(&self) -> Option<Shivering> {
        let mut bench = self.nudged();
        let (substeps, steps) = (bench.twin.position_substeps()? as f32, self.steps_in(1.0));
        (0..2 * steps).for_each(|_| bench.coast());
        let mismatch = |_| {
            let before = bench.states.clone();
            bench.coast();
            let bodies = before.iter().zip(&bench.states).zip(&self.blueprint.bodies);
            let of = |((before, after), body): ((&BodyState, &BodyState), &Body)| {
                (BodyState::between(before.pose, after.pose, self.step).angular - after.angular).abs()
                    * body.radius
            };
            bodies.map(of).fold(0.0, f32::max)
        };
        let mean = (0..steps).map(mismatch).sum::<f32>() / steps as f32;
        (mean > SHIVERS * self.tolerance).then_some(Shivering { substeps, sample: Vec::new() })
    }

    fn find_rest(&self) -> Result<Vec<f32>, Obstacle> {
        let mut bench = self.nudged();
        let stages = SETTLING
            .iter()
            .flat_map(|&(damping, seconds)| std::iter::repeat_n(damping, (2.0 * seconds) as usize));
        let mut calm = 0;
        for damping in stages {
            let before = bench.states.clone();
            for _ in 0..self.steps_in(0.5) {
                bench.coast();
                let kept = (-damping * self.step).exp();
                bench.change_velocities(|(_, state)| {
                    (state.linear, state.angular) = (kept * state.linear, kept * state.angular)
                });
            }
            calm = if bench.distance_from(&before) < self.tolerance / 200.0 { calm + 1 } else { 0 };
            if calm == 2 {
                break;
            }
        }
        // The extra damping changed how far the joints stretch, so it must settle once more.
        for tries_left in (0..8).rev() {
            let (before, mut mean, mut farthest) = (bench.states.clone(), Mean::default(), 0.0);
            let steps = self.steps_in(1.5);
            for step in 0..steps {
                bench.coast();
                mean.add(&bench, (PI * (step as f32 + 0.5) / steps as f32).sin().powi(2));
                farthest = bench.distance_from(&before).max(farthest);
            }
            // Some solvers never stop shivering. Whether a model can ignore that, its check decides.
            if farthest < self.tolerance * if tries_left > 0 { 0.25 } else { 2.0 } {
                return Ok(mean.finish());
            }
        }
        Err(Obstacle::Restless)
    }

    /// The mean coordinates over whole turns, and the angles that turn. `None` if none does.
    fn find_cycle(&self) -> Option<(Vec<f32>, Vec<usize>)> {
        let mut bench = self.bench(self.step, |_| 0.0);
        (0..self.steps_in(12.0)).for_each(|_| bench.coast());
        let (mut mean, mut turned) = (Mean::default(), vec![0.0; bench.states.len()]);
        let mut angles: Vec<f32> = bench.states.iter().map(|state| state.pose.turn.angle()).collect();
        for _ in 0..self.steps_in(LONGEST_TURNS) {
            bench.coast();
            mean.add(&bench, 1.0);
            for ((turned, angle), state) in turned.iter_mut().zip(&mut angles).zip(&bench.states) {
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
        let (size, bodies) = (self.skeleton.size, &self.blueprint.bodies);
        let acceleration = 0.05 * self.blueprint.weight().max(3.0 * size);
        let unit = self.blueprint.mean_mass() * size * (bodies.len() as f32).sqrt();
        let farthest = |direction: Vec2| {
            let push = |mass: f32| (direction * acceleration * mass / unit).extend(0.0).to_array();
            let forces: Vec<f32> = bodies.iter().flat_map(|body| push(body.mass)).collect();
            let [mut pushed, mut alone] = [(); 2].map(|()| self.bench(self.step, |_| 0.0));
            let step = |_| {
                pushed.step(Vec2::ZERO, 0.0, &forces);
                if !self.turning.is_empty() {
                    alone.coast();
                }
                pushed.distance_from(&alone.states)
            };
            (0..self.steps_in(1.25)).map(step).fold(0.0, f32::max)
        };
        // A sudden push takes it twice as far as it will settle.
        (0.5 * farthest(Vec2::X).max(farthest(Vec2::Y)) / acceleration).max(1e-4)
    }
}

/// A weighted mean of a bench's coordinates.
#[derive(Default)]
struct Mean {
    first: Vec<f32>,
    sums: Vec<f64>,
    weight: f64,
}

impl Mean {
    fn add(&mut self, bench: &TwinRun, weight: f32) {
        let (skeleton, coordinates) = (&bench.specimen.skeleton, &bench.coordinates);
        if self.first.is_empty() {
            (self.first, self.sums) = (coordinates.clone(), vec![0.0; coordinates.len()]);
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
