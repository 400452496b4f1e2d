//! Long work beside the game, which can be watched and stopped.

use std::sync::{Arc, Mutex, PoisonError};

use crate::base::{Background, Progress, Result};
use crate::experiment::training::Event;

/// What is known of training before it ends.
#[derive(Clone, Default)]
pub struct News {
    /// Steps trained, and mean return.
    pub curve: Vec<(u64, f64)>,
    pub notes: Vec<String>,
}

/// Dropping it stops the work.
pub struct Runner<T> {
    progress: Progress,
    running: Option<Background<Result<T>>>,
    news: Arc<Mutex<News>>,
}

impl<T> Default for Runner<T> {
    fn default() -> Self {
        Self { progress: Progress::default(), running: None, news: Arc::default() }
    }
}

impl<T: Send + 'static> Runner<T> {
    /// `work` gets what to report its progress and its training to.
    pub fn start(work: impl FnOnce(&Progress, &mut dyn FnMut(Event)) -> Result<T> + Send + 'static) -> Self {
        let mut runner = Self::default();
        let (progress, news) = (runner.progress.clone(), runner.news.clone());
        let mut watch = move |event: Event| {
            let mut news = news.lock().unwrap_or_else(PoisonError::into_inner);
            match event {
                Event::Check(steps, mean) => news.curve.extend(mean.is_finite().then_some((steps, mean))),
                Event::Note(note) => news.notes.push(format!("Note: {note}.")),
            }
        };
        runner.running = Some(Background::start_or_run("job", move || work(&progress, &mut watch)));
        runner
    }

    /// While it runs.
    pub fn progress(&self) -> Option<&Progress> {
        self.running.as_ref().map(|_| &self.progress)
    }

    pub fn news(&self) -> News {
        self.news.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Once, when it has ended.
    pub fn take_outcome(&mut self) -> Option<Result<T>> {
        Background::take_result(&mut self.running)
    }
}

impl<T> Drop for Runner<T> {
    fn drop(&mut self) {
        self.progress.cancel();
    }
}
