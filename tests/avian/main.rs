//! The props' scenes and the twin test on Avian, and what only Avian has.

#[path = "../engines/campaign.rs"]
mod campaign;
#[path = "../engines/copies.rs"]
mod copies;
#[path = "../engines/decorative.rs"]
mod decorative;
#[path = "../game/avian.rs"]
mod engine;
#[path = "../game/mod.rs"]
mod game;
#[path = "../engines/ordinary.rs"]
mod ordinary;
mod own_ways;
#[path = "../engines/paying.rs"]
mod paying;
#[path = "../engines/props.rs"]
mod scenes_swap;
#[path = "../engines/twin.rs"]
mod twin;
mod twin_on_avian;
#[path = "../engines/warnings.rs"]
mod warnings;
mod wrappers;

use twin_on_avian as twin_engine;
