//! What an agent sees, and what it can do.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::base::{Error, Random, Result, ensure, limits};
use crate::trajectory::same_time_step;

/// Names a task's observations and its actuators. A policy and a task must agree on them.
///
/// ```
/// # use bevy_koopman::rl::Spaces;
/// let spaces = Spaces::observing(["height", "speed"])
///     .with_range("throttle", 0.0, 1.0)
///     .with_values("gear", [-1.0, 1.0]);
/// assert_eq!(spaces.actuators()[0].range(), Some((0.0, 1.0)));
/// ```
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Spaces {
    observations: Vec<String>,
    actuators: Vec<Actuator>,
    #[serde(default)]
    time_step: Option<f64>,
    #[serde(default)]
    meanings: BTreeMap<String, String>,
}

/// One number that an agent sets in each step.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Actuator {
    name: String,
    pub(super) takes: Choice,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Choice {
    Range(f32, f32),
    Values(Vec<f32>),
}

impl Spaces {
    /// These observations, in order, and no actuator yet.
    pub fn observing(names: impl IntoIterator<Item: Into<String>>) -> Self {
        Self {
            observations: names.into_iter().map(Into::into).collect(),
            actuators: Vec::new(),
            time_step: None,
            meanings: BTreeMap::new(),
        }
    }

    /// Adds an actuator that takes any value from `low` to `high`.
    pub fn with_range(self, name: impl Into<String>, low: f32, high: f32) -> Self {
        self.with_actuators([Actuator::between(name, low, high)])
    }

    /// Adds an actuator that takes one of these values.
    pub fn with_values(self, name: impl Into<String>, values: impl IntoIterator<Item = f32>) -> Self {
        self.with_actuators([Actuator::one_of(name, values)])
    }

    pub(crate) fn with_actuators(mut self, actuators: impl IntoIterator<Item = Actuator>) -> Self {
        self.actuators.extend(actuators);
        self
    }

    /// Adds an actuator `action` that takes 0, 1 and so on, as a Q-table needs.
    pub fn with_numbered_actions(self, count: usize) -> Self {
        // One past the limit is enough for validation to refuse.
        self.with_values("action", (0..count.min(MAX_VALUES as usize + 1)).map(|action| action as f32))
    }

    pub(crate) fn every(self, time_step: Option<f64>) -> Self {
        Self { time_step, ..self }
    }

    #[cfg(feature = "rapier")]
    pub(crate) fn with_meanings(self, meanings: BTreeMap<String, String>) -> Self {
        Self { meanings, ..self }
    }

    /// The same with only these of its observations, in this order.
    pub(super) fn showing(&self, places: &[usize]) -> Self {
        Self {
            observations: places.iter().map(|&place| self.observations[place].clone()).collect(),
            ..self.clone()
        }
    }

    /// The seconds from one decision to the next, if they are known.
    pub fn time_step(&self) -> Option<f64> {
        self.time_step
    }

    /// How the scene defines each name that the observations use.
    pub fn meanings(&self) -> &BTreeMap<String, String> {
        &self.meanings
    }

    /// The name of each observed number.
    pub fn observations(&self) -> &[String] {
        &self.observations
    }

    /// The actuators, in the order of their actions.
    pub fn actuators(&self) -> &[Actuator] {
        &self.actuators
    }

    /// Checks that an agent can work with these.
    pub(crate) fn validate(&self) -> Result<()> {
        ensure!(!self.observations.is_empty(), "an agent needs at least one observation");
        limits::check("observations", self.observations.len(), limits::VARIABLES)?;
        ensure!(
            self.time_step.is_none_or(|step| step > 0.0 && step.is_finite()),
            "`time_step` must be above 0"
        );
        self.validate_actuators()
    }

    pub(crate) fn validate_actuators(&self) -> Result<()> {
        ensure!(!self.actuators.is_empty(), "there are no actions to choose, since nothing has an actuator");
        limits::check("actuators", self.actuators.len(), limits::ACTUATORS)?;
        self.actuators.iter().try_for_each(Actuator::validate)
    }

    /// Replaces about this share of some environments' actions by random ones.
    pub(crate) fn stir(&self, actions: &mut [f32], share: f32, random: &mut Random) {
        for (action, actuator) in
            actions.iter_mut().zip(self.actuators.iter().cycle()).take_while(|_| share > 0.0)
        {
            if random.chance(share) {
                *action = actuator.draw(random);
            }
        }
    }

    /// Replaces `snapped` by the nearest values that the actuators take.
    pub(super) fn snap(&self, actions: &[f32], snapped: &mut Vec<f32>) {
        actions.clone_into(snapped);
        match &self.actuators[..] {
            // With no stride this is vectorised.
            [Actuator { takes: Choice::Values(values), .. }] if !values.is_empty() => {
                snapped.fill(values[0]);
                for &value in &values[1..] {
                    snapped
                        .iter_mut()
                        .zip(actions)
                        .for_each(|(best, &wanted)| *best = nearer(wanted, *best, value));
                }
            }
            actuators => {
                for (index, actuator) in actuators.iter().enumerate() {
                    let own = snapped[index..].iter_mut().step_by(actuators.len());
                    own.for_each(|action| *action = actuator.nearest(*action));
                }
            }
        }
    }

