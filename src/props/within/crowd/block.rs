//! Up to 64 props on one model, one to a SIMD lane.

use pulp::{Simd, WithSimd};

use super::calm::{Calm, FADING_RATE};
use super::member::Member;
use super::pushes::Pushes;
use super::stops::Stops;
use crate::bake::solver_jitter::BodyJitter;
use crate::bake::{Baked, CheckedModel, Encoded};
use crate::base::simd::{LANES, LaneMask, Lanes, ZERO, vectorised};
use crate::koopman::step::kernel::KernelBatch;
use crate::mechanism::blueprint::Mobility;
use crate::mechanism::plane::{BodyState, Force};
use crate::mechanism::posing::{BodyPoser, set_lane};
use crate::mechanism::skeleton::{BodyLanes, Link};
use crate::props::parked::{Parked, ParkedId};
use crate::surrogate::Reason;

/// What the modes missed at the swap dies away, and after this many seconds too little of it is left to see.
const FADING_SECONDS: f32 = 1.25;
/// It is cut off here, before it becomes subnormal and slow.
const MIN_RESIDUAL: f32 = 1e-9;
/// Bodies that nobody sees are placed only this often, in seconds, to keep them out of the fixed world.
const UNSEEN_PERIOD: f32 = 0.09;
/// The two ends of a step.
const BEFORE: usize = 0;
const AFTER: usize = 1;

/// A prop as it leaves the engine.
pub(in crate::props) struct Arrival<'a> {
    pub encoded: &'a Encoded,
    pub deviation: &'a [f32],
    /// What its solver's jittering adds, if any. It is kept as it is, to be handed back.
    pub jitter: &'a [f32],
    pub states: &'a [BodyState],
    pub forces: &'a [Force],
    pub asleep: bool,
    pub is_shown: bool,
}

pub(super) struct Scratch {
    batch: KernelBatch,
    variables: Vec<Lanes>,
    coordinates: Vec<Lanes>,
    /// How far each lane's prop has just moved.
    travel: Lanes,
}

impl Default for Scratch {
    fn default() -> Self {
        Self { batch: KernelBatch::default(), variables: Vec::new(), coordinates: Vec::new(), travel: ZERO }
    }
}

pub(super) struct CrowdBlock {
    members: Vec<Option<Member>>,
    /// Their ids again, close together.
    ids: [ParkedId; LANES],
    occupied: LaneMask,
    moving: LaneMask,
    /// The lanes that a force or an anchor has acted on since they were last placed.
    acted_on: LaneMask,
    /// The lanes whose bodies the game sees.
    shown: LaneMask,
    on_movable_anchor: LaneMask,
    /// Those that jitter, whose rates are the mean over the last step and so lag by half of it.
    lagging: LaneMask,
    /// The seconds by which its bodies' states are behind.
    seconds_unposed: f32,
    /// The state before and after the model's last step, and the same for its planned one.
    states: [Vec<Lanes>; 2],
    planned: [Vec<Lanes>; 2],
    /// The inputs of the coming tick, and of the last.
    inputs: Vec<Lanes>,
    last_inputs: Vec<Lanes>,
    rest: Vec<Lanes>,
    /// What the modes missed at the swap. It is added to the poses, so that they do not jump.
    residual: Vec<Lanes>,
    fading_seconds_left: f32,
    stops: Stops,
    pushes: Pushes,
    frames: Box<BodyLanes<LANES>>,
    poser: BodyPoser,
}

impl CrowdBlock {
    pub fn new(baked: &Baked) -> Self {
        let state = vec![ZERO; baked.width()];
        let layout = baked.layout();
        let inputs = vec![ZERO; baked.model.signature().controls().len()];
        Self {
            members: (0..LANES).map(|_| None).collect(),
            ids: [0; LANES],
            occupied: LaneMask::NONE,
            moving: LaneMask::NONE,
            acted_on: LaneMask::NONE,
            shown: LaneMask::NONE,
            on_movable_anchor: LaneMask::NONE,
            lagging: LaneMask::NONE,
            seconds_unposed: 0.0,
            states: [state.clone(), state.clone()],
            planned: [state.clone(), state],
            last_inputs: inputs.clone(),
            inputs,
            rest: vec![ZERO; layout.rows()],
            residual: vec![ZERO; layout.rows()],
            fading_seconds_left: 0.0,
            stops: Stops::default(),
            pushes: Pushes::new(layout),
            frames: Box::new(BodyLanes::ZERO),
            poser: BodyPoser::new(layout.bodies),
        }
    }

    pub fn is_full(&self) -> bool {
        self.occupied.is_full()
    }

    pub fn is_empty(&self) -> bool {
        self.occupied.is_empty()
    }

    pub fn moving(&self) -> LaneMask {
        self.moving
    }

