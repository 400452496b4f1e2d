//! The props' scenes and the twin test on Avian, and what only Avian has.

#[path = "../game/avian.rs"]
mod engine;
#[path = "../game/mod.rs"]
mod game;
mod own_ways;
#[path = "../engines/props.rs"]
mod scenes_swap;
#[path = "../engines/twin.rs"]
mod twin;
mod twin_on_avian;
mod wrappers;

use twin_on_avian as twin_engine;
