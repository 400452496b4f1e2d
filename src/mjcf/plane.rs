//! Finds the plane in which a model moves, and where everything lies when every joint is at zero.

use mjcf_rs::body::JointType;
use mjcf_rs::glam::{DQuat, DVec2, DVec3};
use mjcf_rs::{Model, Pose};

use super::text::refusal;
use crate::base::{Error, Result, ensure};

/// Directions that differ by less than this many radians are the same, since files give few digits.
pub(super) const ALIGNED: f64 = 1e-3;

pub(super) struct Flat<'m> {
    pub model: &'m Model,
    right: DVec3,
    pub up: DVec3,
    /// Towards the viewer.
    pub normal: DVec3,
    /// Downwards.
    pub gravity: f64,
    /// Each body's in the world.
    pub poses: Vec<Pose>,
    /// For each body's joints in turn: a point on its axis, and that axis.
    pub joints: Vec<Vec<[DVec3; 2]>>,
}

impl<'m> Flat<'m> {
    pub fn of(model: &'m Model) -> Result<Self> {
        let (poses, joints) = at_zero(model);
        let all = || model.bodies.iter().flat_map(|entry| &entry.body.joints).zip(joints.iter().flatten());
        ensure!(all().next().is_some(), "the model has no joint, so nothing in it can move");
        let strays = |normal: DVec3| {
            all().find(move |(joint, [_, axis])| match joint.type_ {
                JointType::Hinge => axis.cross(normal).length() > ALIGNED,
                JointType::Slide => axis.dot(normal).abs() > ALIGNED,
                JointType::Ball | JointType::Free => true,
            })
        };
        let hinge = all().find(|(joint, _)| joint.type_ == JointType::Hinge).map(|(_, [_, axis])| *axis);
        let normal =
            hinge.or([DVec3::Y, DVec3::Z, DVec3::X].into_iter().find(|&normal| strays(normal).is_none()));
        let normal = normal.unwrap_or(DVec3::Y);
        if let Some((joint, _)) = strays(normal) {
            let name = joint.name.as_deref().unwrap_or_default();
            return Err(Error::Invalid(format!(
                "the model is not planar: the joint {name:?} leaves the plane"
            )));
        }
        let up = DVec3::Z.reject_from(normal).try_normalize().filter(|up| up.z > ALIGNED).unwrap_or(DVec3::Y);
        let right = up.cross(normal);
        let right = right * if right.x.abs() > ALIGNED { right.x } else { right.y }.signum();
        let gravity = DVec3::from(model.option.gravity);
        if gravity.dot(right).abs() > ALIGNED * gravity.length() {
            return Err(refusal("gravity that pulls sideways"));
        }
        Ok(Self { model, right, up, normal: right.cross(up), gravity: -gravity.dot(up), poses, joints })
    }

    pub fn project(&self, vector: DVec3) -> DVec2 {
        DVec2::new(vector.dot(self.right), vector.dot(self.up))
    }

    /// A body, and then each one that carries it but for the world.
    pub fn lineage(&self, body: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(body), |&body| self.model.bodies[body].parent).filter(|&body| body > 0)
    }

    /// The body that it moves as one with, which is 0 for the world.
    pub fn mover(&self, body: usize) -> usize {
        self.lineage(body).find(|&body| !self.joints[body].is_empty()).unwrap_or(0)
    }

    /// Where a body's last joint is in the scene, and the way that the body points there.
    pub fn base(&self, body: usize) -> [DVec2; 2] {
        match self.joints[body].len().checked_sub(1) {
            Some(last) => self.joint_frame(body, last),
            None => [self.project(self.poses[body].translation), DVec2::X],
        }
    }

    /// A slider has no place, so it is put where the next hinge is.
    pub fn joint_frame(&self, body: usize, joint: usize) -> [DVec2; 2] {
        let joints = self.model.bodies[body].body.joints.iter().zip(&self.joints[body]);
        let hinge = joints.clone().skip(joint).find(|(own, _)| own.type_ == JointType::Hinge);
        let place = hinge.map_or(self.poses[body].translation, |(_, [anchor, _])| *anchor);
        [
            self.project(place),
            self.project(self.joints[body][joint][1])
                .try_normalize()
                .filter(|_| self.model.bodies[body].body.joints[joint].type_ == JointType::Slide)
                .unwrap_or(DVec2::X),
        ]
    }

    /// A point as a body of the scene gives it: along, and to the left.
    pub fn on_body(&self, body: usize, point: DVec3) -> DVec2 {
        seen_from(self.base(body), self.project(point))
    }
}

pub(super) fn seen_from([base, heading]: [DVec2; 2], point: DVec2) -> DVec2 {
    DVec2::new(heading.dot(point - base), heading.perp_dot(point - base))
}

/// A file draws each joint at its `ref`.
fn at_zero(model: &Model) -> (Vec<Pose>, Vec<Vec<[DVec3; 2]>>) {
    let (mut poses, mut joints) = (Vec::<Pose>::new(), Vec::new());
    for entry in &model.bodies {
        let mut pose = entry.parent.map_or(Pose::IDENTITY, |parent| poses[parent] * entry.body.pose);
        let mut own = Vec::new();
        for joint in &entry.body.joints {
            let anchor = pose.transform_point(joint.pos.into());
            let axis = (pose.rotation * DVec3::from(joint.axis)).normalize_or(DVec3::Z);
            own.push([anchor, axis]);
            let back = DQuat::from_axis_angle(axis, -joint.ref_);
            pose = match joint.type_ {
                JointType::Slide => Pose::from_translation(-joint.ref_ * axis),
                _ => Pose::from_parts(anchor - back * anchor, back),
            } * pose;
        }
        poses.push(pose);
        joints.push(own);
    }
    (poses, joints)
}
