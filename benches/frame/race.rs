//! Runs the games in turns, and prints the tables.

use std::time::{Duration, Instant};

use bevy::prelude::StaticTransformOptimizations;
use bevy_koopman::prelude::*;

use crate::NAME;
use crate::game::looks::Looks;
use crate::game::{Comparison, Game, HZ, Role, Scene, level, scenes};
use crate::verlet;

/// The ticks that a game runs before the next has its turn.
const TURN: u32 = 16;
const SETTLING_SECONDS: u32 = 20;
const ROUNDS: usize = 5;

/// A game, and how long its frames took.
struct Timed {
    game: Game,
    total: Duration,
    worst: Duration,
}

impl Timed {
    fn new(mut game: Game) -> Self {
        // Bevy's marking of moved hierarchies saves nothing in these scenes, so every game is faster without it.
        game.app.insert_resource(StaticTransformOptimizations::Disabled);
        Self { game, total: Duration::ZERO, worst: Duration::ZERO }
    }

    fn turn(&mut self, mut after_frame: impl FnMut(&Game)) {
        for _ in 0..TURN {
            self.game.play();
            let start = Instant::now();
            self.game.app.update();
            let frame = start.elapsed();
            self.total += frame;
            // The first frames build the scene.
            self.worst = if self.game.tick > 4 { self.worst.max(frame) } else { self.worst };
            after_frame(&self.game);
        }
    }
}

/// Runs games in turns. Gives the median over the rounds of each one's mean frame, in milliseconds.
fn race<const N: usize>(games: &mut [Timed; N], round_seconds: u32) -> [f64; N] {
    let mut rounds = [(); N].map(|()| Vec::new());
    for _ in 0..ROUNDS {
        games.iter_mut().for_each(|timed| timed.total = Duration::ZERO);
        for _ in 0..round_seconds * HZ / TURN {
            games.iter_mut().for_each(|timed| timed.turn(|_| {}));
        }
        for (rounds, timed) in rounds.iter_mut().zip(&*games) {
            rounds.push(1e3 * timed.total.as_secs_f64() / f64::from(round_seconds * HZ));
        }
    }
    rounds.map(|mut times| {
        times.sort_by(f64::total_cmp);
        times[ROUNDS / 2]
    })
}

/// Lets the games settle, and returns the seconds that baking took. No frame runs meanwhile.
fn settle(games: &mut [Timed], seconds: u32) -> f64 {
    let mut baking = Duration::ZERO;
    for timed in games {
        for _ in 0..seconds * HZ / TURN {
            timed.turn(|_| {});
            let start = Instant::now();
            timed.game.finish_baking();
            baking += start.elapsed();
        }
    }
    baking.as_secs_f64()
}

/// The error of a game that has run for a while, from 10 s beside one that never slept.
fn error_of(game: &mut Game, scene: Scene) -> Comparison {
    let mut awake = Game::new(Scene { multi_threaded: false, ..scene }, Role::Awake);
    awake.run(game.tick);
    Comparison::over(10 * HZ, game, &mut awake)
}

/// The swing beside the engine's, and both widest gaps, where props touch only characters.
fn likeness(scene: Scene) -> String {
    let [ours, plain] = [Role::Ours, Role::Awake].map(|role| {
        let mut game = Game::new(Scene { count: scene.count.min(100), multi_threaded: false, ..scene }, role);
        level::keep_props_apart(&mut game);
        game.run(2 * HZ);
        Looks::over(20 * HZ, &mut game)
    });
    format!("swing {:.2}, gaps {:.1} and {:.1}", ours.swing / plain.swing, ours.widest_gap, plain.widest_gap)
}

fn is_large(scene: &Scene) -> bool {
    scene.count >= 1_000
}

fn compare(name: &str, scene: Scene) {
    let mut games = [Role::Ours, Role::Plain].map(|role| Timed::new(Game::new(scene, role)));
    let baking = settle(&mut games, if is_large(&scene) { 4 } else { SETTLING_SECONDS });
    let [ours, plain] = race(&mut games, if is_large(&scene) { 1 } else { 4 });
    let [our_worst, their_worst] = games.each_ref().map(|timed| 1e3 * timed.worst.as_secs_f64());
    let share = games[0].game.share();
    let error = match scene.mode {
        WhileSwapped::Untouched => String::new(),
        _ if scene.mark == Approximate::decorative() => likeness(scene),
        _ => format!("{:.2}", error_of(&mut games[0].game, scene).error()),
    };
    println!(
        "| `{name}` | {} | {ours:.3} | {plain:.3} | {:.1}× | {our_worst:.1}, {their_worst:.1} | {error} | {:.0} % | {baking:.1} |",
        scene.count,
        plain / ours,
        100.0 * share,
    );
    if share == 0.0 {
        eprintln!("`{name}` stays on {NAME}: {}", games[0].game.reason(0));
    }
}

