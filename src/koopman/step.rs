//! Runs a model: in f64 as the reference, and in f32 on SIMD lanes for speed.

pub(crate) mod kernel;
pub(crate) mod lifted_kernel;
pub(crate) mod rollout;
