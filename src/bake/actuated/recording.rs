//! Short runs of the engine, from states around those that the task visits.

use super::{Subject, is_clear_of};
use crate::base::simd::wrap;
use crate::base::{Error, Random, Result};
use crate::mechanism::engine_batch::{EngineBatch, Pace};
use crate::trajectory::Trajectories;

pub(super) const RUN_TICKS: usize = 8;
const COPIES: usize = 64;
const PUSHED_STEPS: usize = 32 * COPIES;
/// A push is about this share of the usual forces: enough to show the masses, and too little to hide a weak drag.
const PUSH: f32 = 0.4;
/// A start's rates are scaled by up to this, since a learner goes farther than chance does.
const WIDENING: f32 = 1.25;
/// Each variable is also moved by up to this share of its spread.
const JITTER: f32 = 0.3;
/// Every so many starts are the fastest of so many states, so that rare motion is seen too.
const FASTEST_OF: usize = 12;

pub(super) struct Recorder<'a> {
    subject: &'a Subject<'a>,
    random: Random,
    /// The standard deviation of each state variable.
    spreads: Vec<f32>,
    pub engine_steps: u64,
}

/// A very short step, in which every coordinate is pushed at random. Without that, the mass of a joint that
/// nothing drives could not be told.
pub(super) struct PushedSteps {
    pub seconds: f64,
    /// Each of one step.
    pub steps: Vec<PushedStep>,
}

pub(super) struct PushedStep {
    /// The state, followed by the controls.
    pub before: Vec<f32>,
    pub after: Vec<f32>,
    pub pushes: Vec<f32>,
}

impl<'a> Recorder<'a> {
    pub fn new(subject: &'a Subject<'a>, random: Random) -> Self {
        let spread = |variable: usize| {
            let values = || subject.visited.iter().map(|column| column[variable]);
            let count = subject.visited.len() as f32;
            let mean = values().sum::<f32>() / count;
            (values().map(|value| (value - mean).powi(2)).sum::<f32>() / count).sqrt()
        };
        Self {
            subject,
            random,
            spreads: (0..subject.signature.state().len()).map(spread).collect(),
            engine_steps: 0,
        }
    }

    fn width(&self) -> usize {
        self.spreads.len()
    }

