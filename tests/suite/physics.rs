//! The motions that an engine's own joints get wrong. Each expected value is from the equations of motion.

use std::f64::consts::{PI, TAU};

use bevy_koopman::experiment::{Experiment, Scene};

use crate::mechanisms::{assert_near, last, motion};

/// The state after so many seconds, of one body on the joint `q` with these fields and this actuator.
fn after(seconds: f64, time_step: f64, gravity: f64, body: &str, actuator: &str, start: &str) -> Vec<f64> {
    let actuator = if actuator.is_empty() { String::new() } else { format!(r#"(name: "u", {actuator})"#) };
    let mechanism = format!(r#"gravity: {gravity}, bodies: [(name: "b", {body})], actuators: [{actuator}]"#);
    last(&motion(
        &mechanism,
        &format!("start: {{{start}}},"),
        time_step,
        (seconds / time_step).round() as usize,
    ))
    .to_vec()
}

fn push(force: f64) -> String {
    format!(r#"drives: "q", values: [{force}]"#)
}

/// Classical Runge–Kutta on q″ = f(q, q′).
fn integrated<const N: usize>(
    start: [f64; N],
    seconds: f64,
    rates: impl Fn([f64; N]) -> [f64; N],
) -> [f64; N] {
    let step = seconds / 20_000.0;
    let moved = |state: [f64; N], rate: [f64; N], by: f64| {
        std::array::from_fn(|index| state[index] + by * rate[index])
    };
    (0..20_000).fold(start, |state, _| {
        let first = rates(state);
        let second = rates(moved(state, first, step / 2.0));
        let third = rates(moved(state, second, step / 2.0));
        let fourth = rates(moved(state, third, step));
        moved(state, std::array::from_fn(|i| first[i] + 2.0 * (second[i] + third[i]) + fourth[i]), step / 6.0)
    })
}

const ROD: &str = r#"joint: Hinge("q"), length: 1, mass: 1"#;
const SLED: &str = r#"joint: Slider("q"), mass: 1"#;

#[test]
fn nothing_brakes_what_spins_or_caps_its_speed() {
    assert_near(&after(10.0, 0.05, 0.0, ROD, "", r#""q_dot": 10"#)[1..], &[10.0], 1e-3);
    assert_near(&after(10.0, 0.02, 0.0, ROD, &push(5.0), "")[1..], &[150.0], 0.05);
    assert_near(&after(20.0, 0.02, 9.81, SLED, &push(50.0), ""), &[10_000.0, 1_000.0], 0.5);
    let wheel = r#"joint: Hinge("q"), mass: 1, inertia: 0.01"#;
    assert_near(&after(0.02, 0.02, 9.81, wheel, "", r#""q_dot": 600"#), &[12.0 - 2.0 * TAU, 600.0], 1e-3);
}

#[test]
fn a_point_mass_swings_and_is_damped_as_its_equation_says() {
    for (inertia, length, mass, damping) in
        [(1e-5, 0.5, 1.0, 0.1), (1e-4, 1.0, 0.5, 1.0), (0.0, 0.5, 1.0, 0.1)]
    {
        let body = format!(
            r#"joint: Hinge("q"), direction: Down, centre: {length}, mass: {mass}, inertia: {inertia}, damping: {damping}"#
        );
        let expected = integrated([1.0, 0.0], 3.0, |[angle, rate]: [f64; 2]| {
            [
                rate,
                -(mass * 9.81 * length * angle.sin() + damping * rate) / (inertia + mass * length * length),
            ]
        });
        assert_near(&after(3.0, 0.05, 9.81, &body, "", r#""q": 1"#)[..1], &expected, 0.005);
    }
}

#[test]
fn a_spring_keeps_its_swing_and_damping_gives_the_right_top_speed() {
    let spring = format!("{SLED}, stiffness: {}", (5.0 * TAU).powi(2));
    assert_near(&after(2.0, 0.02, 0.0, &spring, "", r#""q": 0.1"#)[..1], &[0.1], 5e-4);
    assert_near(
        &after(5.0, 0.05, 0.0, &format!("{SLED}, linear_damping: 10"), &push(10.0), ""),
        &[4.9, 1.0],
        0.005,
    );
    assert_near(
        &after(5.0, 0.05, 0.0, &format!("{SLED}, rate_limit: 1"), &push(100.0), ""),
        &[4.995, 1.0],
        0.005,
    );
}

#[test]
fn a_servo_holds_a_compact_load_and_never_drives_into_its_stop() {
    let load = r#"joint: Hinge("q"), length: 1, centre: 1, mass: 0.5, inertia: 0.0025"#;
    let angle =
        after(5.0, 0.05, 9.81, load, r#"servo: "q", stiffness: 50, damping: 5, values: [0.5]"#, "")[0];
    assert_near(&[50.0 * (0.5 - angle)], &[0.5 * 9.81 * angle.cos()], 0.005);
    let servo = r#"servo: "q", stiffness: 20, damping: 5, values: [2]"#;
    assert_near(
        &after(2.0, 0.02, 0.0, &format!("{ROD}, limits: (-2.5, 2.5)"), servo, r#""q": -2"#),
        &[2.0, 0.0],
        1e-3,
    );
    // With no limits, the short way is through π.
    assert!(after(0.04, 0.02, 0.0, ROD, servo, r#""q": -2"#)[1] < 0.0);
    let capped = r#"servo: "q", stiffness: 200, damping: 5, most_force: 1, values: [3]"#;
    assert_near(&after(0.5, 0.02, 0.0, ROD, capped, ""), &[0.375, 1.5], 1e-3);
}

#[test]
fn a_small_arm_that_servos_hold_is_still() {
    let arm = r#"bodies: [(name: "upper", joint: Hinge("a"), length: 0.1, mass: 0.02), (name: "lower", joint: Hinge("b"), length: 0.1, mass: 0.02)],
        actuators: [(name: "u", servo: "a", stiffness: 2, damping: 0.05, values: [0]), (name: "v", servo: "b", stiffness: 2, damping: 0.05, values: [0])]"#;
    let weight = 0.02 * 9.81;
    assert_near(
        last(&motion(arm, "", 0.02, 500)),
        &[-weight * 0.2 / 2.0, -weight * 0.05 / 2.0, 0.0, 0.0],
        1e-4,
    );
}

#[test]
fn a_joint_rests_exactly_on_its_limit_even_at_half_a_turn() {
    for (limits, torque, limit) in
        [(r#"(0, "pi")"#, 1.0, PI), (r#"("-pi", "pi")"#, -1.0, -PI), ("(-3.14, 3.14)", 20.0, 314.0 / 100.0)]
    {
        assert_near(
            &after(4.0, 0.05, 0.0, &format!("{ROD}, limits: {limits}"), &push(torque), ""),
            &[limit, 0.0],
            1e-4,
        );
    }
}

#[test]
fn a_joint_that_strikes_its_limit_hands_on_its_momentum() {
    let bodies = r#"gravity: 0, bodies: [(name: "hull", joint: Slider("x"), mass: 3), (name: "ram", joint: Slider("r"), mass: 1, limits: (0, 0.37))]"#;
    // The centre of mass moves at 1 m/s throughout.
    assert_near(
        last(&motion(bodies, r#"start: {"r_dot": 4},"#, 0.05, 20)),
        &[1.0 - 0.37 / 4.0, 0.37, 1.0, 0.0],
        1e-4,
    );
}

#[test]
fn a_double_pendulum_keeps_its_energy() {
    let bodies = r#"bodies: [(name: "inner", joint: Hinge("a"), direction: Down, length: 0.4, mass: 0.6), (name: "outer", joint: Hinge("b"), length: 0.6, mass: 0.4)]"#;
    let energy = |state: &Vec<f64>| {
        let [a, b, inner, outer] = [state[0], state[1], state[2], state[2] + state[3]];
        0.048 * inner * inner + 0.024 * outer * outer + 0.048 * inner * outer * b.cos()
            - 9.81 * (0.28 * a.cos() + 0.12 * (a + b).cos())
    };
    let energies: Vec<f64> = motion(bodies, r#"start: {"a": 2.5},"#, 0.02, 500).iter().map(energy).collect();
    assert_near(&energies, &[energies[0]; 501], 0.35);
}

#[test]
fn a_heavy_load_on_a_hook_below_its_trolley_swings_truly() {
    let crane = r#"bodies: [
        (name: "trolley", joint: Slider("x"), mass: 2000, limits: (-50, 50)),
        (name: "load", joint: Hinge("swing"), at: Point(0, -1), direction: Down, centre: 40, mass: 10000, inertia: 5000),
    ], actuators: [(name: "force", drives: "x", values: [1000])]"#;
    let expected = integrated([0.0, 0.1, 0.0, 0.0], 20.0, |[_, swing, speed, rate]: [f64; 4]| {
        let (coupling, inertia) = (4e5 * swing.cos(), 1.6e7 + 5e3);
        let (force, torque) = (1e3 + 4e5 * swing.sin() * rate * rate, -4e5 * 9.81 * swing.sin());
        let determinant = 1.2e4 * inertia - coupling * coupling;
        [
            speed,
            rate,
            (inertia * force - coupling * torque) / determinant,
            (1.2e4 * torque - coupling * force) / determinant,
        ]
    });
    assert_near(last(&motion(crane, r#"start: {"swing": 0.1},"#, 0.1, 200)), &expected, 0.05);
}

#[test]
fn strong_drag_stops_a_body_where_its_impulse_has_run_out() {
    let drag = "drag: (along: 200, across: 200)";
    let car = format!(
        r#"gravity: 0, bodies: [(name: "car", joint: Free("x", "y", "h"), length: 1, mass: 10, {drag}),
            (name: "wheel", joint: Hinge("w"), at: Centre, mass: 0.5, inertia: 0.01, {drag})]"#
    );
    assert_near(&last(&motion(&car, r#"start: {"y_dot": 1},"#, 0.1, 10))[..2], &[0.0, 10.5 / 400.0], 1e-4);
}

#[test]
fn an_armature_adds_to_a_joints_inertia_and_a_welded_body_to_its_parent() {
    assert_near(
        &after(1.0, 0.05, 0.0, &format!("{ROD}, armature: \"2 / 3\""), &push(2.0), ""),
        &[1.0, 2.0],
        1e-4,
    );
    let hammer = r#"gravity: 0, bodies: [
        (name: "post", joint: Weld, direction: Up, length: 2, mass: 9),
        (name: "shaft", joint: Hinge("q"), direction: Right, length: 1, mass: 3),
        (name: "head", joint: Weld, direction: Up, length: 1, centre: 1, mass: 2, inertia: 1),
    ], actuators: [(name: "u", drives: "q", values: [12])]"#;
    // The inertias about the hinge are 1, and 1 + 2 × 2.
    assert_near(last(&motion(hammer, "", 0.05, 20)), &[1.0, 2.0], 1e-4);
}

#[test]
fn dry_friction_stops_a_joint_and_holds_it() {
    assert_near(
        &after(3.0, 0.05, 0.0, &format!("{ROD}, friction: 0.5"), "", r#""q_dot": 3"#),
        &[3.0, 0.0],
        2e-3,
    );
    assert_near(&after(1.0, 0.05, 0.0, &format!("{SLED}, friction: 2"), &push(3.0), ""), &[0.5, 1.0], 1e-4);
    // Each half swing loses twice friction / stiffness, until the spring is too weak.
    let spring = format!("{SLED}, stiffness: 100, friction: 11");
    assert_near(&after(3.0, 0.02, 0.0, &spring, "", r#""q": 0.95"#), &[0.95 - 4.0 * 0.22, 0.0], 2e-3);
    let arm = r#"bodies: [(name: "upper", joint: Hinge("a"), length: 0.5, mass: 1, friction: 11), (name: "lower", joint: Hinge("b"), length: 0.5, mass: 1, friction: 3)]"#;
    assert_near(last(&motion(arm, "", 0.02, 250)), &[0.0; 4], 1e-3);
}

#[test]
fn a_mechanism_moves_alike_far_from_the_origin() {
    let bodies = r#"gravity: 0, bodies: [(name: "hull", joint: Free("x", "y", "a"), length: 0.2, mass: 1), (name: "arm", joint: Hinge("b"), length: 0.2, mass: 1, stiffness: 1)]"#;
    let from =
        |x: f64| last(&motion(bodies, &format!(r#"start: {{"x": {x}, "b": 1}},"#), 0.02, 50))[1..].to_vec();
    assert_near(&from(50_000.0), &from(0.0), 0.02);
}

fn sprung(stiffness: f64, more: &str) -> Experiment {
    let text = format!(
        r#"(version: 4, {more} mechanism: (bodies: [(name: "b", {SLED}, stiffness: {stiffness})]), task: (start: {{"q": 0.1}}, reward: 0, time_limit: 9))"#
    );
    Experiment::new(Scene::from_ron(&text).unwrap())
}

#[test]
fn motion_that_does_not_converge_is_refused_and_too_few_steps_get_a_warning() {
    let message = sprung(9e8, "").record(None, 1).unwrap_err().to_string();
    assert!(message.contains("does not converge: with 256 step(s) in a tick"), "{message}");
    assert!(sprung(2e3, "substeps: 1,").warnings()[0].contains("`substeps` is too low"));
    assert!(sprung(2e3, "substeps: 16,").warnings().is_empty());
}

#[test]
fn a_step_that_falls_back_is_the_step_of_the_equations() {
    let text = r#"(version: 4, time_step: 0.05, mechanism: (gravity: 0, bodies: [
            (name: "upper", joint: Hinge("a"), length: 1, mass: (1, 2), linear_damping: 2, limits: (-3, 3)),
            (name: "lower", joint: Hinge("b"), length: 1, mass: 1, linear_damping: 2),
        ], actuators: [(name: "u", drives: "a", range: (-0.2, 0.2))]), task: (observe: ["a", "b", "a_dot", "b_dot"], reward: 0, time_limit: 99))"#;
    let physics = Experiment::new(Scene::from_ron(text).unwrap());
    let [own, fallen] =
        [physics.clone().on_equations().unwrap(), physics.clone().on_surrogate(physics.model().unwrap())]
            .map(|experiment| {
                let mut batch = experiment.batch(3).unwrap();
                let mut seen = [0.0; 12];
                batch.reset(Some(0), &mut seen).unwrap();
                batch
                    .set_states(&[0, 1, 2], &[2.0, 0.0, 9.0, 0.0, 0.0, 1.0, 0.0, 9.0, 0.0, 0.0, -9.0, 9.0])
                    .unwrap();
                for _ in 0..4 {
                    batch
                        .step(&[0.1; 3], &mut seen, &mut [0.0; 3], &mut [false; 3], &mut [false; 3])
                        .unwrap();
                    assert_eq!(batch.on_physics(), 0);
                }
                seen
            });
    assert_eq!(own, fallen);
}

#[test]
fn a_bodys_angle_is_between_minus_pi_and_pi() {
    let text = r#"(version: 4, mechanism: (bodies: [(name: "upper", joint: Hinge("a"), length: 1, mass: 1), (name: "lower", joint: Hinge("b"), length: 1, mass: 1)]),
        task: (start: {"a": 3, "b": 2}, observe: ["lower.angle"], reward: 0, time_limit: 1))"#;
    let mut seen = [0.0];
    Experiment::new(Scene::from_ron(text).unwrap()).batch(1).unwrap().reset(None, &mut seen).unwrap();
    assert_near(&[seen[0].into()], &[5.0 - TAU], 1e-5);
}
