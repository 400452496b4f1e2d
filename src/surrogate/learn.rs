use std::marker::PhantomData;

use bevy::prelude::*;

use super::asset::KoopmanModel;
use super::backend::Reason;
use super::binding::{Models, Surrogate};
use super::dynamics::Dynamics;
use super::recorder::{EpisodeLog, Recording};
use super::status::SurrogateStatus;
use crate::base::{Background, Progress};
use crate::koopman::compress::tolerance::NotLearned;
use crate::koopman::{Score, Tolerance};
use crate::trajectory::Trajectories;

/// The most steps that a kind remembers.
const MAX_PAIRS: usize = 200_000;
/// A crowd is sampled, so that those steps come in runs long enough to judge a rollout by.
const MAX_RECORDED_AT_ONCE: usize = 256;

/// Fits on at least half that many steps are slow, and more of the same teaches little. After this many
/// of them a kind stops learning.
const MAX_LARGE_FITS: usize = 3;

/// A crowd doubles its data in seconds, so it would fit without a break. After a wide miss on this many steps a kind
/// pauses instead, and four times as long after each further one.
const AMPLE_PAIRS: usize = 20_000;
const PAUSE_TICKS: std::ops::RangeInclusive<u32> = 256..=16_384;

/// Makes an entity learn its own surrogate.
///
/// It records while physics runs. In the background, a model is fitted to all that its kind has
/// recorded, pruned, and checked on held-out rollouts. If the tolerance is met the entity swaps;
/// if not, its [`SurrogateStatus`] says why, and it tries again with more data. What it meets after
/// falling back to physics feeds a later refit. After three fits on 100,000 steps or more, its kind
/// stops learning, until the time step or these settings change.
///
/// Where entities of one kind differ in these settings, the strictest hold for all.
#[derive(Component, Reflect, Clone, Copy, Debug, PartialEq)]
#[reflect(Component)]
pub struct Learn {
    tolerance: f32,
    horizon: usize,
    pairs: usize,
}

impl Learn {
    /// Swaps once no variable's RMS error over a rollout is above this fraction of its standard
    /// deviation. 0.05 is hard to see.
    pub fn within(tolerance: f32) -> Self {
        Self { tolerance, horizon: 60, pairs: 2_000 }
    }

    /// Sets the steps in a rollout; 60 by default.
    pub fn over_steps(mut self, horizon: usize) -> Self {
        self.horizon = horizon;
        self
    }

    /// Sets how many steps the kind records before its first try; 2,000 by default.
    pub fn after_steps(mut self, steps: usize) -> Self {
        self.pairs = steps;
        self
    }

    fn is_met_by(self, score: &Score) -> bool {
        score.relative as f32 <= self.tolerance && score.horizon >= self.horizon
    }

    fn strictest(self, other: Self) -> Self {
        Self {
            tolerance: self.tolerance.min(other.tolerance),
            horizon: self.horizon.max(other.horizon),
            pairs: self.pairs.max(other.pairs),
        }
    }
}

/// What the entities of kind `D` that have [`Learn`] have learned together.
#[derive(Resource)]
pub struct Learner<D> {
    log: EpisodeLog,
    /// All that earlier tries were given. A running task has it instead.
    data: Option<Trajectories>,
    task: Option<Background<(Trajectories, Result<(KoopmanModel, Score), NotLearned>)>>,
    progress: Progress,
    /// How many new steps the next try waits for, after the first.
    due: Option<usize>,
    learned: Option<(Handle<KoopmanModel>, Score)>,
    failure: Option<String>,
    /// The settings and time step of the last try, and how many large fits have had them.
    tried: Option<(Learn, Option<f64>)>,
    large_fits: usize,
    /// The length of the last pause, and the ticks that are left of it.
    pause: u32,
    pause_left: u32,
    kind: PhantomData<D>,
}

impl<D> Default for Learner<D> {
    fn default() -> Self {
        Self {
            log: EpisodeLog::recording_at_most(MAX_RECORDED_AT_ONCE),
            data: None,
            task: None,
            progress: Progress::default(),
            due: None,
            learned: None,
            failure: None,
            tried: None,
            large_fits: 0,
            pause: 0,
            pause_left: 0,
            kind: PhantomData,
        }
    }
}

impl<D> Drop for Learner<D> {
    fn drop(&mut self) {
        self.progress.cancel();
    }
}

impl<D> Learner<D> {
    /// The model that the kind uses. Save it, and later runs can load it instead of learning.
    pub fn model(&self) -> Option<&Handle<KoopmanModel>> {
        self.learned.as_ref().map(|(handle, _)| handle)
    }

    /// That model's error on motion that had no part in making it.
    pub fn score(&self) -> Option<&Score> {
        self.learned.as_ref().map(|(_, score)| score)
    }

    /// Why the last try gave no model, if it did not. An earlier model stays in use.
    pub fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    /// Whether a fit is running in the background.
    pub fn is_fitting(&self) -> bool {
        self.task.is_some()
    }

    /// Blocks until the fit that is running, if any, has ended. The next tick takes in its result.
    ///
    /// Call it after each frame in a test or a replay. Entities then swap at the same tick on a fast machine and on
    /// a slow one.
    pub fn wait_for_fit(&self) {
        self.task.iter().for_each(Background::wait);
    }

    fn has_stopped(&self) -> bool {
        self.large_fits >= MAX_LARGE_FITS
    }

    /// Whether it records, and may start a fit.
    pub(crate) fn is_learning(&self) -> bool {
        !self.has_stopped() && self.pause_left == 0
    }

