//! Turns a scene's bodies and actuators into a tree.

use std::f32::consts::PI;

use bevy::math::Vec2;

use super::builder::{Allowed, Builder, check_spelling, evaluate, find, refuse};
use crate::envs::description::located::{Checked, Located, Quantity};
use crate::envs::description::{
    ActuatorFile, Amount, BodyFile, Direction, JointFile, MechanismFile, Name, Place,
};
use crate::expression::{Value, Vector};
use crate::mechanism::scenery::Point;
use crate::mechanism::tree::{Drag, Drive, JointKind, Limb, Spring, Tree};

const WORLD: &str = "world";

pub(super) struct Assembler<'a, 'g> {
    pub builder: &'a mut Builder<'g>,
    pub file: &'a MechanismFile,
    pub coordinates: Vec<Name>,
    pub tree: Tree<Value<'g>>,
}

/// What places on a body are measured by.
#[derive(Clone, Copy)]
pub(super) struct Rod<'g> {
    pub heading: Vec2,
    pub length: Value<'g>,
    /// From its base.
    pub centre: Point<'g>,
}

pub(super) fn heading_of(direction: Option<&Located<Direction>>, usual: Vec2) -> Checked<Vec2> {
    let Some(direction) = direction else { return Ok(usual) };
    Ok(match direction.value {
        Direction::Right => Vec2::X,
        Direction::Up => Vec2::Y,
        Direction::Left => Vec2::NEG_X,
        Direction::Down => Vec2::NEG_Y,
        Direction::Degrees(degrees) => {
            direction.ensure(degrees.is_finite(), "a direction must be finite")?;
            Vec2::from_angle(degrees.to_radians())
        }
    })
}

