//! Shakes a twin with kicks, forces and anchor motion, from gentle to violent, and records it.

use std::f32::consts::TAU;
use std::ops::Range;

use bevy::math::{BVec2, Vec2};

use super::influences::{Influences, Shaking};
use super::specimen::{Specimen, TwinRun};
use crate::base::Random;
use crate::mechanism::layout::{ANGLE, X, Y};

/// A kick leaves velocities that break the joints. The engine needs this many steps to mend them.
pub(crate) const STEPS_AFTER_KICK: usize = 3;
/// Past this angle from rest a link is about to flip over, which no model follows.
const WIDEST_ANGLE: f32 = 2.6;
/// The gentlest shaking, as a share of the most violent.
const GENTLEST: f32 = 0.03;
/// Above 1, this makes lively levels a little more common than gentle ones, since they are harder to learn.
const LIVELY_BIAS: f32 = 1.4;
/// A pluck bends each mode by up to this share of the tolerance, which keeps it linear.
const PLUCK_SIZE: f32 = 0.3;
/// A little longer than a checked run.
const PLUCK_SECONDS: f32 = 1.25;
/// An episode lasts two of the slowest swings, and at least this many seconds.
const MIN_EPISODE_SECONDS: f32 = 4.0;
/// A prop that a motor turns first runs for up to this many seconds, so that episodes start at all phases.
const LONGEST_RUN_IN: f32 = 6.0;

/// The shares of episodes that have each influence. None is in all, so that a fit can tell them apart.
mod chance {
    pub const SHOVE: f32 = 0.4;
    pub const KICKS: f32 = 0.6;
    pub const ANCHOR_MOVES: f32 = 0.75;
    pub const ANCHOR_TURNS: f32 = 0.7;
    pub const FORCES: f32 = 0.8;
    /// These two are shares of kicks.
    pub const KICK_SPREADS: f32 = 0.3;
    pub const KICK_SPINS: f32 = 0.25;
}

/// The seconds between kicks: enough for a checked run.
const KICK_PAUSES: Range<f32> = 1.5..4.0;
/// A kick's speed as a share of its level's, so that none is lost in the motion before it.
const KICK_STRENGTHS: Range<f32> = 0.4..1.0;
/// A kick's spin moves the body's edge at up to this share of its speed.
const KICK_SPIN: f32 = 0.5;
/// How long a shove lasts, in radians of the slowest swing: up to about half of one.
const SHOVE_PHASES: Range<f32> = 1.0..3.5;

/// The logarithm of a wave's frequency over the prop's own: from a slow lean to well past resonance.
const WAVE_FREQUENCIES: Range<f32> = -2.0..1.2;
/// Each wave has up to this share of the largest amplitude, since three add up.
const WAVE_SHARE: f32 = 0.6;
/// A signal jumps within this many seconds, so that about half of the episodes end before it does.
const LATEST_JUMP: f32 = 8.0;
/// The steady part and the jump of a signal, as shares of its extreme. They leave room for its waves.
const VELOCITY_JUMP: f32 = 0.5;
const STEADY_SPIN: f32 = 0.5;
const SPIN_JUMP: f32 = 0.3;
const STEADY_PUSH: f32 = 0.7;
const PUSH_JUMP: f32 = 0.5;

/// A gust gives way to another after so many seconds.
const GUST_SECONDS: Range<f32> = 1.0..3.0;
/// A region ends inside its data, so the strongest gust is this many times the game's.
const GUST_HEADROOM: f32 = 1.15;
/// Its strength goes by this power of the level, so that most are strong.
const GUST_BIAS: f32 = 0.1;

fn random_in(range: Range<f32>, random: &mut Random) -> f32 {
    random.between(range.start, range.end)
}

/// Motion on which nothing acted but its inputs.
#[derive(Clone, Default)]
pub(super) struct Recording {
    /// Which specimen it is of.
    pub specimen: usize,
    pub steps: usize,
    /// The deviation from rest before each step, and after the last.
    pub deviations: Vec<f32>,
    pub inputs: Vec<f32>,
    /// Beside each deviation, what jittering added to its positions. Empty if there is none.
    pub jitters: Vec<f32>,
}

