//! Sorts a file's rows into runs, by its columns for the environment, the episode and `done`.

use super::step_fit::{Samples, StepFit};
use crate::base::statistics::quantile;

/// The step at which episodes end is missed by this many times as much as the others.
const CLEAR_JUMP: f64 = 2.0;
/// Misses below this share of a variable's step are rounding.
const ROUNDING: f64 = 1e-6;
/// Rows of one environment lie no farther apart than neighbours in the file do, but for this factor of chance.
const NO_ROUGHER: f64 = 1.1;

/// What each row says of the run that it belongs to. Names are numbered as they are met.
#[derive(Default)]
pub(super) struct RunMarks {
    /// A repeated header changes these too.
    pub episodes: Vec<usize>,
    pub has_episode_column: bool,
    pub environments: Option<Environments>,
    pub done: Vec<DoneColumn>,
}

pub(super) struct Environments {
    pub column: String,
    pub ids: Vec<usize>,
    pub is_asked_for: bool,
}

pub(super) struct DoneColumn {
    pub name: String,
    /// Where it is true. `None` if it holds anything but true and false.
    pub rows: Option<Vec<usize>>,
}

/// Where a loop puts an episode's end, beside the row with `done`.
#[derive(Clone, Copy, PartialEq)]
enum Ending {
    Before,
    After,
    /// The state before each step is logged, and the reset takes a step of its own.
    OneRowLater,
}

impl Ending {
    const ALL: [Self; 3] = [Self::Before, Self::After, Self::OneRowLater];

    /// The place in a run of the next episode's first row.
    fn start(self, done_at: usize) -> usize {
        done_at + self as usize
    }

    fn describe(self, names: &str) -> String {
        match self {
            Self::Before => {
                format!(
                    "each before a row where {names} is true, since that row already holds the next start"
                )
            }
            Self::After => format!("each after a row where {names} is true"),
            Self::OneRowLater => format!(
                "each two rows after one where {names} is true, since the row between still holds the final state"
            ),
        }
    }
}

impl RunMarks {
    /// The rows of each run. What was assumed goes to `remarks`.
    pub fn runs(&self, samples: Samples, remarks: &mut Vec<String>) -> Vec<Vec<usize>> {
        let all: Vec<usize> = (0..self.episodes.len()).collect();
        let by_environment = self.environments.as_ref().and_then(|environments| {
            let streams = environments.streams(&all, samples)?;
            if !environments.is_asked_for && streams.len() > 1 {
                remarks.push(format!("`{}` is taken to tell environments apart", environments.column));
            }
            Some(streams)
        });
        let streams = by_environment.unwrap_or_else(|| vec![all]);
        let by_episode =
            |rows: &Vec<usize>| by_name(rows, &self.episodes, 2 * changes(rows, &self.episodes) > rows.len());
        self.cut_where_done(streams.iter().flat_map(by_episode).collect(), samples, remarks)
    }

    fn cut_where_done(
        &self,
        runs: Vec<Vec<usize>>,
        samples: Samples,
        remarks: &mut Vec<String>,
    ) -> Vec<Vec<usize>> {
        let count = self.episodes.len();
        let mut is_done = vec![false; count];
        let mut names = Vec::new();
        for DoneColumn { name, rows } in &self.done {
            if let Some(rows) = rows.as_ref().filter(|rows| (1..=count / 2).contains(&rows.len())) {
                rows.iter().for_each(|&row| is_done[row] = true);
                names.push(format!("`{name}`"));
            }
        }
        if names.is_empty() {
            return runs;
        }
        // An episode column knows better than a `done` at which nothing jumps.
        let default = (!self.has_episode_column).then_some(Ending::After);
        let Some(ending) = ending_by_jumps(&runs, &is_done, samples).or(default) else { return runs };
        let mut cut = Vec::new();
        for run in &runs {
            let starts = (0..run.len()).filter(|&place| is_done[run[place]]).map(|place| ending.start(place));
            let mut first = 0;
            for next in starts.filter(|start| (1..run.len()).contains(start)).chain([run.len()]) {
                cut.push(run[first..next].to_vec());
                first = next;
            }
        }
        if cut.len() > runs.len() {
            let place = ending.describe(&names.join(" or "));
            remarks.push(format!("{} jump(s) to a new episode, {place}", cut.len() - runs.len()));
        }
        cut
    }
}

