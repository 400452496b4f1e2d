//! The real window, with real key presses. `.ci/run` runs these under Xvfb.

use std::collections::HashSet;
use std::process::{Child, Command};

use serde_json::Value;

use crate::support::*;

struct Window {
    folder: Folder,
    game: Child,
    id: String,
}

fn xdotool(arguments: &str) -> Option<String> {
    let output = Command::new("xdotool").args(arguments.split(' ')).output().expect("xdotool is installed");
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

impl Window {
    fn open() -> Self {
        Self::open_with(include_str!("../../scenes/cart_pole.ron"))
    }

    fn open_with(scene: &str) -> Self {
        let folder = Folder::new();
        folder.write("scene.ron", scene);
        let game = folder.command("play scene.ron --status status.json").spawn().unwrap();
        let mut window = Self { folder, game, id: String::new() };
        window.until("the first ticks", |status| {
            status["ticks"].as_u64() > Some(20) && status["busy"] == false
        });
        window.id = wait_for("the window", || xdotool("search --onlyvisible --name ^bevy_koopman$"));
        xdotool(&format!("windowfocus --sync {}", window.id)).unwrap();
        window
    }

    fn until(&self, what: &str, condition: impl Fn(&Value) -> bool) -> Value {
        wait_for(what, || {
            serde_json::from_slice(&std::fs::read(self.folder.path("status.json")).ok()?)
                .ok()
                .filter(&condition)
        })
    }

    fn press(&self, key: &str, what: &str, condition: impl Fn(&Value) -> bool) -> Value {
        xdotool(&format!("key {key}")).unwrap();
        self.until(what, condition)
    }

    fn click(&self, x: u32, y: u32, what: &str, condition: impl Fn(&Value) -> bool) {
        xdotool(&format!("mousemove --window {} {x} {y} sleep 0.4 click 1", self.id)).unwrap();
        self.until(what, |status| status["busy"] == false && condition(status));
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        let _ = (self.game.kill(), self.game.wait());
    }
}

#[test]
#[ignore = "needs a display and xdotool"]
fn keys_swap_take_over_and_reset() {
    let window = Window::open();
    let paused = window.press("p", "the pause", |status| status["paused"] == true);
    assert!(paused["driver"] == "rapier" && paused["pilot"] == "agent");
    let cart = |status: &Value, variable: usize| status["cart"][variable].as_f64().unwrap();
    let step = |from: &Value| {
        window.press("n", "one step", |status| {
            status["ticks"].as_u64() == from["ticks"].as_u64().map(|ticks| ticks + 1)
        })
    };

    let reset = window.press("r", "the reset", |status| status["starts"] == 2);
    assert!((0..4).all(|variable| cart(&reset, variable).abs() <= 0.05));
    let before = step(&reset);
    xdotool("key space").unwrap();
    let swapped = step(&before);
    assert_eq!(swapped["driver"], "surrogate");
    assert!(
        (cart(&swapped, 0) - cart(&before, 0)).abs() < 0.01
            && (cart(&swapped, 1) - cart(&before, 1)).abs() < 0.02
    );

    let mut last = swapped;
    for (key, change) in [("Right", 0.195), ("Left", -0.195)] {
        xdotool(&format!("keydown {key}")).unwrap();
        window.until("the take-over", |status| status["pilot"] == "player");
        for _ in 0..2 {
            let next = step(&last);
            assert!((cart(&next, 2) - cart(&last, 2) - change).abs() < 0.01, "{last} then {next}");
            last = next;
        }
        xdotool(&format!("keyup {key}")).unwrap();
    }
    window.press("a", "the agent", |status| status["pilot"] == "agent");
    window.press("p", "play", |status| status["paused"] == false);
    window.press("space", "the swap back", |status| status["driver"] == "rapier");

    let said =
        |start: &'static str| move |status: &Value| status["message"].as_str().unwrap().starts_with(start);
    window.click(1_016, 170, "the full model", |status| status["terms"] == 126);
    window.click(1_016, 344, "training", said("Trained"));
    window.click(1_170, 344, "the fit", said("Fitted"));
    window.click(1_016, 370, "saving", said("Saved"));
    window.click(1_069, 370, "loading", said("Loaded"));

    window
        .press("2", "the crowd", |status| status["view"] == "crowd" && status["physics_tick_us"].is_number());
    let crowd = window.press("space", "the crowd's swap", |status| {
        status["on_surrogate"] == 10_000 && status["surrogate_tick_us"].is_number()
    });
    assert_eq!(crowd["sprites_drawn"], 20_000);
}

#[test]
#[ignore = "needs a display and xdotool"]
fn the_planner_recovers_from_the_players_knock() {
    let window = Window::open();
    let height = |status: &Value| status["cart"][1].as_f64().map_or(0.0, f64::cos);
    let is_held = |status: &Value| height(status) > 0.98 && status["cart"][3].as_f64().unwrap().abs() < 1.0;
    window.press("5", "the hanging pole", |status| status["view"] == "swing-up" && height(status) < 0.0);
    window.until("the swing-up", is_held);
    window.press("x", "the fall", |status| height(status) < 0.0);
    window.until("the recovery", is_held);
    window.until("both times", |status| {
        status["decision_us"].is_number() && status["rapier_decision_us"].is_number()
    });
}

#[test]
#[ignore = "needs a display and xdotool"]
fn the_hero_walks_jumps_and_throws_among_swapped_props() {
    let window = Window::open();
    let swapped =
        |status: &Value| status["on_surrogate"].as_f64().unwrap() / status["population"].as_f64().unwrap();
    let hero = |status: &Value, axis: usize| status["hero"][axis].as_f64().unwrap();
    let baking =
        window.press("6", "the baking", |status| status["view"] == "level" && status["baking"].is_number());
    assert!(baking["population"].as_u64() >= Some(300));
    window.press("Left", "frames while it bakes", |status| {
        status["baking"].is_number()
            && status["ticks"].as_u64() > baking["ticks"].as_u64().map(|ticks| ticks + 20)
    });
    let start = window.until("the swaps", |status| swapped(status) > 0.8 && status["balls"] == 0);

    xdotool("keydown Left").unwrap();
    window.until("the walk", |status| hero(status, 0) < hero(&start, 0) - 2.0);
    xdotool("keyup Left").unwrap();
    window.press("Up", "the jump", |status| hero(status, 1) > hero(&start, 1) + 0.5);
    window.press("x", "the throw", |status| status["balls"] == 1);
    window.press("space", "the plugin to be off", |status| status["on_surrogate"] == 0);
    window.press("space", "the plugin to be on", |status| swapped(status) > 0.8);
}

#[test]
#[ignore = "needs a display"]
fn the_picture_shows_both_carts() {
    let folder = Folder::new();
    folder.json("play --screenshot picture.png");
    let picture = image::open(folder.path("picture.png")).unwrap().into_rgb8();
    assert_eq!(picture.dimensions(), (1_280, 720));
    assert!(picture.pixels().collect::<HashSet<_>>().len() > 100);
    for colour in [[86, 180, 233], [230, 159, 0]] {
        let on_stage = picture.enumerate_pixels().filter(|&(x, y, _)| x < 970 && (90..510).contains(&y));
        assert!(
            on_stage.filter(|(.., pixel)| pixel.0.iter().zip(colour).all(|(a, b)| a.abs_diff(b) < 4)).count()
                > 1_500
        );
    }
}

#[test]
#[ignore = "needs a display"]
fn a_scene_with_other_physics_is_learned_while_the_window_runs() {
    for system in
        ["cart_pole: (pole_length: 1.6)", "rope: (wind: 0.3), model: (degree: 2), recording: (episodes: 40)"]
    {
        let window = Window::open_with(&format!("(version: 1, {system})"));
        window.press("space", "the swap", |status| status["driver"] == "surrogate");
    }
}

#[test]
#[ignore = "needs a display and xdotool"]
fn a_described_task_is_trained_driven_dragged_and_reloaded() {
    let crane = include_str!("../../scenes/crane.ron");
    let window = Window::open_with(crane);
    let value = |status: &Value, name: &str| status["task"]["values"][name].as_f64().unwrap_or(f64::NAN);
    let is_at_goal = |status: &Value| (value(status, "x") - value(status, "goal")).abs() < 0.1;
    let trained = window.until("the ghost", |status| status["task"]["gap"].is_number() && is_at_goal(status));
    assert!(
        trained["view"] == "tasks"
            && trained["task"]["checks"].as_u64() > Some(2)
            && trained["driver"] == "rapier"
    );
    window.press("space", "the swap", |status| status["driver"] == "surrogate");

    // Far above the trolley there is only the goal to take hold of.
    xdotool(&format!(
        "mousemove --window {} 680 110 sleep 0.3 mousedown 1 sleep 0.3 mousemove_relative 5 0",
        window.id
    ))
    .unwrap();
    window.until("the dragged goal", |status| value(status, "goal") > 0.5 && is_at_goal(status));
    xdotool("mouseup 1 keydown Left").unwrap();
    window.until("the take-over", |status| status["pilot"] == "player" && value(status, "force") == -10.0);
    xdotool("keyup Left").unwrap();
    window.press("a", "the agent", |status| status["pilot"] == "agent");

    window.folder.write("scene.ron", crane.replace("load.x", "laod.x"));
    let mistaken = window.until("the mistake", |status| status["mistake"].is_string());
    assert!(mistaken["mistake"].as_str().unwrap().contains("did you mean `load.x`"));
    window.folder.write("scene.ron", include_str!("../../scenes/pendulum.ron"));
    window.until("the pendulum, upright", |status| {
        status["mistake"].is_null() && status["task"]["gap"].is_number() && value(status, "theta").abs() < 0.2
    });
    window.click(50, 122, "a built-in task", |status| status["task"]["name"] != "scene.ron");
    window.folder.write("scene.ron", include_str!("../../scenes/rope.ron"));
    window.until("the ropes", |status| status["view"] == "ropes");
}

#[test]
#[ignore = "needs a display and xdotool"]
fn a_crowd_of_hoppers_learns_in_the_window() {
    let window = Window::open_with(include_str!("../../scenes/hopper.ron"));
    window.until("the ghost", |status| status["task"]["gap"].is_number());
    // Random actions earn about 20.
    window.press("g", "the crowd to hop", |status| status["task"]["crowd_return"].as_f64() > Some(200.0));
}
