//! What is checked before a job: the scene, its actuators, and a model that is given.

use super::player::ActionSource;
use super::{Experiment, RandomStream};
use crate::base::statistics::median;
use crate::base::{Error, Random, Result};
use crate::envs::convergence::doubt_about_steps;
use crate::envs::exploration::has_effect;
use crate::envs::simd_env::SimdEnv;
use crate::koopman::Model;

const CHECKED_EPISODES: usize = 16;
/// A model that misses these shares of a step's change gets a warning, or is not let step the scene.
const DOUBTFUL_ERROR: f64 = 0.1;
const WRONG_ERROR: f64 = 0.5;

impl Experiment {
    /// What the scene says and most likely does not mean, such as an angle in degrees or too few `substeps`.
    pub fn warnings(&self) -> Vec<String> {
        let Some(task) = self.scene.described() else { return Vec::new() };
        let written = task.text.iter().flat_map(|text| text.warnings.clone());
        written.chain(doubt_about_steps(&task.rules)).collect()
    }

    /// The steps that Rapier takes in each of the scene's. A fitted scene has none.
    #[cfg(feature = "cli")]
    pub(crate) fn substeps(&self) -> Result<Option<usize>> {
        let Some(rules) = self.scene.described().map(|task| &task.rules) else {
            return Ok(Some(self.scene.substeps));
        };
        let pace =
            rules.family().map(|family| crate::envs::convergence::pace_of(rules, family)).transpose()?;
        Ok(pace.map(|pace| pace.steps))
    }

    /// A warning for each actuator that changes nothing.
    pub(super) fn idle_actuators(&self) -> Result<Vec<String>> {
        let Some(task) = self.scene.described() else { return Ok(Vec::new()) };
        let actuators = task.rules.spaces.actuators();
        // Beside others, one with a single value is a steady force.
        let is_choice = |actuator: &crate::rl::Actuator| actuator.values().len() != 1;
        let mut warnings = Vec::new();
        for (index, actuator) in actuators.iter().enumerate() {
            let simd_env = || {
                SimdEnv::new(
                    &task.rules,
                    &task.rules.cheapest_truth(),
                    CHECKED_EPISODES,
                    task.time_limit,
                    Random::new(0),
                )
            };
            if (is_choice(actuator) || !actuators.iter().any(is_choice))
                && !has_effect([simd_env()?, simd_env()?], &task.rules, index)?
            {
                warnings.push(format!(
                    "the action `{}` changes nothing: the motion is the same for all its values",
                    actuator.name()
                ));
            }
        }
        Ok(warnings)
    }

    /// Holds a model from elsewhere against the scene's physics. Gives a warning if it is doubtful, and fails if it is
    /// plainly of other physics and `is_backend`, which says that results will come from it.
    pub fn vet_model(&self, model: &Model, is_backend: bool) -> Result<Option<String>> {
        let (variable, error) = self.check_model(model)?;
        if model.signature().input_columns().is_empty() {
            let warning = "the model has no actions, so nothing that the agent does has any effect; fit it with --action";
            return Ok(self.scene.has_actions().then(|| warning.into()));
        }
        let size = if error < 1e3 { format!("{:.0} % of", 100.0 * error) } else { "all of".into() };
        let miss = format!(
            "the model does not match this scene's physics: its step misses {size} the change in `{variable}`"
        );
        if is_backend && error > WRONG_ERROR {
            return Err(Error::Mismatch(format!("{miss}; leave it out to have one learned for the scene")));
        }
        Ok((error > DOUBTFUL_ERROR).then_some(miss))
    }

    /// Checks a model against a few random episodes of the scene's own physics. Returns the state variable that it
    /// follows worst, and the typical error of a step as a share of that variable's typical change.
    ///
    /// A model of this physics has a few hundredths at most, and one of other masses or forces has far more.
    pub fn check_model(&self, model: &Model) -> Result<(String, f64)> {
        let data = self.record_from(RandomStream::TestData, ActionSource::Chance, CHECKED_EPISODES)?;
        let predicted = model.predict(&data, Some(1))?;
        let names = data.signature().state();
        let share = |variable: usize| {
            let apart =
                |first: f64, second: f64| model.dictionary.features.difference(variable, first, second).abs();
            let mut errors = Vec::new();
            let mut changes = Vec::new();
            for (episode, predicted) in data.episodes().iter().zip(&predicted) {
                for row in model.delays() + 1..=episode.steps() {
                    let truth = episode.state(row)[variable];
                    errors.push(apart(predicted[row * names.len() + variable], truth).min(f64::MAX));
                    changes.push(apart(truth, episode.state(row - 1)[variable]));
                }
            }
            // Medians, since a model knows nothing of the steps that strike a limit.
            median(errors)
                .zip(median(changes).filter(|&change| change > 1e-6))
                .map_or(0.0, |(error, change)| error / change)
        };
        let shares = names.iter().cloned().zip((0..names.len()).map(share));
        Ok(shares.max_by(|first, second| first.1.total_cmp(&second.1)).unwrap_or_default())
    }
}
