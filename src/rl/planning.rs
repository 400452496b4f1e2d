//! Tries many action sequences on a model each tick, and plays the first action of the best.

use std::marker::PhantomData;

use bevy::prelude::*;

use super::environment::{Environment, Episode};
use super::plan_search::PlanSearch;
use crate::base::Random;
use crate::koopman::step::kernel::{Kernel, LANES};
use crate::surrogate::binding::{ClockFault, Models};
use crate::surrogate::{Dynamics, KoopmanModel};

const MOST_PLANS: usize = 1 << 16;
const LONGEST_HORIZON: usize = 4_096;

/// Lets the environment's [`Planning`] choose this entity's actions.
#[derive(Component, Reflect, Clone, Debug, Default)]
#[reflect(Component, Default)]
#[require(Episode)]
pub struct Planner {
    /// What is left of the last best plan.
    plan: Vec<u8>,
}

/// The model on which all planners of environment `E` look ahead, and how hard they look.
///
/// Each plan is the last best one with a few stretches overwritten. It is worth the sum of its steps'
/// [`Environment::planning_signal`], up to the episode's end. A step outside the model's trusted region,
/// and each after it, earns the least that any step did, and never more than 0.
#[derive(Resource)]
pub struct Planning<E> {
    model: Handle<KoopmanModel>,
    plans: usize,
    horizon: usize,
    exploration: f32,
    random: Random,
    /// The model and the time step that were last checked, and the kernel if they fitted.
    checked: Option<(KoopmanModel, Result<f64, ClockFault>, Option<Kernel>)>,
    pub(crate) plan_search: PlanSearch,
    environment: PhantomData<E>,
}

impl<E> Planning<E> {
    /// Tries 256 plans of 60 steps. Until the model has loaded, planners do nothing.
    pub fn on(model: Handle<KoopmanModel>) -> Self {
        Self {
            model,
            plans: 256,
            horizon: 60,
            exploration: 0.0,
            random: Random::new(0),
            checked: None,
            plan_search: PlanSearch::default(),
            environment: PhantomData,
        }
    }

    /// Sets how many plans are tried for a decision. It is rounded up to a multiple of 64, and is at
    /// most 65,536.
    pub fn plans(mut self, count: usize) -> Self {
        self.plans = count.clamp(1, MOST_PLANS).next_multiple_of(LANES);
        self
    }

    /// Sets the steps in a plan, from 1 to 4,096.
    pub fn horizon(mut self, steps: usize) -> Self {
        self.horizon = steps.clamp(1, LONGEST_HORIZON);
        self
    }

    /// Sets the share of actions that are random instead.
    pub fn exploration(mut self, share: f32) -> Self {
        self.exploration = share;
        self
    }

    /// Seeds the plans and the random actions.
    pub fn seed(mut self, seed: u64) -> Self {
        self.random = Random::new(seed);
        self
    }

    /// The model's steps in one decision.
    pub fn steps_per_decision(&self) -> usize {
        self.plans * self.horizon
    }
}

impl<E: Environment> Planning<E> {
    fn check(
        &mut self,
        model: &KoopmanModel,
        system: &E::Dynamics,
        models: &Models<E::Dynamics>,
        actions: usize,
    ) {
        if self.checked.as_ref().is_some_and(|(known, step, _)| known.is(model) && *step == models.time_step)
        {
            return;
        }
        let fits = models.check(system, model).and_then(|()| {
            match (model.model().signature().input_columns(), actions) {
                ([], _) => Err("the model has no input, so all plans are alike to it".into()),
                (_, 1..=256) => Ok(()),
                _ => Err(format!("a planner takes 1 to 256 actions, and the environment has {actions}")),
            }
        });
        let kernel = fits.map_err(|problem| error!("the planners do nothing: {problem}")).ok();
        self.checked = Some((model.clone(), models.time_step, kernel.map(|()| Kernel::new(model.model()))));
    }
}

pub(super) fn decide<E: Environment>(
    environment: Res<E>,
    planning: ResMut<Planning<E>>,
    (assets, models): (Res<Assets<KoopmanModel>>, Res<Models<E::Dynamics>>),
    mut planners: Query<(&mut E::Dynamics, &mut Planner, &Episode)>,
) {
    let (environment, planning) = (environment.into_inner(), planning.into_inner());
    let (Some(model), actions) = (assets.get(&planning.model), environment.actions()) else { return };
    for (mut system, mut planner, episode) in &mut planners {
        if system.state().as_ref().is_empty() {
            continue;
        }
        planning.check(model, &system, &models, actions);
        let Planning { checked: Some((.., Some(kernel))), plan_search, random, .. } = planning else {
            return;
        };
        let plan = &mut planner.plan;
        plan.truncate(if episode.steps() == 0 { 0 } else { planning.horizon });
        plan.resize_with(planning.horizon, || random.below(actions) as u8);
        plan_search.improve(plan, planning.plans / LANES, (environment, &system, kernel), random);
        let best = usize::from(plan.remove(0));
        environment
            .act(&mut system, if random.chance(planning.exploration) { random.below(actions) } else { best });
    }
}
