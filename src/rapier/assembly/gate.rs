//! Clears an assembly for its swap: it must touch nothing, and its model must be known to hold for it.

use bevy::prelude::*;

use super::approval::{Approvals, Misfit, ModelCheck, TOLERANCE, Verdicts};
use super::components::{Bodies, Jointed};
use super::drift::FreeSwing;
use super::posing::{AssemblyPoses, ParkedAssembly};
use super::rig::{Forces, Restructured, Rig};
use crate::bake::Obstacle;
use crate::base::Background;
use crate::mechanism::blueprint::{Blueprint, Description};
use crate::props::engine::Observation;
use crate::props::parked::Parked;
use crate::props::survey::Members;
use crate::rapier::parking::{ParkingState, is_clear};
use crate::rapier::survey::{observe, survey};
use crate::surrogate::binding::EngineClock;
use crate::surrogate::dynamics::Sample;
use crate::surrogate::slot::Slot;
use crate::surrogate::{
    AdapterConsent, Backend, KoopmanModel, Learn, Learner, OnPhysics, OnSurrogate, Reason, Record, Surrogate,
    SurrogateStatus,
};

const BEING_CHECKED: &str =
    "it is unlike those that its model was made for, and is being compared with the model";
/// The ticks after which one that was turned down is looked at again. They double each time.
const RETRY: std::ops::RangeInclusive<u32> = 32..=128;
/// It swaps only if it is this many ticks of its own motion from any touch, lest it wake again at once.
const CLEAR_TICKS: f32 = 6.0;
/// Long runs are dear, so only this many swings get one.
const MOST_LONG_RUNS: usize = 6;
/// Each control is folded in at another place among the bits, so that equal changes do not cancel.
const FOLD_ROTATION: u32 = 23;

/// Before anything is stepped: notes the states and inputs that the game has given swapped assemblies.
pub(super) fn follow_swapped<D: Jointed>(
    mut assemblies: Query<(&D, Option<&ParkedAssembly>, &mut Rig), With<OnSurrogate>>,
    poses: ResMut<AssemblyPoses>,
    mut parked: ResMut<Parked>,
    mut parking: ResMut<ParkingState>,
) {
    let poses = poses.into_inner();
    assemblies.iter_mut().for_each(|(system, assembly, mut rig)| {
        let rig = rig.bypass_change_detection();
        let Some(assembly) = assembly else { return rig.follow(system.coordinates().as_ref()) };
        poses.follow(assembly.place, system.coordinates().as_ref());
        if assembly.follows_input {
            let controls = system.controls();
            let input = controls.as_ref().iter().fold(system.action() as u64, |all, one| {
                all.rotate_left(FOLD_ROTATION) ^ u64::from(one.to_bits())
            });
            parked.props[assembly.id as usize].expects_pushes =
                std::mem::replace(&mut rig.checks.input, input) != input;
        }
    });
    poses.teleport(&mut parked, &mut parking);
}

