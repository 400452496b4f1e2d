//! The props that are out of the engine. Whatever steps them writes their bodies' states here, and
//! the engine's adapter carries those to entities and colliders.

use std::ops::Range;
use std::sync::Arc;

use bevy::platform::collections::HashMap;
use bevy::prelude::*;
use slab::Slab;

use crate::mechanism::blueprint::Blueprint;
use crate::mechanism::plane::{BodyState, Force, Pose};
use crate::surrogate::Reason;

/// A prop wakes this many ticks before it could be touched.
pub(crate) const TICKS_AHEAD: f32 = 2.0;
/// It swaps only with this many times that room, lest it wake again at once.
pub(crate) const MARGINS_TO_SWAP: f32 = 2.0;
/// It looks at least so many margins around itself, so that one look lasts for several ticks.
pub(crate) const MARGINS_IN_RANGE: f32 = 8.0;
/// Even a still prop needs this share of the tolerance as room, since its model may start it moving.
const MIN_MARGIN: f32 = 0.25;
/// Poses within this share of the tolerance differ only by rounding, as on their way through a `Transform`.
pub(crate) const ROUNDING: f32 = 0.02;
/// An anchor's turn is judged this many tolerances away from it: about the length of a prop.
const ANCHOR_REACH: f32 = 100.0;
/// A parked collider may be off its body by this share of the tolerance, which spares most moves.
pub(crate) const COLLIDER_LAG: f32 = 0.5;

/// What a prop's bodies do while the surrogate steps it.
///
/// The default is `Collidable` beside [`Approximate`](super::Approximate), and `Posed` otherwise.
#[derive(Component, Reflect, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[reflect(Component, Default)]
#[non_exhaustive]
pub enum WhileSwapped {
    /// They follow the model. Other bodies, rays and sensors pass through them, but nearing a fixed
    /// collider hands the prop back to the engine.
    #[default]
    Posed,
    /// They follow the model, and so do their colliders: rays and sensors meet them, and a coming
    /// contact hands the prop back to the engine.
    Collidable,
    /// As `Posed`, but their `Transform` and `Velocity` stay as they were until the engine takes
    /// over again. For what nobody looks at.
    Untouched,
}

impl WhileSwapped {
    /// Of two modes, the one that a game can tell less from the engine.
    pub(super) fn strictest(self, other: Self) -> Self {
        if self == Self::Collidable || other == Self::Untouched { self } else { other }
    }
}

/// On the bodies of a prop that has been surveyed. In a table it would reorder them, and slow the engine down.
#[derive(Component, Clone, Copy)]
#[component(storage = "SparseSet", clone_behavior = Ignore)]
pub(crate) struct PropBody {
    /// Whether the prop has stopped growing. A body that is joined to it from then on is a guest.
    pub is_whole: bool,
}

/// Whether a decorative prop goes on as it is, with a body that was of one size at the swap and is now of another.
pub(crate) fn is_like_in_size(then: f32, now: f32) -> bool {
    const FACTOR: f32 = 1.5;
    (FACTOR.recip()..FACTOR).contains(&(now / then).abs())
}

/// On each entity that is, or once was, part of a parked prop. It stays, since removing it would move the entity between
/// tables once more.
#[derive(Component, Clone, Copy, Debug)]
#[component(clone_behavior = Ignore)]
pub(crate) struct Part {
    prop: u32,
    body: u32,
}

impl Part {
    pub const AWAKE: Self = Self { prop: u32::MAX, body: u32::MAX };

    /// `body` is its place in [`Parked::states`], if it is one of the prop's bodies.
    pub fn new(prop: ParkedId, body: Option<usize>) -> Self {
        Self { prop: prop as u32, body: body.map_or(u32::MAX, |body| body as u32) }
    }

    #[inline]
    pub fn prop(self) -> Option<ParkedId> {
        (self.prop != u32::MAX).then_some(self.prop as usize)
    }

    #[inline]
    pub fn body(self) -> Option<usize> {
        (self.body != u32::MAX).then_some(self.body as usize)
    }
}

pub(crate) type ParkedId = usize;

/// Puts an item in the place of an unused one, or else last, so that no other changes its index.
pub(super) fn reuse<T>(list: &mut Vec<T>, item: T, is_unused: impl Fn(&T) -> bool) -> usize {
    let unused = list.iter().position(is_unused);
    list.push(item);
    unused.inspect(|&unused| _ = list.swap_remove(unused)).unwrap_or(list.len() - 1)
}

/// Tells whatever stepped a prop that it is back in the engine.
pub(crate) type OnWake = fn(&mut World, ParkedId, &ParkedProp, Reason);

/// Why a prop cannot be parked now.
pub(crate) struct Hindrance {
    pub reason: Reason,
    /// What it touches, or is about to.
    pub collider: Option<Entity>,
}

