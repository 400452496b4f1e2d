//! The Rapier adapter on a contraption that is neither a cart-pole nor a rope.

use std::sync::LazyLock;

use bevy::prelude::*;
use bevy_koopman::Random;
use bevy_koopman::koopman::{Edmd, Model};
use bevy_koopman::prelude::*;
use bevy_koopman::trajectory::Trajectories;
use bevy_rapier2d::prelude::*;

use crate::support::*;

/// The state of a crane, or of any other few bodies. It starts as they were spawned.
#[derive(Component, Clone)]
pub struct Crane {
    signature: Signature,
    state: Vec<f32>,
    pub push: Vec<f32>,
}

impl Crane {
    pub fn of(coordinates: &[&str]) -> Self {
        let rates = coordinates.iter().map(|name| format!("{name}_dot"));
        let angles = coordinates.iter().copied().filter(|name| name.starts_with("angle"));
        let signature =
            Signature::new(coordinates.iter().map(|&name| name.into()).chain(rates)).with_angles(angles);
        Self { signature, state: vec![f32::NAN; 2 * coordinates.len()], push: Vec::new() }
    }

    pub fn of_hinges(count: usize) -> Self {
        Self::of(&["angle_0", "angle_1", "angle_2"][..count])
    }

    pub fn pushed() -> Self {
        let crane = Self::default();
        Self { signature: crane.signature.with_controls(["push"]), push: vec![0.0], state: crane.state }
    }
}

impl Default for Crane {
    fn default() -> Self {
        Self::of(&["x", "angle"])
    }
}

impl Dynamics for Crane {
    fn signature(&self) -> Signature {
        self.signature.clone()
    }

    fn state(&self) -> impl AsRef<[f32]> {
        &self.state
    }

    fn set_state(&mut self, state: &[f32]) {
        self.state.copy_from_slice(state);
    }

    fn controls(&self) -> impl AsRef<[f32]> {
        &self.push
    }
}

impl Jointed for Crane {}

/// A sprung trolley on a rail, with a load that swings from it. The load's collider, and so its
/// centre of mass, is on a child.
#[derive(Clone, Copy)]
pub struct Parts {
    pub crane: Entity,
    pub rail: Entity,
    pub trolley: Entity,
    pub load: Entity,
}

pub fn crane_app(pixels_per_meter: f32) -> App {
    let mut app = rapier_app(pixels_per_meter);
    app.add_rapier_surrogate::<Crane>().start();
    app
}

pub fn spawn_crane(app: &mut App, at: Vec2, meter: f32, angle: f32, extras: impl Bundle) -> Parts {
    let (world, place) = (app.world_mut(), Transform::from_translation(at.extend(0.0)));
    let rail = world.spawn((RigidBody::Fixed, place)).id();
    let slide = PrismaticJointBuilder::new(Vec2::X).motor_position(0.0, 8.0, 0.3);
    let mass = AdditionalMassProperties::MassProperties(MassProperties {
        mass: 2.0,
        principal_inertia: meter * meter,
        ..default()
    });
    let trolley = world.spawn((RigidBody::Dynamic, place, mass, ImpulseJoint::new(rail, slide))).id();
    let hinge = ImpulseJoint::new(trolley, RevoluteJointBuilder::new());
    let load =
        world.spawn((RigidBody::Dynamic, place.with_rotation(Quat::from_rotation_z(angle)), hinge)).id();
    world.spawn((
        ChildOf(load),
        Transform::from_xyz(0.0, -meter, 0.0),
        Collider::ball(0.1 * meter),
        ColliderMassProperties::Mass(0.5),
    ));
    Parts {
        crane: world.spawn((Crane::default(), Bodies::new([trolley, load]), extras)).id(),
        rail,
        trolley,
        load,
    }
}

pub static MODEL: LazyLock<Model> = LazyLock::new(|| {
    let (mut app, mut random) = (crane_app(1.0), Random::new(2));
    let cranes: Vec<Parts> =
        (0..12).map(|index| spawn_crane(&mut app, Vec2::Y * 3.0 * index as f32, 1.0, 0.0, Record)).collect();
    app.tick(1);
    for _ in 0..20 {
        for parts in &cranes {
            app.edit::<Crane>(parts.crane)
                .set_state(&[0.4, 0.6, 1.0, 1.5].map(|reach| random.between(-reach, reach)));
        }
        app.tick(40);
    }
    Edmd::new(5).fit(&app.recorded::<Crane>()).unwrap()
});

