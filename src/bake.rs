//! Makes a prop's model by asking the engine: twin, excite, reduce, fit, verify.

#[cfg(feature = "rapier")]
pub(crate) mod actuated;
mod baked;
mod check;
mod excite;
mod fit;
pub(crate) mod influences;
pub(crate) mod likeness;
mod obstacle;
mod reduce;
pub(crate) mod solver_jitter;
mod specimen;
mod stops;
mod variation;
mod verify;

use std::sync::Arc;

use baked::StepRange;
pub(crate) use baked::{Baked, CheckedModel, Conditions, Encoded};
use check::Check;
pub(crate) use excite::STEPS_AFTER_KICK;
use excite::{Recording, Shaker};
use fit::Fit;
use influences::Influences;
pub(crate) use obstacle::Obstacle;
use reduce::{Modes, find_modes, idle_angles};
pub(crate) use specimen::{Findings, Specimen};
pub(crate) use stops::Stop;
use variation::{MAX_PARAMETERS, Response, Variation};
use verify::{ProbedSpecimen, Release};

use crate::base::{Progress, Random};
use crate::koopman::algebra::Matrix;
use crate::koopman::model::basis::Basis;
use crate::trajectory::{Signature, Trajectories};

/// The steps that are recorded to fit on lie between these, and otherwise use up a budget of steps of one body.
const MIN_STEPS: usize = 24_000;
const MAX_STEPS: usize = 48_000;
const WORK: usize = 1_200_000;
/// Choosing among models needs little motion. Sizing the trusted region needs more, since rare runs decide it.
const STEPS_FOR_EACH_CHOOSING: usize = 4;
const STEPS_FOR_EACH_HELD_OUT: usize = 2;
const STEPS_FOR_EACH_PLUCKED: usize = 8;
/// An episode that fell apart at once still counts for so many steps, so that recording ends.
const MIN_EPISODE_STEPS: usize = 32;

/// The engine's step may be off by this share in any case, since frame times jitter.
const MIN_LEEWAY: f32 = 0.05;
/// The leeway is measured with a shorter step, which says little about a much longer one.
const MAX_LEEWAY_UPWARDS: f32 = 0.3;
/// It is measured on a typical swing: one this far out in the trusted region.
const LEEWAY_DISTANCE: f64 = 0.5;

/// One model for all of `specimens`. The first should be a typical one.
pub(crate) fn bake(
    specimens: &[Arc<Specimen>],
    observed: &Influences,
    seed: u64,
    progress: &Progress,
) -> Result<Baked, Obstacle> {
    let typical = &*specimens[0];
    let idle = if observed.spin > 0.0 { Vec::new() } else { idle_angles(typical) };
    let (mut modes, [training, choosing, held_out]) = explore(specimens, observed, &idle, seed, progress)?;
    let respond = |specimen: &Arc<Specimen>| Response::of(specimen, observed, &modes.basis.encoder, &idle);
    let responses = specimens.iter().map(respond).collect::<Result<Vec<_>, _>>()?;
    let variation = Variation::among(&responses)?;
    let columns = modes.basis.readout.ncols() - MAX_PARAMETERS + variation.len();
    modes.basis.readout.resize_horizontally_mut(columns, 0.0);
    let parameters: Vec<_> = responses.iter().map(|response| variation.parameters(response)).collect();
    let subjects: Vec<_> = specimens
        .iter()
        .zip(&parameters)
        .map(|(specimen, parameters)| ProbedSpecimen { specimen, parameters })
        .collect();

    let signature = signature(&modes, typical, observed, variation.len());
    let fit = Fit {
        specimen: typical,
        modes: &modes,
        parameters: variation.len(),
        shaking: observed.shaking(),
        training: &trajectories(&signature, &modes, &subjects, &training)?,
        choosing: &trajectories(&signature, &modes, &subjects, &choosing)?,
        seed,
    };
    let influences = observed.as_shaken(typical);
    let turning = typical.turning.clone();
    let steps = StepRange { shortest: observed.step, longest: observed.step };
    let conditions = Conditions { influences, steps, variation, turning, idle };
    let check = Check { subjects: &subjects, choosing: &choosing, held_out: &held_out, progress };
    let mut baked = check.fit_until_trusted(fit, conditions)?;
    let leeway = Release::widest(&baked, &subjects, &held_out, LEEWAY_DISTANCE)
        .map_or(0.0, |release| release.leeway())
        .max(MIN_LEEWAY);
    baked.conditions.steps = StepRange {
        shortest: (1.0 - leeway) * observed.step,
        longest: (1.0 + leeway.min(MAX_LEEWAY_UPWARDS)) * observed.step,
    };
    Ok(baked)
}

/// Checks a model against a specimen's own twin. `proven` skips that, for the only one that it was
/// baked from.
pub(crate) fn check_for(
    baked: &Arc<Baked>,
    specimen: Arc<Specimen>,
    proven: bool,
    seed: u64,
) -> Option<CheckedModel> {
    let Conditions { influences, variation, idle, .. } = &baked.conditions;
    let encoder = &basis_for(baked, &specimen)?.encoder;
    let parameters = match variation.len() {
        0 => Vec::new(),
        _ => variation.parameters(&Response::of(&specimen, influences, encoder, idle).ok()?),
    };
    let suits = proven
        || verify::suits(baked, ProbedSpecimen { specimen: &specimen, parameters: &parameters }, !seed);
    suits.then(|| already_checked(baked, specimen, parameters)).flatten()
}

