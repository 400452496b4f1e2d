//! Stiff props, whose faster modes only follow the slowest, and whose solver does not converge.

use bevy::prelude::*;
use bevy_koopman::koopman::Model;

use crate::engine::{self, SurrogatePlugin, ball};
use crate::game::parts::{Chain, Joint, Motor, Prop, at, body, kick, place};
use crate::game::{Comparison, Game, HZ, Role, Scene, Stepping, TOLERANCE};

const BLADES: usize = 12;

/// Of four heights, which are so alike that one model serves them all.
fn blade(world: &mut World, index: usize) -> Prop {
    let joint = Joint::Hinge { limits: None, motor: Some(Motor::Spring(4e5, 1e4)) };
    let length = 20.0 - 0.1 * (index % 4) as f32;
    Chain { upright: true, joint, damping: 0.5, ..Chain::of(3, length) }.spawn(world, place(index))
}

/// Both of these change the order in which Rapier solves the joints that are left.
fn mow_some_and_hit_the_rest(game: &mut Game) {
    for mown in game.props.drain(..2).collect::<Vec<_>>() {
        mown.bodies.into_iter().for_each(|body| engine::despawn(game.world(), body));
    }
    let throw = |index: usize| {
        let start = place(index) + Vec2::new(-20.0, 12.0 + 20.0 * (index % 3) as f32);
        let ball = body(ball(4.0), 0.5, 0.0, at(start, 0.0));
        game.world().spawn(ball).insert(engine::moving(Vec2::X * 300.0, 0.0)).id()
    };
    let balls: Vec<_> = (0..BLADES).map(throw).collect();
    game.run(8);
    balls.into_iter().for_each(|ball| engine::despawn(game.world(), ball));
}

#[test]
fn grass_of_many_heights_comes_back_upright() {
    let scene = Scene { stepping: Stepping::Variable, ..Scene::of(BLADES, blade, |_| {}) };
    for seed in 0..2 {
        let cache = tempfile::tempdir().unwrap();
        let plugin = SurrogatePlugin::default().with_seed(seed).with_cache(cache.path());
        let (mut ours, mut awake) = (Game::with(scene, Role::Ours, plugin), Game::new(scene, Role::Awake));
        for game in [&mut ours, &mut awake] {
            game.run(HZ);
            mow_some_and_hit_the_rest(game);
            game.run(6 * HZ);
            game.scene.script = |game| kick(game, 3, Vec2::X * 100.0);
        }
        let comparison = Comparison::over(8 * HZ, &mut ours, &mut awake);
        assert!(
            comparison.worst < 0.5 * TOLERANCE && comparison.share() > 0.8,
            "seed {seed}: {comparison:?}"
        );

        // Rapier's blade has one slow motion, its sway. A model with a second can stay bent.
        let mut files = std::fs::read_dir(cache.path()).unwrap().map(|entry| entry.unwrap().path());
        let model = Model::load(files.find(|path| path.to_string_lossy().ends_with(".model.ron")).unwrap());
        let modes = model.unwrap().modes().unwrap();
        assert_eq!(modes.iter().filter(|mode| mode.magnitude > 0.8).count(), 1, "seed {seed}: {modes:?}");
    }
}
