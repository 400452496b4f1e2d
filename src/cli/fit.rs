use serde_json::json;

use super::Context;
use super::arguments::Fit;
use super::report::{
    Report, amount_text, check_output, error_text, in_file_units, size_json, size_text, table,
};
use crate::base::Result;
use crate::koopman::{Regularization, Relift, Search};
use crate::trajectory::Columns;

/// Applies a builder's method if there is a value for it.
fn with<B, T>(builder: B, value: Option<T>, set: impl FnOnce(B, T) -> B) -> B {
    match value {
        Some(value) => set(builder, value),
        None => builder,
    }
}

fn columns(arguments: &Fit) -> Columns {
    let mut columns = Columns::new(&arguments.state)
        .angles(&arguments.angle)
        .degrees(&arguments.degrees)
        .controls(&arguments.control);
    columns = with(columns, arguments.action.clone(), Columns::action);
    columns = with(columns, arguments.episode.clone(), Columns::episode);
    columns = with(columns, arguments.time.clone(), Columns::time);
    columns = with(columns, arguments.time_unit.map(|unit| unit.seconds()), Columns::time_unit);
    if arguments.same_row_input { columns.same_row_input() } else { columns }
}

fn search(arguments: &Fit, context: &Context) -> Search {
    let regularization = arguments
        .pseudo_inverse
        .then_some(Regularization::PseudoInverse)
        .or(arguments.ridge.map(Regularization::Ridge));
    let mut search = Search::new().progress(&context.progress);
    search = with(search, arguments.degree, Search::degree);
    search = with(search, arguments.delays, Search::delays);
    search = with(search, arguments.radial, Search::radial_functions);
    search = with(search, arguments.prune, Search::prune);
    search = with(search, regularization, Search::regularization);
    if arguments.unscaled { search.unscaled() } else { search }
}

pub fn fit(arguments: &Fit, context: &Context) -> Result<Report> {
    check_output(&arguments.out, &arguments.files)?;
    context.progress.begin("reading", 1)?;
    let loaded = columns(arguments).read(&arguments.files)?;
    let data = &loaded.trajectories;
    let mut fitted = search(arguments, context).fit(data).inspect_err(|_| {
        loaded.warnings.iter().for_each(|warning| super::terminal::say("warning", warning))
    })?;
    // A full matrix is large, so it is copied only when there is something to compare.
    let lifting_every_step = arguments.relift.map(|_| fitted.model.clone());
    let model = fitted.model.with_relift(arguments.relift.unwrap_or(Relift::EVERY_STEP))?;
    context.progress.check()?;
    model.save(&arguments.out)?;
    for score in
        fitted.held_out.iter_mut().flat_map(|comparison| [&mut comparison.model, &mut comparison.linear])
    {
        *score = in_file_units(score, &model);
    }

    let ridge = match fitted.regularization {
        Regularization::Ridge(ridge) => Some(ridge),
        Regularization::PseudoInverse => None,
    };
    let rows = fitted.held_out.iter().flat_map(|comparison| {
        data.signature().state().iter().enumerate().map(move |(variable, name)| {
            let errors = [&comparison.model.rmse, &comparison.linear.rmse, &comparison.model.rmse_unchanged];
            [name.clone(), comparison.model.horizon.to_string()]
                .into_iter()
                .chain(errors.map(|errors| error_text(errors[variable])))
                .collect()
        })
    });
    let text = format!(
        "Fitted {} to {} (delays: {}, {}{}).\n\nRMSE on held-out data, lifting every step:\n{}\nWrote {}\n",
        size_text(&model),
        amount_text(data),
        model.delays(),
        ridge.map_or("pseudo-inverse".into(), |ridge| format!("ridge: {ridge:e}")),
        data.signature()
            .time_step()
            .map_or_else(String::new, |step| format!(", time step: {} s", step as f32)),
        table(&["variable", "steps", "model", "linear", "nothing changes"], rows),
        arguments.out.display()
    );
    let mut json = size_json(&model);
    json["episodes"] = data.episodes().len().into();
    json["pairs"] = data.pairs().into();
    json["state"] = json!(data.signature().state());
    json["time_step"] = json!(data.signature().time_step());
    json["ridge"] = json!(ridge);
    json["held_out"] = json!(fitted.held_out);
    let unstable = lifting_every_step
        .and_then(|reference| model.check_against(&reference).err())
        .map(|error| format!("{error}; lift more often"));
    Ok(Report::new(text, json)
        .warning(loaded.warnings.iter().cloned().chain(fitted.warnings).chain(unstable)))
}
