use serde::{Deserialize, Serialize};

use crate::base::{Result, ensure, limits};

const HIDDEN_UNITS: usize = 32;
const DISCOUNT: f32 = 0.99;
const BATCH: usize = 4_096;
const BATCHES: std::ops::RangeInclusive<usize> = 64..=65_536;
/// However short its steps, an agent looks this many seconds ahead.
const HORIZON: f64 = 2.0;
/// A batch of shorter steps than this has more of them, so that it spans as many seconds.
const USUAL_STEP: f64 = 0.04;

/// How [`Ppo`](super::Ppo) learns. The defaults serve all the built-in tasks.
///
/// While they are left at their defaults, `discount` and `batch` grow where the time step is short.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "PpoFile", into = "PpoFile")]
#[non_exhaustive]
pub struct PpoSettings {
    /// The units in each of the two hidden layers of a new policy: 32.
    pub hidden_units: usize,
    /// γ, the weight of the next state's value: 0.99, or exp(−step / 2 s) if that is more.
    pub discount: f32,
    /// Adam's first step size: 0.003. It has halved after 500,000 steps, and goes on falling.
    pub learning_rate: f32,
    /// The steps that are gathered for one update, from all environments together: 4,096, or for a step under 0.04 s as
    /// many as span the same time.
    pub batch: usize,
    /// The noise with which a new policy explores, as a share of half an actuator's range: 0.6.
    pub noise: f32,
    /// The worth of keeping the actions random: 0. A little helps where rewards are rare.
    pub entropy: f32,
    /// Whether a file spelled out the default of `hidden_units`, of `discount` and of `batch`, and so means just that.
    pub(super) is_spelled_out: [bool; 3],
}

#[derive(Default, Serialize, Deserialize)]
#[serde(rename = "Ppo", deny_unknown_fields)]
struct PpoFile {
    hidden_units: Option<usize>,
    discount: Option<f32>,
    learning_rate: Option<f32>,
    batch: Option<usize>,
    noise: Option<f32>,
    entropy: Option<f32>,
}

impl Default for PpoSettings {
    fn default() -> Self {
        PpoFile::default().into()
    }
}

impl From<PpoFile> for PpoSettings {
    fn from(file: PpoFile) -> Self {
        Self {
            hidden_units: file.hidden_units.unwrap_or(HIDDEN_UNITS),
            discount: file.discount.unwrap_or(DISCOUNT),
            learning_rate: file.learning_rate.unwrap_or(0.003),
            batch: file.batch.unwrap_or(BATCH),
            noise: file.noise.unwrap_or(0.6),
            entropy: file.entropy.unwrap_or(0.0),
            is_spelled_out: [
                file.hidden_units == Some(HIDDEN_UNITS),
                file.discount == Some(DISCOUNT),
                file.batch == Some(BATCH),
            ],
        }
    }
}

impl From<PpoSettings> for PpoFile {
    fn from(settings: PpoSettings) -> Self {
        let [has_units, has_discount, has_batch] = settings.is_spelled_out;
        Self {
            hidden_units: Some(settings.hidden_units).filter(|&units| has_units || units != HIDDEN_UNITS),
            discount: Some(settings.discount).filter(|&discount| has_discount || discount != DISCOUNT),
            learning_rate: Some(settings.learning_rate),
            batch: Some(settings.batch).filter(|&batch| has_batch || batch != BATCH),
            noise: Some(settings.noise),
            entropy: Some(settings.entropy),
        }
    }
}

impl PpoSettings {
    /// The same, with what was left open settled for this time step.
    pub(crate) fn at(&self, time_step: Option<f64>) -> Self {
        let given = PpoFile::from(self.clone());
        let step = time_step.unwrap_or(USUAL_STEP);
        let batch = ((BATCH as f64 * USUAL_STEP / step).round() as usize).clamp(BATCH, *BATCHES.end());
        Self {
            discount: given.discount.unwrap_or(DISCOUNT.max((-step / HORIZON).exp() as f32)),
            batch: given.batch.unwrap_or(batch),
            ..self.clone()
        }
    }

    /// How many times the usual steps an update takes, and at least 1.
    #[cfg(feature = "rapier")]
    pub(crate) fn slowness(&self) -> f64 {
        (self.batch as f64 / BATCH as f64).max(1.0)
    }

    /// Checks them against a network that is to be trained further.
    pub(super) fn check_hidden_units(&self, units: usize) -> Result<()> {
        let wanted = PpoFile::from(self.clone()).hidden_units.unwrap_or(units);
        ensure!(
            wanted == units,
            "`hidden_units` is {wanted}, and the policy to go on from has {units}; leave it out, or train a new policy"
        );
        Ok(())
    }

    pub(crate) fn validate(&self) -> Result<()> {
        let Self { hidden_units, discount, learning_rate, batch, noise, entropy, .. } = *self;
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
