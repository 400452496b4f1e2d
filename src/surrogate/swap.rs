//! Moves entities between the backends before they are stepped.

use bevy::ecs::query::QueryData;
use bevy::prelude::*;

use super::asset::KoopmanModel;
use super::backend::{
    Backend, Clearance, NoFallback, OnPhysics, OnSurrogate, Reason, Surrogate, SurrogateStatus,
};
use super::binding::{EngineClock, Models, Slot};
use super::dynamics::{Dynamics, Sample};

#[derive(QueryData)]
#[query_data(mutable)]
pub(super) struct Swappable<D: Dynamics> {
    entity: Entity,
    system: &'static D,
    backend: &'static Backend,
    surrogate: Option<&'static Surrogate>,
    unguarded: Has<NoFallback>,
    slot: &'static mut Slot,
    status: &'static mut SurrogateStatus,
}

/// One system, because on a small scene a tick costs about as much as it has systems.
#[expect(clippy::too_many_arguments, reason = "a Bevy system's parameters")]
pub(super) fn swap<D: Dynamics>(
    mut commands: Commands,
    mut models: ResMut<Models<D>>,
    assets: Res<Assets<KoopmanModel>>,
    clock: Res<EngineClock<D>>,
    time: Option<Res<Time>>,
    mut swapped: ParamSet<(
        Query<(&Backend, &Slot), (With<D>, With<OnSurrogate>)>,
        Query<Swappable<D>, With<OnSurrogate>>,
    )>,
    mut on_physics: Query<Swappable<D>, (OnPhysics, With<Surrogate>)>,
    mut scratch: Local<(Sample, Vec<f64>)>,
) {
    let time_step = clock.step.unwrap_or_else(|| Ok(time.map_or(0.0, |time| time.delta_secs_f64())));
    let stale = models.refresh(&assets, time_step);
    // Whole columns are scanned without a branch; single entities only when one needs it.
    let unsettled = |(backends, slots): (&[Backend], &[Slot])| {
        backends.iter().fold(false, |any, backend| any | (*backend == Backend::Physics))
            | slots.iter().fold(false, |any, slot| any | !models.holds(*slot))
    };
    if stale || swapped.p0().contiguous_iter().map_or(true, |mut tables| tables.any(unsettled)) {
        for mut item in &mut swapped.p1() {
            if stale {
                item.slot.unbind();
            }
            if item.must_leave(&mut models, &assets) {
                item.status.switch(&mut commands, item.entity, Backend::Physics);
            }
        }
    }
    let (sample, features) = &mut *scratch;
    for mut item in &mut on_physics {
        if stale {
            item.slot.unbind();
        }
        if item.may_enter(&mut models, &assets, sample, features) {
            item.status.note_entry(models.ticks);
            item.status.switch(&mut commands, item.entity, Backend::Surrogate);
        }
    }
}

impl<D: Dynamics> SwappableItem<'_, '_, D> {
    fn note(&mut self, reason: Reason) {
        SurrogateStatus::note(self.status.reborrow(), &reason);
    }

    fn bind(&mut self, models: &mut Models<D>, assets: &Assets<KoopmanModel>) {
        if self.slot.is_bound() && !models.holds(*self.slot) {
            self.slot.unbind();
        }
        if *self.slot == Slot::UNBOUND {
            self.status.bypass_change_detection().lifted = None;
            if let Some(reason) = models.bind(&mut self.slot, self.system, self.surrogate, assets) {
                self.note(reason);
            }
        }
    }

    fn must_leave(&mut self, models: &mut Models<D>, assets: &Assets<KoopmanModel>) -> bool {
        if *self.slot == Slot::INTERRUPTED {
            *self.slot = Slot::UNBOUND;
            let reason = self.status.reason.clone();
            self.status.fall_back(reason, models.ticks);
            return true;
        }
        self.bind(models, assets);
        if *self.backend == Backend::Physics {
            self.note(Reason::Requested);
            return true;
        }
        !self.slot.is_bound()
    }

    fn may_enter(
        &mut self,
        models: &mut Models<D>,
        assets: &Assets<KoopmanModel>,
        sample: &mut Sample,
        features: &mut Vec<f64>,
    ) -> bool {
        if *self.slot == Slot::INTERRUPTED {
            *self.slot = Slot::UNBOUND;
            return false;
        }
        self.bind(models, assets);
        let Some(compiled) = models.get(*self.slot) else { return false };
        if *self.backend == Backend::Physics {
            self.note(Reason::Requested);
            if self.status.patience > 0 {
                (self.status.patience, self.status.wait) = (0, 0);
            }
            return false;
        }
        let fell_back = self.status.patience > 0;
        sample.read(self.system);
        if !self.unguarded && !compiled.model.covers(&sample.state, &sample.input, !fell_back, features) {
            // A wait spares an adapter the work of clearing it.
            let least = u32::from(self.status.clearance != Clearance::NotNeeded);
            self.status.bypass_change_detection().wait = self.status.patience.max(least);
            self.note(Reason::OutsideRegion);
            return false;
        }
        if self.status.wait > 0 {
            self.status.bypass_change_detection().wait -= 1;
            return false;
        }
        self.status.clearance != Clearance::Needed
    }
}

/// Without its state an entity is stepped by nobody, and must not say otherwise.
pub(super) fn forget<D: Dynamics>(event: On<Remove, D>, mut commands: Commands, mut slots: Query<&mut Slot>) {
    if let Ok(mut slot) = slots.get_mut(event.entity) {
        slot.unbind();
    }
    commands.entity(event.entity).try_remove::<OnSurrogate>();
}
