//! Many environments of a task, stepped side by side with no ECS.

mod edits;
pub(super) mod stepper;

use std::sync::Arc;

use bevy::prelude::Transform;
use pulp::Arch;

use super::rules::Rules;
use super::rules::referee::Referee;
use crate::base::{Random, Result, ensure, limits};
use crate::koopman::Model;
use crate::koopman::step::kernel::{LANES, LaneMask, Lanes, ZERO, each_lane, vectorised};
use crate::mechanism::fleet::Pace;
use crate::mechanism::plane::Turn;
use stepper::{Attendance, Stepper};

pub(crate) struct Herd {
    rules: Arc<Rules>,
    pub time_limit: u32,
    /// Whether an environment waits in its last state when its episode ends.
    plays_once: bool,
    stepper: Stepper,
    referee: Box<dyn Referee>,
    blocks: Vec<Block>,
    /// The rows of each block in turn.
    rows: Vec<Lanes>,
    /// The same rows, with what is set in the place of each draw. Empty until anything is.
    pins: Vec<Lanes>,
    registers: Vec<Lanes>,
    arch: Arch,
    /// The last rows and then the last observation of each episode in `endings`.
    remains: Vec<f32>,
    /// The observed rows of each block in turn. After an ending they are those of the new start.
    observations: Vec<Lanes>,
    /// For each environment, what its last step earned, and the hint to add to that for a learner.
    pub rewards: Vec<f32>,
    pub hints: Vec<f32>,
    /// The episodes that the last step ended, in the order of their environments.
    pub endings: Vec<Ended>,
}

#[derive(Clone)]
struct Block {
    attendance: Attendance,
    steps: [u32; LANES],
    returns: [f32; LANES],
    /// Those whose last step ended in the task's `success`.
    successes: LaneMask,
}

#[derive(Clone, Copy)]
pub(crate) struct Ended {
    pub environment: usize,
    pub cause: Cause,
    pub steps: u32,
    pub total_reward: f32,
    pub is_success: bool,
    remains_at: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Cause {
    Task,
    Time,
    /// The step left a model's region with no engine to take it, or was not finite. It was not taken.
    Untrusted,
}

impl Herd {
    /// On `model`, or else on the scene's own physics, which takes its ticks at this pace.
    pub(super) fn at_pace(
        rules: &Arc<Rules>,
        pace: Option<Pace>,
        model: Option<&Model>,
        count: usize,
        time_limit: u32,
        random: Random,
    ) -> Result<Self> {
        ensure!(count > 0, "the number of environments must be at least 1");
        match (model, rules.family()) {
            (None, Some(_)) => limits::check("environments on Rapier", count, limits::RAPIER_ENVIRONMENTS)?,
            _ => limits::check("environments", count, limits::ENVIRONMENTS)?,
        }
        let block = |first: usize| {
            let playing = LaneMask::first(LANES.min(count - first));
            Block {
                attendance: Attendance { playing, displaced: playing, untrusted: LaneMask::NONE },
                steps: [0; LANES],
                returns: [0.0; LANES],
                successes: LaneMask::NONE,
            }
        };
        let mut herd = Self {
            rules: rules.clone(),
            time_limit,
            plays_once: false,
            stepper: Stepper::new(rules, model, pace, count)?,
            referee: rules.referee(count, random),
            pins: Vec::new(),
            blocks: (0..count).step_by(LANES).map(block).collect(),
            rows: vec![ZERO; rules.rows * count.div_ceil(LANES)],
            registers: Vec::new(),
            arch: Arch::new(),
            remains: Vec::new(),
            observations: vec![ZERO; rules.observed() * count.div_ceil(LANES)],
            rewards: vec![0.0; count],
            hints: vec![0.0; count],
            endings: Vec::new(),
        };
        (0..count).for_each(|environment| herd.restart(environment));
        herd.check_observations()?;
        Ok(herd)
    }

    /// Stops each environment at the end of an episode, until it is [restarted](Self::restart).
    pub fn playing_once(self) -> Self {
        Self { plays_once: true, ..self }
    }

    /// Readies it for a learner outside, which restarts episodes itself.
    pub fn serve_outsider(&mut self, model: Option<&Model>, falls_back: bool) -> Result<()> {
        self.stepper.change_model(&self.rules, model)?;
        self.stepper.falls_back = falls_back;
        self.plays_once = true;
        Ok(())
    }

    /// Cuts the first episodes short by different amounts, so that they do not all end together.
    pub fn staggered(mut self) -> Self {
        let count = self.count() as u64;
        let limit = u64::from(self.time_limit);
        for (environment, steps) in self.blocks.iter_mut().flat_map(|block| &mut block.steps).enumerate() {
            *steps = (environment as u64 * (limit / count).max(1) % limit) as u32;
        }
        self
    }

