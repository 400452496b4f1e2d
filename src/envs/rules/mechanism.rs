//! Turns a scene's bodies and actuators into a tree, and names their coordinates and points.

use std::f32::consts::PI;

use bevy::math::Vec2;

use super::builder::{Allowed, Builder, PlantOutline, check_count, check_spelling, evaluate, find};
use super::{Family, Pacing};
use crate::base::simd::{LANES, Lanes};
use crate::base::{Error, limits};
use crate::envs::description::located::{Checked, Entries, Located, Quantity};
use crate::envs::description::{
    ActuatorFile, Amount, BodyFile, Direction, JointFile, MechanismFile, Name, Place,
};
use crate::expression::{Program, Unary, Value};
use crate::mechanism::tree::{Drag, Drive, JointKind, Limb, Motion, Spring, Tree, along};
use crate::rapier::engine_batch::FromTree;
use crate::trajectory::Signature;

const WORLD: &str = "world";
const GRAVITY: f32 = 9.81;
/// A joint whose own share of the inertia that it moves is under this has none that `f32` can tell.
const MIN_OWN_INERTIA: f32 = 1e-6;

pub(super) struct Outline<'g> {
    pub plant: PlantOutline,
    tree: Tree<Value<'g>>,
    poses: Vec<Value<'g>>,
    coordinates: Vec<Name>,
}

struct Assembler<'a, 'g> {
    builder: &'a mut Builder<'g>,
    file: &'a MechanismFile,
    coordinates: Vec<Name>,
    limbs: Vec<Limb<Value<'g>>>,
}

pub(super) fn outline<'g>(
    builder: &mut Builder<'g>,
    file: &MechanismFile,
    parameters: &Entries,
    time_step: f64,
) -> Checked<Outline<'g>> {
    limits::check("bodies in a mechanism", file.bodies.len(), limits::MECHANISM_BODIES)?;
    limits::check("actuators", file.actuators.len(), limits::ACTUATORS)?;
    check_count("points", &file.points)?;
    let coordinates: Vec<Name> = file.bodies.iter().flat_map(coordinates_of).collect();
    if coordinates.is_empty() {
        return Err(Error::Invalid("a mechanism needs at least one body that can move".into()).into());
    }
    coordinates
        .iter()
        .chain(file.actuators.iter().map(|actuator| &actuator.name))
        .try_for_each(check_spelling)?;
    let rates = coordinates.iter().map(|name| name.with(format!("{}_dot", name.value)));
    let state: Vec<Name> = coordinates.iter().cloned().chain(rates).collect();
    let graph = builder.graph;
    let action_rows = state.len()..state.len() + file.actuators.len();
    builder.starts.resize(action_rows.end, graph.constant(0.0));
    builder.declare_all_for_episode("parameters", parameters)?;

    let mut assembler = Assembler { builder, file, coordinates, limbs: Vec::new() };
    let gravity =
        assembler.number("gravity", file.gravity.as_ref(), Allowed::Any)?.unwrap_or(graph.constant(GRAVITY));
    file.bodies.iter().try_for_each(|body| assembler.add_limb(body))?;
    let drives = file.actuators.iter().map(|actuator| assembler.drive(actuator)).collect::<Checked<_>>()?;
    let tree = Tree { gravity, limbs: assembler.limbs.clone(), drives };
    let poses = assembler.name_points(&tree)?;
    let coordinates = assembler.coordinates;

    for (row, name) in state.iter().enumerate() {
        builder.declare(name, graph.row(row), graph.given(row))?;
    }
    let mut actuators = Vec::new();
    for ((row, ActuatorFile { name, range, values, .. }), drive) in
        action_rows.clone().zip(&file.actuators).zip(&tree.drives)
    {
        builder.declare(name, graph.action(row), graph.action(row))?;
        let actuator = actuators.push_mut(builder.actuator(name, range.as_ref(), values.as_ref())?);
        if matches!(*drive, Drive::Servo { limb, .. } if tree.limbs[limb].kind == JointKind::Hinge) {
            builder.suspect_degrees(name, "the servo", actuator.extremes());
        }
    }
    let mut start_limits = vec![None; state.len()];
    for (coordinate, [low, high]) in tree.limits() {
        start_limits[coordinate] = Some([low, high]);
        builder.starts[coordinate] = graph.constant(0f32.clamp(low, high));
    }
    let mut reaches = vec![f32::INFINITY; state.len()];
    for (coordinate, limit) in tree.rate_limits() {
        reaches[coordinates.len() + coordinate] = limit;
    }
    let state: Vec<String> = state.into_iter().map(|name| name.value).collect();
    let actions = file.actuators.iter().map(|actuator| &actuator.name.value);
    let signature = Signature::new(&state)
        .with_angles(tree.limbs.iter().filter_map(Limb::angle_coordinate).map(|angle| &state[angle]))
        .with_controls(actions.chain(builder.drawn.iter().map(|drawn| &drawn.name)))
        .with_time_step(time_step);
    signature.validate()?;
    let action_rows = action_rows.collect();
    let plant = PlantOutline {
        units: vec![1.0; state.len()],
        signature,
        state,
        start_limits,
        actuators,
        action_rows,
        also_observed: Vec::new(),
        reaches,
    };
    Ok(Outline { plant, tree, poses, coordinates })
}

