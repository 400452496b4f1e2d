use std::collections::BTreeMap;
use std::marker::PhantomData;

use bevy::prelude::*;

use super::backend::OnPhysics;
use super::binding::Models;
use super::dynamics::{Dynamics, Sample, checked_signature};
use super::status::SurrogateStatus;
use crate::trajectory::{Signature, Trajectories};

/// Records this entity's motion into its kind's [`Recorder`] while physics steps it.
#[derive(Component, Reflect, Clone, Copy, Debug, Default)]
#[reflect(Component, Default)]
pub struct Record;

/// Holds what the entities of kind `D` that have [`Record`] have done.
///
/// A step is kept only if physics alone made it. Anything else that changes the state, such as a
/// reset, a shove or a stay on the surrogate, starts a new episode.
#[derive(Resource)]
pub struct Recorder<D>(EpisodeLog, PhantomData<D>);

impl<D> Default for Recorder<D> {
    fn default() -> Self {
        Self(EpisodeLog::default(), PhantomData)
    }
}

impl<D> Recorder<D> {
    /// The steps recorded since the last [`take`](Self::take).
    pub fn pairs(&self) -> usize {
        self.0.pairs
    }

    /// Hands over everything recorded, unfinished episodes too. `None` if there is nothing.
    pub fn take(&mut self) -> Option<Trajectories> {
        self.0.take()
    }
}

/// A resource that records entities with a marker.
pub(super) trait Recording: Resource<Mutability = bevy::ecs::component::Mutable> {
    type Marker: Component;
    /// Whether steps of another length are thrown away, instead of waiting to be taken.
    const FOLLOWS_CLOCK: bool;
    fn log(&mut self) -> &mut EpisodeLog;
}

impl<D: Dynamics> Recording for Recorder<D> {
    type Marker = Record;
    const FOLLOWS_CLOCK: bool = false;
    fn log(&mut self) -> &mut EpisodeLog {
        &mut self.0
    }
}

#[derive(Default)]
pub(super) struct EpisodeLog {
    finished: Option<Trajectories>,
    /// Ordered, so that the same run gives the same file.
    open: BTreeMap<Entity, OpenEpisode>,
    pub pairs: usize,
    /// The ticks in which something was recorded.
    pub ticks: usize,
    /// How many entities may be recorded at once.
    pub most_open: Option<usize>,
    time_step: Option<f64>,
}

#[derive(Default)]
struct OpenEpisode {
    states: Vec<f64>,
    inputs: Vec<f64>,
    /// The input of the step under way.
    pending: Option<Vec<f64>>,
}

impl EpisodeLog {
    pub fn recording_at_most(entities: usize) -> Self {
        Self { most_open: Some(entities), ..Self::default() }
    }

    pub fn take(&mut self) -> Option<Trajectories> {
        self.close();
        (self.pairs, self.ticks) = (0, 0);
        self.finished.take().filter(|data| data.pairs() > 0)
    }

    pub fn close(&mut self) {
        for episode in std::mem::take(&mut self.open).into_values() {
            finish(&mut self.finished, episode);
        }
    }

    /// All recorded entities must be alike, and the first one says how.
    fn admit(&mut self, signature: Signature) -> crate::Result<()> {
        match &self.finished {
            Some(data) if *data.signature() == signature => Ok(()),
            Some(_) => Err(crate::Error::Mismatch(
                "its variables or time step differ from those already recorded for its kind".into(),
            )),
            None => Trajectories::new(signature).map(|data| self.finished = Some(data)),
        }
    }
}

fn finish(finished: &mut Option<Trajectories>, episode: OpenEpisode) {
    if let Some(data) = finished.as_mut().filter(|data| episode.states.len() > data.signature().state().len())
        && let Err(error) = data.push(episode.states, episode.inputs)
    {
        warn!("an episode was not recorded: {error}");
    }
}

pub(super) fn before_step<D: Dynamics, R: Recording>(
    mut recording: ResMut<R>,
    mut models: ResMut<Models<D>>,
    recorded: Query<(Entity, &D, &SurrogateStatus), (With<R::Marker>, OnPhysics)>,
    mut sample: Local<Sample>,
) {
    let log = recording.log();
    if std::mem::replace(&mut log.time_step, models.time_step.ok()) != log.time_step {
        if R::FOLLOWS_CLOCK || log.pairs == 0 { drop(log.take()) } else { log.close() }
    }
    if log.most_open == Some(0) && log.open.is_empty() {
        return;
    }
    let step = match models.time_step {
        Ok(step) => step,
        Err(_) if recorded.is_empty() => return,
        Err(problem) => return models.warn_once(&format!("it cannot be recorded: {problem}")),
    };
    for (entity, system, status) in &recorded {
        if status.was_touched || status.is_asleep || status.disturbed || status.is_blocked() {
            continue;
        }
        let is_full = log.most_open.is_some_and(|most| log.open.len() >= most);
        let open = log.open.get_mut(&entity);
        if is_full && open.is_none() {
            continue;
        }
        sample.read(system);
        if sample.state.is_empty() || sample.state.iter().chain(&sample.input).any(|value| !value.is_finite())
        {
            continue;
        }
        if let Some(episode) = open.filter(|episode| episode.states.ends_with(&sample.state)) {
            episode.pending = Some(recorded_input(&log.finished, &sample));
        } else if let Err(error) = checked_signature(system, step).and_then(|signature| log.admit(signature))
        {
            models.warn_once(&format!("it cannot be recorded: {error}"));
        } else {
            let pending = Some(recorded_input(&log.finished, &sample));
            let fresh = OpenEpisode { states: sample.state.clone(), inputs: Vec::new(), pending };
            finish(&mut log.finished, log.open.insert(entity, fresh).unwrap_or_default());
        }
    }
}

fn recorded_input(data: &Option<Trajectories>, sample: &Sample) -> Vec<f64> {
    let width = data.as_ref().map_or(0, |data| data.signature().input_columns().len());
    sample.input.iter().copied().take(width).collect()
}

pub(super) fn after_step<D: Dynamics, R: Recording>(
    mut recording: ResMut<R>,
    systems: Query<(&D, &SurrogateStatus)>,
) {
    let EpisodeLog { finished, open, pairs, ticks, .. } = recording.log();
    open.retain(|&entity, episode| {
        if let (Some(input), Ok((system, status))) = (episode.pending.take(), systems.get(entity))
            && !(status.disturbed || status.is_asleep)
            && system.state().as_ref().iter().all(|value| value.is_finite())
        {
            episode.states.extend(system.state().as_ref().iter().map(|&value| f64::from(value)));
            episode.inputs.extend(input);
            *pairs += 1;
            return true;
        }
        finish(finished, std::mem::take(episode));
        false
    });
    *ticks += usize::from(!open.is_empty());
}
