//! The formats that hold typed columns.

pub mod ipc;
pub mod npy;
pub mod parquet;
mod parquet_types;
mod range_index;
