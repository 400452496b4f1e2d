//! `koopman train`: the curve as it goes, and the score on the engine at the end.

use std::time::Instant;

use serde_json::json;

use super::arguments::{BackendName, Train};
use super::chart::{Panel, Series, save_panels};
use super::jobs::given_model;
use super::report::{Report, check_outputs, surrogate_json};
use super::{Context, terminal};
use crate::base::text::figure;
use crate::base::{Error, Result};
use crate::experiment::training::Event;
use crate::experiment::{Evaluation, Trained};
use crate::rl::Policy;

const BAR_WIDTH: f64 = 30.0;

pub fn train(arguments: &Train, context: &Context) -> Result<Report> {
    let started = Instant::now();
    let scene = arguments.scene.load()?;
    let out = &arguments.out;
    scene.check_has_actions()?;
    let inputs: Vec<_> =
        arguments.scene.scene.iter().chain(&arguments.backend.model).chain(scene.model_file()).collect();
    // Beside `out`, which may hold a finished policy.
    let unfinished = out.with_extension("interrupted.ron");
    check_outputs(std::iter::once(out).chain(&arguments.plot), &inputs)?;
    if out.is_file() || !out.exists() {
        check_outputs(std::iter::once(&unfinished).chain(&arguments.plot), &inputs)?;
    }
    // A policy may take the place of the one that it goes on from, and a picture may not.
    check_outputs(&arguments.plot, &Vec::from_iter(&arguments.resume))?;
    arguments.backend.check()?;
    let start = arguments.resume.as_ref().map(Policy::load).transpose()?;
    let first_step = start.as_ref().map_or(0, Policy::steps_trained);
    let prefers_surrogate = scene.described().is_some() || arguments.backend.model.is_some();
    let is_on_surrogate =
        arguments.backend.backend.map_or(prefers_surrogate, |name| name != BackendName::Physics);
    let has_engine = scene.has_engine();
    // A table's target is all but the best possible return, and only says when to stop.
    let mark = Some(scene.mark()).filter(|_| scene.described().is_some());
    let physics = context.experiment(scene);
    let experiment =
        arguments.steps.iter().fold(physics.clone(), |experiment, &steps| experiment.steps(steps as u64));

    let mut curve = CurveLines::default();
    let mut warnings = Vec::new();
    let model = given_model(arguments.backend.model.as_ref(), &physics, true, &mut warnings)?;
    warnings.iter().for_each(|warning| terminal::say("warning", warning));
    let watch = &mut |event: Event| match event {
        Event::Check(steps, mean) => curve.show(steps, mean),
        Event::Note(note) => terminal::say("warning", note),
    };
    let trained = if arguments.backend.backend == Some(BackendName::Equations) {
        experiment.on_equations()?.train_for_engine_watched(start, watch)?
    } else if is_on_surrogate {
        experiment.on(model.as_ref()).train_for_engine_watched(start, watch)?
    } else {
        experiment.train_watched(start, watch)?
    };
    let steps = first_step.saturating_add(trained.steps);
    if trained.interrupted {
        trained.policy.save(&unfinished)?;
        return Err(Error::Invalid(format!(
            "interrupted after {steps} steps; to go on, add --resume {}",
            unfinished.display()
        )));
    }
    trained.policy.save(out)?;
    let scores = physics.final_scores(&trained)?;
    let ((engine, score), on_surrogate) = (&scores[0], scores.get(1).map(|(_, score)| score));
    arguments.plot.iter().try_for_each(|path| save_panels(path, &[curve_panel(&trained, score, engine)]))?;

    let total_seconds = started.elapsed().as_secs_f64();
    let backing = physics.backing_of(&trained);
    let place = if backing.is_surrogate() { &backing.to_string() } else { *engine };
    let mut text = format!(
        "Trained for {} steps on {place} in {:.2} s ({total_seconds:.2} s in all).\n",
        trained.steps, trained.seconds
    );
    text.extend(scores.iter().map(|(place, score)| score_line(place, score)));
    text += &format!("Wrote {}\n", out.display());
    warnings.extend(trained.notes.iter().cloned());
    let told = warnings.len();
    warnings.extend(score.warnings.iter().filter(|warning| !trained.notes.contains(warning)).cloned());
    let reached_target =
        mark.map_or(trained.reached_target, |mark| mark.is_met(score.mean_return, score.success_rate));
    if let Some(mark) = mark.filter(|_| trained.reached_target && !reached_target) {
        warnings.push(format!("the target of {mark} was met in training, and missed on the fresh episodes"));
    }
    let json = json!({
        "backend": if backing.is_surrogate() || !has_engine { "surrogate" } else { "physics" },
        "surrogate": surrogate_json(&backing),
        "learner": if trained.policy.layer_sizes().is_some() { "ppo" } else { "q_learning" },
        "steps": steps,
        "new_steps": trained.steps,
        "policy_steps": trained.policy.steps_trained(),
        "engine_steps": trained.engine_steps,
        "substeps": physics.substeps()?,
        "seconds": trained.seconds,
        "total_seconds": total_seconds,
        "reached_target": reached_target,
        "episodes": score.episodes,
        "mean_return": score.mean_return,
        "standard_error": score.standard_error,
        "success_rate": score.success_rate,
        "untrusted_episodes": score.untrusted_episodes,
        "surrogate_return": on_surrogate.or(Some(score).filter(|_| !has_engine)).map(|score| score.mean_return),
        "mujoco_return": scores.get(2).map(|(_, score)| score.mean_return),
        "model": trained.model.as_ref().map(super::report::size_json),
        "curve": trained.curve,
    });
    let mut report = Report::new(text, json).warning(warnings);
    report.warnings.drain(..told);
    Ok(report)
}

fn score_line(place: &str, score: &Evaluation) -> String {
    format!("Mean return on {place} over {} fresh episodes: {}\n", score.episodes, score.summary())
}

fn curve_panel(trained: &Trained, score: &Evaluation, engine: &str) -> Panel {
    let points = || trained.curve.iter().map(|&(steps, mean)| (steps as f64, mean));
    let ends = points().take(1).chain(points().next_back()).map(|(steps, _)| (steps, score.mean_return));
    Panel {
        title: "The learning curve".into(),
        x_label: "steps trained".into(),
        y_label: "mean return".into(),
        logarithmic: (false, false),
        series: vec![
            Series::line("at each check", points()),
            Series::line(format!("kept, on {}", engine.trim_start_matches("the fitted ")), ends).dashed(),
        ],
        ceiling: f64::INFINITY,
    }
}

/// Writes a line for each check, with a bar for where its return lies between the worst and the best so far.
#[derive(Default)]
struct CurveLines {
    range: Option<(f64, f64)>,
}

impl CurveLines {
    fn show(&mut self, steps: u64, mean: f64) {
        let (low, high) = *self
            .range
            .insert(self.range.map_or((mean, mean), |(low, high)| (low.min(mean), high.max(mean))));
        // Zero is the best that costs can come to. Rewards have no such end, so their bars are a share of the best yet.
        let top = high.max(0.0);
        let share = if top > low { (mean - low) / (top - low) } else { 0.0 };
        let bar = "#".repeat((BAR_WIDTH * share).round() as usize);
        terminal::say("progress", format!("{steps:>9} steps, return {:>9} {bar}", figure(mean)).trim_end());
    }
}
