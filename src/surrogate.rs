//! The plugin: swaps physics for a model and back, records, compares and learns. It knows nothing
//! of any physics engine.
//!
//! Implement [`Dynamics`] for the component that holds your system's state, and register it with
//! [`SurrogateApp::add_surrogate`]. Then, on an entity:
//!
//! | Add | To |
//! |---|---|
//! | [`Learn`] | record, fit, check and swap, all by itself |
//! | [`Surrogate`] | use a model that you have |
//! | [`Backend`] | choose physics or surrogate, at any tick |
//! | [`Record`] | collect its motion in the [`Recorder`] |
//! | [`Shadow`] | run the model beside physics and watch the error |

pub(crate) mod asset;
mod backend;
pub(crate) mod binding;
mod diagnostics;
pub(crate) mod dynamics;
mod learn;
pub(crate) mod plugin;
mod recorder;
mod shadow;
pub(crate) mod slot;
mod status;
mod stepping;
mod swap;

pub use asset::KoopmanModel;
#[cfg(any(feature = "rapier", feature = "avian2d"))]
pub(crate) use backend::Announcements;
pub use backend::{Backend, BackendChanged, NoFallback, OnPhysics, OnSurrogate, Reason};
pub use binding::Surrogate;
pub use diagnostics::KoopmanDiagnosticsPlugin;
pub use dynamics::Dynamics;
pub use learn::{Learn, Learner};
pub use plugin::{KoopmanPlugin, KoopmanSystems, SurrogateApp};
pub use recorder::{Record, Recorder};
pub use shadow::Shadow;
#[cfg(feature = "rapier")]
pub(crate) use status::AdapterConsent;
pub use status::{Contact, SurrogateStatus};
pub(crate) use stepping::Strays;
