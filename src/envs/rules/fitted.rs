//! Names the state and the inputs of a model that stands in a mechanism's place.

use std::path::{Path, PathBuf};

use super::builder::{Builder, PlantOutline, check_spelling, evaluate, find};
use crate::base::limits;
use crate::envs::description::FittedFile;
use crate::envs::description::located::{Checked, Entries};
use crate::expression::{Unary, Value};
use crate::koopman::Model;
use crate::koopman::model::region::TRUSTED_MARGIN;
use crate::rl::Actuator;

const WIDEST_MARGIN: f64 = 100.0;

impl FittedFile {
    /// Where the model is, for a scene in this folder that was written on any system.
    pub fn model_path(&self, folder: &Path) -> PathBuf {
        let path = &self.model.value;
        folder.join(if cfg!(windows) {
            path.clone()
        } else {
            path.to_string_lossy().replace('\\', "/").into()
        })
    }
}

/// The model, and the margin within which it is trusted.
pub(super) fn load(file: &FittedFile, folder: &Path, time_step: Option<f64>) -> Checked<(Model, f64)> {
    file.model.ensure(
        !file.model.value.to_string_lossy().contains(char::is_control),
        "a backslash starts an escape; write a path with `/` between its folders",
    )?;
    let model = Model::load(file.model_path(folder)).map_err(|error| file.model.mistake(error))?;
    if let Some(step) = time_step {
        let signature = model.signature();
        signature
            .check_fits(&signature.clone().with_time_step(step))
            .map_err(|error| file.model.mistake(error))?;
    }
    let Some(margin) = &file.margin else { return Ok((model, TRUSTED_MARGIN)) };
    margin.ensure(
        (1.0..=WIDEST_MARGIN).contains(&margin.value),
        format!("`margin` must be from 1 to {WIDEST_MARGIN}"),
    )?;
    Ok((model, margin.value))
}

/// A column's name as an expression spells it: `speed (m/s)` is `speed_m_s`.
fn spelled(column: &str) -> String {
    let words: Vec<&str> = column
        .split(|letter: char| !letter.is_alphanumeric() && letter != '_')
        .filter(|word| !word.is_empty())
        .collect();
    let name = words.join("_");
    if name.starts_with(|first: char| !first.is_numeric()) { name } else { format!("_{name}") }
}

pub(super) fn outline<'g>(
    builder: &mut Builder<'g>,
    file: &FittedFile,
    model: &Model,
    parameters: &Entries,
    time_step: Option<f64>,
) -> Checked<PlantOutline> {
    let graph = builder.graph;
    let mut signature = model.signature().clone();
    signature.time_step = signature.time_step.or(time_step);
    let state: Vec<String> = signature.state().iter().map(|column| spelled(column)).collect();
    let inputs: Vec<String> = signature.input_columns().iter().map(|column| spelled(column)).collect();
    let typical_input = model.typical_input(0);
    // Its past is one of rest.
    let history = [vec![0.0; state.len()], typical_input.clone()].concat().repeat(model.delays());
    let starts = [model.typical_state(), typical_input, history].concat();
    builder.starts.extend(starts.into_iter().map(|start| graph.constant(start as f32)));

    let mut is_parameter = vec![false; inputs.len()];
    super::builder::check_count("parameters", parameters)?;
    for (name, amount) in parameters {
        check_spelling(name)?;
        let Some(input) = inputs.iter().position(|input| *input == name.value && signature.actions() == 0)
        else {
            builder.declare_for_episode(name, amount)?;
            continue;
        };
        let row = state.len() + input;
        let draw = evaluate(amount, builder.scope_at_start())?;
        let start = builder.draw_into(row, name, draw);
        builder.starts[row] = start;
        builder.at_start.insert(name.value.clone(), start);
        builder.declare(name, graph.row(row), graph.row(row))?;
        is_parameter[input] = true;
    }

    let mut also_observed = Vec::new();
    for (row, name) in state.iter().enumerate() {
        let is_in_degrees = model.layout.degrees.contains(&signature.state()[row]);
        let as_logged = |value: Value<'g>| if is_in_degrees { value.to_degrees() } else { value };
        if signature.is_angle(row) {
            builder.meanings.insert(name.clone(), if is_in_degrees { "degrees" } else { "radians" }.into());
        }
        builder.declare(
            &file.model.with(name.clone()),
            as_logged(graph.row(row)),
            as_logged(graph.given(row)),
        )?;
        if model.delays() > 0 {
            let coming = graph.given(row) - graph.row(row);
            let coming = if signature.is_angle(row) { coming.apply(Unary::Wrap) } else { coming };
            let name = file.model.with(also_observed.push_mut(format!("{name}.change")).clone());
            builder.declare(
                &name,
                as_logged(graph.row(state.len() + inputs.len() + row)),
                as_logged(coming),
            )?;
        }
    }

    let free: Vec<usize> = (0..inputs.len()).filter(|&input| !is_parameter[input]).collect();
    limits::check("actuators", free.len(), limits::ACTUATORS)?;
    let mut actuators = Vec::new();
    for &input in &free {
        let row = graph.action(state.len() + input);
        builder.declare(&file.model.with(inputs[input].clone()), row, row)?;
        actuators.push(logged_actuator(model, input, &inputs[input]));
    }
    for given in &file.actuators {
        given
            .name
            .ensure(signature.actions() == 0, "the model's actions are discrete, and cannot be changed")?;
        let place = find(&given.name, "control", free.iter().map(|&input| inputs[input].as_str()))?;
        actuators[place] = builder.actuator(&given.name, given.range.as_ref(), given.values.as_ref())?;
    }
    actuators.iter().try_for_each(Actuator::validate).map_err(|error| file.model.mistake(error))?;
    let action_rows = free.iter().map(|input| state.len() + input).collect();
    Ok(PlantOutline {
        units: model.layout.units(&signature).into_iter().map(|unit| unit as f32).collect(),
        signature,
        start_limits: vec![None; state.len()],
        reaches: vec![f32::INFINITY; state.len()],
        state,
        actuators,
        action_rows,
        also_observed,
    })
}

/// What an input did in the model's data.
fn logged_actuator(model: &Model, input: usize, name: &str) -> Actuator {
    let signature = model.signature();
    if signature.actions() > 0 {
        return Actuator::one_of(name, (0..signature.actions()).map(|action| action as f32));
    }
    let bounds = model.bounds().into_iter().find(|bounds| bounds.name == signature.input_columns()[input]);
    let (low, high) = bounds.map_or((0.0, 0.0), |bounds| (bounds.low as f32, bounds.high as f32));
    if low < high { Actuator::between(name, low, high) } else { Actuator::one_of(name, [low]) }
}
