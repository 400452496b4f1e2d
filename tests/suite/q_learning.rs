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
struct Corridor {
    hint: f32,
    max_reward: Option<f32>,
}

const PLAIN: Corridor = Corridor { hint: 0.0, max_reward: None };

impl Environment for Corridor {
    type Dynamics = Walker;

    fn spaces(&self) -> Spaces {
        Spaces::observing(["cell"]).with_numbered_actions(2)
    }

    fn time_limit(&self) -> u32 {
        6
    }

    fn act(&self, walker: &mut Walker, actions: &[f32]) {
        walker.action = actions[0] as usize;
    }

    fn judge(&self, walker: &Walker) -> Outcome {
        Outcome::new(f32::from(walker.cell >= 4.0), walker.cell >= 4.0)
    }

    fn reset(&self, walker: &mut Walker, _: &mut Random) {
        walker.cell = 0.0;
    }

    fn hint(&self, _: &Walker) -> f32 {
        self.hint
    }

    fn max_reward(&self) -> Option<f32> {
        self.max_reward
    }
}

#[derive(Resource, Default)]
struct Endings(Vec<(Ending, u32, f32)>);

fn corridor(corridor: Corridor, ticks: usize) -> App {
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
        .add_environment(corridor, 0)
        .add_q_learning(QLearning::<Corridor>::training(policy).discount(0.5).exploration(1.0, 1.0, 0))
        .add_systems(FixedUpdate, (walk.in_set(KoopmanSystems::Physics), note.after(KoopmanSystems::Reset)))
        .start();
    app.world_mut().spawn_batch((0..70).map(|_| (Walker::default(), Agent::default())));
    app.tick(ticks);
    app
}

fn values_of(policy: &Policy) -> Vec<f32> {
    #[derive(serde::Deserialize)]
    struct Stored {
        values: Vec<f32>,
    }
    ron::from_str::<Stored>(&policy.to_ron().unwrap()).unwrap().values
}

/// If truncation cut off the future as termination does, the values would come out lower.
#[test]
fn values_reach_their_closed_form() {
    let app = corridor(PLAIN, 400);
    let policy = app.world().resource::<QLearning<Corridor>>().policy();
    let exact: Vec<f32> = (0..4).flat_map(|cell| [0.5f32.powi(4 - cell), 0.5f32.powi(3 - cell)]).collect();
    assert_close(&values_of(policy), &exact, 1e-4);
    assert_eq!((policy.greedy(), policy.steps_trained()), (vec![1; 4], 70 * 400));
}

#[test]
fn a_hint_is_learned_from_and_is_no_part_of_a_return() {
    // Waiting for ever earns 3 + 1.5 + … = 6, and the last step 3 + 1.
    let mut app = corridor(Corridor { hint: 3.0, ..PLAIN }, 400);
    let values = values_of(app.world().resource::<QLearning<Corridor>>().policy());
    assert_close(&values, &[6.0, 6.0, 6.0, 6.0, 6.0, 6.0, 6.0, 4.0], 1e-3);
    let mut episodes = app.world_mut().query::<&Episode>();
    assert!(episodes.iter(app.world()).all(|episode| episode.total_reward() == 0.0));
}

#[test]
fn with_a_known_best_a_value_is_the_share_of_the_best_return_that_is_missed() {
    let app = corridor(Corridor { max_reward: Some(1.0), ..PLAIN }, 400);
    let plain = (0..4).flat_map(|cell| [0.5f32.powi(4 - cell), 0.5f32.powi(3 - cell)]);
    let exact: Vec<f32> = plain.map(|value| value / 2.0 - 1.0).collect();
    assert_close(&values_of(app.world().resource::<QLearning<Corridor>>().policy()), &exact, 1e-4);
}

#[test]
fn endings_are_told_apart_and_keep_their_final_state() {
    let app = corridor(PLAIN, 30);
    let endings = &app.world().resource::<Endings>().0;
    assert!(
        endings.contains(&(Ending::Terminated, 6, 4.0)) && endings.contains(&(Ending::Truncated, 6, 3.0))
    );
    for &(ending, steps, cell) in endings {
        assert!(if ending == Ending::Terminated { cell == 4.0 } else { steps == 6 && cell < 4.0 });
    }
}
