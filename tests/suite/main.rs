//! One binary for all integration tests, since each binary links Bevy anew.

mod baking;
mod batches;
#[path = "../engines/campaign.rs"]
mod campaign;
mod cart_pole;
mod command;
mod contacts;
#[path = "../engines/copies.rs"]
mod copies;
mod csv_files;
#[path = "../engines/decorative.rs"]
mod decorative;
#[path = "../game/rapier.rs"]
mod engine;
mod faults;
mod fitting;
mod fixtures;
#[path = "../game/mod.rs"]
mod game;
mod game_tasks;
mod grass;
mod importing;
mod jointed;
mod jointed_edits;
mod layers;
mod logs;
mod mechanisms;
mod noisy;
#[path = "../engines/ordinary.rs"]
mod ordinary;
mod own_system;
#[path = "../engines/paying.rs"]
mod paying;
mod physics;
mod policies;
mod ppo;
mod prop_traps;
mod properties;
mod props;
mod q_learning;
mod random_mechanisms;
mod rapier_sets;
mod rapier_traps;
mod scene_files;
#[path = "../engines/props.rs"]
mod scenes_swap;
mod stress;
mod support;
mod touch;
mod training;
mod truthfulness;
#[path = "../engines/twin.rs"]
mod twin;
mod twin_on_rapier;
mod walker;
#[path = "../engines/warnings.rs"]
mod warnings;
#[cfg(feature = "viewer")]
mod window;

use twin_on_rapier as twin_engine;
