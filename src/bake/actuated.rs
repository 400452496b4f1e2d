//! Makes an actuated mechanism's model by asking the engine: record, grow, prune, check.
//!
//! The paper's form comes first: the change of state as a sum of terms. Where a few terms do not give
//! that, a mass matrix is fitted too.

mod atoms;
mod laws;
mod mechanical;
mod plain;
mod recording;

use crate::base::{Error, Progress, Random, Result};
use crate::koopman::model::Operator;
use crate::koopman::{Model, Score};
use crate::mechanism::engine_batch::{BatchMaker, Pace};
use crate::mechanism::tree::{Drive, Tree};
use crate::trajectory::{Signature, Trajectories};
use atoms::{Atoms, Positions};
use recording::{RUN_TICKS, Recorder};

const TRAINING_RUNS: usize = 384;
const HELD_OUT_RUNS: usize = 128;
/// A model whose step misses this share of the change leaves nothing that a dearer one is worth.
const GOOD_ERROR: f64 = 0.02;
/// Past this share in a step, or the next over a run, a learner is as likely to exploit a model as to learn from it.
const TRUSTED_STEP_ERROR: f64 = 0.08;
const TRUSTED_RUN_ERROR: f64 = 0.25;
/// Past this share of steps at a limit, the engine would take too many for a model to pay.
const MAX_AT_A_LIMIT: f64 = 0.2;
/// A model that depends on where the mechanism is holds only there, so it must cut the error to this share.
const WORTH_A_BOUNDARY: f64 = 0.7;
/// No mass matrix is cheaper than a sum of the features and so many products.
const FEW_PRODUCTS: usize = 8;
/// The search for a mass matrix takes seconds beyond this.
const MAX_COORDINATES: usize = 8;

pub(crate) struct Subject<'a> {
    /// Its controls are the actions, and then the parameters.
    pub signature: &'a Signature,
    pub typical: &'a Tree,
    /// The tree for a state that is followed by its controls.
    pub tree_of: &'a dyn Fn(&[f32]) -> Tree,
    pub batches: &'a dyn BatchMaker,
    pub pace: Pace,
    /// States in which the task finds the mechanism, each followed by controls.
    pub visited: &'a [Vec<f32>],
}

pub(crate) struct ActuatedBake {
    pub model: Model,
    /// The best model of the paper's form, which may be the same.
    pub plain: Model,
    pub data: Trajectories,
    pub engine_steps: u64,
    /// Why the model cannot be trusted, if it cannot.
    pub doubt: Option<String>,
}

struct Fitted {
    model: Model,
    plain: Model,
    error: f64,
}

pub(crate) fn bake(subject: &Subject, random: Random, progress: &Progress) -> Result<ActuatedBake> {
    progress.begin("baking", 4)?;
    let mut recorder = Recorder::new(subject, random);
    let data = recorder.runs(TRAINING_RUNS)?;
    let choosing = recorder.runs(HELD_OUT_RUNS)?;
    let checking = recorder.runs(HELD_OUT_RUNS)?;
    progress.reach(1)?;
    let mut fit = |positions: Positions| {
        let atoms = Atoms::of(subject, &data, positions)?;
        let plain = plain::fit(&atoms, &data, progress)?;
        let mut best = Fitted { error: step_error(&plain, &choosing)?, model: plain.clone(), plain };
        progress.reach(2)?;
        let is_good = best.error <= GOOD_ERROR;
        let is_short = best.model.dictionary.len() <= best.model.dictionary.basic_len() + FEW_PRODUCTS;
        if !(is_good && is_short) && subject.typical.coordinates() <= MAX_COORDINATES {
            let pushed = recorder.pushed_steps(&data);
            let equations = mechanical::fit(subject, &atoms, &pushed, &data, progress)?;
            progress.reach(3)?;
            let (model, error) = mechanical::choose_integrator(equations, &data, &choosing)?;
            let is_better = match is_good {
                true => error <= GOOD_ERROR && is_cheaper(&model, &best.model),
                false => error < best.error,
            };
            if is_better {
                best = Fitted { model, error, ..best };
            }
        }
        Ok::<_, Error>(best)
    };
    let mut best = fit(Positions::AsTheTreeSays)?;
    if best.error > GOOD_ERROR && subject.typical.has_unknown_forces() {
        let placed = fit(Positions::AllMatter)?;
        if placed.error < WORTH_A_BOUNDARY * best.error {
            best = placed;
        }
    }
    let Fitted { model, plain, .. } = best;
    let doubt = struck_limit(subject)
        .map_or_else(|| inaccuracy(subject, &model, &checking), |doubt| Ok(Some(doubt)))?;
    Ok(ActuatedBake { model, plain, data, engine_steps: recorder.engine_steps, doubt })
}

