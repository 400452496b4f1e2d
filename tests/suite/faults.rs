//! Wrong calls, bad files, limits, a full disk and Ctrl-C.

use crate::support::*;

#[test]
fn wrong_calls_exit_with_2() {
    let folder = Folder::new();
    for (arguments, cause) in [
        ("run", "--out"),
        ("compress m.ron --out o.ron", "--ratio"),
        ("compress m.ron --ratio 0.4 --out o.ron", "as in 0.4,0.4"),
        ("compress m.ron --tolerance 0.1 --out o.ron", "--data"),
        ("fit a.csv --state x --action a --control u --out o.ron", "cannot be used with"),
        ("bench --envs 0", "from 1 up"),
    ] {
        folder.fails(arguments, 2, cause);
    }
}

#[test]
fn bad_files_are_refused_with_the_cause() {
    let folder = Folder::new();
    let model = std::fs::read_to_string(project_file("tests/fixtures/v1/pruned.model.ron")).unwrap();
    for (damaged, cause) in [
        (model[..model.len() / 2].to_owned(), "may be truncated"),
        (model.replace("version: 1,", "version: 2, novelty: [1],"), "format version 2"),
        (model.replace("version: 1,", "version: 5, novelty: [1],"), "reads up to version 4"),
        (model.replace("Monomial([0, 0]),", ""), "3 columns"),
        (model.replacen("center: 0.0", "center: NaN", 1), "finite"),
    ] {
        folder.write("model.ron", damaged);
        folder.fails("inspect model.ron", 1, cause);
    }
    folder.write("model.ron", model);
    folder.fails("evaluate --policy model.ron", 1, "this is a model file, and a policy is needed");
    folder.write("scene.ron", include_str!("../../scenes/crane.ron"));
    folder.fails("evaluate --policy scene.ron", 1, "may be a scene file");
    folder.fails("bench --model model.ron", 1, "the model's state is x, y");
    folder.fails("inspect absent.ron", 1, "cannot read absent.ron");
    for (scene, cause) in [
        ("cart_pole: (gravty: 1.6)", "gravty"),
        ("cart_pole: (pole_mass: -1)", "`pole_mass` must be above 0"),
        ("cart_pole: (), rope: ()", "exactly one"),
    ] {
        folder.write("scene.ron", format!("\u{feff}(\r\nversion: 1, {scene})"));
        folder.fails("record scene.ron --out data.csv", 1, cause);
    }
    folder.write("data.csv", "x\n1\n2\n");
    folder.fails("fit data.csv --state x --out ./data.csv", 1, "would be overwritten");
    assert_eq!(folder.read("data.csv"), "x\n1\n2\n");
}

#[cfg(target_os = "linux")]
mod on_linux {
    use std::process::{Command, Output, Stdio};

    use super::*;

    /// Runs `koopman` after a shell has set limits on it.
    fn limited(folder: &Folder, limits: &str, arguments: &str) -> Output {
        let script = format!("{limits}; exec \"$0\" {arguments}");
        Command::new("bash")
            .args(["-c", &script, env!("CARGO_BIN_EXE_koopman")])
            .current_dir(folder.path(""))
            .output()
            .unwrap()
    }

    #[test]
    fn each_limit_is_refused_within_a_second_of_processor_time_and_200_megabytes() {
        let folder = Folder::new();
        let names = |count: usize| (0..count).map(|index| format!("v{index}")).collect::<Vec<_>>().join(",");
        let rows: String =
            (0..80).map(|row| format!("{},{}\n", row % 9, vec![row.to_string(); 299].join(","))).collect();
        folder.write("wide.csv", format!("{}\n{rows}", names(300)));
        std::fs::File::create(folder.path("huge.csv")).unwrap().set_len(3 << 30).unwrap();
        let bins = ["x", "theta", "x_dot", "theta_dot"]
            .map(|name| format!("(name: \"{name}\", low: -1, high: 1, count: 4000000000)"))
            .join(",");
        folder.write("table.ron", format!("(version: 1, cart_pole: (), agent: (bins: [{bins}]))"));
        folder.write("crowd.ron", "(version: 1, cart_pole: (), agent: (environments: 999999999))");
        for (arguments, cause) in [
            (format!("fit wide.csv --state {} --degree 12 --out o", names(20)), "dictionary terms"),
            ("fit wide.csv --state v1,v2,v3,v4,v5 --action v0 --degree 12 --out o".into(), "matrix elements"),
            ("fit wide.csv --state v1 --degree 4000000000 --out o".into(), "degree"),
            ("fit wide.csv --state v1 --delays 4000000000 --out o".into(), "delays"),
            ("fit wide.csv --state v1 --radial 4000000000 --out o".into(), "dictionary terms"),
            ("fit wide.csv --state v0 --action v1 --out o".into(), "actions"),
            (format!("fit wide.csv --state {} --out o", names(300)), "variables"),
            ("fit huge.csv --state x --out o".into(), "bytes in a file"),
            ("bench --envs 99999999999".into(), "environments"),
            ("train crowd.ron --out o".into(), "environments on Rapier"),
            ("train table.ron --out o".into(), "Q-table entries"),
            ("record --episodes 99999999999 --out o".into(), "steps"),
        ] {
            let output = limited(&folder, "ulimit -t 1 -d 200000", &arguments);
            assert_fails(&output, 1, cause);
            assert_fails(&output, 1, "the limit is");
        }
    }

