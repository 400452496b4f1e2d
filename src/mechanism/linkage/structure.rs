//! What linkages must share to be stepped together: their constraints, and the order of elimination.

use std::ops::Range;

use super::spring::Spring;
use crate::mechanism::blueprint::{Blueprint, Joint};
use crate::mechanism::layout::{ANGLE, AXES, X, Y};

#[derive(Debug, PartialEq)]
pub(super) struct Structure {
    /// The anchor counts as one more, after them.
    pub bodies: usize,
    /// Joint `i` holds body `i`. Any more close loops.
    pub joints: Vec<JointRows>,
    pub rows: Vec<Row>,
    /// The entries under the diagonal of the factor, pivot by pivot.
    pub entries: Vec<Entry>,
    pub pivots: Vec<Pivot>,
    pub couplings: Vec<Coupling>,
}

#[derive(Debug, PartialEq)]
pub(super) struct JointRows {
    pub ends: [usize; 2],
    /// That of the angle comes first.
    pub rows: Range<usize>,
}

/// One axis of a joint that is locked, limited or sprung.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Row {
    pub joint: usize,
    pub axis: usize,
    pub ends: [usize; 2],
    pub measure: Measure,
    pub is_locked: bool,
    pub has_spring: bool,
    pub has_limits: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Measure {
    Angle,
    /// A pin holds in every direction, so the world's axes will do.
    InWorld,
    AlongJoint,
    Distance,
}

#[derive(Debug, PartialEq)]
pub(super) struct Entry {
    pub row: usize,
    /// For each earlier entry of its pivot, the entry that their product falls on.
    pub targets: Vec<usize>,
}

#[derive(Debug, PartialEq)]
pub(super) struct Pivot {
    pub row: usize,
    pub entries: Range<usize>,
}

/// Two rows that act on one body, each by one of its ends.
#[derive(Debug, PartialEq)]
pub(super) struct Coupling {
    pub entry: usize,
    pub body: usize,
    pub rows: [usize; 2],
    pub sides: [usize; 2],
}

impl Structure {
    pub fn of(blueprint: &Blueprint, springs: &[[Spring; AXES]]) -> Self {
        let bodies = blueprint.bodies.len();
        let mut joints = Vec::new();
        let mut rows = Vec::new();
        for (index, (joint, springs)) in blueprint.joints.iter().zip(springs).enumerate() {
            let ends = joint.ends.map(|end| end.holder.body().unwrap_or(bodies));
            let first = rows.len();
            rows.extend(rows_of(joint, index, ends, springs));
            joints.push(JointRows { ends, rows: first..rows.len() });
        }
        // From the tips inwards, a tree's factor has no more entries than its matrix.
        let by_joint = joints[..bodies].iter().rev().chain(&joints[bodies..]);
        let order: Vec<usize> = by_joint.flat_map(|joint| joint.rows.clone()).collect();
        let mut structure =
            Self { bodies, joints, rows, entries: Vec::new(), pivots: Vec::new(), couplings: Vec::new() };
        structure.plan_elimination(&order);
        structure
    }

    pub fn has_loops(&self) -> bool {
        self.joints.len() > self.bodies
    }

    /// The sides by which two rows act on the same body.
    fn shared_sides(&self, rows: [usize; 2]) -> impl Iterator<Item = [usize; 2]> + use<> {
        let [first, second] = rows.map(|row| self.rows[row].ends);
        let anchor = self.bodies;
        let sides = [[0, 0], [0, 1], [1, 0], [1, 1]].into_iter();
        sides.filter(move |&[own, other]| first[own] == second[other] && first[own] != anchor)
    }

    fn plan_elimination(&mut self, order: &[usize]) {
        let count = order.len();
        let couples =
            |first: usize, second: usize| self.shared_sides([order[first], order[second]]).count() > 0;
        let mut is_filled: Vec<Vec<bool>> = (0..count)
            .map(|pivot| (0..count).map(|later| later > pivot && couples(pivot, later)).collect())
            .collect();
        let mut entry_at = vec![vec![usize::MAX; count]; count];
        let mut places = Vec::new();
        for pivot in 0..count {
            let later: Vec<usize> = (0..count).filter(|&later| is_filled[pivot][later]).collect();
            let entries = places.len()..places.len() + later.len();
            for (index, &place) in later.iter().enumerate() {
                later[..index].iter().for_each(|&earlier| is_filled[earlier][place] = true);
                entry_at[pivot][place] = places.len();
                places.push(place);
            }
            self.pivots.push(Pivot { row: order[pivot], entries });
        }
        for pivot in &self.pivots {
            for entry in pivot.entries.clone() {
                let row = order[places[entry]];
                let target = |earlier: usize| entry_at[places[earlier]][places[entry]];
                self.entries.push(Entry { row, targets: (pivot.entries.start..entry).map(target).collect() });
                let rows = [pivot.row, row];
                for sides in self.shared_sides(rows) {
                    self.couplings.push(Coupling {
                        entry,
                        body: self.rows[pivot.row].ends[sides[0]],
                        rows,
                        sides,
                    });
                }
            }
        }
    }
}

fn rows_of(
    joint: &Joint,
    index: usize,
    ends: [usize; 2],
    springs: &[Spring; AXES],
) -> impl Iterator<Item = Row> {
    let is_pin = joint.axes[X].locked && joint.axes[Y].locked;
    let is_rope = joint.by_distance && !is_pin;
    let row = move |axis: usize| {
        let is_locked = joint.axes[axis].locked;
        let measure = match axis {
            ANGLE => Measure::Angle,
            _ if is_pin => Measure::InWorld,
            _ if is_rope => Measure::Distance,
            _ => Measure::AlongJoint,
        };
        let has_spring = !is_locked && springs[axis].acts();
        let has_limits = !is_locked && joint.axes[axis].limits.is_some();
        Row { joint: index, axis, ends, measure, is_locked, has_spring, has_limits }
    };
    let axes = [ANGLE, X, Y].into_iter().filter(move |&axis| !(is_rope && axis == Y));
    axes.map(row).filter(|row| row.is_locked || row.has_spring || row.has_limits)
}
