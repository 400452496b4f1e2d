//! A policy that is a Q-table over binned states.

use serde::{Deserialize, Serialize};

use super::VERSION;
use crate::base::{Result, ensure, limits};
use crate::rl::spaces::Spaces;

/// Equal bins over one state variable. Values outside the range fall in the outermost bins.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Bins {
    name: String,
    low: f32,
    high: f32,
    count: u32,
}

impl Bins {
    /// `count` bins from `low` to `high` over the state variable called `name`.
    pub fn new(name: impl Into<String>, low: f32, high: f32, count: u32) -> Self {
        Self { name: name.into(), low, high, count }
    }

    /// The state variable.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The edges between the bins. A value on an edge is in the upper bin.
    pub fn edges(&self) -> Vec<f64> {
        let low = f64::from(self.low);
        let high = f64::from(self.high);
        let count = f64::from(self.count);
        (1..self.count)
            .map(|edge| (low * (count - f64::from(edge)) + high * f64::from(edge)) / count)
            .collect()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::rl) struct BinnedPolicy {
    pub table: QTable,
    pub spaces: Spaces,
    axes: Vec<BinEdges>,
}

/// One variable's bins, ready for look-up.
#[derive(Clone, Debug, PartialEq)]
struct BinEdges {
    low: f32,
    bins_per_unit: f32,
    last_bin: i32,
    /// Cells from one bin to the next.
    stride: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename = "Policy", deny_unknown_fields)]
pub(in crate::rl) struct QTable {
    pub(super) format: String,
    pub(super) version: u32,
    pub bins: Vec<Bins>,
    pub actions: usize,
    #[serde(default)]
    pub(super) time_step: Option<f64>,
    pub steps_trained: u64,
    /// Each cell's actions in turn; the last variable changes fastest.
    pub values: Vec<f32>,
    pub visits: Vec<u32>,
}

/// The number of entries in a table, if it is valid and within the limit.
fn entries(bins: &[Bins], actions: usize) -> Result<usize> {
    ensure!(actions > 0 && !bins.is_empty(), "a policy needs at least one action and one variable");
    limits::check("actions", actions, limits::ACTIONS)?;
    for Bins { name, low, high, count } in bins {
        ensure!(
            *count > 0 && low < high && (high - low).is_finite(),
            "the bins of `{name}` need a count above 0 and a finite range with low below high"
        );
    }
    let entries = bins.iter().fold(actions as u64, |product, bins| product.saturating_mul(bins.count.into()));
    limits::check("Q-table entries (use fewer bins)", entries, limits::TABLE_ENTRIES)?;
    Ok(entries as usize)
}

impl BinnedPolicy {
    pub fn untrained(bins: impl IntoIterator<Item = Bins>, actions: usize) -> Result<Self> {
        let bins: Vec<Bins> = bins.into_iter().collect();
        let size = entries(&bins, actions)?;
        Self::checked(QTable {
            format: "policy".into(),
            version: VERSION,
            time_step: None,
            bins,
            actions,
            steps_trained: 0,
            values: vec![0.0; size],
            visits: vec![0; size],
        })
    }

    pub fn checked(table: QTable) -> Result<Self> {
        let size = entries(&table.bins, table.actions)?;
        let values = table.values.len();
        let visits = table.visits.len();
        ensure!(
            values == size && visits == size,
            "the bins and actions need {size} values and visits, and there are {values} and {visits}"
        );
        ensure!(
            table.values.iter().all(|value| value.is_finite()),
            "the table holds a value that is not finite"
        );
        let mut stride = size / table.actions;
        let axis = |bins: &Bins| {
            stride /= bins.count as usize;
            BinEdges {
                low: bins.low,
                bins_per_unit: bins.count as f32 / (bins.high - bins.low),
                last_bin: bins.count as i32 - 1,
                stride,
            }
        };
        let axes = table.bins.iter().map(axis).collect();
        let spaces =
            Spaces::observing(table.bins.iter().map(Bins::name)).with_numbered_actions(table.actions);
        Ok(Self { spaces: spaces.every(table.time_step), table, axes })
    }

    pub fn set_time_step(&mut self, time_step: Option<f64>) {
        self.table.time_step = time_step;
        self.spaces = self.spaces.clone().every(time_step);
    }

    /// Checks that the policy was made for a system with these variables and actions.
    pub fn check_fits(&self, state: &[String], actions: usize) -> Result<()> {
        let names: Vec<&str> = self.table.bins.iter().map(Bins::name).collect();
        if names != state || self.table.actions != actions {
            let own = names.join(", ");
            let given = state.join(", ");
            let count = self.table.actions;
            return Err(crate::Error::Mismatch(format!(
                "the policy is for {own} with {count} actions, and the system has {given} with {actions}"
            )));
        }
        Ok(())
    }

    #[inline]
    pub fn cell(&self, observation: impl IntoIterator<Item = f32>) -> usize {
        let offset = |(value, axis): (f32, &BinEdges)| {
            (((value - axis.low) * axis.bins_per_unit) as i32).max(0).min(axis.last_bin) as usize
                * axis.stride
        };
        observation.into_iter().zip(&self.axes).map(offset).sum()
    }

    /// The first of the best actions, and its value.
    #[inline]
    pub fn best(&self, cell: usize) -> (usize, f32) {
        let values = &self.table.values[cell * self.table.actions..][..self.table.actions];
        let better = |best: (usize, f32), (action, &value): (usize, &f32)| {
            std::hint::select_unpredictable(value > best.1, (action, value), best)
        };
        values.iter().enumerate().skip(1).fold((0, values[0]), better)
    }
}
