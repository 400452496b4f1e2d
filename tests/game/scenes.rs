//! Props as 2D games build them.

use std::f32::consts::{FRAC_PI_2, PI};

use bevy::prelude::*;
use bevy_koopman::prelude::*;

use super::parts::*;
use super::{Game, HZ, STEP, Scene, Stepping};
use crate::engine::{self, FIXED, MOVED_BY_POSITION, MOVED_BY_VELOCITY, Push, ball, cuboid, moving, pushing};

pub const LAMPS: Scene = Scene::of(200, |world, index| Chain::lamp(index).spawn(world, place(index)), player);
pub const VINES: Scene = Scene { setup: add_wind, ..Scene::of(1_000, vine, |_| {}) };
pub const SPRING: Joint = Joint::Spring { length: 100.0, stiffness: 40.0, damping: 0.5 };
pub const CAPE: Scene = Scene::of(100, cape, walk);

/// The scenes that the design was worked out on.
pub const ORDINARY: &[(&str, Scene)] = &[
    ("vines", VINES),
    ("vines_posed", Scene { mode: WhileSwapped::Posed, ..VINES }),
    ("vines_read", Scene { mode: WhileSwapped::Posed, setup: wind_and_a_reader, ..VINES }),
    ("vines_untouched", Scene { mode: WhileSwapped::Untouched, ..VINES }),
    ("grass", Scene { setup: add_wind, ..Scene::of(500, blade, |_| {}) }),
    ("cape", CAPE),
    ("chains5", Scene::of(200, |world, index| Chain::of(5, 24.0).spawn(world, place(index)), player)),
    ("chains12", Scene::of(200, |world, index| Chain::of(12, 20.0).spawn(world, place(index)), player)),
    ("chains30", Scene::of(200, |world, index| Chain::of(30, 10.0).spawn(world, place(index)), player)),
    ("lamps", LAMPS),
    ("default_setup", Scene { stepping: Stepping::Variable, ..LAMPS }),
    ("interpolated", Scene { stepping: Stepping::Interpolated, ..LAMPS }),
    ("random_lamps", Scene { build: random_lamp, ..LAMPS }),
    ("bridge", Scene::of(50, bridge, |game| kick(game, 10, Vec2::Y * 200.0))),
    ("spring", Scene::of(200, |world, index| weight(world, index, SPRING, 125.0), player)),
    ("rope_joint", Scene::of(200, |world, index| weight(world, index, Joint::Rope(100.0), 100.0), toss)),
    ("limits", Scene::of(200, sign, player)),
    ("cars", Scene::of(50, car, |_| {})),
];

/// Those that were made once it had settled.
pub const UNLIKE: &[(&str, Scene)] = &[
    ("mobile", Scene::of(200, mobile, player)),
    ("hanging_sign", Scene { setup: add_wind, ..Scene::of(200, hanging_sign, player) }),
    ("lift", Scene::of(200, lift, |game| kick(game, 10, Vec2::new(120.0, 200.0)))),
    ("fish_tail", Scene { setup: top_down, ..Scene::of(100, fish_tail, swim) }),
    ("ferris_wheel", Scene::of(100, ferris_wheel, |game| kick(game, 20, Vec2::X * 60.0))),
    ("balloon", Scene::of(200, balloon, |game| kick(game, 10, Vec2::X * 60.0))),
    ("chains60", Scene::of(50, |world, index| Chain::of(60, 5.0).spawn(world, place(index)), player)),
];

pub fn all() -> impl Iterator<Item = &'static (&'static str, Scene)> + Clone {
    ORDINARY.iter().chain(UNLIKE).chain(super::level::ALL)
}

pub fn named(name: &str) -> Option<Scene> {
    all().find(|(known, _)| *known == name).map(|(_, scene)| *scene)
}

fn wind_and_a_reader(app: &mut App) {
    add_wind(app);
    engine::add_reader(app);
}

fn vine(world: &mut World, index: usize) -> Prop {
    let vine = Chain { mass: 1.5, ..Chain::of(8, 20.0) }.spawn(world, place(index));
    expose(world, vine, index)
}

pub fn blade(world: &mut World, index: usize) -> Prop {
    let joint = Joint::Hinge { limits: None, motor: Some(Motor::Spring(4e5, 1e4)) };
    let blade = Chain { upright: true, joint, damping: 0.5, ..Chain::of(3, 20.0) }.spawn(world, place(index));
    expose(world, blade, index)
}

fn random_lamp(world: &mut World, index: usize) -> Prop {
    let (length, mass) = (noise(index, 2, 50.0, 110.0), noise(index, 3, 0.5, 2.0));
    Chain { length, mass, ..Chain::lamp(index) }.spawn(world, place(index))
}

