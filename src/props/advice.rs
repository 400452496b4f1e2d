//! Warns of a build that hardly swaps, with the cause and the cure.

use std::sync::Arc;

use bevy::platform::collections::HashMap;
use bevy::prelude::*;

use super::candidate::SwapCandidate;
use super::report::BuildReport;
use crate::surrogate::{Reason, SurrogateStatus};

/// A build gets its warning once less than this share of it has been swapped for so many seconds.
const HARDLY: f32 = 0.2;
const PATIENCE: f32 = 5.0;

#[derive(Default)]
pub(super) struct Advisor(HashMap<Arc<str>, Trouble>);

#[derive(Default)]
struct Trouble {
    /// For how long it has hardly swapped. Minus infinity once it has had its warning.
    seconds: f32,
    /// One of its props, as it was when that began.
    witness: Option<(Entity, Setting)>,
}

/// What a game may change all the time, without touching a prop's own physics.
struct Setting {
    scale: Vec3,
    parent: Option<GlobalTransform>,
    gravity: Vec2,
}

impl Setting {
    fn of(world: &World, body: Entity) -> Option<Self> {
        Some(Self {
            scale: world.get::<GlobalTransform>(body)?.scale(),
            parent: world.get::<ChildOf>(body).and_then(|parent| world.get(parent.parent()).copied()),
            gravity: world.get::<SwapCandidate>(body)?.last_survey.as_ref()?.gravity,
        })
    }
}

impl Advisor {
    /// `status` is the commonest among those on the engine.
    pub fn watch(
        &mut self,
        world: &World,
        build: &Arc<str>,
        report: &BuildReport,
        status: Option<&SurrogateStatus>,
        seconds: f32,
    ) {
        let BuildReport { name, props, bodies, example, is_decorative, share_swapped, .. } = report;
        let trouble = self.0.entry(build.clone()).or_default();
        let cure = status.filter(|_| *share_swapped < HARDLY).and_then(|status| match status.reason() {
            Reason::Contact if *is_decorative => {
                Some("That body was joined to them later: to make it a part of them, mark it too")
            }
            Reason::Contact | Reason::TooCostly => {
                Some("Give them collision groups that leave out the scenery and each other")
            }
            Reason::OutsideRegion => Some("They move too violently for the distance: allow a larger one"),
            Reason::Disturbed => Some(trouble.disturbance(world)),
            // It passes by itself, is asked for, or has had a warning of its own.
            _ => None,
        });
        let Some((status, cure)) = status.zip(cure) else {
            return *trouble = Trouble { seconds: trouble.seconds.min(0.0), witness: None };
        };
        trouble.witness = trouble.witness.take().or_else(|| Some((*example, Setting::of(world, *example)?)));
        trouble.seconds += seconds;
        if trouble.seconds > PATIENCE {
            trouble.seconds = f32::NEG_INFINITY;
            let or = if *is_decorative { "" } else { ", or use Approximate::decorative()" };
            warn!(
                "the {props} prop(s) of {bodies} bodies like {name} hardly ever swap: {status}. {cure}{or}"
            );
        }
    }

    pub fn forget_unused(&mut self) {
        self.0.retain(|build, _| Arc::strong_count(build) > 1);
    }
}

impl Trouble {
    fn disturbance(&self, world: &World) -> &'static str {
        match self.witness.as_ref().and_then(|(body, then)| Some((then, Setting::of(world, *body)?))) {
            Some((then, now)) if !then.scale.abs_diff_eq(now.scale, 1e-4) => {
                "Their scale keeps changing: scale their sprites instead"
            }
            Some((then, now)) if then.parent != now.parent => {
                "Their parent keeps moving: give them none, and move their anchor"
            }
            Some((then, now)) if then.gravity != now.gravity => {
                "Gravity keeps changing: push them with forces instead"
            }
            _ => {
                "They are edited too often, or their anchors do not move as one: push them with forces instead"
            }
        }
    }
}