    pub fn ids(&self, lanes: LaneMask) -> impl Iterator<Item = ParkedId> {
        lanes.iter().map(|lane| self.ids[lane])
    }

    /// `share` is how far the engine is through the model's step.
    pub fn fill_lane(
        &mut self,
        mut member: Member,
        arrival: &Arrival,
        share: f32,
        scratch: &mut Scratch,
    ) -> usize {
        let lane = self.occupied.first_free();
        let CheckedModel { baked, specimen, .. } = &*member.checked;
        let (state, inputs) = arrival.encoded.variables.split_at(baked.width());
        self.states.iter_mut().for_each(|rows| set_lane(rows, lane, state.iter().copied()));
        set_lane(&mut self.inputs, lane, inputs.iter().copied());
        set_lane(&mut self.last_inputs, lane, inputs.iter().copied());
        if share < 1.0 {
            // It joins in the middle of a step, whose ends are found from the step that starts here.
            self.load(baked, &mut scratch.batch);
            baked.kernel.step(&mut scratch.batch, lane + 1);
            for (rows, part) in self.states.iter_mut().zip([-share, 1.0 - share]) {
                let shifted = |(variable, (&now, next)): (usize, (&f32, &Lanes))| {
                    now + part * baked.change(variable, now, next.0[lane])
                };
                set_lane(rows, lane, state.iter().zip(&scratch.batch.next).enumerate().map(shifted));
            }
        }
        set_lane(&mut self.rest, lane, specimen.rest.iter().copied());
        if !arrival.jitter.is_empty() {
            // The lag looks like jitter, but changes with the swing, so it must not be held.
            let lags = baked.half_step_of_rates(arrival.encoded);
            let held = |row: usize| arrival.jitter[row] - lags[row];
            (0..specimen.skeleton.positions()).for_each(|row| self.rest[row].0[lane] += held(row));
            let position = |row: usize| self.rest[row].0[lane] + arrival.deviation[row];
            member.jitters = BodyJitter::all(&specimen.skeleton, position, held);
        }
        self.lagging.set(lane, !arrival.jitter.is_empty());
        baked.conditions.idle.iter().for_each(|&angle| self.rest[angle].0[lane] += arrival.deviation[angle]);
        set_lane(
            &mut self.residual,
            lane,
            arrival.deviation.iter().zip(&arrival.encoded.decoded).map(|(truth, shown)| truth - shown),
        );
        self.poser.fill_lane(lane, &specimen.skeleton.measures, arrival.states);
        self.frames.set(lane, &member.frame);
        self.pushes.fill_lane(lane, specimen, arrival.forces);
        self.stops.fill_lane(lane, &member.checked.stops, baked.width());
        self.ids[lane] = member.id;
        self.fading_seconds_left = FADING_SECONDS;
        self.occupied.set(lane, true);
        self.shown.set(lane, arrival.is_shown);
        self.moving.add_if(lane, !arrival.asleep);
        self.on_movable_anchor.set(lane, specimen.blueprint.anchor != Mobility::Fixed);
        self.members[lane] = Some(member);
        lane
    }

    pub fn clear_lane(&mut self, lane: usize) {
        self.members[lane] = None;
        self.occupied.set(lane, false);
        self.moving.set(lane, false);
    }

    /// Takes the coming tick's inputs from the anchors and forces, and queues a wake for any prop that meets
    /// what the model has no input for.
    pub fn read_inputs(&mut self, baked: &Baked, elapsed: f32, is_in_step: bool, parked: &mut Parked) {
        let influences = &baked.conditions.influences;
        let mut acted_on = LaneMask::NONE;
        let mut turned = LaneMask::NONE;
        let mut unknown = LaneMask::NONE;
        for lane in self.occupied.iter() {
            let prop = &mut parked.props[self.ids[lane]];
            if std::mem::take(&mut prop.pushed) {
                self.pushes.set(lane, &parked.forces[prop.bodies.clone()]);
                acted_on.set(lane, true);
            }
        }
        let pushed = acted_on;
        for lane in (self.occupied & self.on_movable_anchor).iter() {
            let Some(member) = &mut self.members[lane] else { continue };
            let next = member.mount.frame(parked.props[member.id].anchor);
            member.next_frame = BodyState::between(member.frame.pose, next, elapsed);
            member.model_frame.pose = member.frame.pose;
            let scale = &member.checked.specimen.input_scale;
            let set = |input: usize, value| self.inputs[input].0[lane] = value;
            let is_known = influences.anchor_inputs(scale, &member.model_frame, &member.next_frame, set)
                && (is_in_step || !member.is_jolted(baked.step()));
            acted_on.add_if(lane, member.next_frame != member.model_frame);
            turned.add_if(lane, member.frame.angular != 0.0);
            unknown.add_if(lane, !is_known);
        }
        if !(pushed | turned).is_empty() {
            let unexplained = vectorised(
                baked.kernel.arch,
                #[inline(always)]
                || self.pushes.to_inputs(influences, &self.frames, &mut self.inputs),
            );
            unknown |= unexplained & (pushed | turned);
        }
        parked.to_wake.extend(self.ids(unknown).map(|id| (id, Reason::Disturbed)));
        if !(acted_on & !self.moving).is_empty() {
            self.fading_seconds_left = FADING_SECONDS;
        }
        self.moving |= acted_on & !unknown;
        self.acted_on |= acted_on;
    }

