//! Tries many action sequences on a model each tick, and plays the first action of the best.

use std::marker::PhantomData;

use bevy::prelude::*;

use super::environment::Environment;
use super::episode::Episode;
use super::outlook::Outlook;
use super::plan_search::{Effort, PlanSearch};
use super::spaces::Spaces;
use crate::base::Random;
use crate::base::simd::LANES;
use crate::koopman::step::kernel::{Kernel, KernelBatch};
use crate::surrogate::KoopmanModel;
use crate::surrogate::binding::{ClockFault, Models};

const MAX_PLANS: usize = 1 << 16;
const LONGEST_HORIZON: usize = 4_096;

/// Lets the environment's [`Planning`] choose this entity's actions.
#[derive(Component, Reflect, Clone, Debug, Default)]
#[reflect(Component, Default)]
#[require(Episode)]
pub struct Planner {
    /// What is left of the last best plan.
    plan: Vec<f32>,
}

/// The model on which all planners of environment `E` look ahead, and how hard they look.
///
/// Each plan is the last best one with a few stretches changed. It is worth the sum of its steps' rewards and
/// [hints](Environment::hint), up to the episode's end. A step outside the model's trusted region, and each after it,
/// earns the least that any step did, and never more than 0.
#[derive(Resource)]
pub struct Planning<E> {
    model: Handle<KoopmanModel>,
    effort: Effort,
    exploration: f32,
    random: Random,
    /// The model and the time step that were last checked, and the kernel if they fitted.
    checked: Option<(KoopmanModel, Result<f64, ClockFault>, Option<(Kernel, Spaces)>)>,
    batch: KernelBatch,
    pub(crate) plan_search: PlanSearch,
    environment: PhantomData<E>,
}

impl<E> Planning<E> {
    /// Tries 256 plans of 60 steps. Until the model has loaded, planners do nothing.
    pub fn on(model: Handle<KoopmanModel>) -> Self {
        Self {
            model,
            effort: Effort::default(),
            batch: KernelBatch::default(),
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
        self.effort.plans = count.clamp(1, MAX_PLANS).next_multiple_of(LANES);
        self
    }

    /// Sets the steps in a plan, from 1 to 4,096.
    pub fn horizon(mut self, steps: usize) -> Self {
        self.effort.horizon = steps.clamp(1, LONGEST_HORIZON);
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
        self.effort.plans * self.effort.horizon
    }
}

impl<E: Environment> Planning<E> {
    fn check(&mut self, model: &KoopmanModel, task: &E, system: &E::Dynamics, models: &Models<E::Dynamics>) {
        if self.checked.as_ref().is_some_and(|(known, step, _)| known.is(model) && *step == models.time_step)
        {
            return;
        }
        let spaces = task.spaces();
        let fits =
            models.check(system, model).and_then(|()| match model.model().signature().input_columns() {
                [] => Err("the model has no input, so all plans are alike to it".into()),
                _ => spaces.validate_actuators().map_err(|error| error.to_string()),
            });
        let fits = fits.map_err(|problem| error!("the planners do nothing: {problem}")).ok();
        self.checked =
            Some((model.clone(), models.time_step, fits.map(|()| (Kernel::new(model.model()), spaces))));
    }
}

pub(super) fn decide<E: Environment>(
    task: Res<E>,
    planning: ResMut<Planning<E>>,
    assets: Res<Assets<KoopmanModel>>,
    models: Res<Models<E::Dynamics>>,
    mut planners: Query<(&mut E::Dynamics, &mut Planner, &Episode)>,
) {
    let (task, planning) = (task.into_inner(), planning.into_inner());
    let Some(model) = assets.get(&planning.model) else { return };
    for (mut system, mut planner, episode) in &mut planners {
        planning.check(model, task, &system, &models);
        let Planning { checked: Some((.., Some((kernel, spaces)))), plan_search, random, batch, .. } =
            planning
        else {
            return;
        };
        let (plan, actuators) = (&mut planner.plan, spaces.actuators());
        if episode.steps() == 0 {
            plan.clear();
        }
        let mut outlook = Outlook { task, start: &system, kernel, batch };
        plan_search.improve(plan, planning.effort, actuators, &mut outlook, random);
        spaces.stir(&mut plan[..actuators.len()], planning.exploration, random);
        task.act(&mut system, plan.drain(..actuators.len()).as_slice());
    }
}
