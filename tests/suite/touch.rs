//! Rays, sensors, bodies and characters meet a swapped prop as they would an awake one.

use bevy::ecs::system::RunSystemOnce;
use bevy::prelude::*;
use bevy_koopman::prelude::*;
use bevy_rapier2d::prelude::*;

use crate::game::parts::*;
use crate::game::{Comparison, Game, HZ, Scene, Stepping};
use crate::props::{CALM_LAMP, pair, swapped};

/// Does the same to both games, about where the lower arm is in the awake one.
fn in_both<T>(games: &mut (Game, Game), act: impl Fn(&mut Game, Vec2) -> T) -> [T; 2] {
    let arm = games.1.point(games.1.props[0].bodies[1], Vec2::ZERO).unwrap();
    [act(&mut games.0, arm), act(&mut games.1, arm)]
}

#[test]
fn rays_and_shapes_meet_dynamic_bodies_on_every_tick() {
    let mut games = pair(CALM_LAMP);
    for tick in 0..3 * HZ {
        Comparison::over(1, &mut games.0, &mut games.1);
        let [ours, theirs] = in_both(&mut games, |game, arm| {
            let body = game.props[0].bodies[1];
            let cast = move |rapier: ReadRapierContext| {
                let (rapier, start) = (rapier.single().unwrap(), arm - Vec2::X * 100.0);
                let ray = |filter| {
                    rapier
                        .cast_ray(start, Vec2::X, 200.0, true, filter)
                        .filter(|hit| hit.0 == body)
                        .map(|hit| hit.1)
                };
                assert_eq!(
                    (ray(QueryFilter::only_fixed()), ray(QueryFilter::new().exclude_rigid_body(body))),
                    (None, None)
                );
                assert_eq!(
                    (
                        rapier.colliders.collider_parent(rapier.rigidbody_set, body),
                        rapier.colliders.rigid_body_colliders(body, rapier.rigidbody_set).count()
                    ),
                    (Some(body), 1)
                );
                let shape =
                    rapier.cast_shape(start, 0.0, Vec2::X, &*Collider::ball(5.0).raw, default(), default());
                [ray(QueryFilter::only_dynamic()).unwrap(), shape.unwrap().1.time_of_impact]
            };
            game.world().run_system_once(cast).unwrap()
        });
        assert!(
            (0..2).all(|cast| (ours[cast] - theirs[cast]).abs() < 1.5),
            "tick {tick}: {ours:?} and {theirs:?}"
        );
    }
    assert!(games.0.is_swapped(0));
}

#[test]
fn sensors_hear_the_same_events_and_the_prop_stays_swapped() {
    #[derive(Resource, Default)]
    struct Heard(Vec<bool>);
    let setup = |app: &mut App| {
        let hear = |mut events: MessageReader<CollisionEvent>, mut heard: ResMut<Heard>| {
            heard.0.extend(events.read().map(|event| matches!(event, CollisionEvent::Started(..))));
        };
        app.init_resource::<Heard>().add_systems(Update, hear);
    };
    let mut games = pair(Scene { setup, ..CALM_LAMP });
    in_both(&mut games, |game, _| {
        // One holds the whole lamp from before its swap, and the other is swung through.
        for (radius, offset) in [(400.0, Vec2::ZERO), (4.0, Vec2::new(8.0, -140.0))] {
            game.world().spawn((
                Collider::ball(radius),
                Sensor,
                ActiveEvents::COLLISION_EVENTS,
                at(place(0) + offset, 0.0),
            ));
        }
    });
    assert!(Comparison::over(4 * HZ, &mut games.0, &mut games.1).share() > 0.9);
    let [ours, theirs] = in_both(&mut games, |game, _| game.world().resource::<Heard>().0.clone());
    assert!(ours == theirs && theirs.len() > 6, "{ours:?} and {theirs:?}");
}

#[test]
fn slow_and_fast_balls_bounce_off_alike() {
    for (speed, substeps) in [(150.0, 1), (450.0, 1), (900.0, 4)] {
        let mut games = swapped(Scene { stepping: Stepping::Fixed { substeps }, ..CALM_LAMP });
        let balls = in_both(&mut games, |game, arm| {
            let ball =
                game.world().spawn(body(Collider::ball(10.0), 1.0, 0.0, at(arm - Vec2::X * 70.0, 0.0))).id();
            game.world().entity_mut(ball).insert((Velocity::linear(Vec2::X * speed), GravityScale(0.0))).id()
        });
        let comparison = Comparison::over(40, &mut games.0, &mut games.1);
        let [ours, theirs] = [(&games.0, balls[0]), (&games.1, balls[1])]
            .map(|(game, ball)| game.app.world().get::<Velocity>(ball).unwrap().linear);
        assert!(theirs.x < 0.9 * speed && ours.distance(theirs) < 0.03 * speed, "{ours} and {theirs}");
        assert!(comparison.worst < 2.0, "{comparison:?}");
    }
}

