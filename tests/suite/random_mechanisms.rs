//! Random mechanisms on Rapier and on their equations, beside a naive integrator that knows only where each body is for given coordinates.

use std::f64::consts::{PI, TAU};

use bevy::math::DVec2;
use bevy_koopman::Random;
use bevy_koopman::experiment::{Experiment, Scene};
use nalgebra::{DMatrix, DVector};

const TICK: f64 = 0.04;
const TICKS: usize = 8;
/// The twin's steps in a tick.
const STEPS: usize = 1_000;

#[derive(Clone, Copy, PartialEq)]
enum Joint {
    Hinge,
    Slider,
    Free,
    Weld,
}

struct Body {
    joint: Joint,
    parent: Option<usize>,
    /// Its first coordinate.
    first: usize,
    at: DVec2,
    degrees: f64,
    centre: f64,
    mass: f64,
    inertia: f64,
    /// Linear and angular damping, and then the drag along, across and turning.
    losses: [f64; 5],
    /// Stiffness, rest, damping, armature and friction.
    in_joint: [f64; 5],
    limit: Option<f64>,
    rate_limit: Option<f64>,
}

enum Actuator {
    Drives(usize),
    /// The body, and the stiffness, the damping and the most force.
    Servo(usize, [f64; 3]),
    /// The body, the place on it, and the direction.
    Thrusts(usize, DVec2, f64),
}

struct Mechanism {
    gravity: f64,
    bodies: Vec<Body>,
    actuators: Vec<Actuator>,
    coordinates: usize,
}

fn draw(random: &mut Random, low: f32, high: f32) -> f64 {
    random.between(low, high).into()
}

fn maybe(random: &mut Random, low: f32, high: f32) -> Option<f64> {
    random.chance(0.4).then(|| draw(random, low, high))
}

fn wrap(angle: f64) -> f64 {
    (angle + PI).rem_euclid(TAU) - PI
}

impl Body {
    fn random(random: &mut Random, index: usize, first: usize) -> Self {
        let joint = [Joint::Hinge, Joint::Slider, Joint::Free, Joint::Hinge, Joint::Weld]
            [random.below(4 + index.min(1))];
        let is_jointed = matches!(joint, Joint::Hinge | Joint::Slider);
        let mut of_joint = |low, high| maybe(random, low, high).filter(|_| is_jointed);
        let in_joint = [(1.0, 40.0), (-0.3, 0.3), (0.05, 2.0), (0.01, 0.5), (0.05, 1.5)]
            .map(|(low, high)| of_joint(low, high).unwrap_or(0.0));
        let (limit, rate_limit) = (of_joint(0.3, 0.6), of_joint(2.0, 3.0));
        // A point mass is allowed wherever nothing turns about it.
        let is_point = joint != Joint::Free && (joint != Joint::Hinge || index == 0) && random.chance(0.3);
        Self {
            joint,
            parent: (joint != Joint::Free && index > 0 && random.chance(0.9)).then(|| random.below(index)),
            first,
            at: DVec2::new(draw(random, -0.2, 0.8), draw(random, -0.3, 0.3)),
            degrees: draw(random, -180.0, 180.0),
            centre: draw(random, 0.1, 0.6),
            mass: draw(random, 0.2, 3.0),
            inertia: if is_point { 0.0 } else { draw(random, 0.01, 0.2) },
            losses: [2.0, 2.0, 2.0, 4.0, 0.2].map(|high| maybe(random, 0.0, high).unwrap_or(0.0)),
            in_joint,
            limit,
            rate_limit,
        }
    }

    fn heading(&self) -> DVec2 {
        DVec2::from_angle(self.degrees.to_radians())
    }

