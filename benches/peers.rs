//! Our side of the comparisons that `koopman bench` does not cover, as JSON.
//!
//! `scripts/benchmark.py` runs it, and gives the peers the data and matrix that it writes into the
//! folder named by its argument.

use std::hint::black_box;
use std::path::PathBuf;
use std::time::Instant;

use bevy_koopman::experiment::{Experiment, Scene};
use bevy_koopman::koopman::{Edmd, Hierarchy, Linkage, Regularization};
use bevy_koopman::trajectory::Trajectories;
use bevy_koopman::{Random, Result};

fn median_seconds<T>(repeats: usize, mut work: impl FnMut() -> T) -> f64 {
    let mut time = |_| {
        let started = Instant::now();
        black_box(work());
        started.elapsed().as_secs_f64()
    };
    let mut times: Vec<f64> = (0..repeats).map(&mut time).collect();
    times.sort_by(f64::total_cmp);
    times[repeats / 2]
}

/// The first `pairs` steps of a recording, without its actions.
fn first_pairs(data: &Trajectories, pairs: usize) -> Result<Trajectories> {
    let mut kept = Trajectories::new(data.without_input().signature().clone())?;
    for episode in data.episodes() {
        let steps = episode.steps().min(pairs - kept.pairs());
        if steps > 0 {
            kept.push(episode.states().take(steps + 1).flatten().copied().collect(), Vec::new())?;
        }
    }
    Ok(kept)
}

/// Gymnasium's equations and rules in a plain loop: what knowing the equations buys.
fn analytic_step(carts: &mut [([f32; 4], u32)], random: &mut Random) {
    for (state, steps) in carts {
        let [x, theta, x_dot, theta_dot] = *state;
        let (force, (sin, cos)) = (20.0 * random.below(2) as f32 - 10.0, theta.sin_cos());
        let push = (force + 0.05 * theta_dot * theta_dot * sin) / 1.1;
        let spin = (9.8 * sin - cos * push) / (0.5 * (4.0 / 3.0 - 0.1 * cos * cos / 1.1));
        *state = [
            x + 0.02 * x_dot,
            theta + 0.02 * theta_dot,
            x_dot + 0.02 * (push - 0.05 * spin * cos / 1.1),
            theta_dot + 0.02 * spin,
        ];
        *steps += 1;
        if state[0].abs() > 2.4 || state[1].abs() > 12f32.to_radians() || *steps >= 500 {
            (*state, *steps) = ([(); 4].map(|()| random.between(-0.05, 0.05)), 0);
        }
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let recording = Experiment::new(Scene::cart_pole()).record(None, 6_000)?;
    let (small, large) = (first_pairs(&recording, 10_000)?, first_pairs(&recording, 100_000)?);
    let edmd = Edmd::new(10).regularization(Regularization::Ridge(1e-6));
    let model = edmd.fit(&small)?;
    if let Some(folder) =
        std::env::args().skip(1).find(|argument| !argument.starts_with("--")).map(PathBuf::from)
    {
        small.save(folder.join("pairs.csv"))?;
        let matrix = model.matrix(0).into_iter().flatten().flat_map(|value| value.to_le_bytes());
        std::fs::write(folder.join("matrix.f64"), matrix.collect::<Vec<u8>>())?;
    }
    let (mut carts, mut random) = (vec![([0.0; 4], 0); 4_096], Random::new(0));
    let peak_bytes = |data| allocation_counter::measure(|| drop(edmd.fit(data))).bytes_max;
    let results = serde_json::json!({
        "fit_seconds": median_seconds(7, || edmd.fit(&small)),
        "tenfold_fit_seconds": median_seconds(3, || edmd.fit(&large)),
        "fit_bytes": peak_bytes(&small),
        "tenfold_fit_bytes": peak_bytes(&large),
        "clustering_seconds": median_seconds(7, || Hierarchy::of(&model, Linkage::Single)),
        "analytic_ns": median_seconds(1_001, || analytic_step(black_box(&mut carts), &mut random)) * 1e9 / 4_096.0,
    });
    println!("{results}");
    Ok(())
}
