//! Moving a collection out of Milvus's files, and back, with no server running.
//!
//! [`Import`] reads a storage root or a milvus-backup folder, history included. [`export`] writes
//! the live rows as Milvus's backup import takes them. `docs/milvus.md` has the steps around both.
//!
//! ```
//! use ebbstore::Collection;
//! use ebbstore::milvus::{self, Import};
//!
//! # let (folder, out) = (tempfile::tempdir()?, tempfile::tempdir()?);
//! let imported = Import::new("tests/data/milvus/2.3.5/all_types").run(&folder)?;
//! let snapshot = Collection::open(&folder)?.snapshot()?;
//! assert_eq!(snapshot.count()?, imported.rows_left);
//!
//! assert_eq!(milvus::export(&snapshot, &out)?.rows, imported.rows_left);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub(crate) mod backup;
mod description;
mod export;
pub(crate) mod files;
mod import;
mod infer;
pub(crate) mod packed;
mod partition_key;
mod rows;
mod source;
mod target;

pub use export::{Exported, export};
pub use import::{Import, Imported, Progress};
