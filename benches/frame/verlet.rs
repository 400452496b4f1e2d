//! What a game might write instead: a Verlet rope that poses the same entities, with no engine.

use bevy::prelude::*;

use crate::game::parts::{Prop, at, place, wind};
use crate::game::{Game, Role, STEP, Scene, Tick};

const LINKS: usize = 8;
const LENGTH: f32 = 20.0;
const MASS: f32 = 1.5;
const DAMPING: f32 = 1.0;
/// The fewest passes that keep the rope within a few pixels of its length.
const PASSES: usize = 8;

#[derive(Component)]
struct Rope {
    points: [Vec2; LINKS + 1],
    earlier: [Vec2; LINKS + 1],
    links: [Entity; LINKS],
    exposed_at: f32,
}

/// The scene of the vines, with nothing in the engine.
pub fn game(vines: Scene) -> Game {
    Game::new(Scene { build, setup: |app| _ = app.add_systems(FixedUpdate, step), ..vines }, Role::Plain)
}

fn build(world: &mut World, index: usize) -> Prop {
    let points = std::array::from_fn(|point| Vec2::NEG_Y * LENGTH * point as f32);
    let links = [(); LINKS].map(|()| world.spawn(Transform::default()).id());
    let rope = Rope { points, earlier: points, links, exposed_at: place(index).x + index as f32 };
    let anchor = world.spawn((rope, at(place(index), 0.0))).id();
    Prop { anchor, bodies: links.into(), tip: (links[LINKS - 1], Vec2::NEG_Y * LENGTH / 2.0) }
}

fn step(
    tick: Res<Tick>,
    mut ropes: Query<(&mut Rope, &Transform)>,
    mut links: Query<&mut Transform, Without<Rope>>,
) {
    for (rope, hook) in &mut ropes {
        let Rope { points, earlier, links: entities, exposed_at } = rope.into_inner();
        let fall = Vec2::new(wind(*exposed_at, tick.0) / MASS, -981.0) * STEP * STEP;
        for (point, earlier) in points.iter_mut().zip(earlier).skip(1) {
            *point += (*point - std::mem::replace(earlier, *point)) / (1.0 + DAMPING * STEP) + fall;
        }
        // Every other link at a time, so that the processor works on them side by side.
        for link in (0..PASSES).flat_map(|_| (0..LINKS).step_by(2).chain((1..LINKS).step_by(2))) {
            let span = points[link + 1] - points[link];
            // The hook does not give, and the tip carries half a link's mass.
            let upper = if link == 0 {
                0.0
            } else if link == LINKS - 1 {
                1.0 / 3.0
            } else {
                0.5
            };
            let excess = span * (1.0 - LENGTH * span.length_recip());
            points[link] += excess * upper;
            points[link + 1] -= excess * (1.0 - upper);
        }
        for (&entity, ends) in entities.iter().zip(points.windows(2)) {
            let Ok(mut pose) = links.get_mut(entity) else { continue };
            let half_turn = ((ends[0] - ends[1]).normalize_or(Vec2::Y) + Vec2::Y).normalize_or(Vec2::X);
            pose.translation = hook.translation + ends[0].midpoint(ends[1]).extend(0.0);
            pose.rotation = Quat::from_xyzw(0.0, 0.0, -half_turn.x, half_turn.y);
        }
    }
}
