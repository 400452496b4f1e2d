//! A mechanism and a task as a scene file spells them. `docs/training.md` explains each field.

pub(crate) mod contacts;
pub(crate) mod located;

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use contacts::{GroundFile, MujocoFile, RayFile, ShapeFile, WallFile};
use located::{AsMap, Entries, Located, Quantity};

pub(super) type Name = Located<String>;
pub(super) type Amount = Located<Quantity>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename = "Mechanism", deny_unknown_fields)]
pub(crate) struct MechanismFile {
    pub gravity: Option<Amount>,
    pub bodies: Vec<BodyFile>,
    #[serde(default)]
    pub points: Vec<PointFile>,
    #[serde(default)]
    pub actuators: Vec<ActuatorFile>,
    #[serde(default)]
    pub forces: Vec<ForceFile>,
    pub ground: Option<GroundFile>,
    #[serde(default)]
    pub walls: Vec<WallFile>,
    #[serde(default)]
    pub rays: Vec<RayFile>,
    /// Pairs of bodies that can touch though they are joined, and pairs that cannot though they are not.
    #[serde(default)]
    pub touching: Vec<(Name, Name)>,
    #[serde(default)]
    pub apart: Vec<(Name, Name)>,
    pub mujoco: Option<MujocoFile>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename = "Body", deny_unknown_fields)]
pub(crate) struct BodyFile {
    pub name: Name,
    pub joint: Located<JointFile>,
    pub parent: Option<Name>,
    pub at: Option<Located<Place>>,
    pub direction: Option<Located<Direction>>,
    pub length: Option<Amount>,
    pub mass: Option<Amount>,
    #[serde(alias = "center")]
    pub centre: Option<Amount>,
    #[serde(alias = "center_left")]
    pub centre_left: Option<Amount>,
    pub inertia: Option<Amount>,
    pub linear_damping: Option<Amount>,
    pub angular_damping: Option<Amount>,
    pub drag: Option<DragFile>,
    pub stiffness: Option<Amount>,
    pub rest: Option<Amount>,
    pub damping: Option<Amount>,
    pub armature: Option<Amount>,
    pub friction: Option<Amount>,
    pub limits: Option<Amount>,
    pub rate_limit: Option<Amount>,
    pub clockwise: Option<Located<bool>>,
    #[serde(default)]
    pub shapes: Vec<ShapeFile>,
}

/// Each names its coordinates.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename = "Joint")]
pub(crate) enum JointFile {
    Hinge(String),
    Slider(String),
    Free(String, String, String),
    Weld,
}

/// A place on a body, or in the world.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Place {
    Base,
    #[serde(alias = "Center")]
    Centre,
    Tip,
    /// From the base: along the body, and to the left of it. In the world, x and y.
    Point(Quantity, Quantity),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Direction {
    Right,
    Up,
    Left,
    Down,
    /// Anticlockwise from the right.
    Degrees(f32),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename = "Drag", deny_unknown_fields)]
pub(crate) struct DragFile {
    pub along: Option<Amount>,
    pub across: Option<Amount>,
    pub turning: Option<Amount>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename = "Point", deny_unknown_fields)]
pub(crate) struct PointFile {
    pub name: Name,
    pub on: Name,
    pub at: Located<Place>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename = "Actuator", deny_unknown_fields)]
pub(crate) struct ActuatorFile {
    pub name: Name,
    pub drives: Option<Name>,
    pub gear: Option<Amount>,
    pub servo: Option<Name>,
    pub stiffness: Option<Amount>,
    pub damping: Option<Amount>,
    pub most_force: Option<Amount>,
    pub thrusts: Option<Name>,
    pub at: Option<Located<Place>>,
    pub direction: Option<Located<Direction>>,
    pub range: Option<Amount>,
    pub values: Option<Located<Vec<Quantity>>>,
}

/// A force that is an expression: along a coordinate, or on a body.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename = "Force", deny_unknown_fields)]
pub(crate) struct ForceFile {
    pub drives: Option<Name>,
    pub by: Option<Amount>,
    pub on: Option<Name>,
    pub at: Option<Located<Place>>,
    pub x: Option<Amount>,
    pub y: Option<Amount>,
    pub along: Option<Amount>,
    pub left: Option<Amount>,
    pub torque: Option<Amount>,
}

/// A model from `koopman fit`, in a mechanism's place.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename = "Fitted", deny_unknown_fields)]
pub(crate) struct FittedFile {
    pub model: Located<PathBuf>,
    #[serde(default)]
    pub actuators: Vec<InputFile>,
    pub margin: Option<Located<f64>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename = "Actuator", deny_unknown_fields)]
pub(crate) struct InputFile {
    pub name: Name,
    pub range: Option<Amount>,
    pub values: Option<Located<Vec<Quantity>>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename = "Task", deny_unknown_fields)]
pub(crate) struct TaskFile {
    #[serde(default, with = "AsMap")]
    pub goals: Entries,
    #[serde(default, with = "AsMap")]
    pub start: Entries,
    #[serde(default, with = "AsMap")]
    pub define: Entries,
    pub observe: Option<Vec<Name>>,
    pub reward: Amount,
    pub hint: Option<Amount>,
    pub end: Option<Amount>,
    pub success: Option<Amount>,
    pub time_limit: Located<u32>,
    pub pass_mark: Option<Located<f64>>,
    pub pass_rate: Option<Located<f64>>,
}
