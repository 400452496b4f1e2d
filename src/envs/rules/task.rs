//! Compiles a task's starts, observation, reward and ending.

use std::collections::BTreeMap;

use super::builder::{
    Allowed, Builder, Drawn, PlantOutline, check_count, check_spelling, evaluate, find, seconds,
};
use super::written::Written;
use crate::base::simd::Lanes;
use crate::envs::description::located::Checked;
use crate::envs::description::{Amount, Name, TaskFile};
use crate::expression::{Binary, Program, Unary, Value, words_of};

pub(super) struct Programs {
    pub written: Written,
    pub observed: Vec<String>,
    /// Those of the names that the observations use.
    pub meanings: BTreeMap<String, String>,
    /// The largest size of each observation.
    pub reaches: Vec<f32>,
    pub drawn: Vec<Drawn>,
    pub markers: Vec<Marker>,
    /// A block of starts that includes the extremes of every draw.
    pub trial_rows: Vec<Lanes>,
}

/// The rows of a goal's x and y. With only one of them it is a line.
pub(crate) type Marker = [Option<usize>; 2];

pub(super) fn compile(builder: &mut Builder, task: &TaskFile, plant: &PlantOutline) -> Checked<Programs> {
    check_ranges(task)?;
    let graph = builder.graph;
    let parameters = builder.drawn.len();
    builder.declare_all_for_episode("goals", &task.goals)?;
    let goals = builder.drawn[parameters..].to_vec();
    set_starts(builder, task, plant)?;
    let time = builder.add_row(graph.constant(0.0));
    builder.declare(
        &task.reward.with("time".into()),
        time,
        time + graph.constant(seconds(&plant.signature)),
    )?;
    check_count("definitions", &task.define)?;
    for (name, amount) in &task.define {
        check_spelling(name)?;
        builder.meanings.insert(name.value.clone(), amount.value.to_string());
        let before = evaluate(amount, builder.scope_before_step())?;
        builder.declare(name, before, evaluate(amount, builder.scope_after_step())?)?;
    }

    let observed = task.observe.clone().unwrap_or_else(|| {
        usual_observation(plant)
            .chain(goals.iter().map(|goal| goal.name.clone()))
            .map(|text| task.reward.with(text))
            .collect()
    });
    let observations = observations(builder, task, &observed)?;
    let zero = graph.constant(0.0);
    let holds_after_step = |amount: &Option<Amount>| {
        let value =
            amount.as_ref().map_or(Ok(zero), |amount| evaluate(amount, builder.scope_after_step()))?;
        Checked::Ok(value.with(Binary::Or, zero))
    };
    let ended = holds_after_step(&task.end)?;
    let success = holds_after_step(&task.success)?;
    builder.declare(&task.reward.with("ended".into()), ended, ended)?;
    let reward = evaluate(&task.reward, builder.scope_before_step())?;
    let hint = task.hint.as_ref().map_or(Ok(zero), |hint| evaluate(hint, builder.scope_before_step()))?;

    let start = Program::of(&builder.starts);
    let trial_rows = builder.trial_rows(&start)?;
    let range_of =
        |row: usize| [f32::min, f32::max].map(|pick| trial_rows[row].0.into_iter().fold(f32::NAN, pick));
    // A start may be faster than its rate limit.
    let reach_of_row = |row: usize| {
        let limit = plant.reaches.get(row).copied().unwrap_or(f32::INFINITY);
        trial_rows[row].0.iter().fold(limit, |reach, start| reach.max(start.abs()))
    };
    Ok(Programs {
        written: Written {
            start,
            rows: trial_rows.len(),
            draws: graph.draws(),
            observe: Program::of(&observations),
            judge: Program::of(&[reward, hint, ended, success]),
            demands: builder.demands(),
        },
        meanings: meanings_behind(&observed, &builder.meanings),
        observed: observed.into_iter().map(|text| text.value).collect(),
        reaches: observations.iter().map(|value| value.reach(reach_of_row)).collect(),
        drawn: builder
            .drawn
            .iter()
            .map(|drawn| Drawn { range: range_of(drawn.row), ..drawn.clone() })
            .collect(),
        markers: markers(builder, &goals),
        trial_rows,
    })
}