fn coordinates_of(body: &BodyFile) -> Vec<Name> {
    let names = match &body.joint.value {
        JointFile::Hinge(name) | JointFile::Slider(name) => vec![name],
        JointFile::Free(x, y, angle) => vec![x, y, angle],
        JointFile::Weld => Vec::new(),
    };
    names.into_iter().map(|name| body.joint.with(name.clone())).collect()
}

fn heading_of(direction: &Located<Direction>) -> Checked<Vec2> {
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

/// Refuses a field that is there, and would do nothing.
fn refuse<T>(field: &Option<Located<T>>, name: &str, why: &str) -> Checked<()> {
    field.as_ref().map_or(Ok(()), |field| Err(field.mistake(format!("`{name}` {why}"))))
}

impl<'g> Assembler<'_, 'g> {
    /// Declares one of the mechanism's numbers under this name. A range makes it a parameter.
    fn number(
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
    fn body(&self, name: &Name, what: &str) -> Checked<usize> {
        find(name, what, self.file.bodies[..self.limbs.len()].iter().map(|body| body.name.value.as_str()))
    }

    /// From a body's centre of mass, or from the world's origin, to a place.
    fn offset(&mut self, body: Option<usize>, place: &Located<Place>) -> Checked<[Value<'g>; 2]> {
        let zero = self.builder.graph.constant(0.0);
        let (heading, centre, length) = body.map_or((Vec2::X, zero, zero), |body| {
            (self.limbs[body].heading, self.limbs[body].centre, self.limbs[body].length)
        });
        let mut part = |part: &Quantity| {
            let value = evaluate(&place.with(part.clone()), self.builder.scope_before_step())?;
            self.builder.demand(place, "a point", value, Allowed::Any);
            Checked::Ok(value)
        };
        let (forward, left) = match &place.value {
            Place::Base => (zero, zero),
            Place::Centre => (centre, zero),
            Place::Tip => (length, zero),
            Place::Point(forward, left) => (part(forward)?, part(left)?),
        };
        let [x, y] = along(heading, forward - centre);
        let [left_x, left_y] = along(heading.perp(), left);
        Ok([x + left_x, y + left_y])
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
        if kind == JointKind::Free {
            let why = "is not for a body that is free";
            refuse(&body.parent.clone().filter(|parent| parent.value != WORLD), "parent", why)?;
            return refuse(&body.at, "at", why).map(|()| None);
        }
        match &body.parent {
            None => Ok(self.limbs.len().checked_sub(1)),
            Some(parent) => {
                let earlier =
                    self.file.bodies[..self.limbs.len()].iter().map(|body| body.name.value.as_str());
                Ok(find(parent, "earlier body", std::iter::once(WORLD).chain(earlier))?.checked_sub(1))
            }
        }
    }

    fn add_limb(&mut self, body: &BodyFile) -> Checked<()> {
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
        let field = |field: &str| format!("{}.{field}", name.value);
        let length = self.size(name, "length", body.length.as_ref())?;
        let mass = self.number(&field("mass"), Some(&body.mass), Allowed::Positive)?.unwrap_or(length);
        let inertia = self.number(&field("inertia"), body.inertia.as_ref(), Allowed::NotNegative)?;
        let inertia = inertia.unwrap_or(mass * length * length * (1.0 / 12.0));
        self.builder.demand(name, &format!("the inertia of `{}`", name.value), inertia, Allowed::NotNegative);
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
            coordinate: self.limbs.iter().map(|limb| limb.kind.coordinates()).sum(),
            mount: self.offset(parent, body.at.as_ref().unwrap_or(&name.with(Place::Tip)))?,
            heading: match &body.direction {
                Some(direction) => heading_of(direction)?,
                None => parent.map_or(Vec2::X, |parent| self.limbs[parent].heading),
            },
            centre: self
                .number(&field("centre"), body.centre.as_ref(), Allowed::Any)?
                .unwrap_or(length * 0.5),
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
            rest: self.number(&field("rest"), body.rest.as_ref(), reach)?.unwrap_or(length * 0.0),
            armature: self.size(name, "armature", body.armature.as_ref())?,
            friction: self.size(name, "friction", body.friction.as_ref())?,
            limits: limits.transpose()?,
            rate_limit: rate_limit.transpose()?,
        };
        let degrees = |heading: Vec2| (heading.to_angle().to_degrees().round() as i32).rem_euclid(360);
        if let Some(coordinate) = limb.coordinates().last() {
            let sense = if kind == JointKind::Slider { "travel towards" } else { "angle from" };
            let meaning = format!("{sense} {}°", degrees(limb.heading));
            let name = &self.coordinates[coordinate].value;
            self.builder.meanings.insert(name.clone(), meaning);
            if kind == JointKind::Slider {
                self.builder
                    .meanings
                    .insert(format!("{name}_dot"), format!("speed towards {}°", degrees(limb.heading)));
            }
        }
        self.limbs.push(limb);
        Ok(())
    }

    /// A coordinate's limb, and its own place in the state.
    fn coordinate(&self, name: &Name) -> Checked<(usize, usize)> {
        let coordinate = find(name, "joint", self.coordinates.iter().map(|known| known.value.as_str()))?;
        Ok((self.limbs.partition_point(|limb| limb.coordinate <= coordinate) - 1, coordinate))
    }

    fn drive(&mut self, actuator: &ActuatorFile) -> Checked<Drive<Value<'g>>> {
        let ActuatorFile {
            name, drives, servo, thrusts, stiffness, damping, most_force, at, direction, ..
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
        match (drives, servo, thrusts) {
            (Some(joint), None, None) => {
                self.coordinate(joint).map(|(limb, coordinate)| Drive::Joint { limb, coordinate })
            }
            (None, Some(joint), None) => {
                let limb = self.coordinate(joint)?.0;
                joint
                    .ensure(self.limbs[limb].kind != JointKind::Free, "a servo needs a hinge or a slider")?;
                joint.ensure(stiffness.is_some(), "a servo needs a `stiffness`")?;
                let spring = Spring {
                    stiffness: self.size(name, "stiffness", stiffness.as_ref())?,
                    damping: self.size(name, "damping", damping.as_ref())?,
                };
                let limit = most_force
                    .as_ref()
                    .map(|most| self.builder.constant(most, "`most_force`", Allowed::Positive));
                Ok(Drive::Servo { limb, spring, most_force: limit.unwrap_or(Ok(f32::MAX))? })
            }
            (None, None, Some(body)) => {
                let limb = self.body(body, "body")?;
                let heading = direction.as_ref().map_or(Ok(self.limbs[limb].heading), heading_of)?;
                let offset = self.offset(Some(limb), at.as_ref().unwrap_or(&name.with(Place::Centre)))?;
                Ok(Drive::Thruster { limb, offset, heading })
            }
            _ => Err(name
                .mistake(format!("`{}` needs exactly one of `drives`, `servo` and `thrusts`", name.value))),
        }
    }

    /// Returns each body's x, y and angle.
    fn name_points(&mut self, tree: &Tree<Value<'g>>) -> Checked<Vec<Value<'g>>> {
        let graph = self.builder.graph;
        let file = self.file;
        let motions = |value: &dyn Fn(usize) -> Value<'g>| {
            tree.motions(&(0..2 * tree.coordinates()).map(value).collect::<Vec<_>>(), graph.constant(0.0))
        };
        let before = motions(&|row| graph.row(row));
        let after = motions(&|row| graph.given(row));
        let mut points = Vec::new();
        for (body, BodyFile { name, .. }) in file.bodies.iter().enumerate() {
            let places = [("", Place::Centre), (".base", Place::Base), (".tip", Place::Tip)];
            points.extend(places.map(|(ending, place)| {
                (name.with(format!("{}{ending}", name.value)), body, name.with(place))
            }));
        }
        for point in &file.points {
            check_spelling(&point.name)?;
            let place = match &point.at.value {
                Place::Point(along, left) => format!("({along}, {left})"),
                named => format!("{named:?}"),
            };
            self.builder.meanings.insert(point.name.value.clone(), format!("{place} of {}", point.on.value));
            points.push((point.name.clone(), self.body(&point.on, "body")?, point.at.clone()));
        }
        for (name, body, place) in points {
            let offset = self.offset(Some(body), &place)?;
            let parts = |motion: Motion<Value<'g>>| {
                let Motion { position: [x, y], velocity: [vx, vy], angle, spin, .. } = motion.at(offset);
                let angle = angle.apply(Unary::Wrap);
                [("x", x), ("y", y), ("vx", vx), ("vy", vy), ("angle", angle), ("spin", spin)]
            };
            for ((part, before), (_, after)) in parts(before[body]).into_iter().zip(parts(after[body])) {
                self.builder.declare(&name.with(format!("{}.{part}", name.value)), before, after)?;
            }
        }
        Ok(before.iter().flat_map(|motion| [motion.position[0], motion.position[1], motion.angle]).collect())
    }
}

