//! Level of detail: vines near the camera run on Rapier, those in sight are decorative, and the rest are not even posed.
//!
//! `cargo run --release --example level_of_detail`

#[path = "shared/chain.rs"]
mod chain;

use bevy::prelude::*;
use bevy_koopman::prelude::*;
use bevy_koopman::rapier::SurrogatePlugin;
use bevy_rapier2d::prelude::*;

const VINES: usize = 100;
const SPACING: f32 = 300.0;

/// Stands in for `Camera2d`, since this example has no window.
#[derive(Component)]
struct Viewpoint;

fn main() -> AppExit {
    chain::game()
        .add_plugins(SurrogatePlugin::default())
        .add_systems(Startup, setup)
        .add_systems(Update, (fly, choose_detail).chain())
        .run()
}

fn setup(mut commands: Commands) {
    commands.spawn((Viewpoint, Transform::default()));
    for index in 0..VINES {
        let vine = chain::spawn_chain(&mut commands, RigidBody::Fixed, Vec2::X * SPACING * index as f32, 6);
        commands.entity(vine[1]).insert(Approximate::decorative());
    }
}

fn choose_detail(
    camera: Single<&Transform, With<Viewpoint>>,
    mut vines: Query<(&Transform, &mut Backend, &mut WhileSwapped)>,
) {
    for (place, mut backend, mut bodies) in &mut vines {
        let distance = place.translation.distance(camera.translation);
        // Between the two distances nothing changes, so a vine on the edge does not flicker.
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
    report: Res<PropReport>,
    mut exit: MessageWriter<AppExit>,
) {
    camera.translation.x += 20.0;
    for build in report.builds.iter().filter(|_| camera.translation.x % 5_000.0 == 0.0) {
        println!(
            "Camera at {}: {:.0} % of {} vines on the surrogate",
            camera.translation.x,
            100.0 * build.share_swapped,
            build.props
        );
    }
    if camera.translation.x > SPACING * VINES as f32 {
        exit.write(AppExit::Success);
    }
}
