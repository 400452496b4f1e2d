//! Turns a MuJoCo model whose joints move in one plane into the text of a scene file.

mod actuators;
mod bodies;
mod geoms;
mod plane;
mod settings;
mod text;

use std::path::Path;

use mjcf_rs::Model;

use crate::base::{Error, Result};
use plane::Flat;
use settings::Settings;
use text::Names;

pub(crate) struct Imported {
    pub scene: String,
    /// All that the scene does not have. None of it changes the motion.
    pub left_out: Vec<String>,
}

/// `folder` is where the files that it includes are. A step of the scene is `frame_skip` of the model's.
pub(crate) fn import(xml: &str, folder: &Path, frame_skip: usize) -> Result<Imported> {
    let model = Model::from_str(xml, folder)
        .map_err(|error| Error::Invalid(format!("not a valid MJCF model: {error}")))?;
    let settings = Settings::read(xml, folder)?;
    let mut left_out = settings.left_out.clone();
    let flat = Flat::of(&model)?;
    let names = Names::of(&model, &mut left_out);
    let contacts = geoms::Contacts::of(&flat, &names, &mut left_out)?;
    let (bodies, points) = bodies::write(&flat, &names, &contacts, &mut left_out)?;
    let actuators = actuators::write(&model, &names, &mut left_out)?;

    let mut mechanism = vec![format!("gravity: {}", text::number(flat.gravity))];
    mechanism.extend(contacts.ground.map(|height| format!("ground: Plane({})", text::length(height))));
    let lists = [("bodies", bodies), ("points", points), ("actuators", actuators)];
    let lists = lists
        .into_iter()
        .chain(contacts.exceptions(&flat, &names))
        .filter(|(_, entries)| !entries.is_empty());
    mechanism
        .extend(lists.map(|(name, entries)| format!("{name}: [\n{}        ]", text::lines(&entries, 3))));
    mechanism.push(settings.law(model.option.timestep, contacts.margin));
    // Without contacts, the steps that converge also follow Runge and Kutta's.
    let substeps = (settings.is_euler || contacts.any()).then(|| format!("    substeps: {frame_skip},\n"));
    let start = bodies::start(&model, &names);
    let scene = format!(
        "// The MuJoCo model {:?}.\n(\n    version: 4,\n    time_step: {},\n{}    mechanism: (\n{}    ),\n    task: (\n        \
         start: {{{start}}},\n        // Say here what a step earns, and add `end` and `observe` if you need them.\n        \
         reward: \"0\",\n        time_limit: 1000,\n    ),\n)\n",
        model.name.as_deref().unwrap_or_default(),
        text::number(model.option.timestep * frame_skip as f64),
        substeps.unwrap_or_default(),
        text::lines(&mechanism, 2),
    );
    Ok(Imported { scene, left_out })
}