impl Environments {
    /// `None` if the column only has such a name, as a signal's envelope may.
    fn streams(&self, all: &[usize], samples: Samples) -> Option<Vec<Vec<usize>>> {
        // Environments that run at their own pace do not keep to their turns.
        let streams = by_name(all, &self.ids, 4 * changes(all, &self.ids) > all.len());
        let mean_step = |streams: &[Vec<usize>], variable: usize| {
            let steps = streams.iter().flat_map(|rows| rows.windows(2));
            let sizes =
                steps.map(|step| (samples.row(step[1])[variable] - samples.row(step[0])[variable]).abs());
            let sizes: Vec<f64> = sizes.filter(|size| !size.is_nan()).collect();
            sizes.iter().sum::<f64>() / sizes.len() as f64
        };
        let in_file = [all.to_vec()];
        let is_rougher =
            |variable: &usize| mean_step(&streams, *variable) > NO_ROUGHER * mean_step(&in_file, *variable);
        let fits = 2 * streams.len() <= all.len()
            && 2 * (0..samples.state_width).filter(is_rougher).count() <= samples.state_width;
        (self.is_asked_for || fits).then_some(streams)
    }
}

fn changes(rows: &[usize], ids: &[usize]) -> usize {
    rows.windows(2).filter(|pair| ids[pair[0]] != ids[pair[1]]).count()
}

/// A change of name starts a run, unless the names take turns.
fn by_name(rows: &[usize], ids: &[usize], take_turns: bool) -> Vec<Vec<usize>> {
    let mut ordered = rows.to_vec();
    if take_turns {
        ordered.sort_by_key(|&row| ids[row]);
    }
    ordered.chunk_by(|&first, &second| ids[first] == ids[second]).map(<[usize]>::to_vec).collect()
}

/// The step near each `done` that a model of the other steps misses most. `None` if none stands out.
fn ending_by_jumps(runs: &[Vec<usize>], is_done: &[bool], samples: Samples) -> Option<Ending> {
    let mut plain = Vec::new();
    let mut suspects = Ending::ALL.map(|_| Vec::new());
    for run in runs {
        for (place, step) in run.windows(2).enumerate().filter(|(_, step)| samples.has_states(step)) {
            let is_end = |ending: &Ending| {
                (place + 1).checked_sub(ending.start(0)).is_some_and(|done_at| is_done[run[done_at]])
            };
            match Ending::ALL.into_iter().find(is_end) {
                Some(ending) => suspects[ending as usize].push(step),
                None => plain.push(step),
            }
        }
    }
    let fit = StepFit::of(samples, &plain)?;
    let usual = |variable: usize, sizes: &[nalgebra::DVector<f64>]| {
        quantile(&mut sizes.iter().map(|size| size[variable].abs()).collect::<Vec<_>>(), 0.9).unwrap_or(0.0)
    };
    let misses: Vec<_> = plain.iter().map(|step| fit.miss(step)).collect();
    let steps: Vec<_> = plain.iter().map(|step| samples.change(step)).collect();
    let scale = |variable| usual(variable, &misses).max(ROUNDING * usual(variable, &steps));
    let scales: Vec<f64> = (0..samples.state_width).map(scale).collect();
    let surprise = |step: &&[usize]| {
        let miss = fit.miss(step);
        let varying = miss.iter().zip(&scales).filter(|(_, scale)| **scale > 0.0);
        varying.map(|(miss, scale)| miss.abs() / scale).fold(0.0, f64::max)
    };
    let surprises = suspects
        .map(|steps| quantile(&mut steps.iter().map(surprise).collect::<Vec<_>>(), 0.5).unwrap_or(0.0));
    let stands_out = |own: &Ending| {
        let others = Ending::ALL.into_iter().filter(|other| other != own);
        surprises[*own as usize]
            > CLEAR_JUMP * others.map(|other| surprises[other as usize]).fold(1.0, f64::max)
    };
    Ending::ALL.into_iter().find(stands_out)
}
