//! The fields: a crowd of cart-poles, or of ropes, that all swap at once.

use bevy::prelude::*;

use super::game::{Enter, Game, InView, Previous, View};
use super::jobs::BackgroundJobs;
use crate::envs::{CartPole, Rope};
use crate::prelude::*;

/// An entity's place in its field.
#[derive(Component)]
pub struct PlaceInField(pub usize);

pub fn plugin(app: &mut App) {
    app.add_observer(spawn).add_systems(Update, follow_request);
}

fn spawn(enter: On<Enter>, mut commands: Commands, game: Res<Game>, jobs: Res<BackgroundJobs>) {
    // They are drawn from their state, so nobody looks at their bodies.
    let common = (InView, game.backend, WhileSwapped::Untouched);
    let places = (0..game.population()).map(PlaceInField);
    match enter.0 {
        View::Crowd => {
            let cart = (
                common,
                CartPole::default(),
                Previous(CartPole::default()),
                Agent::default(),
                Surrogate(jobs.cart_model.clone()),
            );
            commands.spawn_batch(places.map(move |place| (place, cart.clone())));
        }
        View::Ropes => {
            let rope = (
                common,
                Rope::default(),
                Previous(Rope::default()),
                Episode::default(),
                Surrogate(jobs.rope_model.clone()),
            );
            // The field blows for ever: a reset would show as a jump.
            let mut task = game.rope_task.clone();
            task.time_limit = u32::MAX;
            commands.insert_resource(task);
            commands.spawn_batch(places.map(move |place| (place, rope.clone())));
        }
        _ => {}
    }
}

fn follow_request(game: Res<Game>, mut backends: Query<&mut Backend, With<PlaceInField>>) {
    for mut backend in &mut backends {
        backend.set_if_neq(game.backend);
    }
}
