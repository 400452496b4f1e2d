//! Tests that need the module's insides. Those of its public face are in `tests/suite`.

use crate::base::simd::instruction_sets;
use faer::Mat;

use super::algebra::Matrix;
use super::dendrogram::Dendrogram;
use super::dictionary::{Dictionary, Term};
use super::model::clustered::Clustered;
use super::model::grouping::TermGroups;
use super::step::kernel::{Kernel, KernelBatch, Verdict};
use super::step::lifted_kernel::{LiftedKernel, LiftedState};
use super::step::rollout::Rollout;
use super::*;
use crate::base::simd::{LANES, half_sin_cos, wrap};
use crate::base::{Progress, Random};
use crate::trajectory::{Signature, Trajectories};

/// The paper's clusters [[1,5],[3],[2,4]] and [[1,2],[3,4,5]], as a label for each term.
const ROWS: [usize; 5] = [0, 2, 1, 2, 0];
const COLUMNS: [usize; 5] = [0, 0, 1, 1, 1];

fn papers_example(matrix: Matrix, step: ClusteredStep) -> Clustered {
    Clustered::of(&[matrix], ROWS.into(), COLUMNS.into(), step)
}

#[test]
fn the_papers_example_gives_its_recovery_matrix_and_block_means() {
    let clustered =
        papers_example(Matrix::from_fn(5, 5, |row, column| (10 * row + column) as f64), ClusteredStep::After);
    assert_eq!(clustered.recovery(), Matrix::from_row_slice(2, 3, &[1.0, 0.0, 1.0, 1.0, 1.0, 1.0]));
    assert!(
        (&clustered.blocks[0] - Matrix::from_row_slice(3, 2, &[20.5, 23.0, 20.5, 23.0, 20.5, 23.0])).amax()
            < 1e-12
    );
    let terms = [1.0, 2.0, 4.0, 8.0, 16.0];
    assert_eq!(TermGroups::averaged(&ROWS).apply(&terms), [8.5, 4.0, 5.0]);
    assert_eq!(TermGroups::summed(&COLUMNS).apply(&terms), [3.0, 28.0]);
}

#[test]
fn equal_rows_and_columns_compress_without_loss() {
    let small = Matrix::from_row_slice(3, 2, &[0.3, -0.2, 0.1, 0.4, -0.5, 0.25]);
    let full = Matrix::from_fn(5, 5, |row, column| small[(ROWS[row], COLUMNS[column])]);
    let cluster = |points: Matrix, count| {
        Dendrogram::of(&algebra::view(&points).to_owned(), Linkage::Single).unwrap().cut(count)
    };
    assert_eq!(cluster(full.transpose(), 3), [0, 1, 2, 1, 0]);
    assert_eq!(cluster(full.clone(), 2), COLUMNS);

    let start = &full * Matrix::from_column_slice(5, 1, &[1.0, -2.0, 0.5, 3.0, 0.7]);
    for (step, grouping) in [
        (ClusteredStep::After, TermGroups::averaged(&ROWS)),
        (ClusteredStep::Before, TermGroups::summed(&COLUMNS)),
    ] {
        let square = papers_example(full.clone(), step).square_matrices().remove(0);
        let grouped =
            |terms: &Matrix| Matrix::from_column_slice(grouping.len, 1, &grouping.apply(terms.as_slice()));
        let (mut exact, mut compressed) = (start.clone(), grouped(&start));
        for _ in 0..6 {
            (exact, compressed) = (&full * exact, &square * compressed);
            assert!((grouped(&exact) - &compressed).amax() < 1e-12, "{step:?}");
        }
    }
}

#[test]
fn clusters_equal_scipys() {
    let case: serde_json::Value =
        serde_json::from_str(include_str!("../../tests/data/scipy_clusters.json")).unwrap();
    let points = Mat::from_fn(5, 30, |axis, point| case["points"][point][axis].as_f64().unwrap());
    for (name, linkage) in [
        ("single", Linkage::Single),
        ("average", Linkage::Average),
        ("complete", Linkage::Complete),
        ("ward", Linkage::Ward),
    ] {
        let tree = Dendrogram::of(&points, linkage).unwrap();
        for (index, merge) in tree.merges.iter().enumerate() {
            assert!(
                (merge.dissimilarity / case[name]["heights"][index].as_f64().unwrap() - 1.0).abs() < 1e-6,
                "{name} {index}"
            );
        }
        for (count, theirs) in case[name]["cuts"].as_object().unwrap() {
            let ours = tree.cut(count.parse().unwrap());
            for (first, second) in (0..30).flat_map(|first| (0..first).map(move |second| (first, second))) {
                assert_eq!(
                    ours[first] == ours[second],
                    theirs[first] == theirs[second],
                    "{name}, {count} clusters"
                );
            }
        }
    }
}

