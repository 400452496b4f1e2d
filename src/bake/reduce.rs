//! Finds the few patterns that move a prop's bodies most, and how all else follows from them.

use super::excite::Recording;
use super::obstacle::Obstacle;
use super::specimen::Specimen;
use crate::koopman::algebra::Matrix;
use crate::koopman::fit::reduction::{Reduction, regress};
use crate::koopman::model::basis::Basis;
use crate::mechanism::layout::AXES;
use crate::mechanism::skeleton::BodyLanes;

/// Eight lose almost nothing at any length of chain.
const USUAL_MODES: usize = 8;
const MAX_MODES: usize = 12;
const MAX_SAMPLES: usize = 12_000;
/// A joint within this share of a body's radius from its centre of mass is on it, but for rounding.
const CENTRED: f32 = 1e-3;
/// A mode is judged by what it shows while the whole prop moves by this share of its size: a lively swing.
const TYPICAL_MOTION: f32 = 0.1;
/// In tolerances. A mode that the joints leave free is kept if it moves at all, and any other if it can be seen.
const MIN_FREE_MODE: f32 = 2e-3;
const MIN_STRETCHING_MODE: f32 = 0.5;
/// A recording counts as moving by at least so many tolerances, lest rounding be weighted up.
const MIN_MOTION: f32 = 3.0;
/// But by no more than this share of the size, so that a coarse tolerance does not hide gentle motion.
const MIN_MOTION_CAP: f32 = 0.05;
/// A body counts for this share of the mean mass at least: a light tassel is seen as well as its lamp.
const MIN_MASS: f32 = 0.1;
/// As a share of mass × radius². The turning of a point mass is seen too.
const MIN_INERTIA: f32 = 0.02;

/// The state is the modes, then the turning angles, then the rates of both.
pub(super) struct Modes {
    pub basis: Basis,
    /// How far a unit of each mode or turning angle moves the body that it moves most, in tolerances.
    pub reach: Vec<f32>,
    /// For each mode, the deviation of the positions that moves that body by one tolerance.
    pub shapes: Vec<Vec<f32>>,
}

/// The angles of bodies that spin freely about their centres, which change nothing else.
pub(super) fn idle_angles(specimen: &Specimen) -> Vec<usize> {
    let blueprint = &specimen.blueprint;
    let is_idle = |&body: &usize| {
        let own = &blueprint.bodies[body];
        let centred = |point: bevy::math::Vec2| point.distance(own.center_of_mass) < CENTRED * own.radius;
        let mut joints = blueprint.joints.iter().filter_map(|joint| Some((joint, joint.ends_from(body)?.0)));
        joints.all(|(joint, end)| joint.swivels() && centred(end.frame.position))
    };
    let idle: Vec<usize> = (0..blueprint.bodies.len())
        .filter(is_idle)
        .map(|body| specimen.skeleton.layout().angle(body))
        .collect();
    if idle.len() < free_axes(specimen) { idle } else { Vec::new() }
}

fn free_axes(specimen: &Specimen) -> usize {
    let tree = &specimen.blueprint.joints[..specimen.blueprint.bodies.len()];
    tree.iter().flat_map(|joint| joint.axes).filter(|axis| !axis.locked).count()
}

pub(super) fn find_modes(
    specimen: &Specimen,
    recordings: &[Recording],
    idle: &[usize],
    parameters: usize,
) -> Result<Modes, Obstacle> {
    let positions = specimen.skeleton.positions();
    let turning = &specimen.turning;
    let used: Vec<usize> =
        (0..positions).filter(|index| !idle.contains(index) && !turning.contains(index)).collect();
    let metric = mass_metric(specimen).select_columns(&used);
    let samples = samples(specimen, recordings, &used, &metric);
    let snapshots = Matrix::from_fn(used.len(), samples.len(), |row, column| {
        let sample = &samples[column];
        f64::from(sample.weight * sample.deviation[used[row]])
    });
    let reduction = Reduction::of(&snapshots, &metric)?;
    let share = |mode: usize, index: usize| {
        used.iter().position(|&used| used == index).map_or(0.0, |row| reduction.patterns[(row, mode)] as f32)
    };
    let reach_of = |mode: usize| reach(specimen, |index| share(mode, index));
    let mut reaches: Vec<f32> = (0..used.len().min(MAX_MODES)).map(reach_of).collect();
    let seen = |mode: usize| TYPICAL_MOTION * reduction.spreads[mode] as f32 * reaches[mode];
    let free = free_axes(specimen).saturating_sub(idle.len() + turning.len()).min(USUAL_MODES);
    let count = (0..reaches.len())
        .take_while(|&mode| seen(mode) > if mode < free { MIN_FREE_MODE } else { MIN_STRETCHING_MODE })
        .count();
    if count + turning.len() == 0 || free_axes(specimen) == 0 {
        return Err(Obstacle::Rigid);
    }
    reaches.truncate(count);
    reaches.extend(turning.iter().map(|&angle| reach(specimen, |index| f32::from(index == angle))));

    let shape = |mode: usize| (0..positions).map(|index| share(mode, index) / reaches[mode]).collect();
    let shapes = (0..count).map(shape).collect();
    let encoder = encoder_of(specimen, &used, reduction.encoder.rows(0, count).into_owned());
    let readout = fit_readout(&samples, &encoder, count, turning, parameters)?;
    Ok(Modes {
        basis: Basis { coordinates: specimen.skeleton.names(), encoder, readout },
        reach: reaches,
        shapes,
    })
}

