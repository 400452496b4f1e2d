//! Q-learning on an environment of your own: the mountain car of Moore (1990).
//!
//! Add `Learn` or `Surrogate` to the cars, and the same agent trains on a surrogate.
//!
//! `cargo run --release --example custom_environment`

use bevy::prelude::*;
use bevy_koopman::Random;
use bevy_koopman::prelude::*;

#[derive(Component, Clone, Default)]
struct Car {
    position: f32,
    speed: f32,
    action: usize,
}

impl Dynamics for Car {
    fn signature(&self) -> Signature {
        Signature::new(["position", "speed"]).with_actions(3)
    }

    fn state(&self) -> impl AsRef<[f32]> {
        [self.position, self.speed]
    }

    fn set_state(&mut self, state: &[f32]) {
        (self.position, self.speed) = (state[0], state[1]);
    }

    fn action(&self) -> usize {
        self.action
    }
}

/// The engine is too weak to climb the hill, so the car must learn to swing.
#[derive(Resource)]
struct ReachTheTop;

impl Environment for ReachTheTop {
    type Dynamics = Car;

    fn spaces(&self) -> Spaces {
        Spaces::observing(["position", "speed"]).with_numbered_actions(3)
    }

    fn time_limit(&self) -> u32 {
        1_000
    }

    fn act(&self, car: &mut Car, actions: &[f32]) {
        car.action = actions[0] as usize;
    }

    fn judge(&self, car: &Car) -> Outcome {
        Outcome::new(-1.0, car.position >= 0.5)
    }

    fn reset(&self, car: &mut Car, random: &mut Random) {
        car.set_state(&[random.between(-0.6, -0.4), 0.0]);
    }
}

fn roll(mut cars: Query<&mut Car, OnPhysics>) {
    for mut car in &mut cars {
        car.speed += 0.001 * (car.action as f32 - 1.0) - 0.0025 * (3.0 * car.position).cos();
        car.position += car.speed;
    }
}

fn report(mut ended: MessageReader<EpisodeEnded<ReachTheTop>>, mut lengths: Local<Vec<u32>>) {
    lengths.extend(ended.read().map(|ended| ended.episode.steps()));
    if lengths.len() >= 1_000 {
        println!("Mean steps to the top: {}", lengths.iter().sum::<u32>() / lengths.len() as u32);
        lengths.clear();
    }
}

fn main() -> Result {
    let policy = Policy::new([Bins::new("position", -1.4, 0.5, 24), Bins::new("speed", -0.07, 0.07, 24)], 3)?;
    let mut app = App::new();
    // In `Update`, every call of `update` is one step, as fast as the processor goes.
    app.add_plugins(KoopmanPlugin::new(Update))
        .add_environment(ReachTheTop, 0)
        .add_q_learning(QLearning::<ReachTheTop>::training(policy).exploration(0.3, 0.02, 500_000))
        .add_systems(Update, (roll.in_set(KoopmanSystems::Physics), report.in_set(KoopmanSystems::Learn)));
    app.world_mut().spawn_batch((0..128).map(|_| (Car::default(), Agent::default())));
    (0..12_000).for_each(|_| app.update());
    Ok(())
}
