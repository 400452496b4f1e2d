//! The map between a prop's bodies and its coordinates.
//!
//! Each body has three coordinates: two for where its end of its joint is, seen from the other end,
//! and its angle. Their rates follow them all. No joint is taken to be ideal, so the map is exact for
//! stretched joints, springs and closed loops alike. Lengths are shares of the prop's size.

use bevy::math::Vec2;

use super::blueprint::{Blueprint, Joint};
use super::layout::{ANGLE, AXES, CoordinateLayout, X, Y};
use super::plane::{BodyState, Pose, Turn};

/// A rope's rate of turning is divided by its length, which is therefore never quite zero.
const MIN_LENGTH: f32 = 1e-6;
/// A limit beyond this many radii stands for no limit.
const WIDEST_LIMIT: f32 = 1e3;
/// A slider without limits is taken to go this many radii past its motor's target.
const FREE_SLIDE: f32 = 2.0;

/// One number of `N` props. Loops over rows are left to the compiler to vectorise.
pub(crate) type Row<const N: usize> = [f32; N];

#[derive(Clone, Copy, Debug)]
pub(crate) struct Pairs<const N: usize> {
    x: Row<N>,
    y: Row<N>,
}

impl<const N: usize> Pairs<N> {
    const ZERO: Self = Self { x: [0.0; N], y: [0.0; N] };

    #[inline(always)]
    pub fn get(&self, lane: usize) -> Vec2 {
        Vec2::new(self.x[lane], self.y[lane])
    }

    #[inline(always)]
    fn set(&mut self, lane: usize, value: Vec2) {
        self.x[lane] = value.x;
        self.y[lane] = value.y;
    }
}

/// How the gap between a joint's ends is measured.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Gap {
    AlongJoint,
    /// For a joint that holds no axis, and so does not care how its first end is turned.
    AlongFrame,
    /// As a length and a direction, for a rope or a spring with a length of its own.
    Polar,
}

/// What props of one build share.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Link {
    parent: Option<usize>,
    gap: Gap,
    /// A free angle is measured from the prop's frame, and a held one from the parent.
    turns_freely: bool,
}

/// The measures of one link of `N` props.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LinkMeasures<const N: usize> {
    in_parent: Pairs<N>,
    joint_heading: Pairs<N>,
    in_body: Pairs<N>,
    center_of_mass: Pairs<N>,
    pub radius: Row<N>,
    size: Row<N>,
}

impl<const N: usize> LinkMeasures<N> {
    pub const ZERO: Self = Self {
        in_parent: Pairs::ZERO,
        joint_heading: Pairs::ZERO,
        in_body: Pairs::ZERO,
        center_of_mass: Pairs::ZERO,
        radius: [0.0; N],
        size: [0.0; N],
    };

    pub fn set(&mut self, lane: usize, measure: &LinkMeasures<1>) {
        self.in_parent.set(lane, measure.in_parent.get(0));
        self.joint_heading.set(lane, measure.joint_heading.get(0));
        self.in_body.set(lane, measure.in_body.get(0));
        self.center_of_mass.set(lane, measure.center_of_mass.get(0));
        self.radius[lane] = measure.radius[0];
        self.size[lane] = measure.size[0];
    }
}

/// One body, or the frame, of `N` props.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BodyLanes<const N: usize> {
    position: Pairs<N>,
    turn: Pairs<N>,
    /// Of the origin.
    linear: Pairs<N>,
    /// Of the centre of mass.
    linear_of_mass: Pairs<N>,
    angular: Row<N>,
}

impl<const N: usize> BodyLanes<N> {
    pub const ZERO: Self = Self {
        position: Pairs::ZERO,
        turn: Pairs::ZERO,
        linear: Pairs::ZERO,
        linear_of_mass: Pairs::ZERO,
        angular: [0.0; N],
    };

    #[cfg(feature = "rapier")]
    pub const ORIGIN: Self = Self { turn: Pairs { x: [1.0; N], y: [0.0; N] }, ..Self::ZERO };

    #[inline(always)]
    pub fn pose(&self, lane: usize) -> Pose {
        Pose { position: self.position.get(lane), turn: Turn::from_half(self.turn.get(lane)) }
    }

    #[inline(always)]
    pub fn get(&self, lane: usize) -> BodyState {
        BodyState {
            pose: self.pose(lane),
            linear: self.linear_of_mass.get(lane),
            angular: self.angular[lane],
        }
    }

    /// For a frame, whose centre of mass is its origin.
    pub fn set(&mut self, lane: usize, state: &BodyState) {
        self.position.set(lane, state.pose.position);
        self.turn.set(lane, state.pose.turn.half());
        self.linear.set(lane, state.linear);
        self.angular[lane] = state.angular;
    }
}

#[cfg(feature = "rapier")]
impl LinkMeasures<1> {
    /// Its coordinates count in units of `size`.
    pub fn new(in_parent: Pose, in_body: Vec2, center_of_mass: Vec2, radius: f32, size: f32) -> Self {
        let pair = |value: Vec2| Pairs { x: [value.x], y: [value.y] };
        Self {
            in_parent: pair(in_parent.position),
            joint_heading: pair(in_parent.turn.heading()),
            in_body: pair(in_body),
            center_of_mass: pair(center_of_mass),
            radius: [radius],
            size: [size],
        }
    }
}

