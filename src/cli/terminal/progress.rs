//! Progress on stderr. Nothing is drawn unless that is a terminal.

use std::time::Duration;

use indicatif::{ProgressFinish, ProgressStyle};

use super::escape;

/// A line that goes away when the last clone is dropped.
#[derive(Clone)]
pub struct ProgressBar(indicatif::ProgressBar);

impl ProgressBar {
    /// Starts as a spinner beside a few words.
    pub fn new(doing: &str) -> Self {
        let bar = indicatif::ProgressBar::no_length().with_finish(ProgressFinish::AndClear);
        let bar = bar.with_style(style("{spinner} {msg}  {elapsed}")).with_message(escape(doing));
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(100));
        }
        Self(bar)
    }

    /// Counts rows towards no known total.
    pub fn add_rows(&self, rows: u64) {
        if self.0.position() == 0 {
            self.0.set_style(style("{spinner} {msg}  {human_pos} rows  {elapsed}"));
        }
        self.0.inc(rows);
    }

    /// Shows a bar of bytes.
    pub fn set_bytes(&self, done: u64, total: u64) {
        if self.0.length().is_none() {
            self.0.set_style(style("{spinner} {msg}  {bar:24}  {bytes}/{total_bytes}  {elapsed}"));
            self.0.set_length(total);
        }
        self.0.set_position(done);
    }

    /// Shows a bar.
    pub fn set_rows(&self, doing: &str, done: u64, total: u64) {
        if self.0.length().is_none() {
            self.0.set_style(style(
                "{spinner} {msg}  {wide_bar}  {human_pos}/{human_len} rows  {elapsed}",
            ));
        }
        self.0.update(|state| {
            state.set_len(total);
            state.set_pos(done);
        });
        self.0.set_message(escape(doing));
    }
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_spinner())
}
