//! What the parser passes over: MuJoCo's law of contact, and all that a scene has nothing for.

use std::collections::BTreeSet;
use std::path::Path;

use roxmltree::{Document, Node};

use super::text::{number, refusal};
use crate::base::{Error, Result, files};

/// Elements that only show, measure or remember.
const IDLE: [&str; 7] = ["camera", "light", "sensor", "keyframe", "visual", "custom", "asset"];
/// Elements that make forces, constraints or more bodies.
const ACTIVE: [&str; 11] = [
    "spatial",
    "fixed",
    "pair",
    "composite",
    "flexcomp",
    "flex",
    "plugin",
    "replicate",
    "attach",
    "connect",
    "weld",
];
/// Attributes that do so unless they are zero.
const ACTIVE_ATTRIBUTES: [(&str, &str); 10] = [
    ("option", "density"),
    ("option", "viscosity"),
    ("body", "gravcomp"),
    ("geom", "priority"),
    ("geom", "gap"),
    ("joint", "springdamper"),
    ("joint", "actuatorfrcrange"),
    ("position", "dampratio"),
    ("position", "timeconst"),
    ("position", "inheritrange"),
];
const SOFTNESS: [&str; 4] = ["solimp", "solimplimit", "solref", "solreflimit"];

#[derive(Default)]
pub(super) struct Settings {
    pub is_euler: bool,
    /// Those of the top defaults, in the order of [`SOFTNESS`].
    softness: [Vec<f64>; 4],
    pub left_out: Vec<String>,
}

fn numbers(text: &str) -> Vec<f64> {
    text.split_whitespace().filter_map(|word| word.parse().ok()).collect()
}

impl Settings {
    /// The model must have been parsed already, which refuses includes that go in a circle.
    pub fn read(xml: &str, folder: &Path) -> Result<Self> {
        let (mut own, mut left_out) = (Self { is_euler: true, ..Self::default() }, BTreeSet::new());
        own.scan(xml, folder, &mut left_out)?;
        Ok(Self { left_out: left_out.into_iter().collect(), ..own })
    }

    fn scan(&mut self, xml: &str, folder: &Path, left_out: &mut BTreeSet<String>) -> Result<()> {
        let document = Document::parse(xml).map_err(|error| Error::Invalid(error.to_string()))?;
        for node in document.descendants().filter(Node::is_element) {
            let tag = node.tag_name().name();
            let within =
                |outer: &str| node.ancestors().skip(1).filter(|above| above.has_tag_name(outer)).count();
            let line = document.text_pos_at(node.range().start).row;
            let refuse = |what: String| Err(refusal(format!("{what} (line {line})")));
            if (ACTIVE.contains(&tag) || within("equality") > 0) && within("default") == 0 {
                return refuse(format!("a <{tag}>"));
            }
            for attribute in node.attributes() {
                let (name, value) = (attribute.name(), attribute.value());
                let is_active =
                    ACTIVE_ATTRIBUTES.contains(&(tag, name)) && numbers(value).iter().any(|&own| own != 0.0);
                let is_off = tag == "flag"
                    && value == "disable"
                    && !["warmstart", "sensor", "midphase"].contains(&name);
                if is_active || is_off || (name, value) == ("mocap", "true") {
                    return refuse(format!("`{name}=\"{value}\"`"));
                }
                match SOFTNESS.iter().position(|&known| known == name) {
                    Some(index) if within("default") == 1 => self.softness[index] = numbers(value),
                    Some(_) => _ = left_out.insert(format!("each `{name}` but that of the top defaults")),
                    None if (tag, name) == ("joint", "margin") => {
                        _ = left_out.insert("the margins of joints' limits".into())
                    }
                    None if (tag, name) == ("option", "cone") => {
                        _ = left_out.insert("the choice of friction cone".into())
                    }
                    None if (tag, name) == ("option", "integrator") => self.is_euler = value != "RK4",
                    None => {}
                }
            }
            left_out.extend(IDLE.contains(&tag).then(|| format!("each <{tag}>")));
            if let Some(file) =
                node.attribute("file").filter(|_| tag == "include").map(|file| folder.join(file))
            {
                files::load(&file, |xml| self.scan(xml, files::folder_of(&file), left_out))?;
            }
        }
        Ok(())
    }

    /// The scene's `mujoco`, with a word on it.
    pub fn law(&self, time_step: f64, margin: f64) -> String {
        let mut fields = vec!["share: 1".to_owned()];
        for (name, given) in
            SOFTNESS.into_iter().zip(&self.softness).take(2).filter(|(_, given)| !given.is_empty())
        {
            let [least, most, width] =
                [(0, 0.9), (1, 0.95), (2, 0.001)].map(|(index, usual)| *given.get(index).unwrap_or(&usual));
            fields.push(format!("{name}: ({}, {}, {})", number(least), number(most), number(width)));
        }
        let given =
            self.softness[2..].iter().find_map(|solref| solref.first().filter(|&&seconds| seconds > 0.0));
        fields.push(format!("timeconst: {}", number(given.unwrap_or(&0.02).max(2.0 * time_step))));
        fields.extend((margin > 0.0).then(|| format!("margin: {}", number(margin))));
        fields.extend(self.is_euler.then(|| "euler: true".into()));
        let hint = "// With a share of 0.5, half the environments have Rapier's law, and a policy holds on both engines.";
        format!("{hint}\n        mujoco: ({})", fields.join(", "))
    }
}
