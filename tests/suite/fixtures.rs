//! Files of every released format version. They are never regenerated: these tests are the promise
//! that what users have stored still opens.

use bevy_koopman::experiment::{Experiment, Scene};
use bevy_koopman::koopman::{Form, Model, Relift};
use bevy_koopman::prelude::{Policy, Signature};
use bevy_koopman::trajectory::{Columns, Trajectories};

use crate::support::*;

fn fixture(name: &str) -> std::path::PathBuf {
    project_file("tests/fixtures/v1").join(name)
}

/// Runs a model for one step from `states`, with these inputs.
fn next_state(model: &Model, signature: Signature, states: &[f64], inputs: &[f64]) -> Vec<f32> {
    let mut data = Trajectories::new(signature).unwrap();
    data.push([states, &[0.0; 2]].concat(), inputs.to_vec()).unwrap();
    model.predict(&data, None).unwrap()[0][states.len()..].iter().map(|&value| value as f32).collect()
}

/// These were fitted to x' = 0.9 x + 0.1 a, y' = 0.5 y + 0.3 x², with the action a being 0 or 1.
#[test]
fn version_1_models_hold_their_system() {
    let stored = [
        ("clustered", Form::Clustered, 6, Relift::Never),
        ("svd", Form::Svd, 6, Relift::EVERY_STEP),
        ("pruned", Form::Pruned, 4, Relift::EVERY_STEP),
    ];
    for (name, form, terms, relift) in stored {
        let model = Model::load(fixture(&format!("{name}.model.ron"))).unwrap();
        let signature = Signature::new(["x", "y"]).with_actions(2).with_time_step(0.1);
        assert_eq!(
            (model.form(), model.terms(), model.relift(), model.signature()),
            (form, terms, relift, &signature)
        );
        assert_close(&next_state(&model, signature, &[0.5, -0.2], &[1.0]), &[0.55, -0.025], 1e-5);
    }
}

/// This was fitted to a' = a + 0.1 w, w' = 0.9 w − 0.2 sin a + 0.1 u, with every sort of feature.
#[test]
fn a_version_1_model_with_angles_controls_delays_and_radial_functions() {
    let model = Model::load(fixture("full.model.ron")).unwrap();
    let signature = Signature::new(["a", "w"]).with_angles(["a"]).with_controls(["u"]).with_time_step(0.1);
    assert_eq!((model.form(), model.delays(), model.signature()), (Form::Full, 1, &signature));
    assert_eq!(
        model.term_names(),
        ["1", "sin(a)", "cos(a)", "w", "u", "change(a)[-1]", "change(w)[-1]", "u[-1]", "radial(8)"]
    );
    let step = |[a, w]: [f64; 2], u: f64| [a + 0.1 * w, 0.9 * w - 0.2 * a.sin() + 0.1 * u];
    let (first, second) = ([2.0, 0.5], step([2.0, 0.5], 0.3));
    assert_close(
        &next_state(&model, signature, &[first, second].concat(), &[0.3, -0.6]),
        &step(second, -0.6).map(|value| value as f32),
        1e-5,
    );
}

#[test]
fn a_version_1_policy() {
    let policy = Policy::load(fixture("policy.ron")).unwrap();
    assert_eq!((policy.greedy(), policy.actions(), policy.steps_trained()), (vec![0, 1, 1, 0, 0, 1], 2, 78));
    assert_eq!((policy.bins()[0].edges(), policy.bins()[1].edges()), (vec![0.0], vec![-1.0, 1.0]));
    assert_eq!([[-0.5, 0.0], [0.5, 0.0], [9.0, 9.0]].map(|state| policy.action(&state)), [1, 0, 1]);
}

#[test]
fn version_1_scenes_and_the_shipped_ones() {
    for (name, variables, time_step, longest) in
        [("cart_pole.scene.ron", 4, 0.01, 7), ("rope.scene.ron", 16, 0.025, 9)]
    {
        let data = Experiment::new(Scene::load(fixture(name)).unwrap()).record(None, 1).unwrap();
        assert_eq!(
            (data.signature().state().len(), data.signature().time_step(), data.pairs()),
            (variables, Some(time_step), longest)
        );
    }
    assert_eq!(
        Scene::from_ron(
            "(version: 1, cart_pole: (), agent: (), model: (degree: 5, tolerance: 2.5e-4, horizon: 20))"
        )
        .unwrap(),
        Scene::cart_pole()
    );
    for scene in [
        Scene::cart_pole(),
        Scene::rope(),
        Scene::load(project_file("scenes/crowd.ron")).unwrap(),
        Scene::from_ron("(version: 1, rope: ())").unwrap(),
    ] {
        assert_eq!(scene.built_in_model().unwrap().unwrap().form(), Form::Pruned);
    }
}

