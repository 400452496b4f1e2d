//! Many environments of a task, stepped side by side with no ECS.

mod edits;
mod outlook;
mod stepper;
mod vector_env;

use std::sync::Arc;

use bevy::prelude::Transform;
use pulp::Arch;

use super::rules::Rules;
use super::rules::logic::TaskLogic;
use crate::base::simd::{LANES, LaneMask, Lanes, ZERO, each_lane, vectorised};
use crate::base::{Random, Result};
use crate::mechanism::engine_batch::Pace;
use crate::mechanism::plane::Turn;
use crate::rl::vector_env::Backing;
use stepper::{Attendance, Stepper};

/// An environment waits when its episode ends, until it [begins](Self::begin) another.
pub(crate) struct SimdEnv {
    rules: Arc<Rules>,
    time_limit: u32,
    units: Vec<f32>,
    stepper: Stepper,
    logic: Box<dyn TaskLogic>,
    blocks: Vec<Block>,
    /// The rows of each block in turn.
    rows: Vec<Lanes>,
    /// The same rows, with what is set in the place of each draw. Empty until anything is.
    pins: Vec<Lanes>,
    /// The observed rows of each block in turn.
    observations: Vec<Lanes>,
    /// Those of every body, if they are wanted.
    transforms: Option<Vec<Transform>>,
    registers: Vec<Lanes>,
    arch: Arch,
    /// For each environment, what its last step earned, and the hint to add to that for a learner.
    pub rewards: Vec<f32>,
    hints: Vec<f32>,
    /// The environments whose episodes the last step ended.
    pub endings: Vec<(usize, Cause)>,
}

#[derive(Clone)]
struct Block {
    attendance: Attendance,
    steps: [u32; LANES],
    /// Those whose last step ended in the task's `success`.
    successes: LaneMask,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Cause {
    Task,
    Time,
    /// The step left a model's region with no engine to take it, or was not finite. It was not taken.
    Untrusted,
}

impl SimdEnv {
    /// Its physics and its equations take their ticks at this pace.
    pub(super) fn at_pace(
        rules: &Arc<Rules>,
        pace: Option<Pace>,
        backing: &Backing,
        count: usize,
        time_limit: u32,
        random: Random,
    ) -> Result<Self> {
        let mut simd_env = Self {
            rules: rules.clone(),
            time_limit,
            units: rules.units(),
            stepper: Stepper::new(rules, backing, pace, count)?,
            logic: rules.logic(),
            blocks: Vec::new(),
            rows: Vec::new(),
            pins: Vec::new(),
            observations: Vec::new(),
            transforms: None,
            registers: Vec::new(),
            arch: Arch::new(),
            rewards: Vec::new(),
            hints: Vec::new(),
            endings: Vec::new(),
        };
        simd_env.allocate(count);
        simd_env.logic.reseed(random);
        (0..count).try_for_each(|environment| simd_env.begin(environment))?;
        Ok(simd_env)
    }

    fn allocate(&mut self, count: usize) {
        let blocks = count.div_ceil(LANES);
        let idle = Block { attendance: Attendance::default(), steps: [0; LANES], successes: LaneMask::NONE };
        self.blocks = vec![idle; blocks];
        self.rows = vec![ZERO; self.rules.rows * blocks];
        self.pins.clear();
        self.observations = vec![ZERO; self.rules.observed() * blocks];
        self.rewards = vec![0.0; count];
        self.hints = vec![0.0; count];
        self.logic.resize(count);
    }

    pub fn count(&self) -> usize {
        self.rewards.len()
    }

    /// Those whose last step the model could not be trusted with, whether or not the engine took it.
    pub fn untrusted(&self) -> impl Iterator<Item = usize> {
        self.members(|block| block.attendance.untrusted)
    }

    /// The steps that an environment's episode has taken.
    fn steps(&self, environment: usize) -> u32 {
        self.blocks[environment / LANES].steps[environment % LANES]
    }

    fn members(&self, lanes: fn(&Block) -> LaneMask) -> impl Iterator<Item = usize> {
        let of_block =
            move |(index, block): (usize, &Block)| lanes(block).iter().map(move |lane| index * LANES + lane);
        self.blocks.iter().enumerate().flat_map(of_block)
    }

