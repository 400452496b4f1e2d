//! A scene's mechanism on Rapier, beside the closed forms of its motion.

use bevy_koopman::experiment::{Experiment, Scene};

use crate::support::*;

/// One episode's states. Every actuator has a single value, so nothing is random.
pub fn motion(mechanism: &str, task: &str, time_step: f64, steps: usize) -> Vec<Vec<f64>> {
    let text = format!(
        "(version: 3, time_step: {time_step}, mechanism: ({mechanism}), task: ({task} reward: 0, time_limit: {steps}))"
    );
    let data = Experiment::new(Scene::from_ron(&text).unwrap()).record(None, 1).unwrap();
    data.episodes()[0].states().map(<[f64]>::to_vec).collect()
}

pub fn last(states: &[Vec<f64>]) -> &[f64] {
    states.last().unwrap()
}

#[track_caller]
pub fn assert_near(found: &[f64], expected: &[f64], tolerance: f64) {
    let is_near = found.iter().zip(expected).all(|(found, expected)| (found - expected).abs() <= tolerance);
    assert!(is_near, "{found:?} should be {expected:?}");
}

/// Gymnasium's equations for Acrobot-v1, which are those of Sutton and Barto's book.
fn acrobot_rates([theta1, theta2, rate1, rate2]: [f64; 4], torque: f64) -> [f64; 4] {
    let d1 = 0.25 + (1.25 + theta2.cos()) + 2.0;
    let d2 = 0.25 + 0.5 * theta2.cos() + 1.0;
    let phi2 = 0.5 * 9.8 * (theta1 + theta2).sin();
    let phi1 = -0.5 * theta2.sin() * rate2 * (rate2 + 2.0 * rate1) + 1.5 * 9.8 * theta1.sin() + phi2;
    let second =
        (torque + d2 / d1 * phi1 - 0.5 * rate1 * rate1 * theta2.sin() - phi2) / (1.25 - d2 * d2 / d1);
    [rate1, rate2, -(d2 * second + phi1) / d1, second]
}

#[test]
fn the_acrobot_follows_gymnasiums_equations() {
    let data = Experiment::new(shipped_scene("acrobot")).record(None, 4).unwrap();
    let (mut missed, mut moved) = (0.0, 0.0);
    for episode in data.episodes() {
        for ((state, next), torque) in episode.states().zip(episode.states().skip(1)).zip(episode.inputs()) {
            let mut ideal: [f64; 4] = state.try_into().unwrap();
            for _ in 0..400 {
                let rates = acrobot_rates(ideal, torque[0]);
                ideal = std::array::from_fn(|index| ideal[index] + 0.2 / 400.0 * rates[index]);
            }
            for rate in [2, 3] {
                missed += (next[rate] - ideal[rate]).powi(2);
                moved += (next[rate] - state[rate]).powi(2);
            }
        }
    }
    assert!((missed / moved).sqrt() < 0.004, "{}", (missed / moved).sqrt());
}

