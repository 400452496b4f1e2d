//! One environment that drives, and its ghost on the other backend, which gets the same actions.

use std::collections::VecDeque;
use std::sync::Arc;

use bevy::prelude::*;

use crate::base::simd::wrap;
use crate::base::{Error, Random, Result};
use crate::envs::artist::Artist;
use crate::envs::rules::Rules;
use crate::envs::simd_env::SimdEnv;
use crate::experiment::Scene;
use crate::rl::vector_env::{Backing, VectorEnv};
use crate::rl::{Ink, Policy, Sketch};
use crate::surrogate::Backend;
use crate::viewer::game::{HISTORY, other};

/// So many actuators have a pair of keys.
pub const KEYED_ACTUATORS: usize = 4;
/// A held point closes on the mouse at up to this rate, in 1/s.
const PULL: f32 = 6.0;

/// What the mouse holds.
#[derive(Clone, Copy)]
enum Grip {
    /// One of the task's markers.
    Goal(usize),
    /// A point of a limb, given from its centre of mass as it lies at zero.
    Limb(usize, Vec2),
}

pub struct Pair {
    pub rules: Arc<Rules>,
    artist: Artist,
    time_limit: u32,
    /// On the scene's own physics, and on its surrogate once there is one.
    envs: Vec<SimdEnv>,
    /// Each one's column before the last tick.
    previous: Vec<Vec<f32>>,
    pub driver: Backend,
    /// The ghost is set back to the driver after so many steps.
    pub resync_every: u32,
    since_resync: u32,
    pub steps: u32,
    pub total_reward: f32,
    pub last_return: Option<f32>,
    /// After each recent tick: how far the ghost was from the driver, and the reward.
    pub history: VecDeque<[f32; 2]>,
    grip: Option<(Grip, Vec2)>,
}

fn lone_env(rules: &Arc<Rules>, backing: &Backing, seed: u64) -> Result<SimdEnv> {
    SimdEnv::new(rules, backing, 1, u32::MAX, Random::new(seed))
}

impl Pair {
    pub fn new(scene: &Scene, surrogate: &Backing, seed: u64) -> Result<Self> {
        let task =
            scene.described().ok_or_else(|| Error::Invalid("this view needs a described task".into()))?;
        let mut pair = Self {
            rules: task.rules.clone(),
            artist: Artist::new(&task.rules),
            time_limit: task.time_limit,
            envs: vec![lone_env(&task.rules, &default(), seed)?],
            previous: Vec::new(),
            driver: Backend::Physics,
            resync_every: ((1.0 / scene.time_step).round() as u32).clamp(5, 200),
            since_resync: 0,
            steps: 0,
            total_reward: 0.0,
            last_return: None,
            history: VecDeque::new(),
            grip: None,
        };
        pair.take_surrogate(surrogate).map(|()| pair)
    }

    /// Begins a new episode, with a ghost if there is a surrogate.
    pub fn take_surrogate(&mut self, surrogate: &Backing) -> Result<()> {
        self.envs.truncate(1);
        self.driver = Backend::Physics;
        if surrogate.is_surrogate() && self.rules.family().is_some() {
            self.envs.push(lone_env(&self.rules, surrogate, 0)?);
        }
        self.restart()?;
        self.last_return = None;
        self.history.clear();
        Ok(())
    }

    pub fn has_ghost(&self) -> bool {
        self.envs.len() > 1
    }

    fn place_of(backend: Backend) -> usize {
        usize::from(backend == Backend::Surrogate)
    }

    pub fn column(&self, backend: Backend) -> Vec<f32> {
        self.envs[Self::place_of(backend)].column(0)
    }

    /// Whether the model could not be trusted with its last step, so that the equations took it.
    pub fn has_fallen_back(&self) -> bool {
        self.envs.get(1).is_some_and(|simd_env| simd_env.untrusted().next().is_some())
    }

    fn set_all(&mut self, column: &[f32]) {
        self.envs.iter_mut().for_each(|simd_env| simd_env.set_rows(0, 0, column));
        self.since_resync = 0;
    }

    fn resync(&mut self) {
        let column = self.column(self.driver);
        if let Some(ghost) = self.envs.get_mut(Self::place_of(other(self.driver))) {
            ghost.set_rows(0, 0, &column);
        }
        self.since_resync = 0;
    }

    fn restart(&mut self) -> Result<()> {
        self.envs[0].begin(0)?;
        let column = self.column(Backend::Physics);
        self.set_all(&column);
        self.previous = vec![column; self.envs.len()];
        self.steps = 0;
        self.last_return = Some(std::mem::take(&mut self.total_reward));
        Ok(())
    }

    /// Holds a parameter or a goal at a value, until the view starts again.
    pub fn pin(&mut self, row: usize, value: f32) {
        if self.envs[0].check_pin(0, row, value).is_ok() {
            self.envs.iter_mut().for_each(|simd_env| simd_env.pin(0, row, Some(value)));
        }
    }

    /// `keys` are there while the player drives.
    pub fn tick(
        &mut self,
        asked: Backend,
        policy: Option<&Policy>,
        keys: Option<[f32; KEYED_ACTUATORS]>,
    ) -> Result<()> {
        let driver = if self.has_ghost() { asked } else { Backend::Physics };
        if driver != self.driver || self.since_resync >= self.resync_every {
            self.resync();
            self.driver = driver;
        }
        self.pull();
        let actions = self.decide(policy, keys)?;
        self.previous = self.envs.iter().map(|simd_env| simd_env.column(0)).collect();
        self.envs.iter_mut().try_for_each(|simd_env| simd_env.act(&actions))?;
        let simd_env = &self.envs[Self::place_of(driver)];
        let reward = simd_env.rewards[0];
        self.steps += 1;
        self.since_resync += 1;
        self.total_reward += reward;
        // The clock does not take an episode out of the player's hands.
        let is_over = !simd_env.endings.is_empty()
            || (self.steps >= self.time_limit && keys.is_none() && self.grip.is_none());
        let gap = self.gap();
        if self.history.len() == HISTORY {
            self.history.pop_front();
        }
        self.history.push_back([gap, reward]);
        if is_over {
            self.restart()?;
        } else if self.envs.iter().any(|simd_env| !simd_env.endings.is_empty()) {
            self.resync();
        }
        Ok(())
    }

