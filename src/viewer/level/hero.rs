//! The hero, the cape and the balls.

use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

use super::art::{Art, sprite};
use super::props::{Builder, Chain, Holder};
use super::{ACTORS, BRIDGE, FOLIAGE, GROUND};
use crate::props::Approximate;
use crate::viewer::game::InView;
use crate::viewer::stage::Stage;

pub const START: Vec2 = Vec2::new(-7.0, 0.7);
/// In metres and seconds.
const WALK: f32 = 4.0;
const ACCELERATION: f32 = 16.0;
const JUMP: f32 = 7.2;
const THROW: f32 = 11.0;
const BALL_LIFE: f32 = 6.0;
const HALF_HEIGHT: f32 = 0.62;
const SHOULDER: Vec3 = Vec3::new(0.0, 0.2, -0.05);
const CAPE: Chain = Chain {
    name: "Cape",
    mark: Approximate::decorative(),
    link: Vec2::new(0.0, -0.2),
    mass: 0.05,
    damping: 3.5,
    stiffness: 0.0,
    exposure: 0.0,
    touches: Group::NONE,
};

/// What the player asks for. Until the first key, the hero strolls about by itself.
#[derive(Resource, Default)]
pub struct Controls {
    pub walk: f32,
    pub jump: bool,
    /// A throw, towards a point or ahead.
    pub throw: Option<Option<Vec2>>,
    pub is_played: bool,
}

#[derive(Component)]
pub struct Hero {
    facing: f32,
}

#[derive(Component)]
pub struct Ball {
    age: f32,
}

/// A part of the hero's picture: where it is when facing right, and how far it swings with the stride.
#[derive(Component)]
pub struct Limb(Vec2, f32);

pub fn spawn(builder: &mut Builder) {
    let (art, place) = (builder.art, START.extend(1.3));
    let (coat, skin, dark) =
        (Color::srgb(0.93, 0.93, 0.9), Color::srgb(0.13, 0.1, 0.18), Color::srgb(0.55, 0.55, 0.62));
    let limb = |sprite: Sprite, x: f32, y: f32, z: f32, swing: f32| {
        (sprite, Limb(Vec2::new(x, y), swing), Transform::from_xyz(x, y, z))
    };
    let hero = builder.commands.spawn((
        (
            InView,
            Name::new("Hero"),
            Hero { facing: 1.0 },
            Transform::from_translation(place),
            Visibility::default(),
        ),
        (
            RigidBody::Dynamic,
            LockedAxes::ROTATION_LOCKED,
            Velocity::zero(),
            GravityScale(1.6),
            Sleeping::disabled(),
        ),
        (Collider::capsule_y(HALF_HEIGHT - 0.22, 0.22), ColliderMassProperties::Mass(4.0)),
        Friction { coefficient: 0.0, combine_rule: CoefficientCombineRule::Min },
        CollisionGroups::new(ACTORS, GROUND | BRIDGE | FOLIAGE),
        children![
            limb(sprite(&art.pill, dark, [0.13, 0.42]), -0.06, -0.42, 0.01, 1.0),
            limb(sprite(&art.pill, coat, [0.13, 0.42]), 0.06, -0.42, 0.02, -1.0),
            limb(sprite(&art.pill, coat, [0.38, 0.66]), 0.0, -0.05, 0.03, 0.0),
            limb(sprite(&art.disc, coat, [0.5, 0.5]), 0.02, 0.42, 0.04, 0.0),
            limb(sprite(&art.disc, skin, [0.32, 0.3]), 0.09, 0.41, 0.05, 0.0),
            limb(sprite(&art.pill, Color::WHITE, [0.05, 0.1]), 0.06, 0.42, 0.06, 0.0),
            limb(sprite(&art.pill, Color::WHITE, [0.05, 0.1]), 0.17, 0.42, 0.06, 0.0),
        ],
    ));
    let holder = Holder { body: hero.id(), offset: SHOULDER.xy(), hook: place + SHOULDER };
    let cloth =
        (0..4).map(|link| sprite(&art.pill, Color::WHITE, [0.26 + 0.04 * link as f32, 0.4])).collect();
    builder.chain(&CAPE, holder, 1.0, cloth);
}

