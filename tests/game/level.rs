//! A platformer's props, between floors and ceilings, with the engine's default contacts.

use bevy::prelude::*;
use bevy_koopman::prelude::PushesProps;

use super::parts::*;
use super::{Game, HZ, STEP, Scene, Tick};
use crate::engine::{self, FIXED, MOVED_BY_POSITION, capsule, cuboid, layers};

pub const THICKET: Scene = windy(200, |world, index| hung(world, index, 14.0, CLEAR));
pub const CEILING_HOOKS: Scene = windy(200, |world, index| hung(world, index, 200.0, 0.0));
pub const MEADOW: Scene = windy(300, |world, index| {
    let root = spot(world, index, 60.0);
    plant(world, grass(3), root, index)
});
pub const WALK_THROUGH: Scene = Scene { setup: wind_and_runners, ..Scene::of(300, undergrowth, |_| {}) };
pub const WADE: Scene = Scene { setup: runners, ..Scene::of(200, still_vine, |_| {}) };
pub const HERO_CAPES: Scene = Scene::of(100, |world, index| caped_on_a_slab(world, index, false), steer_all);
pub const HERO_CAPES_JOINTED: Scene =
    Scene { build: |world, index| caped_on_a_slab(world, index, true), ..HERO_CAPES };
pub const LEVEL: Scene = Scene { setup: wind_and_runners, ..Scene::of(600, one_of_many, steer_guards) };

pub const ALL: &[(&str, Scene)] = &[
    ("thicket", THICKET),
    ("ceiling_hooks", CEILING_HOOKS),
    ("meadow", MEADOW),
    ("walk_through", WALK_THROUGH),
    ("wade", WADE),
    ("hero_capes", HERO_CAPES),
    ("hero_capes_jointed", HERO_CAPES_JOINTED),
    ("level", LEVEL),
];

/// The props in a corridor, and its height.
const ROW: usize = 50;
const HEIGHT: f32 = 200.0;
/// A hook this far below the ceiling keeps its chain off it.
const CLEAR: f32 = 16.0;
const GUARD_EVERY: usize = 25;
pub const PROPS: u32 = 2;
pub const ACTORS: u32 = 4;

const fn windy(count: usize, build: fn(&mut World, usize) -> Prop) -> Scene {
    Scene { setup: add_wind, ..Scene::of(count, build, |_| {}) }
}

fn slab(world: &mut World, name: &'static str, centre: Vec2, half_width: f32) {
    world.spawn((Name::new(name), FIXED, cuboid(half_width, 20.0), at(centre, 0.0)));
}

/// The place on the floor of prop `index`, about `gap` from the last. Each row's first builds a corridor.
fn spot(world: &mut World, index: usize, gap: f32) -> Vec2 {
    let floor = (index / ROW) as f32 * 2.0 * HEIGHT;
    let half = ROW as f32 * gap / 2.0;
    if index.is_multiple_of(ROW) {
        slab(world, "Floor", Vec2::new(half, floor - 20.0), half + 200.0);
        slab(world, "Ceiling", Vec2::new(half, floor + HEIGHT + 20.0), half + 200.0);
    }
    Vec2::new(((index % ROW) as f32 + noise(index, 9, -0.25, 0.25)) * gap, floor)
}

fn vine(links: usize) -> Chain {
    Chain { mass: 1.5, ..Chain::of(links, 20.0) }
}

pub fn grass(links: usize) -> Chain {
    let joint = Joint::Hinge { limits: None, motor: Some(Motor::Spring(4e5, 1e4)) };
    Chain { upright: true, joint, damping: 0.5, ..Chain::of(links, 20.0) }
}

fn plant(world: &mut World, chain: Chain, root: Vec2, index: usize) -> Prop {
    let prop = chain.spawn(world, root);
    expose(world, prop, index)
}

