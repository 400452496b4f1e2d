//! Knows every build of prop in the game, and has models made for them, one build at a time.

use std::sync::Arc;

use bevy::platform::collections::HashSet;
use bevy::prelude::*;

use super::cache;
use super::engine::Engine;
use super::order::{BakeOrder, BuildModels, Settings, Variant};
use crate::bake::CheckedModel;
use crate::bake::Obstacle;
use crate::bake::influences::{Influences, InputScale};
use crate::base::{Background, Progress, limits};
use crate::mechanism::blueprint::{Blueprint, Description};
use crate::mechanism::plane::BodyState;
use crate::mechanism::skeleton::Skeleton;
use crate::mechanism::twin::TwinMaker;

/// A build's order waits until there has been no news for this many ticks, so that more of its props can turn up.
const QUIET_TICKS: u32 = 2;
/// It waits no longer than this, since a game may spawn props all the time.
const LONGEST_WAIT: u32 = 48;
/// After this many frames without a tick, physics is taken to be paused.
const PAUSED_FRAMES: u32 = 60;
/// After this many different warnings, more would only flood the log.
const MOST_WARNINGS: usize = 32;
/// The share of a bake's usual time that has passed when each of its stages begins.
const FITTING_BEGINS: f32 = 0.3;
const ROLLOUTS_BEGIN: f32 = 0.35;
const CHECKING_BEGINS: f32 = 0.9;
/// The share that fitting on rollouts takes.
const ROLLOUTS_SHARE: f32 = 0.5;

/// Makes the models of props that have [`Approximate`](super::Approximate), on a thread of its own.
///
/// A game need not wait for it, since props run on the engine meanwhile. One that wants its full
/// speed from the first frame shows a loading screen while [`is_busy`](Self::is_busy).
#[derive(Resource)]
pub struct Bakery {
    builds: Vec<Build>,
    job: Option<BakeJob>,
    settings: Settings,
    engine_version: &'static str,
    make_twin: TwinMaker,
    /// Whether some prop has not been looked at yet.
    pub(super) has_arrivals: bool,
    ticks: u32,
    frames_since_tick: u32,
    /// Both count from when it was last idle.
    orders_filled: usize,
    progress_shown: f32,
    warned: HashSet<String>,
}

struct Build {
    form: Vec<u32>,
    /// Props share models only if their tolerances are within a factor of two.
    tolerance_octave: i32,
    variants: Vec<Arc<Variant>>,
    influences: Influences,
    build_models: BuildModels,
    waiting: Vec<Arc<Variant>>,
    /// The tick at which the first of those was ordered.
    first_ordered_at: u32,
    last_news_at: u32,
}

struct BakeJob {
    variants: Vec<Arc<Variant>>,
    progress: Progress,
    thread: Background<BuildModels>,
}

impl Drop for Bakery {
    fn drop(&mut self) {
        self.job.iter().for_each(|job| job.progress.cancel());
    }
}

impl Build {
    fn is_for(&self, description: &Description, tolerance: f32) -> bool {
        self.tolerance_octave == tolerance.log2().floor() as i32 && self.form == description.form
    }
}

impl Bakery {
    /// Whether any prop is waiting for a model, or for a first look.
    pub fn is_busy(&self) -> bool {
        self.has_arrivals || self.orders() > 0
    }

    /// How much of the work is done, from 0 to 1. It never falls while the bakery is busy.
    pub fn progress(&self) -> f32 {
        if self.is_busy() { self.progress_shown } else { 1.0 }
    }

    /// How many bakes it has begun. A model that comes from the cache takes none.
    pub fn bakes(&self) -> usize {
        self.builds.iter().map(|build| build.build_models.bakes).sum()
    }

    /// Blocks until the bake that is running, if any, has ended.
    ///
    /// Call it after each frame in a test or a replay. Props then swap at the same tick on a fast machine and on a
    /// slow one.
    pub fn wait_for_bake(&self) {
        self.job.iter().for_each(|job| job.thread.wait());
    }

    pub(super) fn new<E: Engine>(settings: Settings) -> Self {
        Self {
            builds: Vec::new(),
            job: None,
            settings,
            engine_version: E::VERSION,
            make_twin: E::twin,
            has_arrivals: false,
            ticks: 0,
            frames_since_tick: 0,
            orders_filled: 0,
            progress_shown: 0.0,
            warned: HashSet::new(),
        }
    }

