//! What a game does to the bodies of a swapped `Jointed` entity, beside a twin that Rapier steps throughout.

use bevy::prelude::*;
use bevy_koopman::koopman::Edmd;
use bevy_koopman::prelude::*;
use bevy_rapier2d::prelude::*;

use crate::jointed::*;
use crate::support::*;

const MODES: [WhileSwapped; 2] = [WhileSwapped::Posed, WhileSwapped::Collidable];

#[derive(Resource, Default)]
struct Paused(bool);

type Edit = fn(&mut World, Parts);

/// An edit for each crane, to be made by the system that [`editing_app`] adds.
#[derive(Resource)]
struct Pending(Edit, Vec<Parts>);

fn edit(world: &mut World) {
    if let Some(Pending(edit, cranes)) = world.remove_resource() {
        cranes.into_iter().for_each(|parts| edit(world, parts));
    }
}

fn editing_app(place: impl FnOnce(&mut App)) -> App {
    let mut app = rapier_app(1.0);
    app.add_rapier_surrogate::<Crane>().init_resource::<Paused>();
    app.configure_sets(FixedUpdate, PhysicsSet::StepSimulation.run_if(|paused: Res<Paused>| !paused.0));
    place(&mut app);
    app.start();
    app
}

fn in_update(app: &mut App) {
    app.add_systems(Update, edit);
}

fn in_apply(app: &mut App) {
    app.add_systems(FixedUpdate, edit.in_set(KoopmanSystems::Apply));
}

fn after_writeback(app: &mut App) {
    app.add_systems(FixedUpdate, edit.after(PhysicsSet::Writeback).in_set(KoopmanSystems::Physics));
}

#[track_caller]
fn assert_twins_agree(app: &App, swapped: Parts, reference: Parts) {
    let pose = |body: Entity, offset: f32| {
        let pose = app.of::<Transform>(body);
        [pose.translation.x, pose.translation.y + offset, pose.rotation.z]
    };
    for (ours, theirs) in [(swapped.trolley, reference.trolley), (swapped.load, reference.load)] {
        assert_close(&pose(ours, 5.0), &pose(theirs, 0.0), 5e-3);
    }
}

#[test]
fn edits_take_effect_from_any_schedule_and_the_old_model_is_not_used_again() {
    let edits: [(Edit, bool); 9] = [
        (|world, parts| world.get_mut::<Damping>(parts.load).unwrap().linear_damping = 3.0, false),
        (|world, parts| *world.get_mut(parts.trolley).unwrap() = LockedAxes::TRANSLATION_LOCKED, false),
        (|world, parts| *world.get_mut(parts.trolley).unwrap() = AdditionalMassProperties::Mass(0.5), false),
        (
            |world, parts| {
                _ = world
                    .get_mut::<ImpulseJoint>(parts.load)
                    .unwrap()
                    .data
                    .as_mut()
                    .set_local_anchor2(Vec2::Y * 0.2)
            },
            false,
        ),
        (
            |world, parts| {
                _ = world
                    .get_mut::<ImpulseJoint>(parts.load)
                    .unwrap()
                    .data
                    .as_mut()
                    .set_limits(JointAxis::AngX, [-0.1, 0.5])
            },
            false,
        ),
        (
            |world, parts| {
                _ = world
                    .entity_mut(parts.trolley)
                    .insert(ExternalForce { force: Vec2::X * 2.0, torque: 0.0 })
            },
            false,
        ),
        (
            |world, parts| {
                _ = world
                    .entity_mut(parts.trolley)
                    .insert(ExternalImpulse { impulse: Vec2::X * 0.5, ..default() })
            },
            true,
        ),
        (|world, parts| world.get_mut::<Velocity>(parts.trolley).unwrap().linear.x += 0.2, true),
        (
            |world, parts| {
                [parts.trolley, parts.load]
                    .map(|body| world.get_mut::<Transform>(body).unwrap().translation.x -= 0.2)[0]
            },
            true,
        ),
    ];
    for (number, (change, swaps_again)) in edits.into_iter().enumerate() {
        for (mode, place) in MODES
            .into_iter()
            .flat_map(|mode| [in_update, in_apply, after_writeback].map(|place| (mode, place)))
        {
            let mut app = editing_app(place);
            let (swapped, reference) = twins(&mut app, Vec2::ZERO, 1.0, (mode, Record));
            for parts in [swapped, reference] {
                app.world_mut().entity_mut(parts.load).insert(Damping::default());
                app.world_mut().entity_mut(parts.trolley).insert(LockedAxes::empty());
            }
            app.tick(10);
            assert!(app.is_swapped(swapped.crane));
            app.insert_resource(Pending(change, vec![swapped, reference])).tick(120);
            assert_twins_agree(&app, swapped, reference);
            assert_eq!(
                app.is_swapped(swapped.crane),
                swaps_again,
                "edit {number}: {}",
                app.reason(swapped.crane)
            );
            if swaps_again {
                assert!(
                    MODEL.score(&app.recorded::<Crane>(), 1).unwrap().relative < 1e-2,
                    "edit {number} was recorded as motion"
                );
            }
        }
    }
}

