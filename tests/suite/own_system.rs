//! A system with its own stepping code, and no Rapier in the app.

use bevy::diagnostic::DiagnosticsStore;
use bevy::ecs::entity_disabling::Disabled;
use bevy::prelude::*;
use bevy_koopman::koopman::{Edmd, Model};
use bevy_koopman::prelude::*;
use bevy_koopman::surrogate::KoopmanDiagnosticsPlugin;

use crate::support::*;

/// Two kinds: a pendulum, and a map that no polynomial follows for long.
#[derive(Component, Clone, Copy)]
struct Point<const CHAOTIC: bool>([f32; 2]);
type Pendulum = Point<false>;
type Chaos = Point<true>;

impl<const CHAOTIC: bool> Dynamics for Point<CHAOTIC> {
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

fn swung(state: [f32; 2]) -> [f32; 2] {
    swing(state.map(f64::from)).map(|value| value as f32)
}

fn step(mut pendulums: Query<&mut Pendulum, OnPhysics>, mut chaos: Query<&mut Chaos, OnPhysics>) {
    pendulums.iter_mut().for_each(|mut pendulum| pendulum.0 = swung(pendulum.0));
    chaos
        .iter_mut()
        .for_each(|mut point| point.0 = [(9.0 * point.0[1] + 1.0).sin(), (7.0 * point.0[0]).cos()]);
}

fn start(mut app: App) -> App {
    app.add_surrogate::<Pendulum>()
        .add_surrogate::<Chaos>()
        .add_systems(FixedUpdate, step.in_set(KoopmanSystems::Physics))
        .start();
    app
}

fn model_of(map: impl Fn([f64; 2]) -> [f64; 2]) -> Model {
    Edmd::new(7).fit(&orbits(1, 200, 30, map)).unwrap()
}

fn swapped_pendulum(app: &mut App, state: [f32; 2], extras: impl Bundle) -> Entity {
    let surrogate = app.model(&model_of(swing));
    app.world_mut().spawn((Point::<false>(state), surrogate, extras)).id()
}

#[test]
fn one_kind_learns_while_another_stays_on_physics_and_says_why() {
    let mut app = start(plain_app());
    let starts = || (1..=10).map(|index| [0.1 * index as f32, 0.0]);
    let pendulums: Vec<Entity> = app
        .world_mut()
        .spawn_batch(starts().map(|state| (Point::<false>(state), Learn::within(0.01))))
        .collect();
    let chaos: Vec<Entity> = app
        .world_mut()
        .spawn_batch(starts().map(|state| (Point::<true>(state), Learn::within(0.01))))
        .collect();
    app.learn_until::<Pendulum>(|app| {
        app.world().resource::<Learner<Chaos>>().wait_for_fit();
        pendulums.iter().all(|&entity| app.is_swapped(entity)) && app.reason(chaos[0]) != Reason::NoModel
    });
    assert!(
        !app.is_swapped(chaos[0])
            && matches!(app.reason(chaos[0]), Reason::NotLearned(why) if why.contains("0.01") || why.contains("diverge"))
    );

    // Wider swings than any so far: on physics at first, and on the surrogate after a refit.
    let wide: Vec<Entity> = app
        .world_mut()
        .spawn_batch(starts().map(|[x, _]| (Point::<false>([1.5 + x / 4.0, 0.0]), Learn::within(0.01))))
        .collect();
    app.tick(3);
    assert_eq!(app.reason(wide[5]), Reason::OutsideRegion);
    app.learn_until::<Pendulum>(|app| app.is_swapped(wide[5]));
}

#[test]
fn physics_takes_the_very_step_that_the_model_turns_down() {
    for (state, reason) in [([2.5, 0.0], Reason::OutsideRegion), ([1e30, 0.0], Reason::NotFinite)] {
        let mut app = start(plain_app());
        let entity = swapped_pendulum(&mut app, [0.1, 0.0], ());
        app.tick(2);
        app.edit::<Pendulum>(entity).0 = state;
        app.tick(1);
        assert_eq!(app.state_of::<Pendulum>(entity), swung(state));
        app.edit::<Pendulum>(entity).0 = [0.1, 0.0];
        app.tick(40);
        assert_eq!(
            app.changes(),
            [
                (Backend::Surrogate, Reason::Ready),
                (Backend::Physics, reason),
                (Backend::Surrogate, Reason::SafeAgain)
            ]
        );
    }
}

#[test]
fn an_entity_that_keeps_leaving_the_region_does_not_flicker() {
    let mut app = start(plain_app());
    let entity = swapped_pendulum(&mut app, [0.1, 0.0], ());
    for visit in 0..100 {
        app.edit::<Pendulum>(entity).0 = [if visit % 2 == 0 { 0.1 } else { 2.5 }, 0.0];
        app.tick(if visit % 2 == 0 { 30 } else { 1 });
    }
    assert!(app.changes().len() <= 6, "{:?}", app.changes());
}

#[test]
fn without_fallback_a_step_that_is_not_finite_is_still_not_written() {
    let mut app = start(plain_app());
    let entity = swapped_pendulum(&mut app, [1e30, 0.0], NoFallback);
    app.tick(3);
    assert!(app.is_swapped(entity));
    assert_eq!(app.state_of::<Pendulum>(entity), [1e30, 0.0]);
}

#[test]
fn a_model_of_another_system_is_refused_with_the_difference() {
    let folder = Folder::new();
    model_of(swing).save(folder.path("model.ron")).unwrap();
    let edited = |from, to| Model::from_ron(&folder.read("model.ron").replace(from, to)).unwrap();
    let delayed = Edmd::new(1).delays(1).fit(&orbits(1, 9, 30, swing)).unwrap();
    let mut app = start(plain_app());
    for (model, difference) in [
        (edited("time_step: 0.02", "time_step: 0.05"), "time step is 0.05 s"),
        (edited("\"y\"", "\"z\""), "state is x, z"),
        (delayed, "delays"),
    ] {
        let surrogate = app.model(&model);
        let entity = app.world_mut().spawn((Point::<false>([0.1, 0.0]), surrogate)).id();
        app.tick(2);
        assert!(
            !app.is_swapped(entity) && app.reason(entity).to_string().contains(difference),
            "{}",
            app.reason(entity)
        );
    }
}

#[test]
fn physics_runs_until_the_asset_loads_and_a_reload_takes_effect() {
    let folder = Folder::new();
    model_of(swing).save(folder.path("swing.model.ron")).unwrap();
    let mut app = plain_app();
    app.add_plugins((
        KoopmanPlugin::default(),
        AssetPlugin { file_path: folder.path("").to_string_lossy().into(), ..default() },
    ));
    let mut app = start(app);
    let server = app.world().resource::<AssetServer>().clone();
    let missing =
        app.world_mut().spawn((Point::<false>([0.5, 0.0]), Surrogate(server.load("missing.model.ron")))).id();
    let entity =
        app.world_mut().spawn((Point::<false>([0.5, 0.0]), Surrogate(server.load("swing.model.ron")))).id();
    app.tick_until(|app| app.is_swapped(entity));
    assert_eq!(app.reason(missing), Reason::NoModel);
    assert_close(&app.state_of::<Pendulum>(entity), &app.state_of::<Pendulum>(missing), 1e-4);

    model_of(|state| state.map(|value| 0.5 * value)).save(folder.path("swing.model.ron")).unwrap();
    server.reload("swing.model.ron");
    app.tick_until(|app| app.state_of::<Pendulum>(entity).iter().all(|value| value.abs() < 1e-4));
    app.world_mut().entity_mut(entity).remove::<Surrogate>();
    app.tick(1);
    assert_eq!(app.changes().last(), Some(&(Backend::Physics, Reason::NoModel)));
}

#[test]
fn a_shadow_reports_the_models_error_as_a_diagnostic() {
    let mut app = plain_app();
    app.add_plugins(KoopmanDiagnosticsPlugin::default());
    let mut app = start(app);
    let standing_still = app.model(&model_of(|state| state));
    let entity = app
        .world_mut()
        .spawn((Point::<false>([0.5, 0.0]), standing_still, Backend::Physics, Shadow::restarting_every(3)))
        .id();
    let (once, mut truth) = (swung([0.5, 0.0]), vec![[0.5, 0.0]]);
    for restart in [0, 0, 0, 3, 3] {
        app.tick(1);
        truth.push(swung(truth[truth.len() - 1]));
        assert_close(app.of::<Shadow>(entity).state(), &truth[restart], 1e-6);
    }
    let store = app.world().resource::<DiagnosticsStore>();
    let first_error = *store.get(&KoopmanDiagnosticsPlugin::ERROR).unwrap().values().next().unwrap();
    assert_close(&[first_error as f32], &[(0.5 - once[0]).hypot(once[1]) / 2f32.sqrt()], 1e-6);
    for path in [KoopmanDiagnosticsPlugin::PHYSICS_TIME, KoopmanDiagnosticsPlugin::SURROGATE_TIME] {
        assert_eq!(store.get(&path).unwrap().history_len(), 5);
    }
}

#[test]
fn a_batch_that_is_spread_over_threads_steps_every_entity_once() {
    let mut app = start(plain_app());
    let surrogate = app.model(&model_of(swing));
    let start_of = |index: usize| [index as f32 / 50_000.0, 0.0];
    let entities: Vec<Entity> = app
        .world_mut()
        .spawn_batch((0..40_001).map(|index| (Point::<false>(start_of(index)), surrogate.clone())))
        .collect();
    app.tick(1);
    app.edit::<Pendulum>(entities[39_000]).0 = [3.0, 0.0];
    app.tick(1);
    for (index, &entity) in entities.iter().enumerate() {
        assert_eq!(app.is_swapped(entity), index != 39_000);
        assert_close(
            &app.state_of::<Pendulum>(entity),
            &swung(if index == 39_000 { [3.0, 0.0] } else { swung(start_of(index)) }),
            1e-5,
        );
    }
}

#[test]
fn public_components_are_reflected() {
    let app = start(plain_app());
    let registry = app.world().resource::<AppTypeRegistry>().read();
    for name in
        ["Backend", "Learn", "NoFallback", "OnSurrogate", "Record", "Shadow", "Surrogate", "SurrogateStatus"]
    {
        assert!(
            registry
                .get_with_short_type_path(name)
                .is_some_and(|entry| entry.data::<ReflectComponent>().is_some()),
            "{name}"
        );
    }
}

#[test]
fn a_crowd_is_judged_on_whole_rollouts_and_a_stricter_newcomer_waits() {
    let mut app = start(plain_app());
    let starts = (0..1_000).map(|index| (Point::<false>([index as f32 / 1_000.0, 0.0]), Learn::within(0.05)));
    let crowd: Vec<Entity> = app.world_mut().spawn_batch(starts).collect();
    app.tick(100);
    assert!(!app.world().resource::<Learner<Pendulum>>().is_fitting() && !app.is_swapped(crowd[0]));
    app.learn_until::<Pendulum>(|app| app.is_swapped(crowd[0]));
    let [alike, stricter] = [0.05, 1e-9]
        .map(|tolerance| app.world_mut().spawn((Point::<false>([0.1, 0.0]), Learn::within(tolerance))).id());
    app.tick(3);
    assert!(app.is_swapped(alike) && !app.is_swapped(stricter));
}

#[test]
fn an_entity_that_was_disabled_during_a_reload_gets_its_own_model_back() {
    let mut app = start(plain_app());
    let asleep = swapped_pendulum(&mut app, [0.5, 0.0], ());
    app.tick(1);
    let other = app.model(&model_of(|state| state));
    app.world_mut().spawn((Point::<false>([0.5, 0.0]), other.clone()));
    app.world_mut().entity_mut(asleep).insert(Disabled);
    app.tick(1);
    app.world_mut()
        .resource_mut::<Assets<KoopmanModel>>()
        .insert(&other.0, model_of(|state| state).into())
        .unwrap();
    app.tick(1);
    app.world_mut().entity_mut(asleep).remove::<Disabled>();
    app.tick(1);
    assert_close(&app.state_of::<Pendulum>(asleep), &swung(swung([0.5, 0.0])), 1e-5);
}

#[test]
fn steps_of_another_length_are_not_mixed_into_a_recording() {
    let mut app = start(plain_app());
    app.world_mut().spawn((Point::<false>([0.5, 0.0]), Record));
    app.tick(10);
    app.insert_resource(Time::<Fixed>::from_hz(100.0)).tick(10);
    assert_eq!(app.recorded::<Pendulum>().pairs(), 10);
    app.tick(10);
    assert_eq!(app.recorded::<Pendulum>().signature().time_step(), Some(0.01));
}

#[test]
fn a_crowd_that_cannot_be_learned_pauses_ever_longer() {
    let mut app = start(plain_app());
    let starts = (0..200).map(|index| (Point::<true>([index as f32 / 200.0, 0.0]), Learn::within(0.01)));
    app.world_mut().spawn_batch(starts);
    let is_fitting = |app: &App| app.world().resource::<Learner<Chaos>>().is_fitting();
    let mut ticks_until_a_fit = || {
        app.learn_until::<Chaos>(|app| !is_fitting(app));
        (1..5_000).find(|_| {
            app.tick(1);
            is_fitting(&app)
        })
    };
    let [first, second, third] = [(); 3].map(|()| ticks_until_a_fit().unwrap());
    assert!(first < 130 && second > 200 && third > 3 * second / 2, "{first}, {second}, {third}");
}
