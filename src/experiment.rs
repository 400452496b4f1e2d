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

mod arena;
mod batch;
mod bench;
pub(crate) mod built_in;
mod episodes;
#[cfg(feature = "cli")]
pub(crate) mod paper;
mod pipeline;
pub(crate) mod planner;
pub(crate) mod scene;
pub(crate) mod timing;
pub(crate) mod training;
mod whole_circle;

pub use bench::Bench;
pub use episodes::Evaluation;
pub use pipeline::{BackendResult, Run};
pub use scene::Scene;
pub use training::Trained;

use crate::base::{Progress, Random};
use crate::koopman::Model;

/// A scene with a seed and a backend. The same three always give the same results.
#[derive(Clone, Debug)]
pub struct Experiment {
    scene: Scene,
    seed: u64,
    surrogate: Option<Model>,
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
}

impl Experiment {
    /// Runs `scene` on Rapier, with seed 0.
    pub fn new(scene: Scene) -> Self {
        Self { scene, seed: 0, surrogate: None, progress: Progress::default() }
    }

    /// Sets the seed.
    pub fn seed(mut self, seed: u64) -> Self {
        self.seed = seed;
        self
    }

    /// Trains and evaluates on this model instead, with no Rapier step at all.
    pub fn on_surrogate(mut self, model: Model) -> Self {
        self.surrogate = Some(model);
        self
    }

    /// Reports to, and can be cancelled through, `progress`.
    pub fn progress(mut self, progress: &Progress) -> Self {
        self.progress = progress.clone();
        self
    }

    fn random(&self, stream: RandomStream) -> Random {
        Random::new(Random::new(self.seed).seed() ^ stream as u64)
    }
}
