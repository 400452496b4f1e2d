//! The background work for one build: finds each of its variants a model, from those it has, from the
//! cache or by baking.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bevy::prelude::{info, warn};

use super::cache;
use crate::bake::influences::{Influences, InputScale};
use crate::bake::{Baked, CheckedModel, Obstacle, Specimen, bake, check_for};
use crate::base::{Progress, limits};
use crate::mechanism::blueprint::{Blueprint, Description};
use crate::mechanism::twin::TwinMaker;

/// A shared model is shaken out of at most this many variants.
const MOST_SPECIMENS: usize = 40;
/// Their natural frequencies are within this factor of the typical one's.
const ALIKE: f32 = 1.7;
/// After a group proves too unlike, that factor is raised to this power, which more than halves its range.
const NARROWING: f32 = 0.4;

/// How a game wants its props baked.
#[derive(Clone, Debug, Default)]
pub(crate) struct Settings {
    pub cache: Option<PathBuf>,
    pub seed: u64,
}

/// All the props that have the same blueprint and tolerance.
pub(super) struct Variant {
    pub blueprint: Arc<Blueprint>,
    pub description: Description,
    pub input_scale: InputScale,
    pub size: f32,
    pub tolerance: f32,
    /// The coordinates in which the first of them was found.
    pub start: Vec<f32>,
    pub progress: Mutex<VariantProgress>,
}

/// What has been done for a variant.
#[derive(Default)]
pub(super) struct VariantProgress {
    pub checked_models: Vec<Arc<CheckedModel>>,
    /// Why it gets no more models.
    pub refusal: Option<Obstacle>,
    pub ordered: bool,
}

impl VariantProgress {
    /// Whether it has no model at all, and one is on its way.
    pub fn is_awaited(&self) -> bool {
        self.ordered && self.checked_models.is_empty()
    }
}

impl Variant {
    pub fn progress(&self) -> MutexGuard<'_, VariantProgress> {
        self.progress.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn finish_order(&self, outcome: Result<CheckedModel, Obstacle>) {
        let mut progress = self.progress();
        progress.ordered = false;
        match outcome {
            Ok(checked) => progress.checked_models.push(Arc::new(checked)),
            Err(obstacle) => progress.refusal = Some(obstacle),
        }
    }
}

/// The models of one build.
#[derive(Clone, Default)]
pub(super) struct BuildModels {
    models: Vec<Arc<Baked>>,
    pub bakes: usize,
    cache_is_read: bool,
}

pub(super) struct BakeOrder {
    /// Names the build in the cache.
    pub name: String,
    pub variants: Vec<Arc<Variant>>,
    pub influences: Influences,
    pub build_models: BuildModels,
    pub settings: Settings,
    pub make_twin: TwinMaker,
    pub progress: Progress,
}

/// A variant that has no model yet.
struct Pending {
    variant: Arc<Variant>,
    specimen: Option<Arc<Specimen>>,
}

impl BakeOrder {
    pub fn fill(mut self) -> BuildModels {
        let mut pending: Vec<_> =
            self.variants.drain(..).map(|variant| Pending { variant, specimen: None }).collect();
        pending.sort_by(|first, second| first.variant.size.total_cmp(&second.variant.size));
        let cached = self.read_cache();
        for model in self.build_models.models.iter().rev() {
            self.share(model, &mut pending, None);
        }
        if cached > 0 && !pending.is_empty() {
            warn!(
                "no cached model suits {} of the game's props any more, so they are baked again",
                pending.len()
            );
        }
        let mut alike = ALIKE;
        while !pending.is_empty() && self.progress.check().is_ok() {
            if self.build_models.bakes as u64 >= limits::BAKES_PER_BUILD {
                pending
                    .drain(..)
                    .for_each(|pending| pending.variant.finish_order(Err(Obstacle::TooManyBakes)));
            } else if !self.bake_for(&mut pending, alike) {
                alike = alike.powf(NARROWING);
            }
        }
        self.build_models
    }

    fn read_cache(&mut self) -> usize {
        let unread = !std::mem::replace(&mut self.build_models.cache_is_read, true);
        let Some(folder) = self.settings.cache.as_ref().filter(|_| unread) else { return 0 };
        self.build_models.models.extend(cache::load(folder, &self.name).into_iter().map(Arc::new));
        self.build_models.models.len()
    }