fn hung(world: &mut World, index: usize, gap: f32, drop: f32) -> Prop {
    let hook = spot(world, index, gap) + Vec2::Y * (HEIGHT - drop);
    plant(world, vine(5 + index % 3), hook, index)
}

/// Lets every prop touch only characters, as a decorative one does.
pub fn keep_props_apart(game: &mut Game) {
    for body in game.props.clone().into_iter().flat_map(|prop| prop.bodies) {
        let touches = if game.world().get::<Cape>(body).is_some() { 0 } else { ACTORS };
        game.world().entity_mut(body).insert(layers(PROPS, touches));
    }
    let world = game.world();
    let scenery: Vec<Entity> = world.query_filtered::<Entity, With<Name>>().iter(world).collect();
    scenery.into_iter().for_each(|slab| _ = world.entity_mut(slab).insert(layers(1, u32::MAX)));
}

/// Runs up and down a corridor.
#[derive(Component)]
struct Runner {
    length: f32,
    speed: f32,
}

/// As `spot`, with a player and an enemy in each corridor.
fn busy_spot(world: &mut World, index: usize, gap: f32, are_sensors: bool) -> Vec2 {
    let floor = spot(world, index, gap);
    for speed in [300.0, 80.0].into_iter().filter(|_| index.is_multiple_of(ROW)) {
        let runner = Runner { length: ROW as f32 * gap + 200.0, speed };
        let pose = at(Vec2::new(-100.0, floor.y + 32.0), 0.0);
        let mut runner =
            world.spawn((MOVED_BY_POSITION, capsule(20.0, 12.0), layers(ACTORS, u32::MAX), pose, runner));
        if are_sensors {
            runner.insert((engine::sensing(), PushesProps));
        }
    }
    floor
}

fn runners(app: &mut App) {
    let run =
        |tick: Res<Tick>, mut runners: Query<(Entity, &Runner, &mut Transform)>, mut commands: Commands| {
            for (runner, &Runner { length, speed }, mut pose) in &mut runners {
                let to_turn = length - (speed * tick.0 as f32 * STEP) % (2.0 * length);
                pose.translation.x = length - to_turn.abs() - 100.0;
                // Rapier works this out. On Avian a body without it pushes nothing along.
                commands.entity(runner).insert(engine::moving(Vec2::X * speed.copysign(to_turn), 0.0));
            }
        };
    app.add_systems(FixedUpdate, run.before(engine::STEP_BEGINS));
}

fn wind_and_runners(app: &mut App) {
    add_wind(app);
    runners(app);
}

fn undergrowth(world: &mut World, index: usize) -> Prop {
    let floor = busy_spot(world, index, 100.0, false);
    match index % 2 {
        0 => plant(world, grass(2), floor, index),
        _ => plant(world, vine(7), floor + Vec2::Y * (HEIGHT - CLEAR), index),
    }
}

/// In the way of two runners, and out of the wind.
pub fn trampled(world: &mut World, index: usize, plant: Chain) -> Prop {
    let floor = busy_spot(world, index, 100.0, false);
    plant.spawn(world, floor)
}

fn still_vine(world: &mut World, index: usize) -> Prop {
    let floor = busy_spot(world, index, 100.0, false);
    vine(7).spawn(world, floor + Vec2::Y * (HEIGHT - CLEAR))
}

#[derive(Component)]
struct Cape;

/// A character who stands on `floor`, and whose cape passes through it.
fn caped(world: &mut World, floor: Vec2, is_dynamic: bool) -> Prop {
    let centre = floor + Vec2::Y * 32.0;
    let neck = Vec2::Y * 24.0;
    let mut hero = world.spawn((
        body(capsule(20.0, 12.0), 60.0, 0.0, at(centre, 0.0)),
        engine::upright(),
        layers(ACTORS, u32::MAX),
    ));
    if !is_dynamic {
        hero.insert((MOVED_BY_POSITION, Walks));
    }
    let hero = hero.id();
    let cape =
        Chain { mass: 0.2, damping: 2.0, ..Chain::of(5, 8.0) }.hang(world, (hero, neck), centre + neck);
    cape.bodies.iter().for_each(|&link| _ = world.entity_mut(link).insert((Cape, layers(PROPS, !ACTORS))));
    cape
}