/// A crane on the surrogate, beside one on Rapier that started alike.
pub fn twins(app: &mut App, at: Vec2, meter: f32, extras: impl Bundle) -> (Parts, Parts) {
    let surrogate = app.model(&MODEL);
    (
        spawn_crane(app, at, meter, 0.4, (surrogate, extras)),
        spawn_crane(app, at + Vec2::Y * 5.0 * meter, meter, 0.4, ()),
    )
}

#[test]
fn coordinates_are_in_the_order_of_the_bodies_in_metres_and_in_the_worlds_angles() {
    let mut app = crane_app(10.0);
    app.world_mut().query::<&mut RapierConfiguration>().single_mut(app.world_mut()).unwrap().gravity =
        Vec2::ZERO;
    let world = app.world_mut();
    let mass = AdditionalMassProperties::MassProperties(MassProperties {
        mass: 1.0,
        principal_inertia: 9.0,
        ..default()
    });
    let body = |joint: ImpulseJoint| (RigidBody::Dynamic, Transform::default(), mass, joint);
    let turned = Transform::from_xyz(5.0, 7.0, 0.0).with_rotation(Quat::from_rotation_z(1.0));
    let wall = world.spawn((RigidBody::Fixed, turned)).id();
    let arm = world
        .spawn(body(ImpulseJoint::new(wall, RevoluteJointBuilder::new().local_anchor2(Vec2::Y * 10.0))))
        .id();
    let sleeve = world.spawn(body(ImpulseJoint::new(arm, PrismaticJointBuilder::new(Vec2::X)))).id();
    let wheel = world.spawn(body(ImpulseJoint::new(sleeve, RevoluteJointBuilder::new()))).id();
    let crane = Crane::of(&["angle_wheel", "angle_arm", "slide"]);
    let mut stillness = Trajectories::new(crane.signature().with_time_step(0.02)).unwrap();
    let mut random = Random::new(0);
    for _ in 0..300 {
        let state = [(); 6].map(|()| f64::from(random.between(-3.0, 3.0)));
        stillness.push([state, state].concat(), Vec::new()).unwrap();
    }
    let crane = world.spawn((crane, Bodies::new([wheel, arm, sleeve]))).id();
    let surrogate = app.model(&Edmd::new(1).fit(&stillness).unwrap());
    for [spoke, lean, slide] in [[-2.0, 0.5, 0.3], [1.0, -1.2, -0.4]] {
        let state = [spoke, lean, slide, 0.0, 0.0, 0.0];
        app.edit::<Crane>(crane).set_state(&state);
        app.tick(2);
        let end = Vec2::new(5.0, 7.0) + Vec2::from_angle(lean).rotate(10.0 * Vec2::new(slide, -1.0));
        for (body, angle) in [(sleeve, lean), (wheel, spoke)] {
            let pose = app.of::<Transform>(body);
            let own = [pose.translation.x, pose.translation.y, pose.local_x().xy().to_angle()];
            assert_close(&own, &[end.x, end.y, angle], 2e-3);
        }
        assert_close(&app.state_of::<Crane>(crane), &state, 1e-3);
        app.world_mut().entity_mut(crane).insert(surrogate.clone());
        app.tick(2);
        assert!(app.is_swapped(crane), "{}", app.reason(crane));
    }
}

#[test]
fn cranes_learn_one_model_by_themselves() {
    let mut app = crane_app(50.0);
    let cranes: Vec<Parts> = (0..10)
        .map(|index| {
            spawn_crane(
                &mut app,
                Vec2::X * 200.0 * index as f32,
                50.0,
                0.1 + 0.04 * index as f32,
                Learn::within(0.02),
            )
        })
        .collect();
    app.learn_until::<Crane>(|app| cranes.iter().all(|parts| app.is_swapped(parts.crane)));
    assert!(app.world().resource::<Learner<Crane>>().score().unwrap().relative <= 0.02);
    assert_eq!(app.world().resource::<Assets<KoopmanModel>>().len(), 1);
}

