//! Compiles a scene's mechanism around its task: first what the task can name, and last the forces, which can name the
//! task's own.

use std::sync::Arc;

use super::assembler::Assembler;
use super::builder::{Allowed, Builder, PlantOutline, check_count, check_spelling, seconds};
use super::family::{Family, Pacing};
use super::senses::Mark;
use super::{scenery, task};
use crate::base::simd::{LANES, Lanes};
use crate::base::{Error, limits};
use crate::envs::description::located::{Checked, Entries};
use crate::envs::description::{ActuatorFile, BodyFile, JointFile, MechanismFile, Name, TaskFile};
use crate::expression::{Program, Value};
use crate::mechanism::described::Described;
use crate::mechanism::forces::Loads;
use crate::mechanism::scenery::Scenery;
use crate::mechanism::tree::{Drive, JointKind, Limb, Tree};
use crate::rapier::engine_batch::FromTree;
use crate::trajectory::Signature;

const GRAVITY: f32 = 9.81;
/// A joint whose own share of the inertia that it moves is under this has none that `f32` can tell.
const MIN_OWN_INERTIA: f32 = 1e-6;
/// No number of steps makes a contact converge, so with contacts a step is at most so many seconds.
const LONGEST_CONTACT_STEP: f32 = 0.005;

pub(super) struct Timing {
    pub time_step: f64,
    pub substeps: Option<usize>,
}

pub(super) fn compile(
    builder: &mut Builder,
    (file, parameters, task): (&MechanismFile, &Entries, &TaskFile),
    timing: Timing,
) -> Checked<(PlantOutline, task::Programs, Family)> {
    let graph = builder.graph;
    let (mut assembler, gears) = assemble(builder, file, parameters)?;
    let width = 2 * assembler.coordinates.len();
    let [state, next]: [Vec<Value>; 2] =
        [(0..width).map(|row| graph.row(row)).collect(), (0..width).map(|row| graph.given(row)).collect()];
    let motions = [&state, &next].map(|state| assembler.tree.motions(state, graph.constant(0.0)));
    assembler.name_points(&motions)?;
    let plant = assembler.outline(timing.time_step)?;
    let scenery = scenery::read(assembler.builder, file)?;
    let mut marks = assembler.name_rays(&motions, &scenery)?;
    let first_force = assembler.builder.starts.len();
    marks.extend(assembler.name_touches(&motions, &scenery)?);
    let force_rows = first_force..assembler.builder.starts.len();
    let programs = task::compile(assembler.builder, task, &plant)?;

    let actions: Vec<Value> =
        plant.action_rows.iter().zip(gears).map(|(&row, gear)| graph.row(row) * gear).collect();
    let mut loads = Loads::of(&assembler.tree, &state, &actions);
    for force in &file.forces {
        marks.extend(assembler.add_force(&mut loads, force)?);
    }
    let described = assembler.describe(&loads, scenery)?;
    let trees = assembler.trial_trees(&described, &programs.trial_rows)?;
    let tick = seconds(&plant.signature);
    let fewest =
        if assembler.tree.has_contacts() { (tick / LONGEST_CONTACT_STEP - 1e-3).ceil() as usize } else { 1 };
    let poses: Vec<Value> =
        motions[0].iter().flat_map(|own| [own.position[0], own.position[1], own.angle]).collect();
    let family = Family {
        pacing: Pacing {
            pace: FromTree::pace(&trees, tick, timing.substeps.unwrap_or(fewest.max(1))),
            is_given: timing.substeps.is_some(),
            trial_rows: programs.trial_rows.clone(),
            time_limit: task.time_limit.value,
            checked: Default::default(),
        },
        typical: trees[LANES - 1].clone(),
        batches: Box::new(FromTree(described.clone())),
        described: Some(described),
        equations: Default::default(),
        force_rows,
        poses: Program::of(&poses),
        marks: program_of(&marks),
    };
    Ok((plant, programs, family))
}

fn program_of(marks: &[Mark]) -> (Vec<crate::rl::Ink>, Program) {
    let numbers: Vec<Value> = marks.iter().flat_map(|(_, ends)| ends).flat_map(|end| end.0).collect();
    (marks.iter().map(|&(ink, _)| ink).collect(), Program::of(&numbers))
}

/// Also gives each actuator's gear.
fn assemble<'a, 'g>(
    builder: &'a mut Builder<'g>,
    file: &'a MechanismFile,
    parameters: &Entries,
) -> Checked<(Assembler<'a, 'g>, Vec<Value<'g>>)> {
    limits::check("bodies in a mechanism", file.bodies.len(), limits::MECHANISM_BODIES)?;
    limits::check("actuators", file.actuators.len(), limits::ACTUATORS)?;
    check_count("points", &file.points)?;
    check_count("forces", &file.forces)?;
    let coordinates: Vec<Name> = file.bodies.iter().flat_map(coordinates_of).collect();
    if coordinates.is_empty() {
        return Err(Error::Invalid("a mechanism needs at least one body that can move".into()).into());
    }
    coordinates
        .iter()
        .chain(file.actuators.iter().map(|actuator| &actuator.name))
        .try_for_each(check_spelling)?;
    let graph = builder.graph;
    builder.starts.resize(2 * coordinates.len() + file.actuators.len(), graph.constant(0.0));
    builder.declare_all_for_episode("parameters", parameters)?;
    let tree =
        Tree { gravity: graph.constant(GRAVITY), limbs: Vec::new(), drives: Vec::new(), shapes: Vec::new() };
    let mut assembler = Assembler { builder, file, coordinates, tree };
    if let Some(gravity) = assembler.number("gravity", file.gravity.as_ref(), Allowed::Any)? {
        assembler.tree.gravity = gravity;
    }
    file.bodies.iter().try_for_each(|body| assembler.add_limb(body))?;
    assembler.find_partners()?;
    let gears =
        file.actuators.iter().map(|actuator| assembler.add_drive(actuator)).collect::<Checked<_>>()?;
    Ok((assembler, gears))
}

