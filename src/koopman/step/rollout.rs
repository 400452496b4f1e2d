//! Runs a model in f64: the reference that the f32 kernels are tested against.

use crate::base::{Result, ensure};
use crate::koopman::algebra::multiply;
use crate::koopman::dictionary::features::Window;
use crate::koopman::model::lifted::Lifted;
use crate::koopman::model::{Model, Relift};
use crate::trajectory::{Episode, Trajectories};

/// A run has diverged once a variable has moved this many times its training range.
const DIVERGED: f64 = 100.0;

pub(crate) struct Rollout<'a> {
    model: &'a Model,
    /// Present if the model stays in the lifted space between steps.
    lifted: Option<Lifted<'a>>,
    scratch: Vec<f64>,
    terms: Vec<f64>,
    product: Vec<f64>,
    /// Each feature as the outer slopes take it, or none while all lie in the trusted box.
    excesses: Vec<f64>,
    /// The linear model's share in the step.
    faded: f64,
}

impl<'a> Rollout<'a> {
    pub fn new(model: &'a Model) -> Self {
        let lifted = (model.relift != Relift::EVERY_STEP).then(|| model.lifted()).flatten();
        Self {
            model,
            lifted,
            scratch: Vec::new(),
            terms: vec![0.0; model.terms()],
            product: Vec::new(),
            excesses: Vec::new(),
            faded: 0.0,
        }
    }

    /// Evaluates the terms, at the edge of the trusted box if the model has outer slopes and lies beyond it.
    fn lift(&mut self, window: Window) {
        let model = self.model;
        self.excesses.clear();
        let fades = self.lifted.is_none() && !model.outer_slopes.is_empty();
        model.dictionary.lift_edited(window, &mut self.scratch, &mut self.terms, |features| {
            let is_inside = |(index, value): (usize, &f64)| model.region.trusted(index).contains(value);
            if !fades || features.iter().enumerate().all(is_inside) {
                return;
            }
            self.faded = 0.0;
            for (index, value) in features.iter_mut().enumerate() {
                let edges = model.region.trusted(index);
                let held = value.max(*edges.start()).min(*edges.end());
                let excess = *self.excesses.push_mut(std::mem::replace(value, held) - held);
                self.faded = self.faded.max(excess.abs() * model.fade_rate(index)).min(1.0);
            }
            self.excesses.iter_mut().zip(&*features).for_each(|(excess, held)| *excess += self.faded * held);
        });
    }

    /// Turns the change that the held terms give into that beyond the box.
    fn go_beyond(&mut self, action: usize) {
        let model = self.model;
        for (variable, change) in self.product.iter_mut().enumerate() {
            let intercept = model.outer_intercepts.get(action).map_or(0.0, |intercepts| intercepts[variable]);
            let slopes = model.outer_slopes[action].row(variable);
            *change += self.faded * (intercept - *change)
                + slopes.iter().zip(&self.excesses).map(|(slope, excess)| slope * excess).sum::<f64>();
        }
    }

    /// The states after `row`, replaying the episode's inputs. Fewer than `steps` if it diverges.
    pub fn replay(&mut self, episode: &Episode, row: usize, steps: usize) -> Vec<f64> {
        let first = row - self.model.delays();
        self.run(episode.states_in(first..row + 1), episode.inputs_in(first..row + steps), steps)
    }

    /// `start` holds `delays + 1` states, and `inputs` the input from each state on.
    pub fn run(&mut self, start: &[f64], inputs: &[f64], steps: usize) -> Vec<f64> {
        let model = self.model;
        let (features, signature, delays) = (&model.dictionary.features, &model.signature, model.delays());
        let (width, input_width) = (signature.state().len(), signature.input_columns().len());
        let origin = &start[delays * width..];
        let reach = self.reach(origin);
        let mut states = start.to_vec();
        let (mut vector, mut since_lift) = (Vec::new(), 0);
        for step in 0..steps {
            let window = Window { states: &states[step * width..], inputs: &inputs[step * input_width..] };
            let action = signature.operator_for(&window.inputs[delays * input_width..]);
            let current = (step + delays) * width;
            if step == 0 || model.relift.is_due(since_lift) {
                self.lift(window);
                vector =
                    self.lifted.as_ref().map_or_else(Vec::new, |lifted| lifted.grouping.apply(&self.terms));
                since_lift = 0;
            }
            since_lift += 1;
            if let Some(lifted) = &self.lifted {
                for stage in &lifted.stages[action] {
                    multiply(&mut self.product, stage, &vector);
                    std::mem::swap(&mut self.product, &mut vector);
                }
                let next = |variable| {
                    features.decode(variable, |feature| vector[lifted.grouping.slots[feature + 1]])
                };
                self.product.clear();
                self.product.extend((0..width).map(|variable| {
                    features.difference(variable, next(variable), states[current + variable])
                }));
            } else {
                model.change(window, &self.terms, action, &mut self.product);
                if !self.excesses.is_empty() {
                    self.go_beyond(action);
                }
            }
            for (variable, change) in self.product.iter().enumerate() {
                let next = states[current + variable] + change;
                let moved = if signature.is_angle(variable) { *change } else { next - origin[variable] };
                if moved.is_nan() || moved.abs() > reach[variable] {
                    states.truncate(current + width);
                    return states.split_off(start.len());
                }
                states.push(next);
            }
        }
        states.split_off(start.len())
    }

