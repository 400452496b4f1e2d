//! Files as people save them.

use bevy_koopman::Result;
use bevy_koopman::koopman::Edmd;
use bevy_koopman::trajectory::{Columns, Loaded};

use crate::support::*;

const CLEAN: &str = "episode,t,höhe,top speed,action\n0,0.0,1.5,-0.25,1\n0,0.1,1.25,1250.5,0\n0,0.2,2.125,3,\n1,0.0,0.5,4e-3,0\n1,0.1,0.75,5,\n";

pub fn read_with(columns: Columns, content: impl AsRef<[u8]>) -> Result<Loaded> {
    columns.read([Folder::new().write("data.csv", content)])
}

fn read(content: impl AsRef<[u8]>) -> Result<Loaded> {
    read_with(Columns::new(["höhe", "top speed"]).action("action"), content)
}

pub fn lengths(loaded: &Loaded) -> Vec<usize> {
    loaded.trajectories.episodes().iter().map(|episode| episode.steps() + 1).collect()
}

#[test]
fn every_way_of_saving_gives_the_same_data() {
    let clean = read(CLEAN).unwrap().trajectories;
    assert_eq!(
        clean.episodes()[0].states().collect::<Vec<_>>(),
        [[1.5, -0.25], [1.25, 1250.5], [2.125, 3.0]]
    );
    assert_eq!(
        (clean.episodes()[0].inputs().collect::<Vec<_>>().concat(), clean.signature().time_step()),
        (vec![1.0, 0.0], Some(0.1))
    );
    let by_line =
        |edit: &dyn Fn(&str) -> String| CLEAN.lines().map(|line| edit(line) + "\n").collect::<String>();
    let european = CLEAN.replace(',', ";").replace('.', ",");
    let texts = [
        format!("\u{feff}{CLEAN}"),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', " , "),
        CLEAN.replace("top speed", "top_speed").replace(',', "   "),
        format!("sep=;\n{}", european.replace("1250,5", "1.250,5")),
        european,
        by_line(&|line| format!("\"{}\"", line.replace(',', "\",\"").replace('.', ","))),
        CLEAN.replace("höhe,top speed", "\" HÖHE \", Top_Speed"),
        format!("Rig 7, höhe against top speed\n\n{CLEAN}"),
        CLEAN.replacen("action\n", "action\n,s,,m/s^2,-\n", 1),
        CLEAN.replace('\n', "\n\n,,,,\n# a note\n"),
        by_line(&|line| format!("{line},,")),
        by_line(&|line| format!("{},{line}", if line.contains("0.1") { "" } else { "\"note, with text\"" })),
        CLEAN.replace("\n0,0.1", "\n,0.1").replace(",1\n", ",1.0\n").replace("-0.25", "\u{2212}0.25"),
        CLEAN
            .replace(",0.0,", ",12:00:00.0,")
            .replace(",0.1,", ",12:00:00.1,")
            .replace(",0.2,", ",12:00:00.2,"),
    ];
    let utf16 = |text: &str, to_bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(to_bytes).collect::<Vec<u8>>()
    };
    let encoded = [
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_be_bytes),
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_le_bytes),
        CLEAN.chars().map(|c| c as u8).collect(),
    ];
    assert!(read(utf16(CLEAN, u16::to_le_bytes)).unwrap_err().to_string().contains("no byte-order mark"));
    for bytes in texts.map(String::into_bytes).into_iter().chain(encoded) {
        let loaded =
            read(&bytes).unwrap_or_else(|error| panic!("{error}\n{}", String::from_utf8_lossy(&bytes)));
        assert!(
            loaded.trajectories == clean && loaded.warnings.is_empty(),
            "{}",
            String::from_utf8_lossy(&bytes)
        );
    }
}

