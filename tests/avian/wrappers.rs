//! The wrappers around Avian's systems change no motion, and can be turned off.

use avian2d::physics_transform::PhysicsTransformPlugin;
use avian2d::prelude::*;
use bevy::ecs::schedule::SingleThreadedExecutor;
use bevy::prelude::*;
use bevy_koopman::prelude::*;

use crate::engine::SurrogatePlugin;
use crate::game::scenes::LAMPS;
use crate::game::{Comparison, Game, HZ, Role, Scene, TOLERANCE};

#[test]
fn props_move_the_same_without_the_wrappers() {
    let [mut wrapped, mut unwrapped] = [true, false].map(|wraps| {
        Game::with(
            Scene { count: 6, ..LAMPS },
            Role::Ours,
            SurrogatePlugin::default().with_system_wrappers(wraps),
        )
    });
    let comparison = Comparison::over(5 * HZ, &mut unwrapped, &mut wrapped);
    assert!(
        comparison.worst < 0.05 && comparison.motion() > 5.0 && comparison.share() > 0.8,
        "{comparison:?}"
    );
}

#[test]
fn a_system_that_is_not_found_gets_one_warning_unless_the_wrappers_are_off() {
    let warnings = |wraps: bool, physics: bevy::app::PluginGroupBuilder| {
        let warnings = crate::warnings::warnings_of(|| {
            let mut app = App::new();
            app.add_plugins((MinimalPlugins, TransformPlugin, physics))
                .add_plugins(SurrogatePlugin::default().with_system_wrappers(wraps));
            app.finish();
            // Only this thread's warnings are caught.
            app.edit_schedule(PreStartup, |schedule| {
                _ = schedule.set_executor(SingleThreadedExecutor::new())
            });
            (0..3).for_each(|_| app.update());
        });
        warnings.len()
    };
    let whole = || PhysicsPlugins::default().build();
    let lacking = || whole().disable::<PhysicsTransformPlugin>();
    assert_eq!([warnings(true, whole()), warnings(true, lacking()), warnings(false, lacking())], [0, 1, 0]);
}

#[test]
fn a_force_does_not_add_up_while_a_body_that_was_once_swapped_is_disabled() {
    let scene = Scene { count: 1, script: |_| {}, ..LAMPS };
    let [mut ours, mut awake] = [Role::Ours, Role::Awake].map(|role| Game::new(scene, role));
    Comparison::over(HZ, &mut ours, &mut awake);
    assert!(ours.is_swapped(0), "{}", ours.reason(0));
    let edits: [fn(&mut EntityWorldMut); 2] = [
        |body| _ = body.insert((RigidBodyDisabled, ConstantForce(Vec2::X * 100.0))).remove::<Approximate>(),
        |body| _ = body.remove::<RigidBodyDisabled>(),
    ];
    for edit in edits {
        for game in [&mut ours, &mut awake] {
            game.props[0]
                .bodies
                .clone()
                .into_iter()
                .for_each(|body| edit(&mut game.world().entity_mut(body)));
        }
        let comparison = Comparison::over(HZ, &mut ours, &mut awake);
        assert!(comparison.worst < TOLERANCE, "{comparison:?}");
    }
}
