use std::f64::consts::{PI, TAU};
use std::path::Path;

use super::grouping::Grouping;
use super::rows::{Labels, Rows};
use super::signature::strings;
use super::{Input, Signature, Trajectories};
use crate::base::{Error, Result, ensure, files};

/// Says which columns of a CSV file hold what, and reads such files.
///
/// Encodings, separators, decimal marks and titles are detected. Columns named `episode` and
/// `t` or `time` are used without being asked for.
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
    angles: Vec<String>,
    pub(super) action: Option<String>,
    controls: Vec<String>,
    pub(super) episode: Option<String>,
    pub(super) time: Option<String>,
    action_labels: Vec<String>,
    /// A model's actions and angles are settled, and its episode and time columns are optional.
    pub(super) from_model: bool,
}

/// What [`Columns::read`] found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Loaded {
    /// The episodes of all files, in order.
    pub trajectories: Trajectories,
    /// What was skipped or assumed.
    pub warnings: Vec<String>,
    /// For each data row of the files, its episode and its place in it; `None` if it was skipped.
    pub(crate) rows: Vec<Option<(usize, usize)>>,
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
        self.episode = Some(name.into());
        self
    }

    /// This column holds the time in seconds. A gap in it starts a new episode.
    pub fn time(mut self, name: impl Into<String>) -> Self {
        self.time = Some(name.into());
        self
    }

    pub(crate) fn of_model(signature: &Signature, episode: Option<String>, time: Option<String>) -> Self {
        let angles = (signature.state().iter().enumerate()).filter(|(index, _)| signature.is_angle(*index));
        let mut columns =
            Self::new(signature.state()).angles(angles.map(|(_, name)| name)).controls(signature.controls());
        if let Input::Actions { column, labels } = &signature.input {
            columns.action = Some(column.clone());
            columns.action_labels = labels.clone();
        }
        Self { episode, time, from_model: true, ..columns }
    }

    pub(super) fn variables(&self) -> impl Iterator<Item = &String> {
        self.state.iter().chain(&self.action).chain(&self.controls)
    }

    /// Reads the files. Each starts a new episode.
    pub fn read(&self, paths: impl IntoIterator<Item: AsRef<Path>>) -> Result<Loaded> {
        ensure!(
            self.action.is_none() || self.controls.is_empty(),
            "the input is an action or controls, not both"
        );
        let mut signature =
            Signature::new(&self.state).with_angles(&self.angles).with_controls(&self.controls);
        signature.validate()?;
        let mut labels = Labels { known: self.action_labels.clone(), closed: self.from_model };
        let mut warnings = Vec::new();
        let mut parsed = Vec::new();
        for path in paths {
            let path = path.as_ref();
            let rows = files::load(path, |text| Rows::parse(text, self, &mut labels))?;
            let grouping = Grouping::of(&rows, self.state.len()).map_err(|error| error.in_file(path))?;
            if grouping.episodes.is_empty() {
                return Err(
                    Error::Invalid("every row has a missing value in a used column".into()).in_file(path)
                );
            }
            warnings.extend(remarks(&rows, &grouping).map(|remark| format!("{}: {remark}", path.display())));
            if let (Some(first), Some(step)) = (signature.time_step, grouping.time_step)
                && (step / first - 1.0).abs() > 0.05
            {
                let problem =
                    format!("its time step is {step} s, and that of the files before it is {first} s");
                return Err(Error::Invalid(problem).in_file(path));
            }
            signature.time_step = signature.time_step.or(grouping.time_step);
            parsed.push((rows, grouping));
        }
        ensure!(!parsed.is_empty(), "no CSV file was given");
        let mut sorted = labels.known.clone();
        if let Some(column) = &self.action {
            if !self.from_model {
                let number = |label: &String| label.parse().unwrap_or(f64::INFINITY);
                sorted.sort_by(|a, b| number(a).total_cmp(&number(b)).then_with(|| a.cmp(b)));
            }
            signature.input = Input::Actions { column: column.clone(), labels: sorted.clone() };
        }
        let renumbered: Vec<f64> = (labels.known.iter())
            .map(|label| sorted.iter().take_while(|other| *other != label).count() as f64)
            .collect();

        let mut loaded = Loaded { trajectories: Trajectories::new(signature)?, warnings, rows: Vec::new() };
        for (rows, grouping) in parsed {
            self.append(&mut loaded, rows, &grouping, &renumbered)?;
        }

        if !self.from_model {
            self.notice_angles(&mut loaded);
        }
        Ok(loaded)
    }

    fn append(&self, loaded: &mut Loaded, rows: Rows, grouping: &Grouping, actions: &[f64]) -> Result<()> {
        let width = self.variables().count();
        let first_row = loaded.rows.len();
        loaded.rows.resize(first_row + rows.episodes.len(), None);
        for episode in &grouping.episodes {
            let (mut states, mut inputs) = (Vec::new(), Vec::new());
            for (place, &row) in episode.iter().enumerate() {
                loaded.rows[first_row + row] = Some((loaded.trajectories.episodes().len(), place));
                let (state, input) = rows.values[row * width..][..width].split_at(self.state.len());
                states.extend(state);
                if place + 1 < episode.len() {
                    inputs.extend(
                        input.iter().map(
                            |&value| if self.action.is_some() { actions[value as usize] } else { value },
                        ),
                    );
                }
            }
            loaded.trajectories.push(states, inputs)?;
        }
        let data = &mut loaded.trajectories;
        data.episode_column = data.episode_column.take().or(rows.episode_column);
        data.time_column = data.time_column.take().or(rows.time_column);
        Ok(())
    }

    /// A column that spans one turn and jumps from end to end is an angle, declared or not.
    fn notice_angles(&self, loaded: &mut Loaded) {
        let mut angles = self.angles.clone();
        for (variable, name) in self.state.iter().enumerate().filter(|(_, name)| !self.angles.contains(name))
        {
            let (mut low, mut high, mut jumps, mut unclear) = (f64::MAX, f64::MIN, 0, 0);
            for episode in loaded.trajectories.episodes() {
                for row in 0..episode.steps() {
                    let (value, next) = (episode.state(row)[variable], episode.state(row + 1)[variable]);
                    (low, high) = (low.min(value), high.max(value));
                    jumps += usize::from((next - value).abs() > 1.5 * PI);
                    unclear += usize::from(((next - value).abs() - PI).abs() < 0.15 * PI);
                }
            }
            let spans_a_turn = [-PI, 0.0].iter().any(|start| low > start - 1e-3 && high < start + TAU + 1e-3);
            if spans_a_turn && high - low > 0.95 * TAU && jumps > 4 * unclear {
                loaded.warnings.push(format!("`{name}` jumps by a full turn, so it is taken as an angle"));
                angles.push(name.clone());
            }
        }
        loaded.trajectories.mark_angles(angles);
    }
}

fn remarks(rows: &Rows, grouping: &Grouping) -> impl Iterator<Item = String> {
    let time = rows.time_column.as_deref().unwrap_or_default();
    let Grouping { missing_values, time_gaps, ragged_time, .. } = *grouping;
    let blanks = if rows.times.is_empty() { rows.blank_stretches } else { 0 };
    let remarks = [
        (
            missing_values > 0,
            format!("{missing_values} row(s) with a missing value; an episode ends at each"),
        ),
        (time_gaps > 0, format!("{time_gaps} jump(s) in the time `{time}`; an episode ends at each")),
        (
            ragged_time,
            format!(
                "the steps of `{time}` vary a lot; if the rows really are spaced unevenly, resample them"
            ),
        ),
        (
            blanks > 0,
            format!(
                "blank rows were skipped in {blanks} place(s); if they stand for lost samples, write NaN in them or add a time column"
            ),
        ),
    ];
    remarks.into_iter().filter(|(applies, _)| *applies).map(|(_, remark)| remark)
}
