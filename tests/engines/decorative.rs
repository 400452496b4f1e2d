//! Decorative props, judged by their looks beside the engine's.

use bevy::prelude::*;
use bevy_koopman::prelude::*;

use crate::engine::{self, MOVED_BY_POSITION, ball, capsule, layers, pushing};
use crate::game::level::{self, ACTORS, PROPS, grass};
use crate::game::looks::Looks;
use crate::game::parts::*;
use crate::game::{Comparison, Game, HZ, Role, STEP, Scene, scenes};

const VINE: Scene = Scene::of(1, |world, _| Chain::of(6, 20.0).spawn(world, Vec2::ZERO), |_| {}).decorative();
const BLADE: Scene = Scene { build: |world, _| grass(3).spawn(world, Vec2::ZERO), ..VINE };

fn swapped(scene: Scene) -> Game {
    let mut game = Game::new(scene.decorative(), Role::Ours);
    game.run(HZ / 2);
    assert_eq!(game.share(), 1.0, "{}", game.reason(0));
    game
}

#[test]
fn a_levels_props_swing_as_the_engines_do_and_their_joints_hold() {
    for &(name, scene) in level::ALL {
        let [ours, plain] = [Role::Ours, Role::Awake].map(|role| {
            let mut game = Game::new(Scene { count: 25, ..scene.decorative() }, role);
            level::keep_props_apart(&mut game);
            game.run(HZ / 2);
            Looks::over(12 * HZ, &mut game)
        });
        let allowed = if name == "wade" { 0.5 } else { 0.3 };
        // A solid runner on Rapier cracks a vine like a whip, by 28 px in a tick. A sensor or Avian's contacts do not.
        let whip = if ["walk_through", "wade", "level"].contains(&name) { 28.0 } else { 0.0 };
        let is_smooth = ours.longest_stride < (1.5 * plain.longest_stride + 5.0).max(whip);
        let is_alike =
            (ours.swing / plain.swing - 1.0).abs() < allowed && ours.widest_gap < plain.widest_gap + 1.0;
        assert!(is_alike && is_smooth && ours.share > 0.99, "{name}: {ours:?} beside {plain:?}");
    }
}

/// Ours over the engine's, for plants that runners push over.
pub fn swing_beside_the_engines(plant: impl Fn(&mut World, usize) -> Prop) -> f32 {
    let [ours, plain] = [Role::Ours, Role::Awake].map(|role| {
        let mut game = Game::new(Scene { count: 0, ..level::WADE.decorative() }, role);
        for index in 0..12 {
            let prop = plant(game.world(), index);
            game.add(prop);
        }
        level::keep_props_apart(&mut game);
        game.run(HZ / 2);
        let looks = Looks::over(20 * HZ, &mut game);
        assert!(role != Role::Ours || looks.share > 0.99, "{}", game.reason(0));
        looks.swing
    });
    ours / plain
}

/// They buckle at a stiffness of about 200,000.
#[test]
fn tall_soft_plants_swing_within_thirty_per_cent_of_the_engines() {
    for stiffness in [1.5e5, 2.2e5, 2.6e5, 3.2e5, 5e5] {
        for lag in [0.003, 0.03, 0.2] {
            let joint = Joint::Hinge { limits: None, motor: Some(Motor::Spring(stiffness, lag * stiffness)) };
            let ratio = swing_beside_the_engines(|world, index| {
                level::trampled(world, index, Chain { joint, ..grass(4) })
            });
            assert!((ratio - 1.0).abs() < 0.3, "{ratio} at {stiffness} and {lag}");
        }
    }
}

#[test]
fn loops_sliders_ropes_springs_and_motors_follow_the_engine() {
    let names = [
        "lamps",
        "grass",
        "bridge",
        "spring",
        "rope_joint",
        "limits",
        "mobile",
        "hanging_sign",
        "lift",
        "fish_tail",
        "ferris_wheel",
        "balloon",
    ];
    for name in names {
        let scene = Scene { count: 8, ..scenes::named(name).unwrap().decorative() };
        let [mut ours, mut awake] = [Role::Ours, Role::Awake].map(|role| Game::new(scene, role));
        let comparison = Comparison::over(12 * HZ, &mut ours, &mut awake);
        let follows = comparison.error() < 0.5 * comparison.motion() + 1.0;
        assert!(follows && comparison.share() > 0.95, "{name}: {comparison:?}: {}", ours.reason(0));
    }
}

