//! Random props and random things done to them, with the plugin and on plain Rapier, tick by tick.
//!
//! Every few ticks the plain game is set to the state of ours. A third game is set a little off it,
//! and shows how far chaos alone takes two runs apart. Rapier's own settings must agree exactly.
//!
//! `TWIN_TICKS=100000000 cargo test --release --test suite twin` runs so many prop-ticks, and
//! `TWIN_SEED` draws others.

mod actions;

use std::sync::Arc;
use std::time::Duration;

use actions::*;
use bevy::ecs::schedule::ScheduleLabel;
use bevy::prelude::*;
use bevy::time::TimeUpdateStrategy;
use bevy_koopman::Random;
use bevy_koopman::koopman::{Edmd, Model};
use bevy_koopman::prelude::*;
use bevy_rapier2d::prelude::*;

use crate::game::parts::{Chain, Prop, at, place};
use crate::game::{Game, Role, STEP, Scene, Stepping, TOLERANCE, scenes};

const CELLS: usize = 48;
const WINDOW: u32 = 12;
/// The ticks of one game, after which another is drawn.
const GAME_TICKS: u32 = 6_000;

#[derive(TypePath)]
struct Lamp;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Spelling {
    Approximate,
    Assembly,
}

/// What the game will do in each of its schedules.
#[derive(Resource, Default)]
struct Agenda([Vec<Arc<dyn Fn(&mut World) + Send + Sync>>; 5]);

fn setup(app: &mut App) {
    let act = |slot: usize| {
        move |world: &mut World| {
            std::mem::take(&mut world.resource_mut::<Agenda>().0[slot]).iter().for_each(|act| act(world))
        }
    };
    let is_fixed = matches!(app.world().resource(), TimestepMode::Fixed { .. });
    let physics = if is_fixed { FixedUpdate.intern() } else { PostUpdate.intern() };
    app.init_resource::<Agenda>()
        .init_resource::<Paused>()
        .configure_sets(physics, PhysicsSet::StepSimulation.run_if(|paused: Res<Paused>| !paused.0))
        .add_systems(PreUpdate, (act(0), walk).chain())
        .add_systems(physics, act(1).after(KoopmanSystems::Surrogate).before(PhysicsSet::SyncBackend))
        .add_systems(physics, act(2).after(PhysicsSet::Writeback).before(TransformSystems::Propagate))
        .add_systems(Update, act(3))
        .add_systems(FixedFirst, act(4));
}

/// One of a few builds, each in a few sizes.
fn random_prop(world: &mut World, cell: usize, spelling: Spelling, random: &mut Random) -> Prop {
    let lamp = Chain { angle: random.between(-0.4, 0.4), ..Chain::lamp(0) };
    let length = [80.0, 80.0, 80.0, 60.0][random.below(4)];
    let prop = match if spelling == Spelling::Assembly { 0 } else { random.below(6) } {
        0 => Chain { length, ..lamp }.spawn(world, place(cell)),
        1 => Chain { links: 1, length, ..lamp }.spawn(world, place(cell)),
        2 => scenes::weight(world, cell, SpringJointBuilder::new(100.0, 40.0, 0.5).into(), 125.0),
        3 => scenes::sign(world, cell),
        4 => scenes::blade(world, cell),
        _ => {
            let wearer = (
                RigidBody::KinematicPositionBased,
                at(place(cell), 0.0),
                Walks(Vec2::X * random.between(-0.3, 0.3)),
            );
            let wearer = world.spawn(wearer).id();
            Chain { links: 1, ..lamp }.hang(world, (wearer, Vec2::ZERO), place(cell))
        }
    };
    // Rapier's sleeping is an error of its own.
    world.insert_batch(prop.bodies.iter().map(|&body| (body, Sleeping::disabled())));
    prop
}

