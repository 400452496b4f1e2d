//! Q-learning on a corridor, whose values have a closed form.

use bevy::prelude::*;
use bevy_koopman::Random;
use bevy_koopman::prelude::*;
use bevy_koopman::rl::Ending;

use crate::support::*;

#[derive(Component, Clone, Default)]
struct Walker {
    cell: f32,
    action: usize,
}

impl Dynamics for Walker {
    fn signature(&self) -> Signature {
        Signature::new(["cell"]).with_actions(2)
    }

    fn state(&self) -> impl AsRef<[f32]> {
        [self.cell]
    }

    fn set_state(&mut self, state: &[f32]) {
        self.cell = state[0];
    }
}

/// Action 1 walks on and action 0 waits. Reaching cell 4 earns 1 and ends the episode.
#[derive(Resource)]
struct Corridor;

impl Environment for Corridor {
    type Dynamics = Walker;

    fn actions(&self) -> usize {
        2
    }

    fn time_limit(&self) -> u32 {
        6
    }

    fn act(&self, walker: &mut Walker, action: usize) {
        walker.action = action;
    }

    fn judge(&self, walker: &Walker) -> Outcome {
        Outcome::new(f32::from(walker.cell >= 4.0), walker.cell >= 4.0)
    }

    fn reset(&self, walker: &mut Walker, _: &mut Random) {
        walker.cell = 0.0;
    }
}

#[derive(Resource, Default)]
struct Endings(Vec<(Ending, u32, f32)>);

fn corridor(ticks: usize) -> App {
    let walk = |mut walkers: Query<&mut Walker>| {
        walkers.iter_mut().for_each(|mut walker| walker.cell += walker.action as f32)
    };
    let note = |mut ended: MessageReader<EpisodeEnded<Corridor>>, mut endings: ResMut<Endings>| {
        endings
            .0
            .extend(ended.read().map(|ended| (ended.ending, ended.episode.steps(), ended.final_state.cell)));
    };
    let policy = Policy::new([Bins::new("cell", -0.5, 3.5, 4)], 2).unwrap();
    let mut app = plain_app();
    app.init_resource::<Endings>()
        .add_environment(Corridor, 0)
        .add_q_learning(QLearning::<Corridor>::training(policy).discount(0.5).exploration(1.0, 1.0, 0))
        .add_systems(FixedUpdate, (walk.in_set(KoopmanSystems::Physics), note.after(KoopmanSystems::Reset)))
        .start();
    app.world_mut().spawn_batch((0..70).map(|_| (Walker::default(), Agent::default())));
    app.tick(ticks);
    app
}

/// If truncation cut off the future as termination does, the values would come out lower.
#[test]
fn values_reach_their_closed_form() {
    #[derive(serde::Deserialize)]
    struct Stored {
        values: Vec<f32>,
    }
    let (app, folder) = (corridor(400), Folder::new());
    let policy = app.world().resource::<QLearning<Corridor>>().policy();
    policy.save(folder.path("policy.ron")).unwrap();
    let exact: Vec<f32> = (0..4).flat_map(|cell| [0.5f32.powi(4 - cell), 0.5f32.powi(3 - cell)]).collect();
    assert_close(&ron::from_str::<Stored>(&folder.read("policy.ron")).unwrap().values, &exact, 1e-4);
    assert_eq!((policy.greedy(), policy.steps_trained()), (vec![1; 4], 70 * 400));
}

#[test]
fn endings_are_told_apart_and_keep_their_final_state() {
    let app = corridor(30);
    let endings = &app.world().resource::<Endings>().0;
    assert!(
        endings.contains(&(Ending::Terminated, 6, 4.0)) && endings.contains(&(Ending::Truncated, 6, 3.0))
    );
    for &(ending, steps, cell) in endings {
        assert!(if ending == Ending::Terminated { cell == 4.0 } else { steps == 6 && cell < 4.0 });
    }
}
