//! The state of 16 linkages, and its step.

use std::f32::consts::FRAC_PI_4;
use std::sync::Arc;

use bevy::math::Vec2;
use pulp::Arch;

use super::lane::{Linkage, Numbers};
use super::pair::{Pair, WIDTH, Wide};
use super::pushing::{self, Push};
use super::solver::{SIGNS, Solver, Velocities};
use super::structure::{Measure, Structure};
use crate::base::simd::vectorised;
use crate::mechanism::blueprint::{Blueprint, Mobility};
use crate::mechanism::layout::X;
use crate::mechanism::plane::{BodyState, Force, Pose, Turn};

/// In seconds. What hangs from a moving anchor is jerked about more, and takes steps half as long.
const LONGEST_STEP: f32 = 1.0 / 55.0;
const MAX_SUBSTEPS: f32 = 16.0;
/// No body turns farther in a step, in radians, or moves by more than its prop's size.
const WIDEST_TURN: f32 = FRAC_PI_4;
/// Tension makes a link swing faster. Past this square of radians a step, that swing is damped, or it would grow.
const STABLE_SWING: f32 = 2.0;
/// A constraint that is switched off is this many times as soft as its bodies are light.
const SLACK: f32 = 1e7;
/// A spring damps by this share of stiffness × step, as the engines' substeps do. A stiff one needs more, and above a
/// half any is stable.
const SPRING_LAG: f32 = 0.25;
const STABLE_LAG: f32 = 0.55;
/// The solves in a step: a limit or a motor's strength shows only in the one before.
const MAX_SOLVES: usize = 3;
const LOOP_PASSES: usize = 2;
/// A pin's gap follows its load at this rate a second, up to this share of its body's radius.
const STRETCH_RATE: f32 = 8.0;
const MAX_STRETCH: f32 = 0.2;
/// A rope has a direction only if it is longer than this.
const MIN_LENGTH: f32 = 1e-9;

/// Where a body is, from the origin of its prop's frame and along the world's axes.
#[derive(Clone, Copy, Default)]
struct Place {
    centre: Pair,
    angle: Wide,
    half_turn: Pair,
    heading: Pair,
}

impl Place {
    #[inline(always)]
    fn turn_to(&mut self, angle: Wide) {
        self.angle = angle.wrapped();
        self.half_turn = Pair::half_turn(angle);
        self.heading = self.half_turn.rotate(self.half_turn);
    }
}

#[derive(Clone, Copy, Default)]
struct RowState {
    value: Wide,
    /// What a locked row is held at.
    gap: Wide,
    /// Each end's arm, along the row's direction.
    reaches: [Wide; 2],
}

pub(crate) struct Linkages {
    structure: Arc<Structure>,
    numbers: Numbers,
    solver: Solver,
    /// These three have the anchor last.
    places: Vec<Place>,
    velocities: Vec<Velocities>,
    scratch: Vec<Velocities>,
    forces: Vec<Velocities>,
    /// The torque with which the last step's impulses would turn each body back, for a radian.
    tensions: Vec<Wide>,
    rows: Vec<RowState>,
    /// 1 for the lanes that are stepped, and 0 for those that stand still.
    moving: Wide,
    /// Of each prop's fastest point, seen from its anchor.
    speeds: Wide,
    mobility: Mobility,
    arch: Arch,
}

impl Linkages {
    /// For those like `linkage`. Every lane stands still.
    pub fn new(linkage: &Linkage) -> Self {
        let structure = linkage.structure.clone();
        let count = structure.bodies + 1;
        let mut linkages = Self {
            numbers: Numbers::new(&structure),
            solver: Solver::new(&structure),
            places: vec![Place::default(); count],
            velocities: vec![Velocities::default(); count],
            scratch: vec![Velocities::default(); count],
            forces: vec![Velocities::default(); count],
            tensions: vec![Wide::ZERO; count],
            rows: vec![RowState::default(); structure.rows.len()],
            moving: Wide::ZERO,
            speeds: Wide::ZERO,
            mobility: linkage.blueprint.anchor,
            arch: Arch::new(),
            structure,
        };
        // An empty lane is computed too, and must not be slow with numbers that are not finite.
        (0..WIDTH).for_each(|lane| linkages.numbers.fill_lane(lane, linkage));
        linkages
    }

