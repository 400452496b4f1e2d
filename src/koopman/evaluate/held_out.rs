use std::ops::Range;

use super::score::deviations;
use crate::base::Result;
use crate::trajectory::{Episode, Trajectories};

/// Data split into a part to fit and a part to judge by, with no pair in both.
pub(crate) struct HeldOut {
    pub training: Trajectories,
    pub validation: Trajectories,
}

impl HeldOut {
    /// Holds out the last episode and every fifth before it. Where that would be far from a
    /// fifth of the data, as with one episode, stretches of episodes are held out instead.
    pub fn split(data: &Trajectories) -> Result<Self> {
        let is_held_out = |index: usize, count: usize| (count - 1 - index).is_multiple_of(5);
        let episodes: Vec<_> = data.episodes().iter().filter(|episode| episode.steps() > 0).collect();
        let part = |held_out: bool| {
            let chosen = episodes
                .iter()
                .enumerate()
                .filter(|(index, _)| is_held_out(*index, episodes.len()) == held_out);
            data.with_episodes(chosen.map(|(_, &episode)| episode.clone()).collect())
        };
        let whole = Self { training: part(false), validation: part(true) };
        if (0.05..=0.51).contains(&(whole.validation.pairs() as f64 / data.pairs() as f64)) {
            return Ok(whole);
        }
        let mut split = Self::empty(data);
        for episode in episodes {
            // The fourth and the ninth tenth, so that training data lies on both sides.
            let edges = [0, 3, 4, 8, 9, 10].map(|tenths| episode.steps() * tenths / 10);
            for (index, edge) in edges.windows(2).enumerate().filter(|(_, edge)| edge[0] < edge[1]) {
                split.push(index % 2 == 1, episode, edge[0]..edge[1])?;
            }
        }
        Ok(split)
    }

    /// Cuts the data into stretches of `steps`, and holds out the second liveliest and every fifth
    /// after it. A game's recording may be nearly all rest, and a fifth of it at random all rest.
    pub fn by_liveliness(data: &Trajectories, steps: usize) -> Result<Self> {
        let deviations = deviations(data);
        let mut stretches = Vec::new();
        for episode in data.episodes() {
            for start in (0..episode.steps()).step_by(steps.max(1)) {
                let end = episode.steps().min(start.saturating_add(steps));
                let change = |(index, (from, to)): (usize, (&f64, &f64))| {
                    (to - from).abs() / deviations[index % deviations.len()].max(f64::MIN_POSITIVE)
                };
                let liveliness: f64 = episode
                    .states_in(start..end)
                    .iter()
                    .zip(episode.states_in(start + 1..end + 1))
                    .enumerate()
                    .map(change)
                    .sum();
                stretches.push((liveliness, episode, start..end));
            }
        }
        stretches.sort_by(|first, second| second.0.total_cmp(&first.0));
        let mut split = Self::empty(data);
        for (rank, (_, episode, steps)) in stretches.into_iter().enumerate() {
            split.push(rank % 5 == 1, episode, steps)?;
        }
        Ok(split)
    }

    fn empty(data: &Trajectories) -> Self {
        Self { training: data.with_episodes(Vec::new()), validation: data.with_episodes(Vec::new()) }
    }

    fn push(&mut self, held_out: bool, episode: &Episode, steps: Range<usize>) -> Result<()> {
        let part = if held_out { &mut self.validation } else { &mut self.training };
        part.push_steps(episode, steps)
    }
}
