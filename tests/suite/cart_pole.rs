//! The built-in cart-pole on Rapier, and on each form of model.

use bevy::prelude::*;
use bevy_koopman::Random;
use bevy_koopman::envs::{CartPole, CartPolePlugin, CartPoleTask};
use bevy_koopman::koopman::{ClusteredStep, Hierarchy, Linkage, Model, Relift};
use bevy_koopman::prelude::*;
use bevy_rapier2d::prelude::*;

use crate::support::*;

pub fn cart_app() -> App {
    let mut app = rapier_app(1.0);
    app.add_plugins(CartPolePlugin::new(CartPoleTask::default(), 0)).start();
    app
}

pub fn asset(name: &str) -> Model {
    Model::load(project_file("assets").join(name)).unwrap()
}

pub fn cart(state: [f32; 4]) -> CartPole {
    let mut cart = CartPole::default();
    cart.set_state(&state);
    cart
}

/// Keeps the pole up and the cart near the middle.
fn balance(cart: &CartPole) -> u8 {
    u8::from(0.3 * cart.x + 8.0 * cart.theta + 0.7 * cart.x_dot + 1.5 * cart.theta_dot > 0.0)
}

/// One RK4 step of the equations of Barto, Sutton and Anderson, as Gymnasium has them.
fn equations(state: [f32; 4], force: f32) -> [f32; 4] {
    let rates = |state: Vec4| {
        let (sin, cos) = state.y.sin_cos();
        let push = (force + 0.05 * state.w * state.w * sin) / 1.1;
        let spin = (9.8 * sin - cos * push) / (0.5 * (4.0 / 3.0 - 0.1 * cos * cos / 1.1));
        Vec4::new(state.z, state.w, push - 0.05 * spin * cos / 1.1, spin)
    };
    let state = Vec4::from(state);
    let first = rates(state);
    let second = rates(state + first * STEP / 2.0);
    let third = rates(state + second * STEP / 2.0);
    (state + (first + 2.0 * second + 2.0 * third + rates(state + third * STEP)) * STEP / 6.0).into()
}

#[test]
fn rapier_follows_the_cart_pole_equations() {
    let (mut app, mut random) = (cart_app(), Random::new(1));
    let entity = app.world_mut().spawn(CartPole::default()).id();
    for _ in 0..200 {
        let (start, action) =
            ([2.0, 0.2, 1.5, 1.5].map(|reach| random.between(-reach, reach)), random.below(2));
        *app.edit(entity) = cart(start);
        app.edit::<CartPole>(entity).action = action as u8;
        app.tick(1);
        assert_close(&app.state_of::<CartPole>(entity), &equations(start, 20.0 * action as f32 - 10.0), 2e-3);
    }
}

#[test]
fn a_thousand_swaps_each_way_leave_no_jump() {
    let mut app = cart_app();
    let surrogate = app.model(&asset("cart_pole.model.ron"));
    let swapping = app.world_mut().spawn((cart([0.1, 0.05, 0.0, 0.0]), surrogate)).id();
    let reference = app.world_mut().spawn(CartPole::default()).id();
    for tick in 0..2_000 {
        let on_surrogate = tick % 2 == 1;
        *app.edit(swapping) = if on_surrogate { Backend::Surrogate } else { Backend::Physics };
        let action = balance(app.of(swapping));
        app.edit::<CartPole>(swapping).action = action;
        *app.edit(reference) = *app.of::<CartPole>(swapping);
        app.tick(1);
        assert_eq!(app.is_swapped(swapping), on_surrogate);
        assert_close(&app.state_of::<CartPole>(swapping), &app.state_of::<CartPole>(reference), 1e-4);
        let pole = |entity: Entity| app.of::<Transform>(app.of::<Bodies>(entity)[1]).translation.to_array();
        assert_close(&pole(swapping), &pole(reference), 1e-4);
    }
    assert_eq!(app.changes().len(), 1_999);
}

#[test]
fn rapier_steps_nothing_of_a_swapped_cart_pole() {
    let mut app = cart_app();
    let surrogate = app.model(&asset("cart_pole.model.ron"));
    let entity = app.world_mut().spawn((CartPole::default(), surrogate.clone(), Backend::Physics)).id();
    let never_on_physics = app.world_mut().spawn((CartPole::default(), surrogate)).id();
    let held = |app: &mut App| {
        let (bodies, joints) = app
            .world_mut()
            .query::<(&RapierRigidBodySet, &RapierContextJoints)>()
            .single(app.world())
            .unwrap();
        let joints = joints.impulse_joints.iter().filter(|(_, joint)| joint.data.is_enabled());
        (bodies.bodies.iter().filter(|(_, body)| body.is_enabled()).count(), joints.count())
    };
    for (backend, expected) in
        [(Backend::Physics, (2, 1)), (Backend::Surrogate, (0, 0)), (Backend::Physics, (2, 1))]
    {
        *app.edit(entity) = backend;
        app.tick(1);
        assert_eq!(held(&mut app), expected);
    }
    assert!(app.world().get::<Bodies>(never_on_physics).is_none());
}

#[test]
fn every_form_of_model_steps_side_by_side() {
    let full = asset("cart_pole_full.model.ron");
    let clustered = |step| Hierarchy::of(&full, Linkage::Single).unwrap().cut(0.8, 0.8, step).unwrap();
    let lifted = |model: Model, relift| model.with_relift(relift).unwrap();
    let models = [
        asset("cart_pole.model.ron"),
        clustered(ClusteredStep::After),
        lifted(clustered(ClusteredStep::Before), Relift::Every(2.try_into().unwrap())),
        full.low_rank(full.terms()).unwrap(),
        lifted(full.clone(), Relift::Never),
        full.clone(),
    ];
    let mut app = cart_app();
    let start = cart([0.3, 0.04, -0.2, 0.1]);
    let reference = app.world_mut().spawn(start).id();
    let entities = models.map(|model| {
        let surrogate = app.model(&model);
        app.world_mut().spawn((start, surrogate)).id()
    });
    for _ in 0..10 {
        let action = balance(app.of(reference));
        entities.iter().chain([&reference]).for_each(|&entity| app.edit::<CartPole>(entity).action = action);
        app.tick(1);
    }
    for entity in entities {
        assert!(app.is_swapped(entity));
        assert_close(&app.state_of::<CartPole>(entity), &app.state_of::<CartPole>(reference), 2e-2);
    }
}

#[test]
fn a_steady_tick_allocates_nothing_per_entity() {
    let allocations = |carts: usize| {
        let mut app = cart_app();
        let surrogate = app.model(&asset("cart_pole.model.ron"));
        app.world_mut().spawn_batch(
            (0..carts).map(move |_| (CartPole::default(), Episode::default(), surrogate.clone())),
        );
        app.tick(200);
        assert_eq!(app.count::<OnSurrogate>(), carts);
        fewest_allocations(|| app.tick(50))
    };
    let (few, many) = (allocations(64), allocations(8_192));
    // The count moves by a few in each tick with the machine's load. One for each 64 carts would add 6,350.
    assert!(many <= few + 1_000, "{few} allocations in 50 ticks of 64 carts, and {many} of 8,192");
}