fn is_cheaper(mechanical: &Model, plain: &Model) -> bool {
    let Operator::Mechanical(mechanics) = &mechanical.operator else { return false };
    mechanics.substeps * mechanics.integrator.stages().len() == 1
        && mechanical.dictionary.len() < plain.dictionary.len()
}

/// The variable that is followed worst, and its error as a share of its change.
fn worst_share(score: &Score) -> (usize, f64) {
    let floor = 1e-4 * score.rmse_unchanged.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    let shares =
        score.rmse.iter().zip(&score.rmse_unchanged).map(|(error, change)| error / change.max(floor));
    shares.enumerate().max_by(|first, second| first.1.total_cmp(&second.1)).unwrap_or((0, 0.0))
}

fn step_error(model: &Model, data: &Trajectories) -> Result<f64> {
    model.score(data, 1).map(|score| worst_share(&score).1)
}

/// What most likely keeps a smooth model from following the mechanism.
fn cause_of_inaccuracy(subject: &Subject) -> String {
    let tree = subject.typical;
    if tree.has_unknown_forces() {
        return "contacts, and forces that depend on more than the bodies and this tick's actions, cannot be learned".into();
    }
    let state = subject.signature.state();
    let is_capped =
        |drive: &Drive| matches!(*drive, Drive::Servo { most_force, .. } if most_force < f32::MAX);
    if let Some(index) = tree.drives.iter().position(is_capped) {
        return format!(
            "the servo `{}` has a `most_force`, which is not smooth",
            subject.signature.controls()[index]
        );
    }
    match tree.limbs.iter().find(|limb| limb.friction > 0.0) {
        Some(limb) => format!("`{}` has dry `friction`, which is not smooth", state[limb.coordinate]),
        None => "a shorter `time_step` may help".into(),
    }
}

fn inaccuracy(subject: &Subject, model: &Model, held_out: &Trajectories) -> Result<Option<String>> {
    for (ticks, allowed) in [(1, TRUSTED_STEP_ERROR), (RUN_TICKS, TRUSTED_RUN_ERROR)] {
        let (variable, error) = worst_share(&model.score(held_out, ticks)?);
        if error > allowed {
            let miss = match error.is_finite() {
                true => format!(
                    "misses {:.0} % of the change in `{}`",
                    (100.0 * error).ceil(),
                    model.signature().state()[variable]
                ),
                false => "diverges".into(),
            };
            return Ok(Some(format!(
                "the best one {miss} over {ticks} step(s) of held-out runs, and {:.0} % is allowed; {}",
                100.0 * allowed,
                cause_of_inaccuracy(subject)
            )));
        }
    }
    Ok(None)
}

fn struck_limit(subject: &Subject) -> Option<String> {
    subject.typical.limits().find_map(|(coordinate, limits)| {
        let struck = subject.visited.iter().filter(|column| !is_clear_of(limits, column[coordinate]));
        let share = struck.count() as f64 / subject.visited.len() as f64;
        let name = &subject.signature.state()[coordinate];
        (share > MAX_AT_A_LIMIT).then(|| {
            format!(
                "`{name}` is at a limit in {:.0} % of the steps, and no model can strike one",
                100.0 * share
            )
        })
    })
}

/// An engine lets a joint rest a little short of its limit, or past it.
fn clear_range([low, high]: [f32; 2]) -> [f32; 2] {
    let slack = 0.002 * (high - low);
    [low + slack, high - slack]
}

fn is_clear_of(limits: [f32; 2], position: f32) -> bool {
    let [low, high] = clear_range(limits);
    (low..=high).contains(&position)
}
