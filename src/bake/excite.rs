//! Shakes a twin with kicks, forces and anchor motion, from gentle to violent, and records it.

use std::f32::consts::TAU;

use bevy::math::{BVec2, Vec2};

use super::influences::Influences;
use super::specimen::{Specimen, TwinRun};
use crate::base::Random;
use crate::mechanism::layout::{ANGLE, X, Y};

/// A kick leaves velocities that break the joints. The engine needs this many steps to mend them.
pub(crate) const STEPS_AFTER_KICK: usize = 3;
/// Past this angle from rest a link is about to flip over, which no model follows.
const WIDEST_ANGLE: f32 = 2.6;
/// The gentlest shaking, as a share of the most violent.
const GENTLEST: f32 = 0.03;
/// A pluck bends each mode by up to this share of the tolerance, and is followed for so many seconds.
const PLUCK: (f32, f32) = (0.3, 1.25);

/// Motion on which nothing acted but its inputs.
#[derive(Clone, Default)]
pub(super) struct Recording {
    /// Which specimen it is of.
    pub specimen: usize,
    pub steps: usize,
    /// The deviation from rest before each step, and after the last.
    pub deviations: Vec<f32>,
    pub inputs: Vec<f32>,
    /// Beside each deviation, what shivering added to its positions. Empty if there is none.
    pub shivers: Vec<f32>,
}

impl Recording {
    fn add_row(&mut self, deviation: &[f32], bench: &TwinRun) {
        self.deviations.extend(deviation);
        self.shivers.extend(bench.shiver_filter.shiver.iter().take(deviation.len() / 2));
    }
    pub fn deviation(&self, row: usize) -> &[f32] {
        let width = self.deviations.len() / (self.steps + 1);
        &self.deviations[row * width..][..width]
    }

