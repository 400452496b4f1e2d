//! The commands that take a scene.

use std::path::PathBuf;
use std::time::Instant;

use serde_json::json;

use super::Context;
use super::arguments::{self, BackendArguments, BackendName, SceneArgument};
use super::report::{Report, check_files_in, check_output, error_text, save_json, table};
use crate::base::text::figure;
use crate::base::{Result, ensure, limits};
use crate::experiment::pipeline::distrust;
use crate::experiment::player::ActionSource;
use crate::experiment::{BackendResult, Experiment, Scene};
use crate::koopman::Model;
use crate::koopman::step::kernel::simd_name;
use crate::rl::Policy;

impl BackendArguments {
    /// Refuses a model that would not be used.
    pub fn check(&self) -> Result<()> {
        ensure!(
            self.backend != Some(BackendName::Physics) || self.model.is_none(),
            "--backend physics uses no model; leave out that or --model"
        );
        Ok(())
    }
}

impl SceneArgument {
    pub fn load(&self) -> Result<Scene> {
        let Some(path) = &self.scene else { return Ok(Scene::cart_pole()) };
        let built_in = path.to_str().filter(|_| !path.is_file()).and_then(|name| Scene::built_in(name).ok());
        built_in.map_or_else(|| Scene::load(path), Ok)
    }
}

impl Context {
    pub fn experiment(&self, scene: Scene) -> Experiment {
        Experiment::new(scene).seed(self.seed).progress(&self.progress)
    }
}

/// Loads a model, and checks it against the scene's physics. `is_backend` says that results will come from it.
pub fn given_model(
    file: Option<&PathBuf>,
    physics: &Experiment,
    is_backend: bool,
    warnings: &mut Vec<String>,
) -> Result<Option<Model>> {
    let Some(file) = file else { return Ok(None) };
    let model = Model::load(file)?;
    let warning = physics.vet_model(&model, is_backend).map_err(|error| match error {
        crate::Error::Mismatch(_) => error.in_file(file),
        error => error,
    })?;
    warnings.extend(warning.map(|warning| format!("{}: {warning}", file.display())));
    Ok(Some(model))
}

/// The given model, or else the scene's own.
fn find_model(
    file: Option<&PathBuf>,
    physics: &Experiment,
    is_backend: bool,
    warnings: &mut Vec<String>,
) -> Result<Model> {
    if let Some(model) = given_model(file, physics, is_backend, warnings)? {
        return Ok(model);
    }
    let learned = physics.closest_model()?;
    warnings.extend(learned.doubt.map(|doubt| distrust(&doubt)));
    Ok(learned.model)
}

#[cfg(feature = "viewer")]
pub fn play(arguments: &arguments::Play, context: &Context) -> Result<Report> {
    let scene = arguments.scene.load()?;
    super::report::check_outputs(
        arguments.screenshot.iter().chain(&arguments.status),
        &Vec::from_iter(arguments.scene.scene.iter().chain(scene.model_file())),
    )?;
    let view = arguments.view.map(|name| crate::viewer::View::ALL[name as usize]);
    crate::viewer::play(
        scene,
        arguments.scene.scene.clone(),
        context.seed,
        view,
        arguments.screenshot.clone(),
        arguments.status.clone(),
    )?;
    Ok(Report::new(
        String::new(),
        json!({ "screenshot": arguments.screenshot.as_ref().map(|path| path.to_string_lossy()) }),
    ))
}

#[cfg(not(feature = "viewer"))]
pub fn play(_: &arguments::Play, _: &Context) -> Result<Report> {
    Err(crate::Error::Invalid(
        "this koopman was built without the `viewer` feature; `koopman run --out DIR` does the job headless"
            .into(),
    ))
}

pub fn run(arguments: &arguments::Run, context: &Context) -> Result<Report> {
    let (scene, out) = (arguments.scene.load()?, &arguments.out);
    let written = ["policy.ron", "trajectories.csv", "model.ron", "full_model.ron", "report.json"];
    check_files_in(out, written, arguments.scene.scene.iter().chain(scene.model_file()))?;
    let (started, horizon) = (Instant::now(), scene.model_targets().horizon);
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
        "warnings": run.warnings,
    });
    save_json(&out.join("report.json"), &json)?;

    let text = format!(
        "{}\nErrors: the worst variable's RMSE over its standard deviation, on a fresh recording.\n\
         Times: a whole tick of 1,024 environments, per environment, with {simd}.\nWrote {}\n",
        comparison_table(&run.comparison, horizon),
        out.display()
    );
    Ok(Report::new(text, json).warning(run.warnings))
}

