//! Shapes, scenery, rays and forces, on Rapier and on the equations, beside the closed forms of what they do.

use bevy_koopman::Random;
use bevy_koopman::experiment::{Experiment, Scene};

use crate::mechanisms::{assert_near, last};
use crate::support::*;

const TICK: f64 = 0.01;

/// What one environment observes at the start and after each step, with every action at 1, on each backend.
pub fn watch(scene: Scene, steps: usize, seed: u64) -> [Vec<Vec<f64>>; 2] {
    let experiment = Experiment::new(scene);
    [experiment.clone(), experiment.on_equations().unwrap()].map(|experiment| {
        let mut batch = experiment.batch(1).unwrap();
        let actions = vec![1.0; batch.spaces().actuators().len()];
        let mut seen = vec![0.0; batch.spaces().observations().len()];
        batch.reset(Some(seed), &mut seen).unwrap();
        let mut all = vec![seen.clone()];
        for _ in 0..steps {
            batch.step(&actions, &mut seen, &mut [0.0], &mut [false], &mut [false]).unwrap();
            all.push(seen.clone());
        }
        all.into_iter().map(|seen| seen.into_iter().map(f64::from).collect()).collect()
    })
}

fn scene(mechanism: &str, start: &str, observe: &[&str]) -> Scene {
    let task = format!("start: {{{start}}}, observe: {observe:?}, reward: 0, time_limit: 1000");
    Scene::from_ron(&format!("(version: 4, time_step: {TICK}, mechanism: ({mechanism}), task: ({task}))"))
        .unwrap()
}

fn motions(mechanism: &str, start: &str, observe: &[&str], seconds: f64) -> [Vec<Vec<f64>>; 2] {
    watch(scene(mechanism, start, observe), (seconds / TICK).round() as usize, 0)
}

#[track_caller]
fn assert_ends_at(motions: [Vec<Vec<f64>>; 2], expected: &[f64], tolerance: f64) {
    for motion in motions {
        assert_near(last(&motion), expected, tolerance);
    }
}

