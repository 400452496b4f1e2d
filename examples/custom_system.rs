//! A system of your own, with no Rapier: record it, fit it, and watch the model beside it.
//!
//! `cargo run --release --example custom_system`

use std::time::Duration;

use bevy::prelude::*;
use bevy::time::TimeUpdateStrategy;
use bevy_koopman::koopman::Search;
use bevy_koopman::prelude::*;

/// A buoy on a stiffening mooring, pushed by waves.
#[derive(Component, Default)]
struct Buoy {
    height: f32,
    speed: f32,
    wave: f32,
}

impl Dynamics for Buoy {
    fn signature(&self) -> Signature {
        Signature::new(["height", "speed"]).with_controls(["wave"])
    }

    fn state(&self) -> impl AsRef<[f32]> {
        [self.height, self.speed]
    }

    fn set_state(&mut self, state: &[f32]) {
        (self.height, self.speed) = (state[0], state[1]);
    }

    fn controls(&self) -> impl AsRef<[f32]> {
        [self.wave]
    }
}

fn make_waves(time: Res<Time>, mut buoys: Query<(Entity, &mut Buoy)>) {
    for (entity, mut buoy) in &mut buoys {
        buoy.wave = 3.0 * (time.elapsed_secs() * (1.0 + (entity.index_u32() % 7) as f32 * 0.4)).sin();
    }
}

/// The costly part, which the surrogate replaces.
fn integrate(time: Res<Time>, mut buoys: Query<&mut Buoy, OnPhysics>) {
    let substep = time.delta_secs() / 50.0;
    for mut buoy in &mut buoys {
        for _ in 0..50 {
            buoy.speed +=
                substep * (buoy.wave - 4.0 * buoy.height - 2.0 * buoy.height.powi(3) - 0.5 * buoy.speed);
            buoy.height += substep * buoy.speed;
        }
    }
}

fn main() -> Result {
    let mut app = App::new();
    app.add_plugins(MinimalPlugins)
        .insert_resource(TimeUpdateStrategy::ManualDuration(Duration::from_secs_f64(1.0 / 64.0)))
        .add_surrogate::<Buoy>()
        .add_systems(
            FixedUpdate,
            (make_waves.in_set(KoopmanSystems::Decide), integrate.in_set(KoopmanSystems::Physics)),
        );
    app.world_mut().spawn_batch((0..10).map(|_| (Buoy::default(), Record)));
    (0..1_000).for_each(|_| app.update());

    let data = app.world_mut().resource_mut::<Recorder<Buoy>>().take().ok_or("nothing was recorded")?;
    let model = Search::new().delays(0).fit(&data)?.model;
    println!("Learned from {} steps: {}", data.pairs(), model.term_names().join(", "));

    let model = app.world_mut().resource_mut::<Assets<KoopmanModel>>().add(model);
    let buoy = app
        .world_mut()
        .spawn((Buoy::default(), Surrogate(model), Backend::Physics, Shadow::restarting_every(1_000)))
        .id();
    (0..640).for_each(|_| app.update());
    println!(
        "After 10 s beside physics, the model is off by {:?}",
        app.world().entity(buoy).get::<Shadow>().map(Shadow::error).unwrap_or_default()
    );

    app.world_mut().entity_mut(buoy).insert(Backend::Surrogate);
    app.update();
    println!("On the surrogate: {}", app.world().entity(buoy).contains::<OnSurrogate>());
    Ok(())
}
