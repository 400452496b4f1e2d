//! The background work for one build: finds each of its variants a model, among those in memory, in the game's
//! assets or in the cache, or by baking.

mod store;

use std::path::PathBuf;
use std::sync::Arc;

use bevy::asset::AssetPath;
use bevy::prelude::info;
use store::RecordStore;

use super::bakes::Bakes;
use super::record::{Check, Failure, NamedModel, Tuned};
use super::variant::{Refusal, TUNED_ALIKE, Variant};
use crate::bake::influences::Influences;
use crate::bake::{Obstacle, Specimen, already_checked, bake, check_for, likeness};
use crate::base::{Progress, limits};
use crate::mechanism::linkage::{Linkage, SpringReader};
use crate::mechanism::plane::BodyState;
use crate::mechanism::skeleton::Skeleton;
use crate::mechanism::twin::TwinMaker;

/// A shared model is shaken out of at most this many variants.
const MAX_SPECIMENS: usize = 40;
/// Their natural frequencies are within this factor of the typical one's.
const ALIKE: f32 = 1.7;
/// After a group proves too unlike, that factor is raised to this power, which more than halves its range.
const NARROWING: f32 = 0.4;

/// How a game wants its props baked.
#[derive(Clone, Debug, Default)]
pub(crate) struct Settings {
    pub cache: Option<PathBuf>,
    pub bakes: Option<AssetPath<'static>>,
    pub seed: u64,
}

/// All that an order needs of an engine.
#[derive(Clone, Copy)]
pub(super) struct Tools {
    pub make_twin: TwinMaker,
    pub read_springs: SpringReader,
}

pub(super) struct BakeOrder {
    pub build: Arc<str>,
    pub variants: Vec<Arc<Variant>>,
    pub influences: Influences,
    /// What the build has in memory, and how many of those models the game's props use.
    pub models: Vec<NamedModel>,
    pub tunings: Vec<Tuned>,
    pub models_in_use: usize,
    pub bakes: Bakes,
    pub settings: Settings,
    pub tools: Tools,
    pub progress: Progress,
}

pub(super) struct Delivery {
    pub build: Arc<str>,
    /// Those that were given to a variant.
    pub models: Vec<NamedModel>,
    pub bakes: usize,
}

/// A variant that has no model yet.
struct Pending {
    variant: Arc<Variant>,
    specimen: Option<Arc<Specimen>>,
}

struct Work {
    order: BakeOrder,
    store: RecordStore,
    delivery: Delivery,
}

impl BakeOrder {
    pub fn fill(self) -> Delivery {
        let mut pending: Vec<_> = self
            .variants
            .iter()
            .map(|variant| Pending { variant: variant.clone(), specimen: None })
            .collect();
        pending.sort_by(|first, second| first.variant.size.total_cmp(&second.variant.size));
        let mut store =
            RecordStore::gather(&self.build, self.settings.cache.clone(), &self.bakes, &self.models);
        store.recall(&self.tunings);
        let delivery = Delivery { build: self.build.clone(), models: Vec::new(), bakes: 0 };
        let mut work = Work { order: self, store, delivery };
        pending.retain(|pending| !work.restore(&pending.variant));
        if pending.first().is_some_and(|first| first.variant.is_decorative) {
            work.tune_all(&pending);
        } else {
            work.find_models(pending);
        }
        work.store.save();
        work.delivery
    }
}

impl Work {
    fn is_wanted(&self, variant: &Variant) -> bool {
        self.order.progress.check().is_ok() && variant.props() > 0
    }

