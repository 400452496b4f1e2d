//! Cuts data into parts that are held out in turn.

use std::ops::Range;

use super::held_out::HeldOut;
use super::rare::RareInput;
use crate::base::Result;
use crate::trajectory::{Episode, Trajectories};

const FOLDS: usize = 5;
/// From the first so many pairs on, one fold is a fair guide. From the second, three folds will do.
const PLENTY: (usize, usize) = (2_500, 15_000);
/// A sample of long episodes is made of stretches of this many steps.
const SAMPLED_STRETCH: usize = 4_000;

/// Some steps of an episode. The rows before them serve as their history.
#[derive(Clone)]
pub(crate) struct Stretch<'a> {
    pub episode: &'a Episode,
    pub steps: Range<usize>,
}

impl<'a> Stretch<'a> {
    pub fn all_of(data: &'a Trajectories) -> Vec<Self> {
        let whole = |episode: &'a Episode| Self { episode, steps: 0..episode.steps() };
        data.episodes().iter().map(whole).filter(|stretch| !stretch.steps.is_empty()).collect()
    }

    /// Those of its steps that have so many rows before them.
    pub fn after(&self, delays: usize) -> Range<usize> {
        self.steps.start.max(delays).min(self.steps.end)..self.steps.end
    }

    pub fn of_rare(rare: &RareInput<'a>) -> Self {
        Self { episode: rare.episode, steps: rare.steps.clone() }
    }

    fn overlaps(&self, other: &Self) -> bool {
        std::ptr::eq(self.episode, other.episode)
            && self.steps.start < other.steps.end
            && other.steps.start < self.steps.end
    }

    /// What is left of it around the rare inputs.
    fn without(&self, rare: &[RareInput<'a>]) -> Vec<Self> {
        let gaps = rare.iter().map(Self::of_rare).filter(|gap| self.overlaps(gap)).map(|gap| gap.steps);
        let mut start = self.steps.start;
        let before = |gap: Range<usize>| Self {
            episode: self.episode,
            steps: std::mem::replace(&mut start, gap.end)..gap.start,
        };
        gaps.chain(Some(self.steps.end..self.steps.end))
            .map(before)
            .filter(|rest| !rest.steps.is_empty())
            .collect()
    }

    fn pieces(&self, longest: usize) -> impl Iterator<Item = Self> + use<'a> {
        let (episode, length) = (self.episode, self.steps.len());
        let (start, count) = (self.steps.start, length.div_ceil(longest.max(1)));
        let edge = move |index: usize| start + length * index / count;
        (0..count).map(move |index| Self { episode, steps: edge(index)..edge(index + 1) })
    }
}

pub(crate) struct Folds<'a> {
    /// What the final model is fitted to.
    pub data: &'a Trajectories,
    pub parts: Vec<Vec<Stretch<'a>>>,
    /// The first so many parts are held out in turn.
    pub count: usize,
    /// These are a last part, which every fold is both fitted to and judged on.
    pub rare: Vec<RareInput<'a>>,
}

impl<'a> Folds<'a> {
    /// Whole episodes, where they are many enough. Otherwise each part has stretches from two places,
    /// so that a slow change in the motion does not set one part apart.
    pub fn of(data: &'a Trajectories) -> Self {
        let mut stretches = Stretch::all_of(data);
        if !has_enough_episodes(data) {
            let longest = data.pairs().div_ceil(2 * FOLDS);
            stretches = stretches.iter().flat_map(|stretch| stretch.pieces(longest)).collect();
        } else if !stretches.is_empty() {
            // A series often begins with its most extreme run, and the first fold is what drops most candidates.
            stretches.rotate_left(1);
        }
        let count = FOLDS.min(stretches.len());
        let rare = RareInput::all_in(data);
        let part = |first: usize| {
            stretches.iter().skip(first).step_by(count).flat_map(|stretch| stretch.without(&rare)).collect()
        };
        let kept = (!rare.is_empty()).then(|| rare.iter().map(Stretch::of_rare).collect());
        let parts = (0..count).map(part).chain(kept).collect();
        Self { data, parts, count: if data.pairs() < PLENTY.1 { count } else { count.min(3) }, rare }
    }