    fn start(&mut self, settings: Learn) {
        let Some(fresh) = self.log.take() else { return };
        let known = self.data.take();
        let tolerance = Tolerance::new(settings.tolerance.to_string().parse().unwrap_or(0.0))
            .horizon(settings.horizon)
            .progress(&self.progress);
        self.task = Some(Background::start_or_run("learner", move || {
            let data = merge(known, fresh);
            let learned = tolerance.learn(&data).map(|(model, score)| (model.into(), score));
            (data, learned)
        }));
    }
}

/// Past the limit, every other old episode goes, which keeps the range of what was seen.
fn merge(known: Option<Trajectories>, fresh: Trajectories) -> Trajectories {
    let Some(known) = known.filter(|known| known.signature() == fresh.signature()) else { return fresh };
    let stride = if known.pairs() + fresh.pairs() > MAX_PAIRS { 2 } else { 1 };
    let empty = fresh.with_episodes(Vec::new());
    let old = known.into_episodes().into_iter().skip(stride - 1).step_by(stride);
    empty.with_episodes(old.chain(fresh.into_episodes()).collect())
}

impl<D: Dynamics> Recording for Learner<D> {
    type Marker = Learn;
    const FOLLOWS_CLOCK: bool = true;
    fn log(&mut self) -> &mut EpisodeLog {
        &mut self.log
    }
}

impl<D> Learner<D> {
    fn finish(
        &mut self,
        data: Trajectories,
        outcome: Result<(KoopmanModel, Score), NotLearned>,
        assets: &mut Assets<KoopmanModel>,
    ) {
        // Fits grow rarer as the data grows, so a kind that cannot be learned costs little.
        self.due = Some(data.pairs() / if outcome.is_ok() { 4 } else { 1 });
        self.large_fits += usize::from(2 * data.pairs() >= MAX_PAIRS);
        let is_far_off = outcome.as_ref().is_err_and(|miss| !miss.is_near_miss);
        self.pause = match is_far_off && data.pairs() >= AMPLE_PAIRS {
            true => (4 * self.pause).clamp(*PAUSE_TICKS.start(), *PAUSE_TICKS.end()),
            false => 0,
        };
        self.pause_left = self.pause;
        let ending = if self.has_stopped() { "; it has stopped trying" } else { "" };
        self.failure = outcome
            .as_ref()
            .err()
            .map(|miss| format!("after {} steps, {}{ending}", data.pairs(), miss.error));
        self.data = (!self.has_stopped()).then_some(data);
        if let Ok((model, score)) = outcome {
            info!(
                "{} learned a model of {} terms, with an error of {:.1e}",
                ShortName::of::<D>(),
                model.model().terms(),
                score.relative
            );
            let handle = self.learned.take().map_or_else(|| assets.reserve_handle(), |(handle, _)| handle);
            self.learned = assets.insert(&handle, model).is_ok().then_some((handle, score));
        } else if let Some(failure) = &self.failure {
            warn!("{} learned no new model: {failure}", ShortName::of::<D>());
        }
    }

    /// Starts a fit if one is due, and says how much may be recorded.
    fn plan(&mut self, settings: &Query<Ref<Learn>, With<D>>, time_step: Option<f64>)
    where
        D: Component,
    {
        let strictest = || settings.iter().map(|settings| *settings).reduce(Learn::strictest);
        let is_other = |&(_, step): &(Learn, Option<f64>)| {
            step != time_step || settings.iter().any(|settings| settings.is_changed())
        };
        if !self.is_learning()
            && self.tried.as_ref().is_some_and(is_other)
            && self.tried != strictest().map(|now| (now, time_step))
        {
            (self.large_fits, self.due, self.pause, self.pause_left) = (0, None, 0, 0);
        }
        self.pause_left = self.pause_left.saturating_sub(1);
        let EpisodeLog { pairs, ticks, .. } = self.log;
        let ready = |settings: &Learn| {
            pairs >= MAX_PAIRS
                || (pairs >= self.due.unwrap_or(settings.pairs) && ticks / 2 >= settings.horizon)
        };
        // The first entity's settings are a cheap test of whether all need to be looked at.
        if self.task.is_none()
            && self.is_learning()
            && settings.iter().next().is_some_and(|first| ready(&first))
            && let Some(strictest) = strictest().filter(ready)
        {
            self.tried = Some((strictest, time_step));
            self.start(strictest);
        }
        let is_full = self.log.pairs >= MAX_PAIRS || !self.is_learning();
        if self.has_stopped() {
            self.log.take();
        } else if is_full {
            self.log.close();
        }
        self.log.most_open = Some(if is_full { 0 } else { MAX_RECORDED_AT_ONCE });
    }
}

pub(super) fn learn<D: Dynamics>(
    mut commands: Commands,
    learner: ResMut<Learner<D>>,
    models: Res<Models<D>>,
    mut assets: ResMut<Assets<KoopmanModel>>,
    settings: Query<Ref<Learn>, With<D>>,
    mut waiting: Query<(Entity, &Learn, &mut SurrogateStatus), (With<D>, Without<Surrogate>)>,
) {
    let learner = learner.into_inner();
    if let Some((data, outcome)) = Background::take_result(&mut learner.task) {
        learner.finish(data, outcome, &mut assets);
    }
    let refusal = models.time_step.err().map(|problem| Reason::Refused(problem.to_string()));
    let obstacle = refusal.or_else(|| learner.failure.clone().map(Reason::NotLearned));
    for (entity, wanted, status) in &mut waiting {
        if let Some((handle, _)) = learner.learned.as_ref().filter(|(_, score)| wanted.is_met_by(score)) {
            commands.entity(entity).try_insert(Surrogate(handle.clone()));
        } else if let Some(reason) = obstacle.as_ref().filter(|_| !status.is_blocked()) {
            SurrogateStatus::note(status, reason);
        }
    }
    learner.plan(&settings, models.time_step.ok());
}