fn meanings_behind(observed: &[Name], known: &BTreeMap<String, String>) -> BTreeMap<String, String> {
    let mut used = BTreeMap::new();
    let mut texts: Vec<&str> = observed.iter().map(|text| text.value.as_str()).collect();
    while let Some(text) = texts.pop() {
        // `hand.x` is a part of `hand`.
        let names = words_of(text).flat_map(|word| word.split('.').next());
        for (name, meaning) in names.filter_map(|name| known.get_key_value(name)) {
            if used.insert(name.clone(), meaning.clone()).is_none() {
                texts.push(meaning);
            }
        }
    }
    used
}

/// A goal is an x if the task compares it with the x of some point, or else if its name ends so.
fn markers(builder: &Builder, goals: &[Drawn]) -> Vec<Marker> {
    let is_compared = |goal: &Drawn, axis: &str| {
        let points = builder.before_step.iter().chain(&builder.after_step);
        let mut points = points.filter(|(name, _)| name.ends_with(&format!(".{axis}")));
        points.any(|(_, point)| point.is_compared_with(builder.graph.row(goal.row)))
    };
    let [mut xs, mut ys] = ["x", "y"].map(|axis| {
        let is_along =
            move |goal: &&Drawn| is_compared(goal, axis) || goal.name.ends_with(&format!("_{axis}"));
        goals.iter().filter(is_along).map(|goal| goal.row)
    });
    std::iter::from_fn(|| Some([xs.next(), ys.next()]).filter(|marker| *marker != [None; 2])).collect()
}

fn check_ranges(task: &TaskFile) -> Checked<()> {
    task.time_limit.ensure(task.time_limit.value > 0, "`time_limit` must be at least 1 step")?;
    if let Some(mark) = &task.pass_mark {
        mark.ensure(mark.value.is_finite(), "`pass_mark` must be finite")?;
    }
    let Some(rate) = &task.pass_rate else { return Ok(()) };
    rate.ensure(
        (0.0..=1.0).contains(&rate.value),
        format!("`pass_rate` must be from 0 to 1, and is {}", rate.value),
    )?;
    rate.ensure(task.success.is_some(), "`pass_rate` needs a `success`, which says what counts")
}

fn set_starts(builder: &mut Builder, task: &TaskFile, plant: &PlantOutline) -> Checked<()> {
    for (name, amount) in &task.start {
        let row = find(name, "state variable", plant.state.iter().map(String::as_str))?;
        let start = evaluate(amount, builder.scope_at_start())?;
        let is_new = builder.at_start.insert(name.value.clone(), start).is_none();
        name.ensure(is_new, format!("`{}` has two starts", name.value))?;
        if plant.signature.is_angle(row) && plant.units[row] == 1.0 {
            builder.suspect_degrees(name, "the start of", builder.constant_ends(amount));
        }
        let start = start * plant.units[row].recip();
        // A start that is within its limits needs no wrapping, and rounding must not take it past one.
        let wraps = plant.signature.is_angle(row) && plant.start_limits[row].is_none();
        builder.starts[row] = if wraps { start.apply(Unary::Wrap) } else { start };
        let allowed = plant.start_limits[row].map_or(Allowed::Any, Allowed::Within);
        builder.demand(amount, &format!("the start of `{}`", name.value), builder.graph.row(row), allowed);
    }
    Ok(())
}

/// The state, with each angle as its cosine and sine.
fn usual_observation(plant: &PlantOutline) -> impl Iterator<Item = String> {
    let spellings = |(variable, name): (usize, &String)| match plant.signature.is_angle(variable) {
        true => vec![format!("cos({name})"), format!("sin({name})")],
        false => vec![name.clone()],
    };
    plant.state.iter().enumerate().flat_map(spellings).chain(plant.also_observed.iter().cloned())
}

fn observations<'g>(
    builder: &mut Builder<'g>,
    task: &TaskFile,
    observed: &[Name],
) -> Checked<Vec<Value<'g>>> {
    check_count("observations", observed)?;
    task.reward
        .with(())
        .ensure(!observed.is_empty(), "`observe` is empty; leave it out to observe the state")?;
    let observation = |text: &Name| {
        let value =
            builder.scope_before_step().parse(&text.value).map_err(|problem| text.mistake(problem))?;
        text.ensure(!Program::of(&[value]).needs_given(), "an observation cannot look ahead with `next`")?;
        Ok(value)
    };
    observed.iter().map(observation).collect()
}
