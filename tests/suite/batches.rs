//! Batches of rigs, and on models that cannot be trusted.

use bevy::prelude::*;
use bevy_koopman::Random;
use bevy_koopman::koopman::Edmd;
use bevy_koopman::prelude::*;
use bevy_koopman::rl::Batch;
use bevy_rapier2d::prelude::*;

use crate::support::*;

#[derive(Component, Clone, Default)]
struct Pendulum([f32; 2]);

impl Dynamics for Pendulum {
    fn signature(&self) -> Signature {
        Signature::new(["angle", "rate"]).with_angles(["angle"])
    }

    fn state(&self) -> impl AsRef<[f32]> {
        self.0
    }

    fn set_state(&mut self, state: &[f32]) {
        self.0.copy_from_slice(state);
    }
}

impl Jointed for Pendulum {}

#[derive(Resource)]
struct Swing;

impl Environment for Swing {
    type Dynamics = Pendulum;

    fn spaces(&self) -> Spaces {
        Spaces::observing(["angle", "rate"]).with_numbered_actions(1)
    }

    fn time_limit(&self) -> u32 {
        99
    }

    fn act(&self, _: &mut Pendulum, _: &[f32]) {}

    fn judge(&self, pendulum: &Pendulum) -> Outcome {
        Outcome::new(pendulum.state().as_ref()[0], false)
    }

    fn reset(&self, pendulum: &mut Pendulum, random: &mut Random) {
        pendulum.set_state(&[random.between(1.0, 2.0), 0.0]);
    }
}

fn hang(pendulum: &mut EntityCommands) {
    let mut commands = pendulum.commands();
    let hook = commands.spawn((RigidBody::Fixed, Transform::default())).id();
    let mass = MassProperties { mass: 1.0, principal_inertia: 1e-3, ..default() };
    let hinge = ImpulseJoint::new(hook, RevoluteJointBuilder::new().local_anchor2(Vec2::Y));
    let bob = (RigidBody::Dynamic, AdditionalMassProperties::MassProperties(mass), hinge);
    let bob = commands.spawn((bob, Transform::from_xyz(0.0, -1.0, 0.0))).id();
    pendulum.insert(Bodies::new([bob]));
}

fn swing_app() -> App {
    let mut app = rapier_app(1.0);
    app.add_rapier_surrogate::<Pendulum>().add_environment(Swing, 0);
    app
}

#[test]
fn a_batch_of_rigs_keeps_its_starts_and_leaves_no_bodies_behind() {
    let by_observer =
        |event: On<Add, Pendulum>, mut commands: Commands| hang(&mut commands.entity(event.entity));
    let by_system = |new: Query<Entity, Added<Pendulum>>, mut commands: Commands| {
        new.iter().for_each(|entity| hang(&mut commands.entity(entity)))
    };
    for way in 0..3 {
        let mut app = swing_app();
        let (sender, counts) = std::sync::mpsc::channel();
        let count = move |bodies: Query<&RigidBody>| _ = sender.send(bodies.count());
        app.add_systems(FixedUpdate, count.in_set(KoopmanSystems::Reset));
        match way {
            1 => _ = app.add_observer(by_observer),
            2 => _ = app.add_systems(FixedUpdate, by_system.in_set(KoopmanSystems::Observe)),
            _ => {}
        }
        let batch = match way {
            0 => {
                Batch::with_commands::<Swing>(app, 0.02, 3, |entity| hang(entity.insert(Pendulum::default())))
            }
            _ => Batch::new::<Swing, _>(app, 0.02, 3, Pendulum::default),
        };
        let mut batch = batch.unwrap();
        for seed in 0..4 {
            let [mut starts, mut next] = [[[0.0; 2]; 3]; 2];
            batch.reset(Some(seed), starts.as_flattened_mut()).unwrap();
            batch
                .step(&[0.0; 3], next.as_flattened_mut(), &mut [0.0; 3], &mut [false; 3], &mut [false; 3])
                .unwrap();
            for ([angle, _], next) in starts.into_iter().zip(next) {
                assert!((1.0..2.0).contains(&angle), "{angle} in way {way}");
                assert_close(&next, &[angle, -9.81 * STEP * angle.sin()], 0.01);
            }
            assert_eq!(counts.try_iter().last(), Some(6), "way {way}");
        }
    }
}