impl Recording {
    fn add_row(&mut self, deviation: &[f32], twin: &TwinRun) {
        self.deviations.extend(deviation);
        self.jitters.extend(twin.jitter_filter.jitter.iter().take(deviation.len() / 2));
    }

    pub fn deviation(&self, row: usize) -> &[f32] {
        let width = self.deviations.len() / (self.steps + 1);
        &self.deviations[row * width..][..width]
    }

    /// A deviation as the engine had it, to one who took the jitter of row `start` to last.
    pub fn deviation_from(&self, start: usize, row: usize, deviation: &mut Vec<f32>) {
        self.deviation(row).clone_into(deviation);
        let width = self.jitters.len() / (self.steps + 1);
        for (index, value) in deviation[..width].iter_mut().enumerate() {
            *value += self.jitters[row * width + index] - self.jitters[start * width + index];
        }
    }

    pub fn input(&self, row: usize) -> &[f32] {
        let width = self.inputs.len() / self.steps;
        &self.inputs[row * width..][..width]
    }
}

/// The most violent shaking that is worth learning. Lengths are in the game's units.
struct Extremes {
    kick: f32,
    acceleration: f32,
    push: f32,
    speed: f32,
    spin: f32,
}

impl Extremes {
    /// A kick of this many times √(weight × size) swings a pendulum by about 70°.
    const KICK_AGAINST_WEIGHT: f32 = 1.2;
    /// One of this share of its frequency, in sizes a second, bends a springy prop by as much of its size.
    const KICK_AGAINST_SPRING: f32 = 0.5;
    /// In sizes a second. It keeps the kicks of a very stiff prop within what a game does.
    const FASTEST_SPRING_KICK: f32 = 4.0;
    /// The strongest acceleration would bend it by this share of its size.
    const WIDEST_BEND: f32 = 0.8;
    /// In sizes a second squared: the acceleration is capped by the weight, but never below this.
    const MIN_ACCELERATION_CAP: f32 = 3.0;
    /// The cap where there is no weight to go by.
    const WEIGHTLESS_ACCELERATION_CAP: f32 = 50.0;
    /// The anchor's top speed in kicks, where drag sets no lower one.
    const FASTEST_ANCHOR: f32 = 3.0;
    /// The anchor's spin carries the tip at up to this share of a kick.
    const FASTEST_SPIN: f32 = 0.5;
    fn of(specimen: &Specimen, observed: &Influences) -> Self {
        let size = specimen.skeleton.size;
        let weight = specimen.blueprint.weight();
        let spring_kick = (Self::KICK_AGAINST_SPRING * specimen.frequency()).min(Self::FASTEST_SPRING_KICK);
        let kick = (Self::KICK_AGAINST_WEIGHT * (weight * size).sqrt()).max(size * spring_kick);
        let cap = if weight > 0.0 {
            weight.max(Self::MIN_ACCELERATION_CAP * size)
        } else {
            Self::WEIGHTLESS_ACCELERATION_CAP * size
        };
        let acceleration = (Self::WIDEST_BEND * size / specimen.compliance).min(cap);
        let drag = specimen.blueprint.bodies.iter().map(|body| body.linear_damping).fold(0.0, f32::max);
        Self {
            kick,
            acceleration,
            push: acceleration.max(observed.push * size),
            speed: (acceleration / drag).min(Self::FASTEST_ANCHOR * kick).max(observed.speed * size),
            spin: (Self::FASTEST_SPIN * kick / size).max(observed.spin),
        }
    }
}

impl Influences {
    /// With the anchor's speeds and the forces as high as the shaking of `specimen` goes.
    pub(super) fn as_shaken(&self, specimen: &Specimen) -> Self {
        let extremes = Extremes::of(specimen, self);
        let size = specimen.skeleton.size;
        let if_observed =
            |observed: f32, extreme: f32| if observed > 0.0 { extreme.max(observed) } else { 0.0 };
        Self {
            speed: if_observed(self.speed, extremes.speed / size),
            spin: if_observed(self.spin, extremes.spin),
            push: if_observed(self.push, extremes.push / size),
            ..self.clone()
        }
    }

