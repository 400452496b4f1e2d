//! What does not move: the sky, the woods behind, the treetops and the ground.

use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

use super::art::{Art, sprite};
use super::{ACTORS, GROUND, REACH};
use crate::Random;
use crate::viewer::game::InView;
use crate::viewer::stage::Stage;

pub const CANOPY: Color = Color::srgb(0.06, 0.05, 0.11);
const SOIL: Color = Color::srgb(0.08, 0.06, 0.11);
const TURF: Color = Color::srgb(0.2, 0.14, 0.16);
/// The ledges to jump on: their middles and half widths.
const LEDGES: [(f32, f32, f32); 6] = [
    (-24.0, 1.1, 1.3),
    (-20.5, 2.1, 1.0),
    (-12.0, 1.0, 1.1),
    (10.5, 1.1, 1.2),
    (14.0, 2.0, 1.0),
    (27.0, 1.2, 1.6),
];

/// Something far away, which goes this share of the way along with the camera.
#[derive(Component)]
pub struct Parallax {
    share: f32,
    x: f32,
}

pub fn spawn(commands: &mut Commands, art: &Art, chasm: f32, seed: u64) {
    let mut random = Random::new(seed);
    backdrop(commands, art, &mut random);
    for step in 0..(2.0 * REACH / 0.8) as usize + 8 {
        let place = Transform::from_xyz(0.8 * step as f32 - REACH - 3.0, random.between(6.0, 6.7), 3.0);
        let size = random.between(1.6, 2.8);
        commands.spawn((
            InView,
            sprite(&art.bush, CANOPY, [size, size]),
            place.with_rotation(Quat::from_rotation_z(size * 9.0)),
        ));
    }
    for side in [-1.0, 1.0] {
        let half = (REACH + 10.0 - chasm) / 2.0;
        slab(commands, Vec2::new(side * (chasm + half), 0.0), Vec2::new(half, 2.0));
        let wall = Transform::from_xyz(side * (REACH + 1.0), 10.0, 0.0);
        commands.spawn((InView, Collider::cuboid(1.0, 12.0), CollisionGroups::new(GROUND, ACTORS), wall));
        commands.spawn((
            InView,
            sprite(&art.pill, TURF, [0.2, 1.5]),
            Transform::from_xyz(side * (chasm + 0.1), 0.1, 1.2),
        ));
    }
    for (x, top, half) in LEDGES {
        slab(commands, Vec2::new(x, top), Vec2::new(half, 0.16));
    }
}

/// Solid ground, by the middle of its top.
fn slab(commands: &mut Commands, top: Vec2, half: Vec2) {
    commands.spawn((
        InView,
        (Collider::cuboid(half.x, half.y), CollisionGroups::new(GROUND, ACTORS)),
        Sprite::from_color(SOIL, 2.0 * half),
        Transform::from_xyz(top.x, top.y - half.y, 2.6),
        children![(
            Sprite::from_color(TURF, Vec2::new(2.0 * half.x + 0.08, 0.1)),
            Transform::from_xyz(0.0, half.y - 0.05, 0.1)
        )],
    ));
}

fn backdrop(commands: &mut Commands, art: &Art, random: &mut Random) {
    let mut add = |sprite: Sprite, share: f32, place: Vec3| {
        commands.spawn((InView, sprite, Parallax { share, x: place.x }, Transform::from_translation(place)));
    };
    add(
        Sprite::from_color(Color::srgb(0.09, 0.09, 0.22), Vec2::new(80.0, 14.0)),
        1.0,
        Vec3::new(0.0, 2.0, -20.0),
    );
    add(sprite(&art.haze, Color::srgb(0.56, 0.27, 0.36), [80.0, 7.0]), 1.0, Vec3::new(0.0, 3.0, -19.0));
    for _ in 0..90 {
        let star = sprite(&art.disc, Color::srgba(1.0, 1.0, 1.0, random.between(0.1, 0.7)), [0.045; 2]);
        add(star, 0.98, Vec3::new(random.between(-20.0, 20.0), random.between(3.0, 6.0), -18.5));
    }
    add(sprite(&art.glow, Color::srgba(1.0, 0.9, 0.85, 0.5), [7.0; 2]), 0.97, Vec3::new(4.0, 3.6, -18.2));
    add(sprite(&art.disc, Color::srgb(0.98, 0.92, 0.84), [1.5; 2]), 0.97, Vec3::new(4.0, 3.6, -18.0));
    let layers = [
        (0.85, 1.5, 3.6, Color::srgb(0.29, 0.18, 0.33)),
        (0.65, 0.9, 5.4, Color::srgb(0.18, 0.13, 0.26)),
        (0.4, 0.3, 7.0, Color::srgb(0.12, 0.095, 0.19)),
    ];
    for (depth, (share, y, height, colour)) in layers.into_iter().enumerate() {
        let width = 3.2 * height;
        for tile in -3..=3 {
            add(
                sprite(&art.woods, colour, [width + 0.01, height]),
                share,
                Vec3::new(width * (tile as f32 + 0.3), y, depth as f32 - 15.0),
            );
        }
    }
}

pub fn drift(stage: Res<Stage>, mut distant: Query<(&Parallax, &mut Transform)>) {
    for (distant, mut transform) in &mut distant {
        transform.translation.x = distant.x + distant.share * stage.world.center().x;
    }
}