fn lamp_model() -> Model {
    let setup = |app: &mut App| _ = app.add_rapier_surrogate::<Assembly<Lamp>>();
    let script = |game: &mut Game| crate::game::parts::kick(game, 3, Vec2::X * 120.0);
    let mut game = Game::new(Scene { count: 40, setup, script, ..scenes::LAMPS }, Role::Plain);
    for prop in game.props.clone() {
        game.world().spawn((Assembly::<Lamp>::default(), Bodies::new(prop.bodies), Record));
    }
    game.run(600);
    Edmd::new(5).fit(&game.world().resource_mut::<Recorder<Assembly<Lamp>>>().take().unwrap()).unwrap()
}

/// The place of one prop in all three games.
#[derive(Default)]
struct Cell {
    props: Vec<Prop>,
    mark: Option<Entity>,
    is_posed: bool,
    /// The tick at which it gives way to a new prop.
    ends: u32,
    history: Vec<(u32, &'static str)>,
    /// The farthest that chaos has taken it in this window.
    spread: f32,
    /// The last tick on which the surrogate stepped it.
    swapped_at: Option<u32>,
}

struct Trial {
    /// Ours, plain, and plain but a little off.
    games: [Game; 3],
    cells: Vec<Cell>,
    model: Option<Surrogate>,
    random: Random,
    undo: Option<(u32, WorldAction)>,
    swapped_ticks: u64,
}

impl Trial {
    fn new(seed: u64, model: Option<&Model>) -> Self {
        let steppings = [
            Stepping::Fixed { substeps: 1 },
            Stepping::Variable,
            Stepping::Fixed { substeps: 2 },
            Stepping::Interpolated,
        ];
        let stepping = steppings[if model.is_some() { 0 } else { seed as usize % 4 }];
        let scene = Scene { count: 0, setup, script: |_| {}, stepping, ..scenes::LAMPS };
        let with_assemblies = |app: &mut App| setup(app.add_rapier_surrogate::<Assembly<Lamp>>());
        let mut ours = Game::new(
            if model.is_some() { Scene { setup: with_assemblies, ..scene } } else { scene },
            Role::Ours,
        );
        let model = model
            .map(|model| Surrogate(ours.world().resource_mut::<Assets<KoopmanModel>>().add(model.clone())));
        let games = [ours, Game::new(scene, Role::Plain), Game::new(scene, Role::Plain)];
        Self {
            games,
            cells: (0..CELLS).map(|_| default()).collect(),
            model,
            random: Random::new(seed),
            undo: None,
            swapped_ticks: 0,
        }
    }

    fn renew(&mut self, index: usize) {
        let (seed, cell) = (self.random.seed(), &mut self.cells[index]);
        let spelling = if self.model.is_some() { Spelling::Assembly } else { Spelling::Approximate };
        cell.mark.into_iter().for_each(|mark| _ = self.games[0].world().try_despawn(mark));
        let mut props = Vec::new();
        for (number, game) in self.games.iter_mut().enumerate() {
            let world = game.world();
            let old = cell
                .props
                .get(number)
                .into_iter()
                .flat_map(|prop| prop.bodies.iter().copied().chain([prop.anchor]));
            old.chain(extras(world, index)).for_each(|entity| _ = world.try_despawn(entity));
            props.push(random_prop(world, index, spelling, &mut Random::new(seed)));
        }
        let (is_posed, world) = (self.random.chance(0.25), self.games[0].app.world_mut());
        let (mode, bodies) =
            (if is_posed { WhileSwapped::Posed } else { WhileSwapped::Collidable }, &props[0].bodies);
        let mark = match self.model.clone() {
            Some(model) => {
                world.spawn((Assembly::<Lamp>::default(), Bodies::new(bodies.clone()), model, mode)).id()
            }
            None => world
                .entity_mut(bodies[self.random.below(bodies.len())])
                .insert((Approximate::within(TOLERANCE), mode))
                .id(),
        };
        *cell = Cell { props, mark: Some(mark), is_posed, ends: self.games[0].tick + 400, ..default() };
    }

