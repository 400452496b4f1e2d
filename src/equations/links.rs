//! A tree in space, with one link for each coordinate. At zero, every link's axes are the world's.

use bevy::math::Vec3;

use crate::expression::{Value, Vector};
use crate::mechanism::tree::{JointKind, Tree};

pub(super) type Triple<'g> = Vector<'g, 3>;
/// By rows.
pub(super) type Matrix<'g> = [Triple<'g>; 3];

pub(super) struct Links<'g> {
    pub gravity: Triple<'g>,
    /// A parent comes before its children.
    pub links: Vec<Link<'g>>,
    pub bodies: Vec<Body<'g>>,
}

pub(super) struct Link<'g> {
    pub parent: Option<usize>,
    /// From its parent's origin to its own.
    pub mount: Triple<'g>,
    /// What it turns about, or slides along.
    pub axis: Vec3,
    pub slides: bool,
    pub armature: Value<'g>,
}

/// A mass that is fixed to a link, or to the world.
pub(super) struct Body<'g> {
    pub link: Option<usize>,
    /// From the link's origin.
    pub centre: Triple<'g>,
    pub mass: Value<'g>,
    /// About its centre.
    pub inertia: Matrix<'g>,
}

impl<'g> Links<'g> {
    /// Has a body for each limb.
    pub fn of_planar(tree: &Tree<Value<'g>>) -> Self {
        let zero = Vector::constant(tree.gravity.graph, Vec3::ZERO);
        let gravity = Vector::constant(tree.gravity.graph, Vec3::NEG_Y) * tree.gravity;
        let mut own = Self { gravity, links: Vec::new(), bodies: Vec::new() };
        for limb in &tree.limbs {
            let axes: &[(Vec3, bool)] = match limb.kind {
                JointKind::Weld => &[],
                JointKind::Hinge => &[(limb.sense * Vec3::Z, false)],
                JointKind::Slider => &[(limb.heading.extend(0.0), true)],
                JointKind::Free => &[(Vec3::X, true), (Vec3::Y, true), (Vec3::Z, false)],
            };
            let carrier = limb.parent.map(|parent| &own.bodies[parent]);
            let mut link = carrier.and_then(|carrier| carrier.link);
            let mut offset = carrier.map_or(zero, |carrier| carrier.centre) + Vector(limb.mount).in_space();
            for &(axis, slides) in axes {
                let mount = std::mem::replace(&mut offset, zero);
                let parent = link.replace(own.links.len());
                own.links.push(Link { parent, mount, axis, slides, armature: limb.armature });
            }
            let centre =
                if limb.kind == JointKind::Free { zero } else { offset + Vector(limb.centre).in_space() };
            let inertia = [zero, zero, Vector::constant(limb.mass.graph, Vec3::Z) * limb.inertia];
            own.bodies.push(Body { link, centre, mass: limb.mass, inertia });
        }
        own
    }

    /// A link, and then each one that carries it.
    pub fn lineage(&self, link: Option<usize>) -> impl Iterator<Item = usize> {
        std::iter::successors(link, |&link| self.links[link].parent)
    }
}
