//! What the window shows of a described task.

use bevy::prelude::Vec2;
use bevy_egui::egui::{self, Align2, Color32, FontId, Painter, RichText, Sense, Slider, Ui};

use super::crowd::MEMBERS;
use super::lesson::Lesson;
use super::pair::Pair;
use super::{KEYED_ACTUATORS, OpenTask, Workshop};
use crate::experiment::Scene;
use crate::experiment::built_in::TASKS;
use crate::rl::{Ink, Sketch};
use crate::surrogate::Backend;
use crate::viewer::game::{Game, other};
use crate::viewer::jobs::FOLDER;
use crate::viewer::stage::Stage;
use crate::viewer::{plots, theme};

const KEYS: [&str; KEYED_ACTUATORS] = ["Left/Right", "Down/Up", "Z/X", "C/V"];
/// A ghost is drawn so much thicker, behind the driver.
const HALO: f32 = 1.9;
/// The opacity of one of a crowd.
const FAINTNESS: f32 = 0.2;

pub fn task_list(ui: &mut Ui, game: &mut Game) {
    theme::heading(ui, "Tasks");
    ui.style_mut().wrap_mode = Some(egui::TextWrapMode::Truncate);
    let mut chosen = None;
    for (name, scene) in game.own_task.iter() {
        if ui.selectable_label(game.described_name == *name, name).on_hover_text("Your scene file").clicked()
        {
            chosen = Some((name.clone(), scene.clone()));
        }
        ui.separator();
    }
    ui.spacing_mut().item_spacing.y = 2.0;
    for (name, text) in TASKS {
        let title = name.replace('_', " ");
        let summary = text.lines().next().unwrap_or_default().trim_start_matches(['/', ' ']);
        if ui.selectable_label(game.described_name == name, title).on_hover_text(summary).clicked() {
            chosen = Scene::built_in(name).ok().map(|scene| (name.into(), scene));
        }
    }
    if let Some((name, scene)) = chosen {
        game.show_task(name, scene);
    }
}

pub fn controls(ui: &mut Ui, game: &mut Game, workshop: &mut Workshop) {
    let Some(OpenTask { scene, lesson, pair, .. }) = &mut workshop.open else { return };
    ui.spacing_mut().slider_width = 110.0;
    theme::heading(ui, "Training");
    let curve = lesson.runner.news().curve;
    let returns = || curve.iter().map(|point| point.1).chain(scene.pass_mark());
    plots::learning_curve(
        ui,
        &curve,
        [returns().fold(f64::INFINITY, f64::min), returns().fold(f64::NEG_INFINITY, f64::max)],
    );
    match lesson.runner.progress() {
        Some(progress) => {
            ui.horizontal(|ui| (ui.spinner(), ui.label(progress.stage())));
            lesson.runner.news().notes.into_iter().for_each(|note| _ = ui.label(note));
        }
        None => report(ui, scene, lesson, &game.described_name),
    }
    ui.checkbox(&mut game.shows_crowd, "Watch a crowd learn it (G)");
    ui.separator();
    theme::heading(ui, "Actuators");
    let column = pair.column(pair.driver);
    let rules = pair.rules.clone();
    for (index, (actuator, &row)) in rules.spaces.actuators().iter().zip(&rules.action_rows).enumerate() {
        let [low, high] = actuator.extremes();
        ui.horizontal(|ui| {
            let bar = egui::ProgressBar::new((column[row] - low) / (high - low).max(f32::MIN_POSITIVE));
            ui.add(bar.desired_width(70.0).desired_height(8.0));
            ui.label(actuator.name());
            ui.weak(KEYS.get(index).copied().unwrap_or_default());
        });
    }
    for drawn in &rules.drawn {
        let mut value = column[drawn.row];
        let slider =
            Slider::new(&mut value, drawn.range[0]..=drawn.range[1]).clamping(egui::SliderClamping::Never);
        if ui.add(slider.fixed_decimals(2).text(&drawn.name)).changed() {
            pair.pin(drawn.row, value);
        }
    }
    ui.add_enabled(pair.has_ghost(), Slider::new(&mut pair.resync_every, 1..=200).text("ghost steps"));
}

fn report(ui: &mut Ui, scene: &Scene, lesson: &mut Lesson, name: &str) {
    lesson.learned.report.iter().for_each(|line| _ = ui.label(line));
    ui.horizontal(|ui| {
        if ui.button("Train again").on_hover_text("From scratch, with another seed").clicked() {
            *lesson = Lesson::begin(scene, lesson.seed.wrapping_add(1));
        }
        let stem = name.trim_end_matches(".ron");
        let path = std::path::Path::new(FOLDER).join(format!("{stem}.policy.ron"));
        let clicked = lesson.learned.policy.as_ref().is_some()
            && ui.button("Save policy").on_hover_text(path.display().to_string()).clicked();
        if let Some(saved) =
            lesson.learned.policy.as_ref().filter(|_| clicked).map(|policy| policy.save(&path))
        {
            let line = saved
                .map_or_else(|error| format!("Stopped: {error}"), |()| format!("Saved {}", path.display()));
            lesson.learned.report.retain(|known| *known != line);
            lesson.learned.report.push(line);
        }
    });
}

