//! The game's colours. Blue and orange are Okabe and Ito's, which colour-blind players tell apart;
//! wherever they appear, a word says the same.

use bevy::color::Color;
use bevy_egui::egui::{self, Color32};

use crate::surrogate::Backend;

pub const STAGE: Color32 = Color32::from_rgb(16, 20, 28);
pub const PANEL: Color32 = Color32::from_rgb(25, 31, 42);
pub const LINE: Color32 = Color32::from_rgb(62, 73, 92);
pub const TEXT: Color32 = Color32::from_rgb(226, 231, 240);
pub const FAINT: Color32 = Color32::from_rgb(156, 167, 186);
pub const RAPIER: Color32 = Color32::from_rgb(86, 180, 233);
pub const SURROGATE: Color32 = Color32::from_rgb(230, 159, 0);
pub const GOAL: Color32 = Color32::from_rgb(0, 190, 140);
pub const FLAME: Color32 = Color32::from_rgb(240, 228, 66);
pub const MISTAKE: Color32 = Color32::from_rgb(110, 36, 30);

pub fn heading(ui: &mut egui::Ui, text: &str) {
    ui.label(egui::RichText::new(text).size(15.0).strong());
}

pub fn colour_of(backend: Backend) -> Color32 {
    match backend {
        Backend::Physics => RAPIER,
        Backend::Surrogate => SURROGATE,
    }
}

pub fn name_of(backend: Backend) -> &'static str {
    match backend {
        Backend::Physics => "Rapier",
        Backend::Surrogate => "Surrogate",
    }
}

pub fn for_bevy(colour: Color32) -> Color {
    Color::srgb_u8(colour.r(), colour.g(), colour.b())
}

pub fn apply(context: &egui::Context) {
    context.set_theme(egui::Theme::Dark);
    context.global_style_mut(|style| {
        let visuals = &mut style.visuals;
        (visuals.panel_fill, visuals.extreme_bg_color) = (PANEL, STAGE);
        visuals.weak_text_color = Some(FAINT);
        visuals.selection.bg_fill = Color32::from_rgb(78, 94, 124);
        visuals.selection.stroke.color = Color32::WHITE;
        visuals.widgets.noninteractive.fg_stroke.color = TEXT;
        visuals.widgets.noninteractive.bg_stroke.color = LINE;
        visuals.widgets.inactive.fg_stroke.color = TEXT;
        visuals.widgets.inactive.weak_bg_fill = Color32::from_rgb(45, 55, 73);
        visuals.widgets.inactive.bg_fill = LINE;
        style.spacing.button_padding = egui::vec2(8.0, 3.0);
        style.spacing.item_spacing = egui::vec2(8.0, 5.0);
        style.interaction.selectable_labels = false;
    });
}

/// A time in microseconds, in the unit that suits it.
pub fn duration_text(microseconds: f64) -> String {
    match microseconds {
        time if time >= 1_000.0 => format!("{:.1} ms", time / 1_000.0),
        time if time >= 100.0 => format!("{time:.0} µs"),
        time if time >= 1.0 => format!("{time:.1} µs"),
        time => format!("{:.1} ns", time * 1_000.0),
    }
}