impl<'g> Assembler<'_, 'g> {
    /// Declares one of the mechanism's numbers under this name. A range makes it a parameter.
    pub fn number(
        &mut self,
        name: &str,
        amount: Option<&Amount>,
        allowed: Allowed,
    ) -> Checked<Option<Value<'g>>> {
        let Some(amount) = amount else { return Ok(None) };
        // As in `gravity: "gravity"`, where a parameter has the name already.
        let value = match &amount.value {
            Quantity::Expression(_) if self.builder.before_step.contains_key(name) => {
                evaluate(amount, self.builder.scope_before_step())?
            }
            _ => self.builder.declare_for_episode(&amount.with(name.into()), amount)?,
        };
        self.builder.demand(amount, &format!("`{name}`"), value, allowed);
        Ok(Some(value))
    }

    /// A number of `owner` that is zero unless it is given.
    fn size(&mut self, owner: &Name, field: &str, amount: Option<&Amount>) -> Checked<Value<'g>> {
        let given = self.number(&format!("{}.{field}", owner.value), amount, Allowed::NotNegative)?;
        Ok(given.unwrap_or(self.builder.graph.constant(0.0)))
    }

    /// One of the bodies that are built already.
    pub fn body(&self, name: &Name, what: &str) -> Checked<usize> {
        find(
            name,
            what,
            self.file.bodies[..self.tree.limbs.len()].iter().map(|body| body.name.value.as_str()),
        )
    }

    /// From a rod's base to a place.
    pub fn place_on(&mut self, rod: Rod<'g>, place: &Located<Place>) -> Checked<Point<'g>> {
        let forward = Vector::constant(self.builder.graph, rod.heading);
        let mut part = |part: &Quantity| {
            let value = evaluate(&place.with(part.clone()), self.builder.scope_before_step())?;
            self.builder.demand(place, "a point", value, Allowed::Any);
            Checked::Ok(value)
        };
        Ok(match &place.value {
            Place::Base => forward * 0.0,
            Place::Centre => rod.centre,
            Place::Tip => forward * rod.length,
            Place::Point(along, left) => forward * part(along)? + forward.perp() * part(left)?,
        })
    }

    /// From a body's centre of mass, or from the world's origin, to a place. That is the centre unless it is given.
    pub fn offset(&mut self, body: Option<usize>, place: Option<&Located<Place>>) -> Checked<[Value<'g>; 2]> {
        let zero = Vector::constant(self.builder.graph, Vec2::ZERO);
        let Some(place) = place.filter(|place| place.value != Place::Centre) else { return Ok(zero.0) };
        let rod = body.map_or(Rod { heading: Vec2::X, length: zero.0[0], centre: zero }, |body| {
            let Limb { heading, length, centre, .. } = self.tree.limbs[body];
            Rod { heading, length, centre: Vector(centre) }
        });
        Ok((self.place_on(rod, place)? - rod.centre).0)
    }

    fn parent_of(&self, body: &BodyFile, kind: JointKind) -> Checked<Option<usize>> {
        if kind.coordinates() != 1 {
            let of_joints = [
                (&body.limits, "limits"),
                (&body.stiffness, "stiffness"),
                (&body.rest, "rest"),
                (&body.damping, "damping"),
                (&body.armature, "armature"),
                (&body.friction, "friction"),
                (&body.rate_limit, "rate_limit"),
            ];
            of_joints
                .into_iter()
                .try_for_each(|(field, name)| refuse(field, name, "is for a hinge or a slider"))?;
        }
        if kind != JointKind::Hinge {
            refuse(&body.clockwise, "clockwise", "is for a hinge")?;
        }
        if kind == JointKind::Free {
            let why = "is not for a body that is free";
            refuse(&body.parent.clone().filter(|parent| parent.value != WORLD), "parent", why)?;
            return refuse(&body.at, "at", why).map(|()| None);
        }
        let built = self.tree.limbs.len();
        let Some(parent) = &body.parent else { return Ok(built.checked_sub(1)) };
        let earlier = self.file.bodies[..built].iter().map(|body| body.name.value.as_str());
        Ok(find(parent, "earlier body", std::iter::once(WORLD).chain(earlier))?.checked_sub(1))
    }

    /// Adds its shapes too. Gives its mass, its inertia and where its centre is: a rod's if it has a mass and a length,
    /// and else those of its shapes.
    fn weigh(
        &mut self,
        body: &BodyFile,
        heading: Vec2,
        length: Value<'g>,
    ) -> Checked<(Value<'g>, Value<'g>, Point<'g>)> {
        let name = &body.name;
        let field = |field: &str| format!("{}.{field}", name.value);
        let mass = self.number(&field("mass"), body.mass.as_ref(), Allowed::Positive)?;
        let inertia = self.number(&field("inertia"), body.inertia.as_ref(), Allowed::NotNegative)?;
        let along = self.number(&field("centre"), body.centre.as_ref(), Allowed::Any)?;
        let left = self.number(&field("centre_left"), body.centre_left.as_ref(), Allowed::Any)?;
        let forward = Vector::constant(self.builder.graph, heading);
        let centre = forward * along.unwrap_or(length * 0.5) + forward.perp() * left.unwrap_or(length * 0.0);
        let first = self.tree.shapes.len();
        let bulk = self.add_shapes(body, Rod { heading, length, centre })?;
        let is_carrier = body.length.is_none() && inertia.is_none();
        name.ensure(
            mass.is_some() || bulk.is_some() || is_carrier,
            format!("`{}` needs a `mass`, or `shapes`", name.value),
        )?;
        let (mass, usual_inertia, centre) = match bulk.filter(|_| mass.is_none() || body.length.is_none()) {
            Some(bulk) => {
                let mass = mass.unwrap_or(bulk.mass);
                (mass, mass * bulk.gyration, if along.or(left).is_some() { centre } else { bulk.centre })
            }
            None => {
                let mass = mass.unwrap_or(length * 0.0);
                (mass, mass * length * length * (1.0 / 12.0), centre)
            }
        };
        for shape in &mut self.tree.shapes[first..] {
            shape.centre = (Vector(shape.centre) - centre).0;
        }
        let inertia = inertia.unwrap_or(usual_inertia);
        self.builder.demand(name, &format!("the inertia of `{}`", name.value), inertia, Allowed::NotNegative);
        Ok((mass, inertia, centre))
    }

    pub fn add_limb(&mut self, body: &BodyFile) -> Checked<()> {
        let name = &body.name;
        check_spelling(name)?;
        name.ensure(name.value != WORLD, "`world` names the ground; call the body something else")?;
        name.ensure(self.body(name, "").is_err(), format!("two bodies are called `{}`", name.value))?;
        let kind = match body.joint.value {
            JointFile::Hinge(_) => JointKind::Hinge,
            JointFile::Slider(_) => JointKind::Slider,
            JointFile::Free(..) => JointKind::Free,
            JointFile::Weld => JointKind::Weld,
        };
        let parent = self.parent_of(body, kind)?;
        let heading = heading_of(
            body.direction.as_ref(),
            parent.map_or(Vec2::X, |parent| self.tree.limbs[parent].heading),
        )?;
        let length = self.size(name, "length", body.length.as_ref())?;
        let (mass, inertia, centre) = self.weigh(body, heading, length)?;
        let drag = body.drag.as_ref();
        // The state holds an angle between −π and π.
        let reach = if kind == JointKind::Hinge { Allowed::Within([-PI, PI]) } else { Allowed::Any };
        let limits =
            body.limits.as_ref().map(|limits| self.builder.constant_range(limits, "`limits`", reach));
        let rate_limit = body
            .rate_limit
            .as_ref()
            .map(|limit| self.builder.constant(limit, "`rate_limit`", Allowed::Positive));
        let limb = Limb {
            parent,
            kind,
            coordinate: self.tree.coordinates(),
            mount: self.offset(parent, Some(body.at.as_ref().unwrap_or(&name.with(Place::Tip))))?,
            heading,
            sense: if body.clockwise.as_ref().is_some_and(|clockwise| clockwise.value) { -1.0 } else { 1.0 },
            centre: centre.0,
            length,
            mass,
            inertia,
            linear_damping: self.size(name, "linear_damping", body.linear_damping.as_ref())?,
            angular_damping: self.size(name, "angular_damping", body.angular_damping.as_ref())?,
            drag: Drag {
                along: self.size(name, "drag.along", drag.and_then(|drag| drag.along.as_ref()))?,
                across: self.size(name, "drag.across", drag.and_then(|drag| drag.across.as_ref()))?,
                turning: self.size(name, "drag.turning", drag.and_then(|drag| drag.turning.as_ref()))?,
            },
            spring: Spring {
                stiffness: self.size(name, "stiffness", body.stiffness.as_ref())?,
                damping: self.size(name, "damping", body.damping.as_ref())?,
            },
            rest: self
                .number(&format!("{}.rest", name.value), body.rest.as_ref(), reach)?
                .unwrap_or(length * 0.0),
            armature: self.size(name, "armature", body.armature.as_ref())?,
            friction: self.size(name, "friction", body.friction.as_ref())?,
            limits: limits.transpose()?,
            rate_limit: rate_limit.transpose()?,
        };
        self.note_meaning(&limb);
        self.tree.limbs.push(limb);
        Ok(())
    }

    fn note_meaning(&mut self, limb: &Limb<Value<'g>>) {
        let Some(coordinate) = limb.coordinates().last() else { return };
        let degrees = (limb.heading.to_angle().to_degrees().round() as i32).rem_euclid(360);
        let name = &self.coordinates[coordinate].value;
        let sense = match limb.kind {
            JointKind::Slider => "travel towards",
            _ if limb.sense < 0.0 => "clockwise angle from",
            _ => "angle from",
        };
        self.builder.meanings.insert(name.clone(), format!("{sense} {degrees}°"));
        if limb.kind == JointKind::Slider {
            self.builder.meanings.insert(format!("{name}_dot"), format!("speed towards {degrees}°"));
        }
    }

    /// A coordinate's limb, and its own place in the state.
    pub fn coordinate(&self, name: &Name) -> Checked<(usize, usize)> {
        let coordinate = find(name, "joint", self.coordinates.iter().map(|known| known.value.as_str()))?;
        Ok((self.tree.limbs.partition_point(|limb| limb.coordinate <= coordinate) - 1, coordinate))
    }

    /// Gives the factor on its action.
    pub fn add_drive(&mut self, actuator: &ActuatorFile) -> Checked<Value<'g>> {
        let ActuatorFile {
            name,
            drives,
            gear,
            servo,
            thrusts,
            stiffness,
            damping,
            most_force,
            at,
            direction,
            ..
        } = actuator;
        if servo.is_none() {
            let of_servos = [(stiffness, "stiffness"), (damping, "damping"), (most_force, "most_force")];
            of_servos
                .into_iter()
                .try_for_each(|(field, name)| refuse(field, name, "is for an actuator with `servo`"))?;
        }
        if thrusts.is_none() {
            refuse(at, "at", "is for an actuator with `thrusts`")?;
            refuse(direction, "direction", "is for an actuator with `thrusts`")?;
        }
        let drive = match (drives, servo, thrusts) {
            (Some(joint), None, None) => Drive::Joint { coordinate: self.coordinate(joint)?.1 },
            (None, Some(joint), None) => {
                let limb = self.coordinate(joint)?.0;
                joint.ensure(
                    self.tree.limbs[limb].kind != JointKind::Free,
                    "a servo needs a hinge or a slider",
                )?;
                joint.ensure(stiffness.is_some(), "a servo needs a `stiffness`")?;
                let spring = Spring {
                    stiffness: self.size(name, "stiffness", stiffness.as_ref())?,
                    damping: self.size(name, "damping", damping.as_ref())?,
                };
                let limit = most_force
                    .as_ref()
                    .map(|most| self.builder.constant(most, "`most_force`", Allowed::Positive));
                Drive::Servo { limb, spring, most_force: limit.unwrap_or(Ok(f32::MAX))? }
            }
            (None, None, Some(body)) => {
                let limb = self.body(body, "body")?;
                let heading = heading_of(direction.as_ref(), self.tree.limbs[limb].heading)?;
                Drive::Thruster { limb, offset: self.offset(Some(limb), at.as_ref())?, heading }
            }
            (None, None, None) if !self.file.forces.is_empty() => {
                refuse(gear, "gear", "is not for an actuator that only `forces` use")?;
                Drive::Written
            }
            _ => {
                let why = "needs exactly one of `drives`, `servo` and `thrusts`, or `forces` that use it";
                return Err(name.mistake(format!("`{}` {why}", name.value)));
            }
        };
        self.tree.drives.push(drive);
        let gear = self.number(&format!("{}.gear", name.value), gear.as_ref(), Allowed::Any)?;
        Ok(gear.unwrap_or(self.builder.graph.constant(1.0)))
    }
}
