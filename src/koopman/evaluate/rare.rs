//! Finds the only blow or step of an input that is otherwise still.

use std::ops::Range;

use crate::koopman::dictionary::features::{Feature, Features, Source};
use crate::trajectory::{Episode, Trajectories};

/// With more moves than this, some are left to learn from whichever part is held out.
const MAX_MOVES: usize = 2;
/// A move and its answer last this many steps, which covers the most delays; but at most a tenth of the data.
const LONGEST_ANSWER: usize = 144;
const SHORTEST_ANSWER: usize = 4;
/// An input is also compared with itself this share of an answer earlier, so that a ramp counts as a step.
const RAMPS_PER_ANSWER: usize = 8;
/// As shares of an input's largest change: the least that is a move, and the RMS of what is still.
const MOVE: f64 = 0.3;
const STILL: f64 = 0.06;

/// Steps from which alone an input's effect can be learned, so that no fold may lack them.
#[derive(Clone)]
pub(crate) struct RareInput<'a> {
    pub episode: &'a Episode,
    /// The first row at which the input has moved.
    pub onset: usize,
    pub steps: Range<usize>,
    /// Those that move there.
    inputs: Vec<usize>,
}

impl<'a> RareInput<'a> {
    /// In order within each episode, and none overlaps another.
    pub fn all_in(data: &'a Trajectories) -> Vec<Self> {
        let answer = LONGEST_ANSWER.min(data.pairs() / 10);
        let inputs = (0..data.signature().input_columns().len()).filter(|_| answer >= SHORTEST_ANSWER);
        let mut all: Vec<(usize, Self)> =
            inputs.filter_map(|input| Self::moves(data, input, answer)).flatten().collect();
        all.sort_by_key(|(number, rare)| (*number, rare.onset));
        all.dedup_by(|(number, later), (earlier_number, earlier)| {
            let overlaps = number == earlier_number && later.steps.start < earlier.steps.end;
            if overlaps {
                earlier.steps.end = later.steps.end;
                earlier.inputs.append(&mut later.inputs);
            }
            overlaps
        });
        all.into_iter().map(|(_, rare)| rare).collect()
    }

    /// With more, a model would have too little of the rest before the move to tell the two apart.
    pub fn most_delays(&self) -> usize {
        self.onset.div_ceil(2)
    }

    /// Whether these are all that the inputs ever do.
    pub fn are_all(all: &[Self], data: &Trajectories) -> bool {
        let is_rare_or_constant = |index: usize| {
            let mut values = data.episodes().iter().flat_map(Episode::inputs).map(|input| input[index]);
            let first = values.next();
            all.iter().any(|rare| rare.inputs.contains(&index)) || values.all(|value| Some(value) == first)
        };
        !all.is_empty() && (0..data.signature().input_columns().len()).all(is_rare_or_constant)
    }

    /// Which features may enter a nonlinear term. One move cannot tell an input from its square.
    pub fn bendable(all: &[Self], features: &Features) -> Vec<bool> {
        let is_rare = |feature: &Feature| matches!(feature.source, Source::Input { index, .. } if all.iter().any(|rare| rare.inputs.contains(&index)));
        features.list.iter().map(|feature| !is_rare(feature)).collect()
    }

    /// Each move of one input, with its episode's number. `None` unless they are rare.
    fn moves(data: &'a Trajectories, input: usize, answer: usize) -> Option<Vec<(usize, Self)>> {
        let ramp = answer.div_ceil(RAMPS_PER_ANSWER);
        let change = |episode: &Episode, row: usize| {
            let since = |earlier: usize| (episode.input(row)[input] - episode.input(earlier)[input]).abs();
            since(row - 1).max(since(row.saturating_sub(ramp)))
        };
        let rows = || {
            let episodes = data.episodes().iter().enumerate();
            episodes.flat_map(|(number, episode)| (1..episode.steps()).map(move |row| (number, episode, row)))
        };
        let largest = rows().map(|(_, episode, row)| change(episode, row)).fold(0.0, f64::max);
        let mut moves = Vec::<(usize, Self)>::new();
        let mut other_squares = 0.0;
        for (number, episode, row) in rows() {
            if moves.last().is_some_and(|(of, rare)| *of == number && rare.steps.contains(&row)) {
                continue;
            }
            let change = change(episode, row);
            if change > MOVE * largest {
                let steps = row.saturating_sub(ramp)..episode.steps().min(row + answer);
                moves.push((number, Self { episode, onset: row, steps, inputs: vec![input] }));
                if moves.len() > MAX_MOVES {
                    return None;
                }
            } else {
                other_squares += change * change;
            }
        }
        ((other_squares / data.pairs() as f64).sqrt() < STILL * largest).then_some(moves)
    }
}