    pub fn can_take(&self, linkage: &Linkage) -> bool {
        self.mobility == linkage.blueprint.anchor && self.structure == linkage.structure
    }

    pub fn fill_lane(&mut self, lane: usize, linkage: &Linkage, frame: Pose, states: &[BodyState]) {
        self.numbers.fill_lane(lane, linkage);
        for ((place, state), body) in self.places.iter_mut().zip(states).zip(&linkage.blueprint.bodies) {
            place
                .centre
                .set(lane, state.pose.position - frame.position + state.pose.turn.apply(body.center_of_mass));
            place.angle.0[lane] = state.pose.turn.angle();
        }
        self.places[self.structure.bodies].angle.0[lane] = frame.turn.angle();
        self.places.iter_mut().for_each(|place| place.turn_to(place.angle));
        self.tensions.iter_mut().for_each(|tension| tension.0[lane] = 0.0);
        self.set_forces(lane, &vec![Force::default(); states.len()]);
        self.set_velocities(lane, states);
        self.set_anchor_motion(lane, &BodyState::default());
        self.set_moving(lane, true);
        // The engine's joints are stretched. Those gaps close slowly, so that nothing jumps.
        (0..self.structure.joints.len()).for_each(|joint| self.measure(joint));
        self.rows.iter_mut().for_each(|row| row.gap.0[lane] = row.value.0[lane]);
    }

    pub fn set_moving(&mut self, lane: usize, is_moving: bool) {
        self.moving.0[lane] = is_moving.into();
    }

    pub fn is_moving(&self, lane: usize) -> bool {
        self.moving.0[lane] != 0.0
    }

    pub fn set_velocities(&mut self, lane: usize, states: &[BodyState]) {
        for (velocity, state) in self.velocities.iter_mut().zip(states) {
            velocity.linear.set(lane, state.linear);
            velocity.angular.0[lane] = state.angular;
        }
    }

    #[inline]
    pub fn set_forces(&mut self, lane: usize, forces: &[Force]) {
        for (own, force) in self.forces.iter_mut().zip(forces) {
            own.linear.set(lane, force.linear);
            own.angular.0[lane % WIDTH] = force.torque;
        }
    }

    pub fn set_gravity(&mut self, lane: usize, blueprint: &Blueprint, gravity: Vec2) {
        for (numbers, body) in self.numbers.bodies.iter_mut().zip(&blueprint.bodies) {
            numbers.set_gravity(lane, body, gravity);
        }
    }

    /// The velocities of its frame in the coming step.
    pub fn set_anchor_motion(&mut self, lane: usize, frame: &BodyState) {
        let anchor = &mut self.velocities[self.structure.bodies];
        anchor.linear.set(lane, frame.linear);
        anchor.angular.0[lane] = frame.angular;
    }

    /// Turns a whole prop about its frame's origin, as it is.
    pub fn turn(&mut self, lane: usize, turn: Turn) {
        for place in &mut self.places {
            place.centre.set(lane, turn.apply(place.centre.get(lane)));
            place.angle.0[lane] += turn.angle();
            place.turn_to(place.angle);
        }
    }

    /// Of its fastest point, seen from its anchor. It is not finite if the prop is not.
    pub fn speed(&self, lane: usize) -> f32 {
        self.speeds.0[lane]
    }

    /// The sum of its pins' gaps.
    pub fn stretch(&self, lane: usize) -> f32 {
        let pins =
            self.structure.rows.iter().zip(&self.rows).filter(|(row, _)| row.measure == Measure::InWorld);
        pins.map(|(_, state)| state.gap.0[lane].abs()).sum()
    }

    #[inline]
    pub fn read(&self, lane: usize, origin: Vec2, states: &mut [BodyState]) {
        let bodies = self.places.iter().zip(&self.velocities).zip(&self.numbers.bodies);
        for (state, ((place, velocity), body)) in states.iter_mut().zip(bodies) {
            let position = origin
                + (place.centre.get(lane) - place.heading.get(lane).rotate(body.center_of_mass.get(lane)));
            *state = BodyState {
                pose: Pose { position, turn: Turn::from_half(place.half_turn.get(lane)) },
                linear: velocity.linear.get(lane),
                angular: velocity.angular.0[lane % WIDTH],
            };
        }
    }

