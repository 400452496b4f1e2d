//! Steps the decorative props, 16 at a time, after the engine has moved what they hang from and what pushes them.

use super::grid::Grid;
use super::pushers::{Pushers, Scenery};
use bevy::prelude::*;

use crate::mechanism::blueprint::Mobility;
use crate::mechanism::linkage::{Linkage, Linkages, Push, WIDTH};
use crate::mechanism::plane::{BodyState, Pose, Turn};
use crate::props::parked::{Parked, ParkedId, reuse};
use crate::props::survey::Mount;
use crate::surrogate::Reason;

/// A prop that has been slower than so many sizes a second, for so many seconds, is no longer stepped.
const STILL_SPEED: f32 = 0.004;
const STILL_SECONDS: f32 = 1.0;
/// In sizes.
const CHATTER: f32 = 0.02;
/// An anchor that leaves its path at this many times √(weight × size) has been teleported. A tenth of that swings the
/// prop by 45°.
const TELEPORT_SPEED: f32 = 8.0;
/// So has one that turns by this many radians more than it did in the tick before.
const TELEPORT_TURN: f32 = 1.0;

#[derive(Resource, Default)]
pub(crate) struct Decor {
    blocks: Vec<DecorBlock>,
    /// By parked prop.
    seats: Vec<Option<Seat>>,
    grid: Grid,
    pushers: Pushers,
}

#[derive(Clone, Copy)]
struct Seat {
    block: usize,
    lane: usize,
}

struct DecorBlock {
    linkages: Linkages,
    members: [Option<Member>; WIDTH],
    pushes: Vec<Push>,
}

#[derive(Default)]
struct Member {
    id: ParkedId,
    mount: Mount,
    size: f32,
    gravity: Vec2,
    /// In the game's units a second.
    teleport_speed: f32,
    has_fixed_anchor: bool,
    /// Its anchor, and its frame with the velocities that the model has.
    anchor: Pose,
    frame: BodyState,
    /// The velocities that the frame seemed to have in the last tick, teleport or not.
    seen: BodyState,
    still_seconds: f32,
    still_at: Vec2,
    /// How many colliders touch it in this tick, and how many did in the last.
    touches: u32,
    earlier_touches: u32,
}

impl Decor {
    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    pub(in crate::props) fn insert(
        &mut self,
        id: ParkedId,
        linkage: &Linkage,
        mount: Mount,
        frame: BodyState,
        parked: &Parked,
    ) {
        let free_lane = |block: &DecorBlock| {
            block.members.iter().position(Option::is_none).filter(|_| block.linkages.can_take(linkage))
        };
        let block = self.blocks.iter().position(|block| free_lane(block).is_some()).unwrap_or_else(|| {
            let new = DecorBlock { linkages: Linkages::new(linkage), members: default(), pushes: Vec::new() };
            reuse(&mut self.blocks, new, DecorBlock::is_empty)
        });
        let seat = Seat { block, lane: free_lane(&self.blocks[block]).unwrap_or(0) };
        let prop = &parked.props[id];
        let DecorBlock { linkages, members, .. } = &mut self.blocks[seat.block];
        linkages.fill_lane(seat.lane, linkage, frame.pose, &parked.states[prop.bodies.clone()]);
        linkages.set_forces(seat.lane, &parked.forces[prop.bodies.clone()]);
        linkages.set_gravity(seat.lane, &linkage.blueprint, prop.gravity);
        linkages.set_anchor_motion(seat.lane, &frame);
        let size = linkage.size;
        let weight = linkage.blueprint.weight();
        let teleport_speed = TELEPORT_SPEED * (weight * size).sqrt();
        members[seat.lane] = Some(Member {
            id,
            mount,
            size,
            gravity: prop.gravity,
            teleport_speed: if weight > 0.0 { teleport_speed } else { f32::INFINITY },
            has_fixed_anchor: linkage.blueprint.anchor == Mobility::Fixed,
            anchor: prop.anchor,
            frame,
            seen: frame,
            ..default()
        });
        self.seats.resize(self.seats.len().max(id + 1), None);
        self.seats[id] = Some(seat);
        self.grid.insert(id, frame.pose.position, size);
    }

    pub(in crate::props) fn remove(&mut self, id: ParkedId) {
        if let Some(Seat { block, lane }) = self.seats.get_mut(id).and_then(Option::take) {
            self.blocks[block].members[lane] = None;
            self.blocks[block].linkages.set_moving(lane, false);
            self.grid.remove(id);
            while self.blocks.pop_if(|block| block.is_empty()).is_some() {}
        }
    }

    /// `moved` has the colliders that may have moved since the last step, but for those of props.
    pub fn step(
        &mut self,
        elapsed: f32,
        parked: &mut Parked,
        scenery: &impl Scenery,
        moved: impl Iterator<Item = Entity>,
    ) {
        for block in &mut self.blocks {
            block.read_inputs(elapsed, parked, &mut self.grid);
        }
        let Self { blocks, seats, grid, pushers } = self;
        pushers.find(elapsed, parked, grid, scenery, moved, |id, push, is_moving| {
            let Some(Seat { block, lane }) = seats[id] else { return };
            let block = &mut blocks[block];
            block.pushes.push(Push { lane, ..push });
            block.members[lane].iter_mut().for_each(|member| member.touches += 1);
            if is_moving {
                block.linkages.set_moving(lane, true);
            }
        });
        for block in blocks {
            block.notice_partings();
            block.linkages.step(elapsed, &block.pushes);
            block.pushes.clear();
            block.publish(elapsed, parked);
        }
    }
}

