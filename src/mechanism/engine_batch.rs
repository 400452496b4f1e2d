//! Copies of an actuated mechanism in one private world of a real engine, which steps many more cheaply than one.

use super::tree::Tree;

pub(crate) trait BatchMaker: std::fmt::Debug + Send + Sync {
    /// Any tree that is placed in the engine batch must have the same joints and drives as this one.
    fn batch(&self, tree: &Tree, pace: Pace, copies: usize) -> Box<dyn EngineBatch>;

    /// Whether a copy's tick depends on more than its state and its actions, so that it should keep its place.
    fn has_memory(&self) -> bool;

    /// A tick so short that it shows the accelerations at one point.
    fn instant(&self, pace: Pace) -> Pace;

    /// The seconds by which the rates that an engine batch gives are older than its positions.
    fn lag(&self, pace: Pace) -> f32;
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

    /// Sets a copy's actions. `pushes` is empty, or has a force for each coordinate. That of an angle turns its
    /// body alone, with no reaction on the parent.
    fn drive(&mut self, copy: usize, actions: &[f32], pushes: &[f32]);

    /// One tick of every copy.
    fn step(&mut self);

    /// NaN if the engine has given up on the copy.
    fn read(&self, copy: usize, state: &mut [f32]);
}
