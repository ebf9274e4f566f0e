//! Reading a type from its name.

use std::str::FromStr;

use super::{DataType, type_code};
use crate::error::{Error, Result};

/// Reads a type as it is shown, in any case.
///
/// ```
/// use ebbstore::DataType;
///
/// assert_eq!("float_vector(128)".parse::<DataType>()?, DataType::FloatVector(128));
/// assert_eq!("ARRAY<DOUBLE>".parse::<DataType>()?, DataType::Array(Box::new(DataType::Double)));
/// assert!("float_vector".parse::<DataType>().is_err());
/// # Ok::<(), ebbstore::Error>(())
/// ```
impl FromStr for DataType {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let unknown = || {
            Error::invalid(format!(
                "{text:?} is not a type; write it like BOOL, INT64, DOUBLE, VARCHAR, JSON, \
                 TIMESTAMPTZ, ARRAY<DOUBLE> or FLOAT_VECTOR(128)"
            ))
        };
        let bracketed = text.trim().strip_suffix([')', '>']);
        let (name, detail) =
            bracketed.and_then(|open| open.split_once(['(', '<'])).unwrap_or((text, ""));
        let (code, detail) = (type_code(name.trim()).ok_or_else(unknown)?, detail.trim());
        let (element, dimension) = (type_code(detail), detail.parse().ok());
        let data_type = Self::from_code(code, element.unwrap_or(0), dimension.unwrap_or(8))?;
        let is_whole = match data_type {
            Self::Array(_) => true,
            _ if data_type.dimension().is_some() => dimension.is_some(),
            _ => detail.is_empty(),
        };
        is_whole.then_some(data_type).ok_or_else(unknown)
    }
}
