//! The `koopman` command: arguments in, reports out.

mod arguments;
mod chart;
mod compress;
mod fit;
mod import;
mod inspect;
mod jobs;
mod matrix_figure;
mod paper;
mod predict;
mod report;
mod terminal;
mod train;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;

use crate::base::{Progress, Result};
use arguments::{Arguments, Command};
use report::Report;

/// What every command is given besides its own arguments.
struct Context {
    seed: u64,
    progress: Progress,
}

/// Runs the command line. For the `koopman` binary only.
pub fn main() -> ExitCode {
    let Arguments { command, json, seed } = Arguments::parse();
    let context = Context { seed, progress: Progress::default() };
    let printed = execute(command.unwrap_or_default(), &context).and_then(|report| {
        report.warnings.iter().for_each(|warning| terminal::say("warning", warning));
        let text = if json { format!("{:#}\n", report.json) } else { report.text };
        match std::io::stdout().write_all(text.as_bytes()) {
            Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
                Err(crate::Error::io("write", "standard output".as_ref(), error))
            }
            _ => Ok(()),
        }
    });
    printed.map_or_else(
        |error| {
            terminal::say("error", &error.to_string());
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn execute(command: Command, context: &Context) -> Result<Report> {
    let threads = match &command {
        Command::Play(arguments) => return jobs::play(arguments, context),
        Command::Bench(arguments) => arguments.threads,
        // More threads only slow Rapier's small parallel passes down.
        _ => 1,
    };
    bevy::tasks::ComputeTaskPool::get_or_init(|| {
        bevy::tasks::TaskPoolBuilder::new().num_threads(threads).build()
    });
    terminal::watch(&context.progress, || match &command {
        Command::Play(arguments) => jobs::play(arguments, context),
        Command::Run(arguments) => jobs::run(arguments, context),
        Command::Train(arguments) => train::train(arguments, context),
        Command::Evaluate(arguments) => jobs::evaluate(arguments, context),
        Command::Record(arguments) => jobs::record(arguments, context),
        Command::Bench(arguments) => jobs::bench(arguments, context),
        Command::Fit(arguments) => fit::fit(arguments, context),
        Command::Compress(arguments) => compress::compress(arguments, context),
        Command::Predict(arguments) => predict::predict(arguments, &context.progress),
        Command::Inspect(arguments) => inspect::inspect(arguments, context),
        Command::Import(arguments) => import::import(arguments),
        Command::Paper(arguments) => paper::paper(arguments, context),
    })
}
