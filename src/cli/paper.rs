//! Writes the paper's experiment as JSON, tables and figures.

use std::path::Path;

use serde_json::json;

use super::chart::{Panel, Series, save_panels};
use super::report::{Report, check_files_in, error_text, save_json, table};
use super::{Context, arguments, matrix_figure};
use crate::base::{Result, files};
use crate::experiment::paper::{Entry, Errors, Results, TIMED_RATIOS, reproduce};

const COMPARED_RATIOS: [&str; 5] =
    ["full", "clustered 0.8x0.8", "clustered 0.6x0.6", "clustered 0.4x0.4", "clustered 0.2x0.2"];
const EQUAL_MEMORY: [&str; 5] = ["full", "clustered 0.3x0.3", "svd 50", "clustered 0.2x0.2", "svd 20"];

pub fn paper(arguments: &arguments::Paper, context: &Context) -> Result<Report> {
    let out = &arguments.out;
    let figures = ["paper", "per_action", "unregularised"]
        .into_iter()
        .flat_map(|name| [format!("errors_{name}.svg"), format!("svd_{name}.svg")]);
    check_files_in(out, figures.chain(["results.json", "matrix.svg", "tables.md"].map(String::from)), None)?;
    let results = reproduce(context.seed, arguments.degree.into(), &context.progress)?;
    save_json(&out.join("results.json"), &results)?;
    let groups = [
        ("paper", "no input, as in the paper", &results.protocols.paper),
        ("per_action", "one matrix for each action", &results.protocols.per_action),
        ("unregularised", "no input, raw monomials, pseudo-inverse", &results.unregularised),
    ];
    let mut sections =
        vec![("Microseconds per step by K'_A, by row and column ratio".to_owned(), times_table(&results))];
    for (name, meaning, entries) in groups {
        save_errors(&out.join(format!("errors_{name}.svg")), meaning, entries, COMPARED_RATIOS, &results)?;
        if name != "unregularised" {
            save_errors(&out.join(format!("svd_{name}.svg")), meaning, entries, EQUAL_MEMORY, &results)?;
        }
        sections.push((format!("{name}: {meaning}"), models_table(entries, &results)));
    }
    matrix_figure::save(&out.join("matrix.svg"), &results.full)?;
    let markdown: String =
        sections.iter().map(|(title, table)| format!("## {title}\n\n```text\n{table}```\n\n")).collect();
    files::save(&out.join("tables.md"), |file| file.write_all(markdown.as_bytes()))?;
    let text: String = sections.iter().map(|(title, table)| format!("{title}\n{table}\n")).collect();
    Ok(Report::new(format!("{text}Wrote {}\n", out.display()), json!(results)))
}

fn times_table(results: &Results) -> String {
    let ratios = TIMED_RATIOS.map(|ratio| format!("{ratio:.1}"));
    let header: Vec<&str> =
        std::iter::once("rows \\ columns").chain(ratios.iter().map(String::as_str)).collect();
    let row = |(ratio, times): (&String, &Vec<f64>)| {
        std::iter::once(ratio.clone()).chain(times.iter().map(|time| format!("{:.2}", time / 1e3))).collect()
    };
    table(&header, ratios.iter().zip(&results.step_ns_by_ratio).map(row))
}

fn models_table(entries: &[Entry], results: &Results) -> String {
    let row = |errors: &Errors, size: [String; 2]| {
        let over =
            [1, 20, 100].map(|steps| error_text(errors.theta_mse_over(steps).unwrap_or(f64::INFINITY)));
        std::iter::once(errors.name.clone()).chain(size).chain(over).collect()
    };
    let models = entries
        .iter()
        .map(|entry| row(&entry.errors, [entry.elements.to_string(), format!("{:.2}", entry.step_ns / 1e3)]));
    let trivial = results.trivial_predictors.iter().map(|errors| row(errors, ["-".into(), "-".into()]));
    table(&["", "elements", "µs/step", "θ MSE, 1 step", "over 20", "over 100"], models.chain(trivial))
}

fn save_errors(
    path: &Path,
    meaning: &str,
    entries: &[Entry],
    names: [&str; 5],
    results: &Results,
) -> Result<()> {
    type Curves<'a> = (&'a [Option<f64>], &'a [Option<(f64, f64)>]);
    let panel = |variable: &str, unit: &str, ceiling: f64, curves: fn(&Errors) -> Curves| {
        let line = |errors: &Errors| {
            Series::line(
                &errors.name,
                curves(errors)
                    .0
                    .iter()
                    .enumerate()
                    .map(|(step, mse)| (step as f64 + 1.0, mse.unwrap_or(f64::NAN))),
            )
        };
        let banded = |errors: &Errors| {
            let (means, quartiles) = curves(errors);
            let drawn =
                quartiles.iter().zip(means).take_while(|(_, mean)| mean.is_some_and(|mean| mean <= ceiling));
            line(errors).with_band(
                drawn
                    .enumerate()
                    .filter_map(|(step, (band, _))| band.map(|(low, high)| (step as f64 + 1.0, low, high))),
            )
        };
        let models = names
            .iter()
            .filter_map(|name| entries.iter().find(|entry| entry.errors.name == *name))
            .map(|entry| banded(&entry.errors));
        Panel {
            title: format!("Error of {variable}: {meaning}"),
            x_label: "steps ahead; bands are quartiles, and a line ends where a run diverges".into(),
            y_label: format!("mean squared error ({unit}²)"),
            logarithmic: (false, true),
            series: models
                .chain(results.trivial_predictors.iter().map(|errors| line(errors).dashed()))
                .collect(),
            ceiling,
        }
    };
    let x = panel("x", "m", 1e3, |errors| (&errors.x_mse, &errors.x_quartiles));
    save_panels(path, &[x, panel("θ", "rad", 1e1, |errors| (&errors.theta_mse, &errors.theta_quartiles))])
}
