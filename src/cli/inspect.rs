use serde_json::json;

use super::Context;
use super::arguments::{Inspect, SceneArgument};
use super::report::{Report, size_json, size_text, surrogate_json, table};
use crate::base::{Error, Result, files};
use crate::experiment::Experiment;
use crate::koopman::{Mode, Model, Relift};
use crate::rl::{Actuator, Bins, Policy};

const LISTED_TERMS: usize = 40;
const LISTED_MODES: usize = 8;

pub fn inspect(Inspect { file }: &Inspect, context: &Context) -> Result<Report> {
    let scene = SceneArgument { scene: Some(file.clone()) };
    if scene.built_in().is_some() {
        return describe_scene(&context.experiment(scene.load()?));
    }
    let stored =
        files::load(file, |text| match (files::format_of(text).as_deref(), files::version_of(text)) {
            (Some("policy"), _) => {
                let policy = Policy::from_ron(text)?;
                let sizes = policy.layer_sizes();
                Ok(Some(
                    sizes.map_or_else(|| describe_table(&policy), |sizes| describe_network(&policy, &sizes)),
                ))
            }
            (Some("model"), _) => describe_model(&Model::from_ron(text)?).map(Some),
            (Some("scene"), _) | (None, Some(_)) => Ok(None),
            (Some(other), _) => Err(Error::Invalid(format!(
                "this is a {other} file, and a model, a policy or a scene is needed"
            ))),
            (None, None) => Err(Error::Invalid(
                "this is neither a model, a policy nor a scene, which start with their `format` or `version`"
                    .into(),
            )),
        })?;
    stored.map_or_else(|| describe_scene(&context.experiment(scene.load()?)), Ok)
}

fn describe_scene(physics: &Experiment) -> Result<Report> {
    let (surrogate, doubt) = physics.on_own_surrogate()?;
    let (signature, spaces) = (physics.scene().signature(), physics.scene().spaces());
    let facts = [
        ("State", signature.state().join(", ")),
        ("Observes", spaces.observations().join(", ")),
        ("Sets", spaces.actuators().iter().map(Actuator::to_string).collect::<Vec<_>>().join("; ")),
        ("Time step", format!("{} s", physics.scene().time_step as f32)),
        ("Surrogate", surrogate.backing().to_string()),
    ];
    let facts = facts.into_iter().chain(doubt.clone().map(|doubt| ("No model", doubt)));
    let text = facts
        .fold("This is a scene.\n\n".to_owned(), |text, (name, fact)| text + &format!("{name:<10} {fact}\n"));
    let json = json!({
        "kind": "scene",
        "state": signature.state(),
        "observations": spaces.observations(),
        "actuators": spaces.actuators().iter().map(Actuator::name).collect::<Vec<_>>(),
        "time_step": signature.time_step(),
        "substeps": physics.substeps()?,
        "surrogate": surrogate_json(surrogate.backing()),
        "model": surrogate.backing().model.as_ref().map(size_json),
        "why_no_model": doubt,
    });
    Ok(Report::new(text, json).warning(physics.warnings()))
}

fn describe_model(model: &Model) -> Result<Report> {
    let modes = model.modes()?;
    Ok(Report::new(model_text(model, &modes), model_json(model, &modes)))
}

fn angle_names(model: &Model) -> Vec<&String> {
    let names = model.signature().state().iter().enumerate();
    names.filter(|(index, _)| model.signature().is_angle(*index)).map(|(_, name)| name).collect()
}

fn relift_period(model: &Model) -> Option<usize> {
    match model.relift() {
        Relift::Every(period) => Some(period.get()),
        Relift::Never => None,
    }
}

fn model_text(model: &Model, modes: &[Mode]) -> String {
    let (signature, terms) = (model.signature(), model.term_names());
    let variable =
        |name: &String| match (angle_names(model).contains(&name), model.layout.degrees.contains(name)) {
            (_, true) => format!("{name} (angle; degrees in files, radians here)"),
            (true, false) => format!("{name} (angle)"),
            (false, false) => name.clone(),
        };
    let row = if model.layout.same_row_input { ", from the row that a step leads to" } else { "" };
    let facts = [
        ("State", signature.state().iter().map(variable).collect::<Vec<_>>().join(", ")),
        ("Input", format!("{}{row}", signature.input)),
        ("Time step", signature.time_step().map_or("unknown".into(), |step| format!("{} s", step as f32))),
        ("Delays", model.delays().to_string()),
        (
            "Lifted",
            relift_period(model)
                .map_or("only at the start".into(), |period| format!("every {period} step(s)")),
        ),
        (
            "Terms",
            terms[..terms.len().min(LISTED_TERMS)].join(", ")
                + if terms.len() > LISTED_TERMS { ", ..." } else { "" },
        ),
    ];
    let coordinates = model.basis.as_ref().map_or(&[][..], |basis| &basis.coordinates);
    let readout = match coordinates {
        [first, .., last] => {
            format!("Read-out   {} coordinates, from {first} to {last}\n", coordinates.len())
        }
        _ => String::new(),
    };
    let bounds =
        model.bounds().into_iter().map(|bounds| vec![bounds.name, digits(bounds.low), digits(bounds.high)]);
    format!(
        "This is {}.\n\n{}{readout}\nRange of the training data:\n{}\nLeading eigenvalues of a step, linearised at {}:\n{}",
        size_text(model),
        facts.map(|(name, fact)| format!("{name:<10} {fact}\n")).concat(),
        table(&["variable", "from", "to"], bounds),
        linearised_at(model)
            .map(|(name, value)| format!("{name} = {}", digits(value)))
            .collect::<Vec<_>>()
            .join(", "),
        table(
            &["eigenvalue", "magnitude", if signature.time_step().is_some() { "Hz" } else { "cycles/step" }],
            modes.iter().take(LISTED_MODES).map(mode_row)
        ),
    )
}

