//! Where shapes come nearest to the scenery and to each other, as expressions. In the plane, one side of such a place is
//! always a corner.

use super::scenery::{Ground, Point, Scenery};
use super::shape::{Form, SCENERY, Shape};
use crate::expression::{Value, Vector};

/// Two things that are nearer than this touch. It is also how far ahead Rapier looks for contacts.
pub(crate) const TOUCH: f32 = 0.02;
/// The gap of a contact that there is none of.
const FAR: f32 = 1e6;
/// To other corners, a box's own are rounded by this share of half its shorter side, so that none catches on them.
const ROUNDING: f32 = 0.1;
/// Normals whose cosine is above this are of one face.
const PARALLEL: f32 = 0.9999;

/// A place where a shape may touch something.
pub(crate) struct Contact<'g> {
    pub shape: usize,
    /// Another shape, or else the scenery.
    pub other: Option<usize>,
    pub approach: Approach<'g>,
}

#[derive(Clone, Copy)]
pub(crate) struct Approach<'g> {
    /// Negative where they overlap.
    pub gap: Value<'g>,
    /// Towards the shape.
    pub normal: Point<'g>,
    /// Halfway between the two surfaces, as in both engines. A foot that is sunk in would else have a longer lever.
    pub point: Point<'g>,
    /// Whether the other side is a face, and not a corner too.
    is_on_face: Value<'g>,
}

impl<'g> Approach<'g> {
    /// A round corner, whose centre is so far from something.
    fn of_corner(
        corner: Point<'g>,
        radius: Value<'g>,
        distance: Value<'g>,
        normal: Point<'g>,
        is_on_face: Value<'g>,
    ) -> Self {
        Self {
            gap: distance - radius,
            normal,
            point: corner - normal * ((distance + radius) * 0.5),
            is_on_face,
        }
    }

    fn only_if(self, condition: Value<'g>) -> Self {
        Self { gap: condition.choose(self.gap, FAR), ..self }
    }

    /// As the other side sees it. It must be on a face, since corners that meet are found from this side.
    fn reversed(self) -> Self {
        Self { normal: -self.normal, ..self.only_if(self.is_on_face) }
    }

    fn nearer(self, other: Self) -> Self {
        let is_nearer = self.gap.below(other.gap);
        Self {
            gap: self.gap.min(other.gap),
            normal: self.normal.when(is_nearer, other.normal),
            point: self.point.when(is_nearer, other.point),
            is_on_face: is_nearer.choose(self.is_on_face, other.is_on_face),
        }
    }
}

