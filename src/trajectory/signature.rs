use serde::{Deserialize, Serialize};

use crate::base::{Error, Result, ensure, limits};

/// Names what a system's state and input are. Data, models and entities must agree on it.
///
/// ```
/// # use bevy_koopman::trajectory::Signature;
/// let pendulum = Signature::new(["theta", "theta_dot"])
///     .with_angles(["theta"])
///     .with_controls(["torque"]);
/// assert_eq!(pendulum.state().len(), 2);
/// ```
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Signature {
    state: Vec<String>,
    angles: Vec<String>,
    pub(crate) input: Input,
    pub(crate) time_step: Option<f64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) enum Input {
    #[default]
    None,
    /// `labels[i]` is how files spell action `i`.
    Actions {
        column: String,
        labels: Vec<String>,
    },
    Controls(Vec<String>),
}

pub(super) fn strings(names: impl IntoIterator<Item: Into<String>>) -> Vec<String> {
    names.into_iter().map(Into::into).collect()
}

impl Signature {
    /// A system with these state variables and no input.
    pub fn new(state: impl IntoIterator<Item: Into<String>>) -> Self {
        Self { state: strings(state), ..Self::default() }
    }

    /// Marks state variables as angles in radians, which wrap at a full turn.
    pub fn with_angles(mut self, names: impl IntoIterator<Item: Into<String>>) -> Self {
        self.angles = strings(names);
        self
    }

    /// Makes the input one of `count` actions, numbered from 0.
    pub fn with_actions(mut self, count: usize) -> Self {
        // One past the limit is enough for validation to refuse.
        let count = count.min(limits::ACTIONS as usize + 1);
        let labels = (0..count).map(|action| action.to_string()).collect();
        self.input = Input::Actions { column: "action".into(), labels };
        self
    }

    /// Makes the input continuous, with these controls. No names means no input.
    pub fn with_controls(mut self, names: impl IntoIterator<Item: Into<String>>) -> Self {
        let names = strings(names);
        self.input = if names.is_empty() { Input::None } else { Input::Controls(names) };
        self
    }

    /// Sets the seconds between two states. Entities need not: theirs comes from the clock.
    pub fn with_time_step(mut self, seconds: f64) -> Self {
        self.time_step = Some(seconds);
        self
    }

    /// The state variables, in order.
    pub fn state(&self) -> &[String] {
        &self.state
    }

    /// Whether the state variable at this index is an angle.
    pub fn is_angle(&self, variable: usize) -> bool {
        self.state.get(variable).is_some_and(|name| self.angles.contains(name))
    }

    /// The number of discrete actions; 0 if the input is of another sort.
    pub fn actions(&self) -> usize {
        match &self.input {
            Input::Actions { labels, .. } => labels.len(),
            _ => 0,
        }
    }

    /// How files spell each action, in the order of their indices.
    pub fn action_labels(&self) -> &[String] {
        match &self.input {
            Input::Actions { labels, .. } => labels,
            _ => &[],
        }
    }

    /// The continuous controls, in order; none if the input is of another sort.
    pub fn controls(&self) -> &[String] {
        match &self.input {
            Input::Controls(names) => names,
            _ => &[],
        }
    }

    /// The seconds between two states, if known.
    pub fn time_step(&self) -> Option<f64> {
        self.time_step
    }

    /// The columns that hold the input. An action is one number: its index.
    pub(crate) fn input_columns(&self) -> &[String] {
        match &self.input {
            Input::Actions { column, .. } => std::slice::from_ref(column),
            _ => self.controls(),
        }
    }

    /// How many Koopman matrices a model of this system has.
    pub(crate) fn operators(&self) -> usize {
        self.actions().max(1)
    }

    /// Which matrix serves one step's input.
    pub(crate) fn operator_for(&self, input: &[f64]) -> usize {
        if self.actions() > 0 { input[0] as usize } else { 0 }
    }

    pub(crate) fn angle_flags(&self) -> Vec<bool> {
        (0..self.state.len()).map(|variable| self.is_angle(variable)).collect()
    }

    pub(crate) fn validate(&self) -> Result<()> {
        ensure!(!self.state.is_empty(), "a system needs at least one state variable");
        let names: Vec<_> = self.state.iter().chain(self.input_columns()).collect();
        limits::check("variables", names.len(), limits::VARIABLES)?;
        limits::check("actions", self.actions(), limits::ACTIONS)?;
        for (index, name) in names.iter().enumerate() {
            ensure!(!name.trim().is_empty(), "a variable has an empty name");
            ensure!(!names[..index].contains(name), "the variable `{name}` is named twice");
        }
        for angle in &self.angles {
            ensure!(self.state.contains(angle), "the angle `{angle}` is not one of the state variables");
        }
        if let Input::Actions { labels, .. } = &self.input {
            ensure!(!labels.is_empty(), "a discrete input needs at least one action");
        }
        if let Some(step) = self.time_step {
            ensure!(step.is_finite() && step > 0.0, "the time step must be positive, and is {step}");
        }
        Ok(())
    }

    /// The error for a result of an expression. `values` are the state's, and then any of the input's.
    #[cold]
    pub(crate) fn not_a_number(&self, what: &str, values: impl IntoIterator<Item = f32>) -> Error {
        let names = self.state.iter().chain(self.input_columns());
        let values: Vec<String> =
            names.zip(values).map(|(name, value)| format!("{name} = {value}")).collect();
        Error::Numerical(format!(
            "{what} is not a finite number where {}; look for a division by zero, or a root or a logarithm of a negative number",
            values.join(", ")
        ))
    }

    /// Checks that a model with this signature can stand in for `system`.
    ///
    /// A model without input fits any input, which it ignores: the paper's setting.
    pub(crate) fn check_fits(&self, system: &Self) -> Result<()> {
        let mismatch = |what: &str, model: String, system: String| {
            Err(Error::Mismatch(format!("the model's {what} is {model}, and the system's is {system}")))
        };
        if self.state != system.state {
            return mismatch("state", self.state.join(", "), system.state.join(", "));
        }
        let same_input = match (&self.input, &system.input) {
            (Input::None, _) => true,
            (Input::Actions { labels, .. }, Input::Actions { labels: theirs, .. }) => labels == theirs,
            (ours, theirs) => ours == theirs,
        };
        if !same_input {
            return mismatch("input", self.input.to_string(), system.input.to_string());
        }
        match (self.time_step, system.time_step) {
            (Some(ours), Some(theirs)) if !same_time_step(ours, theirs) => {
                mismatch("time step", format!("{} s", ours as f32), format!("{} s", theirs as f32))
            }
            _ => Ok(()),
        }
    }
}

/// Steps that were estimated from rounded time stamps differ slightly.
pub(crate) fn same_time_step(first: f64, second: f64) -> bool {
    (first - second).abs() <= 0.01 * first
}

impl std::fmt::Display for Input {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::None => write!(formatter, "none"),
            Self::Actions { labels, .. } => write!(formatter, "actions {}", labels.join(", ")),
            Self::Controls(names) => write!(formatter, "controls {}", names.join(", ")),
        }
    }
}
