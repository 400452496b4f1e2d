//! Plays a stored policy in a game that has its own bodies and its own systems.

use std::collections::HashSet;

use bevy::prelude::*;

use super::policy::Policy;
use super::policy::network::Scratch;
use crate::surrogate::asset::{self, FromRon};
use crate::surrogate::{KoopmanPlugin, KoopmanSystems};

/// Turns observations into actions with a stored [`Policy`]. It needs no [`Environment`](super::Environment), and no model.
///
/// Observe in [`KoopmanSystems::Observe`], and use the actions in [`KoopmanSystems::Apply`]. Do so once in each
/// `time_step` of the policy's training; at another pace there is a warning. `examples/pilot.rs` shows it all.
#[derive(Component, Clone, Debug)]
pub struct Pilot {
    policy: Handle<Policy>,
    observation: Vec<f32>,
    actions: Vec<f32>,
    has_complained: bool,
    /// Whether it has been shown anything since its last decision.
    has_news: bool,
    timing: Timing,
}

/// The time between a pilot's first two observations is held against its policy's.
#[derive(Clone, Copy, Debug)]
enum Timing {
    Waiting,
    Running { seconds: f64 },
    Done,
}

impl Pilot {
    /// Name the file `*.policy.ron` for Bevy's asset server.
    pub fn new(policy: Handle<Policy>) -> Self {
        Self {
            policy,
            observation: Vec::new(),
            actions: Vec::new(),
            has_complained: false,
            has_news: false,
            timing: Timing::Waiting,
        }
    }

    /// Shows it what its task's `observe` lists, in that order.
    pub fn observe(&mut self, observation: impl IntoIterator<Item = f32>) {
        self.observation.clear();
        self.observation.extend(observation);
        self.has_news = true;
    }

    /// Gives the seconds between two observations, once.
    fn time(&mut self, tick: f64) -> Option<f64> {
        let (timing, interval) = match (self.timing, std::mem::take(&mut self.has_news)) {
            (Timing::Waiting, true) => (Timing::Running { seconds: 0.0 }, None),
            (Timing::Running { seconds }, true) if seconds + tick > 0.0 => {
                (Timing::Done, Some(seconds + tick))
            }
            (Timing::Running { seconds }, _) => (Timing::Running { seconds: seconds + tick }, None),
            (timing, _) => (timing, None),
        };
        self.timing = timing;
        interval
    }

    /// One value for each actuator. There are none until the policy has loaded, or while the observation is of the
    /// wrong length or not finite.
    pub fn actions(&self) -> &[f32] {
        &self.actions
    }
}

/// Loads `*.policy.ron` files as assets, and lets each [`Pilot`] choose in [`KoopmanSystems::Decide`].
#[derive(Default)]
#[non_exhaustive]
pub struct PilotPlugin;

impl Plugin for PilotPlugin {
    fn build(&self, app: &mut App) {
        let schedule = KoopmanPlugin::schedule(app);
        asset::register::<Policy>(app.add_systems(schedule, steer.in_set(KoopmanSystems::Decide)));
    }

    fn finish(&self, app: &mut App) {
        // The asset plugin may have been added after this one.
        asset::register::<Policy>(app);
    }
}

impl FromRon for Policy {
    const EXTENSIONS: &[&str] = &["policy.ron"];
    const LOADER: &str = "bevy_koopman::rl::PolicyLoader";

    fn read(text: &str) -> crate::Result<Self> {
        Self::from_ron(text)
    }
}

fn steer(
    policies: Res<Assets<Policy>>,
    mut pilots: Query<(Entity, &mut Pilot)>,
    time: Option<Res<Time>>,
    mut scratch: Local<Scratch>,
    mut told: Local<HashSet<String>>,
) {
    let tick = time.map_or(0.0, |time| time.delta_secs_f64());
    for (entity, pilot) in &mut pilots {
        let pilot = pilot.into_inner();
        pilot.actions.clear();
        let Some(policy) = policies.get(&pilot.policy).filter(|_| !pilot.observation.is_empty()) else {
            continue;
        };
        if let Some(difference) = policy.spaces().other_time_step(pilot.time(tick))
            && told.insert(difference.clone())
        {
            warn!("the pilot of {entity}: {difference}");
        }
        let wanted = policy.spaces().observations();
        if pilot.observation.len() == wanted.len() && pilot.observation.iter().all(|value| value.is_finite())
        {
            policy.act_with(&pilot.observation, &mut pilot.actions, &mut scratch);
        } else if !std::mem::replace(&mut pilot.has_complained, true) {
            error!(
                "the pilot of {entity} does nothing: it needs {}, and was shown {:?}",
                wanted.join(", "),
                pilot.observation
            );
        }
    }
}
