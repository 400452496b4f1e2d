//! Section 4 of Nishikata and Ohkubo's paper, on our cart-pole. `docs/paper.md` has the results.

use rayon::prelude::*;
use serde::Serialize;

use super::scene::Scene;
use super::scene::task::Task;
use super::timing::{model_alone, race};
use super::{Experiment, RandomStream};
use crate::base::{Error, Progress, Result};
use crate::envs::CartPoleTask;
use crate::koopman::algebra::{eigenvalues, view};
use crate::koopman::{ClusteredStep, Edmd, Hierarchy, Linkage, Model, Regularization, Relift};
use crate::trajectory::Trajectories;

const TIME_STEP: f64 = 0.05;
const STEPS: usize = 100;
const TRAJECTORIES: usize = 100;
const RATIOS: [f64; 5] = [0.8, 0.6, 0.4, 0.3, 0.2];
const RANKS: [usize; 5] = [300, 200, 100, 50, 20];
pub(crate) const TIMED_RATIOS: [f64; 5] = [1.0, 0.8, 0.6, 0.4, 0.2];
const TIMING_ROUNDS: usize = 9;

#[derive(Serialize)]
pub(crate) struct Results {
    pub seed: u64,
    pub degree: usize,
    pub terms: usize,
    pub time_step: f64,
    /// Episodes in which the pole fell before step 100, and which were left out.
    pub discarded_episodes: usize,
    pub protocols: Protocols,
    pub trivial_predictors: Vec<Errors>,
    /// Raw monomials and a plain pseudo-inverse: the paper taken literally.
    pub unregularised: Vec<Entry>,
    pub spectral_radius: SpectralRadii,
    /// By row ratio, then column ratio.
    pub step_ns_by_ratio: Vec<Vec<f64>>,
    pub step_ns_ratios: [f64; 5],
    #[serde(skip)]
    pub full: Model,
}

#[derive(Serialize)]
pub(crate) struct Protocols {
    pub paper: Vec<Entry>,
    pub per_action: Vec<Entry>,
}

#[derive(Serialize)]
pub(crate) struct SpectralRadii {
    pub paper: f64,
    pub unregularised: f64,
}

#[derive(Serialize)]
pub(crate) struct Entry {
    #[serde(flatten)]
    pub errors: Errors,
    pub elements: usize,
    pub elements_per_operator: usize,
    pub step_ns: f64,
}

/// One value for each step ahead; `None` once any trajectory has diverged.
#[derive(Serialize)]
pub(crate) struct Errors {
    pub name: String,
    pub x_mse: Vec<Option<f64>>,
    pub theta_mse: Vec<Option<f64>>,
    /// The lower and upper quartile of the squared error.
    pub x_quartiles: Vec<Option<(f64, f64)>>,
    pub theta_quartiles: Vec<Option<(f64, f64)>>,
}

impl Errors {
    fn of(name: &str, predicted: &[Vec<f64>], truth: &Trajectories) -> Self {
        let along = |variable: usize| -> (Vec<_>, Vec<_>) {
            let at = |step: usize| {
                let squared = |(states, episode): (&Vec<f64>, &crate::trajectory::Episode)| {
                    (states[4 * step + variable] - episode.state(step)[variable]).powi(2)
                };
                let mut errors: Vec<f64> = predicted.iter().zip(truth.episodes()).map(squared).collect();
                errors.sort_by(f64::total_cmp);
                let mean = errors.iter().sum::<f64>() / errors.len() as f64;
                mean.is_finite()
                    .then(|| (mean, (errors[errors.len() / 4], errors[errors.len() * 3 / 4])))
                    .unzip()
            };
            (1..=STEPS).map(at).unzip()
        };
        let ((x_mse, x_quartiles), (theta_mse, theta_quartiles)) = (along(0), along(1));
        Self { name: name.into(), x_mse, theta_mse, x_quartiles, theta_quartiles }
    }

    /// The mean of θ's MSE over the first `steps` steps.
    pub fn theta_mse_over(&self, steps: usize) -> Option<f64> {
        self.theta_mse[..steps].iter().copied().sum::<Option<f64>>().map(|sum| sum / steps as f64)
    }
}

