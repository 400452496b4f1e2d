//! The adapter for jointed Rapier 2D assemblies: reads their state, and parks and wakes them.
//!
//! Register [`Assembly`] with [`RapierApp::add_rapier_surrogate`], and spawn it with the
//! [`Bodies`] that it is made of. Rapier must run in the step's schedule (`FixedUpdate` by default)
//! with `TimestepMode::Fixed`.
//!
//! While the surrogate steps an assembly, its `RigidBody`, `ImpulseJoint` and `Collider` components
//! are taken off and kept, so that Rapier spends nothing on it. The entities stay, and their
//! `Transform` and `Velocity` follow the model. Writing either, or an `ExternalImpulse`, hands the
//! assembly back to Rapier. To change the other components, [`wake`] it first.

mod assembly;

pub use assembly::{Assembly, Bodies, Jointed, RapierApp, WhileSwapped, wake};
