//! A model's geoms: what they weigh, which of them can touch, and their shapes in the plane.

use std::collections::BTreeMap;

use mjcf_rs::Pose;
use mjcf_rs::body::{Geom, GeomType};
use mjcf_rs::glam::{DQuat, DVec3};

use super::plane::{ALIGNED, Flat};
use super::text::{Names, direction, length, number, point, refusal};
use crate::base::Result;
use crate::mechanism::solid::Solid;

/// A geom as it lies in the world. Its own axis is z.
pub(super) struct Placed<'m> {
    pub body: usize,
    pub geom: &'m Geom,
    pub pose: Pose,
    /// Its radius and half its length, or else its three half sizes.
    size: DVec3,
}

impl<'m> Placed<'m> {
    fn new(flat: &Flat, body: usize, geom: &'m Geom) -> Self {
        let (mut pose, mut size) = (geom.pose, DVec3::from(geom.size));
        if let Some(ends) = geom.fromto {
            let [from, to] = [&ends[..3], &ends[3..]].map(DVec3::from_slice);
            pose = Pose::from_parts(
                from.midpoint(to),
                DQuat::from_rotation_arc(DVec3::Z, (to - from).normalize_or(DVec3::Z)),
            );
            let half = 0.5 * from.distance(to);
            size = if matches!(geom.type_, GeomType::Box | GeomType::Ellipsoid) {
                size.with_y(size.x).with_z(half)
            } else {
                size.with_y(half)
            };
        }
        Self { body, geom, pose: flat.poses[body] * pose, size }
    }

    fn label(&self) -> String {
        let name = self.geom.name.as_ref().map(|name| format!(" {name:?}"));
        format!("the {:?}", self.geom.type_).to_lowercase() + &name.unwrap_or_default()
    }

    fn axis(&self) -> DVec3 {
        self.pose.rotation * DVec3::Z
    }

    /// Its mass, and its moments of inertia about its own axes.
    pub fn weigh(&self) -> Result<(f64, DVec3)> {
        let DVec3 { x, y, z } = self.size;
        let round = |Solid { volume, moments: [along, across] }: Solid<f32>| {
            (volume.into(), DVec3::new(across.into(), across.into(), along.into()))
        };
        let spread = DVec3::new(y * y + z * z, x * x + z * z, x * x + y * y);
        let (volume, moments) = match self.geom.type_ {
            _ if self.geom.mass.or(self.geom.density) == Some(0.0) => return Ok((0.0, DVec3::ZERO)),
            GeomType::Sphere => round(Solid::capsule(x as f32, 0.0)),
            GeomType::Capsule => round(Solid::capsule(x as f32, y as f32)),
            GeomType::Cylinder => round(Solid::cylinder(x as f32, y as f32)),
            GeomType::Box => (8.0 * x * y * z, spread * 8.0 * x * y * z / 3.0),
            GeomType::Ellipsoid => {
                let volume = 4.0 * std::f64::consts::FRAC_PI_3 * x * y * z;
                (volume, spread * volume / 5.0)
            }
            _ => return Err(refusal(format!("the mass of {}; give its body an <inertial>", self.label()))),
        };
        let density = self.geom.mass.map_or(self.geom.density.unwrap_or(1_000.0), |mass| mass / volume);
        Ok((density * volume, density * moments))
    }

    /// The fields of the shape that it is in the plane, if it is one.
    fn outline(&self, flat: &Flat) -> Option<String> {
        let at = |offset: f64| point(flat.on_body(self.body, self.pose.translation + offset * self.axis()));
        let is_end_on = |axis: DVec3| axis.cross(flat.normal).length() < ALIGNED;
        let radius = number(self.size.x);
        match self.geom.type_ {
            GeomType::Sphere => Some(format!("ball: {radius}, at: {}", at(0.0))),
            GeomType::Capsule | GeomType::Cylinder if is_end_on(self.axis()) => {
                Some(format!("ball: {radius}, at: {}", at(0.0)))
            }
            GeomType::Capsule => {
                Some(format!("capsule: {radius}, from: {}, to: {}", at(-self.size.y), at(self.size.y)))
            }
            GeomType::Box => {
                let axes = DVec3::AXES.map(|axis| self.pose.rotation * axis);
                let depth = axes.iter().position(|&axis| is_end_on(axis))?;
                let [along, across] = [(depth + 1) % 3, (depth + 2) % 3];
                let sides = [along, across].map(|axis| length(2.0 * self.size[axis]));
                Some(format!(
                    "box: ({}, {}), at: {}, direction: {}",
                    sides[0],
                    sides[1],
                    at(0.0),
                    direction(flat.project(axes[along]))
                ))
            }
            _ => None,
        }
    }

    /// From the nearest to the farthest that it reaches out of the plane.
    fn depths(&self, flat: &Flat) -> [f64; 2] {
        let local = (self.pose.rotation.inverse() * flat.normal).abs();
        let reach = match self.geom.type_ {
            GeomType::Sphere => self.size.x,
            GeomType::Capsule => self.size.x + self.size.y * local.z,
            GeomType::Cylinder => self.size.x * local.truncate().length() + self.size.y * local.z,
            GeomType::Box | GeomType::Ellipsoid => self.size.dot(local),
            GeomType::Plane if local.z > 1.0 - ALIGNED => 0.0,
            _ => f64::INFINITY,
        };
        [-reach, reach].map(|end| self.pose.translation.dot(flat.normal) + end)
    }

