//! Swaps a decorative prop, as soon as one like it has been tuned.

use std::sync::Arc;

use bevy::prelude::*;

use super::decor::Decor;
use crate::bake::influences::Influences;
use crate::mechanism::linkage::Linkage;
use crate::mechanism::plane::BodyState;
use crate::mechanism::skeleton::Skeleton;
use crate::props::candidate::LastSurvey;
use crate::props::engine::Engine;
use crate::props::swap_check::{SwapCheck, Verdict};
use crate::props::variant::Variant;

pub(in crate::props) fn attempt<E: Engine>(
    check: &mut SwapCheck,
    world: &mut World,
    survey: &mut LastSurvey,
    variant: &Arc<Variant>,
) -> Result<(), Verdict> {
    let observed = Influences { step: check.pace.step, ..default() };
    variant.progress().model_for(&observed)?;
    let tuned = variant.progress().linkage.clone();
    let mut linkage = tuned.ok_or_else(|| check.order(world, survey, variant, &observed))?;
    check.check_stepped()?;
    let (frame, _) = check.frame(survey, variant)?;
    let blueprint = check.confirm::<E>(world, survey)?;
    if !blueprint.description().matches(&variant.description) {
        let springs = E::springs(&blueprint, check.pace.step);
        let size = Skeleton::of(&blueprint).size;
        linkage = Arc::new(Linkage::new(Arc::new(blueprint), springs, size).tuned(linkage.tuning));
    }
    let frame = BodyState { pose: survey.mount.frame(check.observation.anchor), ..frame };
    let id = check.park::<E>(world, survey, variant, |prop| {
        prop.decorative = Some(linkage.blueprint.clone());
        prop.gravity = survey.gravity;
    })?;
    world.resource_scope(|world, mut decor: Mut<Decor>| {
        decor.insert(id, &linkage, survey.mount, frame, world.resource())
    });
    Ok(())
}
