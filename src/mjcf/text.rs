//! How a scene spells numbers and names.

use std::collections::HashSet;

use mjcf_rs::Model;
use mjcf_rs::glam::DVec2;

use crate::base::Error;
use crate::expression::is_reserved;

pub(super) fn number(value: f64) -> f32 {
    value as f32 + 0.0
}

/// Without the rounding that turning has left in it.
pub(super) fn length(value: f64) -> f32 {
    number((value * 1e8).round() / 1e8)
}

pub(super) fn point(offset: DVec2) -> String {
    format!("Point({}, {})", length(offset.x), length(offset.y))
}

pub(super) fn direction(heading: DVec2) -> String {
    match length(heading.to_angle().to_degrees()) {
        0.0 => "Right".into(),
        90.0 => "Up".into(),
        -90.0 => "Down".into(),
        180.0 | -180.0 => "Left".into(),
        degrees => format!("Degrees({degrees})"),
    }
}

pub(super) fn lines(entries: &[String], depth: usize) -> String {
    entries.iter().map(|entry| format!("{}{entry},\n", "    ".repeat(depth))).collect()
}

pub(super) fn refusal(what: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("a scene cannot have {what}, and leaving that out would change the motion"))
}

/// What the scene calls each thing, by its place in the model.
pub(super) struct Names {
    pub bodies: Vec<String>,
    /// For each body in turn.
    pub joints: Vec<Vec<String>>,
    pub sites: Vec<Vec<String>>,
    pub actuators: Vec<String>,
}

impl Names {
    /// A name that an expression could not hold is changed, with a note.
    pub fn of(model: &Model, notes: &mut Vec<String>) -> Self {
        let mut free = |taken: &mut HashSet<String>, given: Option<&String>, otherwise: String| {
            let wanted = given.filter(|name| !name.is_empty()).unwrap_or(&otherwise);
            let mut name = wanted.replace(|letter: char| !letter.is_alphanumeric(), "_");
            if name.starts_with(char::is_numeric) {
                name.insert(0, '_');
            }
            while is_reserved(&name) || !taken.insert(name.clone()) {
                name.push('_');
            }
            notes.extend(
                given
                    .filter(|given| **given != name)
                    .map(|given| format!("the name {given:?}, which is `{name}` here")),
            );
            name
        };
        let bodies = || model.bodies.iter().map(|entry| &entry.body);
        let [mut places, mut variables] = [["world", "ground"].map(String::from).into(), HashSet::new()];
        let usual = |index: usize| if index == 0 { "scenery".into() } else { format!("body{index}") };
        let named =
            bodies().enumerate().map(|(index, body)| free(&mut places, body.name.as_ref(), usual(index)));
        let mut own =
            Self { bodies: named.collect(), joints: Vec::new(), sites: Vec::new(), actuators: Vec::new() };
        for (body, name) in bodies().zip(&own.bodies) {
            own.joints.push(
                body.joints
                    .iter()
                    .map(|joint| free(&mut variables, joint.name.as_ref(), format!("{name}_joint")))
                    .collect(),
            );
            own.sites.push(
                body.sites
                    .iter()
                    .map(|site| free(&mut places, site.name.as_ref(), format!("{name}_site")))
                    .collect(),
            );
        }
        let mut shared = HashSet::new();
        for actuator in &model.actuators {
            // It may have the name of its own joint.
            let joint = actuator
                .joint
                .as_ref()
                .and_then(|joint| own.joint(model, joint))
                .cloned()
                .unwrap_or_default();
            let is_namesake = actuator.name.is_none() || actuator.name == actuator.joint;
            let name = (is_namesake && shared.insert(joint.clone())).then(|| joint.clone());
            own.actuators.push(
                name.unwrap_or_else(|| {
                    free(&mut variables, actuator.name.as_ref(), format!("{joint}_motor"))
                }),
            );
        }
        own
    }

    pub fn joint(&self, model: &Model, name: &str) -> Option<&String> {
        model.joint_by_name(name).map(|(body, joint)| &self.joints[body][joint])
    }
}
