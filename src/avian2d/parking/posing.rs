//! Carries parked props' states to their components, and to Avian's tree of colliders.

use avian2d::collider_tree::{ColliderTreeProxyKey, ColliderTrees, MovedProxies};
use avian2d::collision::collider::EnlargedAabb;
use avian2d::dynamics::solver::solver_body::SolverBody;
use avian2d::prelude::*;
use bevy::ecs::change_detection::ContiguousMut;
use bevy::ecs::system::{SystemChangeTick, SystemParam, SystemState};
use bevy::prelude::*;

use super::state::ParkingState;
use super::transit::show_rest;
use crate::avian2d::convert::rotation_of;
use crate::props::changes::UnseenTicks;
use crate::props::parked::{Parked, ParkedId, Part, Speeds, WhileSwapped};

/// A box in the tree has this much room, in Avian's units of length, as Avian's own have.
const ROOM: f32 = 0.05;

type Write<T> = &'static mut T;
type BodyComponents = (Write<Position>, Write<Rotation>, Write<LinearVelocity>, Write<AngularVelocity>);
type Boxes = (
    &'static Collider,
    &'static ColliderTreeProxyKey,
    Write<ColliderAabb>,
    Write<EnlargedAabb>,
    Option<&'static CollisionMargin>,
);

#[derive(SystemParam)]
pub(super) struct Posing<'w, 's> {
    parking: ResMut<'w, ParkingState>,
    parked: ResMut<'w, Parked>,
    bodies: Query<'w, 's, (&'static Part, BodyComponents), Without<SolverBody>>,
    colliders: Query<'w, 's, (&'static Part, Boxes), (Without<SolverBody>, Without<ColliderDisabled>)>,
    trees: ResMut<'w, ColliderTrees>,
    moved_proxies: ResMut<'w, MovedProxies>,
    length_unit: Res<'w, PhysicsLengthUnit>,
    narrow_phase: Res<'w, NarrowPhaseConfig>,
    ticks: SystemChangeTick,
}

pub(super) fn write(world: &mut World, state: &mut SystemState<Posing>) {
    let Ok(mut posing) = state.get_mut(world) else { return };
    let mut rest_changed = Vec::new();
    let is_any_solid = posing.take_moves(&mut rest_changed);
    posing.write_components();
    if is_any_solid {
        posing.move_boxes();
    }
    rest_changed.into_iter().for_each(|id| show_rest(world, id));
}

impl Posing<'_, '_> {
    /// Marks the bodies that are behind, and returns whether any of them is solid. `rest_changed` gets the props
    /// that have come to rest, or left it.
    fn take_moves(&mut self, rest_changed: &mut Vec<ParkedId>) -> bool {
        let parking = &mut *self.parking;
        let mut is_any_solid = false;
        for (id, prop) in &mut self.parked.props {
            let Some(record) = parking.records[id].as_mut().filter(|_| std::mem::take(&mut prop.moved))
            else {
                continue;
            };
            record.slack -= prop.travel;
            is_any_solid |= record.is_solid;
            // Whatever woke the island of a decorative one would put it back into the solver.
            let is_resting = prop.resting && !prop.is_decorative();
            rest_changed
                .extend((std::mem::replace(&mut record.is_resting, is_resting) != is_resting).then_some(id));
            if prop.mode != WhileSwapped::Untouched {
                parking.bodies[prop.bodies.clone()].iter_mut().for_each(|body| body.is_behind = true);
            }
        }
        is_any_solid
    }

    fn write_components(&mut self) {
        let parking = &mut *self.parking;
        let states = &self.parked.states[..];
        let now = self.ticks.this_run();
        let since = UnseenTicks::new(parking.last_scan, std::mem::replace(&mut parking.last_write, now), now);
        for (parts, (positions, rotations, linear, angular)) in
            self.bodies.contiguous_iter_mut().into_iter().flatten()
        {
            let (positions, mut position_ticks) = ContiguousMut::bypass_change_detection_split(positions);
            let (rotations, mut rotation_ticks) = ContiguousMut::bypass_change_detection_split(rotations);
            let (linear, mut linear_ticks) = ContiguousMut::bypass_change_detection_split(linear);
            let (angular, mut angular_ticks) = ContiguousMut::bypass_change_detection_split(angular);
            let mut ticks = [&mut position_ticks, &mut rotation_ticks, &mut linear_ticks, &mut angular_ticks]
                .map(|ticks| ticks.changed_mut());
            for (row, part) in parts.iter().enumerate() {
                let Some(index) = part.body() else { continue };
                let body = &mut parking.bodies[index];
                let state = states[index];
                // What the game has written since the solver ran is left for the next look at edits.
                let is_edited = || {
                    body.has_other_pose(&positions[row], &rotations[row])
                        || Speeds::of(&body.written)
                            != Speeds { linear: linear[row].0, angular: angular[row].0 }
                };
                if body.is_behind
                    && !(ticks.iter().fold(false, |any, ticks| any | since.is_new(ticks[row])) && is_edited())
                {
                    body.is_behind = false;
                    positions[row].0 = state.pose.position;
                    rotations[row] = rotation_of(state.pose.turn);
                    linear[row].0 = state.linear;
                    angular[row].0 = state.angular;
                    body.written = state;
                    ticks.iter_mut().for_each(|ticks| ticks[row] = now);
                }
            }
        }
    }

    /// For the colliders on the bodies themselves. Avian moves those on children at its next step, as it
    /// always does.
    fn move_boxes(&mut self) {
        let parking = &mut *self.parking;
        let trees = &mut self.trees;
        let moved = &mut self.moved_proxies;
        let unit = self.length_unit.0;
        let tolerance = unit * self.narrow_phase.contact_tolerance;
        let mut is_any_moved = false;
        self.colliders.iter_mut().for_each(|(part, (collider, &key, mut bounds, mut room, margin))| {
            let Some(body) = part.body().map(|body| &mut parking.bodies[body]) else { return };
            let pose = body.written.pose;
            if pose.distance(body.box_pose, body.radius) <= body.lag {
                return;
            }
            body.box_pose = pose;
            let growth = tolerance + body.lag + margin.map_or(0.0, |margin| margin.0);
            *bounds = collider.aabb(pose.position, rotation_of(pose.turn)).grow(Vec2::splat(growth));
            if key != ColliderTreeProxyKey::PLACEHOLDER && room.update(&bounds, unit * ROOM) {
                let tree = trees.tree_for_type_mut(key.tree_type());
                tree.set_proxy_aabb(key.id(), room.get().into());
                tree.moved_proxies.extend(moved.insert(key).then_some(key.id()));
                is_any_moved = true;
            }
        });
        if is_any_moved {
            trees.dynamic_tree.refit_all();
        }
    }
}