    fn orders(&self) -> usize {
        self.builds.iter().filter(|build| !build.waiting.is_empty()).count() + usize::from(self.job.is_some())
    }

    pub(super) fn ticks(&self) -> u32 {
        self.ticks
    }

    pub(super) fn count_tick(&mut self) {
        self.ticks = self.ticks.wrapping_add(1);
        self.frames_since_tick = 0;
    }

    pub(super) fn expect_arrival(&mut self) {
        self.has_arrivals = true;
        self.frames_since_tick = 0;
    }

    pub(super) fn warn_once(&mut self, entity: Entity, message: String) {
        if self.warned.len() < MOST_WARNINGS && self.warned.insert(message.clone()) {
            warn!("the prop of {entity}, and any like it, stays on physics: {message}");
        }
    }

    /// The variant that a prop is, whose bodies are now at `states`.
    pub(super) fn variant(
        &mut self,
        blueprint: Blueprint,
        description: &Description,
        tolerance: f32,
        frame: &BodyState,
        states: &[BodyState],
    ) -> Result<Arc<Variant>, Obstacle> {
        let build = self.build(description, tolerance)?;
        let same = |variant: &&Arc<Variant>| {
            variant.tolerance == tolerance && variant.description.matches(description)
        };
        if let Some(known) = build.variants.iter().find(same) {
            return Ok(known.clone());
        }
        if build.variants.len() as u64 >= limits::PROP_VARIANTS {
            build.variants.retain(is_in_use);
        }
        if build.variants.len() as u64 >= limits::PROP_VARIANTS {
            return Err(Obstacle::TooManyVariants);
        }
        let skeleton = Skeleton::of(&blueprint);
        let mut start = Vec::new();
        skeleton.read(frame, states, &mut start);
        if !(description.is_finite() && skeleton.size > 0.0 && start.iter().all(|value| value.is_finite())) {
            return Err(Obstacle::NotFinite);
        }
        let input_scale = InputScale::new(&blueprint, skeleton.size);
        let size = skeleton.size;
        let blueprint = Arc::new(blueprint);
        let description = description.clone();
        let variant = Arc::new(Variant {
            blueprint,
            description,
            input_scale,
            size,
            tolerance,
            start,
            progress: default(),
        });
        build.variants.push(variant.clone());
        Ok(variant)
    }

    fn build(&mut self, description: &Description, tolerance: f32) -> Result<&mut Build, Obstacle> {
        if let Some(index) = self.builds.iter().position(|build| build.is_for(description, tolerance)) {
            return Ok(&mut self.builds[index]);
        }
        if self.builds.len() as u64 >= limits::PROP_BUILDS {
            self.builds.retain(|build| build.variants.iter().any(is_in_use));
        }
        if self.builds.len() as u64 >= limits::PROP_BUILDS {
            return Err(Obstacle::TooManyBuilds);
        }
        Ok(self.builds.push_mut(Build {
            form: description.form.clone(),
            tolerance_octave: tolerance.log2().floor() as i32,
            variants: Vec::new(),
            influences: default(),
            build_models: default(),
            waiting: Vec::new(),
            first_ordered_at: 0,
            last_news_at: 0,
        }))
    }

    /// The newest model that serves a variant which meets this. `Ok(None)` while there may yet be one.
    pub(super) fn model_for(
        variant: &Variant,
        observed: &Influences,
    ) -> Result<Option<Arc<CheckedModel>>, Obstacle> {
        let progress = variant.progress();
        match (progress.checked_models.iter().rfind(|checked| checked.serves(observed)), &progress.refusal) {
            (None, Some(obstacle)) => Err(obstacle.clone()),
            (checked, _) => Ok(checked.cloned()),
        }
    }

