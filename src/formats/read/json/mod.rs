//! JSON: cutting a file into rows, and dealing their members out to columns.

mod frames;
mod rows;
mod shapes;
mod values;

pub use rows::{cell, chunks};
pub use values::JsonValues;
