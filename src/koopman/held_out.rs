use crate::base::Result;
use crate::trajectory::Trajectories;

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
        let mut split =
            Self { training: data.with_episodes(Vec::new()), validation: data.with_episodes(Vec::new()) };
        for episode in episodes {
            // The fourth and the ninth tenth, so that training data lies on both sides.
            let edges = [0, 3, 4, 8, 9, 10].map(|tenths| episode.steps() * tenths / 10);
            for (index, edge) in edges.windows(2).enumerate().filter(|(_, edge)| edge[0] < edge[1]) {
                let part = if index % 2 == 1 { &mut split.validation } else { &mut split.training };
                part.push(
                    episode.states_in(edge[0]..edge[1] + 1).to_vec(),
                    episode.inputs_in(edge[0]..edge[1]).to_vec(),
                )?;
            }
        }
        Ok(split)
    }
}
