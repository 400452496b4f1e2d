//! What sets the cart-pole and the rope apart, as scenes.

use std::fmt::Debug;

use bevy::prelude::{App, Rect, Vec2};

use super::scene::file::SceneFile;
use super::scene::settings::{AgentSettings, ModelTargets};
use crate::base::Result;
use crate::envs::{CartPolePlugin, CartPoleTask, RopePlugin, RopeTask};
use crate::koopman::Model;
use crate::rl::{Environment, Ink, Sketch};
use crate::trajectory::Trajectories;

/// A task that is written in Rust, and whose environments are entities.
pub(crate) trait BuiltIn: Environment<Dynamics: Default> + Clone + Debug {
    /// Rapier bodies in one environment.
    const BODIES: usize;

    fn install(self, app: &mut App, seed: u64);

    fn write_to(self, file: &mut SceneFile);

    fn time_limit_mut(&mut self) -> &mut u32;

    fn usual_targets(&self) -> ModelTargets;

    fn sketch(&self, state: &[f32]) -> Sketch;

    /// The state variables that go all the way round.
    fn angles(&self) -> Vec<String> {
        Vec::new()
    }

    fn starts_within(&self, _agent: &AgentSettings) -> bool {
        false
    }

    /// The return of a perfect episode, if that is known.
    fn best_return(&self) -> Option<f64> {
        None
    }

    fn error_of_tip(_model: &Model, _test: &Trajectories) -> Result<Option<f64>> {
        Ok(None)
    }
}

impl BuiltIn for CartPoleTask {
    const BODIES: usize = 2;

    fn install(self, app: &mut App, seed: u64) {
        app.add_plugins(CartPolePlugin::new(self, seed));
    }

    fn write_to(self, file: &mut SceneFile) {
        file.cart_pole = Some(self);
    }

    fn time_limit_mut(&mut self) -> &mut u32 {
        &mut self.time_limit
    }

    fn usual_targets(&self) -> ModelTargets {
        ModelTargets {
            degree: 5,
            tolerance: Some(if self.needs_whole_circle() { 3e-3 } else { 2.5e-4 }),
            horizon: 20,
        }
    }

    fn sketch(&self, state: &[f32]) -> Sketch {
        let half = Vec2::new(self.track_limit + 0.5 * self.pole_length, 1.2 * self.pole_length);
        let mut sketch = Sketch { frame: Rect::from_center_half_size(Vec2::ZERO, half), strokes: Vec::new() };
        let &[x, theta, ..] = state else { return sketch };
        let hinge = Vec2::X * x;
        let half_cart = Vec2::X * 0.15 * self.pole_length;
        sketch.line(Ink::Scenery, Vec2::NEG_X * self.track_limit, Vec2::X * self.track_limit, 0.5);
        sketch.line(Ink::Body(0), hinge - half_cart, hinge + half_cart, 3.0);
        sketch.line(Ink::Body(1), hinge, hinge + Vec2::from(theta.sin_cos()) * self.pole_length, 1.0);
        sketch.disc(Ink::Joint, hinge, 0.6);
        sketch
    }

    fn angles(&self) -> Vec<String> {
        self.needs_whole_circle().then(|| "theta".into()).into_iter().collect()
    }

    /// The usual bins reach 12°, and see nothing of a pole that hangs. Bins of the scene's own are trusted to.
    fn starts_within(&self, agent: &AgentSettings) -> bool {
        self.start_degrees.abs() <= Self::default().fall_degrees
            || agent.bins != AgentSettings::default().bins
    }

    fn best_return(&self) -> Option<f64> {
        (self.start_degrees.abs() <= self.reward_degrees.unwrap_or(f32::INFINITY))
            .then_some(self.time_limit.into())
    }
}

impl BuiltIn for RopeTask {
    const BODIES: usize = 9;

    fn install(self, app: &mut App, seed: u64) {
        app.add_plugins(RopePlugin::new(self, seed));
    }

    fn write_to(self, file: &mut SceneFile) {
        file.rope = Some(self);
    }

    fn time_limit_mut(&mut self) -> &mut u32 {
        &mut self.time_limit
    }

    fn usual_targets(&self) -> ModelTargets {
        ModelTargets { degree: 3, tolerance: Some(0.05), horizon: 300 }
    }

    fn sketch(&self, state: &[f32]) -> Sketch {
        let angles = &state[..state.len() / 2];
        let length = self.link_length * angles.len() as f32;
        let frame = Rect::from_center_half_size(Vec2::NEG_Y * length / 2.0, Vec2::splat(0.6 * length));
        let mut sketch = Sketch { frame, strokes: Vec::new() };
        let mut top = Vec2::ZERO;
        for (link, &angle) in angles.iter().enumerate() {
            let bottom = top + Vec2::from_angle(angle).rotate(Vec2::NEG_Y) * self.link_length;
            sketch.line(Ink::Body(link), std::mem::replace(&mut top, bottom), bottom, 1.0);
        }
        sketch
    }

    /// The links' length cancels, so the tip is measured in links.
    fn error_of_tip(model: &Model, test: &Trajectories) -> Result<Option<f64>> {
        let width = model.signature().state().len();
        let tip = |state: &[f64]| {
            state[..width / 2].iter().fold([0.0; 2], |[x, y], angle| [x + angle.sin(), y - angle.cos()])
        };
        let truth: Vec<_> = test.episodes().iter().flat_map(|episode| episode.states()).map(tip).collect();
        let predicted = model.predict(test, None)?.concat();
        let mean = [0, 1].map(|axis| truth.iter().map(|tip| tip[axis]).sum::<f64>() / truth.len() as f64);
        let squared = |a: [f64; 2], b: [f64; 2]| (a[0] - b[0]).powi(2) + (a[1] - b[1]).powi(2);
        let error: f64 =
            predicted.chunks(width).zip(&truth).map(|(state, &truth)| squared(tip(state), truth)).sum();
        Ok(Some((error / truth.iter().map(|&tip| squared(tip, mean)).sum::<f64>()).sqrt()))
    }
}
