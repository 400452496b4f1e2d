//! A game's whole frame with the plugin, beside the same game on plain Rapier with sleeping on.
//!
//! `cargo bench --bench frame -- [SCENE...] [verlet] [scaling] [--threads] [--decorative]`. `docs/performance.md` has
//! the method.

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/game/rapier.rs"]
mod engine;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/game/mod.rs"]
mod game;
mod race;
mod verlet;

const NAME: &str = "Rapier";

fn main() {
    race::all_that_is_asked_for();
}
