//! The stepping system: runs each table's entities through their model's kernel.

use std::marker::PhantomData;

use bevy::prelude::*;
use bevy::tasks::ComputeTaskPool;

use super::asset::{AnyKernel, Compiled};
use super::backend::{Backend, NoFallback, OnSurrogate, Reason};
use super::binding::Models;
use super::dynamics::{Dynamics, Sample};
use super::slot::Slot;
use super::status::SurrogateStatus;
use crate::base::limits;
use crate::base::simd::{LANES, vectorised};
use crate::koopman::step::kernel::{Kernel, KernelBatch, Verdict};
use crate::koopman::step::lifted_kernel::LiftedKernel;

/// Below this many entities a task, waking a thread costs more than it saves.
const ENTITIES_PER_TASK: usize = 16_384;

/// The entities with [`NoFallback`] whose step in this tick could not be trusted.
#[derive(Resource)]
pub(crate) struct Strays<D> {
    /// They were outside the model's region, and stepped all the same.
    pub outside: Vec<Entity>,
    /// The model diverged, so they stood still.
    pub lost: Vec<Entity>,
    has_warned: bool,
    kind: PhantomData<D>,
}

impl<D> Default for Strays<D> {
    fn default() -> Self {
        Self { outside: Vec::new(), lost: Vec::new(), has_warned: false, kind: PhantomData }
    }
}

/// One thread's buffers, kept between ticks.
#[derive(Default)]
pub(super) struct StepBuffers {
    batch: KernelBatch,
    rows: Vec<usize>,
    sample: Sample,
    features: Vec<f64>,
    /// Rows whose step could not be trusted.
    rejected: Vec<(usize, Verdict)>,
}

/// Neighbouring rows of one table.
struct TableSlice<'a, D> {
    systems: &'a mut [D],
    slots: &'a [Slot],
    statuses: &'a mut [SurrogateStatus],
    guarded: bool,
}

pub(super) fn step<D: Dynamics>(
    mut commands: Commands,
    models: Res<Models<D>>,
    mut swapped: Query<(Entity, &mut D, &Slot, &mut SurrogateStatus, Has<NoFallback>), With<OnSurrogate>>,
    mut strays: ResMut<Strays<D>>,
    mut workers: Local<Vec<StepBuffers>>,
    mut rejected: Local<Vec<(Entity, Verdict)>>,
) {
    if let Ok(tables) = swapped.contiguous_iter_mut() {
        for (entities, mut systems, slots, mut statuses, unguarded) in tables {
            let rows = TableSlice {
                systems: &mut systems,
                slots,
                statuses: statuses.bypass_change_detection(),
                guarded: !unguarded,
            };
            step_table(rows, entities, &models, &mut workers, &mut rejected);
        }
    } else {
        // A sparse-set component has no columns to batch.
        for (entity, mut system, slot, mut status, unguarded) in &mut swapped {
            let (systems, statuses) =
                (std::slice::from_mut(&mut *system), std::slice::from_mut(status.bypass_change_detection()));
            step_table(
                TableSlice { systems, slots: &[*slot], statuses, guarded: !unguarded },
                &[entity],
                &models,
                &mut workers,
                &mut rejected,
            );
        }
    }
    strays.outside.clear();
    strays.lost.clear();
    for (entity, verdict) in rejected.drain(..) {
        match (swapped.get_mut(entity), verdict == Verdict::NotFinite) {
            (Ok((.., mut status, false)), has_diverged) => {
                status.fall_back(
                    if has_diverged { Reason::NotFinite } else { Reason::OutsideRegion },
                    models.ticks,
                );
                status.switch(&mut commands, entity, Backend::Physics);
            }
            (_, true) => strays.lost.push(entity),
            (_, false) => strays.outside.push(entity),
        }
    }
    if !strays.lost.is_empty() && !std::mem::replace(&mut strays.has_warned, true) {
        warn!(
            "the model of {} diverges where it has seen no data, so such steps are not taken and episodes end there",
            ShortName::of::<D>()
        );
    }
}

fn step_table<D: Dynamics>(
    rows: TableSlice<D>,
    entities: &[Entity],
    models: &Models<D>,
    workers: &mut Vec<StepBuffers>,
    rejected: &mut Vec<(Entity, Verdict)>,
) {
    let pool = ComputeTaskPool::try_get();
    let tasks = (entities.len() / ENTITIES_PER_TASK).min(pool.map_or(1, |pool| pool.thread_num())).max(1);
    let share = entities.len().div_ceil(tasks).max(1);
    workers.resize_with(workers.len().max(tasks), StepBuffers::default);
    match pool.filter(|_| tasks > 1) {
        None => workers[0].step(rows, models),
        Some(pool) => drop(pool.scope(|scope| {
            let parts = rows
                .systems
                .chunks_mut(share)
                .zip(rows.slots.chunks(share))
                .zip(rows.statuses.chunks_mut(share));
            for (((systems, slots), statuses), worker) in parts.zip(workers.iter_mut()) {
                scope.spawn(async move {
                    worker.step(TableSlice { systems, slots, statuses, guarded: rows.guarded }, models)
                });
            }
        })),
    }
    for (worker, entities) in workers.iter_mut().zip(entities.chunks(share)) {
        rejected.extend(worker.rejected.drain(..).map(|(row, verdict)| (entities[row], verdict)));
    }
}

