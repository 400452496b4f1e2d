//! Reads CSV files into episodes.

use std::path::Path;

use super::grouping::EpisodeSplit;
use super::rows::{Labels, ParsedRows};
use super::{Columns, Input, Layout, Signature, Trajectories, angles, resets};
use crate::base::{Result, ensure, files};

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
    /// Reads the files. Each starts a new episode.
    pub fn read(&self, paths: impl IntoIterator<Item: AsRef<Path>>) -> Result<Loaded> {
        ensure!(
            self.action.is_none() || self.controls.is_empty(),
            "the input is an action or controls, not both"
        );
        let in_degrees = self.layout.degrees.iter().filter(|name| !self.angles.contains(name));
        let mut signature = Signature::new(&self.state)
            .with_angles(self.angles.iter().chain(in_degrees))
            .with_controls(&self.controls);
        signature.validate()?;
        let mut labels = Labels { known: self.action_labels.clone(), closed: self.from_model };
        let (mut parsed, mut warnings) = (Vec::new(), Vec::new());
        for path in paths {
            let path = path.as_ref();
            let (rows, grouping) =
                files::load(path, |text| self.parse(text, &mut labels, signature.time_step))?;
            warnings.extend(remarks(&rows, &grouping).map(|remark| format!("{}: {remark}", path.display())));
            signature.time_step = signature.time_step.or(grouping.time_step);
            parsed.push((rows, grouping));
        }
        ensure!(!parsed.is_empty(), "no CSV file was given");
        let renumbered = self.settle_actions(&labels, &mut signature);
        self.layout.validate(&signature)?;
        let mut loaded = Loaded { trajectories: Trajectories::new(signature)?, warnings, rows: Vec::new() };
        loaded.trajectories.layout =
            Layout { episode_column: None, time_column: None, ..self.layout.clone() };
        for (rows, grouping) in parsed {
            self.append(&mut loaded, rows, &grouping, &renumbered)?;
        }
        if !self.from_model {
            angles::notice(&mut loaded.trajectories, &mut loaded.warnings);
        }
        loaded.trajectories.convert_degrees();
        if loaded.trajectories.layout.episode_column.is_none() {
            loaded.cut_at_resets()?;
        }
        Ok(loaded)
    }

    fn parse(
        &self,
        text: &str,
        labels: &mut Labels,
        earlier_step: Option<f64>,
    ) -> Result<(ParsedRows, EpisodeSplit)> {
        let rows = ParsedRows::parse(text, self, labels)?;
        let mut grouping = EpisodeSplit::of(&rows, self.state.len(), self.layout.same_row_input)?;
        // A stored model may have its step in the column's own unit.
        let unscaled = grouping.time_step.filter(|_| rows.time_unit < 1.0).map(|step| step / rows.time_unit);
        if unscaled.zip(self.model_step).is_some_and(|(step, stored)| (step / stored - 1.0).abs() <= 0.05) {
            grouping.time_step = unscaled;
        }
        ensure!(!grouping.episodes.is_empty(), "every row has a missing value in a used column");
        if let (Some(first), Some(step)) = (earlier_step, grouping.time_step) {
            ensure!(
                (step / first - 1.0).abs() <= 0.05,
                "its time step is {step} s, and that of the files before it is {first} s"
            );
        }
        Ok((rows, grouping))
    }

    /// Puts the actions in order, and returns the new number of each in the order met.
    fn settle_actions(&self, labels: &Labels, signature: &mut Signature) -> Vec<f64> {
        let mut sorted = labels.known.clone();
        if let Some(column) = &self.action {
            if !self.from_model {
                let number = |label: &String| label.parse().unwrap_or(f64::INFINITY);
                sorted.sort_by(|a, b| number(a).total_cmp(&number(b)).then_with(|| a.cmp(b)));
            }
            signature.input = Input::Actions { column: column.clone(), labels: sorted.clone() };
        }
        labels
            .known
            .iter()
            .map(|label| sorted.iter().take_while(|other| *other != label).count() as f64)
            .collect()
    }

    fn append(
        &self,
        loaded: &mut Loaded,
        rows: ParsedRows,
        grouping: &EpisodeSplit,
        actions: &[f64],
    ) -> Result<()> {
        let width = self.variables().count();
        let first_row = loaded.rows.len();
        let parts = |row: usize| rows.values[row * width..][..width].split_at(self.state.len());
        let input = |&value: &f64| if self.action.is_some() { actions[value as usize] } else { value };
        loaded.rows.resize(first_row + rows.episodes.len(), None);
        for episode in &grouping.episodes {
            for (place, &row) in episode.iter().enumerate() {
                loaded.rows[first_row + row] = Some((loaded.trajectories.episodes().len(), place));
            }
            let inputs =
                episode.windows(2).flat_map(|pair| parts(pair[usize::from(self.layout.same_row_input)]).1);
            let states = episode.iter().flat_map(|&row| parts(row).0).copied().collect();
            loaded.trajectories.push(states, inputs.map(input).collect())?;
        }
        let layout = &mut loaded.trajectories.layout;
        layout.episode_column = layout.episode_column.take().or(rows.episode_column);
        layout.time_column = layout.time_column.take().or(rows.time_column);
        Ok(())
    }
}

impl Loaded {
    fn cut_at_resets(&mut self) -> Result<()> {
        let (whole, resets) = (&self.trajectories, resets::find(&self.trajectories));
        if resets.is_empty() {
            return Ok(());
        }
        let mut cut = whole.with_episodes(Vec::new());
        for (number, episode) in whole.episodes().iter().enumerate() {
            let own = resets.iter().filter(|(of, _)| *of == number).map(|&(_, step)| step);
            let mut start = 0;
            for end in own.chain([episode.steps()]) {
                cut.push_steps(episode, start..end)?;
                start = end + 1;
            }
        }
        for (episode, place) in self.rows.iter_mut().flatten() {
            let earlier = &resets[..resets.partition_point(|&reset| reset < (*episode, *place))];
            *place -= earlier.last().filter(|(of, _)| of == episode).map_or(0, |(_, step)| step + 1);
            *episode += earlier.len();
        }
        self.trajectories = cut;
        self.warnings.push(format!(
            "{} jump(s) in the state look like resets, and an episode ends at each; if they are none, add an `episode` column",
            resets.len()
        ));
        Ok(())
    }
}

fn remarks(rows: &ParsedRows, grouping: &EpisodeSplit) -> impl Iterator<Item = String> {
    let time = rows.time_column.as_deref().unwrap_or_default();
    let EpisodeSplit { missing_values, time_gaps, ragged_time, .. } = *grouping;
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
    remarks.into_iter().filter(|(applies, _)| *applies).map(|(_, remark)| remark).chain(rows.remarks.clone())
}