/// A hanging chain whose links all feel the same wind leans straight along the sum of that and their weight.
#[test]
fn it_leans_in_a_steady_wind_of_any_strength_and_comes_to_rest() {
    let mut game = swapped(VINE);
    for wind in [300.0, 981.0, -20_000.0, 0.0] {
        game.props[0]
            .bodies
            .clone()
            .into_iter()
            .for_each(|body| _ = game.world().entity_mut(body).insert(pushing(Vec2::X * wind)));
        let looks = Looks::over(20 * HZ, &mut game);
        let lean = Vec2::new(wind, -981.0).angle_to(game.tip(0));
        assert!(
            lean.abs() < 0.01 && looks.share > 0.999 && looks.widest_gap < 2.9,
            "{wind}: {lean}, {looks:?}"
        );
    }
    assert_eq!(Looks::over(HZ, &mut game).longest_stride, 0.0);
}

#[test]
fn no_kick_is_too_violent_for_its_joints_and_limits() {
    let build = |world: &mut World, index| {
        Chain { joint: Joint::Hinge { limits: Some([-0.4, 0.4]), motor: None }, ..Chain::of(4, 20.0) }
            .spawn(world, place(index))
    };
    let mut game = swapped(Scene::of(4, build, |_| {}));
    let mut widest: f32 = 0.0;
    for tick in 0..4 * HZ {
        for (index, prop) in game.props.clone().into_iter().enumerate().filter(|_| tick % 16 == 0) {
            let impulse =
                Vec2::from_angle(noise(index, tick, 0.0, 6.3)) * 300.0 * 10.0_f32.powi(index as i32);
            engine::kick(game.world(), prop.bodies[tick as usize / 16 % 4], impulse);
        }
        let looks = Looks::over(1, &mut game);
        assert!(looks.share == 1.0 && looks.widest_gap < 2.9, "{looks:?}: {}", game.reason(3));
        for pair in game.props.iter().flat_map(|prop| prop.bodies.windows(2)) {
            let [first, second] = [pair[0], pair[1]]
                .map(|body| game.point(body, Vec2::Y).unwrap() - game.point(body, Vec2::ZERO).unwrap());
            widest = widest.max(first.angle_to(second).abs());
        }
    }
    assert!((0.39..0.41).contains(&widest), "{widest}");
    game.run(20 * HZ);
    (0..4).for_each(|index| assert!(game.tip(index).distance(place(index) - Vec2::Y * 80.0) < 1.5));
}

/// One hinged rod: an impulse J at its middle turns it at J (L / 2) / (m L² / 3).
#[test]
fn a_kick_goes_into_the_model_and_taking_the_mark_off_hands_it_back_moving() {
    let rod = |world: &mut World, _| Chain { damping: 0.0, ..Chain::of(1, 100.0) }.spawn(world, Vec2::ZERO);
    let mut game = swapped(Scene { build: rod, ..VINE });
    let body = game.props[0].bodies[0];
    engine::kick(game.world(), body, Vec2::X * 40.0);
    game.run(1);
    assert!(game.is_swapped(0) && (game.tip(0).x - 60.0 * STEP).abs() < 0.03, "{}", game.tip(0));
    game.world().entity_mut(body).remove::<Approximate>();
    game.run(2);
    assert!(!game.is_swapped(0) && (game.tip(0).x - 180.0 * STEP).abs() < 0.1, "{}", game.tip(0));
}

#[test]
fn a_teleport_carries_it_along() {
    let on_a_walker = |world: &mut World, _| {
        let wearer = world.spawn((MOVED_BY_POSITION, at(Vec2::ZERO, 0.0))).id();
        Chain::of(6, 20.0).hang(world, (wearer, Vec2::ZERO), Vec2::ZERO)
    };
    for scene in [VINE, Scene { build: on_a_walker, ..VINE }] {
        let mut game = swapped(scene);
        let anchor = game.props[0].anchor;
        game.world().get_mut::<Transform>(anchor).unwrap().translation += Vec3::new(900.0, 300.0, 0.0);
        for _ in 0..HZ {
            game.run(1);
            assert!(
                game.is_swapped(0) && game.tip(0).distance(Vec2::new(900.0, 180.0)) < 2.0,
                "{}",
                game.tip(0)
            );
        }
        let body = game.props[0].bodies[0];
        game.world().entity_mut(body).remove::<Approximate>();
        game.run(HZ);
        assert!(
            game.tip(0).distance(Vec2::new(900.0, 180.0)) < 2.0,
            "the engine knows of it too: {}",
            game.tip(0)
        );
    }
}

