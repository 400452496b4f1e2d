//! A task that is written in Rust, on a mechanism that a game spawns and pushes.

use std::sync::Arc;

use bevy::prelude::*;

use super::rules::logic::{Judgement, TaskLogic};
use super::rules::{Family, Pacing, Plant, Rulebook, Rules};
use crate::base::simd::{LANES, Lanes, ZERO};
use crate::base::{Random, Result};
use crate::expression::{Graph, Program, Value};
use crate::mechanism::tree::{Limb, Motion, Number, along};
use crate::rapier::game::{GameBatches, GameCode};
use crate::rapier::{Body, Layout};
use crate::rl::{Outcome, Spaces};
use crate::trajectory::Signature;

/// What a pilot for one of your game's mechanisms should learn. [`Scene::of_game`](crate::experiment::Scene::of_game)
/// takes it, and `examples/hovercraft.rs` shows it all.
///
/// `bodies` are always in the order in which your function spawned them, and in your game's units.
pub trait GameTask: Send + Sync + 'static {
    /// What an episode has beside the bodies, such as its goal.
    type Data: Default + Send + Sync;

    /// Names the observation and the actuators.
    fn spaces(&self) -> Spaces;

    /// An episode is truncated after this many of the game's fixed steps.
    fn time_limit(&self) -> u32;

    /// Begins an episode. The bodies are as they were spawned, at rest, and may be moved.
    ///
    /// They follow their joints: to swing a hinged body, turn it, and to move a whole vehicle, move its first body.
    fn reset(&self, bodies: &mut [Body], random: &mut Random) -> Self::Data;

    /// Hands one value for each actuator to the game's own systems. Only the engine's steps need this.
    fn act(&self, world: &mut World, bodies: &[Entity], actions: &[f32]);

    /// One number for each observation.
    fn observe(&self, bodies: &[Body], data: &Self::Data) -> impl IntoIterator<Item = f32>;

    /// Judges the bodies after a step with these actions.
    fn judge(&self, bodies: &[Body], actions: &[f32], data: &mut Self::Data) -> Outcome;

    /// Added to that step's reward for the learner, and never to a return. It gives a distant reward a slope.
    fn hint(&self, _bodies: &[Body], _data: &Self::Data) -> f32 {
        0.0
    }

    /// The mean return at which training stops. Without one it stops when the return no longer rises.
    fn pass_mark(&self) -> Option<f64> {
        None
    }
}

impl Rules {
    pub fn of_game<T: GameTask>(
        plugin: impl Fn(&mut App) + Send + Sync + 'static,
        spawn: impl Fn(&mut Commands) -> Vec<Entity> + Send + Sync + 'static,
        task: Arc<T>,
    ) -> Result<Self> {
        let spaces = task.spaces();
        spaces.validate()?;
        let actor = task.clone();
        let act =
            move |world: &mut World, bodies: &[Entity], actions: &[f32]| actor.act(world, bodies, actions);
        let code = GameCode { plugin: Box::new(plugin), spawn: Box::new(spawn), act: Box::new(act) };
        let batches = GameBatches::survey(code, &|random| {
            spaces.actuators().iter().map(|actuator| actuator.draw(random)).collect()
        })?;
        let layout = batches.layout.clone();
        let state = layout.state_names();
        let signature = Signature::new(&state)
            .with_angles(
                layout.tree.limbs.iter().filter_map(Limb::angle_coordinate).map(|angle| &state[angle]),
            )
            .with_controls(spaces.actuators().iter().map(|actuator| actuator.name()))
            .with_time_step(batches.pace.seconds.into());
        signature.validate()?;

        let mut bodies = layout.bodies(&layout.spawned);
        let data = task.reset(&mut bodies, &mut Random::new(0));
        let given = task.observe(&bodies, &data).into_iter().count();
        let named = spaces.observations().len();
        crate::base::ensure!(
            given == named,
            "`spaces` names {named} observations, and `observe` gives {given}"
        );

        let (poses, motions) = programs(&layout);
        let family = Family {
            typical: layout.tree.clone(),
            pacing: Pacing {
                pace: batches.pace,
                is_given: true,
                trial_rows: Vec::new(),
                time_limit: task.time_limit(),
                checked: (batches.pace, None).into(),
            },
            batches: Box::new(batches),
            described: None,
            equations: default(),
            force_rows: 0..0,
            poses,
            marks: (Vec::new(), Program::of(&[])),
        };
        let actions = spaces.actuators().len();
        let logic = move || -> Box<dyn TaskLogic> {
            Box::new(GameLogic {
                task: task.clone(),
                spawned: layout.bodies(&layout.spawned),
                layout: layout.clone(),
                motions: motions.clone(),
                random: Random::new(0),
                data: Vec::new(),
                bodies: vec![Body::default(); LANES * layout.seats.len()],
                judged: None,
                scratch: vec![0.0; actions],
                actions,
                registers: Vec::new(),
                rewards: ZERO,
                hints: ZERO,
                endings: ZERO,
            })
        };
        Ok(Self {
            spaces: spaces.every(signature.time_step()),
            signature,
            plant: Plant::Mechanism(Box::new(family)),
            rows: state.len() + actions + 1,
            action_rows: (state.len()..state.len() + actions).collect(),
            drawn: Vec::new(),
            markers: Vec::new(),
            reaches: vec![f32::INFINITY; named],
            rulebook: Rulebook::Coded(Box::new(logic)),
        })
    }
}