/// A driven pendulum, whose angle reaches `reach`.
pub(super) fn pendulum(signature: Signature, reach: f32) -> Trajectories {
    let mut random = Random::new(3);
    let mut data = Trajectories::new(signature.clone()).unwrap();
    for _ in 0..150 {
        let (mut angle, mut rate) =
            (f64::from(random.between(-reach, reach)), f64::from(random.between(-1.0, 1.0)));
        let (mut states, mut inputs) = (vec![angle, rate], Vec::new());
        for _ in 0..12 {
            let input = if signature.actions() > 0 {
                random.below(3) as f64
            } else {
                random.between(-1.0, 1.0).into()
            };
            rate += 0.05 * (input - 2.0 * angle.sin());
            angle = wrap(angle + 0.05 * rate);
            states.extend([angle, rate]);
            inputs.push(input);
        }
        data.push(states, inputs).unwrap();
    }
    data
}

fn with_bounded_terms(data: &Trajectories) -> Model {
    let linear = Edmd::new(1).fit(data).unwrap().dictionary;
    let mut random = Random::new(5);
    let mut weights = || linear.features.list.iter().map(|_| random.between(-3.0, 3.0).into()).collect();
    let bounded =
        (0..9).map(|index| Term::Bounded { lead: weights(), gate: weights(), bias: 0.3 * f64::from(index) });
    let terms = linear.terms.iter().cloned().chain(bounded).collect();
    let dictionary = Dictionary::new(linear.features.clone(), terms).unwrap();
    super::fit::edmd::fit_full(data, dictionary, Regularization::Ridge(1e-6), &Progress::default()).unwrap()
}

fn models_of_every_sort() -> Vec<(Model, Trajectories)> {
    let plain = Signature::new(["angle", "rate"]);
    let angular = plain.clone().with_angles(["angle"]);
    let mut models = Vec::new();
    for (signature, reach) in [
        (plain.with_actions(3), 1.0),
        (angular.clone().with_actions(3), 3.1),
        (angular.with_controls(["torque"]), 1.0),
    ] {
        let data = pendulum(signature, reach);
        let full =
            Edmd::new(4).radial_functions(7).regularization(Regularization::Ridge(1e-8)).fit(&data).unwrap();
        let clustered = [ClusteredStep::After, ClusteredStep::Before]
            .map(|step| Hierarchy::of(&full, Linkage::Ward).unwrap().cut(0.9, 0.8, step).unwrap());
        let pruned = Tolerance::new(1e-2).only(Form::Pruned).compress(&full, &data).unwrap().model;
        let others = [full.low_rank(full.terms() - 3).unwrap(), pruned, full, with_bounded_terms(&data)];
        models.extend(clustered.into_iter().chain(others).map(|model| (model, data.clone())));
    }
    models
}

#[test]
fn every_instruction_set_agrees_with_f64() {
    for (model, data) in models_of_every_sort() {
        for (arch, count) in
            instruction_sets().into_iter().flat_map(|arch| [1, 37, LANES].map(|count| (arch, count)))
        {
            let (mut kernel, mut batch) = (Kernel::new(&model), KernelBatch::default());
            kernel.arch = arch;
            kernel.prepare(&mut batch, 0);
            for (lane, episode) in data.episodes()[..count].iter().enumerate() {
                (0..2).for_each(|variable| batch.state[variable].0[lane] = episode.state(3)[variable] as f32);
                batch.input[0].0[lane] = episode.input(3)[0] as f32;
            }
            kernel.step(&mut batch, count);
            for (lane, episode) in data.episodes()[..count].iter().enumerate() {
                for (variable, exact) in Rollout::new(&model).replay(episode, 3, 1).into_iter().enumerate() {
                    let error = wrap(f64::from(batch.next[variable].0[lane]) - exact);
                    assert!(error.abs() < 1e-5, "{} on {arch:?}: off by {error}", model.form());
                }
                assert!(model.form() != Form::Full || batch.verdict(lane) == Verdict::Trusted);
            }
        }
    }
}

#[test]
fn the_kernel_follows_the_outer_slopes_as_f64_does_and_still_distrusts_them() {
    let data = pendulum(Signature::new(["angle", "rate"]).with_actions(3), 1.0);
    let model = Search::new().degree(5).delays(0).fit(&data).unwrap().model;
    let kernel = Kernel::new(&model);
    let mut batch = KernelBatch::default();
    kernel.prepare(&mut batch, 0);
    let far = [6.0, -9.0];
    (0..2).for_each(|variable| batch.state[variable].0[0] = far[variable] as f32);
    batch.input[0].0[0] = 2.0;
    kernel.step(&mut batch, 1);
    for (next, exact) in batch.next.iter().zip(model.step(&far, &[2.0]).unwrap()) {
        assert!((f64::from(next.0[0]) - exact).abs() < 1e-4 && exact.abs() < 10.0, "{exact}");
    }
    assert_eq!(batch.verdict(0), Verdict::OutsideRegion);
}