    /// Whether a model for this was shaken so much harder than `observed` calls for that it knows little of that.
    pub(crate) fn is_excessive_for(&self, specimen: &Specimen, observed: &Self) -> bool {
        let Extremes { push, speed, spin, .. } = Extremes::of(specimen, observed);
        let size = specimen.skeleton.size;
        let needed =
            Self { speed: speed / size, spin, push: push / size, gusts: self.gusts, ..Self::default() };
        needed.is_far_gentler_than(self)
    }

    /// With the same inputs, but no strengths of its own, so that a specimen alone decides them.
    pub(super) fn without_strengths(&self) -> Self {
        let least = |most: f32| most.min(f32::MIN_POSITIVE);
        Self { speed: least(self.speed), spin: least(self.spin), push: least(self.push), ..self.clone() }
    }
}

/// A steady part, a few waves and one jump.
#[derive(Default)]
struct Signal {
    steady: f32,
    waves: [Wave; 3],
    jump_time: f32,
    jump: f32,
}

#[derive(Default)]
struct Wave {
    amplitude: f32,
    frequency: f32,
    phase: f32,
}

impl Signal {
    /// `wave` gives the largest amplitude at a frequency.
    fn random(random: &mut Random, natural: f32, steady: f32, jump: f32, wave: impl Fn(f32) -> f32) -> Self {
        let waves = [(); 3].map(|()| {
            let frequency = natural * random_in(WAVE_FREQUENCIES, random).exp();
            let amplitude = wave(frequency) * random.between(0.0, WAVE_SHARE);
            Wave { amplitude, frequency, phase: random.between(0.0, TAU) }
        });
        let jump_time = random.between(0.0, LATEST_JUMP);
        let jump = jump * random.between(-1.0, 1.0);
        Self { steady: steady * random.between(-1.0, 1.0), waves, jump_time, jump }
    }

    fn at(&self, time: f32) -> f32 {
        let waves = self
            .waves
            .iter()
            .map(|Wave { amplitude, frequency, phase }| amplitude * (frequency * time + phase).sin());
        self.steady + waves.sum::<f32>() + if time > self.jump_time { self.jump } else { 0.0 }
    }
}

/// What acts on the prop throughout one episode.
#[derive(Default)]
struct Excitation {
    velocity: [Signal; 2],
    spin: Signal,
    pushes: Vec<Signal>,
}

pub(super) struct Shaker<'a> {
    specimen: &'a Specimen,
    influences: &'a Influences,
    extremes: Extremes,
    /// The coordinates that nothing is to disturb.
    idle: &'a [usize],
}

impl<'a> Shaker<'a> {
    pub fn new(specimen: &'a Specimen, influences: &'a Influences, idle: &'a [usize]) -> Self {
        Self { specimen, influences, extremes: Extremes::of(specimen, influences), idle }
    }

    /// Spread evenly over scales, with a few more at the lively end.
    pub fn level(random: &mut Random) -> f32 {
        GENTLEST.powf(random.between(0.0, 1.0).powf(LIVELY_BIAS))
    }

