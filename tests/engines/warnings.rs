//! Catches the plugin's warnings.

use std::sync::{Arc, Mutex};

use bevy::log::tracing::field::Field;
use bevy::log::tracing::{Event, Level, Subscriber, subscriber};
use bevy::log::tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use bevy::log::tracing_subscriber::registry;

struct Catcher(Arc<Mutex<Vec<String>>>);

impl<S: Subscriber> Layer<S> for Catcher {
    fn on_event(&self, event: &Event, _: Context<S>) {
        if event.metadata().target().starts_with("bevy_koopman") && *event.metadata().level() == Level::WARN {
            event.record(&mut |_: &Field, text: &dyn std::fmt::Debug| {
                self.0.lock().unwrap().push(format!("{text:?}"))
            });
        }
    }
}

/// Those of this thread.
pub fn warnings_of(work: impl FnOnce()) -> Vec<String> {
    let caught = Arc::<Mutex<Vec<String>>>::default();
    subscriber::with_default(registry().with(Catcher(caught.clone())), work);
    caught.lock().unwrap().clone()
}