    /// Checks that a policy with these spaces can drive a task with those.
    pub(crate) fn check_fits(&self, task: &Self) -> Result<()> {
        let listed =
            |spaces: &Self| spaces.actuators.iter().map(Actuator::to_string).collect::<Vec<_>>().join("; ");
        if !self.observations.iter().map(tight).eq(task.observations.iter().map(tight)) {
            let own = self.observations.join(", ");
            let theirs = task.observations.join(", ");
            return Err(Error::Mismatch(format!("the policy observes {own}, and the task gives {theirs}")));
        }
        if self.actuators != task.actuators {
            return Err(Error::Mismatch(format!(
                "the policy sets {}, and the task has {}",
                listed(self),
                listed(task)
            )));
        }
        Ok(())
    }

    /// How a task that fits differs all the same from the one that a policy with these spaces was trained on.
    pub(crate) fn differences(&self, task: &Self) -> Vec<String> {
        let meanings = self.meanings.iter().filter_map(|(name, own)| {
            let theirs = task.meanings.get(name).filter(|theirs| tight(theirs) != tight(own))?;
            Some(format!("the policy was trained with `{name}` as `{own}`, and here it is `{theirs}`"))
        });
        self.other_time_step(task.time_step).into_iter().chain(meanings).collect()
    }

    pub(super) fn other_time_step(&self, time_step: Option<f64>) -> Option<String> {
        let (own, theirs) =
            self.time_step.zip(time_step).filter(|&(own, theirs)| !same_time_step(own, theirs))?;
        Some(format!(
            "the policy was trained with a time step of {} s, and here it is {} s",
            own as f32, theirs as f32
        ))
    }
}

/// An agent's choices are too random for a branch.
#[inline]
fn nearer(wanted: f32, first: f32, second: f32) -> f32 {
    std::hint::select_unpredictable((second - wanted).abs() < (first - wanted).abs(), second, first)
}

/// Spacing in an expression does not change what it means.
fn tight(text: impl AsRef<str>) -> String {
    text.as_ref().split_whitespace().collect()
}

const MAX_VALUES: u64 = 256;
/// The share of bold draws that are at an end of the range, where learners spend much of their time.
const AT_AN_END: f32 = 0.4;

impl Actuator {
    pub(crate) fn between(name: impl Into<String>, low: f32, high: f32) -> Self {
        Self { name: name.into(), takes: Choice::Range(low, high) }
    }

    pub(crate) fn one_of(name: impl Into<String>, values: impl IntoIterator<Item = f32>) -> Self {
        Self { name: name.into(), takes: Choice::Values(values.into_iter().collect()) }
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its lowest and its highest value, if it is continuous.
    pub fn range(&self) -> Option<(f32, f32)> {
        if let Choice::Range(low, high) = self.takes { Some((low, high)) } else { None }
    }

    /// Its values; none if it is continuous.
    pub fn values(&self) -> &[f32] {
        if let Choice::Values(values) = &self.takes { values } else { &[] }
    }

    /// Its lowest and its highest value.
    #[cfg(feature = "rapier")]
    pub(crate) fn extremes(&self) -> [f32; 2] {
        match &self.takes {
            Choice::Range(low, high) => [*low, *high],
            Choice::Values(values) => {
                [f32::min, f32::max].map(|pick| values.iter().copied().fold(f32::NAN, pick))
            }
        }
    }

    /// The nearest value that it takes.
    #[inline]
    pub(crate) fn nearest(&self, wanted: f32) -> f32 {
        let nearer = |first, second| nearer(wanted, first, second);
        match &self.takes {
            Choice::Range(low, high) => wanted.clamp(*low, *high),
            Choice::Values(values) => values.iter().copied().reduce(nearer).unwrap_or(wanted),
        }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        let name = &self.name;
        match &self.takes {
            Choice::Range(low, high) => {
                ensure!(
                    low < high && (high - low).is_finite(),
                    "`{name}` needs a finite range, with its low end first"
                );
            }
            Choice::Values(values) => {
                ensure!(!values.is_empty(), "`{name}` needs at least one value");
                ensure!(
                    values.iter().all(|value| value.is_finite()),
                    "the values of `{name}` must be finite"
                );
                limits::check("values of an actuator", values.len(), MAX_VALUES)?;
            }
        }
        Ok(())
    }

    /// Any of its values, evenly.
    #[inline]
    pub(crate) fn draw(&self, random: &mut Random) -> f32 {
        match &self.takes {
            Choice::Range(low, high) => random.between(*low, *high),
            Choice::Values(values) => values[random.below(values.len())],
        }
    }

    /// Turns even draws from 0 to 1 into even draws of its values.
    #[cfg(feature = "rapier")]
    #[inline(always)]
    pub(crate) fn spread(&self, draws: &mut [f32]) {
        match &self.takes {
            Choice::Range(low, high) => draws.iter_mut().for_each(|draw| *draw = low + (high - low) * *draw),
            Choice::Values(values) => {
                let count = values.len() as f32;
                draws
                    .iter_mut()
                    .for_each(|draw| *draw = values[((*draw * count) as usize).min(values.len() - 1)])
            }
        }
    }

    /// A draw that is often one of the ends of a range.
    pub(crate) fn draw_boldly(&self, random: &mut Random) -> f32 {
        match self.takes {
            Choice::Range(low, high) if random.chance(AT_AN_END) => [low, high][random.below(2)],
            _ => self.draw(random),
        }
    }
}

impl std::fmt::Display for Actuator {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match &self.takes {
            Choice::Range(low, high) => write!(formatter, "{} from {low} to {high}", self.name),
            Choice::Values(values) => write!(formatter, "{} to one of {values:?}", self.name),
        }
    }
}
