use bevy::prelude::*;
use bevy_rapier2d::plugin::PhysicsSet;
use bevy_rapier2d::plugin::systems::apply_rigid_body_user_changes;
use bevy_rapier2d::prelude::{Collider, ImpulseJoint, RigidBody};

use super::clock::read_clock;
use super::components::{Bodies, Jointed, Unsurveyed};
use super::contacts::notice_contacts;
use super::disturbance::{CheckedUntil, notice_edits, notice_pauses, notice_restructuring, release, settle};
use super::gate::{Builds, clear};
use super::posing::RigPoses;
use super::survey::survey_changed;
use super::sync::{follow_swapped, notice_skipped_step, place, pose, prepare, read_back, review_parked};
use crate::rapier::parking::{self, AfterStep, BeforeStep, notice_early};
use crate::surrogate::binding::EngineClock;
use crate::surrogate::plugin::{InnerSystems, KoopmanPlugin};
use crate::surrogate::{KoopmanSystems, SurrogateApp};

/// Registers [`Jointed`] kinds with an [`App`].
pub trait RapierApp: crate::base::Sealed {
    /// Does what [`add_surrogate`](SurrogateApp::add_surrogate) does, and keeps each entity's
    /// state and its [`Bodies`] in agreement.
    fn add_rapier_surrogate<D: Jointed>(&mut self) -> &mut Self;
}

/// Where the parked rigs of all kinds are checked for edits and touches, before any is stepped.
#[derive(SystemSet, Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct EarlyNotice;

impl RapierApp for App {
    fn add_rapier_surrogate<D: Jointed>(&mut self) -> &mut Self {
        if self.world().contains_resource::<CheckedUntil<D>>() {
            return self;
        }
        let schedule = KoopmanPlugin::schedule(self);
        if !parking::install(self).contains_resource::<RigPoses>() {
            let rapier = (PhysicsSet::SyncBackend, PhysicsSet::StepSimulation, PhysicsSet::Writeback);
            let any_bodies = |rigs: Query<(), With<Bodies>>| !rigs.is_empty();
            self.world_mut().resource_mut::<parking::ParkingState>().catch_up = Some(RigPoses::catch_up);
            self.init_resource::<RigPoses>()
                .register_type::<Bodies>()
                .configure_sets(schedule, rapier.in_set(KoopmanSystems::Physics))
                .add_systems(
                    schedule,
                    notice_early.run_if(any_bodies).in_set(EarlyNotice).in_set(InnerSystems::Notice),
                );
        }
        // Where Rapier keeps another time, its own writes would look like the game's.
        let keeps_time = |clock: Res<EngineClock<D>>| matches!(clock.step, Some(Ok(_)));
        let has_bodies = |rigs: Query<(), (With<D>, With<Bodies>)>| !rigs.is_empty();
        let notice = (notice_edits::<D>, notice_pauses::<D>, clear::<D>).chain();
        let any_changed = |changed: Query<(), (With<D>, With<Unsurveyed>)>| !changed.is_empty();
        let before_step = (survey_changed::<D>.run_if(any_changed), place::<D>.run_if(has_bodies)).chain();
        self.add_surrogate::<D>()
            .init_resource::<CheckedUntil<D>>()
            .init_resource::<Builds<D>>()
            .add_observer(release::<D, Discard, Bodies>)
            .add_observer(release::<D, Remove, D>)
            .add_observer(notice_restructuring::<D, Insert, (RigidBody, Collider, ImpulseJoint)>)
            .add_observer(notice_restructuring::<D, Remove, (RigidBody, Collider, ImpulseJoint)>)
            .add_observer(notice_restructuring::<D, Insert, ChildOf>)
            .add_systems(
                schedule,
                (
                    (read_clock::<D>, follow_swapped::<D>).before(EarlyNotice).in_set(InnerSystems::Notice),
                    notice.run_if(has_bodies).after(EarlyNotice).in_set(InnerSystems::Notice),
                    (notice_edits::<D>, review_parked::<D>, prepare::<D>)
                        .chain()
                        .run_if(has_bodies)
                        .in_set(InnerSystems::Prepare),
                    before_step
                        .after(apply_rigid_body_user_changes)
                        .before(BeforeStep)
                        .in_set(PhysicsSet::SyncBackend),
                    pose::<D>.run_if(has_bodies).before(AfterStep).in_set(PhysicsSet::Writeback),
                    settle::<D>.after(AfterStep).in_set(PhysicsSet::Writeback),
                    (
                        notice_edits::<D>,
                        notice_skipped_step::<D>.run_if(keeps_time),
                        read_back::<D>,
                        notice_contacts::<D>,
                    )
                        .chain()
                        .run_if(has_bodies)
                        .in_set(InnerSystems::ReadBack),
                ),
            )
    }
}