#[test]
fn a_rig_keeps_its_first_start_in_a_game() {
    let mut app = swing_app();
    app.start();
    let mut commands = app.world_mut().commands();
    let mut pendulum = commands.spawn((Pendulum::default(), Episode::default()));
    hang(&mut pendulum);
    let pendulum = pendulum.id();
    app.tick(2);
    assert!(app.state_of::<Pendulum>(pendulum)[0] > 0.95);
}

#[derive(Component, Clone, Default)]
struct Point([f32; 2]);

impl Dynamics for Point {
    fn signature(&self) -> Signature {
        Signature::new(["x", "y"])
    }

    fn state(&self) -> impl AsRef<[f32]> {
        self.0
    }

    fn set_state(&mut self, state: &[f32]) {
        self.0.copy_from_slice(state);
    }
}

#[derive(Resource)]
struct Wander;

impl Environment for Wander {
    type Dynamics = Point;

    fn spaces(&self) -> Spaces {
        Spaces::observing(["x", "y"]).with_numbered_actions(1)
    }

    fn time_limit(&self) -> u32 {
        999
    }

    fn act(&self, _: &mut Point, _: &[f32]) {}

    fn judge(&self, _: &Point) -> Outcome {
        Outcome::new(1.0, false)
    }

    fn reset(&self, point: &mut Point, _: &mut Random) {
        point.0 = [0.5, 0.0];
    }
}

#[test]
fn a_model_that_diverges_is_flagged_and_ends_the_episode_before_it_does() {
    let model = Edmd::new(2).fit(&orbits(0, 100, 2, |[x, y]| [x * x, 0.5 * y])).unwrap();
    let mut app = plain_app();
    app.add_environment(Wander, 0);
    let mut batch =
        Batch::new::<Wander, _>(app, 0.02, 2, Point::default).unwrap().on_surrogate(model).unwrap();
    let mut seen = [0.0; 4];
    batch.reset(None, &mut seen).unwrap();
    batch.set_states(&[0, 1], &[0.9, 0.0, 1.5, 0.0]).unwrap();
    // The data spans 2, so a step of over 8 is a leap.
    for (x, is_untrusted, is_cut) in
        [(2.25, true, false), (5.06, true, false), (5.06, true, true), (0.5, false, false)]
    {
        let mut truncated = [false; 2];
        batch.step(&[0.0; 2], &mut seen, &mut [0.0; 2], &mut [false; 2], &mut truncated).unwrap();
        assert_close(&seen[2..3], &[x], 0.02);
        assert_eq!((batch.untrusted(), truncated), (&[false, is_untrusted][..], [false, is_cut]));
    }
}

#[test]
fn bins_that_name_no_state_variable_are_an_error_that_lists_the_names() {
    let folder = Folder::new();
    let bins = r#"bins: [(name: "angle", low: -1, high: 1, count: 4)]"#;
    folder.write("scene.ron", format!("(version: 1, cart_pole: (), agent: ({bins}))"));
    folder.fails("train scene.ron --out policy.ron", 1, "x, theta, x_dot, theta_dot");

    let mut app = plain_app();
    let policy = Policy::new([Bins::new("angle", -1.0, 1.0, 4)], 1).unwrap();
    app.add_environment(Wander, 0).add_q_learning(QLearning::<Wander>::training(policy)).start();
    app.world_mut().spawn((Point::default(), Agent::default()));
    app.tick(1);
    assert!(app.world().resource::<QLearning<Wander>>().error().unwrap().to_string().contains("has x, y"));
}
