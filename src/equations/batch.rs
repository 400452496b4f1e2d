//! The equations in an engine's place, for those who only ask how the mechanism moves where nothing is in its way.

use std::sync::Arc;

use super::{Equations, Variant, Workspace};
use crate::base::simd::{Lanes, ZERO, set_lane};
use crate::mechanism::described::Described;
use crate::mechanism::engine_batch::{BatchMaker, EngineBatch, Pace};
use crate::mechanism::tree::Tree;

#[derive(Debug)]
pub(crate) struct FromEquations(pub Arc<Described>);

impl BatchMaker for FromEquations {
    fn batch(&self, tree: &Tree, pace: Pace, _: usize) -> Box<dyn EngineBatch> {
        Box::new(Unbound {
            equations: Equations::new(&self.0, tree, Variant { pace, mujoco_share: 0.0, is_unbound: true }),
            work: Workspace::default(),
            rows: vec![ZERO; self.0.rows],
            pushes: vec![ZERO; tree.coordinates()],
            next: vec![ZERO; 2 * tree.coordinates()],
        })
    }
}

/// Each copy is a lane, whose tree follows from its inputs.
struct Unbound {
    equations: Equations,
    work: Workspace,
    rows: Vec<Lanes>,
    pushes: Vec<Lanes>,
    next: Vec<Lanes>,
}

impl EngineBatch for Unbound {
    fn place(&mut self, copy: usize, _: &Tree, state: &[f32]) {
        set_lane(&mut self.rows, copy, state);
    }

    fn drive(&mut self, copy: usize, inputs: &[f32], pushes: &[f32]) {
        set_lane(&mut self.rows[self.next.len()..], copy, inputs);
        set_lane(&mut self.pushes, copy, pushes);
    }

    fn step(&mut self) {
        self.equations.tick(&self.rows, &self.pushes, &mut self.work, &mut self.next);
        self.rows[..self.next.len()].copy_from_slice(&self.next);
    }

    fn read(&self, copy: usize, state: &mut [f32]) {
        state.iter_mut().zip(&self.next).for_each(|(value, row)| *value = row.0[copy]);
    }
}
