//! Reads a game's bodies and joints into a tree, and turns its coordinates into those bodies and back.

use bevy::prelude::*;
use bevy_rapier2d::prelude::Velocity;

use crate::mechanism::blueprint::{Holder, Joint};
use crate::mechanism::layout::{ANGLE, X, Y};
use crate::mechanism::plane::{BodyState, Pose, Turn};
use crate::mechanism::statics::Stance;
use crate::mechanism::tree::{Drive, JointKind, Limb, Motion, Tree};
use crate::props::survey::Survey;

/// One body of a game's mechanism, in the world and in the game's own units.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Body {
    /// Where its `Transform` is.
    pub position: Vec2,
    /// How that is turned.
    pub rotation: Rot2,
    /// The linear part of its `Velocity`.
    pub velocity: Vec2,
    /// The angular part, in radians a second.
    pub spin: f32,
}

impl Body {
    /// A body in a running game, to be shown to the same observation as in training.
    pub fn of(transform: &GlobalTransform, velocity: &Velocity) -> Self {
        let heading = transform.affine().x_axis.xy().normalize_or(Vec2::X);
        Self {
            position: transform.translation().xy(),
            rotation: Rot2 { cos: heading.x, sin: heading.y },
            velocity: velocity.linear,
            spin: velocity.angular,
        }
    }

    pub(super) fn of_state(state: BodyState) -> Self {
        let heading = state.pose.turn.heading();
        let rotation = Rot2 { cos: heading.x, sin: heading.y };
        Self { position: state.pose.position, rotation, velocity: state.linear, spin: state.angular }
    }

    pub(super) fn pose(&self) -> Pose {
        Pose { position: self.position, turn: Turn::towards(Vec2::new(self.rotation.cos, self.rotation.sin)) }
    }
}

#[derive(Debug)]
pub(crate) struct Layout {
    pub tree: Tree,
    /// One for each limb.
    pub seats: Vec<Seat>,
    /// The state in which it is spawned.
    pub spawned: Vec<f32>,
}

/// Which of the game's bodies a limb is, and how that lies when every coordinate is zero.
#[derive(Debug)]
pub(crate) struct Seat {
    pub body: usize,
    /// From its centre of mass to its origin.
    pub origin: Vec2,
    pub angle: f32,
    /// Its joint's frame, in its parent or the world, and in the body itself.
    pub in_parent: Pose,
    pub in_body: Pose,
    pub center_of_mass: Vec2,
}

/// A joint that places a body, seen from the body that is placed already.
struct Link {
    body: usize,
    parent: Option<usize>,
    kind: JointKind,
    /// The body's pose at zero.
    pose: Pose,
    /// The joint's frame there.
    frame: Pose,
    limits: Option<[f32; 2]>,
}

impl Layout {
    /// `spawned` has the state of each of the survey's bodies.
    pub(super) fn of(survey: &Survey, spawned: &[BodyState], actuators: usize) -> Self {
        let mut links: Vec<Link> = Vec::new();
        while let Some(first) = (0..spawned.len()).find(|&body| links.iter().all(|link| link.body != body)) {
            let jointed = survey.joints.iter().find_map(|joint| link_by(joint, survey, &links));
            links.push(jointed.unwrap_or_else(|| unjointed(first, survey, spawned[first].pose)));
        }
        let mut layout = Self::of_links(&links, survey, actuators);
        let mut state = vec![0.0; 2 * layout.tree.coordinates()];
        layout.read_state(|body| Body::of_state(spawned[body]), &mut state);
        // The game's systems have run once, and may have pushed it.
        state[layout.tree.coordinates()..].fill(0.0);
        layout.spawned = state;
        layout
    }

    fn of_links(links: &[Link], survey: &Survey, actuators: usize) -> Self {
        let centre_of =
            |link: &Link| link.pose.position + link.pose.turn.apply(survey.bodies[link.body].center_of_mass);
        let limb = |(index, link): (usize, &Link)| {
            let body = &survey.bodies[link.body];
            let joint = if link.kind == JointKind::Hinge { link.frame.position } else { centre_of(link) };
            let arm = centre_of(link) - joint;
            let centre = if link.kind == JointKind::Free { body.radius } else { arm.length() };
            let heading = arm.normalize_or(link.frame.turn.heading());
            Limb {
                parent: link.parent,
                kind: link.kind,
                coordinate: links[..index].iter().map(|link| link.kind.coordinates()).sum(),
                mount: (joint - link.parent.map_or(Vec2::ZERO, |parent| centre_of(&links[parent]))).into(),
                heading,
                sense: 1.0,
                centre: (centre * heading).into(),
                length: 2.0 * centre,
                mass: body.mass,
                inertia: body.inertia,
                linear_damping: body.linear_damping,
                angular_damping: body.angular_damping,
                drag: default(),
                spring: default(),
                rest: 0.0,
                armature: 0.0,
                friction: 0.0,
                limits: link.limits,
                rate_limit: None,
            }
        };
        let seat = |link: &Link| Seat {
            body: link.body,
            origin: link.pose.position - centre_of(link),
            angle: link.pose.turn.angle(),
            in_parent: link.parent.map_or(link.frame, |parent| links[parent].pose.inverse().then(link.frame)),
            in_body: link.pose.inverse().then(link.frame),
            center_of_mass: survey.bodies[link.body].center_of_mass,
        };
        let limbs = links.iter().enumerate().map(limb).collect();
        let drives = vec![Drive::Unknown; actuators];
        let tree = Tree { gravity: -survey.gravity.y, limbs, drives, shapes: Vec::new() };
        Self { tree, seats: links.iter().map(seat).collect(), spawned: Vec::new() }
    }

