//! Poses parked rigs 64 at a time.
//!
//! While a rig is parked, its coordinates are kept here and `Rig::synced` is stale. A steady tick then
//! never touches its rig.

use bevy::prelude::*;

use super::rig::Rig;
use crate::base::simd::{LANES, LaneMask, Lanes, ZERO, vectorised};
use crate::mechanism::layout::{ANGLE, CoordinateLayout, X, Y};
use crate::mechanism::posing::{BodyPoser, set_lane};
use crate::mechanism::skeleton::{BodyLanes, Link, LinkMeasures};
use crate::mechanism::tree::JointKind;
use crate::props::WhileSwapped;
use crate::props::parked::{Parked, ParkedId};
use crate::rapier::layout::Seat;
use crate::rapier::parking::ParkingState;

/// On a rig, while it is parked.
#[derive(Component)]
pub(super) struct ParkedRig {
    pub id: u32,
    pub place: u32,
    pub mode: WhileSwapped,
}

#[derive(Resource, Default)]
pub(super) struct RigPoses {
    blocks: Vec<PoseBlock>,
    /// By parked prop.
    places: Vec<Option<u32>>,
    arch: pulp::Arch,
}

/// Rigs with the same joints, though not the same measures.
struct PoseBlock {
    links: Vec<Link>,
    /// For each row of a skeleton's coordinates, its row in `coordinates`. `None` if it is always zero.
    rows: Vec<Option<usize>>,
    /// The `width` coordinates and rates of a rig, and then the angles that its joints hold.
    coordinates: Vec<Lanes>,
    width: usize,
    /// Whether any has a collider.
    is_solid: bool,
    ids: [ParkedId; LANES],
    /// In `Parked::states`.
    first_states: [u32; LANES],
    occupied: LaneMask,
    /// The lanes whose coordinates are newer than their states, and those whose states are newer than their bodies.
    changed: LaneMask,
    moved: LaneMask,
    poser: BodyPoser,
}

fn split(place: u32) -> (usize, usize) {
    (place as usize / LANES, place as usize % LANES)
}

impl RigPoses {
    pub fn insert(&mut self, id: ParkedId, rig: &Rig, parked: &Parked, parking: &ParkingState) -> u32 {
        let (links, rows) = shape_of(rig);
        let has_room =
            |block: &PoseBlock| !block.occupied.is_full() && block.rows == rows && block.links == links;
        let index = self.blocks.iter().rposition(has_room).unwrap_or_else(|| {
            self.blocks.push(PoseBlock::new(links, rows, rig.synced.len()));
            self.blocks.len() - 1
        });
        let block = &mut self.blocks[index];
        let bodies = parked.props[id].bodies.clone();
        let lane = block.occupied.first_free();
        let mut measures = Vec::new();
        let layout = CoordinateLayout { bodies: bodies.len() };
        for (body, (seat, place)) in rig.layout.seats.iter().zip(bodies.clone()).enumerate() {
            let Seat { in_parent, in_body, center_of_mass, .. } = *seat;
            let radius = parking.radius(place);
            measures.push(LinkMeasures::new(
                in_parent,
                in_body.position,
                center_of_mass,
                radius,
                rig.units_per_meter,
            ));
            block.is_solid |= radius > 0.0;
            if let Some(held) = block.rows[layout.angle(body)].filter(|&row| row >= block.width) {
                block.coordinates[held].0[lane] = in_parent.turn.then(in_body.turn.inverse()).angle();
            }
        }
        block.first_states[lane] = bodies.start as u32;
        block.poser.fill_lane(lane, &measures, &parked.states[bodies]);
        block.ids[lane] = id;
        block.occupied.set(lane, true);
        set_lane(&mut block.coordinates[..block.width], lane, rig.synced.iter().copied());
        block.changed.add_if(lane, rig.misplaced);
        let place = (index * LANES + lane) as u32;
        self.places.resize(self.places.len().max(id + 1), None);
        *self.places[id].insert(place)
    }

    /// Returns its coordinates.
    pub fn remove(&mut self, id: ParkedId) -> Vec<f32> {
        let Some(place) = self.places.get_mut(id).and_then(Option::take) else { return Vec::new() };
        let (block, lane) = split(place);
        self.blocks[block].occupied.set(lane, false);
        self.coordinates(place)
    }

    pub fn coordinates(&self, place: u32) -> Vec<f32> {
        let (block, lane) = split(place);
        self.blocks[block].coordinates[..self.blocks[block].width].iter().map(|row| row.0[lane]).collect()
    }

