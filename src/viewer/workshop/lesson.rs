//! Bakes and trains one task in the background.

use std::sync::{Arc, Mutex, PoisonError};

use crate::base::{Background, Progress, Result};
use crate::experiment::training::Event;
use crate::experiment::{Experiment, Scene};
use crate::koopman::Model;
use crate::rl::Policy;

const SCORED_EPISODES: usize = 100;

pub struct Lesson {
    pub seed: u64,
    progress: Progress,
    running: Option<Background<Result<Learned>>>,
    news: Arc<Mutex<News>>,
    learned: Learned,
}

/// What is known before training ends.
#[derive(Default)]
struct News {
    curve: Vec<(u64, f64)>,
    notes: Vec<String>,
}

impl News {
    fn add(&mut self, event: Event) {
        match event {
            Event::Check(steps, mean) => self.curve.extend(mean.is_finite().then_some((steps, mean))),
            Event::Note(note) => self.notes.push(format!("Note: {note}.")),
        }
    }
}

#[derive(Default)]
struct Learned {
    policy: Option<Policy>,
    model: Option<Model>,
    report: Vec<String>,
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
        let progress = Progress::default();
        let news = Arc::<Mutex<News>>::default();
        let experiment = Experiment::new(scene.clone()).seed(seed).progress(&progress);
        let shared = news.clone();
        let work = move || {
            learn(&experiment, &mut |event| shared.lock().unwrap_or_else(PoisonError::into_inner).add(event))
        };
        Self {
            seed,
            progress,
            running: Some(Background::start_or_run("lesson", work)),
            news,
            learned: Learned::default(),
        }
    }

    pub fn has_just_ended(&mut self) -> bool {
        let Some(outcome) = Background::take_result(&mut self.running) else { return false };
        self.learned = outcome.unwrap_or_else(|error| Learned {
            report: vec![format!("Stopped: {error}")],
            ..Learned::default()
        });
        true
    }

    /// While it runs.
    pub fn progress(&self) -> Option<&Progress> {
        self.running.as_ref().map(|_| &self.progress)
    }

    pub fn curve(&self) -> Vec<(u64, f64)> {
        self.news.lock().unwrap_or_else(PoisonError::into_inner).curve.clone()
    }

    /// Those so far. The report has them too.
    pub fn notes(&self) -> Vec<String> {
        self.news.lock().unwrap_or_else(PoisonError::into_inner).notes.clone()
    }

    pub fn policy(&self) -> Option<&Policy> {
        self.learned.policy.as_ref()
    }

    pub fn model(&self) -> Option<&Model> {
        self.learned.model.as_ref()
    }

    pub fn report(&mut self) -> &mut Vec<String> {
        &mut self.learned.report
    }
}

impl Drop for Lesson {
    fn drop(&mut self) {
        self.progress.cancel();
    }
}
