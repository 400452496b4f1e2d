//! Copies of an actuated mechanism in one private world of a real engine, which steps many more cheaply than one.

use super::tree::Tree;

/// A mechanism whose state is past this has blown up.
pub(crate) const LARGEST_STATE: f32 = 1e9;

pub(crate) trait BatchMaker: std::fmt::Debug + Send + Sync {
    /// Of at most 64 copies. Any tree that is placed in it must have the same joints, drives and shapes as this one.
    fn batch(&self, tree: &Tree, pace: Pace, copies: usize) -> Box<dyn EngineBatch>;

    /// Whether a copy's tick depends on more than its state and its actions, so that it should keep its place.
    fn has_memory(&self) -> bool {
        false
    }

    /// A tick so short that it shows the accelerations at one point.
    fn instant(&self, pace: Pace) -> Pace {
        Pace { seconds: pace.seconds / (8 * pace.steps) as f32, steps: 1, ..pace }
    }

    /// The seconds by which the rates that an engine batch gives are older than its positions.
    fn lag(&self, _: Pace) -> f32 {
        0.0
    }
}

/// How an engine takes one tick.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Pace {
    pub seconds: f32,
    /// The steps in a tick. Forces are worked out anew for each.
    pub steps: usize,
    /// The solver's substeps in each of those.
    pub substeps: usize,
    /// How often it goes over the joints in each substep.
    pub passes: usize,
}

pub(crate) trait EngineBatch: Send + Sync {
    fn place(&mut self, copy: usize, tree: &Tree, state: &[f32]);

    /// Has a copy take the next tick. `inputs` are its rows after the state, at least the actions and the parameters.
    /// `pushes` is empty, or has a force for each coordinate. That of an angle turns its body alone, with no reaction on
    /// the parent.
    fn drive(&mut self, copy: usize, inputs: &[f32], pushes: &[f32]);

    /// One tick of every copy.
    fn step(&mut self);

    /// NaN if the engine has given up on the copy. Any room after the state gets the mean force of contact on each limb.
    fn read(&self, copy: usize, state: &mut [f32]);
}