    fn load(&self, baked: &Baked, batch: &mut KernelBatch) {
        baked.kernel.prepare(batch, 0);
        batch.state.copy_from_slice(&self.states[AFTER]);
        batch.input[..self.inputs.len()].copy_from_slice(&self.inputs);
    }

    /// Returns the lanes whose steps cannot be trusted.
    pub fn plan(&mut self, baked: &Baked, steps: usize, scratch: &mut Scratch) -> LaneMask {
        if self.moving.is_empty() || steps == 0 {
            return LaneMask::NONE;
        }
        let batch = &mut scratch.batch;
        let mut untrusted = LaneMask::NONE;
        self.load(baked, batch);
        for step in 0..steps {
            if step > 0 {
                std::mem::swap(&mut batch.state, &mut batch.next);
                baked.conditions.influences.sudden_inputs().for_each(|input| batch.input[input] = ZERO);
            }
            baked.kernel.step(batch, self.moving.end());
            untrusted |= batch.untrusted() | self.stops.passed(&batch.next);
        }
        std::mem::swap(&mut self.planned[BEFORE], &mut batch.state);
        std::mem::swap(&mut self.planned[AFTER], &mut batch.next);
        untrusted & self.moving
    }

    pub fn take_planned_steps(&mut self, steps: usize) {
        std::mem::swap(&mut self.states, &mut self.planned);
        let rows = self.states.iter_mut().flatten().zip(self.planned.iter().flatten());
        for (rows, kept) in rows.take_while(|_| !self.moving.is_full()) {
            (self.occupied & !self.moving).iter().for_each(|lane| rows.0[lane] = kept.0[lane]);
            // What an empty lane runs into could be slow to compute with.
            (!self.occupied).iter().for_each(|lane| rows.0[lane] = 0.0);
        }
        (self.moving & self.on_movable_anchor).iter().for_each(|lane| {
            self.members[lane].iter_mut().for_each(|member| {
                member.earlier_model_frame = if steps > 1 { member.next_frame } else { member.model_frame };
                member.model_frame = member.next_frame;
            })
        });
    }

    /// Lets a tick pass, and returns whether the bodies should be placed now.
    pub fn advance_tick(&mut self, elapsed: f32, share: f32) -> bool {
        let mut is_carried = false;
        for lane in (self.moving & self.on_movable_anchor).iter() {
            let Some(member) = &mut self.members[lane] else { continue };
            is_carried |= std::mem::replace(&mut member.frame, member.next_frame) != member.next_frame;
            self.frames.set(lane, &member.frame_at(share));
        }
        self.last_inputs.copy_from_slice(&self.inputs);
        self.seconds_unposed += elapsed;
        is_carried || !(self.moving & self.shown).is_empty() || self.seconds_unposed > UNSEEN_PERIOD
    }

    /// Brings the parked props' states up to `share` of the way through the model's last step.
    pub fn catch_up(
        &mut self,
        baked: &Baked,
        links: &[Link],
        share: f32,
        parked: &mut Parked,
        scratch: &mut Scratch,
    ) {
        let elapsed = std::mem::take(&mut self.seconds_unposed);
        if elapsed > 0.0 {
            self.pose(baked, links, share, elapsed, scratch);
            self.publish(parked, scratch);
            self.settle(elapsed, parked, scratch);
        }
    }