impl From<Reason> for Hindrance {
    fn from(reason: Reason) -> Self {
        Self { reason, collider: None }
    }
}

/// A body's velocity components, as they were left or as the game has written them.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Speeds {
    pub linear: Vec2,
    pub angular: f32,
}

impl Speeds {
    /// For components that the body lacked, or that the game has replaced. Any value differs from it.
    pub const UNKNOWN: Self = Self { linear: Vec2::NAN, angular: f32::NAN };

    pub fn of(state: &BodyState) -> Self {
        Self { linear: state.linear, angular: state.angular }
    }

    /// The state of a body that showed these speeds, once the game has written others.
    ///
    /// What it showed may be stale. So a change is added to the model's speed, as an impulse would be, unless it is a stop.
    pub fn overwritten(self, written: Self, state: BodyState) -> BodyState {
        let merge = |shown: Vec2, written: Vec2, model: Vec2| match written {
            _ if written == shown => model,
            _ if written == Vec2::ZERO || shown.is_nan() || shown == model => written,
            _ => model + (written - shown),
        };
        let [shown_spin, written_spin, spin] =
            [self.angular, written.angular, state.angular].map(Vec2::splat);
        BodyState {
            linear: merge(self.linear, written.linear, state.linear),
            angular: merge(shown_spin, written_spin, spin).x,
            ..state
        }
    }
}

pub(crate) struct ParkedProp {
    pub owner: Entity,
    /// The entities that show its status.
    pub marks: Vec<Entity>,
    pub on_wake: OnWake,
    pub mode: WhileSwapped,
    /// The error that nobody sees.
    pub tolerance: f32,
    /// Its places in [`Parked::states`] and [`Parked::forces`].
    pub bodies: Range<usize>,
    /// Where its first anchor will be after this tick.
    pub anchor: Pose,
    /// Whether its model knows of anchors that move. If not, their moving wakes it.
    pub follows_anchor: bool,
    /// Set when the game changes a force on it.
    pub pushed: bool,
    /// Whether its model accounts for that. If not, it wakes.
    #[cfg_attr(not(feature = "rapier"), expect(dead_code, reason = "only Rapier's adapter reads it"))]
    pub expects_pushes: bool,
    /// How far any point of it moved in the last tick.
    pub travel: f32,
    /// Set when its states are new.
    pub moved: bool,
    pub resting: bool,
    /// Set if it has no colliders and never rests, so that nothing follows it but its bodies' components.
    #[cfg_attr(not(feature = "rapier"), expect(dead_code, reason = "only Rapier's adapter reads it"))]
    pub is_bare: bool,
    /// Set if it is decorative: it then ignores its surroundings, and its model takes kicks.
    pub decorative: Option<Arc<Blueprint>>,
    /// What a decorative one hangs under.
    pub gravity: Vec2,
    /// Set when the game has changed the velocities among its states.
    pub kicked: bool,
    /// The collider that it wakes for.
    pub threat: Option<Entity>,
    /// What watching its surroundings has cost, in steps of one body on the engine: so far, and by the last audit.
    pub cost: f32,
    pub audited_cost: f32,
}

impl ParkedProp {
    pub fn new(owner: Entity, on_wake: OnWake, mode: WhileSwapped, tolerance: f32) -> Self {
        Self {
            owner,
            marks: Vec::new(),
            on_wake,
            mode,
            tolerance,
            bodies: 0..0,
            anchor: Pose::ORIGIN,
            follows_anchor: false,
            pushed: false,
            expects_pushes: false,
            travel: 0.0,
            moved: false,
            resting: false,
            is_bare: false,
            decorative: None,
            gravity: Vec2::ZERO,
            kicked: false,
            threat: None,
            cost: 0.0,
            audited_cost: 0.0,
        }
    }

    pub fn is_decorative(&self) -> bool {
        self.decorative.is_some()
    }

    /// The room that it needs for the coming tick.
    pub fn margin(&self) -> f32 {
        TICKS_AHEAD * self.travel + MIN_MARGIN * self.tolerance
    }

    /// Whether two poses of an anchor differ only by rounding.
    pub fn is_same_place(&self, first: Pose, second: Pose) -> bool {
        first.distance(second, ANCHOR_REACH * self.tolerance) <= ROUNDING * self.tolerance
    }

