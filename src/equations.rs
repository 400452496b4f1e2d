//! A scene's equations of motion, in joint coordinates, for 64 environments at once.
//!
//! The solver is written for trees in space, on [`Value`](crate::expression::Value)s. Running it once for a scene leaves
//! a program for each stage, from which all that is zero in that scene has dropped out: in the plane, most of it.

mod batch;
mod constraints;
mod dynamics;
mod laws;
mod links;
mod sites;
mod stages;
mod tracer;

use std::ops::Range;
use std::sync::Arc;

use crate::base::simd::{Lanes, ZERO, vectorised};
use crate::expression::Program;
use crate::mechanism::described::Described;
use crate::mechanism::engine_batch::Pace;
pub(crate) use batch::FromEquations;
use constraints::Constraint;

/// The sweeps over the constraints in a tick's first step, and in the others, which start from the last one's impulses.
const SWEEPS: [usize; 2] = [8, 2];

/// What a scene's equations include.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Variant {
    pub pace: Pace,
    /// The share of the lanes that have MuJoCo's law of contact, and not Rapier's.
    pub mujoco_share: f32,
    /// With no limits and no contacts, and with a push on each coordinate.
    pub is_unbound: bool,
}

#[derive(Debug)]
pub(crate) struct Equations {
    described: Arc<Described>,
    steps: usize,
    programs: Vec<Program>,
    stages: Stages,
    constraints: Vec<Constraint>,
    /// The cells that hold the state at a step's middle, and then the time.
    midpoint: Range<usize>,
    /// The cells that end up with the next state, and then the force of contact on each limb.
    results: Range<usize>,
    /// 1 where a lane has MuJoCo's law.
    is_soft: Lanes,
}

/// The index of each stage's program.
#[derive(Clone, Copy, Debug)]
struct Stages {
    begin: usize,
    drift: usize,
    accelerate: usize,
    /// Only if there are constraints with Rapier's law.
    note_travel: Option<usize>,
    /// Only if nothing can touch, since the gains of a blow foretell nothing.
    trial: Option<usize>,
    kick: usize,
    finish: usize,
}

/// What the equations work in. Nothing in it lasts from one tick to the next.
#[derive(Default)]
pub(crate) struct Workspace {
    cells: Vec<Lanes>,
    /// The tree's numbers, the loads, the lanes' laws and the pushes.
    given: Vec<Lanes>,
    registers: Vec<Lanes>,
    /// Whether some lane is near each constraint. Those that none is near cost nothing.
    is_near: Vec<bool>,
}

impl Equations {
    /// Takes one tick from a block's rows. `next` gets the state, and in any room after that the force on each limb.
    pub fn tick(&self, rows: &[Lanes], pushes: &[Lanes], work: &mut Workspace, next: &mut [Lanes]) {
        let Stages { begin, trial, kick, finish, .. } = self.stages;
        self.receive(rows, pushes, work);
        self.run(begin, rows, work);
        for (step, last_stage) in trial.into_iter().chain(std::iter::repeat_n(kick, self.steps)).enumerate() {
            self.run(self.stages.drift, rows, work);
            self.work_out_loads(rows, work);
            self.run(self.stages.accelerate, rows, work);
            self.solve_constraints(step == 0, rows, work);
            self.run(last_stage, rows, work);
        }
        self.run(finish, rows, work);
        let count = next.len().min(self.results.len());
        next[..count].copy_from_slice(&work.cells[self.results.clone()][..count]);
    }

    fn run(&self, stage: usize, rows: &[Lanes], work: &mut Workspace) {
        self.programs[stage].run(rows, &work.given, &mut work.cells);
    }

    fn receive(&self, rows: &[Lanes], pushes: &[Lanes], work: &mut Workspace) {
        let Described { numbers, loads, .. } = &*self.described;
        work.given.resize(numbers.outputs() + loads.outputs(), ZERO);
        work.given.extend([self.is_soft].iter().chain(pushes));
        numbers.run_varying(rows, &[], &mut work.registers, &mut work.given);
        // So that the first step finds no impulse left over.
        work.is_near.clear();
        work.is_near.resize(self.constraints.len(), true);
    }

    fn work_out_loads(&self, rows: &[Lanes], work: &mut Workspace) {
        let Described { numbers, loads, .. } = &*self.described;
        let midpoint = &work.cells[self.midpoint.clone()];
        loads.run_varying(rows, midpoint, &mut work.registers, &mut work.given[numbers.outputs()..]);
    }

    /// By projected Gauss–Seidel.
    fn solve_constraints(&self, is_first: bool, rows: &[Lanes], work: &mut Workspace) {
        let Some(first) = self.constraints.first() else { return };
        vectorised(
            self.programs[first.prepare].arch,
            #[inline(always)]
            || {
                for (constraint, is_near) in self.constraints.iter().zip(&mut work.is_near) {
                    let was_near = std::mem::replace(is_near, work.cells[constraint.near].is_any());
                    if was_near && (!*is_near || is_first) {
                        work.cells[constraint.impulses.clone()].fill(ZERO);
                    }
                }
            },
        );
        let run_each = |stage: fn(&Constraint) -> usize, work: &mut Workspace| {
            for (index, constraint) in self.constraints.iter().enumerate() {
                if work.is_near[index] {
                    self.run(stage(constraint), rows, work);
                }
            }
        };
        run_each(|constraint| constraint.prepare, work);
        // Without contacts sweeps are cheap, and a few would leave a rebound from the last step's blow.
        for _ in 1..SWEEPS[usize::from(!is_first && self.stages.trial.is_none())] {
            run_each(|constraint| constraint.sweep, work);
        }
        if let Some(note_travel) = self.stages.note_travel {
            self.run(note_travel, rows, work);
            run_each(|constraint| constraint.push_out, work);
        }
        run_each(|constraint| constraint.last_sweep, work);
    }
}
