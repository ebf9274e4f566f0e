//! Text for people, made safe for a terminal.

mod progress;
mod safe;
mod table;
mod warnings;
mod words;

use std::fmt::Display;
use std::io::{self, Write};

pub use progress::ProgressBar;
pub use safe::{escape, guard, path};
pub use table::Table;
pub use warnings::show_warnings;
pub use words::{ahead_of_clock, count, number, rows_and_deletes, size, span, time};

use crate::cli::failure::Result;

/// Stdout. If it is a terminal, control characters other than line feeds are escaped.
pub fn stdout() -> Box<dyn Write> {
    guard(io::stdout())
}

/// Writes data and a line feed to stdout. Unlike `println!`, it survives a closed pipe.
pub fn print(text: impl Display) -> Result {
    let mut out = stdout();
    out.write_all(format!("{text}\n").as_bytes())?;
    Ok(out.flush()?)
}

/// Writes a message and a line feed to stderr.
pub fn note(message: impl Display) {
    // There is nowhere left to report a failure to.
    let _ = writeln!(io::stderr(), "{}", safe::escape_lines(&message.to_string()));
}
