//! The keyboard.

use bevy::prelude::*;
use bevy_egui::input::egui_wants_any_keyboard_input;

use super::game::{Game, View};
use super::level::Controls;
use super::side_by_side::SideBySide;
use super::workshop::{KEYED_ACTUATORS, Workshop};

/// The keys that take each actuator of a described task to its low end and to its high end.
const ACTUATOR_KEYS: [[KeyCode; 2]; KEYED_ACTUATORS] = [
    [KeyCode::ArrowLeft, KeyCode::ArrowRight],
    [KeyCode::ArrowDown, KeyCode::ArrowUp],
    [KeyCode::KeyZ, KeyCode::KeyX],
    [KeyCode::KeyC, KeyCode::KeyV],
];

/// A view's own keys, and then those of all that move, with what each does.
pub fn keys_of(view: View) -> Vec<(&'static str, &'static str)> {
    let own: &[_] = match view {
        View::Compare => {
            &[("Space", "swap"), ("Left/Right", "take over"), ("A", "agent"), ("Z/X", "shove"), ("M", "mode")]
        }
        View::SwingUp => &[("Z/X", "knock the pole"), ("Left/Right", "push the cart"), ("Space", "swap")],
        View::Level => {
            &[("Left/Right", "walk"), ("Up", "jump"), ("X/Click", "throw"), ("Space", "plugin off and on")]
        }
        View::Tasks => &[
            ("Space", "swap"),
            ("Mouse", "drag the goal or a body"),
            ("Arrows", "take over"),
            ("A", "agent"),
            ("G", "crowd"),
        ],
        View::Crowd | View::Ropes => &[("Space", "swap")],
        View::Matrix => return vec![("1-7", "view")],
    };
    let speed = (!matches!(view, View::Level | View::Tasks)).then_some(("Up/Down", "speed"));
    own.iter()
        .copied()
        .chain([("P", "pause"), ("N", "step")])
        .chain(speed)
        .chain([("R", "reset"), ("1-7", "view")])
        .collect()
}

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
    (mut side_by_side, mut controls): (ResMut<SideBySide>, ResMut<Controls>),
    mut workshop: ResMut<Workshop>,
    mut fixed: ResMut<Time<Fixed>>,
) {
    let in_level = game.view == View::Level;
    let in_tasks = game.view == View::Tasks;
    for key in keys.get_just_pressed() {
        match key {
            KeyCode::ArrowUp | KeyCode::KeyW if in_level => {
                (controls.jump, controls.is_played) = (true, true)
            }
            KeyCode::KeyX if in_level => (controls.throw, controls.is_played) = (Some(None), true),
            KeyCode::ArrowDown | KeyCode::KeyZ if in_level => {}
            KeyCode::KeyG if in_tasks => game.shows_crowd = !game.shows_crowd,
            KeyCode::KeyA if in_tasks => workshop.player_drives = false,
            key if in_tasks && ACTUATOR_KEYS.as_flattened().contains(key) => workshop.player_drives = true,
            KeyCode::Space => game.swap(),
            KeyCode::KeyA => side_by_side.player_drives = false,
            KeyCode::KeyZ => side_by_side.shove = -1.0,
            KeyCode::KeyX => side_by_side.shove = 1.0,
            KeyCode::KeyM => side_by_side.own_loop = !side_by_side.own_loop,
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
            KeyCode::Digit5 => game.view = View::SwingUp,
            KeyCode::Digit6 => game.view = View::Level,
            KeyCode::Digit7 => game.view = View::Tasks,
            _ => {}
        }
    }
    let down = |key: KeyCode| keys.pressed(key) || keys.just_pressed(key);
    let (left, right) = (down(KeyCode::ArrowLeft), down(KeyCode::ArrowRight));
    workshop.keys = ACTUATOR_KEYS.map(|[less, more]| f32::from(down(more)) - f32::from(down(less)));
    side_by_side.push = (left != right).then_some(u8::from(right));
    side_by_side.player_drives |= (left || right) && game.view == View::Compare;
    controls.walk = f32::from(right || down(KeyCode::KeyD)) - f32::from(left || down(KeyCode::KeyA));
    controls.is_played |= controls.walk != 0.0;
}
