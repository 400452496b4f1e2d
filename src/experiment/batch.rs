//! A scene's environments for a learner outside.

use std::f32::consts::PI;

use bevy::math::{Rect, Vec2};

use super::Experiment;
use super::scene::task::Task;
use crate::base::Result;
use crate::envs::artist::Artist;
use crate::envs::{CartPoleTask, RopeTask};
use crate::rl::batch::Traits;
use crate::rl::vector_env::Backing;
use crate::rl::{Batch, Environment, Ink, Sketch, Spaces};

impl Experiment {
    /// `count` of the scene's environments on the experiment's backend, to be stepped from outside.
    pub fn batch(&self, count: usize) -> Result<Batch> {
        let spaces = self.scene.spaces();
        let plain = |artist, reaches| Traits { artist, reaches, has_hint: false, has_success: false };
        let traits = match self.scene.task.clone() {
            Task::CartPole(task) => {
                let reaches = task.reaches();
                plain(Box::new(move |column| task.sketch(column)), reaches)
            }
            Task::Rope(task) => plain(
                Box::new(move |column| task.sketch(column)),
                vec![f32::INFINITY; spaces.observations().len()],
            ),
            Task::Described(task) => {
                let artist = Artist::new(&task.rules);
                Traits {
                    artist: Box::new(move |column| artist.draw(column)),
                    reaches: task.rules.reaches.clone(),
                    has_hint: task.written().is_none_or(|written| written.hint.is_some()),
                    has_success: self.scene.has_success(),
                }
            }
        };
        let batch = Batch::of(self.environments(count)?, self.scene.signature(), spaces, count, traits);
        let falls_back = self.scene.described().is_some();
        Ok(batch.backed_by(Backing { falls_back, ..self.backing.clone() }))
    }
}

/// The observations in the order in which Gymnasium has them. Only the cart-pole's files hold another.
pub fn gymnasium_order(spaces: &Spaces) -> Vec<String> {
    let mut names = spaces.observations().to_vec();
    if spaces.meanings().is_empty() && spaces.check_fits(&CartPoleTask::default().spaces()).is_ok() {
        names.swap(1, 2);
    }
    names
}

impl CartPoleTask {
    /// As in Gymnasium they are twice the limits, so that a last state is still inside.
    fn reaches(&self) -> Vec<f32> {
        let reach = |limit: f32, start: f32| 2.0 * limit.max(start);
        let start = self.start_degrees.abs().to_radians() + self.start_spread.1;
        let lean = reach(self.fall_degrees.to_radians(), start).min(PI.next_up());
        vec![reach(self.track_limit, self.start_spread.0), lean, f32::INFINITY, f32::INFINITY]
    }

    fn sketch(&self, column: &[f32]) -> Sketch {
        let half = Vec2::new(self.track_limit + 0.5 * self.pole_length, 1.2 * self.pole_length);
        let mut sketch = Sketch { frame: Rect::from_center_half_size(Vec2::ZERO, half), strokes: Vec::new() };
        let &[x, theta, ..] = column else { return sketch };
        let hinge = Vec2::X * x;
        let half_cart = Vec2::X * 0.15 * self.pole_length;
        sketch.line(Ink::Scenery, Vec2::NEG_X * self.track_limit, Vec2::X * self.track_limit, 0.5);
        sketch.line(Ink::Body(0), hinge - half_cart, hinge + half_cart, 3.0);
        sketch.line(Ink::Body(1), hinge, hinge + Vec2::from(theta.sin_cos()) * self.pole_length, 1.0);
        sketch.disc(Ink::Joint, hinge, 0.6);
        sketch
    }
}

impl RopeTask {
    /// A column has the angles, their rates, and the wind.
    fn sketch(&self, column: &[f32]) -> Sketch {
        let angles = &column[..column.len() / 2];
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
}
