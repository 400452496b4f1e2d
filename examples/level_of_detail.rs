//! Level of detail: lamps near the camera run on Rapier, and the rest on the surrogate.
//!
//! `cargo run --release --example level_of_detail`

#[path = "shared/lamp.rs"]
mod lamp;

use bevy::prelude::*;
use bevy_koopman::prelude::*;

const LAMPS: usize = 100;
const SPACING: f32 = 300.0;

#[derive(TypePath)]
struct Lamp;

/// Stands in for `Camera2d`, since this example has no window.
#[derive(Component)]
struct Viewpoint;

fn main() -> AppExit {
    lamp::game()
        .add_rapier_surrogate::<Assembly<Lamp>>()
        .add_systems(Startup, setup)
        .add_systems(FixedUpdate, (fly, choose_detail).chain().in_set(KoopmanSystems::Observe))
        .run()
}

fn setup(mut commands: Commands, assets: Res<AssetServer>) {
    commands.spawn((Viewpoint, Transform::default()));
    for index in 0..LAMPS {
        let hook = Vec2::X * SPACING * index as f32;
        let arms = lamp::spawn_lamp(&mut commands, hook, [0.2, 0.1]);
        let place = Transform::from_translation(hook.extend(0.0));
        commands.spawn((
            Assembly::<Lamp>::default(),
            Bodies::new(arms),
            Surrogate(assets.load("lamp.model.ron")),
            place,
        ));
    }
}

fn choose_detail(
    camera: Single<&Transform, With<Viewpoint>>,
    mut lamps: Query<(&Transform, &mut Backend, &mut WhileSwapped)>,
) {
    for (place, mut backend, mut bodies) in &mut lamps {
        let distance = place.translation.distance(camera.translation);
        // Between the two distances nothing changes, so a lamp on the edge does not flicker.
        if distance < 600.0 {
            *backend = Backend::Physics;
        } else if distance > 750.0 {
            *backend = Backend::Surrogate;
        }
        *bodies = if distance < 3_000.0 { WhileSwapped::Posed } else { WhileSwapped::Untouched };
    }
}

fn fly(
    mut camera: Single<&mut Transform, With<Viewpoint>>,
    swapped: Query<(), With<OnSurrogate>>,
    mut exit: MessageWriter<AppExit>,
) {
    camera.translation.x += 20.0;
    if camera.translation.x % 5_000.0 == 0.0 {
        println!(
            "Camera at {}: {} of {LAMPS} lamps on the surrogate",
            camera.translation.x,
            swapped.iter().count()
        );
    }
    if camera.translation.x > SPACING * LAMPS as f32 {
        exit.write(AppExit::Success);
    }
}