    fn act_on(&mut self, index: usize) {
        let (cell, random, tick) = (&mut self.cells[index], &mut self.random, self.games[0].tick);
        let list = match random.below(10) {
            0..3 => LASTING,
            3..5 if !cell.is_posed => TOUCHING,
            _ => PASSING,
        };
        let (name, act) = list[random.below(list.len())];
        if cell.is_posed
            && ["hang a player on it", "cut", "despawn", "disable its joint", "freeze", "take its body"]
                .contains(&name)
            && cell.props[0].bodies.len() > 1
        {
            // What comes loose would pass through it.
            return;
        }
        if cell.history.iter().any(|(_, done)| *done == "disable") {
            // Plain Rapier panics on an edit to the joint of a disabled body.
            return;
        }
        if std::ptr::eq(list, LASTING) {
            cell.ends = cell.ends.min(tick + 80);
        }
        cell.history.push((tick, name));
        let (body, slot) = (random.below(cell.props[0].bodies.len()), random.below(5));
        let amount = Vec2::new(random.between(-1.0, 1.0), random.between(-1.0, 1.0));
        let spot = self.games[0].point(cell.props[0].bodies[body], Vec2::ZERO).unwrap_or(place(index));
        for (number, (game, prop)) in self.games.iter_mut().zip(cell.props.clone()).enumerate() {
            let mark = cell.mark.filter(|_| number == 0).unwrap_or(Entity::PLACEHOLDER);
            let act = move |world: &mut World| {
                act(&mut Target {
                    world,
                    cell: index,
                    body: prop.bodies[body],
                    prop: prop.clone(),
                    mark,
                    spot,
                    amount,
                })
            };
            game.world().resource_mut::<Agenda>().0[slot].push(Arc::new(act));
        }
    }

    fn interrupt(&mut self) {
        let tick = self.games[0].tick;
        let action = match self.undo.take_if(|(when, _)| *when == tick) {
            Some((_, undo)) => undo,
            None if self.undo.is_none() && self.random.chance(0.002) => {
                let [action, undo] = interlude(&mut self.random);
                self.undo = Some((tick + 1 + self.random.below(20) as u32, undo));
                action
            }
            None => return,
        };
        self.cells.iter_mut().for_each(|cell| cell.history.push((tick, action.0)));
        self.games
            .iter_mut()
            .for_each(|game| game.world().resource_mut::<Agenda>().0[0].push(action.1.clone()));
    }

    /// Each game's entities in one cell, in the same order.
    fn entities(&mut self, index: usize) -> [Vec<Entity>; 3] {
        std::array::from_fn(|game| {
            let prop = &self.cells[index].props[game];
            prop.bodies
                .iter()
                .copied()
                .chain([prop.anchor])
                .chain(extras(self.games[game].world(), index))
                .collect()
        })
    }

    /// Sets the plain games' moving bodies to the state of ours.
    fn align(&mut self, index: usize) {
        let (all, own) = (self.entities(index), self.cells[index].props[0].bodies.len() + 1);
        // What has strayed could reach another cell.
        for row in own..all[0].len() {
            let is_root = self.games[0].app.world().get::<ChildOf>(all[0][row]).is_none();
            let strays = |point: Vec2| point != Vec2::ZERO && point.distance(place(index)) > 450.0;
            if is_root && self.games[0].point(all[0][row], Vec2::ZERO).is_some_and(strays) {
                self.games
                    .iter_mut()
                    .zip(&all)
                    .for_each(|(game, all)| _ = game.world().try_despawn(all[row]));
            }
        }
        // Being set disturbs Rapier a little, so what moves beside our prop is set to its own state too.
        for (number, others) in all.iter().enumerate() {
            let skipped = if number == 0 { own } else { 0 };
            for (&ours, &other) in all[0].iter().zip(others).skip(skipped) {
                let Ok(ours) = self.games[0].app.world().get_entity(ours) else { continue };
                if ours.get() != Some(&RigidBody::Dynamic) && !ours.contains::<KinematicCharacterController>()
                {
                    continue;
                }
                let (mut pose, mut velocity) =
                    (*ours.get::<Transform>().unwrap(), ours.get::<Velocity>().copied().unwrap_or_default());
                let mut jitter = |size: f32| f32::from(number == 2) * self.random.between(-size, size);
                pose.translation += Vec3::new(jitter(0.05), jitter(0.05), 0.0);
                velocity.linear += Vec2::new(jitter(2.0), jitter(2.0));
                self.games[number].world().entity_mut(other).insert((
                    pose,
                    GlobalTransform::from(pose),
                    velocity,
                ));
            }
        }
        self.cells[index].spread = 0.0;
    }

