use bevy::prelude::*;
use bevy_rapier2d::plugin::systems::init_joints;
use bevy_rapier2d::plugin::{PhysicsSet, RapierBevyComponentApply};
use bevy_rapier2d::prelude::{Collider, ImpulseJoint, RigidBody};

use super::clock::{InOurSchedule, find_rapier, read_clock};
use super::components::{Bodies, Jointed, WhileSwapped};
use super::contacts::{foresee_hits, notice_contacts};
use super::disturbance::{Settled, notice_edits, notice_gravity, notice_pauses, notice_restructuring};
use super::parking::{Kept, OwnEdit, release, weigh_woken_bodies};
use super::survey::{survey, survey_again};
use super::sync::{prepare, read_back};
use crate::surrogate::plugin::{InnerSystems, KoopmanPlugin};
use crate::surrogate::{KoopmanSystems, SurrogateApp};

/// Registers kinds of Rapier assembly with an [`App`].
pub trait RapierApp: crate::base::Sealed {
    /// Does what [`add_surrogate`](SurrogateApp::add_surrogate) does, and keeps each entity's
    /// state and its [`Bodies`] in agreement.
    fn add_rapier_surrogate<D: Jointed>(&mut self) -> &mut Self;
}

impl RapierApp for App {
    fn add_rapier_surrogate<D: Jointed>(&mut self) -> &mut Self {
        if self.world().contains_resource::<Settled<D>>() {
            return self;
        }
        let schedule = KoopmanPlugin::schedule(self);
        if !self.world().contains_resource::<InOurSchedule>() {
            let rapier = (PhysicsSet::SyncBackend, PhysicsSet::StepSimulation, PhysicsSet::Writeback);
            self.insert_resource(InOurSchedule(true))
                .init_resource::<OwnEdit>()
                .register_type::<Bodies>()
                .register_type::<WhileSwapped>()
                .configure_sets(schedule, rapier.in_set(KoopmanSystems::Physics))
                .add_systems(PreStartup, find_rapier(schedule));
        }
        let has_bodies = |assemblies: Query<(), (With<D>, With<Bodies>)>| !assemblies.is_empty();
        let notice = (notice_edits::<D>, notice_pauses::<D>, notice_gravity::<D>, foresee_hits::<D>)
            .chain()
            .run_if(has_bodies);
        self.add_surrogate::<D>()
            .init_resource::<Settled<D>>()
            .add_observer(release::<D, Discard, Bodies>)
            .add_observer(release::<D, Remove, D>)
            .add_observer(notice_restructuring::<D, Insert, RigidBody>)
            .add_observer(notice_restructuring::<D, Insert, Collider>)
            .add_observer(notice_restructuring::<D, Insert, ImpulseJoint>)
            .add_observer(notice_restructuring::<D, Remove, RigidBody>)
            .add_observer(notice_restructuring::<D, Remove, Collider>)
            .add_observer(notice_restructuring::<D, Remove, ImpulseJoint>)
            .add_observer(notice_restructuring::<D, Despawn, Kept<RigidBody>>)
            .add_observer(notice_restructuring::<D, Despawn, Kept<ImpulseJoint>>)
            .add_systems(
                schedule,
                (
                    (read_clock::<D>, notice).chain().in_set(InnerSystems::Notice),
                    (notice_edits::<D>, survey::<D>, survey_again::<D>, prepare::<D>)
                        .chain()
                        .run_if(has_bodies)
                        .in_set(InnerSystems::Prepare),
                    weigh_woken_bodies::<D>
                        .after(init_joints)
                        .before(RapierBevyComponentApply)
                        .in_set(KoopmanSystems::Physics),
                    (read_back::<D>, notice_contacts::<D>)
                        .chain()
                        .run_if(has_bodies)
                        .in_set(InnerSystems::ReadBack),
                ),
            )
    }
}
