use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::{ArgGroup, Args, Parser, Subcommand, ValueEnum};

use crate::koopman::Relift;

/// Learns physics from recorded motion, and steps a fast Koopman model in its place.
///
/// With no command, opens the game.
#[derive(Parser)]
#[command(name = "koopman", version)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Option<Command>,
    /// Print one JSON value, and nothing else, on standard output
    #[arg(long, global = true, help_heading = "For every command")]
    pub json: bool,
    /// The same seed gives the same results
    #[arg(long, global = true, value_name = "N", default_value_t = 0, help_heading = "For every command")]
    pub seed: u64,
}

#[derive(Subcommand)]
pub enum Command {
    /// Open the game
    Play(Play),
    /// Do the whole job headless: train, record, fit, compress, swap, compare
    Run(Run),
    /// Train a policy, and score it on Rapier
    Train(Train),
    /// Score a policy or a planner
    Evaluate(Evaluate),
    /// Record physics as CSV
    Record(RecordArguments),
    /// Fit a model to CSV files; what is left out is chosen by held-out rollouts
    Fit(Fit),
    /// Make a model smaller
    Compress(Compress),
    /// Replay a CSV file's inputs through a model, and report the error
    Predict(Predict),
    /// Turn a planar MJCF model into a scene
    Import(Import),
    /// Describe a model, a policy or a scene
    Inspect(Inspect),
    /// Repeat the paper's experiment
    Paper(Paper),
    /// Time physics beside the surrogate on this machine
    Bench(Bench),
}

impl Default for Command {
    fn default() -> Self {
        Self::Play(Play::default())
    }
}

#[derive(Args, Default)]
pub struct SceneArgument {
    /// A RON scene file, or the name of a built-in one such as `pendulum` [default: cart_pole]
    pub scene: Option<PathBuf>,
}

#[derive(Args)]
pub struct BackendArguments {
    /// What steps the scene [default: surrogate with --model, or when training a described task; else physics]
    #[arg(long, value_enum)]
    pub backend: Option<BackendName>,
    /// The surrogate's model [default: the built-in one, or one learned on the spot]
    #[arg(long, value_name = "FILE")]
    pub model: Option<PathBuf>,
}

#[derive(ValueEnum, Clone, Copy, PartialEq)]
pub enum BackendName {
    /// Rapier
    Physics,
    /// A Koopman model if one passes its check, and else the scene's equations
    Surrogate,
    /// The scene's equations in any case
    Equations,
}

#[derive(Args, Default)]
pub struct Play {
    #[command(flatten)]
    pub scene: SceneArgument,
    /// The view to open with [default: the one that suits the scene]
    #[arg(long, value_enum)]
    pub view: Option<ViewName>,
    /// Open a described task with a crowd that learns it
    #[arg(long)]
    pub crowd: bool,
    /// Run for a few seconds, save a picture, and exit
    #[arg(long, value_name = "PNG")]
    pub screenshot: Option<PathBuf>,
    /// Keep this JSON file up to date with what the game shows, for scripts and tests
    #[arg(long, value_name = "FILE")]
    pub status: Option<PathBuf>,
}

#[derive(ValueEnum, Clone, Copy)]
pub enum ViewName {
    Compare,
    Crowd,
    Ropes,
    Matrix,
    SwingUp,
    Level,
    Tasks,
}

#[derive(Args)]
pub struct Run {
    #[command(flatten)]
    pub scene: SceneArgument,
    /// The folder for policy.ron, trajectories.csv, model.ron, full_model.ron and report.json
    #[arg(long, value_name = "DIR")]
    pub out: PathBuf,
}

