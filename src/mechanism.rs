//! Bodies and joints in the plane, as plain data. It knows no engine and no ECS.

pub(crate) mod blueprint;
#[cfg(feature = "rapier")]
pub(crate) mod engine_batch;
#[cfg(feature = "rapier")]
pub(crate) mod forces;
pub(crate) mod layout;
#[cfg(feature = "rapier")]
pub(crate) mod limits;
pub(crate) mod linkage;
pub(crate) mod plane;
pub(crate) mod posing;
pub(crate) mod skeleton;
#[cfg(feature = "rapier")]
pub(crate) mod statics;
#[cfg(feature = "rapier")]
pub(crate) mod tree;
pub(crate) mod twin;