    pub fn count(&self) -> usize {
        self.rewards.len()
    }

    pub fn engine_steps(&self) -> u64 {
        self.stepper.engine_steps
    }

    /// Those whose last step the model could not be trusted with, whether or not the engine took it.
    pub fn untrusted(&self) -> impl Iterator<Item = usize> {
        self.members(|block| block.attendance.untrusted)
    }

    pub fn playing(&self) -> impl Iterator<Item = usize> {
        self.members(|block| block.attendance.playing)
    }

    /// Those whose episode would be a success if it had ended with the last step.
    pub fn succeeding(&self) -> impl Iterator<Item = usize> {
        self.members(|block| block.successes)
    }

    /// The steps that an environment's episode has taken.
    pub fn steps(&self, environment: usize) -> u32 {
        self.blocks[environment / LANES].steps[environment % LANES]
    }

    fn members(&self, lanes: fn(&Block) -> LaneMask) -> impl Iterator<Item = usize> {
        let of_block =
            move |(index, block): (usize, &Block)| lanes(block).iter().map(move |lane| index * LANES + lane);
        self.blocks.iter().enumerate().flat_map(of_block)
    }

    /// An environment's rows: its state, its last actions and its parameters, and then the rest.
    pub fn column(&self, environment: usize) -> impl Iterator<Item = f32> {
        let rows = &self.rows[environment / LANES * self.rules.rows..][..self.rules.rows];
        rows.iter().map(move |row| row.0[environment % LANES])
    }

    pub fn observation(&self, environment: usize) -> impl Iterator<Item = f32> {
        let rows = &self.observations[environment / LANES * self.rules.observed()..][..self.rules.observed()];
        rows.iter().map(move |row| row.0[environment % LANES])
    }

    pub fn last_column(&self, ended: &Ended) -> &[f32] {
        &self.remains[ended.remains_at..][..self.rules.rows]
    }

    pub fn last_observation(&self, ended: &Ended) -> &[f32] {
        &self.remains[ended.remains_at + self.rules.rows..][..self.rules.observed()]
    }

    /// Replaces `observations` by each environment's in turn.
    pub fn observe(&self, observations: &mut Vec<f32>) {
        let width = self.rules.observed();
        observations.resize(self.count() * width, 0.0);
        for (block, own) in self.observations.chunks(width).zip(observations.chunks_mut(LANES * width)) {
            for (place, values) in block.iter().enumerate() {
                own.chunks_exact_mut(width).zip(&values.0).for_each(|(own, &value)| own[place] = value);
            }
        }
    }

    /// `actions` holds each environment's in turn. An episode that ends is followed by a new start at once.
    pub fn step(&mut self, actions: &[f32]) -> Result<()> {
        let actuators = self.rules.action_rows.len();
        self.step_with(|first, actuator, row| {
            let own = actions[first * actuators + actuator..].iter().step_by(actuators);
            row.0.iter_mut().zip(own).for_each(|(value, &action)| *value = action);
        })
    }

    /// The same with random actions.
    pub fn step_at_random(&mut self, random: &mut Random) -> Result<()> {
        let rules = self.rules.clone();
        self.step_with(
            #[inline(always)]
            |_, actuator, row| {
                random.fill(&mut row.0);
                rules.spaces.actuators()[actuator].spread(&mut row.0);
            },
        )
    }

    /// `act` fills an actuator's row of the block that starts with an environment.
    #[inline(always)]
    fn step_with(&mut self, mut act: impl FnMut(usize, usize, &mut Lanes)) -> Result<()> {
        self.endings.clear();
        self.remains.clear();
        for index in 0..self.blocks.len() {
            self.blocks[index].attendance.untrusted = LaneMask::NONE;
            if self.blocks[index].attendance.playing.is_empty() {
                continue;
            }
            let rows = &mut self.rows[index * self.rules.rows..];
            vectorised(
                self.arch,
                #[inline(always)]
                || {
                    for (actuator, &row) in self.rules.action_rows.iter().enumerate() {
                        act(index * LANES, actuator, &mut rows[row]);
                    }
                },
            );
            self.step_block(index)?;
        }
        Ok(())
    }

    fn step_block(&mut self, index: usize) -> Result<()> {
        vectorised(
            self.arch,
            #[inline(always)]
            || self.advance(index),
        )
    }