impl Outline<'_> {
    /// `trial_rows` is a block of starts that includes the extremes of the parameters.
    pub fn family(&self, trial_rows: Vec<Lanes>, steps: Option<usize>, time_limit: u32) -> Checked<Family> {
        let mut values = Vec::new();
        let tree = self.tree.map(|value| {
            values.push(value);
            values.len() - 1
        });
        let numbers = Program::of(&values);
        let mut registers = Vec::new();
        let outputs = numbers.run(&trial_rows, &[], &mut registers);
        let trials: Vec<Tree> =
            (0..LANES).map(|lane| tree.map(|output| outputs.get(output).0[lane])).collect();
        for (lane, tree) in trials.iter().enumerate() {
            self.check_inertia(tree, &trial_rows.iter().map(|row| row.0[lane]).collect::<Vec<_>>())?;
        }
        let pace =
            FromTree::pace(&trials, super::builder::seconds(&self.plant.signature), steps.unwrap_or(1));
        let varies = values.iter().any(|value| value.as_constant().is_none());
        let typical = trials[LANES - 1].clone();
        Ok(Family {
            typical,
            pacing: Pacing {
                pace,
                is_given: steps.is_some(),
                trial_rows,
                time_limit,
                checked: Default::default(),
            },
            batches: Box::new(FromTree),
            varying: varies.then_some((tree, numbers)),
            poses: Program::of(&self.poses),
        })
    }

    /// A joint that can move while no mass does would have no finite acceleration.
    fn check_inertia(&self, tree: &Tree, state: &[f32]) -> Checked<()> {
        let masses = tree.mass_matrix(state).cast::<f64>();
        self.coordinates.iter().enumerate().try_for_each(|(last, name)| {
            let factors = masses.view((0, 0), (last + 1, last + 1)).into_owned().cholesky();
            let own = factors.map_or(0.0, |factors| factors.l_dirty()[(last, last)].powi(2));
            name.ensure(
                own > f64::from(MIN_OWN_INERTIA) * masses[(last, last)],
                format!(
                    "`{}` can move while no mass does, so a body needs a `length` or an `inertia`, or the joint an `armature`",
                    name.value
                ),
            )
        })
    }
}
