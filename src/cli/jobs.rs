//! The commands that take a scene.

use std::path::PathBuf;
use std::time::Instant;

use serde_json::json;

use super::Context;
use super::arguments::{self, BackendArguments, BackendName, SceneArgument};
use super::report::{Report, check_files_in, check_output, error_text, save_json, table};
use crate::base::{Error, Result, limits};
use crate::experiment::{BackendResult, Experiment, Scene};
use crate::koopman::Model;
use crate::koopman::step::kernel::simd_name;
use crate::rl::Policy;

impl SceneArgument {
    fn load(&self) -> Result<Scene> {
        self.scene.as_ref().map_or_else(|| Ok(Scene::cart_pole()), Scene::load)
    }
}

impl Context {
    fn experiment(&self, scene: Scene) -> Experiment {
        Experiment::new(scene).seed(self.seed).progress(&self.progress)
    }
}

fn find_model(file: Option<&PathBuf>, experiment: &Experiment) -> Result<Model> {
    file.map_or_else(|| experiment.model(), Model::load)
}

impl BackendArguments {
    fn apply(&self, experiment: Experiment) -> Result<(Experiment, &'static str)> {
        let model = match (self.backend, &self.model) {
            (Some(BackendName::Physics), _) | (None, None) => return Ok((experiment, "physics")),
            (_, file) => find_model(file.as_ref(), &experiment)?,
        };
        if model.signature().actions() == 0 {
            super::terminal::say(
                "warning",
                "the model has no actions, so nothing that the agent does has any effect; fit it with --action",
            );
        }
        Ok((experiment.on_surrogate(model), "surrogate"))
    }
}

#[cfg(feature = "viewer")]
pub fn play(arguments: &arguments::Play, context: &Context) -> Result<Report> {
    let scene = arguments.scene.load()?;
    super::report::check_outputs(
        arguments.screenshot.iter().chain(&arguments.status),
        &Vec::from_iter(&arguments.scene.scene),
    )?;
    let view = arguments.view.map(|name| crate::viewer::View::ALL[name as usize]);
    crate::viewer::play(scene, context.seed, view, arguments.screenshot.clone(), arguments.status.clone())?;
    Ok(Report::new(
        String::new(),
        json!({ "screenshot": arguments.screenshot.as_ref().map(|path| path.to_string_lossy()) }),
    ))
}

#[cfg(not(feature = "viewer"))]
pub fn play(_: &arguments::Play, _: &Context) -> Result<Report> {
    Err(Error::Invalid(
        "this koopman was built without the `viewer` feature; `koopman run --out DIR` does the job headless"
            .into(),
    ))
}

pub fn run(arguments: &arguments::Run, context: &Context) -> Result<Report> {
    let (scene, out) = (arguments.scene.load()?, &arguments.out);
    let written = ["policy.ron", "trajectories.csv", "model.ron", "full_model.ron", "report.json"];
    check_files_in(out, written, &arguments.scene.scene)?;
    let (started, (_, tolerance, horizon)) = (Instant::now(), scene.model_targets());
    let best_return = f64::from(scene.time_limit());
    let run = context.experiment(scene).run()?;
    run.policy.as_ref().map_or(Ok(()), |policy| policy.save(out.join("policy.ron")))?;
    run.trajectories.save(out.join("trajectories.csv"))?;
    run.pruned.save(out.join("model.ron"))?;
    run.full.save(out.join("full_model.ron"))?;
    let simd = simd_name(pulp::Arch::new());
    let json = json!({
        "seed": context.seed,
        "simd": simd,
        "episodes": run.trajectories.episodes().len(),
        "pairs": run.trajectories.pairs(),
        "learning_seconds": run.learning_seconds,
        "seconds": started.elapsed().as_secs_f64(),
        "comparison": run.comparison,
    });
    save_json(&out.join("report.json"), &json)?;

    let text = format!(
        "{}\nErrors: the worst variable's RMSE over its standard deviation, on a fresh recording.\n\
         Times: a whole tick of 1,024 environments, per environment, with {simd}.\nWrote {}\n",
        comparison_table(&run.comparison, horizon),
        out.display()
    );
    let error =
        run.comparison.last().and_then(|pruned| pruned.rollout.as_ref()).map_or(0.0, |score| score.relative);
    // A fresh recording always differs a little from the one that chose the model.
    let inaccurate = (error > 1.5 * tolerance).then(|| format!("the pruned model misses the scene's `model.tolerance` of {tolerance}; raise `model.degree`, or record more"));
    let unskilled = run.comparison[0]
        .mean_return
        .filter(|&mean| mean < 0.95 * best_return)
        .map(|_| "the agent did not master this scene; see `agent` in the scene file".into());
    Ok(Report { text, json, warnings: inaccurate.into_iter().chain(unskilled).collect() })
}

