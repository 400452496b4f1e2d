//! M(q) and the forces of motion and gravity, by the composite-body and Newton–Euler recursions (Featherstone, 2008).
//!
//! Spatial vectors are in the world's axes, about a limb's first hinge, so that they keep their digits far from the origin.

use std::array::from_fn;
use std::ops::Add;

use bevy::math::{Mat3, Vec3};

use super::links::{Body, Link, Links, Matrix, Triple};
use super::tracer::Tracer;
use crate::expression::{Graph, Value, Vector};
use crate::mechanism::tree::Number;

/// A motion, or a force with its moment.
#[derive(Clone, Copy)]
pub(super) struct Spatial<'g> {
    linear: Triple<'g>,
    angular: Triple<'g>,
}

impl<'g> Spatial<'g> {
    fn scaled(self, factor: Value<'g>) -> Self {
        Self { linear: self.linear * factor, angular: self.angular * factor }
    }

    fn dot(self, other: Self) -> Value<'g> {
        self.linear.dot(other.linear) + self.angular.dot(other.angular)
    }

    /// The rate of change of a motion that this one carries along.
    fn carrying_motion(self, motion: Self) -> Self {
        let linear = self.angular.cross(motion.linear) + self.linear.cross(motion.angular);
        Self { linear, angular: self.angular.cross(motion.angular) }
    }

    fn carrying_momentum(self, momentum: Self) -> Self {
        let angular = self.angular.cross(momentum.angular) + self.linear.cross(momentum.linear);
        Self { linear: self.angular.cross(momentum.linear), angular }
    }
}

impl Add for Spatial<'_> {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self { linear: self.linear + other.linear, angular: self.angular + other.angular }
    }
}

#[derive(Clone, Copy)]
struct Inertia<'g> {
    mass: Value<'g>,
    first_moment: Triple<'g>,
    second_moment: Matrix<'g>,
}

impl<'g> Inertia<'g> {
    fn momentum(&self, motion: Spatial<'g>) -> Spatial<'g> {
        Spatial {
            linear: motion.linear * self.mass + motion.angular.cross(self.first_moment),
            angular: times(self.second_moment, motion.angular) + self.first_moment.cross(motion.linear),
        }
    }
}

impl Add for Inertia<'_> {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            mass: self.mass + other.mass,
            first_moment: self.first_moment + other.first_moment,
            second_moment: from_fn(|row| self.second_moment[row] + other.second_moment[row]),
        }
    }
}

fn times<'g>(matrix: Matrix<'g>, vector: Triple<'g>) -> Triple<'g> {
    Vector(matrix.map(|row| row.dot(vector)))
}

/// The first times the transpose of the second.
fn times_transposed<'g>(first: Matrix<'g>, second: Matrix<'g>) -> Matrix<'g> {
    first.map(|row| times(second, row))
}

fn constant(graph: &Graph, matrix: Mat3) -> Matrix<'_> {
    from_fn(|row| Vector::constant(graph, matrix.row(row)))
}

/// Where a link is, and how it moves.
#[derive(Clone, Copy)]
pub(super) struct Frame<'g> {
    rotation: Matrix<'g>,
    /// The point in the world that its spatial vectors are about, and its origin from there.
    reference: Triple<'g>,
    origin: Triple<'g>,
    has_hinge: bool,
    /// Its motion for a unit rate of its own coordinate.
    axis: Spatial<'g>,
    velocity: Spatial<'g>,
    /// While no rate changes. The world's is against gravity.
    acceleration: Spatial<'g>,
}

impl<'g> Frame<'g> {
    fn world(gravity: Triple<'g>) -> Self {
        let zero = gravity * 0.0;
        let still = Spatial { linear: zero, angular: zero };
        Self {
            rotation: constant(zero.0[0].graph, Mat3::IDENTITY),
            reference: zero,
            origin: zero,
            has_hinge: false,
            axis: still,
            velocity: still,
            acceleration: Spatial { linear: -gravity, angular: zero },
        }
    }

