//! A mechanism's shapes and its scenery, as Rapier's colliders.

use bevy::math::Vec2;
use bevy_rapier2d::rapier::prelude as raw;

use crate::mechanism::collision::TOUCH;
use crate::mechanism::scenery::{Ground, Scenery};
use crate::mechanism::shape::{Form, SCENERY, Shape};
use crate::mechanism::tree::{Motion, Tree};

#[derive(Default)]
pub(super) struct Colliders {
    /// One for each shape.
    shapes: Vec<raw::ColliderHandle>,
    /// A ground that differs between episodes, with its corners.
    heights: Option<(raw::ColliderHandle, Vec<Vec2>)>,
    have_changed: bool,
}

fn collider(shape: raw::SharedShape, member: u32, partners: u32) -> raw::ColliderBuilder {
    let [member, partners] = [member, partners].map(raw::Group::from_bits_retain);
    raw::ColliderBuilder::new(shape)
        .density(0.0)
        .friction(0.0)
        .friction_combine_rule(raw::CoefficientCombineRule::Max)
        .restitution_combine_rule(raw::CoefficientCombineRule::Max)
        .collision_groups(raw::InteractionGroups::all().with_memberships(member).with_filter(partners))
}

/// It pushes out only upwards, however deep something has gone in.
fn ground_through(corners: &[Vec2]) -> raw::SharedShape {
    raw::ColliderBuilder::oriented_polyline(corners.iter().rev().copied().collect(), None).shape
}

fn outline(shape: &Shape) -> raw::SharedShape {
    match shape.form {
        Form::Ball => raw::SharedShape::ball(shape.radius),
        Form::Capsule => raw::SharedShape::capsule_x(shape.half[0], shape.radius),
        Form::Box => raw::SharedShape::cuboid(shape.half[0], shape.half[1]),
    }
}

fn pose(position: [f32; 2], [cos, sin]: [f32; 2]) -> raw::Pose {
    raw::Pose::from_parts(position.into(), raw::Rotation::from_cos_sin_unchecked(cos, sin))
}

impl Colliders {
    /// `bodies` has one for each limb.
    pub fn new(
        world: &mut raw::PhysicsWorld,
        bodies: &[raw::RigidBodyHandle],
        tree: &Tree,
        scenery: &Scenery,
    ) -> Self {
        if !tree.has_contacts() {
            return Self::default();
        }
        let mut fix = |shape: raw::SharedShape, height: f32| {
            world.insert_collider(collider(shape, SCENERY, !SCENERY).translation(Vec2::Y * height), None)
        };
        let mut own = Self::default();
        match &scenery.ground {
            None => {}
            Some(Ground::Plane(height)) => _ = fix(raw::SharedShape::halfspace(Vec2::Y), *height),
            Some(ground) => {
                let corners = ground.corners(|_| 0.0);
                let handle = fix(ground_through(&corners), 0.0);
                own.heights = matches!(ground, Ground::Heights { .. }).then_some((handle, corners));
            }
        }
        let walls = &scenery.walls.segments;
        if !walls.is_empty() {
            let pairs = (0..walls.len() as u32).map(|segment| [2 * segment, 2 * segment + 1]);
            fix(raw::SharedShape::polyline(walls.concat(), Some(pairs.collect())), 0.0);
        }
        for shape in &tree.shapes {
            let collider =
                collider(outline(shape), 1 << shape.limb, shape.partners).enabled(shape.partners != 0);
            own.shapes.push(world.insert_collider(collider, Some(bodies[shape.limb])));
        }
        own.reshape(world, tree);
        own
    }

    /// Gives the shapes another tree's numbers.
    pub fn reshape(&mut self, world: &mut raw::PhysicsWorld, tree: &Tree) {
        self.have_changed = true;
        for (shape, &handle) in tree.shapes.iter().zip(&self.shapes) {
            let collider = &mut world.colliders[handle];
            collider.set_shape(outline(shape));
            collider.set_position_wrt_parent(pose(shape.centre, shape.axis));
            collider.set_friction(shape.friction);
            collider.set_restitution(shape.bounce);
        }
    }

    /// `row` reads the environment's rows.
    pub fn lay_ground(
        &mut self,
        world: &mut raw::PhysicsWorld,
        scenery: &Scenery,
        row: impl Fn(usize) -> f32,
    ) {
        let (Some((handle, known)), Some(ground)) = (&mut self.heights, &scenery.ground) else { return };
        let corners = ground.corners(row);
        if corners != *known {
            world.colliders[*handle].set_shape(ground_through(&corners));
            *known = corners;
        }
    }

    /// Rapier would find the contacts where its own last step left the colliders, or for one that has changed, its body.
    pub fn place(&mut self, world: &mut raw::PhysicsWorld, tree: &Tree, motions: &[Motion]) {
        for (shape, &handle) in tree.shapes.iter().zip(&self.shapes).filter(|(shape, _)| shape.partners != 0)
        {
            let motion = &motions[shape.limb];
            let collider = &mut world.colliders[handle];
            collider.set_position(pose(motion.at(shape.centre).position, motion.turned(shape.axis)));
            if let Some(body) = collider.parent().filter(|_| self.have_changed) {
                world.bodies[body].set_position(pose(motion.position, motion.turned([1.0, 0.0])), false);
            }
        }
        self.have_changed = false;
    }

    /// Adds the normal impulses of the last step to those of each limb.
    pub fn feel(&self, world: &raw::PhysicsWorld, tree: &Tree, impulses: &mut [f32]) {
        for pair in world.narrow_phase.contact_pairs().filter(|pair| pair.has_any_active_contact()) {
            // Rapier's own totals count the step before too.
            let points = pair.solver_manifolds().iter().flat_map(|manifold| &manifold.points);
            let impulse: f32 =
                points.filter(|point| point.dist < TOUCH).map(|point| point.data.warmstart_impulse).sum();
            let is_in_pair = |handle| handle == pair.collider1 || handle == pair.collider2;
            for (shape, _) in tree.shapes.iter().zip(&self.shapes).filter(|&(_, &handle)| is_in_pair(handle))
            {
                impulses[shape.limb] += impulse;
            }
        }
    }
}
