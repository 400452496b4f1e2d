//! What every other module shares: errors, limits, files, progress, randomness and background work.

mod background;
mod error;
pub(crate) mod files;
pub mod limits;
mod progress;
mod random;
pub(crate) mod simd;
pub(crate) mod statistics;
pub(crate) mod text;

pub(crate) use background::Background;
pub(crate) use error::ensure;
pub use error::{Error, Result};
pub use progress::Progress;
pub use random::Random;

/// Keeps our extension traits ours to add methods to.
pub trait Sealed {}
