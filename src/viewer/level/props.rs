//! The level's props: plain Rapier bodies and joints, and the wind that blows on them.

use bevy::prelude::*;
use bevy_rapier2d::prelude::*;

use super::art::{Art, sprite};
use super::{ACTORS, BRIDGE, FOLIAGE, GROUND, Prop, REACH, SOLID, Tinted};
use crate::Random;
use crate::props::Approximate;
use crate::viewer::game::InView;

const VINES: usize = 230;
const LANTERNS: usize = 36;
const BLADES: usize = 600;
const STEMS: usize = 70;
/// The thicket's middle and half its width.
const THICKET_AT: f32 = -11.0;
const THICKET_REACH: f32 = 2.0;
const PLANKS: usize = 12;

/// A body that the wind pushes with this many newtons for each m/s², from the place of its prop.
#[derive(Component)]
pub struct Sail {
    area: f32,
    place: f32,
}

/// A line of hinged links.
pub struct Chain {
    pub name: &'static str,
    pub mark: Approximate,
    /// From a link's first hinge to its second.
    pub link: Vec2,
    pub mass: f32,
    pub damping: f32,
    /// Of the springs that hold its hinges straight, if any.
    pub stiffness: f32,
    /// How much it feels the wind.
    pub exposure: f32,
    pub touches: Group,
}

const VINE: Chain = Chain {
    name: "Vines",
    mark: Approximate::decorative(),
    link: Vec2::new(0.0, -0.42),
    mass: 0.08,
    damping: 1.0,
    stiffness: 0.0,
    exposure: 0.55,
    touches: ACTORS,
};
const THICKET: Chain = Chain {
    name: "Thicket",
    link: Vec2::new(0.0, 0.3),
    mass: 0.05,
    stiffness: 2.5,
    exposure: 0.8,
    touches: ACTORS.union(GROUND),
    ..VINE
};
const LANTERN: Chain = Chain {
    name: "Lanterns",
    mark: SOLID,
    link: Vec2::new(0.0, -0.55),
    mass: 0.2,
    damping: 0.7,
    exposure: 0.3,
    ..VINE
};
const GRASS: Chain = Chain {
    name: "Grass",
    link: Vec2::new(0.0, 0.26),
    mass: 0.03,
    damping: 0.6,
    stiffness: 0.6,
    exposure: 2.0,
    ..THICKET
};

/// What a chain is hinged to: a point of a body, and the same in the world.
pub struct Holder {
    pub body: Entity,
    pub offset: Vec2,
    pub hook: Vec3,
}

pub struct Builder<'a, 'w, 's> {
    pub commands: &'a mut Commands<'w, 's>,
    pub art: &'a Art,
    pub count: usize,
    random: Random,
}

fn hinge(on_parent: Vec2, on_child: Vec2) -> RevoluteJoint {
    let mut joint = RevoluteJointBuilder::new().local_anchor1(on_parent).local_anchor2(on_child).build();
    joint.set_contacts_enabled(false);
    joint
}

fn body(half_size: Vec2, mass: f32, damping: f32) -> impl Bundle {
    let damping = Damping { linear_damping: damping, angular_damping: damping };
    (
        InView,
        RigidBody::Dynamic,
        Collider::cuboid(half_size.x, half_size.y),
        ColliderMassProperties::Mass(mass),
        damping,
    )
}

impl<'a, 'w, 's> Builder<'a, 'w, 's> {
    pub fn new(commands: &'a mut Commands<'w, 's>, art: &'a Art, seed: u64) -> Self {
        Self { commands, art, count: 0, random: Random::new(seed) }
    }

    fn post(&mut self, place: Vec3) -> Entity {
        self.commands.spawn((InView, RigidBody::Fixed, Transform::from_translation(place))).id()
    }

    /// One link for each sprite. Returns the last.
    pub fn chain(&mut self, chain: &Chain, holder: Holder, shade: f32, sprites: Vec<Sprite>) -> Entity {
        let Holder { body: anchor, offset, hook } = holder;
        let half = chain.link / 2.0;
        let mut parent = (anchor, offset);
        let mut prop = None;
        for (index, sprite) in sprites.into_iter().enumerate() {
            let mut joint = hinge(parent.1, -half);
            if chain.stiffness > 0.0 {
                joint.set_motor_model(MotorModel::ForceBased).set_motor_position(
                    0.0,
                    chain.stiffness,
                    0.04 * chain.stiffness,
                );
            }
            let mut link = self.commands.spawn((
                body(Vec2::new(0.04, half.y.abs()), chain.mass, chain.damping),
                Transform::from_translation(hook + (half * (2 * index + 1) as f32).extend(0.0)),
                ImpulseJoint::new(parent.0, joint),
                (CollisionGroups::new(FOLIAGE, chain.touches), Friction::coefficient(0.0)),
                (ExternalForce::default(), Sail { area: chain.exposure * chain.mass, place: hook.x }),
                sprite,
            ));
            let prop =
                *prop.get_or_insert_with(|| link.insert((Prop(chain.mark), Name::new(chain.name))).id());
            parent = (link.insert(Tinted { prop, shade, blend: 0.0 }).id(), half);
        }
        self.count += 1;
        parent.0
    }

