//! A game's whole frame with the plugin, beside the same game on plain Avian with sleeping on.
//!
//! `cargo bench --no-default-features --features avian2d --bench avian_frame -- [SCENE...] [verlet] [scaling] [--decorative]`.
//! This builds Bevy without threads, so `--threads` also needs the feature `bevy/multi_threaded`.

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/game/avian.rs"]
mod engine;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/game/mod.rs"]
mod game;
mod race;
mod verlet;

const NAME: &str = "Avian";

fn main() {
    race::all_that_is_asked_for();
}
