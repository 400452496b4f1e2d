//! What a bake leaves: a model, and what it takes to put a prop on it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::influences::Influences;
use super::specimen::Specimen;
use super::stops::Stop;
use super::variation::Variation;
use crate::base::simd::wrap;
use crate::base::{Result, ensure};
use crate::koopman::Model;
use crate::koopman::algebra::Matrix;
use crate::koopman::step::kernel::{Kernel, KernelBatch, Readout};
use crate::mechanism::layout::CoordinateLayout;
use crate::mechanism::skeleton::BodyLanes;

/// What the modes miss of a prop may be this share of the tolerance when it swaps.
const MAX_MISSED: f32 = 0.6;
/// The missing modes are fast, so their speed becomes distance within this many seconds.
const MISSED_SPEED_SECONDS: f32 = 0.03;
/// An idle body's spin never dies down into the other modes, so it counts for the whole of a checked run.
const IDLE_SECONDS: f32 = 1.0;
/// A prop swaps only if its model expects to be trusted for so many steps. One that would leave at once is at
/// the edge, where the model is worst, and would only pay for the swap.
const STEPS_AHEAD: usize = 6;

/// The conditions under which a model was checked.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Conditions {
    #[serde(rename = "experience")]
    pub influences: Influences,
    pub steps: StepRange,
    pub variation: Variation,
    /// The angles that a motor turns without end.
    pub turning: Vec<usize>,
    /// The angles that change nothing, and are held as they are.
    pub idle: Vec<usize>,
}

/// The steps of the engine's that a model stands in for, in seconds. It is stored as a pair.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(from = "(f32, f32)", into = "(f32, f32)")]
pub(crate) struct StepRange {
    pub shortest: f32,
    pub longest: f32,
}

impl From<(f32, f32)> for StepRange {
    fn from(pair: (f32, f32)) -> Self {
        Self { shortest: pair.0, longest: pair.1 }
    }
}

impl From<StepRange> for (f32, f32) {
    fn from(steps: StepRange) -> Self {
        (steps.shortest, steps.longest)
    }
}

pub(crate) struct Baked {
    pub model: Model,
    pub conditions: Conditions,
    pub kernel: Kernel,
    pub readout: Readout,
    /// The basis again, for one prop at a time.
    encoder: MatrixF32,
    decoder: MatrixF32,
}

/// A matrix in f32, by columns.
struct MatrixF32 {
    entries: Vec<f32>,
    rows: usize,
}

impl MatrixF32 {
    fn new(matrix: &Matrix) -> Self {
        Self { entries: matrix.iter().map(|&value| value as f32).collect(), rows: matrix.nrows() }
    }

    fn apply(&self, vector: &[f32], product: &mut Vec<f32>) {
        product.clear();
        product.resize(self.rows, 0.0);
        for (column, factor) in self.entries.chunks_exact(self.rows).zip(vector) {
            product.iter_mut().zip(column).for_each(|(sum, entry)| *sum += entry * factor);
        }
    }
}

/// One prop in a model's terms. Kept, for its buffers.
#[derive(Default)]
pub(crate) struct Encoded {
    /// The state, the drives, and the parameters.
    pub variables: Vec<f32>,
    /// The deviation from rest that the model reads out of them.
    pub decoded: Vec<f32>,
    /// The state after one step.
    pub next: Vec<f32>,
    placed: [Vec<BodyLanes<1>>; 2],
    variables_f64: Vec<f64>,
    features: Vec<f64>,
    batch: KernelBatch,
}

/// The farthest that any body is from where a model shows it, in tolerances.
pub(super) struct Miss {
    pub distance: f32,
    /// With the speeds that the model misses counted in.
    pub with_speed: f32,
}

impl Baked {
    pub fn new(model: Model, conditions: Conditions) -> Result<Self> {
        let signature = model.signature();
        let inputs = conditions.influences.input_names().len() + conditions.variation.len();
        let Some(basis) = &model.basis else {
            return Err(crate::Error::Invalid("the model has no basis".into()));
        };
        ensure!(
            model.delays() == 0 && signature.controls().len() == inputs,
            "the model has other inputs than its notes"
        );
        let positions = basis.coordinates.len() / 2;
        let fits = conditions.turning.len() <= signature.state().len() / 2
            && conditions.idle.iter().all(|&angle| angle < positions)
            && conditions.influences.patterns.iter().all(|pattern| pattern.len() == positions);
        ensure!(fits, "the model has other coordinates than its notes");
        let encoder = MatrixF32::new(&basis.encoder);
        let decoder = MatrixF32::new(&basis.readout);
        Ok(Self {
            kernel: Kernel::new(&model),
            readout: Readout::new(basis),
            encoder,
            decoder,
            model,
            conditions,
        })
    }

    pub fn width(&self) -> usize {
        self.encoder.rows
    }

    /// The state is the modes and the turning angles, and from here on their rates.
    pub fn first_rate(&self) -> usize {
        self.width() / 2
    }

    pub fn layout(&self) -> CoordinateLayout {
        CoordinateLayout::with_rows(self.decoder.rows)
    }

    pub fn is_angle(&self, variable: usize) -> bool {
        (self.first_rate() - self.conditions.turning.len()..self.first_rate()).contains(&variable)
    }

    /// `to − from`, the short way round for an angle.
    pub fn change(&self, variable: usize, from: f32, to: f32) -> f32 {
        if self.is_angle(variable) { wrap(to - from) } else { to - from }
    }