type Waiting<D> = (
    Entity,
    &'static D,
    Option<&'static mut Rig>,
    &'static mut SurrogateStatus,
    (&'static Backend, Option<&'static Surrogate>, Option<&'static Learn>, Has<Record>),
);

pub(super) fn clear<D: Jointed>(
    mut commands: Commands,
    mut waiting: Query<Waiting<D>, (With<Bodies>, OnPhysics)>,
    assets: Res<Assets<KoopmanModel>>,
    learner: Res<Learner<D>>,
    clock: Res<EngineClock<D>>,
    mut approvals: ResMut<Approvals<D>>,
    mut sample: Local<Sample>,
) {
    tend_approvals(&mut commands, &mut approvals, &assets);
    let mut due = Vec::new();
    for (entity, system, rig, mut status, (backend, surrogate, learn, is_recorded)) in &mut waiting {
        status.bypass_change_detection().consent = AdapterConsent::Needed;
        let Some(rig) = rig.map(Mut::into_inner) else { continue };
        let model = surrogate.and_then(|surrogate| Some((surrogate.0.id(), assets.get(&surrogate.0)?)));
        let wants_to_swap = *backend == Backend::Surrogate && model.is_some() && !status.is_ruled_out();
        let is_withheld = withhold(rig, status.reborrow(), wants_to_swap);
        let is_hopeless = status.is_ruled_out() || is_withheld || !matches!(clock.step, Some(Ok(_)));
        let has_failed = learn.is_some() && surrogate.is_none() && learner.failure().is_some();
        rig.checks.may_sleep =
            !is_recorded && (is_hopeless || has_failed || *status.reason() == Reason::Contact);
        rig.checks.is_unwatched = has_failed && !is_recorded && !learner.is_learning();
        let is_ready = wants_to_swap && !is_hopeless && status.is_calm() && rig.parked.is_none();
        let Some((id, model)) = model.filter(|_| is_ready && !rig.synced.is_empty()) else {
            rig.checks.model_check = None;
            continue;
        };
        rig.follow(system.coordinates().as_ref());
        let Some(model_check) = rig.checks.model_check.as_mut().filter(|_| !rig.misplaced) else {
            due.push((entity, id));
            continue;
        };
        sample.read(system);
        let tolerance = learn.map_or(TOLERANCE, |learn| learn.tolerance());
        let Some(holds) = model_check.observe(model.model(), &sample.state, &sample.input, tolerance) else {
            continue;
        };
        let description = std::mem::take(&mut model_check.description);
        rig.checks.model_check = None;
        match (rig.checks.forces, approvals.0.get_mut(&id)) {
            (Forces::Suspect, _) if holds => rig.checks.forces = Forces::Cleared,
            (Forces::Suspect, _) | (_, None) => turn_down(rig, status, Misfit::Differs.to_string()),
            (_, Some(verdicts)) => {
                verdicts.add(description, if holds { Ok(()) } else { Err(Misfit::Differs) })
            }
        }
    }
    if !due.is_empty() {
        commands.queue(|world: &mut World| examine::<D>(world, due));
    }
}

/// Holds back one that was lately turned down, or that the game has put to sleep. Returns whether it did.
fn withhold(rig: &mut Rig, mut status: Mut<SurrogateStatus>, wants_to_swap: bool) -> bool {
    let is_held_asleep = status.is_asleep && rig.checks.is_put_to_sleep;
    let is_withheld = is_held_asleep || rig.checks.wait > 0;
    rig.checks.wait = rig.checks.wait.saturating_sub(1);
    if is_withheld {
        status.bypass_change_detection().consent = AdapterConsent::Withheld;
    }
    if is_held_asleep && wants_to_swap {
        SurrogateStatus::note(status, &Reason::Asleep);
    }
    is_withheld
}

/// Follows reloaded models, and acts on the long runs that have ended.
fn tend_approvals<D: Jointed>(
    commands: &mut Commands,
    approvals: &mut Approvals<D>,
    assets: &Assets<KoopmanModel>,
) {
    approvals.0.retain(|&id, _| assets.contains(id));
    for (&id, verdicts) in &mut approvals.0 {
        assets
            .get(id)
            .filter(|model| !model.is(&verdicts.model))
            .into_iter()
            .for_each(|model| verdicts.renew(model.clone()));
        if let Some(keeps_its_size) = Background::take_result(&mut verdicts.long_run) {
            verdicts.drifts = !keeps_its_size;
            commands.queue(move |world: &mut World| revoke::<D>(world, id, !keeps_its_size));
        }
    }
}

fn turn_down(rig: &mut Rig, mut status: Mut<SurrogateStatus>, why: String) {
    rig.checks.last_wait = (2 * rig.checks.last_wait).clamp(*RETRY.start(), *RETRY.end());
    rig.checks.wait = rig.checks.last_wait;
    status.bypass_change_detection().consent = AdapterConsent::Withheld;
    SurrogateStatus::note(status, &Reason::Refused(why));
}

fn revoke<D: Jointed>(world: &mut World, model: AssetId<KoopmanModel>, drifts: bool) {
    let mut swapped =
        world.query_filtered::<(&Surrogate, &mut SurrogateStatus, &mut Slot), (With<D>, With<Rig>)>();
    for (_, mut status, mut slot) in
        swapped.iter_mut(world).filter(|(surrogate, ..)| drifts && surrogate.0.id() == model)
    {
        status.disturb(&mut slot, Reason::Refused(Misfit::Drifts.to_string()));
    }
}

/// An assembly as Rapier has it now.
struct Examined {
    blueprint: Blueprint,
    description: Description,
    members: Members,
    observation: Observation,
    frame: crate::mechanism::plane::Pose,
}

impl Examined {
    fn of<D: Jointed>(world: &World, entity: Entity) -> Result<Self, Obstacle> {
        let (rig, system) =
            world.get::<Rig>(entity).zip(world.get::<D>(entity)).ok_or(Obstacle::NotInEngine)?;
        let bodies: Vec<Entity> = rig.bodies().collect();
        let (mut blueprint, mount, members) = survey(world, &bodies, None, usize::MAX)?.into_blueprint();
        let mut observation = Observation::default();
        observe(world, &members, &mut observation)
            .filter(|()| members.bodies == bodies)
            .ok_or(Obstacle::NotInEngine)?;
        let mut compared = blueprint.clone();

        compared.joints.sort_by_key(|joint| joint.ends.map(|end| end.holder.body()));
        if system.signature().input_columns().is_empty() {
            compared.bodies.iter_mut().zip(&observation.forces).for_each(|(body, &force)| body.load = force);
        } else {
            // Forces and targets are how its inputs act.
            let motors = compared
                .joints
                .iter_mut()
                .flat_map(|joint| &mut joint.axes)
                .filter_map(|axis| axis.motor.as_mut());
            motors.for_each(|motor| {
                motor.position = 0.0;
                motor.velocity = 0.0;
            });
            blueprint.bodies.clear();
        }
        Ok(Self {
            blueprint,
            description: compared.description(),
            members,
            frame: mount.frame(observation.anchor),
            observation,
        })
    }
}

fn examine<D: Jointed>(world: &mut World, due: Vec<(Entity, AssetId<KoopmanModel>)>) {
    let examined: Vec<_> =
        due.into_iter().map(|(entity, id)| (entity, id, Examined::of::<D>(world, entity))).collect();
    world.resource_scope(|world, mut approvals: Mut<Approvals<D>>| {
        for &(_, id, ref outcome) in &examined {
            let Some(model) = world.resource::<Assets<KoopmanModel>>().get(id).filter(|_| outcome.is_ok())
            else {
                continue;
            };
            let alike = || {
                examined
                    .iter()
                    .filter(|(_, other, _)| *other == id)
                    .filter_map(|(entity, _, outcome)| Some((*entity, outcome.as_ref().ok()?)))
            };
            let verdicts = approvals.0.entry(id).or_insert_with(|| {
                Verdicts::new(model.clone(), alike().map(|(_, first)| &first.description))
            });
            if !std::mem::replace(&mut verdicts.is_long_run_tried, true) {
                start_long_run::<D>(world, verdicts, alike());
            }
        }
        for (entity, id, outcome) in examined {
            let verdict =
                outcome.as_ref().ok().and_then(|examined| approvals.0.get(&id)?.on(&examined.description));
            decide(world, entity, outcome, verdict);
        }
    });
}

fn decide(
    world: &mut World,
    entity: Entity,
    outcome: Result<Examined, Obstacle>,
    verdict: Option<Result<(), Misfit>>,
) {
    let is_clear = outcome
        .as_ref()
        .is_ok_and(|examined| is_clear(world, examined.members.world, &examined.members.bodies, CLEAR_TICKS));
    let mut entity = world.entity_mut(entity);
    let Ok((mut rig, mut status, mut slot)) =
        entity.get_components_mut::<(&mut Rig, &mut SurrogateStatus, &mut Slot)>()
    else {
        return;
    };
    let examined = match outcome {
        Ok(examined) => examined,
        Err(Obstacle::NotInEngine) => return,
        Err(obstacle) => return turn_down(&mut rig, status, obstacle.to_string()),
    };
    if rig
        .checks
        .description
        .replace(examined.description.clone())
        .is_some_and(|known| !known.matches(&examined.description))
    {
        // A joint that was edited in place may hold its bodies elsewhere now.
        entity.insert(Restructured);
    } else if let Some(Err(misfit)) = verdict {
        turn_down(&mut rig, status, misfit.to_string());
    } else if !is_clear {
        status.disturb(&mut slot, Reason::Contact);
    } else if verdict.is_none() || rig.checks.forces == Forces::Suspect {
        rig.checks.model_check = Some(Box::new(ModelCheck::new(examined.description)));
        SurrogateStatus::note(status, &Reason::NotLearned(BEING_CHECKED.into()));
    } else {
        status.consent = AdapterConsent::Given;
        rig.checks.members = Some(examined.members);
        rig.checks.last_wait = 0;
    }
}

/// An undamped assembly swaps at once, since drift takes minutes, and is called back if this fails.
fn start_long_run<'a, D: Jointed>(
    world: &World,
    verdicts: &mut Verdicts,
    alike: impl Iterator<Item = (Entity, &'a Examined)>,
) {
    let swing = |(entity, examined): (Entity, &Examined)| {
        let rig = world.get::<Rig>(entity)?;
        let system = world.get::<D>(entity)?;
        let Examined { blueprint, description, observation, frame, .. } = examined;
        let can_be_run =
            !blueprint.bodies.is_empty() && blueprint.is_undamped() && system.state().as_ref() == rig.synced;
        (can_be_run && verdicts.on(description) == Some(Ok(()))).then(|| FreeSwing {
            rig: rig.clone(),
            blueprint: blueprint.clone(),
            frame: *frame,
            states: observation.states.clone(),
            forces: observation.forces.clone(),
        })
    };
    let mut swings: Vec<FreeSwing> = alike.filter_map(swing).collect();
    let Some(Ok(step)) = world.resource::<EngineClock<D>>().step.filter(|_| !swings.is_empty()) else {
        return;
    };
    // A few, from the calmest to the liveliest.
    let size = |swing: &FreeSwing| swing.rig.synced.iter().map(|value| value * value).sum::<f32>();
    swings.sort_by(|first, second| size(second).total_cmp(&size(first)));
    let model = verdicts.model.clone();
    let stride = swings.len().div_ceil(MOST_LONG_RUNS);
    let run = move || {
        swings.into_iter().step_by(stride).all(|swing| swing.keeps_its_size(model.model(), step as f32))
    };
    verdicts.long_run = Some(Background::start_or_run("long run", run));
}
