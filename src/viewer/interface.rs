//! The layout of the window: bars, panels, and the words on the stage.

use bevy::diagnostic::DiagnosticsStore;
use bevy::ecs::system::SystemParam;
use bevy::prelude::*;
use bevy_egui::egui::{self, Align2, FontId, Panel, RichText, Ui};
use bevy_egui::{EguiContexts, EguiPrimaryContextPass};

use super::game::{Game, View, backend_of};
use super::input::keys_of;
use super::jobs::BackgroundJobs;
use super::side_by_side::{Driver, Ghost, SideBySide};
use super::stage::{Stage, lane_height};
use super::swing_up::{SwingUp, paint_futures};
use super::workshop::{Workshop, panels};
use super::{matrix_view, plots, side_panel, theme};
use crate::base::statistics::median;
use crate::envs::CartPoleTask;
use crate::prelude::*;
use crate::surrogate::KoopmanDiagnosticsPlugin;

pub fn plugin(app: &mut App) {
    app.add_systems(EguiPrimaryContextPass, draw);
}

/// Who steps what, right now.
#[derive(SystemParam)]
pub struct Backends<'w, 's> {
    driver: Query<'w, 's, (&'static SurrogateStatus, Has<OnSurrogate>), With<Driver>>,
    ghost: Query<'w, 's, Has<OnSurrogate>, With<Ghost>>,
    diagnostics: Res<'w, DiagnosticsStore>,
}

impl Backends<'_, '_> {
    pub fn driving(&self, game: &Game, workshop: &Workshop) -> Backend {
        if let Some(open) = workshop.open.as_ref().filter(|_| game.view == View::Tasks) {
            return if open.crowd.is_some() { Backend::Surrogate } else { panels::driving(&open.pair) };
        }
        self.driver.single().map_or(game.majority(), |(_, swapped)| backend_of(swapped))
    }

