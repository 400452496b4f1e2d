use std::f32::consts::PI;

use bevy::prelude::*;
use bevy_rapier2d::prelude::*;
use serde::{Deserialize, Serialize};

use super::{Worlds, rod};
use crate::Random;
use crate::prelude::*;

/// A pole hinged on a cart that is pushed left or right.
#[derive(Component, Reflect, Clone, Copy, Debug, Default, PartialEq)]
#[reflect(Component, Default)]
#[non_exhaustive]
pub struct CartPole {
    /// The cart's position in metres.
    pub x: f32,
    /// The pole's lean towards +x in radians, which is against Bevy's sense of rotation.
    pub theta: f32,
    /// The cart's velocity.
    pub x_dot: f32,
    /// The pole's angular velocity.
    pub theta_dot: f32,
    /// 0 pushes left, and 1 pushes right.
    pub action: u8,
}

impl Dynamics for CartPole {
    fn signature(&self) -> Signature {
        Signature::new(["x", "theta", "x_dot", "theta_dot"]).with_actions(2)
    }

    #[inline]
    fn state(&self) -> impl AsRef<[f32]> {
        [self.x, self.theta, self.x_dot, self.theta_dot]
    }

    #[inline]
    fn set_state(&mut self, state: &[f32]) {
        if let &[x, theta, x_dot, theta_dot] = state {
            (self.x, self.theta, self.x_dot, self.theta_dot) = (x, theta, x_dot, theta_dot);
        }
    }

    #[inline]
    fn action(&self) -> usize {
        self.action.into()
    }
}

impl Jointed for CartPole {
    #[inline]
    fn coordinates(&self) -> impl AsRef<[f32]> {
        [self.x, -self.theta, self.x_dot, -self.theta_dot]
    }

    fn set_coordinates(&mut self, coordinates: &[f32]) {
        self.set_state(coordinates);
        (self.theta, self.theta_dot) = (-self.theta, -self.theta_dot);
    }
}

/// The cart-pole's constants and rules. The defaults are those of Gymnasium's CartPole-v1.
#[derive(Resource, Reflect, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct CartPoleTask {
    /// In m/s².
    pub gravity: f32,
    /// In kilograms.
    pub cart_mass: f32,
    /// In kilograms.
    pub pole_mass: f32,
    /// From the hinge to the tip, in metres.
    pub pole_length: f32,
    /// The push on the cart, in newtons.
    pub force: f32,
    /// An episode terminates once the cart is farther than this from the middle, in metres.
    pub track_limit: f32,
    /// An episode terminates once the pole leans more than this, in degrees. Above 180 it never does.
    pub fall_degrees: f32,
    /// An episode is truncated after this many steps.
    pub time_limit: u32,
    /// Each state variable starts evenly within plus or minus this.
    pub start_spread: (f32, f32, f32, f32),
    /// The lean about which the pole starts, in degrees. At 180 it hangs down.
    #[serde(skip_serializing_if = "is_zero")]
    pub start_degrees: f32,
    /// A step earns 1 while the pole leans at most this, in degrees, and otherwise 0. `None` is any lean.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reward_degrees: Option<f32>,
}

fn is_zero(value: &f32) -> bool {
    *value == 0.0
}

impl Default for CartPoleTask {
    fn default() -> Self {
        Self {
            gravity: 9.8,
            cart_mass: 1.0,
            pole_mass: 0.1,
            pole_length: 1.0,
            force: 10.0,
            track_limit: 2.4,
            fall_degrees: 12.0,
            time_limit: 500,
            start_spread: (0.05, 0.05, 0.05, 0.05),
            start_degrees: 0.0,
            reward_degrees: None,
        }
    }
}

impl Environment for CartPoleTask {
    type Dynamics = CartPole;

    fn spaces(&self) -> Spaces {
        Spaces::observing(CartPole::default().signature().state()).with_numbered_actions(2)
    }

    fn time_limit(&self) -> u32 {
        self.time_limit
    }

    #[inline]
    fn act(&self, cart: &mut CartPole, actions: &[f32]) {
        cart.action = u8::from(actions.first().is_some_and(|&action| action > 0.0));
    }

