//! The props that differ only in their numbers, the models that they share, and their next order.

use std::sync::Arc;

use super::record::{BakeRecord, Check, Failure, NamedModel, Tuned};
use super::variant::Variant;
use crate::bake::Obstacle;
use crate::bake::influences::Influences;
use crate::base::limits;

/// So many variants without a prop are remembered, since a game may spawn the same again.
const IDLE_VARIANTS: usize = 16;
/// Or so many for each that has one: a world that streams many sizes would have them checked over and over.
const IDLE_FOR_EACH_IN_USE: usize = 2;
/// And so many models.
const IDLE_MODELS: usize = 4;

#[derive(Default)]
pub(super) struct Build {
    pub name: Arc<str>,
    pub is_decorative: bool,
    /// Both oldest first.
    pub variants: Vec<Arc<Variant>>,
    pub models: Vec<NamedModel>,
    pub waiting: Vec<Arc<Variant>>,
    /// What those have met.
    pub influences: Influences,
    /// The tick at which the first of them was ordered.
    pub first_ordered_at: u32,
    pub last_news_at: u32,
    /// Since the last sweep. When fewer models are in use, there is room for another.
    pub most_in_use: usize,
}

fn uses(variant: &Variant, model: &NamedModel) -> bool {
    variant.progress().checked_models.iter().any(|checked| Arc::ptr_eq(&checked.baked, &model.baked))
}

/// Takes out the oldest of the idle ones, but for `kept`.
pub(super) fn forget_oldest<T>(list: &mut Vec<T>, kept: usize, is_idle: impl Fn(&T) -> bool) -> Vec<T> {
    let excess = list.iter().filter(|item| is_idle(item)).count().saturating_sub(kept);
    list.extract_if(.., |item| is_idle(item)).take(excess).collect()
}

impl Build {
    pub fn is_idle(&self) -> bool {
        self.variants.iter().all(|variant| is_idle(variant))
    }

    pub fn models_in_use(&self) -> usize {
        self.models.iter().filter(|model| is_in_use(model, &self.variants)).count()
    }

    /// The props that its order would give their first model.
    pub fn worth(&self) -> usize {
        self.waiting
            .iter()
            .filter(|variant| variant.progress().is_awaited())
            .map(|variant| variant.props())
            .sum()
    }

    pub fn add(&mut self, variant: Variant) -> Result<&Arc<Variant>, Obstacle> {
        if self.variants.len() as u64 >= limits::PROP_VARIANTS {
            self.sweep();
            self.variants.retain(|variant| !is_idle(variant));
        }
        if self.variants.len() as u64 >= limits::PROP_VARIANTS {
            return Err(Obstacle::TooManyVariants);
        }
        Ok(self.variants.push_mut(Arc::new(variant)))
    }

    /// Asks for a model that serves a variant which meets this.
    pub fn order(&mut self, variant: &Arc<Variant>, observed: &Influences, now: u32) -> Result<(), Obstacle> {
        let mut progress = variant.progress();
        // The bakery's thread may have answered since the caller looked, or be at work on it.
        let is_waiting = progress.ordered && self.waiting.iter().any(|waiting| Arc::ptr_eq(waiting, variant));
        if progress.linkage.is_some()
            || progress.model_for(observed)?.is_some()
            || (progress.ordered && !is_waiting)
            || (!self.waiting.is_empty() && self.influences.shaking() != observed.shaking())
        {
            return Ok(());
        }
        if self.waiting.is_empty() {
            // The new model does all that the variant's last did, unless that was made for a storm which is over.
            let known = progress.checked_models.iter().rev().filter(|_| progress.refusal.is_none());
            let mut fitting = known.filter_map(|checked| {
                let influences = &checked.baked.conditions.influences;
                (!influences.is_excessive_for(&checked.specimen, observed)).then_some(influences)
            });
            self.influences = fitting.next().cloned().unwrap_or_default();
            self.first_ordered_at = now;
        }
        let is_news = !is_waiting || !self.influences.covers(observed, 0.0);
        let mut widened = self.influences.clone();
        if !widened.absorb(observed) {
            return Err(Obstacle::TooManyForces);
        }
        self.influences = widened;
        self.last_news_at = if is_news { now } else { self.last_news_at };
        if !std::mem::replace(&mut progress.ordered, true) {
            self.waiting.push(variant.clone());
        }
        Ok(())
    }

    pub fn cancel_idle_orders(&mut self) {
        let cancelled = self.waiting.extract_if(.., |variant| variant.props() == 0);
        cancelled.for_each(|variant| variant.progress().ordered = false);
    }

    /// Gives back what the game's props no longer use, but for the newest.
    pub fn sweep(&mut self) {
        let variants = &self.variants;
        let forgotten = forget_oldest(&mut self.models, IDLE_MODELS, |model| !is_in_use(model, variants));
        self.variants
            .retain(|variant| !is_idle(variant) || !forgotten.iter().any(|model| uses(variant, model)));
        let with_props = self.variants.iter().filter(|variant| variant.props() > 0).count();
        let kept = IDLE_VARIANTS.max(IDLE_FOR_EACH_IN_USE * with_props);
        forget_oldest(&mut self.variants, kept, |variant| is_idle(variant));
        let in_use = self.models_in_use();
        if in_use < std::mem::replace(&mut self.most_in_use, in_use) {
            for variant in &self.variants {
                variant.progress().refusal.take_if(|refusal| refusal.obstacle == Obstacle::TooManyBakes);
            }
        }
    }

    pub fn receive(&mut self, mut models: Vec<NamedModel>) {
        self.models.retain(|known| models.iter().all(|model| model.name != known.name));
        self.models.append(&mut models);
        self.most_in_use = self.most_in_use.max(self.models_in_use());
    }

    pub fn tunings(&self) -> Vec<Tuned> {
        let tuned = |variant: &Arc<Variant>| {
            let tuning = variant.progress().linkage.as_ref()?.tuning;
            Some(Tuned { prop: variant.description.values().collect(), tuning })
        };
        self.variants.iter().filter_map(tuned).collect()
    }

    /// All that it knows.
    pub fn records(&self, seed: u64) -> impl Iterator<Item = BakeRecord> {
        let of_model = |model: &NamedModel| {
            let check = |variant: &Arc<Variant>| {
                let progress = variant.progress();
                let checked = progress
                    .checked_models
                    .iter()
                    .find(|checked| Arc::ptr_eq(&checked.baked, &model.baked))?;
                Some(Check::of(variant, checked))
            };
            BakeRecord {
                model: Some(model.clone()),
                checks: self.variants.iter().filter_map(check).collect(),
                ..BakeRecord::default()
            }
        };
        let failure =
            |variant: &Arc<Variant>| Failure::of(variant, variant.progress().refusal.as_ref()?, seed);
        let notes = BakeRecord {
            failures: self.variants.iter().filter_map(failure).collect(),
            tunings: self.tunings(),
            ..BakeRecord::default()
        };
        self.models.iter().map(of_model).chain((!notes.is_empty()).then_some(notes))
    }
}

fn is_idle(variant: &Variant) -> bool {
    variant.props() == 0 && !variant.progress().ordered
}

fn is_in_use(model: &NamedModel, variants: &[Arc<Variant>]) -> bool {
    variants.iter().any(|variant| !is_idle(variant) && uses(variant, model))
}
