//! The measures of nearness.

use std::fmt;
use std::str::FromStr;

use crate::error::{Error, Result};
use crate::schema::DataType;

/// How a search measures the nearness of two vectors.
///
/// As text, in either case: `l2`, `ip`, `cosine` or `hamming`.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum Metric {
    /// The squared Euclidean distance; smaller is nearer. The default for dense vectors.
    L2,
    /// The inner product; larger is nearer. For dense vectors, and the only one for sparse.
    InnerProduct,
    /// The cosine of the angle, 0 for a zero vector; larger is nearer. For dense vectors.
    Cosine,
    /// The number of bits that differ; smaller is nearer. The only one for binary vectors.
    Hamming,
}

impl Metric {
    pub(super) fn is_similarity(self) -> bool {
        matches!(self, Self::InnerProduct | Self::Cosine)
    }

    /// The chosen metric if the type takes it, or the type's default.
    pub(super) fn for_type(data_type: &DataType, chosen: Option<Self>) -> Result<Self> {
        let allowed: &[Self] = match data_type {
            DataType::BinaryVector(_) => &[Self::Hamming],
            DataType::SparseFloatVector => &[Self::InnerProduct],
            _ if data_type.is_vector() => &[Self::L2, Self::InnerProduct, Self::Cosine],
            _ => return Err(Error::invalid(format!("it is {data_type}, not a vector"))),
        };
        let metric = chosen.unwrap_or(allowed[0]);
        if allowed.contains(&metric) {
            return Ok(metric);
        }
        let names = allowed.iter().map(Self::to_string).collect::<Vec<_>>().join(" or ");
        Err(Error::invalid(format!("{data_type} takes the metric {names}, not {metric}")))
    }
}

impl FromStr for Metric {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let all = [Self::L2, Self::InnerProduct, Self::Cosine, Self::Hamming];
        all.into_iter().find(|metric| metric.to_string().eq_ignore_ascii_case(text)).ok_or_else(
            || {
                Error::invalid(format!(
                    "there is no metric {text:?}; use l2, ip, cosine or hamming"
                ))
            },
        )
    }
}

impl fmt::Display for Metric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::L2 => "l2",
            Self::InnerProduct => "ip",
            Self::Cosine => "cosine",
            Self::Hamming => "hamming",
        })
    }
}