pub fn caption(ui: &mut Ui, workshop: &Workshop) {
    let Some(OpenTask { lesson, pair, crowd, .. }) = &workshop.open else { return };
    let text = match (lesson.runner.progress(), lesson.learned.policy.as_ref()) {
        _ if let Some(crowd) = crowd => {
            let mean = crowd
                .mean_return()
                .map(|mean| format!(", and a mean return of {mean:.0}"))
                .unwrap_or_default();
            &format!(
                "{MEMBERS} share one policy, and learn it as you watch: {} thousand steps{mean}.",
                crowd.steps / 1_000
            )
        }
        _ if workshop.player_drives => "You drive. A hands it back to the agent.",
        (Some(_), _) => "An agent is being trained on its surrogate.",
        (None, Some(_)) if pair.has_ghost() => {
            "The agent drives. The ghost behind it gets the same actions on the other backend."
        }
        (None, Some(_)) => "The agent drives.",
        (None, None) => "Nothing drives it.",
    };
    ui.label(RichText::new(text).size(15.0));
}

/// `share` is how far the clock is through the tick.
pub fn stage(ui: &mut Ui, stage: &mut Stage, workshop: &mut Workshop, share: f32) {
    let Some(OpenTask { pair, crowd, .. }) = &mut workshop.open else { return };
    let area = ui.available_rect_before_wrap();
    let painter = ui.painter_at(area);
    if let Some([surroundings, bodies]) = crowd.as_mut().map(|crowd| crowd.sketches()) {
        stage.world = surroundings.frame;
        paint(&painter, stage, &surroundings, 1.0, background);
        return paint(&painter, stage, &bodies, 1.0, |_| Some(theme::SURROGATE.gamma_multiply(FAINTNESS)));
    }
    let driver = pair.sketch(pair.driver, share);
    stage.world = driver.frame;
    let mouse = ui.allocate_rect(area, Sense::drag());
    match mouse.interact_pointer_pos().map(|place| stage.to_world(Vec2::new(place.x, place.y))) {
        Some(point) if mouse.drag_started() => pair.grab(point),
        Some(point) => pair.drag_to(point),
        None => pair.release(),
    }

    paint(&painter, stage, &driver, 1.0, background);
    if pair.has_ghost() {
        let colour = theme::colour_of(other(pair.driver)).lerp_to_gamma(theme::STAGE, 0.35);
        paint(&painter, stage, &pair.sketch(other(pair.driver), share), HALO, |ink| {
            matches!(ink, Ink::Body(_)).then_some(colour)
        });
    }
    paint(&painter, stage, &driver, 1.0, |ink| match ink {
        Ink::Body(_) => Some(theme::colour_of(driving(pair))),
        Ink::Joint => Some(theme::TEXT),
        Ink::Thrust | Ink::Contact => Some(theme::FLAME),
        _ => None,
    });
    if let Some(ends) = pair.tether() {
        painter.line_segment(ends.map(|end| stage.to_screen(end).to_array().into()), (1.5, theme::TEXT));
    }
    label(&painter, stage, pair);
}

fn background(ink: Ink) -> Option<Color32> {
    match ink {
        Ink::Scenery => Some(theme::LINE),
        Ink::Ground => Some(theme::FAINT),
        Ink::Goal | Ink::Ray => Some(theme::GOAL),
        _ => None,
    }
}

/// A fitted model is a surrogate, though it is the scene's own physics.
pub fn driving(pair: &Pair) -> Backend {
    if pair.rules.family().is_some() { pair.driver } else { Backend::Surrogate }
}

/// `halo` widens each stroke by as much as it would a rod.
fn paint(
    painter: &Painter,
    stage: &Stage,
    sketch: &Sketch,
    halo: f32,
    colour_of: impl Fn(Ink) -> Option<Color32>,
) {
    for (stroke, colour) in sketch.strokes.iter().filter_map(|stroke| Some((stroke, colour_of(stroke.ink)?)))
    {
        let ends: [egui::Pos2; 2] = stroke.ends.map(|end| stage.to_screen(end).to_array().into());
        let radius = (stroke.radius + (halo - 1.0) * sketch.pen()) * stage.pixels_per_meter();
        painter.line_segment(ends, (2.0 * radius, colour));
        ends.into_iter().for_each(|end| _ = painter.circle_filled(end, radius, colour));
    }
}

fn label(painter: &Painter, stage: &Stage, pair: &Pair) {
    let write = |place: Vec2, text: &str, colour: Color32| {
        painter.text(place.to_array().into(), Align2::LEFT_TOP, text, FontId::proportional(14.0), colour);
    };
    let last =
        pair.last_return.map(|total| format!("; the last episode's was {total:.1}")).unwrap_or_default();
    let foot = Vec2::new(stage.screen.min.x + 14.0, stage.screen.max.y - 24.0);
    write(foot, &format!("Step {}, return {:.1}{last}", pair.steps, pair.total_reward), theme::FAINT);
    if pair.has_fallen_back() {
        write(
            foot - 20.0 * Vec2::Y,
            "Outside the model's region: the equations take its steps",
            theme::RAPIER,
        );
    }
    let names = pair.rules.signature.state();
    for (index, name) in names.iter().enumerate().filter(|_| pair.rules.family().is_none()) {
        write(
            stage.to_screen(crate::envs::artist::bar_start(index, names.len())) - 30.0 * Vec2::Y,
            name,
            theme::TEXT,
        );
    }
}

pub fn plots(ui: &mut Ui, game: &Game, workshop: &Workshop) {
    let Some(OpenTask { pair, .. }) = &workshop.open else { return };
    plots::gap_and_reward(ui, game, &pair.history, pair.has_ghost());
}
