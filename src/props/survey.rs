//! Puts what an engine says of a prop into one order and one frame, so that equal props give equal
//! blueprints wherever they stand and whichever body is marked.

use std::f32::consts::FRAC_PI_2;

use bevy::ecs::entity_disabling::Disabled;
use bevy::prelude::*;

use crate::bake::Obstacle;
use crate::mechanism::blueprint::{Blueprint, Body, Holder, Joint, Mobility};
use crate::mechanism::layout::{X, Y};
use crate::mechanism::plane::{Pose, Turn};

/// A prop as the engine has it. Holders count into `bodies` and `anchors`.
pub(crate) struct Survey {
    pub members: Members,
    pub bodies: Vec<Body>,
    pub joints: Vec<Joint>,
    pub anchors: Vec<Anchor>,
    pub gravity: Vec2,
    pub solver: Vec<f32>,
    /// Why a twin would not move exactly as the prop does, if it would not.
    pub inexact: Option<Obstacle>,
}

/// The entities of a prop.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Members {
    /// The physics world that they are in.
    pub world: Entity,
    pub bodies: Vec<Entity>,
    /// The first carries the prop's frame.
    pub anchors: Vec<Entity>,
}

impl Members {
    /// Checks what every engine needs of the bodies' entities.
    pub fn check_hierarchy(&self, world: &World) -> Result<(), Obstacle> {
        let parent_of = |entity: &Entity| world.get::<ChildOf>(*entity).map(ChildOf::parent);
        for body in &self.bodies {
            let entity = world.get_entity(*body).map_err(|_| Obstacle::NotInEngine)?;
            if !entity.contains::<Transform>() {
                return Err(Obstacle::NoTransform);
            }
            if entity.contains::<Disabled>() {
                return Err(Obstacle::Disabled);
            }
            if std::iter::successors(parent_of(body), parent_of)
                .any(|ancestor| self.bodies.contains(&ancestor))
            {
                return Err(Obstacle::Nested);
            }
        }
        Ok(())
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Anchor {
    pub pose: Pose,
    pub mobility: Mobility,
}

/// Where a prop's frame sits on its first anchor.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Mount {
    point: Vec2,
    /// A prop that hangs from one swivel does not care how its anchor is turned.
    swivels: bool,
}

impl Mount {
    #[inline]
    pub fn frame(self, anchor: Pose) -> Pose {
        let position = anchor.position + anchor.turn.apply(self.point);
        Pose { position, turn: if self.swivels { Turn::NONE } else { anchor.turn } }
    }
}

/// Where a body is in the new order.
#[derive(Clone, Copy, Default)]
struct TreePlace {
    index: usize,
    depth: usize,
}

/// A joint that reaches a body which has no place yet.
struct TreeStep {
    order: JointOrder,
    joint: usize,
    body: usize,
}

/// The least joint is taken first. The fields count from the top.
#[derive(PartialEq, PartialOrd)]
struct JointOrder {
    is_soft: bool,
    depth: usize,
    parent: usize,
    point: [f32; 2],
    rank: usize,
}

impl Survey {
    /// Orders the bodies from the anchors outwards, so that joint `i` holds body `i` to an anchor or
    /// an earlier body. `None` if some body hangs from no anchor.
    pub fn into_tree(mut self) -> Option<Self> {
        let mut bodies = Vec::new();
        let mut joints = Vec::new();
        let mut placed: Vec<Option<TreePlace>> = vec![None; self.bodies.len()];
        while bodies.len() < self.bodies.len() {
            let steps = self.joints.iter().enumerate().flat_map(|joint| [(joint, 0), (joint, 1)]);
            let steps = steps.filter_map(|((index, joint), side)| {
                let from = joint.ends[side];
                let body = joint.ends[1 - side].holder.body()?;
                let (parent, point) = match from.holder {
                    Holder::Body(parent) => (placed[parent]?, from.frame.position),
                    Holder::Anchor(anchor) => {
                        (TreePlace::default(), self.anchors[anchor].point_to_sort_by(from.frame))
                    }
                };
                let order = JointOrder {
                    is_soft: !joint.axes[X].locked && !joint.axes[Y].locked,
                    depth: parent.depth,
                    parent: parent.index,
                    point: point.to_array(),
                    rank: joint.rank,
                };
                placed[body].is_none().then_some(TreeStep { order, joint: index, body })
            });
            let next = steps.reduce(|best, step| if step.order < best.order { step } else { best })?;
            placed[next.body] = Some(TreePlace { index: bodies.len(), depth: next.order.depth + 1 });
            bodies.push(next.body);
            joints.push(self.joints.swap_remove(next.joint));
        }
        let first_anchor = joints[0].ends.iter().find_map(|end| match end.holder {
            Holder::Anchor(anchor) => Some(anchor),
            Holder::Body(_) => None,
        })?;
        for end in joints.iter_mut().chain(&mut self.joints).flat_map(|joint| &mut joint.ends) {
            end.holder = match end.holder {
                Holder::Body(body) => Holder::Body(placed[body]?.index),
                Holder::Anchor(0) => Holder::Anchor(first_anchor),
                Holder::Anchor(anchor) => Holder::Anchor(if anchor == first_anchor { 0 } else { anchor }),
            };
        }
        self.anchors.swap(0, first_anchor);
        self.members.anchors.swap(0, first_anchor);
        self.joints.sort_by_key(|joint| joint.ends.map(|end| end.holder.body()));
        joints.append(&mut self.joints);
        self.members.bodies = bodies.iter().map(|&body| self.members.bodies[body]).collect();
        Some(Self { bodies: bodies.iter().map(|&body| self.bodies[body].clone()).collect(), joints, ..self })
    }