    fn any_visited(&mut self) -> &'a [f32] {
        &self.subject.visited[self.random.below(self.subject.visited.len())]
    }

    fn start(&mut self, copy: usize) -> Vec<f32> {
        let count = self.width() / 2;
        let tries = if copy.is_multiple_of(FASTEST_OF) { FASTEST_OF } else { 1 };
        let fast = count + self.random.below(count);
        let mut column = self.any_visited();
        for _ in 1..tries {
            column = std::cmp::max_by(column, self.any_visited(), |first, second| {
                first[fast].abs().total_cmp(&second[fast].abs())
            });
        }
        let mut column = column.to_vec();
        let widening = self.random.between(WIDENING.recip(), WIDENING);
        column[count..2 * count].iter_mut().for_each(|rate| *rate *= widening);
        for (value, spread) in column.iter_mut().zip(&self.spreads) {
            *value += spread * self.random.between(-JITTER, JITTER);
        }
        for (coordinate, [low, high]) in self.subject.typical.limits() {
            column[coordinate] = column[coordinate].clamp(low, high);
        }
        for (coordinate, fastest) in self.subject.typical.rate_limits() {
            column[count + coordinate] = column[count + coordinate].clamp(-fastest, fastest);
        }
        column
    }

    fn is_clear(&self, column: &[f32]) -> bool {
        self.subject.typical.limits().all(|(coordinate, limits)| is_clear_of(limits, column[coordinate]))
    }

    fn batch(&self, pace: Pace) -> Box<dyn EngineBatch> {
        self.subject.batches.batch(&self.subject.typical.clone().without_limits(), pace, COPIES)
    }

    fn place_all(&mut self, engine: &mut dyn EngineBatch) -> Vec<Vec<f32>> {
        let place = |copy: usize| {
            let column = self.start(copy);
            engine.place(copy, &(self.subject.tree_of)(&column).without_limits(), &column[..self.width()]);
            column
        };
        (0..COPIES).map(place).collect()
    }

    /// Steps every copy with the actions in its column, and reads its state into that.
    fn step(&mut self, engine: &mut dyn EngineBatch, columns: &mut [Vec<f32>], pushes: &[Vec<f32>]) {
        let width = self.width();
        for (copy, column) in columns.iter().enumerate() {
            engine.drive(copy, &column[width..], pushes.get(copy).map_or(&[], Vec::as_slice));
        }
        engine.step();
        columns.iter_mut().enumerate().for_each(|(copy, column)| engine.read(copy, &mut column[..width]));
        self.engine_steps += COPIES as u64;
    }

    /// A game's joints, once placed exactly, take a tick to stretch as they do in motion.
    fn settle(&mut self, engine: &mut dyn EngineBatch, columns: &mut [Vec<f32>], pushes: &[Vec<f32>]) {
        if self.subject.typical.has_unknown_forces() {
            self.step(engine, columns, pushes);
        }
    }

    /// About so many runs at the task's own pace.
    pub fn runs(&mut self, count: usize) -> Result<Trajectories> {
        let mut engine = self.batch(self.subject.pace);
        let mut data = Trajectories::new(self.subject.signature.clone())?;
        let width = self.width();
        let actions = width..width + self.subject.typical.drives.len();
        for _ in 0..count.div_ceil(COPIES) {
            let mut columns = self.place_all(&mut *engine);
            self.settle(&mut *engine, &mut columns, &[]);
            let mut runs: Vec<Vec<Vec<f32>>> = columns.iter().map(|column| vec![column.clone()]).collect();
            for _ in 0..RUN_TICKS {
                for column in &mut columns {
                    if self.random.chance(0.5) {
                        column[actions.clone()].copy_from_slice(&self.any_visited()[actions.clone()]);
                    }
                }
                self.step(&mut *engine, &mut columns, &[]);
                runs.iter_mut().zip(&columns).for_each(|(run, column)| run.push(column.clone()));
            }
            for run in &mut runs {
                // The step that crosses a limit is kept, so that the data reaches it, unless it was stopped there.
                let crossing = usize::from(!self.subject.typical.has_unknown_forces());
                run.truncate(crossing + run.iter().take_while(|column| self.is_clear(column)).count());
                let states = run.iter().flat_map(|column| &column[..width]).map(|&value| value.into());
                let inputs =
                    run.iter().skip(1).flat_map(|column| &column[width..]).map(|&value| value.into());
                if run.len() > 1 && run.iter().flatten().all(|value| value.is_finite()) {
                    data.push(states.collect(), inputs.collect())?;
                }
            }
        }
        match data.pairs() {
            0 => Err(Error::Numerical(
                "the engine gave no finite step that is clear of the joints' limits".into(),
            )),
            _ => Ok(data),
        }
    }

    /// `data` shows how hard the mechanism is usually accelerated, and the pushes are about as hard.
    pub fn pushed_steps(&mut self, data: &Trajectories) -> PushedSteps {
        let pace = self.subject.batches.instant(self.subject.pace);
        let mut engine = self.batch(pace);
        let strengths = self.push_strengths(data);
        let mut steps = Vec::new();
        for _ in 0..PUSHED_STEPS / COPIES {
            let mut columns = self.place_all(&mut *engine);
            let mut draw = |_| strengths.iter().map(|strength| strength * self.random.normal()).collect();
            let pushes: Vec<Vec<f32>> = (0..COPIES).map(&mut draw).collect();
            self.settle(&mut *engine, &mut columns, &pushes);
            let before = columns.clone();
            self.step(&mut *engine, &mut columns, &pushes);
            let all = before
                .into_iter()
                .zip(columns)
                .zip(pushes)
                .map(|((before, after), pushes)| PushedStep { before, after, pushes });
            let is_free =
                |step: &PushedStep| !self.subject.typical.has_unknown_forces() || self.is_clear(&step.after);
            steps
                .extend(all.filter(|step| step.after.iter().all(|value| value.is_finite()) && is_free(step)));
        }
        PushedSteps { seconds: pace.seconds.into(), steps }
    }

    fn push_strengths(&self, data: &Trajectories) -> Vec<f32> {
        let tree = self.subject.typical;
        let count = self.width() / 2;
        let acceleration = |coordinate: usize| {
            let kicks = data.episodes().iter().flat_map(|episode| {
                (0..episode.steps()).map(move |row| {
                    episode.state(row + 1)[count + coordinate] - episode.state(row)[count + coordinate]
                })
            });
            (kicks.map(|kick| kick * kick).sum::<f64>() / data.pairs() as f64).sqrt() as f32
                / self.subject.pace.seconds
        };
        // A coordinate that the task leaves alone must be pushed all the same.
        let floor = (0.05 * (0..count).map(acceleration).fold(0.0, f32::max)).max(1e-3);
        let masses = tree.mass_matrix(&self.subject.visited[0]);
        let inverse = masses.clone().try_inverse();
        // The inertia that a push meets while the other joints give way.
        let felt =
            |own: usize| inverse.as_ref().map_or(masses[(own, own)], |inverse| inverse[(own, own)].recip());
        (0..count).map(|coordinate| PUSH * felt(coordinate) * acceleration(coordinate).max(floor)).collect()
    }
}

impl PushedStep {
    /// The state halfway through, with its positions taken back by `lag` seconds to the time of its rates.
    pub fn midpoint(&self, is_angle: &[bool], lag: f64) -> Vec<f64> {
        let middle = |(variable, &is_angle): (usize, &bool)| {
            let before = f64::from(self.before[variable]);
            let change = f64::from(self.after[variable] - self.before[variable]);
            before + 0.5 * if is_angle { wrap(change) } else { change }
        };
        let mut state: Vec<f64> = is_angle.iter().enumerate().map(middle).collect();
        let (positions, rates) = state.split_at_mut(is_angle.len() / 2);
        positions.iter_mut().zip(rates).for_each(|(position, rate)| *position -= lag * *rate);
        state
    }
}
