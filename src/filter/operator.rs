//! The binary operators, and what they do to two values.

use std::cmp::Ordering;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Junction {
    And,
    Or,
}

impl Junction {
    /// The answer of one part that is the answer of the whole.
    pub fn decisive(self) -> bool {
        self == Self::Or
    }

    /// The junction that joins the parts' negations into the whole's, if `negated`.
    pub fn under(self, negated: bool) -> Self {
        if self.decisive() == negated { Self::And } else { Self::Or }
    }
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Comparison {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
}

impl Comparison {
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Eq => "==",
            Self::Ne => "!=",
            Self::Lt => "<",
            Self::Le => "<=",
            Self::Gt => ">",
            Self::Ge => ">=",
        }
    }

    /// The same comparison, for operands that have changed sides.
    pub fn mirrored(self) -> Self {
        match self {
            Self::Lt => Self::Gt,
            Self::Le => Self::Ge,
            Self::Gt => Self::Lt,
            Self::Ge => Self::Le,
            Self::Eq | Self::Ne => self,
        }
    }

    pub fn is_equality(self) -> bool {
        matches!(self, Self::Eq | Self::Ne)
    }

    pub fn is_less(self) -> bool {
        matches!(self, Self::Lt | Self::Le)
    }

    /// Whether it holds for operands in this order. Unordered ones (NaN) are only unequal.
    #[inline]
    pub fn holds(self, order: Option<Ordering>) -> bool {
        order.map_or(self == Self::Ne, |order| match self {
            Self::Eq => order.is_eq(),
            Self::Ne => order.is_ne(),
            Self::Lt => order.is_lt(),
            Self::Le => order.is_le(),
            Self::Gt => order.is_gt(),
            Self::Ge => order.is_ge(),
        })
    }
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Power,
    ShiftLeft,
    ShiftRight,
    BitAnd,
    BitXor,
    BitOr,
}

impl Arithmetic {
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Add => "+",
            Self::Subtract => "-",
            Self::Multiply => "*",
            Self::Divide => "/",
            Self::Remainder => "%",
            Self::Power => "**",
            Self::ShiftLeft => "<<",
            Self::ShiftRight => ">>",
            Self::BitAnd => "&",
            Self::BitXor => "^",
            Self::BitOr => "|",
        }
    }

    pub fn is_bitwise(self) -> bool {
        use Arithmetic::{BitAnd, BitOr, BitXor, ShiftLeft, ShiftRight};
        matches!(self, ShiftLeft | ShiftRight | BitAnd | BitXor | BitOr)
    }

    /// `None` on overflow and division by zero. Powers are taken on floats.
    #[inline]
    pub fn on_ints(self, a: i64, b: i64) -> Option<i64> {
        match self {
            Self::Add => a.checked_add(b),
            Self::Subtract => a.checked_sub(b),
            Self::Multiply => a.checked_mul(b),
            Self::Divide => a.checked_div(b),
            Self::Remainder => (b != 0).then(|| a.wrapping_rem(b)),
            Self::Power => None,
            Self::ShiftLeft => a.checked_shl(b.try_into().ok()?).filter(|moved| moved >> b == a),
            Self::ShiftRight => a.checked_shr(b.try_into().ok()?),
            Self::BitAnd => Some(a & b),
            Self::BitXor => Some(a ^ b),
            Self::BitOr => Some(a | b),
        }
    }

    /// `None` unless the result is finite.
    #[inline]
    pub fn on_floats(self, a: f64, b: f64) -> Option<f64> {
        let result = match self {
            Self::Add => a + b,
            Self::Subtract => a - b,
            Self::Multiply => a * b,
            Self::Divide => a / b,
            Self::Remainder => a % b,
            Self::Power => a.powf(b),
            _ => return None,
        };
        result.is_finite().then_some(result)
    }
}

/// Moves a time by calendar months in UTC. A day that the month lacks becomes its last.
pub(super) fn add_months(micros: i64, months: i64) -> Option<i64> {
    let utc = jiff::tz::Offset::UTC;
    let civil = utc.to_datetime(jiff::Timestamp::from_microsecond(micros).ok()?);
    let moved = civil.checked_add(jiff::Span::new().try_months(months).ok()?).ok()?;
    Some(utc.to_timestamp(moved).ok()?.as_microsecond())
}
