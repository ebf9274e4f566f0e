//! The worked examples in the specification.