#[test]
fn a_character_is_stopped_and_pushes_alike() {
    let script = |game: &mut Game| {
        let world = game.world();
        world
            .query::<&mut KinematicCharacterController>()
            .iter_mut(world)
            .for_each(|mut walker| walker.translation = Some(Vec2::X * 2.0));
    };
    let mut games = swapped(Scene { script, ..CALM_LAMP });
    let walkers = in_both(&mut games, |game, arm| {
        let controller = KinematicCharacterController {
            custom_shape: Some((Collider::ball(10.0), Vec2::ZERO, 0.0)),
            custom_mass: Some(1.0),
            ..default()
        };
        game.world()
            .spawn((RigidBody::KinematicPositionBased, controller, at(arm - Vec2::X * 70.0, 0.0)))
            .id()
    });
    let start = games.1.point(walkers[1], Vec2::ZERO);
    let comparison = Comparison::over(40, &mut games.0, &mut games.1);
    let (ours, theirs) =
        (games.0.point(walkers[0], Vec2::ZERO).unwrap(), games.1.point(walkers[1], Vec2::ZERO).unwrap());
    assert!(
        start.is_some() && ours.distance(theirs) < 2.0 && comparison.worst < 2.0,
        "{ours} and {theirs}, {comparison:?}"
    );
    assert!(
        games.1.app.world().get::<Velocity>(games.1.props[0].bodies[1]).unwrap().linear.x > 0.0,
        "it should have been pushed"
    );
}

#[test]
fn no_mode_lets_a_prop_through_a_wall() {
    for mode in [WhileSwapped::Collidable, WhileSwapped::Posed, WhileSwapped::Untouched] {
        for is_late in [false, true] {
            let mut games = pair(Scene { mode, ..CALM_LAMP });
            Comparison::over(if is_late { 20 } else { 0 }, &mut games.0, &mut games.1);
            in_both(&mut games, |game, _| {
                _ = game
                    .world()
                    .spawn((Collider::cuboid(10.0, 30.0), at(place(0) + Vec2::new(-25.0, -150.0), 0.0)))
            });
            let comparison = Comparison::over(90, &mut games.0, &mut games.1);
            let body = games.0.props[0].bodies[0];
            bevy_koopman::rapier::wake(games.0.world().entity_mut(body));
            let last = Comparison::over(1, &mut games.0, &mut games.1);
            assert!(comparison.share() > 0.2 && last.worst < 2.0, "{mode:?}: {comparison:?}, {last:?}");
        }
    }
}

#[test]
fn a_posed_prop_lets_a_ball_through() {
    let mut games = swapped(Scene { mode: WhileSwapped::Posed, ..CALM_LAMP });
    let [ball, _] = in_both(&mut games, |game, arm| {
        let ball =
            game.world().spawn(body(Collider::ball(10.0), 1.0, 0.0, at(arm - Vec2::X * 70.0, 0.0))).id();
        game.world().entity_mut(ball).insert((Velocity::linear(Vec2::X * 300.0), GravityScale(0.0))).id()
    });
    assert_eq!(Comparison::over(40, &mut games.0, &mut games.1).share(), 1.0);
    assert_eq!(games.0.app.world().get::<Velocity>(ball).unwrap().linear, Vec2::X * 300.0);
}

#[test]
fn two_swapped_props_hit_each_other() {
    let build = |world: &mut World, index: usize| {
        Chain { angle: [-0.35, 0.25][index], damping: 0.5, ..Chain::of(2, 80.0) }
            .spawn(world, Vec2::X * 30.0 * index as f32)
    };
    let (mut ours, mut awake) = pair(Scene { count: 2, build, ..CALM_LAMP });
    Comparison::over(20, &mut ours, &mut awake);
    assert!(ours.is_swapped(0) && ours.is_swapped(1));
    for _ in 0..60 {
        let comparison = Comparison::over(1, &mut ours, &mut awake);
        assert!(comparison.worst < 2.0 && ours.tip(0).x < ours.tip(1).x, "{comparison:?}");
    }
}

#[test]
fn a_wall_is_met_whichever_tick_it_is_built_on() {
    // Each lamp gets its wall a tick later than the last, so that one comes just as its lamp looks around.
    let script = |game: &mut Game| {
        let Some(index) = (game.tick as usize).checked_sub(44).filter(|&index| index < game.props.len())
        else {
            return;
        };
        game.world().spawn((Collider::cuboid(4.0, 30.0), at(place(index) + Vec2::new(14.0, -150.0), 0.0)));
    };
    let build = |world: &mut World, index| {
        Chain { angle: 0.3, links: 1, length: 160.0, ..Chain::lamp(0) }.spawn(world, place(index))
    };
    let (mut ours, mut awake) =
        swapped(Scene { count: 40, script, build, stepping: Stepping::Interpolated, ..CALM_LAMP });
    let comparison = Comparison::over(100, &mut ours, &mut awake);
    assert!(comparison.worst < 6.0, "{comparison:?}");
}

#[test]
fn a_bullet_flies_through_where_a_wall_was_while_all_else_is_swapped() {
    let scene = Scene { count: 4, ..crate::game::scenes::VINES };
    let (mut ours, _) = swapped(scene);
    let far = place(0) + Vec2::Y * 5_000.0;
    let wall = ours.world().spawn((Collider::cuboid(5.0, 50.0), at(far, 0.0))).id();
    let shoot = |game: &mut Game, height: f32| {
        let bullet = body(Collider::ball(2.0), 1.0, 0.0, at(far + Vec2::new(-100.0, height), 0.0));
        let bullet = game.world().spawn(bullet).insert(Velocity::linear(Vec2::X * 2_000.0)).id();
        game.run(8);
        game.world().entity_mut(bullet).insert(RigidBody::Fixed);
        game.point(bullet, Vec2::ZERO).unwrap().x - far.x
    };
    assert!(shoot(&mut ours, 20.0) < 0.0);
    ours.world().despawn(wall);
    ours.run(2);
    assert!(shoot(&mut ours, -20.0) > 100.0);
}
