//! A scene's mechanisms in a private Rapier world. With no colliders, the copies all stand in one place.
//!
//! Rapier's own step is of the first order, and loses energy. So a step here is a leapfrog: half a drift, Rapier's
//! change of the rates, and the other half. A tick depends on the state and the actions alone, and so is the same in any
//! engine batch.

mod multibody;

use bevy_rapier2d::rapier::prelude as raw;

use crate::base::simd::wrap;
use crate::mechanism::engine_batch::{BatchMaker, EngineBatch, Pace};
use crate::mechanism::forces::{Loads, Step};
use crate::mechanism::tree::{Drag, Drive, Tree};
use multibody::{Multibody, new_world};

/// Joints that hold each other by friction or at their limits creep, unless the solver goes over them so often.
const COUPLED_PASSES: usize = 32;
/// An instant is this share of a step.
const INSTANT: f32 = 0.125;
/// A mechanism whose state is past this has blown up.
const LARGEST_STATE: f32 = 1e9;
const SMALLEST_STATE: f32 = 1e-25;

/// Builds engine batches from a tree alone.
#[derive(Debug)]
pub(crate) struct FromTree;

impl FromTree {
    /// `trees` are samples of those that the engine batches will hold.
    pub fn pace(trees: &[Tree], seconds: f32, steps: usize) -> Pace {
        let constraints = |tree: &Tree| {
            tree.limits().count() + tree.limbs.iter().filter(|limb| limb.friction > 0.0).count()
        };
        let are_coupled = trees.iter().any(|tree| constraints(tree) > 1);
        Pace { seconds, steps, substeps: 1, passes: if are_coupled { COUPLED_PASSES } else { 1 } }
    }
}

impl BatchMaker for FromTree {
    fn batch(&self, tree: &Tree, pace: Pace, copies: usize) -> Box<dyn EngineBatch> {
        let mut world = new_world(pace);
        let copies = (0..copies).map(|_| Replica::new(&mut world, tree)).collect();
        Box::new(RapierBatch { world, pace, copies, scratch: Scratch::default() })
    }

    fn has_memory(&self) -> bool {
        false
    }

    fn instant(&self, pace: Pace) -> Pace {
        Pace { seconds: pace.seconds * INSTANT / pace.steps as f32, steps: 1, ..pace }
    }

    fn lag(&self, _: Pace) -> f32 {
        0.0
    }
}

struct RapierBatch {
    world: raw::PhysicsWorld,
    pace: Pace,
    copies: Vec<Replica>,
    scratch: Scratch,
}

#[derive(Default)]
struct Scratch {
    midpoint: Vec<f32>,
    loads: Loads,
    frictions: Vec<f32>,
}

struct Replica {
    tree: Tree,
    multibody: Multibody,
    state: Vec<f32>,
    /// The same positions, which would lose a short step's travel in `f32`.
    positions: Vec<f64>,
    /// What each rate gained in the last step, and so is likely to gain in the next.
    gains: Vec<f32>,
    actions: Vec<f32>,
    pushes: Vec<f32>,
    /// Then it stands still in the world, and reads as NaN.
    has_blown_up: bool,
}

/// Whether a step needs to know how the last one went, as for a force that depends on the rates.
fn needs_history(tree: &Tree) -> bool {
    let is_capped =
        |drive: &Drive| matches!(*drive, Drive::Servo { most_force, .. } if most_force < f32::MAX);
    tree.drives.iter().any(is_capped)
        || tree.limbs.iter().any(|limb| {
            limb.parent.is_some()
                || limb.limits.is_some()
                || limb.drag != Drag::default()
                || limb.linear_damping + limb.angular_damping > 0.0
        })
}

impl Replica {
    fn new(world: &mut raw::PhysicsWorld, tree: &Tree) -> Self {
        let count = tree.coordinates();
        Self {
            tree: tree.clone(),
            multibody: Multibody::new(world, tree),
            state: vec![0.0; 2 * count],
            positions: vec![0.0; count],
            gains: vec![0.0; count],
            actions: vec![0.0; tree.drives.len()],
            pushes: Vec::new(),
            has_blown_up: false,
        }
    }

    fn rates(&self) -> &[f32] {
        &self.state[self.gains.len()..]
    }

    fn begin_tick(&mut self) {
        self.gains.fill(0.0);
        self.limit_rates();
        self.positions.iter_mut().zip(&self.state).for_each(|(exact, &position)| *exact = position.into());
    }

    fn end_tick(&mut self) {
        let free = self.tree.limbs.iter().filter(|limb| limb.limits.is_none());
        for angle in free.filter_map(|limb| limb.angle_coordinate()) {
            self.state[angle] = wrap(self.state[angle]);
        }
        // Motion that dies away would end in subnormal numbers, which many processors are slow with.
        self.state.iter_mut().filter(|value| value.abs() < SMALLEST_STATE).for_each(|value| *value = 0.0);
    }

    fn limit_rates(&mut self) {
        let rates = &mut self.state[self.gains.len()..];
        for (coordinate, limit) in self.tree.rate_limits() {
            rates[coordinate] = rates[coordinate].clamp(-limit, limit);
        }
    }

