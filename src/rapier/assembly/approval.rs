//! Which blueprints a model is known to hold for.
//!
//! A model comes with no blueprint. It is taken to be for the commonest one among the assemblies that
//! first get it. Any other has to show, on physics, that the model predicts it.

use std::marker::PhantomData;

use bevy::platform::collections::HashMap;
use bevy::prelude::*;

use crate::base::Background;
use crate::koopman::Model;
use crate::mechanism::blueprint::Description;
use crate::surrogate::KoopmanModel;
use crate::trajectory::Trajectories;

const CHECKED_STEPS: usize = 60;
/// A check counts if some variable's range is this share of its range in the training data.
const LIVELY: f64 = 0.08;
/// The error allowed where no `Learn` says.
pub(super) const TOLERANCE: f32 = 0.05;
/// Verdicts on more blueprints than this are forgotten, and had again if they are needed.
const MOST_VERDICTS: usize = 1_024;
/// An angle has no bounds under its own name, so it takes the range of its sine.
const RANGE_OF_ANGLE: f64 = 2.0;

#[derive(Resource)]
pub(super) struct Approvals<D>(pub HashMap<AssetId<KoopmanModel>, Verdicts>, PhantomData<D>);

impl<D> Default for Approvals<D> {
    fn default() -> Self {
        Self(HashMap::new(), PhantomData)
    }
}

/// Why a model does not hold.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(super) enum Misfit {
    #[error(
        "its masses, joints or forces differ from those that its model was made for, and the model misses its motion"
    )]
    Differs,
    #[error("it has no damping, and its model does not keep the size of its swing over minutes")]
    Drifts,
}

pub(super) struct Verdicts {
    /// The model that they are about, which its asset may since have been replaced by another.
    pub model: KoopmanModel,
    /// The first is the blueprint that the model is taken to be for.
    known: Vec<(Description, Result<(), Misfit>)>,
    /// Whether the swing of an undamped assembly keeps its size, while that is being found out.
    pub long_run: Option<Background<bool>>,
    pub is_long_run_tried: bool,
    pub drifts: bool,
}

impl Verdicts {
    pub fn new<'a>(model: KoopmanModel, first: impl Iterator<Item = &'a Description>) -> Self {
        // A majority is found in one pass by letting unlike pairs cancel.
        let mut leader = None::<&Description>;
        let mut lead = 0_usize;
        for next in first {
            if lead == 0 {
                leader = Some(next);
                lead = 1;
            } else if leader.is_some_and(|leader| leader.matches(next)) {
                lead += 1;
            } else {
                lead -= 1;
            }
        }
        let known = leader.map(|leader| (leader.clone(), Ok(()))).into_iter().collect();
        Self { model, known, long_run: None, is_long_run_tried: false, drifts: false }
    }

    /// For a new model of the same assemblies.
    pub fn renew(&mut self, model: KoopmanModel) {
        *self = Self::new(model, self.known.first().map(|(description, _)| description).into_iter());
    }

    pub fn on(&self, description: &Description) -> Option<Result<(), Misfit>> {
        let known = self.known.iter().find(|(known, _)| known.matches(description));
        if self.drifts { Some(Err(Misfit::Drifts)) } else { known.map(|(_, verdict)| *verdict) }
    }

    pub fn add(&mut self, description: Description, verdict: Result<(), Misfit>) {
        if self.known.len() == MOST_VERDICTS {
            self.known.truncate(1);
        }
        self.known.push((description, verdict));
    }
}

/// An assembly's motion on physics, recorded to be compared with its model's.
#[derive(Clone, Debug, Default)]
pub(super) struct ModelCheck {
    pub description: Description,
    states: Vec<f64>,
    inputs: Vec<f64>,
}

impl ModelCheck {
    pub fn new(description: Description) -> Self {
        Self { description, ..default() }
    }

    /// Takes one more state, and the input applied from it. Gives whether the model holds, once the
    /// motion has been long and lively enough to tell.
    pub fn observe(&mut self, model: &Model, state: &[f64], input: &[f64], tolerance: f32) -> Option<bool> {
        self.states.extend(state);
        if self.states.len() <= CHECKED_STEPS * state.len() {
            self.inputs.extend(input.iter().take(model.signature().input_columns().len()));
            return None;
        }
        let states = std::mem::take(&mut self.states);
        let inputs = std::mem::take(&mut self.inputs);
        let is_lively = |(variable, name): (usize, &String)| {
            let values = || states.iter().copied().skip(variable).step_by(state.len());
            let range = values().fold(f64::MIN, f64::max) - values().fold(f64::MAX, f64::min);
            model
                .bounds()
                .iter()
                .any(|bounds| bounds.name == *name && range > LIVELY * (bounds.high - bounds.low))
        };
        model.signature().state().iter().enumerate().any(is_lively).then_some(())?;
        let mut data = Trajectories::new(model.signature().clone()).ok()?;
        data.push(states, inputs).ok()?;
        // A variable that hardly moved is judged by how far it moves in general.
        let score = model.score(&data, CHECKED_STEPS).ok()?;
        let bounds = model.bounds();
        let holds = |((name, error), moved): ((&String, &f64), &f64)| {
            let range = bounds
                .iter()
                .find(|bounds| bounds.name == *name)
                .map_or(RANGE_OF_ANGLE, |bounds| bounds.high - bounds.low);
            *error <= f64::from(tolerance) * moved.max(LIVELY * range)
        };
        Some(model.signature().state().iter().zip(&score.rmse).zip(&score.rmse_unchanged).all(holds))
    }
}
