use bevy::prelude::*;
pub(super) fn install(_: &mut App) {}