    fn examine(&self, pending: &mut Pending, step: f32) -> Option<Arc<Specimen>> {
        if pending.specimen.as_ref().is_none_or(|specimen| specimen.step != step) {
            let Variant { blueprint, start, tolerance, .. } = &*pending.variant;
            let examined = Specimen::examine(blueprint.clone(), start, *tolerance, step, self.make_twin);
            pending.specimen =
                examined.map_err(|obstacle| pending.variant.finish_order(Err(obstacle))).ok().map(Arc::new);
        }
        pending.specimen.clone()
    }

    /// Gives a model to each variant that it suits. `proven` is the one that it was baked from alone.
    fn share(&self, model: &Arc<Baked>, pending: &mut Vec<Pending>, proven: Option<&Arc<Specimen>>) {
        if !model.stands_in_at(self.influences.step) {
            return;
        }
        pending.retain_mut(|pending| {
            let Some(specimen) =
                self.progress.check().ok().and_then(|()| self.examine(pending, model.step()))
            else {
                return false;
            };
            let proven = proven.is_some_and(|proven| Arc::ptr_eq(proven, &specimen));
            let covers =
                proven || model.conditions.influences.covers(&self.influences, specimen.negligible_push());
            let checked = covers.then(|| check_for(model, specimen, proven, self.settings.seed)).flatten();
            checked.map(|checked| pending.variant.finish_order(Ok(checked))).is_none()
        });
    }

    /// Bakes for a typical variant and those like it. Returns false if they were too unlike.
    fn bake_for(&mut self, pending: &mut Vec<Pending>, alike: f32) -> bool {
        let group = self.choose_group(pending, alike);
        let before = pending.len();
        let Some(typical) = group.first() else { return true };
        self.build_models.bakes += 1;
        match bake(&group, &self.influences, self.settings.seed, &self.progress) {
            Ok(baked) => {
                info!(
                    "baked a model of {} terms for props of {} bodies",
                    baked.model.terms(),
                    typical.blueprint.bodies.len()
                );
                if let Some(folder) = &self.settings.cache {
                    cache::save(folder, &self.name, &baked);
                }
                let baked = Arc::new(baked);
                self.share(&baked, pending, Some(typical).filter(|_| group.len() == 1));
                self.build_models.models.push(baked);
                2 * (before - pending.len()) > group.len()
            }
            Err(_) if group.len() > 1 && alike == ALIKE => false,
            Err(obstacle) => {
                let in_group = |pending: &mut Pending| {
                    pending.specimen.as_ref().is_some_and(|own| is_like(own, typical, alike))
                };
                pending
                    .extract_if(.., in_group)
                    .for_each(|pending| pending.variant.finish_order(Err(obstacle.clone())));
                true
            }
        }
    }

    /// A sample of the variants, from the smallest to the largest, with the typical one first.
    fn choose_group(&self, pending: &mut Vec<Pending>, alike: f32) -> Vec<Arc<Specimen>> {
        let count = pending.len().min(MOST_SPECIMENS);
        let places: Vec<usize> =
            (0..count).map(|index| index * (pending.len() - 1) / (count - 1).max(1)).collect();
        let mut group: Vec<_> = places
            .into_iter()
            .filter_map(|place| self.examine(&mut pending[place], self.influences.step))
            .collect();
        pending.retain(|pending| pending.variant.progress().ordered);
        group.sort_by(|first, second| first.compliance.total_cmp(&second.compliance));
        let Some(typical) = group.get(group.len() / 2).cloned() else { return group };
        // Two are better off with a model each.
        group.retain(|other| !Arc::ptr_eq(other, &typical) && count > 2 && is_like(other, &typical, alike));
        group.insert(0, typical);
        group
    }
}

fn is_like(specimen: &Specimen, typical: &Specimen, alike: f32) -> bool {
    let within = |ratio: f32| (alike.recip()..=alike).contains(&ratio.sqrt());
    within(specimen.compliance / typical.compliance)
        && within(specimen.skeleton.size / typical.skeleton.size)
        && specimen.skeleton.links == typical.skeleton.links
        && specimen.turning == typical.turning
}