    /// Reads the coordinates out of the state, and places the bodies.
    fn pose(&mut self, baked: &Baked, links: &[Link], share: f32, elapsed: f32, scratch: &mut Scratch) {
        struct Posing<'a> {
            block: &'a mut CrowdBlock,
            baked: &'a Baked,
            links: &'a [Link],
            elapsed: f32,
            scratch: &'a mut Scratch,
        }
        impl WithSimd for Posing<'_> {
            type Output = ();
            #[inline(always)]
            fn with_simd<S: Simd>(self, simd: S) {
                let Self { block, baked, links, elapsed, scratch } = self;
                baked.readout.apply(simd, &scratch.variables, &mut scratch.coordinates);
                block.add_residual(&mut scratch.coordinates, elapsed);
                for (coordinate, rest) in scratch.coordinates.iter_mut().zip(&block.rest) {
                    coordinate.0.iter_mut().zip(&rest.0).for_each(|(coordinate, rest)| *coordinate += rest);
                }
                scratch.travel = block.poser.place(links, &block.frames, |row| &scratch.coordinates[row]);
            }
        }
        scratch.variables.clear();
        scratch.variables.extend(self.states[AFTER].iter().chain(&self.last_inputs));
        if share < 1.0 {
            for (variable, (shown, earlier)) in
                scratch.variables.iter_mut().zip(&self.states[BEFORE]).enumerate()
            {
                for (shown, earlier) in shown.0.iter_mut().zip(earlier.0) {
                    *shown = earlier + share * baked.change(variable, earlier, *shown);
                }
            }
        }
        self.make_up_lag(&mut scratch.variables);
        baked.kernel.arch.dispatch(Posing { block: self, baked, links, elapsed, scratch });
    }

    /// Carries lagging rates on by half of their last change. Not on an anchor that moves, whose jolt would
    /// count as a change that goes on.
    fn make_up_lag(&self, variables: &mut [Lanes]) {
        let lanes = self.lagging & !self.on_movable_anchor;
        if lanes.is_empty() {
            return;
        }
        let leads: [f32; LANES] = std::array::from_fn(|lane| 0.5 * f32::from(lanes.contains(lane)));
        let [earlier, later] = &self.states;
        for (rates, (earlier, later)) in
            variables.iter_mut().zip(earlier.iter().zip(later)).skip(later.len() / 2)
        {
            for (lane, rate) in rates.0.iter_mut().enumerate() {
                *rate += leads[lane] * (later.0[lane] - earlier.0[lane]);
            }
        }
    }

    #[inline(always)]
    fn add_residual(&mut self, coordinates: &mut [Lanes], elapsed: f32) {
        if self.fading_seconds_left <= 0.0 {
            return;
        }
        self.fading_seconds_left -= elapsed;
        let kept = if self.fading_seconds_left > 0.0 { (-FADING_RATE * elapsed).exp() } else { 0.0 };
        let kept: [f32; LANES] =
            std::array::from_fn(|lane| if self.moving.contains(lane) { kept } else { 1.0 });
        for (coordinate, residual) in coordinates.iter_mut().zip(&mut self.residual) {
            for ((coordinate, residual), kept) in coordinate.0.iter_mut().zip(&mut residual.0).zip(kept) {
                *residual = if residual.abs() > MIN_RESIDUAL { *residual * kept } else { 0.0 };
                *coordinate += *residual;
            }
        }
    }

    /// Hands the bodies' states to the parked props.
    fn publish(&self, parked: &mut Parked, scratch: &Scratch) {
        for lane in self.moving.iter() {
            let Some(member) = &self.members[lane] else { continue };
            let prop = &mut parked.props[member.id];
            let states = &mut parked.states[prop.bodies.clone()];
            self.poser.read(lane, states);
            BodyJitter::add(&member.jitters, states);
            prop.travel = scratch.travel.0[lane] + if prop.moved { prop.travel } else { 0.0 };
            prop.moved = true;
        }
    }

    /// Eases the calm props into their rest, and stops those that have come to it.
    fn settle(&mut self, elapsed: f32, parked: &mut Parked, scratch: &Scratch) {
        let acted_on = std::mem::take(&mut self.acted_on);
        for lane in self.moving.iter() {
            let Some(Member { id, checked, calm, .. }) = &mut self.members[lane] else { continue };
            let prop = &mut parked.props[*id];
            if acted_on.contains(lane) {
                *calm = Calm::default();
            }
            let speed = scratch.travel.0[lane] / (elapsed * prop.tolerance);
            let is_near = |near: f32| is_near_rest(checked, &self.states[AFTER], &self.inputs, lane, near);
            let (kept, is_over) = calm.pass(elapsed, speed, is_near);
            if kept < 1.0 {
                self.states.iter_mut().flatten().for_each(|row| row.0[lane] *= kept);
            }
            self.moving.set(lane, !is_over);
            prop.travel = if is_over { 0.0 } else { prop.travel };
            prop.resting = is_over;
        }
    }
}

/// Whether nothing drives it, and its modes are within `near` tolerances of zero.
fn is_near_rest(checked: &CheckedModel, state: &[Lanes], inputs: &[Lanes], lane: usize, near: f32) -> bool {
    let CheckedModel { specimen, parameters, .. } = checked;
    let squares = |rows: &[Lanes]| rows.iter().map(|row| row.0[lane].powi(2)).sum::<f32>();
    specimen.turning.is_empty()
        && squares(&inputs[..inputs.len() - parameters.len()]) == 0.0
        && squares(&state[..state.len() / 2]).sqrt() * specimen.skeleton.size < near * specimen.tolerance
}
