use super::signature::strings;
use super::{Input, Layout, Signature};

/// Says which columns of a CSV file hold what, and reads such files.
///
/// Encodings, separators, decimal marks and titles are detected. Columns named `episode`, `env`, `done` and
/// `t` or `time` are used without being asked for. In a file without a header, the columns are named
/// `"1"`, `"2"` and so on.
///
/// ```no_run
/// # use bevy_koopman::trajectory::Columns;
/// let loaded = Columns::new(["theta", "omega"]).controls(["torque"]).read(["rig.csv"])?;
/// println!("{} pairs", loaded.trajectories.pairs());
/// # Ok::<(), bevy_koopman::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Columns {
    pub(super) state: Vec<String>,
    pub(super) angles: Vec<String>,
    pub(super) action: Option<String>,
    pub(super) controls: Vec<String>,
    pub(super) layout: Layout,
    pub(super) action_labels: Vec<String>,
    /// A model's actions and angles are settled, and its episode and time columns are optional.
    pub(super) from_model: bool,
    pub(super) model_step: Option<f64>,
    pub(super) known_ranges: Vec<KnownRange>,
}

/// The values of a state variable or a control within which a model is trusted.
#[derive(Clone, Debug)]
pub(crate) struct KnownRange {
    /// Its place among the state's variables and then the controls.
    pub variable: usize,
    pub values: std::ops::RangeInclusive<f64>,
}

impl Columns {
    /// The state is in these columns, and there is no input.
    pub fn new(state: impl IntoIterator<Item: Into<String>>) -> Self {
        Self { state: strings(state), ..Self::default() }
    }

    /// These state columns are angles in radians.
    pub fn angles(mut self, names: impl IntoIterator<Item: Into<String>>) -> Self {
        self.angles = strings(names);
        self
    }

    /// These state columns are angles in degrees. They are read as radians, and a model remembers it.
    pub fn degrees(mut self, names: impl IntoIterator<Item: Into<String>>) -> Self {
        self.layout.degrees = strings(names);
        self
    }

    /// A row's input has already acted on that row's state. Under feedback this would leak the answer.
    pub fn same_row_input(mut self) -> Self {
        self.layout.same_row_input = true;
        self
    }

    /// The input is a discrete action in this column, as numbers or words.
    pub fn action(mut self, name: impl Into<String>) -> Self {
        self.action = Some(name.into());
        self
    }

    /// The input is continuous, in these columns.
    pub fn controls(mut self, names: impl IntoIterator<Item: Into<String>>) -> Self {
        self.controls = strings(names);
        self
    }

    /// A change in this column starts a new episode.
    pub fn episode(mut self, name: impl Into<String>) -> Self {
        self.layout.episode_column = Some(name.into());
        self
    }

    /// This column holds the time: seconds, a unit that its name ends in, Unix time, or dates. A gap in it starts a new episode.
    pub fn time(mut self, name: impl Into<String>) -> Self {
        self.layout.time_column = Some(name.into());
        self
    }

    /// The time column counts in units of this many seconds, whatever its name says: 1e-3 for milliseconds.
    pub fn time_unit(mut self, seconds: f64) -> Self {
        self.layout.time_unit = Some(seconds);
        self
    }

    pub(crate) fn of_model(signature: &Signature, layout: &Layout, known_ranges: Vec<KnownRange>) -> Self {
        let angles = (signature.state().iter().enumerate()).filter(|(index, _)| signature.is_angle(*index));
        let mut columns =
            Self::new(signature.state()).angles(angles.map(|(_, name)| name)).controls(signature.controls());
        if let Input::Actions { column, labels } = &signature.input {
            columns.action = Some(column.clone());
            columns.action_labels = labels.clone();
        }
        Self {
            layout: layout.clone(),
            from_model: true,
            model_step: signature.time_step,
            known_ranges,
            ..columns
        }
    }

    pub(super) fn variables(&self) -> impl Iterator<Item = &String> {
        self.state.iter().chain(&self.action).chain(&self.controls)
    }
}
