//! Names what expressions can read of a mechanism: its points, touches, forces of contact and rays.

use super::assembler::{Assembler, heading_of};
use super::builder::{Allowed, check_limit, check_spelling};
use crate::base::limits;
use crate::envs::description::located::Checked;
use crate::envs::description::{BodyFile, Place};
use crate::expression::{Unary, Value, Vector};
use crate::mechanism::collision::{TOUCH, contacts};
use crate::mechanism::rays::Ray;
use crate::mechanism::scenery::{Point, Scenery};
use crate::mechanism::tree::Motion;
use crate::rl::Ink;

/// A gap that is wider reads as this.
const WIDEST_GAP: f32 = 1.0;

/// A stroke for the artist, whose ends are NaN while there is nothing to show.
pub(super) type Mark<'g> = (Ink, [Point<'g>; 2]);
/// Each limb's, before a step and after it.
pub(super) type Motions<'g> = [Vec<Motion<Value<'g>>>; 2];

impl<'g> Assembler<'_, 'g> {
    pub fn name_points(&mut self, [before, after]: &Motions<'g>) -> Checked<()> {
        let mut points = Vec::new();
        for (body, BodyFile { name, .. }) in self.file.bodies.iter().enumerate() {
            let places = [("", Place::Centre), (".base", Place::Base), (".tip", Place::Tip)];
            points.extend(places.map(|(ending, place)| {
                (name.with(format!("{}{ending}", name.value)), body, name.with(place))
            }));
        }
        for point in &self.file.points {
            check_spelling(&point.name)?;
            let place = match &point.at.value {
                Place::Point(along, left) => format!("({along}, {left})"),
                named => format!("{named:?}"),
            };
            self.builder.meanings.insert(point.name.value.clone(), format!("{place} of {}", point.on.value));
            points.push((point.name.clone(), self.body(&point.on, "body")?, point.at.clone()));
        }
        for (name, body, place) in points {
            let offset = self.offset(Some(body), Some(&place))?;
            let parts = |motion: Motion<Value<'g>>| {
                let Motion { position: [x, y], velocity: [vx, vy], angle, spin, .. } = motion.at(offset);
                let angle = angle.apply(Unary::Wrap);
                [("x", x), ("y", y), ("vx", vx), ("vy", vy), ("angle", angle), ("spin", spin)]
            };
            for ((part, before), (_, after)) in parts(before[body]).into_iter().zip(parts(after[body])) {
                self.builder.declare(&name.with(format!("{}.{part}", name.value)), before, after)?;
            }
        }
        Ok(())
    }

    /// If anything can touch, each limb gets a row for its force, which follows the state among what a step gives.
    pub fn name_touches(&mut self, motions: &Motions<'g>, scenery: &Scenery) -> Checked<Vec<Mark<'g>>> {
        let (graph, tree) = (self.builder.graph, &self.tree);
        let found = |reach: f32| {
            motions.each_ref().map(|motions| contacts(&tree.placed_shapes(motions), scenery, reach))
        };
        let [near, within_gap] = [TOUCH, WIDEST_GAP].map(found);
        for (limb, BodyFile { name, shapes, .. }) in self.file.bodies.iter().enumerate() {
            let force = match tree.has_contacts() {
                true => {
                    [self.builder.add_row(graph.constant(0.0)), graph.given(2 * tree.coordinates() + limb)]
                }
                false => [graph.constant(0.0); 2],
            };
            let [near, gap] = [&near, &within_gap].map(|both| {
                both.each_ref().map(|contacts| {
                    let is_own = |shape: usize| tree.shapes[shape].limb == limb;
                    let own = contacts
                        .iter()
                        .filter(|contact| is_own(contact.shape) || contact.other.is_some_and(is_own));
                    own.fold(graph.constant(WIDEST_GAP), |gap, contact| gap.min(contact.approach.gap))
                })
            });
            let senses = [("force", force), ("gap", gap), ("touches", near.map(|gap| gap.below(TOUCH)))];
            for (part, [before, after]) in senses.into_iter().filter(|_| !shapes.is_empty()) {
                self.builder.declare(&name.with(format!("{}.{part}", name.value)), before, after)?;
            }
        }
        let hidden = Vector::constant(graph, [f32::NAN; 2]);
        let approaches = near[0].iter().map(|contact| contact.approach);
        Ok(approaches.map(|own| (Ink::Contact, [own.point.when(own.gap.below(TOUCH), hidden); 2])).collect())
    }

    pub fn name_rays(&mut self, motions: &Motions<'g>, scenery: &Scenery) -> Checked<Vec<Mark<'g>>> {
        let mut marks = Vec::new();
        for (index, file) in self.file.rays.iter().enumerate() {
            check_limit(&file.name, "rays", index + 1, limits::RAYS)?;
            check_spelling(&file.name)?;
            let limb = self.body(&file.on, "body")?;
            let offset = self.offset(Some(limb), file.at.as_ref())?;
            let heading = heading_of(file.direction.as_ref(), self.tree.limbs[limb].heading)?;
            let range = self.builder.constant(&file.range, "`range`", Allowed::Positive)?;
            let [(ray, before), (_, after)] = motions.each_ref().map(|motions| {
                let unturned = Vector::constant(self.builder.graph, heading).0;
                let direction =
                    if file.turns.unwrap_or(true) { motions[limb].turned(unturned) } else { unturned };
                let ray = Ray {
                    origin: Vector(motions[limb].at(offset).position),
                    direction: Vector(direction),
                    range,
                };
                let shapes = self.tree.placed_shapes(motions);
                let seen = shapes
                    .iter()
                    .zip(self.solids())
                    .filter(|(shape, is_solid)| *is_solid && self.are_loose(limb, shape.limb));
                let length = ray.cast(scenery, seen.map(|(shape, _)| shape));
                (ray, length)
            });
            self.builder.declare(&file.name, before, after)?;
            let meaning = format!("a ray of {range} at {:.0}°", heading.to_angle().to_degrees());
            self.builder.meanings.insert(file.name.value.clone(), meaning);
            marks.push((Ink::Ray, [ray.origin, ray.origin + ray.direction * before]));
        }
        Ok(marks)
    }
}