    #[test]
    fn a_disk_that_fills_leaves_the_old_file_whole() {
        let folder = Folder::new();
        folder.write("data.csv", "old");
        assert_fails(
            &limited(&folder, "trap '' XFSZ; ulimit -f 8", "record --out data.csv"),
            1,
            "cannot write data.csv",
        );
        assert_eq!(
            (folder.read("data.csv").as_str(), std::fs::read_dir(folder.path("")).unwrap().count()),
            ("old", 1)
        );
    }

    fn press_ctrl_c(child: &std::process::Child) {
        let kill = format!("kill -INT {}", child.id());
        assert!(Command::new("bash").args(["-c", &kill]).status().unwrap().success());
    }

    #[test]
    fn an_interrupted_prediction_leaves_the_old_output() {
        let folder = Folder::new();
        folder.json("record --out data.csv");
        folder.json("fit data.csv --state x,theta --degree 1 --out model.ron");
        folder.write("predicted.csv", "old");
        assert!(Command::new("mkfifo").arg(folder.path("pipe.csv")).status().unwrap().success());
        let mut command = folder.command("predict model.ron pipe.csv --out predicted.csv");
        let messages = std::fs::File::create(folder.path("messages")).unwrap();
        let mut child = command.stderr(messages).spawn().unwrap();
        // This returns once the command is reading, and has its handler.
        let mut pipe = std::fs::File::create(folder.path("pipe.csv")).unwrap();
        press_ctrl_c(&child);
        wait_for("the signal", || folder.read("messages").contains("stopping").then_some(()));
        std::io::Write::write_all(&mut pipe, folder.read("data.csv").as_bytes()).unwrap();
        drop(pipe);
        assert_eq!(child.wait().unwrap().code(), Some(1));
        assert!(folder.read("messages").contains("error: interrupted"), "{}", folder.read("messages"));
        assert_eq!(folder.read("predicted.csv"), "old");
    }

    #[test]
    fn interrupted_training_keeps_its_progress_and_resumes() {
        let folder = Folder::new();
        folder
            .write("endless.ron", "(version: 1, cart_pole: (force: 1e-6), agent: (most_steps: 99999999999))");
        folder.write("policy.ron", "old");
        let child = folder
            .command("train endless.ron --out policy.ron")
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        // Half a second of processor time is well into training, however busy the machine is.
        let user_ticks = || {
            std::fs::read_to_string(format!("/proc/{}/stat", child.id()))
                .ok()?
                .split(' ')
                .nth(13)?
                .parse::<u32>()
                .ok()
        };
        wait_for("training", || user_ticks().filter(|&ticks| ticks > 50));
        press_ctrl_c(&child);
        assert_fails(&child.wait_with_output().unwrap(), 1, "--resume policy.interrupted.ron");
        assert_eq!(folder.read("policy.ron"), "old");
        let kept = folder.json("inspect policy.interrupted.ron")["steps_trained"].as_u64().unwrap();
        let resumed =
            folder.json("train --backend surrogate --resume policy.interrupted.ron --out policy.ron");
        assert!(kept > 0 && resumed["curve"][0][0].as_u64().unwrap() > kept + 99_000);
    }

    #[test]
    fn without_a_display_the_game_says_so_in_one_line() {
        let output = Folder::new().command("play").env_remove("DISPLAY").output().unwrap();
        assert_fails(&output, 1, "koopman run");
        assert_eq!(output.stderr.iter().filter(|&&byte| byte == b'\n').count(), 1);
    }
}