pub fn steer(
    (time, rapier, mut controls): (Res<Time>, ReadRapierContext, ResMut<Controls>),
    hero: Single<(&mut Hero, &mut Transform, &mut Velocity)>,
) {
    let ((mut hero, mut pose, mut velocity), step) = (hero.into_inner(), time.delta_secs());
    let place = pose.translation.xy();
    if !controls.is_played {
        let is_due = |period: f32| time.elapsed_secs_wrapped() % period < step;
        controls.walk = 0.6 * if place.x.abs() > 8.0 { -place.x.signum() } else { hero.facing };
        (controls.jump, controls.throw) = (is_due(3.7), is_due(2.3).then_some(None));
    }
    hero.facing = if controls.walk == 0.0 { hero.facing } else { controls.walk.signum() };
    velocity.linear.x +=
        (WALK * controls.walk - velocity.linear.x).clamp(-ACCELERATION * step, ACCELERATION * step);
    let floor = QueryFilter::new().groups(CollisionGroups::new(ACTORS, GROUND | BRIDGE));
    let stands_at = |aside: f32| {
        let ray = |rapier: RapierContext| {
            rapier.cast_ray(place + Vec2::X * aside, Vec2::NEG_Y, HALF_HEIGHT + 0.2, true, floor)
        };
        rapier.single().ok().and_then(ray).is_some()
    };
    if std::mem::take(&mut controls.jump) && [-0.18, 0.18].into_iter().any(stands_at) {
        velocity.linear.y = JUMP;
    }
    if place.y < -6.0 {
        (pose.translation, *velocity) = (START.extend(pose.translation.z), Velocity::zero());
    }
}

pub fn throw(
    mut commands: Commands,
    (time, art, mut controls): (Res<Time>, Res<Art>, ResMut<Controls>),
    hero: Single<(&Hero, &Transform, &Velocity)>,
    mut balls: Query<(Entity, &mut Ball)>,
) {
    for (entity, mut ball) in &mut balls {
        ball.age += time.delta_secs();
        if ball.age > BALL_LIFE {
            commands.entity(entity).despawn();
        }
    }
    let (Some(target), (hero, pose, velocity)) = (controls.throw.take(), *hero) else { return };
    let (hand, colour) = (pose.translation + Vec3::new(0.0, 0.3, 0.1), Color::srgb(1.0, 0.55, 0.75));
    let direction =
        target.map_or(Vec2::new(hero.facing, 0.75), |target| target - hand.xy()).normalize_or(Vec2::Y);
    commands.spawn((
        (InView, Ball { age: 0.0 }, Transform::from_translation(hand), sprite(&art.disc, colour, [0.3; 2])),
        (
            RigidBody::Dynamic,
            Velocity::linear(direction * THROW + 0.5 * velocity.linear),
            Damping { linear_damping: 0.1, angular_damping: 2.0 },
        ),
        (Collider::ball(0.15), ColliderMassProperties::Mass(0.6), Restitution::coefficient(0.9)),
        CollisionGroups::new(ACTORS, GROUND | BRIDGE | FOLIAGE),
        children![(
            sprite(&art.glow, colour.with_alpha(0.6), [1.4; 2]),
            Transform::from_xyz(0.0, 0.0, -0.01)
        )],
    ));
}

/// A click on the stage throws a ball at the pointer.
pub fn aim(
    buttons: Res<ButtonInput<MouseButton>>,
    window: Single<&Window>,
    stage: Res<Stage>,
    mut controls: ResMut<Controls>,
) {
    let pointer = window.cursor_position().filter(|&pointer| stage.screen.contains(pointer));
    if let Some(pointer) = pointer.filter(|_| buttons.just_pressed(MouseButton::Left)) {
        (controls.throw, controls.is_played) = (Some(Some(stage.to_world(pointer))), true);
    }
}

pub fn animate(
    hero: Single<(&Hero, &Transform, &Velocity)>,
    mut limbs: Query<(&Limb, &mut Transform), Without<Hero>>,
) {
    let (hero, pose, velocity) = *hero;
    let stride = (4.5 * pose.translation.x).sin() * (velocity.linear.x.abs() / 2.0).min(1.0);
    for (&Limb(place, swing), mut transform) in &mut limbs {
        transform.translation.x = hero.facing * place.x + 0.1 * swing * stride;
        transform.rotation = Quat::from_rotation_z(0.55 * swing * stride);
    }
}