    fn tick(&mut self) -> Vec<String> {
        let tick = self.games[0].tick;
        for index in 0..CELLS {
            let is_quiet = self.games[0].app.world().resource::<Agenda>().0.iter().all(Vec::is_empty);
            if tick.is_multiple_of(WINDOW) && tick >= self.cells[index].ends && is_quiet {
                self.renew(index);
            } else if tick.is_multiple_of(WINDOW) {
                self.align(index);
            }
        }
        (0..CELLS).for_each(|index| {
            if self.random.chance(0.02) {
                self.act_on(index)
            }
        });
        self.interrupt();
        let jitter = if matches!(self.games[0].scene.stepping, Stepping::Fixed { .. }) {
            1.0
        } else {
            self.random.between(0.95, 1.05)
        };
        for game in &mut self.games {
            game.app
                .insert_resource(TimeUpdateStrategy::ManualDuration(Duration::from_secs_f32(STEP * jitter)));
            game.play();
            game.app.update();
        }
        if tick < 40 || std::env::var_os("TWIN_WAITS").is_some() {
            self.games[0].finish_baking();
        }
        (0..CELLS).filter_map(|index| self.check(index).err()).collect()
    }

    fn check(&mut self, index: usize) -> Result<(), String> {
        let (cell, [ours, plain, off]) = (&mut self.cells[index], &self.games);
        let is_swapped = cell.mark.is_some_and(|mark| ours.app.world().get::<OnSurrogate>(mark).is_some());
        self.swapped_ticks += u64::from(is_swapped);
        let mut fault = None;
        let (mut error, mut spread): (f32, f32) = (0.0, cell.spread);
        for body in 0..cell.props[0].bodies.len() {
            let [our_body, plain_body, off_body] = [0, 1, 2].map(|game| cell.props[game].bodies[body]);
            for point in [Vec2::ZERO, Vec2::Y * 10.0] {
                let apart = |game: &Game, body| {
                    game.point(body, point)
                        .zip(plain.point(plain_body, point))
                        .map_or(0.0, |(own, plain)| own.distance(plain))
                };
                (error, spread) = (error.max(apart(ours, our_body)), spread.max(apart(off, off_body)));
            }
            let (our_settings, plain_settings) = (settings(ours, our_body), settings(plain, plain_body));
            if our_settings != plain_settings {
                fault =
                    Some(format!("Rapier has {our_settings:?}, and without the plugin {plain_settings:?}"));
            }
        }
        cell.spread = spread;
        cell.swapped_at = is_swapped.then_some(ours.tick - 1).or(cell.swapped_at);
        // Two Rapiers differ too, in the impulses with which their solvers start, and a crush shows it.
        let allowed = match cell.swapped_at.map(|tick| (ours.tick - 1) / WINDOW - tick / WINDOW) {
            Some(0) => TOLERANCE,
            Some(1) => 5.0 * TOLERANCE,
            _ => f32::INFINITY,
        };
        if error > allowed + 4.0 * spread || error.is_nan() {
            fault = Some(format!("it is {error} px off, where chaos gives {spread} px"));
        }
        let Some(fault) = fault else { return Ok(()) };
        // One fault is reported once.
        (cell.ends, cell.spread) = (0, f32::INFINITY);
        let status = cell
            .mark
            .and_then(|mark| ours.app.world().get::<SurrogateStatus>(mark))
            .map(|status| status.reason().to_string());
        let (tick, bodies, recent) = (
            ours.tick - 1,
            cell.props[0].bodies.len(),
            &cell.history[cell.history.len().saturating_sub(5)..],
        );
        Err(format!(
            "tick {tick}, cell {index} of {bodies} bodies, posed {}, {status:?}, after {recent:?}: {fault}",
            cell.is_posed
        ))
    }
}

/// What was spawned beside a prop, oldest first.
fn extras(world: &mut World, cell: usize) -> Vec<Entity> {
    let mut extras = world.query::<(Entity, &Extra)>();
    let mut extras: Vec<_> = extras
        .iter(world)
        .filter(|(_, extra)| extra.cell == cell)
        .map(|(entity, extra)| (extra.number, entity))
        .collect();
    extras.sort();
    extras.into_iter().map(|(_, entity)| entity).collect()
}

/// What Rapier itself has of a body, apart from its motion and from what parking changes.
fn settings(game: &Game, body: Entity) -> Option<impl PartialEq + std::fmt::Debug + use<>> {
    let world = game.app.world();
    let context = world.entity(world.resource::<Context>().0);
    let (bodies, joints) =
        (context.get::<RapierRigidBodySet>()?, &context.get::<RapierContextJoints>()?.impulse_joints);
    let (colliders, handle) =
        (&context.get::<RapierContextColliders>()?.colliders, world.get::<RapierRigidBodyHandle>(body)?.0);
    let (body, sum) = (bodies.bodies.get(handle)?, |values: &[f32]| {
        values.iter().map(|&value| f64::from(value)).sum::<f64>()
    });
    let collider = |handle: &bevy_rapier2d::rapier::geometry::ColliderHandle| {
        let collider = &colliders[*handle];
        let place = collider.position_wrt_parent().map_or(0.0, |pose| pose.translation.element_sum());
        let flags = (collider.is_sensor() as u32 + collider.collision_groups().filter.bits() % 64) as f32;
        sum(&[collider.mass(), collider.volume(), collider.friction(), place, flags])
    };
    let joint = |(.., joint): (_, _, _, &bevy_rapier2d::rapier::dynamics::ImpulseJoint)| {
        let is_disabled = joint.data.enabled == bevy_rapier2d::rapier::dynamics::JointEnabled::Disabled;
        sum(&[
            1.0,
            joint.data.local_frame2.translation.y,
            joint.data.motors[2].stiffness,
            joint.data.limit_axes.bits().into(),
            is_disabled.into(),
        ])
    };
    let rounded = |sum: f64| (sum * 100.0).round() as i64;
    let parts = (
        rounded(body.colliders().iter().map(collider).sum()),
        rounded(joints.attached_joints(handle).map(joint).sum()),
    );
    let numbers = (
        body.linear_damping(),
        body.gravity_scale(),
        body.dominance_group(),
        body.additional_solver_iterations(),
    );
    Some((body.body_type(), body.locked_axes(), numbers, parts))
}

#[derive(Resource)]
struct Context(Entity);

fn run(spelling: Spelling, share: u64) {
    let setting =
        |name: &str, default: u64| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let (ticks, first_seed) = (setting("TWIN_TICKS", 600_000) * share / 5, setting("TWIN_SEED", 0));
    let model = (spelling == Spelling::Assembly).then(lamp_model);
    let games = ticks.div_ceil(u64::from(GAME_TICKS) * CELLS as u64).max(share);
    let (mut faults, mut swapped) = (Vec::new(), 0);
    for seed in first_seed..first_seed + games {
        let mut trial = Trial::new(seed, model.as_ref());
        for game in &mut trial.games {
            let context = game
                .world()
                .query_filtered::<Entity, With<DefaultRapierContext>>()
                .single(game.world())
                .unwrap();
            game.app.insert_resource(Context(context));
        }
        for _ in 0..ticks.div_ceil(games * CELLS as u64) {
            faults.extend(trial.tick().into_iter().map(|fault| format!("seed {seed}, {fault}")));
        }
        swapped += trial.swapped_ticks;
    }
    println!("{spelling:?}: {ticks} prop-ticks, {swapped} of them on the surrogate, {} faults", faults.len());
    assert!(faults.is_empty(), "{}", faults[..faults.len().min(40)].join("\n"));
    assert!(swapped > ticks / 4);
}

#[test]
fn props_end_as_they_would_without_the_plugin() {
    run(Spelling::Approximate, 4);
}

#[test]
fn assemblies_end_as_they_would_without_the_plugin() {
    run(Spelling::Assembly, 1);
}
