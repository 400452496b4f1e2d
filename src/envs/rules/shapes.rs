//! Reads a scene's shapes, what they weigh, and what each can touch.

use super::assembler::{Assembler, Rod, heading_of};
use super::builder::{Allowed, check_limit, refuse};
use crate::base::limits;
use crate::envs::description::contacts::ShapeFile;
use crate::envs::description::located::Checked;
use crate::envs::description::{BodyFile, Name, Place};
use crate::expression::{Value, Vector};
use crate::mechanism::scenery::Point;
use crate::mechanism::shape::{Form, SCENERY, Shape};
use crate::mechanism::solid::Solid;

/// That of water, in kg/m³.
const DENSITY: f32 = 1_000.0;
const FRICTION: f32 = 1.0;
/// In `apart` it stands for the walls too.
const GROUND: &str = "ground";

/// A body's shapes together.
pub(super) struct Bulk<'g> {
    pub mass: Value<'g>,
    /// From the body's base.
    pub centre: Point<'g>,
    /// Their inertia about that, for each unit of mass.
    pub gyration: Value<'g>,
}

/// A shape's volume and its moment of inertia. A box is as deep as its shorter side.
fn volume_and_moment<'g>(shape: &Shape<Value<'g>>) -> [Value<'g>; 2] {
    let [along, across] = shape.half;
    if shape.form == Form::Box {
        let volume = along * across * along.min(across) * 8.0;
        return [volume, volume * (along * along + across * across) * (1.0 / 3.0)];
    }
    let Solid { volume, moments } = Solid::capsule(shape.radius, along);
    [volume, moments[1]]
}

