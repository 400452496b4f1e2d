//! One binary for all integration tests, since each binary links Bevy anew.

mod assemblies;
mod assembly_edits;
mod baking;
mod cart_pole;
mod command;
mod csv_files;
mod faults;
mod fitting;
mod fixtures;
#[path = "../game/mod.rs"]
mod game;
mod layers;
mod noisy;
mod own_system;
mod properties;
mod props;
mod q_learning;
mod rapier_traps;
mod stress;
mod support;
mod touch;
mod twin;
#[cfg(feature = "viewer")]
mod window;
