//! Finds out whether anything of the game's looks into Rapier's own sets.

use bevy::ecs::schedule::graph::{DiGraph, Direction};
use bevy::ecs::schedule::{
    FlattenedDependencies, NodeId, ScheduleBuildError, ScheduleBuildPass, ScheduleGraph, SystemKey,
    SystemSetKey,
};
use bevy::platform::hash::FixedHasher;
use bevy::prelude::*;
use bevy_rapier2d::plugin::systems::sync_removals;
use bevy_rapier2d::prelude::{PhysicsSet, RapierContextJoints, RapierRigidBodySet};
use indexmap::IndexSet;

use super::state::ParkingState;

/// Whether bevy_rapier's debug view is on. It is found by name, since this crate does not turn that feature on.
pub(super) fn is_debugged(world: &World) -> Option<bool> {
    let registry = world.get_resource::<AppTypeRegistry>()?.read();
    let kind = registry.get_with_type_path("bevy_rapier2d::render::DebugRenderContext")?.type_id();
    let holder = world.resource_entities().get(world.components().get_id(kind)?)?;
    let context = world.get_reflect(holder, kind).ok()?.reflect_ref().as_struct().ok()?;
    context.field("enabled")?.try_downcast_ref().copied()
}

/// Looks through a schedule's systems as it is built, which is the only time that Bevy shows what they access.
#[derive(Debug)]
pub(super) struct FindReaders;

impl ScheduleBuildPass for FindReaders {
    type EdgeOptions = Self;

    fn add_dependency(&mut self, _: NodeId, _: NodeId, _: Option<&Self>) {}

    fn collapse_set(
        &mut self,
        _: SystemSetKey,
        _: &IndexSet<SystemKey, FixedHasher>,
        _: &DiGraph<NodeId>,
    ) -> impl Iterator<Item = (NodeId, NodeId)> {
        std::iter::empty()
    }

    fn build(
        &mut self,
        world: &mut World,
        graph: &mut ScheduleGraph,
        _: FlattenedDependencies,
    ) -> Result<(), ScheduleBuildError> {
        let sets = [
            world.register_component::<RapierContextJoints>(),
            world.register_component::<RapierRigidBodySet>(),
        ];
        let removals = IntoSystem::into_system(sync_removals).system_type();
        // Asking an exclusive system again would lose its state.
        let games = graph.systems.iter().filter(|&(key, system, _)| {
            !system.is_exclusive() && system.system_type() != removals && !is_rapiers(graph, key.into())
        });
        for key in games.map(|(key, ..)| key).collect::<Vec<_>>() {
            let Some(system) = graph.systems.get_mut(key) else { continue };
            let last_run = system.get_last_run();
            let access = system.initialize(world);
            system.set_last_run(last_run);
            let access = access.combined_access();
            world.resource_mut::<ParkingState>().has_readers |=
                !access.has_read_all() && sets.iter().any(|&set| access.has_read(set));
        }
        Ok(())
    }
}

fn is_rapiers(graph: &ScheduleGraph, node: NodeId) -> bool {
    let sets = [PhysicsSet::SyncBackend, PhysicsSet::StepSimulation, PhysicsSet::Writeback];
    sets.iter().any(|set| graph.system_sets.get_key(set.intern()).map(NodeId::from) == Some(node))
        || graph.hierarchy().neighbors_directed(node, Direction::Incoming).any(|set| is_rapiers(graph, set))
}
