//! What can be read of a batch's environments, and changed, between their steps.

use serde::{Deserialize, Serialize};

use super::Batch;
use crate::base::{Result, ensure, files};
use crate::rl::vector_env::Memory;

/// A [`Batch`] in mid-episode. Another that is made in the same way goes on from it as the first does.
///
/// It is for copies, and no format to store.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Snapshot {
    is_started: bool,
    seed: Option<u64>,
    start_ranges: Vec<Vec<(f32, f32)>>,
    over: Vec<usize>,
    environments: Vec<Memory>,
}

impl Snapshot {
    /// Its text, for another process.
    pub fn to_ron(&self) -> Result<String> {
        files::text_of(|text| files::write_ron(text, self, 0))
    }

    /// Reads what [`to_ron`](Self::to_ron) gave.
    pub fn from_ron(text: &str) -> Result<Self> {
        files::parse_ron(text, "snapshot", 1)
    }
}

impl Batch {
    /// From now on, draws each state variable's start evenly from its range. With no ranges, starts are the task's.
    pub fn set_start_ranges(&mut self, ranges: &[(f32, f32)]) -> Result<()> {
        self.set_start_ranges_of(&Vec::from_iter(0..self.count), ranges)
    }

    /// The same for these environments alone.
    pub fn set_start_ranges_of(&mut self, environments: &[usize], ranges: &[(f32, f32)]) -> Result<()> {
        self.check_environments(environments)?;
        let state = self.signature.state();
        ensure!(
            ranges.is_empty() || ranges.len() == state.len(),
            "a start needs a range for each of {}",
            state.join(", ")
        );
        let is_range = |&(low, high): &(f32, f32)| low <= high && (high - low).is_finite();
        ensure!(ranges.iter().all(is_range), "a start's range must be finite, with its low end first");
        if !(ranges.is_empty() && self.start_ranges.is_empty()) {
            self.start_ranges.resize(self.count, Vec::new());
            environments
                .iter()
                .for_each(|&environment| ranges.clone_into(&mut self.start_ranges[environment]));
        }
        Ok(())
    }

    /// The state of each environment in turn, with the variables of the [`signature`](Self::signature).
    pub fn states(&self) -> Result<Vec<f32>> {
        self.check_started()?;
        Ok((0..self.count).flat_map(|environment| self.environments.state(environment)).collect())
    }

    /// Puts these environments in these states. Their episodes go on from there, even if they had ended.
    pub fn set_states(&mut self, environments: &[usize], states: &[f32]) -> Result<()> {
        self.check_started()?;
        let width = self.signature.state().len();
        ensure!(
            states.len() == environments.len() * width,
            "a state has {}",
            self.signature.state().join(", ")
        );
        ensure!(states.iter().all(|value| value.is_finite()), "a state must be finite");
        self.edit(environments, |batch, place, environment| {
            batch.environments.set_state(environment, &states[place * width..][..width]);
            Ok(())
        })?;
        let mut is_set = vec![false; self.count];
        environments.iter().for_each(|&environment| is_set[environment] = true);
        self.over.retain(|&environment| !is_set[environment]);
        Ok(())
    }

    /// The parameters and the goals that a scene draws for each episode.
    pub fn parameter_names(&self) -> Vec<&str> {
        self.environments.parameter_names()
    }

    /// The value that one of those has in each environment.
    pub fn parameter(&self, name: &str) -> Result<Vec<f32>> {
        self.environments.parameter(name)
    }

    /// Gives one of those a value in each environment, now and in the episodes to come. Where the value is NaN,
    /// those episodes draw it again.
    pub fn set_parameter(&mut self, name: &str, values: &[f32]) -> Result<()> {
        self.set_parameters(&Vec::from_iter(0..self.count), &[(name, values)])
    }

    /// The same for several, each with a value for each of these environments. After an error none has changed.
    pub fn set_parameters(&mut self, environments: &[usize], parameters: &[(&str, &[f32])]) -> Result<()> {
        for &(name, values) in parameters {
            self.parameter(name)?;
            let count = environments.len();
            ensure!(
                values.len() == count,
                "{count} environments need {count} numbers for {name}, and got {}",
                values.len()
            );
        }
        let environments = if parameters.is_empty() { &[] } else { environments };
        self.edit(environments, |batch, place, environment| {
            parameters.iter().try_for_each(|(name, values)| {
                batch.environments.set_parameter(environment, name, values[place])
            })
        })
    }

    /// Changes each of these environments, or after an error none. `change` also gets its place among them.
    fn edit(
        &mut self,
        environments: &[usize],
        change: impl Fn(&mut Self, usize, usize) -> Result<()>,
    ) -> Result<()> {
        self.check_environments(environments)?;
        let memories: Vec<Memory> =
            environments.iter().map(|&environment| self.environments.memory(environment)).collect();
        let outcome = environments.iter().enumerate().try_for_each(|(place, &environment)| {
            change(self, place, environment).and_then(|()| self.observe(environment))
        });
        if outcome.is_err() {
            environments
                .iter()
                .zip(&memories)
                .try_for_each(|(&environment, memory)| self.recall(environment, memory))?;
        }
        outcome
    }

    fn recall(&mut self, environment: usize, memory: &Memory) -> Result<()> {
        self.environments.recall(environment, memory);
        self.environments.set_steps(environment, memory.steps);
        self.observe(environment)
    }

    /// All that its coming steps depend on, once it has been reset with a seed. Of entities it holds the state, and not
    /// what their engine or their other components remember.
    pub fn snapshot(&self) -> Snapshot {
        // Entities are spawned at the first reset, and have no parameters that could have been set before.
        let exist = self.is_started || !self.parameter_names().is_empty();
        Snapshot {
            is_started: self.is_started,
            seed: self.seed,
            start_ranges: self.start_ranges.clone(),
            over: self.over.clone(),
            environments: (0..usize::from(exist) * self.count)
                .map(|environment| self.environments.memory(environment))
                .collect(),
        }
    }

    /// Goes on from a snapshot of a batch that was made in the same way.
    pub fn restore(&mut self, snapshot: &Snapshot) -> Result<()> {
        self.renew()?;
        let (theirs, width) = (&snapshot.environments, self.environments.column(0).len());
        ensure!(
            [0, self.count].contains(&theirs.len())
                && [0, self.count].contains(&snapshot.start_ranges.len())
                && theirs.iter().all(|memory| memory.column.len() == width && memory.pins.len() <= width),
            "the snapshot is of other environments"
        );
        self.check_environments(&snapshot.over)?;
        self.is_started = snapshot.is_started;
        self.seed = snapshot.seed;
        self.start_ranges.clone_from(&snapshot.start_ranges);
        self.over.clone_from(&snapshot.over);
        theirs.iter().enumerate().try_for_each(|(environment, memory)| self.recall(environment, memory))
    }
}
