//! Copies of an actuated mechanism in one private world of a real engine, which steps many more cheaply than one.

use super::tree::Tree;

/// Drag is held over each of the engine's steps, which is close while it takes at most this share of a speed.
const MOST_DRAG_IN_A_STEP: f32 = 0.07;

pub(crate) trait FleetMaker: std::fmt::Debug + Send + Sync {
    /// Any tree that is placed in the fleet must have the same joints and drives as this one.
    fn fleet(&self, tree: &Tree, pace: Pace, copies: usize) -> Box<dyn Fleet>;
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

impl Pace {
    /// At least `substeps` in all, in as few steps as the drag on any of these trees allows.
    pub fn of(seconds: f32, substeps: usize, trees: &[Tree]) -> Self {
        let limbs = trees.iter().flat_map(|tree| &tree.limbs);
        let rates = limbs.flat_map(|limb| {
            [limb.drag.along / limb.mass, limb.drag.across / limb.mass, limb.drag.turning / limb.inertia]
        });
        let steps = ((rates.fold(0.0, f32::max) * seconds / MOST_DRAG_IN_A_STEP).ceil() as usize).max(1);
        let depths = trees
            .iter()
            .take(1)
            .flat_map(|tree| (0..tree.limbs.len()).map(|limb| tree.lineage(limb).count()));
        // An impulse travels one joint along a chain in each pass.
        let passes = depths.fold(2, usize::max) - 1;
        Self { seconds, steps, substeps: substeps.div_ceil(steps), passes }
    }

    pub fn substep_seconds(self) -> f32 {
        self.seconds / (self.steps * self.substeps) as f32
    }
}

pub(crate) trait Fleet: Send + Sync {
    fn place(&mut self, copy: usize, tree: &Tree, state: &[f32]);

    /// Sets a copy's actions. `pushes` is empty, or has a force for each coordinate. That of an angle turns its
    /// body alone, with no reaction on the parent.
    fn drive(&mut self, copy: usize, actions: &[f32], pushes: &[f32]);

    /// One tick of every copy.
    fn step(&mut self);

    /// NaN if the engine has given up on the copy.
    fn read(&self, copy: usize, state: &mut [f32]);
}