#[test]
fn a_velocity_that_is_set_around_the_tick_of_the_swap_is_not_lost() {
    let just_before_rapier = |app: &mut App| {
        _ = app.add_systems(FixedUpdate, edit.in_set(KoopmanSystems::Physics).before(PhysicsSet::SyncBackend))
    };
    let shove: Edit = |world, parts| world.get_mut::<Velocity>(parts.load).unwrap().linear.x += 0.8;
    for (place, ticks) in [just_before_rapier, after_writeback]
        .into_iter()
        .flat_map(|place| (1..6).map(move |ticks| (place, ticks)))
    {
        let mut app = editing_app(place);
        let (swapped, reference) = twins(&mut app, Vec2::ZERO, 1.0, ());
        app.tick(ticks);
        app.insert_resource(Pending(shove, vec![swapped, reference])).tick(60);
        assert_twins_agree(&app, swapped, reference);
    }
}

#[test]
fn a_run_condition_pauses_the_surrogate_and_the_recording() {
    let mut app = editing_app(|_| {});
    let (swapped, reference) = twins(&mut app, Vec2::ZERO, 1.0, ());
    app.world_mut().entity_mut(reference.crane).insert(Record);
    for paused in [false, true, false] {
        app.insert_resource(Paused(paused)).tick(30);
        assert_twins_agree(&app, swapped, reference);
        assert_close(&app.state_of::<Crane>(swapped.crane), &app.state_of::<Crane>(reference.crane), 5e-3);
    }
    assert!(
        app.is_swapped(swapped.crane) && MODEL.score(&app.recorded::<Crane>(), 1).unwrap().relative < 1e-2
    );
}

#[test]
fn a_collidable_rig_wakes_with_its_swing_under_substeps() {
    let mut app = crane_app(1.0);
    app.insert_resource(TimestepMode::Fixed { dt: STEP, substeps: 2 });
    let (swapped, reference) = twins(&mut app, Vec2::ZERO, 1.0, WhileSwapped::Collidable);
    app.tick(20);
    assert!(app.is_swapped(swapped.crane) && app.of::<Velocity>(swapped.load).angular.abs() > 0.5);
    bevy_koopman::rapier::wake(app.world_mut().entity_mut(swapped.crane));
    app.tick(10);
    assert_twins_agree(&app, swapped, reference);
}

#[test]
fn a_joint_that_is_added_as_a_child_holds() {
    for mode in MODES {
        let mut app = editing_app(in_update);
        let (swapped, reference) = twins(&mut app, Vec2::ZERO, 1.0, mode);
        app.tick(10);
        let tie: Edit = |world, parts| {
            let joint = world
                .spawn(ImpulseJoint::new(
                    parts.rail,
                    SpringJointBuilder::new(0.0, 3.0, 1.0).local_anchor2(Vec2::NEG_Y),
                ))
                .id();
            world.entity_mut(parts.load).add_child(joint);
        };
        app.insert_resource(Pending(tie, vec![swapped, reference])).tick(60);
        assert_twins_agree(&app, swapped, reference);
        assert_eq!(app.count::<RapierImpulseJointHandle>(), 6);
    }
}

#[test]
fn a_link_on_a_parent_alone_decides_the_context_and_its_units() {
    let mut app = crane_app(1.0);
    let mut simulation = RapierContextSimulation::default();
    simulation.integration_parameters.length_unit = 10.0;
    let context = app.world_mut().spawn((simulation, RapierConfiguration::new(10.0))).id();
    let (surrogate, reference) = (app.model(&MODEL), spawn_crane(&mut app, Vec2::ZERO, 1.0, 0.4, ()));
    let swapped = spawn_crane(&mut app, Vec2::ZERO, 10.0, 0.4, surrogate);
    app.world_mut().spawn((Transform::default(), RapierContextEntityLink(context))).add_children(&[
        swapped.rail,
        swapped.trolley,
        swapped.load,
    ]);
    app.tick(60);
    assert!(app.is_swapped(swapped.crane), "{}", app.reason(swapped.crane));
    assert_close(&app.state_of::<Crane>(swapped.crane), &app.state_of::<Crane>(reference.crane), 5e-3);
}

