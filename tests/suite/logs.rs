//! Logs as training loops, clocks, serial ports and power cuts leave them.

use bevy_koopman::Random;
use bevy_koopman::trajectory::{Columns, Loaded};

use crate::csv_files::{lengths, read_with};

fn spring() -> Columns {
    Columns::new(["x", "v"]).controls(["u"])
}

fn warns(loaded: &Loaded, words: &str) -> bool {
    loaded.warnings.concat().contains(words)
}

fn draw(random: &mut Random) -> f64 {
    random.between(-1.0, 1.0).into()
}

fn spring_step(state: &[f64], push: f64) -> [f64; 2] {
    let speed = state[1] + 0.05 * (push - 4.0 * state[0]);
    [state[0] + 0.05 * speed, speed]
}

/// Three springs in turn, each with four episodes of its own length. `done` is true so many rows before a start.
fn vector_log(header: &str, rows_before_start: usize) -> String {
    let mut random = Random::new(2);
    let mut states = [[0.0; 2]; 3];
    let mut text = format!("{header}\n");
    for tick in 0..120 {
        for (environment, state) in states.iter_mut().enumerate() {
            let length = 31 + 2 * environment;
            if tick % length == 0 {
                *state = [draw(&mut random), draw(&mut random)];
            }
            let done = tick > 0 && (tick + rows_before_start).is_multiple_of(length);
            let push = draw(&mut random);
            text += &format!("{environment},{},{done},{},{},{push}\n", tick / length, state[0], state[1]);
            *state = spring_step(state, push);
        }
    }
    text
}

#[test]
fn a_vector_log_is_cut_at_its_resets_wherever_the_loop_marks_them() {
    let expected = [31, 31, 31, 27, 33, 33, 33, 21, 35, 35, 35, 15];
    for (rows_before_start, said) in
        ["each before a row", "each after a row", "two rows after"].iter().enumerate()
    {
        for (header, columns) in [
            ("env_id,n,done,x,v,u", spring()),
            ("Env,n,truncated,x,v,u", spring().episode("env")),
            ("rank,n,done,x,v,u", spring().episode("rank")),
        ] {
            let loaded = read_with(columns, vector_log(header, rows_before_start)).unwrap();
            assert!(lengths(&loaded) == expected && warns(&loaded, said), "{header}: {:?}", loaded.warnings);
        }
    }
    for header in ["env,episode,done,x,v,u", "env,episode,other,x,v,u", "env,n,other,x,v,u"] {
        assert_eq!(lengths(&read_with(spring(), vector_log(header, 1)).unwrap()), expected, "{header}");
    }
}

#[test]
fn a_signal_named_env_tells_no_environments_apart() {
    let row = |row: i32| format!("{},{}\n", row * row % 7, (0.05 * f64::from(row)).sin());
    let text = format!("env,x\n{}", (0..300).map(row).collect::<String>());
    assert_eq!(lengths(&read_with(Columns::new(["x"]), text).unwrap()), [300]);
}

#[test]
fn uneven_rows_are_resampled_and_jittering_stamps_are_not() {
    let wave = |time: f64| (2.0 * time).sin() + 0.3 * (3.1 * time).cos();
    for wanders in [false, true] {
        let mut random = Random::new(3);
        let mut stamps = vec![0.0];
        for row in 1..400 {
            let before = if wanders { stamps[row - 1] } else { 0.05 * (row - 1) as f64 };
            stamps.push(before + 0.05 + 0.012 * draw(&mut random));
        }
        for is_real in [false, true] {
            let row = |(row, &stamp): (usize, &f64)| {
                format!("{stamp},{}\n", wave(if is_real { stamp } else { 0.05 * row as f64 }))
            };
            let text = format!("time,x\n{}", stamps.iter().enumerate().map(row).collect::<String>());
            let loaded = read_with(Columns::new(["x"]), text).unwrap();
            assert_eq!((warns(&loaded, "resampled"), lengths(&loaded).len()), (is_real, 1));
            for (row, state) in loaded.trajectories.episodes()[0].states().enumerate() {
                assert!((state[0] - wave(0.05 * row as f64)).abs() < 1e-4, "row {row}");
            }
        }
    }
}

#[test]
fn resampling_keeps_an_angles_wraps_and_a_held_inputs_impulse() {
    use std::f64::consts::TAU;
    let mut random = Random::new(4);
    let mut text = "t,angle,rate,u\n".to_owned();
    let mut time = 0.0;
    let mut rate = 0.0;
    for _ in 0..300 {
        let push = draw(&mut random);
        text += &format!("{time},{},{rate},{push}\n", (3.0 * time) % TAU);
        let step = 0.1 + 0.04 * draw(&mut random);
        time += step;
        rate += step * push;
    }
    let data = read_with(Columns::new(["angle", "rate"]).controls(["u"]), text).unwrap().trajectories;
    let mut impulse = 0.0;
    for (row, (state, input)) in data.episodes()[0].states().zip(data.episodes()[0].inputs()).enumerate() {
        assert!(
            (state[0] - 0.3 * row as f64).cos() > 1.0 - 1e-9 && (state[1] - impulse).abs() < 0.05,
            "row {row}"
        );
        impulse += 0.1 * input[0];
    }
}

fn with_stamps(header: &str, stamp: impl Fn(f64) -> String) -> Loaded {
    let rows = (0..3_000).map(f64::from).map(|row| format!("{},{}\n", stamp(row), (row / 9.0).sin()));
    read_with(Columns::new(["x"]), format!("{header}\n{}", rows.collect::<String>())).unwrap()
}

