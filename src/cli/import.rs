//! `koopman import`: a MuJoCo model as a scene file.

use serde_json::json;

use super::arguments::Import;
use super::report::{Report, check_output};
use crate::base::{Error, Result, files};
use crate::experiment::Scene;

pub fn import(Import { file, frame_skip, out }: &Import) -> Result<Report> {
    check_output(out, [file])?;
    let imported = files::load(file, |xml| {
        let imported = crate::mjcf::import(xml, files::folder_of(file), *frame_skip)?;
        let unfit = |error| Error::Invalid(format!("it makes no scene: {error}"));
        Scene::from_ron(&imported.scene).map_err(unfit).map(|scene| (imported, scene))
    });
    let (imported, scene) = imported?;
    files::save(out, |file| file.write_all(imported.scene.as_bytes()))?;
    let left_out = imported.left_out.iter().map(|what| format!("Left out: {what}\n"));
    let text =
        format!("{}Wrote {}; give its `task` a `reward`\n", left_out.collect::<String>(), out.display());
    let spaces = scene.spaces();
    let json = json!({
        "state": scene.signature().state(),
        "actuators": spaces.actuators().iter().map(|actuator| actuator.name()).collect::<Vec<_>>(),
        "time_step": scene.time_step,
        "left_out": imported.left_out,
    });
    Ok(Report::new(text, json))
}