    fn reach(&self, origin: &[f64]) -> Vec<f64> {
        let (features, region) = (&self.model.dictionary.features, &self.model.region);
        let range = |variable: usize| {
            features.of_variable(variable).map_or(1.0, |index| {
                let (middle, half) = region.interval(index, 1.0);
                let feature = features.list[index];
                let offset =
                    features.difference(variable, origin[variable], feature.center + feature.scale * middle);
                2.0 * half * feature.scale + offset.abs()
            })
        };
        (0..origin.len()).map(|variable| DIVERGED * range(variable)).collect()
    }
}

impl Model {
    pub(crate) fn check_data(&self, data: &Trajectories) -> Result<()> {
        self.signature.check_fits(data.signature())
    }

    /// Replays each episode's inputs, restarting from its true state every `horizon` steps, or
    /// never.
    ///
    /// Gives each episode's predicted states one after another, as many as the episode has. The
    /// starting rows repeat the truth, and states after a run has diverged are NaN.
    pub fn predict(&self, data: &Trajectories, horizon: Option<usize>) -> Result<Vec<Vec<f64>>> {
        self.check_data(data)?;
        let horizon = horizon.unwrap_or(usize::MAX);
        ensure!(horizon > 0, "the horizon must be at least 1 step");
        let width = self.signature.state().len();
        let mut rollout = Rollout::new(self);
        let predict = |episode: &Episode| {
            let mut states = episode.states_in(0..self.delays().min(episode.steps()) + 1).to_vec();
            for row in (self.delays()..episode.steps()).step_by(horizon) {
                let steps = horizon.min(episode.steps() - row);
                states.extend(rollout.replay(episode, row, steps));
                states.resize((row + 1 + steps) * width, f64::NAN);
            }
            states
        };
        Ok(data.episodes().iter().map(predict).collect())
    }

    /// One step of many systems at once. Gives their next states one after another, with angles between −π and π.
    ///
    /// Each system has `delays() + 1` states in `states`, oldest first, and as many inputs in `inputs`, each
    /// the one that acted on that state. An input is the controls, or the index of an action.
    pub fn step(&self, states: &[f64], inputs: &[f64]) -> Result<Vec<f64>> {
        let (signature, rows) = (&self.signature, self.delays() + 1);
        let (width, input_width) = (signature.state().len(), signature.input_columns().len());
        let count = states.len() / (rows * width);
        ensure!(
            states.len() == count * rows * width && inputs.len() == count * rows * input_width,
            "each system needs {} numbers of state and {} of input, and there are {} and {} in all",
            rows * width,
            rows * input_width,
            states.len(),
            inputs.len()
        );
        ensure!(
            states.iter().chain(inputs).all(|value| value.is_finite()),
            "states and inputs must be finite"
        );
        let actions = signature.actions();
        let is_action = |value: f64| value.fract() == 0.0 && (0.0..actions as f64).contains(&value);
        if let Some(action) = inputs.iter().find(|&&value| actions > 0 && !is_action(value)) {
            return Err(crate::Error::Invalid(format!(
                "there is no action {action}; they are 0 to {}",
                actions - 1
            )));
        }
        let (mut rollout, mut next) = (Rollout::new(self), Vec::with_capacity(count * width));
        for (system, history) in states.chunks(rows * width).enumerate() {
            next.extend(rollout.run(
                history,
                &inputs[system * rows * input_width..][..rows * input_width],
                1,
            ));
            next.resize((system + 1) * width, f64::NAN);
        }
        let angles = next
            .iter_mut()
            .zip(signature.angle_flags().into_iter().cycle())
            .filter(|(_, is_angle)| *is_angle);
        angles.for_each(|(angle, _)| *angle = crate::base::simd::wrap(*angle));
        Ok(next)
    }

    /// The given action, or the mean of each control.
    pub(crate) fn typical_input(&self, action: usize) -> Vec<f64> {
        let mut input = vec![
            if self.signature.actions() > 0 { action as f64 } else { 0.0 };
            self.signature.input_columns().len()
        ];
        for (feature, mean) in self.dictionary.features.list.iter().zip(&self.region.mean) {
            if let (crate::koopman::dictionary::features::Source::Input { index, lag: 0 }, 0) =
                (feature.source, self.signature.actions())
            {
                input[index] = feature.center + feature.scale * mean;
            }
        }
        input
    }
}
