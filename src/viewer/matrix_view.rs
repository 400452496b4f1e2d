//! K as a heat map ordered by its clusters, beside K'.

use std::sync::Arc;

use bevy_egui::egui::{self, ColorImage, RichText, TextureHandle, TextureOptions, Ui};

use super::jobs::{BackgroundJobs, ModelSummary};
use crate::koopman::compress::heat_map::{DECADES, HeatMap, colour};

/// K, K' and the colour scale, kept until the model changes.
#[derive(Default)]
pub struct Pictures(Option<(Arc<ModelSummary>, [TextureHandle; 3])>);

pub fn show(ui: &mut Ui, jobs: &BackgroundJobs, pictures: &mut Pictures) {
    let text = "The Koopman matrix K turns this step's terms into the next step's. Here similar rows and columns lie together. \
                K' keeps one mean for each block; the sliders choose how many.";
    ui.label(RichText::new(text).size(15.0));
    let Some(summary) = &jobs.results.summary else {
        ui.weak("The model is not ready yet.");
        return;
    };
    let (_, [whole, clustered, scale]) = match &mut pictures.0 {
        Some(known) if Arc::ptr_eq(&known.0, summary) => known,
        slot => {
            let scale = HeatMap {
                width: 32,
                height: 1,
                pixels: (0..32).map(|step| colour(f64::from(step) / 31.0)).collect(),
            };
            let upload = |map: &HeatMap| {
                ui.ctx().load_texture(
                    "heat map",
                    ColorImage::from_rgb([map.width, map.height], map.pixels.as_flattened()),
                    TextureOptions::NEAREST,
                )
            };
            slot.insert((summary.clone(), [&summary.maps[0], &summary.maps[1], &scale].map(upload)))
        }
    };
    ui.add_space(10.0);
    let side = (ui.available_width() / 2.0 - 12.0).min(ui.available_height() - 80.0).max(16.0);
    ui.horizontal_top(|ui| {
        ui.spacing_mut().item_spacing.x = 20.0;
        for (name, texture) in [("K", &*whole), ("K'", &*clustered)] {
            ui.vertical(|ui| {
                let [columns, rows] = texture.size();
                ui.label(
                    RichText::new(format!("{name} for a push to the left: {rows} × {columns}"))
                        .size(15.0)
                        .strong(),
                );
                // Both share one scale, so that the saving can be seen.
                ui.image((texture.id(), texture.size_vec2() * side / whole.size_vec2().x));
            });
        }
    });
    ui.add_space(10.0);
    ui.horizontal(|ui| {
        ui.weak(format!("Magnitude, log scale:  1e-{DECADES}"));
        ui.image((scale.id(), egui::vec2(220.0, 12.0)));
        ui.weak("1");
    });
}
