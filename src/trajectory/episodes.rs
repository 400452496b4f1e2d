use std::ops::Range;

use super::{Input, Layout, Signature};
use crate::base::{Result, ensure};

/// An unbroken run of states, with the input that was applied from each but the last.
#[derive(Clone, Debug, PartialEq)]
pub struct Episode {
    rows: usize,
    states: Vec<f64>,
    inputs: Vec<f64>,
}

impl Episode {
    /// The number of steps, which is one less than the number of states.
    pub fn steps(&self) -> usize {
        self.rows - 1
    }

    /// Every state, from the first to the final one.
    pub fn states(&self) -> impl ExactSizeIterator<Item = &[f64]> {
        (0..self.rows).map(|row| self.state(row))
    }

    /// Every step's input: the controls, or the action's index as one number, or nothing.
    pub fn inputs(&self) -> impl ExactSizeIterator<Item = &[f64]> {
        (0..self.steps()).map(|row| self.input(row))
    }

    pub(crate) fn state(&self, row: usize) -> &[f64] {
        self.states_in(row..row + 1)
    }

    pub(crate) fn input(&self, row: usize) -> &[f64] {
        self.inputs_in(row..row + 1)
    }

    pub(crate) fn states_in(&self, rows: Range<usize>) -> &[f64] {
        let width = self.states.len() / self.rows;
        &self.states[rows.start * width..rows.end * width]
    }

    pub(crate) fn inputs_in(&self, rows: Range<usize>) -> &[f64] {
        let width = self.inputs.len() / self.steps().max(1);
        &self.inputs[rows.start * width..rows.end * width]
    }
}

/// Episodes of one system. Pairs of states are only ever taken from within an episode.
#[derive(Clone, Debug, PartialEq)]
pub struct Trajectories {
    signature: Signature,
    episodes: Vec<Episode>,
    pub(crate) layout: Layout,
}

impl Trajectories {
    /// An empty set. Fails if the signature names a variable twice or is past a limit.
    pub fn new(signature: Signature) -> Result<Self> {
        signature.validate()?;
        Ok(Self { signature, episodes: Vec::new(), layout: Layout::default() })
    }

    /// Adds an episode. `states` holds its states one after another, and `inputs` the input
    /// applied from each state but the last: the controls, or the action's index.
    pub fn push(&mut self, states: Vec<f64>, inputs: Vec<f64>) -> Result<()> {
        let (width, input_width) = (self.signature.state().len(), self.signature.input_columns().len());
        let rows = states.len() / width;
        ensure!(
            rows > 0 && states.len() == rows * width,
            "an episode needs whole states of {width} numbers, and {} numbers were given",
            states.len()
        );
        let needed = (rows - 1) * input_width;
        ensure!(
            inputs.len() == needed,
            "{rows} states need {needed} input numbers, and {} were given",
            inputs.len()
        );
        ensure!(
            states.iter().chain(&inputs).all(|value| value.is_finite()),
            "an episode holds a value that is not finite"
        );
        let actions = self.signature.actions();
        if actions > 0 {
            let known = |action: &f64| action.fract() == 0.0 && (0.0..actions as f64).contains(action);
            ensure!(inputs.iter().all(known), "actions must be whole numbers below {actions}");
        }
        self.episodes.push(Episode { rows, states, inputs });
        Ok(())
    }

    /// What the states and inputs are.
    pub fn signature(&self) -> &Signature {
        &self.signature
    }

    /// The episodes, in the order that they were added.
    pub fn episodes(&self) -> &[Episode] {
        &self.episodes
    }

    /// The number of steps in all episodes, each one a pair of states to learn from.
    pub fn pairs(&self) -> usize {
        self.episodes.iter().map(Episode::steps).sum()
    }

    /// The same motion with its input forgotten, so that the controller counts as dynamics.
    pub fn without_input(&self) -> Self {
        let mut stripped = self.clone();
        (stripped.signature.input, stripped.layout.same_row_input) = (Input::None, false);
        stripped.episodes.iter_mut().for_each(|episode| episode.inputs = Vec::new());
        stripped
    }

    /// The steps that one action's Koopman matrix is fitted on.
    pub(crate) fn steps_with(&self, action: usize) -> usize {
        self.episodes
            .iter()
            .flat_map(Episode::inputs)
            .filter(|input| self.signature.operator_for(input) == action)
            .count()
    }

    pub(crate) fn with_episodes(&self, episodes: Vec<Episode>) -> Self {
        Self { signature: self.signature.clone(), episodes, layout: self.layout.clone() }
    }

    /// Adds some steps of another episode as an episode of their own.
    pub(crate) fn push_steps(&mut self, episode: &Episode, steps: Range<usize>) -> Result<()> {
        self.push(episode.states_in(steps.start..steps.end + 1).to_vec(), episode.inputs_in(steps).to_vec())
    }

    /// As if each step's input were that of the step after it.
    pub(crate) fn with_inputs_a_row_earlier(&self) -> Result<Self> {
        let mut shifted = self.with_episodes(Vec::new());
        for episode in self.episodes.iter().filter(|episode| episode.steps() > 1) {
            shifted.push(
                episode.states_in(0..episode.steps()).to_vec(),
                episode.inputs_in(1..episode.steps()).to_vec(),
            )?;
        }
        Ok(shifted)
    }

    /// Turns the angles that files hold in degrees into radians.
    pub(super) fn convert_degrees(&mut self) {
        let units = self.layout.units(&self.signature);
        for episode in &mut self.episodes {
            episode.states.iter_mut().zip(units.iter().cycle()).for_each(|(value, unit)| *value /= unit);
        }
    }

    pub(crate) fn into_episodes(self) -> Vec<Episode> {
        self.episodes
    }

    pub(crate) fn mark_angles(&mut self, names: Vec<String>) {
        self.signature = std::mem::take(&mut self.signature).with_angles(names);
    }
}
