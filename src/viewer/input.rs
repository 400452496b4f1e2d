//! The keyboard.

use bevy::prelude::*;
use bevy_egui::input::egui_wants_any_keyboard_input;

use super::duel::Duel;
use super::game::{Game, View};

/// Each key, what it does, and whether it is for the comparison alone.
pub const KEYS: [(&str, &str, bool); 9] = [
    ("Space", "swap", false),
    ("Left/Right", "take over", true),
    ("A", "agent", true),
    ("Z/X", "shove", true),
    ("M", "mode", true),
    ("P", "pause", false),
    ("N", "step", false),
    ("Up/Down", "speed", false),
    ("R", "reset", false),
];

pub fn plugin(app: &mut App) {
    // Before the fixed loop, so that a key acts in the frame that it arrives in.
    app.add_systems(
        RunFixedMainLoop,
        read_keys
            .run_if(not(egui_wants_any_keyboard_input))
            .in_set(RunFixedMainLoopSystems::BeforeFixedMainLoop),
    );
}

fn read_keys(
    keys: Res<ButtonInput<KeyCode>>,
    mut game: ResMut<Game>,
    mut duel: ResMut<Duel>,
    mut fixed: ResMut<Time<Fixed>>,
) {
    for key in keys.get_just_pressed() {
        match key {
            KeyCode::Space => game.swap(),
            KeyCode::KeyA => duel.player_drives = false,
            KeyCode::KeyZ => duel.shove = -1.0,
            KeyCode::KeyX => duel.shove = 1.0,
            KeyCode::KeyM => duel.own_loop = !duel.own_loop,
            KeyCode::KeyP => game.paused = !game.paused,
            KeyCode::KeyN => {
                game.paused = true;
                let step = fixed.timestep();
                fixed.accumulate_overstep(step);
            }
            KeyCode::ArrowUp => game.speed = (game.speed * 2.0).min(8.0),
            KeyCode::ArrowDown => game.speed = (game.speed / 2.0).max(0.125),
            KeyCode::KeyR => game.spawned = None,
            KeyCode::Digit1 => game.view = View::Compare,
            KeyCode::Digit2 => game.view = View::Crowd,
            KeyCode::Digit3 => game.view = View::Ropes,
            KeyCode::Digit4 => game.view = View::Matrix,
            _ => {}
        }
    }
    let down = |key: KeyCode| keys.pressed(key) || keys.just_pressed(key);
    let (left, right) = (down(KeyCode::ArrowLeft), down(KeyCode::ArrowRight));
    duel.push = (left != right).then_some(u8::from(right));
    duel.player_drives |= (left || right) && game.view == View::Compare;
}
