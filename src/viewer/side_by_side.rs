//! The comparison: one cart-pole that drives, and a ghost of it on the other backend.

use std::collections::VecDeque;

use bevy::prelude::*;

use super::game::{Enter, Game, HISTORY, InView, Previous, View, backend_of, other};
use super::jobs::BackgroundJobs;
use crate::envs::{CartPole, CartPoleTask};
use crate::prelude::*;

/// In rad/s.
const SHOVE: f32 = 0.5;

#[derive(Component)]
pub struct Driver;

#[derive(Component)]
pub struct Ghost;

#[derive(Resource)]
pub struct SideBySide {
    /// Whether the ghost has an agent of its own, instead of copying the driver's actions.
    pub own_loop: bool,
    pub resync_every: u32,
    pub player_drives: bool,
    /// The player's push for the next tick; `None` lets the cart coast.
    pub push: Option<u8>,
    /// −1, 0 or 1, for the next tick.
    pub shove: f32,
    pub history: VecDeque<Moment>,
}

impl Default for SideBySide {
    fn default() -> Self {
        Self {
            own_loop: false,
            resync_every: 50,
            player_drives: false,
            push: None,
            shove: 0.0,
            history: VecDeque::new(),
        }
    }
}

pub struct Moment {
    pub rapier: CartPole,
    pub surrogate: CartPole,
}

pub fn plugin(app: &mut App) {
    app.init_resource::<SideBySide>().add_observer(spawn).add_systems(
        FixedUpdate,
        (
            arrange.in_set(KoopmanSystems::Observe),
            choose_model.in_set(KoopmanSystems::Observe),
            act.after(KoopmanSystems::Decide).before(KoopmanSystems::Surrogate),
            note.in_set(KoopmanSystems::Record),
        ),
    );
}

fn spawn(
    enter: On<Enter>,
    mut commands: Commands,
    mut side_by_side: ResMut<SideBySide>,
    jobs: Res<BackgroundJobs>,
) {
    if enter.0 == View::Compare {
        let cart = (
            InView,
            CartPole::default(),
            Previous(CartPole::default()),
            Surrogate(jobs.cart_model.clone()),
            Backend::Physics,
        );
        commands.spawn((Name::new("Driver"), Driver, cart.clone(), Agent::default()));
        commands.spawn((Name::new("Ghost"), Ghost, cart, NoFallback));
        side_by_side.history.clear();
    }
}

fn arrange(
    mut commands: Commands,
    game: Res<Game>,
    mut side_by_side: ResMut<SideBySide>,
    mut task: ResMut<CartPoleTask>,
    driver: Single<(&mut CartPole, &mut Backend, &Episode, Has<OnSurrogate>), (With<Driver>, Without<Ghost>)>,
    ghost: Single<(Entity, &mut CartPole, &mut Previous<CartPole>, &mut Backend, Has<Agent>), With<Ghost>>,
) {
    let (mut cart, mut backend, episode, swapped) = driver.into_inner();
    let (entity, mut ghost, mut previous, mut ghost_backend, has_agent) = ghost.into_inner();
    (*backend, *ghost_backend) = (game.backend, other(backend_of(swapped)));
    (task.fall_degrees, task.time_limit) = match side_by_side.player_drives {
        true => (f32::INFINITY, u32::MAX),
        false => (game.cart_task.fall_degrees, game.cart_task.time_limit),
    };
    let shove = SHOVE * std::mem::take(&mut side_by_side.shove);
    cart.theta_dot += shove;
    ghost.theta_dot += shove;
    // An upright pole amplifies any error, so a ghost without feedback must be set back.
    let joins = side_by_side.own_loop && !has_agent;
    if joins
        || episode.steps() == 0
        || (!side_by_side.own_loop && episode.steps().is_multiple_of(side_by_side.resync_every.max(1)))
    {
        (*ghost, previous.0) = (*cart, *cart);
    }
    if joins {
        // Inserting an episode resets the cart, so its state is put back afterwards.
        commands.entity(entity).insert((Agent::default(), *episode)).insert(*cart);
    } else if has_agent && !side_by_side.own_loop {
        commands.entity(entity).remove::<(Agent, Episode)>();
    }
}

/// The agent keeps the pole up, so the small model will do. A player does not.
fn choose_model(
    side_by_side: Res<SideBySide>,
    jobs: Res<BackgroundJobs>,
    mut commands: Commands,
    carts: Query<(Entity, &Surrogate), Or<(With<Driver>, With<Ghost>)>>,
) {
    let is_wide = side_by_side.player_drives && jobs.results.circle.is_some();
    let model = if is_wide { &jobs.circle_model } else { &jobs.cart_model };
    for (cart, _) in carts.iter().filter(|(_, surrogate)| surrogate.0 != *model) {
        commands.entity(cart).insert(Surrogate(model.clone()));
    }
}

fn act(
    side_by_side: Res<SideBySide>,
    game: Res<Game>,
    mut driver: Single<&mut CartPole, (With<Driver>, Without<Ghost>)>,
    mut ghost: Single<&mut CartPole, With<Ghost>>,
) {
    if side_by_side.player_drives {
        // The cart is always pushed one way or the other; taking turns is as near to coasting as it gets.
        driver.action = side_by_side.push.unwrap_or((game.ticks % 2) as u8);
    }
    if !side_by_side.own_loop {
        ghost.action = driver.action;
    }
}

fn note(
    mut side_by_side: ResMut<SideBySide>,
    driver: Single<(&CartPole, Has<OnSurrogate>), With<Driver>>,
    ghost: Single<&CartPole, With<Ghost>>,
) {
    let (rapier, surrogate) = if driver.1 { (**ghost, *driver.0) } else { (*driver.0, **ghost) };
    if side_by_side.history.len() == HISTORY {
        side_by_side.history.pop_front();
    }
    side_by_side.history.push_back(Moment { rapier, surrogate });
}
