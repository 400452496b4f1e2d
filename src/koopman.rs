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

pub(crate) mod algebra;
pub(crate) mod compress;
pub(crate) mod dendrogram;
pub(crate) mod dictionary;
pub(crate) mod evaluate;
pub(crate) mod fit;
pub(crate) mod model;
pub(crate) mod step;
#[cfg(test)]
mod tests;

pub use compress::clustering::Hierarchy;
pub use compress::tolerance::{Candidate, Compressed, Tolerance};
pub use dendrogram::Linkage;
pub use evaluate::score::{Comparison, Score};
pub use evaluate::spectrum::Mode;
pub use fit::edmd::Edmd;
pub use fit::moments::Regularization;
pub use fit::search::{Fitted, Search};
pub use model::clustered::ClusteredStep;
pub use model::region::Bounds;
pub use model::{Form, Model, Relift};
