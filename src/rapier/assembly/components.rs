//! What a game puts on an assembly.

use std::marker::PhantomData;

use bevy::prelude::*;

use crate::props::WhileSwapped;
use crate::surrogate::Dynamics;
use crate::trajectory::Signature;

/// The dynamic bodies of one assembly. Goes on the entity that has the [`Jointed`] component.
///
/// Their impulse joints are found by themselves, and may hold on to fixed bodies that are not
/// listed. Give instances of a kind their bodies in the same order.
#[derive(Component, Reflect, Clone, Debug)]
#[component(immutable)]
#[reflect(Component)]
#[require(WhileSwapped)]
pub struct Bodies(#[entities] Vec<Entity>);

impl Bodies {
    /// An assembly of these bodies.
    pub fn new(bodies: impl IntoIterator<Item = Entity>) -> Self {
        Self(bodies.into_iter().collect())
    }
}

impl std::ops::Deref for Bodies {
    type Target = [Entity];

    fn deref(&self) -> &[Entity] {
        &self.0
    }
}

/// A [`Dynamics`] component whose state is that of its [`Bodies`].
///
/// The adapter speaks in *coordinates*: each body's free `x`, `y` and `angle`, from the anchor
/// outwards, and then the rates of those. Positions are in metres along the joint's axes. Angles are
/// each body's own rotation in the world, anticlockwise. By default the state is just that.
///
/// Setting the state moves the bodies, so that is also how to reset an assembly.
pub trait Jointed: Dynamics {
    /// The state as coordinates.
    fn coordinates(&self) -> impl AsRef<[f32]> {
        self.state()
    }

    /// Takes the state from the bodies.
    fn set_coordinates(&mut self, coordinates: &[f32]) {
        self.set_state(coordinates);
    }

    /// Learns the coordinates' names, once the joints have been looked at.
    fn name_coordinates(&mut self, _names: Signature) {}
}

/// A ready-made [`Jointed`] component, so that an assembly needs no state code.
///
/// `Kind` is any type of yours. Assemblies of one kind share their data and their model.
#[derive(Component, Reflect)]
#[reflect(Component)]
pub struct Assembly<Kind: TypePath + Send + Sync> {
    state: Vec<f32>,
    controls: Vec<f32>,
    action: usize,
    #[reflect(ignore)]
    signature: Signature,
    /// Whether the state has been read from bodies, and not only set by the game.
    #[reflect(ignore, clone)]
    has_had_bodies: bool,
    #[reflect(ignore, clone)]
    kind: PhantomData<Kind>,
}

impl<Kind: TypePath + Send + Sync> Default for Assembly<Kind> {
    fn default() -> Self {
        Self {
            state: Vec::new(),
            controls: Vec::new(),
            action: 0,
            signature: Signature::default(),
            has_had_bodies: false,
            kind: PhantomData,
        }
    }
}

impl<Kind: TypePath + Send + Sync> Clone for Assembly<Kind> {
    fn clone(&self) -> Self {
        Self {
            state: self.state.clone(),
            controls: self.controls.clone(),
            signature: self.signature.clone(),
            ..*self
        }
    }
}

impl<Kind: TypePath + Send + Sync> Assembly<Kind> {
    /// An assembly driven by continuous controls, such as a motor's torque or the wind.
    ///
    /// Set them in [`Decide`](crate::surrogate::KoopmanSystems::Decide), and turn them into forces
    /// in [`Apply`](crate::surrogate::KoopmanSystems::Apply).
    pub fn with_controls(names: impl IntoIterator<Item: Into<String>>) -> Self {
        let signature = Signature::default().with_controls(names);
        Self { controls: vec![0.0; signature.controls().len()], signature, ..Self::default() }
    }

    /// An assembly driven by one of `count` actions.
    pub fn with_actions(count: usize) -> Self {
        Self { signature: Signature::default().with_actions(count), ..Self::default() }
    }

    /// The controls of the coming step, to be set.
    pub fn controls_mut(&mut self) -> &mut [f32] {
        &mut self.controls
    }

    /// Sets the action of the coming step.
    pub fn set_action(&mut self, action: usize) {
        self.action = action;
    }
}

impl<Kind: TypePath + Send + Sync> Dynamics for Assembly<Kind> {
    fn signature(&self) -> Signature {
        self.signature.clone()
    }

    fn state(&self) -> impl AsRef<[f32]> {
        // A state that is set before the joints are known waits for them.
        if self.signature.state().is_empty() { &[] } else { self.state.as_slice() }
    }

    fn set_state(&mut self, state: &[f32]) {
        state.clone_into(&mut self.state);
    }

    fn action(&self) -> usize {
        self.action
    }

    fn controls(&self) -> impl AsRef<[f32]> {
        &self.controls
    }
}

impl<Kind: TypePath + Send + Sync> Jointed for Assembly<Kind> {
    fn set_coordinates(&mut self, coordinates: &[f32]) {
        self.has_had_bodies = true;
        self.set_state(coordinates);
    }

    fn name_coordinates(&mut self, mut names: Signature) {
        names.input = std::mem::take(&mut self.signature.input);
        self.signature = names;
        if std::mem::take(&mut self.has_had_bodies) {
            // It was the state of other bodies.
            self.state.clear();
        }
    }
}
