//! The `koopman` command, as scripts use it.

use bevy_koopman::experiment::{Experiment, Scene};
use bevy_koopman::trajectory::Columns;
use serde_json::Value;

use crate::support::*;

const STATE: &str = "--state x,theta,x_dot,theta_dot --action action";

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
fn the_whole_job_is_repeatable_and_meets_its_targets() {
    let folder = Folder::new();
    let report = folder.json("run --out first --seed 3");
    folder.json("run --out second --seed 3");
    for file in ["policy.ron", "trajectories.csv", "model.ron"] {
        assert!(
            folder.read(&format!("first/{file}")) == folder.read(&format!("second/{file}")),
            "{file} differs"
        );
    }
    assert!(folder.read("first/trajectories.csv").starts_with("episode,t,x,theta,x_dot,theta_dot,action\n"));
    assert_eq!(serde_json::from_str::<Value>(&folder.read("first/report.json")).unwrap(), report);
    let names: Vec<_> = report["comparison"].as_array().unwrap().iter().map(|row| &row["name"]).collect();
    assert_eq!(names, ["physics", "full", "clustered", "pruned"]);

    assert!(number(&folder.json("inspect first/model.ron")["terms"]) <= 35.0);
    folder.json("record --policy first/policy.ron --episodes 30 --seed 99 --out fresh.csv");
    assert!(number(&folder.json("predict first/model.ron fresh.csv --horizon 1")["relative"]) <= 1e-4);
    let mean_return = |backend| {
        number(
            &folder.json(&format!("evaluate --policy first/policy.ron --seed 99 {backend}"))["mean_return"],
        )
    };
    let on_rapier = mean_return("");
    assert!(
        on_rapier >= 475.0
            && (mean_return("--backend surrogate --model first/model.ron") / on_rapier - 1.0).abs() <= 0.02
    );
    let policy = folder.json("inspect first/policy.ron");
    assert_eq!(
        (policy["greedy"].as_array().unwrap().len(), policy["edges"][1].as_array().unwrap().len()),
        (6 * 12 * 6 * 12, 11)
    );
}

#[test]
fn policies_reach_475_on_rapier_on_ten_seeds_from_either_backend() {
    let model = Scene::cart_pole().built_in_model().unwrap().unwrap();
    for seed in 0..10 {
        let physics = Experiment::new(Scene::cart_pole()).seed(seed);
        for experiment in [physics.clone(), physics.clone().on_surrogate(model.clone())] {
            let mean_return =
                physics.evaluate(&experiment.train(None).unwrap().policy, 100).unwrap().mean_return;
            assert!(mean_return >= 475.0, "seed {seed}: {mean_return}");
        }
    }
}

#[test]
fn the_ropes_tip_stays_within_two_percent_over_six_seconds_of_new_wind() {
    let data = Experiment::new(Scene::rope()).seed(77).record(None, 20).unwrap();
    let predicted = Scene::rope().built_in_model().unwrap().unwrap().predict(&data, None).unwrap().concat();
    let tip = |state: &[f64]| state[..8].iter().map(|angle| 0.25 * angle.sin()).sum::<f64>();
    let truth: Vec<f64> = data.episodes().iter().flat_map(|episode| episode.states().map(tip)).collect();
    let mean = |values: &mut dyn Iterator<Item = f64>| values.sum::<f64>() / truth.len() as f64;
    let deviation =
        (mean(&mut truth.iter().map(|x| x * x)) - mean(&mut truth.iter().copied()).powi(2)).sqrt();
    let error =
        mean(&mut predicted.chunks(16).zip(&truth).map(|(state, truth)| (tip(state) - truth).powi(2))).sqrt();
    assert!(
        data.pairs() == 20 * 300 && deviation > 0.3 && error <= 0.02 * deviation,
        "{error} m of {deviation} m"
    );
}

#[test]
fn the_planner_swings_the_pole_up_and_holds_it_on_rapier() {
    let folder = Folder::new();
    folder.write("swing_up.ron", include_str!("../../scenes/swing_up.ron"));
    folder.json("record swing_up.ron --planner --exploration 0 --out swings.csv");
    let data = Columns::new(["theta"]).read([folder.path("swings.csv")]).unwrap().trajectories;
    let heights =
        data.episodes().iter().map(|episode| episode.states().map(|state| state[0].cos()).collect());
    let is_held = |heights: &Vec<f64>| {
        heights.len() == 501
            && heights[0] < -0.99
            && heights[301..].iter().all(|&height| height > 12_f64.to_radians().cos())
    };
    assert!(data.episodes().len() == 20 && heights.filter(is_held).count() >= 19);
}

#[test]
fn run_models_the_whole_circle_of_any_cart_pole() {
    let folder = Folder::new();
    folder.write("scene.ron", "(version: 1, cart_pole: (fall_degrees: 720.0, pole_mass: 0.3))");
    folder.json("run scene.ron --out out");
    folder.json("record scene.ron --seed 99 --episodes 30 --out fresh.csv");
    assert!(number(&folder.json("predict out/model.ron fresh.csv --horizon 1")["relative"]) <= 1e-3);
}