fn comparison_table(comparison: &[BackendResult], horizon: usize) -> String {
    let cells = |row: &BackendResult| {
        let known = |cell: Option<String>| cell.unwrap_or_else(|| "-".into());
        let task = row.mean_return.map(|value| format!("{value:.1}")).or(row.tip_error.map(error_text));
        let mut cells = vec![row.name.clone()];
        cells.extend([row.terms, row.elements].map(|size| known(size.map(|size| size.to_string()))));
        cells.extend(
            [&row.one_step, &row.rollout]
                .map(|score| known(score.as_ref().map(|score| error_text(score.relative)))),
        );
        cells.extend([
            known(task),
            format!("{:.1}", row.step_ns),
            format!("{:.1}x", comparison[0].step_ns / row.step_ns),
        ]);
        cells
    };
    let task = if comparison[0].mean_return.is_some() {
        "return"
    } else if comparison[1].tip_error.is_some() {
        "tip error"
    } else {
        "return (no agent)"
    };
    let header =
        ["", "terms", "elements", "1-step error", &format!("{horizon}-step error"), task, "ns/step", "speed"];
    table(&header, comparison.iter().map(cells))
}

pub fn train(arguments: &arguments::Train, context: &Context) -> Result<Report> {
    let (scene, out) = (arguments.scene.load()?, &arguments.out);
    scene.agent()?;
    check_output(out, arguments.scene.scene.iter().chain(&arguments.backend.model))?;
    let start = arguments.resume.as_ref().map(Policy::load).transpose()?;
    let physics = context.experiment(scene);
    let (experiment, backend) = arguments.backend.apply(physics.clone())?;
    let started = Instant::now();
    let trained = experiment.train(start)?;
    let (seconds, steps) = (started.elapsed().as_secs_f64(), trained.policy.steps_trained());
    if trained.interrupted {
        // Beside `out`, which may hold a finished policy.
        let kept = out.with_extension("interrupted.ron");
        trained.policy.save(&kept)?;
        return Err(Error::Invalid(format!(
            "interrupted after {steps} steps; to go on, add --resume {}",
            kept.display()
        )));
    }
    trained.policy.save(out)?;
    let score = physics.evaluate(&trained.policy, 100)?;
    let text = format!(
        "Trained for {steps} steps on {backend} in {seconds:.2} s.\nMean return on Rapier over 100 fresh episodes: {:.1}\nWrote {}\n",
        score.mean_return,
        out.display()
    );
    let json = json!({ "backend": backend, "steps": steps, "seconds": seconds, "reached_target": trained.reached_target, "mean_return": score.mean_return, "curve": trained.curve });
    let missed = (!trained.reached_target).then(|| {
        "training ran out of steps before its target; raise `most_steps`, or go on with --resume".into()
    });
    Ok(Report::new(text, json).warning(missed))
}

