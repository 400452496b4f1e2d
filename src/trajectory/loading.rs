//! Reads CSV files into episodes.

use std::path::Path;

use super::grouping::EpisodeSplit;
use super::rows::{Labels, ParsedRows};
use super::uneven::TimedEpisode;
use super::{Columns, Input, KnownRange, Layout, Signature, Trajectories, angles, resets};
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
        self.layout.check_time_unit()?;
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
        let mut uneven_times = Vec::new();
        for (rows, grouping) in parsed {
            self.append(&mut loaded, &rows, &grouping, &renumbered)?;
            uneven_times.extend(
                rows.times
                    .filter(|_| grouping.is_uneven)
                    .into_iter()
                    .flat_map(|times| times.seconds)
                    .map(Some),
            );
            uneven_times.resize(loaded.rows.len(), None);
        }
        ensure!(
            self.from_model
                || self.layout.time_unit.is_none()
                || loaded.trajectories.layout.time_column.is_some(),
            "a unit of time is given, and no column of time is found; name it (--time)"
        );
        if !self.from_model {
            angles::notice(&mut loaded.trajectories, &mut loaded.warnings);
        }
        loaded.trajectories.convert_degrees();
        if loaded.trajectories.layout.episode_column.is_none() {
            loaded.cut_at_resets()?;
        }
        // Only now, so that nothing is drawn across a reset or an angle's wrap.
        loaded.resample(&uneven_times)?;
        let beyond = self.known_ranges.iter().find_map(|range| beyond_range(&loaded.trajectories, range));
        loaded.warnings.extend(beyond);
        Ok(loaded)
    }

    fn parse(
        &self,
        text: &str,
        labels: &mut Labels,
        earlier_step: Option<f64>,
    ) -> Result<(ParsedRows, EpisodeSplit)> {
        let rows = ParsedRows::parse(text, self, labels)?;
        let mut grouping =
            EpisodeSplit::of(&rows, self.layout.same_row_input, self.model_step.or(earlier_step))?;
        // A stored model may have its step in the column's own unit.
        let unit = rows.times.as_ref().map_or(1.0, |times| times.unit);
        let unscaled =
            grouping.time_step.filter(|_| unit != 1.0 && !grouping.is_uneven).map(|step| step / unit);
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
        rows: &ParsedRows,
        grouping: &EpisodeSplit,
        actions: &[f64],
    ) -> Result<()> {
        let first_row = loaded.rows.len();
        let parts = |row: usize| rows.samples().row(row).split_at(self.state.len());
        let input = |&value: &f64| if self.action.is_some() { actions[value as usize] } else { value };
        loaded.rows.resize(first_row + rows.count(), None);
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
        layout.episode_column = layout.episode_column.take().or_else(|| rows.episode_column.clone());
        layout.time_column = layout.time_column.take().or_else(|| Some(rows.times.as_ref()?.column.clone()));
        Ok(())
    }
}

impl Loaded {
    /// Puts the episodes whose rows have `times` on the steady step. Each row then stands for the nearest new one.
    fn resample(&mut self, times: &[Option<f64>]) -> Result<()> {
        let whole = &self.trajectories;
        let Some(step) = whole.signature().time_step().filter(|_| times.iter().any(Option::is_some)) else {
            return Ok(());
        };
        let mut by_episode = vec![Vec::new(); whole.episodes().len()];
        for (place, time) in self.rows.iter().zip(times) {
            place.iter().for_each(|&(episode, _)| by_episode[episode].extend(*time));
        }
        let mut steady = whole.with_episodes(Vec::new());
        for (episode, times) in whole.episodes().iter().zip(&by_episode) {
            if times.is_empty() {
                steady.push_steps(episode, 0..episode.steps())?;
            } else {
                let (states, inputs) =
                    TimedEpisode { episode, times, signature: whole.signature() }.resampled(step);
                steady.push(states, inputs)?;
            }
        }
        for (place, time) in self.rows.iter_mut().zip(times) {
            if let (Some((episode, row)), Some(time)) = (place, time) {
                let nearest = ((time - by_episode[*episode][0]) / step).round() as usize;
                *row = nearest.min(steady.episodes()[*episode].steps());
            }
        }
        self.trajectories = steady;
        Ok(())
    }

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

fn beyond_range(data: &Trajectories, range: &KnownRange) -> Option<String> {
    let signature = data.signature();
    let name = signature.state().iter().chain(signature.controls()).nth(range.variable)?;
    let values = data.episodes().iter().flat_map(|episode| {
        match range.variable.checked_sub(signature.state().len()) {
            None => episode.states().map(|state| state[range.variable]).collect::<Vec<_>>(),
            Some(control) => episode.inputs().map(|input| input[control]).collect(),
        }
    });
    let excess = |value: &f64| (range.values.start() - value).max(value - range.values.end());
    let farthest = values.max_by(|first, second| excess(first).total_cmp(&excess(second)))?;
    (excess(&farthest) > 0.0).then(|| {
        format!(
            "`{name}` reaches {}, so a run left the model's training region, where it is only a guess; fit on wider motion",
            farthest as f32
        )
    })
}

fn remarks(rows: &ParsedRows, grouping: &EpisodeSplit) -> impl Iterator<Item = String> {
    let time = rows.times.as_ref().map_or("", |times| &times.column);
    let EpisodeSplit { missing_values, time_gaps, ragged_time, is_uneven, time_step, .. } = *grouping;
    let blanks = if rows.times.is_none() { rows.blank_stretches } else { 0 };
    let step = time_step.unwrap_or_default() as f32;
    let doubt = rows.times.as_ref().and_then(|times| times.assumed?.doubt(time, time_step?));
    let remarks = [
        (
            missing_values > 0,
            format!("{missing_values} row(s) with a missing value; an episode ends at each"),
        ),
        (time_gaps > 0, format!("{time_gaps} jump(s) in the time `{time}`; an episode ends at each")),
        (
            is_uneven,
            format!("the rows are spaced unevenly in `{time}`, and are resampled onto a step of {step} s"),
        ),
        (
            doubt.is_some(),
            format!(
                "a step of `{time}` is read as {step} s, but it may count {}; give its unit with `fit --time-unit`",
                doubt.unwrap_or_default()
            ),
        ),
        (
            ragged_time,
            format!(
                "the steps of `{time}` vary a lot; the state does not move with them, so the rows are taken as evenly spaced"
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
