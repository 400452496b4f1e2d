//! Runs a model on the kernel beside its twin, on motion that it was not fitted to.

use super::baked::{Baked, Encoded};
use super::excite::{Recording, Shaker};
use super::specimen::Specimen;
use crate::base::Random;
use crate::base::simd::LANES;
use crate::koopman::evaluate::trust::CheckedRun;
use crate::koopman::model::region::TRUSTED_MARGIN;
use crate::koopman::step::kernel::KernelBatch;

/// The seconds for which an undamped swing must keep its size.
const LONG_RUN: f32 = 600.0;
/// The share of its size that it may be off by.
const LONG_RUN_ERROR: f32 = 0.07;
/// A long run of a large prop stops after this many steps of one body.
const LONG_RUN_WORK: usize = 600_000;
/// A swing's size is measured over this many radians of it: four whole swings, so that its phase does not matter.
const WINDOW_RADIANS: f32 = 25.0;
/// A size may also be off by this share of the tolerance, which cannot be seen.
const UNSEEN_SIZE_ERROR: f32 = 0.25;
/// A long run ends once both swings are under this share of the tolerance.
const DIED_DOWN: f32 = 0.05;
/// Neighbouring rows are much alike, so only every so many are tried as the start of a run, or of a release.
const START_STRIDE: usize = 2;
const RELEASE_STRIDE: usize = 4;
/// Runs overlap: about this many start in a second.
const STARTS_PER_SECOND: usize = 5;
/// The step is halved, to see what a change of it does.
const STEP_CHANGE: f32 = 0.5;
/// A change of step may use up this share of the tolerance. The model's own error needs the rest.
const STEP_ERROR: f32 = 0.4;
/// One measurement says nothing of steps that are further off than this share.
const MAX_LEEWAY: f32 = 0.75;

/// A specimen, and the numbers by which a model knows it.
#[derive(Clone, Copy)]
pub(super) struct ProbedSpecimen<'a> {
    pub specimen: &'a Specimen,
    pub parameters: &'a [f32],
}

struct RunStart<'a> {
    recording: &'a Recording,
    row: usize,
    variables: Vec<f32>,
}

/// Runs of up to a second, from each place in the recordings at which a prop could swap.
pub(super) fn runs(baked: &Baked, subjects: &[ProbedSpecimen], recordings: &[Recording]) -> Vec<CheckedRun> {
    let second = subjects[0].specimen.steps_in(1.0);
    let mut encoded = Encoded::default();
    let mut starts = Vec::new();
    for recording in recordings {
        let ProbedSpecimen { specimen, parameters } = subjects[recording.specimen];
        let mut row = 0;
        while row + second / 2 < recording.steps {
            baked.encode(recording.deviation(row), recording.input(row), parameters, &mut encoded);
            if baked.captures(specimen, recording.deviation(row), &mut encoded) {
                starts.push(RunStart { recording, row, variables: encoded.variables.clone() });
                row += second / STARTS_PER_SECOND;
            }
            row += START_STRIDE;
        }
    }
    starts.chunks(LANES).flat_map(|starts| run_lanes(baked, subjects, starts, second)).collect()
}

fn run_lanes(
    baked: &Baked,
    subjects: &[ProbedSpecimen],
    starts: &[RunStart],
    steps: usize,
) -> Vec<CheckedRun> {
    let mut batch = KernelBatch::default();
    let mut encoded = Encoded::default();
    let width = baked.width();
    baked.kernel.prepare(&mut batch, 0);
    let mut runs: Vec<CheckedRun> = starts.iter().map(|_| CheckedRun::default()).collect();
    let mut variables: Vec<Vec<f32>> = starts.iter().map(|start| start.variables.clone()).collect();
    let mut truth = Vec::new();
    for step in 0..steps {
        let running =
            || starts.iter().enumerate().filter(|(_, start)| start.row + step < start.recording.steps);
        for (lane, RunStart { recording, row, .. }) in running() {
            let drives = recording.input(row + step);
            variables[lane][width..][..drives.len()].copy_from_slice(drives);
            let targets = batch.state.iter_mut().chain(&mut batch.input);
            targets.zip(&variables[lane]).for_each(|(lanes, &value)| lanes.0[lane] = value);
            encoded.variables.clone_from(&variables[lane]);
            runs[lane].features.extend(baked.features(&mut encoded));
        }
        baked.kernel.step(&mut batch, starts.len());
        for (lane, RunStart { recording, row, .. }) in running() {
            variables[lane].iter_mut().zip(&batch.next).for_each(|(value, lanes)| *value = lanes.0[lane]);
            encoded.variables.clone_from(&variables[lane]);
            let specimen = subjects[recording.specimen].specimen;
            recording.deviation_from(*row, row + step + 1, &mut truth);
            let miss = baked.miss(specimen, &truth, &mut encoded);
            runs[lane].errors.push(miss.distance.into());
            runs[lane].handover_errors.push(miss.with_speed.into());
        }
    }
    runs
}

