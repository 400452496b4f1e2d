//! The live plots.

use std::collections::VecDeque;

use bevy_egui::egui::{RichText, Sense, Ui};
use egui_plot::{GridMark, Line, LineStyle, Plot, Points};

use super::game::{Game, HISTORY};
use super::side_by_side::{Moment, SideBySide};
use super::swing_up::SwingUp;
use super::theme;
use crate::base::simd::wrap;
use crate::envs::CartPole;
use crate::experiment::planner::PlannerBench;
use crate::surrogate::Backend;

/// A plot that is only looked at.
fn still<'a>(name: &'a str, x_label: &str) -> Plot<'a> {
    let plot = Plot::new(name)
        .allow_drag(false)
        .allow_zoom(false)
        .allow_scroll(false)
        .allow_boxed_zoom(false)
        .allow_axis_zoom_drag(false);
    plot.show_x(false)
        .show_y(false)
        .show_crosshair(false)
        .grid_color(theme::LINE)
        .x_axis_label(x_label)
        .y_axis_min_width(34.0)
}

/// The last `HISTORY` ticks, with now at zero.
fn recent<'a>(name: &'a str, game: &Game) -> Plot<'a> {
    let span = HISTORY as f64 * game.pace().0;
    let plot = still(name, "simulated time (s)").default_x_bounds(-1.04 * span, 0.04 * span);
    plot.x_grid_spacer(move |_| marks([-span, -span / 2.0, 0.0], span))
        .x_axis_formatter(|mark, _| format!("{}", (mark.value * 10.0).round() / 10.0))
}

/// Marks that are always labelled, which egui's own are not on a plot this low.
fn marks(values: impl IntoIterator<Item = f64>, step_size: f64) -> Vec<GridMark> {
    values.into_iter().map(|value| GridMark { value, step_size }).collect()
}

/// The points of a [`recent`] plot, from a history that ends now.
fn series<T>(history: &VecDeque<T>, game: &Game, value: impl Fn(&T) -> f32) -> Vec<[f64; 2]> {
    let point = |(age, moment)| [-(age as f64) * game.pace().0, value(moment).into()];
    history.iter().rev().enumerate().map(point).collect()
}

/// Recent values on a log scale, with a mark at each of these powers of ten. Smaller ones are drawn at the lowest.
fn logarithmic<const N: usize>(
    ui: &mut Ui,
    title: &str,
    game: &Game,
    powers: [f64; N],
    mut points: Vec<[f64; 2]>,
) {
    let (lowest, span) = (powers[0], powers[N - 1] - powers[0]);
    points.iter_mut().for_each(|[_, value]| *value = value.log10().max(lowest));
    ui.label(title);
    recent(title, game)
        .default_y_bounds(lowest - 0.12 * span, lowest + 1.12 * span)
        .y_grid_spacer(move |_| marks(powers, span))
        .y_axis_formatter(|mark, _| format!("1e{}", mark.value))
        .reset()
        .show(ui, |plot| plot.line(Line::new(title, points).color(theme::TEXT)));
}

pub fn comparison(ui: &mut Ui, side_by_side: &SideBySide, game: &Game) {
    let series = |value: &dyn Fn(&Moment) -> f32| series(&side_by_side.history, game, value);
    let pair = |ui: &mut Ui, title: &str, least_reach: f64, value: fn(&CartPole) -> f32| {
        let reach = side_by_side
            .history
            .iter()
            .map(|moment| f64::from(value(&moment.rapier).abs()))
            .fold(least_reach, f64::max);
        let reach = least_reach * (reach / least_reach).log2().ceil().exp2();
        ui.label(title);
        let plot = recent(title, game).default_y_bounds(-1.25 * reach, 1.25 * reach).reset();
        plot.y_grid_spacer(move |_| marks([-reach, 0.0, reach], 2.0 * reach))
            .y_axis_formatter(|mark, _| mark.value.to_string())
            .show(ui, |plot| {
                plot.line(
                    Line::new("Rapier", series(&|moment| value(&moment.rapier)))
                        .color(theme::RAPIER)
                        .width(5.0_f32),
                );
                plot.line(
                    Line::new("Surrogate", series(&|moment| value(&moment.surrogate)))
                        .color(theme::SURROGATE)
                        .width(2.5_f32)
                        .style(LineStyle::Dashed { length: 9.0 }),
                );
            });
    };
    ui.columns_const(|[first, second, third]| {
        pair(first, "Cart position x (m)", 0.25, |cart| cart.x);
        pair(second, "Pole angle θ (degrees)", 2.5, |cart| cart.theta.to_degrees());
        let errors = series(&|moment| wrap(moment.rapier.theta - moment.surrogate.theta).abs());
        logarithmic(third, "Error in θ (rad, log scale)", game, [-9.0, -6.0, -3.0, 0.0], errors);
    });
}