#[test]
fn a_recording() {
    let data = Columns::new(["x", "theta", "x_dot", "theta_dot"])
        .action("action")
        .read([fixture("trajectories.csv")])
        .unwrap()
        .trajectories;
    assert_eq!((data.episodes().len(), data.pairs(), data.signature().time_step()), (2, 5, Some(0.02)));
    assert_eq!(data.episodes()[1].states().last().unwrap(), [0.016, -0.02, 0.0, 1.5e-7]);
    assert_eq!(data.episodes()[0].inputs().collect::<Vec<_>>(), [[1.0], [1.0], [0.0]]);
}

fn second_fixture(name: &str) -> std::path::PathBuf {
    project_file("tests/fixtures/v2").join(name)
}

/// x' = x + 0.1 y, y' = y + 0.1 u − 0.6 a b / (1 + a² + b²), with a = 2 x and b = y / 2 + 1.5.
#[test]
fn a_version_2_model_with_a_bounded_term() {
    let next = Model::load(second_fixture("bounded.model.ron")).unwrap().step(&[0.5, 1.0], &[0.3]).unwrap();
    assert_close(&[next[0] as f32, next[1] as f32], &[0.6, 0.83], 1e-6);
}

/// This was fitted to rows in which heading = 0.8 · the heading before + 20 u, in degrees.
#[test]
fn a_version_2_model_remembers_degrees_and_the_same_row_input() {
    let folder = Folder::new();
    std::fs::copy(second_fixture("logger.model.ron"), folder.path("model.ron")).unwrap();
    folder.write("data.csv", "heading,u\n10,-1\n18,0.5\n4.4,-0.5\n");
    assert!(folder.json("predict model.ron data.csv")["rmse"][0].as_f64().unwrap() < 1e-3);
}

#[test]
fn a_version_2_scene() {
    let scene = Scene::load(second_fixture("swing_up.scene.ron")).unwrap();
    let data = Experiment::new(scene).record(None, 1).unwrap();
    let start = data.episodes()[0].states().next().unwrap()[1];
    assert!(data.pairs() == 9 && (start - 170_f64.to_radians()).abs() <= 0.05, "{start}");
}

#[test]
fn a_version_2_policy_is_a_network() {
    let policy = Policy::load(project_file("tests/fixtures/v3/network.policy.ron")).unwrap();
    // The observation (3, −1) is normalised to (1, −1), so the hidden units are tanh 0.5 and tanh 1.25.
    let actions = policy.act(&[3.0, -1.0, 1.0, 2.0]).unwrap();
    let push = |hidden: f32| 5.0 * (1.0 + 0.1 + 0.5 * hidden.tanh());
    assert!((actions[0] - push(0.5)).abs() < 1e-3 && (actions[2] - push(1.0)).abs() < 1e-3, "{actions:?}");
    assert_eq!((actions[1], actions[3], policy.steps_trained()), (-1.0, 3.0, 4096));
    assert!(policy.act(&[1.0]).unwrap_err().to_string().contains("2 numbers (x, v)"));
}

#[test]
fn a_version_3_model_divides_by_its_mass_matrix_in_f64_and_in_the_kernel() {
    // From rest with u = 3 the accelerations in the world are 2 and −1, so the second joint's own is −3.
    let expected = [0.01, -0.015 - 0.02 * 0.3, 0.2, -0.3 * 1.5];
    let model = Model::load(project_file("tests/fixtures/v3/mechanical.model.ron")).unwrap();
    let scene = Scene::load(project_file("tests/fixtures/v3/fitted.scene.ron")).unwrap();
    let recorded = Experiment::new(scene).record(None, 1).unwrap();
    for next in [&model.step(&[0.0; 4], &[3.0]).unwrap()[..], recorded.episodes()[0].states().last().unwrap()]
    {
        assert!(
            next.iter().zip(expected).all(|(found, expected)| (found - expected).abs() < 1e-6),
            "{next:?}"
        );
    }
}

