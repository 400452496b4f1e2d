//! The mathematics, free of Bevy: fit a Koopman model, compress it, score it, store it.
//!
//! | To | Use |
//! |---|---|
//! | fit, with every choice made by held-out rollouts | [`Search`] |
//! | fit, with every choice made by you | [`Edmd`] |
//! | compress as far as an error allows | [`Tolerance`] |
//! | compress to a size | [`Hierarchy`], [`Model::low_rank`] |
//! | measure the error | [`Model::score`] |
//!
//! ```
//! use bevy_koopman::koopman::Search;
//! use bevy_koopman::trajectory::{Signature, Trajectories};
//!
//! let mut data = Trajectories::new(Signature::new(["cos", "sin"]))?;
//! for radius in [1.0, 2.0, 3.0] {
//!     let turn = (0..200).map(|step| (0.1 * step as f64).sin_cos());
//!     data.push(turn.flat_map(|(sin, cos)| [radius * cos, radius * sin]).collect(), vec![])?;
//! }
//! let model = Search::new().fit(&data)?.model;
//! assert!(model.score(&data, 100)?.relative < 1e-6);
//! # Ok::<(), bevy_koopman::Error>(())
//! ```

mod advice;
pub(crate) mod algebra;
mod clustering;
pub(crate) mod dendrogram;
mod dictionary;
mod edmd;
mod features;
mod file;
#[cfg(feature = "cli")]
pub(crate) mod heat_map;
mod held_out;
pub(crate) mod kernel;
mod lifted;
pub(crate) mod lifted_kernel;
mod low_rank;
mod model;
mod moments;
mod pruning;
mod region;
pub(crate) mod rollout;
mod sanity;
mod score;
mod search;
mod selection;
mod spectrum;
#[cfg(test)]
mod tests;
mod tolerance;

pub use clustering::{ClusteredStep, Hierarchy};
pub use dendrogram::Linkage;
pub use edmd::{Edmd, Regularization};
pub use model::{Form, Model, Relift};
pub use region::Bounds;
pub use score::Score;
pub use search::{Comparison, Fitted, Search};
pub use spectrum::Mode;
pub use tolerance::{Candidate, Compressed, Tolerance};
