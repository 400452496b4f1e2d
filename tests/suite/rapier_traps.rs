//! Ways in which Rapier and a surrogate are known to get in each other's way.

use std::time::Duration;

use bevy::prelude::*;
use bevy::time::TimeUpdateStrategy;
use bevy_koopman::envs::CartPole;
use bevy_koopman::prelude::*;
use bevy_rapier2d::prelude::*;

use crate::cart_pole::{cart, cart_app};
use crate::jointed::*;
use crate::support::*;

#[track_caller]
fn assert_twins_agree_on_both_backends(app: &mut App, swapped: Parts, reference: Parts) {
    for backend in [Backend::Surrogate, Backend::Physics, Backend::Surrogate] {
        *app.edit(swapped.crane) = backend;
        app.tick(40);
        assert_eq!(
            app.is_swapped(swapped.crane),
            backend == Backend::Surrogate,
            "{}",
            app.reason(swapped.crane)
        );
        assert_close(&app.state_of::<Crane>(swapped.crane), &app.state_of::<Crane>(reference.crane), 5e-3);
    }
}

#[test]
fn a_variable_step_or_another_schedule_is_refused_with_the_cure() {
    let fixed = TimestepMode::Fixed { dt: STEP, substeps: 1 };
    let plugin = RapierPhysicsPlugin::<NoUserData>::default;
    for (plugin, mode, cure) in [
        (plugin().in_fixed_schedule(), default(), "TimestepMode::Fixed"),
        (plugin(), fixed, "in_fixed_schedule"),
    ] {
        let mut app = plain_app();
        app.add_rapier_surrogate::<Crane>().insert_resource(mode).add_plugins(plugin).start();
        let (parts, _) = twins(&mut app, Vec2::ZERO, 1.0, ());
        let learning = spawn_crane(&mut app, Vec2::X * 9.0, 1.0, 0.2, Learn::within(0.1));
        app.tick(5);
        for crane in [parts.crane, learning.crane] {
            assert!(
                !app.is_swapped(crane) && app.reason(crane).to_string().contains(cure),
                "{}",
                app.reason(crane)
            );
        }
    }
}

#[test]
fn the_frame_rate_does_not_change_the_motion() {
    let after_a_second = |frame_milliseconds: u64| {
        let mut app = crane_app(1.0);
        app.insert_resource(TimeUpdateStrategy::ManualDuration(Duration::from_millis(frame_milliseconds)));
        let (swapped, reference) = twins(&mut app, Vec2::ZERO, 1.0, ());
        app.tick(1_000 / frame_milliseconds as usize);
        assert_eq!(app.changes().len(), 1);
        [app.state_of::<Crane>(swapped.crane), app.state_of::<Crane>(reference.crane)].concat()
    };
    // Frames with no fixed step, and with two.
    assert_close(&after_a_second(5), &after_a_second(20), 1e-5);
    assert_close(&after_a_second(40), &after_a_second(20), 1e-5);
}

#[test]
fn a_nearly_still_body_does_not_fall_asleep() {
    let mut app = crane_app(1.0);
    let parts = spawn_crane(&mut app, Vec2::ZERO, 1.0, 1e-3, ());
    app.tick(500);
    let before = app.state_of::<Crane>(parts.crane);
    app.tick(10);
    assert_ne!(app.state_of::<Crane>(parts.crane), before);
}

#[test]
fn a_multibody_joint_is_refused_and_left_working() {
    let mut app = crane_app(1.0);
    let (parts, _) = twins(&mut app, Vec2::ZERO, 1.0, ());
    let hinge = MultibodyJoint::new(parts.trolley, RevoluteJointBuilder::new().build().into());
    app.world_mut().entity_mut(parts.load).remove::<ImpulseJoint>().insert(hinge);
    app.tick(10);
    assert!(!app.is_swapped(parts.crane) && app.reason(parts.crane).to_string().contains("ImpulseJoint"));
    assert_eq!(app.count::<RapierMultibodyJointHandle>(), 1);
}

#[test]
fn revolute_joints_survive_every_way_of_parking() {
    for mode in [WhileSwapped::Posed, WhileSwapped::Collidable, WhileSwapped::Untouched] {
        let mut app = crane_app(1.0);
        let (swapped, reference) = twins(&mut app, Vec2::ZERO, 1.0, mode);
        assert_twins_agree_on_both_backends(&mut app, swapped, reference);
    }
}