fn comparison_table(comparison: &[BackendResult], horizon: usize) -> String {
    let cells = |row: &BackendResult| {
        let known = |cell: Option<String>| cell.unwrap_or_else(|| "-".into());
        let task = row.mean_return.map(figure).or(row.tip_error.map(error_text));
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

pub fn evaluate(arguments: &arguments::Evaluate, context: &Context) -> Result<Report> {
    let physics = context.experiment(arguments.scene.load()?);
    physics.scene().check_has_actions()?;
    if !arguments.planner {
        arguments.backend.check()?;
    }
    let mut warnings = physics.warnings();
    let (policy, file) =
        (arguments.policy.as_ref().map(Policy::load).transpose()?, arguments.backend.model.as_ref());
    let is_on_surrogate = arguments
        .backend
        .backend
        .map_or(policy.is_some() && file.is_some(), |name| name == BackendName::Surrogate);
    let mut find = || find_model(file, &physics, is_on_surrogate, &mut warnings);
    let score = match &policy {
        Some(policy) => physics
            .on(is_on_surrogate.then(find).transpose()?.as_ref())
            .evaluate(policy, arguments.episodes)?,
        None => {
            let model = find()?;
            physics
                .on(Some(&model).filter(|_| is_on_surrogate))
                .evaluate_planner(&model, arguments.episodes)?
        }
    };
    let backend = if is_on_surrogate || !physics.scene().has_engine() { "surrogate" } else { "physics" };
    let text = format!(
        "Mean return {} over {} episodes on {backend} (from {} to {}){}\n",
        figure(score.mean_return),
        score.episodes,
        figure(score.min_return),
        figure(score.max_return),
        score
            .success_rate
            .map(|rate| format!(", with {:.0} % of successes", 100.0 * rate))
            .unwrap_or_default()
    );
    let mut json = json!(score);
    json["backend"] = backend.into();
    Ok(Report::new(text, json).warning(warnings.into_iter().chain(score.warnings)))
}

pub fn record(arguments: &arguments::RecordArguments, context: &Context) -> Result<Report> {
    let mut scene = arguments.scene.load()?;
    check_output(
        &arguments.out,
        arguments
            .scene
            .scene
            .iter()
            .chain(&arguments.policy)
            .chain(&arguments.model)
            .chain(scene.model_file()),
    )?;
    let policy = arguments.policy.as_ref().map(Policy::load).transpose()?;
    // A model that is learned on the spot must not depend on how the planner is to be recorded.
    let mut warnings = context.experiment(scene.clone()).warnings();
    if let Some(policy) = &policy {
        scene.check_has_actions()?;
        warnings.extend(policy.check(&scene.spaces())?);
    }
    let find = || {
        scene.check_has_actions()?;
        find_model(arguments.model.as_ref(), &context.experiment(scene.clone()), false, &mut warnings)
    };
    let model = arguments.planner.then(find).transpose()?;
    scene.recording.exploration =
        arguments.exploration.map_or(scene.recording.exploration, |share| share as f32);
    let episodes = arguments.episodes.unwrap_or(scene.recording.episodes);
    let source = model.as_ref().map_or(policy.as_ref().into(), ActionSource::Planner);
    let experiment = context.experiment(scene);
    let recording = experiment.recording(source, episodes)?;
    warnings.extend(recording.warning());
    let data = recording.data;
    data.save(&arguments.out)?;
    let (episodes, pairs) = (data.episodes().len(), data.pairs());
    Ok(Report::new(
        format!("Wrote {pairs} steps in {episodes} episodes to {}\n", arguments.out.display()),
        json!({ "episodes": episodes, "pairs": pairs, "substeps": experiment.substeps()? }),
    )
    .warning(warnings))
}

pub fn bench(arguments: &arguments::Bench, context: &Context) -> Result<Report> {
    limits::check("environments", arguments.envs, limits::ENVIRONMENTS)?;
    let experiment = context.experiment(arguments.scene.load()?);
    let mut warnings = experiment.warnings();
    let model = find_model(arguments.model.as_ref(), &experiment, false, &mut warnings)?;
    if arguments.planner {
        let bench = experiment.bench_planner(&model)?;
        let text = format!(
            "A decision of {} steps takes {:.0} µs, and those steps take {:.0} µs on Rapier: {:.0}x\n",
            bench.steps,
            bench.decision_us,
            bench.physics_us,
            bench.physics_us / bench.decision_us
        );
        return Ok(Report::new(text, json!(bench)).warning(warnings));
    }
    let bench = experiment.bench(&model, arguments.envs)?;
    let rows = [
        (
            if experiment.scene().has_engine() {
                "Rapier, whole tick"
            } else {
                "the scene's model, whole tick"
            },
            bench.physics_envs,
            bench.physics_ns,
        ),
        ("surrogate, whole tick", bench.envs, bench.surrogate_ns),
        ("the same, writing every Transform", bench.physics_envs, bench.surrogate_synced_ns),
        ("the model alone", bench.envs, bench.kernel_ns),
    ];
    let cells = rows.map(|(name, envs, time)| {
        vec![name.into(), envs.to_string(), format!("{time:.2}"), format!("{:.1}x", bench.physics_ns / time)]
    });
    let text = format!(
        "{}\nA {} model of {} terms, {}, {} thread(s)\n",
        table(&["", "environments", "ns/step", "speed"], cells),
        model.form(),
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
    Ok(Report::new(text, json!(bench)).warning(warnings.into_iter().chain(fell_back)))
}
