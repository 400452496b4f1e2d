//! Finds the columns that are angles, and whether they are in degrees.

use std::f64::consts::TAU;

use super::Trajectories;

/// A column that spans one turn and jumps from end to end is an angle, declared or not.
pub(super) fn notice(data: &mut Trajectories, warnings: &mut Vec<String>) {
    let signature = data.signature().clone();
    let mut angles = Vec::new();
    for (variable, name) in signature.state().iter().enumerate() {
        let is_known = data.layout.degrees.contains(name);
        if !is_known && wraps(data, variable, 360.0) {
            warnings
                .push(format!("`{name}` jumps by a full turn of 360, so it is taken as an angle in degrees"));
            data.layout.degrees.push(name.clone());
        } else if !signature.is_angle(variable) && wraps(data, variable, TAU) {
            warnings.push(format!("`{name}` jumps by a full turn, so it is taken as an angle"));
        } else if !signature.is_angle(variable) {
            continue;
        }
        angles.push(name.clone());
    }
    data.mark_angles(angles);
}

fn wraps(data: &Trajectories, variable: usize, turn: f64) -> bool {
    let (mut low, mut high, mut jumps, mut unclear) = (f64::MAX, f64::MIN, 0, 0);
    for episode in data.episodes() {
        for row in 0..episode.steps() {
            let (value, next) =
                (episode.state(row)[variable] / turn, episode.state(row + 1)[variable] / turn);
            (low, high) = (low.min(value).min(next), high.max(value).max(next));
            jumps += usize::from((next - value).abs() > 0.75);
            unclear += usize::from(((next - value).abs() - 0.5).abs() < 0.075);
        }
    }
    let spans_a_turn = [-0.5, 0.0].iter().any(|start| low > start - 2e-4 && high < start + 1.0 + 2e-4);
    spans_a_turn && high - low > 0.95 && jumps > 4 * unclear
}
