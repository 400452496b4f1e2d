//! The controls: the view's own, the model's, and the pipeline's.

use bevy_egui::egui::{self, Slider, Ui};

use super::game::{Game, View};
use super::jobs::{BackgroundJobs, HORIZON, Job};
use super::side_by_side::SideBySide;
use super::theme::heading;
use super::{plots, theme};
use crate::koopman::Form;

pub fn show(ui: &mut Ui, game: &mut Game, side_by_side: &mut SideBySide, jobs: &mut BackgroundJobs) {
    ui.spacing_mut().slider_width = 120.0;
    match game.view {
        View::Compare => {
            heading(ui, "Comparison");
            ui.horizontal(|ui| {
                ui.selectable_value(&mut side_by_side.own_loop, false, "Same pushes");
                ui.selectable_value(&mut side_by_side.own_loop, true, "Own agent each");
            });
            ui.add_enabled(
                !side_by_side.own_loop,
                Slider::new(&mut side_by_side.resync_every, 1..=200).text("ghost steps"),
            );
            ui.separator();
        }
        View::Crowd | View::Ropes => {
            heading(ui, "View");
            ui.add(Slider::new(&mut game.zoom, 1.0..=16.0).logarithmic(true).max_decimals(1).text("zoom"));
            ui.separator();
        }
        View::SwingUp => return planner(ui, jobs, game),
        View::Matrix | View::Level | View::Tasks => {}
    }
    heading(ui, "Surrogate model");
    if game.view == View::Ropes {
        let size = jobs
            .results
            .ropes
            .as_ref()
            .map(|model| format!("Pruned: {} terms, {} elements.", model.terms(), model.elements()));
        ui.label(size.unwrap_or_else(|| "Not learned yet.".into()));
        ui.weak("Each rope has 16 state variables, and its own wind as a continuous control.");
    } else {
        model(ui, jobs, game.view);
        ui.separator();
        pipeline(ui, jobs);
    }
    activity(ui, jobs, game);
}

fn planner(ui: &mut Ui, jobs: &BackgroundJobs, game: &Game) {
    heading(ui, "The planner");
    ui.label("Nothing was trained. On every tick it tries 256 plans of 60 pushes on the model, and plays the first push of the best.");
    ui.weak("The faint lines are the pole's tip in a quarter of those futures. The bold one is the plan that it follows.");
    ui.separator();
    heading(ui, "Surrogate model");
    let size =
        jobs.results.swing.as_ref().map(|model| format!("The whole circle, in {} terms.", model.terms()));
    ui.label(size.unwrap_or_else(|| "Not learned yet.".into()));
    activity(ui, jobs, game);
}

fn model(ui: &mut Ui, jobs: &mut BackgroundJobs, view: View) {
    let choice = &mut jobs.choice;
    ui.horizontal(|ui| {
        for (form, name) in [(Form::Full, "Full"), (Form::Clustered, "Clustered"), (Form::Pruned, "Pruned")] {
            ui.selectable_value(&mut choice.form, form, name);
        }
    });
    ui.add_enabled_ui(choice.form == Form::Clustered || view == View::Matrix, |ui| {
        ui.add(Slider::new(&mut choice.ratio.0, 0.05..=1.0).fixed_decimals(2).text("rows kept"));
        ui.add(Slider::new(&mut choice.ratio.1, 0.05..=1.0).fixed_decimals(2).text("columns kept"));
    });
    let facts = jobs.results.summary.as_ref().map_or_else(
        || ["measuring"; 3].map(String::from),
        |summary| {
            let error = if summary.error.is_finite() {
                format!("{:.1e} of the spread", summary.error)
            } else {
                "diverges".into()
            };
            [
                format!("{} terms, {} elements", summary.model.terms(), summary.model.elements()),
                error,
                format!("{} a cart, batched", theme::duration_text(summary.step_ns / 1e3)),
            ]
        },
    );
    egui::Grid::new("facts").spacing([10.0, 2.0]).show(ui, |ui| {
        for (name, fact) in ["Size", &format!("{HORIZON}-step error"), "Speed"].into_iter().zip(facts) {
            ui.weak(name);
            ui.label(fact);
            ui.end_row();
        }
    });
}

fn pipeline(ui: &mut Ui, jobs: &mut BackgroundJobs) {
    heading(ui, "Make your own");
    let BackgroundJobs { requests, folder, runner, .. } = jobs;
    ui.add_enabled_ui(runner.progress().is_none(), |ui| {
        let mut button = |ui: &mut Ui, text: &str, hint: &str, job: Job| {
            requests.extend(ui.button(text).on_hover_text(hint).clicked().then_some(job))
        };
        ui.horizontal(|ui| {
            button(ui, "Train", "Train a new agent from scratch, in fast-forward", Job::Train);
            button(ui, "Record", "Record the agent on Rapier", Job::Record);
            button(ui, "Fit and compress", "Learn new models from the recording", Job::Fit);
        });
        ui.horizontal(|ui| {
            button(
                ui,
                "Save",
                "Write the policy, the models and the recording to this folder",
                Job::Save(folder.as_str().into()),
            );
            button(
                ui,
                "Load",
                "Read a saved folder, or one from `koopman run`",
                Job::Load(folder.as_str().into()),
            );
            ui.add(egui::TextEdit::singleline(folder).desired_width(140.0));
        });
    });
}

fn activity(ui: &mut Ui, jobs: &BackgroundJobs, game: &Game) {
    if let Some(progress) = jobs.runner.progress() {
        ui.horizontal(|ui| {
            ui.add(egui::ProgressBar::new(progress.fraction()).desired_width(200.0).text(progress.stage()));
            if ui.button("Stop").clicked() {
                progress.cancel();
            }
        });
    } else {
        ui.label(&jobs.message);
    }
    if !jobs.curve.is_empty() && !matches!(game.view, View::Ropes | View::SwingUp) {
        plots::learning_curve(ui, &jobs.curve, [0.0, game.cart_task.time_limit.into()]);
    }
}
