//! Free runs of ever more steps on each fold's held-out part.

use super::folds::{Folds, Stretch};
use super::score::{Score, Span, Trial, deviations};
use crate::koopman::model::Model;

const HORIZONS: [usize; 6] = [1, 5, 20, 100, 500, 2_500];
const LONGEST_RUN: usize = 12_500;
/// On clean, chaotic data this one decides, and its errors come from a few rare states.
const SHORTEST_DECIDING: usize = 20;
/// The steps that a model is run for at each horizon, over all folds; and at those that may decide.
const STEPS: (usize, usize) = (3_000, 12_000);
/// A short stretch is also run into from up to this many steps before it, which shows drift.
const LEAD_IN: usize = 1_500;

pub(crate) struct HorizonTrials<'a> {
    /// For each fold, a trial at each horizon.
    trials: Vec<Vec<Trial<'a>>>,
}

impl<'a> HorizonTrials<'a> {
    /// All runs leave room for `delays`, so that models with fewer are judged on the same rows.
    pub fn new(folds: &Folds<'a>, delays: usize) -> Self {
        let held_out = &folds.parts[..folds.count];
        let rare: Vec<Stretch> = folds.rare.iter().map(Stretch::of_rare).collect();
        let usable = |stretch: &&Stretch| !stretch.after(delays).is_empty();
        let longest = |length: &dyn Fn(&Stretch) -> usize| {
            held_out
                .iter()
                .flatten()
                .chain(&rare)
                .filter(usable)
                .map(length)
                .max()
                .unwrap_or(1)
                .min(LONGEST_RUN)
        };
        let lead_in = |stretch: &Stretch| (stretch.after(delays).start - delays).min(LEAD_IN);
        let top = longest(&|stretch| stretch.after(delays).len());
        let with_lead_in = longest(&|stretch| lead_in(stretch) + stretch.after(delays).len());
        let below =
            HORIZONS.into_iter().filter(|&horizon| horizon < top && (horizon <= 20 || 2 * horizon <= top));
        let horizons: Vec<usize> = below.chain([top]).collect();
        let deviations = deviations(folds.data);
        let trials = |part: &Vec<Stretch<'a>>| {
            let mut trials = Vec::new();
            for &horizon in &horizons {
                let may_decide = horizon == top || (delays == 0 && horizon == SHORTEST_DECIDING);
                let steps = if may_decide { STEPS.1 } else { STEPS.0 } / folds.count;
                let spans =
                    [spans(part, horizon, delays, steps), spans(&rare, horizon, delays, usize::MAX)].concat();
                trials.push(Trial::of(horizon, spans, deviations.clone()));
            }
            if top < LEAD_IN && with_lead_in > 2 * top {
                let span = |stretch: &Stretch<'a>| Span {
                    episode: stretch.episode,
                    lead_in: lead_in(stretch),
                    steps: stretch.after(delays),
                };
                let spans = part.iter().chain(&rare).filter(usable).map(span).collect();
                trials.push(Trial::of(with_lead_in, spans, deviations.clone()));
            }
            trials
        };
        Self { trials: held_out.iter().map(trials).collect() }
    }

    pub fn horizons(&self) -> Vec<usize> {
        self.trials[0].iter().map(|trial| trial.horizon).collect()
    }

    /// Whether a fold has any run. Its stretches may all be shorter than the delays.
    pub fn judges(&self, fold: usize) -> bool {
        !self.trials[fold][0].is_empty()
    }

    /// At each horizon, the RMS over the variables of their relative errors.
    pub fn errors(&self, fold: usize, model: &Model) -> Vec<f64> {
        let mut errors = vec![f64::INFINITY; self.trials[fold].len()];
        for (error, trial) in errors.iter_mut().zip(&self.trials[fold]) {
            *error = trial.overall(&trial.score(model).rmse);
            if error.is_infinite() {
                break;
            }
        }
        errors
    }

    /// The same for one step of "nothing changes". Any model of the system serves.
    pub fn one_step_change(&self, fold: usize, model: &Model) -> f64 {
        let trial = &self.trials[fold][0];
        trial.overall(&trial.score(model).rmse_unchanged)
    }

    /// At each horizon, the score over all folds of each fold's own model.
    pub fn scores(&self, models: &[Model]) -> Vec<Score> {
        let at = |horizon_index: usize| {
            Trial::pooled(self.trials.iter().map(|trials| &trials[horizon_index]).zip(models))
        };
        (0..self.trials[0].len()).map(at).collect()
    }
}

/// Runs of up to `horizon` steps from all over a part, about `steps` steps in all.
fn spans<'a>(part: &[Stretch<'a>], horizon: usize, delays: usize, steps: usize) -> Vec<Span<'a>> {
    let of = |stretch: &Stretch<'a>| {
        let (episode, end) = (stretch.episode, stretch.steps.end);
        let span = move |row: usize| Span { episode, lead_in: 0, steps: row..end.min(row + horizon) };
        stretch.after(delays).step_by(horizon).map(span)
    };
    let total: usize = part.iter().map(|stretch| stretch.after(delays).len()).sum();
    part.iter().flat_map(of).step_by((total / steps.max(horizon)).max(1)).collect()
}
