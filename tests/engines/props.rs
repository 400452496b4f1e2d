//! The scenes, made small, beside the same scenes without the plugin. Each engine runs these.

use crate::game::scenes;
use crate::game::{Comparison, Game, HZ, Role, Scene, TOLERANCE};

impl Comparison {
    /// Whether the error is within the distance, and well under what a model that did nothing would have.
    pub fn follows(&self) -> bool {
        self.error() < f64::from(TOLERANCE).min(self.motion() / 3.0)
    }
}

#[track_caller]
fn assert_swaps_and_follows(name: &str, count: usize) -> Game {
    let scene = Scene { count, ..scenes::named(name).unwrap() };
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
                assert_swaps_and_follows(stringify!($scene), 12);
            }
        )*
    };
}

scenes_swap!(default_setup, lamps, chains5, chains12, bridge, spring, rope_joint, limits, grass, cape, vines);
scenes_swap!(mobile, hanging_sign, lift, fish_tail, ferris_wheel, balloon);

#[test]
fn a_hundred_sizes_share_a_bake_or_two() {
    let game = assert_swaps_and_follows("random_lamps", 100);
    assert!(game.app.world().resource::<bevy_koopman::prelude::Bakery>().bakes() <= 2);
}