fn spawn_ball(app: &mut App, x: f32, height: f32, extras: impl Bundle) -> Entity {
    let bouncy = Restitution::coefficient(0.9);
    app.world_mut().spawn((Collider::cuboid(2.0, 0.5), bouncy, Transform::from_xyz(x, -0.6, 0.0)));
    let ball = app
        .world_mut()
        .spawn((RigidBody::Dynamic, Collider::ball(0.1), bouncy, Transform::from_xyz(x, height, 0.0)))
        .id();
    app.world_mut().spawn((Crane::of(&["x", "y", "angle"]), Bodies::new([ball]), extras));
    ball
}

#[test]
fn no_bounce_is_recorded_even_in_an_early_substep_and_no_ball_falls_through() {
    let mut app = crane_app(1.0);
    app.insert_resource(TimestepMode::Fixed { dt: STEP, substeps: 8 });
    (0..8).for_each(|index| _ = spawn_ball(&mut app, 5.0 * index as f32, 1.0 + 0.37 * index as f32, Record));
    app.tick(300);
    let data = app.recorded::<Crane>();
    for episode in data.episodes() {
        let falls: Vec<f64> = episode.states().map(|state| state[4]).collect();
        assert!(
            falls.windows(2).all(|pair| (pair[1] - pair[0] + 9.81 * f64::from(STEP)).abs() < 1e-3),
            "{falls:?}"
        );
    }
    let surrogate = app.model(&Edmd::new(1).fit(&data).unwrap());
    let ball = spawn_ball(&mut app, -9.0, 2.0, (surrogate, NoFallback));
    for _ in 0..400 {
        app.tick(1);
        assert!(app.of::<Transform>(ball).translation.y > -0.05);
    }
    assert!(app.changes().iter().filter(|change| change.1 == Reason::Contact).count() >= 2);
}

#[test]
fn models_that_were_added_before_the_asset_plugin_stay() {
    let mut app = rapier_app(1.0);
    let surrogate = app.add_rapier_surrogate::<Crane>().model(&MODEL);
    app.add_plugins(AssetPlugin::default()).start();
    let parts = spawn_crane(&mut app, Vec2::ZERO, 1.0, 0.4, surrogate);
    app.tick(5);
    assert!(app.is_swapped(parts.crane), "{}", app.reason(parts.crane));
}

#[test]
fn a_model_is_for_the_commonest_build_among_those_that_first_get_it() {
    let mut app = crane_app(1.0);
    let surrogate = app.model(&MODEL);
    let cranes = [2.0, 1.0, 1.0, 1.0, 1.1].map(|length| {
        let parts = spawn_crane(&mut app, Vec2::ZERO, 1.0, 0.4, surrogate.clone());
        let ball = app.of::<Children>(parts.load)[0];
        app.edit::<Transform>(ball).translation.y = -length;
        app.world_mut().entity_mut(ball).insert(CollisionGroups::new(Group::NONE, Group::NONE));
        parts.crane
    });
    for ticks in [5, 100] {
        app.tick(ticks);
        assert_eq!(cranes.map(|crane| app.is_swapped(crane)), [false, true, true, true, false]);
        assert!(app.reason(cranes[0]).to_string().contains("masses, joints, gravity or forces differ"));
    }
}

#[test]
fn a_force_beside_the_declared_ones_keeps_a_rig_on_physics() {
    #[derive(Resource)]
    struct Extra(f32);
    let steer = |mut cranes: Query<&mut Crane>, time: Res<Time>| {
        let seconds = time.elapsed_secs();
        cranes.iter_mut().for_each(|mut crane| crane.push[0] = (1.7 * seconds).sin() + (4.1 * seconds).sin());
    };
    let drive = |cranes: Query<(&Crane, &Bodies), OnPhysics>, mut forces: Query<&mut ExternalForce>| {
        cranes.iter().for_each(|(crane, bodies)| forces.get_mut(bodies[0]).unwrap().force.x = crane.push[0]);
    };
    let blow = |cranes: Query<&Bodies>, mut forces: Query<&mut ExternalForce>, extra: If<Res<Extra>>| {
        cranes.iter().for_each(|bodies| forces.get_mut(bodies[1]).unwrap().force.x = extra.0.0);
    };
    let mut app = rapier_app(1.0);
    app.add_rapier_surrogate::<Crane>()
        .add_systems(
            FixedUpdate,
            (steer.in_set(KoopmanSystems::Decide), (drive, blow).in_set(KoopmanSystems::Apply)),
        )
        .start();
    let spawn = |app: &mut App, height: f32, angle: f32| {
        let parts = spawn_crane(app, Vec2::Y * height, 1.0, angle, Record);
        app.world_mut().entity_mut(parts.crane).insert(Crane::pushed());
        for body in [parts.trolley, parts.load] {
            app.world_mut().entity_mut(body).insert(ExternalForce::default());
        }
        parts
    };
    (0..8).for_each(|index| _ = spawn(&mut app, -9.0 - 3.0 * index as f32, 0.15 * index as f32 - 0.5));
    app.tick(600);
    let surrogate = Edmd::new(3).fit(&app.recorded::<Crane>()).map(|model| app.model(&model)).unwrap();
    let [swapped, reference] = [0.0, 5.0].map(|height| spawn(&mut app, height, 0.1));
    app.world_mut().entity_mut(swapped.crane).insert(surrogate);
    app.tick(300);
    assert!(app.is_swapped(swapped.crane), "{}", app.reason(swapped.crane));
    assert_twins_agree(&app, swapped, reference);

    app.insert_resource(Extra(0.5)).tick(200);
    assert!(app.reason(swapped.crane).to_string().contains("none of its inputs"));
    assert_close(&app.state_of::<Crane>(swapped.crane), &app.state_of::<Crane>(reference.crane), 2e-2);
}

