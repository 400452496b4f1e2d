//! Finds the dynamic body that a decorative prop hangs from, such as the hero under a cape.

use bevy::prelude::*;

use super::approximate::Approximate;
use super::engine::Engine;
use crate::base::limits;

/// Among bodies that hang from an anchor, a wearer outweighs all that it wears by this factor.
const OUTWEIGHS_ALL: f32 = 4.0;
/// Without an anchor, it is enough to outweigh each part by this one.
const OUTWEIGHS_EACH: f32 = 1.5;
/// A wearer may have joints of its own, and wear several props.
const MAX_BODIES: usize = 4 * limits::PROP_BODIES as usize;

struct Node {
    entity: Entity,
    mass: f32,
    is_anchored: bool,
    neighbours: Vec<usize>,
}

/// Of the unmarked bodies that alone hold `marked` up, the heaviest for what it holds.
pub(super) fn wearer_of<E: Engine>(world: &World, marked: Entity) -> Option<Entity> {
    let nodes = explore::<E>(world, marked)?;
    let has_anchor = nodes.iter().any(|node| node.is_anchored);
    let ratio = |wearer: usize| {
        let Node { entity, mass, .. } = nodes[wearer];
        let is_heavier = mass > OUTWEIGHS_EACH * nodes[0].mass && world.get::<Approximate>(entity).is_none();
        let worn = is_heavier.then(|| reached_without(&nodes, wearer))?;
        let masses = || worn.iter().map(|&node| nodes[node].mass);
        let total: f32 = masses().sum();
        let least =
            if has_anchor { OUTWEIGHS_ALL * total } else { OUTWEIGHS_EACH * masses().fold(0.0, f32::max) };
        (mass >= least && worn.iter().all(|&node| !nodes[node].is_anchored)).then_some((mass / total, entity))
    };
    (1..nodes.len())
        .filter_map(ratio)
        .max_by(|first, second| first.0.total_cmp(&second.0))
        .map(|(_, wearer)| wearer)
}

/// The dynamic bodies that joints connect to `marked`, which comes first.
fn explore<E: Engine>(world: &World, marked: Entity) -> Option<Vec<Node>> {
    let node = |entity: Entity| {
        Some(Node { entity, mass: E::mass(world, entity)?, is_anchored: false, neighbours: Vec::new() })
    };
    let mut nodes = vec![node(marked)?];
    let mut next = 0;
    while next < nodes.len().min(MAX_BODIES) {
        for other in E::jointed(world, nodes[next].entity) {
            let known = nodes.iter().position(|known| known.entity == other);
            let place = known.or_else(|| {
                nodes.push(node(other)?);
                Some(nodes.len() - 1)
            });
            nodes[next].neighbours.extend(place);
            nodes[next].is_anchored |= place.is_none();
        }
        next += 1;
    }
    Some(nodes)
}

fn reached_without(nodes: &[Node], left_out: usize) -> Vec<usize> {
    let mut reached = vec![0];
    let mut next = 0;
    while let Some(&node) = reached.get(next) {
        for &other in &nodes[node].neighbours {
            reached.extend((other != left_out && !reached.contains(&other)).then_some(other));
        }
        next += 1;
    }
    reached
}
