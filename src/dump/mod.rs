//! Showing what a file or a folder holds, with no schema and no server.
//!
//! It knows Milvus's files and our own. `docs/dump.md` describes the output.

mod binlog;
mod engine;
mod file;
mod folder;
mod node;
mod print;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use self::file::{Inspection, inspect};
use self::node::Node;
use self::print::Printer;
use crate::error::{Error, ErrorKind, Result};
use crate::milvus::files::list_all;
use crate::storage::{Location, Storage};

/// A description of one file, or a summary of a folder.
///
/// ```no_run
/// let damage = ebbstore::dump::Dump::new("insert_log").json().write_to(std::io::stdout())?;
/// assert!(damage.is_empty());
/// # Ok::<(), ebbstore::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Dump {
    path: PathBuf,
    is_json: bool,
    has_rows: bool,
}

impl Dump {
    /// A dump of a path or a URL, as text.
    pub fn new(path: impl AsRef<Path>) -> Self {
        Self { path: path.as_ref().to_owned(), is_json: false, has_rows: false }
    }

    /// Writes one JSON object instead. Its members only ever grow in number.
    pub fn json(self) -> Self {
        Self { is_json: true, ..self }
    }

    /// Writes the values too. Of a folder, it describes each data file after the summary.
    pub fn rows(self) -> Self {
        Self { has_rows: true, ..self }
    }

    /// Writes all that can be read, and returns the damage that it met and wrote of.
    ///
    /// Fails only if there is nothing at the path, or `out` fails.
    pub fn write_to(&self, out: impl Write) -> Result<Vec<Error>> {
        let mut out = std::io::BufWriter::new(out);
        let mut printer = Printer::new(&mut out, self.is_json);
        let damage = match self.locate()? {
            Found::File(storage, name) => {
                let size = self.path.metadata().map_or(0, |metadata| metadata.len());
                let content = file::content(&*storage, &name, size)?;
                self.print_file(&mut printer, inspect(&*storage, &name, Ok(content)))?
            }
            Found::Folder(storage, files) => self.print_folder(&mut printer, &*storage, &files)?,
        };
        printer.finish()?;
        Ok(damage)
    }

    fn locate(&self) -> Result<Found> {
        if !self.path.is_file() {
            let storage = Location::from(&self.path).into_storage()?;
            let files = list_all(&*storage)?;
            if !files.is_empty() || self.path.is_dir() {
                return Ok(Found::Folder(storage, files));
            }
        }
        let name = self.path.file_name().and_then(|name| name.to_str());
        let (Some(parent), Some(name)) = (self.path.parent(), name) else {
            let message = "there is no such folder, or no file with a name in UTF-8";
            return Err(Error::new(ErrorKind::NotFound, message).in_file(self.path.display()));
        };
        Ok(Found::File(Location::from(parent).into_storage()?, name.to_owned()))
    }

    /// The values are decoded even if they are not wanted: nothing else finds damage in a file
    /// that has no checksum.
    fn print_file(&self, printer: &mut Printer<'_>, file: Inspection) -> Result<Vec<Error>> {
        let Inspection { name, facts, values, mut damage, .. } = file;
        printer.open(facts)?;
        let values = values.filter_map(|values| values.map_err(|error| damage.push(error)).ok());
        match self.has_rows {
            true => printer.values(values)?,
            false => values.for_each(drop),
        }
        let damage = distinct(damage.into_iter().map(|error| error.in_file(&name)));
        printer.close(Node::errors(&damage))?;
        Ok(damage)
    }

    fn print_folder(
        &self,
        printer: &mut Printer<'_>,
        storage: &dyn Storage,
        files: &Listing,
    ) -> Result<Vec<Error>> {
        let summary = folder::summarise(storage, files);
        let mut damage = summary.damage;
        printer.open(summary.facts)?;
        if self.has_rows {
            printer.open_list("dumps")?;
            for (path, size) in summary.data_files {
                damage.extend(
                    self.print_file(printer, file::fetch_and_inspect(storage, path, size))?,
                );
            }
            printer.close_list()?;
        }
        let damage = distinct(damage.into_iter());
        printer.close(Node::errors(&damage))?;
        Ok(damage)
    }
}

type Listing = std::collections::BTreeMap<String, u64>;

enum Found {
    File(Arc<dyn Storage>, String),
    Folder(Arc<dyn Storage>, Listing),
}

/// One fault can fail several reads.
fn distinct(errors: impl Iterator<Item = Error>) -> Vec<Error> {
    let mut seen = std::collections::HashSet::new();
    errors.filter(|error| seen.insert(error.to_string())).collect()
}