    fn decide(&self, policy: Option<&Policy>, keys: Option<[f32; KEYED_ACTUATORS]>) -> Result<Vec<f32>> {
        let observation: Vec<f32> = self.envs[Self::place_of(self.driver)].observation(0).collect();
        let agents = policy.map(|policy| policy.act(&observation)).transpose()?;
        let action = |(index, actuator): (usize, &crate::rl::Actuator)| {
            let [low, high] = actuator.extremes();
            let keyed = |key: f32| actuator.nearest(low.midpoint(high) + key * (high - low) / 2.0);
            let players = keys.and_then(|keys| keys.get(index).copied()).map(keyed);
            players.or(agents.as_ref().map(|actions| actions[index])).unwrap_or_else(|| keyed(0.0))
        };
        Ok(self.rules.spaces.actuators().iter().enumerate().map(action).collect())
    }

    /// The farthest that any end of a body is from its ghost's.
    fn gap(&self) -> f32 {
        let ends = |simd_env: &SimdEnv| {
            let strokes = self.artist.draw(&simd_env.column(0)).strokes.into_iter();
            strokes.filter(|stroke| matches!(stroke.ink, Ink::Body(_))).flat_map(|stroke| stroke.ends)
        };
        let Some(ghost) = self.envs.get(1) else { return 0.0 };
        ends(&self.envs[0]).zip(ends(ghost)).map(|(own, ghost)| own.distance(ghost)).fold(0.0, f32::max)
    }

    /// As it is this share of the way through the last tick.
    pub fn sketch(&self, backend: Backend, share: f32) -> Sketch {
        let mut column = self.column(backend);
        let previous = &self.previous[Self::place_of(backend)];
        for (variable, (value, before)) in
            column.iter_mut().zip(previous).take(self.rules.width()).enumerate()
        {
            let change = *value - before;
            *value =
                before + share * if self.rules.signature.is_angle(variable) { wrap(change) } else { change };
        }
        self.artist.draw(&column)
    }

    /// Takes hold of the goal or the body at a point, or else of the first goal.
    pub fn grab(&mut self, point: Vec2) {
        let column = self.column(self.driver);
        let sketch = self.artist.draw(&column);
        let distance_of = |ends: [Vec2; 2]| {
            Segment2d::new(ends[0], ends[1] + 1e-3 * sketch.pen()).closest_point(point).distance(point)
        };
        let on_limb = |limb: usize| {
            let motion =
                self.rules.family()?.tree_for(&column).motions(&column[..self.rules.width()], 0.0)[limb];
            Some(Grip::Limb(
                limb,
                Vec2::from_angle(-motion.angle).rotate(point - Vec2::from(motion.position)),
            ))
        };
        let limbs = sketch.strokes.iter().filter_map(|stroke| {
            let Ink::Body(limb) = stroke.ink else { return None };
            Some((distance_of(stroke.ends), on_limb(limb)?))
        });
        let goals = self.artist.goals(&column, point).enumerate();
        let goals =
            goals.map(|(marker, goal)| (goal.distance(point) - 2.0 * sketch.pen(), Grip::Goal(marker)));
        let nearest = goals.chain(limbs).min_by(|first, second| first.0.total_cmp(&second.0));
        let is_near =
            |&(distance, _): &(f32, Grip)| distance < 5.0 * sketch.pen() || self.rules.markers.is_empty();
        let grip = nearest.map(|nearest| if is_near(&nearest) { nearest.1 } else { Grip::Goal(0) });
        self.grip = grip.map(|grip| (grip, point));
        self.drag_to(point);
    }

    pub fn drag_to(&mut self, point: Vec2) {
        self.grip = self.grip.map(|(grip, _)| (grip, point));
        if let Some((Grip::Goal(marker), _)) = self.grip {
            let rows = self.rules.markers[marker].into_iter().zip(point.to_array());
            rows.filter_map(|(row, value)| Some((row?, value))).for_each(|(row, value)| self.pin(row, value));
        }
    }

    pub fn release(&mut self) {
        self.grip = None;
    }

    /// The point that is held, and the mouse.
    pub fn tether(&self) -> Option<[Vec2; 2]> {
        let Some((Grip::Limb(limb, offset), mouse)) = self.grip else { return None };
        let column = self.column(self.driver);
        let motions = self.rules.family()?.tree_for(&column).motions(&column[..self.rules.width()], 0.0);
        Some([motions[limb].at(offset.into()).position.into(), mouse])
    }

    fn pull(&mut self) {
        let (Some((Grip::Limb(limb, offset), mouse)), Some(family)) = (self.grip, self.rules.family()) else {
            return;
        };
        let mut column = self.column(self.driver);
        let tree = family.tree_for(&column).into_owned();
        let state = &mut column[..self.rules.width()];
        let held = tree.motions(state, 0.0)[limb].at(offset.into());
        let wanted = (mouse - Vec2::from(held.position))
            * PULL.min(0.5 / self.rules.signature.time_step().unwrap_or(1.0) as f32);
        tree.strike(state, limb, held.position.into(), wanted - Vec2::from(held.velocity));
        self.set_all(&column);
    }
}