pub fn swing_up(ui: &mut Ui, swing: &SwingUp, bench: Option<PlannerBench>, game: &Game) {
    ui.columns_const(|[first, second]| {
        first.label("The pole's lean (degrees)");
        let lean = series(&swing.history, game, |(cart, _)| cart.theta.abs().to_degrees());
        let plot = recent("lean", game)
            .default_y_bounds(-20.0, 200.0)
            .y_grid_spacer(|_| marks([0.0, 90.0, 180.0], 180.0));
        plot.show(first, |plot| {
            plot.line(Line::new("lean", lean).color(theme::colour_of(game.majority())).width(2.0_f32))
        });

        second.label(
            bench.map_or("One decision".into(), |bench| {
                format!("One decision: {} imagined steps", bench.steps)
            }),
        );
        let (ours, theirs) = (swing.typical_decision_us(), bench.map(|bench| bench.physics_us));
        let longest = ours.into_iter().chain(theirs).fold(1.0, f64::max);
        for (backend, time, verb) in
            [(Backend::Surrogate, ours, "takes"), (Backend::Physics, theirs, "would take")]
        {
            let text =
                time.map_or("being timed".into(), |time| format!("{verb} {}", theme::duration_text(time)));
            let colour = theme::colour_of(backend);
            second
                .label(RichText::new(format!("{} {text}", theme::name_of(backend))).size(16.0).color(colour));
            let (bar, _) =
                second.allocate_exact_size([second.available_width(), 12.0].into(), Sense::hover());
            let length = bar.width() * (time.unwrap_or(0.0) / longest) as f32;
            second.painter().rect_filled(bar.with_max_x(bar.min.x + length.max(2.0)), 2.0, colour);
        }
        if let Some((ours, theirs)) = ours.zip(theirs) {
            second.label(RichText::new(format!("{:.0}× cheaper", theirs / ours)).size(16.0).strong());
        }
    });
}

pub fn tick_times(ui: &mut Ui, game: &Game) {
    ui.horizontal_wrapped(|ui| {
        ui.label("Simulation time per tick (ms)");
        for (backend, time) in [Backend::Physics, Backend::Surrogate].into_iter().zip(game.typical_times) {
            let time = time.map_or("press Space".into(), theme::duration_text);
            ui.label(
                RichText::new(format!("   {}: {time}", theme::name_of(backend)))
                    .size(16.0)
                    .color(theme::colour_of(backend)),
            );
        }
        if let [Some(physics), Some(surrogate)] = game.typical_times {
            let digits = usize::from(physics < 10.0 * surrogate);
            ui.label(
                RichText::new(format!("   {:.digits$}× the speed", physics / surrogate)).size(16.0).strong(),
            );
        }
    });
    let top = (1.6e-3 * game.typical_times.into_iter().flatten().fold(1.0, f64::max)).log2().ceil().exp2();
    let plot = recent("ticks", game).default_y_bounds(-0.08 * top, 1.12 * top).reset();
    plot.y_grid_spacer(move |_| marks([0.0, top / 2.0, top], top))
        .y_axis_formatter(|mark, _| mark.value.to_string())
        .show(ui, |plot| {
            for backend in [Backend::Physics, Backend::Surrogate] {
                let ticks = game.tick_times.iter().rev().enumerate().filter(|(_, tick)| tick.1 == backend);
                let points: Vec<[f64; 2]> = ticks
                    .map(|(age, tick)| [-(age as f64) * game.pace().0, (tick.0 / 1e3).min(1.1 * top)])
                    .collect();
                plot.points(
                    Points::new(theme::name_of(backend), points)
                        .stems(0.0_f32)
                        .radius(1.2_f32)
                        .color(theme::colour_of(backend)),
                );
            }
        });
}

/// Each entry is how far a ghost was off, and the reward.
pub fn gap_and_reward(ui: &mut Ui, game: &Game, history: &VecDeque<[f32; 2]>, has_ghost: bool) {
    ui.columns_const(|[first, second]| {
        let gaps = if has_ghost { series(history, game, |[gap, _]| *gap) } else { Vec::new() };
        logarithmic(
            first,
            "The gap between Rapier and the surrogate (m, log scale)",
            game,
            [-6.0, -3.0, 0.0],
            gaps,
        );
        second.label("The reward of each step");
        let rewards = series(history, game, |[_, reward]| *reward);
        let range = [f64::min, f64::max].map(|pick| rewards.iter().map(|point| point[1]).fold(0.0, pick));
        between(recent("reward", game), range)
            .show(second, |plot| plot.line(Line::new("reward", rewards).color(theme::GOAL)));
    });
}

/// Gives a plot a y axis with a round mark at or beyond each end of the range.
fn between(plot: Plot<'_>, range: [f64; 2]) -> Plot<'_> {
    let [low, high] = if range[0] < range[1] { range } else { [0.0, 1.0] };
    let unit = 10f64.powf((high - low).log10().floor());
    let ends = [(low / unit).floor() * unit, (high / unit).ceil() * unit];
    let span = ends[1] - ends[0];
    let decimals = (-unit.log10()).round().max(0.0) as usize;
    plot.default_y_bounds(ends[0] - 0.15 * span, ends[1] + 0.2 * span)
        .y_grid_spacer(move |_| marks(ends, span))
        .y_axis_formatter(move |mark, _| format!("{:.decimals$}", mark.value + 0.0))
        .reset()
}

pub fn learning_curve(ui: &mut Ui, curve: &[(u64, f64)], returns: [f64; 2]) {
    ui.label("Mean return while training");
    let points: Vec<[f64; 2]> =
        curve.iter().map(|&(steps, mean_return)| [steps as f64 / 1e3, mean_return]).collect();
    let end = 100.0 * (points.last().map_or(0.0, |point| point[0]) / 100.0).max(1.0).log2().ceil().exp2();
    let plot = still("learning", "thousand steps")
        .height(110.0)
        .default_x_bounds(-0.03 * end, 1.1 * end)
        .x_grid_spacer(move |_| marks([0.0, end / 2.0, end], end));
    between(plot, returns).show(ui, |plot| {
        plot.line(Line::new("return", points.clone()).color(theme::TEXT));
        plot.points(Points::new("checks", points).color(theme::TEXT).radius(2.5_f32));
    });
}