    /// Answers a variant as an earlier run did, if one did.
    fn restore(&mut self, variant: &Variant) -> bool {
        let BakeOrder { influences, tools, settings, .. } = &self.order;
        for (model, checks) in
            self.store.models().filter(|(model, _)| model.baked.stands_in_at(influences.step))
        {
            let is_of_it = |check: &&Check| {
                check.findings.tolerance <= variant.tolerance
                    && variant.description.has_values(check.prop.iter().copied())
            };
            let restored = |check: &Check| {
                let specimen = Specimen::restored(
                    variant.blueprint.clone(),
                    check.findings.clone(),
                    model.baked.step(),
                    tools.make_twin,
                );
                already_checked(&model.baked, Arc::new(specimen?), check.parameters.clone())
            };
            if let Some(checked) =
                checks.iter().filter(is_of_it).filter_map(restored).find(|checked| checked.serves(influences))
            {
                variant.accept(checked);
                self.delivery.add(model);
                return true;
            }
        }
        let failures = self.store.notes().failures.iter();
        let mut refusals = failures.filter_map(|failure| failure.refusal_of(variant, settings.seed));
        let refusal = refusals.find(|refusal| refusal.applies_to(influences));
        refusal.map(|refusal| variant.refuse(refusal)).is_some()
    }

    fn refuse(&mut self, variant: &Variant, obstacle: Obstacle) {
        if self.order.progress.check().is_err() {
            return;
        }
        let influences = obstacle.depends_on_influences().then(|| self.order.influences.clone());
        let refusal = Refusal { obstacle, influences };
        if let Some(failure) = Failure::of(variant, &refusal, self.order.settings.seed) {
            self.store.edit(None).failures.push(failure);
        }
        variant.refuse(refusal);
    }

    fn tune_all(&mut self, pending: &[Pending]) {
        let Tools { make_twin, read_springs } = self.order.tools;
        let step = self.order.influences.step;
        for Pending { variant, .. } in pending {
            if !self.is_wanted(variant) {
                continue;
            }
            let linkage =
                Linkage::new(variant.blueprint.clone(), read_springs(&variant.blueprint, step), variant.size);
            let mut known = self.store.notes().tunings.iter();
            let tuning = match known
                .find(|tuned| variant.description.is_near(tuned.prop.iter().copied(), TUNED_ALIKE))
            {
                Some(tuned) => Ok(tuned.tuning),
                None => {
                    self.delivery.bakes += 1;
                    let prop = variant.description.values().collect();
                    let tuning = likeness::tune(&linkage, &start_of(variant), step, make_twin);
                    tuning.inspect(|&tuning| self.store.edit(None).tunings.push(Tuned { prop, tuning }))
                }
            };
            match tuning {
                Ok(tuning) => {
                    let mut progress = variant.progress();
                    progress.linkage = Some(Arc::new(linkage.tuned(tuning)));
                    progress.ordered = false;
                }
                Err(obstacle) => self.refuse(variant, obstacle),
            }
        }
    }

    fn find_models(&mut self, mut pending: Vec<Pending>) {
        let known: Vec<NamedModel> = self.store.models().map(|(model, _)| model.clone()).collect();
        known.iter().for_each(|model| self.share(model, &mut pending, None));
        let mut alike = ALIKE;
        while pending.iter().any(|pending| self.is_wanted(&pending.variant)) {
            pending.retain(|pending| pending.variant.props() > 0);
            if (self.order.models_in_use + self.delivery.bakes) as u64 >= limits::BAKES_PER_BUILD {
                pending.drain(..).for_each(|pending| self.refuse(&pending.variant, Obstacle::TooManyBakes));
            } else if !self.bake_for(&mut pending, alike) {
                alike = alike.powf(NARROWING);
            }
            self.store.save();
        }
    }

    fn examine(&mut self, pending: &mut Pending, step: f32) -> Option<Arc<Specimen>> {
        if pending.specimen.as_ref().is_none_or(|specimen| specimen.step != step) {
            let Variant { blueprint, start, tolerance, .. } = &*pending.variant;
            let examined =
                Specimen::examine(blueprint.clone(), start, *tolerance, step, self.order.tools.make_twin);
            pending.specimen =
                examined.map_err(|obstacle| self.refuse(&pending.variant, obstacle)).ok().map(Arc::new);
        }
        pending.specimen.clone()
    }