/// x' = x + 0.1 x² up to the trusted edge at 1.2012, and with a slope of 0.5 from there on.
#[test]
fn a_version_3_model_goes_on_with_its_outer_slopes_and_remembers_the_unit_of_time() {
    let model = Model::load(project_file("tests/fixtures/v3/outer.model.ron")).unwrap();
    let next: Vec<f32> = model.step(&[1.0, 3.0, -3.0], &[]).unwrap().into_iter().map(|x| x as f32).collect();
    assert_close(&next, &[1.1, 2.244_888, -1.956_312], 1e-6);
    let data = model.columns().read([Folder::new().write("data.csv", "tick,x\n0,1\n20,1\n40,1\n")]).unwrap();
    assert_eq!(data.trajectories.signature().time_step(), Some(0.02));
}

#[test]
fn a_version_3_scene() {
    let experiment =
        Experiment::new(Scene::load(project_file("tests/fixtures/v3/mechanism.scene.ron")).unwrap());
    let data = experiment.record(None, 1).unwrap();
    assert_eq!(data.signature().state()[..5], ["x", "y", "heading", "swing", "reach"]);
    assert_eq!(data.signature().controls(), ["torque", "winch", "engine", "m", "hull.drag.across"]);
    assert_eq!((data.pairs(), data.signature().time_step()), (6, Some(0.04)));
    assert_eq!(experiment.steps(256).train(None).unwrap().policy.steps_trained(), 256);
}

fn fourth_fixture(name: &str) -> std::path::PathBuf {
    project_file("tests/fixtures/v4").join(name)
}

/// The last release with scene 3, model 3 and policy 2 baked this model of the crane, and trained this policy on it.
#[test]
fn a_version_3_scene_with_its_model_and_its_policy() {
    let experiment = Experiment::new(Scene::load(project_file("tests/fixtures/v3/crane.scene.ron")).unwrap());
    let model = Model::load(project_file("tests/fixtures/v3/crane.model.ron")).unwrap();
    let policy = Policy::load(project_file("tests/fixtures/v3/crane.policy.ron")).unwrap();
    assert_eq!((experiment.vet_model(&model, true).unwrap(), policy.spaces().time_step()), (None, None));
    for backend in [experiment.clone(), experiment.on_surrogate(model)] {
        let score = backend.evaluate(&policy, 100).unwrap();
        assert!(score.mean_return > -18.0 && score.warnings.is_empty(), "{score:?}");
    }
}

/// The rod and its welded weight have an inertia of 3 with the armature, and the friction takes 1 of the torque of 7.
#[test]
fn a_version_4_scene() {
    let data =
        Experiment::new(Scene::load(fourth_fixture("geared.scene.ron")).unwrap()).record(None, 1).unwrap();
    let state = data.episodes()[0].states().last().unwrap().iter().map(|&value| value as f32);
    assert_close(&state.collect::<Vec<_>>(), &[1.0, 2.0], 1e-4);
}

/// x' = x + 0.1 x² up to 1.2012, and 0.5 x + 0.2 from 1.8018 on. Halfway between, each has half its say.
#[test]
fn a_version_4_model_fades_into_its_linear_one() {
    let model = Model::load(fourth_fixture("fading.model.ron")).unwrap();
    let next: Vec<f32> =
        model.step(&[1.0, 1.5015, 3.0, -3.0], &[]).unwrap().into_iter().map(|x| x as f32).collect();
    let held = 1.2012 + 0.1 * 1.2012 * 1.2012 + 0.5 * 0.3003;
    assert_close(&next, &[1.1, f32::midpoint(held, 0.5 * 1.5015 + 0.2), 1.7, -1.3], 1e-6);
    assert_eq!(Model::from_ron(&model.to_ron().unwrap()).unwrap(), model);
}

#[test]
fn version_3_policies_know_what_they_were_trained_on() {
    let network = Policy::load(fourth_fixture("network.policy.ron")).unwrap();
    assert_eq!(
        (network.spaces().time_step(), &network.spaces().meanings()["x"][..]),
        (Some(0.05), "goal - cart.x")
    );
    assert_close(&network.act(&[3.0, -1.0]).unwrap(), &[5.0 * (1.1 + 0.5 * 0.5f32.tanh()), -1.0], 1e-3);
    let table = Policy::load(fourth_fixture("table.policy.ron")).unwrap();
    assert_eq!((table.spaces().time_step(), table.greedy()), (Some(0.02), vec![0, 1, 1, 0, 0, 1]));
}