    #[inline]
    fn judge(&self, cart: &CartPole) -> Outcome {
        let within =
            (cart.x.abs() <= self.track_limit) & (cart.theta.abs() <= self.fall_degrees.to_radians());
        let is_off = cart.theta.abs() > self.reward_degrees.map_or(f32::INFINITY, f32::to_radians);
        Outcome::new(f32::from(!is_off), !within)
    }

    #[inline]
    fn reset(&self, cart: &mut CartPole, random: &mut Random) {
        cart.set_state(&<[f32; 4]>::from(self.start_spread).map(|spread| random.between(-spread, spread)));
        cart.theta += self.start_degrees.to_radians();
        if cart.theta.abs() > PI {
            cart.theta = Rot2::radians(cart.theta).as_radians();
        }
    }

    fn max_reward(&self) -> Option<f32> {
        Some(1.0)
    }

    /// Most for a pole that is up and still, over the middle of the track; and always worth going on for.
    #[inline]
    fn hint(&self, cart: &CartPole) -> f32 {
        let lean = cart.theta.abs() * PI.recip();
        let height = 1.0 - lean * lean * (3.0 - 2.0 * lean);
        let (place, speed) = (cart.x * self.track_limit.recip(), cart.x_dot * cart.x_dot);
        let centred = 1.0 - 0.5 * place * place - 0.01 * if speed < 25.0 { speed } else { 25.0 };
        // As a share of the pole's own pace.
        let spin = cart.theta_dot * cart.theta_dot * (self.pole_length / (1.5 * self.gravity.max(1.0)));
        0.25 + height * centred * (0.5 + 0.5 / (1.0 + spin * height))
    }
}

/// Steps [`CartPole`] entities on Rapier, which must use metres.
pub struct CartPolePlugin {
    task: CartPoleTask,
    seed: u64,
}

impl CartPolePlugin {
    /// `seed` decides the starting states.
    pub fn new(task: CartPoleTask, seed: u64) -> Self {
        Self { task, seed }
    }
}

impl Plugin for CartPolePlugin {
    fn build(&self, app: &mut App) {
        let schedule = KoopmanPlugin::schedule(app);
        app.add_rapier_surrogate::<CartPole>()
            .add_environment(self.task.clone(), self.seed)
            .register_type::<CartPole>()
            .add_systems(schedule, (push_carts, spawn_bodies).chain().in_set(KoopmanSystems::Apply));
    }
}

impl CartPoleTask {
    fn push(&self, cart: &CartPole) -> ExternalForce {
        ExternalForce {
            force: Vec2::X * if cart.action == 0 { -self.force } else { self.force },
            torque: 0.0,
        }
    }
}

fn push_carts(
    task: Res<CartPoleTask>,
    carts: Query<(&CartPole, &Bodies), OnPhysics>,
    mut forces: Query<&mut ExternalForce>,
) {
    for (cart, bodies) in &carts {
        if let Some(mut force) = bodies.first().and_then(|&body| forces.get_mut(body).ok()) {
            force.set_if_neq(task.push(cart));
        }
    }
}

fn spawn_bodies(
    mut commands: Commands,
    task: Res<CartPoleTask>,
    bare: Query<(Entity, &CartPole), (Without<Bodies>, OnPhysics)>,
    worlds: Worlds,
) {
    for (entity, state) in &bare {
        let Some(placement) = worlds.placement(entity, task.gravity) else { continue };
        let on_rail = LockedAxes::TRANSLATION_LOCKED_Y | LockedAxes::ROTATION_LOCKED;
        let cart =
            commands.spawn((placement.clone(), rod(task.cart_mass, 1.0), on_rail, task.push(state))).id();
        let hinge = RevoluteJointBuilder::new().local_anchor2(Vec2::NEG_Y * task.pole_length / 2.0);
        let pole = (placement, rod(task.pole_mass, task.pole_length), ImpulseJoint::new(cart, hinge));
        let pole = commands.spawn(pole).id();
        commands.entity(entity).insert(Bodies::new([cart, pole]));
    }
}