/// These take a shape whose centre and axis are the world's.
impl<'g> Shape<Value<'g>> {
    /// In order round it.
    pub fn corners(&self) -> Vec<Point<'g>> {
        let signs: &[[f32; 2]] = match self.form {
            Form::Ball => &[[0.0, 0.0]],
            Form::Capsule => &[[-1.0, 0.0], [1.0, 0.0]],
            Form::Box => &[[-1.0, -1.0], [1.0, -1.0], [1.0, 1.0], [-1.0, 1.0]],
        };
        let axis = Vector(self.axis);
        let corner = |&[along, across]: &[f32; 2]| {
            Vector(self.centre) + axis * (self.half[0] * along) + axis.perp() * (self.half[1] * across)
        };
        signs.iter().map(corner).collect()
    }

    fn rounded(&self) -> Self {
        let rounding = if self.form == Form::Box {
            self.half[0].min(self.half[1]) * ROUNDING
        } else {
            self.radius * 0.0
        };
        Self { half: self.half.map(|half| half - rounding), radius: self.radius + rounding, ..*self }
    }

    /// How a round corner comes up to it.
    fn approached_by(&self, corner: Point<'g>, radius: Value<'g>) -> Approach<'g> {
        let offset = corner - Vector(self.centre);
        if self.form == Form::Ball {
            let length = offset.length();
            return Approach::of_corner(
                corner,
                radius,
                length - self.radius,
                offset * length.recip(),
                length * 0.0,
            );
        }
        let axes = [Vector(self.axis), Vector(self.axis).perp()];
        let outwards = axes.map(|axis| axis * offset.dot(axis).side());
        let [along, across] = [0, 1].map(|axis| offset.dot(axes[axis]).abs() - self.half[axis]);
        let is_on_face = along.min(across).below(0.0);
        let from_corner = outwards[0] * along + outwards[1] * across;
        let length = from_corner.length();
        let normal =
            outwards[0].when(along.above(across), outwards[1]).when(is_on_face, from_corner * length.recip());
        let distance = is_on_face.choose(along.max(across), length) - self.radius;
        Approach::of_corner(corner, radius, distance, normal, is_on_face)
    }

    /// How one of its corners comes up to a segment.
    fn approaching(&self, corner: Point<'g>, [from, to]: [Point<'g>; 2], is_ground: bool) -> Approach<'g> {
        let length = (to - from).length();
        let direction = (to - from) * length.recip();
        let [along, side] = [direction, direction.perp()].map(|axis| axis.dot(corner - from));
        let beyond = along - along.clamp(0.0, length);
        let is_beside = beyond.abs().above(0.0).opposite();
        let is_through = if is_ground {
            side.below(0.0) * corner.0[0].below(from.0[0]).opposite() * corner.0[0].below(to.0[0])
        } else {
            // A thin wall has no inside, so it faces the shape's centre.
            let centre = Vector(self.centre);
            let [first, second] = [from, to].map(|end| (corner - centre).perp_dot(end - centre));
            (side * direction.perp_dot(centre - from)).below(0.0) * (first * second).below(0.0)
        };
        let facing = if is_ground { side.graph.constant(1.0) } else { is_through.choose(-side, side).side() };
        let is_on_face = is_beside.max(is_through);
        let from_corner = direction * beyond + direction.perp() * side;
        let distance = is_on_face.choose(side * facing, from_corner.length());
        let normal = (direction.perp() * facing).when(is_on_face, from_corner * from_corner.length().recip());
        Approach::of_corner(corner, self.radius, distance, normal, is_on_face)
            .only_if(distance.below(0.0).opposite().max(is_through))
    }

    /// `near` gives the segments within a distance of a point.
    fn approaches(
        &self,
        near: impl Fn(Point<'g>, f32) -> Vec<[Point<'g>; 2]>,
        is_ground: bool,
        reach: f32,
    ) -> Vec<Approach<'g>> {
        let mut approaches = Vec::new();
        for corner in self.corners() {
            // A corner that has gone in must still find its segment.
            let segments = near(corner, reach + self.most_radius.max(0.25 * self.most_extent));
            let all: Vec<Approach> =
                segments.into_iter().map(|ends| self.approaching(corner, ends, is_ground)).collect();
            let Some(nearest) = all.iter().copied().reduce(Approach::nearer) else { continue };
            // In a hollow, a second face holds it too.
            let others = all
                .iter()
                .map(|own| own.only_if(own.is_on_face * own.normal.dot(nearest.normal).below(PARALLEL)));
            approaches.extend(
                [nearest].into_iter().chain(others.reduce(Approach::nearer).filter(|_| all.len() > 1)),
            );
        }
        if self.form != Form::Ball {
            let (rounded, centre) = (self.rounded(), Vector(self.centre));
            let mut peaks = near(centre, reach + self.most_extent).concat();
            peaks.dedup_by(|first, second| first.0 == second.0);
            // It may rest on a peak under each of its halves.
            for half in [-1.0, 1.0] {
                let approach = |&peak: &Point<'g>| {
                    let is_own = ((peak - centre).dot(Vector(self.axis)).side() * half).above(0.0);
                    rounded.approached_by(peak, is_own * 0.0).reversed().only_if(is_own)
                };
                approaches.extend(peaks.iter().map(approach).reduce(Approach::nearer));
            }
        }
        approaches
    }

    fn against_scenery(&self, scenery: &Scenery, reach: f32) -> Vec<Approach<'g>> {
        let mut approaches = self.approaches(|point, reach| scenery.walls.near(point, reach), false, reach);
        match &scenery.ground {
            None => {}
            Some(Ground::Plane(height)) => {
                let up = Vector::constant(self.radius.graph, [0.0, 1.0]);
                let above = |corner: Point<'g>| {
                    Approach::of_corner(corner, self.radius, corner.0[1] - *height, up, up.0[1])
                };
                approaches.extend(self.corners().into_iter().map(above));
            }
            Some(ground) => {
                let near = |point: Point<'g>, reach: f32| {
                    ground.corners_near(point.0[0], [-reach, reach]).array_windows().copied().collect()
                };
                approaches.extend(self.approaches(near, true, reach));
            }
        }
        approaches
    }

    fn against_shape(&self, other: &Self) -> Vec<Approach<'g>> {
        let (own, other) = (self.rounded(), other.rounded());
        let corners = own.corners().into_iter().map(|corner| other.approached_by(corner, own.radius));
        let theirs = other.corners().into_iter().filter(|_| own.form != Form::Ball);
        corners.chain(theirs.map(|corner| own.approached_by(corner, other.radius).reversed())).collect()
    }
}

/// Takes the shapes as they are in the world. A gap to the scenery is right as long as it is within `reach`.
pub(crate) fn contacts<'g>(shapes: &[Shape<Value<'g>>], scenery: &Scenery, reach: f32) -> Vec<Contact<'g>> {
    let mut contacts = Vec::new();
    for (shape, own) in shapes.iter().enumerate() {
        let mut add = |other: Option<usize>, approaches: Vec<Approach<'g>>| {
            contacts.extend(approaches.into_iter().map(|approach| Contact { shape, other, approach }));
        };
        if own.partners & SCENERY != 0 {
            add(None, own.against_scenery(scenery, reach));
        }
        for (index, other) in shapes[..shape].iter().enumerate().filter(|(_, other)| own.meets(other)) {
            add(Some(index), own.against_shape(other));
        }
    }
    contacts
}
