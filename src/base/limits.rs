//! The largest requests that are accepted. Each is checked before memory is set aside for it.
//!
//! A later release may raise a limit, and will not lower one.

use super::{Error, Result};

/// Functions in a dictionary.
pub const DICTIONARY_TERMS: u64 = 8_192;
/// The degree of a monomial.
pub const DEGREE: u64 = 32;
/// Numbers in all the Koopman matrices of one model.
pub const MATRIX_ELEMENTS: u64 = 1 << 26;
/// State variables and controls of a system, together.
pub const VARIABLES: u64 = 256;
/// Earlier states that a model looks back on.
pub const DELAYS: u64 = 256;
/// Discrete actions of a system.
pub const ACTIONS: u64 = 64;
/// Environments in one headless job.
pub const ENVIRONMENTS: u64 = 4_000_000;
/// Environments on Rapier in one headless job.
pub const RAPIER_ENVIRONMENTS: u64 = 200_000;
/// Steps that one job may record or evaluate: episodes times their time limit.
pub const EPISODE_STEPS: u64 = 100_000_000;
/// Entries of a Q-table: cells times actions.
pub const TABLE_ENTRIES: u64 = 1 << 25;
/// Dynamic bodies in a prop that is baked.
pub const PROP_BODIES: u64 = 64;
/// Builds of prop in use at once. Props are of one build if they differ only in their numbers.
pub const PROP_BUILDS: u64 = 64;
/// Props of one build that differ from each other.
pub const PROP_VARIANTS: u64 = 4_096;
/// Models that the props of one build use at once.
pub const BAKES_PER_BUILD: u64 = 8;
/// Bodies in a scene's mechanism.
pub const MECHANISM_BODIES: u64 = 16;
/// Shapes in a scene's mechanism.
pub const SHAPES: u64 = 32;
/// Segments in a scene's ground, and in all its walls.
pub const SEGMENTS: u64 = 1_024;
/// Rays of a scene.
pub const RAYS: u64 = 32;
/// Actuators of a task.
pub const ACTUATORS: u64 = 32;
/// Entries in each of a scene's lists: observations, points, forces, parameters, goals and definitions.
pub const SCENE_ENTRIES: u64 = 128;
/// Characters in one expression of a scene.
pub const EXPRESSION_LENGTH: u64 = 1_000;
/// Brackets and operators that one part of an expression lies within.
pub const EXPRESSION_DEPTH: u64 = 64;
/// Units in a hidden layer of a policy's network.
pub const HIDDEN_UNITS: u64 = 1_024;
/// Bytes in a file that is read.
pub const FILE_BYTES: u64 = 2 << 30;

pub(crate) fn check(what: &'static str, asked: impl TryInto<u64>, limit: u64) -> Result<()> {
    let asked = asked.try_into().unwrap_or(u64::MAX);
    if asked > limit {
        return Err(Error::Limit { what, asked, limit });
    }
    Ok(())
}

/// Rapier holds fewer than a model does.
pub(crate) fn check_environments(count: usize, is_on_rapier: bool) -> Result<()> {
    super::ensure!(count > 0, "the number of environments must be at least 1");
    match is_on_rapier {
        true => check("environments on Rapier", count, RAPIER_ENVIRONMENTS),
        false => check("environments", count, ENVIRONMENTS),
    }
}
