//! Avian's four joints as a blueprint's, and back.

use avian2d::dynamics::joints::EntityConstraint;
use avian2d::dynamics::rigid_body::RigidBodyQueryReadOnly;
use avian2d::dynamics::solver::xpbd::XpbdConstraint;
use avian2d::dynamics::solver::xpbd::joints::*;
use avian2d::prelude::*;
use bevy::prelude::*;

use super::convert::rotation_of;
use crate::mechanism::blueprint::{Axis, Holder, Joint, JointEnd, Motor};
use crate::mechanism::layout::{ANGLE, AXES, X, Y};
use crate::mechanism::linkage::Spring;
use crate::mechanism::plane::{Pose, Turn};

/// What Avian solves a joint from. Without it, the joint stays where queries find it, and costs nothing.
pub(super) type SolverData =
    (RevoluteJointSolverData, PrismaticJointSolverData, DistanceJointSolverData, FixedJointSolverData);

#[derive(Clone, Debug, PartialEq)]
pub(super) enum AnyJoint {
    Revolute(RevoluteJoint),
    Prismatic(PrismaticJoint),
    Distance(DistanceJoint),
    Fixed(FixedJoint),
}

/// Its number is part of a blueprint.
#[derive(Clone, Copy)]
enum JointKind {
    Revolute,
    Prismatic,
    Distance,
    Fixed,
}

#[derive(Clone, Copy, Default)]
struct Compliance {
    position: f32,
    angle: f32,
    limits: f32,
}

struct JointSettings {
    axes: [Axis; 3],
    kind: JointKind,
    compliance: Compliance,
    motor_model: Option<MotorModel>,
}

/// What a blueprint's `softness` holds for Avian.
struct Softness {
    kind: JointKind,
    compliance: Compliance,
    damping: JointDamping,
    /// Whether the motor's two numbers are a frequency and a damping ratio.
    is_spring: bool,
}

impl Softness {
    fn numbers(&self) -> Vec<f32> {
        let Compliance { position, angle, limits } = self.compliance;
        let JointDamping { linear, angular } = self.damping;
        vec![(self.kind as u8).into(), position, angle, limits, linear, angular, self.is_spring.into()]
    }

    fn of(numbers: &[f32]) -> Option<Self> {
        let &[kind, position, angle, limits, linear, angular, is_spring] = numbers else { return None };
        let damping = JointDamping { linear, angular };
        let kinds = [JointKind::Revolute, JointKind::Prismatic, JointKind::Distance, JointKind::Fixed];
        Some(Self {
            kind: kinds.into_iter().find(|&known| known as u8 == kind as u8)?,
            compliance: Compliance { position, angle, limits },
            damping,
            is_spring: is_spring != 0.0,
        })
    }
}

/// `None` until Avian has turned a frame in the world into one on its body.
fn pose_of(frame: JointFrame, axis: Vec2) -> Option<Pose> {
    let (JointAnchor::Local(position), JointBasis::Local(basis)) = (frame.anchor, frame.basis) else {
        return None;
    };
    Some(Pose {
        position,
        turn: Turn::towards(Vec2::new(basis.cos, basis.sin).rotate(axis).normalize_or(Vec2::X)),
    })
}

fn motor_of(model: MotorModel, position: f32, velocity: f32, most_force: f32) -> Motor {
    let (stiffness, damping, by_force) = match model {
        MotorModel::SpringDamper { frequency, damping_ratio } => (frequency, damping_ratio, false),
        MotorModel::ForceBased { stiffness, damping } => (stiffness, damping, true),
        MotorModel::AccelerationBased { stiffness, damping } => (stiffness, damping, false),
    };
    Motor { position, velocity, stiffness, damping, most_force, by_force }
}

fn model_of(Motor { stiffness, damping, by_force, .. }: Motor, is_spring: bool) -> MotorModel {
    match (is_spring, by_force) {
        (true, _) => MotorModel::SpringDamper { frequency: stiffness, damping_ratio: damping },
        (false, true) => MotorModel::ForceBased { stiffness, damping },
        (false, false) => MotorModel::AccelerationBased { stiffness, damping },
    }
}

impl AnyJoint {
    pub fn on(entity: EntityRef) -> Option<Self> {
        (entity.get().cloned().map(Self::Revolute))
            .or_else(|| entity.get().cloned().map(Self::Prismatic))
            .or_else(|| entity.get().cloned().map(Self::Distance))
            .or_else(|| entity.get().cloned().map(Self::Fixed))
    }

    pub fn bodies(&self) -> [Entity; 2] {
        match self {
            Self::Revolute(joint) => [joint.body1, joint.body2],
            Self::Prismatic(joint) => [joint.body1, joint.body2],
            Self::Distance(joint) => [joint.body1, joint.body2],
            Self::Fixed(joint) => [joint.body1, joint.body2],
        }
    }