fn coordinates_of(body: &BodyFile) -> Vec<Name> {
    let names = match &body.joint.value {
        JointFile::Hinge(name) | JointFile::Slider(name) => vec![name],
        JointFile::Free(x, y, angle) => vec![x, y, angle],
        JointFile::Weld => Vec::new(),
    };
    names.into_iter().map(|name| body.joint.with(name.clone())).collect()
}

impl<'g> Assembler<'_, 'g> {
    /// Names the state and the actions.
    fn outline(&mut self, time_step: f64) -> Checked<PlantOutline> {
        let Self { builder, file, coordinates, tree } = self;
        let graph = builder.graph;
        let rates = coordinates.iter().map(|name| name.with(format!("{}_dot", name.value)));
        let state: Vec<Name> = coordinates.iter().cloned().chain(rates).collect();
        for (row, name) in state.iter().enumerate() {
            builder.declare(name, graph.row(row), graph.given(row))?;
        }
        let (mut actuators, mut controls) = (Vec::new(), Vec::new());
        for (index, ActuatorFile { name, range, values, drives, servo, .. }) in
            file.actuators.iter().enumerate()
        {
            let is_named_after_joint = drives.iter().chain(servo).any(|joint| joint == name);
            let spelling = name.value.clone() + if is_named_after_joint { ".action" } else { "" };
            let action = graph.action(state.len() + index);
            builder.declare(&name.with(controls.push_mut(spelling).clone()), action, action)?;
            let actuator = actuators.push_mut(builder.actuator(name, range.as_ref(), values.as_ref())?);
            if matches!(tree.drives[index], Drive::Servo { limb, .. } if tree.limbs[limb].kind == JointKind::Hinge)
            {
                builder.suspect_degrees(name, "the servo", actuator.extremes());
            }
        }
        let mut start_limits = vec![None; state.len()];
        for (coordinate, [low, high]) in tree.limits() {
            start_limits[coordinate] = Some([low, high]);
            builder.starts[coordinate] = graph.constant(0f32.clamp(low, high));
        }
        let mut reaches = vec![f32::INFINITY; state.len()];
        for (coordinate, limit) in tree.rate_limits() {
            reaches[coordinates.len() + coordinate] = limit;
        }
        let state: Vec<String> = state.into_iter().map(|name| name.value).collect();
        let signature = Signature::new(&state)
            .with_angles(tree.limbs.iter().filter_map(Limb::angle_coordinate).map(|angle| &state[angle]))
            .with_controls(controls.iter().chain(builder.drawn.iter().map(|drawn| &drawn.name)))
            .with_time_step(time_step);
        signature.validate()?;
        Ok(PlantOutline {
            units: vec![1.0; state.len()],
            action_rows: (state.len()..state.len() + actuators.len()).collect(),
            signature,
            state,
            start_limits,
            actuators,
            also_observed: Vec::new(),
            reaches,
        })
    }

    fn describe(&self, loads: &Loads<'g>, scenery: Scenery) -> Checked<Arc<Described>> {
        let mut numbers = Vec::new();
        let tree = self.tree.map(|value| {
            numbers.iter().position(|&known| known == value).unwrap_or_else(|| {
                numbers.push(value);
                numbers.len() - 1
            })
        });
        let rows = self.builder.starts.len();
        let state_and_time: Vec<usize> = (0..2 * tree.coordinates()).chain([rows - 1]).collect();
        Ok(Arc::new(Described {
            tree,
            numbers: Program::of(&numbers),
            loads: Program::of(&[&loads.forces[..], &loads.dampings].concat()).given_rows(&state_and_time),
            has_written_forces: !self.file.forces.is_empty(),
            scenery,
            mujoco: self.file.mujoco.as_ref().map(|file| scenery::mujoco(self.builder, file)).transpose()?,
            rows,
        }))
    }

    /// Those of a block of starts that includes the extremes of the parameters.
    fn trial_trees(&self, described: &Described, rows: &[Lanes]) -> Checked<Vec<Tree>> {
        let mut registers = Vec::new();
        let numbers = described.numbers.run(rows, &[], &mut registers);
        let trial = |lane: usize| {
            let tree = described.tree.map(|output| numbers.get(output).0[lane]);
            self.check_inertia(&tree, &rows.iter().map(|row| row.0[lane]).collect::<Vec<_>>()).map(|()| tree)
        };
        (0..LANES).map(trial).collect()
    }

    /// A joint that can move while no mass does would have no finite acceleration.
    fn check_inertia(&self, tree: &Tree, state: &[f32]) -> Checked<()> {
        let masses = tree.mass_matrix(state).cast::<f64>();
        self.coordinates.iter().enumerate().try_for_each(|(last, name)| {
            let factors = masses.view((0, 0), (last + 1, last + 1)).into_owned().cholesky();
            let own = factors.map_or(0.0, |factors| factors.l_dirty()[(last, last)].powi(2));
            name.ensure(
                own > f64::from(MIN_OWN_INERTIA) * masses[(last, last)],
                format!(
                    "`{}` can move while no mass does, so a body needs a `mass` with a `length` or an `inertia`, or the \
                     joint an `armature`",
                    name.value
                ),
            )
        })
    }
}