    pub fn step(&mut self, seconds: f32, pushes: &[Push]) {
        if !self.moving.is_any() {
            return;
        }
        let longest = if self.mobility == Mobility::Fixed { LONGEST_STEP } else { 0.5 * LONGEST_STEP };
        let substeps = (seconds / longest).ceil().min(MAX_SUBSTEPS);
        vectorised(
            self.arch,
            #[inline(always)]
            || {
                for _ in 0..substeps as usize {
                    self.substep(seconds / substeps, pushes);
                }
            },
        );
    }

    #[inline(always)]
    fn substep(&mut self, step: f32, pushes: &[Push]) {
        self.accelerate(step);
        for joint in 0..self.structure.joints.len() {
            self.measure(joint);
        }
        self.solver.find_responses(&self.structure);
        self.ask_rates(step);
        self.scratch.copy_from_slice(&self.velocities);
        for solves_left in (0..MAX_SOLVES).rev() {
            self.solver.factor(&self.structure);
            self.solver.solve(&self.structure, &mut self.velocities);
            if solves_left == 0 || !self.ask_limits(step) {
                break;
            }
            self.velocities.copy_from_slice(&self.scratch);
        }
        self.note_loads(step);
        if !pushes.is_empty() {
            let Self { structure, numbers, solver, velocities, scratch, .. } = self;
            pushing::answer(pushes, structure, &numbers.bodies, solver, velocities, scratch);
        }
        self.advance(step);
        for passes_left in (0..=LOOP_PASSES * usize::from(self.structure.has_loops())).rev() {
            self.place_outwards();
            if passes_left > 0 {
                self.close_loops();
            }
        }
    }

    /// As if there were no joints.
    #[inline(always)]
    fn accelerate(&mut self, step: f32) {
        for (index, body) in self.numbers.bodies.iter().enumerate() {
            let mut velocity = self.velocities[index];
            velocity.add(self.forces[index].scaled(body.inverse_mass), Wide::all(step));
            let swing = self.tensions[index] * body.inverse_mass.angular * (step * step);
            let kept = Wide::ONE / ((swing - STABLE_SWING).max(Wide::ZERO) + 1.0);
            self.velocities[index] = Velocities {
                linear: (velocity.linear + body.gravity * Wide::all(step))
                    * (Wide::ONE / (body.linear_damping * step + 1.0)),
                angular: velocity.angular * kept / (body.angular_damping * step + 1.0),
            };
            self.solver.inverse_masses[index] =
                Velocities { angular: body.inverse_mass.angular * kept, ..body.inverse_mass };
        }
    }

    #[inline(always)]
    fn angle_of(&self, joint: usize, row: usize) -> Wide {
        let [first, second] = self.structure.joints[joint].ends;
        let middle = self.numbers.rows[row].middle;
        (self.places[second].angle - self.places[first].angle + self.numbers.joints[joint].angle - middle)
            .wrapped()
            + middle
    }

    /// Finds the values, directions and levers of a joint's rows.
    #[inline(always)]
    fn measure(&mut self, joint: usize) {
        let numbers = &self.numbers.joints[joint];
        let [first, second] = self.structure.joints[joint].ends;
        let first_arm = self.places[first].heading.rotate(numbers.arms[0]);
        let second_arm = self.places[second].heading.rotate(numbers.arms[1]);
        let gap = (self.places[second].centre + second_arm) - (self.places[first].centre + first_arm);
        for index in self.structure.joints[joint].rows.clone() {
            let row = &self.structure.rows[index];
            let x_axis = match row.measure {
                Measure::Angle => {
                    self.rows[index].value = self.angle_of(joint, index);
                    self.solver.constraints[index].levers = [Wide::ONE; 2];
                    continue;
                }
                Measure::InWorld => Pair::all(Vec2::X),
                Measure::AlongJoint => self.places[first].heading.rotate(numbers.heading),
                Measure::Distance => gap * (Wide::ONE / gap.length().max(Wide::all(MIN_LENGTH))),
            };
            let direction = if row.axis == X { x_axis } else { x_axis.perp() };
            // A slider's rail turns with its first body.
            let first_lever = if row.measure == Measure::AlongJoint { first_arm + gap } else { first_arm };
            let constraint = &mut self.solver.constraints[index];
            constraint.direction = direction;
            constraint.levers = [first_lever.cross(direction), second_arm.cross(direction)];
            self.rows[index].value = gap.dot(direction);
            self.rows[index].reaches = [first_arm.dot(direction), second_arm.dot(direction)];
        }
    }

