//! Random props and random things done to them, with the plugin and on the plain engine, tick by tick.
//!
//! The games are never set level, and sleeping is on. More plain games are a hair off, and show how far chaos and the
//! engine's sleeping alone take two runs apart. A second game with the plugin is a hair off too: chance may throw one of
//! the two far off, and a fault throws both. The engine's own settings must agree exactly.
//!
//! `TWIN_TICKS=100000000 cargo test --release --test suite twin` runs so many prop-ticks, and
//! `TWIN_SEED` draws others. The clock stands still while models are baked, so a run can be repeated.

#[path = "twin/actions.rs"]
pub mod actions;
#[path = "twin/cell.rs"]
mod cell;
#[path = "twin/gentle.rs"]
mod gentle;
#[path = "twin/trial.rs"]
mod trial;

use std::sync::Arc;

use actions::{Extras, Paused, walk};
use bevy::prelude::*;
use bevy_koopman::prelude::*;
use trial::Trial;

use crate::game::parts::Prop;
use crate::game::{Stepping, TOLERANCE};
use crate::twin_engine;

/// One row, so that nothing which comes loose falls on another prop.
const CELLS: usize = 40;
/// Ours, the plain one, ours again, and more plain ones. All but the first two are a hair off, and the last never sleeps.
const GAMES: usize = 6;
const OURS: [usize; 2] = [0, 2];
/// The ticks for which a prop lives, and those of them in which things are done to it.
const LIFE: u32 = 96;
const EVENTFUL: std::ops::Range<u32> = 8..56;
/// Waking reorders an engine's joints and colliders, which no hair imitates, and that decides whether a character pushes
/// a prop or stalls. An edit that was lost would part several times as many.
const LIVES_FOR_EACH_PARTING: u64 = 200;
/// The ticks of one game, after which another is drawn.
const GAME_TICKS: u32 = 5_000;

const QUICK_PROP_TICKS_A_GAME: u64 = 40_000;

fn is_quick() -> bool {
    std::env::var_os("TWIN_TICKS").is_none()
}

/// How the props are handed to the plugin.
pub struct Spelling<'a> {
    pub setup: fn(&mut App),
    /// Takes one of the prop's bodies too, and returns the entity that has its status.
    pub mark: &'a dyn Fn(&mut World, &Prop, WhileSwapped, Entity) -> Entity,
    pub unmark: fn(&mut EntityWorldMut),
    /// How many of the builds are drawn from.
    pub builds: usize,
    pub steppings: &'a [Stepping],
    pub writes_within_step: bool,
}

/// Just before the engine's step, and just after.
#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
struct Around(usize);

/// The points of a frame at which the game acts: outside the engine's step, and within it.
const OUTER_POINTS: usize = 5;
const INNER_POINTS: usize = 3;

/// What the game will do at each of those.
#[derive(Resource, Default)]
struct Agenda([Vec<Arc<dyn Fn(&mut World) + Send + Sync>>; OUTER_POINTS + INNER_POINTS]);

pub fn setup(app: &mut App) {
    let act = |slot: usize| {
        move |world: &mut World| {
            std::mem::take(&mut world.resource_mut::<Agenda>().0[slot]).iter().for_each(|act| act(world))
        }
    };
    let physics = twin_engine::arrange(app, [Around(0), Around(1)]);
    twin_engine::add_within_step(
        app,
        physics,
        std::array::from_fn::<_, INNER_POINTS, _>(|point| act(OUTER_POINTS + point)),
    );
    app.init_resource::<Agenda>()
        .init_resource::<Paused>()
        .init_resource::<Extras>()
        .add_systems(PreUpdate, (act(0), walk).chain())
        .add_systems(physics, (act(1).in_set(Around(0)), act(2).in_set(Around(1))))
        .add_systems(Update, act(3))
        .add_systems(FixedFirst, act(4));
}

/// Each game has another of the spelling's ways of stepping.
pub fn run(spelling: &Spelling) {
    let setting =
        |name: &str, default: u64| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let (share, first_seed) = (spelling.steppings.len() as u64, setting("TWIN_SEED", 0));
    let ticks = setting("TWIN_TICKS", 5 * QUICK_PROP_TICKS_A_GAME) * share / 5;
    let games = ticks.div_ceil(u64::from(GAME_TICKS) * CELLS as u64).max(share);
    let (mut faults, mut swapped, caches) = (Vec::new(), 0, tempfile::tempdir().unwrap());
    for seed in first_seed..first_seed + games {
        let mut trial = Trial::new(seed, spelling, caches.path());
        for _ in 0..ticks.div_ceil(games * CELLS as u64) {
            faults
                .extend(trial.tick().into_iter().inspect(|fault| println!("seed {seed}, {}", fault.report)));
        }
        swapped += trial.swapped_ticks;
    }
    let lives = ticks / u64::from(LIFE);
    println!("{lives} props, {swapped} ticks on the surrogate, {} faults", faults.len());
    assert!(
        faults.iter().all(|fault| fault.is_of_motion)
            && faults.len() as u64 <= lives / LIVES_FOR_EACH_PARTING
    );
    assert!(swapped > ticks / 8);
}

#[test]
fn props_end_as_they_would_without_the_plugin() {
    let mark = |world: &mut World, _: &Prop, mode: WhileSwapped, body: Entity| {
        world.entity_mut(body).insert((Approximate::within(TOLERANCE), mode)).id()
    };
    let steppings = &[
        Stepping::Fixed { substeps: 1 },
        Stepping::Interpolated,
        Stepping::Variable,
        Stepping::Fixed { substeps: 2 },
    ];
    let steppings = if is_quick() { &steppings[..twin_engine::QUICK_GAMES] } else { steppings };
    run(&Spelling {
        setup,
        mark: &mark,
        unmark: |mark| _ = mark.remove::<Approximate>(),
        builds: 6,
        steppings,
        writes_within_step: true,
    });
}
