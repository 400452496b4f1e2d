//! How a joint's free axis resists, in physical units.

use crate::mechanism::blueprint::{Blueprint, Motor};
use crate::mechanism::layout::AXES;

/// Reads each joint's springs out of a blueprint, as its engine means them at a step of so many seconds.
pub(crate) type SpringReader = fn(&Blueprint, f32) -> Vec<[Spring; AXES]>;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Spring {
    pub stiffness: f32,
    pub damping: f32,
    /// These two give an acceleration of the axis, whatever its bodies weigh.
    pub stiffness_per_mass: f32,
    pub damping_per_mass: f32,
    /// What it drives towards.
    pub position: f32,
    pub velocity: f32,
    pub most_force: f32,
    /// One over the stiffness of the axis's limits.
    pub limit_compliance: f32,
}

impl Spring {
    pub const NONE: Self = Self {
        stiffness: 0.0,
        damping: 0.0,
        stiffness_per_mass: 0.0,
        damping_per_mass: 0.0,
        position: 0.0,
        velocity: 0.0,
        most_force: f32::INFINITY,
        limit_compliance: 0.0,
    };

    pub fn of(Motor { position, velocity, stiffness, damping, most_force, by_force }: Motor) -> Self {
        let driven = Self { position, velocity, most_force, ..Self::NONE };
        match by_force {
            true => Self { stiffness, damping, ..driven },
            false => Self { stiffness_per_mass: stiffness, damping_per_mass: damping, ..driven },
        }
    }

    pub(super) fn acts(&self) -> bool {
        [self.stiffness, self.damping, self.stiffness_per_mass, self.damping_per_mass] != [0.0; 4]
    }
}
