//! Keeps an assembly awake while there is hope for it, and notices when it sleeps.

use bevy::ecs::system::SystemParam;
use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

use super::rig::{Motion, Rig};
use crate::rapier::convert::put_off_sleep;
use crate::surrogate::SurrogateStatus;

/// The bodies as Rapier has them.
#[derive(SystemParam)]
pub(super) struct RawBodies<'w, 's> {
    handles: Query<'w, 's, (&'static RapierRigidBodyHandle, &'static RapierContextEntityLink)>,
    sets: Query<'w, 's, &'static mut RapierRigidBodySet>,
}

impl RawBodies<'_, '_> {
    /// Reads the centres of mass, and keeps the bodies from dozing off, which would end their recording.
    pub fn tend(&mut self, rig: &mut Rig) -> Option<()> {
        for link in &mut rig.links {
            let (handle, context) = self.handles.get(link.body).ok()?;
            let bodies = &mut self.sets.get_mut(context.0).ok()?.into_inner().bodies;
            link.center_of_mass = bodies.get(handle.0)?.local_center_of_mass();
            if !rig.checks.may_sleep {
                put_off_sleep(bodies, handle.0);
            }
        }
        Some(())
    }

    /// Notes whether it sleeps after this step, and by whose doing. `motions` has one for each link.
    pub fn notice_sleep(&self, rig: &mut Rig, motions: &[Motion], status: &mut SurrogateStatus) {
        // Only a body that stands still is worth looking up.
        let is_asleep = rig.bodies().zip(motions).any(|(body, motion)| {
            motion.angular == 0.0 && motion.linear == Vec2::ZERO && self.is_sleeping(body) == Some(true)
        });
        if is_asleep && !status.is_asleep {
            rig.checks.is_put_to_sleep |= !rig.checks.may_sleep;
        } else if !is_asleep && !status.disturbed {
            rig.checks.is_put_to_sleep = false;
        }
        status.is_asleep = is_asleep;
    }

    fn is_sleeping(&self, body: Entity) -> Option<bool> {
        let (handle, context) = self.handles.get(body).ok()?;
        Some(self.sets.get(context.0).ok()?.bodies.get(handle.0)?.is_sleeping())
    }
}