    /// Of locks and springs. A limit is switched off until it is reached.
    #[inline(always)]
    fn ask_rates(&mut self, step: f32) {
        for (index, row) in self.structure.rows.iter().enumerate() {
            let numbers = &self.numbers.rows[index];
            let constraint = &mut self.solver.constraints[index];
            constraint.target = Wide::ZERO;
            constraint.softness = if row.is_locked { Wide::ZERO } else { constraint.response * SLACK };
            if !row.has_spring {
                continue;
            }
            let mass = Wide::ONE / constraint.response;
            let stiffness = numbers.stiffness + numbers.stiffness_per_mass * mass;
            let damping = numbers.damping + numbers.damping_per_mass * mass;
            let offset = numbers.position - self.rows[index].value;
            let offset = if row.measure == Measure::Angle { offset.wrapped() } else { offset };
            let lag =
                (stiffness * constraint.response * (step * step) + SPRING_LAG).min(Wide::all(STABLE_LAG));
            let resistance =
                (damping + stiffness * (SPRING_LAG * step)).max(stiffness * lag * step).max(mass / SLACK);
            constraint.softness = Wide::ONE / (resistance * step);
            constraint.target = (stiffness * offset + damping * numbers.velocity) / resistance;
        }
    }

    /// Switches on the limits that the last solve would pass, and caps its motors. Returns whether any did.
    #[inline(always)]
    fn ask_limits(&mut self, step: f32) -> bool {
        /// What is asked for already comes back a little off.
        const ROUNDING: f32 = 1.01;
        let mut is_any = false;
        for (index, row) in self.structure.rows.iter().enumerate() {
            let numbers = &self.numbers.rows[index];
            let constraint = &mut self.solver.constraints[index];
            if row.has_spring {
                let most = numbers.most_force * step;
                let is_weak = (constraint.impulse.abs() - most * ROUNDING).max(Wide::ZERO);
                // One that is held at a limit is no motor any more.
                let is_weak = constraint.softness.choose(is_weak, Wide::ZERO);
                let slack = constraint.response * SLACK;
                constraint.target =
                    is_weak.choose(constraint.impulse.clamp(-most, most) * slack, constraint.target);
                constraint.softness = is_weak.choose(slack, constraint.softness);
                is_any |= is_weak.is_any();
            }
            if row.has_limits {
                let value = self.rows[index].value;
                let next = value + constraint.rate(row.ends, &self.velocities) * step;
                let allowed = next.clamp(numbers.low, numbers.high);
                let softness = numbers.limit_compliance / (step * step);
                let is_new = (constraint.softness - softness).choose(next - allowed, Wide::ZERO);
                constraint.target = is_new.choose((allowed - value) / step, constraint.target);
                constraint.softness = is_new.choose(softness, constraint.softness);
                is_any |= (is_new * self.moving).is_any();
            }
        }
        is_any
    }

    #[inline(always)]
    fn note_loads(&mut self, step: f32) {
        self.tensions.fill(Wide::ZERO);
        let share = self.moving * (STRETCH_RATE * step).min(1.0);
        for (index, row) in self.structure.rows.iter().enumerate() {
            let state = &mut self.rows[index];
            let force = self.solver.constraints[index].impulse / step;
            let mut gap = Wide::ZERO;
            for (side, &body) in row.ends.iter().enumerate() {
                self.tensions[body] += force * state.reaches[side] * SIGNS[side];
                gap = gap - force * self.solver.inverse_masses[body].linear.y * self.numbers.stretch;
            }
            let most = match self.numbers.bodies.get(row.joint) {
                Some(body) if row.measure == Measure::InWorld => body.radius * MAX_STRETCH,
                _ => Wide::ZERO,
            };
            state.gap += (gap.clamp(-most, most) - state.gap) * share;
            // It would end as a subnormal number, which is slow.
            state.gap = (state.gap + 1.0) - 1.0;
        }
    }