#[test]
fn an_angle_wraps_through_full_turns() {
    let mut app = crane_app(1.0);
    let spin = |app: &mut App, rate: f32, extras: Backend| {
        let hub = app.world_mut().spawn((RigidBody::Fixed, Transform::default())).id();
        let mass = AdditionalMassProperties::MassProperties(MassProperties {
            mass: 1.0,
            principal_inertia: 1.0,
            ..default()
        });
        let wheel = (
            RigidBody::Dynamic,
            Transform::default(),
            mass,
            Velocity::angular(rate),
            ImpulseJoint::new(hub, RevoluteJointBuilder::new()),
        );
        let wheel = app.world_mut().spawn(wheel).id();
        (app.world_mut().spawn((Crane::of_hinges(1), Bodies::new([wheel]), Record, extras)).id(), wheel)
    };
    for rate in [-6.0, -2.0, 3.0, 7.0] {
        spin(&mut app, rate, Backend::Physics);
    }
    app.tick(200);
    let surrogate = Edmd::new(3).fit(&app.recorded::<Crane>()).map(|model| app.model(&model)).unwrap();
    let (rig, wheel) = spin(&mut app, 5.0, Backend::Surrogate);
    let (_, reference) = spin(&mut app, 5.0, Backend::Physics);
    app.world_mut().entity_mut(rig).insert(surrogate);
    app.tick(200);
    assert_eq!(app.changes(), [(Backend::Surrogate, Reason::Ready)]);
    let spoke = |wheel: Entity| app.of::<Transform>(wheel).local_x().to_array();
    assert_close(&spoke(wheel), &spoke(reference), 5e-3);
}

#[test]
fn a_first_swap_is_no_return_even_after_a_push() {
    let mut app = crane_app(1.0);
    let crane = spawn_crane(&mut app, Vec2::ZERO, 1.0, 0.4, ());
    app.tick(5);
    let surrogate = app.model(&MODEL);
    app.world_mut().entity_mut(crane.crane).insert(surrogate);
    app.world_mut().entity_mut(crane.trolley).insert(ExternalImpulse { impulse: Vec2::X * 0.6, ..default() });
    app.tick(60);
    assert_eq!(app.changes(), [(Backend::Surrogate, Reason::Ready)]);
}

#[test]
fn a_push_on_a_swapped_body_hands_it_back_with_the_push() {
    let pushes: [fn(&mut App, Entity); 2] = [
        |app, body| app.edit::<Velocity>(body).linear.x += 0.3,
        |app, body| {
            app.world_mut().entity_mut(body).insert(ExternalImpulse { impulse: Vec2::X * 0.6, ..default() });
        },
    ];
    for push in pushes {
        let mut app = crane_app(1.0);
        let (swapped, reference) = twins(&mut app, Vec2::ZERO, 1.0, ());
        app.tick(20);
        push(&mut app, swapped.trolley);
        push(&mut app, reference.trolley);
        app.tick(60);
        assert_eq!(
            app.changes()[1..],
            [(Backend::Physics, Reason::Disturbed), (Backend::Surrogate, Reason::SafeAgain)]
        );
        assert_close(&app.state_of::<Crane>(swapped.crane), &app.state_of::<Crane>(reference.crane), 5e-3);
    }
}

#[test]
fn a_contact_hands_a_collidable_rig_back() {
    for obstacle in [RigidBody::Fixed, RigidBody::Dynamic] {
        let mut app = crane_app(1.0);
        let (swapped, reference) = twins(&mut app, Vec2::ZERO, 1.0, WhileSwapped::Collidable);
        for height in [-1.0, 4.0] {
            app.world_mut().spawn((
                obstacle,
                GravityScale(0.0),
                Collider::ball(0.1),
                ColliderMassProperties::Mass(1.0),
                Transform::from_xyz(-0.2, height, 0.0),
            ));
        }
        app.tick(10);
        assert!(app.is_swapped(swapped.crane));
        app.tick(35);
        assert_eq!(app.changes()[1], (Backend::Physics, Reason::Contact));
        assert_close(&app.state_of::<Crane>(swapped.crane), &app.state_of::<Crane>(reference.crane), 0.1);
    }
}

