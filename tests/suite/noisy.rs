//! `fit` on data as rigs give it: the stored files, and the same systems drawn again from other seeds.

use bevy_koopman::Random;
use serde_json::Value;

use crate::support::*;

struct Outcome {
    fit: Value,
    /// The first variable's RMSE, running free over the test file.
    error: f64,
    folder: Folder,
}

impl Outcome {
    fn of(training: &str, test: &str, flags: &str) -> Self {
        let folder = Folder::new();
        folder.write("training.csv", training);
        folder.write("test.csv", test);
        let fit = folder.json(&format!("fit training.csv {flags} --out model.ron"));
        let error = folder.json("predict model.ron test.csv --out predicted.csv")["rmse"][0].as_f64();
        Self { fit, error: error.unwrap_or(f64::INFINITY), folder }
    }

    fn stored(name: &str, flags: &str) -> Self {
        Self::of(&case(name), &case(&format!("{name}_test")), flags)
    }

    fn warns(&self, words: &str) -> bool {
        self.fit["warnings"].to_string().contains(words)
    }

    #[track_caller]
    fn assert_within(&self, error: f64) -> &Self {
        assert!(self.error <= error, "{} is over {error}: {:#}", self.error, self.fit);
        self
    }
}

fn case(name: &str) -> String {
    std::fs::read_to_string(project_file(&format!("tests/data/cases/{name}.csv"))).unwrap()
}

const RIG: &str = "--state y --control u";

/// The stored files, and then three more pairs from `draw`, which is told whether it makes the test file.
fn outcomes(name: &str, flags: &str, draw: impl Fn(&mut Random, bool) -> String) -> Vec<Outcome> {
    let drawn = (1..=3)
        .map(Random::new)
        .map(|mut random| Outcome::of(&draw(&mut random, false), &draw(&mut random, true), flags));
    std::iter::once(Outcome::stored(name, flags)).chain(drawn).collect()
}

fn noise(random: &mut Random, deviation: f64) -> f64 {
    deviation * (0..3).map(|_| f64::from(random.between(-1.0, 1.0))).sum::<f64>()
}

/// An input that holds each value for about so many rows.
fn steps(random: &mut Random, rows: usize, hold: f32) -> Vec<f64> {
    let mut value = 0.0;
    let next = |row| {
        value = if row == 0 || random.chance(1.0 / hold) { random.between(-1.0, 1.0).into() } else { value };
        value
    };
    (0..rows).map(next).collect()
}

/// The answer of a lightly damped second-order system.
fn ringing(inputs: &[f64]) -> Vec<f64> {
    let answer = |state: &mut [f64; 2], input: &f64| {
        Some(std::mem::replace(state, [1.85 * state[0] - 0.89 * state[1] + 0.04 * input, state[0]])[0])
    };
    inputs.iter().scan([0.0; 2], answer).collect()
}

fn table(inputs: &[f64], outputs: impl IntoIterator<Item = f64>) -> String {
    inputs
        .iter()
        .zip(outputs)
        .fold("u,y\n".into(), |text, (input, output)| text + &format!("{input},{output}\n"))
}

/// A semi-implicit pendulum.
fn swing_on([angle, rate]: [f64; 2], push: f64) -> [f64; 2] {
    let rate = rate + 0.04 * (push - 9.8 * angle.sin() - 0.1 * rate);
    [angle + 0.04 * rate, rate]
}

#[test]
fn a_ball_kept_on_its_beam_by_feedback_gets_a_bounded_model() {
    Outcome::stored("ball", RIG).assert_within(0.07);
    for mut random in (1..=3).map(Random::new) {
        let mut draw = |rows| {
            let (mut place, mut speed, mut inputs, mut outputs) = (0.0, 0.0, Vec::new(), Vec::new());
            for wish in steps(&mut random, rows, 15.0) {
                let tilt = 0.06 * wish - 0.5 * place - 6.0 * speed + noise(&mut random, 0.01);
                inputs.push(tilt);
                outputs.push(place + noise(&mut random, 0.003));
                speed += 0.02 * tilt + noise(&mut random, 1e-4);
                place += speed;
            }
            let spread = (outputs.iter().map(|place| place * place).sum::<f64>() / rows as f64).sqrt();
            (table(&inputs, outputs), spread)
        };
        let ((training, _), (test, spread)) = (draw(400), draw(500));
        // Without its feedback the ball cannot be followed, so all that is asked is that it stays near.
        Outcome::of(&training, &test, RIG).assert_within(2.0 * spread);
    }
}