    /// The median, since a busy machine interrupts some ticks.
    fn step_microseconds(&self, backend: Backend) -> f64 {
        let path = if backend == Backend::Physics {
            KoopmanDiagnosticsPlugin::PHYSICS_TIME
        } else {
            KoopmanDiagnosticsPlugin::SURROGATE_TIME
        };
        let times = self
            .diagnostics
            .get(&path)
            .into_iter()
            .flat_map(|diagnostic| diagnostic.values().copied())
            .collect();
        median(times).unwrap_or(0.0)
    }
}

#[expect(clippy::too_many_arguments, reason = "a Bevy system's parameters")]
fn draw(
    mut contexts: EguiContexts,
    mut game: ResMut<Game>,
    mut side_by_side: ResMut<SideBySide>,
    mut jobs: ResMut<BackgroundJobs>,
    mut stage: ResMut<Stage>,
    (backends, swing, planning, bakery): (Backends, Res<SwingUp>, Res<Planning<CartPoleTask>>, Res<Bakery>),
    report: Res<PropReport>,
    mut workshop: ResMut<Workshop>,
    time: Res<Time<Fixed>>,
    mut pictures: Local<matrix_view::Pictures>,
    mut themed: Local<bool>,
) -> Result {
    let context = contexts.ctx_mut()?;
    if !std::mem::replace(&mut *themed, true) {
        theme::apply(context);
    }
    let whole =
        egui::UiBuilder::new().layer_id(egui::LayerId::background()).max_rect(context.viewport_rect());
    let mut ui = Ui::new(context.clone(), "window".into(), whole);
    let frame = egui::Frame::new().fill(theme::PANEL).inner_margin(egui::Margin::symmetric(14, 8));
    let driving = backends.driving(&game, &workshop);
    Panel::top("title").frame(frame).show(&mut ui, |ui| title_bar(ui, &mut game, driving));
    Panel::bottom("keys").frame(frame).show(&mut ui, |ui| key_bar(ui, game.view));
    if let Some(mistake) = &game.mistake {
        let text = RichText::new(mistake).size(15.0).color(egui::Color32::WHITE);
        Panel::top("mistake").frame(frame.fill(theme::MISTAKE)).show(&mut ui, |ui| ui.label(text));
    }
    if game.view != View::Level {
        Panel::right("controls").frame(frame).resizable(false).exact_size(300.0).show(&mut ui, |ui| {
            egui::ScrollArea::vertical().show(ui, |ui| match game.view {
                View::Tasks => panels::controls(ui, &mut game, &mut workshop),
                _ => side_panel::show(ui, &mut game, &mut side_by_side, &mut jobs),
            });
        });
    }
    if game.view == View::Tasks {
        let list = Panel::left("tasks").frame(frame).resizable(false).exact_size(150.0);
        list.show(&mut ui, |ui| panels::task_list(ui, &mut game));
    }
    if game.view == View::Matrix {
        egui::CentralPanel::default()
            .frame(frame.fill(theme::STAGE))
            .show(&mut ui, |ui| matrix_view::show(ui, &jobs, &mut pictures));
        return Ok(());
    }
    let share = if game.view == View::Level { 0.0 } else { 0.27 };
    let height =
        (share * ui.available_height()).clamp(if game.view == View::Level { 165.0 } else { 140.0 }, 260.0);
    Panel::bottom("plots").frame(frame).resizable(false).exact_size(height).show(&mut ui, |ui| {
        match game.view {
            View::Compare => plots::comparison(ui, &side_by_side, &game),
            View::SwingUp => plots::swing_up(ui, &swing, jobs.results.planner_bench, &game),
            View::Tasks => panels::plots(ui, &game, &workshop),
            View::Level => ui.columns_const(|[times, builds]| {
                plots::tick_times(times, &game);
                build_table(builds, &report);
            }),
            _ => plots::tick_times(ui, &game),
        }
    });
    Panel::top("caption").frame(frame.fill(theme::STAGE)).show_separator_line(false).show(&mut ui, |ui| {
        match game.view {
            View::Level => level_caption(ui, &game, &bakery),
            View::Tasks => panels::caption(ui, &workshop),
            _ => caption(ui, &game, &side_by_side),
        }
    });
    let free = ui.available_rect_before_wrap();
    stage.screen = Rect::new(free.min.x, free.min.y, free.max.x, free.max.y);
    match game.view {
        View::Compare => label_lanes(&ui.painter_at(free), &stage, &game, &side_by_side, &backends),
        View::SwingUp => paint_futures(&ui.painter_at(free), &stage, game.task(), &planning),
        View::Tasks => {
            let share = if game.paused { 1.0 } else { time.overstep_fraction().min(1.0) };
            panels::stage(&mut ui, &mut stage, &mut workshop, share);
        }
        _ => {}
    }
    Ok(())
}

fn title_bar(ui: &mut Ui, game: &mut Game, driving: Backend) {
    ui.horizontal(|ui| {
        ui.set_height(28.0);
        ui.label(RichText::new("bevy_koopman").size(19.0).strong());
        ui.add_space(10.0);
        for (index, view) in View::ALL.into_iter().enumerate() {
            ui.selectable_value(
                &mut game.view,
                view,
                RichText::new(format!("{}  {}", index + 1, view.title())).size(14.0),
            );
        }
        ui.with_layout(egui::Layout::right_to_left(egui::Align::Center), |ui| {
            if game.view != View::Matrix {
                let badge = RichText::new(format!("{} drives", theme::name_of(driving)))
                    .size(16.0)
                    .color(theme::STAGE);
                if ui
                    .add(
                        egui::Button::new(badge)
                            .fill(theme::colour_of(driving))
                            .min_size(egui::vec2(150.0, 28.0)),
                    )
                    .on_hover_text("Swap (Space)")
                    .clicked()
                {
                    game.swap();
                }
            }
            if game.paused {
                ui.label(RichText::new("Paused").size(15.0));
            } else if game.speed != 1.0 {
                ui.label(RichText::new(format!("Speed {}×", game.speed)).size(15.0));
            }
        });
    });
}

fn key_bar(ui: &mut Ui, view: View) {
    ui.horizontal_wrapped(|ui| {
        ui.spacing_mut().item_spacing.x = 5.0;
        for (key, meaning) in keys_of(view) {
            ui.label(RichText::new(format!("\u{a0}{key}\u{a0}")).background_color(theme::LINE).strong());
            ui.label(RichText::new(meaning).color(theme::FAINT));
            ui.add_space(6.0);
        }
    });
}

fn caption(ui: &mut Ui, game: &Game, side_by_side: &SideBySide) {
    let text = match game.view {
        View::Compare if side_by_side.own_loop => "Each cart has its own agent. One runs on a physics engine, the other on a model learned from it.".into(),
        View::Compare => "Both carts get the same pushes. One runs on a physics engine, the other on a model learned from it. Space swaps them.".into(),
        View::SwingUp => "A planner swings the pole up by imagining futures on the model. Knock it down with Z or X.".into(),
        view => {
            let (count, what) = (game.population(), if view == View::Crowd { "cart-poles" } else { "ropes in the wind" });
            format!("{count} {what}: {} on Rapier, {} on the surrogate. Space swaps them all.", count.saturating_sub(game.on_surrogate), game.on_surrogate)
        }
    };
    ui.label(RichText::new(text).size(15.0));
}

fn build_table(ui: &mut Ui, report: &PropReport) {
    const TITLES: [&str; 6] = ["Build", "Promise", "Props", "Swapped", "Saves a tick", "The others are"];
    // Told their number, a grid gives its last column all the width that is left.
    egui::Grid::new("builds").num_columns(TITLES.len()).spacing([14.0, 1.0]).show(ui, |ui| {
        TITLES.into_iter().for_each(|title| _ = ui.weak(title));
        ui.end_row();
        for build in &report.builds {
            ui.label(format!("{}, {} links", build.name, build.bodies));
            ui.label(if build.is_decorative { "decorative" } else { "within" });
            ui.label(build.props.to_string());
            ui.label(format!("{:.0} %", 100.0 * build.share_swapped));
            ui.label(format!("{:.2} ms", 1e3 * build.seconds_saved));
            ui.add(egui::Label::new(&build.commonest_reason).wrap());
            ui.end_row();
        }
    });
}

fn level_caption(ui: &mut Ui, game: &Game, bakery: &Bakery) {
    ui.horizontal(|ui| {
        let on_rapier = game.population().saturating_sub(game.on_surrogate);
        for (backend, text) in [
            (Backend::Surrogate, format!("{} props on the surrogate", game.on_surrogate)),
            (Backend::Physics, format!("{on_rapier} on Rapier")),
        ] {
            ui.add_sized(
                [190.0, 20.0],
                egui::Label::new(RichText::new(text).size(15.0).color(theme::colour_of(backend))),
            );
        }
        if game.backend == Backend::Physics {
            ui.label(RichText::new("The plugin is off. Space turns it on.").size(15.0));
        } else if bakery.is_busy() {
            ui.add(
                egui::ProgressBar::new(bakery.progress())
                    .desired_width(260.0)
                    .text("Baking the props' models"),
            );
        } else {
            ui.label(
                RichText::new(
                    "Foliage parts on the surrogate. The bridge and the lanterns wake when you touch them.",
                )
                .size(15.0),
            );
        }
    });
}

fn label_lanes(
    painter: &egui::Painter,
    stage: &Stage,
    game: &Game,
    side_by_side: &SideBySide,
    backends: &Backends,
) {
    let (Ok((status, swapped)), Ok(ghost_swapped)) = (backends.driver.single(), backends.ghost.single())
    else {
        return;
    };
    let source = if side_by_side.player_drives { "steered by you" } else { "steered by the agent" };
    let role = match (game.backend, swapped) {
        (Backend::Surrogate, false) => format!("took over: {}", status.reason()),
        _ => format!("drives, {source}"),
    };
    let ghost_role = if side_by_side.own_loop {
        "has its own agent".into()
    } else {
        format!("ghost, set back every {} steps", side_by_side.resync_every)
    };
    for (lane, (backend, role)) in
        [(backend_of(swapped), role), (backend_of(ghost_swapped), ghost_role)].into_iter().enumerate()
    {
        let baseline =
            stage.to_screen(Vec2::Y * (lane_height(game, lane) + game.cart_task.pole_length)).y - 5.0;
        let time = format!("{} a step", theme::duration_text(backends.step_microseconds(backend)));
        let words = [
            (14.0, theme::name_of(backend), 20.0, theme::colour_of(backend)),
            (116.0, &time, 15.0, theme::TEXT),
            (232.0, &role, 15.0, theme::FAINT),
        ];
        for (left, text, size, colour) in words {
            painter.text(
                egui::pos2(stage.screen.min.x + left, baseline),
                Align2::LEFT_BOTTOM,
                text,
                FontId::proportional(size),
                colour,
            );
        }
    }
}
