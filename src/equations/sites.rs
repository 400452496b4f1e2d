//! Where a scene's constraints are: found in every step, and set up only where some lane is near.

use std::f32::consts::TAU;

use bevy::math::Vec3;

use super::constraints::{Constraint, Solver, Unilateral};
use super::dynamics::{Cholesky, Frame, dot};
use super::laws::Softness;
use super::links::Links;
use super::tracer::{Tracer, Variable};
use crate::expression::{Value, Vector};
use crate::mechanism::collision::{Approach, Contact, TOUCH, contacts};
use crate::mechanism::described::{CONTACT_SPRING, Described, FASTEST_PUSH_OUT, Mujoco};
use crate::mechanism::limits::CONTACT;
use crate::mechanism::shape::Shape;
use crate::mechanism::tree::Tree;

pub(super) enum Site<'g> {
    Friction {
        coordinate: usize,
        most: Value<'g>,
    },
    /// `inwards` is 1 at the lower limit, and −1 at the upper.
    Limit {
        coordinate: usize,
        gap: Value<'g>,
        inwards: Value<'g>,
        /// Whether it would be there by the step's end. It then stops whole, so that no tick ends on half a stop.
        arrives: Value<'g>,
    },
    Contact(Contact<'g>),
}

pub(super) struct Sites<'a, 'g> {
    pub described: &'a Described,
    pub tree: &'a Tree<Value<'g>>,
    pub links: &'a Links<'g>,
    /// The typical mechanism, whose numbers are constants.
    pub typical: Links<'g>,
    pub is_soft: Value<'g>,
    pub seconds: f32,
}

