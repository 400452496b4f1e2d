//! One binary for all integration tests, since each binary links Bevy anew.

mod assemblies;
mod cart_pole;
mod command;
mod csv_files;
mod faults;
mod fitting;
mod fixtures;
mod layers;
mod own_system;
mod properties;
mod q_learning;
mod rapier_traps;
mod stress;
mod support;
#[cfg(feature = "viewer")]
mod window;