/// The state and the controls at which [`Model::modes`] linearises.
fn linearised_at(model: &Model) -> impl Iterator<Item = (&String, f64)> {
    let names = model.signature().state().iter().chain(model.signature().controls());
    names.zip(model.typical_state().into_iter().chain(model.typical_input(0)))
}

fn mode_row(mode: &Mode) -> Vec<String> {
    let value = if mode.imaginary > 0.0 {
        format!("{:.6} ± {:.6}i", mode.real, mode.imaginary)
    } else {
        format!("{:.6}", mode.real)
    };
    vec![value, format!("{:.6}", mode.magnitude), digits(mode.frequency_hz.unwrap_or(mode.cycles_per_step))]
}

fn model_json(model: &Model, modes: &[Mode]) -> serde_json::Value {
    let (signature, mut json) = (model.signature(), size_json(model));
    let coordinates = model.basis.as_ref().map_or(&[][..], |basis| &basis.coordinates);

    let rest = [
        ("kind", json!("model")),
        ("state", json!(signature.state())),
        ("angles", json!(angle_names(model))),
        ("degrees", json!(model.layout.degrees)),
        ("same_row_input", json!(model.layout.same_row_input)),
        ("actions", json!(signature.actions())),
        ("controls", json!(signature.controls())),
        ("time_step", json!(signature.time_step())),
        ("relift", json!(relift_period(model))),
        ("term_names", json!(model.term_names())),
        ("coordinates", json!(coordinates)),
        ("region", json!(model.bounds())),
        ("eigenvalues", json!(modes)),
        ("linearised_at", linearised_at(model).map(|(name, value)| (name.as_str(), value)).collect()),
    ];
    rest.into_iter().for_each(|(key, value)| json[key] = value);
    json
}

/// Five significant digits.
fn digits(value: f64) -> String {
    format!("{:?}", format!("{value:.4e}").parse().unwrap_or(value))
}

/// The lines on what a policy was trained with.
fn training_text(policy: &Policy) -> String {
    let step = policy.spaces().time_step().map_or("unknown".into(), |step| format!("{} s", step as f32));
    let meanings =
        policy.spaces().meanings().iter().map(|(name, meaning)| format!("Where      {name} is {meaning}\n"));
    meanings.collect::<String>() + &format!("Time step  {step}\n")
}

fn describe_network(policy: &Policy, sizes: &[usize]) -> Report {
    let (observations, actuators) = (policy.spaces().observations(), policy.spaces().actuators());
    let text = format!(
        "This is a policy with a network of {} units, trained for {} steps.\n\nObserves   {}\n{}Sets       {}\n",
        sizes.iter().map(usize::to_string).collect::<Vec<_>>().join(" × "),
        policy.steps_trained(),
        observations.join(", "),
        training_text(policy),
        actuators.iter().map(Actuator::to_string).collect::<Vec<_>>().join("; "),
    );
    let actuator = |actuator: &Actuator| json!({ "name": actuator.name(), "range": actuator.range(), "values": actuator.values() });
    let json = json!({
        "kind": "policy",
        "state": observations,
        "actions": policy.actions(),
        "steps_trained": policy.steps_trained(),
        "actuators": actuators.iter().map(actuator).collect::<Vec<_>>(),
        "layers": sizes,
        "time_step": policy.spaces().time_step(),
        "meanings": policy.spaces().meanings(),
    });
    Report::new(text, json)
}

fn describe_table(policy: &Policy) -> Report {
    let greedy = policy.greedy();
    let row = |bins: &Bins| {
        let edges = bins.edges();
        let edge = |edge: Option<&f64>| edge.map_or("-".into(), |&edge| digits(edge));
        vec![bins.name().to_owned(), (edges.len() + 1).to_string(), edge(edges.first()), edge(edges.last())]
    };
    let text = format!(
        "This is a policy of {} cells and {} actions, trained for {} steps.\n\n{}\n{}",
        greedy.len(),
        policy.actions(),
        policy.steps_trained(),
        training_text(policy),
        table(&["variable", "bins", "first edge", "last edge"], policy.bins().iter().map(row))
    );
    let json = json!({
        "kind": "policy",
        "state": policy.bins().iter().map(Bins::name).collect::<Vec<_>>(),
        "actions": policy.actions(),
        "steps_trained": policy.steps_trained(),
        "edges": policy.bins().iter().map(Bins::edges).collect::<Vec<_>>(),
        "greedy": greedy,
        "time_step": policy.spaces().time_step(),
    });
    Report::new(text, json)
}
