//! The scenes, made small, beside the same scenes without the plugin. Each engine runs these.

use bevy::prelude::World;

use crate::game::parts::{Prop, add_wind, expose};
use crate::game::scenes;
use crate::game::{Comparison, Game, HZ, Role, Scene, TOLERANCE};

impl Comparison {
    /// Whether the error is within the distance, and well under what a model that did nothing would have.
    pub fn follows(&self) -> bool {
        self.error() < f64::from(TOLERANCE).min(self.motion() / 3.0)
    }
}

#[track_caller]
fn assert_swaps_and_follows(scene: Scene) -> Game {
    let (mut ours, mut awake) = (Game::new(scene, Role::Ours), Game::new(scene, Role::Awake));
    Comparison::over(2 * HZ, &mut ours, &mut awake);
    let comparison = Comparison::over(20 * HZ, &mut ours, &mut awake);
    assert!(comparison.follows() && comparison.share() > 0.8, "{comparison:?}: {}", ours.reason(0));
    ours
}

macro_rules! scenes_swap {
    ($($scene:ident),*) => {
        $(
            #[test]
            fn $scene() {
                assert_swaps_and_follows(Scene { count: 12, ..scenes::named(stringify!($scene)).unwrap() });
            }
        )*
    };
}

scenes_swap!(default_setup, lamps, chains5, spring, rope_joint, limits, grass, cape, vines);
scenes_swap!(mobile, hanging_sign, lift, fish_tail, ferris_wheel, balloon);

/// These two hardly move between kicks, and an error must be judged against motion.
#[test]
fn chains12_in_the_wind() {
    let build = |world: &mut World, index| exposed("chains12", world, index);
    assert_swaps_and_follows(Scene { count: 12, build, setup: add_wind, ..scenes::LAMPS });
}

#[test]
fn bridge_in_the_wind() {
    let build = |world: &mut World, index| {
        let prop = exposed("bridge", world, index);
        // Its middle stays put as it sways.
        Prop { tip: (prop.bodies[1], prop.tip.1), ..prop }
    };
    assert_swaps_and_follows(Scene { count: 12, build, setup: add_wind, ..scenes::named("bridge").unwrap() });
}

fn exposed(scene: &str, world: &mut World, index: usize) -> Prop {
    let prop = (scenes::named(scene).unwrap().build)(world, index);
    expose(world, prop, index)
}

#[test]
fn a_hundred_sizes_share_a_bake_or_two() {
    let game = assert_swaps_and_follows(Scene { count: 100, ..scenes::named("random_lamps").unwrap() });
    assert!(game.app.world().resource::<bevy_koopman::prelude::Bakery>().bakes() <= 2);
}