    #[inline(always)]
    fn advance(&mut self, step: f32) {
        let anchor = self.velocities[self.structure.bodies];
        let fastest = self.numbers.size / step;
        let fastest_spin = Wide::all(WIDEST_TURN / step);
        self.speeds = Wide::ZERO;
        for (index, body) in self.numbers.bodies.iter().enumerate() {
            let relative = self.velocities[index].linear - anchor.linear;
            let speed = relative.length();
            let relative = relative * (self.moving * fastest / speed.max(fastest));
            let angular = self.velocities[index].angular.clamp(-fastest_spin, fastest_spin) * self.moving;
            self.velocities[index] = Velocities { linear: anchor.linear + relative, angular };
            self.places[index].centre = self.places[index].centre + relative * Wide::all(step);
            self.places[index].angle += angular * step;
            // As a sum, so that a number that is not finite shows.
            let own = speed + angular.abs() * body.radius;
            self.speeds = self.speeds.max(own) + own * 0.0;
        }
        let place = &mut self.places[self.structure.bodies];
        place.turn_to(place.angle + anchor.angular * step);
    }

    /// How far a row is from where its lock or its hard limits would have it.
    #[inline(always)]
    fn error(&self, index: usize) -> Wide {
        let RowState { value, gap, .. } = self.rows[index];
        let numbers = &self.numbers.rows[index];
        match self.structure.rows[index].is_locked {
            true => gap - value,
            false => {
                numbers.limit_compliance.choose(Wide::ZERO, value.clamp(numbers.low, numbers.high) - value)
            }
        }
    }

    /// Moves each body to where its own joint holds.
    #[inline(always)]
    fn place_outwards(&mut self) {
        for body in 0..self.structure.bodies {
            let sign = SIGNS[usize::from(self.structure.joints[body].ends[1] == body)];
            let mut rows = self.structure.joints[body].rows.clone();
            let mut angle = self.places[body].angle;
            if !rows.is_empty() && self.structure.rows[rows.start].measure == Measure::Angle {
                self.rows[rows.start].value = self.angle_of(body, rows.start);
                angle += self.error(rows.start) * sign;
                rows.start += 1;
            }
            self.places[body].turn_to(angle);
            self.measure(body);
            for index in rows {
                let shift = self.solver.constraints[index].direction * (self.error(index) * sign);
                self.places[body].centre = self.places[body].centre + shift;
            }
        }
    }

    /// Placing leaves all the error in the joints that close loops. This spreads it over the bodies' angles.
    #[inline(always)]
    fn close_loops(&mut self) {
        /// A taut loop cannot close by turning, and must not fling its links about in trying.
        const SOFTNESS: f32 = 1e-3;
        for joint in 0..self.structure.joints.len() {
            self.measure(joint);
        }
        self.solver.find_responses(&self.structure);
        for (index, row) in self.structure.rows.iter().enumerate() {
            let error = self.error(index) * self.moving;
            let constraint = &mut self.solver.constraints[index];
            let softness = if row.is_locked {
                Wide::all(SOFTNESS)
            } else {
                error.choose(Wide::all(SOFTNESS), Wide::all(SLACK))
            };
            constraint.softness = constraint.response * softness;
            constraint.target = error;
        }
        self.scratch.fill(Velocities::default());
        self.solver.factor(&self.structure);
        self.solver.solve(&self.structure, &mut self.scratch);
        let widest = Wide::all(0.5 * WIDEST_TURN);
        for (place, shift) in self.places.iter_mut().zip(&self.scratch) {
            place.centre = place.centre + shift.linear;
            place.angle += shift.angular.clamp(-widest, widest);
        }
    }
}
