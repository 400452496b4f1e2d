//! Writes a model's bodies. One with several joints gets a body without mass for each but the last.

use mjcf_rs::body::{InertiaSpec, Joint, JointType};
use mjcf_rs::compiler::InertiaFromGeom;
use mjcf_rs::glam::{DMat3, DVec2, DVec3};
use mjcf_rs::{Model, Pose};

use super::geoms::Contacts;
use super::plane::{Flat, seen_from};
use super::text::{Names, direction, length, lines, number, point};
use crate::base::Result;

#[derive(Clone, Copy)]
struct Mass {
    mass: f64,
    centre: DVec3,
    /// About the plane's normal.
    inertia: f64,
}

fn weigh(flat: &Flat, contacts: &Contacts, body: usize) -> Result<Mass> {
    let part = |mass: f64, pose: Pose, moments: DMat3| {
        let normal = pose.rotation.inverse() * flat.normal;
        Mass { mass, centre: pose.translation, inertia: normal.dot(moments * normal) }
    };
    let compiler = &flat.model.compiler;
    let given = flat.model.bodies[body]
        .body
        .inertial
        .as_ref()
        .filter(|_| compiler.inertia_from_geom != InertiaFromGeom::True);
    let mut parts = Vec::new();
    if let Some(given) = given {
        let moments = match given.inertia {
            InertiaSpec::Diagonal(moments) => DMat3::from_diagonal(moments.into()),
            InertiaSpec::Full([xx, yy, zz, xy, xz, yz]) => {
                DMat3::from_cols_array(&[xx, xy, xz, xy, yy, yz, xz, yz, zz])
            }
        };
        parts.push(part(given.mass, flat.poses[body] * given.pose, moments));
    } else if compiler.inertia_from_geom != InertiaFromGeom::False && body > 0 {
        for placed in contacts.geoms.iter().filter(|placed| placed.body == body) {
            let (mass, moments) = placed.weigh()?;
            parts.push(part(mass, placed.pose, DMat3::from_diagonal(moments)));
        }
    }
    let mass: f64 = parts.iter().map(|part| part.mass).sum();
    let centre = parts.iter().map(|part| part.centre * part.mass).sum::<DVec3>() / mass;
    let centre = if mass > 0.0 { centre } else { flat.poses[body].translation };
    let inertia: f64 = parts
        .iter()
        .map(|part| part.inertia + part.mass * flat.project(part.centre - centre).length_squared())
        .sum();
    Ok(Mass { mass: mass.max(compiler.bound_mass), centre, inertia: inertia.max(compiler.bound_inertia) })
}

fn limits(model: &Model, joint: &Joint) -> Option<[f64; 2]> {
    joint.range.filter(|_| joint.limited.resolve(model.compiler.autolimits, true))
}

fn joint_fields(flat: &Flat, joint: &Joint, axis: DVec3, name: &str) -> String {
    let is_hinge = joint.type_ == JointType::Hinge;
    let mut fields = format!("joint: {}(\"{name}\")", if is_hinge { "Hinge" } else { "Slider" });
    fields.extend((is_hinge && axis.dot(flat.normal) < 0.0).then_some(", clockwise: true"));
    fields.extend(
        limits(flat.model, joint).map(|[low, high]| format!(", limits: ({}, {})", number(low), number(high))),
    );
    let numbers = [
        ("stiffness", joint.stiffness),
        ("rest", joint.springref),
        ("damping", joint.damping),
        ("armature", joint.armature),
        ("friction", joint.frictionloss),
    ];
    fields.extend(
        numbers
            .iter()
            .filter(|(_, value)| *value != 0.0)
            .map(|(name, value)| format!(", {name}: {}", number(*value))),
    );
    fields
}

/// The entries of a scene's `bodies`, and of its `points`.
pub(super) fn write(
    flat: &Flat,
    names: &Names,
    contacts: &Contacts,
    left_out: &mut Vec<String>,
) -> Result<(Vec<String>, Vec<String>)> {
    let model = flat.model;
    let masses =
        (0..model.bodies.len()).map(|body| weigh(flat, contacts, body)).collect::<Result<Vec<_>>>()?;
    let total = masses[1..].iter().map(|own| own.mass).sum::<f64>();
    let scale = if model.compiler.set_total_mass > 0.0 { model.compiler.set_total_mass / total } else { 1.0 };
    let (mut bodies, mut points) = (Vec::new(), Vec::new());
    for (index, entry) in model.bodies.iter().enumerate() {
        let name = &names.bodies[index];
        let own = contacts.geoms.iter().zip(&contacts.shapes).filter(|(placed, _)| placed.body == index);
        let shapes: Vec<String> = own.filter_map(|(_, shape)| shape.clone()).collect();
        if index == 0 && shapes.is_empty() {
            left_out
                .extend(names.sites[0].iter().map(|site| format!("the site `{site}`, which is on no body")));
            continue;
        }
        let parent = entry.parent.filter(|&parent| parent > 0);
        let mut above = parent.map_or(("world".to_owned(), [DVec2::ZERO, DVec2::X]), |own| {
            (names.bodies[own].clone(), flat.base(own))
        });
        let mut hang = |name: String, frame: [DVec2; 2]| {
            let (parent, from) = std::mem::replace(&mut above, (name.clone(), frame));
            let at = point(seen_from(from, frame[0]));
            format!("name: \"{name}\", parent: \"{parent}\", at: {at}, direction: {}", direction(frame[1]))
        };
        let mut joints = (entry.body.joints.iter().zip(&flat.joints[index]).zip(&names.joints[index]))
            .map(|((joint, &[_, axis]), name)| joint_fields(flat, joint, axis, name))
            .collect::<Vec<_>>();
        let last = joints.pop().unwrap_or("joint: Weld".into());
        for (joint, fields) in joints.iter().enumerate() {
            let carrier = format!("{name}_{}", names.joints[index][joint]);
            bodies.push(format!("({}, {fields})", hang(carrier, flat.joint_frame(index, joint))));
        }
        let mut fields = vec![hang(name.clone(), flat.base(index)), last];
        let Mass { mass, centre, inertia } = masses[index];
        let [along, left] = flat.on_body(index, centre).to_array().map(length);
        // Shapes would weigh something of their own.
        let mass = (mass * scale).max(if shapes.is_empty() { 0.0 } else { 1e-8 });
        let inertia = number(inertia * scale);
        fields.extend((mass > 0.0).then(|| {
            format!("mass: {}, inertia: {inertia}, centre: {along}, centre_left: {left}", number(mass))
        }));
        fields.extend((!shapes.is_empty()).then(|| format!("shapes: [{}]", shapes.join(", "))));
        bodies.push(format!("(\n{}            )", lines(&fields, 4)));
        for (site, own) in entry.body.sites.iter().zip(&names.sites[index]) {
            let at = point(flat.on_body(index, (flat.poses[index] * site.pose).translation));
            points.push(format!("(name: \"{own}\", on: \"{name}\", at: {at})"));
        }
    }
    Ok((bodies, points))
}

/// The entries of a task's `start` that put the model as its file draws it.
pub(super) fn start(model: &Model, names: &Names) -> String {
    let joints = model.bodies.iter().flat_map(|entry| &entry.body.joints).zip(names.joints.iter().flatten());
    let entry = |(joint, name): (&Joint, &String)| {
        let start = limits(model, joint).map_or(joint.ref_, |[low, high]| joint.ref_.max(low).min(high));
        (start != 0.0).then(|| format!("\"{name}\": {}", number(start)))
    };
    joints.filter_map(entry).collect::<Vec<_>>().join(", ")
}
