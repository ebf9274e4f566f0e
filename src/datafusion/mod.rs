//! A collection as a table of the DataFusion query engine.
//!
//! ```
//! use ebbstore::datafusion::Table;
//! use ebbstore::datafusion::datafusion::prelude::SessionContext;
//! use ebbstore::{Collection, DataType, Field, Schema};
//!
//! # let folder = tempfile::tempdir()?;
//! let schema = Schema::builder().key(Field::new("id", DataType::Int64)).build()?;
//! let collection = Collection::create(&folder, &schema)?;
//!
//! let session = SessionContext::new();
//! Table::new(collection).register(&session, "t")?;
//! let rows = tokio::runtime::Runtime::new()?.block_on(async {
//!     session.sql("INSERT INTO t VALUES (1), (2), (3), (4)").await?.collect().await?;
//!     session.sql("DELETE FROM t WHERE id = 4").await?.collect().await?;
//!     session.sql("SELECT id FROM t WHERE id > 1").await?.count().await
//! })?;
//! assert_eq!(rows, 2);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod blocking;
mod bounds;
pub(crate) mod change;
mod insert;
pub(crate) mod pushdown;
pub(crate) mod scan;
pub(crate) mod shares;
mod table;

pub use ::datafusion;
use ::datafusion::error::DataFusionError;
pub(crate) use blocking::{blocking_stream, off_thread};
pub use table::Table;

use crate::error::{Error, ErrorKind};

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(error))
    }
}

/// An error of this crate's that has passed through DataFusion comes back as it was.
impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        let root = error.find_root();
        let kind = match root {
            DataFusionError::External(cause) => match cause.downcast_ref::<Self>() {
                Some(own) => return own.clone(),
                None => ErrorKind::Io,
            },
            DataFusionError::IoError(_) | DataFusionError::ResourcesExhausted(_) => ErrorKind::Io,
            DataFusionError::NotImplemented(_) => ErrorKind::Unsupported,
            _ => ErrorKind::InvalidInput,
        };
        Self::new(kind, root.strip_backtrace()).caused_by(error)
    }
}
