//! Standard error: messages, the progress bar, and Ctrl-C.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use crate::base::Progress;

pub fn say(kind: &str, message: &str) {
    // With standard error gone there is nobody to tell.
    let _ = writeln!(std::io::stderr(), "{kind}: {message}");
}

/// Does `work` under a progress bar. Ctrl-C asks it to stop, and a second one ends the process.
pub fn watch<T>(progress: &Progress, work: impl FnOnce() -> T) -> T {
    let (to_cancel, pressed) = (progress.clone(), AtomicBool::new(false));
    // Without a handler Ctrl-C still ends the process, and files are still whole.
    let _ = ctrlc::set_handler(move || {
        if pressed.swap(true, Relaxed) {
            say("error", "interrupted");
            std::process::exit(1);
        }
        to_cancel.cancel();
    });
    let (running, finished) = channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let style = ProgressStyle::with_template("{msg:24} {bar:32} {percent:>3} %  {elapsed}");
            let bar =
                ProgressBar::new(1_000).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
            while finished.recv_timeout(Duration::from_millis(100)) == Err(RecvTimeoutError::Timeout) {
                bar.set_message(progress.stage());
                bar.set_position((progress.fraction() * 1_000.0) as u64);
            }
            bar.finish_and_clear();
        });
        let result = work();
        drop(running);
        result
    })
}