    fn drift(&mut self, world: &raw::PhysicsWorld, seconds: f32) {
        let (positions, rates) = self.state.split_at_mut(self.gains.len());
        for ((exact, position), rate) in self.positions.iter_mut().zip(positions).zip(&*rates) {
            *exact += f64::from(seconds * rate);
            *position = *exact as f32;
        }
        self.tree.enforce_limits(&mut self.state, |coordinate| self.multibody.response(world, coordinate));
        for (exact, &position) in self.positions.iter_mut().zip(&self.state) {
            if *exact as f32 != position {
                *exact = position.into();
            }
        }
    }

    /// Hands the state and its forces to the engine. `is_sliding_on` says that the gains are of a real step.
    fn load(&mut self, world: &mut raw::PhysicsWorld, scratch: &mut Scratch, is_sliding_on: bool) {
        self.has_blown_up |= !self.state.iter().all(|value| value.abs() < LARGEST_STATE);
        if self.has_blown_up {
            self.state.fill(0.0);
            self.gains.fill(0.0);
        }
        let Scratch { midpoint, loads, frictions } = scratch;
        midpoint.clone_from(&self.state);
        midpoint[self.gains.len()..].iter_mut().zip(&self.gains).for_each(|(rate, gain)| *rate += 0.5 * gain);
        loads.work_out(&self.tree, Step { midpoint, rates: self.rates(), actions: &self.actions });
        loads.push(&self.tree, &self.pushes);
        multibody::centre_coriolis_forces(&self.tree, midpoint, &self.gains, loads);
        frictions.clear();
        for (index, limb) in self.tree.limbs.iter().enumerate() {
            // Rapier's friction opposes the rate at the step's end. Until a joint turns back, it acts the other way.
            let before = match is_sliding_on && limb.friction > 0.0 {
                true => limb.friction * self.share_until_reversal(world, limb.coordinate, limb.friction),
                false => 0.0,
            };
            if before > 0.0 {
                loads.exert(
                    &self.tree,
                    index,
                    limb.coordinate,
                    -before.copysign(self.rates()[limb.coordinate]),
                );
            }
            frictions.push(limb.friction - before);
        }
        self.multibody.load(world, &self.tree, &self.state, loads, frictions);
    }

    /// The share of the coming step after which a sliding joint turns back, or 0 if it does not.
    fn share_until_reversal(&self, world: &raw::PhysicsWorld, coordinate: usize, friction: f32) -> f32 {
        let share = -self.rates()[coordinate] / self.gains[coordinate];
        // The rate of a joint that sticks changes too, by rounding, and by far less than its friction would do.
        let braking = || {
            friction
                * world.integration_parameters.dt
                * self.multibody.response(world, coordinate)[coordinate]
        };
        if (0.0..1.0).contains(&share) && self.gains[coordinate].abs() > braking() { share } else { 0.0 }
    }

    fn note_gains(&mut self, world: &raw::PhysicsWorld) {
        let before = &self.state[self.gains.len()..];
        for ((gain, before), after) in self.gains.iter_mut().zip(before).zip(self.multibody.rates(world)) {
            *gain = after - before;
        }
        for (coordinate, limit) in self.tree.rate_limits() {
            let rate = before[coordinate];
            self.gains[coordinate] = self.gains[coordinate].max(-limit - rate).min(limit - rate);
        }
    }

    fn take_rates(&mut self, world: &raw::PhysicsWorld) {
        let rates = &mut self.state[self.gains.len()..];
        rates.iter_mut().zip(self.multibody.rates(world)).for_each(|(rate, after)| *rate = after);
        self.limit_rates();
    }
}

impl RapierBatch {
    /// Lets Rapier find what each rate gains in a step.
    fn kick(&mut self, is_sliding_on: bool) {
        self.copies.iter_mut().for_each(|copy| copy.load(&mut self.world, &mut self.scratch, is_sliding_on));
        self.world.step();
        self.copies.iter_mut().for_each(|copy| copy.note_gains(&self.world));
    }
}

impl EngineBatch for RapierBatch {
    fn place(&mut self, copy: usize, tree: &Tree, state: &[f32]) {
        let replica = &mut self.copies[copy];
        if replica.tree != *tree {
            replica.tree.clone_from(tree);
            replica.multibody.weigh(&mut self.world, tree);
        }
        replica.state.copy_from_slice(state);
        replica.has_blown_up = false;
    }

    fn drive(&mut self, copy: usize, actions: &[f32], pushes: &[f32]) {
        let replica = &mut self.copies[copy];
        replica.actions.copy_from_slice(actions);
        pushes.clone_into(&mut replica.pushes);
    }

    fn step(&mut self) {
        let half = 0.5 * self.world.integration_parameters.dt;
        self.copies.iter_mut().for_each(Replica::begin_tick);
        // A trial step stands in for the last tick's, which the state does not tell.
        if self.copies.iter().any(|copy| needs_history(&copy.tree)) {
            self.kick(false);
        }
        for step in 0..self.pace.steps {
            self.copies.iter_mut().for_each(|copy| copy.drift(&self.world, half));
            self.kick(step > 0);
            for copy in &mut self.copies {
                copy.take_rates(&self.world);
                copy.drift(&self.world, half);
            }
        }
        self.copies.iter_mut().for_each(Replica::end_tick);
    }

    fn read(&self, copy: usize, state: &mut [f32]) {
        let replica = &self.copies[copy];
        if replica.has_blown_up { state.fill(f32::NAN) } else { state.copy_from_slice(&replica.state) }
    }
}
