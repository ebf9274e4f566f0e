//! Where output goes: stdout, or a file that appears whole or not at all.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::Path;

use tempfile::NamedTempFile;

use crate::cli::failure::{Failure, Result};
use crate::cli::terminal;

/// Hands `write` the file, or without one, stdout.
pub fn write_to(file: Option<&Path>, write: impl FnOnce(&mut dyn Write) -> Result) -> Result {
    let Some(file) = file else { return drain(terminal::stdout(), write) };
    let blame = |cause: io::Error| Failure::in_file(file, cause);
    let existing = fs::metadata(file).ok();
    if is_stream(file, existing.as_ref()) {
        let stream = File::options().append(true).open(file).map_err(blame)?;
        return drain(Named(terminal::guard(stream), file), write);
    }
    // A link stays a link: it is its target that is replaced.
    let target = fs::canonicalize(file).unwrap_or_else(|_| file.to_owned());
    let draft = draft_beside(&target).map_err(blame)?;
    if let Some(existing) = existing {
        draft.as_file().set_permissions(existing.permissions()).map_err(blame)?;
    }
    drain(Named(draft.as_file(), file), write)?;
    draft.as_file().sync_all().map_err(blame)?;
    draft.persist(&target).map(drop).map_err(|failed| blame(failed.error))
}

fn drain(out: impl Write, write: impl FnOnce(&mut dyn Write) -> Result) -> Result {
    let mut out = BufWriter::with_capacity(1 << 16, out);
    write(&mut out)?;
    Ok(out.flush()?)
}

/// Names the file in errors, such as that of a full disk.
struct Named<'a, W>(W, &'a Path);

impl<W> Named<'_, W> {
    fn blame(&self, cause: io::Error) -> io::Error {
        io::Error::new(cause.kind(), format!("{}: {cause}", terminal::path(self.1)))
    }
}

impl<W: Write> Write for Named<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).map_err(|cause| self.blame(cause))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush().map_err(|cause| self.blame(cause))
    }
}

/// Whether it is a device or a pipe, which no rename may replace.
fn is_stream(file: &Path, existing: Option<&fs::Metadata>) -> bool {
    let aliases = ["/dev/stdout", "/dev/stderr", "/dev/fd"];
    existing.is_some_and(|found| !found.is_file()) || aliases.iter().any(|a| file.starts_with(a))
}

fn draft_beside(target: &Path) -> io::Result<NamedTempFile> {
    // Unlike a temporary file, it gets the permissions of any new file.
    let folder = target.parent().unwrap_or(Path::new("."));
    tempfile::Builder::new().prefix(".ebbstore-").make_in(folder, |path| File::create_new(path))
}
