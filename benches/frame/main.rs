//! A game's whole frame with the plugin, beside the same game on plain Rapier with sleeping on.
//!
//! `cargo bench --bench frame -- [SCENE...] [verlet] [scaling] [--threads]`. `docs/performance.md` has
//! the method.

#[path = "../../tests/game/rapier.rs"]
mod engine;
#[path = "../../tests/game/mod.rs"]
mod game;
mod race;
mod verlet;

const NAME: &str = "Rapier";

fn main() {
    race::all_that_is_asked_for();
}
