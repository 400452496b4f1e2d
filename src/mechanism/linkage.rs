//! The equations of a prop's joints, stepped for 16 props at once: the model of a decorative prop.
//!
//! A step finds all the joints' impulses in one sparse solve, and then places the bodies from the anchor outwards.
//! So the joints hold at any size of motion. It knows no contact but pushes from outside.

mod lane;
mod pair;
mod pushing;
mod solver;
mod spring;
mod stepping;
mod structure;

pub(crate) use lane::{Linkage, Tuning};
pub(crate) use pair::WIDTH;
pub(crate) use pushing::Push;
pub(crate) use spring::{Spring, SpringReader};
pub(crate) use stepping::Linkages;
