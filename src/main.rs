//! The `koopman` command.

fn main() -> std::process::ExitCode {
    bevy_koopman::cli::main()
}
