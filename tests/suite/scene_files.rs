//! What a scene file that describes its task says when it is wrong.

use bevy_koopman::experiment::{Experiment, Scene};

use crate::support::*;

const SCENE: &str = r#"(
    version: 3,
    parameters: {"m": (0.5, 1.5)},
    mechanism: (
        bodies: [
            (name: "cart", joint: Slider("x"), mass: "m", limits: (-2, 2)),
            (name: "pole", joint: Hinge("theta"), // it's hinged
                length: 1,
                mass: 0.1),
        ],
        actuators: [(name: "force", drives: "x", range: (-1, 1))],
    ),
    task: (
        start: {"x": (-1, 1)},
        observe: ["x", "sin(theta)"],
        reward: "pole.tip.y",
        time_limit: 10,
    ),
)"#;

#[test]
fn a_mistake_gets_its_line_its_cause_and_the_nearest_name() {
    Scene::from_ron(SCENE).unwrap();
    for (right, wrong, line, cause) in [
        ("length: 1", "lenght: 1", 8, "did you mean `length`?"),
        ("Hinge(", "Hing(", 7, "did you mean `Hinge`?"),
        ("mass: 0.1", "mass: 0,1", 9, "decimal point"),
        ("time_limit: 10", "time_limit: 10.0", 17, "plain digits"),
        ("mass: 0.1", "mass: -0.1", 9, "`pole.mass` must be above 0"),
        ("mass: 0.1", "mass: m", 9, "an expression in quotes"),
        ("mass: 0.1", "mass: 0.1, parent: \"crat\"", 9, "did you mean `cart`?"),
        ("(0.5, 1.5)", "(-0.5, 1.5)", 6, "can be -0.5"),
        ("(0.5, 1.5)", "(1.5, 0.5)", 3, "low end first"),
        ("length: 1", "length: 0", 7, "with a `length` or an `inertia`"),
        ("range: (-1, 1)", "range: (-pi, pi)", 11, "in quotes"),
        ("range: (-1, 1)", "range: 1", 11, "needs two ends"),
        ("range: (-1, 1)", "values: (-1, 1)", 11, "square brackets"),
        ("Hinge(\"theta\")", "Weld, friction: 1", 7, "is for a hinge or a slider"),
        ("pole.tip.y", "abs(next(2 * force) - force)", 16, "cannot take an action"),
        ("Hinge(\"theta\")", "Hinge(\"x\")", 7, "`x` is used twice"),
        ("drives: \"x\"", "drives: \"thetta\"", 11, "did you mean `theta`?"),
        ("drives: \"x\"", "drives: \"x\", stiffness: 3", 11, "is for an actuator with `servo`"),
        (", range: (-1, 1)", "", 11, "either `range` or `values`"),
        ("{\"x\": (-1, 1)}", "{\"theta_dt\": 1}", 14, "did you mean `theta_dot`?"),
        ("{\"x\": (-1, 1)}", "{\"x\": (-3, 1)}", 14, "must be from -2 to 2"),
        ("sin(theta)", "sine(theta)", 15, "did you mean `sin`?"),
        ("sin(theta)", "next(theta)", 15, "cannot look ahead"),
        ("pole.tip.y", "pole.top.y", 16, "did you mean `pole.tip.y`?"),
        ("time_limit: 10", "time_limit: 0", 17, "at least 1 step"),
    ] {
        let message = Scene::from_ron(&SCENE.replace(right, wrong)).unwrap_err().to_string();
        let has_line = [':', ','].iter().any(|end| message.contains(&format!("line {line}{end}")));
        assert!(has_line && message.contains(cause), "{wrong}: {message}");
    }
    let folder = Folder::new();
    folder.write("arm.ron", SCENE.replace("pole.tip.y", "pole.y +").replace('\n', "\r\n"));
    folder.fails("train arm.ron --out policy.ron", 1, "arm.ron: line 16: the expression ends");
}

