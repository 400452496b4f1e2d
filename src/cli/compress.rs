use serde_json::json;

use super::Context;
use super::arguments::{Compress, FormName, LinkageName, StepName};
use super::chart::{Panel, Series, save_panels};
use super::report::{Report, check_outputs, error_text, in_file_units, size_json, size_text, table};
use crate::base::Result;
use crate::koopman::{Candidate, ClusteredStep, Form, Hierarchy, Linkage, Model, Relift, Score, Tolerance};
use crate::trajectory::Trajectories;

pub fn compress(arguments: &Compress, context: &Context) -> Result<Report> {
    check_outputs(std::iter::once(&arguments.out).chain(&arguments.plot), &Vec::from_iter(&arguments.data))?;
    // The result may take the model's place, and a picture may not.
    check_outputs(&arguments.plot, &[&arguments.model])?;
    context.progress.begin("reading", 1)?;
    let original = Model::load(&arguments.model)?;
    let relift = arguments.relift.unwrap_or(original.relift());
    let reference = original.with_relift(Relift::EVERY_STEP)?;
    let original = reference.clone().with_relift(relift)?;
    let loaded =
        (!arguments.data.is_empty()).then(|| original.columns().read(&arguments.data)).transpose()?;
    let data = loaded.as_ref().map(|loaded| &loaded.trajectories);
    let (model, score, curve) = shrink(arguments, &original, data, context)?;
    context.progress.check()?;
    model.save(&arguments.out)?;
    if let Some(path) = &arguments.plot {
        save_panels(path, &[curve_panel(&curve, arguments)])?;
    }

    let mut text = if curve.is_empty() { String::new() } else { curve_table(&curve) + "\n" };
    text += &format!("Compressed {} to {}.\n", size_text(&original), size_text(&model));
    if let Some(score) = &score {
        text += &format!(
            "Error over {} steps: {} of the standard deviation.\n",
            score.horizon,
            error_text(score.relative)
        );
    }
    text += &format!("Wrote {}\n", arguments.out.display());
    let mut json = size_json(&model);
    (json["score"], json["curve"]) =
        (json!(score.as_ref().map(|score| in_file_units(score, &model))), json!(curve));
    let trouble = match &score {
        Some(score) if score.diverged > 0 => Some(format!(
            "the model diverges within {} steps on {} of {} runs",
            score.horizon, score.diverged, score.runs
        )),
        Some(score) => (score.relative > 1.0 && curve.is_empty())
            .then(|| "the model diverges from the data by more than the data's own spread".into()),
        None => model.check_against(&reference).err().map(|error| error.to_string()),
    };
    let trouble = trouble.map(|trouble| format!("{trouble}; compress less, or let --tolerance choose"));
    let is_asked_to_shrink = arguments.ratio.is_some_and(|(rows, columns)| rows * columns < 1.0);
    let no_smaller = (is_asked_to_shrink && model.elements() >= original.elements())
        .then(|| "the model is no smaller, since its constant and linear terms are never merged".into());
    let warnings = loaded.into_iter().flat_map(|loaded| loaded.warnings);
    Ok(Report::new(text, json).warning(warnings.chain(trouble).chain(no_smaller)))
}

/// The smaller model, its score if there is data, and the candidates if a tolerance chose it.
fn shrink(
    arguments: &Compress,
    original: &Model,
    data: Option<&Trajectories>,
    context: &Context,
) -> Result<(Model, Option<Score>, Vec<Candidate>)> {
    let linkage = match arguments.linkage {
        LinkageName::Single => Linkage::Single,
        LinkageName::Average => Linkage::Average,
        LinkageName::Complete => Linkage::Complete,
        LinkageName::Ward => Linkage::Ward,
    };
    context.progress.begin("compressing", 1)?;
    Ok(if let Some((error, data)) = arguments.tolerance.zip(data) {
        let tolerance =
            Tolerance::new(error).horizon(arguments.horizon).linkage(linkage).progress(&context.progress);
        let tolerance = match arguments.only {
            Some(FormName::Clustered) => tolerance.only(Form::Clustered),
            Some(FormName::Pruned) => tolerance.only(Form::Pruned),
            None => tolerance,
        };
        let compressed = tolerance.compress(original, data)?;
        (compressed.model, Some(compressed.score), compressed.curve)
    } else {
        let step = match arguments.step {
            StepName::After => ClusteredStep::After,
            StepName::Before => ClusteredStep::Before,
        };
        let model = match arguments.ratio {
            Some((rows, columns)) => Hierarchy::of(original, linkage)?.cut(rows, columns, step)?,
            None => original.low_rank(arguments.rank.unwrap_or_default())?,
        };
        let score = data.map(|data| model.score(data, arguments.horizon)).transpose()?;
        (model, score, Vec::new())
    })
}

fn curve_table(curve: &[Candidate]) -> String {
    let row = |point: &Candidate| {
        vec![
            point.form.to_string(),
            point.terms.to_string(),
            point.elements.to_string(),
            error_text(point.error),
        ]
    };
    table(&["form", "terms", "elements", "error"], curve.iter().map(row))
}

fn curve_panel(curve: &[Candidate], arguments: &Compress) -> Panel {
    let of_form = |form: Form| {
        Series::line(
            form.to_string(),
            curve.iter().filter(|point| point.form == form).map(|point| (point.elements as f64, point.error)),
        )
    };
    let ends = [curve.first(), curve.last()].into_iter().flatten();
    let limit = Series::line(
        "tolerance",
        ends.map(|point| (point.elements as f64, arguments.tolerance.unwrap_or(f64::NAN))),
    )
    .dashed();
    Panel {
        title: "Size against held-out error".into(),
        x_label: "matrix elements".into(),
        y_label: format!("{}-step RMSE / standard deviation", arguments.horizon),
        logarithmic: (true, true),
        series: vec![of_form(Form::Pruned), of_form(Form::Clustered), limit],
        ceiling: f64::INFINITY,
    }
}
