//! Knows every build of prop in the game, and has models made for them, one build at a time.

use std::path::Path;
use std::sync::Arc;

use bevy::asset::LoadState;
use bevy::platform::collections::HashSet;
use bevy::prelude::*;

use super::bakes::Bakes;
use super::build::{Build, forget_oldest};
use super::engine::Engine;
use super::order::{BakeOrder, Delivery, Settings, Tools};
use super::record::name_of;
use super::variant::{Claim, Promise, Refusal, Sample, Variant};
use crate::bake::Obstacle;
use crate::bake::influences::Influences;
use crate::base::{Background, Progress, limits};

/// A build's order waits until there has been no news for this many ticks, so that more of its props can turn up.
const QUIET_TICKS: u32 = 2;
/// It waits no longer than this, since a game may spawn props all the time.
const LONGEST_WAIT: u32 = 48;
/// After this many frames without a tick, the engine is taken not to run at all.
const PAUSED_FRAMES: u32 = 60;
/// The frames from one look for what to forget to the next.
const SWEEP_PERIOD: u32 = 64;
/// So many builds without a prop are remembered, since the next level may have them again.
const IDLE_BUILDS: usize = 24;
/// After this many different warnings, more would only flood the log.
const MAX_WARNINGS: usize = 32;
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
    tools: Tools,
    shipped: Option<Handle<Bakes>>,
    is_loading: bool,
    /// Whether some prop has not been looked at yet.
    pub(super) has_arrivals: bool,
    ticks: u32,
    frames: u32,
    frames_since_tick: u32,
    bakes: usize,
    /// Both count from when it was last idle.
    orders_filled: usize,
    progress_shown: f32,
    warned: HashSet<String>,
}

struct BakeJob {
    variants: Vec<Arc<Variant>>,
    progress: Progress,
    thread: Background<Vec<Delivery>>,
}

