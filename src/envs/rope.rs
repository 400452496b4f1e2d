use bevy::prelude::*;
use bevy_rapier2d::prelude::*;
use serde::{Deserialize, Serialize};

use super::{Worlds, rod};
use crate::Random;
use crate::prelude::*;

const LINKS: usize = 8;

/// Eight equal links hanging in a gusting wind.
#[derive(Component, Reflect, Clone, Copy, Debug, Default, PartialEq)]
#[reflect(Component, Default)]
pub struct Rope {
    state: [f32; 2 * LINKS],
    wind: f32,
    /// The wind eases towards this.
    gust: f32,
}

impl Rope {
    /// Each link's angle from the vertical in radians, from the top down, positive towards +x.
    pub fn angles(&self) -> &[f32] {
        &self.state[..LINKS]
    }

    /// The wind's sideways force on a link, as a fraction of the link's weight.
    pub fn wind(&self) -> f32 {
        self.wind
    }

    /// Sets the wind for the coming step. Do so after [`KoopmanSystems::Observe`], where it gusts.
    pub fn set_wind(&mut self, wind: f32) {
        self.wind = wind;
    }
}

impl Dynamics for Rope {
    fn signature(&self) -> Signature {
        let names = |suffix: &'static str| (0..LINKS).map(move |link| format!("angle_{link}{suffix}"));
        Signature::new(names("").chain(names("_dot"))).with_angles(names("")).with_controls(["wind"])
    }

    #[inline]
    fn state(&self) -> impl AsRef<[f32]> {
        &self.state
    }

    #[inline]
    fn set_state(&mut self, state: &[f32]) {
        self.state = state.try_into().unwrap_or(self.state);
    }

    #[inline]
    fn controls(&self) -> impl AsRef<[f32]> {
        [self.wind]
    }
}

impl Jointed for Rope {}

/// The rope's constants. It has no agent: its episodes only run out of time.
#[derive(Resource, Reflect, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RopeTask {
    /// In m/s².
    pub gravity: f32,
    /// In metres.
    pub link_length: f32,
    /// In kilograms.
    pub link_mass: f32,
    /// The share of its speed that the air takes from a link, per second.
    pub drag: f32,
    /// The strongest wind, as a fraction of a link's weight.
    pub wind: f32,
    /// The mean time between gusts, in seconds.
    pub gust_interval: f32,
    /// The time that a gust takes to build, in seconds.
    pub gust_rise: f32,
    /// An episode is truncated after this many steps.
    pub time_limit: u32,
}

impl Default for RopeTask {
    fn default() -> Self {
        Self {
            gravity: 9.8,
            link_length: 0.25,
            link_mass: 0.05,
            drag: 1.0,
            wind: 0.45,
            gust_interval: 0.8,
            gust_rise: 0.15,
            time_limit: 300,
        }
    }
}

impl Environment for RopeTask {
    type Dynamics = Rope;

    fn spaces(&self) -> Spaces {
        Spaces::observing(Rope::default().signature().state())
    }

    fn time_limit(&self) -> u32 {
        self.time_limit
    }

    fn act(&self, _: &mut Rope, _: &[f32]) {}

    fn judge(&self, _: &Rope) -> Outcome {
        Outcome::new(0.0, false)
    }

    /// At rest, leaning in a steady wind.
    fn reset(&self, rope: &mut Rope, random: &mut Random) {
        let wind = random.between(-self.wind, self.wind);
        *rope = Rope { wind, gust: random.between(-self.wind, self.wind), ..Rope::default() };
        rope.state[..LINKS].fill(wind.atan());
    }
}

/// Steps [`Rope`] entities on Rapier, which must use metres, and blows the wind.
pub struct RopePlugin {
    task: RopeTask,
    seed: u64,
}

impl RopePlugin {
    /// `seed` decides the starting states and the gusts.
    pub fn new(task: RopeTask, seed: u64) -> Self {
        Self { task, seed }
    }
}

#[derive(Resource)]
struct WindRandom(Random);

impl Plugin for RopePlugin {
    fn build(&self, app: &mut App) {
        let schedule = KoopmanPlugin::schedule(app);
        app.add_rapier_surrogate::<Rope>()
            .add_environment(self.task.clone(), self.seed)
            .insert_resource(WindRandom(Random::new(!self.seed)))
            .register_type::<Rope>()
            .add_systems(
                schedule,
                (
                    blow.in_set(KoopmanSystems::Observe),
                    (push_links, spawn_bodies).chain().in_set(KoopmanSystems::Apply),
                ),
            );
    }
}

impl RopeTask {
    fn push(&self, rope: &Rope) -> ExternalForce {
        ExternalForce { force: Vec2::X * rope.wind * self.link_mass * self.gravity, torque: 0.0 }
    }
}

fn blow(task: Res<RopeTask>, time: Res<Time>, mut weather: ResMut<WindRandom>, mut ropes: Query<&mut Rope>) {
    let (chance, ease) =
        (time.delta_secs() / task.gust_interval, 1.0 - (-time.delta_secs() / task.gust_rise).exp());
    for mut rope in &mut ropes {
        if weather.0.chance(chance) {
            rope.gust = weather.0.between(-task.wind, task.wind);
        }
        rope.wind += ease * (rope.gust - rope.wind);
    }
}

fn push_links(
    task: Res<RopeTask>,
    ropes: Query<(&Rope, &Bodies), OnPhysics>,
    mut forces: Query<&mut ExternalForce>,
) {
    for (rope, bodies) in &ropes {
        let mut links = forces.iter_many_mut(bodies.iter());
        while let Some(mut force) = links.fetch_next() {
            *force = task.push(rope);
        }
    }
}

fn spawn_bodies(
    mut commands: Commands,
    task: Res<RopeTask>,
    bare: Query<(Entity, &Rope), (Without<Bodies>, OnPhysics)>,
    worlds: Worlds,
) {
    let half = Vec2::Y * task.link_length / 2.0;
    for (entity, rope) in &bare {
        let Some(placement) = worlds.placement(entity, task.gravity) else { continue };
        let mut above = (commands.spawn((placement.clone(), RigidBody::Fixed)).id(), Vec2::ZERO);
        let links = [(); LINKS].map(|()| {
            let hinge = ImpulseJoint::new(
                above.0,
                RevoluteJointBuilder::new().local_anchor1(above.1).local_anchor2(half),
            );
            let air = (Damping { linear_damping: task.drag, angular_damping: task.drag }, task.push(rope));
            above = (
                commands.spawn((placement.clone(), rod(task.link_mass, task.link_length), air, hinge)).id(),
                -half,
            );
            above.0
        });
        commands.entity(entity).insert(Bodies::new(links));
    }
}