#[derive(Args)]
pub struct Train {
    #[command(flatten)]
    pub scene: SceneArgument,
    #[command(flatten)]
    pub backend: BackendArguments,
    /// Go on from this policy, such as the one that an interrupted run left
    #[arg(long, value_name = "FILE")]
    pub resume: Option<PathBuf>,
    /// Train for this many steps [default: until the scene's target is met]
    #[arg(long, value_name = "N", value_parser = count)]
    pub steps: Option<usize>,
    /// Draw the learning curve
    #[arg(long, value_name = "SVG")]
    pub plot: Option<PathBuf>,
    /// Where to write the policy
    #[arg(long, value_name = "FILE")]
    pub out: PathBuf,
}

#[derive(Args)]
pub struct Evaluate {
    #[command(flatten)]
    pub scene: SceneArgument,
    /// The policy to score
    #[arg(long, value_name = "FILE", required_unless_present = "planner")]
    pub policy: Option<PathBuf>,
    /// Score a planner instead. It looks ahead on --model, and acts on physics unless --backend says otherwise
    #[arg(long, conflicts_with = "policy")]
    pub planner: bool,
    #[command(flatten)]
    pub backend: BackendArguments,
    /// How many episodes to play
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = count)]
    pub episodes: usize,
}

#[derive(Args)]
#[command(group = ArgGroup::new("pilot").args(["policy", "planner"]))]
pub struct RecordArguments {
    #[command(flatten)]
    pub scene: SceneArgument,
    /// The policy that acts [default: random actions]
    #[arg(long, value_name = "FILE")]
    pub policy: Option<PathBuf>,
    /// A planner acts instead
    #[arg(long)]
    pub planner: bool,
    /// The model on which the planner looks ahead [default: the built-in one, or one learned on the spot]
    #[arg(long, value_name = "FILE", requires = "planner", conflicts_with = "policy")]
    pub model: Option<PathBuf>,
    /// The share of the policy's or the planner's actions that are made random [default: the scene's]
    #[arg(long, value_name = "SHARE", value_parser = share, requires = "pilot")]
    pub exploration: Option<f64>,
    /// How many episodes to record [default: the scene's]
    #[arg(long, value_name = "N", value_parser = count)]
    pub episodes: Option<usize>,
    /// Where to write the trajectories
    #[arg(long, value_name = "CSV")]
    pub out: PathBuf,
}

#[derive(ValueEnum, Clone, Copy)]
pub enum TimeUnitName {
    Ns,
    Us,
    Ms,
    S,
    Min,
    H,
    D,
}

impl TimeUnitName {
    pub fn seconds(self) -> f64 {
        match self {
            Self::Ns => 1e-9,
            Self::Us => 1e-6,
            Self::Ms => 1e-3,
            Self::S => 1.0,
            Self::Min => 60.0,
            Self::H => 3_600.0,
            Self::D => 86_400.0,
        }
    }
}

