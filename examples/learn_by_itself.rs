//! Lamps that record themselves, learn one model together, and swap once it is good enough.
//!
//! `cargo run --release --example learn_by_itself [FILE]` saves the model to FILE.

#[path = "shared/lamp.rs"]
mod lamp;

use bevy::prelude::*;
use bevy_koopman::Random;
use bevy_koopman::prelude::*;
use lamp::Lamp;

fn main() -> AppExit {
    lamp::game().add_rapier_surrogate::<Lamp>().add_systems(Startup, setup).add_systems(Update, report).run()
}

fn setup(mut commands: Commands) {
    let mut random = Random::new(1);
    for index in 0..40 {
        let [upper, lower] = [(); 2].map(|()| random.between(-0.4, 0.4));
        let arms = lamp::spawn_arms(&mut commands, Vec2::new(300.0 * index as f32, 0.0));
        commands.spawn((Lamp([upper, lower, 0.0, 0.0]), arms, Learn::within(0.02).after_steps(10_000)));
    }
}

fn report(
    learner: Res<Learner<Lamp>>,
    models: Res<Assets<KoopmanModel>>,
    swapped: Query<(), With<OnSurrogate>>,
    mut exit: MessageWriter<AppExit>,
) -> Result {
    let Some(model) = learner.model().and_then(|handle| models.get(handle)).filter(|_| !swapped.is_empty())
    else {
        return Ok(());
    };
    println!("{} lamps now run on a model of {} terms.", swapped.iter().count(), model.model().terms());
    if let Some(path) = std::env::args().nth(1) {
        model.model().save(path)?;
    }
    exit.write(AppExit::Success);
    Ok(())
}