    /// Notes a rig's coordinates, unless they are nonsense.
    #[inline]
    pub fn follow(&mut self, place: u32, coordinates: &[f32]) {
        let (block, lane) = split(place);
        let block = &mut self.blocks[block];
        if coordinates.len() == block.width
            && coordinates.iter().fold(true, |all, value| all & value.is_finite())
        {
            let mut is_changed = false;
            for (row, &value) in block.coordinates[..coordinates.len()].iter_mut().zip(coordinates) {
                is_changed |= std::mem::replace(&mut row.0[lane], value) != value;
            }
            block.changed.add_if(lane, is_changed);
        }
    }

    /// What has changed was set by the game. Those without colliders can wait until they are stepped, or wake.
    pub fn teleport(&mut self, parked: &mut Parked, parking: &mut ParkingState) {
        for block in self.blocks.iter_mut().filter(|block| !block.changed.is_empty() && block.is_solid) {
            let changed = block.changed & block.occupied;
            block.place(self.arch, parked);
            changed.iter().for_each(|lane| parking.teleported(block.ids[lane]));
        }
    }

    /// Brings the states of those that are to wake up to date.
    pub fn catch_up(world: &mut World) {
        world.try_resource_scope(|world, poses: Mut<Self>| {
            let Self { blocks, places, arch } = poses.into_inner();
            let mut parked = world.resource_mut::<Parked>();
            for index in 0..parked.to_wake.len() {
                let Some(&Some(place)) = places.get(parked.to_wake[index].0) else { continue };
                let (block, _) = split(place);
                let block = &mut blocks[block];
                if !block.changed.is_empty() {
                    block.place(*arch, &mut parked);
                }
            }
        });
    }

    /// What has changed was stepped by the surrogate.
    pub fn pose(&mut self, parked: &mut Parked) {
        for block in &mut self.blocks {
            let travel = if block.changed.is_empty() { ZERO } else { block.place(self.arch, parked) };
            let moved = std::mem::take(&mut block.moved);
            for lane in block.occupied.iter() {
                let prop = &mut parked.props[block.ids[lane]];
                prop.travel = travel.0[lane];
                prop.moved = moved.contains(lane);
                prop.pushed = false;
            }
        }
    }
}

impl PoseBlock {
    fn new(links: Vec<Link>, rows: Vec<Option<usize>>, width: usize) -> Self {
        Self {
            coordinates: vec![ZERO; rows.iter().flatten().count()],
            poser: BodyPoser::new(links.len()),
            links,
            rows,
            width,
            is_solid: false,
            ids: [0; LANES],
            first_states: [0; LANES],
            occupied: LaneMask::NONE,
            changed: LaneMask::NONE,
            moved: LaneMask::NONE,
        }
    }

    /// Hands the states of the lanes that have changed to the parked props. Returns how far each moved.
    fn place(&mut self, arch: pulp::Arch, parked: &mut Parked) -> Lanes {
        let changed = std::mem::take(&mut self.changed) & self.occupied;
        let travel = vectorised(
            arch,
            #[inline(always)]
            || {
                self.poser.place(&self.links, &BodyLanes::ORIGIN, |row| {
                    self.rows[row].map_or(&ZERO, |row| &self.coordinates[row])
                })
            },
        );
        for lane in changed.iter() {
            self.poser.read(lane, &mut parked.states[self.first_states[lane] as usize..]);
        }
        self.moved |= changed;
        travel
    }
}

/// A rig's limbs as a skeleton's links, and where it keeps each of a skeleton's coordinates.
fn shape_of(rig: &Rig) -> (Vec<Link>, Vec<Option<usize>>) {
    let limbs = &rig.layout.tree.limbs;
    let links = limbs.iter().map(|limb| Link::along_joint(limb.parent, limb.angle_coordinate().is_some()));
    let layout = CoordinateLayout { bodies: limbs.len() };
    let mut rows = vec![None; layout.rows()];
    let mut held = rig.synced.len()..;
    for (body, limb) in limbs.iter().enumerate() {
        let axes: &[usize] = if limb.kind == JointKind::Hinge { &[ANGLE] } else { &[X, Y, ANGLE] };
        for (&axis, coordinate) in axes.iter().zip(&rig.coordinates[limb.coordinates()]) {
            rows[layout.position(body, axis)] = Some(coordinate.place);
            rows[layout.rate(body, axis)] = Some(rig.coordinates.len() + coordinate.place);
        }
        rows[layout.angle(body)] = rows[layout.angle(body)].or_else(|| held.next());
    }
    (links.collect(), rows)
}