#[test]
fn what_is_past_a_limit_is_refused() {
    let body = |index| format!("(name: \"b{index}\", joint: Hinge(\"a{index}\"), length: 1, mass: 1),");
    let bodies = format!("bodies: [{}", (0..17).map(body).collect::<String>());
    for (right, wrong, cause) in [
        ("bodies: [", bodies, "too many bodies in a mechanism: 19, and the limit is 16"),
        ("pole.tip.y", "x + ".repeat(300) + "x", "the limit is 1000"),
        ("pole.tip.y", "-".repeat(900) + "x", "the limit is 64"),
        ("\"x\", \"sin(theta)\"", "\"x\",".repeat(200), "the limit is 128"),
    ] {
        let message = Scene::from_ron(&SCENE.replace(right, &wrong)).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_reward_that_is_not_a_number_stops_the_job_and_says_where() {
    for (task, culprit) in [
        (r#"reward: "sqrt(x)""#, "the reward"),
        (r#"reward: "max(sqrt(x), 0)""#, "the reward"),
        (r#"reward: 0, hint: "sqrt(x)""#, "the hint"),
        (r#"reward: 0, end: "sqrt(x) > 5""#, "`end`"),
        (r#"reward: 0, success: "sqrt(x) > 5""#, "`success`"),
    ] {
        let scene = Scene::from_ron(&SCENE.replace(r#"reward: "pole.tip.y""#, task)).unwrap();
        let message = Experiment::new(scene).train(None).unwrap_err().to_string();
        assert!(message.contains(&format!("{culprit} is not a finite number where x = -")), "{message}");
    }
}

#[test]
fn a_range_may_have_square_brackets_and_a_path_backslashes() {
    let bracketed = SCENE.replace("(-1, 1)", "[-1, 1]").replace("(-2, 2)", "[-2, 2]");
    assert_eq!(Scene::from_ron(&bracketed).unwrap(), Scene::from_ron(SCENE).unwrap());
    let folder = Folder::new();
    std::fs::create_dir(folder.path("rig")).unwrap();
    std::fs::copy(project_file("tests/fixtures/v3/outer.model.ron"), folder.path("rig/new.ron")).unwrap();
    let load = |path: &str| {
        let text = format!(r#"(version: 4, fitted: (model: "{path}"), task: (reward: 0, time_limit: 1))"#);
        Scene::load(folder.write("scene.ron", text))
    };
    assert_eq!(load(r"rig\\new.ron").unwrap(), load("rig/new.ron").unwrap());
    for path in [r"rig\new.ron", r"rig\model.ron"] {
        assert!(load(path).unwrap_err().to_string().contains("with `/` between its folders"));
    }
}

#[test]
fn an_angle_that_is_more_than_a_turn_is_taken_for_a_mistake() {
    let warnings = |right: &str, wrong: &str| {
        Experiment::new(Scene::from_ron(&SCENE.replace(right, wrong)).unwrap()).warnings()
    };
    let drive = r#"drives: "x", range: (-1, 1)"#;
    let servo = warnings(drive, r#"servo: "theta", stiffness: 1, range: (-90, 90)"#);
    assert!(
        servo[0].starts_with("line 11: the servo `force` reaches -90, and angles are in radians"),
        "{servo:?}"
    );
    assert!(
        warnings(r#""x": (-1, 1)"#, r#""theta": (0, 30)"#)[0].contains("the start of `theta` reaches 30")
    );
    assert!(warnings(drive, r#"servo: "theta", stiffness: 1, range: (0, "2 * pi")"#).is_empty());
    assert!(warnings(drive, r#"servo: "x", stiffness: 1, range: (-90, 90)"#).is_empty());
}

#[test]
fn a_saved_scene_is_the_same_scene() {
    let folder = Folder::new();
    for scene in TASKS.map(shipped_scene).into_iter().chain([Scene::from_ron(SCENE).unwrap()]) {
        scene.save(folder.path("scene.ron")).unwrap();
        assert_eq!(Scene::load(folder.path("scene.ron")).unwrap(), scene);
    }
    assert_ne!(shipped_scene("crane"), shipped_scene("crane").with_time_limit(7.try_into().unwrap()));
}
