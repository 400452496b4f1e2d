//! The game behind `koopman play`.

mod capture;
mod crowd;
mod focus;
mod game;
mod input;
mod interface;
mod jobs;
mod level;
mod matrix_view;
mod plots;
mod reload;
mod runner;
mod side_by_side;
mod side_panel;
mod stage;
mod swing_up;
mod theme;
mod workshop;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;

use bevy::log::{Level, LogPlugin};
use bevy::prelude::*;
use bevy::window::WindowResizeConstraints;
use bevy_egui::EguiPlugin;
pub(crate) use game::View;

use crate::base::{Error, Result};
use crate::experiment::Scene;

const HEADLESS_HINT: &str = "`koopman run --out out` does the whole job without a window";

/// Opens the window, and returns when it closes. `source` is the scene's file, or its built-in name.
pub(crate) fn play(
    scene: Scene,
    source: Option<PathBuf>,
    seed: u64,
    (view, shows_crowd): (Option<View>, bool),
    screenshot: Option<PathBuf>,
    status: Option<PathBuf>,
) -> Result<()> {
    if cfg!(all(unix, not(target_vendor = "apple")))
        && std::env::var_os("DISPLAY").is_none_or(|display| display.is_empty())
    {
        return Err(Error::Invalid(format!("there is no display to open the game on; {HEADLESS_HINT}")));
    }
    let file = source.map(reload::SceneFile::watch);
    let mut game = game::Game::new(seed)?;
    game.take_scene(file.as_ref().map(reload::SceneFile::name).unwrap_or_default(), scene);
    game.view = view.unwrap_or(game.view);
    game.shows_crowd = shows_crowd;
    let jobs = jobs::BackgroundJobs::new(&game)?;
    let capture = capture::Capture::new(screenshot, status);
    let failure = capture.failure.clone();

    // Bevy panics if the display or the graphics driver cannot be had. Until start-up is over,
    // that becomes one line.
    let usual_hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(|_| {}));
    let mut usual_hook = Some(usual_hook);
    let restore_hook = move || usual_hook.take().map_or((), std::panic::set_hook);
    let exit = catch_unwind(AssertUnwindSafe(|| {
        let mut app = App::new();
        if let Some(file) = file {
            app.insert_resource(file);
        }
        app.add_plugins((bevy_plugins(), EguiPlugin::default()))
            .insert_resource(game)
            .insert_resource(jobs)
            .insert_resource(capture)
            .add_plugins((
                game::plugin,
                side_by_side::plugin,
                crowd::plugin,
                jobs::plugin,
                swing_up::plugin,
                level::plugin,
                workshop::plugin,
                reload::plugin,
                input::plugin,
                stage::plugin,
                interface::plugin,
                capture::plugin,
            ))
            .add_systems(Startup, restore_hook)
            .run()
    }));
    match (exit, failure.get()) {
        (Ok(AppExit::Success), None) => Ok(()),
        (Ok(_), problem) => Err(Error::Invalid(problem.map_or("the game was stopped".into(), String::clone))),
        (Err(panic), _) => Err(failure_to_open(&*panic)),
    }
}

fn failure_to_open(panic: &dyn std::any::Any) -> Error {
    let cause = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
    let cause = cause.and_then(|cause| cause.split([':', '!', '\n']).next()).unwrap_or("unknown cause");
    Error::Invalid(format!(
        "the game cannot use the display or its graphics driver ({cause}); {HEADLESS_HINT}"
    ))
}

fn bevy_plugins() -> impl PluginGroup {
    let resize_constraints = WindowResizeConstraints { min_width: 980.0, min_height: 600.0, ..default() };
    let window = Window {
        title: "bevy_koopman".into(),
        resolution: (1280, 720).into(),
        resize_constraints,
        ..default()
    };
    let log = LogPlugin { level: Level::ERROR, filter: "bevy_koopman=warn".into(), ..default() };
    // The renderer waits for shaders that compile on this pool, so a long job must not fill it.
    let mut task_pool_options = TaskPoolOptions::default();
    task_pool_options.async_compute.min_threads = 2;
    DefaultPlugins
        .set(WindowPlugin { primary_window: Some(window), ..default() })
        .set(log)
        .set(TaskPoolPlugin { task_pool_options })
}
