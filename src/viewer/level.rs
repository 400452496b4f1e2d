//! A level of a platform game, whose props have `Approximate` and nothing else of this crate's.

mod art;
mod hero;
mod props;
mod scenery;

use bevy::prelude::*;
use bevy_rapier2d::prelude::*;
pub use hero::{Ball, Controls, Hero};

use super::focus::{Focus, REACH};
use super::game::{Enter, Game, View, backend_of};
use super::theme;
use crate::prelude::*;
use crate::rapier::SurrogatePlugin;

/// For what the hero must be able to stand on or bump into. In metres, it is about a pixel.
const SOLID: Approximate = Approximate::within(0.02);

/// The collision groups. The bridge and the lanterns need theirs to stay clear of the rest. The decorative props need
/// none, and have theirs only for the time when the plugin is off.
const GROUND: Group = Group::GROUP_1;
const BRIDGE: Group = Group::GROUP_2;
const FOLIAGE: Group = Group::GROUP_3;
const ACTORS: Group = Group::GROUP_4;

/// The body of a prop that carries its `Approximate`.
#[derive(Component)]
pub struct Prop(Approximate);

/// A sprite that shows who steps a prop, in a shade of its own.
#[derive(Component)]
struct Tinted {
    prop: Entity,
    shade: f32,
    /// From 0 for Rapier's colour to 1 for the surrogate's.
    blend: f32,
}

pub fn plugin(app: &mut App) {
    let in_level = |game: Res<Game>| game.spawned == Some(View::Level);
    app.add_plugins(SurrogatePlugin::default())
        .init_resource::<art::Art>()
        .init_resource::<Controls>()
        .init_resource::<Focus>()
        .add_observer(spawn)
        .add_systems(
            FixedUpdate,
            (hero::steer, hero::throw, props::blow).chain().before(PhysicsSet::SyncBackend).run_if(in_level),
        )
        .add_systems(
            Update,
            (follow_request, tint, hero::animate, hero::aim, follow_hero, scenery::drift)
                .chain()
                .run_if(in_level),
        );
}

fn spawn(
    enter: On<Enter>,
    mut commands: Commands,
    mut game: ResMut<Game>,
    art: Res<art::Art>,
    mut focus: ResMut<Focus>,
) {
    if enter.0 != View::Level {
        return;
    }
    let mut builder = props::Builder::new(&mut commands, &art, game.seed);
    let chasm = builder.bridge();
    builder.forest(chasm);
    hero::spawn(&mut builder);
    game.level_props = builder.count;
    scenery::spawn(&mut commands, &art, chasm, game.seed);
    commands.insert_resource(Controls::default());
    (game.backend, focus.0) = (Backend::Surrogate, hero::START.x);
}

/// Turning the plugin off takes its one component away, which leaves the game as it would be without it.
fn follow_request(mut commands: Commands, game: Res<Game>, props: Query<(Entity, &Prop, Has<Approximate>)>) {
    let is_on = game.backend == Backend::Surrogate;
    for (prop, &Prop(mark), _) in props.iter().filter(|(.., is_marked)| *is_marked != is_on) {
        if is_on {
            commands.entity(prop).try_insert(mark);
        } else {
            commands.entity(prop).try_remove::<Approximate>();
        }
    }
}

/// A prop turns blue at once when it wakes, and fades back.
fn tint(
    time: Res<Time<bevy::time::Real>>,
    swapped: Query<(), With<OnSurrogate>>,
    mut sprites: Query<(&mut Tinted, &mut Sprite)>,
) {
    let [rapier, surrogate] =
        [false, true].map(|swapped| theme::for_bevy(theme::colour_of(backend_of(swapped))).to_linear());
    for (mut tinted, mut sprite) in &mut sprites {
        let blend = if swapped.contains(tinted.prop) {
            (tinted.blend + 4.0 * time.delta_secs()).min(1.0)
        } else {
            0.0
        };
        if tinted.is_added() || blend != tinted.blend {
            tinted.blend = blend;
            sprite.color = (rapier.mix(&surrogate, blend) * tinted.shade).with_alpha(1.0).into();
        }
    }
}

fn follow_hero(time: Res<Time>, mut focus: ResMut<Focus>, hero: Single<&Transform, With<Hero>>) {
    focus.0.smooth_nudge(&hero.translation.x, 4.0, time.delta_secs());
}