/// The paper uses degree 10.
pub(crate) fn reproduce(seed: u64, degree: usize, progress: &Progress) -> Result<Results> {
    let (training, evaluation, discarded_episodes) = record(seed, progress)?;
    let (blind_training, blind_evaluation) = (training.without_input(), evaluation.without_input());
    let fit = |edmd: Edmd, data: &Trajectories| edmd.progress(progress).fit(data)?.with_relift(Relift::Never);
    let full = fit(Edmd::new(degree).regularization(Regularization::Ridge(1e-6)), &blind_training)?;
    let per_action = fit(Edmd::new(degree), &training)?;
    let literal =
        fit(Edmd::new(degree).unscaled().regularization(Regularization::PseudoInverse), &blind_training)?;

    let hierarchy = Hierarchy::of(&full, Linkage::Single)?;
    let cuts = TIMED_RATIOS
        .iter()
        .flat_map(|&rows| TIMED_RATIOS.map(|columns| hierarchy.cut(rows, columns, ClusteredStep::After)));
    let cuts = cuts.collect::<Result<Vec<_>>>()?;
    let step_ns_by_ratio =
        step_times(&cuts, progress)?.chunks(TIMED_RATIOS.len()).map(<[f64]>::to_vec).collect();
    let constant = |state_of: fn(&[f64]) -> Vec<f64>| -> Vec<Vec<f64>> {
        evaluation.episodes().iter().map(|episode| state_of(episode.state(0)).repeat(STEPS + 1)).collect()
    };
    Ok(Results {
        seed,
        degree,
        terms: full.terms(),
        time_step: TIME_STEP,
        discarded_episodes,
        protocols: Protocols {
            paper: compare(&full, &blind_evaluation, progress)?,
            per_action: compare(&per_action, &evaluation, progress)?,
        },
        trivial_predictors: vec![
            Errors::of("zero", &constant(|_| vec![0.0; 4]), &evaluation),
            Errors::of("last value", &constant(<[f64]>::to_vec), &evaluation),
        ],
        unregularised: compare(&literal, &blind_evaluation, progress)?,
        spectral_radius: SpectralRadii {
            paper: spectral_radius(&full)?,
            unregularised: spectral_radius(&literal)?,
        },
        step_ns_by_ratio,
        step_ns_ratios: TIMED_RATIOS,
        full,
    })
}

/// Training and evaluation trajectories under a greedy agent, and how many episodes fell short.
fn record(seed: u64, progress: &Progress) -> Result<(Trajectories, Trajectories, usize)> {
    let scene_with = |time_limit: usize| {
        let mut scene = Scene { time_step: TIME_STEP, ..Scene::cart_pole() };
        scene.recording.exploration = 0.0;
        scene.task =
            Task::CartPole(CartPoleTask { time_limit: time_limit as u32, ..CartPoleTask::default() });
        Experiment::new(scene).seed(seed).progress(progress)
    };
    let experiment = scene_with(STEPS);
    let policy = experiment.train(None)?.policy;
    let mut discarded = 0;
    let mut whole_episodes = |stream: RandomStream| {
        let data = experiment.record_from(stream, Some(&policy).into(), 2 * TRAJECTORIES)?;
        let (whole, short): (Vec<_>, Vec<_>) =
            data.episodes().iter().cloned().partition(|episode| episode.steps() == STEPS);
        discarded += short.len();
        let enough = whole.get(..TRAJECTORIES).ok_or_else(|| {
            Error::Numerical("the agent did not learn to keep the pole up; try another seed".into())
        })?;
        Ok::<_, Error>(data.with_episodes(enough.to_vec()))
    };
    Ok((whole_episodes(RandomStream::ModelData)?, whole_episodes(RandomStream::TestData)?, discarded))
}

/// The full model, its clustered forms, and its low-rank forms.
fn compare(full: &Model, evaluation: &Trajectories, progress: &Progress) -> Result<Vec<Entry>> {
    progress.begin("compressing", 1)?;
    let hierarchy = Hierarchy::of(full, Linkage::Single)?;
    let ranks: Vec<usize> = RANKS.into_iter().filter(|&rank| rank <= full.terms()).collect();
    let (mut names, mut models) = (vec!["full".to_owned()], vec![full.clone()]);
    for ratio in RATIOS {
        names.push(format!("clustered {ratio}x{ratio}"));
        models.push(hierarchy.cut(ratio, ratio, ClusteredStep::After)?);
    }
    names.extend(ranks.iter().map(|rank| format!("svd {rank}")));
    models.extend(full.low_ranks(&ranks)?);
    let times = step_times(&models, progress)?;
    progress.begin("predicting", 1)?;
    let entry = |((name, model), step_ns): ((String, Model), f64)| {
        progress.check()?;
        let errors = Errors::of(&name, &model.predict(evaluation, None)?, evaluation);
        Ok(Entry {
            errors,
            elements: model.elements(),
            elements_per_operator: model.elements() / model.signature().operators(),
            step_ns,
        })
    };
    names.into_par_iter().zip(models).zip(times).map(entry).collect()
}

fn step_times(models: &[Model], progress: &Progress) -> Result<Vec<f64>> {
    race(&mut models.iter().map(|model| model_alone(model, 1)).collect::<Vec<_>>(), TIMING_ROUNDS, progress)
}

fn spectral_radius(model: &Model) -> Result<f64> {
    let values = model.matrix(0).map_or(Ok(Vec::new()), |matrix| eigenvalues(view(matrix)))?;
    Ok(values.iter().map(|value| value.norm()).fold(0.0, f64::max))
}