#[test]
fn fit_compress_and_predict_work_together() {
    let folder = Folder::new();
    assert_eq!(folder.json("record --episodes 150 --out data.csv")["episodes"], 150);
    assert_eq!(folder.json(&format!("fit data.csv {STATE} --degree 4 --out full.ron"))["terms"], 70);
    assert_eq!(
        folder.json("compress full.ron --ratio 0.5,0.4 --linkage ward --out small.ron")["elements"],
        2 * 35 * 35
    );
    let pruned =
        folder.json("compress full.ron --tolerance 1e-3 --data data.csv --plot curve.svg --out pruned.ron");
    assert!(
        pruned["form"] == "pruned"
            && number(&pruned["score"]["relative"]) <= 1e-3
            && folder.read("curve.svg").contains("clustered")
    );
    assert!(
        folder.json("compress full.ron --rank 3 --data data.csv --out bad.ron")["warnings"][0]
            .as_str()
            .unwrap()
            .contains("diverges")
    );
    assert!(
        folder.json("compress full.ron --rank 3 --out bad.ron")["warnings"][0]
            .as_str()
            .unwrap()
            .contains("diverges")
    );
    assert!(folder.json("compress full.ron --ratio 1,1 --out same.ron")["warnings"][0].is_null());
    folder.fails("compress pruned.ron --rank 3 --out bad.ron", 1, "already compressed");

    folder.json("predict full.ron data.csv --horizon 5 --out predicted.csv");
    let (truth, predicted) = (folder.read("data.csv"), folder.read("predicted.csv"));
    assert_eq!(truth.lines().count(), predicted.lines().count());
    assert!(
        truth.lines().zip(predicted.lines()).take(2).all(|(truth, predicted)| truth.starts_with(predicted))
    );
    let theta = |text: &str| {
        text.lines()
            .skip(1)
            .map(|line| line.split(',').nth(3).unwrap().parse().unwrap())
            .collect::<Vec<f32>>()
    };
    assert_close(&theta(&predicted), &theta(&truth), 1e-5);
}

#[test]
fn a_useless_result_comes_with_its_cause() {
    let folder = Folder::new();
    let decay = |seconds: f64, factor: f64| {
        let rows = (0..200).map(|row| format!("{},{}\n", seconds * f64::from(row), factor.powi(row)));
        format!("t,x\n{}", rows.collect::<String>())
    };
    folder.write("fast.csv", decay(0.1, 0.95));
    folder.write("slow.csv", decay(0.1, 0.999));
    folder.write("sparse.csv", decay(0.2, 0.95));
    folder.json("fit fast.csv --state x --degree 1 --out model.ron");
    let warnings = |command: &str| folder.json(command)["warnings"].to_string();
    assert_eq!(warnings("predict model.ron fast.csv"), "[]");
    assert!(warnings("predict model.ron slow.csv").contains("worse on `x`"));
    assert!(warnings("compress model.ron --ratio 0.5,0.5 --out same.ron").contains("no smaller"));
    folder.fails("predict model.ron sparse.csv", 1, "sparse.csv: the model's time step");
}

#[test]
fn predictions_keep_a_row_for_each_row_even_a_skipped_one() {
    let folder = Folder::new();
    std::fs::copy(project_file("tests/fixtures/v1/pruned.model.ron"), folder.path("model.ron")).unwrap();
    folder.write("data.csv", "y,x,action\n0,0.5,0\n9,9,0\n,1,0\n0,0.2,1\n9,9,\n");
    folder.json("predict model.ron data.csv --out predicted.csv");
    let x = folder
        .read("predicted.csv")
        .lines()
        .skip(1)
        .map(|line| line.split(',').nth(1).unwrap().parse().unwrap_or(-1.0))
        .collect::<Vec<f32>>();
    assert_close(&x, &[0.5, 0.45, -1.0, 0.2, 0.28], 1e-6);
}

#[test]
fn column_names_stay_text_in_what_is_written() {
    let folder = Folder::new();
    let rows: String = (0..200)
        .map(|row| format!("{},{}\n", (0.1 * f64::from(row)).sin(), (0.1 * f64::from(row)).cos()))
        .collect();
    folder.write("data.csv", format!("=1+1,<script>&\n{rows}"));
    folder.json("fit data.csv --state==1+1,<script>& --out model.ron");
    folder.json("predict model.ron data.csv --out predicted.csv --plot plot.svg");
    assert!(folder.read("predicted.csv").starts_with("episode,'=1+1,<script>&\n"));
    assert!(
        folder.read("plot.svg").contains("&lt;script&gt;&amp;")
            && !folder.read("plot.svg").contains("<script")
    );
    assert_eq!(folder.json("predict model.ron predicted.csv")["pairs"], 199);
}

#[test]
fn bench_and_paper_write_their_keys() {
    let folder = Folder::new();
    let bench = folder.json("bench --envs 3");
    assert!(
        ["physics_ns", "surrogate_ns", "surrogate_synced_ns", "kernel_ns"]
            .iter()
            .all(|key| number(&bench[key]) > 0.0)
            && bench["simd"].is_string()
    );
    folder.json("paper --degree 5 --out paper");
    let results: Value = serde_json::from_str(&folder.read("paper/results.json")).unwrap();
    for (protocol, operators) in [("paper", 1), ("per_action", 2)] {
        let clustered = &results["protocols"][protocol][3];
        assert!(
            clustered["name"] == "clustered 0.4x0.4"
                && clustered["elements"] == operators * 50 * 50
                && number(&clustered["step_ns"]) > 0.0
        );
        assert_eq!(clustered["theta_mse"].as_array().unwrap().len(), 100);
        assert!(folder.read(&format!("paper/errors_{protocol}.svg")).contains("last value"));
    }
}
