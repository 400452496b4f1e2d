//! What scripts and tests can get out of a running game: a picture, and its state as JSON.

use std::io::{self, Cursor};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use bevy::image::ImageFormat;
use bevy::prelude::*;
use bevy::render::view::screenshot::{Screenshot, ScreenshotCaptured};
use serde_json::json;

use super::game::{Game, View};
use super::interface::Backends;
use super::jobs::BackgroundJobs;
use super::level::{Ball, Hero};
use super::side_by_side::{Driver, SideBySide};
use super::stage::Figure;
use super::swing_up::{SwingUp, Swinger};
use super::theme;
use super::workshop::Workshop;
use crate::base::{Result, files};
use crate::envs::CartPole;
use crate::props::Bakery;

const SCREENSHOT_AFTER_SECONDS: f32 = 5.0;
/// Shaders compile during the first frames, however long those take.
const SCREENSHOT_AFTER_FRAMES: u32 = 20;
const LONGEST_WAIT_FOR_BAKING: f32 = 300.0;
const STATUS_EVERY_SECONDS: f32 = 0.1;

#[derive(Resource)]
pub struct Capture {
    screenshot: Option<PathBuf>,
    status: Option<PathBuf>,
    /// Outlives the app, so that the command can report it.
    pub failure: Arc<OnceLock<String>>,
}

impl Capture {
    pub fn new(screenshot: Option<PathBuf>, status: Option<PathBuf>) -> Self {
        Self { screenshot, status, failure: default() }
    }
}

pub fn plugin(app: &mut App) {
    app.add_systems(Last, (take_screenshot, write_status));
}

fn take_screenshot(
    mut commands: Commands,
    mut capture: ResMut<Capture>,
    (time, bakery): (Res<Time<Real>>, Res<Bakery>),
    workshop: Res<Workshop>,
    mut baked_at: Local<f32>,
    mut frames: Local<u32>,
) {
    *frames = frames.saturating_add(1);
    if (bakery.is_busy() || workshop.is_training()) && time.elapsed_secs() < LONGEST_WAIT_FOR_BAKING {
        *baked_at = time.elapsed_secs();
    }
    let due = time.elapsed_secs() > *baked_at + SCREENSHOT_AFTER_SECONDS && *frames > SCREENSHOT_AFTER_FRAMES;
    if let Some(path) = capture.screenshot.take_if(|_| due) {
        let save = move |captured: On<ScreenshotCaptured>,
                         capture: Res<Capture>,
                         mut exit: MessageWriter<AppExit>| {
            if let Err(error) = save_png(&path, &captured.image) {
                capture.failure.get_or_init(|| error.to_string());
            }
            exit.write(AppExit::Success);
        };
        commands.spawn(Screenshot::primary_window()).observe(save);
    }
}

fn save_png(path: &Path, image: &Image) -> Result<()> {
    files::save(path, |file| {
        let picture = image.clone().try_into_dynamic().map_err(io::Error::other)?.to_rgb8();
        let format = ImageFormat::Png.as_image_crate_format().ok_or(io::ErrorKind::Unsupported)?;
        let mut png = Cursor::new(Vec::new());
        picture.write_to(&mut png, format).map_err(io::Error::other)?;
        file.write_all(png.get_ref())
    })
}

#[expect(clippy::too_many_arguments, reason = "a Bevy system's parameters")]
fn write_status(
    mut capture: ResMut<Capture>,
    time: Res<Time<Real>>,
    (game, side_by_side, jobs, swing, bakery): (
        Res<Game>,
        Res<SideBySide>,
        Res<BackgroundJobs>,
        Res<SwingUp>,
        Res<Bakery>,
    ),
    backends: Backends,
    workshop: Res<Workshop>,
    (driver, hero, balls): (
        Query<&CartPole, Or<(With<Driver>, With<Swinger>)>>,
        Query<&Transform, With<Hero>>,
        Query<&Ball>,
    ),
    figures: Query<&ViewVisibility, With<Figure>>,
    mut written_at: Local<f32>,
) {
    let Some(path) =
        capture.status.as_ref().filter(|_| time.elapsed_secs() > *written_at + STATUS_EVERY_SECONDS)
    else {
        return;
    };
    *written_at = time.elapsed_secs();
    let task = workshop.open.as_ref().filter(|_| game.view == View::Tasks).map(|open| {
        let column = open.pair.column(open.pair.driver);
        let rules = &open.pair.rules;
        let names = rules.signature.state().iter().chain(rules.signature.input_columns()).zip(0..);
        let named = names.chain(rules.drawn.iter().map(|drawn| (&drawn.name, drawn.row)));
        json!({
            "name": game.described_name,
            "values": named.map(|(name, row)| (name.clone(), column[row].into())).collect::<serde_json::Map<_, _>>(),
            "checks": open.lesson.runner.news().curve.len(),
            "gap": open.pair.history.back().filter(|_| open.pair.has_ghost()).map(|[gap, _]| gap),
            "last_return": open.pair.last_return,
            "crowd_return": open.crowd.as_ref().and_then(|crowd| crowd.mean_return()),
        })
    });
    let is_played = if task.is_some() { workshop.player_drives } else { side_by_side.player_drives };
    let status = json!({
        "view": game.spawned,
        "driver": theme::name_of(backends.driving(&game, &workshop)).to_lowercase(),
        "pilot": if is_played { "player" } else { "agent" },
        "paused": game.paused,
        "speed": game.speed,
        "ticks": game.ticks,
        "starts": game.starts,
        "cart": driver.single().ok().map(|cart| [cart.x, cart.theta, cart.x_dot, cart.theta_dot]),
        "on_surrogate": game.on_surrogate,
        "sprites_drawn": figures.iter().filter(|visibility| visibility.get()).count(),
        "physics_tick_us": game.typical_times[0],
        "surrogate_tick_us": game.typical_times[1],
        "terms": jobs.results.summary.as_ref().map(|summary| summary.model.terms()),
        "busy": jobs.runner.progress().is_some() || workshop.is_training(),
        "decision_us": swing.typical_decision_us(),
        "rapier_decision_us": jobs.results.planner_bench.map(|bench| bench.physics_us),
        "population": game.population(),
        "baking": bakery.is_busy().then(|| bakery.progress()),
        "hero": hero.single().ok().map(|pose| pose.translation.xy().to_array()),
        "balls": balls.iter().len(),
        "message": jobs.message,
        "task": task,
        "mistake": game.mistake,
    });
    if let Err(error) = files::save(path, |file| writeln!(file, "{status:#}")) {
        capture.failure.get_or_init(|| error.to_string());
        capture.status = None;
    }
}
