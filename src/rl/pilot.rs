//! Plays a stored policy in a game that has its own bodies and its own systems.

use bevy::prelude::*;

use super::policy::Policy;
use super::policy::network::Scratch;
use crate::surrogate::asset::{self, FromRon};
use crate::surrogate::{KoopmanPlugin, KoopmanSystems};

/// Turns observations into actions with a stored [`Policy`]. It needs no [`Task`](super::Task), and no model.
///
/// Observe in [`KoopmanSystems::Observe`], and use the actions in [`KoopmanSystems::Apply`]. The schedule should
/// tick at the `time_step` that the policy was trained at. `examples/pilot.rs` shows it all.
#[derive(Component, Clone, Debug)]
pub struct Pilot {
    policy: Handle<Policy>,
    observation: Vec<f32>,
    actions: Vec<f32>,
    has_complained: bool,
}

impl Pilot {
    /// Name the file `*.policy.ron` for Bevy's asset server.
    pub fn new(policy: Handle<Policy>) -> Self {
        Self { policy, observation: Vec::new(), actions: Vec::new(), has_complained: false }
    }

    /// Shows it what its task's `observe` lists, in that order.
    pub fn observe(&mut self, observation: impl IntoIterator<Item = f32>) {
        self.observation.clear();
        self.observation.extend(observation);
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
    mut scratch: Local<Scratch>,
) {
    for (entity, pilot) in &mut pilots {
        let pilot = pilot.into_inner();
        pilot.actions.clear();
        let Some(policy) = policies.get(&pilot.policy).filter(|_| !pilot.observation.is_empty()) else {
            continue;
        };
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