#[derive(Args)]
#[command(group = ArgGroup::new("input").args(["action", "control"]).multiple(true))]
pub struct Fit {
    /// The data; each file starts a new episode
    #[arg(required = true, value_name = "CSV")]
    pub files: Vec<PathBuf>,
    /// The columns that hold the state; without a header, their numbers from 1
    #[arg(long, required = true, value_name = "A,B", value_delimiter = ',', value_parser = name)]
    pub state: Vec<String>,
    /// The column of a discrete action
    #[arg(long, value_name = "COL", conflicts_with = "control", value_parser = name)]
    pub action: Option<String>,
    /// The columns of continuous controls
    #[arg(long, value_name = "U,V", value_delimiter = ',', value_parser = name)]
    pub control: Vec<String>,
    /// The column that tells episodes apart [default: `episode`, if there is one]
    #[arg(long, value_name = "COL", value_parser = name)]
    pub episode: Option<String>,
    /// The column of time, in seconds or as dates [default: `t` or `time`, if there is one]
    #[arg(long, value_name = "COL", value_parser = name)]
    pub time: Option<String>,
    /// The unit of that column's numbers [default: the one in its name, or seconds]
    #[arg(long, value_enum, value_name = "UNIT")]
    pub time_unit: Option<TimeUnitName>,
    /// State columns that are angles in radians
    #[arg(long, value_name = "A", value_delimiter = ',', value_parser = name)]
    pub angle: Vec<String>,
    /// State columns that are angles in degrees; one that wraps at ±180 or 360 is found by itself
    #[arg(long, value_name = "A", value_delimiter = ',', value_parser = name)]
    pub degrees: Vec<String>,
    /// A row's input has already acted on that row's state. Not for inputs from feedback
    #[arg(long, requires = "input")]
    pub same_row_input: bool,
    /// Use all monomials up to this degree
    #[arg(long, value_name = "N", value_parser = count)]
    pub degree: Option<usize>,
    /// Look back on this many earlier rows, for data without velocities
    #[arg(long, value_name = "N")]
    pub delays: Option<usize>,
    /// Add this many radial basis functions
    #[arg(long, value_name = "N")]
    pub radial: Option<usize>,
    /// Add this to the diagonal of G
    #[arg(long, value_name = "R", value_parser = positive)]
    pub ridge: Option<f64>,
    /// Use the paper's plain pseudo-inverse instead of a ridge
    #[arg(long, conflicts_with = "ridge")]
    pub pseudo_inverse: bool,
    /// Take monomials of the raw variables, as the paper does
    #[arg(long)]
    pub unscaled: bool,
    /// Drop terms that do not help [default: true, unless --degree is given]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    pub prune: Option<bool>,
    /// Evaluate the dictionary afresh every N steps, or `never` [default: 1]
    #[arg(long, value_name = "N", value_parser = relift)]
    pub relift: Option<Relift>,
    /// Where to write the model
    #[arg(long, value_name = "FILE")]
    pub out: PathBuf,
}

#[derive(Args)]
#[command(group = ArgGroup::new("size").required(true))]
pub struct Compress {
    /// The model to compress
    pub model: PathBuf,
    /// Cluster rows and columns down to these shares, as in the paper
    #[arg(long, group = "size", value_name = "ROWS,COLS", value_parser = ratio)]
    pub ratio: Option<(f64, f64)>,
    /// Keep this many singular values
    #[arg(long, group = "size", value_name = "N", value_parser = count)]
    pub rank: Option<usize>,
    /// Find the smallest model whose held-out rollout error stays under this fraction of each
    /// variable's standard deviation
    #[arg(long, group = "size", value_name = "E", value_parser = positive, requires = "data")]
    pub tolerance: Option<f64>,
    /// Recordings to judge the result on
    #[arg(long, value_name = "CSV", num_args = 1..)]
    pub data: Vec<PathBuf>,
    /// The steps in a rollout
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = count)]
    pub horizon: usize,
    /// How the distance between clusters is measured
    #[arg(long, value_enum, default_value = "single")]
    pub linkage: LinkageName,
    /// The matrix that steps a model from --ratio
    #[arg(long, value_enum, default_value = "after")]
    pub step: StepName,
    /// Let --tolerance try only this form
    #[arg(long, value_enum, conflicts_with_all = ["ratio", "rank"])]
    pub only: Option<FormName>,
    /// Evaluate the dictionary afresh every N steps, or `never` [default: as the model does]
    #[arg(long, value_name = "N", value_parser = relift)]
    pub relift: Option<Relift>,
    /// Draw --tolerance's curve of size against error
    #[arg(long, value_name = "SVG", conflicts_with_all = ["ratio", "rank"])]
    pub plot: Option<PathBuf>,
    /// Where to write the model
    #[arg(long, value_name = "FILE")]
    pub out: PathBuf,
}

#[derive(ValueEnum, Clone, Copy)]
pub enum LinkageName {
    Single,
    Average,
    Complete,
    Ward,
}

#[derive(ValueEnum, Clone, Copy)]
pub enum StepName {
    /// K'_A, on the means of row clusters
    After,
    /// K'_B, on the sums of column clusters
    Before,
}

