use serde::{Deserialize, Serialize};

use crate::base::{Result, ensure, limits};

/// How [`Ppo`](super::Ppo) learns. The defaults serve all the built-in tasks.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename = "Ppo", default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PpoSettings {
    /// The units in each of the two hidden layers of a new policy: 32.
    pub hidden_units: usize,
    /// γ, the weight of the next state's value: 0.99.
    pub discount: f32,
    /// Adam's first step size: 0.008. It has halved after 200,000 steps, and goes on falling.
    pub learning_rate: f32,
    /// The steps that are gathered for one update, from all environments together: 4,096.
    pub batch: usize,
    /// The noise with which a new policy explores, as a share of half an actuator's range: 0.6.
    pub noise: f32,
    /// The worth of keeping the actions random: 0. A little helps where rewards are rare.
    pub entropy: f32,
}

impl Default for PpoSettings {
    fn default() -> Self {
        Self {
            hidden_units: 32,
            discount: 0.99,
            learning_rate: 0.008,
            batch: 4_096,
            noise: 0.6,
            entropy: 0.0,
        }
    }
}

impl PpoSettings {
    pub(crate) fn validate(&self) -> Result<()> {
        const BATCHES: std::ops::RangeInclusive<usize> = 64..=65_536;
        let Self { hidden_units, discount, learning_rate, batch, noise, entropy } = *self;
        ensure!(hidden_units > 0, "`hidden_units` must be at least 1");
        limits::check("units in a layer", hidden_units, limits::HIDDEN_UNITS)?;
        ensure!(
            BATCHES.contains(&batch),
            "`batch` must be from {} to {}, and is {batch}",
            BATCHES.start(),
            BATCHES.end()
        );
        for (name, value) in [("discount", discount), ("learning_rate", learning_rate), ("entropy", entropy)]
        {
            ensure!((0.0..=1.0).contains(&value), "`{name}` must be from 0 to 1, and is {value}");
        }
        ensure!((0.01..=2.0).contains(&noise), "`noise` must be from 0.01 to 2, and is {noise}");
        Ok(())
    }
}