impl StepBuffers {
    fn step<'a, D: Dynamics>(&mut self, rows: TableSlice<D>, models: &'a Models<D>) {
        let Some(&first) = rows.slots.first() else { return };
        let one_model = rows.slots.iter().fold(true, |same, slot| same & (*slot == first));
        let unguarded = |compiled: &'a Compiled| (!rows.guarded).then_some(compiled);
        if let (true, Some(compiled @ Compiled { kernel: AnyKernel::EveryStep(kernel), .. })) =
            (one_model, models.get(first))
        {
            kernel.prepare(&mut self.batch, rows.systems[0].controls().as_ref().len());
            // Inside the dispatch, moving states into lanes is vectorised too.
            return vectorised(
                kernel.arch,
                #[inline(always)]
                || {
                    for (index, systems) in rows.systems.chunks_mut(LANES).enumerate() {
                        let count = systems.len();
                        let reject = |lane, verdict| self.rejected.push((index * LANES + lane, verdict));
                        step_lanes(kernel, &mut self.batch, systems, 0..count, unguarded(compiled), reject);
                    }
                },
            );
        }
        for slot in models.slots() {
            let Some(compiled) = models.get(slot) else { continue };
            let mut members = std::mem::take(&mut self.rows);
            members.clear();
            members.extend((0..rows.slots.len()).filter(|&row| rows.slots[row] == slot));
            match (&compiled.kernel, members.first()) {
                (_, None) => {}
                (AnyKernel::EveryStep(kernel), Some(&first)) => {
                    kernel.prepare(&mut self.batch, rows.systems[first].controls().as_ref().len());
                    for chunk in members.chunks(LANES) {
                        let reject = |row, verdict| self.rejected.push((row, verdict));
                        step_lanes(
                            kernel,
                            &mut self.batch,
                            rows.systems,
                            chunk.iter().copied(),
                            unguarded(compiled),
                            reject,
                        );
                    }
                }
                (AnyKernel::Lifted(kernel), _) => {
                    for &row in &members {
                        let verdict = self.step_lifted(
                            compiled,
                            kernel,
                            &mut rows.systems[row],
                            &mut rows.statuses[row],
                            rows.guarded,
                        );
                        self.rejected.extend(verdict.map(|verdict| (row, verdict)));
                    }
                }
            }
            self.rows = members;
        }
    }

    /// Returns the verdict if the step could not be trusted.
    fn step_lifted(
        &mut self,
        compiled: &Compiled,
        kernel: &LiftedKernel,
        system: &mut impl Dynamics,
        status: &mut SurrogateStatus,
        guarded: bool,
    ) -> Option<Verdict> {
        let model = &compiled.model;
        let memory = status.lifted.get_or_insert_default();
        if memory.written != system.state().as_ref() {
            memory.lifted.forget();
        }
        let sample = &mut self.sample;
        sample.read(system);
        if sample.state.len() != model.signature().state().len() {
            return Some(Verdict::OutsideRegion);
        }
        let starts_inside = model.covers(&sample.state, &sample.input, true, &mut self.features);
        kernel.step(model, &mut memory.lifted, &mut sample.state, system.action());
        memory.written.clear();
        memory.written.extend(sample.state.iter().map(|&value| value as f32));
        if !memory.written.iter().all(|value| value.is_finite()) {
            return Some(Verdict::NotFinite);
        }
        if starts_inside && model.covers(&sample.state, &sample.input, true, &mut self.features) {
            system.set_state(&memory.written);
            return None;
        }
        if !guarded {
            if compiled.is_leap(system.state().as_ref(), |variable| memory.written[variable]) {
                return Some(Verdict::NotFinite);
            }
            system.set_state(&memory.written);
        }
        Some(Verdict::OutsideRegion)
    }
}

/// Steps at most `LANES` of `systems`, and writes back those that can be trusted. With the `unguarded` model it also
/// writes those outside its region, unless they leap.
#[inline(always)]
fn step_lanes<D: Dynamics>(
    kernel: &Kernel,
    batch: &mut KernelBatch,
    systems: &mut [D],
    rows: impl ExactSizeIterator<Item = usize> + Clone,
    unguarded: Option<&Compiled>,
    mut reject: impl FnMut(usize, Verdict),
) {
    let Some(first) = rows.clone().next() else { return };
    // For an array this is a constant, so the loops over variables unroll.
    let width = systems[first].state().as_ref().len();
    if width != batch.state.len() || width > limits::VARIABLES as usize {
        return rows.for_each(|row| reject(row, Verdict::OutsideRegion));
    }
    let (states, inputs) = (&mut batch.state[..width], &mut batch.input[..]);
    for (lane, row) in (0..LANES).zip(rows.clone()) {
        let system = &systems[row];
        for (lanes, &value) in states.iter_mut().zip(system.state().as_ref()) {
            lanes.0[lane] = value;
        }
        inputs[0].0[lane] = system.action().min(limits::ACTIONS as usize) as i32 as f32;
        for (lanes, &value) in inputs.iter_mut().zip(system.controls().as_ref()) {
            lanes.0[lane] = value;
        }
    }
    kernel.step(batch, rows.len());

    let mut buffer = [0.0; limits::VARIABLES as usize];
    let mut write = |lane: usize, system: &mut D| {
        for (value, lanes) in buffer[..width].iter_mut().zip(&batch.next[..width]) {
            *value = lanes.0[lane];
        }
        system.set_state(&buffer[..width]);
    };
    if batch.all_trusted() {
        for (lane, row) in (0..LANES).zip(rows) {
            write(lane, &mut systems[row]);
        }
        return;
    }
    for (lane, row) in (0..LANES).zip(rows) {
        match (batch.verdict(lane), unguarded) {
            (Verdict::Trusted, _) => write(lane, &mut systems[row]),
            (Verdict::OutsideRegion, Some(model)) => {
                if model.is_leap(systems[row].state().as_ref(), |variable| batch.next[variable].0[lane]) {
                    reject(row, Verdict::NotFinite);
                } else {
                    write(lane, &mut systems[row]);
                    reject(row, Verdict::OutsideRegion);
                }
            }
            (verdict, _) => reject(row, verdict),
        }
    }
}
