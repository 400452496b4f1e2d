//! The scenes, policy and models that are compiled in, so that the command runs from any folder.

use super::scene::Scene;
use super::scene::task::Task;
use crate::base::text::did_you_mean;
use crate::base::{Error, Result};
use crate::koopman::Model;

fn scene(text: &str) -> Scene {
    Scene::from_ron(text).expect("the built-in scenes are valid, as their test shows")
}

/// The scenes that describe their own mechanisms, by the names of their files.
pub(crate) const TASKS: [(&str, &str); 14] = [
    ("pendulum", include_str!("../../scenes/pendulum.ron")),
    ("acrobot", include_str!("../../scenes/acrobot.ron")),
    ("reacher", include_str!("../../scenes/reacher.ron")),
    ("double_cart_pole", include_str!("../../scenes/double_cart_pole.ron")),
    ("crane", include_str!("../../scenes/crane.ron")),
    ("swimmer", include_str!("../../scenes/swimmer.ron")),
    ("drone", include_str!("../../scenes/drone.ron")),
    ("hopper", include_str!("../../scenes/hopper.ron")),
    ("walker", include_str!("../../scenes/walker.ron")),
    ("cheetah", include_str!("../../scenes/cheetah.ron")),
    ("lander", include_str!("../../scenes/lander.ron")),
    ("car", include_str!("../../scenes/car.ron")),
    ("rough_walker", include_str!("../../scenes/rough_walker.ron")),
    ("pusher", include_str!("../../scenes/pusher.ron")),
];

impl Scene {
    /// The scene that ships as `scenes/NAME.ron`, such as `pendulum`, `reacher` or `cart_pole`.
    pub fn built_in(name: &str) -> Result<Self> {
        let others = [
            ("cart_pole", Self::cart_pole as fn() -> Self),
            ("swing_up", Self::swing_up),
            ("rope", Self::rope),
        ];
        let task = TASKS.iter().find(|(known, _)| *known == name).map(|(_, text)| scene(text));
        task.or_else(|| others.iter().find(|(known, _)| *known == name).map(|(_, make)| make())).ok_or_else(
            || {
                let known = TASKS.iter().map(|(known, _)| *known).chain(others.map(|(known, _)| known));
                Error::Invalid(format!("there is no built-in scene `{name}`{}", did_you_mean(name, known)))
            },
        )
    }

    /// Gymnasium's CartPole-v1, with a Q-learning agent: `scenes/cart_pole.ron`.
    pub fn cart_pole() -> Self {
        scene(include_str!("../../scenes/cart_pole.ron"))
    }

    /// Ropes in a gusting wind: `scenes/rope.ron`.
    pub fn rope() -> Self {
        scene(include_str!("../../scenes/rope.ron"))
    }

    /// The cart-pole with its pole hanging down, for a planner: `scenes/swing_up.ron`.
    pub fn swing_up() -> Self {
        scene(include_str!("../../scenes/swing_up.ron"))
    }

    #[cfg(feature = "viewer")]
    pub(crate) fn crowd() -> Self {
        scene(include_str!("../../scenes/crowd.ron"))
    }

    /// Whether the built-in policy and models were made for this scene's physics.
    pub(crate) fn has_built_in_physics(&self) -> bool {
        let is_like = |original: Self| {
            (self.time_step, self.substeps) == (original.time_step, original.substeps)
                && match (&self.task, original.task) {
                    (Task::CartPole(own), Task::CartPole(original)) => *own == original,
                    (Task::Rope(own), Task::Rope(original)) => *own == original,
                    _ => false,
                }
        };
        is_like(Self::cart_pole()) || is_like(Self::rope())
    }

    /// The pruned model that ships for this scene's physics, if one does.
    pub fn built_in_model(&self) -> Result<Option<Model>> {
        let physics = |scene: &Self| {
            let task = scene.cart_pole_task().ok().filter(|task| task.needs_whole_circle())?;
            let sizes = [
                task.gravity,
                task.cart_mass,
                task.pole_mass,
                task.pole_length,
                task.force,
                task.track_limit,
            ];
            Some((scene.time_step, scene.substeps, sizes))
        };
        if physics(self) == physics(&Self::swing_up()) {
            return Model::from_ron(include_str!("../../assets/cart_pole_circle.model.ron")).map(Some);
        }
        let text = match self.task {
            Task::Rope(_) => include_str!("../../assets/rope.model.ron"),
            _ => include_str!("../../assets/cart_pole.model.ron"),
        };
        self.has_built_in_physics().then(|| Model::from_ron(text)).transpose()
    }
}

/// The trained cart-pole policy, and the full model that the pruned one came from.
#[cfg(feature = "viewer")]
pub(crate) fn cart_pole_policy_and_full_model() -> Result<(crate::rl::Policy, Model)> {
    let policy = crate::rl::Policy::from_ron(include_str!("../../assets/cart_pole.policy.ron"))?;
    Ok((policy, Model::from_ron(include_str!("../../assets/cart_pole_full.model.ron"))?))
}
