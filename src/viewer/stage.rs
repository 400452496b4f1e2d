//! Draws the carts and ropes from their state, between the last two ticks.

use bevy::prelude::*;

use super::crowd::PlaceInField;
use super::focus::Focus;
use super::game::{Enter, Game, InView, Previous, View, backend_of};
use super::side_by_side::{Driver, Ghost};
use super::theme;
use crate::base::simd::wrap;
use crate::envs::{CartPole, Rope};
use crate::prelude::*;

/// In metres, for a pole of 1 m.
const CART: Vec2 = Vec2::new(0.5, 0.2);
const WHEEL: f32 = 0.06;
const ROPE_LINKS: usize = 8;

/// The part of the window that the panels leave free, and the part of the world shown in it.
#[derive(Resource, Default)]
pub struct Stage {
    /// In logical pixels from the top left.
    pub screen: Rect,
    pub world: Rect,
    /// The columns of a field.
    columns: usize,
}

impl Stage {
    pub fn pixels_per_meter(&self) -> f32 {
        (self.screen.size() / self.world.size()).min_element().max(1e-3)
    }

    pub fn to_screen(&self, point: Vec2) -> Vec2 {
        self.screen.center() + (point - self.world.center()) * Vec2::new(1.0, -1.0) * self.pixels_per_meter()
    }

    pub fn to_world(&self, point: Vec2) -> Vec2 {
        self.world.center() + (point - self.screen.center()) * Vec2::new(1.0, -1.0) / self.pixels_per_meter()
    }

    fn position_of(&self, place: &PlaceInField, cell: Vec2) -> Vec2 {
        (Vec2::new((place.0 % self.columns) as f32, -((place.0 / self.columns) as f32))
            + Vec2::new(0.5, -0.5))
            * cell
    }
}

/// A sprite that shows one part of an entity: 0 is the cart, or the top link.
#[derive(Component)]
pub struct Figure {
    of: Entity,
    part: usize,
}

pub fn plugin(app: &mut App) {
    app.insert_resource(ClearColor(theme::for_bevy(theme::STAGE)))
        .init_resource::<Stage>()
        .add_systems(Startup, spawn_camera)
        .add_observer(lay_tracks)
        .add_systems(
            PostUpdate,
            (dress, frame, pose_carts, pose_ropes)
                .chain()
                .before(TransformSystems::Propagate)
                .before(bevy::camera::CameraUpdateSystems),
        );
}

fn spawn_camera(mut commands: Commands) {
    commands.spawn((Name::new("Camera"), Camera2d));
}

/// The height of the hinge in the driver's lane (0) and the ghost's (1).
pub fn lane_height(game: &Game, lane: usize) -> f32 {
    -(lane as f32) * (game.task().pole_length + 0.8)
}

fn lay_tracks(enter: On<Enter>, mut commands: Commands, game: Res<Game>) {
    let (limit, colour) = (game.task().track_limit, theme::for_bevy(theme::LINE));
    let lanes = match enter.0 {
        View::Compare => 2,
        View::SwingUp => 1,
        _ => 0,
    };
    for lane in 0..lanes {
        let ground = lane_height(&game, lane) - CART.y - WHEEL;
        let mut bar = |size: Vec2, x: f32, y: f32| {
            commands.spawn((
                InView,
                Sprite::from_color(colour, size),
                Transform::from_xyz(x, ground + y, -1.0),
            ));
        };
        bar(Vec2::new(2.0 * limit + CART.x, 0.02), 0.0, -0.01);
        for side in [-1.0, 1.0] {
            bar(Vec2::new(0.04, 0.22), side * (limit + CART.x / 2.0), 0.09);
        }
        for meter in -(limit.min(50.0) as i32)..=limit.min(50.0) as i32 {
            bar(Vec2::new(0.015, 0.07), meter as f32, -0.05);
        }
    }
}

/// Gives new entities their sprites.
fn dress(
    mut commands: Commands,
    game: Res<Game>,
    carts: Query<(Entity, Has<PlaceInField>), Added<CartPole>>,
    ropes: Query<Entity, Added<Rope>>,
    mut meshes: ResMut<Assets<Mesh>>,
    mut materials: ResMut<Assets<ColorMaterial>>,
) {
    let figure = |of: Entity, part: usize, size: Vec2| {
        (InView, Figure { of, part }, Sprite::from_color(Color::WHITE, size))
    };
    for (entity, in_crowd) in &carts {
        let thickness = if in_crowd { 0.13 } else { 0.05 };
        let cart = commands.spawn(figure(entity, 0, CART)).id();
        commands.spawn(figure(entity, 1, Vec2::new(thickness, game.task().pole_length)));
        let discs = [(-0.15, -CART.y / 2.0, WHEEL), (0.15, -CART.y / 2.0, WHEEL), (0.0, CART.y / 2.0, 0.035)];
        for (x, y, radius) in discs.into_iter().filter(|_| !in_crowd) {
            let disc = (
                Mesh2d(meshes.add(Circle::new(radius))),
                MeshMaterial2d(materials.add(theme::for_bevy(theme::TEXT))),
            );
            commands.spawn((disc, Transform::from_xyz(x, y, 1.0), ChildOf(cart)));
        }
    }
    for entity in &ropes {
        let size = Vec2::new(0.3, 1.04) * game.rope_task.link_length;
        commands.spawn_batch((0..ROPE_LINKS).map(|link| figure(entity, link, size)).collect::<Vec<_>>());
    }
}