    /// Gives an entity what Avian solves its joint from.
    pub fn restore_solver_data(entity: &mut EntityWorldMut) {
        match Self::on(entity.as_readonly()) {
            Some(Self::Revolute(_)) => entity.insert_if_new(RevoluteJointSolverData::default()),
            Some(Self::Prismatic(_)) => entity.insert_if_new(PrismaticJointSolverData::default()),
            Some(Self::Distance(_)) => entity.insert_if_new(DistanceJointSolverData::default()),
            Some(Self::Fixed(_)) => entity.insert_if_new(FixedJointSolverData::default()),
            None => entity,
        };
    }

    /// Avian goes on solving a joint to a disabled body from what it last prepared, so it must have that.
    pub fn prepare_solver_data(world: &mut World, joint: Entity) {
        prepare::<RevoluteJoint>(world, joint);
        prepare::<PrismaticJoint>(world, joint);
        prepare::<DistanceJoint>(world, joint);
        prepare::<FixedJoint>(world, joint);
    }

    /// A slider's frames are turned so that it slides along x.
    fn frames(&self) -> Option<[Pose; 2]> {
        let point = |anchor| JointFrame { anchor, ..default() };
        let (frames, axis) = match self {
            Self::Revolute(joint) => ([joint.frame1, joint.frame2], Vec2::X),
            Self::Prismatic(joint) => ([joint.frame1, joint.frame2], joint.slider_axis),
            Self::Distance(joint) => ([point(joint.anchor1), point(joint.anchor2)], Vec2::X),
            Self::Fixed(joint) => ([joint.frame1, joint.frame2], Vec2::X),
        };
        Some([pose_of(frames[0], axis)?, pose_of(frames[1], axis)?])
    }

    fn settings(&self) -> JointSettings {
        let held = |compliance: f32| Axis { locked: compliance == 0.0, ..default() };
        match self {
            Self::Revolute(joint) => {
                let AngularMotor { enabled, target_position, target_velocity, max_torque, motor_model } =
                    joint.motor;
                let motor =
                    enabled.then(|| motor_of(motor_model, target_position, target_velocity, max_torque));
                let angle = Axis {
                    locked: false,
                    limits: joint.angle_limit.map(|limit| [limit.min, limit.max]),
                    motor,
                };
                let compliance = Compliance {
                    position: joint.point_compliance,
                    angle: 0.0,
                    limits: joint.limit_compliance,
                };
                JointSettings {
                    axes: [held(compliance.position), held(compliance.position), angle],
                    kind: JointKind::Revolute,
                    compliance,
                    motor_model: enabled.then_some(motor_model),
                }
            }
            Self::Prismatic(joint) => {
                let LinearMotor { enabled, target_position, target_velocity, max_force, motor_model } =
                    joint.motor;
                let motor =
                    enabled.then(|| motor_of(motor_model, target_position, target_velocity, max_force));
                let along =
                    Axis { locked: false, limits: joint.limits.map(|limit| [limit.min, limit.max]), motor };
                let compliance = Compliance {
                    position: joint.align_compliance,
                    angle: joint.angle_compliance,
                    limits: joint.limit_compliance,
                };
                JointSettings {
                    axes: [along, held(compliance.position), held(compliance.angle)],
                    kind: JointKind::Prismatic,
                    compliance,
                    motor_model: enabled.then_some(motor_model),
                }
            }
            Self::Distance(joint) => {
                let along = Axis { limits: Some([joint.limits.min, joint.limits.max]), ..default() };
                JointSettings {
                    axes: [along, default(), default()],
                    kind: JointKind::Distance,
                    compliance: Compliance { position: joint.compliance, ..default() },
                    motor_model: None,
                }
            }
            Self::Fixed(joint) => {
                let compliance = Compliance {
                    position: joint.point_compliance,
                    angle: joint.angle_compliance,
                    limits: 0.0,
                };
                JointSettings {
                    axes: [held(compliance.position), held(compliance.position), held(compliance.angle)],
                    kind: JointKind::Fixed,
                    compliance,
                    motor_model: None,
                }
            }
        }
    }

    pub fn describe(&self, entity: EntityRef, holders: [Holder; 2], rank: usize) -> Option<Joint> {
        let JointSettings { axes, kind, compliance, motor_model } = self.settings();
        let frames = self.frames()?;
        let is_spring = matches!(motor_model, Some(MotorModel::SpringDamper { .. }));
        let softness =
            Softness { kind, compliance, damping: entity.get().copied().unwrap_or_default(), is_spring };
        Some(Joint {
            ends: [0, 1].map(|end| JointEnd { holder: holders[end], frame: frames[end] }),
            axes,
            by_distance: matches!(self, Self::Distance(_)),
            contacts: !entity.contains::<JointCollisionDisabled>(),
            softness: softness.numbers(),
            rank,
        })
    }
}

/// Avian's motors act once in each substep, and only some scale with its length.
fn spring_of(motor: Motor, is_spring: bool, substep: f32) -> Spring {
    let most_force = if motor.most_force > 0.0 { motor.most_force } else { f32::INFINITY };
    let [stiffness, damping] = match model_of(motor, is_spring) {
        MotorModel::SpringDamper { frequency, damping_ratio } => {
            let rate = std::f32::consts::TAU * frequency;
            let implicit = 1.0 + rate * substep * (2.0 * damping_ratio + rate * substep);
            [rate * rate / implicit, 2.0 * damping_ratio * rate / implicit]
        }
        MotorModel::ForceBased { stiffness, damping } => [stiffness / substep, damping / substep],
        MotorModel::AccelerationBased { stiffness, damping } => [stiffness, damping / substep],
    };
    Spring::of(Motor { stiffness, damping, most_force, ..motor })
}

