//! A planner swings a pole up on Rapier, by trying 256 futures on a model before each step.
//!
//! `cargo run --release --example planner`

use std::time::Duration;

use bevy::prelude::*;
use bevy::time::TimeUpdateStrategy;
use bevy_koopman::envs::{CartPole, CartPolePlugin, CartPoleTask};
use bevy_koopman::experiment::{Experiment, Scene};
use bevy_koopman::prelude::*;
use bevy_rapier2d::prelude::*;

fn main() -> Result {
    let scene = Scene::swing_up();
    let mut app = App::new();
    app.add_plugins((MinimalPlugins, TransformPlugin))
        .insert_resource(Time::<Fixed>::from_duration(Duration::from_millis(20)))
        .insert_resource(TimeUpdateStrategy::FixedTimesteps(1))
        .insert_resource(TimestepMode::Fixed { dt: 0.02, substeps: 1 })
        .add_plugins(RapierPhysicsPlugin::<NoUserData>::default().in_fixed_schedule())
        .add_plugins(CartPolePlugin::new(scene.cart_pole_task()?.clone(), 0));

    let model = Experiment::new(scene).model()?;
    let model = app.world_mut().resource_mut::<Assets<KoopmanModel>>().add(model);
    app.add_planning(Planning::<CartPoleTask>::on(model)).finish();
    let cart = app.world_mut().spawn((CartPole::default(), Planner::default())).id();

    for second in 1..=5 {
        (0..50).for_each(|_| app.update());
        let lean = app.world().get::<CartPole>(cart).ok_or("the cart is gone")?.theta;
        println!("After {second} s the pole is {:.0}° from upright", lean.abs().to_degrees());
    }
    Ok(())
}