    pub fn observation(&self, environment: usize) -> impl Iterator<Item = f32> {
        let rows = &self.observations[environment / LANES * self.rules.observed()..][..self.rules.observed()];
        rows.iter().map(move |row| row.0[environment % LANES])
    }

    /// Takes a step. `actions` holds each environment's in turn.
    pub fn act(&mut self, actions: &[f32]) -> Result<()> {
        let actuators = self.rules.action_rows.len();
        self.step_with(|first, actuator, row| {
            let own = actions[first * actuators + actuator..].iter().step_by(actuators);
            row.0.iter_mut().zip(own).for_each(|(value, &action)| *value = action);
        })
    }

    fn act_at_random(&mut self, random: &mut Random) -> Result<()> {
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
        self.stepper.engine_steps = 0;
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
            || {
                let (terminated, lost) = self.move_and_judge(index)?;
                self.observe_block(index)?;
                self.end_episodes(index, terminated, lost);
                Ok(())
            },
        )
    }

    /// Returns the lanes that have terminated, and those whose step nothing could take.
    #[inline(always)]
    fn move_and_judge(&mut self, index: usize) -> Result<(LaneMask, LaneMask)> {
        let rules = &*self.rules;
        let first = index * LANES;
        let count = LANES.min(self.rewards.len() - first);
        let block = &mut self.blocks[index];
        let rows = &mut self.rows[index * rules.rows..][..rules.rows];
        let playing = block.attendance.playing;
        let (next, lost) = self.stepper.step(rules, index, rows, &mut block.attendance);
        each_lane(|lane| block.steps[lane] = block.steps[lane].wrapping_add(1));

        let judgement = self.logic.judge(first, rows, next);
        let verdicts = [judgement.reward, judgement.hint, judgement.ended];
        check_finite(rules, rows, verdicts.into_iter(), playing, |index| {
            ["the reward", "the hint", "`end`"][index].into()
        })?;
        let terminated = LaneMask::from_fn(|lane| judgement.ended.0[lane] != 0.0);
        let over = block.over(terminated | lost, self.time_limit);
        check_finite(rules, rows, [judgement.success].into_iter(), over, |_| "`success`".into())?;
        self.rewards[first..][..count].copy_from_slice(&judgement.reward.0[..count]);
        self.hints[first..][..count].copy_from_slice(&judgement.hint.0[..count]);
        block.successes = LaneMask::from_fn(|lane| judgement.success.0[lane] > 0.0) & playing & !lost;
        rules.commit(rows, next);
        Ok((terminated, lost))
    }

    #[inline(always)]
    fn observe_block(&mut self, index: usize) -> Result<()> {
        let rules = &*self.rules;
        let rows = &self.rows[index * rules.rows..][..rules.rows];
        let observations = &mut self.observations[index * rules.observed()..][..rules.observed()];
        self.logic.observe(index * LANES, rows, observations);
        check_observations(rules, rows, observations, self.blocks[index].attendance.playing)
    }

    #[inline(always)]
    fn end_episodes(&mut self, index: usize, terminated: LaneMask, lost: LaneMask) {
        let block = &mut self.blocks[index];
        let over = block.over(terminated | lost, self.time_limit);
        block.attendance.playing = block.attendance.playing & !over;
        block.attendance.displaced = over;
        self.endings.extend(over.iter().map(|lane| {
            let cause = match (lost.contains(lane), terminated.contains(lane)) {
                (true, _) => Cause::Untrusted,
                (false, true) => Cause::Task,
                (false, false) => Cause::Time,
            };
            (index * LANES + lane, cause)
        }));
    }

    /// One block of environments after another.
    fn pose(&mut self) {
        let (Some(transforms), Some(family)) = (&mut self.transforms, self.rules.family()) else { return };
        transforms.clear();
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

impl Block {
    /// The lanes that are playing, and have stopped or run out of time.
    #[inline(always)]
    fn over(&self, stopped: LaneMask, time_limit: u32) -> LaneMask {
        (stopped | LaneMask::from_fn(|lane| self.steps[lane] >= time_limit)) & self.attendance.playing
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
