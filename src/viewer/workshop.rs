//! The view of any described task: it is baked and trained, and then driven on both backends.

mod crowd;
mod lesson;
mod pair;
pub mod panels;

use bevy::prelude::*;

use super::game::{Enter, Game, View};
use crate::experiment::Scene;
use crate::prelude::*;
use crowd::Crowd;
use lesson::Lesson;
pub use pair::KEYED_ACTUATORS;
use pair::Pair;

#[derive(Resource, Default)]
pub struct Workshop {
    /// `None` until the view is first opened.
    pub open: Option<OpenTask>,
    /// For each pair of keys: −1, 0 or 1.
    pub keys: [f32; KEYED_ACTUATORS],
    pub player_drives: bool,
}

pub struct OpenTask {
    scene: Scene,
    pub lesson: Lesson,
    pub pair: Pair,
    /// While it is shown, in the pair's place.
    pub crowd: Option<Crowd>,
}

impl Workshop {
    pub fn is_training(&self) -> bool {
        self.open.as_ref().is_some_and(|open| open.lesson.runner.progress().is_some())
    }
}

pub fn plugin(app: &mut App) {
    let is_shown = |game: Res<Game>| game.spawned == Some(View::Tasks);
    app.init_resource::<Workshop>()
        .add_observer(open)
        .add_systems(Update, finish_lesson)
        .add_systems(FixedUpdate, tick.in_set(KoopmanSystems::Physics).run_if(is_shown));
}

/// A task that is open already keeps what it has learned.
fn open(enter: On<Enter>, mut workshop: ResMut<Workshop>, mut game: ResMut<Game>) {
    if enter.0 != View::Tasks {
        return;
    }
    let scene = game.described.clone();
    let lesson = match workshop.open.take().filter(|open| open.scene == scene) {
        Some(open) => open.lesson,
        None => Lesson::begin(&scene, game.seed),
    };
    workshop.player_drives = false;
    game.backend = Backend::Physics;
    match Pair::new(&scene, &lesson.learned.backing, game.seed.wrapping_add(game.starts)) {
        Ok(pair) => workshop.open = Some(OpenTask { scene, lesson, pair, crowd: None }),
        Err(error) => game.mistake = Some(error.to_string()),
    }
}

fn finish_lesson(mut workshop: ResMut<Workshop>, mut game: ResMut<Game>) {
    let Some(OpenTask { lesson, pair, .. }) = &mut workshop.open else { return };
    if lesson.has_just_ended()
        && let Err(error) = pair.take_surrogate(&lesson.learned.backing)
    {
        game.mistake = Some(error.to_string());
    }
}

fn tick(workshop: ResMut<Workshop>, mut game: ResMut<Game>) {
    let Workshop { open: Some(open), keys, player_drives } = workshop.into_inner() else { return };
    let outcome = match (&mut open.crowd, game.shows_crowd) {
        (Some(crowd), true) => crowd.tick(),
        (None, true) => Crowd::new(&open.scene, game.seed).map(|crowd| open.crowd = Some(crowd)),
        (crowd, false) => {
            *crowd = None;
            open.pair.tick(game.backend, open.lesson.learned.policy.as_ref(), player_drives.then_some(*keys))
        }
    };
    if let Err(error) = outcome {
        game.shows_crowd = false;
        game.mistake = Some(error.to_string());
        game.paused = true;
    }
}
