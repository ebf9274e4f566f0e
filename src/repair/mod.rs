//! Checking a collection's files, and mending a collection that is damaged.
//!
//! [`verify`] only reads. A [`Repair`] is planned first, so that its cost can be shown, and then
//! applied. It deletes nothing: what it takes out goes to the folder `set_aside`.
//!
//! ```
//! use ebbstore::repair::{Repair, verify};
//! use ebbstore::{Collection, DataType, Field, Schema};
//!
//! # let folder = tempfile::tempdir()?;
//! let schema = Schema::builder().key(Field::new("id", DataType::Int64)).build()?;
//! drop(Collection::create(&folder, &schema)?);
//! std::fs::remove_dir_all(folder.path().join("manifest"))?;
//! assert!(!verify(&folder)?.is_sound());
//!
//! let repair = Repair::plan(&folder)?;
//! assert!(repair.losses().is_empty());
//! repair.apply()?;
//! assert_eq!(Collection::open(&folder)?.schema(), schema);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod apply;
mod check;
mod commits;
mod descriptions;
mod findings;
mod infer;
mod inventory;
mod lineage;
mod log;
mod plan;
mod records;
mod relist;
mod restore;
mod survey;
mod verify;

pub use plan::Repair;
pub use verify::{Verification, verify};
