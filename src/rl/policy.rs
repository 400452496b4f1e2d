//! What an agent has learned, and its file. `docs/formats.md` describes that.

pub(super) mod layers;
pub(crate) mod network;
mod product;
pub(super) mod table;

use std::path::Path;

use bevy::prelude::{Asset, TypePath};

use super::spaces::Spaces;
use crate::base::{Error, Result, ensure, files};
use network::{Network, Scratch};
pub use table::Bins;
use table::{BinnedPolicy, QTable};

const FORMAT: &str = "policy";
/// Version 1 holds a table, and version 2 a network. Version 3 holds either, and adds what it was trained on.
const VERSION: u32 = 3;

/// A Q-table over binned states, or a network from [`Ppo`](super::Ppo), with all that training needs to go on
/// from it. With [`PilotPlugin`](super::PilotPlugin) it is an asset.
#[derive(Asset, TypePath, Clone, Debug, PartialEq)]
pub struct Policy(Kind);

#[derive(Clone, Debug, PartialEq)]
enum Kind {
    Table(Box<BinnedPolicy>),
    Network(Box<Network>),
}

impl Policy {
    /// An untrained Q-table, with bins for each observation in order, and [numbered actions](Spaces::with_numbered_actions).
    pub fn new(bins: impl IntoIterator<Item = Bins>, actions: usize) -> Result<Self> {
        BinnedPolicy::untrained(bins, actions).map(Box::new).map(Kind::Table).map(Self)
    }

    pub(super) fn of_network(network: Network) -> Self {
        Self(Kind::Network(Box::new(network)))
    }

    /// Reads a policy file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        files::load(path.as_ref(), Self::from_ron)
    }

    /// Reads the text of a policy file, as from `include_str!`.
    pub fn from_ron(text: &str) -> Result<Self> {
        let is_table = match files::version_of(text) {
            Some(2) => false,
            Some(VERSION) => files::first_field_of(text).is_some_and(|field| field == "bins"),
            _ => true,
        };
        if is_table {
            let table = QTable { version: VERSION, ..files::parse_ron(text, FORMAT, VERSION)? };
            return BinnedPolicy::checked(table).map(Box::new).map(Kind::Table).map(Self);
        }
        let mut network = Network { version: VERSION, ..files::parse_ron(text, FORMAT, VERSION)? };
        network.validate()?;
        network.ignore_constants();
        Ok(Self::of_network(network))
    }

    /// Writes a policy file, atomically.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        files::save(path.as_ref(), |file| self.write(file))
    }

    /// The text of its file.
    pub fn to_ron(&self) -> Result<String> {
        files::text_of(|text| self.write(text))
    }

    fn write(&self, writer: &mut dyn std::io::Write) -> std::io::Result<()> {
        match &self.0 {
            Kind::Table(binned) => files::write_ron(writer, &binned.table, 1),
            Kind::Network(network) => files::write_ron(writer, network, 2),
        }
    }

    /// What it observes, and what it sets. A table's one actuator takes the index of an action.
    pub fn spaces(&self) -> &Spaces {
        match &self.0 {
            Kind::Table(binned) => &binned.spaces,
            Kind::Network(network) => &network.spaces,
        }
    }

    /// The best actions for one observation after another: each one's actuators in turn.
    pub fn act(&self, observations: &[f32]) -> Result<Vec<f32>> {
        let names = self.spaces().observations();
        ensure!(
            observations.len().is_multiple_of(names.len()),
            "an observation has {} numbers ({}), and {} were given",
            names.len(),
            names.join(", "),
            observations.len()
        );
        ensure!(observations.iter().all(|value| value.is_finite()), "an observation must be finite");
        let mut actions = Vec::new();
        self.act_with(observations, &mut actions, &mut Scratch::default());
        Ok(actions)
    }

    /// The same for whole observations, with the caller's buffers.
    pub(crate) fn act_with(&self, observations: &[f32], actions: &mut Vec<f32>, scratch: &mut Scratch) {
        let width = self.spaces().observations().len();
        let actuators = self.spaces().actuators();
        actions.clear();
        match &self.0 {
            Kind::Table(_) => {
                actions.extend(observations.chunks(width).map(|state| self.action(state) as f32))
            }
            Kind::Network(network) => network.consult(observations, scratch, |index, outputs| {
                actions.push(actuators[index].value_of(actuators[index].best_choice(outputs)));
            }),
        }
    }

    /// A table's bins of each state variable. A network has none.
    pub fn bins(&self) -> &[Bins] {
        self.table().map_or(&[], |binned| &binned.table.bins)
    }

    /// The number of actions: the values of the first actuator, or 0 if it is continuous.
    pub fn actions(&self) -> usize {
        self.spaces().actuators()[0].values().len()
    }

    /// The steps that it has learned from.
    pub fn steps_trained(&self) -> u64 {
        match &self.0 {
            Kind::Table(binned) => binned.table.steps_trained,
            Kind::Network(network) => network.steps_trained,
        }
    }

    /// The best of those [`actions`](Self::actions) in a state, which has one value for each observation.
    pub fn action(&self, state: &[f32]) -> usize {
        if let Kind::Table(binned) = &self.0 {
            return binned.best(binned.cell(state.iter().copied())).0;
        }
        let best = self.act(state).ok().and_then(|actions| actions.first().copied());
        self.spaces().actuators()[0].values().iter().position(|&value| Some(value) == best).unwrap_or(0)
    }

    /// The best action of a table's every cell, with the last variable changing fastest. A network has no cells.
    pub fn greedy(&self) -> Vec<usize> {
        let Some(binned) = self.table() else { return Vec::new() };
        (0..binned.table.values.len() / self.actions()).map(|cell| binned.best(cell).0).collect()
    }

    /// The inputs of a network's actor, and the units of each of its layers.
    #[cfg(feature = "rapier")]
    pub(crate) fn layer_sizes(&self) -> Option<Vec<usize>> {
        self.network().ok().map(|network| network.actor.sizes())
    }

    /// Fails if the policy cannot drive a task with these spaces. If it can, gives the ways in which that task differs
    /// from the one that it was trained on: in its time step, or in what an observation means.
    pub fn check(&self, task: &Spaces) -> Result<Vec<String>> {
        self.check_fits(task).map(|()| self.spaces().differences(task))
    }

    pub(crate) fn check_fits(&self, task: &Spaces) -> Result<()> {
        if let (Kind::Table(binned), [actuator]) = (&self.0, task.actuators()) {
            binned.check_fits(task.observations(), actuator.values().len())?;
        }
        self.spaces().check_fits(task)
    }

    pub(super) fn table(&self) -> Option<&BinnedPolicy> {
        if let Kind::Table(binned) = &self.0 { Some(binned) } else { None }
    }

    pub(super) fn table_mut(&mut self) -> Option<&mut BinnedPolicy> {
        if let Kind::Table(binned) = &mut self.0 { Some(binned) } else { None }
    }

    pub(super) fn network(&self) -> Result<&Network> {
        match &self.0 {
            Kind::Network(network) => Ok(network),
            Kind::Table(_) => {
                Err(Error::Mismatch("the policy is a Q-table, and PPO trains a network".into()))
            }
        }
    }
}