#[test]
fn degrees_that_wrap_are_found_and_come_back() {
    for start in [-180.0, 0.0] {
        let draw = |random: &mut Random, is_test: bool| {
            let mut text = "angle,rate,episode\n".to_owned();
            for episode in 0..if is_test { 1 } else { 10 } {
                let first = if is_test {
                    [1.5, 0.0]
                } else {
                    [random.between(-3.0, 3.0).into(), random.between(-7.0, 7.0).into()]
                };
                for [angle, rate] in
                    std::iter::successors(Some(first), |&state| Some(swing_on(state, 0.0))).take(150)
                {
                    text += &format!(
                        "{},{},{episode}\n",
                        (angle.to_degrees() - start).rem_euclid(360.0) + start,
                        rate.to_degrees()
                    );
                }
            }
            text
        };
        for outcome in outcomes("degrees", "--state angle,rate", draw) {
            assert!(outcome.assert_within(0.01).warns("in degrees"));
            let angles = |name: &str, column: usize| -> Vec<f32> {
                outcome
                    .folder
                    .read(name)
                    .lines()
                    .skip(1)
                    .map(|line| line.split(',').nth(column).unwrap().parse().unwrap())
                    .collect()
            };
            assert_close(&angles("predicted.csv", 1), &angles("test.csv", 0), 0.05);
        }
    }
}

#[test]
fn resets_are_found_by_a_done_column_or_by_their_jumps_alone() {
    let draw = |random: &mut Random, is_test: bool| {
        let mut text = "angle,rate,u\n".to_owned();
        for _ in 0..if is_test { 2 } else { 8 } {
            let mut state =
                [(); 2].map(|()| f64::from(random.between(-1.0, 1.0)) * if is_test { 0.7 } else { 1.0 });
            for push in steps(random, 100, 10.0) {
                text += &format!("{},{},{push}\n", state[0], state[1]);
                state = swing_on(state, push);
            }
        }
        text
    };
    for outcome in outcomes("resets", "--state angle,rate --control u", draw) {
        assert!(
            outcome.fit["episodes"] == 8 && outcome.assert_within(1e-4).warns("7 jump"),
            "{:#}",
            outcome.fit
        );
    }
}

#[test]
fn a_smooth_input_does_not_hide_the_need_for_a_delay() {
    let draw = |random: &mut Random, is_test: bool| {
        let rate = f64::from(random.between(0.03, 0.1));
        let waves =
            (0..600).map(|row| (rate * f64::from(row)).sin() + 0.5 * (0.37 * rate * f64::from(row)).sin());
        let inputs = if is_test { steps(random, 300, 20.0) } else { waves.collect() };
        table(&inputs, ringing(&inputs))
    };
    for outcome in outcomes("sine_input", RIG, draw) {
        assert_eq!(outcome.assert_within(1e-4).fit["delays"], 1);
    }
}

#[test]
fn a_dead_time_gets_its_delays() {
    Outcome::stored("dead_time", RIG).assert_within(0.65);
    for (mut random, dead_time) in (1..=3).map(Random::new).zip([7, 14, 22]) {
        let mut draw = |rows| {
            let inputs = steps(&mut random, rows, 8.0);
            let late = [vec![0.0; dead_time], inputs.clone()].concat();
            table(
                &inputs,
                ringing(&late)
                    .into_iter()
                    .map(|output| output + noise(&mut random, 0.02))
                    .collect::<Vec<_>>(),
            )
        };
        // The noise alone is 0.02, and the output's spread about 0.7.
        Outcome::of(&draw(1_000), &draw(500), RIG).assert_within(0.04);
    }
}

#[test]
fn an_encoders_rounding_is_all_that_is_left() {
    let draw = |random: &mut Random, is_test: bool| {
        let inputs = steps(random, if is_test { 2_000 } else { 4_000 }, 30.0);
        table(&inputs, ringing(&inputs).into_iter().map(|output| (output * 100.0).round() / 100.0))
    };
    // Rounding to 0.01 leaves 0.01 / √12 = 0.0029.
    for outcome in outcomes("encoder", RIG, draw) {
        assert!(!outcome.assert_within(0.0035).warns("--same-row-input"));
    }
}

