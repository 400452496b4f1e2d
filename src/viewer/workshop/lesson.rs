//! Bakes and trains one task in the background.

use crate::base::Result;
use crate::experiment::training::Event;
use crate::experiment::{Experiment, Scene};
use crate::rl::Policy;
use crate::rl::vector_env::Backing;
use crate::viewer::runner::Runner;

pub struct Lesson {
    pub seed: u64,
    pub runner: Runner<Learned>,
    pub learned: Learned,
}

#[derive(Default)]
pub struct Learned {
    pub policy: Option<Policy>,
    /// The ghost's.
    pub backing: Backing,
    pub report: Vec<String>,
}

fn learn(experiment: &Experiment, watch: &mut dyn FnMut(Event)) -> Result<Learned> {
    if !experiment.scene().has_actions() {
        let report = vec!["There is no actuator, so there is no agent.".into()];
        return Ok(Learned {
            policy: None,
            backing: experiment.on_own_surrogate()?.0.backing().like_rapier(),
            report,
        });
    }
    let trained = experiment.train_for_engine_watched(None, watch)?;
    let mut report = vec![format!("Trained for {} steps in {:.1} s.", trained.steps, trained.seconds)];
    for (name, score) in experiment.final_scores(&trained)? {
        report.push(format!("Mean return on {name}: {}", score.summary()));
        report.extend(score.warnings.iter().map(|warning| format!("Note: {warning}.")));
    }
    let backing = experiment.backing_of(&trained).like_rapier();
    report.extend(backing.is_surrogate().then(|| format!("The surrogate is {backing}.")));
    report.extend(trained.notes.iter().map(|note| format!("Note: {note}.")));
    Ok(Learned { policy: Some(trained.policy), backing, report })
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
