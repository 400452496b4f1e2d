//! What training reports is so, and what goes wrong in it is told.

use bevy_koopman::experiment::{Experiment, Scene};
use bevy_koopman::koopman::Edmd;
use bevy_koopman::rl::Policy;
use bevy_koopman::trajectory::Columns;
use serde_json::Value;

use crate::support::*;
use crate::training::{mentions, number, scene_text};

/// A folder with this scene, and the report of training on it.
fn train(scene: &str, flags: &str) -> (Folder, Value) {
    let folder = Folder::new();
    folder.write("scene.ron", scene);
    let report = folder.json(&format!("train scene.ron --out policy.ron {flags}"));
    (folder, report)
}

fn scene(time_step: f64, bodies: &str, actuators: &str, task: &str) -> String {
    format!(
        "(version: 4, time_step: {time_step}, mechanism: (bodies: [{bodies}], actuators: [{actuators}]), task: ({task}))"
    )
}

const SLED: &str = r#"(name: "sled", joint: Slider("x"), mass: 1)"#;

fn push(range: &str) -> String {
    format!(r#"(name: "u", drives: "x", {range})"#)
}

#[test]
fn only_a_mark_that_is_met_is_a_target_reached() {
    let weak =
        scene_text("pendulum").replace("(-2, 2)", "(-0.5, 0.5)").replace(r#"("-pi", "pi")"#, "(3, 3.2)");
    let rare = weak.replace("-(theta^2 + 0.1 * theta_dot^2 + 0.001 * torque^2)", "abs(theta) < 0.1");
    let report = train(&rare.replace("pass_mark: -175,", ""), "").1;
    assert!(report["mean_return"] == 0.0 && report["reached_target"] == false, "{report}");
    assert!(mentions(&report, "nothing was learned") && !mentions(&report, "target"), "{report}");
    let report = train(&scene_text("crane").replace("pass_mark: -17,", ""), "").1;
    assert!(number(&report["mean_return"]) > -17.0 && report["reached_target"] == false, "{report}");
    assert_eq!(report["warnings"].to_string(), "[]");
}

#[test]
fn training_stops_at_its_most_steps_over_all_its_refits() {
    let text = scene_text("pendulum").replace("pass_mark: -175", "pass_mark: -1");
    let report = train(&text, "").1;
    assert!(report["steps"] == 10_000_000 && report["reached_target"] == false, "{report}");
    assert!(mentions(&report, "short of its target of -1.00"), "{report}");

    let other = Scene::from_ron(&text.replace("mass: 1,", "mass: 0.5,")).unwrap();
    let misled = Experiment::new(Scene::from_ron(&text).unwrap())
        .on_surrogate(Experiment::new(other).model().unwrap());
    let trained = misled.steps(320_000).train_for_engine(None).unwrap();
    assert!(trained.steps == 320_000 && trained.notes[0].contains("goes on"), "{:?}", trained.notes);
}

#[test]
fn training_goes_on_while_its_curve_rises() {
    let lift = r#"(name: "lift", joint: Slider("x"), direction: Up, mass: 1, limits: (0, 5))"#;
    // Full thrust and then none reach 1 m in 0.77 s, which costs 22.
    let report =
        train(&scene(0.02, lift, &push("range: (0, 15)"), r#"reward: "-abs(x - 1)", time_limit: 100"#), "").1;
    assert!(number(&report["mean_return"]) > -24.0, "{report}");
}

#[test]
fn a_fine_time_step_and_a_point_mass_train_on_default_settings() {
    let cart = r#"(name: "cart", joint: Slider("x"), mass: 1, limits: (-1.8, 1.8)), (name: "pole", joint: Hinge("a"), direction: Up, length: 1, mass: 0.1)"#;
    let task = r#"start: {"a": (3.12, 3.16)}, time_limit: 1000, pass_mark: 800,
        reward: "(1 + cos(a)) * (1 + 0.1^(x^2 / 4)) * (1 + 0.1^(a_dot^2 / 25)) / 8 * (1 - u^2 / 500)""#;
    let report = train(&scene(0.01, cart, &push("range: (-10, 10)"), task), "").1;
    assert!(number(&report["mean_return"]) > 800.0 && number(&report["steps"]) < 5e6, "{report}");

    let bob = r#"(name: "bob", joint: Hinge("x"), direction: Down, centre: 0.5, mass: 1, inertia: 0, damping: 0.1)"#;
    let task = r#"start: {"x": (-0.1, 0.1)}, reward: "(1 - cos(x)) / 2", success: "cos(x) < -0.98", time_limit: 200, pass_rate: 0.95"#;
    let report = train(&scene(0.05, bob, &push("range: (-3, 3)"), task), "").1;
    assert!(number(&report["mean_return"]) > 165.0 && report["reached_target"] == true, "{report}");
}

#[test]
fn a_scene_that_gets_no_model_is_told_the_cause() {
    let arm = |more: &str| format!(r#"(name: "arm", joint: Hinge("x"), length: 0.5, mass: 1, {more})"#);
    let servo = r#"(name: "u", servo: "x", range: (-1.5, 1.5), stiffness: 30, damping: 2, most_force: 12)"#;
    for (body, actuator, cause) in [
        (arm(""), servo.into(), "`u` has a `most_force`"),
        (arm("friction: 2"), push("range: (-3, 3)"), "`x` has dry `friction`"),
    ] {
        let folder = Folder::new();
        folder.write("scene.ron", scene(0.02, &body, &actuator, r#"reward: "-abs(x - 1)", time_limit: 100"#));
        let report = folder.json("inspect scene.ron");
        assert!(report["why_no_model"].as_str().unwrap().contains(cause), "{report}");
    }
}

#[test]
fn an_action_that_changes_nothing_gets_a_warning() {
    let bodies =
        format!(r#"{SLED}, (name: "stuck", joint: Slider("y"), parent: "world", mass: 1, friction: 9)"#);
    let actuators = format!(
        r#"{}, (name: "weak", drives: "y", range: (-8, 8)), (name: "wind", drives: "x", values: [1])"#,
        push("range: (-1, 1)")
    );
    let report =
        train(&scene(0.05, &bodies, &actuators, r#"reward: "x - weak^2", time_limit: 20"#), "--steps 64").1;
    assert!(
        mentions(&report, "`weak` changes nothing")
            && !mentions(&report, "`u`")
            && !mentions(&report, "`wind`"),
        "{report}"
    );
}

#[test]
fn a_few_steps_are_learned_from_and_no_setting_is_ignored() {
    let (folder, report) = train(&scene_text("pendulum"), "--steps 4000");
    assert_eq!(report["policy_steps"], report["steps"]);
    assert_eq!(folder.json("train swing_up --steps 640 --out table.ron")["policy_steps"], 640);
    folder.write("wide.ron", scene_text("pendulum").replace("task:", "ppo: (hidden_units: 48), task:"));
    folder.fails("train wide.ron --resume policy.ron --out more.ron", 1, "`hidden_units` is 48");
    folder.json("train wide.ron --steps 64 --out wide.policy.ron");
    folder.json("train scene.ron --resume wide.policy.ron --steps 64 --out wide.policy.ron");
    for job in ["train --out more.ron", "evaluate --policy policy.ron"] {
        folder.fails(&format!("{job} scene.ron --backend physics --model model.ron"), 1, "uses no model");
    }
}

#[test]
fn no_picture_replaces_an_input_or_another_output() {
    let (folder, _) = train(&scene_text("pendulum"), "--steps 64");
    let policy = folder.read("policy.ron");
    std::fs::copy(project_file("assets/cart_pole_full.model.ron"), folder.path("model.ron")).unwrap();
    std::fs::create_dir(folder.path("sub")).unwrap();
    for (arguments, cause) in [
        ("train scene.ron --resume policy.ron --plot policy.ron --out new.ron", "also an input"),
        ("train scene.ron --plot sub/../new.ron --out new.ron", "two outputs"),
        ("train scene.ron --plot new.interrupted.ron --out new.ron", "two outputs"),
        (
            "compress model.ron --tolerance 0.1 --data data.csv --plot model.ron --out new.ron",
            "also an input",
        ),
    ] {
        folder.fails(arguments, 1, cause);
    }
    assert_eq!(folder.read("policy.ron"), policy);
}

#[test]
fn a_small_return_has_three_digits() {
    let (folder, _) =
        train(&scene(0.05, SLED, &push("range: (0, 1)"), "reward: -0.001234, time_limit: 10"), "--steps 64");
    for job in ["train scene.ron --steps 64 --out policy.ron", "evaluate scene.ron --policy policy.ron"] {
        assert!(
            String::from_utf8_lossy(&folder.command(job).output().unwrap().stdout).contains("-0.0123"),
            "{job}"
        );
    }
}

#[test]
fn every_two_draws_are_independent() {
    let policy = Experiment::new(
        Scene::from_ron(&scene(
            0.02,
            SLED,
            &push("values: [0]"),
            r#"observe: ["x"], reward: 0, time_limit: 1"#,
        ))
        .unwrap(),
    );
    let policy = policy.steps(1).train(None).unwrap().policy;
    let goals: String = (0..12).map(|goal| format!(r#""g{goal}": (-1, 1),"#)).collect();
    for (first, second) in (0..12).flat_map(|first| (0..first).map(move |second| (first, second))) {
        let task = format!(
            r#"goals: {{{goals}}}, observe: ["x"], reward: "100 * abs(g{first} + g{second})", time_limit: 1"#
        );
        let experiment =
            Experiment::new(Scene::from_ron(&scene(0.02, SLED, &push("values: [0]"), &task)).unwrap());
        let miss = |seed| {
            (experiment.clone().seed(seed).evaluate(&policy, 100).unwrap().mean_return - 200.0 / 3.0).powi(2)
        };
        let spread = ((0..100).map(miss).sum::<f64>() / 100.0).sqrt();
        // Chance has 4.7, and a spread from 100 seeds is known to 7 %. The first eight draws are stratified in pairs.
        assert!(spread < if first < 8 { 3.0 } else { 5.4 }, "{first} and {second}: {spread}");
    }
}

#[test]
fn the_engine_keeps_to_limits_that_a_given_model_does_not_know() {
    let free = Experiment::new(shipped_scene("crane"));
    let (model, policy) = (free.model().unwrap(), free.train(None).unwrap().policy);
    for limit in ["limits: (-1, 1)", "rate_limit: 0.8"] {
        let held = Experiment::new(
            Scene::from_ron(&scene_text("crane").replace("mass: 1)", &format!("mass: 1, {limit})"))).unwrap(),
        );
        let [own, modelled, unheld] = [&held, &held.clone().on_surrogate(model.clone()), &free]
            .map(|on| on.evaluate(&policy, 100).unwrap().mean_return);
        assert!(
            (modelled / own - 1.0).abs() < 0.02 && own < 1.2 * unheld,
            "{limit}: {own}, {modelled}, {unheld}"
        );
    }
}

/// A model of a log in degrees, in which a heading turns by 10 u in a step, and keeps within ±100.
fn turntable() -> Folder {
    let folder = Folder::new();
    let mut random = bevy_koopman::Random::new(0);
    let mut log = "episode,t,heading,x,u\n".to_owned();
    for episode in 0..200 {
        let [heading, x, u] = [90.0, 1.0, 1.0].map(|reach| random.between(-reach, reach));
        log += &format!(
            "{episode},0,{heading},{x},\n{episode},0.1,{},{},{u}\n",
            heading + 10.0 * u,
            x + 0.1 * u
        );
    }
    let columns = Columns::new(["heading", "x"]).degrees(["heading"]).controls(["u"]).same_row_input();
    let data = columns.read([folder.write("log.csv", log)]).unwrap().trajectories;
    Edmd::new(1).fit(&data).unwrap().save(folder.path("model.ron")).unwrap();
    folder
}

fn fitted(actuator: &str, task: &str) -> String {
    format!(
        r#"(version: 4, fitted: (model: "model.ron", actuators: [(name: "u", {actuator})]), task: ({task}))"#
    )
}

#[test]
fn a_fitted_scene_is_in_its_logs_units() {
    let folder = turntable();
    let task = r#"start: {"heading": 30}, observe: ["heading", "sin(heading)", "cos(heading - 30)", "wrap(heading + 180)"],
        reward: "heading", end: "heading > 55", time_limit: 9"#;
    let experiment =
        Experiment::new(Scene::load(folder.write("scene.ron", fitted("values: [1]", task))).unwrap());
    let mut batch = experiment.batch(1).unwrap();
    let mut seen = [0.0; 4];
    batch.reset(None, &mut seen).unwrap();
    assert_close(&seen, &[30.0, 0.5, 1.0, -150.0], 1e-3);
    assert_close(&batch.states().unwrap()[..1], &[30.0], 1e-3);
    let report = folder.json("train scene.ron --steps 64 --out policy.ron");
    assert!((number(&report["mean_return"]) - (30.0 + 40.0 + 50.0)).abs() < 0.1, "{report}");
    folder.json("record scene.ron --episodes 1 --out motion.csv");
    let last =
        folder.read("motion.csv").lines().last().unwrap().split(',').nth(2).unwrap().parse::<f32>().unwrap();
    assert_close(&[last], &[60.0], 0.1);
    assert!(number(&folder.json("predict model.ron motion.csv")["rmse"][0]) < 1e-3);
}

#[test]
fn episodes_that_are_cut_short_have_no_return_and_every_job_says_so() {
    let folder = turntable();
    folder.write(
        "scene.ron",
        fitted("range: (0.5, 1)", r#"start: {"heading": -90, "x": 0}, reward: -1, time_limit: 50"#),
    );
    let trained = folder.json("train scene.ron --steps 64 --plot curve.svg --out policy.ron");
    let scored = folder.json("evaluate scene.ron --policy policy.ron");
    assert!(
        trained["mean_return"].is_null()
            && trained["curve"] == serde_json::json!([])
            && scored["min_return"].is_null()
    );
    for report in [
        trained,
        scored,
        folder.json("record scene.ron --out motion.csv"),
        folder.json("run scene.ron --out out"),
    ] {
        assert!(mentions(&report, "were cut short"), "{report}");
    }
    assert!(Policy::load(folder.path("out/policy.ron")).is_ok());
}

#[test]
fn inspect_says_where_its_eigenvalues_hold() {
    let folder = Folder::new();
    let text = std::fs::read_to_string(project_file("tests/fixtures/v3/outer.model.ron")).unwrap();
    folder.write("model.ron", text.replace("mean: [0.0]", "mean: [0.5]"));
    let report = folder.json("inspect model.ron");
    // x + 0.1 x² has the slope 1.1 there.
    assert!(
        report["linearised_at"]["x"] == 0.5 && (number(&report["eigenvalues"][0]["real"]) - 1.1).abs() < 1e-6
    );
    assert!(
        String::from_utf8_lossy(&folder.command("inspect model.ron").output().unwrap().stdout)
            .contains("at x = 0.5")
    );
}
