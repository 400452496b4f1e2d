use bevy::ecs::component::Mutable;
use bevy::prelude::*;

use crate::trajectory::Signature;

/// A component that holds the state of a system, and the input that will be applied to it.
///
/// Each type that implements this is a *kind*: its entities share recorded data and a learned
/// model. An entity has at most one.
///
/// ```
/// # use bevy::prelude::*;
/// # use bevy_koopman::prelude::*;
/// #[derive(Component)]
/// struct Spring { x: f32, v: f32, push: f32 }
///
/// impl Dynamics for Spring {
///     fn signature(&self) -> Signature {
///         Signature::new(["x", "v"]).with_controls(["push"])
///     }
///     fn state(&self) -> impl AsRef<[f32]> { [self.x, self.v] }
///     fn set_state(&mut self, state: &[f32]) { (self.x, self.v) = (state[0], state[1]); }
///     fn controls(&self) -> impl AsRef<[f32]> { [self.push] }
/// }
/// ```
pub trait Dynamics: Component<Mutability = Mutable> {
    /// Names the state variables and the input.
    fn signature(&self) -> Signature;

    /// The state, in the signature's order. With the input, it must decide the next state.
    ///
    /// An array is fastest. An empty state means that the entity is not ready yet.
    fn state(&self) -> impl AsRef<[f32]>;

    /// Takes the next state from the surrogate. Angles arrive between −π and π.
    fn set_state(&mut self, state: &[f32]);

    /// The action to apply, if the signature has actions.
    fn action(&self) -> usize {
        0
    }

    /// The controls to apply, if the signature has controls.
    fn controls(&self) -> impl AsRef<[f32]> {
        []
    }
}

/// An entity's state and input in f64, as recordings and models take them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sample {
    pub state: Vec<f64>,
    /// The controls, or the action's index if there are none.
    pub input: Vec<f64>,
}

impl Sample {
    pub fn read(&mut self, system: &impl Dynamics) {
        self.state.clear();
        self.state.extend(system.state().as_ref().iter().map(|&value| f64::from(value)));
        self.input.clear();
        self.input.extend(system.controls().as_ref().iter().map(|&value| f64::from(value)));
        if self.input.is_empty() {
            self.input.push(system.action() as f64);
        }
    }
}

/// The system's signature with the clock's time step, or what is wrong with it.
pub(super) fn checked_signature(system: &impl Dynamics, time_step: f64) -> crate::Result<Signature> {
    let mut signature = system.signature();
    signature.time_step = signature.time_step.or((time_step > 0.0).then_some(time_step));
    signature.validate()?;
    let named = (signature.state().len(), signature.controls().len());
    let given = (system.state().as_ref().len(), system.controls().as_ref().len());
    crate::base::ensure!(
        named == given,
        "the signature names {} state variables and {} controls, and the component gives {} and {}",
        named.0,
        named.1,
        given.0,
        given.1
    );
    Ok(signature)
}