    pub fn has_plenty(&self) -> bool {
        self.data.pairs() >= PLENTY.0
    }

    /// One fold, whose held-out part stays out of the final model too.
    pub fn holding_out(split: &'a HeldOut) -> Self {
        let parts = [&split.validation, &split.training].map(Stretch::all_of).into();
        Self { data: &split.training, parts, count: 1, rare: Vec::new() }
    }

    /// The parts that a model is fitted to, for a fold or for good.
    pub fn training_parts(&self, fold: Option<usize>) -> impl Iterator<Item = usize> + use<> {
        let left_out = fold.or((self.count == 1).then_some(0));
        (0..self.parts.len()).filter(move |&part| Some(part) != left_out)
    }

    /// A copy of the data without one fold's part.
    pub fn training(&self, fold: usize) -> Result<Trajectories> {
        let mut training = self.data.with_episodes(Vec::new());
        for episode in self.data.episodes() {
            let held_out = self.parts[fold].iter().filter(|stretch| std::ptr::eq(stretch.episode, episode));
            let mut start = 0;
            for gap in held_out.map(|stretch| stretch.steps.clone()).chain(Some(episode.steps()..0)) {
                if start < gap.start {
                    training.push_steps(episode, start..gap.start)?;
                }
                start = gap.end;
            }
        }
        Ok(training)
    }

    /// The steps in an episode of the usual length.
    pub fn typical_steps(&self) -> usize {
        self.data.pairs() / Stretch::all_of(self.data).len().max(1)
    }
}

/// Whether whole episodes can be held out, and leave enough to fit on.
fn has_enough_episodes(data: &Trajectories) -> bool {
    data.episodes().iter().all(|episode| 3 * episode.steps() < data.pairs())
}

/// About `most_pairs` of the data, from all over it and with its rare inputs. `None` if it has hardly more than that.
pub(crate) fn sample<'a>(data: &'a Trajectories, most_pairs: usize) -> Result<Option<Trajectories>> {
    if 4 * data.pairs() <= 5 * most_pairs {
        return Ok(None);
    }
    let (share, mut owed) = (most_pairs as f64 / data.pairs() as f64, 0.0);
    let (mut sample, episodes) = (data.with_episodes(Vec::new()), Stretch::all_of(data));
    // An episode that gave several stretches would be both fitted to and held out.
    let middle = |whole: &Stretch<'_>| {
        let (all, wanted) = (whole.steps.len(), (share * whole.steps.len() as f64) as usize);
        let skipped = (all - wanted.max(SAMPLED_STRETCH).min(all)) / 2;
        skipped..all - skipped
    };
    let is_one_each = has_enough_episodes(data);
    let around = |rare: &RareInput<'a>| {
        let start = rare.steps.start.saturating_sub(SAMPLED_STRETCH / 4);
        Stretch {
            episode: rare.episode,
            steps: start..rare.episode.steps().min(rare.steps.end + SAMPLED_STRETCH),
        }
    };
    let mut kept: Vec<Stretch> = RareInput::all_in(data).iter().map(around).collect();
    kept.dedup_by(|later, earlier| {
        let overlaps = later.overlaps(earlier);
        if overlaps {
            earlier.steps.end = later.steps.end;
        }
        overlaps
    });
    kept.iter().try_for_each(|stretch| sample.push_steps(stretch.episode, stretch.steps.clone()))?;
    for whole in &episodes {
        let pieces = match is_one_each {
            true => vec![(middle(whole), whole.steps.len())],
            false => {
                whole.pieces(SAMPLED_STRETCH).map(|piece| (piece.steps.clone(), piece.steps.len())).collect()
            }
        };
        for (steps, stands_for) in pieces {
            owed += share * stands_for as f64;
            if owed > 0.5 * steps.len() as f64 {
                owed -= steps.len() as f64;
                let piece = Stretch { episode: whole.episode, steps };
                if !kept.iter().any(|stretch| stretch.overlaps(&piece)) {
                    sample.push_steps(piece.episode, piece.steps)?;
                }
            }
        }
    }
    Ok(Some(sample))
}