impl<'g> Sites<'_, 'g> {
    /// Each comes with whether it may act in this step. The rates are those foreseen for its end.
    pub fn find(
        &self,
        tracer: &mut Tracer<'g>,
        frames: &[Frame<'g>],
        state: [&[Value<'g>]; 2],
    ) -> Vec<(Site<'g>, Variable<'g>)> {
        let [positions, rates] = state;
        let mut sites = Vec::new();
        for limb in self.tree.limbs.iter().filter(|limb| !limb.friction.is_zero()) {
            sites.push((
                Site::Friction { coordinate: limb.coordinate, most: limb.friction },
                limb.friction.above(0.0),
            ));
        }
        for (coordinate, [low, high]) in self.tree.limits() {
            let position = positions[coordinate];
            let gap = (position - low).min(-position + high);
            let inwards = (-position + low.midpoint(high)).side();
            let approach = (rates[coordinate] * inwards).min(0.0) * -self.seconds;
            let is_near = gap.below(self.is_soft.choose(0.0, approach * 2.0 + TOUCH));
            let arrives = tracer.keep(gap.below(approach * 0.5 + (high - low) * CONTACT));
            sites.push((Site::Limit { coordinate, gap: tracer.keep(gap), inwards, arrives }, is_near));
        }
        let margin = self.described.mujoco.map_or(0.0, |mujoco| mujoco.margin);
        for mut contact in contacts(&self.placed_shapes(frames), &self.described.scenery, TOUCH.max(margin)) {
            let Approach { gap, normal, point, .. } = &mut contact.approach;
            let is_near = gap.below(self.is_soft.choose(margin, TOUCH));
            *gap = tracer.keep(*gap);
            [*normal, *point] = [*normal, *point].map(|vector| vector.map(|part| tracer.keep(part)));
            sites.push((Site::Contact(contact), is_near));
        }
        let with_cell = |(site, is_near)| {
            let near = tracer.variable();
            tracer.set(near, is_near);
            (site, near)
        };
        sites.into_iter().map(with_cell).collect()
    }

    fn placed_shapes(&self, frames: &[Frame<'g>]) -> Vec<Shape<Value<'g>>> {
        let placed = |shape: &Shape<Value<'g>>| {
            let body = &self.links.bodies[shape.limb];
            let frame = self.links.frame(frames, body.link);
            let centre = frame.point(body.centre + Vector(shape.centre).in_space()).in_plane().0;
            Shape { centre, axis: frame.turned(Vector(shape.axis).in_space()).in_plane().0, ..*shape }
        };
        self.tree.shapes.iter().map(placed).collect()
    }

    /// Traces the stages of each. `felt` has each limb's sum of normal impulses.
    pub fn constrain(
        &self,
        tracer: &mut Tracer<'g>,
        sites: Vec<(Site<'g>, Variable<'g>)>,
        (solver, frames): (&Solver<'_, 'g>, &[Frame<'g>]),
        felt: &[Variable<'g>],
    ) -> Vec<Constraint> {
        let (graph, count) = (tracer.graph, frames.len());
        let zero = graph.constant(0.0);
        let unit = |coordinate: usize, size: Value<'g>| {
            (0..count).map(|own| size * f32::from(own == coordinate)).collect()
        };
        let at_zero = self.typical.frames(&vec![zero; count], &vec![zero; count]);
        let masses = Cholesky::of(self.typical.masses_and_biases(&at_zero).0);
        let mobility = |row: Vec<Value<'g>>| {
            let whitened = masses.whiten(row);
            dot(&whitened, &whitened).as_constant().unwrap_or(0.0)
        };
        let weight_of = |limb: usize| {
            let body = &self.typical.bodies[limb];
            let centre = self.typical.frame(&at_zero, body.link).point(body.centre);
            let along = |axis: Vec3| {
                self.typical.jacobian(&at_zero, body.link, centre, Vector::constant(graph, axis))
            };
            Vec3::AXES.into_iter().map(along).map(mobility).sum::<f32>() / 3.0
        };
        let constrain = |(site, near): (Site<'g>, Variable<'g>)| {
            let own = match site {
                Site::Friction { coordinate, most } => {
                    return solver.dry_friction(tracer, near, unit(coordinate, zero + 1.0), most);
                }
                Site::Limit { coordinate, gap, inwards, arrives } => Unilateral {
                    near,
                    // The step has only its second half left to close the gap in.
                    gap: arrives.choose(gap.min(0.0), gap * 2.0),
                    jacobian: vec![unit(coordinate, inwards)],
                    friction: zero,
                    bounce: zero,
                    push_out: arrives * gap * -self.seconds.recip(),
                    softness: self.described.mujoco.map(|Mujoco { solimplimit, timeconst, .. }| {
                        let weight = mobility(unit(coordinate, zero + 1.0));
                        Softness { solimp: solimplimit, timeconst, margin: 0.0, weight }
                    }),
                    felt_by: Vec::new(),
                },
                Site::Contact(contact) => self.contact(near, &contact, (frames, felt), weight_of),
            };
            solver.unilateral(tracer, own)
        };
        sites.into_iter().map(constrain).collect()
    }

    fn contact(
        &self,
        near: Variable<'g>,
        contact: &Contact<'g>,
        (frames, felt): (&[Frame<'g>], &[Variable<'g>]),
        weight_of: impl Fn(usize) -> f32,
    ) -> Unilateral<'g> {
        let Approach { gap, normal, point, .. } = contact.approach;
        let shapes = || {
            [Some(contact.shape), contact.other].into_iter().flatten().map(|shape| &self.tree.shapes[shape])
        };
        let larger =
            |of: fn(&Shape<Value<'g>>) -> Value<'g>| shapes().map(of).reduce(Value::max).unwrap_or(gap);
        let friction = larger(|shape| shape.friction);
        let row = |direction: Vector<'g, 2>| {
            let rows = shapes().map(|shape| {
                self.links.jacobian(
                    frames,
                    self.links.bodies[shape.limb].link,
                    point.in_space(),
                    direction.in_space(),
                )
            });
            rows.reduce(|own, other| own.into_iter().zip(other).map(|(own, other)| own - other).collect())
                .unwrap_or_default()
        };
        let [frequency, damping_ratio] = CONTACT_SPRING;
        let recovery = (self.seconds + 2.0 * damping_ratio / (TAU * frequency)).recip();
        Unilateral {
            near,
            gap,
            jacobian: [normal]
                .into_iter()
                .chain((!friction.is_zero()).then(|| normal.perp()))
                .map(row)
                .collect(),
            friction,
            bounce: larger(|shape| shape.bounce),
            push_out: (gap * -recovery).clamp(0.0, FASTEST_PUSH_OUT),
            softness: self.described.mujoco.map(|Mujoco { solimp, timeconst, margin, .. }| Softness {
                solimp,
                timeconst,
                margin,
                weight: shapes().map(|shape| weight_of(shape.limb)).sum(),
            }),
            felt_by: shapes().map(|shape| felt[shape.limb]).collect(),
        }
    }
}
