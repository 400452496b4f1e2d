//! The twin test over a long time, in which baking never stops.
//!
//! So the props are damped, and what is done to them is gentle and touches nothing. An error that the plugin makes
//! then stays in sight for seconds, and chaos makes none.

use bevy::prelude::*;
use bevy_koopman::Random;

use super::actions::{Action, LASTING, PASSING, Target};
use super::setup;
use super::trial::{Build, random_prop};
use crate::game::parts::place;
use crate::game::{Comparison, Game, HZ, Role, Scene, TOLERANCE};
use crate::twin_engine;

/// A sign would strike its limit, and the last bit decides how it rebounds.
const BUILDS: [Build; 5] = [Build::Lamp, Build::Rod, Build::Spring, Build::Blade, Build::Worn];
const PROPS: usize = 24;
const SECONDS: u32 = 20;
const GENTLE: [&str; 9] =
    ["kick", "speed up", "stop", "nudge", "twist", "push", "stop pushing", "choose a backend", "lighten"];
/// The share of the full twin test's kicks and pushes.
const STRENGTH: f32 = 0.5;
/// The ticks from one action on a prop to the next, on average.
const TICKS_BETWEEN_ACTIONS: usize = 2 * HZ as usize;

fn gentle_actions() -> Vec<Action> {
    let all = [PASSING, LASTING, twin_engine::PASSING].concat();
    all.into_iter().filter(|(name, _)| GENTLE.contains(name)).collect()
}

/// Does the same to one prop in each game, and returns the action's name.
fn act_on(index: usize, games: &mut [Game; 3], random: &mut Random) -> &'static str {
    let actions = gentle_actions();
    let (name, act) = actions[random.below(actions.len())];
    let body = random.below(games[0].props[index].bodies.len());
    let amount = STRENGTH * Vec2::new(random.between(-1.0, 1.0), random.between(-1.0, 1.0));
    for game in games {
        let prop = game.props[index].clone();
        act(&mut Target {
            world: game.world(),
            cell: index,
            mark: prop.bodies[0],
            unmark: |_| {},
            body: prop.bodies[body],
            prop,
            spot: place(index),
            // A backend is chosen by the amount, and must come out both ways.
            amount: if name == "choose a backend" { amount.signum() } else { amount },
        });
    }
    name
}

#[test]
fn gentle_props_stay_with_the_engine_for_seconds_on_end_with_sleeping_on() {
    let build = |world: &mut World, index| random_prop(world, index, &BUILDS, &mut Random::new(index as u64));
    let scene = Scene { setup, ..Scene::of(PROPS, build, |_| {}) };
    let mut games = [Role::Ours, Role::Plain, Role::Awake].map(|role| Game::new(scene, role));
    let mut random = Random::new(0);
    let mut comparison = Comparison::default();
    let mut histories = vec![Vec::new(); PROPS];
    // How far the engine's own sleeping has ever put each prop off, which ours may then be too.
    let mut dozes = [0.0_f32; PROPS];
    for tick in 0..SECONDS * HZ {
        for (index, history) in histories.iter_mut().enumerate() {
            if random.below(TICKS_BETWEEN_ACTIONS) == 0 {
                history.push((tick, act_on(index, &mut games, &mut random)));
            }
        }
        games.iter_mut().for_each(|game| game.run(1));
        let [ours, plain, awake] = &games;
        comparison.add(ours, awake);
        for (index, doze) in dozes.iter_mut().enumerate() {
            *doze = doze.max(plain.tip(index).distance(awake.tip(index)));
            let error = ours.tip(index).distance(awake.tip(index));
            assert!(
                error < 1.5 * TOLERANCE + *doze,
                "at tick {tick} prop {index} is {error} px off, and the plain game up to {doze}: {}, after {:?}",
                ours.reason(index),
                histories[index],
            );
        }
    }
    assert!(comparison.follows() && comparison.share() > 0.6, "{comparison:?}");
}
