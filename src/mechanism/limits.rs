//! Puts a joint that has passed its limit back, by the blow that would have stopped it there.
//!
//! The blow moves the other coordinates too, so that momentum is kept.

use nalgebra::DVector;

use super::tree::Tree;

/// Blows at one limit can push a joint past another, and are then dealt in turn so many times.
const SWEEPS: usize = 32;
/// A joint that is within this share of its range from a limit rests on it.
pub(crate) const CONTACT: f32 = 1e-5;

/// Whether a joint is at its lower limit, and at its upper.
pub(crate) fn contacts([low, high]: [f32; 2], position: f32) -> [bool; 2] {
    let slack = CONTACT * (high - low);
    [position <= low + slack, position >= high - slack]
}

/// A joint at a limit.
struct Contact {
    coordinate: usize,
    limit: f32,
    /// 1 at an upper limit, and −1 at a lower.
    outwards: f32,
    response: DVector<f32>,
}

impl Tree {
    /// `response` gives a coordinate's column of the inverse mass matrix.
    pub fn enforce_limits(&self, state: &mut [f32], response: impl Fn(usize) -> DVector<f32>) {
        let (positions, rates) = state.split_at_mut(state.len() / 2);
        if self.limits().all(|(coordinate, [low, high])| (low..=high).contains(&positions[coordinate])) {
            return;
        }
        let contact = |(coordinate, limits): (usize, [f32; 2])| {
            let side = contacts(limits, positions[coordinate]).iter().position(|&touches| touches)?;
            let outwards = [-1.0, 1.0][side];
            Some(Contact { coordinate, limit: limits[side], outwards, response: response(coordinate) })
        };
        let contacts: Vec<Contact> = self.limits().filter_map(contact).collect();
        project(positions, &contacts, |contact| contact.limit);
        project(rates, &contacts, |_| 0.0);
        for (coordinate, [low, high]) in self.limits() {
            positions[coordinate] = positions[coordinate].clamp(low, high);
        }
    }
}

/// Projected Gauss–Seidel: each contact pushes inwards just enough to bring its value back to its bound.
fn project(values: &mut [f32], contacts: &[Contact], bound: impl Fn(&Contact) -> f32) {
    let mut impulses = vec![0.0; contacts.len()];
    for _ in 0..if contacts.len() > 1 { SWEEPS } else { 1 } {
        for (contact, impulse) in contacts.iter().zip(&mut impulses) {
            let Contact { coordinate, outwards, ref response, .. } = *contact;
            let more =
                (outwards * (values[coordinate] - bound(contact)) / response[coordinate]).max(-*impulse);
            *impulse += more;
            values.iter_mut().zip(response).for_each(|(value, gain)| *value -= outwards * more * gain);
        }
    }
}
