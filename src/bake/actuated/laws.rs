//! The terms that every tree's equations of motion may have, whatever its masses and lengths.
//!
//! A body's velocity is a sum over the coordinates that carry it: each one's rate, along a direction that is fixed in
//! some body, times a lever. So two coordinates meet in an equation only through the angle between their directions.
//! Which terms are needed, and their weights, is left to the fit.

use super::atoms::{Atoms, Role};
use crate::koopman::dictionary::features::Source;
use crate::koopman::dictionary::sum::VariableSum;
use crate::koopman::fit::forward_selection::Product;
use crate::mechanism::tree::{Drag, Drive, Tree};

pub(super) struct Coordinate {
    limb: usize,
    /// The last coordinate that turns the direction in which it moves things. For an angle that is itself.
    frame: Option<usize>,
    /// For an angle, the last that turns its parent.
    pub relative_to: Option<usize>,
}

pub(super) fn coordinates(tree: &Tree) -> Vec<Coordinate> {
    let of_limb = |index: usize| {
        let limb = &tree.limbs[index];
        limb.coordinates().map(move |coordinate| Coordinate {
            limb: index,
            frame: tree.turned_by(index).next().filter(|&angle| angle <= coordinate),
            relative_to: tree.turned_by(index).nth(1).filter(|_| limb.angle_coordinate() == Some(coordinate)),
        })
    };
    (0..tree.limbs.len()).flat_map(of_limb).collect()
}

/// Every way to take one product from each list.
fn times(lists: &[&[Product]]) -> Vec<Product> {
    lists.iter().fold(vec![Vec::new()], |products, list| {
        products.iter().flat_map(|product| list.iter().map(|more| [&product[..], more].concat())).collect()
    })
}

pub(super) struct Laws<'a> {
    pub tree: &'a Tree,
    pub atoms: &'a Atoms,
    pub coordinates: &'a [Coordinate],
}

impl Laws<'_> {
    fn atom(&self, source: Source) -> Vec<Product> {
        self.atoms.features.position(source).map(|atom| vec![atom]).into_iter().collect()
    }

    fn is_angle(&self, coordinate: usize) -> bool {
        self.coordinates[coordinate].frame == Some(coordinate)
    }

    /// In the world, for an angle.
    fn rate(&self, coordinate: usize) -> Vec<Product> {
        let chain =
            std::iter::successors(Some(coordinate), |&coordinate| self.coordinates[coordinate].relative_to);
        self.atom(Source::of_sum(VariableSum::of(chain.map(|link| self.coordinates.len() + link)))[0])
    }

    /// The sine and the cosine of the angle between two frames, or 1 if they are the same.
    fn between(&self, first: Option<usize>, second: Option<usize>) -> Vec<Product> {
        let Some(of) = first.max(second).filter(|_| first != second) else { return vec![Vec::new()] };
        let role = Role::Heading { of, from: first.min(second) };
        (0..self.atoms.roles.len())
            .filter(|&atom| self.atoms.roles[atom] == role)
            .map(|atom| vec![atom])
            .collect()
    }

    /// 1, and for an angle each slider that it turns directly.
    fn levers(&self, coordinate: usize) -> Vec<Product> {
        let sliders = (0..self.coordinates.len())
            .filter(|&other| other != coordinate && self.coordinates[other].frame == Some(coordinate));
        sliders.flat_map(|slider| self.atom(Source::State(slider))).chain([Vec::new()]).collect()
    }

    fn carries(&self, coordinate: usize, limb: usize) -> bool {
        self.tree.lineage(limb).any(|above| above == self.coordinates[coordinate].limb)
    }

    /// Those of one coordinate's equation. The accelerations are the atoms after the features.
    pub fn terms(&self, own: usize) -> Vec<Product> {
        let frame = self.coordinates[own].frame;
        let levers = self.levers(own);
        let frame_of = |limb: usize| self.tree.turned_by(limb).next();
        let is_kin = |&other: &usize| {
            self.carries(own, self.coordinates[other].limb) || self.carries(other, self.coordinates[own].limb)
        };
        let mut terms = times(&[&levers, &self.between(frame, None)]);
        for other in (0..self.coordinates.len()).filter(is_kin) {
            let other_frame = self.coordinates[other].frame;
            let rate = self.rate(other);
            let both_levers = times(&[&levers, &self.levers(other)]);
            // Inertia, damping, and the centrifugal or the Coriolis force.
            let mut motions = [vec![vec![self.atoms.roles.len() + other]], rate.clone()].concat();
            motions.extend(other_frame.into_iter().flat_map(|angle| times(&[&rate, &self.rate(angle)])));
            terms.extend(times(&[&both_levers, &self.between(frame, other_frame), &motions]));
            // An armature and a damper act within a joint, whichever way its bodies point.
            terms.extend([vec![self.atoms.roles.len() + other]].into_iter().chain(rate.clone()));
            terms.extend(self.atom(if self.is_angle(other) {
                Source::Angle(other)
            } else {
                Source::State(other)
            }));
            for (index, limb) in self.tree.limbs.iter().enumerate() {
                let has_drag = limb.drag != Drag::default() || self.tree.has_unknown_forces();
                if has_drag && self.carries(own, index) && self.carries(other, index) {
                    let headings = [frame, other_frame].map(|frame| self.between(frame, frame_of(index)));
                    terms.extend(times(&[&both_levers, &headings[0], &headings[1], &rate]));
                }
            }
        }
        for (index, drive) in self.tree.drives.iter().enumerate() {
            let action = self.atom(Source::Input { index, lag: 0 });
            terms.extend(match *drive {
                Drive::Thruster { limb, .. } => {
                    times(&[&levers, &self.between(frame, frame_of(limb)), &action])
                }
                Drive::Joint { .. } | Drive::Servo { .. } | Drive::Written => action,
                Drive::Unknown => {
                    let carried = (0..self.tree.limbs.len()).filter(|&limb| self.carries(own, limb));
                    let frames = carried.map(frame_of).chain([frame, None]);
                    let headings: Vec<Product> =
                        frames.flat_map(|other| self.between(frame, other)).collect();
                    times(&[&levers, &headings, &action])
                }
            });
        }
        terms.push(Vec::new());
        terms.iter_mut().for_each(|term| term.sort_unstable());
        terms.retain(|term| self.atoms.allows(term));
        // Where the data cannot tell two terms apart, the first is taken.
        terms.sort_by(|first, second| (first.len(), first).cmp(&(second.len(), second)));
        terms.dedup();
        terms
    }
}