fn cell_size(game: &Game) -> Vec2 {
    match game.view {
        View::Ropes => Vec2::new(0.5, 1.15) * ROPE_LINKS as f32 * game.rope_task.link_length,
        _ => Vec2::new(0.9, game.task().pole_length + 0.5),
    }
}

/// Fits the view into the stage.
fn frame(
    (game, focus): (Res<Game>, Res<Focus>),
    mut stage: ResMut<Stage>,
    window: Single<&Window>,
    camera: Single<(&mut Transform, &mut Projection), With<Camera2d>>,
) {
    let aspect = stage.screen.width().max(1.0) / stage.screen.height().max(1.0);
    if game.view.is_field() {
        let (cell, count) = (cell_size(&game), game.population());
        let rows = ((count as f32 * cell.x / cell.y / aspect).sqrt().round() as usize).clamp(1, count);
        stage.columns = count.div_ceil(rows);
        let size = Vec2::new(stage.columns as f32, count.div_ceil(stage.columns) as f32) * cell;
        stage.world = Rect::from_center_size(
            Vec2::new(size.x, -size.y) / 2.0,
            (size + Vec2::new(2.0, 0.3) * cell) * 1.02 / game.zoom,
        );
    } else if game.view == View::Level {
        stage.world = focus.shown(aspect);
    } else if game.view == View::SwingUp {
        stage.world = Rect::from_center_half_size(
            Vec2::ZERO,
            Vec2::new(game.task().track_limit + CART.x, 1.2 * game.task().pole_length),
        );
    } else {
        let reach = game.task().track_limit + CART.x;
        stage.world = Rect::new(-reach, lane_height(&game, 1) - 0.42, reach, game.task().pole_length + 0.4);
    }
    let (mut transform, mut projection) = camera.into_inner();
    let scale = stage.pixels_per_meter().recip();
    transform.translation = (stage.world.center()
        + (window.size() / 2.0 - stage.screen.center()) * Vec2::new(1.0, -1.0) * scale)
        .extend(0.0);
    if let Projection::Orthographic(projection) = &mut *projection {
        projection.scale = scale;
    }
}

fn tint(sprite: &mut Mut<Sprite>, swapped: bool) {
    let colour = theme::for_bevy(theme::colour_of(backend_of(swapped)));
    if sprite.color != colour {
        sprite.color = colour;
    }
}

fn pose_carts(
    game: Res<Game>,
    stage: Res<Stage>,
    time: Res<Time<Fixed>>,
    carts: Query<(
        &CartPole,
        &Previous<CartPole>,
        Option<&Episode>,
        Option<&PlaceInField>,
        Has<Ghost>,
        Has<OnSurrogate>,
    )>,
    driver: Query<&Episode, With<Driver>>,
    mut figures: Query<(&Figure, &mut Transform, &mut Sprite)>,
) {
    let (cell, length) = (cell_size(&game), game.task().pole_length);
    let just_reset = |episode: Option<&Episode>| {
        episode.or(driver.single().ok()).is_some_and(|episode| episode.steps() == 0)
    };
    for (figure, mut transform, mut sprite) in &mut figures {
        let Ok((cart, previous, episode, place, ghost, swapped)) = carts.get(figure.of) else { continue };
        let blend = if just_reset(episode) { 1.0 } else { time.overstep_fraction().min(1.0) };
        let (x, theta) = (
            previous.0.x.lerp(cart.x, blend),
            previous.0.theta + blend * wrap(cart.theta - previous.0.theta),
        );
        let hinge = match place {
            // A crowd's tracks are shortened, to leave room for all.
            Some(place) => {
                stage.position_of(place, cell)
                    + Vec2::new(0.4 * x / game.task().track_limit, (CART.y - length) / 2.0)
            }
            None => Vec2::new(x, lane_height(&game, usize::from(ghost))),
        };
        *transform = match figure.part {
            0 => Transform::from_translation((hinge - Vec2::Y * CART.y / 2.0).extend(0.0)),
            _ => {
                Transform::from_translation((hinge + Vec2::from(theta.sin_cos()) * length / 2.0).extend(0.0))
                    .with_rotation(Quat::from_rotation_z(-theta))
            }
        };
        tint(&mut sprite, swapped);
    }
}

fn pose_ropes(
    game: Res<Game>,
    stage: Res<Stage>,
    time: Res<Time<Fixed>>,
    ropes: Query<(&Rope, &Previous<Rope>, &PlaceInField, Has<OnSurrogate>)>,
    mut figures: Query<(&Figure, &mut Transform, &mut Sprite)>,
) {
    let (cell, length, blend) =
        (cell_size(&game), game.rope_task.link_length, time.overstep_fraction().min(1.0));
    for (figure, mut transform, mut sprite) in &mut figures {
        let Ok((rope, previous, place, swapped)) = ropes.get(figure.of) else { continue };
        let angle = |link: usize| previous.0.angles()[link].lerp(rope.angles()[link], blend);
        let along = |link: usize| Vec2::from_angle(angle(link)).rotate(Vec2::NEG_Y) * length;
        let top = stage.position_of(place, cell)
            + Vec2::Y * length * ROPE_LINKS as f32 / 2.0
            + (0..figure.part).map(along).sum::<Vec2>();
        *transform = Transform::from_translation((top + along(figure.part) / 2.0).extend(0.0))
            .with_rotation(Quat::from_rotation_z(angle(figure.part)));
        tint(&mut sprite, swapped);
    }
}