    /// A sagging bridge about x = 0. Returns half its span.
    pub fn bridge(&mut self) -> f32 {
        let half = Vec2::X * 0.28;
        let slope = |plank: usize| (0.065 * (plank as f32 - (PLANKS - 1) as f32 / 2.0)).atan();
        let span: f32 = (0..PLANKS).map(|plank| half.x * slope(plank).cos()).sum();
        let mut end = Vec2::new(-span, -0.07);
        let (mut parent, mut prop) = ((self.post(end.extend(0.0)), Vec2::ZERO), None);
        for slope in (0..PLANKS).map(slope) {
            let along = Vec2::from_angle(slope).rotate(half);
            let mut plank = self.commands.spawn((
                body(Vec2::new(half.x, 0.07), 1.0, 1.0),
                Transform::from_translation((end + along).extend(1.0))
                    .with_rotation(Quat::from_rotation_z(slope)),
                ImpulseJoint::new(parent.0, hinge(parent.1, -half)),
                CollisionGroups::new(BRIDGE, ACTORS),
                sprite(&self.art.plank, Color::WHITE, [2.05 * half.x, 0.17]),
            ));
            let prop = *prop.get_or_insert_with(|| plank.insert((Prop(SOLID), Name::new("Bridge"))).id());
            (end, parent) =
                (end + 2.0 * along, (plank.insert(Tinted { prop, shade: 0.8, blend: 0.0 }).id(), half));
        }
        let far = self.post(end.extend(0.0));
        self.commands.spawn((ImpulseJoint::new(far, hinge(Vec2::ZERO, half)), ChildOf(parent.0)));
        self.count += 1;
        span
    }

    /// Vines and lanterns overhead, a thicket, and grass on both sides of a chasm this wide.
    pub fn forest(&mut self, chasm: f32) {
        let (art, white) = (self.art, Color::WHITE);
        for index in 0..VINES {
            // Those behind are darker and hang higher.
            let (x, depth) = (self.spread(index, VINES, REACH), self.random.between(0.0, 1.0).powi(2));
            let hook = Vec3::new(x, 6.3 - 2.3 * depth - self.random.between(0.0, 0.3), depth - 2.0);
            let flip_x = self.random.chance(0.5);
            let leaves = Sprite { flip_x, ..sprite(&art.leaves, white, [0.26 + 0.14 * depth, 0.45]) };
            self.hang(&VINE, hook, 0.12 + 0.75 * depth, vec![leaves; 8]);
        }
        for index in 0..LANTERNS {
            let hook = Vec3::new(self.spread(index, LANTERNS, REACH), self.random.between(2.6, 3.9), 0.5);
            let sprites =
                vec![sprite(&art.stalk, white, [0.05, 0.56]), sprite(&art.lantern, white, [0.42, 0.56])];
            let lamp = self.hang(&LANTERN, hook, 1.0, sprites);
            let glow = |alpha, size| {
                (sprite(&art.glow, Color::srgba(1.0, 0.85, 0.55, alpha), [size; 2]), ChildOf(lamp))
            };
            self.commands.spawn((glow(0.3, 3.2), Transform::from_xyz(0.0, -0.03, -0.1)));
            self.commands.spawn((glow(1.0, 0.6), Transform::from_xyz(0.0, -0.03, 0.1)));
        }
        for index in 0..BLADES {
            let (x, depth) = (self.spread(index, BLADES, REACH - chasm - 0.2), self.random.between(0.0, 1.0));
            let root = Vec3::new(x + (chasm + 0.2).copysign(x), 0.0, 1.5 + depth);
            let sprites = [&art.stalk, &art.blade].map(|image| sprite(image, white, [0.1, 0.28]));
            self.root(&GRASS, root, 0.2 + 0.6 * depth, sprites.into());
        }
        for index in 0..STEMS {
            let depth = self.random.between(0.0, 1.0);
            let root =
                Vec3::new(THICKET_AT + self.spread(index, STEMS, THICKET_REACH), 0.0, 0.6 + 1.2 * depth);
            let leaves = Sprite { flip_y: true, ..sprite(&art.leaves, white, [0.24, 0.34]) };
            self.root(&THICKET, root, 0.25 + 0.6 * depth, vec![leaves; 4 + index % 2]);
        }
    }

    fn root(&mut self, chain: &Chain, hook: Vec3, shade: f32, sprites: Vec<Sprite>) -> Entity {
        let body = self.post(hook);
        self.chain(chain, Holder { body, offset: Vec2::ZERO, hook }, shade, sprites)
    }

    /// A place within ±`reach` for one of `count` things, roughly even.
    fn spread(&mut self, index: usize, count: usize, reach: f32) -> f32 {
        reach * (2.0 * (index as f32 + self.random.between(0.0, 1.0)) / count as f32 - 1.0)
    }

    /// A chain on a cord that comes down from the treetops.
    fn hang(&mut self, chain: &Chain, hook: Vec3, shade: f32, sprites: Vec<Sprite>) -> Entity {
        let cord = Sprite::from_color(super::scenery::CANOPY, Vec2::new(0.04, 4.0));
        self.commands.spawn((InView, cord, Transform::from_translation(hook + Vec3::Y * 2.0)));
        self.root(chain, hook, shade, sprites)
    }
}

/// Gusts that travel along the level.
pub fn blow(time: Res<Time>, mut sails: Query<(&Sail, &mut ExternalForce)>) {
    let (now, mut last) = (time.elapsed_secs_wrapped(), (f32::NAN, 0.0));
    for (sail, mut push) in &mut sails {
        if sail.place != last.0 {
            let wave = |rate: f32, per_metre: f32| (rate * now - per_metre * sail.place).sin();
            last = (sail.place, 0.5 + 1.1 * wave(0.9, 0.25) + 0.6 * wave(2.3, 0.6) + 0.3 * wave(4.1, 1.3));
        }
        push.force.x = sail.area * last.1;
    }
}
