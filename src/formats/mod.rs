//! Everyday files in and out: Parquet, Arrow IPC, JSON, CSV, TSV, NumPy and a table for terminals.
//!
//! ```
//! use ebbstore::formats::{Input, OutputFormat, ReadOptions, Writer};
//!
//! let input = || {
//!     let csv = "ID;expires\r\n1;2025-12-31 08:00\r\n2;\r\n";
//!     Input::from_reader("rows.csv", csv.as_bytes(), &ReadOptions::new())
//! };
//! let schema = input()?.infer_schema("id", Some("expires"))?.build()?;
//!
//! let format = OutputFormat::JsonLines;
//! let mut writer = Writer::new(Vec::new(), format, &schema.to_arrow(), schema.fields());
//! for batch in input()?.rows(&schema)? {
//!     writer.write(&batch?)?;
//! }
//! assert_eq!(
//!     writer.finish()?,
//!     b"{\"id\":1,\"expires\":\"2025-12-31T08:00:00Z\"}\n{\"id\":2,\"expires\":null}\n"
//! );
//! # Ok::<(), ebbstore::Error>(())
//! ```

mod format;
mod infer;
mod read;
#[cfg(test)]
mod tests;
mod write;

pub use format::{InputFormat, OutputFormat};
pub use infer::{Inference, Inferred};
pub use read::{DateOrder, Input, Keys, ReadOptions, Rows};
pub use write::Writer;