/// How far the tip gets as a character walks up, stands for a while and walks back, and where it is at the end of the stand.
fn walk_into_a_blade(touches: u32, more: impl Bundle) -> [f32; 2] {
    let mut game = swapped(BLADE);
    game.props[0]
        .bodies
        .clone()
        .into_iter()
        .for_each(|body| _ = game.world().entity_mut(body).insert(layers(PROPS, touches)));
    let walker = game
        .world()
        .spawn((
            more,
            MOVED_BY_POSITION,
            capsule(20.0, 12.0),
            layers(ACTORS, u32::MAX),
            at(Vec2::new(-100.0, 50.0), 0.0),
        ))
        .id();
    game.run(HZ);
    let mut farthest: f32 = 0.0;
    let mut standing = 0.0;
    for tick in 0..10 * HZ {
        if !(HZ..5 * HZ).contains(&tick) && tick < 6 * HZ {
            game.world().get_mut::<Transform>(walker).unwrap().translation.x +=
                if tick < HZ { 1.5 } else { -1.5 };
        }
        game.run(1);
        farthest = farthest.max(game.tip(0).x);
        let moved = game.tip(0).x != standing;
        standing = if tick < 5 * HZ { game.tip(0).x } else { standing };
        assert!(!(moved && (4 * HZ..5 * HZ).contains(&tick)), "it rests against the walker: {standing}");
        assert!(game.is_swapped(0), "{}", game.reason(0));
    }
    assert!(game.tip(0).x.abs() < 1.0, "it swings back: {}", game.tip(0));
    [farthest, standing]
}

#[test]
fn grass_parts_for_what_moves_if_its_groups_allow() {
    // The walker's side stops 8 px past the root.
    for [farthest, standing] in
        [walk_into_a_blade(ACTORS, ()), walk_into_a_blade(ACTORS, (engine::sensing(), PushesProps))]
    {
        assert!(standing > 9.0 && farthest < 45.0, "{farthest} and {standing}");
    }
    assert!(walk_into_a_blade(!ACTORS, ())[0] < 0.5);
}

#[test]
fn a_sensor_that_is_not_marked_pushes_nothing() {
    assert!(walk_into_a_blade(ACTORS, engine::sensing())[0] < 0.5);
}

#[test]
fn what_it_rests_against_may_vanish() {
    let mut game = swapped(VINE);
    let rock = game.world().spawn((MOVED_BY_POSITION, ball(15.0), at(Vec2::new(-30.0, -100.0), 0.0))).id();
    for _ in 0..HZ {
        game.world().get_mut::<Transform>(rock).unwrap().translation.x += 0.7;
        game.run(1);
    }
    game.run(15 * HZ);
    assert!(game.tip(0).x > 25.0 && Looks::over(HZ, &mut game).longest_stride == 0.0, "{}", game.tip(0));
    game.world().despawn(rock);
    game.run(15 * HZ);
    assert!(game.tip(0).x.abs() < 1.0, "{}", game.tip(0));
}

/// Joins a dynamic body to the tip of the first prop.
fn hang_a_hero(game: &mut Game) -> Entity {
    let (tip, pose) = (game.props[0].tip, at(game.tip(0), 0.0));
    let hero = game.world().spawn((body(ball(10.0), 3.0, 1.0, pose), Name::new("Hero"))).id();
    join(game.world(), tip, (hero, Vec2::ZERO), HINGE);
    hero
}