pub fn evaluate(arguments: &arguments::Evaluate, context: &Context) -> Result<Report> {
    let scene = arguments.scene.load()?;
    let (score, backend) = if let Some(policy) = arguments.policy.as_ref().map(Policy::load).transpose()? {
        scene.agent()?;
        let (experiment, backend) = arguments.backend.apply(context.experiment(scene))?;
        (experiment.evaluate(&policy, arguments.episodes)?, backend)
    } else {
        scene.cart_pole_task()?;
        let physics = context.experiment(scene);
        let model = find_model(arguments.backend.model.as_ref(), &physics)?;
        let (experiment, backend) = match arguments.backend.backend {
            Some(BackendName::Surrogate) => (physics.on_surrogate(model.clone()), "surrogate"),
            _ => (physics, "physics"),
        };
        (experiment.evaluate_planner(&model, arguments.episodes)?, backend)
    };
    let text = format!(
        "Mean return {:.1} over {} episodes on {backend} (from {} to {})\n",
        score.mean_return, score.episodes, score.min_return, score.max_return
    );
    let mut json = json!(score);
    json["backend"] = backend.into();
    Ok(Report::new(text, json))
}

pub fn record(arguments: &arguments::Record, context: &Context) -> Result<Report> {
    let mut scene = arguments.scene.load()?;
    check_output(
        &arguments.out,
        arguments.scene.scene.iter().chain(&arguments.policy).chain(&arguments.model),
    )?;
    let policy = arguments.policy.as_ref().map(Policy::load).transpose()?;
    // A model that is learned on the spot must not depend on how the planner is to be recorded.
    let find = || {
        scene
            .cart_pole_task()
            .and_then(|_| find_model(arguments.model.as_ref(), &context.experiment(scene.clone())))
    };
    let model = arguments.planner.then(find).transpose()?;
    scene.recording.exploration =
        arguments.exploration.map_or(scene.recording.exploration, |share| share as f32);
    let episodes = arguments.episodes.unwrap_or(scene.recording.episodes);
    let data = match &model {
        Some(model) => context.experiment(scene).record_planner(model, episodes)?,
        None => context.experiment(scene).record(policy.as_ref(), episodes)?,
    };
    data.save(&arguments.out)?;
    let (episodes, pairs) = (data.episodes().len(), data.pairs());
    Ok(Report::new(
        format!("Wrote {pairs} steps in {episodes} episodes to {}\n", arguments.out.display()),
        json!({ "episodes": episodes, "pairs": pairs }),
    ))
}

pub fn bench(arguments: &arguments::Bench, context: &Context) -> Result<Report> {
    limits::check("environments", arguments.envs, limits::ENVIRONMENTS)?;
    let experiment = context.experiment(arguments.scene.load()?);
    let model = find_model(arguments.model.as_ref(), &experiment)?;
    if arguments.planner {
        let bench = experiment.bench_planner(&model)?;
        let text = format!(
            "A decision of {} steps takes {:.0} µs, and those steps take {:.0} µs on Rapier: {:.0}x\n",
            bench.steps,
            bench.decision_us,
            bench.physics_us,
            bench.physics_us / bench.decision_us
        );
        return Ok(Report::new(text, json!(bench)));
    }
    let bench = experiment.bench(&model, arguments.envs)?;
    let rows = [
        ("Rapier, whole tick", bench.physics_envs, bench.physics_ns),
        ("surrogate, whole tick", bench.envs, bench.surrogate_ns),
        ("the same, writing every Transform", bench.physics_envs, bench.surrogate_synced_ns),
        ("the model alone", bench.envs, bench.kernel_ns),
    ];
    let cells = rows.map(|(name, envs, time)| {
        vec![name.into(), envs.to_string(), format!("{time:.2}"), format!("{:.1}x", bench.physics_ns / time)]
    });
    let text = format!(
        "{}\n{} terms, {}, {} thread(s)\n",
        table(&["", "environments", "ns/step", "speed"], cells),
        bench.terms,
        bench.simd,
        bench.threads
    );
    let fell_back = (bench.on_physics > 0.01).then(|| {
        format!(
            "{:.0} % of the surrogate's environments had left the model's region and were on Rapier",
            100.0 * bench.on_physics
        )
    });
    Ok(Report::new(text, json!(bench)).warning(fell_back))
}