#[test]
fn bodies_return_to_rapier_when_their_rig_goes_or_breaks() {
    let mut app = crane_app(1.0);
    let (first, _) = twins(&mut app, Vec2::ZERO, 1.0, ());
    let (second, _) = twins(&mut app, Vec2::X * 9.0, 1.0, ());
    app.tick(10);
    assert_eq!((app.count::<ImpulseJoint>(), app.count::<OnSurrogate>()), (8, 2));
    app.world_mut().despawn(first.crane);
    app.world_mut().despawn(second.rail);
    app.tick(3);
    assert_eq!((app.count::<ImpulseJoint>(), app.count::<Collider>(), app.count::<OnSurrogate>()), (8, 4, 0));
    assert!(app.reason(second.crane).to_string().contains("is gone"));
}

#[test]
fn a_rig_that_leaves_out_a_jointed_body_is_refused() {
    let mut app = crane_app(1.0);
    let (parts, _) = twins(&mut app, Vec2::ZERO, 1.0, ());
    app.world_mut().entity_mut(parts.crane).insert(Bodies::new([parts.trolley]));
    app.tick(3);
    assert!(app.reason(parts.crane).to_string().contains("not one of its Bodies"));
    app.world_mut().entity_mut(parts.crane).insert(Bodies::new([parts.trolley, parts.load]));
    app.tick(30);
    assert!(app.is_swapped(parts.crane));
}

#[test]
fn a_push_in_the_middle_of_a_tick_is_applied_and_not_recorded() {
    #[derive(Resource)]
    struct Push(Entity);
    let mut app = rapier_app(1.0);
    let push = |mut commands: Commands, push: If<Res<Push>>| {
        commands.entity(push.0.0).insert(ExternalImpulse { impulse: Vec2::X * 0.6, ..default() });
        commands.remove_resource::<Push>();
    };
    app.add_rapier_surrogate::<Crane>().add_systems(FixedUpdate, push.in_set(KoopmanSystems::Apply)).start();
    let (swapped, reference) = twins(&mut app, Vec2::ZERO, 1.0, ());
    app.world_mut().entity_mut(reference.crane).insert(Record);
    for parts in [swapped, reference] {
        app.tick(10);
        let before = app.state_of::<Crane>(parts.crane)[2];
        app.insert_resource(Push(parts.trolley)).tick(2);
        assert!(app.state_of::<Crane>(parts.crane)[2] > before + 0.2);
    }
    assert!(MODEL.score(&app.recorded::<Crane>(), 1).unwrap().relative < 1e-2);
}

#[test]
fn pausing_rapier_stops_the_surrogate_and_the_recording_too() {
    let mut app = crane_app(1.0);
    let (swapped, reference) = twins(&mut app, Vec2::ZERO, 1.0, Record);
    for active in [true, false, true] {
        app.world_mut()
            .query::<&mut RapierConfiguration>()
            .single_mut(app.world_mut())
            .unwrap()
            .physics_pipeline_active = active;
        app.tick(30);
        assert_eq!(app.is_swapped(swapped.crane), active);
        assert_close(&app.state_of::<Crane>(swapped.crane), &app.state_of::<Crane>(reference.crane), 5e-3);
    }
    assert!(MODEL.score(&app.recorded::<Crane>(), 1).unwrap().relative < 1e-2);
}

#[test]
fn a_joint_that_the_game_adds_or_cuts_keeps_the_rig_on_physics() {
    let mut app = crane_app(1.0);
    let (parts, _) = twins(&mut app, Vec2::ZERO, 1.0, ());
    app.tick(5);
    let grip = app
        .world_mut()
        .spawn((
            RigidBody::Fixed,
            Transform::default(),
            ImpulseJoint::new(parts.load, SpringJointBuilder::new(0.0, 0.1, 0.0)),
        ))
        .id();
    app.tick(80);
    let reason = app.reason(parts.crane).to_string();
    assert!(reason.contains("joints, gravity or forces differ"), "{reason}");
    assert_eq!(app.count::<RapierImpulseJointHandle>(), 5);
    app.world_mut().despawn(grip);
    app.tick(80);
    assert!(app.is_swapped(parts.crane), "{}", app.reason(parts.crane));

    *app.edit(parts.crane) = Backend::Physics;
    app.tick(1);
    app.world_mut().entity_mut(parts.load).remove::<ImpulseJoint>();
    *app.edit(parts.crane) = Backend::Surrogate;
    app.tick(80);
    assert!(!app.is_swapped(parts.crane) && app.of::<Transform>(parts.load).translation.y < -5.0);
}