impl DecorBlock {
    fn is_empty(&self) -> bool {
        self.members.iter().all(Option::is_none)
    }

    fn read_inputs(&mut self, elapsed: f32, parked: &mut Parked, grid: &mut Grid) {
        for (lane, member) in self.members.iter_mut().enumerate() {
            let Some(member) = member else { continue };
            let prop = &mut parked.props[member.id];
            let is_carried = prop.anchor != member.anchor
                || member.seen.speed(member.size) + member.frame.speed(member.size) > 0.0;
            if let Some(blueprint) = prop.decorative.as_ref().filter(|_| prop.pushed) {
                self.linkages.set_forces(lane, &parked.forces[prop.bodies.clone()]);
                if std::mem::replace(&mut member.gravity, prop.gravity) != prop.gravity {
                    self.linkages.set_gravity(lane, blueprint, prop.gravity);
                }
            }
            if prop.kicked {
                self.linkages.set_velocities(lane, &parked.states[prop.bodies.clone()]);
            }
            if is_carried {
                member.follow(prop.anchor, elapsed, &mut self.linkages, lane);
                grid.insert(member.id, member.frame.pose.position, member.size);
            }
            if std::mem::take(&mut prop.pushed) | std::mem::take(&mut prop.kicked) | is_carried {
                self.linkages.set_moving(lane, true);
                member.still_seconds = 0.0;
            }
        }
    }

    /// A prop may rest against a collider, and takes a step to see what happens once that has gone.
    fn notice_partings(&mut self) {
        for (lane, member) in self.members.iter_mut().enumerate() {
            let Some(member) = member else { continue };
            let touches = std::mem::take(&mut member.touches);
            if touches < std::mem::replace(&mut member.earlier_touches, touches) {
                self.linkages.set_moving(lane, true);
            }
        }
    }

    /// Hands the bodies' states to the parked props, and stops those that have come to rest.
    fn publish(&mut self, elapsed: f32, parked: &mut Parked) {
        for (lane, member) in self.members.iter_mut().enumerate() {
            let Some(member) = member.as_mut().filter(|_| self.linkages.is_moving(lane)) else { continue };
            let speed = self.linkages.speed(lane);
            if !speed.is_finite() {
                parked.to_wake.push((member.id, Reason::NotFinite));
                continue;
            }
            let prop = &mut parked.props[member.id];
            let states = &mut parked.states[prop.bodies.clone()];
            self.linkages.read(lane, member.frame.pose.position, states);
            member.note_speed(speed, states, elapsed);
            prop.travel = speed * elapsed;
            prop.moved = true;
            prop.resting = member.still_seconds > STILL_SECONDS;
            if prop.resting {
                self.linkages.set_moving(lane, false);
                states.iter_mut().for_each(|state| *state = BodyState { pose: state.pose, ..default() });
            }
        }
    }
}

impl Member {
    /// One that leans on a collider chatters there, so only how far it gets counts.
    fn note_speed(&mut self, mut speed: f32, states: &[BodyState], elapsed: f32) {
        if self.earlier_touches > 0 {
            let centre = states.iter().map(|state| state.pose.position).sum::<Vec2>() / states.len() as f32;
            self.still_at = if self.still_seconds == 0.0 { centre } else { self.still_at };
            speed = centre.distance(self.still_at) * STILL_SPEED / CHATTER;
        }
        self.still_seconds = if speed < STILL_SPEED * self.size { self.still_seconds + elapsed } else { 0.0 };
    }

    /// A teleport carries the prop along as it is, and any other motion drags it.
    fn follow(&mut self, anchor: Pose, elapsed: f32, linkages: &mut Linkages, lane: usize) {
        let pose = self.mount.frame(anchor);
        let motion = BodyState::between(self.frame.pose, pose, elapsed);
        let is_off = |earlier: &BodyState| {
            motion.linear.distance(earlier.linear) > self.teleport_speed.min(self.size / elapsed)
                || (motion.angular - earlier.angular).abs() * elapsed > TELEPORT_TURN
        };
        // A dash starts like a teleport, and then goes on.
        if self.has_fixed_anchor
            || (is_off(&self.frame) && is_off(&self.seen) && is_off(&BodyState::default()))
        {
            let turned = self.frame.pose.turn.inverse().then(pose.turn);
            linkages.turn(lane, turned.then(Turn::by(-self.frame.angular * elapsed)));
            self.frame.pose = pose;
        } else {
            linkages.set_anchor_motion(lane, &motion);
            self.frame = motion;
        }
        self.anchor = anchor;
        self.seen = motion;
    }
}