/// Whether a model that was made for other props, or in another run, meets the tolerance for this
/// one throughout its trusted region.
pub(super) fn suits(baked: &Baked, subject: ProbedSpecimen, seed: u64) -> bool {
    const MIN_LIVELY_RUNS: usize = 8;
    /// A run is lively if it gets this far out in the region. Any model passes the gentler ones.
    const LIVELY: f64 = 0.4 * TRUSTED_MARGIN;
    /// One run in so many may miss the tolerance.
    const RUNS_PER_MISS: usize = 10;
    /// Together they must stay within 0.6 tolerances, since so few runs are a rough sample.
    const MAX_MEAN_SQUARE: f64 = 0.36;
    /// The shaking starts at a middling level, and seeks the one at which half of the runs start in the region.
    const FIRST_LEVEL: f32 = 0.3;
    const LIVELIER: f32 = 1.6;
    const GENTLER: f32 = 0.6;
    const MAX_EPISODES: usize = 24;
    let conditions = &baked.conditions;
    let region = &baked.model.region;
    let shaker = Shaker::new(subject.specimen, &conditions.influences, &conditions.idle);
    let mut random = Random::new(seed);
    let mut level = FIRST_LEVEL;
    let mut errors = Vec::new();
    for _ in 0..MAX_EPISODES {
        let runs = runs(baked, &[subject], &shaker.episode(level, &mut random));
        let inside: Vec<_> = runs.iter().filter_map(|run| region.error_within(run)).collect();
        let lively = inside.iter().filter(|(_, farthest)| *farthest > LIVELY);
        errors.extend(lively.map(|(mean_square, _)| *mean_square));
        if errors.len() >= MIN_LIVELY_RUNS {
            let misses = errors.iter().filter(|&&mean_square| mean_square > 1.0).count();
            return RUNS_PER_MISS * misses <= errors.len()
                && errors.iter().sum::<f64>() <= MAX_MEAN_SQUARE * errors.len() as f64;
        }
        level = (level * if 2 * inside.len() > runs.len() { LIVELIER } else { GENTLER }).min(1.0);
    }
    false
}

/// A deviation from which a prop is let go, and how far out in the trusted region it is.
pub(super) struct Release<'a> {
    pub subject: ProbedSpecimen<'a>,
    pub deviation: &'a [f32],
    pub distance: f64,
}