#[test]
fn removing_the_state_component_wakes_the_bodies() {
    let mut app = crane_app(1.0);
    let (parts, _) = twins(&mut app, Vec2::ZERO, 1.0, ());
    app.tick(5);
    app.world_mut().entity_mut(parts.crane).remove::<Crane>();
    app.tick(1);
    assert_eq!((app.count::<RapierImpulseJointHandle>(), app.count::<OnSurrogate>()), (4, 0));
}

#[test]
fn a_state_that_is_set_before_spawning_is_where_the_rig_starts() {
    let mut app = crane_app(1.0);
    let (parts, _) = twins(&mut app, Vec2::ZERO, 1.0, ());
    app.edit::<Crane>(parts.crane).set_state(&[0.2, -0.3, 0.0, 0.0]);
    app.tick(2);
    assert!(app.is_swapped(parts.crane));
    assert_close(&app.state_of::<Crane>(parts.crane)[..2], &[0.2, -0.3], 0.01);
}

#[test]
fn a_thrown_ball_hits_a_collidable_rig_as_it_hits_one_on_rapier() {
    let mut app = crane_app(1.0);
    let (swapped, reference) = twins(&mut app, Vec2::ZERO, 1.0, WhileSwapped::Collidable);
    let balls = [-1.0, 4.0].map(|height| {
        let flight =
            (GravityScale(0.0), Transform::from_xyz(-3.0, height, 0.0), Velocity::linear(Vec2::X * 8.0));
        app.world_mut()
            .spawn((RigidBody::Dynamic, Collider::ball(0.1), ColliderMassProperties::Mass(0.3), flight))
            .id()
    });
    app.tick(10);
    assert!(app.is_swapped(swapped.crane));
    app.tick(20);
    let [ours, theirs] = balls.map(|ball| app.of::<Velocity>(ball).linear.to_array());
    assert!(theirs[0] < 6.0);
    assert_close(&ours, &theirs, 0.05);
    assert_close(&app.state_of::<Crane>(swapped.crane), &app.state_of::<Crane>(reference.crane), 0.05);
}

#[test]
fn a_woken_rig_can_be_cut_at_once() {
    let mut app = crane_app(1.0);
    let (parts, _) = twins(&mut app, Vec2::ZERO, 1.0, ());
    app.tick(5);
    let mut commands = app.world_mut().commands();
    commands.entity(parts.crane).queue(bevy_koopman::rapier::wake);
    commands.entity(parts.load).remove::<ImpulseJoint>();
    app.world_mut().flush();
    app.tick(80);
    assert!(!app.is_swapped(parts.crane) && app.of::<Transform>(parts.load).translation.y < -5.0);
}

#[test]
fn another_gravity_keeps_the_rig_on_physics() {
    let mut app = crane_app(1.0);
    let (parts, _) = twins(&mut app, Vec2::ZERO, 1.0, ());
    for (gravity, swapped) in [(-9.81, true), (-9.0, false), (-9.81, true)] {
        app.world_mut().query::<&mut RapierConfiguration>().single_mut(app.world_mut()).unwrap().gravity.y =
            gravity;
        app.tick(60);
        assert_eq!(app.is_swapped(parts.crane), swapped, "{}", app.reason(parts.crane));
    }
}

#[test]
fn one_rig_that_soon_comes_to_rest_is_learned() {
    let mut app = crane_app(1.0);
    let parts = spawn_crane(&mut app, Vec2::ZERO, 1.0, 0.3, Learn::within(0.05));
    for body in [parts.trolley, parts.load] {
        app.world_mut().entity_mut(body).insert(Damping { linear_damping: 1.5, angular_damping: 1.5 });
    }
    app.tick(2_000);
    app.learn_until::<Crane>(|app| app.reason(parts.crane) != Reason::NoModel);
    assert!(app.is_swapped(parts.crane), "{}", app.reason(parts.crane));
}

#[test]
fn an_action_that_was_never_seen_is_not_trusted() {
    let mut app = crane_app(1.0);
    let parts = spawn_crane(&mut app, Vec2::ZERO, 1.0, 0.3, Learn::within(0.05).after_steps(300));
    app.edit::<Crane>(parts.crane).signature = Crane::default().signature.with_actions(2);
    app.learn_until::<Crane>(|app| app.reason(parts.crane) != Reason::NoModel);
    assert!(matches!(app.reason(parts.crane), Reason::NotLearned(why) if why.contains("action 1")));
}