    /// A few seconds of shaking at `level`, from 0 to 1, cut wherever it was kicked.
    pub fn episode(&self, level: f32, random: &mut Random) -> Vec<Recording> {
        let specimen = self.specimen;
        let natural = self.specimen.frequency();
        // A model of gusts meets nothing else, so its region leaves out all else.
        let is_gust = self.influences.shaking() == Shaking::Gusts;
        let excitation = if is_gust { self.gust(level, random) } else { self.excitation(level, random) };
        let mut twin = specimen.start_twin(specimen.step, |_| 0.0);
        let is_calm = excitation.pushes.is_empty()
            && excitation.velocity[0].steady == 0.0
            && excitation.spin.steady == 0.0;
        let shoved = !is_gust && random.chance(chance::SHOVE);
        let kicked = !is_gust && (random.chance(chance::KICKS) || (is_calm && !shoved));
        self.set_off(&mut twin, &excitation, if shoved { level } else { 0.0 }, random);

        let mut recordings = Vec::new();
        let mut current = Recording::default();
        let mut forces = Vec::new();
        let mut deviation = Vec::new();
        let mut inputs = vec![0.0; self.influences.first_force_input() + self.influences.patterns.len()];
        let mut next_kick = if kicked { 0 } else { usize::MAX };
        let mut mended_at = STEPS_AFTER_KICK;
        for step in 0..specimen.steps_in((2.0 * TAU / natural).max(MIN_EPISODE_SECONDS)) {
            if step == next_kick {
                self.kick(&mut twin, level, random);
                recordings.push(std::mem::take(&mut current));
                next_kick = step + specimen.steps_in(random_in(KICK_PAUSES, random));
                mended_at = step + STEPS_AFTER_KICK;
            }
            let time = step as f32 * specimen.step;
            let before = twin.frame;
            forces.clear();
            forces.resize(specimen.skeleton.positions(), 0.0);
            for (push, pattern) in excitation.pushes.iter().zip(&self.influences.patterns) {
                let strength = push.at(time);
                forces.iter_mut().zip(pattern).for_each(|(force, share)| *force += strength * share);
            }
            let velocity = Vec2::new(excitation.velocity[0].at(time), excitation.velocity[1].at(time));
            twin.step(velocity, excitation.spin.at(time), &forces);
            twin.deviation(&mut deviation);
            if !self.is_upright(&deviation) {
                break;
            }
            if step + 1 < mended_at {
                continue;
            }
            if !current.deviations.is_empty() {
                self.influences.anchor_inputs(&specimen.input_scale, &before, &twin.frame, |index, value| {
                    inputs[index] = value
                });
                self.influences.force_inputs(&forces, 0.0, |index, value| inputs[index] = value);
                current.inputs.extend(&inputs);
                current.steps += 1;
            }
            current.add_row(&deviation, &twin);
        }
        recordings.push(current);
        recordings.retain(|recording| recording.steps > 0);
        recordings
    }

    /// Lets it go with each of its modes bent a little, by itself.
    ///
    /// Under shaking, a stiff mode only ever follows the others. A model that had seen no more than that could take
    /// it for one that lasts, or grows.
    pub fn pluck(&self, shapes: &[Vec<f32>], random: &mut Random) -> Vec<Recording> {
        let specimen = self.specimen;
        let amounts: Vec<f32> = shapes.iter().map(|_| random.between(-PLUCK_SIZE, PLUCK_SIZE)).collect();
        let bent = |index: usize| {
            shapes.iter().zip(&amounts).map(|(shape, amount)| amount * shape.get(index).unwrap_or(&0.0)).sum()
        };
        let mut twin = specimen.start_twin(specimen.step, bent);
        let steps = specimen.steps_in(PLUCK_SECONDS);
        let inputs = vec![0.0; steps * self.influences.input_names().len()];
        let mut recording = Recording { steps, inputs, ..Recording::default() };
        let mut deviation = Vec::new();
        (1..STEPS_AFTER_KICK).for_each(|_| twin.coast());
        for _ in 0..=steps {
            twin.coast();
            twin.deviation(&mut deviation);
            recording.add_row(&deviation, &twin);
        }
        self.is_upright(&deviation).then_some(recording).into_iter().collect()
    }

    fn is_upright(&self, deviation: &[f32]) -> bool {
        let is_bounded =
            |index: usize| self.specimen.skeleton.is_angle(index) && !self.specimen.turning.contains(&index);
        let fine = |(index, value): (usize, &f32)| {
            value.abs() < WIDEST_ANGLE || (value.is_finite() && !is_bounded(index))
        };
        deviation.iter().enumerate().all(fine)
    }

    /// One steady push and then another, in the pattern that the game was seen to use.
    fn gust(&self, level: f32, random: &mut Random) -> Excitation {
        let most = GUST_HEADROOM * self.influences.gusts * level.powf(GUST_BIAS);
        let [steady, later] = [(); 2].map(|()| most * random.between(-1.0, 1.0));
        let jump_time = random_in(GUST_SECONDS, random);
        let push = Signal { steady, jump: later - steady, jump_time, ..Signal::default() };
        Excitation { pushes: vec![push], ..Excitation::default() }
    }

