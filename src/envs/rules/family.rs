//! A mechanism whose numbers may depend on an environment's parameters, and what can step it.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use crate::base::simd::Lanes;
use crate::equations::{Equations, FromEquations, Variant};
use crate::expression::Program;
use crate::mechanism::described::Described;
use crate::mechanism::engine_batch::{BatchMaker, Pace};
use crate::mechanism::tree::Tree;
use crate::rl::Ink;

#[derive(Debug)]
pub(crate) struct Family {
    pub typical: Tree,
    pub(in crate::envs) pacing: Pacing,
    pub batches: Box<dyn BatchMaker>,
    /// A game's own mechanism has none, and so no equations.
    pub described: Option<Arc<Described>>,
    /// Those that have been asked for.
    pub(in crate::envs) equations: Mutex<Vec<(Variant, Arc<Equations>)>>,
    /// The force of contact on each limb, if anything can touch.
    pub force_rows: Range<usize>,
    /// Gives each body's x, y and angle.
    pub(in crate::envs) poses: Program,
    /// What else there is to draw. The program gives the x and y of each stroke's ends.
    pub(in crate::envs) marks: (Vec<Ink>, Program),
}

/// How many steps the engine takes in a tick. Finding that takes a while, so it waits until it is needed.
#[derive(Debug)]
pub(in crate::envs) struct Pacing {
    pub pace: Pace,
    /// Whether that is the pace to take, and not only the first to try.
    pub is_given: bool,
    /// A block of starts that includes the extremes of every draw. A game's own engine is not checked, and has none.
    pub trial_rows: Vec<Lanes>,
    pub time_limit: u32,
    /// The pace, and what is wrong with it.
    pub checked: OnceLock<(Pace, Option<String>)>,
}

/// A block whose every environment has this column.
pub(in crate::envs) fn spread(column: &[f32]) -> Vec<Lanes> {
    column.iter().copied().map(Lanes::all).collect()
}

impl Family {
    /// The tree of an environment with these rows, or at least its state and its inputs.
    pub fn tree_for(&self, column: &[f32]) -> Cow<'_, Tree> {
        self.trees_of(&spread(column))(0)
    }

    /// Gives the tree of each lane of a block.
    pub(in crate::envs) fn trees_of<'a>(
        &'a self,
        rows: &[Lanes],
    ) -> impl Fn(usize) -> Cow<'a, Tree> + use<'a> {
        let varies = |own: &&Described| {
            (0..own.numbers.outputs()).any(|output| own.numbers.constant(output).is_none())
        };
        let numbers = self.described.as_deref().filter(varies).map(|Described { tree, numbers, .. }| {
            (tree, numbers.run(rows, &[], &mut Vec::new()).iter().copied().collect::<Vec<Lanes>>())
        });
        move |lane| match &numbers {
            Some((tree, numbers)) => Cow::Owned(tree.map(|output| numbers[output].0[lane])),
            None => Cow::Borrowed(&self.typical),
        }
    }

    /// The share of the environments that the scene gives MuJoCo's law, if it has equations.
    pub fn mujoco_share(&self) -> Option<f32> {
        self.described.as_ref().map(|described| described.mujoco.map_or(0.0, |mujoco| mujoco.share))
    }

    pub(in crate::envs) fn equations(&self, pace: Pace, mujoco_share: f32) -> Option<Arc<Equations>> {
        let variant = Variant { pace, mujoco_share, is_unbound: false };
        let mut known = self.equations.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, equations)) = known.iter().find(|(own, _)| *own == variant) {
            return Some(equations.clone());
        }
        let equations = Arc::new(Equations::new(self.described.as_ref()?, &self.typical, variant));
        Some(known.push_mut((variant, equations)).1.clone())
    }

    /// Its equations with nothing in the way.
    pub(in crate::envs) fn unbound(&self) -> Option<FromEquations> {
        self.described.clone().map(FromEquations)
    }

    /// Why it is no use to try a Koopman model.
    pub fn beyond_models(&self) -> Option<&'static str> {
        match self.described.as_deref()? {
            _ if self.typical.has_contacts() => {
                Some("its shapes can touch, and no Koopman model carries contact")
            }
            Described { has_written_forces: true, .. } => Some("its `forces` may be anything"),
            Described { mujoco: Some(_), .. } => Some("it asks for MuJoCo's law"),
            _ => None,
        }
    }
}
