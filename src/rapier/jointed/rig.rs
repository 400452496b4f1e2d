//! What is known of a component's bodies, and the map between its coordinates and their tree's.

use std::marker::PhantomData;
use std::sync::Arc;

use bevy::prelude::*;
use bevy_rapier2d::rapier::prelude as raw;

use crate::base::simd::wrap;
use crate::mechanism::blueprint::Description;
use crate::mechanism::plane::{BodyState, Pose};
use crate::props::parked::ParkedId;
use crate::props::survey::Members;
use crate::rapier::convert::{pose_of, raw_pose, state_of};
use crate::rapier::layout::{Body, Layout};

#[derive(Component)]
pub(super) struct Rig {
    pub layout: Layout,
    /// One for each of the tree's coordinates, in its order.
    pub coordinates: Vec<Coordinate>,
    /// Its bodies are in the order of the tree's limbs.
    pub members: Members,
    /// These two are in the order of `Bodies`. The states are those in which they were first seen.
    pub handles: Vec<raw::RigidBodyHandle>,
    pub first_states: Vec<BodyState>,
    pub anchors: Vec<(raw::RigidBodyHandle, Pose)>,
    pub colliders: Vec<raw::ColliderHandle>,
    pub units_per_meter: f32,
    /// The coordinates that the bodies have. A state that differs was set by the game.
    pub synced: Vec<f32>,
    /// The game has set the state to `synced`, and the bodies have yet to be moved there.
    pub misplaced: bool,
    pub parked: Option<ParkedId>,
    /// The build that its model is for, which is remembered for as long as any rig has been held against it.
    pub build: Option<Arc<Description>>,
    /// Whether it has no model and nothing records it, so that its contacts are of no interest.
    pub is_unwatched: bool,
    pub may_sleep: bool,
}

/// How one of a tree's coordinates shows among a component's.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Coordinate {
    pub place: usize,
    /// `None` for a length.
    pub turning: Option<Turning>,
}

/// A tree's angle is taken from its parent's and from how it lies at zero, and a component's from the world's.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Turning {
    /// The place of the nearest angle that carries it.
    carrier: Option<usize>,
    /// What the two differ by when the tree's is zero.
    offset: f32,
}

/// On each body of any rig.
#[derive(Component, Default)]
pub(in crate::rapier) struct InRig;

/// On each body: the entity of kind `D` that it belongs to.
#[derive(Component)]
#[require(InRig)]
pub(super) struct PartOf<D>(pub Entity, pub PhantomData<D>);

impl Coordinate {
    pub fn all_of(Layout { tree, seats, .. }: &Layout) -> Vec<Self> {
        let count = |limb: usize| tree.limbs[limb].kind.coordinates();
        let first = |limb: usize| -> usize {
            (0..seats.len()).filter(|&other| seats[other].body < seats[limb].body).map(count).sum()
        };
        let of_limb = |limb: usize| {
            let carrier =
                tree.lineage(limb).skip(1).find(|&other| tree.limbs[other].angle_coordinate().is_some());
            let turning = Turning {
                carrier: carrier.map(|carrier| first(carrier) + count(carrier) - 1),
                offset: seats[limb].angle - carrier.map_or(0.0, |carrier| seats[carrier].angle),
            };
            (first(limb)..).zip(tree.limbs[limb].coordinates()).map(move |(place, own)| Self {
                place,
                turning: (tree.limbs[limb].angle_coordinate() == Some(own)).then_some(turning),
            })
        };
        (0..seats.len()).flat_map(of_limb).collect()
    }
}

impl Rig {
    /// Notes a state that the game has set.
    #[inline]
    pub fn follow(&mut self, coordinates: &[f32]) {
        if coordinates != self.synced
            && coordinates.len() == self.synced.len()
            && coordinates.iter().all(|value| value.is_finite())
        {
            coordinates.clone_into(&mut self.synced);
            self.misplaced = true;
        }
    }

    /// Reads the bodies into `synced`, and returns whether any sleeps. `None` if one is gone.
    pub fn read(
        &mut self,
        set: &raw::RigidBodySet,
        bodies: &mut Vec<Body>,
        state: &mut Vec<f32>,
    ) -> Option<bool> {
        let mut is_asleep = false;
        bodies.clear();
        for &handle in &self.handles {
            let body = set.get(handle)?;
            is_asleep |= body.is_sleeping();
            bodies.push(Body::of_state(state_of(body)));
        }
        state.resize(self.synced.len(), 0.0);
        self.layout.read_state(|body| bodies[body], state);
        let half = self.coordinates.len();
        let (positions, rates) = self.synced.split_at_mut(half);
        for (own, &Coordinate { place, turning }) in self.coordinates.iter().enumerate() {
            (positions[place], rates[place]) = match turning {
                None => (state[own] / self.units_per_meter, state[half + own] / self.units_per_meter),
                Some(Turning { carrier, offset }) => {
                    let (angle, rate) =
                        carrier.map_or((0.0, 0.0), |carrier| (positions[carrier], rates[carrier]));
                    (wrap(angle + offset + state[own]), rate + state[half + own])
                }
            };
        }
        Some(is_asleep)
    }

    /// Moves the bodies to `synced`, if they are not there.
    pub fn place(&mut self, set: &mut raw::RigidBodySet) {
        if !std::mem::take(&mut self.misplaced) {
            return;
        }
        let half = self.coordinates.len();
        let (positions, rates) = self.synced.split_at(half);
        let mut state = vec![0.0; 2 * half];
        for (own, &Coordinate { place, turning }) in self.coordinates.iter().enumerate() {
            (state[own], state[half + own]) = match turning {
                None => (positions[place] * self.units_per_meter, rates[place] * self.units_per_meter),
                Some(Turning { carrier, offset }) => {
                    let (angle, rate) =
                        carrier.map_or((0.0, 0.0), |carrier| (positions[carrier], rates[carrier]));
                    (positions[place] - angle - offset, rates[place] - rate)
                }
            };
        }
        for (&handle, wanted) in self.handles.iter().zip(self.layout.bodies(&state)) {
            if let Some(body) = set.get_mut(handle) {
                body.set_position(raw_pose(wanted.pose()), true);
                body.set_vels(raw::RigidBodyVelocity { linvel: wanted.velocity, angvel: wanted.spin }, true);
            }
        }
    }

    /// `None` if one is gone.
    pub fn have_anchors_moved(&self, set: &raw::RigidBodySet) -> Option<bool> {
        let has_moved = |&(handle, pose): &(_, Pose)| Some(pose_of(set.get(handle)?.position()) != pose);
        self.anchors.iter().try_fold(false, |any, anchor| Some(any | has_moved(anchor)?))
    }
}