#[test]
fn rounded_and_jittering_time_is_no_gap_but_a_gap_is() {
    let with_times = |times: &dyn Fn(usize) -> String| {
        let rows: String = (0..400).map(|row| format!("{},{row}\n", times(row))).collect();
        read_with(Columns::new(["x"]), format!("time,x\n{rows}")).unwrap()
    };
    for step in [0.004, 0.0102, 0.0125, 0.015, 1.0 / 60.0] {
        let loaded = with_times(&|row| format!("{:.2}", row as f64 * step));
        assert_eq!(lengths(&loaded), [400]);
        assert!((loaded.trajectories.signature().time_step().unwrap() / step - 1.0).abs() < 1e-3);
    }
    assert_eq!(
        lengths(&with_times(&|row| (row as f64 + 0.3 * (row as f64 * 12.9).sin()).to_string())),
        [400]
    );
    let mut random = bevy_koopman::Random::new(5);
    let kept: Vec<usize> = (0..).filter(|_| !random.chance(0.1)).take(400).collect();
    let lossy = with_times(&|row| format!("{:.2}", kept[row] as f64 / 100.0)).trajectories;
    assert_eq!(
        (lossy.pairs(), lossy.signature().time_step()),
        (kept.windows(2).filter(|pair| pair[1] == pair[0] + 1).count(), Some(0.01))
    );
    let dropped_a_row = with_times(&|row| (row + usize::from(row >= 100)).to_string());
    assert_eq!(lengths(&dropped_a_row), [100, 300]);
    assert!(dropped_a_row.warnings[0].contains("1 jump"));
    assert_eq!(lengths(&with_times(&|row| (row % 250).to_string())), [250, 150]);
}

#[test]
fn a_missing_value_ends_the_episode_and_is_counted() {
    let loaded =
        read_with(Columns::new(["x"]).controls(["u"]), "x,u\n1,0\n2,0\nNaN,0\n4,0\n5,\n6,0\n7,\n").unwrap();
    assert_eq!(lengths(&loaded), [2, 2, 2]);

    assert!(loaded.warnings[0].contains("2 row(s) with a missing value"));
}

#[test]
fn parallel_episodes_words_for_actions_and_wrapped_angles_are_understood() {
    let loaded = read_with(
        Columns::new(["x"]).action("key"),
        "episode,x,key\na,1,Right\nb,5,left\na,2,LEFT\nb,6,\na,3,\n",
    )
    .unwrap();
    assert_eq!(lengths(&loaded), [3, 2]);
    assert_eq!(loaded.trajectories.episodes()[0].inputs().collect::<Vec<_>>(), [[1.0], [0.0]]);
    let turning: String = (0..200)
        .map(|row| format!("{}\n", (0.1 * f64::from(row)).rem_euclid(std::f64::consts::TAU)))
        .collect();
    assert!(
        read_with(Columns::new(["phase"]), format!("phase\n{turning}"))
            .unwrap()
            .trajectories
            .signature()
            .is_angle(0)
    );
}

#[test]
fn what_is_ambiguous_or_wrong_is_pointed_at() {
    let cases = [
        (
            "x;y\n1,250;2\n3,500;4\n",
            "line 2, column 1 (`x`): `1,250` could have a decimal mark or a thousands separator",
        ),
        ("title\nx,y\n1,2\n\n3,oops\n", "line 5, column 2 (`y`): `oops` is not a number"),
        ("x,y\n1,5,2,5\n", "line 2, column 3: the row has more cells"),
        ("x,y,x\n1,2,3\n", "columns 1 and 3 could both be `x`"),
        ("x,z\n1,2\n", "no column is named `y`; line 1 has: x, z"),
        ("x,y\n1,\n2,\n", "the column `y` holds no values"),
        ("x,y,note\n1,2,\"open\n3,4,\n5,6,\n", "line 2: a quote is opened and not closed"),
        ("x,y\n", "no rows"),
        ("", "empty"),
    ];
    for (content, message) in cases {
        let error = read_with(Columns::new(["x", "y"]), content).unwrap_err().to_string();
        assert!(error.contains("data.csv") && error.contains(message), "{error}");
    }
}

#[test]
fn only_what_behaves_like_time_is_taken_for_it() {
    let step_of = |header: &str, row: fn(i32) -> String| {
        let rows: String = (0..300).map(|index| row(index) + "\n").collect();
        read_with(Columns::new(["x"]), format!("{header}\n{rows}"))
            .map(|loaded| loaded.trajectories.signature().time_step())
    };
    assert_eq!(step_of("T,x", |row| format!("{},{row}", 20 + row * row % 7)).unwrap(), None);
    assert_eq!(step_of("T,Time (ms),x", |row| format!("{row},{},{row}", 5 * row)).unwrap(), Some(0.005));
    assert!(
        step_of("t,x", |row| format!("{},{row}", row + (row - 150).max(0)))
            .unwrap_err()
            .to_string()
            .contains("the rate changes")
    );
    assert!(read_with(Columns::new(["x"]), "x\n1\n2\n\n4\n").unwrap().warnings[0].contains("blank rows"));
}

