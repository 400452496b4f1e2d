//! Writes a model's motors and position servos.

use mjcf_rs::Model;
use mjcf_rs::extras::{Actuator, ActuatorKind};

use super::text::{Names, number, refusal};
use crate::base::Result;

/// The entries of a scene's `actuators`.
pub(super) fn write(model: &Model, names: &Names, left_out: &mut Vec<String>) -> Result<Vec<String>> {
    let entry = |(actuator, name): (&Actuator, &String)| {
        let joint = actuator.joint.as_ref().and_then(|joint| names.joint(model, joint));
        let joint = joint.ok_or_else(|| refusal(format!("the actuator `{name}`, which is on no joint")))?;
        let autolimits = model.compiler.autolimits;
        let range = actuator.ctrl_range.filter(|_| actuator.ctrl_limited.resolve(autolimits, true));
        left_out.extend(
            range.is_none().then(|| format!("any action of `{name}` beyond ±1, since it has no `ctrlrange`")),
        );
        let [low, high] = range.unwrap_or([-1.0, 1.0]);
        let cap = actuator.force_range.filter(|_| actuator.force_limited.resolve(autolimits, true));
        let gear = actuator.gear[0];
        let is_plain = actuator.dyn_type.as_deref().is_none_or(|kind| kind == "none");
        let fields = match actuator.kind {
            ActuatorKind::Motor
                if is_plain && cap.is_none_or(|[least, most]| least <= low && high <= most) =>
            {
                format!("drives: \"{joint}\", gear: {}", number(gear))
            }
            ActuatorKind::Position
                if is_plain && gear != 0.0 && cap.is_none_or(|[least, most]| least == -most) =>
            {
                let [stiffness, damping] = [actuator.kp.unwrap_or(1.0), actuator.kv.unwrap_or(0.0)]
                    .map(|gain| number(gain * gear * gear));
                let mut fields = format!("servo: \"{joint}\", stiffness: {stiffness}, damping: {damping}");
                fields.extend((gear != 1.0).then(|| format!(", gear: {}", number(gear.recip()))));
                fields.extend(cap.map(|[_, most]| format!(", most_force: {}", number(most * gear.abs()))));
                fields
            }
            _ => {
                return Err(refusal(format!(
                    "the actuator `{name}`, which is neither a plain motor nor a plain servo"
                )));
            }
        };
        Ok(format!("(name: \"{name}\", {fields}, range: ({}, {}))", number(low), number(high)))
    };
    model.actuators.iter().zip(&names.actuators).map(entry).collect()
}
