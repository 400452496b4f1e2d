//! Plain contraptions, and what a game does to them.

use bevy::prelude::*;
use bevy_koopman::Random;

use super::{Game, HZ, STEP, Tick};
use crate::engine::{self, Push, cuboid, pushing};
pub use crate::engine::{body, join};

#[derive(Clone, Copy)]
pub enum Joint {
    /// Its two bodies pass through each other.
    Hinge {
        limits: Option<[f32; 2]>,
        motor: Option<Motor>,
    },
    /// Up and down, on a spring of this stiffness and damping.
    Slider(f32, f32),
    Spring {
        length: f32,
        stiffness: f32,
        damping: f32,
    },
    Rope(f32),
}

#[derive(Clone, Copy)]
pub enum Motor {
    /// Towards straight, with this stiffness and damping.
    Spring(f32, f32),
    /// At this speed, and with this grip.
    Turning(f32, f32),
}

pub const HINGE: Joint = Joint::Hinge { limits: None, motor: None };

#[derive(Clone, Debug)]
pub struct Prop {
    pub anchor: Entity,
    pub bodies: Vec<Entity>,
    /// The point whose position is compared.
    pub tip: (Entity, Vec2),
}

/// The same number in every game, between `low` and `high`.
pub fn noise(index: usize, salt: u32, low: f32, high: f32) -> f32 {
    Random::new((index as u64) << 32 | u64::from(salt)).between(low, high)
}

/// Where prop `index` stands: on a grid, clear of its neighbours.
pub fn place(index: usize) -> Vec2 {
    Vec2::new((index % 40) as f32 - 20.0, (index / 40 % 64) as f32 - 12.0) * 700.0
        + Vec2::X * 28_000.0 * (index / 2_560) as f32
}

pub fn at(point: Vec2, angle: f32) -> Transform {
    Transform::from_translation(point.extend(0.0)).with_rotation(Quat::from_rotation_z(angle))
}

pub fn post(world: &mut World, point: Vec2) -> Entity {
    world.spawn((engine::FIXED, at(point, 0.0))).id()
}

#[derive(Clone, Copy)]
pub struct Chain {
    pub links: usize,
    pub length: f32,
    pub mass: f32,
    pub damping: f32,
    /// From hanging straight down, at the start.
    pub angle: f32,
    pub joint: Joint,
    /// Whether the links are built upwards, as for grass.
    pub upright: bool,
}

impl Chain {
    pub const fn of(links: usize, length: f32) -> Self {
        Self { links, length, mass: 1.0, damping: 1.0, angle: 0.0, joint: HINGE, upright: false }
    }

    /// A lamp on two arms, already swinging a little.
    pub fn lamp(index: usize) -> Self {
        Self { angle: noise(index, 1, -0.4, 0.4), damping: 0.5, ..Self::of(2, 80.0) }
    }

    pub fn spawn(self, world: &mut World, hook: Vec2) -> Prop {
        let anchor = post(world, hook);
        self.hang(world, (anchor, Vec2::ZERO), hook)
    }

    /// From a point of another body, which is at `hook` in the world.
    pub fn hang(self, world: &mut World, (anchor, on_anchor): (Entity, Vec2), hook: Vec2) -> Prop {
        let half = Vec2::Y * self.length * if self.upright { 0.5 } else { -0.5 };
        let mut bodies: Vec<Entity> = Vec::new();
        for link in 0..self.links {
            let (parent, on_parent) = bodies.last().map_or((anchor, on_anchor), |&above| (above, half));
            let pose =
                at(hook + Vec2::from_angle(self.angle).rotate(half) * (2 * link + 1) as f32, self.angle);
            let link =
                body(cuboid(self.length.min(20.0) / 10.0, self.length / 2.0), self.mass, self.damping, pose);
            let link = world.spawn(link).id();
            join(world, (parent, on_parent), (link, -half), self.joint);
            bodies.push(link);
        }
        Prop { anchor, tip: (bodies[self.links - 1], half), bodies }
    }
}

/// Kicks one body of each prop about every `seconds`, with an impulse of up to `impulse`.
pub fn kick(game: &mut Game, seconds: u32, impulse: Vec2) {
    for (index, prop) in game.props.iter().enumerate() {
        let mut random = Random::new((index as u64) << 32 | u64::from(game.tick) | 1 << 31);
        if random.below((seconds * HZ) as usize) == 0 {
            let body = prop.bodies[random.below(prop.bodies.len())];
            engine::kick(
                game.app.world_mut(),
                body,
                impulse * random.between(0.3, 1.0) * random.between(-1.0, 1.0).signum(),
            );
        }
    }
}

/// A player who brushes past each prop about every 20 s.
pub fn player(game: &mut Game) {
    kick(game, 20, Vec2::X * 200.0);
}

/// Where a body feels the wind.
#[derive(Component)]
pub struct Exposed(pub f32);

pub fn expose(world: &mut World, prop: Prop, index: usize) -> Prop {
    world.insert_batch(
        prop.bodies.iter().map(|&body| (body, (Push::default(), Exposed(place(index).x + index as f32)))),
    );
    prop
}

pub fn wind(x: f32, tick: u32) -> f32 {
    let wave = |rate: f32, per_pixel: f32| (rate * tick as f32 * STEP - per_pixel * x).sin();
    150.0 + 200.0 * wave(0.9, 0.002) + 120.0 * wave(2.3, 0.005) + 60.0 * wave(5.1, 0.011)
}

pub fn add_wind(app: &mut App) {
    fn blow(tick: Res<Tick>, mut bodies: Query<(&Exposed, &mut Push)>) {
        let mut last = (f32::NAN, 0.0);
        for (exposed, mut push) in &mut bodies {
            if exposed.0 != last.0 {
                last = (exposed.0, wind(exposed.0, tick.0));
            }
            *push = pushing(Vec2::X * last.1);
        }
    }
    app.add_systems(FixedUpdate, blow.before(engine::STEP_BEGINS));
}
