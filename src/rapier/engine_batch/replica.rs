//! One copy of a scene's mechanism, whose state is ours and whose kicks are Rapier's.

use bevy_rapier2d::rapier::prelude as raw;

use super::colliders::Colliders;
use super::multibody::{Loads, Multibody, centre_coriolis_forces};
use crate::base::simd::wrap;
use crate::mechanism::engine_batch::LARGEST_STATE;
use crate::mechanism::plane::Force;
use crate::mechanism::scenery::Scenery;
use crate::mechanism::tree::Tree;

const SMALLEST_STATE: f32 = 1e-25;

pub(super) struct Replica {
    tree: Tree,
    multibody: Multibody,
    pub colliders: Colliders,
    state: Vec<f32>,
    /// The same positions, which would lose a short step's travel in `f32`.
    positions: Vec<f64>,
    /// What each rate gained in the last step, and so is likely to gain in the next.
    gains: Vec<f32>,
    /// The state halfway through the coming step, as far as that can be foreseen.
    midpoint: Vec<f32>,
    /// The normal impulses on each limb in this tick, if anything can touch.
    felt: Vec<f32>,
    /// Then it stands still in the world, and reads as NaN.
    has_blown_up: bool,
}

impl Replica {
    pub fn new(world: &mut raw::PhysicsWorld, tree: &Tree, scenery: &Scenery) -> Self {
        let count = tree.coordinates();
        let multibody = Multibody::new(world, tree);
        Self {
            tree: tree.clone(),
            colliders: Colliders::new(world, &multibody.bodies, tree, scenery),
            multibody,
            state: vec![0.0; 2 * count],
            positions: vec![0.0; count],
            gains: vec![0.0; count],
            midpoint: Vec::new(),
            felt: vec![0.0; if tree.has_contacts() { tree.limbs.len() } else { 0 }],
            has_blown_up: false,
        }
    }

    pub fn place(&mut self, world: &mut raw::PhysicsWorld, tree: &Tree, state: &[f32]) {
        if self.tree.limbs != tree.limbs || self.tree.gravity != tree.gravity {
            self.multibody.weigh(world, tree);
        }
        if self.tree.shapes != tree.shapes {
            self.colliders.reshape(world, tree);
        }
        if self.tree != *tree {
            self.tree.clone_from(tree);
        }
        self.state.copy_from_slice(state);
        self.has_blown_up = false;
    }

    /// The state, and then the mean forces over a tick of so many seconds.
    pub fn read(&self, seconds: f32, values: &mut [f32]) {
        let own = self.state.iter().copied().chain(self.felt.iter().map(|impulse| impulse / seconds));
        values
            .iter_mut()
            .zip(own)
            .for_each(|(value, own)| *value = if self.has_blown_up { f32::NAN } else { own });
    }

    fn rates(&self) -> &[f32] {
        &self.state[self.gains.len()..]
    }

    pub fn begin_tick(&mut self) {
        self.gains.fill(0.0);
        self.felt.fill(0.0);
        self.limit_rates();
        self.positions.iter_mut().zip(&self.state).for_each(|(exact, &position)| *exact = position.into());
    }

    pub fn end_tick(&mut self) {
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

    pub fn drift(&mut self, world: &raw::PhysicsWorld, seconds: f32) {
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

    pub fn foresee(&mut self) -> &[f32] {
        self.has_blown_up |= !self.state.iter().all(|value| value.abs() < LARGEST_STATE);
        if self.has_blown_up {
            self.state.fill(0.0);
            self.positions.fill(0.0);
            self.gains.fill(0.0);
        }
        self.midpoint.clone_from(&self.state);
        self.midpoint[self.gains.len()..]
            .iter_mut()
            .zip(&self.gains)
            .for_each(|(rate, gain)| *rate += 0.5 * gain);
        &self.midpoint
    }

    /// Hands the state and its forces to the engine. `output` reads the scene's loads at the midpoint, and `is_sliding_on`
    /// says that the gains are of a real step.
    pub fn load(
        &mut self,
        world: &mut raw::PhysicsWorld,
        output: impl Fn(usize) -> f32,
        loads: &mut Loads,
        is_sliding_on: bool,
    ) {
        let tree = &self.tree;
        tree.motions_into(&self.midpoint, 0.0, &mut loads.motions);
        loads.forces.clear();
        loads.forces.resize(tree.limbs.len(), Force::default());
        loads.dampings.clear();
        loads.frictions.clear();
        for (index, limb) in tree.limbs.iter().enumerate() {
            // Rapier's friction opposes the rate at the step's end. Until a joint turns back, it acts the other way.
            let before = match is_sliding_on && limb.friction > 0.0 {
                true => limb.friction * self.share_until_reversal(world, limb.coordinate, limb.friction),
                false => 0.0,
            };
            let mut half = 0.0;
            for coordinate in limb.coordinates() {
                let rate = self.rates()[coordinate];
                half = 0.5 * output(self.gains.len() + coordinate);
                loads.exert(
                    tree,
                    index,
                    coordinate,
                    output(coordinate) - half * rate - before.copysign(rate),
                );
            }
            loads.dampings.push(half);
            loads.frictions.push(limb.friction - before);
        }
        centre_coriolis_forces(tree, &self.midpoint, &self.gains, loads);
        self.multibody.load(world, tree, &self.state, loads);
        self.colliders.place(world, tree, &loads.motions);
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

    pub fn note_gains(&mut self, world: &raw::PhysicsWorld) {
        let before = &self.state[self.gains.len()..];
        for ((gain, before), after) in self.gains.iter_mut().zip(before).zip(self.multibody.rates(world)) {
            *gain = after - before;
        }
        for (coordinate, limit) in self.tree.rate_limits() {
            let rate = before[coordinate];
            self.gains[coordinate] = self.gains[coordinate].max(-limit - rate).min(limit - rate);
        }
    }

    pub fn take_step(&mut self, world: &raw::PhysicsWorld) {
        if !self.felt.is_empty() {
            self.colliders.feel(world, &self.tree, &mut self.felt);
            let push_outs = self.multibody.push_outs(world, &self.tree, &self.state);
            self.positions.iter_mut().zip(push_outs).for_each(|(exact, more)| *exact += f64::from(more));
        }
        let rates = &mut self.state[self.gains.len()..];
        rates.iter_mut().zip(self.multibody.rates(world)).for_each(|(rate, after)| *rate = after);
        self.limit_rates();
    }
}