impl Link {
    #[cfg(feature = "rapier")]
    pub fn along_joint(parent: Option<usize>, turns_freely: bool) -> Self {
        Self { parent, gap: Gap::AlongJoint, turns_freely }
    }

    /// Places one body after those before it. `values` are its three coordinates and their rates. `travel` is
    /// raised to how far that has moved it.
    #[inline(always)]
    pub fn place<const N: usize>(
        &self,
        measure: &LinkMeasures<N>,
        values: [&Row<N>; 2 * AXES],
        frame: &BodyLanes<N>,
        earlier: &[BodyLanes<N>],
        placed: &mut BodyLanes<N>,
        travel: &mut Row<N>,
    ) {
        let parent = self.parent.map_or(frame, |parent| &earlier[parent]);
        let [mut x, mut y, angle, mut x_rate, mut y_rate, angle_rate] = values;
        let mut offset;
        let mut offset_rate;
        if self.gap == Gap::Polar {
            offset = Pairs::<N>::ZERO;
            offset_rate = Pairs::<N>::ZERO;
            for lane in 0..N {
                let heading = Turn::by(y[lane]).heading();
                offset.set(lane, x[lane] * heading);
                offset_rate.set(lane, heading.rotate(Vec2::new(x_rate[lane], x[lane] * y_rate[lane])));
            }
            x = &offset.x;
            y = &offset.y;
            x_rate = &offset_rate.x;
            y_rate = &offset_rate.y;
        }
        let carrier = if self.gap == Gap::AlongJoint { parent } else { frame };
        let base = if self.turns_freely { frame } else { parent };
        for lane in 0..N {
            let axes = carrier.pose(lane).turn.apply(measure.joint_heading.get(lane)) * measure.size[lane];
            let gap = axes.rotate(Vec2::new(x[lane], y[lane]));
            let to_joint = parent.pose(lane).turn.apply(measure.in_parent.get(lane));
            let turn = base.pose(lane).turn.then(Turn::by(angle[lane]));
            let arm = turn.apply(measure.in_body.get(lane));
            let angular = base.angular[lane] + angle_rate[lane];
            let sweep = parent.angular[lane] * to_joint + carrier.angular[lane] * gap - angular * arm;
            let linear =
                parent.linear.get(lane) + sweep.perp() + axes.rotate(Vec2::new(x_rate[lane], y_rate[lane]));
            let position = parent.position.get(lane) + (to_joint + gap - arm);
            let distance = Pose { position, turn }.distance(placed.pose(lane), measure.radius[lane]);
            travel[lane] = if distance > travel[lane] { distance } else { travel[lane] };
            placed.position.set(lane, position);
            placed.turn.set(lane, turn.half());
            placed.linear.set(lane, linear);
            placed
                .linear_of_mass
                .set(lane, linear + angular * turn.apply(measure.center_of_mass.get(lane)).perp());
            placed.angular[lane] = angular;
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Skeleton {
    pub links: Vec<Link>,
    pub measures: Vec<LinkMeasures<1>>,
    /// From the anchor to the farthest point, along the joints.
    pub size: f32,
}

impl Skeleton {
    /// For a blueprint whose joint `i` holds body `i`.
    pub fn of(blueprint: &Blueprint) -> Self {
        let mut links = Vec::new();
        let mut measures = Vec::<LinkMeasures<1>>::new();
        let mut depths: Vec<f32> = Vec::new();
        let mut size: f32 = 0.0;
        for (index, (body, joint)) in blueprint.bodies.iter().zip(&blueprint.joints).enumerate() {
            let (own, other) = joint.ends_from(index).unwrap_or((joint.ends[1], joint.ends[0]));
            let parent = other.holder.body();
            let length = play(joint, body.radius);
            let gap = match (joint.axes[X].locked || joint.axes[Y].locked, joint.by_distance) {
                (false, true) if length > 0.0 => Gap::Polar,
                (false, true) => Gap::AlongFrame,
                _ => Gap::AlongJoint,
            };
            links.push(Link { parent, gap, turns_freely: !joint.axes[ANGLE].locked });
            let mut measure = LinkMeasures { radius: [body.radius], ..LinkMeasures::ZERO };
            measure.in_parent.set(0, other.frame.position);
            measure
                .joint_heading
                .set(0, if gap == Gap::AlongJoint { other.frame.turn.heading() } else { Vec2::X });
            measure.in_body.set(0, own.frame.position);
            measure.center_of_mass.set(0, body.center_of_mass);
            let above = |parent: usize| {
                depths[parent] + measures[parent].in_body.get(0).distance(other.frame.position)
            };
            depths.push(parent.map_or(0.0, above) + length);
            size = size.max(depths[index] + own.frame.position.length() + body.radius);
            measures.push(measure);
        }
        measures.iter_mut().for_each(|measure| measure.size = [size]);
        Self { links, measures, size }
    }

    pub fn layout(&self) -> CoordinateLayout {
        CoordinateLayout { bodies: self.links.len() }
    }

    /// The number of coordinates, without their rates.
    pub fn positions(&self) -> usize {
        self.layout().positions()
    }

    pub fn is_angle(&self, coordinate: usize) -> bool {
        match self.layout().body_and_axis(coordinate) {
            Some((_, ANGLE)) => true,
            Some((body, Y)) => self.links[body].gap == Gap::Polar,
            _ => false,
        }
    }

    pub fn names(&self) -> Vec<String> {
        let axes = |link: &Link| {
            if link.gap == Gap::Polar { ["length", "direction", "angle"] } else { ["x", "y", "angle"] }
        };
        let positions = self
            .links
            .iter()
            .enumerate()
            .flat_map(|(body, link)| axes(link).map(|axis| format!("{axis}_{body}")));
        positions.clone().chain(positions.map(|name| format!("{name}_dot"))).collect()
    }

    pub fn read(&self, frame: &BodyState, states: &[BodyState], coordinates: &mut Vec<f32>) {
        let layout = self.layout();
        coordinates.resize(layout.rows(), 0.0);
        let velocity_at = |body: Option<usize>, arm: Vec2| {
            let (state, center) = body.map_or((frame, Vec2::ZERO), |body| {
                (&states[body], self.measures[body].center_of_mass.get(0))
            });
            state.linear + state.angular * state.pose.turn.apply(arm - center).perp()
        };
        for (body, ((link, measure), state)) in self.links.iter().zip(&self.measures).zip(states).enumerate()
        {
            let parent = link.parent.map_or(frame, |parent| &states[parent]);
            let carrier = if link.gap == Gap::AlongJoint { parent } else { frame };
            let base = if link.turns_freely { frame } else { parent };
            let in_parent = measure.in_parent.get(0);
            let in_body = measure.in_body.get(0);
            let gap = state.pose.position - parent.pose.position + state.pose.turn.apply(in_body)
                - parent.pose.turn.apply(in_parent);
            let slide = velocity_at(Some(body), in_body)
                - velocity_at(link.parent, in_parent)
                - carrier.angular * gap.perp();
            let inverse =
                carrier.pose.turn.apply(measure.joint_heading.get(0)) * Vec2::new(1.0, -1.0) / self.size;
            let mut gap = inverse.rotate(gap);
            let mut slide = inverse.rotate(slide);
            if link.gap == Gap::Polar {
                let length = gap.length().max(MIN_LENGTH);
                let heading = gap.normalize_or(Vec2::X);
                slide = Vec2::new(heading.dot(slide), heading.perp_dot(slide) / length);
                gap = Vec2::new(length, heading.to_angle());
            }
            let angle = base.pose.turn.inverse().then(state.pose.turn).angle();
            coordinates[layout.positions_of(body)].copy_from_slice(&[gap.x, gap.y, angle]);
            coordinates[layout.rates_of(body)].copy_from_slice(&[
                slide.x,
                slide.y,
                state.angular - base.angular,
            ]);
        }
    }

    /// Places one prop's bodies.
    pub fn place(
        &self,
        frame: &BodyState,
        coordinate: impl Fn(usize) -> f32,
        placed: &mut Vec<BodyLanes<1>>,
    ) {
        let mut root = BodyLanes::ZERO;
        root.set(0, frame);
        placed.clear();
        for (body, (link, measure)) in self.links.iter().zip(&self.measures).enumerate() {
            let values = self.layout().rows_of(body).map(|row| [coordinate(row)]);
            let mut own = BodyLanes::ZERO;
            link.place(measure, values.each_ref(), &root, placed, &mut own, &mut [0.0]);
            placed.push(own);
        }
    }

    /// How far each body of one placing is from itself in another.
    pub fn distances<'a>(
        &'a self,
        first: &'a [BodyLanes<1>],
        second: &'a [BodyLanes<1>],
    ) -> impl Iterator<Item = f32> {
        let bodies = first.iter().zip(second).zip(&self.measures);
        bodies.map(|((first, second), measure)| first.pose(0).distance(second.pose(0), measure.radius[0]))
    }
}

/// How far apart a joint's ends are meant to get.
fn play(joint: &Joint, radius: f32) -> f32 {
    let along = |axis: &super::blueprint::Axis| {
        let limit = axis
            .limits
            .map(|[low, high]| low.abs().max(high.abs()))
            .filter(|limit| *limit < WIDEST_LIMIT * radius);
        let target = axis.motor.map_or(0.0, |motor| motor.position.abs());
        match (axis.locked, joint.by_distance) {
            (true, _) => 0.0,
            (false, true) => limit.unwrap_or(target),
            (false, false) => limit.unwrap_or(target + FREE_SLIDE * radius),
        }
    };
    if joint.by_distance { along(&joint.axes[X]) } else { along(&joint.axes[X]).max(along(&joint.axes[Y])) }
}