    fn excitation(&self, level: f32, random: &mut Random) -> Excitation {
        let natural = self.specimen.frequency();
        let size = self.specimen.skeleton.size;
        let Extremes { kick, acceleration, push, speed, spin } = self.extremes;
        let mut excitation = Excitation::default();
        if self.influences.speed > 0.0 && random.chance(chance::ANCHOR_MOVES) {
            let wave = |frequency: f32| level * (acceleration / frequency).min(speed);
            excitation.velocity = [1.0, random.between(0.0, 1.0)].map(|share| {
                Signal::random(
                    random,
                    natural,
                    share * level * speed,
                    share * level * VELOCITY_JUMP * kick,
                    |at| share * wave(at),
                )
            });
        }
        if self.influences.spin > 0.0 && random.chance(chance::ANCHOR_TURNS) {
            let wave = |frequency: f32| level * (2.0 * acceleration / (size * frequency)).min(spin);
            excitation.spin =
                Signal::random(random, natural, STEADY_SPIN * level * spin, SPIN_JUMP * level * spin, wave);
        }
        if !self.influences.patterns.is_empty() && random.chance(chance::FORCES) {
            // The first pattern is the one that the game was seen to use.
            let others =
                random.between(0.0, 1.0) / (self.influences.patterns.len() as f32 - 1.0).max(1.0).sqrt();
            let signal = |pattern: usize| {
                let most = level * push / size * if pattern == 0 { 1.0 } else { others };
                Signal::random(random, natural, STEADY_PUSH * most, PUSH_JUMP * most, |_| most)
            };
            excitation.pushes = (0..self.influences.patterns.len()).map(signal).collect();
        }
        excitation
    }

    /// Brings it up to its anchor's speed, and shoves it aside for up to half a swing.
    fn set_off(&self, twin: &mut TwinRun, excitation: &Excitation, shove: f32, random: &mut Random) {
        let specimen = self.specimen;
        if !specimen.turning.is_empty() {
            (0..random.below(specimen.steps_in(LONGEST_RUN_IN))).for_each(|_| twin.coast());
        }
        let velocity = Vec2::new(excitation.velocity[0].at(0.0), excitation.velocity[1].at(0.0));
        let spin = excitation.spin.at(0.0);
        twin.change_velocities(|_, state| {
            state.linear += velocity + spin * state.pose.position.perp();
            state.angular += spin;
        });
        let direction = Vec2::from_angle(random.between(0.0, TAU));
        let shove =
            shove * self.extremes.acceleration / (specimen.skeleton.size * (twin.states.len() as f32).sqrt());
        let push =
            |mass: f32| (direction * shove * mass / specimen.blueprint.mean_mass()).extend(0.0).to_array();
        let forces: Vec<f32> = specimen.blueprint.bodies.iter().flat_map(|body| push(body.mass)).collect();
        let seconds = if shove > 0.0 { random_in(SHOVE_PHASES, random) / specimen.frequency() } else { 0.0 };
        (0..specimen.steps_in(seconds)).for_each(|_| twin.step(velocity, spin, &forces));
    }

    /// Mostly of one body, and sometimes of its neighbours too.
    fn kick(&self, twin: &mut TwinRun, level: f32, random: &mut Random) {
        let bodies = &self.specimen.blueprint.bodies;
        let target = random.below(bodies.len());
        let spread = if random.chance(chance::KICK_SPREADS) { random.below(bodies.len()) } else { 0 };
        let speed = level * self.extremes.kick * random_in(KICK_STRENGTHS, random);
        let linear = Vec2::from_angle(random.between(0.0, TAU)) * speed;
        let spin = if random.chance(chance::KICK_SPINS) {
            random.between(-KICK_SPIN, KICK_SPIN) * speed / bodies[target].radius
        } else {
            0.0
        };
        twin.change_velocities(|body, state| {
            let share = 1.0 - body.abs_diff(target) as f32 / (spread + 1) as f32;
            let locked = bodies[body].locked;
            state.linear +=
                Vec2::select(BVec2::new(locked[X], locked[Y]), Vec2::ZERO, linear * share.max(0.0));
            if body == target
                && !locked[ANGLE]
                && !self.idle.contains(&self.specimen.skeleton.layout().angle(body))
            {
                state.angular += spin;
            }
        });
    }
}