#[derive(ValueEnum, Clone, Copy)]
pub enum FormName {
    Clustered,
    Pruned,
}

#[derive(Args)]
pub struct Predict {
    /// The model
    pub model: PathBuf,
    /// Data with the columns that the model was fitted from
    pub csv: PathBuf,
    /// Restart from the file's true state every N steps [default: run free]
    #[arg(long, value_name = "N", value_parser = count)]
    pub horizon: Option<usize>,
    /// Write the predictions, one row for each row of the input
    #[arg(long, value_name = "CSV")]
    pub out: Option<PathBuf>,
    /// Draw truth against prediction
    #[arg(long, value_name = "SVG")]
    pub plot: Option<PathBuf>,
}

#[derive(Args)]
pub struct Inspect {
    /// A model, policy or scene file, or the name of a built-in scene
    pub file: PathBuf,
}

#[derive(Args)]
pub struct Import {
    /// A MuJoCo model whose joints all move in one plane
    #[arg(value_name = "XML")]
    pub file: PathBuf,
    /// The model's own steps in each of the scene's, as Gymnasium's `frame_skip`
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = count)]
    pub frame_skip: usize,
    /// Where to write the scene
    #[arg(long, value_name = "FILE")]
    pub out: PathBuf,
}

#[derive(Args)]
pub struct Paper {
    /// The folder for results.json, tables.md and the figures
    #[arg(long, value_name = "DIR")]
    pub out: PathBuf,
    /// The dictionary's degree; the paper's is 10
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u8).range(3..=12))]
    pub degree: u8,
}

#[derive(Args)]
pub struct Bench {
    #[command(flatten)]
    pub scene: SceneArgument,
    /// How many environments to step at once
    #[arg(long, value_name = "N", default_value_t = 4096, value_parser = count)]
    pub envs: usize,
    /// The surrogate's model [default: the built-in one, or one learned on the spot]
    #[arg(long, value_name = "FILE")]
    pub model: Option<PathBuf>,
    /// Time a planner's decision instead, beside the same steps on Rapier
    #[arg(long, conflicts_with = "envs")]
    pub planner: bool,
    /// The threads of Bevy's compute pool, for both sides
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = threads)]
    pub threads: usize,
}

type Parsed<T> = Result<T, &'static str>;

fn count(text: &str) -> Parsed<usize> {
    text.trim().parse().map(NonZeroUsize::get).map_err(|_| "a whole number from 1 up is needed")
}

fn threads(text: &str) -> Parsed<usize> {
    count(text).ok().filter(|&threads| threads <= 256).ok_or("a whole number from 1 to 256 is needed")
}

fn positive(text: &str) -> Parsed<f64> {
    text.trim()
        .parse()
        .ok()
        .filter(|value: &f64| value.is_finite() && *value > 0.0)
        .ok_or("a number above 0 is needed")
}

fn share(text: &str) -> Parsed<f64> {
    text.trim()
        .parse()
        .ok()
        .filter(|value| (0.0..=1.0).contains(value))
        .ok_or("a number from 0 to 1 is needed")
}

fn ratio(text: &str) -> Parsed<(f64, f64)> {
    let part = |text: &str| share(text).ok().filter(|&value| value > 0.0);
    text.split_once(',')
        .and_then(|(rows, columns)| part(rows).zip(part(columns)))
        .ok_or("two numbers above 0 and at most 1 are needed, as in 0.4,0.4")
}

fn relift(text: &str) -> Parsed<Relift> {
    if text == "never" {
        Ok(Relift::Never)
    } else {
        text.parse().map(Relift::Every).map_err(|_| "a whole number from 1 up, or `never`, is needed")
    }
}

fn name(text: &str) -> Parsed<String> {
    Some(text.trim().to_owned()).filter(|name| !name.is_empty()).ok_or("a column name cannot be empty")
}
