//! Adds the forces that a scene writes as expressions.

use super::assembler::Assembler;
use super::builder::{evaluate, refuse};
use super::senses::Mark;
use crate::envs::description::located::Checked;
use crate::envs::description::{Amount, ForceFile};
use crate::expression::{Program, Value, Vector};
use crate::mechanism::forces::Loads;
use crate::rl::Ink;

/// A force is drawn as long as the way that it would push the whole mechanism in so many seconds.
const DRAWN_SECONDS: f32 = 0.4;

impl<'g> Assembler<'_, 'g> {
    fn force(&self, amount: &Option<Amount>) -> Checked<Value<'g>> {
        let Some(amount) = amount else { return Ok(self.builder.graph.constant(0.0)) };
        let value = evaluate(amount, self.builder.scope_before_step())?;
        amount.ensure(
            !Program::of(&[value]).needs_given(),
            "a force cannot look ahead with `next` or `ended`",
        )?;
        Ok(value)
    }

    pub fn add_force(&mut self, loads: &mut Loads<'g>, file: &ForceFile) -> Checked<Option<Mark<'g>>> {
        let ForceFile { drives, by, on, at, x, y, along, left, torque } = file;
        let parts = [(x, "x"), (y, "y"), (along, "along"), (left, "left"), (torque, "torque")];
        let body = match (drives, on) {
            (Some(joint), None) => {
                let why = "is for a force with `on`";
                parts.into_iter().try_for_each(|(part, name)| refuse(part, name, why))?;
                refuse(at, "at", why)?;
                joint.ensure(by.is_some(), "a force that `drives` needs `by`, which says how hard")?;
                let force = self.force(by)?;
                loads.pull(self.coordinate(joint)?.1, force, force * 0.0);
                return Ok(None);
            }
            (None, Some(body)) => body,
            _ => {
                let mistake = "a force needs exactly one of `drives` and `on`";
                let place = parts.into_iter().map(|(part, _)| part).chain([by]).flatten().next();
                let place = on.as_ref().map(|body| body.with(())).or(place.map(|part| part.with(())));
                return Err(place
                    .map_or(crate::Error::Invalid(mistake.into()).into(), |place| place.mistake(mistake)));
            }
        };
        refuse(by, "by", "is for a force with `drives`")?;
        body.ensure(
            parts.iter().any(|(part, _)| part.is_some()),
            "this force needs `x`, `y`, `along`, `left` or `torque`",
        )?;
        let (graph, limb) = (self.builder.graph, self.body(body, "body")?);
        let offset = self.offset(Some(limb), at.as_ref())?;
        let motion = loads.motions[limb];
        let forward = Vector(motion.turned(Vector::constant(graph, self.tree.limbs[limb].heading).0));
        let force = Vector([self.force(x)?, self.force(y)?])
            + forward * self.force(along)?
            + forward.perp() * self.force(left)?;
        loads.push(limb, offset, force, self.force(torque)?);
        let point = Vector(motion.at(offset).position);
        let scale =
            graph.sum(self.tree.limbs.iter().map(|limb| limb.mass)).recip() * (0.5 * DRAWN_SECONDS.powi(2));
        Ok(Some((Ink::Thrust, [point, point - force * scale])))
    }
}
