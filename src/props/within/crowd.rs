//! Steps the props that are on baked models, 64 at a time, and poses their bodies.
//!
//! A step is planned before the engine's, so that a prop which is turned down gets the engine's
//! step in the same tick. It is committed afterwards, and only if the engine did step.

mod block;
mod calm;
mod member;
mod pushes;
mod stops;

use std::sync::Arc;

use bevy::prelude::*;
pub(in crate::props) use block::Arrival;
use block::{CrowdBlock, Scratch};
pub(in crate::props) use member::Member;

use crate::bake::Baked;
use crate::mechanism::skeleton::Link;
use crate::props::parked::{Pace, Parked, ParkedId, reuse};
use crate::surrogate::Reason;

/// Rounding must not make a fixed step look uneven.
const IN_STEP: f32 = 1e-3;

#[derive(Resource, Default)]
pub(crate) struct Crowds {
    crowds: Vec<Crowd>,
    /// By parked prop.
    places: Vec<Option<Place>>,
    scratch: Scratch,
}

#[derive(Clone, Copy)]
struct Place {
    crowd: usize,
    block: usize,
    lane: usize,
}

/// The props on one model.
struct Crowd {
    baked: Arc<Baked>,
    links: Vec<Link>,
    blocks: Vec<CrowdBlock>,
    clock: ModelClock,
    planned: ModelClock,
}

/// A model keeps to its own step. It runs just ahead of the engine, and poses are interpolated.
#[derive(Clone, Copy)]
struct ModelClock {
    /// The model's steps in the last tick.
    steps: usize,
    /// How far the engine is through the last of those, above 0 and at most 1.
    share: f32,
}

impl ModelClock {
    fn after(self, steps: f32) -> Self {
        let ahead = self.share - 1.0 + steps;
        let steps = (ahead - IN_STEP).ceil().max(0.0);
        let share = 1.0 + ahead - steps;
        Self { steps: steps as usize, share: if share > 1.0 - IN_STEP { 1.0 } else { share } }
    }
}

impl Crowds {
    pub(in crate::props) fn insert(&mut self, member: Member, arrival: &Arrival) {
        let baked = &member.checked.baked;
        let known = self.crowds.iter().position(|crowd| Arc::ptr_eq(&crowd.baked, baked));
        let index = known.unwrap_or_else(|| {
            let clock = ModelClock { steps: 0, share: 1.0 };
            let links = member.checked.specimen.skeleton.links.clone();
            let crowd = Crowd { baked: baked.clone(), links, blocks: Vec::new(), clock, planned: clock };
            reuse(&mut self.crowds, crowd, |crowd| crowd.blocks.is_empty())
        });
        let crowd = &mut self.crowds[index];
        let block = crowd.blocks.iter().position(|block| !block.is_full()).unwrap_or_else(|| {
            crowd.blocks.push(CrowdBlock::new(&crowd.baked));
            crowd.blocks.len() - 1
        });
        let id = member.id;
        let lane = crowd.blocks[block].fill_lane(member, arrival, crowd.clock.share, &mut self.scratch);
        self.places.resize(self.places.len().max(id + 1), None);
        self.places[id] = Some(Place { crowd: index, block, lane });
    }

    pub(in crate::props) fn remove(&mut self, id: ParkedId) {
        if let Some(Place { crowd, block, lane }) = self.places.get_mut(id).and_then(Option::take) {
            let blocks = &mut self.crowds[crowd].blocks;
            blocks[block].clear_lane(lane);
            while blocks.pop_if(|block| block.is_empty()).is_some() {}
        }
    }

    /// Works out the coming step, and queues a wake for the props for which it cannot be trusted.
    pub fn plan(&mut self, pace: Pace, parked: &mut Parked) {
        for crowd in &mut self.crowds {
            crowd.planned = crowd.clock.after(pace.elapsed / crowd.baked.step());
            let is_in_step = crowd.planned.steps == 1 && crowd.planned.share == 1.0;
            for block in &mut crowd.blocks {
                block.read_inputs(&crowd.baked, pace.elapsed, is_in_step, parked);
                let (lanes, reason) = match crowd.baked.stands_in_at(pace.step) {
                    true => (
                        block.plan(&crowd.baked, crowd.planned.steps, &mut self.scratch),
                        Reason::OutsideRegion,
                    ),
                    false => (block.moving(), Reason::NoModel),
                };
                parked.to_wake.extend(block.ids(lanes).map(|id| (id, reason.clone())));
            }
        }
    }

    pub fn commit(&mut self, pace: Pace, parked: &mut Parked) {
        for crowd in &mut self.crowds {
            crowd.clock = crowd.planned;
            for block in crowd.blocks.iter_mut().filter(|block| !block.moving().is_empty()) {
                if crowd.clock.steps > 0 {
                    block.take_planned_steps(crowd.clock.steps);
                }
                if block.advance_tick(pace.elapsed, crowd.clock.share) {
                    block.catch_up(&crowd.baked, &crowd.links, crowd.clock.share, parked, &mut self.scratch);
                }
            }
        }
    }

    /// Brings the states of the props that are to wake up to date. Those that nobody sees may be behind.
    pub fn catch_up(&mut self, parked: &mut Parked) {
        for index in 0..parked.to_wake.len() {
            let Some(&Some(Place { crowd, block, .. })) = self.places.get(parked.to_wake[index].0) else {
                continue;
            };
            let Crowd { baked, links, blocks, clock, .. } = &mut self.crowds[crowd];
            blocks[block].catch_up(baked, links, clock.share, parked, &mut self.scratch);
        }
    }
}
