//! EDMD, the search and compression, against systems whose answers are known.

use std::f64::consts::TAU;

use bevy_koopman::koopman::*;
use bevy_koopman::trajectory::{Columns, Signature, Trajectories};
use bevy_koopman::{Error, Progress, Random};

use crate::support::*;

fn from_rows(signature: Signature, episodes: impl IntoIterator<Item = (Vec<f64>, Vec<f64>)>) -> Trajectories {
    let mut data = Trajectories::new(signature).unwrap();
    episodes.into_iter().for_each(|(states, inputs)| data.push(states, inputs).unwrap());
    data
}

#[test]
fn monomials_come_in_the_papers_order() {
    let mut random = Random::new(0);
    let states = (0..400).map(|_| random.between(-1.0, 1.0).into()).collect();
    let model =
        Edmd::new(10).fit(&from_rows(Signature::new(["x", "a", "v", "w"]), [(states, vec![])])).unwrap();
    assert_eq!(model.term_names()[..10], ["1", "x", "a", "v", "w", "x^2", "x*a", "x*v", "x*w", "a^2"]);
    assert_eq!((model.terms(), model.elements()), (1_001, 1_002_001));
    let hierarchy = Hierarchy::of(&model, Linkage::Single).unwrap();
    let elements = [0.8, 0.6, 0.4, 0.3, 0.2]
        .map(|ratio| hierarchy.cut(ratio, ratio, ClusteredStep::After).unwrap().elements());
    assert_eq!(elements, [640_000, 360_000, 160_000, 90_000, 40_000]);
    assert_eq!(model.low_rank(20).unwrap().elements(), 40_040);
}

/// x' = 0.9 x and y' = 0.5 y + 0.3 x² are closed on 1, x, y and x².
#[test]
fn a_finite_koopman_matrix_is_recovered() {
    let data = orbits(0, 50, 5, |[x, y]| [0.9 * x, 0.5 * y + 0.3 * x * x]);
    let known = [
        [1.0, 0.0, 0.0, 0.0, 0.0, 0.0],
        [0.0, 0.9, 0.0, 0.0, 0.0, 0.0],
        [0.0, 0.0, 0.5, 0.3, 0.0, 0.0],
        [0.0, 0.0, 0.0, 0.81, 0.0, 0.0],
    ];
    for regularization in [Regularization::PseudoInverse, Regularization::Ridge(1e-14)] {
        let model = Edmd::new(2).unscaled().regularization(regularization).fit(&data).unwrap();
        for (row, column) in (0..4).flat_map(|row| (0..6).map(move |column| (row, column))) {
            assert!(
                (model.matrix(0).unwrap()[(row, column)] - known[row][column]).abs() < 1e-9,
                "{regularization:?} at {row}, {column}"
            );
        }
        assert!(model.with_relift(Relift::Never).unwrap().score(&data, 5).unwrap().relative < 1e-8);
    }
    let pruned = Tolerance::new(1e-6).compress(&Edmd::new(5).fit(&data).unwrap(), &data).unwrap().model;
    assert_eq!(pruned.term_names(), ["1", "x", "y", "x^2"]);
}

#[test]
fn ratio_one_and_full_rank_equal_the_full_matrix() {
    let data = orbits(0, 60, 20, swing);
    let full = Edmd::new(5).fit(&data).unwrap().with_relift(Relift::Never).unwrap();
    let exact = full.predict(&data, None).unwrap().concat();
    let same = [ClusteredStep::After, ClusteredStep::Before]
        .map(|step| Hierarchy::of(&full, Linkage::Single).unwrap().cut(1.0, 1.0, step).unwrap());
    assert_eq!(same[0].matrix(0), full.matrix(0));
    for model in same.into_iter().chain(full.low_rank(full.terms())) {
        assert!(
            model
                .predict(&data, None)
                .unwrap()
                .concat()
                .iter()
                .zip(&exact)
                .all(|(ours, exact)| (ours - exact).abs() < 1e-9)
        );
    }
}

#[test]
fn a_tolerance_gives_the_smallest_model_that_meets_it_or_says_that_none_does() {
    let (full, data) = (Edmd::new(9).fit(&orbits(0, 150, 40, swing)).unwrap(), orbits(1, 150, 40, swing));
    let mut sizes = Vec::new();
    for tolerance in [1e-1, 1e-3, 1e-5] {
        let compressed = Tolerance::new(tolerance).compress(&full, &data).unwrap();
        let smallest = compressed.curve.iter().find(|candidate| candidate.error <= tolerance).unwrap();
        assert_eq!(compressed.model.elements(), smallest.elements);
        assert!(compressed.model.score(&orbits(2, 50, 40, swing), 20).unwrap().relative < 3.0 * tolerance);
        sizes.push(smallest.elements);
    }
    assert!(sizes.is_sorted() && sizes[0] < sizes[2]);
    assert!(Tolerance::new(1e-15).compress(&full, &data).unwrap_err().to_string().contains("the best has"));
}