    /// Notes where its first anchor is going. Returns false if its anchors do what its model cannot follow.
    /// One that has changed or gone is `None`.
    pub fn follow_anchors(&mut self, mut anchors: impl Iterator<Item = Option<AnchorStep>>) -> bool {
        let first = match anchors.next() {
            Some(Some(first)) => first,
            other => return other.is_none(),
        };
        let is_beside_first =
            |other: AnchorStep| self.is_same_place(first.next.then(other.known), other.next);
        let is_whole = anchors.all(|other| other.is_some_and(is_beside_first));
        if self.is_decorative() {
            self.anchor = first.now;
            return is_whole;
        }
        // One that is not where it was, or was going, has been teleported.
        let is_in_place =
            [first.known, self.anchor].into_iter().any(|known| self.is_same_place(first.now, known));
        if self.follows_anchor && is_in_place {
            self.travel = self.travel.max(first.next.position.distance(self.anchor.position));
            self.anchor = first.next;
        }
        is_whole && is_in_place && (self.follows_anchor || first.next == first.now)
    }
}

/// An anchor before and after the engine's step.
#[derive(Clone, Copy)]
pub(crate) struct AnchorStep {
    pub now: Pose,
    pub next: Pose,
    /// Where it was: the first in the world, and any other from the first.
    pub known: Pose,
}

#[derive(Resource, Default)]
pub(crate) struct Parked {
    pub props: Slab<ParkedProp>,
    pub states: Vec<BodyState>,
    pub forces: Vec<Force>,
    /// Props to be woken at the next chance, by those who cannot do it themselves.
    pub to_wake: Vec<(ParkedId, Reason)>,
    /// What watching the engine's moving bodies has cost all props together, in the same steps.
    pub shared_cost: f32,
    /// The starts of unused runs of places, by their length.
    gaps: HashMap<usize, Vec<usize>>,
}

impl Parked {
    pub fn insert(&mut self, prop: ParkedProp, states: &[BodyState], forces: &[Force]) -> ParkedId {
        let start = self.gaps.get_mut(&states.len()).and_then(Vec::pop).unwrap_or(self.states.len());
        let bodies = start..start + states.len();
        self.states.resize(self.states.len().max(bodies.end), BodyState::default());
        self.forces.resize(self.states.len(), Force::default());
        self.states[bodies.clone()].copy_from_slice(states);
        self.forces[bodies.clone()].copy_from_slice(forces);
        self.props.insert(ParkedProp { bodies, ..prop })
    }

    /// Returns whether a parked body's force is other than it was.
    #[inline]
    pub fn set_force(&mut self, part: Part, force: Force) -> bool {
        self.forces.get_mut(part.body as usize).is_some_and(|known| {
            let old = std::mem::replace(known, force);
            (old.linear.x != force.linear.x) | (old.linear.y != force.linear.y) | (old.torque != force.torque)
        })
    }

    /// The place of a parked body whose components are left as they were.
    pub fn untouched_body(&self, part: Part) -> Option<usize> {
        let prop = self.props.get(part.prop()?)?;
        part.body().filter(|_| prop.mode == WhileSwapped::Untouched)
    }

    /// A decorative prop takes a change of gravity, and any other wakes.
    pub fn set_gravity(&mut self, id: ParkedId, gravity: Vec2) {
        let prop = &mut self.props[id];
        prop.gravity = gravity;
        prop.pushed = true;
        self.to_wake.extend((!prop.is_decorative()).then_some((id, Reason::Disturbed)));
    }

    /// Queues a wake for a prop that is about to be touched.
    pub fn threaten(&mut self, id: ParkedId, collider: Option<Entity>) {
        self.props[id].threat = collider;
        self.to_wake.push((id, Reason::Contact));
    }

    /// Hands a decorative prop's model what the game has written to a body's speeds, and an impulse.
    pub fn kick(&mut self, id: ParkedId, body: usize, speeds: [Speeds; 2], impulse: Force) {
        let prop = &mut self.props[id];
        let Some(own) = prop.decorative.as_ref().map(|blueprint| &blueprint.bodies[body - prop.bodies.start])
        else {
            return;
        };
        let [shown, written] = speeds;
        let mut state = shown.overwritten(written, self.states[body]);
        let [x, y, angle] = own.locked.map(|is_locked| f32::from(!is_locked));
        state.linear += impulse.linear * Vec2::new(x, y) / own.mass;
        state.angular += if angle > 0.0 { impulse.torque / own.inertia } else { 0.0 };
        self.states[body] = state;
        prop.kicked = true;
    }

    /// Its states and forces stay readable until the next [`insert`](Self::insert).
    pub fn remove(&mut self, id: ParkedId) -> Option<ParkedProp> {
        let prop = self.props.try_remove(id)?;
        self.gaps.entry(prop.bodies.len()).or_default().push(prop.bodies.start);
        self.to_wake.retain(|(to_wake, _)| *to_wake != id);
        Some(prop)
    }
}

/// How far the engine goes in one tick.
#[derive(Resource, Clone, Copy, Debug, Default)]
pub(crate) struct Pace {
    /// The simulated seconds. Zero if the engine does not step.
    pub elapsed: f32,
    /// The usual length of one of the engine's steps.
    pub step: f32,
}
