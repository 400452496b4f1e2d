//! The commands that take a scene.

use std::path::PathBuf;
use std::time::Instant;

use serde_json::json;

use super::Context;
use super::arguments::{self, BackendArguments, BackendName, SceneArgument};
use super::report::{Report, check_files_in, check_output, error_text, save_json, surrogate_json, table};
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
        ensure!(
            self.backend != Some(BackendName::Equations) || self.model.is_none(),
            "--backend equations uses no model; leave out that or --model"
        );
        Ok(())
    }
}

impl SceneArgument {
    /// Unless a file has its name.
    pub fn built_in(&self) -> Option<Scene> {
        self.scene
            .as_ref()
            .filter(|path| !path.is_file())
            .and_then(|path| Scene::built_in(path.to_str()?).ok())
    }

    pub fn load(&self) -> Result<Scene> {
        let Some(path) = &self.scene else { return Ok(Scene::cart_pole()) };
        self.built_in().map_or_else(|| Scene::load(path), Ok)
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

/// The experiment on the given model, or else on the scene's own surrogate.
fn find_surrogate(
    file: Option<&PathBuf>,
    physics: &Experiment,
    is_backend: bool,
    warnings: &mut Vec<String>,
) -> Result<Experiment> {
    if let Some(model) = given_model(file, physics, is_backend, warnings)? {
        return Ok(physics.on(Some(&model)));
    }
    let (surrogate, doubt) = physics.on_own_surrogate()?;
    warnings.extend(doubt.filter(|_| surrogate.backing().model.is_some()).map(|doubt| distrust(&doubt)));
    Ok(surrogate)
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
        (view, arguments.crowd),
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
    let name = arguments.backend.backend;
    let is_on_surrogate =
        name.map_or(policy.is_some() && file.is_some(), |name| name != BackendName::Physics);
    let surrogate = match name {
        Some(BackendName::Equations) if file.is_none() => physics.clone().on_equations()?,
        _ if is_on_surrogate || policy.is_none() => {
            find_surrogate(file, &physics, is_on_surrogate, &mut warnings)?
        }
        _ => physics.clone(),
    };
    let played = match name {
        Some(BackendName::Equations) => &physics.clone().on_equations()?,
        _ if is_on_surrogate => &surrogate,
        _ => &physics,
    };
    let score = match &policy {
        Some(policy) => played.evaluate(policy, arguments.episodes)?,
        None => played.evaluate_planner_on(surrogate.backing().model.as_ref(), arguments.episodes)?,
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
    json["surrogate"] = surrogate_json(played.backing());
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
        find_surrogate(arguments.model.as_ref(), &context.experiment(scene.clone()), false, &mut warnings)
    };
    let surrogate = arguments.planner.then(find).transpose()?;
    scene.recording.exploration =
        arguments.exploration.map_or(scene.recording.exploration, |share| share as f32);
    let episodes = arguments.episodes.unwrap_or(scene.recording.episodes);
    let planner =
        surrogate.as_ref().map(|surrogate| ActionSource::Planner(surrogate.backing().model.as_ref()));
    let source = planner.unwrap_or(policy.as_ref().into());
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
    let surrogate = find_surrogate(arguments.model.as_ref(), &experiment, false, &mut warnings)?;
    if arguments.planner {
        let bench = experiment.bench_planner(surrogate.backing().model.as_ref())?;
        let text = format!(
            "A decision of {} steps takes {:.0} µs, and those steps take {:.0} µs on Rapier: {:.0}x\n",
            bench.steps,
            bench.decision_us,
            bench.physics_us,
            bench.physics_us / bench.decision_us
        );
        return Ok(Report::new(text, json!(bench)).warning(warnings));
    }
    let bench = surrogate.bench_backend(arguments.envs)?;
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
    let cells = rows.into_iter().filter(|(.., time)| time.is_finite()).map(|(name, envs, time)| {
        vec![name.into(), envs.to_string(), format!("{time:.2}"), format!("{:.1}x", bench.physics_ns / time)]
    });
    let text = format!(
        "{}\nOn {}, with {} and {} thread(s)\n",
        table(&["", "environments", "ns/step", "speed"], cells),
        surrogate.backing(),
        bench.simd,
        bench.threads
    );
    let fell_back = (bench.on_physics > 0.01).then(|| {
        format!(
            "{:.0} % of the surrogate's environments had left the model's region and were on Rapier",
            100.0 * bench.on_physics
        )
    });
    let mut json = json!(bench);
    json["surrogate"] = surrogate_json(surrogate.backing());
    Ok(Report::new(text, json).warning(warnings.into_iter().chain(fell_back)))
}
