//! Shapes, scenery and rays as a scene file spells them. `docs/contacts.md` explains each field.

use serde::{Deserialize, Serialize};

use super::located::Located;
use super::{Amount, Direction, Name, Place};

pub(crate) type Corners = Located<Vec<(f32, f32)>>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename = "Shape", deny_unknown_fields)]
pub(crate) struct ShapeFile {
    /// Two radii, and two sides.
    pub ball: Option<Amount>,
    pub capsule: Option<Amount>,
    #[serde(rename = "box")]
    pub sides: Option<(Amount, Amount)>,
    pub at: Option<Located<Place>>,
    pub direction: Option<Located<Direction>>,
    pub from: Option<Located<Place>>,
    pub to: Option<Located<Place>>,
    pub density: Option<Amount>,
    pub friction: Option<Amount>,
    pub bounce: Option<Amount>,
    pub solid: Option<bool>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename = "Ground", deny_unknown_fields)]
pub(crate) enum GroundFile {
    Plane(Amount),
    Line(Corners),
    Heights { from: Amount, spacing: Amount, count: Located<usize>, height: Amount },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename = "Wall", deny_unknown_fields)]
pub(crate) enum WallFile {
    Line(Corners),
    Curve { segments: Located<usize>, x: Amount, y: Amount },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename = "Ray", deny_unknown_fields)]
pub(crate) struct RayFile {
    pub name: Name,
    pub on: Name,
    pub at: Option<Located<Place>>,
    pub direction: Option<Located<Direction>>,
    pub range: Amount,
    pub turns: Option<bool>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename = "Mujoco", deny_unknown_fields)]
pub(crate) struct MujocoFile {
    pub share: Amount,
    pub solimp: Option<Located<(f32, f32, f32)>>,
    pub solimplimit: Option<Located<(f32, f32, f32)>>,
    pub timeconst: Option<Amount>,
    pub margin: Option<Amount>,
    pub timestep: Option<Amount>,
    pub euler: Option<bool>,
}
