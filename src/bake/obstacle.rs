//! Why a prop stays on its engine for good, in the user's terms.

use crate::base::limits;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Obstacle {
    #[error("it is not a dynamic rigid body; put Approximate on one of the bodies that move")]
    NotDynamic,
    #[error("the physics engine does not have all of its bodies yet")]
    NotInEngine,
    #[error("one of its bodies has no Transform")]
    NoTransform,
    #[error("one of its bodies is disabled")]
    Disabled,
    #[error(
        "no joint holds it to a fixed or kinematic body, so contacts decide its motion; what hangs from a character can be decorative"
    )]
    NoAnchor,
    #[cfg(feature = "rapier")]
    #[error("it has a multibody joint, which Rapier cannot safely take out; use an ImpulseJoint")]
    Multibody,
    #[error("one of its bodies is a child of another; give them a common parent, or none")]
    Nested,
    #[error("it has more than {} bodies", limits::PROP_BODIES)]
    TooManyBodies,
    #[error("one of its bodies has no mass that is finite and above zero; give it a collider or a mass")]
    Massless,
    #[error("one of its numbers is not finite: a pose, a speed, a mass, a damping or a force")]
    NotFinite,
    #[error("the engine's step is under 1 ms or over 100 ms")]
    OddStep,
    #[cfg(feature = "rapier")]
    #[error("its bodies are the `Bodies` of a `Jointed` component")]
    InRig,
    #[error("the distance given to Approximate::within must be above zero, and a number")]
    BadTolerance,
    #[error("the distance given to Approximate::within is finer than the engine's own rounding")]
    TooFine,
    #[cfg(feature = "rapier")]
    #[error(
        "its parent is scaled unevenly, so Rapier reshapes its colliders as they turn; scale x and y alike"
    )]
    Skewed,
    #[error(
        "a collision hook decides whether its own links touch; keep them apart by collision groups instead"
    )]
    Hooks,
    #[cfg(feature = "avian2d")]
    #[error("Avian mixes the angular JointDamping of all joints on static bodies; make its anchor kinematic")]
    SharedDamping,
    #[cfg(feature = "avian2d")]
    #[error(
        "the game has constraints of its own, which may act on it; add a JointGraphPlugin for each sort of them"
    )]
    UnknownConstraints,
    #[error("the game already has {} different builds of prop", limits::PROP_BUILDS)]
    TooManyBuilds,
    #[error("the game already has {} props of this build that differ", limits::PROP_VARIANTS)]
    TooManyVariants,
    #[error("props of this build differ too much to share {} models", limits::BAKES_PER_BUILD)]
    TooManyBakes,
    #[error("its bodies are pushed in too many different ways")]
    TooManyForces,
    #[error(
        "it does not come to rest within the distance; look for links that overlap or a negative damping, or allow a larger distance"
    )]
    Restless,
    #[error("its joints leave nothing free to move")]
    Rigid,
    #[error("no model follows even its gentle motion closely enough; allow a larger distance")]
    Inaccurate,
    #[error("no model keeps the size of its swing over minutes; add a little damping")]
    Drifts,
    #[cfg(feature = "avian2d")]
    #[error("it has {0}, which a model cannot stand in for")]
    Unsupported(&'static str),
    #[error("the decorative model swings {0:.1} times as far as the engine's prop; use Approximate::within")]
    Unlike(f32),
    /// What an earlier run found.
    #[error("{0}")]
    Stored(String),
    #[error("its bake failed: {0}")]
    Failed(String),
}

impl From<crate::Error> for Obstacle {
    fn from(error: crate::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

impl Obstacle {
    /// Whether the same prop might get a model for gentler motion.
    pub fn depends_on_influences(&self) -> bool {
        matches!(self, Self::Inaccurate | Self::Drifts | Self::Failed(_))
    }
}