#[test]
fn an_input_that_acts_on_its_own_row_is_suggested_and_never_assumed() {
    let draw = |random: &mut Random, _| {
        let inputs: Vec<f64> = (0..300).map(|_| noise(random, 1.0)).collect();
        let outputs = inputs.iter().scan(0.0, |output, input| {
            *output = 0.8 * *output + 0.5 * input;
            Some(*output)
        });
        table(&inputs, outputs)
    };
    for outcome in outcomes("same_row_input", RIG, draw) {
        assert!(outcome.error > 0.3 && outcome.warns("--same-row-input"), "{:#}", outcome.fit);
    }
    for outcome in outcomes("same_row_input", &format!("{RIG} --same-row-input"), draw) {
        assert!(!outcome.assert_within(1e-4).warns("--same-row-input"));
        assert_eq!(outcome.folder.json("inspect model.ron")["same_row_input"], true);
    }
    Folder::new().fails("fit any.csv --state y --same-row-input --out model.ron", 2, "--control");
}

#[test]
fn the_same_rows_input_is_not_suggested_for_what_only_delays_would_mend() {
    let mut random = Random::new(0);
    let mut draw = || {
        let inputs = steps(&mut random, 1_000, 30.0);
        table(&inputs, ringing(&inputs))
    };
    assert!(!Outcome::of(&draw(), &draw(), &format!("{RIG} --delays 0")).warns("--same-row-input"));
}

#[test]
fn a_model_that_knows_nothing_or_diverges_comes_with_a_warning() {
    let mut random = Random::new(0);
    let mut unrelated = || {
        table(&steps(&mut random, 500, 3.0), (0..500).map(|_| noise(&mut random, 1.0)).collect::<Vec<_>>())
    };
    assert!(Outcome::of(&unrelated(), &unrelated(), RIG).warns("no better than the mean"));
    // An unstable plant, which only its feedback keeps near zero.
    let mut place = 0.0;
    let mut held = "u,y\n".to_owned();
    for _ in 0..500 {
        let push = noise(&mut random, 1.0) - 0.6 * place;
        held += &format!("{push},{place}\n");
        place = 1.2 * place + push + noise(&mut random, 0.1);
    }
    let forced = Outcome::of(&held, &held, &format!("{RIG} --degree 1 --delays 0 --ridge 1e-14"));
    assert!(forced.warns("diverges when it runs free on its own data"), "{:#}", forced.fit);
}

#[test]
fn the_stored_loggers_files_are_read_whole() {
    let folder = Folder::new();
    let fit = |name: &str, flags: &str| {
        std::fs::copy(project_file("tests/data/cases").join(name), folder.path(name)).unwrap();
        let fit = folder.json(&format!("fit {name} {flags} --out model.ron"));
        (fit["episodes"].as_u64().unwrap(), fit["pairs"].as_u64().unwrap(), fit["time_step"].as_f64())
    };
    let heating = "--state temp --control heat";
    assert_eq!(fit("dates_none.csv", heating), (1, 239, None));
    assert_eq!(fit("dates_hourly.csv", heating), (1, 239, Some(3_600.0)));
    assert_eq!(fit("dates_weekly_gap.csv", heating), (2, 18, Some(3_600.0)));
    assert_eq!(fit("dates_daily.csv", &format!("{heating} --time time")), (1, 59, Some(86_400.0)));
    assert_eq!(fit("quote_in_comment.csv", "--state p,q"), (1, 119, None));
    assert_eq!(fit("no_header.dat", "--state 2 --control 1"), (1, 59, None));
    assert!(folder.json("predict model.ron no_header.dat")["relative"].as_f64().unwrap() < 0.15);
    folder.fails(&format!("fit no_header.dat {heating} --out model.ron"), 1, "named by their number");
    folder.fails("fit no_header.dat --state 3 --out model.ron", 1, "there is no column 3");
}

