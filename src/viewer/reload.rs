//! Reads the scene file again whenever it changes.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use bevy::prelude::*;
use bevy::time::common_conditions::on_real_timer;

use super::game::Game;
use super::jobs::BackgroundJobs;
use crate::experiment::Scene;
use crate::surrogate::KoopmanModel;

const BETWEEN_LOOKS: Duration = Duration::from_millis(250);

#[derive(Resource)]
pub struct SceneFile {
    path: PathBuf,
    /// When it was last written, and its length.
    stamp: Option<(SystemTime, u64)>,
}

impl SceneFile {
    pub fn watch(path: PathBuf) -> Self {
        let mut file = Self { path, stamp: None };
        file.has_changed();
        file
    }

    pub fn name(&self) -> String {
        self.path.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    fn has_changed(&mut self) -> bool {
        let stamp = self.path.metadata().and_then(|file| Ok((file.modified()?, file.len()))).ok();
        std::mem::replace(&mut self.stamp, stamp) != stamp
    }
}

pub fn plugin(app: &mut App) {
    app.add_systems(Update, reload.run_if(on_real_timer(BETWEEN_LOOKS)));
}

/// A file with a mistake leaves the last good scene running.
fn reload(
    If(mut file): If<ResMut<SceneFile>>,
    mut game: ResMut<Game>,
    mut jobs: ResMut<BackgroundJobs>,
    mut models: ResMut<Assets<KoopmanModel>>,
) {
    if !file.has_changed() {
        return;
    }
    let outcome = Scene::load(&file.path).and_then(|scene| {
        let is_described = scene.described().is_some();
        game.take_scene(file.name(), scene);
        if is_described { Ok(()) } else { jobs.start_over(&game, &mut models) }
    });
    game.mistake = outcome.err().map(|error| error.to_string());
}