impl<'g> Assembler<'_, 'g> {
    /// Their centres are still from the body's base.
    pub fn add_shapes(&mut self, body: &BodyFile, rod: Rod<'g>) -> Checked<Option<Bulk<'g>>> {
        check_limit(
            &body.name,
            "shapes in a mechanism",
            self.tree.shapes.len() + body.shapes.len(),
            limits::SHAPES,
        )?;
        let graph = self.builder.graph;
        let mut parts = Vec::new();
        for (index, file) in body.shapes.iter().enumerate() {
            let owner = body.name.with(format!("{}.shape{}", body.name.value, index + 1));
            let shape = self.shape(file, &owner, rod)?;
            let density =
                self.number(&format!("{}.density", owner.value), file.density.as_ref(), Allowed::Positive)?;
            let [mass, moment] =
                volume_and_moment(&shape).map(|part| part * density.unwrap_or(graph.constant(DENSITY)));
            parts.push((mass, moment, Vector(shape.centre)));
            self.tree.shapes.push(shape);
        }
        let mass = graph.sum(parts.iter().map(|part| part.0));
        let centre =
            parts.iter().map(|&(own, _, centre)| centre * (own / mass)).reduce(|sum, part| sum + part);
        Ok(centre.map(|centre| {
            let moments =
                parts.iter().map(|&(mass, moment, own)| moment + mass * (own - centre).dot(own - centre));
            Bulk { mass, centre, gyration: graph.sum(moments) / mass }
        }))
    }

    fn shape(&mut self, file: &ShapeFile, owner: &Name, rod: Rod<'g>) -> Checked<Shape<Value<'g>>> {
        let zero = self.builder.graph.constant(0.0);
        let mut number = |field: &str, amount, allowed, usual: f32| {
            self.number(&format!("{}.{field}", owner.value), amount, allowed)
                .map(|given| given.unwrap_or(zero + usual))
        };
        let radius = number("radius", file.ball.as_ref().or(file.capsule.as_ref()), Allowed::Positive, 0.0)?;
        let length = number("length", file.sides.as_ref().map(|sides| &sides.0), Allowed::Positive, 0.0)?;
        let width = number("width", file.sides.as_ref().map(|sides| &sides.1), Allowed::Positive, 0.0)?;
        let friction = number("friction", file.friction.as_ref(), Allowed::NotNegative, FRICTION)?;
        let bounce = number("bounce", file.bounce.as_ref(), Allowed::Within([0.0, 1.0]), 0.0)?;
        let form = match (&file.ball, &file.capsule, &file.sides) {
            (Some(_), None, None) => Form::Ball,
            (None, Some(_), None) => Form::Capsule,
            (None, None, Some(_)) => Form::Box,
            _ => return Err(owner.mistake("a shape needs exactly one of `ball`, `capsule` and `box`")),
        };
        if form != Form::Box {
            refuse(&file.direction, "direction", "is for a box")?;
        }
        let (centre, axis, half) = if form == Form::Capsule {
            refuse(&file.at, "at", "is for a ball or a box; a capsule has `from` and `to`")?;
            let from = self.place_on(rod, file.from.as_ref().unwrap_or(&owner.with(Place::Base)))?;
            let to = self.place_on(rod, file.to.as_ref().unwrap_or(&owner.with(Place::Tip)))?;
            let length = (to - from).length();
            let what = format!("the length of the capsule `{}`, from `from` to `to`,", owner.value);
            self.builder.demand(owner, &what, length, Allowed::Positive);
            ((from + to) * 0.5, (to - from) * length.recip(), [length * 0.5, zero])
        } else {
            [(&file.from, "from"), (&file.to, "to")]
                .into_iter()
                .try_for_each(|(end, name)| refuse(end, name, "is for a capsule"))?;
            let centre = self.place_on(rod, file.at.as_ref().unwrap_or(&owner.with(Place::Centre)))?;
            let axis = Vector::constant(zero.graph, heading_of(file.direction.as_ref(), rod.heading)?);
            (centre, axis, [length * 0.5, width * 0.5])
        };
        Ok(Shape {
            limb: self.tree.limbs.len(),
            form,
            centre: centre.0,
            axis: axis.0,
            half,
            radius,
            friction,
            bounce,
            partners: 0,
            most_radius: self.builder.largest(radius)?,
            most_extent: self.builder.largest(radius + Vector(half).length())?,
        })
    }

    /// For each shape, whether it stops others and rays.
    pub fn solids(&self) -> Vec<bool> {
        self.file
            .bodies
            .iter()
            .flat_map(|body| &body.shapes)
            .map(|shape| shape.solid.unwrap_or(true))
            .collect()
    }

    /// Whether no joints lead from one limb to the other.
    pub fn are_loose(&self, first: usize, second: usize) -> bool {
        self.tree.lineage(first).last() != self.tree.lineage(second).last()
    }

    pub fn find_partners(&mut self) -> Checked<()> {
        let (tree, solids) = (&self.tree, self.solids());
        let solid_shapes = || tree.shapes.iter().zip(&solids).filter(|(_, is_solid)| **is_solid);
        let has_scenery = self.file.ground.is_some() || !self.file.walls.is_empty();
        // The limb that it moves as one with, unless that is the world.
        let mover = |limb: usize| tree.lineage(limb).find(|&limb| tree.limbs[limb].kind.coordinates() > 0);
        let mut partners = vec![0; tree.limbs.len()];
        for (limb, own) in partners.iter_mut().enumerate() {
            let others = solid_shapes().map(|(shape, _)| shape.limb);
            others
                .filter(|&other| self.are_loose(limb, other) && mover(limb) != mover(other))
                .for_each(|other| *own |= 1 << other);
            *own |= SCENERY * u32::from(has_scenery && mover(limb).is_some());
        }
        let with_shapes = |name: &Name| {
            let limb = self.body(name, "body")?;
            name.ensure(
                solid_shapes().any(|(shape, _)| shape.limb == limb),
                format!("`{}` has no solid shape", name.value),
            )?;
            Checked::Ok(limb)
        };
        for (first, second) in &self.file.touching {
            let [own, other] = [with_shapes(first)?, with_shapes(second)?];
            first.ensure(mover(own) != mover(other), "these two move as one, and so cannot touch")?;
            partners[own] |= 1 << other;
            partners[other] |= 1 << own;
        }
        for (first, second) in &self.file.apart {
            let [first, second] = if first.value == GROUND { [second, first] } else { [first, second] };
            let own = with_shapes(first)?;
            if second.value == GROUND && self.body(second, "").is_err() {
                partners[own] &= !SCENERY;
            } else {
                let other = with_shapes(second)?;
                partners[own] &= !(1 << other);
                partners[other] &= !(1 << own);
            }
        }
        for (shape, is_solid) in self.tree.shapes.iter_mut().zip(solids) {
            shape.partners = if is_solid { partners[shape.limb] } else { 0 };
        }
        Ok(())
    }
}