    /// A deviation as the engine had it, to one who took the shiver of row `start` to last.
    pub fn deviation_from(&self, start: usize, row: usize, deviation: &mut Vec<f32>) {
        self.deviation(row).clone_into(deviation);
        let width = self.shivers.len() / (self.steps + 1);
        for (index, value) in deviation[..width].iter_mut().enumerate() {
            *value += self.shivers[row * width + index] - self.shivers[start * width + index];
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
    fn of(specimen: &Specimen, met: &Influences) -> Self {
        let (size, weight) = (specimen.skeleton.size, specimen.blueprint.weight());
        let kick = (1.2 * (weight * size).sqrt()).max(size * (0.5 * specimen.frequency()).min(4.0));
        let acceleration = (0.8 * size / specimen.compliance).min(if weight > 0.0 {
            weight.max(3.0 * size)
        } else {
            50.0 * size
        });
        let drag = specimen.blueprint.bodies.iter().map(|body| body.linear_damping).fold(0.0, f32::max);
        Self {
            kick,
            acceleration,
            push: acceleration.max(met.push * size),
            speed: (acceleration / drag).min(3.0 * kick).max(met.speed * size),
            spin: (0.5 * kick / size).max(met.spin),
        }
    }
}

impl Influences {
    /// With the anchor's speeds and the forces as high as the shaking of `specimen` goes.
    pub(super) fn as_shaken(&self, specimen: &Specimen) -> Self {
        let (extremes, size) = (Extremes::of(specimen, self), specimen.skeleton.size);
        let if_met = |met: f32, extreme: f32| if met > 0.0 { extreme.max(met) } else { 0.0 };
        Self {
            speed: if_met(self.speed, extremes.speed / size),
            spin: if_met(self.spin, extremes.spin),
            push: if_met(self.push, extremes.push / size),
            ..self.clone()
        }
    }

    /// With the same inputs, but no strengths of its own, so that a specimen alone decides them.
    pub(super) fn as_met(&self) -> Self {
        let least = |most: f32| most.min(f32::MIN_POSITIVE);
        Self { speed: least(self.speed), spin: least(self.spin), push: least(self.push), ..self.clone() }
    }
}

/// A steady part, a few waves and one jump.
#[derive(Default)]
struct Signal {
    steady: f32,
    /// Amplitude, frequency and phase.
    waves: [(f32, f32, f32); 3],
    /// When, and by how much.
    jump: (f32, f32),
}

impl Signal {
    /// `wave` gives the largest amplitude at a frequency.
    fn random(random: &mut Random, natural: f32, steady: f32, jump: f32, wave: impl Fn(f32) -> f32) -> Self {
        let waves = [(); 3].map(|()| {
            let frequency = natural * random.between(-2.0, 1.2).exp();
            (wave(frequency) * random.between(0.0, 0.6), frequency, random.between(0.0, TAU))
        });
        let jump = (random.between(0.0, 8.0), jump * random.between(-1.0, 1.0));
        Self { steady: steady * random.between(-1.0, 1.0), waves, jump }
    }

    fn at(&self, time: f32) -> f32 {
        let waves = self
            .waves
            .iter()
            .map(|(amplitude, frequency, phase)| amplitude * (frequency * time + phase).sin());
        self.steady + waves.sum::<f32>() + if time > self.jump.0 { self.jump.1 } else { 0.0 }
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
        GENTLEST.powf(random.between(0.0, 1.0).powf(1.4))
    }

    /// A few seconds of shaking at `level`, from 0 to 1, cut wherever it was kicked.
    pub fn episode(&self, level: f32, random: &mut Random) -> Vec<Recording> {
        let (specimen, natural) = (self.specimen, self.specimen.frequency());
        let (weather, mut bench) = (self.weather(level, random), specimen.bench(specimen.step, |_| 0.0));
        let is_calm =
            weather.pushes.is_empty() && weather.velocity[0].steady == 0.0 && weather.spin.steady == 0.0;
        let shoved = random.chance(0.4);
        let kicked = random.chance(0.6) || (is_calm && !shoved);
        self.set_off(&mut bench, &weather, if shoved { level } else { 0.0 }, random);

        let (mut recordings, mut current) = (Vec::new(), Recording::default());
        let (mut forces, mut deviation) = (Vec::new(), Vec::new());
        let mut inputs = vec![0.0; self.influences.first_force_input() + self.influences.patterns.len()];
        let (mut next_kick, mut mended) = (if kicked { 0 } else { usize::MAX }, STEPS_AFTER_KICK);
        for step in 0..specimen.steps_in((2.0 * TAU / natural).max(4.0)) {
            if step == next_kick {
                self.kick(&mut bench, level, random);
                recordings.push(std::mem::take(&mut current));
                (next_kick, mended) =
                    (step + specimen.steps_in(random.between(1.5, 4.0)), step + STEPS_AFTER_KICK);
            }
            let (time, before) = (step as f32 * specimen.step, bench.frame);
            forces.clear();
            forces.resize(specimen.skeleton.positions(), 0.0);
            for (push, pattern) in weather.pushes.iter().zip(&self.influences.patterns) {
                let strength = push.at(time);
                forces.iter_mut().zip(pattern).for_each(|(force, share)| *force += strength * share);
            }
            let velocity = Vec2::new(weather.velocity[0].at(time), weather.velocity[1].at(time));
            bench.step(velocity, weather.spin.at(time), &forces);
            bench.deviation(&mut deviation);
            if !self.is_upright(&deviation) {
                break;
            }
            if step + 1 < mended {
                continue;
            }
            if !current.deviations.is_empty() {
                self.influences.anchor_inputs(
                    &specimen.input_scale,
                    &before,
                    &bench.frame,
                    |index, value| inputs[index] = value,
                );
                self.influences.force_inputs(&forces, 0.0, |index, value| inputs[index] = value);
                current.inputs.extend(&inputs);
                current.steps += 1;
            }
            current.add_row(&deviation, &bench);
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
        let amounts: Vec<f32> = shapes.iter().map(|_| random.between(-PLUCK.0, PLUCK.0)).collect();
        let bent = |index: usize| {
            shapes.iter().zip(&amounts).map(|(shape, amount)| amount * shape.get(index).unwrap_or(&0.0)).sum()
        };
        let (mut bench, steps) = (specimen.bench(specimen.step, bent), specimen.steps_in(PLUCK.1));
        let inputs = vec![0.0; steps * self.influences.input_names().len()];
        let (mut recording, mut deviation) =
            (Recording { steps, inputs, ..Recording::default() }, Vec::new());
        (1..STEPS_AFTER_KICK).for_each(|_| bench.coast());
        for _ in 0..=steps {
            bench.coast();
            bench.deviation(&mut deviation);
            recording.add_row(&deviation, &bench);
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

    fn weather(&self, level: f32, random: &mut Random) -> Excitation {
        let (natural, size) = (self.specimen.frequency(), self.specimen.skeleton.size);
        let Extremes { kick, acceleration, push, speed, spin } = self.extremes;
        let mut weather = Excitation::default();
        if self.influences.speed > 0.0 && random.chance(0.75) {
            let wave = |frequency: f32| level * (acceleration / frequency).min(speed);
            weather.velocity = [1.0, random.between(0.0, 1.0)].map(|share| {
                Signal::random(random, natural, share * level * speed, share * level * 0.5 * kick, |at| {
                    share * wave(at)
                })
            });
        }
        if self.influences.spin > 0.0 && random.chance(0.7) {
            let wave = |frequency: f32| level * (2.0 * acceleration / (size * frequency)).min(spin);
            weather.spin = Signal::random(random, natural, 0.5 * level * spin, 0.3 * level * spin, wave);
        }
        if !self.influences.patterns.is_empty() && random.chance(0.8) {
            // The first pattern is the one that the game was seen to use.
            let others =
                random.between(0.0, 1.0) / (self.influences.patterns.len() as f32 - 1.0).max(1.0).sqrt();
            let signal = |pattern: usize| {
                let most = level * push / size * if pattern == 0 { 1.0 } else { others };
                Signal::random(random, natural, 0.7 * most, 0.5 * most, |_| most)
            };
            weather.pushes = (0..self.influences.patterns.len()).map(signal).collect();
        }
        weather
    }

    /// Brings it up to its anchor's speed, and shoves it aside for up to half a swing.
    fn set_off(&self, bench: &mut TwinRun, weather: &Excitation, shove: f32, random: &mut Random) {
        let specimen = self.specimen;
        if !specimen.turning.is_empty() {
            (0..random.below(specimen.steps_in(6.0))).for_each(|_| bench.coast());
        }
        let (velocity, spin) =
            (Vec2::new(weather.velocity[0].at(0.0), weather.velocity[1].at(0.0)), weather.spin.at(0.0));
        bench.change_velocities(|(_, state)| {
            state.linear += velocity + spin * state.pose.position.perp();
            state.angular += spin;
        });
        let direction = Vec2::from_angle(random.between(0.0, TAU));
        let shove = shove * self.extremes.acceleration
            / (specimen.skeleton.size * (bench.states.len() as f32).sqrt());
        let push =
            |mass: f32| (direction * shove * mass / specimen.blueprint.mean_mass()).extend(0.0).to_array();
        let forces: Vec<f32> = specimen.blueprint.bodies.iter().flat_map(|body| push(body.mass)).collect();
        let seconds = if shove > 0.0 { random.between(1.0, 3.5) / specimen.frequency() } else { 0.0 };
        (0..specimen.steps_in(seconds)).for_each(|_| bench.step(velocity, spin, &forces));
    }

    /// Mostly of one body, and sometimes of its neighbours too.
    fn kick(&self, bench: &mut TwinRun, level: f32, random: &mut Random) {
        let bodies = &self.specimen.blueprint.bodies;
        let target = random.below(bodies.len());
        let spread = if random.chance(0.3) { random.below(bodies.len()) } else { 0 };
        let speed = level * self.extremes.kick * random.between(0.4, 1.0);
        let linear = Vec2::from_angle(random.between(0.0, TAU)) * speed;
        let spin =
            if random.chance(0.25) { random.between(-0.5, 0.5) * speed / bodies[target].radius } else { 0.0 };
        bench.change_velocities(|(body, state)| {
            let (share, locked) =
                (1.0 - body.abs_diff(target) as f32 / (spread + 1) as f32, bodies[body].locked);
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
