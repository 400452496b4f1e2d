//! The props that have the same blueprint and the same promise, and what has been baked for them.

use std::ops::Deref;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::bake::influences::{Influences, InputScale};
use crate::bake::{CheckedModel, Obstacle};
use crate::mechanism::blueprint::{Blueprint, Description, Mobility};
use crate::mechanism::linkage::Linkage;

/// A decorative prop has no tolerance. Where rounding must be told from an edit, this share of its size stands in.
const DECORATIVE_TOLERANCE: f32 = 0.02;
/// The least tolerance, as a share of the size: some ten roundings of an f32.
const FINEST_TOLERANCE: f32 = 1e-6;
/// Tolerances within this share differ only by the rounding of a size.
const SAME_TOLERANCE: f32 = 1e-3;
/// Steps within this share of each other are the same to a bake that failed.
const SAME_STEP: f32 = 0.05;

/// A tuning corrects only for the engine's solver, so decorative props whose numbers are within this factor share one.
pub(super) const TUNED_ALIKE: f32 = 1.6;

/// A kick's swing only dies down. So a prop that leaves its model's region after so many ticks has been blown out.
const BLOWN_AFTER: u32 = 32;
/// Once forces have blown so many props out of their model's region, and one in so many of all, they get a model for gusts.
const BLOWN_OUT: usize = 16;
const PROPS_FOR_EACH_BLOWN_OUT: usize = 4;
/// Its strength is rounded up to one of so many in each doubling, so that a game gets the same model from run to run.
const GUSTS_PER_OCTAVE: f32 = 4.0;

/// What a prop's marks ask of its model.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Promise {
    Within(f32),
    Decorative,
}

impl Promise {
    pub fn tolerance(self, size: f32) -> f32 {
        match self {
            // No prop is farther than this from anywhere that it could be.
            Self::Within(distance) => distance.min(size),
            Self::Decorative => DECORATIVE_TOLERANCE * size,
        }
    }

    /// Whether what was baked for the one serves the other.
    pub fn takes_for_same(self, first: &Description, second: &Description) -> bool {
        match self {
            Self::Within(_) => first.matches(second),
            Self::Decorative => first.form == second.form && first.is_near(second.values(), TUNED_ALIKE),
        }
    }
}

pub(super) struct Variant {
    /// The name of its build.
    pub build: Arc<str>,
    pub blueprint: Arc<Blueprint>,
    pub description: Description,
    pub input_scale: InputScale,
    pub size: f32,
    pub tolerance: f32,
    pub is_decorative: bool,
    /// The coordinates in which the first of them was found.
    pub start: Vec<f32>,
    progress: Mutex<VariantProgress>,
    claims: AtomicUsize,
}

#[derive(Default)]
pub(super) struct VariantProgress {
    pub checked_models: Vec<Arc<CheckedModel>>,
    /// The model of a decorative one.
    pub linkage: Option<Arc<Linkage>>,
    pub refusal: Option<Refusal>,
    pub ordered: bool,
    /// How often one of its props has been driven out of its model's region, and the strongest force seen on any.
    blown_out: usize,
    strongest_push: f32,
}

/// Why it gets no more models.
#[derive(Clone)]
pub(super) struct Refusal {
    pub obstacle: Obstacle,
    /// What the bake was for, if something gentler is worth one more.
    pub influences: Option<Influences>,
}

impl Refusal {
    pub fn applies_to(&self, observed: &Influences) -> bool {
        self.influences.as_ref().is_none_or(|failed| {
            !observed.is_far_gentler_than(failed)
                && (observed.step - failed.step).abs() <= SAME_STEP * failed.step
        })
    }
}

impl VariantProgress {
    /// Whether it has no model at all, and one is on its way.
    pub fn is_awaited(&self) -> bool {
        self.ordered && self.checked_models.is_empty()
    }