/// A free body of 2 kg, whose variables begin with its name.
fn loose(name: &str, shape: &str) -> String {
    format!(r#"(name: "{name}", joint: Free("{name}x", "{name}y", "{name}a"), mass: 2, shapes: [({shape})])"#)
}

#[test]
fn each_shape_comes_to_rest_on_each_ground_and_presses_with_its_weight() {
    let capsule = "capsule: 0.25, from: Point(-0.5, 0), to: Point(0.5, 0)";
    for ground in [
        "Plane(1)",
        "Line([(-5, 1), (0.1, 1), (5, 1)])",
        "Heights(from: -2, spacing: 0.4, count: 11, height: 1)",
    ] {
        for shape in ["ball: 0.25", capsule, "box: (1, 0.5)"] {
            let mechanism = format!("gravity: 10, ground: {ground}, bodies: [{}]", loose("b", shape));
            let observe = ["by", "bx", "ba", "by_dot", "b.touches", "b.gap", "b.force / 200"];
            for motion in motions(&mechanism, r#""by": 1.75"#, &observe, 1.5) {
                assert_near(&motion[0], &[1.75, 0.0, 0.0, 0.0, 0.0, 0.5, 0.0], 1e-4);
                assert_near(&motion[20], &[1.55, 0.0, 0.0, -2.0, 0.0, 0.3, 0.0], 0.006);
                assert_near(last(&motion), &[1.25, 0.0, 0.0, 0.0, 1.0, 0.0, 0.1], 0.006);
            }
        }
    }
}

#[test]
fn a_ball_rebounds_by_the_square_of_its_bounce() {
    let mechanism =
        format!("gravity: 10, ground: Plane(0), bodies: [{}]", loose("b", "ball: 0.2, bounce: 0.8"));
    for motion in motions(&mechanism, r#""by": 2.2"#, &["by - 0.2"], 1.5) {
        let peak = motion[80..].iter().map(|seen| seen[0]).fold(0.0, f64::max);
        assert_near(&[peak], &[2.0 * 0.64], 0.05);
    }
}

#[test]
fn on_a_slope_a_box_sticks_or_slides_and_a_disc_rolls() {
    // The slope's sine is 0.6 and its cosine 0.8.
    let slope = "gravity: 10, ground: Line([(-8, 6), (8, -6)])";
    let start = r#""bx": 0.15, "by": 0.2, "ba": -0.6435011"#;
    for (shape, acceleration) in [
        ("box: (1, 0.5), friction: 0.8", 0.0),
        ("box: (1, 0.5), friction: 0.5", 6.0 - 0.5 * 8.0),
        ("box: (1, 0.5), friction: 0", 6.0),
    ] {
        let mechanism = format!("{slope}, bodies: [{}]", loose("b", shape));
        assert_ends_at(motions(&mechanism, start, &["hypot(bx_dot, by_dot)"], 1.0), &[acceleration], 0.05);
    }
    let disc =
        r#"(name: "b", joint: Free("bx", "by", "ba"), mass: 2, inertia: 0.0625, shapes: [(ball: 0.25)])"#;
    let rolls = motions(
        &format!("{slope}, bodies: [{disc}]"),
        start,
        &["hypot(bx_dot, by_dot)", "-0.25 * ba_dot"],
        1.0,
    );
    assert_ends_at(rolls, &[4.0, 4.0], 0.05);
}

#[test]
fn loose_bodies_keep_their_momentum_and_pass_through_when_they_are_apart() {
    let start = r#""px": -1, "px_dot": 2"#;
    for (bounce, apart, expected) in
        [(0, "", [1.0, 1.0]), (1, "", [0.0, 2.0]), (1, r#"("p", "q")"#, [2.0, 0.0])]
    {
        let first = loose("p", &format!("ball: 0.2, bounce: {bounce}"));
        for shape in ["ball: 0.2", "box: (0.4, 0.6)", "capsule: 0.2, from: Point(0, -0.3), to: Point(0, 0.3)"]
        {
            let mechanism = format!("gravity: 0, bodies: [{first}, {}], apart: [{apart}]", loose("q", shape));
            assert_ends_at(motions(&mechanism, start, &["px_dot", "qx_dot"], 1.0), &expected, 0.05);
        }
    }
}

#[test]
fn the_bodies_of_one_tree_touch_only_where_asked() {
    let jaw = |name: &str| {
        format!(
            r#"(name: "{name}", parent: "base", joint: Slider("{name}x"), mass: 1, shapes: [(ball: 0.1)])"#
        )
    };
    let bodies = format!(r#"(name: "base", joint: Slider("x"), mass: 1), {}, {}"#, jaw("p"), jaw("q"));
    for (touching, expected) in [("", [2.0, 0.0]), (r#"("p", "q")"#, [1.0, 1.0])] {
        let mechanism = format!("gravity: 0, bodies: [{bodies}], touching: [{touching}]");
        assert_ends_at(
            motions(&mechanism, r#""px": -1, "px_dot": 2"#, &["p.vx", "q.vx"], 1.0),
            &expected,
            0.05,
        );
    }
}

#[test]
fn a_wall_stops_a_ball_from_either_side_and_lets_it_slide() {
    for side in [-1.0, 1.0] {
        let mechanism = format!(
            "gravity: 0, walls: [Line([(0, -9), (0, 0.7), (0, 9)])], bodies: [{}]",
            loose("b", "ball: 0.2, friction: 0")
        );
        let start = format!(r#""bx": {side}, "bx_dot": {}, "by_dot": 1"#, -8.0 * side);
        assert_ends_at(
            motions(&mechanism, &start, &["by", "by_dot", "b.touches"], 1.0),
            &[1.0, 1.0, 1.0],
            0.02,
        );
        assert_ends_at(motions(&mechanism, &start, &["bx"], 1.0), &[0.2 * side], 0.02);
    }
}

#[test]
fn rays_measure_the_way_to_the_ground_to_walls_and_to_loose_bodies() {
    let ray = |name: &str, more: &str| format!(r#"(name: "{name}", on: "b", range: 6, {more}),"#);
    let rays = [
        ray("turned", "direction: Down"),
        ray("plumb", "direction: Down, turns: false"),
        ray("round", "direction: Up, turns: false"),
        ray("other", "direction: Left, turns: false"),
        ray("nothing", "direction: Right, turns: false"),
    ];
    let mechanism = format!(
        r#"gravity: 0, ground: Line([(-20, -10), (0, 0), (20, 0)]), rays: [{}], bodies: [{}, {}],
        walls: [Curve(segments: 200, x: "2 * cos(pi * wall.t)", y: "3 + 2 * sin(pi * wall.t)")]"#,
        rays.concat(),
        loose("b", "ball: 0.1"),
        loose("c", "ball: 0.5"),
    );
    let start = r#""bx": 1, "by": 2, "ba": 0.5, "cx": -2, "cy": 2"#;
    let seen = motions(&mechanism, start, &["turned", "plumb", "round", "other", "nothing"], 0.1);
    assert_ends_at(seen, &[2.0 / 0.5_f64.cos(), 2.0, 1.0 + 3.0_f64.sqrt(), 2.5, 6.0], 1e-3);
}

#[test]
fn heights_are_drawn_anew_for_each_episode_and_a_body_rests_on_its_own() {
    let mechanism = r#"gravity: 10, ground: Heights(from: -1, spacing: 2, count: 2, height: "if(ground.x < 0, uniform(-1, 1), ground.height)"),
        bodies: [(name: "b", joint: Slider("y"), direction: Up, mass: 1, shapes: [(ball: 0.1)])],
        rays: [(name: "down", on: "b", direction: Down, range: 9)]"#;
    let heights = [0, 1, 2].map(|seed| {
        let [engine, equations] = watch(scene(mechanism, r#""y": 1.5"#, &["y - down", "y - 0.1"]), 150, seed);
        let height = engine[0][0];
        assert_ends_at([engine, equations], &[height, height], 0.006);
        height
    });
    assert!(heights[0] != heights[1] && heights[1] != heights[2]);
}

#[test]
fn a_mass_and_an_inertia_follow_from_a_shape() {
    // A solid ball of radius 0.1 and density 1,000.
    let mass = 4.0 / 3.0 * std::f64::consts::PI;
    let mechanism = r#"gravity: 0, bodies: [(name: "b", joint: Free("x", "y", "a"), shapes: [(ball: 0.1)])],
        forces: [(on: "b", x: 1, torque: 0.01)]"#;
    assert_ends_at(
        motions(mechanism, "", &["x_dot", "a_dot"], 1.0),
        &[1.0 / mass, 0.01 / (0.4 * mass * 0.01)],
        1e-3,
    );
}

#[test]
fn forces_follow_the_state_the_actions_and_time() {
    let sled = r#"gravity: 0, bodies: [(name: "b", joint: Slider("x"), mass: 2)], actuators: [(name: "u", range: (-1, 1))]"#;
    for (force, expected) in [
        (r#"drives: "x", by: "-8 * x + 0 * u""#, [2.0_f64.cos(), -2.0 * 2.0_f64.sin()]),
        (r#"on: "b", x: "12 * time * u""#, [2.0, 3.0]),
        (r#"on: "b", along: "4 * (u - x_dot)""#, [1.5 + 0.5 * (-2.0_f64).exp(), 1.0 - (-2.0_f64).exp()]),
    ] {
        assert_ends_at(
            motions(&format!("{sled}, forces: [({force})]"), r#""x": 1"#, &["x", "x_dot"], 1.0),
            &expected,
            0.02,
        );
    }
}

#[test]
fn a_joint_may_strike_its_limit_in_the_very_first_step() {
    let mechanism = r#"gravity: 0, ground: Plane(-1),
        bodies: [(name: "b", joint: Slider("x"), mass: 1, limits: (-1, 1), shapes: [(ball: 0.1)])]"#;
    assert_ends_at(
        motions(mechanism, r#""x": 0.9999, "x_dot": 2"#, &["x", "x_dot"], 0.05),
        &[1.0, 0.0],
        1e-4,
    );
}

const FIXTURE: &str = "tests/fixtures/v4/touching.scene.ron";

#[test]
fn a_version_4_scene_that_touches() {
    // The crate is 0.5 deep, as its shorter side is, so it weighs 50 N. The flag and the push add 10 N each.
    assert_ends_at(
        watch(Scene::load(project_file(FIXTURE)).unwrap(), 40, 0),
        &[0.75, 1.0, 0.7, 2.0, 1.0],
        0.01,
    );
}

#[test]
fn a_mistake_gets_its_line_and_its_cause_and_a_limit_is_kept() {
    let text = std::fs::read_to_string(project_file(FIXTURE)).unwrap();
    let rays = r#"(name: "r#", on: "crate", range: 1),"#;
    let rays: String = (0..40).map(|index| rays.replace('#', &index.to_string())).collect();
    for (right, wrong, line, cause) in [
        ("box: (1, 0.5)", "box: (1, 0.5), ball: 1", 9, "exactly one of"),
        ("box: (1, 0.5)", "box: (1, -0.5)", 9, "must be above 0"),
        ("bounce: 0.5", "bounce: 2", 12, "from 0 to 1"),
        ("capsule: 0.05", "capsule: 0.05, at: Tip", 12, "a capsule has `from` and `to`"),
        ("ground.height", "ground.hieght", 6, "did you mean `ground.height`?"),
        ("[(2, 0), (2, 5)]", "[(2, 0)]", 7, "at least two points"),
        ("\"-2\"", "\"uniform(0, 1)\"", 7, "cannot differ between episodes"),
        ("\"ahead\", on: \"crate\"", "\"ahead\", on: \"crat\"", 15, "did you mean `crate`?"),
        ("-wave_dot", "next(wave)", 17, "cannot look ahead"),
        ("by: \"-wave_dot\"", "x: 1", 17, "is for a force with `on`"),
        ("count: 9", "count: 2000000000", 6, "1024"),
        ("segments: 8", "segments: 2000000000", 7, "1024"),
        ("rays: [", &format!("rays: [{rays}"), 15, "32"),
        ("(box:", &format!("{}(box:", "(ball: 1), ".repeat(40)), 9, "32"),
    ] {
        assert!(text.contains(right), "{right}");
        let message = Scene::from_ron(&text.replace(right, wrong)).unwrap_err().to_string().replace(',', "");
        assert!(message.contains(&format!("line {line}")) && message.contains(cause), "{wrong}: {message}");
    }
}

#[test]
fn a_pusher_and_a_lander_learn_on_their_equations_and_pass_on_rapier() {
    for name in ["pusher", "lander"] {
        let experiment = Experiment::new(shipped_scene(name));
        let trained = experiment.train_for_engine(None).unwrap();
        assert!(
            trained.reached_target && trained.on_equations && trained.notes.is_empty(),
            "{:?}",
            trained.notes
        );
        let success_rate = experiment.seed(1).evaluate(&trained.policy, 100).unwrap().success_rate.unwrap();
        assert!(success_rate > 0.7, "{name}: {success_rate}");
    }
}

#[test]
fn the_equations_follow_rapier_on_every_shipped_scene_that_touches() {
    for name in ["hopper", "walker", "cheetah", "lander", "car", "rough_walker", "pusher"] {
        let text = std::fs::read_to_string(project_file(&format!("scenes/{name}.ron"))).unwrap();
        let engine = Experiment::new(Scene::from_ron(&text.replace("share: 0.5", "share: 0")).unwrap());
        let [[start, real], [_, modelled]] =
            [engine.clone(), engine.on_equations().unwrap()].map(|experiment| {
                let (mut batch, mut random) = (experiment.batch(64).unwrap(), Random::new(0));
                let mut seen = vec![0.0; 64 * batch.spaces().observations().len()];
                batch.reset(Some(0), &mut seen).unwrap();
                let start = seen.clone();
                for _ in 0..5 {
                    let actions: Vec<f32> = (0..64 * batch.spaces().actuators().len())
                        .map(|_| random.between(-1.0, 1.0))
                        .collect();
                    batch
                        .step(&actions, &mut seen, &mut [0.0; 64], &mut [false; 64], &mut [false; 64])
                        .unwrap();
                }
                [start, seen]
            });
        let size =
            |other: &[f32]| real.iter().zip(other).map(|(real, other)| (real - other).abs()).sum::<f32>();
        assert!(size(&modelled) < 0.1 * size(&start), "{name}: {} of {}", size(&modelled), size(&start));
    }
}
