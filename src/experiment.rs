//! The headless jobs behind the `koopman` command, as library calls on a [`Scene`].
//!
//! ```no_run
//! use bevy_koopman::experiment::{Experiment, Scene};
//!
//! let experiment = Experiment::new(Scene::cart_pole()).seed(7);
//! let policy = experiment.train(None)?.policy;
//! println!("mean return {}", experiment.evaluate(&policy, 100)?.mean_return);
//! # Ok::<(), bevy_koopman::Error>(())
//! ```

mod batch;
mod bench;
mod budget;
pub(crate) mod built_in;
mod checks;
mod course;
mod episodes;
mod fitting;
#[cfg(feature = "cli")]
pub(crate) mod paper;
pub(crate) mod pipeline;
pub(crate) mod planner;
pub(crate) mod player;
pub(crate) mod results;
pub(crate) mod scene;
pub(crate) mod timing;
pub(crate) mod trainer;
pub(crate) mod training;
mod transfer;
mod whole_circle;

#[doc(hidden)]
pub use batch::gymnasium_order;
pub use results::{BackendResult, Bench, Evaluation, Run, Trained};
pub use scene::Scene;

use crate::base::{Progress, Random, Result, ensure, limits};
use crate::koopman::Model;
use crate::rl::vector_env::{Backing, VectorEnv};

/// A scene with a seed and a backend. The same three always give the same results.
#[derive(Clone, Debug)]
pub struct Experiment {
    scene: Scene,
    seed: u64,
    backing: Backing,
    steps: Option<u64>,
    progress: Progress,
}

/// Each use of randomness has its own stream, so no job is judged on the starts that it learned from.
#[derive(Clone, Copy)]
enum RandomStream {
    Training,
    TrainingCheck,
    Evaluation,
    Recording,
    ModelData,
    WideModelData,
    TestData,
    Bench,
    EngineCheck,
    ResumeCheck,
}

impl Experiment {
    /// Runs `scene` on Rapier, with seed 0.
    pub fn new(scene: Scene) -> Self {
        Self { scene, seed: 0, backing: Backing::default(), steps: None, progress: Progress::default() }
    }

    /// Sets the seed.
    pub fn seed(mut self, seed: u64) -> Self {
        self.seed = seed;
        self
    }

    /// Trains and evaluates on this model instead. The steps of a mechanism that leave its trusted region are taken by
    /// the scene's equations, or for a game's own by Rapier.
    pub fn on_surrogate(self, model: Model) -> Self {
        self.on(Some(&model))
    }

    /// Trains and evaluates on the scene's equations instead, which need no model. Only a `mechanism` has them.
    pub fn on_equations(self) -> Result<Self> {
        let backing = self.equations();
        ensure!(backing.is_surrogate(), "only a scene with a `mechanism` has equations");
        Ok(Self { backing, ..self })
    }

    /// Reports to, and can be cancelled through, `progress`.
    pub fn progress(mut self, progress: &Progress) -> Self {
        self.progress = progress.clone();
        self
    }

    /// Trains for this many steps, whether or not the target is met before.
    pub fn steps(mut self, steps: u64) -> Self {
        self.steps = Some(steps);
        self
    }

    /// The scene's environments on the experiment's backend, with room for `count`.
    fn environments(&self, count: usize) -> Result<Box<dyn VectorEnv>> {
        limits::check_environments(count, !self.backing.is_surrogate() && self.scene.has_engine())?;
        let mut environments = self.scene.environments(count, self.random(RandomStream::Training).seed())?;
        environments.set_backing(&self.backing)?;
        Ok(environments)
    }

    /// With the scene's own laws of contact. It is the engine if the scene has none.
    pub(crate) fn equations(&self) -> Backing {
        Backing::on_equations(self.scene.family().and_then(|family| family.mujoco_share()))
    }

    #[cfg(feature = "cli")]
    pub(crate) fn backing(&self) -> &Backing {
        &self.backing
    }

    #[cfg(feature = "cli")]
    pub(crate) fn scene(&self) -> &Scene {
        &self.scene
    }

    /// The same experiment on a model, or else on the scene's own physics. Only a described mechanism falls back.
    pub(crate) fn on(&self, model: Option<&Model>) -> Self {
        self.backed_by(Backing {
            model: model.cloned(),
            falls_back: self.scene.described().is_some(),
            equations: None,
        })
    }

    pub(crate) fn backed_by(&self, backing: Backing) -> Self {
        Self { backing, ..self.clone() }
    }

    fn random(&self, stream: RandomStream) -> Random {
        Random::new(Random::new(self.seed).seed() ^ stream as u64)
    }
}