    /// By MuJoCo's filters, and unless they pass each other in depth.
    fn can_touch(&self, other: &Self, flat: &Flat) -> bool {
        let [own, theirs] = [self, other].map(|placed| flat.mover(placed.body));
        let is_parent = |parent: usize, child: usize| {
            parent > 0 && flat.model.bodies[child].parent.is_some_and(|above| flat.mover(above) == parent)
        };
        let is_excluded = flat.model.contact.excludes.iter().any(|exclude| {
            let pair =
                [&exclude.body1, &exclude.body2].map(|name| flat.model.body_id_by_name(name).unwrap_or(0));
            pair == [self.body, other.body] || pair == [other.body, self.body]
        });
        let ([near, far], [other_near, other_far]) = (self.depths(flat), other.depths(flat));
        (self.geom.contype & other.geom.conaffinity | other.geom.contype & self.geom.conaffinity) != 0
            && !(own == theirs || is_parent(own, theirs) || is_parent(theirs, own) || is_excluded)
            && near < other_far
            && other_near < far
    }

    fn friction_on(&self, other: &Self) -> f64 {
        self.geom.friction[0].max(other.geom.friction[0])
            * f64::from(self.geom.condim.max(other.geom.condim) > 1)
    }
}

pub(super) struct Contacts<'m> {
    pub geoms: Vec<Placed<'m>>,
    /// For each geom, the text of its shape, unless it has none.
    pub shapes: Vec<Option<String>>,
    pub ground: Option<f64>,
    pub margin: f64,
    /// For each two bodies with solid shapes, whether those can touch. `None` is the ground.
    pairs: BTreeMap<(usize, Option<usize>), bool>,
}

impl<'m> Contacts<'m> {
    pub fn of(flat: &Flat<'m>, names: &Names, left_out: &mut Vec<String>) -> Result<Self> {
        let of_body = |(body, entry): (usize, &'m mjcf_rs::BodyEntry)| {
            entry.body.geoms.iter().map(move |geom| Placed::new(flat, body, geom))
        };
        let geoms: Vec<Placed> = flat.model.bodies.iter().enumerate().flat_map(of_body).collect();
        let is_solid = |own: &&Placed| geoms.iter().any(|other| own.can_touch(other, flat));
        let is_floor = |own: &&Placed| {
            own.geom.type_ == GeomType::Plane && own.axis().dot(flat.up) > 1.0 - ALIGNED * ALIGNED
        };
        let floor = geoms.iter().filter(is_solid).find(is_floor);
        let is_ground = |own: &Placed| floor.is_some_and(|floor| std::ptr::eq(floor, own));
        let (mut shapes, mut pairs, mut margin) = (Vec::new(), BTreeMap::new(), 0f64);
        for own in &geoms {
            let outline = own.outline(flat).filter(|_| is_solid(&own) || flat.mover(own.body) > 0);
            shapes.push(match outline {
                _ if is_ground(own) => None,
                None if is_solid(&own) => {
                    return Err(refusal(format!("{} as a shape that collides", own.label())));
                }
                None => {
                    left_out.push(format!("the look of {}, which touches nothing", own.label()));
                    None
                }
                Some(outline) if is_solid(&own) => {
                    let partner = floor.filter(|floor| own.can_touch(floor, flat)).unwrap_or(own);
                    Some(format!("({outline}, friction: {})", number(own.friction_on(partner))))
                }
                Some(outline) => Some(format!("({outline}, solid: false)")),
            });
        }
        let solids = || geoms.iter().filter(is_solid);
        for (own, other) in
            solids().filter(|own| !is_ground(own)).flat_map(|own| solids().map(move |other| (own, other)))
        {
            let (pair, can_touch) =
                ((own.body, Some(other.body).filter(|_| !is_ground(other))), own.can_touch(other, flat));
            if *pairs.entry(pair).or_insert(can_touch) != can_touch {
                return Err(refusal(format!(
                    "shapes of one body, `{}`, that touch different things",
                    names.bodies[own.body]
                )));
            }
            let is_round = |own: &Placed| matches!(own.geom.type_, GeomType::Sphere | GeomType::Capsule);
            let apart = (own.pose.translation - other.pose.translation).dot(flat.normal).abs();
            if can_touch && is_round(own) && is_round(other) && apart > 0.1 * own.size.x {
                return Err(refusal(format!("{} graze {} from the side", own.label(), other.label())));
            }
            margin = margin.max((own.geom.margin + other.geom.margin) * f64::from(can_touch));
            let differs = floor.is_some_and(|floor| own.friction_on(other) < own.friction_on(floor));
            let note = "any lower friction between two bodies than on the floor".to_owned();
            left_out.extend((can_touch && differs && !left_out.contains(&note)).then_some(note));
        }
        let ground = floor.map(|floor| floor.pose.translation.dot(flat.up));
        Ok(Self { geoms, shapes, ground, margin, pairs })
    }

    pub fn any(&self) -> bool {
        !self.pairs.is_empty()
    }

    /// A scene's `touching` and `apart`: the pairs that differ from its own rule.
    pub fn exceptions(&self, flat: &Flat, names: &Names) -> [(&'static str, Vec<String>); 2] {
        [("touching", true), ("apart", false)].map(|(list, wanted)| {
            let is_exception = |&(&(own, other), &can_touch): &(&(usize, Option<usize>), &bool)| {
                let is_usual = flat.mover(own) != flat.mover(other.unwrap_or(0))
                    && other.is_none_or(|other| flat.lineage(own).last() != flat.lineage(other).last());
                can_touch == wanted && is_usual != wanted && other.is_none_or(|other| own < other)
            };
            let name = |body: Option<usize>| body.map_or("ground", |body| &names.bodies[body]);
            let pairs = self.pairs.iter().filter(is_exception);
            (
                list,
                pairs
                    .map(|(&(own, other), _)| format!("(\"{}\", \"{}\")", name(Some(own)), name(other)))
                    .collect(),
            )
        })
    }
}