#[test]
fn mechanical_steps_agree_with_f64_and_converge_at_their_orders() {
    use super::model::Operator;
    use super::model::mechanics::{Correction, Integrator};

    let fixture = Model::from_ron(include_str!("../../tests/fixtures/v3/mechanical.model.ron")).unwrap();
    let with = |integrator, substeps, is_corrected: bool| {
        let mut model = fixture.clone();
        let Operator::Mechanical(mechanics) = &mut model.operator else {
            panic!("the fixture is mechanical")
        };
        (mechanics.integrator, mechanics.substeps) = (integrator, substeps);
        mechanics.lag = if is_corrected { 0.01 } else { 0.0 };
        mechanics
            .equations
            .iter_mut()
            .filter(|_| !is_corrected)
            .for_each(|row| row.correction = Correction::default());
        model
    };
    let state = [0.4, -1.1, 1.7, 1.9];
    let exact = with(Integrator::RungeKutta4, 64, false).step(&state, &[3.0]).unwrap();
    for (integrator, order) in
        [(Integrator::DriftKickDrift, 2), (Integrator::RungeKutta2, 2), (Integrator::RungeKutta4, 4)]
    {
        let error =
            |substeps| (with(integrator, substeps, false).step(&state, &[3.0]).unwrap()[3] - exact[3]).abs();
        assert!(error(2) / error(4) > 0.8 * 2f64.powi(order), "{integrator:?}");
        let model = with(integrator, 2, true);
        for arch in instruction_sets() {
            let (mut kernel, mut batch) = (Kernel::new(&model), KernelBatch::default());
            kernel.arch = arch;
            kernel.prepare(&mut batch, 0);
            batch.state.iter_mut().zip(state).for_each(|(lanes, value)| lanes.0.fill(value as f32));
            batch.input[0].0.fill(3.0);
            kernel.step(&mut batch, LANES);
            for (lanes, expected) in batch.next.iter().zip(model.step(&state, &[3.0]).unwrap()) {
                assert!(
                    (f64::from(lanes.0[LANES - 1]) - expected).abs() < 1e-5,
                    "{integrator:?} on {arch:?}"
                );
            }
        }
    }
}

#[test]
fn lifted_steps_agree_with_f64_on_every_instruction_set() {
    let every_third = Relift::Every(3.try_into().unwrap());
    let mut compared = 0;
    for ((model, data), relift) in
        models_of_every_sort().iter().flat_map(|case| [(case, every_third), (case, Relift::Never)])
    {
        let Ok(model) = model.clone().with_relift(relift) else { continue };
        let episode = &data.episodes()[0];
        let exact = Rollout::new(&model).replay(episode, 0, 5);
        for arch in instruction_sets() {
            let (mut kernel, mut lifted, mut state) =
                (LiftedKernel::new(&model).unwrap(), LiftedState::default(), episode.state(0).to_vec());
            kernel.arch = arch;
            for (exact, input) in exact.chunks(2).zip(episode.inputs()) {
                kernel.step(&model, &mut lifted, &mut state, input[0] as usize);
                assert!(
                    wrap(state[0] - exact[0]).abs() + (state[1] - exact[1]).abs() < 1e-3,
                    "{} on {arch:?}",
                    model.form()
                );
                compared += 1;
            }
        }
    }
    assert!(compared >= 150);
}

#[test]
fn the_kernel_distrusts_far_states_unknown_actions_and_nan() {
    let model = Edmd::new(3).fit(&pendulum(Signature::new(["angle", "rate"]).with_actions(3), 1.0)).unwrap();
    let (kernel, mut batch) = (Kernel::new(&model), KernelBatch::default());
    kernel.prepare(&mut batch, 0);
    batch.state[1].0[1..4].copy_from_slice(&[9.0, f32::NAN, 0.0]);
    batch.input[0].0[3] = 3.0;
    kernel.step(&mut batch, 4);
    assert_eq!(
        [0, 1, 2, 3].map(|lane| batch.verdict(lane)),
        [Verdict::Trusted, Verdict::OutsideRegion, Verdict::NotFinite, Verdict::OutsideRegion]
    );
}

#[test]
fn the_series_match_the_standard_sine_and_cosine() {
    for angle in (-3_141..=3_141).map(|step| step as f32 / 1_000.0) {
        let (ours, exact) = (half_sin_cos(angle), (f64::from(angle) / 2.0).sin_cos());
        assert!(
            (f64::from(ours.0) - exact.0).abs().max((f64::from(ours.1) - exact.1).abs()) < 3e-7,
            "{angle}"
        );
    }
}
