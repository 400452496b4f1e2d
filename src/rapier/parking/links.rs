//! A parked entity has no `RapierContextEntityLink`, and a copy of it must still go into the same context.

use bevy::prelude::*;
use bevy_rapier2d::prelude::{DefaultRapierContext, RapierContextEntityLink};

use super::state::ParkingState;

/// In the place of a link to any context but the default one.
#[derive(Component, Clone, Copy)]
pub(super) struct ParkedLink(Entity);

pub(super) fn unlink(mut part: EntityWorldMut) {
    let Some(link) = part.take::<RapierContextEntityLink>() else { return };
    if part.world().get::<DefaultRapierContext>(link.0).is_none() {
        part.insert(ParkedLink(link.0));
    }
}

pub(super) fn link(part: &mut EntityWorldMut, context: Entity) {
    part.insert_if_new(RapierContextEntityLink(context));
    if part.contains::<ParkedLink>() {
        part.remove::<ParkedLink>();
    }
}

pub(super) fn observe(app: &mut App) {
    app.add_observer(
        |event: On<Add, ParkedLink>,
         links: Query<&ParkedLink>,
         parking: If<Res<ParkingState>>,
         mut commands: Commands| {
            let is_copy = !parking.owners.contains_key(&event.entity);
            if let Some(&ParkedLink(context)) = links.get(event.entity).ok().filter(|_| is_copy) {
                commands
                    .entity(event.entity)
                    .queue_silenced(move |mut copy: EntityWorldMut| link(&mut copy, context));
            }
        },
    );
}