/// The numbers of a [`Body`].
const BODY_NUMBERS: usize = 7;

/// One gives each limb's x, y and angle, and the other each limb's body.
fn programs(layout: &Layout) -> (Program, Program) {
    let graph = Graph::default();
    let state: Vec<Value> = (0..layout.spawned.len()).map(|row| graph.row(row)).collect();
    let motions = layout.tree.map(|number| graph.constant(number)).motions(&state, graph.constant(0.0));
    let mut poses = Vec::new();
    let mut bodies = Vec::new();
    for (motion, seat) in motions.into_iter().zip(&layout.seats) {
        let Motion { velocity: [vx, vy], spin, .. } = motion;
        let [x, y] = motion.at(along(seat.origin, graph.constant(1.0))).position;
        let angle = motion.angle + graph.constant(seat.angle);
        let (sin, cos) = angle.sin_cos();
        poses.extend([x, y, angle]);
        bodies.extend([x, y, cos, sin, vx, vy, spin]);
    }
    (Program::of(&poses), Program::of(&bodies))
}

struct GameLogic<T: GameTask> {
    task: Arc<T>,
    layout: Arc<Layout>,
    spawned: Vec<Body>,
    motions: Program,
    random: Random,
    /// For each environment.
    data: Vec<T::Data>,
    /// Those of each lane of a block in turn.
    bodies: Vec<Body>,
    /// The block whose step has just been judged, and whose bodies are still there.
    judged: Option<usize>,
    actions: usize,
    scratch: Vec<f32>,
    registers: Vec<Lanes>,
    rewards: Lanes,
    hints: Lanes,
    endings: Lanes,
}

impl<T: GameTask> GameLogic<T> {
    fn place_bodies(&mut self, state: &[Lanes]) {
        let outputs = self.motions.run(state, &[], &mut self.registers);
        for (limb, seat) in self.layout.seats.iter().enumerate() {
            let [x, y, cos, sin, vx, vy, spin]: [_; BODY_NUMBERS] =
                std::array::from_fn(|number| &outputs.get(limb * BODY_NUMBERS + number).0);
            let own = self.bodies[seat.body..].iter_mut().step_by(self.spawned.len());
            for (lane, body) in (0..LANES).zip(own) {
                *body = Body {
                    position: Vec2::new(x[lane], y[lane]),
                    rotation: Rot2 { cos: cos[lane], sin: sin[lane] },
                    velocity: Vec2::new(vx[lane], vy[lane]),
                    spin: spin[lane],
                };
            }
        }
    }
}

impl<T: GameTask> TaskLogic for GameLogic<T> {
    fn reseed(&mut self, random: Random) {
        self.random = random;
    }

    fn resize(&mut self, count: usize) {
        self.data.resize_with(count, T::Data::default);
    }

    fn begin(&mut self, environment: usize, rows: &mut [Lanes], observations: &mut [Lanes], _: &[Lanes]) {
        let lane = environment % LANES;
        let mut bodies = self.spawned.clone();
        self.data[environment] = self.task.reset(&mut bodies, &mut self.random);
        let mut state = self.layout.spawned.clone();
        self.layout.read_start(&self.spawned, &bodies, &mut state);
        let bodies = self.layout.bodies(&state);
        state.resize(rows.len(), 0.0);
        rows.iter_mut().zip(state).for_each(|(row, value)| row.0[lane] = value);
        let observed = self.task.observe(&bodies, &self.data[environment]);
        observations.iter_mut().zip(observed).for_each(|(row, value)| row.0[lane] = value);
    }

    fn judge<'a>(&'a mut self, first: usize, rows: &'a [Lanes], next: &'a [Lanes]) -> Judgement<'a> {
        self.place_bodies(next);
        self.judged = Some(first);
        let actions = &rows[self.layout.spawned.len()..][..self.actions];
        let environments = self.bodies.chunks_exact(self.spawned.len()).zip(&mut self.data[first..]);
        for (lane, (bodies, data)) in (0..LANES).zip(environments) {
            self.scratch.iter_mut().zip(actions).for_each(|(action, row)| *action = row.0[lane]);
            let outcome = self.task.judge(bodies, &self.scratch, data);
            self.rewards.0[lane] = outcome.reward;
            self.hints.0[lane] = self.task.hint(bodies, data);
            self.endings.0[lane] = outcome.terminated.into();
        }
        Judgement { reward: &self.rewards, hint: &self.hints, ended: &self.endings, success: &ZERO }
    }

    fn observe(&mut self, first: usize, rows: &[Lanes], observations: &mut [Lanes]) {
        if self.judged.take() != Some(first) {
            self.place_bodies(rows);
        }
        let environments = self.bodies.chunks_exact(self.spawned.len()).zip(&self.data[first..]);
        for (lane, (bodies, data)) in (0..LANES).zip(environments) {
            let observed = self.task.observe(bodies, data).into_iter();
            observed.zip(&mut *observations).for_each(|(value, row)| row.0[lane] = value);
        }
    }
}
