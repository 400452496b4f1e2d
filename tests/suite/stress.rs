//! A million entity-steps of everything at once.

use bevy::prelude::*;
use bevy_koopman::Random;
use bevy_koopman::envs::{CartPole, CartPolePlugin, CartPoleTask};
use bevy_koopman::prelude::*;
use bevy_rapier2d::prelude::*;

use crate::cart_pole::asset;
use crate::jointed::{Crane, MODEL, Parts, spawn_crane};
use crate::support::*;

const MODES: [WhileSwapped; 3] = [WhileSwapped::Posed, WhileSwapped::Collidable, WhileSwapped::Untouched];

#[test]
fn shoves_swaps_spawns_and_reloads_break_nothing() {
    let mut app = rapier_app(1.0);
    app.add_plugins(CartPolePlugin::new(CartPoleTask::default(), 0)).add_rapier_surrogate::<Crane>().start();
    let models = [asset("cart_pole.model.ron"), asset("cart_pole_full.model.ron"), MODEL.clone()];
    let (cart_model, crane_model) = (app.model(&models[0]), app.model(&MODEL));
    // Resources are entities too, and some appear on the first fixed step.
    app.tick(1);
    let entities_before = app.world().entities().count_spawned();
    let mut random = Random::new(11);
    let (mut carts, mut cranes, mut steps) = (Vec::<Entity>::new(), Vec::<Parts>::new(), 0);
    let remove = |app: &mut App, parts: Parts| {
        [parts.load, parts.crane, parts.trolley, parts.rail].map(|entity| app.world_mut().despawn(entity))
    };
    while steps < 1_000_000 {
        while carts.len() < 150 {
            carts.push(
                app.world_mut()
                    .spawn((
                        CartPole::default(),
                        Episode::default(),
                        cart_model.clone(),
                        MODES[random.below(3)],
                    ))
                    .id(),
            );
        }
        while cranes.len() < 50 {
            let (at, extras) =
                (Vec2::X * random.between(-80.0, 80.0), (crane_model.clone(), MODES[random.below(3)]));
            cranes.push(spawn_crane(&mut app, at, 1.0, random.between(-0.5, 0.5), extras));
        }
        for _ in 0..4 {
            let (cart, crane) = (random.below(carts.len()), random.below(cranes.len()));
            let either = if random.chance(0.5) { carts[cart] } else { cranes[crane].crane };
            let kick = random.between(-3.0, 3.0);
            match random.below(100) {
                0..25 => app.edit::<CartPole>(carts[cart]).theta_dot += 2.0 * kick,
                25..32 => {
                    _ = app
                        .world_mut()
                        .entity_mut(cranes[crane].load)
                        .insert(ExternalImpulse { impulse: Vec2::X * kick / 4.0, ..default() })
                }
                32..72 => {
                    *app.edit(either) = if random.chance(0.3) { Backend::Physics } else { Backend::Surrogate }
                }
                72..84 => *app.edit(either) = MODES[random.below(3)],
                84..92 => _ = app.world_mut().despawn(carts.swap_remove(cart)),
                92..99 => _ = remove(&mut app, cranes.swap_remove(crane)),
                _ => {
                    let (handle, fitting) = if random.chance(0.5) {
                        (&cart_model.0, random.below(2))
                    } else {
                        (&crane_model.0, 2)
                    };
                    let mut assets = app.world_mut().resource_mut::<Assets<KoopmanModel>>();
                    match random.below(8) {
                        0 => _ = assets.remove_untracked(handle),
                        1 => assets.insert(handle, models[(fitting + 1) % 3].clone().into()).unwrap(),
                        _ => assets.insert(handle, models[fitting].clone().into()).unwrap(),
                    }
                }
            }
        }
        carts.iter().for_each(|&cart| app.edit::<CartPole>(cart).action = random.below(2) as u8);
        app.tick(1);
        steps += carts.len() + cranes.len();
        let mut transforms = app.world_mut().query::<&Transform>();
        assert!(
            transforms
                .iter(app.world())
                .all(|transform| transform.is_finite() && transform.translation.length() < 500.0)
        );
    }
    for reason in [
        Reason::Requested,
        Reason::OutsideRegion,
        Reason::Contact,
        Reason::Disturbed,
        Reason::NoModel,
        Reason::SafeAgain,
    ] {
        assert!(app.changes().iter().any(|change| change.1 == reason), "{reason:?} never came up");
    }
    carts.into_iter().for_each(|cart| _ = app.world_mut().despawn(cart));
    cranes.into_iter().for_each(|parts| _ = remove(&mut app, parts));
    app.tick(2);
    assert_eq!(app.world().entities().count_spawned(), entities_before);
    let mut context =
        app.world_mut().query::<(&RapierRigidBodySet, &RapierContextJoints, &RapierContextColliders)>();
    let (bodies, joints, colliders) = context.single(app.world()).unwrap();
    assert_eq!((bodies.bodies.len(), joints.impulse_joints.len(), colliders.colliders.len()), (0, 0, 0));
}
