//! Showing the library's warnings on stderr.

use std::collections::HashSet;
use std::fmt::Debug;

use parking_lot::Mutex;
use tracing::field::{Field, Visit};
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

use super::{escape, note};

/// Bounds the memory of a server that runs for months.
const MAX_REMEMBERED: usize = 1024;

/// From now on, prints each distinct warning once.
pub fn show_warnings() {
    // It fails only if called twice.
    _ = tracing::subscriber::set_global_default(Warnings::default());
}

#[derive(Default)]
struct Warnings {
    shown: Mutex<HashSet<String>>,
}

/// An event's message, and then its other fields.
#[derive(Default)]
struct Parts(Vec<String>);

impl Visit for Parts {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        let at = if field.name() == "message" { 0 } else { self.0.len() };
        self.0.insert(at, format!("{value:?}"));
    }
}

impl Subscriber for Warnings {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event()
            && *metadata.level() <= Level::WARN
            && metadata.target().starts_with("ebbstore")
    }

    fn event(&self, event: &Event<'_>) {
        let (mut parts, mut shown) = (Parts::default(), self.shown.lock());
        event.record(&mut parts);
        if shown.len() >= MAX_REMEMBERED {
            shown.clear();
        }
        let text = parts.0.join(": ");
        if shown.insert(text.clone()) {
            note(format!("warning: {}", escape(&text)));
        }
    }

    // No span is enabled, so there is nothing to keep of one.
    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}