    fn text(&self, index: usize) -> String {
        let Self { first, at, degrees, centre, mass, inertia, .. } = self;
        let [linear, angular, along, across, turning] = self.losses;
        let [stiffness, rest, damping, armature, friction] = self.in_joint;
        let parent = self.parent.map_or("world".into(), |parent| format!("b{parent}"));
        let held = format!(r#"parent: "{parent}", at: Point({}, {})"#, at.x, at.y);
        let mut jointed = format!(
            r#"("q{first}"), {held}, stiffness: {stiffness}, rest: {rest}, damping: {damping}, armature: {armature}, friction: {friction}"#
        );
        jointed.extend(self.limit.map(|limit| format!(", limits: (-{limit}, {limit})")));
        jointed.extend(self.rate_limit.map(|limit| format!(", rate_limit: {limit}")));
        let joint = match self.joint {
            Joint::Hinge => format!("Hinge{jointed}"),
            Joint::Slider => format!("Slider{jointed}"),
            Joint::Free => format!(r#"Free("q{first}", "q{}", "q{}")"#, first + 1, first + 2),
            Joint::Weld => format!("Weld, {held}"),
        };
        format!(
            r#"(name: "b{index}", joint: {joint}, direction: Degrees({degrees}), centre: {centre}, mass: {mass}, inertia: {inertia},
                linear_damping: {linear}, angular_damping: {angular}, drag: (along: {along}, across: {across}, turning: {turning})),
            "#
        )
    }

    fn way_to(&self, target: f64, position: f64) -> f64 {
        if self.joint == Joint::Hinge && self.limit.is_none() {
            wrap(target - position)
        } else {
            target - position
        }
    }
}

impl Mechanism {
    fn random(random: &mut Random) -> Self {
        let mut mechanism = Self {
            gravity: draw(random, 0.0, 12.0),
            bodies: Vec::new(),
            actuators: Vec::new(),
            coordinates: 0,
        };
        for index in 0..1 + random.below(4) {
            let body = Body::random(random, index, mechanism.coordinates);
            mechanism.coordinates += [1, 1, 3, 0][body.joint as usize];
            mechanism.actuators.push(match random.below(3) {
                0 if matches!(body.joint, Joint::Hinge | Joint::Slider) => Actuator::Servo(
                    index,
                    [
                        draw(random, 5.0, 50.0),
                        draw(random, 0.0, 3.0),
                        maybe(random, 1.0, 10.0).unwrap_or(1e9),
                    ],
                ),
                1 => Actuator::Thrusts(
                    index,
                    DVec2::new(draw(random, 0.0, 0.6), draw(random, -0.2, 0.2)),
                    draw(random, -180.0, 180.0),
                ),
                _ => Actuator::Drives(random.below(mechanism.coordinates)),
            });
            mechanism.bodies.push(body);
        }
        mechanism
    }