fn cape(world: &mut World, index: usize) -> Prop {
    let wearer = world.spawn((MOVED_BY_POSITION, at(place(index), 0.0))).id();
    Chain { damping: 2.0, ..Chain::of(4, 15.0) }.hang(world, (wearer, Vec2::ZERO), place(index))
}

/// To and fro for 4 s, and then still for 4 s.
fn walk(game: &mut Game) {
    for (index, prop) in game.props.iter().enumerate() {
        let phase = (game.tick + 37 * index as u32) % (8 * HZ);
        if let Some(mut pose) =
            game.app.world_mut().get_mut::<Transform>(prop.anchor).filter(|_| phase < 4 * HZ)
        {
            pose.translation.x +=
                noise(index, 4, 80.0, 160.0) * (phase as f32 * STEP * FRAC_PI_2).sin() * STEP;
        }
    }
}

/// Eight planks between two posts.
fn bridge(world: &mut World, index: usize) -> Prop {
    let (half, anchor) = (Vec2::X * 20.0, post(world, place(index)));
    let (mut end, mut parent, mut bodies) = (place(index), (anchor, Vec2::ZERO), Vec::new());
    for plank in 0..8 {
        let slope = ((plank as f32 - 3.5) * 0.12).atan();
        let along = Vec2::from_angle(slope).rotate(half);
        let plank = world.spawn(body(cuboid(20.0, 3.0), 1.0, 0.5, at(end + along, slope))).id();
        join(world, parent, (plank, -half), HINGE);
        (end, parent) = (end + 2.0 * along, (plank, half));
        bodies.push(plank);
    }
    let far = post(world, end);
    join(world, (far, Vec2::ZERO), parent, HINGE);
    Prop { anchor, tip: (bodies[3], half), bodies }
}

pub fn weight(world: &mut World, index: usize, joint: Joint, drop: f32) -> Prop {
    let anchor = post(world, place(index));
    let start = place(index) + Vec2::from_angle(noise(index, 1, -0.4, 0.4)).rotate(Vec2::NEG_Y * drop);
    let weight = world.spawn(body(ball(10.0), 1.0, 0.5, at(start, 0.0))).id();
    join(world, (anchor, Vec2::ZERO), (weight, Vec2::ZERO), joint);
    Prop { anchor, bodies: vec![weight], tip: (weight, Vec2::ZERO) }
}

/// Sideways and upwards, so that a rope may go slack.
fn toss(game: &mut Game) {
    kick(game, 20, Vec2::new(160.0, 120.0));
}

pub fn sign(world: &mut World, index: usize) -> Prop {
    let joint = Joint::Hinge { limits: Some([-0.35, 0.35]), motor: None };
    Chain { joint, damping: 0.5, ..Chain::of(1, 80.0) }.spawn(world, place(index))
}

fn axle(speed: f32, grip: f32) -> Joint {
    Joint::Hinge { limits: None, motor: Some(Motor::Turning(speed, grip)) }
}

/// Two driven wheels, on a road of its own.
fn car(world: &mut World, index: usize) -> Prop {
    let centre = Vec2::new(-4_000.0, 200.0 * index as f32 + 32.0);
    let anchor = world.spawn((FIXED, cuboid(9_000.0, 20.0), at(Vec2::Y * (centre.y - 52.0), 0.0))).id();
    let mut bodies = vec![world.spawn(body(cuboid(40.0, 8.0), 4.0, 0.1, at(centre, 0.0))).id()];
    for hub in [Vec2::new(-30.0, -16.0), Vec2::new(30.0, -16.0)] {
        let wheel = world.spawn(body(ball(15.0), 1.0, 0.1, at(centre + hub, 0.0))).id();
        join(world, (bodies[0], hub), (wheel, Vec2::ZERO), axle(-6.0, 20.0));
        bodies.push(wheel);
    }
    Prop { anchor, tip: (bodies[0], Vec2::ZERO), bodies }
}

/// A tree: a stem, a crossbar, and a chain of another length from each end.
fn mobile(world: &mut World, index: usize) -> Prop {
    let (mut prop, centre) = (Chain::of(1, 50.0).spawn(world, place(index)), place(index) - Vec2::Y * 65.0);
    let bar = world.spawn(body(cuboid(60.0, 2.0), 1.0, 1.0, at(centre, 0.0))).id();
    join(world, prop.tip, (bar, Vec2::Y * 15.0), HINGE);
    prop.bodies.push(bar);
    for (end, links, mass) in [(Vec2::NEG_X * 58.0, 1, 1.0), (Vec2::X * 58.0, 2, 0.5)] {
        let arm = Chain { mass, ..Chain::of(links, 45.0) }.hang(world, (bar, end), centre + end);
        prop.bodies.extend(arm.bodies);
        prop.tip = arm.tip;
    }
    prop
}

