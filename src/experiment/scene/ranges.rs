//! The range of each of a scene's numbers.

use super::file::SceneFile;
use super::settings::{AgentSettings, ModelTargets};
use crate::base::{Result, ensure, limits};
use crate::envs::{CartPoleTask, RopeTask};
use crate::rl::{Environment, Policy, PpoSettings};

const MAX_SUBSTEPS: u64 = 1_000;
pub(super) const ONE_SYSTEM: &str =
    "a scene needs exactly one of `mechanism`, `fitted`, `cart_pole` and `rope`";

/// Far outside these, Rapier's f32 arithmetic breaks down.
fn positive<const N: usize>(values: [(&str, f32); N]) -> Result<()> {
    for (name, value) in values {
        ensure!((1e-9..=1e9).contains(&value), "`{name}` must be above 0 (from 1e-9 to 1e9), and is {value}");
    }
    Ok(())
}

fn magnitudes<const N: usize>(values: [(&str, f32); N]) -> Result<()> {
    for (name, value) in values {
        ensure!((0.0..=1e9).contains(&value), "`{name}` must be from 0 to 1e9, and is {value}");
    }
    Ok(())
}

fn shares<const N: usize>(values: [(&str, f32); N]) -> Result<()> {
    for (name, value) in values {
        ensure!((0.0..=1.0).contains(&value), "`{name}` must be from 0 to 1, and is {value}");
    }
    Ok(())
}

/// All but a described task, which is checked as it is compiled.
pub(super) fn check_file(file: &SceneFile, time_step: f64, substeps: usize) -> Result<()> {
    let is_built_in = [file.cart_pole.is_some(), file.rope.is_some()];
    let systems = is_built_in.into_iter().chain([file.mechanism.is_some(), file.fitted.is_some()]);
    ensure!(systems.filter(|&is_given| is_given).count() == 1, "{ONE_SYSTEM}");
    ensure!(
        !is_built_in.contains(&true) || (file.task.is_none() && file.parameters.is_empty()),
        "`task` and `parameters` go with a `mechanism` or a `fitted` model; the cart-pole and the rope have their own rules"
    );
    let (count, (rows, columns)) = (file.count.unwrap_or(1), file.model.ratio);
    limits::check("environments on Rapier", count, limits::RAPIER_ENVIRONMENTS)?;
    limits::check("substeps", substeps, MAX_SUBSTEPS)?;
    positive([("time_step", time_step as f32), ("substeps", substeps as f32), ("count", count as f32)])?;
    positive([("ratio", rows.min(columns) as f32)])?;
    shares([("exploration", file.recording.exploration), ("ratio", rows as f32), ("ratio", columns as f32)])?;
    magnitudes([("ridge", file.model.ridge as f32)])?;
    ensure!(
        (1e-5..=10.0).contains(&time_step) || file.fitted.is_some(),
        "`time_step` must be from 0.00001 to 10 seconds, and is {time_step}"
    );
    file.cart_pole.as_ref().map_or(Ok(()), check_cart_pole)?;
    if let Some(task) = &file.rope {
        ensure!(
            file.agent.is_none() && file.ppo.is_none(),
            "a rope has no actions, so its scene cannot have an `agent`"
        );
        check_rope(task)?;
    }
    ensure!(
        file.cart_pole.is_some()
            || file.agent.as_ref().is_none_or(|agent| *agent == AgentSettings::default()),
        "`agent` sets up Q-learning, which is for the cart-pole; this scene's learner has its settings in `ppo`"
    );
    file.ppo.as_ref().map_or(Ok(()), PpoSettings::validate)?;
    file.agent.as_ref().map_or(Ok(()), check_agent)
}

pub(super) fn check_targets(targets: ModelTargets) -> Result<()> {
    let ModelTargets { degree, tolerance, horizon } = targets;
    positive([
        ("degree", degree as f32),
        ("tolerance", tolerance.unwrap_or(1.0) as f32),
        ("horizon", horizon as f32),
    ])
}

fn check_cart_pole(task: &CartPoleTask) -> Result<()> {
    positive([
        ("cart_mass", task.cart_mass),
        ("pole_mass", task.pole_mass),
        ("pole_length", task.pole_length),
    ])?;
    positive([
        ("force", task.force),
        ("track_limit", task.track_limit),
        ("fall_degrees", task.fall_degrees),
    ])?;
    positive([("reward_degrees", task.reward_degrees.unwrap_or(1.0))])?;
    magnitudes(<[f32; 4]>::from(task.start_spread).map(|spread| ("start_spread", spread)))?;
    let start = task.start_degrees;
    ensure!(
        start.abs() <= task.fall_degrees.min(180.0),
        "`start_degrees` must be within ±180 and within `fall_degrees`, and is {start}"
    );
    magnitudes([("gravity", task.gravity)])
}

fn check_rope(task: &RopeTask) -> Result<()> {
    positive([("link_length", task.link_length), ("link_mass", task.link_mass), ("gravity", task.gravity)])?;
    positive([("gust_interval", task.gust_interval), ("gust_rise", task.gust_rise)])?;
    magnitudes([("drag", task.drag), ("wind", task.wind)])
}

fn check_agent(agent: &AgentSettings) -> Result<()> {
    limits::check("environments on Rapier", agent.environments, limits::RAPIER_ENVIRONMENTS)?;
    positive([("environments", agent.environments as f32), ("most_steps", agent.most_steps.min(1) as f32)])?;
    shares([("exploration", agent.exploration.0), ("exploration", agent.exploration.1)])?;
    shares([("discount", agent.discount), ("target", agent.target as f32)])?;
    Policy::new(agent.bins.clone(), 2)?.check_fits(&CartPoleTask::default().spaces())
}