    #[inline(always)]
    fn advance(&mut self, index: usize) -> Result<()> {
        let rules = &*self.rules;
        let first = index * LANES;
        let count = LANES.min(self.rewards.len() - first);
        let block = &mut self.blocks[index];
        let rows = &mut self.rows[index * rules.rows..][..rules.rows];
        let playing = block.attendance.playing;
        let (next, lost) = self.stepper.step(rules, index, rows, &mut block.attendance);

        let judgement = self.referee.judge(first, rows, next);
        let verdicts = [judgement.reward, judgement.hint, judgement.ended];
        check_finite(rules, rows, verdicts.into_iter(), playing, |index| {
            ["the reward", "the hint", "`end`"][index].into()
        })?;
        self.rewards[first..][..count].copy_from_slice(&judgement.reward.0[..count]);
        self.hints[first..][..count].copy_from_slice(&judgement.hint.0[..count]);
        each_lane(|lane| block.returns[lane] += judgement.reward.0[lane]);
        each_lane(|lane| block.steps[lane] = block.steps[lane].wrapping_add(1));
        let terminated = LaneMask::from_fn(|lane| judgement.ended.0[lane] != 0.0);
        let over =
            (terminated | lost | LaneMask::from_fn(|lane| block.steps[lane] >= self.time_limit)) & playing;
        check_finite(rules, rows, [judgement.success].into_iter(), over, |_| "`success`".into())?;
        block.successes = LaneMask::from_fn(|lane| judgement.success.0[lane] > 0.0) & playing & !lost;
        rules.commit(rows, next);

        let observations = &mut self.observations[index * rules.observed()..][..rules.observed()];
        self.referee.observe(first, rows, observations);
        check_observations(rules, rows, observations, playing)?;

        for lane in over.iter() {
            self.endings.push(Ended {
                environment: first + lane,
                cause: match (lost.contains(lane), terminated.contains(lane)) {
                    (true, _) => Cause::Untrusted,
                    (false, true) => Cause::Task,
                    (false, false) => Cause::Time,
                },
                steps: std::mem::take(&mut block.steps[lane]),
                total_reward: std::mem::take(&mut block.returns[lane]),
                is_success: block.successes.contains(lane),
                remains_at: self.remains.len(),
            });
            self.remains.extend(rows.iter().chain(&*observations).map(|row| row.0[lane]));
            if self.plays_once {
                block.attendance.playing.set(lane, false);
            } else {
                let pins = self.pins.get(index * rules.rows..(index + 1) * rules.rows).unwrap_or_default();
                self.referee.begin(first + lane, rows, observations, pins);
            }
        }
        block.attendance.displaced = over;
        check_observations(rules, rows, observations, over)
    }

    /// Replaces `transforms` by those of every body, one block of environments after another.
    pub fn pose(&mut self, transforms: &mut Vec<Transform>) {
        transforms.clear();
        let Some(family) = self.rules.family() else { return };
        for rows in self.rows.chunks(self.rules.rows) {
            let poses = family.poses.run(rows, &[], &mut self.registers);
            let mut parts = poses.iter();
            while let (Some(x), Some(y), Some(angle)) = (parts.next(), parts.next(), parts.next()) {
                transforms.extend((0..LANES).map(|lane| {
                    Transform::from_xyz(x.0[lane], y.0[lane], 0.0)
                        .with_rotation(Turn::by(angle.0[lane]).quat())
                }));
            }
        }
    }
}

#[inline(always)]
fn check_observations(rules: &Rules, rows: &[Lanes], observations: &[Lanes], lanes: LaneMask) -> Result<()> {
    check_finite(rules, rows, observations.iter(), lanes, |index| {
        format!("the observation `{}`", rules.spaces.observations()[index])
    })
}

/// `name` says what each of the values is.
#[inline(always)]
fn check_finite<'a>(
    rules: &Rules,
    rows: &[Lanes],
    values: impl Iterator<Item = &'a Lanes> + Clone,
    lanes: LaneMask,
    name: impl Fn(usize) -> String,
) -> Result<()> {
    if lanes.is_empty() || are_finite(values.clone()) {
        return Ok(());
    }
    for (index, values) in values.enumerate() {
        if let Some(lane) = (not_finite(values) & lanes).iter().next() {
            let units = rules.units().into_iter().chain(std::iter::repeat(1.0));
            let place = rows.iter().zip(units).map(|(row, unit)| row.0[lane] * unit);
            return Err(rules.signature.not_a_number(&name(index), place));
        }
    }
    Ok(())
}

/// The common answer needs no bit for each lane.
#[inline(always)]
fn are_finite<'a>(rows: impl Iterator<Item = &'a Lanes>) -> bool {
    let mut largest = [0; LANES];
    for row in rows {
        each_lane(|lane| largest[lane] = row.0[lane].abs().to_bits().max(largest[lane]));
    }
    largest.into_iter().fold(0, u32::max) < f32::INFINITY.to_bits()
}

#[inline(always)]
fn not_finite(values: &Lanes) -> LaneMask {
    LaneMask::from_fn(|lane| !values.0[lane].is_finite())
}