fn stamped(header: &str, stamp: impl Fn(u64) -> u64) -> String {
    let rows = (0..500).map(|row| format!("{},{}\n", stamp(row), (row as f64 / 9.0).sin()));
    format!("{header},x\n{}", rows.collect::<String>())
}

#[test]
fn the_unit_of_time_comes_from_its_name_or_from_a_unix_times_size() {
    const UNIX: u64 = 1_711_846_795;
    let cases = [
        ("timestamp_ms", 0, 20),
        ("Timestamp [ms]", UNIX * 1_000, 20),
        ("time_us", 7, 20_000),
        ("t (µs)", 0, 20_000),
        ("time_ns", UNIX, 20_000_000),
        ("timestamp", UNIX * 1_000, 20),
        ("time", UNIX * 1_000_000, 20_000),
        ("time", UNIX * 1_000_000_000, 20_000_000),
    ];
    for (header, start, step) in cases {
        let loaded = read_with(Columns::new(["x"]), stamped(header, |row| start + step * row)).unwrap();
        let found = loaded.trajectories.signature().time_step();
        assert!(found.is_some_and(|found| (found - 0.02).abs() < 1e-7), "{header} from {start}: {found:?}");
    }
}

#[test]
fn a_model_whose_step_is_in_the_columns_own_unit_still_reads_its_file() {
    let seconds = read_with(Columns::new(["x"]), stamped("timestamp", |row| 20 * row)).unwrap();
    let model = Edmd::new(1).fit(&seconds.trajectories).unwrap();
    let loaded =
        read_with(model.columns(), stamped("timestamp", |row| 1_711_846_795_000 + 20 * row)).unwrap();
    assert!(model.score(&loaded.trajectories, 1).is_ok());
}

#[test]
fn a_change_of_rate_is_placed_where_it_happens() {
    let content = stamped("t", |row| row + row.saturating_sub(237));
    let error = read_with(Columns::new(["x"]), content).unwrap_err().to_string();
    assert!(error.contains("from time 237 on a step is 2 s"), "{error}");
}

/// The episodes' lengths and the time step of a file with these stamps, and its warnings.
fn timed(header: &str, stamps: &[&str]) -> Result<(Vec<usize>, Option<f64>, String)> {
    let rows: String = stamps.iter().enumerate().map(|(row, stamp)| format!("{row}.5;{stamp}\n")).collect();
    let loaded = read_with(Columns::new(["x"]).time("time"), format!("x;{header}\n{rows}"))?;
    Ok((lengths(&loaded), loaded.trajectories.signature().time_step(), loaded.warnings.concat()))
}

#[test]
fn full_dates_are_read_in_their_usual_spellings_and_zones() {
    let hours = [
        ["2024-02-28T23:00:00Z", "2024-02-29T00:00:00Z", "2024-02-29T01:00:00.000Z"],
        ["2021/12/31 23:00", "2022/01/01 00:00", "2022/01/01 01:00"],
        ["31.03.2021 23:00:00,0", "01.04.2021 00:00:00,0", "01.04.2021 01:00:00,0"],
        ["3/31/2021 11:00:00 PM", "4/1/2021 12:00:00 AM", "4/1/2021 1:00:00 AM"],
        ["31/03/21 23:00", "01/04/21 00:00", "01/04/21 01:00"],
        ["31-Mar-2021 23:00:00", "01-Apr-2021 00:00:00", "01-Apr-2021 01:00:00"],
        ["Wed, 31 Mar 2021 23:00:00 GMT", "Thu, 01 Apr 2021 00:00:00 GMT", "Thu, 01 Apr 2021 03:00:00 +0200"],
        ["Wed Mar 31 23:00:00 2021", "April 1, 2021 00:00", "Thu Apr  1 01:00:00 UTC 2021"],
        ["20210331T230000Z", "20210401T000000Z", "20210401T010000Z"],
        ["2021-03-28T01:00:00+01:00", "2021-03-28T03:00:00+02:00", "2021-03-27 21:00:00-05:00"],
        ["2021-10-31 02:00:00 CEST", "2021-10-31 02:00:00 CET", "2021-10-31 03:00:00 CET"],
        ["2021/05/17/23:00:00.0", "2021-05-18-00:00:00", "18/May/2021:03:00:00 +0200"],
        ["2021:05:17 23:00:00", "2021-05-18_00-00-00", "2021-05-18 01:00:00:000"],
        ["23:00:00", "00:00:00", "01:00:00"],
    ];
    for stamps in hours {
        assert_eq!(timed("time", &stamps).unwrap(), (vec![3], Some(3_600.0), String::new()), "{stamps:?}");
    }
    let apart = ["2021-03-01;23:00:00", "2021-03-02;00:00:00", "2021-03-02;01:00:00", "2021-03-03;02:00:00"];
    assert_eq!(timed("Date;Time", &apart).unwrap().0, [3, 1]);
}

