//! A game's own mechanism: headless apps that run the game's systems, as an engine batch.

mod engine_batch;
mod headless;

use std::sync::Arc;

use bevy::prelude::{Entity, World};
use bevy_rapier2d::prelude::RigidBody;

use super::layout::Layout;
use super::survey::{observe, survey};
use crate::base::{Error, Random, Result, ensure, limits};
use crate::mechanism::engine_batch::{BatchMaker, EngineBatch, Pace};
use crate::mechanism::tree::Tree;
use crate::props::engine::Observation;
use engine_batch::GameBatch;
pub(crate) use headless::GameCode;
use headless::HeadlessApp;

/// Copies that share a world are compared with one that has its own, over so many ticks.
const COMPARED_TICKS: usize = 8;
const ROUNDING: f32 = 1e-3;
/// Past this many in a world, a copy's step gets no cheaper.
const COPIES_IN_A_WORLD: usize = 64;
/// The substeps in an instant.
const BRIEF_SUBSTEPS: usize = 2;
/// Its joints are solved this many times as thoroughly, since so short a step leaves no time to make up for a miss.
const BRIEF_THOROUGHNESS: usize = 8;

#[derive(Clone)]
pub(crate) struct GameBatches {
    code: Arc<GameCode>,
    pub layout: Arc<Layout>,
    pub pace: Pace,
    copies_in_a_world: usize,
}

impl std::fmt::Debug for GameBatches {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.debug_struct("GameBatches").field("tree", &self.layout.tree).finish_non_exhaustive()
    }
}

impl GameBatches {
    /// Spawns the mechanism once, to see what it is. `draw` gives a random value for each actuator.
    pub fn survey(code: GameCode, draw: &dyn Fn(&mut Random) -> Vec<f32>) -> Result<Self> {
        let actuators = draw(&mut Random::new(0)).len();
        let mut app = HeadlessApp::new(&code);
        let bodies = app.spawn(&code, 1).concat();
        app.take_error()?;
        let layout = Arc::new(read_layout(&app.world, &bodies, actuators)?);
        let alone = Self { code: Arc::new(code), layout, pace: app.pace(), copies_in_a_world: 1 };
        let together = Self { copies_in_a_world: COPIES_IN_A_WORLD, ..alone.clone() };
        let expected = alone.trial(draw);
        app.take_error()?;
        // A system that takes a `Single` does nothing for several copies.
        let is_alike =
            |(own, other): (&f32, f32)| (own - other).abs() <= ROUNDING * own.abs().max(other.abs());
        let may_share = !app.may_touch(&bodies) && expected.iter().zip(together.trial(draw)).all(is_alike);
        Ok(if may_share && app.take_error().is_ok() { together } else { alone })
    }

    /// The states of two copies after a few ticks of random actions.
    fn trial(&self, draw: &dyn Fn(&mut Random) -> Vec<f32>) -> Vec<f32> {
        let tree = &self.layout.tree;
        let mut engine = self.batch(tree, self.pace, 2);
        let mut random = Random::new(0);
        let mut states = [self.layout.spawned.clone(), self.layout.spawned.clone()];
        states.iter().enumerate().for_each(|(copy, state)| engine.place(copy, tree, state));
        for _ in 0..COMPARED_TICKS {
            (0..states.len()).for_each(|copy| engine.drive(copy, &draw(&mut random), &[]));
            engine.step();
        }
        states.iter_mut().enumerate().for_each(|(copy, state)| engine.read(copy, state));
        states.concat()
    }
}

fn read_layout(world: &World, bodies: &[Entity], actuators: usize) -> Result<Layout> {
    limits::check("bodies in a mechanism", bodies.len(), limits::MECHANISM_BODIES)?;
    let is_listed_once = |(index, body): (usize, &Entity)| !bodies[..index].contains(body);
    ensure!(
        !bodies.is_empty()
            && bodies.iter().enumerate().all(is_listed_once)
            && bodies.iter().all(|&body| world.get(body) == Some(&RigidBody::Dynamic)),
        "`spawn` must return each of the mechanism's dynamic rigid bodies once, and nothing else"
    );
    let unfit =
        |why: &dyn std::fmt::Display| Error::Invalid(format!("the mechanism cannot be trained: {why}"));
    let survey = survey(world, bodies, None, usize::MAX).map_err(|obstacle| unfit(&obstacle))?;
    ensure!(survey.bodies.len() == bodies.len(), "a joint holds a dynamic body that `spawn` does not return");
    let mut spawned = Observation::default();
    observe(world, &survey.members, &mut spawned).ok_or_else(|| unfit(&"its bodies are not in Rapier"))?;
    Ok(Layout::of(&survey, &spawned.states, actuators))
}

impl BatchMaker for GameBatches {
    fn batch(&self, _: &Tree, pace: Pace, copies: usize) -> Box<dyn EngineBatch> {
        let app = |first: usize| {
            let mut app = HeadlessApp::new(&self.code);
            if pace != self.pace {
                app.set_pace(pace);
            }
            let bodies = app.spawn(&self.code, self.copies_in_a_world.min(copies - first));
            if self.copies_in_a_world > 1 {
                bodies.iter().flatten().for_each(|&body| app.make_untouchable(body));
            }
            (app, bodies)
        };
        let apps = (0..copies).step_by(self.copies_in_a_world).map(app);
        Box::new(GameBatch::new(self.code.clone(), self.layout.clone(), pace.seconds, apps))
    }

    fn has_memory(&self) -> bool {
        true
    }

    fn instant(&self, pace: Pace) -> Pace {
        Pace {
            seconds: BRIEF_SUBSTEPS as f32 * substep_seconds(pace),
            steps: 1,
            substeps: BRIEF_SUBSTEPS,
            passes: BRIEF_THOROUGHNESS * pace.passes,
        }
    }

    /// A substep moves a body by its new velocity, which is thus that of the substep's middle.
    fn lag(&self, pace: Pace) -> f32 {
        0.5 * substep_seconds(pace)
    }
}

fn substep_seconds(pace: Pace) -> f32 {
    pace.seconds / (pace.steps * pace.substeps) as f32
}
