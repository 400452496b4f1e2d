//! Finds what pushes the decorative props, starting from the few colliders that move.

use bevy::ecs::entity::EntityHashMap;
use bevy::prelude::*;

use super::grid::Grid;
use crate::mechanism::linkage::Push;
use crate::mechanism::plane::{BodyState, Pose};
use crate::props::parked::{Parked, ParkedId};

/// A collider that was said to move has so many ticks to show it, since a frame may have several.
const TICKS_WATCHED: u32 = 8;
/// A link that is deep in a collider comes out at so many of its own radii a second.
const PUSH_OUT: f32 = 12.0;
/// A link is held off from this share of its radius away, and a tick of its own motion, so that it does not chatter.
const MARGIN: f32 = 0.1;

/// An engine's colliders.
pub(crate) trait Scenery {
    type Shape;

    /// `None` if it is gone, disabled, part of a prop, or a sensor that is not marked to push.
    fn pusher(&self, collider: Entity) -> Option<Pusher<Self::Shape>>;

    /// Hands out the places at which one body of a prop is within `margin` of a collider that may push it.
    fn touches(
        &self,
        pusher: &Self::Shape,
        prop: ParkedId,
        body: usize,
        pose: Pose,
        margin: f32,
        found: impl FnMut(Touch),
    );
}

pub(crate) struct Pusher<Shape> {
    pub pose: Pose,
    pub bounds: Rect,
    pub shape: Shape,
}

pub(crate) struct Touch {
    /// On the prop.
    pub point: Vec2,
    /// Out of the collider.
    pub normal: Vec2,
    /// Below zero if they are apart.
    pub depth: f32,
}

#[derive(Default)]
pub(super) struct Pushers {
    /// The colliders that are near a prop, and have moved there or are said to.
    sightings: EntityHashMap<Sighting>,
    due: Vec<Entity>,
    near: Vec<ParkedId>,
}

struct Sighting {
    pose: Pose,
    ticks_left: u32,
    /// Scenery is sighted too when it is spawned, and must not push.
    has_moved: bool,
}

impl Pushers {
    /// Hands out each push with its prop, and whether what pushes is moving.
    pub fn find(
        &mut self,
        elapsed: f32,
        parked: &Parked,
        grid: &Grid,
        scenery: &impl Scenery,
        moved: impl Iterator<Item = Entity>,
        mut found: impl FnMut(ParkedId, Push, bool),
    ) {
        self.due.clear();
        self.due.extend(moved.filter(|collider| !self.sightings.contains_key(collider)));
        // In an order that is the same in every run.
        let watched = self.due.len();
        self.due.extend(self.sightings.keys());
        self.due[watched..].sort_unstable();
        for &collider in &self.due {
            let pusher = scenery.pusher(collider).filter(|pusher| {
                grid.near(pusher.bounds, &mut self.near);
                !self.near.is_empty()
            });
            let Some(pusher) = pusher else {
                self.sightings.remove(&collider);
                continue;
            };
            let first = Sighting { pose: pusher.pose, ticks_left: TICKS_WATCHED, has_moved: false };
            let sighting = self.sightings.entry(collider).or_insert(first);
            let motion = BodyState::between(sighting.pose, pusher.pose, elapsed);
            let is_moving = std::mem::replace(&mut sighting.pose, pusher.pose) != pusher.pose;
            sighting.has_moved |= is_moving;
            if !sighting.has_moved {
                sighting.ticks_left -= 1;
                if sighting.ticks_left == 0 {
                    self.sightings.remove(&collider);
                }
                continue;
            }
            // One that now stands in the grass keeps it parted.
            for &id in &self.near {
                pushes_on(id, parked, scenery, &pusher, &motion, elapsed, |push| found(id, push, is_moving));
            }
        }
    }
}

fn pushes_on<S: Scenery>(
    id: ParkedId,
    parked: &Parked,
    scenery: &S,
    pusher: &Pusher<S::Shape>,
    motion: &BodyState,
    elapsed: f32,
    mut found: impl FnMut(Push),
) {
    let prop = &parked.props[id];
    let bodies = prop.decorative.iter().flat_map(|blueprint| &blueprint.bodies);
    for (index, (body, state)) in bodies.zip(&parked.states[prop.bodies.clone()]).enumerate() {
        let Pose { position, turn } = state.pose;
        let margin = (MARGIN * body.radius + state.speed(body.radius) * elapsed).min(body.radius);
        if !pusher.bounds.inflate(body.radius + margin).contains(position) {
            continue;
        }
        scenery.touches(&pusher.shape, id, index, state.pose, margin, |Touch { point, normal, depth }| {
            let approach = normal.dot(motion.linear + motion.angular * (point - motion.pose.position).perp());
            let speed = (depth / elapsed).min(approach.max(0.0) + PUSH_OUT * body.radius);
            let arm = point - position - turn.apply(body.center_of_mass);
            if speed.is_finite() && arm.is_finite() && normal.is_normalized() {
                found(Push { lane: 0, body: index, arm, normal, speed });
            }
        });
    }
}