    /// Of the models that serve, the one with the most inputs, and of those the gentlest. `Ok(None)` while there may
    /// yet be one.
    pub fn model_for(&self, observed: &Influences) -> Result<Option<Arc<CheckedModel>>, Obstacle> {
        let inputs = |checked: &CheckedModel| {
            checked.baked.model.signature().controls().len() - checked.parameters.len()
        };
        let strength = |checked: &CheckedModel| checked.baked.conditions.influences.strength();
        let serving = self.checked_models.iter().filter(|checked| checked.serves(observed));
        let best = serving.max_by(|first, second| {
            inputs(first).cmp(&inputs(second)).then(strength(second).total_cmp(&strength(first)))
        });
        match self.refusal.as_ref().filter(|refusal| best.is_none() && refusal.applies_to(observed)) {
            Some(refusal) => Err(refusal.obstacle.clone()),
            None => Ok(best.cloned()),
        }
    }
}

/// A prop as it was found.
pub(super) struct Sample<'a> {
    pub blueprint: Blueprint,
    pub description: &'a Description,
    pub size: f32,
    pub start: Vec<f32>,
}

impl Variant {
    pub fn new(sample: Sample, build: Arc<str>, promise: Promise) -> Result<Self, Obstacle> {
        let Sample { blueprint, description, size, start } = sample;
        if !(description.is_finite() && size > 0.0 && start.iter().all(|value| value.is_finite())) {
            return Err(Obstacle::NotFinite);
        }
        if promise.tolerance(size) < FINEST_TOLERANCE * size {
            return Err(Obstacle::TooFine);
        }
        Ok(Self {
            build,
            input_scale: InputScale::new(&blueprint, size),
            blueprint: Arc::new(blueprint),
            description: description.clone(),
            size,
            tolerance: promise.tolerance(size),
            is_decorative: promise == Promise::Decorative,
            start,
            progress: Mutex::default(),
            claims: AtomicUsize::new(0),
        })
    }

    pub fn keeps(&self, promise: Promise) -> bool {
        self.is_decorative == (promise == Promise::Decorative)
            && (self.is_decorative || self.tolerance <= promise.tolerance(self.size))
    }

    pub fn is_stricter_than(&self, promise: Promise) -> bool {
        !self.is_decorative && self.tolerance < promise.tolerance(self.size) * (1.0 - SAME_TOLERANCE)
    }

    /// How many of the game's props are of it now.
    pub fn props(&self) -> usize {
        self.claims.load(Relaxed)
    }

    /// Notes that one of them has left its model's region, after a stay of so many ticks.
    pub fn note_exit(&self, stay: u32) {
        self.progress().blown_out += usize::from(stay >= BLOWN_AFTER);
    }

    /// What a prop that meets this should have models for, the most needed first.
    pub fn wants(&self, observed: Influences) -> impl Iterator<Item = Influences> + use<> {
        let mut progress = self.progress();
        progress.strongest_push = progress.strongest_push.max(observed.push);
        let gusts = || ((progress.strongest_push.log2() * GUSTS_PER_OCTAVE).ceil() / GUSTS_PER_OCTAVE).exp2();
        let is_blown_about = self.blueprint.anchor == Mobility::Fixed
            && observed.push > 0.0
            && progress.blown_out >= BLOWN_OUT + self.props() / PROPS_FOR_EACH_BLOWN_OUT;
        let gusty = is_blown_about.then(|| Influences { gusts: gusts(), ..observed.clone() });
        std::iter::once(observed).chain(gusty)
    }

    pub fn progress(&self) -> MutexGuard<'_, VariantProgress> {
        self.progress.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn accept(&self, checked: CheckedModel) {
        let mut progress = self.progress();
        progress.ordered = false;
        progress.checked_models.push(Arc::new(checked));
    }

    pub fn refuse(&self, refusal: Refusal) {
        let mut progress = self.progress();
        progress.ordered = false;
        // A second failure is the last, or a wind that dies down would have one bake after another.
        let influences = refusal.influences.filter(|_| progress.refusal.is_none());
        progress.refusal = Some(Refusal { influences, ..refusal });
    }
}

/// A prop's hold on its variant. One that nobody holds is baked no more, and soon forgotten.
pub(super) struct Claim(Arc<Variant>);

impl Claim {
    pub fn on(variant: &Arc<Variant>) -> Self {
        variant.claims.fetch_add(1, Relaxed);
        Self(variant.clone())
    }
}

impl Deref for Claim {
    type Target = Arc<Variant>;

    fn deref(&self) -> &Arc<Variant> {
        &self.0
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.claims.fetch_sub(1, Relaxed);
    }
}