/// A loop: a board on two chains from one beam, in the wind.
fn hanging_sign(world: &mut World, index: usize) -> Prop {
    let (beam, centre) = (post(world, place(index)), place(index) - Vec2::Y * 80.0);
    let board = world.spawn(body(cuboid(45.0, 20.0), 3.0, 0.8, at(centre, 0.0))).id();
    let mut bodies = vec![board];
    for side in [Vec2::NEG_X * 35.0, Vec2::X * 35.0] {
        let chain = Chain::of(2, 30.0).hang(world, (beam, side), place(index) + side);
        join(world, chain.tip, (board, side + Vec2::Y * 20.0), HINGE);
        bodies.extend(chain.bodies);
    }
    world.entity_mut(board).insert((Push::default(), Exposed(place(index).x + index as f32)));
    Prop { anchor: beam, bodies, tip: (board, Vec2::new(45.0, -20.0)) }
}

/// A sprung platform on a slider, with a lantern under it. No two have the same spring.
fn lift(world: &mut World, index: usize) -> Prop {
    let (anchor, hook) = (post(world, place(index)), Vec2::X * 30.0);
    let platform = world.spawn(body(cuboid(40.0, 4.0), 2.0, 0.3, at(place(index), 0.0))).id();
    join(
        world,
        (anchor, Vec2::ZERO),
        (platform, Vec2::ZERO),
        Joint::Slider(noise(index, 2, 60.0, 110.0), 2.0),
    );
    let lantern =
        Chain { damping: 0.6, ..Chain::of(1, 70.0) }.hang(world, (platform, hook), place(index) + hook);
    Prop { anchor, bodies: vec![platform, lantern.bodies[0]], tip: lantern.tip }
}

fn top_down(app: &mut App) {
    app.add_systems(Startup, |world: &mut World| engine::set_gravity(world, Vec2::ZERO));
}

/// A springy tail with limits, on a fish that is steered by its velocity.
fn fish_tail(world: &mut World, index: usize) -> Prop {
    let fish = world.spawn((MOVED_BY_VELOCITY, moving(Vec2::ZERO, 0.0), at(place(index), 0.0))).id();
    let (joint, root) = (
        Joint::Hinge { limits: Some([-0.9, 0.9]), motor: Some(Motor::Spring(2e5, 8e3)) },
        Vec2::NEG_Y * 20.0,
    );
    Chain { joint, damping: 2.0, ..Chain::of(4, 14.0) }.hang(world, (fish, root), place(index) + root)
}

fn swim(game: &mut Game) {
    for (index, prop) in game.props.iter().enumerate() {
        let time = game.tick as f32 * STEP + index as f32;
        let mut fish = game.app.world_mut().entity_mut(prop.anchor);
        let ahead = fish.get::<Transform>().map_or(Vec2::Y, |pose| pose.local_y().xy());
        fish.insert(moving(ahead * (70.0 + 30.0 * (0.7 * time).sin()), 1.0 + 1.2 * (2.3 * time).sin()));
    }
}

/// A driven wheel with two cabins.
fn ferris_wheel(world: &mut World, index: usize) -> Prop {
    let (anchor, wheel) =
        (post(world, place(index)), world.spawn(body(ball(70.0), 8.0, 0.1, at(place(index), 0.0))).id());
    join(world, (anchor, Vec2::ZERO), (wheel, Vec2::ZERO), axle(0.8, 30.0));
    let cabins = [0.0, PI].map(|angle| {
        let spoke = Vec2::from_angle(angle) * 65.0;
        Chain::of(1, 30.0).hang(world, (wheel, spoke), place(index) + spoke)
    });
    Prop { anchor, bodies: vec![wheel, cabins[0].bodies[0], cabins[1].bodies[0]], tip: cabins[1].tip }
}

/// On a string of two links, held up by a steady force.
fn balloon(world: &mut World, index: usize) -> Prop {
    let mut prop = Chain { upright: true, mass: 0.3, ..Chain::of(2, 35.0) }.spawn(world, place(index));
    let balloon = body(ball(18.0), 0.5, 1.5, at(place(index) + Vec2::Y * 88.0, 0.0));
    let balloon = world.spawn((balloon, pushing(Vec2::Y * 2_000.0))).id();
    join(world, prop.tip, (balloon, Vec2::NEG_Y * 18.0), HINGE);
    prop.tip = (balloon, Vec2::Y * 18.0);
    prop.bodies.push(balloon);
    prop
}
