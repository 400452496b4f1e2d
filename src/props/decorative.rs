//! The props that only have to look right, on the equations of their joints.

pub(crate) mod decor;
mod grid;
pub(crate) mod pushers;
pub(super) mod swap_check;