    /// Asks for a model that serves a variant which meets this.
    pub(super) fn order(&mut self, variant: &Arc<Variant>, observed: &Influences) -> Result<(), Obstacle> {
        let mut progress = variant.progress();
        // The bakery's thread may have answered since the caller looked.
        if progress.refusal.is_some()
            || progress.checked_models.iter().any(|checked| checked.serves(observed))
        {
            return Ok(());
        }
        let now = self.ticks;
        let build = self.build(&variant.description, variant.tolerance)?;
        let mut is_news = !build.influences.covers(observed, 0.0);
        let mut widened = build.influences.clone();
        if !widened.absorb(observed) {
            return Err(Obstacle::TooManyForces);
        }
        build.influences = widened;
        if !std::mem::replace(&mut progress.ordered, true) {
            build.first_ordered_at = if build.waiting.is_empty() { now } else { build.first_ordered_at };
            build.waiting.push(variant.clone());
            is_news = true;
        }
        if is_news {
            build.last_news_at = now;
        }
        Ok(())
    }

    /// Once a frame: takes in finished work, and starts the next.
    pub(super) fn tend(&mut self) {
        self.frames_since_tick = self.frames_since_tick.saturating_add(1);
        let is_paused = self.frames_since_tick > PAUSED_FRAMES;
        self.has_arrivals &= !is_paused;
        if let Some(job) = self.job.take_if(|job| job.thread.is_finished()) {
            self.finish(job);
        }
        let age = |tick: u32| self.ticks.wrapping_sub(tick);
        let is_ripe = |build: &Build| {
            let is_quiet = age(build.last_news_at) >= QUIET_TICKS && !self.has_arrivals;
            !build.waiting.is_empty()
                && (is_quiet || age(build.first_ordered_at) >= LONGEST_WAIT || is_paused)
        };
        // Small props first, since they are done soonest.
        let ripe = self.builds.iter().enumerate().filter(|(_, build)| self.job.is_none() && is_ripe(build));
        if let Some((index, _)) = ripe.min_by_key(|(_, build)| build.form.len()) {
            self.start(index);
        }
        match self.orders() {
            0 => {
                self.orders_filled = 0;
                self.progress_shown = 0.0;
            }
            orders => {
                let current = self.job.as_ref().map_or(0.0, |job| share_done(&job.progress));
                self.progress_shown = self
                    .progress_shown
                    .max((self.orders_filled as f32 + current) / (self.orders_filled + orders) as f32);
            }
        }
    }

    fn start(&mut self, index: usize) {
        let build = &mut self.builds[index];
        let progress = Progress::default();
        let variants = std::mem::take(&mut build.waiting);
        let form: Vec<u8> = build.form.iter().flat_map(|word| word.to_le_bytes()).collect();
        let order = BakeOrder {
            name: cache::name_of(&[
                self.engine_version.as_bytes(),
                &build.tolerance_octave.to_le_bytes(),
                &form,
            ]),
            variants: variants.clone(),
            influences: build.influences.clone(),
            build_models: build.build_models.clone(),
            settings: self.settings.clone(),
            make_twin: self.make_twin,
            progress: progress.clone(),
        };
        match Background::start("bakery", || order.fill()) {
            Ok(thread) => self.job = Some(BakeJob { variants, progress, thread }),
            Err(error) => fail(&variants, format!("there is no thread for it: {error}")),
        }
    }

    fn finish(&mut self, job: BakeJob) {
        self.orders_filled += 1;
        let Ok(build_models) = job.thread.join() else {
            return fail(&job.variants, "the engine panicked".into());
        };
        let variant = &job.variants[0];
        if let Some(build) =
            self.builds.iter_mut().find(|build| build.is_for(&variant.description, variant.tolerance))
        {
            build.build_models = build_models;
        }
    }
}

fn is_in_use(variant: &Arc<Variant>) -> bool {
    Arc::strong_count(variant) > 1
}

fn fail(variants: &[Arc<Variant>], why: String) {
    let unsettled = variants.iter().filter(|variant| variant.progress().ordered);
    unsettled.for_each(|variant| variant.finish_order(Err(Obstacle::Failed(why.clone()))));
}

fn share_done(progress: &Progress) -> f32 {
    match progress.stage() {
        "" => 0.0,
        "shaking" => FITTING_BEGINS * progress.fraction(),
        "fitting" => FITTING_BEGINS,
        "fitting on rollouts" => ROLLOUTS_BEGIN + ROLLOUTS_SHARE * progress.fraction(),
        _ => CHECKING_BEGINS,
    }
}