/// For a specimen that has passed [`check_for`], in this run or an earlier one.
pub(crate) fn already_checked(
    baked: &Arc<Baked>,
    specimen: Arc<Specimen>,
    parameters: Vec<f32>,
) -> Option<CheckedModel> {
    let stops = stops::stops_of(&specimen, &basis_for(baked, &specimen)?.readout, baked.width());
    let fits = parameters.len() == baked.conditions.variation.len();
    fits.then(|| CheckedModel { baked: baked.clone(), specimen, parameters, stops })
}

/// A model's basis, if it has the specimen's coordinates.
fn basis_for<'a>(baked: &'a Baked, specimen: &Specimen) -> Option<&'a Basis> {
    let fits = |basis: &&Basis| {
        baked.conditions.turning == specimen.turning && basis.coordinates == specimen.skeleton.names()
    };
    baked.model.basis.as_ref().filter(fits)
}

/// The modes, and recordings to fit on, to choose by and to check with.
fn explore(
    specimens: &[Arc<Specimen>],
    observed: &Influences,
    idle: &[usize],
    seed: u64,
    progress: &Progress,
) -> Result<(Modes, [Vec<Recording>; 3]), Obstacle> {
    let typical = &*specimens[0];
    let mut random = Random::new(seed);
    let shakers: Vec<_> = specimens.iter().map(|specimen| Shaker::new(specimen, observed, idle)).collect();
    let steps = (WORK / typical.blueprint.bodies.len()).clamp(MIN_STEPS, MAX_STEPS);
    let steps = [steps, steps / STEPS_FOR_EACH_CHOOSING, steps / STEPS_FOR_EACH_HELD_OUT];
    progress.begin("shaking", steps.iter().sum())?;
    let mut sets =
        record(&shakers, steps, progress, |shaker| shaker.episode(Shaker::level(&mut random), &mut random))?;
    if sets.iter().any(Vec::is_empty) {
        return Err(Obstacle::Inaccurate);
    }
    progress.begin("fitting", 1)?;
    let modes = find_modes(typical, &sets[0], idle, MAX_PARAMETERS)?;
    if modes.shapes.len() > 1 {
        let steps = steps.map(|steps| steps / STEPS_FOR_EACH_PLUCKED);
        let plucks =
            record(&shakers, steps, &Progress::default(), |shaker| shaker.pluck(&modes.shapes, &mut random))?;
        sets.iter_mut().zip(plucks).for_each(|(set, plucks)| set.extend(plucks));
    }
    Ok((modes, sets))
}

/// Separate sets of episodes, each of about so many steps.
fn record<const N: usize>(
    shakers: &[Shaker],
    steps: [usize; N],
    progress: &Progress,
    mut episode: impl FnMut(&Shaker) -> Vec<Recording>,
) -> crate::Result<[Vec<Recording>; N]> {
    let mut sets = [(); N].map(|()| Vec::new());
    let mut done = 0;
    for (set, steps) in sets.iter_mut().zip(steps) {
        let goal = done + steps;
        for specimen in (0..shakers.len()).cycle() {
            let episode = episode(&shakers[specimen]);
            done += episode.iter().map(|recording| recording.steps).sum::<usize>().max(MIN_EPISODE_STEPS);
            set.extend(episode.into_iter().map(|recording| Recording { specimen, ..recording }));
            progress.reach(done)?;
            if done >= goal {
                break;
            }
        }
    }
    Ok(sets)
}

fn signature(modes: &Modes, specimen: &Specimen, observed: &Influences, parameters: usize) -> Signature {
    let angles: Vec<String> =
        specimen.turning.iter().map(|&angle| modes.basis.coordinates[angle].clone()).collect();
    let positions =
        (0..modes.reach.len() - angles.len()).map(|mode| format!("mode_{mode}")).chain(angles.clone());
    Signature::new(positions.clone().chain(positions.map(|name| format!("{name}_dot"))))
        .with_angles(angles)
        .with_controls(
            observed
                .input_names()
                .into_iter()
                .chain((0..parameters).map(|index| format!("variation_{index}"))),
        )
        .with_time_step(observed.step.into())
}

fn trajectories(
    signature: &Signature,
    modes: &Modes,
    subjects: &[ProbedSpecimen],
    recordings: &[Recording],
) -> crate::Result<Trajectories> {
    let mut data = Trajectories::new(signature.clone())?;
    let encoder = &modes.basis.encoder;
    for recording in recordings {
        let rows = Matrix::from_fn(encoder.ncols(), recording.steps + 1, |row, column| {
            recording.deviation(column)[row].into()
        });
        let inputs = (0..recording.steps)
            .flat_map(|row| recording.input(row).iter().chain(subjects[recording.specimen].parameters));
        data.push((encoder * rows).data.into(), inputs.map(|&input| input.into()).collect())?;
    }
    Ok(data)
}
