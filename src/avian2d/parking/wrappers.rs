//! Wraps three of Avian's systems, which would spend more on a parked body than its model does.
//!
//! Each wrapper calls Avian's own function on every entity that is not part of a parked prop.

use avian2d::dynamics::integrator::pre_process_velocity_increments;
use avian2d::physics_transform::{position_to_transform, transform_to_position};
use bevy::ecs::schedule::SystemWithAccess;
use bevy::prelude::*;

use super::{forces, transforms};
use crate::props::schedules::places_of;

/// Runs once, at start-up.
pub(in crate::avian2d) fn wrap_systems(mut schedules: ResMut<Schedules>) {
    let missing = [
        replace(&mut schedules, transform_to_position, transforms::read_transforms),
        replace(&mut schedules, position_to_transform, transforms::write_transforms),
        replace(&mut schedules, pre_process_velocity_increments, forces::ready_unparked_bodies),
    ];
    let missing: Vec<String> = missing.into_iter().filter_map(Result::err).collect();
    if !missing.is_empty() {
        warn!(
            "could not wrap Avian's {}, so swapped props may save less time. If the game has removed or replaced \
             Avian's systems, `SurrogatePlugin::with_system_wrappers(false)` ends this warning",
            missing.join(", ")
        );
    }
}

/// Puts `new` in each place of `old`, with that one's sets, order and conditions. If there is no such place, the
/// error is the name of `old`.
fn replace<M, N, Old: IntoSystem<(), (), M> + Copy>(
    schedules: &mut Schedules,
    old: Old,
    new: impl IntoSystem<(), (), N> + Copy,
) -> Result<(), String> {
    let mut is_found = false;
    for (_, schedule) in schedules.iter_mut() {
        for key in places_of(schedule, old) {
            let systems = &mut schedule.graph_mut().systems;
            if !systems.is_initialized()
                && let Some(place) = systems.get_mut(key)
            {
                *place = SystemWithAccess::new(Box::new(IntoSystem::into_system(new)));
                is_found = true;
            }
        }
    }
    if is_found { Ok(()) } else { Err(format!("`{}`", ShortName::of::<Old>())) }
}