    /// Such as `angle_1` and `angle_1_dot`, numbered by the body's place among the game's.
    pub fn state_names(&self) -> Vec<String> {
        let of_limb = |(limb, seat): (&Limb, &Seat)| {
            let axes: &[&str] = match limb.kind {
                JointKind::Weld => &[],
                JointKind::Hinge => &["angle"],
                JointKind::Slider => &["slide"],
                JointKind::Free => &["x", "y", "angle"],
            };
            axes.iter().map(|axis| format!("{axis}_{}", seat.body)).collect::<Vec<_>>()
        };
        let positions: Vec<String> = self.tree.limbs.iter().zip(&self.seats).flat_map(of_limb).collect();
        positions.iter().cloned().chain(positions.iter().map(|name| format!("{name}_dot"))).collect()
    }

    /// In the game's order.
    pub fn bodies(&self, state: &[f32]) -> Vec<Body> {
        let mut bodies = vec![Body::default(); self.seats.len()];
        for (seat, motion) in self.seats.iter().zip(self.tree.motions(state, 0.0)) {
            let Motion { velocity, angle, spin, .. } = motion;
            let position = motion.at(seat.origin.into()).position.into();
            bodies[seat.body] = Body {
                position,
                rotation: Rot2::radians(angle + seat.angle),
                velocity: velocity.into(),
                spin,
            };
        }
        bodies
    }

    pub fn read_state(&self, body_at: impl Fn(usize) -> Body, state: &mut [f32]) {
        self.tree.read_state(|limb| self.stance(limb, body_at(self.seats[limb].body)), state);
    }

    /// The state in which a task has put the spawned bodies. One that it left alone keeps its joint as it was.
    pub fn read_start(&self, spawned: &[Body], moved: &[Body], state: &mut [f32]) {
        state.copy_from_slice(&self.spawned);
        let mut read = state.to_vec();
        for (limb, seat) in self.tree.limbs.iter().zip(&self.seats) {
            if moved[seat.body] == spawned[seat.body] {
                continue;
            }
            // Its parent is where the limbs before it have been put.
            let placed = self.bodies(state);
            self.read_state(|body| if body == seat.body { moved[body] } else { placed[body] }, &mut read);
            for coordinate in limb.coordinate..limb.coordinate + limb.kind.coordinates() {
                let rate = state.len() / 2 + coordinate;
                state[coordinate] = read[coordinate];
                state[rate] = read[rate];
            }
        }
    }

    pub(super) fn stance(&self, limb: usize, body: Body) -> Stance {
        let seat = &self.seats[limb];
        let turn = Vec2::new(body.rotation.cos, body.rotation.sin).rotate(Turn::by(-seat.angle).heading());
        Stance {
            position: body.position - turn.rotate(seat.origin),
            turn,
            velocity: body.velocity,
            spin: body.spin,
        }
    }
}

/// Only hinges and sliders place a body. Any other joint, and one that closes a loop, counts as a force.
fn link_by(joint: &Joint, survey: &Survey, links: &[Link]) -> Option<Link> {
    let (kind, axis) = match joint.axes.each_ref().map(|axis| axis.locked) {
        [true, true, false] => (JointKind::Hinge, ANGLE),
        [false, true, true] => (JointKind::Slider, X),
        _ => return None,
    };
    let place_of = |body: usize| links.iter().position(|link| link.body == body);
    [false, true].into_iter().find_map(|is_reversed| {
        let held = &joint.ends[usize::from(is_reversed)];
        let holding = &joint.ends[usize::from(!is_reversed)];
        let Holder::Body(body) = holding.holder else { return None };
        let (parent, parent_pose) = match held.holder {
            Holder::Anchor(anchor) => (None, survey.anchors[anchor].pose),
            Holder::Body(parent) => place_of(parent).map(|place| (Some(place), links[place].pose))?,
        };
        let frame = parent_pose.then(held.frame);
        let limits =
            joint.axes[axis].limits.map(|[low, high]| if is_reversed { [-high, -low] } else { [low, high] });
        let pose = frame.then(holding.frame.inverse());
        place_of(body).is_none().then_some(Link { body, parent, kind, pose, frame, limits })
    })
}

/// A body that is locked to one axis runs on a rail.
fn unjointed(body: usize, survey: &Survey, pose: Pose) -> Link {
    let locked = survey.bodies[body].locked;
    if locked[ANGLE] && locked[X] != locked[Y] {
        let frame = Pose { turn: Turn::towards(if locked[X] { Vec2::Y } else { Vec2::X }), ..pose };
        return Link { body, parent: None, kind: JointKind::Slider, pose, frame, limits: None };
    }
    let pose = Pose { position: -survey.bodies[body].center_of_mass, turn: Turn::NONE };
    Link { body, parent: None, kind: JointKind::Free, pose, frame: Pose::ORIGIN, limits: None }
}