#[track_caller]
fn assert_steady(loaded: &Loaded, step: f64) {
    let found = loaded.trajectories.signature().time_step().unwrap();
    assert!(
        loaded.warnings.is_empty() && (found / step - 1.0).abs() < 1e-3,
        "{found}: {:?}",
        loaded.warnings
    );
}

#[test]
fn rounding_may_grow_with_the_stamp_and_a_gap_still_shows() {
    assert_steady(&with_stamps("t,x", |row| format!("{:.2e}", 0.35 * row)), 0.35);
    assert_steady(&with_stamps("t,x", |row| format!("{:.5e}", 9_970.0 + row / 60.0)), 1.0 / 60.0);
    assert_steady(&with_stamps("t,x", |row| ((65_520.0 + 0.011 * row) as f32).to_string()), 0.011);
    let late = |row: f64| if row < 2_000.0 { 0.0 } else { 20.0 };
    assert_eq!(lengths(&with_stamps("t,x", |row| format!("{:.2e}", 0.35 * row + late(row)))), [2_000, 1_000]);
}

#[test]
fn a_unit_of_time_is_found_where_it_is_written_and_doubted_where_it_is_not() {
    assert_steady(&with_stamps("millis,x", |row| (20.0 * row).to_string()), 0.02);
    assert_steady(&with_stamps("Time,x\n(ms),V", |row| (20.0 * row).to_string()), 0.02);
    assert_steady(&with_stamps("time,x", |row| format!("{} ms", 20.0 * row)), 0.02);
    assert_steady(&with_stamps("Time (min),x", |row| (0.5 * row).to_string()), 30.0);
    assert_steady(&with_stamps("time,x", |row| (600.0 * row).to_string()), 600.0);
    assert!(warns(&with_stamps("time,x", |row| (20.0 * row).to_string()), "--time-unit"));
    assert!(warns(&with_stamps("time,x", |row| (2e9 + 1e4 * row).to_string()), "--time-unit"));
    assert!(warns(
        &with_stamps("time,x", |row| format!("tick {row}")),
        "not used as the time, because of line 2"
    ));
    assert!(warns(&with_stamps("time,x", |_| "0".into()), "does not move forward"));
}

#[test]
fn a_file_that_is_cut_anywhere_in_its_last_line_gives_no_wrong_number() {
    let formats: [fn(f64, f64) -> String; 4] = [
        |x, u| format!("{u:.4},{x:.4}"),
        |x, u| format!("{x:.3e};{u:.3e}").replace('.', ","),
        |x, u| format!("{u:.4}\t{x:.3e}"),
        |x, u| format!("u: {u:.4}, x: {x:.4}"),
    ];
    for (header, format) in ["u,x\n", "x;u\n", "u\tx\n", ""].into_iter().zip(formats) {
        let lines: Vec<String> =
            (1..=20).map(f64::from).map(|row| format(0.09 * row.sin(), row.cos())).collect();
        let read = |text: &str| read_with(Columns::new(["x"]).controls(["u"]), text).unwrap();
        let whole = format!("{header}{}", lines.join("\n"));
        let kept = whole.len() - lines[19].len();
        let expected = [read(&whole[..kept]), read(&whole)];
        assert!(lengths(&expected[1]) == [20] && expected[1].warnings.is_empty());
        for end in kept + 1..whole.len() {
            let cut = read(&whole[..end]);
            assert!(
                expected.iter().any(|right| right.trajectories == cut.trajectories),
                "{}",
                &whole[kept..end]
            );
        }
        let padded = read(&format!("{}\0\0\0\0", &whole[..whole.len() - 1]));
        assert!(
            padded.trajectories == expected[0].trajectories
                && warns(&padded, "NUL")
                && warns(&padded, "cut off")
        );
    }
}

#[test]
fn labelled_cells_are_read_as_serial_ports_print_them() {
    let columns = || Columns::new(["top speed"]).controls(["u"]);
    let read = |banner: &str, line: &str| {
        let row = |row: i32| {
            let numbers = [('T', 20 * row), ('U', row % 3 - 1), ('X', row * row)];
            numbers
                .iter()
                .fold(format!("{line}\n"), |line, (mark, value)| line.replace(*mark, &value.to_string()))
        };
        read_with(columns(), banner.to_owned() + &(0..8).map(row).collect::<String>())
    };
    let table = read("t_ms,u,top speed\n", "T,U,X.5").unwrap().trajectories;
    for line in [
        "millis: T, u: U, top speed: X.5",
        "t=Tms u=U top_speed=X.5",
        "millis:T,u:U,top_speed:X.5",
        "12:00:01.5 -> millis = T | u = U % | top speed = X.5 m/s",
        "millis: T; u: U; top speed: X,5",
        ">millis:T\n>u:U\n>top_speed:X.5",
        r#"{"t_ms": T, "u": U, "top speed": X.5}"#,
    ] {
        let loaded = read("booting\nversion: 1.2\n", line).unwrap_or_else(|error| panic!("{line}: {error}"));
        let data = &loaded.trajectories;
        let is_same = data.episodes() == table.episodes() && data.signature() == table.signature();
        assert!(is_same && loaded.warnings.is_empty(), "{line}: {loaded:?}");
    }
    assert!(read("", "u: U, x: X").unwrap_err().to_string().contains("the labels are: u, x"));
    assert_eq!(lengths(&read("U: 0, Top Speed: 0.5\n", "u: U, top speed: X").unwrap()), [9]);
}
