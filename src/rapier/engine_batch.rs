//! A scene's mechanisms in private Rapier worlds: all in one place in one world, or a world each if anything can touch.
//!
//! Rapier's own step is of the first order, and loses energy. So a step here is a leapfrog: half a drift, Rapier's
//! change of the rates, and the other half. A tick depends on the state and the inputs alone, but for the order in which
//! Rapier takes its contacts.

mod colliders;
mod multibody;
mod replica;

use std::sync::Arc;

use bevy_rapier2d::rapier::prelude as raw;

use crate::base::simd::{Lanes, ZERO, set_lane};
use crate::mechanism::described::Described;
use crate::mechanism::engine_batch::{BatchMaker, EngineBatch, Pace};
use crate::mechanism::scenery::Ground;
use crate::mechanism::tree::{Drag, Drive, Tree};
use multibody::{Loads, new_world};
use replica::Replica;

/// Joints that hold each other by friction or at their limits creep, unless the solver goes over them so often.
const COUPLED_PASSES: usize = 32;
/// With contacts it goes over everything so often, and as often again to take the push out of overlaps.
const CONTACT_PASSES: usize = 8;

/// Builds engine batches from a scene's description.
#[derive(Debug)]
pub(crate) struct FromTree(pub Arc<Described>);

impl FromTree {
    /// `trees` are samples of those that the engine batches will hold.
    pub fn pace(trees: &[Tree], seconds: f32, steps: usize) -> Pace {
        let frictions = |tree: &Tree| tree.limbs.iter().filter(|limb| limb.friction > 0.0).count();
        let passes = |tree: &Tree| match tree.has_contacts() {
            true if frictions(tree) < 2 => CONTACT_PASSES,
            _ if tree.limits().count() + frictions(tree) > 1 => COUPLED_PASSES,
            _ => 1,
        };
        Pace { seconds, steps, substeps: 1, passes: trees.iter().map(passes).max().unwrap_or(1) }
    }
}

impl BatchMaker for FromTree {
    fn batch(&self, tree: &Tree, pace: Pace, copies: usize) -> Box<dyn EngineBatch> {
        let group = |copies: usize| {
            let mut world = new_world(pace, tree.has_contacts());
            let copies = (0..copies).map(|_| Replica::new(&mut world, tree, &self.0.scenery)).collect();
            Group { world, copies, is_driven: false }
        };
        Box::new(RapierBatch {
            described: self.0.clone(),
            groups: if tree.has_contacts() {
                (0..copies).map(|_| group(1)).collect()
            } else {
                vec![group(copies)]
            },
            pace,
            takes_trial: !tree.has_contacts() && (needs_history(tree) || self.0.has_written_forces),
            rows: vec![ZERO; self.0.rows],
            midpoints: vec![ZERO; 2 * tree.coordinates() + 1],
            registers: Vec::new(),
            loads: Loads::default(),
        })
    }

    /// Rapier bounces only a contact that is new, and a ground takes long to lay.
    fn has_memory(&self) -> bool {
        let Described { tree, numbers, scenery, .. } = &*self.0;
        matches!(scenery.ground, Some(Ground::Heights { .. }))
            || tree.shapes.iter().any(|shape| numbers.constant(shape.bounce) != Some(0.0))
    }
}

struct RapierBatch {
    described: Arc<Described>,
    groups: Vec<Group>,
    pace: Pace,
    /// Whether a trial step stands in for the last tick's, which the state does not tell.
    takes_trial: bool,
    /// Each copy is a lane of these, for the loads.
    rows: Vec<Lanes>,
    midpoints: Vec<Lanes>,
    registers: Vec<Lanes>,
    loads: Loads,
}

/// The copies that share a world.
struct Group {
    world: raw::PhysicsWorld,
    copies: Vec<Replica>,
    is_driven: bool,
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

/// Each with the lane of its first copy.
fn driven(groups: &mut [Group]) -> impl Iterator<Item = (usize, &mut Group)> {
    groups.iter_mut().enumerate().filter(|(_, group)| group.is_driven)
}

impl RapierBatch {
    /// A copy's group, and its place in that.
    fn seat(&self, copy: usize) -> (usize, usize) {
        if self.groups.len() > 1 { (copy, 0) } else { (0, copy) }
    }

    fn for_each_copy(&mut self, mut act: impl FnMut(&mut Replica, &raw::PhysicsWorld)) {
        for (_, Group { world, copies, .. }) in driven(&mut self.groups) {
            copies.iter_mut().for_each(|copy| act(copy, world));
        }
    }

    /// Lets Rapier find what each rate gains in a step, whose middle is so many seconds into the tick.
    fn kick(&mut self, elapsed: f32, is_sliding_on: bool) {
        let Self { described, groups, rows, midpoints, registers, loads, .. } = self;
        for (first, group) in driven(groups) {
            (first..)
                .zip(&mut group.copies)
                .for_each(|(lane, copy)| set_lane(midpoints, lane, copy.foresee()));
        }
        if let (Some(time), Some(&start)) = (midpoints.last_mut(), rows.last()) {
            *time = start + elapsed;
        }
        let outputs = described.loads.run(rows, midpoints, registers);
        for (first, Group { world, copies, .. }) in driven(groups) {
            for (lane, copy) in (first..).zip(&mut *copies) {
                copy.load(world, |output| outputs.get(output).0[lane], loads, is_sliding_on);
            }
            // Only within a tick, which must not depend on the one before.
            world.integration_parameters.warmstart_coefficient = f32::from(is_sliding_on);
            world.step();
            copies.iter_mut().for_each(|copy| copy.note_gains(world));
        }
    }
}

impl EngineBatch for RapierBatch {
    fn place(&mut self, copy: usize, tree: &Tree, state: &[f32]) {
        let (group, seat) = self.seat(copy);
        let Group { world, copies, .. } = &mut self.groups[group];
        copies[seat].place(world, tree, state);
    }

    fn drive(&mut self, copy: usize, inputs: &[f32], pushes: &[f32]) {
        debug_assert!(pushes.is_empty(), "a scene's model is baked on its equations");
        set_lane(&mut self.rows[self.midpoints.len() - 1..], copy, inputs);
        let (group, seat) = self.seat(copy);
        let Group { world, copies, is_driven } = &mut self.groups[group];
        copies[seat].colliders.lay_ground(world, &self.described.scenery, |row| self.rows[row].0[copy]);
        *is_driven = true;
    }

    fn step(&mut self) {
        let seconds = self.pace.seconds / self.pace.steps as f32;
        self.for_each_copy(|copy, _| copy.begin_tick());
        if self.takes_trial {
            self.kick(0.0, false);
        }
        for step in 0..self.pace.steps {
            self.for_each_copy(|copy, world| copy.drift(world, 0.5 * seconds));
            self.kick((step as f32 + 0.5) * seconds, step > 0);
            self.for_each_copy(|copy, world| {
                copy.take_step(world);
                copy.drift(world, 0.5 * seconds);
            });
        }
        self.for_each_copy(|copy, _| copy.end_tick());
        self.groups.iter_mut().for_each(|group| group.is_driven = false);
    }

    fn read(&self, copy: usize, state: &mut [f32]) {
        let (group, seat) = self.seat(copy);
        self.groups[group].copies[seat].read(self.pace.seconds, state);
    }
}