impl<'a> Release<'a> {
    /// The widest swing in the recordings that lies within `distance`, without its drives.
    pub fn widest(
        baked: &Baked,
        subjects: &[ProbedSpecimen<'a>],
        recordings: &'a [Recording],
        distance: f64,
    ) -> Option<Self> {
        let mut encoded = Encoded::default();
        let mut best = None::<(f32, Self)>;
        for (recording, row) in recordings.iter().flat_map(|recording| {
            (0..recording.steps).step_by(RELEASE_STRIDE).map(move |row| (recording, row))
        }) {
            let subject = subjects[recording.specimen];
            let deviation = recording.deviation(row);
            let release = Self { subject, deviation, distance: 0.0 };
            release.encode(baked, &mut encoded);
            let swing = encoded.variables[..baked.first_rate()].iter().map(|mode| mode * mode).sum::<f32>();
            let own = baked.model.region.distance(baked.features(&mut encoded));
            if own <= distance
                && best.as_ref().is_none_or(|(widest, _)| swing > *widest)
                && baked.covers(&mut encoded)
                && baked.captures(subject.specimen, deviation, &mut encoded)
            {
                best = Some((swing, Self { distance: own, ..release }));
            }
        }
        best.map(|(_, release)| release)
    }

    fn encode(&self, baked: &Baked, encoded: &mut Encoded) {
        let drives = vec![0.0; baked.model.signature().controls().len() - self.subject.parameters.len()];
        baked.encode(self.deviation, &drives, self.subject.parameters, encoded);
    }

    /// Whether the model's swing dies down as the twin's does, or lasts as long.
    pub fn keeps_its_size(&self, baked: &Baked) -> bool {
        let specimen = self.subject.specimen;
        let mut twin = specimen.start_twin(specimen.step, |index| self.deviation[index]);
        let mut encoded = Encoded::default();
        let mut batch = KernelBatch::default();
        let mut deviation = Vec::new();
        self.encode(baked, &mut encoded);
        baked.kernel.prepare(&mut batch, 0);
        batch
            .state
            .iter_mut()
            .chain(&mut batch.input)
            .zip(&encoded.variables)
            .for_each(|(lanes, &value)| lanes.0[0] = value);
        let window = specimen.steps_in(WINDOW_RADIANS / specimen.frequency());
        let steps = specimen.steps_in(LONG_RUN).min(LONG_RUN_WORK / specimen.blueprint.bodies.len());
        for _ in 0..steps.div_ceil(window) {
            let mut ours = Spread::default();
            let mut theirs = Spread::default();
            for _ in 0..window {
                baked.kernel.step(&mut batch, 1);
                if !batch.all_trusted() {
                    // The engine takes over from here.
                    return true;
                }
                std::mem::swap(&mut batch.state, &mut batch.next);
                twin.coast();
                twin.deviation(&mut deviation);
                baked.encode(&deviation, &[], &[], &mut encoded);
                ours.add(batch.state[..baked.first_rate()].iter().map(|mode| mode.0[0]));
                theirs.add(encoded.variables[..baked.first_rate()].iter().copied());
            }
            let [ours, theirs] = [ours, theirs].map(|modes| modes.amplitude() * specimen.skeleton.size);
            if (ours - theirs).abs() > LONG_RUN_ERROR * theirs + UNSEEN_SIZE_ERROR * specimen.tolerance {
                return false;
            }
            if ours.max(theirs) < DIED_DOWN * specimen.tolerance {
                break;
            }
        }
        true
    }

    /// The share by which the engine's step may change before its own motion changes visibly.
    pub fn leeway(&self) -> f32 {
        let specimen = self.subject.specimen;
        let [mut coarse, mut fine] = [1.0, 1.0 - STEP_CHANGE]
            .map(|share| specimen.start_twin(share * specimen.step, |index| self.deviation[index]));
        let steps = specimen.steps_in(1.0);
        let step = |_| {
            coarse.coast();
            fine.coast();
            fine.coast();
            coarse.distance_from(&fine.states).powi(2)
        };
        let difference = ((0..steps).map(step).sum::<f32>() / steps as f32).sqrt() / specimen.tolerance;
        (STEP_CHANGE * STEP_ERROR / difference).min(MAX_LEEWAY)
    }
}

/// How widely some modes swing about their means. Their rates would not do, since a solver's jittering is
/// fast and cannot be seen.
#[derive(Default)]
struct Spread {
    sums: Vec<f64>,
    squares: f64,
    count: f64,
}

impl Spread {
    fn add(&mut self, modes: impl ExactSizeIterator<Item = f32>) {
        self.sums.resize(modes.len(), 0.0);
        for (sum, mode) in self.sums.iter_mut().zip(modes.map(f64::from)) {
            *sum += mode;
            self.squares += mode * mode;
        }
        self.count += 1.0;
    }

    fn amplitude(&self) -> f32 {
        let mean_square: f64 = self.sums.iter().map(|sum| (sum / self.count).powi(2)).sum();
        (2.0 * (self.squares / self.count - mean_square).max(0.0)).sqrt() as f32
    }
}
