//! Long work on a thread of its own.
//!
//! Bevy's async pool will not do. Without Bevy's `multi_threaded` feature it runs a task inside the frame that
//! spawns it, and with the feature it may have one thread, and compiles shaders on that.

use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{io, panic};

/// Work that goes on while frames run. Dropping this leaves the work to end by itself.
pub(crate) enum Background<T> {
    Running(JoinHandle<T>),
    Done(T),
}

impl<T: Send + 'static> Background<T> {
    /// Fails where there are no threads, as on the web.
    pub fn start(name: &str, work: impl FnOnce() -> T + Send + 'static) -> io::Result<Self> {
        thread::Builder::new().name(name.into()).spawn(work).map(Self::Running)
    }

    /// Where there are no threads, this does the work before it returns.
    pub fn start_or_run(name: &str, work: impl FnOnce() -> T + Send + 'static) -> Self {
        // A spawn that fails drops its closure, so the work is kept outside that.
        let work = Arc::new(Mutex::new(Some(work)));
        let run = move || {
            let work = work.lock().ok().and_then(|mut work| work.take());
            work.expect("only one of the two closures runs")()
        };
        Self::start(name, run.clone()).unwrap_or_else(|_| Self::Done(run()))
    }

    pub fn is_finished(&self) -> bool {
        match self {
            Self::Running(thread) => thread.is_finished(),
            Self::Done(_) => true,
        }
    }

    pub fn wait(&self) {
        while !self.is_finished() {
            thread::sleep(Duration::from_millis(1));
        }
    }

    /// Waits for the result. It is an error if the work panicked.
    pub fn join(self) -> thread::Result<T> {
        match self {
            Self::Running(thread) => thread.join(),
            Self::Done(result) => Ok(result),
        }
    }

    /// Empties `slot` if its work has ended, and gives the result. If the work panicked, so does this.
    pub fn take_result(slot: &mut Option<Self>) -> Option<T> {
        let ended = slot.take_if(|work| work.is_finished())?;
        Some(ended.join().unwrap_or_else(|panic| panic::resume_unwind(panic)))
    }
}
