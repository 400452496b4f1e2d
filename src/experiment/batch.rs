//! A scene's environments, for a learner outside the crate.

use super::arena::{BuiltIn, app_for};
use super::scene::Task;
use super::{Experiment, RandomStream};
use crate::base::{Result, limits};
use crate::rl::Batch;

impl Experiment {
    /// `count` of the scene's environments on the experiment's backend, to be stepped from outside.
    pub fn batch(&self, count: usize) -> Result<Batch> {
        match &self.scene.task {
            Task::CartPole(task) => self.batch_of(task, count),
            Task::Rope(task) => self.batch_of(task, count),
        }
    }

    fn batch_of<E: BuiltIn>(&self, task: &E, count: usize) -> Result<Batch> {
        let app = app_for(&self.scene, task.clone(), self.random(RandomStream::Training).seed());
        let batch = Batch::new::<E, _>(app, self.scene.time_step, count, E::Dynamics::default)?;
        match &self.surrogate {
            Some(model) => batch.on_surrogate(model.clone()),
            None => {
                limits::check("environments on Rapier", count, limits::RAPIER_ENVIRONMENTS).map(|()| batch)
            }
        }
    }
}