#[test]
fn a_reset_moves_all_bodies_with_their_velocities_even_to_the_same_pose() {
    let mut app = cart_app();
    let start = cart([1.0, 0.1, -0.5, 0.8]);
    let (fresh, used) =
        (app.world_mut().spawn(start).id(), app.world_mut().spawn(cart([-2.0, -0.2, 1.0, 0.0])).id());
    app.tick(1);
    let expected = app.state_of::<CartPole>(fresh);
    for _ in 0..3 {
        *app.edit(used) = start;
        app.tick(1);
        assert_close(&app.state_of::<CartPole>(used), &expected, 1e-6);
    }
}

#[test]
fn one_model_serves_any_place_and_any_pixels_per_meter() {
    let mut app = crane_app(64.0);
    let (swapped, reference) = twins(&mut app, Vec2::new(900.0, -400.0), 64.0, ());
    assert_twins_agree_on_both_backends(&mut app, swapped, reference);
    let position = |parts: Parts| app.of::<Transform>(parts.load).translation.xy();
    assert_close(&(position(swapped) + Vec2::Y * 320.0).to_array(), &position(reference).to_array(), 0.3);
}

#[test]
fn bodies_may_sit_under_a_moved_and_scaled_parent() {
    let mut app = crane_app(1.0);
    let (swapped, reference) = twins(&mut app, Vec2::ZERO, 1.0, ());
    let parent = app.world_mut().spawn(Transform::from_xyz(7.0, -3.0, 0.0).with_scale(Vec3::splat(2.0))).id();
    // The parent's scale would make the ball bigger, and so another system.
    let ball = app.of::<Children>(swapped.load)[0];
    app.edit::<Transform>(ball).scale = Vec3::splat(0.5);
    for part in [swapped.rail, swapped.trolley, swapped.load] {
        app.world_mut().entity_mut(part).insert(ChildOf(parent));
    }
    assert_twins_agree_on_both_backends(&mut app, swapped, reference);
    let x = app.state_of::<Crane>(swapped.crane)[0];
    assert_close(
        &app.of::<GlobalTransform>(swapped.trolley).translation().to_array(),
        &[7.0 + x, -3.0, 0.0],
        1e-4,
    );

    app.edit::<Transform>(parent).translation.x += 1.0;
    app.tick(2);
    assert_eq!(app.changes().last(), Some(&(Backend::Physics, Reason::Disturbed)));
}

#[test]
fn a_rig_may_live_in_a_second_context_with_its_own_units() {
    let mut app = crane_app(1.0);
    let mut simulation = RapierContextSimulation::default();
    simulation.integration_parameters.length_unit = 10.0;
    let context =
        RapierContextEntityLink(app.world_mut().spawn((simulation, RapierConfiguration::new(10.0))).id());
    let surrogate = app.model(&MODEL);
    let (swapped, reference) = (
        spawn_crane(&mut app, Vec2::ZERO, 10.0, 0.4, surrogate),
        spawn_crane(&mut app, Vec2::ZERO, 1.0, 0.4, ()),
    );
    for part in [swapped.rail, swapped.trolley, swapped.load, app.of::<Children>(swapped.load)[0]] {
        app.world_mut().entity_mut(part).insert(context);
    }
    assert_twins_agree_on_both_backends(&mut app, swapped, reference);
}

#[test]
fn no_pair_spans_a_reset_and_the_fall_is_kept() {
    let mut app = cart_app();
    app.world_mut().spawn((CartPole::default(), Episode::default(), Record));
    app.tick(200);
    let data = app.recorded::<CartPole>();
    assert_eq!(data.pairs(), 200);
    let (_, finished) = data.episodes().split_last().unwrap();
    assert!(finished.len() > 10);
    for episode in finished {
        let fallen: Vec<bool> = episode.states().map(|state| state[1].abs() > 12f64.to_radians()).collect();
        assert_eq!(fallen.iter().position(|&fallen| fallen), Some(episode.steps()));
        assert!(episode.states().next().unwrap().iter().all(|value| value.abs() <= 0.05));
    }
}