    pub fn step(&self) -> f32 {
        self.conditions.influences.step
    }

    pub fn stands_in_at(&self, step: f32) -> bool {
        (self.conditions.steps.shortest..=self.conditions.steps.longest).contains(&step)
    }

    pub fn encode(&self, deviation: &[f32], drives: &[f32], parameters: &[f32], encoded: &mut Encoded) {
        self.encoder.apply(deviation, &mut encoded.variables);
        encoded.variables.extend(drives.iter().chain(parameters));
    }

    /// The rate of the first mode, which moves the bodies most, in a deviation.
    pub fn first_rate_of(&self, deviation: &[f32]) -> f32 {
        let weights = self.encoder.entries[self.first_rate()..].iter().step_by(self.encoder.rows);
        weights.zip(deviation).map(|(weight, value)| weight * value).sum()
    }

    /// Whether the model may take over here.
    pub fn covers(&self, encoded: &mut Encoded) -> bool {
        encoded.variables_f64.clear();
        encoded.variables_f64.extend(encoded.variables.iter().map(|&value| f64::from(value)));
        let (state, input) = encoded.variables_f64.split_at(self.width());
        self.model.covers(state, input, false, &mut encoded.features)
    }

    /// Whether the encoded prop's next steps stay in the trusted region, if its inputs stay as they are.
    pub fn keeps_inside(&self, stops: &[Stop], encoded: &mut Encoded) -> bool {
        let batch = &mut encoded.batch;
        self.kernel.prepare(batch, 0);
        let targets = batch.state.iter_mut().chain(&mut batch.input);
        targets.zip(&encoded.variables).for_each(|(lanes, &value)| lanes.0.fill(value));
        encoded.next.clear();
        (0..STEPS_AHEAD).all(|step| {
            self.kernel.step(batch, 1);
            encoded.next.extend(batch.next.iter().filter(|_| step == 0).map(|lanes| lanes.0[0]));
            std::mem::swap(&mut batch.state, &mut batch.next);
            batch.all_trusted()
                && stops.iter().all(|stop| stop.allows(batch.state.iter().map(|lanes| lanes.0[0])))
        })
    }

    /// What half of its next step's change of rates does to the coordinates of a prop that
    /// [`keeps_inside`](Self::keeps_inside).
    pub fn half_step_of_rates(&self, encoded: &Encoded) -> Vec<f32> {
        let mut change = vec![0.0; self.first_rate()];
        let mut decoded = Vec::new();
        let rates = encoded.next.iter().zip(&encoded.variables).skip(self.first_rate());
        change.extend(rates.map(|(next, now)| 0.5 * (next - now)));
        self.decoder.apply(&change, &mut decoded);
        decoded
    }

    /// The features of the encoded prop.
    pub(super) fn features<'a>(&self, encoded: &'a mut Encoded) -> &'a [f64] {
        self.covers(encoded);
        &encoded.features
    }

    /// How far the encoded prop is from one with this deviation.
    pub(super) fn miss(&self, specimen: &Specimen, deviation: &[f32], encoded: &mut Encoded) -> Miss {
        self.decoder.apply(&encoded.variables, &mut encoded.decoded);
        self.conditions.idle.iter().for_each(|&angle| encoded.decoded[angle] = deviation[angle]);
        let [ours, theirs] = &mut encoded.placed;
        specimen.place(|index| encoded.decoded[index], ours);
        specimen.place(|index| deviation[index], theirs);
        let mut farthest = 0.0;
        let mut with_speed = 0.0;
        for (body, distance) in specimen.skeleton.distances(ours, theirs).enumerate() {
            let is_idle = self.conditions.idle.contains(&specimen.skeleton.layout().angle(body));
            let seconds = if is_idle { IDLE_SECONDS } else { MISSED_SPEED_SECONDS };
            let ours = ours[body].get(0);
            let theirs = theirs[body].get(0);
            let spin = (ours.angular - theirs.angular).abs() * specimen.blueprint.bodies[body].radius;
            let drift = ours.linear.distance(theirs.linear) * MISSED_SPEED_SECONDS + spin * seconds;
            // As a sum, so that a number that is not finite shows.
            farthest += f32::max(distance - farthest, 0.0) + 0.0 * distance;
            with_speed += f32::max(distance.hypot(drift) - with_speed, 0.0) + 0.0 * drift;
        }
        Miss { distance: farthest / specimen.tolerance, with_speed: with_speed / specimen.tolerance }
    }

    /// Whether the modes hold all of the encoded prop that can be seen.
    pub fn captures(&self, specimen: &Specimen, deviation: &[f32], encoded: &mut Encoded) -> bool {
        self.miss(specimen, deviation, encoded).with_speed <= MAX_MISSED
    }
}

/// A model that has been checked for one specimen.
pub(crate) struct CheckedModel {
    pub baked: Arc<Baked>,
    pub specimen: Arc<Specimen>,
    pub parameters: Vec<f32>,
    pub stops: Vec<Stop>,
}

impl Baked {
    /// Whether it is made for what a specimen meets.
    pub fn serves(&self, specimen: &Specimen, observed: &Influences) -> bool {
        let influences = &self.conditions.influences;
        self.stands_in_at(observed.step)
            && influences.covers(observed, specimen.negligible_push())
            && !influences.is_excessive_for(specimen, observed)
    }
}

impl CheckedModel {
    pub fn serves(&self, observed: &Influences) -> bool {
        self.baked.serves(&self.specimen, observed)
    }
}
