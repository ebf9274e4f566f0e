//! Between a field's natural Arrow type and the form in which Parquet stores it.

mod array_cell;
mod infer;
mod natural;
mod sparse_cell;
mod store;

pub(super) use infer::{dimension_metadata, infer_type};
pub(super) use store::{annotation, conversion_cost, store};

pub(crate) use array_cell::element_type as array_element_type;
pub(crate) use natural::to_natural;