#[test]
fn the_stored_logs_of_loops_and_loggers_give_their_systems() {
    let spring = "--state x,v --control u";
    for flags in [spring.to_owned(), format!("{spring} --episode env")] {
        let outcome = Outcome::of(&case("vector_log"), &case("spring_test"), &flags);
        assert_eq!(outcome.assert_within(1e-4).fit["episodes"], 12);
    }
    let outcome = Outcome::stored("done_on_reset_row", &format!("{spring} --same-row-input"));
    assert!(outcome.assert_within(1e-4).warns("already holds the next start"));
    assert!(Outcome::stored("uneven_time", "--state y,v").assert_within(3e-3).warns("resampled"));
    assert!(Outcome::stored("cut_last_number", RIG).assert_within(1e-5).warns("line 121 is dropped"));
}

#[test]
fn the_stored_instruments_files_are_read_whole() {
    let folder = Folder::new();
    let check = |name: &str, flags: &str, pairs: u64, step: Option<f64>, warning: &str| {
        std::fs::copy(project_file("tests/data/cases").join(name), folder.path(name)).unwrap();
        let fit = folder.json(&format!("fit {name} {flags} --degree 1 --delays 0 --out model.ron"));
        let warnings = fit["warnings"].to_string();
        assert!(fit["pairs"] == pairs && fit["episodes"] == 1, "{name}: {fit:#}");
        assert!(if warning.is_empty() { warnings == "[]" } else { warnings.contains(warning) }, "{warnings}");
        assert!(
            step.is_none_or(|step| (fit["time_step"].as_f64().unwrap() / step - 1.0).abs() < 1e-3),
            "{fit:#}"
        );
        assert!(folder.json(&format!("predict model.ron {name}"))["relative"].as_f64().unwrap() < 1e-3);
    };
    check("cut_last_line.txt", RIG, 119, None, "cut off");
    check("three_digit_time.csv", RIG, 299, Some(0.35), "");
    check("boot_microseconds.csv", RIG, 199, None, "--time-unit");
    check("boot_microseconds.csv", &format!("{RIG} --time-unit us"), 199, Some(0.01), "");
    check("serial_dates.csv", RIG, 95, None, "--time-unit");
    check("serial_dates.csv", &format!("{RIG} --time-unit d"), 95, Some(3_600.0), "");
    check("slash_date.csv", RIG, 119, Some(0.5), "");
    check("labelled_cells.txt", RIG, 119, None, "");
    check("numbered_channels.csv", "--state 2 --control 1", 59, None, "");
    folder.fails("fit labelled_cells.txt --state y --time-unit ms --out model.ron", 1, "no column of time");
}

#[test]
fn the_only_blow_or_step_is_learned_wherever_it_lies() {
    Outcome::stored("hammer", "--state y --control force").assert_within(0.008);
    let mut random = Random::new(1);
    for (onset, length) in [(6, 1), (410, 1), (30, 800), (640, 800)] {
        let mut draw = |onset: usize, size: f64| {
            let force = |row: usize| size * f64::from((onset..onset + length).contains(&row));
            let inputs: Vec<f64> = (0..800).map(force).collect();
            let mut measured = |values: &[f64]| -> Vec<f64> {
                values.iter().map(|value| value + noise(&mut random, 0.002)).collect()
            };
            table(&measured(&inputs), measured(&ringing(&inputs)))
        };
        // A model that ignores the input is off by 0.1 or more.
        Outcome::of(&draw(onset, 8.0), &draw(200, 6.0), RIG).assert_within(0.02);
    }
}

#[test]
fn beyond_its_training_range_a_model_goes_on_linearly_and_says_so() {
    let outcome = Outcome::stored("beyond_range", RIG);
    let warnings = &outcome.assert_within(1.5 * 0.86).folder.json("predict model.ron test.csv")["warnings"];
    assert!(warnings.to_string().contains("left the model's training region"), "{warnings}");
    assert_eq!(outcome.folder.json("predict model.ron training.csv")["warnings"].to_string(), "[]");
}

