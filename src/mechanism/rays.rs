//! How far a ray gets, as an expression.

use super::scenery::{Ground, Point, Scenery};
use super::shape::{Form, Shape};
use crate::expression::{Value, Vector};

pub(crate) struct Ray<'g> {
    pub origin: Point<'g>,
    /// A unit vector.
    pub direction: Point<'g>,
    pub range: f32,
}

impl<'g> Ray<'g> {
    /// The distance to the first thing that it meets, or else its range. The shapes are as they are in the world.
    pub fn cast<'a>(&self, scenery: &Scenery, shapes: impl Iterator<Item = &'a Shape<Value<'g>>>) -> Value<'g>
    where
        'g: 'a,
    {
        let mut length = self.origin.0[0].graph.constant(self.range);
        let mut segments = scenery.walls.near(self.origin, self.range);
        match &scenery.ground {
            None => {}
            Some(Ground::Plane(height)) => {
                length =
                    length.min((self.origin.0[1] - *height).max(0.0) / (-self.direction.0[1]).max(1e-20));
            }
            Some(ground) => {
                // A ray that does not turn needs only its own stretch, which all those to that side can share.
                let side = self.direction.0[0].as_constant().map(|x| f32::from(x >= 0.0));
                let span = side.map_or([-1.0, 1.0], |right| [right - 1.0, right]).map(|end| end * self.range);
                segments.extend(ground.corners_near(self.origin.0[0], span).array_windows());
            }
        }
        for shape in shapes {
            let corners = shape.corners();
            if shape.form != Form::Box {
                length = corners
                    .iter()
                    .fold(length, |length, &centre| self.to_circle(centre, shape.radius, length));
            }
            let side = Vector(shape.axis).perp() * shape.radius;
            match corners[..] {
                [first, second] => {
                    segments.extend([[first + side, second + side], [first - side, second - side]])
                }
                [a, b, c, d] => segments.extend([[a, b], [b, c], [c, d], [d, a]]),
                _ => {}
            }
        }
        let nearness = segments.into_iter().map(|ends| self.nearness(ends)).reduce(Value::max);
        nearness.map_or(length, |nearness| length.min(nearness.max(1e-20).recip()))
    }

    /// One over the distance to a segment, whose division all the rays from one origin share. It is not above 0 for a miss.
    fn nearness(&self, ends: [Point<'g>; 2]) -> Value<'g> {
        let [from, to] = ends.map(|end| end - self.origin);
        let [first, second] = [from, to].map(|end| self.direction.perp_dot(end));
        let area = from.perp_dot(to);
        (first * second).above(0.0).choose(0.0, (second - first) * (area / (area * area + 1e-30)))
    }

    fn to_circle(&self, centre: Point<'g>, radius: Value<'g>, otherwise: Value<'g>) -> Value<'g> {
        let offset = centre - self.origin;
        let aside = self.direction.perp_dot(offset);
        let half_chord = (radius * radius - aside * aside).max(0.0).sqrt();
        let ahead = self.direction.dot(offset);
        let is_hit = half_chord.above(0.0) * (ahead + half_chord).above(0.0);
        is_hit.choose((ahead - half_chord).clamp(0.0, otherwise), otherwise)
    }
}
