//! The vectors that callers search with.

/// A vector to search for.
///
/// Floats convert into one for any dense field: float, float16, bfloat16 or int8. They are used
/// as given, not rounded to the field's type. The search checks the kind and dimension, and that
/// all values are finite.
#[derive(Clone, Debug)]
pub struct QueryVector(Form);

#[derive(Clone, Debug)]
enum Form {
    Dense(Vec<f32>),
    Binary(Vec<u8>),
    Sparse(Vec<(u32, f32)>),
}

impl QueryVector {
    /// A query for a binary field, eight dimensions to a byte.
    pub fn binary(bytes: impl Into<Vec<u8>>) -> Self {
        Self(Form::Binary(bytes.into()))
    }

    /// A query for a sparse field: pairs of an index and its value, in any order.
    pub fn sparse(pairs: impl IntoIterator<Item = (u32, f32)>) -> Self {
        let mut pairs: Vec<_> = pairs.into_iter().collect();
        pairs.sort_by_key(|(index, _)| *index);
        Self(Form::Sparse(pairs))
    }

    pub(super) fn to_dense(&self, dimension: usize) -> Result<&[f32], String> {
        let Form::Dense(values) = &self.0 else { return Err(self.wrong_kind("dense")) };
        check_dimension(values.len(), dimension)?;
        check_finite(values.iter().copied().enumerate())?;
        Ok(values)
    }

    pub(super) fn to_binary(&self, bits: usize) -> Result<&[u8], String> {
        let Form::Binary(bytes) = &self.0 else { return Err(self.wrong_kind("binary")) };
        check_dimension(bytes.len().saturating_mul(8), bits)?;
        Ok(bytes)
    }

    pub(super) fn to_sparse(&self) -> Result<&[(u32, f32)], String> {
        let Form::Sparse(pairs) = &self.0 else { return Err(self.wrong_kind("sparse")) };
        check_finite(pairs.iter().map(|&(index, value)| (index as usize, value)))?;
        match pairs.array_windows().find(|[a, b]| a.0 == b.0) {
            Some([(index, _), _]) => Err(format!("has index {index} twice")),
            None => Ok(pairs),
        }
    }

    fn wrong_kind(&self, needed: &str) -> String {
        let given = match self.0 {
            Form::Dense(_) => "dense",
            Form::Binary(_) => "binary",
            Form::Sparse(_) => "sparse",
        };
        format!("is {given}, but the field is {needed}")
    }
}

fn check_dimension(given: usize, needed: usize) -> Result<(), String> {
    if given == needed {
        return Ok(());
    }
    Err(format!("has dimension {given}, but the field has dimension {needed}"))
}

fn check_finite(mut values: impl Iterator<Item = (usize, f32)>) -> Result<(), String> {
    match values.find(|(_, value)| !value.is_finite()) {
        Some((index, value)) => Err(format!("has {value} at index {index}; values must be finite")),
        None => Ok(()),
    }
}

impl From<Vec<f32>> for QueryVector {
    fn from(values: Vec<f32>) -> Self {
        Self(Form::Dense(values))
    }
}

impl From<&[f32]> for QueryVector {
    fn from(values: &[f32]) -> Self {
        values.to_vec().into()
    }
}

impl<const N: usize> From<[f32; N]> for QueryVector {
    fn from(values: [f32; N]) -> Self {
        values.to_vec().into()
    }
}