#[test]
fn the_engine_has_a_vine_while_a_hero_holds_it_and_a_wall_stops_him() {
    let mut game = swapped(VINE);
    let hero = hang_a_hero(&mut game);
    game.world().spawn((engine::FIXED, engine::cuboid(15.0, 100.0), at(Vec2::new(65.0, -100.0), 0.0)));
    game.world().entity_mut(hero).insert(pushing(Vec2::X * 6_000.0));
    assert_eq!(Looks::over(4 * HZ, &mut game).share, 0.0);
    let reached = game.point(hero, Vec2::ZERO).unwrap().x;
    let status = game.app.world().get::<SurrogateStatus>(game.props[0].bodies[0]).unwrap();
    assert!((reached - 40.0).abs() < 1.5 && status.to_string().contains("with Hero"), "{reached}: {status}");
    engine::despawn(game.world(), hero);
    game.run(HZ);
    assert!(game.is_swapped(0), "{}", game.reason(0));
}

#[test]
fn a_body_that_is_joined_later_and_marked_becomes_a_part() {
    let mut game = swapped(VINE);
    let lamp = hang_a_hero(&mut game);
    game.world().entity_mut(lamp).insert(Approximate::decorative());
    game.run(2 * HZ);
    assert!(game.is_swapped(0) && game.app.world().get::<OnSurrogate>(lamp).is_some(), "{}", game.reason(0));
}

#[test]
fn a_hero_who_has_hung_from_an_exact_prop_still_parts_the_grass() {
    let lamp = |world: &mut World, _| Chain::of(1, 40.0).spawn(world, Vec2::new(-100.0, 80.0));
    let mut game = Game::new(Scene::of(1, lamp, |_| {}), Role::Ours);
    game.run(HZ / 2);
    let hero = hang_a_hero(&mut game);
    game.run(2 * HZ);
    assert!(game.app.world().resource::<PropReport>().builds[0].bodies == 2, "he is a part of that");
    let Prop { bodies, .. } = game.props.remove(0);
    engine::despawn(game.world(), bodies[0]);
    game.world().entity_mut(hero).insert((MOVED_BY_POSITION, engine::moving(Vec2::ZERO, 0.0)));
    game.scene = BLADE;
    let blade = (BLADE.build)(game.world(), 0);
    game.add(blade);
    game.run(HZ);
    for _ in 0..HZ {
        game.world().get_mut::<Transform>(hero).unwrap().translation.x += 1.5;
        game.run(1);
    }
    assert!(game.is_swapped(0) && game.tip(0).x > 8.0, "{}", game.tip(0));
}

#[test]
fn it_ignores_scenery_and_a_ball_does_not_feel_it() {
    let mut game = swapped(VINE);
    game.world().spawn((engine::FIXED, ball(15.0), at(Vec2::new(-8.0, -110.0), 0.0)));
    assert!(Looks::over(HZ, &mut game).swing < 0.01);
    let thrown = game.world().spawn(body(ball(8.0), 0.1, 0.0, at(Vec2::new(-60.0, -30.0), 0.0))).id();
    game.world().entity_mut(thrown).insert(engine::moving(Vec2::X * 400.0, 0.0));
    let looks = Looks::over(HZ / 2, &mut game);
    assert!(looks.swing > 5.0 && looks.share == 1.0, "{looks:?}");
    assert_eq!(engine::velocity(game.world(), thrown).unwrap().x, 400.0);
}

#[test]
fn a_wearer_stays_on_the_engine_and_a_heavy_lamp_is_no_wearer() {
    let mut game = swapped(Scene { count: 1, script: |_| {}, ..level::HERO_CAPES_JOINTED });
    let hero = game.props[0].anchor;
    let standing = game.point(hero, Vec2::ZERO).unwrap();
    engine::velocity(game.world(), hero).unwrap().y = 490.5;
    game.run(HZ / 2);
    assert!((game.point(hero, Vec2::ZERO).unwrap().y - standing.y - 122.6).abs() < 6.0 && game.is_swapped(0));

    let lamp = |world: &mut World, _| {
        let mut prop = Chain { mass: 0.1, ..Chain::of(2, 30.0) }.spawn(world, Vec2::ZERO);
        prop.bodies.extend(
            Chain { mass: 2.0, ..Chain::of(1, 30.0) }.hang(world, prop.tip, Vec2::NEG_Y * 60.0).bodies,
        );
        prop
    };
    let mut game = swapped(Scene { build: lamp, ..VINE });
    game.run(HZ);
    assert_eq!(game.app.world().resource::<PropReport>().builds[0].bodies, 3);
}
