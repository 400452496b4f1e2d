//! Standard error: messages, the progress bar, and Ctrl-C.

use std::io::Write;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use crate::base::Progress;

/// In a pipe or a log there is no bar, and a line is written this often instead.
const LINE_PERIOD: Duration = Duration::from_secs(2);

static BAR: LazyLock<ProgressBar> = LazyLock::new(|| {
    let style = ProgressStyle::with_template("{msg:24} {bar:32} {percent:>3} %  {elapsed}");
    ProgressBar::new(1_000).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
});

pub fn say(kind: &str, message: &str) {
    // With standard error gone there is nobody to tell.
    let write = || _ = writeln!(std::io::stderr(), "{kind}: {message}");
    if BAR.message().is_empty() { write() } else { BAR.suspend(write) }
}

/// Does `work` under a progress bar. Ctrl-C asks it to stop, and a second one ends the process.
pub fn watch<T>(progress: &Progress, work: impl FnOnce() -> T) -> T {
    let (to_cancel, pressed) = (progress.clone(), AtomicBool::new(false));
    // Without a handler Ctrl-C still ends the process, and files are still whole.
    let _ = ctrlc::set_handler(move || {
        if pressed.swap(true, Relaxed) {
            say("error", "interrupted");
            crate::base::files::abandon_writes_and_exit(1);
        }
        to_cancel.cancel();
        say("progress", "stopping; press Ctrl-C again to stop at once");
    });
    let (running, finished) = channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || show(progress, &finished));
        let result = work();
        drop(running);
        result
    })
}

fn show(progress: &Progress, finished: &Receiver<()>) {
    let bar = &*BAR;
    let period = if bar.is_hidden() { LINE_PERIOD } else { Duration::from_millis(100) };
    while finished.recv_timeout(period) == Err(RecvTimeoutError::Timeout) {
        let (stage, fraction) = (progress.stage(), progress.fraction());
        if bar.is_hidden() && !stage.is_empty() {
            say(
                "progress",
                &format!("{stage}, {:.0} %, after {} s", 100.0 * fraction, bar.elapsed().as_secs()),
            );
        }
        bar.set_message(stage);
        bar.set_position((fraction * 1_000.0) as u64);
    }
    bar.finish_and_clear();
}
