//! Times rivals in turns, so that a slow spell of the machine hits them all alike.

use std::hint::black_box;
use std::time::{Duration, Instant};

use crate::base::simd::LANES;
use crate::base::statistics::median;
use crate::base::{Progress, Result};
use crate::koopman::step::kernel::{Kernel, KernelBatch};
use crate::koopman::step::lifted_kernel::{LiftedKernel, LiftedState};
use crate::koopman::{Model, Relift};

const TURN: Duration = Duration::from_millis(12);

/// Does some steps on each call, and returns how many.
pub(crate) type Work<'a> = Box<dyn FnMut() -> usize + 'a>;

/// The median nanoseconds per step of each rival.
pub(crate) fn race(rivals: &mut [Work], rounds: usize, progress: &Progress) -> Result<Vec<f64>> {
    progress.begin("timing", rounds)?;
    let mut samples = vec![Vec::new(); rivals.len()];
    for round in 0..rounds {
        for (work, samples) in rivals.iter_mut().zip(&mut samples) {
            // The first call refills the caches that the last rival emptied.
            work();
            let (started, mut steps) = (Instant::now(), 0);
            while started.elapsed() < TURN {
                steps += work();
            }
            samples.push(started.elapsed().as_secs_f64() * 1e9 / steps.max(1) as f64);
        }
        progress.reach(round + 1)?;
    }
    Ok(samples.into_iter().filter_map(median).collect())
}

/// A model without delays stepping `count` entities in f32, outside the ECS.
pub(crate) fn model_alone(model: &Model, count: usize) -> Work<'_> {
    let start = model.typical_state();
    if let Some(kernel) = LiftedKernel::new(model).filter(|_| model.relift() != Relift::EVERY_STEP) {
        let (mut lifted, mut state) = (LiftedState::default(), start.clone());
        return Box::new(move || {
            // Runs as long as the paper's, so that the one lift at the start weighs as it does there.
            const STEPS: usize = 100;
            lifted.forget();
            state.clone_from(&start);
            for step in 0..STEPS {
                kernel.step(model, &mut lifted, black_box(&mut state), step % model.signature().operators());
            }
            STEPS
        });
    }
    let (kernel, mut batch) = (Kernel::new(model), KernelBatch::default());
    kernel.prepare(&mut batch, 0);
    batch.state.iter_mut().zip(&start).for_each(|(lanes, &value)| lanes.0.fill(value as f32));
    batch.input[0].0 = std::array::from_fn(|lane| (lane % model.signature().operators()) as f32);
    let mut blocks = vec![(batch.state.clone(), batch.next.clone()); count.div_ceil(LANES)];
    Box::new(move || {
        const REPEATS: usize = 4;
        for _ in 0..REPEATS {
            for (index, (state, next)) in blocks.iter_mut().enumerate() {
                let mut exchange = |batch: &mut KernelBatch| {
                    std::mem::swap(state, &mut batch.state);
                    std::mem::swap(next, &mut batch.next);
                };
                exchange(&mut batch);
                kernel.step(black_box(&mut batch), LANES.min(count - index * LANES));
                exchange(&mut batch);
            }
        }
        REPEATS * count
    })
}