pub(super) fn springs(joint: &Joint, substep: f32) -> [Spring; AXES] {
    let Some(Softness { kind, compliance, damping, is_spring }) = Softness::of(&joint.softness) else {
        return [Spring::NONE; AXES];
    };
    let mut springs =
        joint.axes.map(|axis| axis.motor.map_or(Spring::NONE, |motor| spring_of(motor, is_spring, substep)));
    let (soft_axes, limit_compliance): (&[usize], f32) = match kind {
        JointKind::Revolute => (&[X, Y], compliance.limits),
        JointKind::Prismatic => (&[Y, ANGLE], compliance.limits),
        JointKind::Distance => (&[], compliance.position),
        JointKind::Fixed => (&[X, Y, ANGLE], 0.0),
    };
    let moving_ends = joint.ends.iter().filter(|end| end.holder.body().is_some()).count() as f32;
    for (axis, spring) in springs.iter_mut().enumerate() {
        let give = if axis == ANGLE { compliance.angle } else { compliance.position };
        spring.stiffness += if soft_axes.contains(&axis) && give > 0.0 { give.recip() } else { 0.0 };
        spring.damping_per_mass += if axis == ANGLE { moving_ends * damping.angular } else { damping.linear };
        spring.limit_compliance = limit_compliance;
    }
    springs
}

fn prepare<C>(world: &mut World, entity: Entity) -> Option<()>
where
    C: Component + Clone + EntityConstraint<2> + XpbdConstraint<2, SolverData: Component + Default>,
{
    let mut joint = world.get::<C>(entity)?.clone();
    let mut data = C::SolverData::default();
    let [first, second] = joint
        .entities()
        .map(|body| world.get_entity(body).ok()?.get_components::<RigidBodyQueryReadOnly>().ok());
    joint.prepare([&first?, &second?], &mut data);
    world.entity_mut(entity).insert(data);
    Some(())
}

pub(super) fn spawn(world: &mut World, joint: &Joint, [body1, body2]: [Entity; 2]) -> Option<Entity> {
    let Softness { kind, compliance, damping, is_spring } = Softness::of(&joint.softness)?;
    let [frame1, frame2] = joint.ends.map(|JointEnd { frame, .. }| JointFrame {
        anchor: JointAnchor::Local(frame.position),
        basis: JointBasis::Local(rotation_of(frame.turn)),
    });
    let [along, _, angle] = joint.axes;
    let mut entity = world.spawn_empty();
    if !joint.contacts {
        entity.insert(JointCollisionDisabled);
    }
    if damping != JointDamping::default() {
        entity.insert(damping);
    }
    let limits = along.limits.map(|[min, max]| DistanceLimit { min, max });
    match kind {
        JointKind::Revolute => entity.insert(RevoluteJoint {
            frame1,
            frame2,
            point_compliance: compliance.position,
            limit_compliance: compliance.limits,
            ..hinge([body1, body2], angle, is_spring)
        }),
        JointKind::Prismatic => entity.insert(PrismaticJoint {
            frame1,
            frame2,
            limits,
            align_compliance: compliance.position,
            angle_compliance: compliance.angle,
            limit_compliance: compliance.limits,
            ..slider([body1, body2], along, is_spring)
        }),
        JointKind::Distance => entity.insert(DistanceJoint {
            body1,
            body2,
            anchor1: frame1.anchor,
            anchor2: frame2.anchor,
            limits: limits?,
            compliance: compliance.position,
        }),
        JointKind::Fixed => entity.insert(FixedJoint {
            body1,
            body2,
            frame1,
            frame2,
            point_compliance: compliance.position,
            angle_compliance: compliance.angle,
        }),
    };
    Some(entity.id())
}

fn hinge([body1, body2]: [Entity; 2], axis: Axis, is_spring: bool) -> RevoluteJoint {
    let mut hinge = RevoluteJoint::new(body1, body2);
    hinge.angle_limit = axis.limits.map(|[min, max]| AngleLimit { min, max });
    if let Some(motor) = axis.motor {
        let driven = AngularMotor::new(model_of(motor, is_spring)).with_max_torque(motor.most_force);
        hinge.motor = driven.with_target_position(motor.position).with_target_velocity(motor.velocity);
    }
    hinge
}

fn slider([body1, body2]: [Entity; 2], axis: Axis, is_spring: bool) -> PrismaticJoint {
    let mut slider = PrismaticJoint::new(body1, body2).with_slider_axis(Vec2::X);
    if let Some(motor) = axis.motor {
        let driven = LinearMotor::new(model_of(motor, is_spring)).with_max_force(motor.most_force);
        slider.motor = driven.with_target_position(motor.position).with_target_velocity(motor.velocity);
    }
    slider
}
