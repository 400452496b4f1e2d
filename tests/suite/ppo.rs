//! PPO, the planner and a pilot in the ECS, on a task with a goal and two sorts of actuator.

use bevy::prelude::*;
use bevy_koopman::Random;
use bevy_koopman::koopman::Edmd;
use bevy_koopman::prelude::*;
use bevy_koopman::trajectory::Trajectories;

use crate::support::*;

#[derive(Component, Clone, Default)]
struct Puck {
    place: [f32; 2],
    pushes: [f32; 2],
    goal: [f32; 2],
}

impl Puck {
    fn distance(&self) -> f32 {
        Vec2::from(self.place).distance(self.goal.into())
    }
}

impl Dynamics for Puck {
    fn signature(&self) -> Signature {
        Signature::new(["x", "y"]).with_controls(["right", "up"])
    }

    fn state(&self) -> impl AsRef<[f32]> {
        self.place
    }

    fn set_state(&mut self, state: &[f32]) {
        self.place.copy_from_slice(state);
    }

    fn controls(&self) -> impl AsRef<[f32]> {
        self.pushes
    }
}

#[derive(Resource)]
struct Reach {
    /// Its hint is this many times the distance.
    repulsion: f32,
}

impl Environment for Reach {
    type Dynamics = Puck;

    fn spaces(&self) -> Spaces {
        // Nothing tells the learner that these are thousands.
        Spaces::observing(["mm right", "mm up"])
            .with_range("right", -2.0, 2.0)
            .with_values("up", [-0.5, 0.0, 0.5])
    }

    fn time_limit(&self) -> u32 {
        50
    }

    fn observe(&self, puck: &Puck) -> impl IntoIterator<Item = f32> {
        [0, 1].map(|axis| 1e3 * (puck.goal[axis] - puck.place[axis]))
    }

    fn act(&self, puck: &mut Puck, actions: &[f32]) {
        puck.pushes.copy_from_slice(actions);
    }

    fn judge(&self, puck: &Puck) -> Outcome {
        Outcome::new(-puck.distance(), false)
    }

    fn hint(&self, puck: &Puck) -> f32 {
        self.repulsion * puck.distance()
    }

    fn reset(&self, puck: &mut Puck, random: &mut Random) {
        *puck = Puck { goal: [(); 2].map(|()| random.between(-1.0, 1.0)), ..default() };
    }
}

fn slide(mut pucks: Query<&mut Puck, OnPhysics>) {
    for mut puck in &mut pucks {
        puck.place = [0, 1].map(|axis| puck.place[axis] + 0.1 * puck.pushes[axis]);
    }
}

fn rink() -> App {
    let mut app = App::new();
    app.add_plugins(KoopmanPlugin::new(Update))
        .add_environment(Reach { repulsion: 0.0 }, 0)
        .add_systems(Update, slide.in_set(KoopmanSystems::Physics));
    app
}

/// The farthest that a puck is from its goal just before its time runs out.
fn worst_miss(app: &mut App, driver: impl Bundle + Clone) -> f32 {
    let pucks: Vec<_> =
        (0..16).map(|_| app.world_mut().spawn((Puck::default(), driver.clone())).id()).collect();
    app.tick(45);
    pucks.into_iter().map(|puck| app.of::<Puck>(puck).distance()).fold(0.0, f32::max)
}

#[test]
fn a_policy_is_learned_stored_and_played() {
    let mut app = rink();
    app.add_ppo(Ppo::<Reach>::training(default()).seed(1));
    let agents: Vec<_> =
        (0..64).map(|_| app.world_mut().spawn((Puck::default(), Agent::default())).id()).collect();
    app.tick(1_000);
    agents[..10].iter().for_each(|&agent| _ = app.world_mut().despawn(agent));
    app.tick(1_500);
    let (folder, policy) = (Folder::new(), app.world().resource::<Ppo<Reach>>().policy().unwrap());
    policy.save(folder.path("puck.policy.ron")).unwrap();
    assert_eq!(Policy::load(folder.path("puck.policy.ron")).unwrap(), policy);
    let mut app = rink();
    app.add_ppo(Ppo::<Reach>::playing(policy));
    assert!(worst_miss(&mut app, Agent::default()) < 0.1);

    let mut game = plain_app();
    let assets = AssetPlugin { file_path: folder.path("").display().to_string(), ..default() };
    game.add_plugins((PilotPlugin::default(), assets)).start();
    let pilot = Pilot::new(game.world().resource::<AssetServer>().load("puck.policy.ron"));
    let puck = game.world_mut().spawn(pilot).id();
    game.edit::<Pilot>(puck).observe([900.0, -900.0]);
    game.tick_until(|game| !game.of::<Pilot>(puck).actions().is_empty());
    assert!(matches!(game.of::<Pilot>(puck).actions(), &[1.0..=2.0, -0.5]));
    game.edit::<Pilot>(puck).observe([900.0]);
    game.tick(2);
    assert!(game.of::<Pilot>(puck).actions().is_empty());
}

#[test]
fn ppo_learns_from_the_reward_once_and_the_hint_once() {
    for (repulsion, flees) in [(0.7, false), (1.4, true)] {
        let mut app = rink();
        app.insert_resource(Reach { repulsion }).add_ppo(Ppo::<Reach>::training(default()));
        app.world_mut().spawn_batch((0..64).map(|_| (Puck::default(), Agent::default())));
        app.tick(1_000);
        let policy = app.world().resource::<Ppo<Reach>>().policy().unwrap();
        let [to_the_right, to_the_left] = [900.0, -900.0].map(|way| policy.act(&[way, 0.0]).unwrap()[0]);
        assert_eq!(to_the_right > 0.0 && to_the_left < 0.0, !flees, "{to_the_right}, {to_the_left}");
    }
}

#[test]
fn a_policy_for_another_task_is_an_error_and_moves_nothing() {
    let mut app = rink();
    app.add_ppo(Ppo::<Reach>::playing(
        Policy::load(project_file("tests/fixtures/v3/network.policy.ron")).unwrap(),
    ));
    let puck = app.world_mut().spawn((Puck::default(), Agent::default())).id();
    app.tick(3);
    assert!(
        app.world().resource::<Ppo<Reach>>().error().unwrap().to_string().contains("the task gives mm right")
    );
    assert_eq!(app.of::<Puck>(puck).place, [0.0; 2]);
}

#[test]
fn a_planner_takes_continuous_actions() {
    let (mut data, mut random) = (Trajectories::new(Puck::default().signature()).unwrap(), Random::new(0));
    for _ in 0..500 {
        let [x, y, right, up] = [(); 4].map(|()| f64::from(random.between(-3.0, 3.0)));
        data.push(vec![x, y, x + 0.1 * right, y + 0.1 * up], vec![right, up]).unwrap();
    }
    let mut app = rink();
    let model = app.model(&Edmd::new(1).fit(&data).unwrap()).0;
    app.add_planning(Planning::<Reach>::on(model).horizon(10));
    // Up and down it moves in steps of 0.05, so all the rest is from fine pushes to the side.
    assert!(worst_miss(&mut app, Planner::default()) < 0.04);
}