#[test]
fn far_beyond_a_narrow_range_a_model_with_many_delays_is_as_good_as_the_linear_one() {
    for seed in 1..=3 {
        let mut random = Random::new(seed);
        // A heater behind two lags that also radiates, read in sixteenths of a degree.
        let mut heat = |inputs: Vec<f64>| {
            let mut state = [35.0 + 1.15 * inputs[0]; 2];
            let reading = |power: &f64| {
                let seen = ((state[1] + noise(&mut random, 0.01)) * 16.0).round() / 16.0;
                state[1] += 0.06 * (state[0] - state[1]);
                state[0] += 0.12 * (35.0 + 1.15 * power - state[0] - 0.002 * (state[0] - 69.0).powi(2));
                seen
            };
            table(&inputs, inputs.iter().map(reading).collect::<Vec<_>>())
        };
        let narrow = steps(&mut Random::new(seed), 1_500, 40.0)
            .iter()
            .map(|input| 29.0 + 4.0 * input.signum())
            .collect();
        let wide = (0..300).map(|row| 30.0 - 25.0 * (f64::from(row) / 25.0).cos()).collect();
        let (training, test) = (heat(narrow), heat(wide));
        let linear = Outcome::of(&training, &test, &format!("{RIG} --degree 1 --delays 16")).error;
        Outcome::of(&training, &test, &format!("{RIG} --delays 16")).assert_within(1.25 * linear);
    }
}

#[test]
fn a_log_whose_pace_wanders_is_resampled_onto_the_models_step() {
    // y follows sin t, which only the stamps tell from any other pace.
    let log = |milliseconds: &dyn Fn(usize) -> usize| {
        let times = (0..900).scan(0, |time, row| Some(std::mem::replace(time, *time + milliseconds(row))));
        let rows =
            times.map(|time| format!("{time},{},{}\n", (time as f64 / 1e3).sin(), (time as f64 / 1e3).cos()));
        rows.fold("time_ms,y,v\n".to_owned(), |log, row| log + &row)
    };
    let folder = Folder::new();
    folder.write("steady.csv", log(&|_| 18));
    folder.json("fit steady.csv --state y,v --degree 1 --delays 0 --out model.ron");
    // The first is slower than the model, and the second as fast on average.
    for paces in [[17, 22], [15, 19]] {
        folder.write("test.csv", log(&|row| paces[row / 75 % 2] + row * 7 % 3));
        let report = folder.json("predict model.ron test.csv");
        assert!(
            report["rmse"][0].as_f64().unwrap() < 1e-3
                && report["warnings"].to_string().contains("resampled"),
            "{report}"
        );
    }
}

#[test]
fn with_delays_given_a_saturating_tank_is_followed_better_than_by_a_linear_model() {
    let mut random = Random::new(1);
    let mut draw = || {
        let inputs: Vec<f64> =
            steps(&mut random, 1_000, 25.0).iter().map(|input| 2.8 + 1.8 * input).collect();
        let mut upper = 5.0_f64;
        let mut lower = 5.0_f64;
        let level = |pump: &f64| {
            let seen = lower.min(7.0) + noise(&mut random, 0.03);
            lower += 0.24 * (upper.sqrt() - lower.sqrt());
            upper += 0.16 * pump - 0.184 * upper.sqrt();
            seen
        };
        table(&inputs, inputs.iter().map(level).collect::<Vec<_>>())
    };
    let training = draw();
    let test = draw();
    let linear = Outcome::of(&training, &test, &format!("{RIG} --delays 4 --degree 1")).error;
    Outcome::of(&training, &test, &format!("{RIG} --delays 4")).assert_within(0.9 * linear);
}

#[cfg(unix)]
#[test]
fn outputs_are_checked_before_the_work_and_a_read_only_file_stays() {
    use std::os::unix::fs::PermissionsExt;
    let folder = Folder::new();
    let set_mode = |name: &str, mode| {
        std::fs::set_permissions(folder.path(name), PermissionsExt::from_mode(mode)).unwrap()
    };
    std::fs::create_dir(folder.path("shut")).unwrap();
    for name in ["model.ron", "shut/model.ron"] {
        folder.write(name, "kept");
    }
    set_mode("model.ron", 0o444);
    set_mode("shut", 0o555);
    // The data does not exist, so only a check that comes first can name the output.
    for out in ["model.ron", "shut/model.ron", "shut/new/model.ron"] {
        folder.fails(&format!("fit missing.csv --state x --out {out}"), 1, "read-only");
    }
    folder.fails("run --out .", 1, "model.ron: it is read-only");
    folder.fails("predict a.ron a.csv --out same --plot same", 1, "two outputs");
    assert!(orbits(0, 1, 1, swing).save(folder.path("model.ron")).is_err());
    assert!(folder.read("model.ron") == "kept" && !folder.path("policy.ron").exists());
    set_mode("shut", 0o755);
}