impl Drop for Bakery {
    fn drop(&mut self) {
        self.job.iter().for_each(|job| job.progress.cancel());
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

    /// How many bakes it has made. A model that comes from the cache or from an asset takes none.
    pub fn bakes(&self) -> usize {
        self.bakes
    }

    /// Blocks until the bake that is running, if any, has ended.
    ///
    /// Call it after each frame in a test or a replay. Props then swap at the same tick on a fast machine and on a
    /// slow one.
    pub fn wait_for_bake(&self) {
        self.job.iter().for_each(|job| job.thread.wait());
    }

    /// Looks for models in this asset from now on, in place of any earlier one. Nothing is baked while it loads.
    pub fn use_bakes(&mut self, bakes: Handle<Bakes>) {
        self.shipped = Some(bakes);
    }

    /// Writes the models of the game's props to a `.bakes.ron` file, to be shipped as a [`Bakes`] asset.
    ///
    /// Spawn one of each prefab, let it meet its wind, and call this once the bakery is no longer busy.
    pub fn save(&self, path: impl AsRef<Path>) -> crate::Result<()> {
        let written = |build: &Build| {
            build.records(self.settings.seed).map(|record| record.write(&build.name)).collect::<Vec<_>>()
        };
        Bakes::save(path.as_ref(), self.builds.iter().flat_map(written).collect::<crate::Result<_>>()?)
    }

    pub(super) fn new<E: Engine>(settings: Settings) -> Self {
        Self {
            builds: Vec::new(),
            job: None,
            settings,
            engine_version: E::VERSION,
            tools: Tools { make_twin: E::twin, read_springs: E::springs },
            shipped: None,
            is_loading: false,
            has_arrivals: false,
            ticks: 0,
            frames: 0,
            frames_since_tick: 0,
            bakes: 0,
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

    /// Returns the new tick.
    pub(super) fn count_tick(&mut self) -> u32 {
        self.ticks = self.ticks.wrapping_add(1);
        self.frames_since_tick = 0;
        self.ticks
    }

    /// Whether a prop waits for a first look that no tick of this frame has given it.
    pub(super) fn misses_ticks(&self) -> bool {
        self.is_busy() && self.frames_since_tick > 0
    }

    pub(super) fn expect_arrival(&mut self) {
        self.has_arrivals = true;
        self.frames_since_tick = self.frames_since_tick.min(1);
    }

    pub(super) fn warn_once(&mut self, entity: Entity, message: String) {
        if self.warned.len() < MAX_WARNINGS && self.warned.insert(message.clone()) {
            warn!("the prop of {entity}, and any like it, stays on physics: {message}");
        }
    }

    /// The variant that a prop is. One with a tolerance of `finest` or less will not do.
    pub(super) fn claim(&mut self, sample: Sample, promise: Promise, finest: f32) -> Result<Claim, Obstacle> {
        let is_decorative = promise == Promise::Decorative;
        let tolerance = promise.tolerance(sample.size);
        let same: Vec<&Arc<Variant>> =
            (self.builds.iter().filter(|build| build.is_decorative == is_decorative))
                .flat_map(|build| &build.variants)
                .filter(|variant| variant.description.matches(sample.description))
                .collect();
        let will_do = |variant: &&&Arc<Variant>| {
            variant.keeps(promise)
                && (!variant.is_stricter_than(promise)
                    || (variant.tolerance > finest && variant.progress().refusal.is_none()))
        };
        if let Some(known) =
            same.iter().filter(will_do).max_by(|first, second| first.tolerance.total_cmp(&second.tolerance))
        {
            return Ok(Claim::on(known));
        }
        // A distance that has changed may go on changing, so it is rounded down to one that serves a whole octave.
        let octave = tolerance.log2().floor();
        let is_rounded = !same.is_empty() && same.iter().all(|variant| variant.tolerance != octave.exp2());
        let promise = if is_rounded && !is_decorative { Promise::Within(octave.exp2()) } else { promise };

        // Props share models only if their tolerances are within a factor of two.
        let kind =
            if is_decorative { b"decorative".to_vec() } else { (octave as i32).to_le_bytes().to_vec() };
        let form: Vec<u8> = sample.description.form.iter().flat_map(|word| word.to_le_bytes()).collect();
        let name: Arc<str> = name_of(&[self.engine_version.as_bytes(), &kind, &form]).into();
        let variant = Variant::new(sample, name, promise)?;
        self.build_for(&variant)?.add(variant).map(Claim::on)
    }

    fn build_for(&mut self, variant: &Variant) -> Result<&mut Build, Obstacle> {
        if let Some(index) = self.builds.iter().position(|build| build.name == variant.build) {
            return Ok(&mut self.builds[index]);
        }
        if self.builds.len() as u64 >= limits::PROP_BUILDS {
            self.builds.iter_mut().for_each(Build::cancel_idle_orders);
            self.builds.retain(|build| !build.is_idle());
        }
        if self.builds.len() as u64 >= limits::PROP_BUILDS {
            return Err(Obstacle::TooManyBuilds);
        }
        let Variant { build, is_decorative, .. } = variant;
        Ok(self.builds.push_mut(Build { name: build.clone(), is_decorative: *is_decorative, ..default() }))
    }

    /// Asks for a model that serves a variant which meets this.
    pub(super) fn order(&mut self, variant: &Arc<Variant>, observed: &Influences) -> Result<(), Obstacle> {
        let now = self.ticks;
        self.build_for(variant)?.order(variant, observed, now)
    }

    /// Once a frame: takes in finished work, and starts the next.
    pub(super) fn tend(
        mut bakery: ResMut<Self>,
        assets: Option<Res<Assets<Bakes>>>,
        server: Option<Res<AssetServer>>,
    ) {
        let bakes = bakery.shipped_bakes(assets.as_deref(), server.as_deref());
        bakery.frames = bakery.frames.wrapping_add(1);
        bakery.frames_since_tick = bakery.frames_since_tick.saturating_add(1);
        bakery.has_arrivals &= bakery.frames_since_tick <= PAUSED_FRAMES;
        if let Some(job) = bakery.job.take_if(|job| job.thread.is_finished()) {
            bakery.finish(job);
        }
        bakery.forget_unused();
        if bakery.job.is_none() && !bakery.is_loading {
            bakery.start_next(bakes);
        }
        bakery.show_progress();
    }

    fn shipped_bakes(&mut self, assets: Option<&Assets<Bakes>>, server: Option<&AssetServer>) -> Bakes {
        if let Some(path) = self.settings.bakes.take() {
            match server {
                Some(server) => self.use_bakes(server.load(path)),
                None => warn!(
                    "{path} is not loaded, since the game has no AssetPlugin, and props are baked afresh"
                ),
            }
        }
        let bakes = self.shipped.as_ref().zip(assets).and_then(|(handle, assets)| assets.get(handle));
        // Bevy says why one has failed.
        let state = self.shipped.as_ref().zip(server).map(|(handle, server)| server.load_state(handle));
        self.is_loading = bakes.is_none() && matches!(state, Some(LoadState::Loading | LoadState::Loaded));
        bakes.cloned().unwrap_or_default()
    }

    fn forget_unused(&mut self) {
        self.builds.iter_mut().for_each(Build::cancel_idle_orders);
        let unwanted = self.job.iter().filter(|job| job.variants.iter().all(|variant| variant.props() == 0));
        unwanted.for_each(|job| job.progress.cancel());
        if self.frames.is_multiple_of(SWEEP_PERIOD) && self.job.is_none() {
            self.builds.iter_mut().for_each(Build::sweep);
            forget_oldest(&mut self.builds, IDLE_BUILDS, Build::is_idle);
        }
    }

    fn show_progress(&mut self) {
        match self.orders() {
            0 => {
                self.orders_filled = 0;
                self.progress_shown = 0.0;
            }
            orders => {
                let current = self.job.as_ref().map_or(0.0, |job| share_done(&job.progress));
                let share = (self.orders_filled as f32 + current) / (self.orders_filled + orders) as f32;
                self.progress_shown = self.progress_shown.max(share);
            }
        }
    }

    /// All the decorative builds, which take milliseconds, or else the one that saves most.
    fn start_next(&mut self, bakes: Bakes) {
        let age = |tick: u32| self.ticks.wrapping_sub(tick);
        let is_ripe = |build: &&mut Build| {
            let is_quiet = age(build.last_news_at) >= QUIET_TICKS && !self.has_arrivals;
            let has_waited =
                age(build.first_ordered_at) >= LONGEST_WAIT || self.frames_since_tick > PAUSED_FRAMES;
            !build.waiting.is_empty() && (build.is_decorative || is_quiet || has_waited)
        };
        let (mut chosen, others): (Vec<_>, Vec<_>) =
            self.builds.iter_mut().filter(is_ripe).partition(|build| build.is_decorative);
        if chosen.is_empty() {
            chosen.extend(others.into_iter().rev().max_by_key(|build| build.worth()));
        }
        if chosen.is_empty() {
            return;
        }
        let progress = Progress::default();
        let order = |build: &mut Build| BakeOrder {
            build: build.name.clone(),
            variants: std::mem::take(&mut build.waiting),
            influences: build.influences.clone(),
            models: build.models.clone(),
            tunings: build.tunings(),
            models_in_use: build.models_in_use(),
            bakes: bakes.clone(),
            settings: self.settings.clone(),
            tools: self.tools,
            progress: progress.clone(),
        };
        let orders: Vec<BakeOrder> = chosen.into_iter().map(order).collect();
        let variants: Vec<Arc<Variant>> = orders.iter().flat_map(|order| &order.variants).cloned().collect();
        match Background::start("bakery", || orders.into_iter().map(BakeOrder::fill).collect()) {
            Ok(thread) => self.job = Some(BakeJob { variants, progress, thread }),
            Err(error) => fail(&variants, &format!("there is no thread for it: {error}")),
        }
    }

    fn finish(&mut self, job: BakeJob) {
        self.orders_filled += 1;
        let Ok(deliveries) = job.thread.join() else {
            return fail(&job.variants, "the engine panicked");
        };
        for Delivery { build, models, bakes } in deliveries {
            self.bakes += bakes;
            let Some(build) = self.builds.iter_mut().find(|known| known.name == build) else { continue };
            build.receive(models);
            // Those that were passed over, since their props had gone, may be ordered again.
            let own = job.variants.iter().filter(|variant| variant.build == build.name);
            own.for_each(|variant| {
                variant.progress().ordered = build.waiting.iter().any(|waiting| Arc::ptr_eq(waiting, variant))
            });
        }
    }
}

fn fail(variants: &[Arc<Variant>], why: &str) {
    let unsettled = variants.iter().filter(|variant| variant.progress().ordered);
    unsettled.for_each(|variant| {
        variant.refuse(Refusal { obstacle: Obstacle::Failed(why.into()), influences: None })
    });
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
