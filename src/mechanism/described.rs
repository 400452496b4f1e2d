//! All that a scene says of its physics, which Rapier and the equations both step.

use super::scenery::Scenery;
use super::tree::Tree;
use crate::expression::Program;

/// Rapier's law undoes an overlap as a spring of this frequency in Hz and this damping ratio would, at up to this speed.
pub(crate) const CONTACT_SPRING: [f32; 2] = [60.0, 10.0];
pub(crate) const FASTEST_PUSH_OUT: f32 = 3.0;

#[derive(Debug)]
pub(crate) struct Described {
    /// Each number is an output of `numbers`, which reads an environment's rows.
    pub tree: Tree<usize>,
    pub numbers: Program,
    /// Gives the force along each coordinate, and then each one's damping. Beside the rows, it is given a state and then
    /// the time.
    pub loads: Program,
    /// Whether some of those are the scene's own expressions.
    pub has_written_forces: bool,
    pub scenery: Scenery,
    pub mujoco: Option<Mujoco>,
    /// How many rows an environment has. The last is the time.
    pub rows: usize,
}

/// MuJoCo's soft contacts and limits, as its manual's chapter on computation gives them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Mujoco {
    /// Of the environments. The others have Rapier's law.
    pub share: f32,
    /// The impedance at a touch, that in the deep, and the depth between them: of contacts, and of limits.
    pub solimp: [f32; 3],
    pub solimplimit: [f32; 3],
    pub timeconst: f32,
    /// The gap at which a contact begins.
    pub margin: f32,
    /// MuJoCo's step, or 0 for the scene's own. Its soft contacts are another law at another step.
    pub timestep: f32,
    /// Whether those environments also take Euler's steps, with their error.
    pub is_euler: bool,
}
