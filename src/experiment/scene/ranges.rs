//! The range of each of a scene's numbers.

use super::{AgentSettings, Scene, Task};
use crate::base::{Result, ensure, limits};
use crate::envs::{CartPole, CartPoleTask, RopeTask};
use crate::rl::Policy;
use crate::surrogate::Dynamics;

const MOST_SUBSTEPS: u64 = 1_000;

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

impl Scene {
    pub(super) fn validate(&self) -> Result<()> {
        let ((degree, tolerance, horizon), (rows, columns)) = (self.model_targets(), self.model.ratio);
        limits::check("environments on Rapier", self.count, limits::RAPIER_ENVIRONMENTS)?;
        limits::check("substeps", self.substeps, MOST_SUBSTEPS)?;
        positive([
            ("time_step", self.time_step as f32),
            ("substeps", self.substeps as f32),
            ("count", self.count as f32),
        ])?;
        positive([("degree", degree as f32), ("tolerance", tolerance as f32), ("horizon", horizon as f32)])?;
        positive([("ratio", rows.min(columns) as f32), ("time_limit", self.time_limit() as f32)])?;
        shares([
            ("exploration", self.recording.exploration),
            ("ratio", rows as f32),
            ("ratio", columns as f32),
        ])?;
        magnitudes([("ridge", self.model.ridge as f32)])?;
        ensure!(
            (1e-5..=10.0).contains(&self.time_step),
            "`time_step` must be from 0.00001 to 10 seconds, and is {}",
            self.time_step
        );
        match &self.task {
            Task::CartPole(task) => check_cart_pole(task)?,
            Task::Rope(task) => {
                ensure!(self.agent.is_none(), "a rope has no actions, so its scene cannot have an `agent`");
                check_rope(task)?;
            }
        }
        self.agent.as_ref().map_or(Ok(()), check_agent)?;
        self.check_episodes(self.recording.episodes)
    }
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
    Policy::new(agent.bins.clone(), 2)?.check_fits(CartPole::default().signature().state(), 2)
}
