use std::marker::PhantomData;

use bevy::prelude::*;
use bevy::tasks::futures::check_ready;
use bevy::tasks::{AsyncComputeTaskPool, Task, TaskPool};

use super::asset::KoopmanModel;
use super::backend::{Reason, Surrogate, SurrogateStatus};
use super::binding::{Models, Slot};
use super::dynamics::Dynamics;
use super::recorder::{Recording, Tapes};
use crate::base::Progress;
use crate::koopman::{Score, Tolerance};
use crate::trajectory::Trajectories;

/// The most steps that a kind remembers.
const MOST_PAIRS: usize = 200_000;
/// A crowd is sampled, so that those steps come in runs long enough to judge a rollout by.
const MOST_RECORDED_AT_ONCE: usize = 256;

/// Makes an entity learn its own surrogate.
///
/// It records while physics runs. In the background, a model is fitted to all that its kind has
/// recorded, pruned, and checked on held-out rollouts. If the tolerance is met the entity swaps;
/// if not, its [`SurrogateStatus`] says why, and it tries again with more data. What it meets after
/// falling back to physics feeds a later refit.
///
/// Where entities of one kind differ in these settings, the strictest hold for all.
#[derive(Component, Reflect, Clone, Copy, Debug)]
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
    tapes: Tapes,
    /// All that earlier tries were given. A running task has it instead.
    data: Option<Trajectories>,
    task: Option<Task<(Trajectories, crate::Result<(KoopmanModel, Score)>)>>,
    progress: Progress,
    /// How many new steps the next try waits for, after the first.
    due: Option<usize>,
    learned: Option<(Handle<KoopmanModel>, Score)>,
    failure: Option<String>,
    kind: PhantomData<D>,
}

impl<D> Default for Learner<D> {
    fn default() -> Self {
        Self {
            tapes: Tapes::recording_at_most(MOST_RECORDED_AT_ONCE),
            data: None,
            task: None,
            progress: Progress::default(),
            due: None,
            learned: None,
            failure: None,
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

    fn start(&mut self, settings: Learn) {
        let Some(fresh) = self.tapes.take() else { return };
        let known = self.data.take();
        let tolerance = Tolerance::new(settings.tolerance.to_string().parse().unwrap_or(0.0))
            .horizon(settings.horizon)
            .progress(&self.progress);
        self.task = Some(AsyncComputeTaskPool::get_or_init(TaskPool::new).spawn(async move {
            let data = merge(known, fresh);
            let learned = tolerance.learn(&data).map(|(model, score)| (model.into(), score));
            (data, learned)
        }));
    }
}

/// Past the limit, every other old episode goes, which keeps the range of what was seen.
fn merge(known: Option<Trajectories>, fresh: Trajectories) -> Trajectories {
    let Some(known) = known.filter(|known| known.signature() == fresh.signature()) else { return fresh };
    let stride = if known.pairs() + fresh.pairs() > MOST_PAIRS { 2 } else { 1 };
    let empty = fresh.with_episodes(Vec::new());
    let old = known.into_episodes().into_iter().skip(stride - 1).step_by(stride);
    empty.with_episodes(old.chain(fresh.into_episodes()).collect())
}

impl<D: Dynamics> Recording for Learner<D> {
    type Marker = Learn;
    const FOLLOWS_CLOCK: bool = true;
    fn tapes(&mut self) -> &mut Tapes {
        &mut self.tapes
    }
}

pub(super) fn learn<D: Dynamics>(
    mut commands: Commands,
    learner: ResMut<Learner<D>>,
    models: Res<Models<D>>,
    mut assets: ResMut<Assets<KoopmanModel>>,
    settings: Query<&Learn, With<D>>,
    mut waiting: Query<(Entity, &Learn, &Slot, &mut SurrogateStatus), (With<D>, Without<Surrogate>)>,
) {
    let learner = learner.into_inner();
    if let Some((data, outcome)) = learner.task.as_mut().and_then(check_ready) {
        learner.task = None;
        // Fits grow rarer as the data grows, so a kind that cannot be learned costs little.
        learner.due = Some(data.pairs() / if outcome.is_ok() { 4 } else { 1 });
        learner.failure =
            outcome.as_ref().err().map(|error| format!("after {} steps, {error}", data.pairs()));
        learner.data = Some(data);
        if let Ok((model, score)) = outcome {
            info!(
                "{} learned a model of {} terms, with an error of {:.1e}",
                ShortName::of::<D>(),
                model.model().terms(),
                score.relative
            );
            let handle = learner.learned.take().map_or_else(|| assets.reserve_handle(), |(handle, _)| handle);
            learner.learned = assets.insert(&handle, model).is_ok().then_some((handle, score));
        } else if let Some(failure) = &learner.failure {
            warn!("{} learned no new model: {failure}", ShortName::of::<D>());
        }
    }
    let refusal = models.time_step.err().map(|problem| Reason::Refused(problem.into()));
    let obstacle = refusal.or_else(|| learner.failure.clone().map(Reason::NotLearned));
    for (entity, wanted, slot, mut status) in &mut waiting {
        if let Some((handle, _)) = learner.learned.as_ref().filter(|(_, score)| wanted.is_met_by(score)) {
            commands.entity(entity).try_insert(Surrogate(handle.clone()));
        } else if let Some(reason) =
            obstacle.as_ref().filter(|&reason| !slot.is_blocked() && *reason != status.reason)
        {
            status.reason = reason.clone();
        }
    }
    let Tapes { pairs, ticks, .. } = learner.tapes;
    let ready = |settings: &Learn| {
        pairs >= MOST_PAIRS
            || (pairs >= learner.due.unwrap_or(settings.pairs) && ticks / 2 >= settings.horizon)
    };
    // The first entity's settings are a cheap test of whether all need to be looked at.
    if learner.task.is_none()
        && settings.iter().next().is_some_and(ready)
        && let Some(strictest) = settings.iter().copied().reduce(Learn::strictest).filter(ready)
    {
        learner.start(strictest);
    }
    if learner.tapes.pairs >= MOST_PAIRS {
        learner.tapes.close();
    }
    learner.tapes.most_open = Some(if learner.tapes.pairs >= MOST_PAIRS { 0 } else { MOST_RECORDED_AT_ONCE });
}