    /// Gives a model to each variant that it suits. `proven` is the one that it was baked from alone.
    fn share(&mut self, model: &NamedModel, pending: &mut Vec<Pending>, proven: Option<&Arc<Specimen>>) {
        let baked = &model.baked;
        if !baked.stands_in_at(self.order.influences.step) {
            return;
        }
        pending.retain_mut(|pending| {
            let Some(specimen) =
                self.is_wanted(&pending.variant).then(|| self.examine(pending, baked.step())).flatten()
            else {
                return false;
            };
            let proven = proven.is_some_and(|proven| Arc::ptr_eq(proven, &specimen));
            let serves = proven || baked.serves(&specimen, &self.order.influences);
            let Some(checked) =
                serves.then(|| check_for(baked, specimen, proven, self.order.settings.seed)).flatten()
            else {
                return true;
            };
            self.store.edit(Some(model)).checks.push(Check::of(&pending.variant, &checked));
            self.delivery.add(model);
            pending.variant.accept(checked);
            false
        });
    }

    /// Bakes for a typical variant and those like it. Returns false if they were too unlike.
    fn bake_for(&mut self, pending: &mut Vec<Pending>, alike: f32) -> bool {
        let group = self.choose_group(pending, alike);
        let before = pending.len();
        let Some(typical) = group.first() else { return true };
        self.delivery.bakes += 1;
        let baked = bake(&group, &self.order.influences, self.order.settings.seed, &self.order.progress);
        match baked.and_then(|baked| Ok(NamedModel::new(baked)?)) {
            Ok(model) => {
                let bodies = typical.blueprint.bodies.len();
                info!("baked a model of {} terms for props of {bodies} bodies", model.baked.model.terms());
                self.share(&model, pending, Some(typical).filter(|_| group.len() == 1));
                2 * (before - pending.len()) > group.len()
            }
            Err(_) if group.len() > 1 && alike == ALIKE => false,
            Err(obstacle) => {
                let in_group = |pending: &mut Pending| {
                    pending.specimen.as_ref().is_some_and(|own| is_like(own, typical, alike))
                };
                pending
                    .extract_if(.., in_group)
                    .for_each(|pending| self.refuse(&pending.variant, obstacle.clone()));
                true
            }
        }
    }

    /// A sample of the variants, from the smallest to the largest, with the typical one first.
    fn choose_group(&mut self, pending: &mut Vec<Pending>, alike: f32) -> Vec<Arc<Specimen>> {
        let count = pending.len().min(MAX_SPECIMENS);
        let places: Vec<usize> =
            (0..count).map(|index| index * (pending.len() - 1) / (count - 1).max(1)).collect();
        let mut group: Vec<_> = places
            .into_iter()
            .filter_map(|place| self.examine(&mut pending[place], self.order.influences.step))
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

impl Delivery {
    fn add(&mut self, model: &NamedModel) {
        if self.models.iter().all(|known| known.name != model.name) {
            self.models.push(model.clone());
        }
    }
}

/// The bodies of a variant as it was found, standing still in a frame at the origin.
fn start_of(variant: &Variant) -> Vec<BodyState> {
    let skeleton = Skeleton::of(&variant.blueprint);
    let mut placed = Vec::new();
    let coordinate = |row: usize| if row < skeleton.positions() { variant.start[row] } else { 0.0 };
    skeleton.place(&BodyState::default(), coordinate, &mut placed);
    placed.iter().map(|body| body.get(0)).collect()
}

fn is_like(specimen: &Specimen, typical: &Specimen, alike: f32) -> bool {
    let within = |ratio: f32| (alike.recip()..=alike).contains(&ratio.sqrt());
    within(specimen.compliance / typical.compliance)
        && within(specimen.skeleton.size / typical.skeleton.size)
        && specimen.skeleton.links == typical.skeleton.links
        && specimen.turning == typical.turning
}
