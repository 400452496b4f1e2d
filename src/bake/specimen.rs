//! One prop in its twin.

mod examination;

use std::sync::Arc;

use bevy::math::Vec2;
use serde::{Deserialize, Serialize};

use super::influences::InputScale;
use super::solver_jitter::{BodyJitter, JitterFilter};
use crate::base::limits;
use crate::base::simd::wrap;
use crate::mechanism::blueprint::Blueprint;
use crate::mechanism::layout::AXES;
use crate::mechanism::plane::{BodyState, Force, Pose, Turn};
use crate::mechanism::skeleton::{BodyLanes, Skeleton};
use crate::mechanism::twin::{Twin, TwinMaker};

/// No stretch of time takes more steps than this, however odd the step.
const MAX_STEPS: usize = 1 << 20;
/// In radians a second: the swings that a player can see as such.
const SLOWEST_SWING: f32 = 1.0;
const FASTEST_SWING: f32 = 15.0;
/// A force that moves a prop by this share of the tolerance cannot be seen.
const NEGLIGIBLE_MOTION: f32 = 0.1;

pub(crate) struct Specimen {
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
    pub solver_jitter: Option<SolverJitter>,
    make_twin: TwinMaker,
}

/// What examining a specimen found, to be stored.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Findings {
    pub tolerance: f32,
    rest: Vec<f32>,
    turning: Vec<usize>,
    compliance: f32,
    #[serde(rename = "shivering")]
    solver_jitter: Option<SolverJitter>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SolverJitter {
    pub substeps: f32,
    /// At some moment of its rest.
    sample: Vec<f32>,
}

/// A specimen's twin, and what it is doing.
pub(super) struct TwinRun<'a> {
    specimen: &'a Specimen,
    engine: Box<dyn Twin>,
    step: f32,
    forces: Vec<Force>,
    pub frame: BodyState,
    pub states: Vec<BodyState>,
    coordinates: Vec<f32>,
    pub jitter_filter: JitterFilter,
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
        self.engine.step(self.frame.pose, &self.forces);
        self.engine.read(&mut self.states);
        self.specimen.read(
            &self.frame,
            &self.states,
            &mut self.jitter_filter,
            self.step,
            &mut self.coordinates,
        );
    }

    pub fn coast(&mut self) {
        self.step(Vec2::ZERO, 0.0, &[0.0; AXES * limits::PROP_BODIES as usize]);
    }

    pub fn change_velocities(&mut self, mut change: impl FnMut(usize, &mut BodyState)) {
        self.states.iter_mut().enumerate().for_each(|(body, state)| change(body, state));
        self.engine.set_velocities(&self.states);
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
    /// `None` if the findings are not of such a prop.
    pub fn restored(
        blueprint: Arc<Blueprint>,
        findings: Findings,
        step: f32,
        make_twin: TwinMaker,
    ) -> Option<Self> {
        let Findings { tolerance, rest, turning, compliance, solver_jitter } = findings;
        let skeleton = Skeleton::of(&blueprint);
        let input_scale = InputScale::new(&blueprint, skeleton.size);
        let fits = rest.len() == skeleton.layout().rows();
        fits.then_some(Self {
            blueprint,
            skeleton,
            input_scale,
            tolerance,
            step,
            rest,
            turning,
            compliance,
            solver_jitter,
            make_twin,
        })
    }

    pub fn findings(&self) -> Findings {
        Findings {
            tolerance: self.tolerance,
            rest: self.rest.clone(),
            turning: self.turning.clone(),
            compliance: self.compliance,
            solver_jitter: self.solver_jitter.clone(),
        }
    }

    pub fn steps_in(&self, seconds: f32) -> usize {
        ((seconds / self.step).ceil() as usize).clamp(1, MAX_STEPS)
    }

    /// Its slowest swing, in radians a second, within what a player can see.
    pub fn frequency(&self) -> f32 {
        self.compliance.sqrt().recip().clamp(SLOWEST_SWING, FASTEST_SWING)
    }

    /// A force input that would move it by much less than the tolerance.
    pub fn negligible_push(&self) -> f32 {
        NEGLIGIBLE_MOTION * self.tolerance / (self.compliance * self.skeleton.size)
    }

    /// Its coordinates, without any jittering. `elapsed` is the time since `jitter_filter` last saw it.
    pub fn read(
        &self,
        frame: &BodyState,
        states: &[BodyState],
        jitter_filter: &mut JitterFilter,
        elapsed: f32,
        coordinates: &mut Vec<f32>,
    ) {
        self.skeleton.read(frame, states, coordinates);
        if let Some(solver_jitter) = &self.solver_jitter {
            jitter_filter.steady(&self.skeleton, elapsed / solver_jitter.substeps, elapsed, coordinates);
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
        BodyState {
            pose: Pose { position: Vec2::ZERO, turn: Turn::by(self.blueprint.tilt) },
            ..BodyState::default()
        }
    }

    /// A fresh twin at a deviation from rest.
    pub(super) fn start_twin(&self, step: f32, deviation: impl Fn(usize) -> f32) -> TwinRun<'_> {
        let frame = self.still_frame();
        let mut placed = Vec::new();
        let jitter = self.solver_jitter.as_ref().map_or(&[][..], |solver_jitter| &solver_jitter.sample);
        let sample = |row: usize| jitter.get(row).copied().unwrap_or(0.0);
        let offset = |row: usize| if row < self.skeleton.positions() { sample(row) } else { 0.0 };
        self.place(|row| deviation(row) + offset(row), &mut placed);
        let mut states: Vec<_> = placed.iter().map(|body| body.get(0)).collect();
        if !jitter.is_empty() {
            BodyJitter::add(&BodyJitter::all(&self.skeleton, |row| self.rest[row], sample), &mut states);
        }
        let engine = (self.make_twin)(&self.blueprint, step, frame.pose, &states);
        let coordinates = self.rest.iter().enumerate().map(|(index, rest)| rest + deviation(index)).collect();
        TwinRun {
            specimen: self,
            engine,
            step,
            forces: Vec::new(),
            frame,
            states,
            coordinates,
            jitter_filter: JitterFilter::default(),
        }
    }
}