#[test]
fn an_ambiguous_or_impossible_date_is_named() {
    let error = |stamps: &[&str]| timed("time", stamps).unwrap_err().to_string();
    assert!(
        error(&["01/03/2021", "02/03/2021", "03/03/2021"]).contains("the day could come first, or the month")
    );
    assert!(error(&["13/03/2021", "03/14/2021"]).contains("some dates have the day first"));
    assert!(error(&["2021-02-28", "2021-02-30"]).contains("line 3, column 2 (`time`): `2021-02-30` is not"));
    let (lengths, _, warning) =
        timed("time", &["03/01/2021 23:00", "03/02/2021 00:00", "03/02/2021 01:00"]).unwrap();
    assert!(lengths == [3] && warning.contains("the month is taken to come first"), "{warning}");
}

#[test]
fn columns_go_by_number_unless_numbers_are_their_names() {
    let second = |text: &str| {
        let data = read_with(Columns::new(["2"]), text).unwrap().trajectories;
        data.episodes()[0].states().collect::<Vec<_>>().concat()
    };
    for text in [
        "7,2\n1,0.5\n",
        "  7.0e0   2\n  1   .5\n",
        "7;2,0\n1;0,5\n",
        "% rig 4\n7\t2\n1\t0.5\n",
        "u,y\n7,2\n1,0.5\n",
    ] {
        assert_eq!(second(text), [2.0, 0.5], "{text}");
    }
    assert_eq!(second("2,x,1\n2,0,9\n0.5,1,9\n"), [2.0, 0.5]);
    assert_eq!(second("2,1\nV,V\n2,9\n0.5,9\n"), [2.0, 0.5]);
    assert_eq!(second("0,1,2\n9,9,2\n9,9,0.5\n"), [2.0, 0.5]);
}

#[test]
fn what_only_looks_like_a_reset_is_left_whole() {
    let episodes = |columns: Columns, header: &str, row: &mut dyn FnMut(f64) -> String| {
        let rows: String = (0..600).map(|index| row(index.into()) + "\n").collect();
        lengths(&read_with(columns, format!("{header}\n{rows}")).unwrap()).len()
    };
    let wave = |row: f64| (0.05 * row).sin();
    assert_eq!(episodes(Columns::new(["x"]), "x", &mut |row| wave(row % 200.0).to_string()), 3);
    assert_eq!(
        episodes(Columns::new(["x"]), "x", &mut |row| (wave(row) + f64::from(row == 300.0)).to_string()),
        1
    );
    let bounce =
        &mut |row: f64| format!("{},{}", (row % 100.0) * (100.0 - row % 100.0), 100.0 - 2.0 * (row % 100.0));
    assert_eq!(episodes(Columns::new(["x", "v"]), "x,v", bounce), 1);
    let valve = |row: f64| (row / 70.0).floor() % 2.0;
    let quick = &mut |row: f64| format!("{},{}", valve(row - 3.0) + 0.01 * wave(row), valve(row));
    assert_eq!(episodes(Columns::new(["x"]).controls(["u"]), "x,u", quick), 1);
}

#[test]
fn a_rows_own_input_is_the_one_that_led_to_it() {
    let columns = Columns::new(["x"]).controls(["u"]).same_row_input();
    let loaded = read_with(columns, "x,u\n1,\n2,20\n3,30\n4,\n5,50\n").unwrap();
    let inputs = |episode: &bevy_koopman::trajectory::Episode| episode.inputs().collect::<Vec<_>>().concat();
    assert_eq!(
        loaded.trajectories.episodes().iter().map(inputs).collect::<Vec<_>>(),
        [vec![20.0, 30.0], vec![50.0]]
    );
}
