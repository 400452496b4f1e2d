//! The swing-up: a planner that imagines futures on the model, and a player who gets in its way.

use std::collections::VecDeque;
use std::time::Instant;

use bevy::prelude::*;
use bevy_egui::egui::{self, Painter, Stroke};

use super::game::{Enter, Game, HISTORY, InView, Previous, View};
use super::jobs::{BackgroundJobs, Job};
use super::side_by_side::SideBySide;
use super::stage::Stage;
use super::theme;
use crate::base::simd::LANES;
use crate::base::statistics::median;
use crate::envs::{CartPole, CartPoleTask};
use crate::prelude::*;

/// In rad/s: more than the planner can catch.
const KNOCK: f32 = 5.0;

#[derive(Component)]
pub struct Swinger;

#[derive(Resource, Default)]
pub struct SwingUp {
    /// After each recent tick: the cart, and the microseconds that its decision took.
    pub history: VecDeque<(CartPole, f64)>,
    deciding_since: Option<Instant>,
    decision_us: f64,
}

impl SwingUp {
    pub fn typical_decision_us(&self) -> Option<f64> {
        median(self.history.iter().rev().take(50).map(|(_, time)| *time).collect())
    }
}

pub fn plugin(app: &mut App) {
    let (model, seed) =
        (app.world().resource::<BackgroundJobs>().swing_model.clone(), app.world().resource::<Game>().seed);
    let mut planning = Planning::<CartPoleTask>::on(model).seed(seed);
    planning.plan_search.futures = Some(Vec::new());
    app.add_planning(planning).init_resource::<SwingUp>().add_observer(spawn).add_systems(
        FixedUpdate,
        (
            knock.in_set(KoopmanSystems::Observe),
            take_over.after(KoopmanSystems::Decide).before(KoopmanSystems::Surrogate),
            note.in_set(KoopmanSystems::Record),
        ),
    );
}

fn spawn(
    enter: On<Enter>,
    mut commands: Commands,
    mut jobs: ResMut<BackgroundJobs>,
    mut swing: ResMut<SwingUp>,
) {
    if enter.0 == View::SwingUp {
        let cart = (CartPole::default(), Previous(CartPole::default()), Surrogate(jobs.swing_model.clone()));
        commands.spawn((Name::new("Swinger"), Swinger, InView, cart, Backend::Physics, Planner::default()));
        swing.history.clear();
        if jobs.results.planner_bench.is_none() && !jobs.requests.contains(&Job::TimePlanner) {
            jobs.requests.insert(0, Job::TimePlanner);
        }
    }
}

fn knock(
    game: Res<Game>,
    (mut side_by_side, mut swing, mut task): (ResMut<SideBySide>, ResMut<SwingUp>, ResMut<CartPoleTask>),
    swinger: Single<(&mut CartPole, &mut Backend), With<Swinger>>,
) {
    let (mut cart, mut backend) = swinger.into_inner();
    backend.set_if_neq(game.backend);
    task.time_limit = u32::MAX;
    if side_by_side.shove != 0.0 {
        cart.theta_dot += KNOCK * std::mem::take(&mut side_by_side.shove);
    }
    swing.deciding_since = Some(Instant::now());
}

fn take_over(
    side_by_side: Res<SideBySide>,
    mut swing: ResMut<SwingUp>,
    mut cart: Single<&mut CartPole, With<Swinger>>,
) {
    swing.decision_us = swing.deciding_since.map_or(0.0, |start| start.elapsed().as_secs_f64() * 1e6);
    cart.action = side_by_side.push.unwrap_or(cart.action);
}

fn note(mut swing: ResMut<SwingUp>, cart: Single<&CartPole, With<Swinger>>) {
    if swing.history.len() == HISTORY {
        swing.history.pop_front();
    }
    let time = swing.decision_us;
    swing.history.push_back((**cart, time));
}

/// The path of the pole's tip in some of the imagined futures. The boldest is the plan being followed.
pub fn paint_futures(
    painter: &Painter,
    stage: &Stage,
    task: &CartPoleTask,
    planning: &Planning<CartPoleTask>,
) {
    let steps = planning.plan_search.futures.as_deref().unwrap_or_default().as_chunks::<4>().0;
    for lane in (0..LANES).rev() {
        let tips = steps.iter().map(|[x, theta, ..]| {
            Vec2::X * x.0[lane] + Vec2::from(theta.0[lane].sin_cos()) * task.pole_length
        });
        let points: Vec<egui::Pos2> = tips
            .take_while(|tip| tip.is_finite())
            .map(|tip| stage.to_screen(tip).to_array().into())
            .collect();
        let (width, strength) = if lane == 0 { (2.5_f32, 0.95) } else { (1.0, 0.22) };
        painter.line(points, Stroke::new(width, theme::SURROGATE.gamma_multiply(strength)));
    }
}
