//! A crowd that learns the task from scratch, at the pace of life.

use bevy::prelude::*;

use crate::base::{Error, Random, Result};
use crate::envs::artist::{Artist, draw_bodies};
use crate::experiment::trainer::{PpoTrainer, Trainer};
use crate::experiment::{Experiment, Scene};
use crate::rl::Sketch;

pub const MEMBERS: usize = 256;
/// The view is so many times as wide as that of one alone, and follows the member that this share are behind.
const WIDENING: f32 = 2.5;
const FOLLOWED: f32 = 0.8;
/// The share of the way that it closes on that one in a frame.
const EASING: f32 = 0.05;

pub struct Crowd {
    scene: Scene,
    trainer: PpoTrainer,
    artist: Artist,
    centre: Option<f32>,
    /// Each member's in its episode so far, and in its last.
    returns: Vec<(f32, Option<f32>)>,
    pub steps: usize,
}

impl Crowd {
    pub fn new(scene: &Scene, seed: u64) -> Result<Self> {
        let task = scene.described().filter(|_| scene.family().is_some());
        let task = task.ok_or_else(|| Error::Invalid("a crowd needs a scene with a `mechanism`".into()))?;
        scene.check_has_actions()?;
        let experiment = Experiment::new(scene.clone()).seed(seed).on_equations()?;
        let settings = scene.ppo.clone().unwrap_or_default();
        Ok(Self {
            scene: scene.clone(),
            trainer: PpoTrainer::new(&experiment, &settings, None, Random::new(seed), MEMBERS)?,
            artist: Artist::new(&task.rules),
            centre: None,
            returns: vec![(0.0, None); MEMBERS],
            steps: 0,
        })
    }

    pub fn tick(&mut self) -> Result<()> {
        self.steps += self.trainer.tick()?.0;
        let last = &self.trainer.last;
        self.returns.iter_mut().zip(&last.rewards).for_each(|((total, _), reward)| *total += reward);
        last.ended.iter().for_each(|&member| self.returns[member] = (0.0, Some(self.returns[member].0)));
        Ok(())
    }

    /// Of each member's last episode.
    pub fn mean_return(&self) -> Option<f32> {
        let known: Vec<f32> = self.returns.iter().filter_map(|&(_, last)| last).collect();
        (!known.is_empty()).then(|| known.iter().sum::<f32>() / known.len() as f32)
    }

    /// The member that is followed with all its surroundings, and the bodies of all.
    pub fn sketches(&mut self) -> [Sketch; 2] {
        let mut columns: Vec<Vec<f32>> =
            (0..MEMBERS).map(|member| self.trainer.environments.column(member)).collect();
        let Some(family) = self.scene.family() else { return default() };
        let motions = |column: &[f32]| family.typical.motions(column, 0.0);
        let x_of = |column: &[f32]| motions(column).last().map_or(0.0, |motion| motion.position[0]);
        let has_ground = family.described.as_ref().is_some_and(|own| own.scenery.ground.is_some());
        if has_ground {
            let rank = (FOLLOWED * MEMBERS as f32) as usize;
            columns.select_nth_unstable_by(rank, |first, second| x_of(first).total_cmp(&x_of(second)));
            columns.swap(0, rank);
        }
        let mut followed = self.artist.draw(&columns[0]);
        let mut all = Sketch { frame: followed.frame, strokes: Vec::new() };
        columns.iter().for_each(|column| draw_bodies(&mut all, &family.typical, &motions(column)));
        if has_ground {
            let own = followed.frame.center();
            let centre = *self.centre.insert(self.centre.map_or(own.x, |centre| centre.lerp(own.x, EASING)));
            followed.frame =
                Rect::from_center_size(own.with_x(centre), followed.frame.size() * Vec2::new(WIDENING, 1.0));
            followed.strokes.clear();
            self.artist.draw_scenery(&mut followed, &columns[0]);
        }
        [followed, all]
    }
}
