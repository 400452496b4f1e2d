//! Bakes and trains one task in the background.

use crate::base::Result;
use crate::experiment::training::Event;
use crate::experiment::{Experiment, Scene};
use crate::koopman::Model;
use crate::rl::Policy;
use crate::viewer::runner::Runner;

const SCORED_EPISODES: usize = 100;

pub struct Lesson {
    pub seed: u64,
    pub runner: Runner<Learned>,
    pub learned: Learned,
}

#[derive(Default)]
pub struct Learned {
    pub policy: Option<Policy>,
    pub model: Option<Model>,
    pub report: Vec<String>,
}

fn learn(experiment: &Experiment, watch: &mut dyn FnMut(Event)) -> Result<Learned> {
    if !experiment.scene().has_actions() {
        let report = vec!["There is no actuator, so there is no agent.".into()];
        return Ok(Learned { policy: None, model: Some(experiment.model()?), report });
    }
    let trained = experiment.train_for_engine_watched(None, watch)?;
    let mut report = vec![format!("Trained for {} steps in {:.1} s.", trained.steps, trained.seconds)];
    let engine = if experiment.scene().has_engine() { "Rapier" } else { "the fitted model" };
    let backends = [Some((engine, None)), trained.model.as_ref().map(|model| ("the surrogate", Some(model)))];
    for (name, model) in backends.into_iter().flatten() {
        let score = experiment.on(model).evaluate(&trained.policy, SCORED_EPISODES)?;
        report.push(format!("Mean return on {name}: {}", score.summary()));
        report.extend(score.warnings.iter().map(|warning| format!("Note: {warning}.")));
    }
    report.extend(
        trained
            .model
            .iter()
            .map(|model| format!("The model is {}, with {} terms.", model.form(), model.terms())),
    );
    report.extend(trained.notes.iter().map(|note| format!("Note: {note}.")));
    Ok(Learned { policy: Some(trained.policy), model: trained.model, report })
}

impl Lesson {
    pub fn begin(scene: &Scene, seed: u64) -> Self {
        let experiment = Experiment::new(scene.clone()).seed(seed);
        let runner = Runner::start(move |progress, watch| learn(&experiment.progress(progress), watch));
        Self { seed, runner, learned: Learned::default() }
    }

    pub fn has_just_ended(&mut self) -> bool {
        let Some(outcome) = self.runner.take_outcome() else { return false };
        self.learned = outcome.unwrap_or_else(|error| Learned {
            report: vec![format!("Stopped: {error}")],
            ..Learned::default()
        });
        true
    }
}