    fn child(&self, link: &Link<'g>, position: Value<'g>, rate: Value<'g>) -> Self {
        let direction = self.turned(Vector::constant(position.graph, link.axis));
        let zero = direction * 0.0;
        let place =
            self.origin + self.turned(link.mount) + if link.slides { direction * position } else { zero };
        let (reference, origin) =
            if self.has_hinge { (self.reference, place) } else { (self.reference + place, zero) };
        let (rotation, axis) = if link.slides {
            (self.rotation, Spatial { linear: direction, angular: zero })
        } else {
            let rotation = times_transposed(self.rotation, turning_back(link.axis, position));
            (rotation, Spatial { linear: origin.cross(direction), angular: direction })
        };
        Self {
            rotation,
            reference,
            origin,
            has_hinge: self.has_hinge || !link.slides,
            axis,
            velocity: self.velocity + axis.scaled(rate),
            acceleration: self.acceleration + self.velocity.carrying_motion(axis).scaled(rate),
        }
    }

    pub fn turned(&self, offset: Triple<'g>) -> Triple<'g> {
        times(self.rotation, offset)
    }

    /// Where the point at this offset from its origin is in the world.
    pub fn point(&self, offset: Triple<'g>) -> Triple<'g> {
        self.reference + (self.origin + self.turned(offset))
    }

    fn inertia_of(&self, body: &Body<'g>) -> Inertia<'g> {
        let centre = self.origin + self.turned(body.centre);
        let own = times_transposed(times_transposed(self.rotation, body.inertia), self.rotation);
        let unit = constant(body.mass.graph, Mat3::IDENTITY);
        let moved = |row: usize| (unit[row] * centre.dot(centre) - centre * centre.0[row]) * body.mass;
        Inertia {
            mass: body.mass,
            first_moment: centre * body.mass,
            second_moment: from_fn(|row| own[row] + moved(row)),
        }
    }

    pub fn kept(&self, tracer: &mut Tracer<'g>) -> Self {
        let [linear, angular, reference] = [self.axis.linear, self.axis.angular, self.reference]
            .map(|part| part.map(|value| tracer.keep(value)));
        Self { axis: Spatial { linear, angular }, reference, ..*self }
    }
}

/// The inverse of a rotation about an axis, by Rodrigues's formula.
fn turning_back(axis: Vec3, angle: Value) -> Matrix {
    let (sin, cos) = angle.sin_cos();
    let along = Mat3::from_cols(axis * axis.x, axis * axis.y, axis * axis.z);
    let round = Mat3::from_cols(axis.cross(Vec3::X), axis.cross(Vec3::Y), axis.cross(Vec3::Z));
    let [along, across, round] =
        [along, Mat3::IDENTITY - along, round].map(|part| constant(angle.graph, part));
    from_fn(|row| along[row] + across[row] * cos - round[row] * sin)
}

impl<'g> Links<'g> {
    pub fn frames(&self, positions: &[Value<'g>], rates: &[Value<'g>]) -> Vec<Frame<'g>> {
        let mut frames = Vec::new();
        for (index, link) in self.links.iter().enumerate() {
            frames.push(self.frame(&frames, link.parent).child(link, positions[index], rates[index]));
        }
        frames
    }

    pub fn frame(&self, frames: &[Frame<'g>], link: Option<usize>) -> Frame<'g> {
        link.map_or_else(|| Frame::world(self.gravity), |link| frames[link])
    }

    /// The lower half of M, and the force along each coordinate that keeps its rate as it is.
    pub fn masses_and_biases(&self, frames: &[Frame<'g>]) -> (Vec<Vec<Value<'g>>>, Vec<Value<'g>>) {
        let world = Frame::world(self.gravity);
        let zero = world.origin.0[0];
        let none = Inertia { mass: zero, first_moment: world.origin, second_moment: [world.origin; 3] };
        let mut carried = vec![(none, world.axis); frames.len()];
        for (body, link) in self.bodies.iter().filter_map(|body| Some((body, body.link?))) {
            let Frame { velocity, acceleration, .. } = frames[link];
            let inertia = frames[link].inertia_of(body);
            let force =
                inertia.momentum(acceleration) + velocity.carrying_momentum(inertia.momentum(velocity));
            carried[link] = (carried[link].0 + inertia, carried[link].1 + force);
        }
        let mut masses: Vec<Vec<Value>> = (1..=frames.len()).map(|count| vec![zero; count]).collect();
        let mut biases = vec![zero; frames.len()];
        for (index, link) in self.links.iter().enumerate().rev() {
            let (inertia, force) = carried[index];
            let momentum = inertia.momentum(frames[index].axis);
            for above in self.lineage(Some(index)) {
                masses[index][above] = frames[above].axis.dot(momentum);
            }
            masses[index][index] = masses[index][index] + link.armature;
            biases[index] = frames[index].axis.dot(force);
            if let Some(parent) = link.parent {
                carried[parent] = (carried[parent].0 + inertia, carried[parent].1 + force);
            }
        }
        (masses, biases)
    }

    /// For a unit rate of each coordinate, the speed along a direction of a point in the world that a link carries.
    pub fn jacobian(
        &self,
        frames: &[Frame<'g>],
        link: Option<usize>,
        point: Triple<'g>,
        direction: Triple<'g>,
    ) -> Vec<Value<'g>> {
        let lever = point - self.frame(frames, link).reference;
        let force = Spatial { linear: direction, angular: lever.cross(direction) };
        let mut row = vec![point.0[0] * 0.0; frames.len()];
        self.lineage(link).for_each(|above| row[above] = frames[above].axis.dot(force));
        row
    }
}

/// L of M = Lᵀ L, with its diagonal inverted. Taken from the leaves up, it is as sparse as M.
pub(super) struct Cholesky<'g>(Vec<Vec<Value<'g>>>);

impl<'g> Cholesky<'g> {
    pub fn of(mut lower: Vec<Vec<Value<'g>>>) -> Self {
        for own in (0..lower.len()).rev() {
            let inverse = lower[own][own].sqrt().recip();
            let row: Vec<Value> = lower[own][..own].iter().map(|&entry| entry * inverse).collect();
            for (above, &entry) in row.iter().enumerate() {
                lower[above].iter_mut().zip(&row).for_each(|(rest, &other)| *rest = *rest - entry * other);
            }
            lower[own] = row.into_iter().chain([inverse]).collect();
        }
        Self(lower)
    }

    /// L⁻ᵀ times impulses. In those coordinates the mass matrix is the identity.
    pub fn whiten(&self, mut impulses: Vec<Value<'g>>) -> Vec<Value<'g>> {
        for (own, row) in self.0.iter().enumerate().rev() {
            impulses[own] = impulses[own] * row[own];
            (0..own).for_each(|above| impulses[above] = impulses[above] - row[above] * impulses[own]);
        }
        impulses
    }

    /// The rates that whitened impulses bring about.
    pub fn rates(&self, mut whitened: Vec<Value<'g>>) -> Vec<Value<'g>> {
        for (own, row) in self.0.iter().enumerate() {
            whitened[own] =
                (0..own).fold(whitened[own], |rest, above| rest - row[above] * whitened[above]) * row[own];
        }
        whitened
    }

    pub fn kept(&self, tracer: &mut Tracer<'g>) -> Self {
        Self(self.0.iter().map(|row| tracer.keep_all(row)).collect())
    }
}

pub(super) fn dot<'g>(first: &[Value<'g>], second: &[Value<'g>]) -> Value<'g> {
    first[0].graph.sum(first.iter().zip(second).map(|(&first, &second)| first * second))
}

#[cfg(test)]
mod tests {
    use bevy::math::{DMat3, DQuat, DVec3};

    use super::*;
    use crate::base::Random;

    const PARENTS: [Option<usize>; 6] = [None, Some(0), Some(1), Some(1), Some(3), Some(4)];
    const SLIDES: [bool; 6] = [true, false, false, false, true, false];
    const SMALL: f64 = 1e-4;

    /// For each link: its mount, its axis, its body's centre, and that body's principal moments. Each body weighs 2 kg.
    type Numbers = [[Vec3; 4]; 6];

    fn poses(numbers: &Numbers, positions: [f64; 6]) -> Vec<(DVec3, DQuat)> {
        let mut frames: Vec<(DVec3, DQuat)> = Vec::new();
        for (index, [mount, axis, ..]) in numbers.map(|own| own.map(Vec3::as_dvec3)).into_iter().enumerate() {
            let (origin, turn) =
                PARENTS[index].map_or((DVec3::ZERO, DQuat::IDENTITY), |parent| frames[parent]);
            frames.push(match SLIDES[index] {
                true => (origin + turn * (mount + positions[index] * axis), turn),
                false => (origin + turn * mount, turn * DQuat::from_scaled_axis(positions[index] * axis)),
            });
        }
        frames
            .iter()
            .zip(numbers)
            .map(|(&(origin, turn), own)| (origin + turn * own[2].as_dvec3(), turn))
            .collect()
    }

    /// Each body's velocity and spin, by finite differences.
    fn speeds(numbers: &Numbers, positions: [f64; 6], rates: [f64; 6]) -> Vec<[DVec3; 2]> {
        let [before, after] =
            [-SMALL, SMALL].map(|by| poses(numbers, from_fn(|own| positions[own] + by * rates[own])));
        let change = |(before, after): (&(DVec3, DQuat), &(DVec3, DQuat))| {
            [after.0 - before.0, 2.0 * (after.1 * before.1.inverse()).xyz()]
                .map(|change| change / (2.0 * SMALL))
        };
        before.iter().zip(&after).map(change).collect()
    }

    #[test]
    fn a_tree_in_space_follows_d_alemberts_principle() {
        let mut random = Random::new(0);
        let mut draw = || Vec3::from(from_fn(|_| random.between(-1.0, 1.0)));
        let numbers: Numbers = from_fn(|_| [draw(), draw().normalize(), draw(), draw().abs()]);
        let [positions, rates]: [[f64; 6]; 2] = from_fn(|_| from_fn(|_| 2.0 * f64::from(draw().x)));

        let graph = Graph::default();
        let triple = |vector: Vec3| Vector::constant(&graph, vector);
        let mut links = Links { gravity: triple(Vec3::NEG_Z), links: Vec::new(), bodies: Vec::new() };
        for (index, [mount, axis, centre, moments]) in numbers.into_iter().enumerate() {
            let (parent, slides, armature) = (PARENTS[index], SLIDES[index], graph.constant(0.0));
            links.links.push(Link { parent, mount: triple(mount), axis, slides, armature });
            let inertia = constant(&graph, Mat3::from_diagonal(moments));
            links.bodies.push(Body {
                link: Some(index),
                centre: triple(centre),
                mass: graph.constant(2.0),
                inertia,
            });
        }
        let state = [positions, rates].map(|own| own.map(|number| graph.constant(number as f32)));
        let (masses, biases) = links.masses_and_biases(&links.frames(&state[0], &state[1]));

        let momenta = |time: f64, of: [f64; 6]| -> Vec<[DVec3; 2]> {
            let positions = from_fn(|own| positions[own] + time * rates[own]);
            let bodies =
                speeds(&numbers, positions, of).into_iter().zip(poses(&numbers, positions)).zip(&numbers);
            let momentum =
                |(([velocity, spin], (_, turn)), own): (([DVec3; 2], (DVec3, DQuat)), &[Vec3; 4])| {
                    [
                        2.0 * velocity,
                        turn * (DMat3::from_diagonal(own[3].as_dvec3()) * (turn.inverse() * spin)),
                    ]
                };
            bodies.map(momentum).collect()
        };
        let unit = |coordinate: usize| from_fn(|own| f64::from(own == coordinate));
        for row in 0..6 {
            let jacobian = speeds(&numbers, positions, unit(row));
            let along = |loads: Vec<[DVec3; 2]>| -> f64 {
                jacobian.iter().zip(loads).map(|(own, load)| own[0].dot(load[0]) + own[1].dot(load[1])).sum()
            };
            let weight = along(vec![[2.0 * DVec3::Z, DVec3::ZERO]; 6]);
            let bias =
                (along(momenta(SMALL, rates)) - along(momenta(-SMALL, rates))) / (2.0 * SMALL) + weight;
            let entries = (0..=row).map(|column| (masses[row][column], along(momenta(0.0, unit(column)))));
            for (found, expected) in entries.chain([(biases[row], bias)]) {
                let found = f64::from(found.as_constant().unwrap());
                assert!((found - expected).abs() < 1e-3, "row {row}: {found} should be {expected}");
            }
        }
    }
}