#[test]
fn a_rig_that_cannot_be_helped_may_sleep() {
    let mut app = crane_app(1.0);
    let ball = spawn_ball(&mut app, 0.0, 0.0, Learn::within(0.02));
    app.world_mut().entity_mut(ball).insert(Sleeping::default());
    app.tick(150);
    assert!(app.of::<Sleeping>(ball).sleeping);
}

/// Takes three ticks. A velocity that has just changed would wake the bodies again.
fn set_sleeping(app: &mut App, cranes: &[Parts], sleeping: bool) {
    for _ in 0..3 {
        for body in cranes.iter().flat_map(|parts| [parts.trolley, parts.load]) {
            app.world_mut().entity_mut(body).insert((Sleeping { sleeping, ..default() }, Velocity::zero()));
        }
        app.tick(1);
    }
}

#[test]
fn a_rig_that_the_game_put_to_sleep_stays_where_it_is_until_it_is_woken() {
    for (mode, ticks) in MODES.into_iter().flat_map(|mode| [1, 10].map(|ticks| (mode, ticks))) {
        let mut app = crane_app(1.0);
        let (swapped, reference) = twins(&mut app, Vec2::ZERO, 1.0, mode);
        app.tick(ticks);
        for sleeping in [true, false] {
            set_sleeping(&mut app, &[swapped, reference], sleeping);
            app.tick(150);
            assert_eq!(app.of::<Sleeping>(reference.load).sleeping, sleeping);
            assert_eq!(app.reason(swapped.crane) == Reason::Asleep, sleeping);
            assert_eq!(app.is_swapped(swapped.crane), !sleeping);
            assert_twins_agree(&app, swapped, reference);
        }
    }
}

#[test]
fn sleep_is_not_recorded_as_motion() {
    let mut app = crane_app(1.0);
    let parts = spawn_crane(&mut app, Vec2::ZERO, 1.0, 0.4, Record);
    for sleeping in [false, true, false] {
        set_sleeping(&mut app, &[parts], sleeping);
        app.tick(60);
    }
    let data = app.recorded::<Crane>();
    assert!((110..=120).contains(&data.pairs()), "{}", data.pairs());
    assert!(MODEL.score(&data, 1).unwrap().relative < 1e-2);
}

#[test]
fn the_state_of_a_sleeping_rig_follows_what_is_done_to_it() {
    let mut app = crane_app(1.0);
    let parts = spawn_crane(&mut app, Vec2::ZERO, 1.0, 0.4, ());
    let changes: [Edit; 3] = [
        |world, parts| world.get_mut::<Crane>(parts.crane).unwrap().set_state(&[0.1, -0.2, 0.0, 0.0]),
        |world, parts| world.get_mut::<Sleeping>(parts.load).unwrap().sleeping = false,
        |world, parts| world.get_mut::<Velocity>(parts.load).unwrap().angular = 1.0,
    ];
    for change in changes {
        app.tick(2);
        set_sleeping(&mut app, &[parts], true);
        app.tick(10);
        assert_eq!(app.state_of::<Crane>(parts.crane)[3], 0.0);
        change(app.world_mut(), parts);
        app.tick(5);
        let (angle, rate) = (
            app.of::<Transform>(parts.load).rotation.to_scaled_axis().z,
            app.of::<Velocity>(parts.load).angular,
        );
        let state = app.state_of::<Crane>(parts.crane);
        assert!(rate.abs() > 0.01);
        assert_close(&[state[1], state[3]], &[angle, rate], 1e-5);
    }
}
