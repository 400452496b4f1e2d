//! One prop in its twin: where it comes to rest, and how easily it gives.

use std::f32::consts::{PI, TAU};
use std::sync::Arc;

use bevy::prelude::*;

use crate::koopman::step::kernel::wrap;
use crate::props::blueprint::{Blueprint, Body};
use crate::props::engine::{Obstacle, Twin};
use crate::props::experience::InputScale;
use crate::props::plane::{BodyState, Force, Pose, Turn};
use crate::props::shiver::Steadier;
use crate::props::skeleton::{BodyLanes, Skeleton};

pub(in crate::props) type TwinMaker = fn(&Blueprint, f32, Pose, &[BodyState]) -> Box<dyn Twin>;

/// Extra damping, and the seconds for which it is tried: strong for quick props, weak for slow ones.
const SETTLING: [(f32, f32); 4] = [(6.0, 2.0), (3.0, 4.0), (1.5, 10.0), (0.6, 30.0)];
/// A motor that has not made two turns in this many seconds is taken to have stalled.
const LONGEST_TURNS: f32 = 120.0;
/// It shivers if its velocities at rest are this many tolerances a second off the way that it moves.
const SHIVERS: f32 = 1.5;

pub(in crate::props) struct Specimen {
    pub blueprint: Arc<Blueprint>,
    pub skeleton: Skeleton,
    pub input_scale: InputScale,
    pub tolerance: f32,
    pub step: f32,
    /// The coordinates at rest, or their means if a motor keeps it going.
    pub rest: Vec<f32>,
    /// The angles that a motor turns without end.
    pub turning: Vec<usize>,
    /// How far it gives under an acceleration, in seconds squared.
    pub compliance: f32,
    /// Set if its solver never lets it be still.
    pub shivering: Option<Shivering>,
    twin: TwinMaker,
}

pub(in crate::props) struct Shivering {
    pub substeps: f32,
    /// At some moment of its rest.
    sample: Vec<f32>,
}

/// A specimen's twin, and what it is doing.
pub(super) struct TwinRun<'a> {
    specimen: &'a Specimen,
    twin: Box<dyn Twin>,
    step: f32,
    forces: Vec<Force>,
    pub frame: BodyState,
    pub states: Vec<BodyState>,
    coordinates: Vec<f32>,
    pub steadier: Steadier,
}

impl TwinRun<'_> {
    /// One step under a list of forces, with the frame moving at these velocities.
    pub fn step(&mut self, linear: Vec2, angular: f32, forces: &[f32]) {
        self.forces.clear();
        self.forces.extend(self.specimen.input_scale.forces(self.frame.pose.turn, forces));
        let Pose { position, turn } = self.frame.pose;
        let turn = if angular == 0.0 { turn } else { Turn::by(turn.angle() + angular * self.step) };
        self.frame =
            BodyState { pose: Pose { position: position + linear * self.step, turn }, linear, angular };
        self.twin.step(self.frame.pose, &self.forces);
        self.twin.read(&mut self.states);
        self.specimen.read(
            (&self.frame, &self.states),
            (&mut self.steadier, self.step),
            &mut self.coordinates,
        );
    }

    pub fn coast(&mut self) {
        self.step(Vec2::ZERO, 0.0, &[0.0; 3 * crate::base::limits::PROP_BODIES as usize]);
    }

    pub fn change_velocities(&mut self, change: impl FnMut((usize, &mut BodyState))) {
        self.states.iter_mut().enumerate().for_each(change);
        self.twin.set_velocities(&self.states);
    }

    /// How far the coordinates were from rest after the last step.
    pub fn deviation(&self, deviation: &mut Vec<f32>) {
        deviation.clone_from(&self.coordinates);
        self.specimen.subtract_rest(deviation);
    }

    /// The farthest that any body is from itself in `others`.
    pub fn distance_from(&self, others: &[BodyState]) -> f32 {
        let bodies = self.states.iter().zip(others).zip(&self.specimen.blueprint.bodies);
        bodies.map(|((own, other), body)| own.pose.distance(other.pose, body.radius)).fold(0.0, f32::max)
    }
}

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
            let sample = bench.steadier.shiver;
            specimen.shivering.iter_mut().for_each(|shivering| shivering.sample.clone_from(&sample));
        }
        specimen.compliance = specimen.find_compliance();
        let finite = specimen.rest.iter().all(|value| value.is_finite());
        if finite { Ok(specimen) } else { Err(Obstacle::NotFinite) }
    }

    pub fn steps_in(&self, seconds: f32) -> usize {
        ((seconds / self.step).ceil() as usize).clamp(1, 1 << 20)
    }

    /// Its slowest swing, in radians a second, within what a player can see.
    pub fn frequency(&self) -> f32 {
        self.compliance.sqrt().recip().clamp(1.0, 15.0)
    }

    /// A force input that would move it by much less than the tolerance.
    pub fn negligible_push(&self) -> f32 {
        0.1 * self.tolerance / (self.compliance * self.skeleton.size)
    }

    /// Its coordinates, without any shivering. `elapsed` is the time since `steadier` last saw it.
    pub fn read(
        &self,
        (frame, states): (&BodyState, &[BodyState]),
        (steadier, elapsed): (&mut Steadier, f32),
        coordinates: &mut Vec<f32>,
    ) {
        self.skeleton.read(frame, states, coordinates);
        if let Some(shivering) = &self.shivering {
            steadier.steady(&self.skeleton, (elapsed / shivering.substeps, elapsed), coordinates);
        }
    }

    pub fn subtract_rest(&self, deviation: &mut [f32]) {
        for (index, (value, rest)) in deviation.iter_mut().zip(&self.rest).enumerate() {
            *value = if self.skeleton.is_angle(index) { wrap(*value - rest) } else { *value - rest };
        }
    }

    /// Places the bodies at a deviation from rest, in a frame that stands still.
    pub fn place(&self, deviation: impl Fn(usize) -> f32, placed: &mut Vec<BodyLanes<1>>) {
        self.skeleton.place(&self.still_frame(), |index| self.rest[index] + deviation(index), placed);
    }

    pub(super) fn still_frame(&self) -> BodyState {
        BodyState { pose: Pose { position: Vec2::ZERO, turn: Turn::by(self.blueprint.tilt) }, ..default() }
    }

    /// A fresh twin at a deviation from rest.
    pub(super) fn bench(&self, step: f32, deviation: impl Fn(usize) -> f32) -> TwinRun<'_> {
        let (frame, mut placed) = (self.still_frame(), Vec::new());
        let shiver = self.shivering.as_ref().map_or(&[][..], |shivering| &shivering.sample);
        self.place(|index| deviation(index) + shiver.get(index).unwrap_or(&0.0), &mut placed);
        let states: Vec<_> = placed.iter().map(|body| body.get(0)).collect();
        let twin = (self.twin)(&self.blueprint, step, frame.pose, &states);
        let coordinates = self.rest.iter().enumerate().map(|(index, rest)| rest + deviation(index)).collect();
        TwinRun {
            specimen: self,
            twin,
            step,
            forces: Vec::new(),
            frame,
            states,
            coordinates,
            steadier: default(),
        }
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
                let turns =
                    |&body: &usize| turned[body].abs() > TAU && !self.blueprint.joints[body].axes[2].locked;
                let turning: Vec<usize> = (0..turned.len()).filter(turns).map(|body| 3 * body + 2).collect();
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
