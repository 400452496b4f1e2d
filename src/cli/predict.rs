use std::io::{self, Write};

use serde_json::json;

use super::arguments::Predict;
use super::chart::{Panel, Series, save_panels};
use super::report::{Report, amount_text, check_outputs, error_text, in_file_units, table};
use crate::base::simd::wrap;
use crate::base::{Error, Progress, Result, files};
use crate::koopman::{Model, Score};
use crate::trajectory::writer::{as_text, number_text, time_stamp, unused_name};
use crate::trajectory::{Loaded, Trajectories};

const PLOTTED_EPISODES: usize = 5;
const PLOTTED_VARIABLES: usize = 16;
const PLOTTED_POINTS: usize = 4_000;

pub fn predict(arguments: &Predict, progress: &Progress) -> Result<Report> {
    check_outputs(arguments.out.iter().chain(&arguments.plot), &[&arguments.csv, &arguments.model])?;
    let model = Model::load(&arguments.model)?;
    let loaded = model.columns().read([&arguments.csv])?;
    let data = &loaded.trajectories;
    model
        .check_data(data)
        .map_err(|error| Error::Mismatch(format!("{}: {error}", arguments.csv.display())))?;
    progress.check()?;
    let longest = data.episodes().iter().map(|episode| episode.steps()).max().unwrap_or(0).max(1);
    let score = in_file_units(&model.score(data, arguments.horizon.unwrap_or(longest))?, &model);
    progress.check()?;
    if arguments.out.is_some() || arguments.plot.is_some() {
        let mut predicted = model.predict(data, arguments.horizon)?;
        match_turns(&mut predicted, data);
        let units = model.layout.units(model.signature());
        predicted.iter_mut().flatten().zip(units.iter().cycle()).for_each(|(value, unit)| *value *= unit);
        if let Some(path) = &arguments.out {
            let saved = files::save(path, |file| write_rows(file, &predicted, &loaded, progress));
            saved.or_else(|error| progress.check().and(Err(error)))?;
        }
        if let Some(path) = &arguments.plot {
            progress.check()?;
            save_panels(path, &panels(&predicted, data, &units))?;
        }
    }

    let names = data.signature().state();
    let row = |(variable, name): (usize, &String)| {
        vec![name.clone(), error_text(score.rmse[variable]), error_text(score.rmse_unchanged[variable])]
    };
    let mode = arguments
        .horizon
        .map_or("running free".into(), |horizon| format!("restarting every {horizon} step(s)"));
    let text = format!(
        "RMSE over {}, {mode}:\n{}",
        amount_text(data),
        table(&["variable", "model", "nothing changes"], names.iter().enumerate().map(row))
    );
    let mut json = json!(score);
    (json["state"], json["episodes"], json["pairs"]) =
        (json!(names), json!(data.episodes().len()), json!(data.pairs()));
    Ok(Report::new(text, json).warning(loaded.warnings.iter().cloned().chain(trouble(&score, names))))
}

fn trouble(score: &Score, names: &[String]) -> Option<String> {
    if score.diverged > 0 {
        return Some(format!(
            "{} of {} runs diverged, and their later rows are NaN; the system is unstable, or a run left the model's training region: try a shorter --horizon, or fit on wider motion",
            score.diverged, score.runs
        ));
    }
    let is_lost =
        |&variable: &usize| score.relative > 1.0 && score.rmse[variable] > score.rmse_unchanged[variable];
    (0..names.len()).find(is_lost).map(|variable| {
        format!(
            "the model does worse on `{}` than \"nothing changes\"; errors grow in an unstable or chaotic system, so try --horizon 20, and check that the file has the units that the model was fitted on",
            names[variable]
        )
    })
}

/// Moves each predicted angle by whole turns, to lie nearest the file's.
fn match_turns(predicted: &mut [Vec<f64>], data: &Trajectories) {
    let angles = data.signature().angle_flags();
    for (states, episode) in predicted.iter_mut().zip(data.episodes()) {
        for ((value, truth), _) in states
            .iter_mut()
            .zip(episode.states().flatten())
            .zip(angles.iter().cycle())
            .filter(|(_, angle)| **angle)
        {
            *value = truth + wrap(*value - truth);
        }
    }
}

fn write_rows(
    file: &mut dyn Write,
    predicted: &[Vec<f64>],
    loaded: &Loaded,
    progress: &Progress,
) -> io::Result<()> {
    let signature = loaded.trajectories.signature();
    let (names, step) = (signature.state(), signature.time_step());
    let leading =
        std::iter::once("episode").chain(step.map(|_| "t")).map(|name| unused_name(name, names.iter()));
    let header: Vec<String> = leading.chain(names.iter().map(|name| as_text(name))).collect();
    let mut table = csv::Writer::from_writer(file);
    table.write_record(&header)?;
    for place in &loaded.rows {
        progress.check().map_err(io::Error::other)?;
        let mut cells = Vec::new();
        if let Some((episode, row)) = *place {
            cells.push(episode.to_string());
            cells.extend(step.map(|step| time_stamp(row, step)));
            cells.extend(
                predicted[episode][row * names.len()..][..names.len()]
                    .iter()
                    .map(|&value| number_text(value)),
            );
        }
        cells.resize(header.len(), String::new());
        table.write_record(&cells)?;
    }
    table.flush()
}

/// The first episodes, laid end to end.
fn panels(predicted: &[Vec<f64>], data: &Trajectories, units: &[f64]) -> Vec<Panel> {
    let (names, step) = (data.signature().state(), data.signature().time_step());
    let shown = || data.episodes().iter().zip(predicted).take(PLOTTED_EPISODES);
    let stride = shown().map(|(episode, _)| episode.steps()).sum::<usize>().div_ceil(PLOTTED_POINTS).max(1);
    let panel = |(variable, name): (usize, &String)| {
        let (mut truth, mut model, mut offset) = (Vec::new(), Vec::new(), 0);
        for (episode, states) in shown() {
            for row in (0..=episode.steps()).step_by(stride) {
                let time = (offset + row) as f64 * step.unwrap_or(1.0);
                truth.push((time, episode.state(row)[variable] * units[variable]));
                model.push((time, states[row * names.len() + variable]));
            }
            offset += episode.steps() + 1;
            truth.push((f64::NAN, f64::NAN));
            model.push((f64::NAN, f64::NAN));
        }
        // A run that flies off must not flatten the rest of the picture.
        let (low, high) = truth
            .iter()
            .fold((f64::MAX, f64::MIN), |(low, high), point| (low.min(point.1), high.max(point.1)));
        model
            .iter_mut()
            .filter(|point| !(2.0 * low - high..=2.0 * high - low).contains(&point.1))
            .for_each(|point| point.1 = f64::NAN);
        Panel {
            title: name.clone(),
            x_label: format!("{}, episodes end to end", if step.is_some() { "time (s)" } else { "step" }),
            y_label: name.clone(),
            logarithmic: (false, false),
            series: vec![Series::line("truth", truth), Series::line("prediction", model)],
            ceiling: f64::INFINITY,
        }
    };
    names.iter().enumerate().take(PLOTTED_VARIABLES).map(panel).collect()
}