    fn text(&self) -> String {
        let bodies: String = self.bodies.iter().enumerate().map(|(index, body)| body.text(index)).collect();
        let actuator = |(index, actuator): (usize, &Actuator)| {
            let kind = match actuator {
                Actuator::Drives(coordinate) => format!(r#"drives: "q{coordinate}", range: (-4, 4)"#),
                Actuator::Servo(body, [stiffness, damping, most]) => format!(
                    r#"servo: "q{}", stiffness: {stiffness}, damping: {damping}, most_force: {most}, range: (-1, 1)"#,
                    self.bodies[*body].first
                ),
                Actuator::Thrusts(body, at, degrees) => {
                    format!(
                        r#"thrusts: "b{body}", at: Point({}, {}), direction: Degrees({degrees}), range: (-8, 8)"#,
                        at.x, at.y
                    )
                }
            };
            format!("(name: \"u{index}\", {kind}),\n")
        };
        let actuators: String = self.actuators.iter().enumerate().map(actuator).collect();
        let starts: String = (0..self.coordinates)
            .map(|own| format!(r#""q{own}": (-0.3, 0.3), "q{own}_dot": (-2, 2), "#))
            .collect();
        let named = |ending| (0..self.coordinates).map(move |own| format!("q{own}{ending}"));
        let state: Vec<String> = named("").chain(named("_dot")).collect();
        format!(
            "(version: 4, time_step: {TICK}, mechanism: (gravity: {}, bodies: [{bodies}], actuators: [{actuators}]),
                task: (start: {{{starts}}}, observe: {state:?}, reward: 0, time_limit: {TICKS}))",
            self.gravity
        )
    }

    /// Each body's centre of mass, and how far it has turned, as the manual describes them.
    fn poses(&self, q: &DVector<f64>) -> DVector<f64> {
        let mut frames: Vec<(DVec2, f64)> = Vec::new();
        let mut poses = Vec::new();
        for body in &self.bodies {
            let (mut base, mut angle) = body.parent.map_or((body.at, 0.0), |parent| {
                let (base, angle) = frames[parent];
                (base + DVec2::from_angle(angle).rotate(self.bodies[parent].heading()).rotate(body.at), angle)
            });
            match body.joint {
                Joint::Hinge => angle += q[body.first],
                Joint::Free => angle = q[body.first + 2],
                Joint::Slider | Joint::Weld => {}
            }
            let along = DVec2::from_angle(angle).rotate(body.heading());
            match body.joint {
                Joint::Slider => base += q[body.first] * along,
                Joint::Free => base = DVec2::new(q[body.first], q[body.first + 1]) - body.centre * along,
                Joint::Hinge | Joint::Weld => {}
            }
            frames.push((base, angle));
            poses.extend((base + body.centre * along).extend(angle).to_array());
        }
        poses.into()
    }

    /// The mass matrix and the forces on the coordinates, by d'Alembert's principle and finite differences.
    fn equations(&self, q: &DVector<f64>, v: &DVector<f64>, actions: &[f64]) -> (DMatrix<f64>, DVector<f64>) {
        const SMALL: f64 = 1e-4;
        let poses = self.poses(q);
        let mut jacobian = DMatrix::zeros(poses.len(), q.len());
        for column in 0..q.len() {
            let nudge = DVector::from_fn(q.len(), |row, _| if row == column { SMALL } else { 0.0 });
            jacobian.set_column(
                column,
                &((self.poses(&(q + &nudge)) - self.poses(&(q - &nudge))) / (2.0 * SMALL)),
            );
        }
        let coasting =
            (self.poses(&(q + SMALL * v)) - 2.0 * &poses + self.poses(&(q - SMALL * v))) / (SMALL * SMALL);
        let speeds = &jacobian * v;
        let masses = DVector::from_iterator(
            poses.len(),
            self.bodies.iter().flat_map(|body| [body.mass, body.mass, body.inertia]),
        );
        let mut matrix = jacobian.transpose() * DMatrix::from_diagonal(&masses) * &jacobian;
        let mut on_bodies = -masses.component_mul(&coasting);
        let mut on_joints = DVector::zeros(q.len());
        let mut exert = |body: usize, force: DVec2, torque: f64| {
            (0..3).for_each(|part| on_bodies[3 * body + part] += force.extend(torque)[part]);
        };
        let turn = |body: usize| DVec2::from_angle(poses[3 * body + 2]);
        for (index, body) in self.bodies.iter().enumerate() {
            let [linear, angular, along, across, turning] = body.losses;
            let (velocity, axis) =
                (DVec2::new(speeds[3 * index], speeds[3 * index + 1]), turn(index).rotate(body.heading()));
            let drag = along * velocity.project_onto(axis) + across * velocity.reject_from(axis);
            let force = body.mass * (self.gravity * DVec2::NEG_Y - linear * velocity) - drag;
            exert(index, force, -(body.inertia * angular + turning) * speeds[3 * index + 2]);
            if body.joint != Joint::Weld {
                let ([stiffness, rest, damping, armature, _], own) = (body.in_joint, body.first);
                on_joints[own] += stiffness * body.way_to(rest, q[own]) - damping * v[own];
                matrix[(own, own)] += armature;
            }
        }
        for (actuator, &action) in self.actuators.iter().zip(actions) {
            match *actuator {
                Actuator::Drives(coordinate) => on_joints[coordinate] += action,
                Actuator::Servo(body, [stiffness, damping, most]) => {
                    let (body, own) = (&self.bodies[body], self.bodies[body].first);
                    on_joints[own] +=
                        (stiffness * body.way_to(action, q[own]) - damping * v[own]).clamp(-most, most);
                }
                Actuator::Thrusts(index, at, degrees) => {
                    let body = &self.bodies[index];
                    let force = action * turn(index).rotate(DVec2::from_angle(degrees.to_radians()));
                    let lever = turn(index).rotate(body.heading()).rotate(at - body.centre * DVec2::X);
                    exert(index, force, lever.perp_dot(force));
                }
            }
        }
        (matrix, jacobian.transpose() * on_bodies + on_joints)
    }

    /// Moreau's time stepping: friction and limits are impulses within bounds, that bring a rate to a target if they can.
    fn tick(&self, state: &[f64], actions: &[f64]) -> Vec<f64> {
        let step = TICK / STEPS as f64;
        let [mut q, mut v] = [0, 1]
            .map(|half| DVector::from_column_slice(&state[half * self.coordinates..][..self.coordinates]));
        for _ in 0..STEPS {
            let (matrix, forces) = self.equations(&q, &v, actions);
            let inverse = matrix.try_inverse().unwrap();
            v += step * &inverse * forces;
            // A coordinate, a target, the bounds, and the impulse so far.
            let mut rows = Vec::new();
            for body in &self.bodies {
                let (own, friction) = (body.first, step * body.in_joint[4]);
                rows.extend((friction > 0.0).then_some((own, 0.0, [-friction, friction], 0.0)));
                if let Some(limit) = body.limit {
                    rows.push((own, (limit - q[own]).max(0.0) / step, [f64::MIN, 0.0], 0.0));
                    rows.push((own, (-limit - q[own]).min(0.0) / step, [0.0, f64::MAX], 0.0));
                }
            }
            for _ in 0..100 {
                for (own, target, [low, high], impulse) in &mut rows {
                    let more = (*impulse + (*target - v[*own]) / inverse[(*own, *own)]).clamp(*low, *high)
                        - *impulse;
                    *impulse += more;
                    v.axpy(more, &inverse.column(*own), 1.0);
                }
            }
            for (body, limit) in self.bodies.iter().filter_map(|body| Some((body, body.rate_limit?))) {
                v[body.first] = v[body.first].clamp(-limit, limit);
            }
            q += step * &v;
        }
        q.iter().chain(&v).copied().collect()
    }
}

/// For the positions and for the rates: the sums of the errors over an episode of random actions, and of the changes.
fn errors_and_changes(mechanism: &Mechanism, experiment: &Experiment, random: &mut Random) -> [[f64; 2]; 2] {
    let mut batch = experiment.batch(1).unwrap();
    let mut seen = vec![0.0; 2 * mechanism.coordinates];
    batch.reset(Some(random.below(1_000) as u64), &mut seen).unwrap();
    let widened = |numbers: &[f32]| numbers.iter().copied().map(f64::from).collect::<Vec<_>>();
    let ranges: Vec<_> =
        batch.spaces().actuators().iter().map(|actuator| actuator.range().unwrap()).collect();
    let mut sums = [[0.0; 2]; 2];
    for _ in 0..TICKS {
        let actions: Vec<f32> = ranges.iter().map(|&(low, high)| random.between(low, high)).collect();
        let state = widened(&seen);
        batch.step(&actions, &mut seen, &mut [0.0], &mut [false], &mut [false]).unwrap();
        for (variable, exact) in mechanism.tick(&state, &widened(&actions)).into_iter().enumerate() {
            let half = variable / mechanism.coordinates;
            let error = f64::from(seen[variable]) - exact;
            sums[half][0] += if half == 0 { wrap(error) } else { error }.abs();
            sums[half][1] += (exact - state[variable]).abs();
        }
    }
    sums
}

/// `MECHANISMS=2000` tries more of them.
#[test]
fn random_mechanisms_follow_their_equations() {
    let count = std::env::var("MECHANISMS").map_or(80, |count| count.parse().unwrap());
    let mut wrong = Vec::new();
    for seed in 0..count {
        let mut random = Random::new(seed);
        let mechanism = Mechanism::random(&mut random);
        let text = mechanism.text();
        let engine =
            Experiment::new(Scene::from_ron(&text).unwrap_or_else(|error| panic!("{error}\n{text}")));
        for (backend, experiment) in
            [("Rapier", engine.clone()), ("equations", engine.on_equations().unwrap())]
        {
            let sums = errors_and_changes(&mechanism, &experiment, &mut random.clone());
            if !sums.iter().all(|[error, change]| *error <= 0.01 * change + 1e-4) {
                wrong.push(format!("{seed} on {backend}: {sums:?}\n{text}"));
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}