/// Takes a whole deviation to the state, given what takes its `used` positions to the modes.
fn encoder_of(specimen: &Specimen, used: &[usize], to_modes: Matrix) -> Matrix {
    let positions = specimen.skeleton.positions();
    let turning = &specimen.turning;
    let count = to_modes.nrows();
    let half = count + turning.len();
    let mut encoder = Matrix::zeros(2 * half, 2 * positions);
    for (top, left) in [(0, 0), (half, positions)] {
        for (column, &index) in used.iter().enumerate() {
            (0..count).for_each(|mode| encoder[(top + mode, left + index)] = to_modes[(mode, column)]);
        }
        turning.iter().enumerate().for_each(|(row, &angle)| encoder[(top + count + row, left + angle)] = 1.0);
    }
    encoder
}

struct Snapshot<'a> {
    deviation: &'a [f32],
    /// Of the step that led to it.
    input: &'a [f32],
    /// Makes gentle and lively recordings count alike.
    weight: f32,
}

fn samples<'a>(
    specimen: &Specimen,
    recordings: &'a [Recording],
    used: &[usize],
    metric: &Matrix,
) -> Vec<Snapshot<'a>> {
    let stride =
        recordings.iter().map(|recording| recording.steps).sum::<usize>().div_ceil(MAX_SAMPLES).max(1);
    let floor = (MIN_MOTION * specimen.tolerance / specimen.skeleton.size).min(MIN_MOTION_CAP);
    let mut samples = Vec::new();
    for recording in recordings {
        let rows: Vec<usize> = (1..=recording.steps).step_by(stride).collect();
        let moved = Matrix::from_fn(used.len(), rows.len(), |row, column| {
            recording.deviation(rows[column])[used[row]].into()
        });
        let weight =
            (floor * floor + (metric * moved).norm_squared() as f32 / rows.len() as f32).sqrt().recip();
        let sample = |row: usize| Snapshot {
            deviation: recording.deviation(row),
            input: recording.input(row - 1),
            weight,
        };
        samples.extend(rows.into_iter().map(sample));
    }
    samples
}

/// The turning angles wrap, so they are passed through instead of fitted.
fn fit_readout(
    samples: &[Snapshot],
    encoder: &Matrix,
    modes: usize,
    turning: &[usize],
    parameters: usize,
) -> crate::Result<Matrix> {
    let width = encoder.nrows();
    let inputs = samples.first().map_or(0, |sample| sample.input.len());
    let weighted = |value: f32, sample: &Snapshot| f64::from(value * sample.weight);
    let mut targets = Matrix::from_fn(encoder.ncols(), samples.len(), |row, column| {
        weighted(samples[column].deviation[row], &samples[column])
    });
    turning.iter().for_each(|&angle| targets.row_mut(angle).fill(0.0));
    let mut variables = (encoder * &targets).resize_vertically(width + inputs + parameters, 0.0);
    for (mut column, sample) in variables.column_iter_mut().zip(samples) {
        sample
            .input
            .iter()
            .enumerate()
            .for_each(|(index, &input)| column[width + index] = weighted(input, sample));
    }
    let mut readout = regress(&variables, &targets)?;
    turning.iter().enumerate().for_each(|(index, &angle)| readout[(angle, modes + index)] = 1.0);
    Ok(readout)
}

/// Takes a small change of the coordinates to numbers whose length is the bodies' RMS displacement,
/// by mass. Patterns that are orthogonal in it barely push each other.
fn mass_metric(specimen: &Specimen) -> Matrix {
    let bodies = &specimen.blueprint.bodies;
    let positions = specimen.skeleton.positions();
    let mean_mass = specimen.blueprint.mean_mass();
    let factor = (mean_mass * bodies.len() as f32).sqrt().recip() / specimen.skeleton.size;
    let mut metric = Matrix::zeros(positions, positions);
    for column in 0..positions {
        for (index, (body, placed)) in
            bodies.iter().zip(moving(specimen, |index| f32::from(index == column))).enumerate()
        {
            let mass = body.mass.max(MIN_MASS * mean_mass);
            let inertia = body.inertia.max(MIN_INERTIA * mass * body.radius * body.radius);
            let state = placed.get(0);
            let weighted = (state.linear * mass.sqrt()).extend(state.angular * inertia.sqrt()) * factor;
            for axis in 0..AXES {
                metric[(specimen.skeleton.layout().position(index, axis), column)] = weighted[axis].into();
            }
        }
    }
    metric
}

/// The bodies at their resting poses, with the coordinates changing at these rates.
fn moving(specimen: &Specimen, rate: impl Fn(usize) -> f32) -> Vec<BodyLanes<1>> {
    let positions = specimen.skeleton.positions();
    let mut placed = Vec::new();
    specimen.place(
        |index| index.checked_sub(positions).map_or(0.0, |at| rate(at) - specimen.rest[index]),
        &mut placed,
    );
    placed
}

fn reach(specimen: &Specimen, pattern: impl Fn(usize) -> f32) -> f32 {
    let bodies = moving(specimen, pattern).into_iter().zip(&specimen.blueprint.bodies);
    bodies.map(|(placed, body)| placed.get(0).speed(body.radius)).fold(0.0, f32::max) / specimen.tolerance
}