#[test]
fn a_thruster_pushes_and_turns_a_free_body() {
    let body = r#"bodies: [(name: "b", joint: Free("x", "y", "a"), length: 2, mass: 4)], gravity: 2,"#;
    let lifted = motion(
        &format!(r#"{body} actuators: [(name: "u", thrusts: "b", direction: Up, values: [20])]"#),
        "",
        0.01,
        100,
    );
    assert_near(last(&lifted), &[0.0, 1.5, 0.0, 0.0, 3.0, 0.0], 0.01);
    // 2 N at 1 m, on an inertia of 4/3.
    let turned = motion(
        &format!(r#"{body} actuators: [(name: "u", thrusts: "b", at: Tip, direction: Up, values: [2])]"#),
        "",
        0.01,
        100,
    );
    assert_near(&[last(&turned)[2], last(&turned)[5]], &[0.75, 1.5], 0.01);
}

#[test]
fn drag_depends_on_the_heading_and_damping_does_not() {
    let slowed = |field: &str| {
        let body = format!(
            r#"gravity: 0, bodies: [(name: "b", joint: Free("x", "y", "a"), direction: Up, length: 1, mass: 2, {field})]"#
        );
        last(&motion(&body, r#"start: {"x_dot": 1, "y_dot": 1},"#, 0.01, 100))[3..5].to_vec()
    };
    assert_near(&slowed("drag: (along: 1, across: 4)"), &[(-2f64).exp(), (-0.5f64).exp()], 0.01);
    assert_near(&slowed("linear_damping: 1"), &[(-1f64).exp(); 2], 0.01);
}

#[test]
fn a_bead_on_a_turning_rod_flies_outwards_as_cosh() {
    let bodies = r#"gravity: 0, bodies: [
        (name: "rod", joint: Hinge("angle"), length: 1, mass: 1, inertia: 10000),
        (name: "bead", joint: Slider("r"), at: Base, mass: 1),
    ]"#;
    let states = motion(bodies, r#"start: {"r": 0.2, "angle_dot": 1.5},"#, 0.01, 100);
    assert_near(last(&states), &[1.5, 0.2 * 1.5f64.cosh(), 1.5, 0.3 * 1.5f64.sinh()], 0.01);
}

#[test]
fn a_joints_force_acts_on_its_parent_too() {
    let bodies = r#"gravity: 0, bodies: [
        (name: "hull", joint: Free("x", "y", "a"), length: 1, mass: 3, inertia: 3),
        (name: "wheel", joint: Hinge("spin"), at: Centre, mass: 1, inertia: 1),
    ], actuators: [(name: "u", drives: "spin", values: [3])]"#;
    assert_near(&last(&motion(bodies, "", 0.01, 50))[6..], &[-0.5, 2.0], 0.01);
    let bodies = r#"gravity: 0, bodies: [
        (name: "hull", joint: Free("x", "y", "a"), length: 1, mass: 3),
        (name: "ram", joint: Slider("r"), mass: 1),
    ], actuators: [(name: "u", drives: "r", values: [3])]"#;
    assert_near(&last(&motion(bodies, "", 0.01, 50))[4..], &[-0.5, 0.0, 0.0, 2.0], 0.01);
}

#[test]
fn springs_and_servos_settle_where_their_forces_balance() {
    let hung = |fields: &str, actuators: &str| {
        let body = format!(r#"(name: "b", joint: Slider("y"), direction: Up, mass: 2, {fields})"#);
        last(&motion(&format!("gravity: 10, bodies: [{body}], actuators: [{actuators}]"), "", 0.02, 400))
            .to_vec()
    };
    assert_near(&hung("stiffness: 100, rest: 1, damping: 20", ""), &[0.8, 0.0], 0.005);
    let servo = |more: &str| {
        format!(r#"(name: "u", servo: "y", stiffness: 200, damping: 30, values: [0.5], {more})"#)
    };
    assert_near(&hung("", &servo("")), &[0.4, 0.0], 0.005);
    // A servo of 10 N holds half of the weight, and the spring the rest.
    assert_near(&hung("stiffness: 100, damping: 20", &servo("most_force: 10")), &[-0.1, 0.0], 0.005);
}

#[test]
fn limits_hold_a_joint_and_its_rate() {
    let falling = |field: &str| {
        let body = format!(r#"bodies: [(name: "b", joint: Hinge("angle"), length: 1, mass: 1, {field})]"#);
        motion(&body, "", 0.02, 40)
    };
    assert_near(&last(&falling("limits: (-0.4, 1)"))[..1], &[-0.4], 0.001);
    let fastest = falling("rate_limit: 1.5").iter().map(|state| state[1].abs()).fold(0.0, f64::max);
    assert_near(&[fastest], &[1.5], 1e-6);
}

#[test]
fn each_episode_has_parameters_of_its_own_and_moves_by_them() {
    let text = r#"(version: 3, time_step: 0.1, parameters: {"m": (1, 2)},
        mechanism: (gravity: 0, bodies: [(name: "b", joint: Slider("x"), mass: "2 * m", linear_damping: (0, 1e-4))],
            actuators: [(name: "u", drives: "x", values: [4])]),
        task: (reward: 0, time_limit: 10))"#;
    let data = Experiment::new(Scene::from_ron(text).unwrap()).record(None, 70).unwrap();
    assert_eq!(data.signature().controls(), ["u", "m", "b.linear_damping"]);
    let masses: Vec<f64> =
        data.episodes().iter().map(|episode| episode.inputs().next().unwrap()[1]).collect();
    assert!(masses.iter().any(|&mass| mass < 1.2) && masses.iter().any(|&mass| mass > 1.8));
    for (episode, mass) in data.episodes().iter().zip(masses) {
        assert_near(&[episode.states().last().unwrap()[1]], &[2.0 / mass], 1e-3);
    }
}

#[test]
fn a_reward_sees_the_state_before_its_step_and_an_ending_the_state_after() {
    let returned = |task: &str| {
        let text = format!(
            r#"(version: 3, time_step: 0.5, mechanism: (gravity: 0,
                bodies: [(name: "cart", joint: Slider("x"), mass: 1), (name: "mast", joint: Hinge("a"), direction: Up, length: 2, mass: 1)],
                points: [(name: "flag", on: "mast", at: Point(1, 0.25))],
                actuators: [(name: "u", drives: "x", values: [0])]),
            task: (start: {{"x_dot": 2}}, time_limit: 4, {task}))"#
        );
        let experiment = Experiment::new(Scene::from_ron(&text).unwrap());
        experiment.evaluate(&experiment.clone().steps(1).train(None).unwrap().policy, 1).unwrap().mean_return
    };
    // The cart is at 0, 1, 2, 3 and 4.
    for (task, expected) in [
        (r#"reward: "x""#, 6.0),
        (r#"reward: "next(x) + time""#, 10.0 + 3.0),
        (r#"reward: "1 + 10 * ended", end: "x > 1.5", hint: 1000"#, 12.0),
        (r#"define: {"d": "flag.x * mast.tip.y"}, reward: "d + flag.vx""#, 2.0 * (6.0 - 1.0) + 8.0),
    ] {
        assert_near(&[returned(task)], &[expected], 1e-3);
    }
}