    pub fn into_blueprint(mut self) -> (Blueprint, Mount, Members) {
        let anchor =
            self.anchors.first().copied().unwrap_or(Anchor { pose: Pose::ORIGIN, mobility: Mobility::Fixed });
        let mount = self.mount();
        let frame = mount.frame(anchor.pose);
        for joint in &mut self.joints {
            let swivels = joint.swivels();
            for end in &mut joint.ends {
                end.frame = match end.holder {
                    Holder::Anchor(0) => Pose { position: end.frame.position - mount.point, ..end.frame },
                    Holder::Anchor(other) => frame.inverse().then(self.anchors[other].pose).then(end.frame),
                    Holder::Body(_) => end.frame,
                };
                if swivels {
                    end.frame.turn = Turn::NONE;
                }
            }
        }
        let has_a_down =
            self.gravity != Vec2::ZERO || self.bodies.iter().any(|body| body.locked[X] != body.locked[Y]);
        let tilt = match (has_a_down, anchor.mobility) {
            (false, _) => 0.0,
            (true, Mobility::Fixed) => frame.turn.angle(),
            // The rest of its angle is an input, so that it stays one prop while it turns.
            (true, _) => (frame.turn.angle() / FRAC_PI_2).round() * FRAC_PI_2,
        };
        let Self { members, bodies, joints, gravity, solver, .. } = self;
        (Blueprint { bodies, joints, anchor: anchor.mobility, tilt, gravity, solver }, mount, members)
    }

    fn mount(&self) -> Mount {
        let anchored = |joint: &&Joint| joint.ends.iter().any(|end| end.holder.body().is_none());
        let mut anchored = self.joints.iter().filter(anchored);
        let swivels = anchored.next().is_some_and(Joint::swivels) && anchored.next().is_none();
        let first =
            self.joints.iter().flat_map(|joint| joint.ends).find(|end| end.holder == Holder::Anchor(0));
        Mount {
            point: first.map_or(Vec2::ZERO, |end| end.frame.position),
            swivels: swivels && self.gravity != Vec2::ZERO,
        }
    }
}

impl Anchor {
    /// A point that stays the same while the anchor moves.
    fn point_to_sort_by(&self, joint: Pose) -> Vec2 {
        if self.mobility == Mobility::Fixed { self.pose.then(joint).position } else { joint.position }
    }
}