/// The memory that this process holds, where the system says.
fn resident_kib() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    line.and_then(|line| line.trim().trim_end_matches(" kB").parse().ok()).unwrap_or(f64::NAN)
}

fn scaling(multi_threaded: bool) {
    println!(
        "\n| Vines | {NAME}, µs each | `Collidable` | `Posed` | Vines at 60 Hz: {NAME}, `Collidable`, `Posed` | kB each: {NAME}, `Collidable` |"
    );
    println!("|---|---|---|---|---|---|");
    // Kept, or a later game would be handed the memory of an earlier one.
    let mut kept = Vec::new();
    for count in [100, 1_000, 10_000] {
        let (scene, mut memory) = (Scene { count, multi_threaded, ..scenes::VINES }, Vec::new());
        let mut games = [
            (Role::Ours, WhileSwapped::Posed),
            (Role::Ours, WhileSwapped::Collidable),
            (Role::Plain, WhileSwapped::Posed),
        ]
        .map(|(role, mode)| {
            let (before, mut timed) = (resident_kib(), Timed::new(Game::new(Scene { mode, ..scene }, role)));
            settle(std::slice::from_mut(&mut timed), if role == Role::Ours { 4 } else { 1 });
            memory.push((resident_kib() - before) / count as f64);
            timed
        });
        let [posed, solid, plain] = race(&mut games, 1).map(|frame| 1e3 * frame / count as f64);
        let [plain_most, solid_most, posed_most] =
            [plain, solid, posed].map(|each| 100.0 * (1e4 / 60.0 / each).round());
        println!(
            "| {count} | {plain:.2} | {solid:.2} | {posed:.2} | {plain_most}, {solid_most}, {posed_most} | {:.0}, {:.0} |",
            memory[2], memory[1]
        );
        kept.push(games);
    }
}

fn beside_verlet(multi_threaded: bool) {
    let scene = Scene { mode: WhileSwapped::Posed, multi_threaded, ..scenes::VINES };
    let mut games =
        [Game::new(scene, Role::Plain), Game::new(scene, Role::Ours), verlet::game(scene)].map(Timed::new);
    settle(&mut games, 4);
    let frames = race(&mut games, 1);
    println!("\n| 1,000 vines on | Frame, ms | Beside {NAME} | Tip error, px |\n|---|---|---|---|");
    for ((name, frame), timed) in
        [NAME, "the surrogate, `Posed`", "Verlet ropes"].iter().zip(frames).zip(&mut games)
    {
        println!(
            "| {name} | {frame:.3} | {:.1}× | {:.2} |",
            frames[0] / frame,
            error_of(&mut timed.game, scene).error()
        );
    }
}

pub fn all_that_is_asked_for() {
    let (flags, mut names): (Vec<String>, Vec<String>) =
        std::env::args().skip(1).partition(|word| word.starts_with("--"));
    let multi_threaded = flags.iter().any(|flag| flag == "--threads");
    let is_decorative = flags.iter().any(|flag| flag == "--decorative");
    let all = scenes::all().map(|(name, _)| *name).chain(["verlet", "scaling"]);
    if let Some(unknown) = names.iter().find(|&name| all.clone().all(|known| known != name)) {
        eprintln!("there is no scene `{unknown}`; there are {}", all.collect::<Vec<_>>().join(", "));
        std::process::exit(2);
    }
    if names.is_empty() {
        names.extend(all.map(String::from));
    }
    println!(
        "| Scene | Props | Frame, ms | {NAME}'s | Speed-up | Worst frame: ours, {NAME}'s | Tip error, px | On the surrogate | Baking, s |"
    );
    println!("|---|---|---|---|---|---|---|---|---|");
    for name in names {
        match scenes::named(&name) {
            Some(scene) => compare(
                &name,
                Scene { multi_threaded, ..if is_decorative { scene.decorative() } else { scene } },
            ),
            None if name == "verlet" => beside_verlet(multi_threaded),
            None => scaling(multi_threaded),
        }
    }
}