fn caped_on_a_slab(world: &mut World, index: usize, is_dynamic: bool) -> Prop {
    slab(world, "Floor", place(index) - Vec2::Y * 20.0, 340.0);
    caped(world, place(index), is_dynamic)
}

/// A character that is moved by its `Transform`.
#[derive(Component)]
struct Walks;

struct Gait {
    run: f32,
    jump: f32,
}

impl Gait {
    /// A character's way from home: each lap of 1.5 s it stands, or runs out and back, and it may jump.
    fn route(&self, index: usize, tick: u32) -> Vec2 {
        const LAP: u32 = 3 * HZ / 2;
        let tick = tick.saturating_sub(index as u32 % LAP);
        let time = (tick % LAP) as f32 * STEP;
        let heading = noise(index, 2 * (tick / LAP) + 20, -2.0, 2.0).round().clamp(-1.0, 1.0);
        let jump = if noise(index, 2 * (tick / LAP) + 21, 0.0, 1.0) < 0.4 { self.jump } else { 0.0 };
        Vec2::new(heading * self.run * time.min(1.5 - time), (jump * time - 490.5 * time * time).max(0.0))
    }

    /// A platformer's controller: it sets a dynamic body's velocity, and a kinematic one's place.
    fn steer(&self, game: &mut Game, index: usize) {
        let [now, next] = [game.tick, game.tick + 1].map(|tick| self.route(index, tick));
        let hero = game.props[index].anchor;
        if game.world().get::<Walks>(hero).is_none() {
            let mut velocity = engine::velocity(game.world(), hero).unwrap();
            velocity.x = (next.x - now.x) / STEP;
            velocity.y = if now.y == 0.0 && next.y > 0.0 { self.jump } else { velocity.y };
        } else if next != now {
            game.world().get_mut::<Transform>(hero).unwrap().translation += (next - now).extend(0.0);
        }
    }
}

fn steer_all(game: &mut Game) {
    (0..game.props.len()).for_each(|index| Gait { run: 300.0, jump: 600.0 }.steer(game, index));
}

fn steer_guards(game: &mut Game) {
    (0..game.props.len())
        .step_by(GUARD_EVERY)
        .for_each(|index| Gait { run: 80.0, jump: 0.0 }.steer(game, index));
}

/// Of 17 builds.
fn one_of_many(world: &mut World, index: usize) -> Prop {
    let floor = busy_spot(world, index, 120.0, true);
    let hook = floor + Vec2::Y * (HEIGHT - CLEAR);
    let pick = index / GUARD_EVERY;
    let sign = Chain {
        joint: Joint::Hinge { limits: Some([-0.35, 0.35]), motor: None },
        mass: 6.0,
        ..Chain::of(1, 60.0)
    };
    let fan = Chain {
        joint: Joint::Hinge { limits: None, motor: Some(Motor::Turning(2.0, 200.0)) },
        ..Chain::of(1, 30.0)
    };
    let (chain, root) = match index % GUARD_EVERY {
        0 => return caped(world, floor, false),
        5 => (sign, hook),
        10 => (fan, floor + Vec2::Y * 120.0),
        15 => (Chain { length: 10.0, mass: 3.0, ..vine(10 + 2 * (pick % 3)) }, hook),
        3 | 20 => (Chain { mass: 4.0, damping: 0.5, ..Chain::of(1 + pick % 2, 40.0) }, hook),
        slot if slot % 2 == 0 => (grass(2 + pick % 3), floor),
        _ => (Chain { length: [16.0, 18.0, 20.0][index % 3], ..vine(3 + pick % 6) }, hook),
    };
    plant(world, chain, root, index)
}
