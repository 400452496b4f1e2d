//! Moves entities between the backends before they are stepped.

use bevy::ecs::query::QueryData;
use bevy::prelude::*;

use super::asset::KoopmanModel;
use super::backend::{Backend, NoFallback, OnPhysics, OnSurrogate, Reason};
use super::binding::{EngineClock, Models, Surrogate};
use super::dynamics::{Dynamics, Sample};
use super::slot::Slot;
use super::status::{AdapterConsent, SurrogateStatus};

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
                item.status.bypass_change_detection().reconsider();
            }
            if item.must_leave(&mut models, &assets) {
                item.status.switch(&mut commands, item.entity, Backend::Physics);
            }
        }
    }
    let (sample, features) = &mut *scratch;
    for mut item in &mut on_physics {
        if stale {
            item.status.bypass_change_detection().reconsider();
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

    /// Fills its slot if need be. Returns whether it has a model.
    fn bind(&mut self, models: &mut Models<D>, assets: &Assets<KoopmanModel>) -> bool {
        if !models.holds(*self.slot) && !self.status.is_ruled_out() {
            self.status.bypass_change_detection().lifted = None;
            match models.bind(self.system, self.surrogate, assets) {
                Ok(slot) => *self.slot = slot,
                Err(Reason::Refused(message)) => self.status.refuse(message),
                Err(reason) => self.note(reason),
            }
        }
        models.holds(*self.slot)
    }

    fn must_leave(&mut self, models: &mut Models<D>, assets: &Assets<KoopmanModel>) -> bool {
        if self.status.is_interrupted() {
            let reason = self.status.reason().clone();
            self.status.fall_back(reason, models.ticks);
            return true;
        }
        let has_model = self.bind(models, assets);
        if *self.backend == Backend::Physics {
            self.note(Reason::Requested);
            return true;
        }
        !has_model
    }

    fn may_enter(
        &mut self,
        models: &mut Models<D>,
        assets: &Assets<KoopmanModel>,
        sample: &mut Sample,
        features: &mut Vec<f64>,
    ) -> bool {
        if self.status.is_interrupted() {
            self.status.bypass_change_detection().sit_out();
            return false;
        }
        self.bind(models, assets);
        let Some(compiled) = models.get(*self.slot) else { return false };
        if *self.backend == Backend::Physics {
            self.note(Reason::Requested);
            self.status.bypass_change_detection().forget_fallbacks();
            return false;
        }
        if self.status.consent == AdapterConsent::Withheld {
            return false;
        }
        sample.read(self.system);
        let widened = !self.status.has_fallen_back();
        if !self.unguarded && !compiled.model.covers(&sample.state, &sample.input, widened, features) {
            self.status.bypass_change_detection().restart_wait();
            self.note(Reason::OutsideRegion);
            return false;
        }
        let is_calm = self.status.is_calm();
        self.status.bypass_change_detection().count_calm_tick();
        is_calm && self.status.has_consent()
    }
}

/// Without its state an entity is stepped by nobody, and must not say otherwise.
pub(super) fn forget<D: Dynamics>(
    event: On<Remove, D>,
    mut commands: Commands,
    mut entities: Query<(&mut Slot, &mut SurrogateStatus)>,
) {
    if let Ok((mut slot, mut status)) = entities.get_mut(event.entity) {
        *slot = Slot::EMPTY;
        status.note_exit();
        status.reconsider();
    }
    commands.entity(event.entity).try_remove::<OnSurrogate>();
}