#[test]
fn a_springs_frequency_is_recovered_from_positions_alone() {
    for noise in [0.0, 2e-3] {
        let mut random = Random::new(4);
        let position = |row: i32| {
            100.0
                + (-0.1 * f64::from(row) * 0.01).exp() * (TAU * 1.7 * f64::from(row) * 0.01).cos()
                + f64::from(random.between(-noise, noise))
        };
        let data = from_rows(
            Signature::new(["x"]).with_time_step(0.01),
            [((0..2_000).map(position).collect(), vec![])],
        );
        let model = Search::new().fit(&data).unwrap().model;
        let frequency = model.modes().unwrap()[0].frequency_hz.unwrap();
        assert!(
            model.delays() > 0 && (frequency - 1.7).abs() < 2e-3,
            "{frequency} Hz with {} delays",
            model.delays()
        );
    }
}

#[test]
fn offsets_scales_and_idle_columns_do_no_harm_and_are_named() {
    let awkward = |seed| {
        let rows = |episode: &bevy_koopman::trajectory::Episode| {
            let states =
                episode.states().flat_map(|state| [1e6 + state[0], 1e-7 * state[1], 42.0, 3.0 * state[0]]);
            (states.collect(), vec![0.5; episode.steps()])
        };
        from_rows(
            Signature::new(["far", "tiny", "still", "twin"]).with_controls(["unused"]),
            orbits(seed, 400, 6, swing).episodes().iter().map(rows),
        )
    };
    let fitted = Search::new().fit(&awkward(0)).unwrap();
    assert!(fitted.model.score(&awkward(1), 6).unwrap().relative < 1e-3);
    for cause in ["`still` never changes", "`twin` says the same as `far`", "`unused` never varies"] {
        assert!(fitted.warnings.iter().any(|warning| warning.contains(cause)), "{:?}", fitted.warnings);
    }
    assert!(
        Search::new().degree(3).fit(&orbits(0, 5, 6, swing)).unwrap().warnings[0].contains("too little data")
    );
}

#[test]
fn radial_functions_follow_what_low_monomials_cannot() {
    let bump = |[x, y]: [f64; 2]| [0.9 * x + 0.3 * (-8.0 * y * y).exp(), 0.9 * y];
    let error = |radial| {
        Edmd::new(2)
            .radial_functions(radial)
            .fit(&orbits(0, 500, 3, bump))
            .unwrap()
            .score(&orbits(1, 50, 3, bump), 3)
            .unwrap()
            .relative
    };
    assert!(error(100) < error(0) / 10.0);
}

#[test]
fn a_polynomial_law_holds_beyond_its_data() {
    let model =
        Search::new().fit(&orbits(0, 200, 5, |[x, y]| [0.9 * x, 0.5 * y + 0.3 * x * x])).unwrap().model;
    assert!((model.step(&[4.0, 0.0], &[]).unwrap()[1] - 4.8).abs() < 1e-3);
}

#[test]
fn a_searchs_progress_only_rises() {
    let progress = Progress::default();
    let mut seen = vec![0.0];
    std::thread::scope(|scope| {
        let search = scope.spawn(|| Search::new().progress(&progress).fit(&orbits(0, 40, 50, swing)));
        while !search.is_finished() {
            seen.push(progress.fraction());
            std::thread::sleep(std::time::Duration::from_micros(200));
        }
    });
    assert!(seen.is_sorted() && progress.fraction() == 1.0, "{seen:?}");
}

#[test]
fn bad_requests_are_errors() {
    let data = orbits(0, 5, 20, swing);
    let progress = Progress::default();
    progress.cancel();
    assert!(matches!(Search::new().progress(&progress).fit(&data), Err(Error::Interrupted)));
    assert!(matches!(Edmd::new(usize::MAX).fit(&data), Err(Error::Limit { .. })));
    assert!(
        Edmd::new(0).fit(&data).is_err()
            && Search::new().fit(&orbits(0, 0, 0, swing)).is_err()
            && Search::new().fit(&orbits(0, 1, 1, swing)).is_err()
    );
    assert!(
        Search::new()
            .fit(&orbits(0, 9, 3, |state| state.map(|value| value * 1e102)))
            .map_or(true, |fitted| !fitted.warnings.is_empty())
    );
    assert!(data.clone().push(vec![0.0, f64::NAN], vec![]).is_err());
}

#[test]
fn a_measured_pendulum_runs_free_within_two_hundredths_of_a_radian() {
    let folder = project_file("../shared/data/pendulum");
    if !folder.exists() {
        return eprintln!("skipped: the measured pendulum's data is not beside this checkout");
    }
    let read = |name| {
        Columns::new(["theta", "dtheta"]).episode("episode").read([folder.join(name)]).unwrap().trajectories
    };
    let (model, validation) =
        (Search::new().fit(&read("single_train.csv")).unwrap().model, read("single_valid.csv"));
    let rmse = |(states, episode): (Vec<f64>, &bevy_koopman::trajectory::Episode)| {
        (states
            .chunks(2)
            .zip(episode.states())
            .map(|(ours, truth)| (ours[0] - truth[0]).powi(2))
            .sum::<f64>()
            / episode.steps() as f64)
            .sqrt()
    };
    let mean = model
        .predict(&validation, None)
        .unwrap()
        .into_iter()
        .zip(validation.episodes())
        .map(rmse)
        .sum::<f64>()
        / 2.0;
    assert!(mean <= 0.020, "{mean}");
}
