//! The type that keeps the values of a column of Parquet, Arrow or NumPy.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::{cast, filter, is_not_null};
use arrow::datatypes::{DataType as Arrow, Field as ArrowField, FieldRef, Float64Type};

use super::{Guess, dimension};
use crate::error::{Error, Result};
use crate::formats::read::reading::type_option;
use crate::formats::read::spelling::{digits, wkt};
use crate::schema::DataType;
use crate::schema::conform::encode::{is_json, is_uuid};
use crate::schema::conform::{json_text, plain, scalars};

/// The pieces are [`plain`]. The parts of a folder may disagree on their type.
pub(super) fn guess(name: &str, pieces: &[(FieldRef, ArrayRef)]) -> Result<Guess> {
    let has_values = |piece: &ArrayRef| piece.logical_null_count() < piece.len();
    let is_empty = !pieces.iter().any(|(_, piece)| has_values(piece));
    let mut groups: Vec<(&FieldRef, Vec<ArrayRef>)> = Vec::new();
    for (source, piece) in pieces.iter().filter(|(_, piece)| is_empty || has_values(piece)) {
        match groups.iter_mut().find(|(_, group)| group[0].data_type() == piece.data_type()) {
            Some((_, group)) => group.push(piece.clone()),
            None => groups.push((source, vec![piece.clone()])),
        }
    }
    let mut guesses = groups.iter().map(|(source, group)| of_column(name, source, group));
    let first = guesses.next().unwrap_or(Ok(DataType::VarChar.into()))?;
    guesses.try_fold(first, |one, other| {
        let other = other?;
        Ok(if breadth(&other.data_type) > breadth(&one.data_type) { other } else { one })
    })
}

/// Of two types for one column, the broader is likelier to take the values of both.
fn breadth(data_type: &DataType) -> usize {
    use DataType::{Array, Double, Float, Int8, Int16, Int32, Int64, Json, Timestamptz, VarChar};
    let order = [Int8, Int16, Int32, Int64, Float, Double, VarChar, Timestamptz];
    match data_type {
        Json => 3 * order.len(),
        Array(element) => order.len() + breadth(element),
        other => order.iter().position(|known| known == other).unwrap_or(order.len()),
    }
}

/// `pieces` have one type, and there is at least one.
fn of_column(name: &str, source: &ArrowField, pieces: &[ArrayRef]) -> Result<Guess> {
    let arrow = pieces[0].data_type();
    let as_text = |why: &str| {
        let fix = type_option(name, DataType::Double);
        Guess::noted(name, DataType::VarChar, &format!(", since {why}. To round them, give {fix}"))
    };
    let mut guess = match arrow {
        Arrow::Utf8 if is_json(source) && !are_documents(pieces) => {
            Guess::noted(name, DataType::VarChar, ", since not all of its JSON is valid.")
        }
        Arrow::Utf8 | Arrow::Binary if is_json(source) => DataType::Json.into(),
        Arrow::FixedSizeBinary(_) if is_uuid(source) => DataType::VarChar.into(),
        Arrow::FixedSizeBinary(bytes) => {
            DataType::BinaryVector(bytes.unsigned_abs().saturating_mul(8)).into()
        }
        Arrow::Binary => of_bytes(name, source, pieces),
        Arrow::List(item) | Arrow::FixedSizeList(item, _) => of_lists(name, item, pieces)?,
        Arrow::Map(entry, _) if is_sparse_entry(entry.data_type()) => {
            DataType::SparseFloatVector.into()
        }
        Arrow::Map(..) | Arrow::Struct(_) => DataType::Json.into(),
        Arrow::Timestamp(..) | Arrow::Date32 | Arrow::Date64 => DataType::Timestamptz.into(),
        Arrow::Duration(_) if fit_int64(pieces) => {
            Guess::noted(name, DataType::Int64, ", which counts its durations in microseconds.")
        }
        Arrow::Duration(_) | Arrow::Interval(_) | Arrow::Time32(_) | Arrow::Time64(_) => {
            DataType::VarChar.into()
        }
        Arrow::UInt64 if !fit_int64(pieces) => {
            Guess::noted(name, DataType::VarChar, ", since it holds integers beyond INT64.")
        }
        _ if arrow.is_decimal() => match (has_scale(arrow), fit_double(pieces)?) {
            (false, _) if fit_int64(pieces) => DataType::Int64.into(),
            (true, true) => DataType::Double.into(),
            _ => as_text("its decimals have more digits than a number keeps"),
        },
        _ => scalar(arrow).map(Guess::from).ok_or_else(|| {
            Error::unsupported(format!("no field type holds the {arrow} of column {name:?}"))
        })?,
    };
    let is_known =
        |extension: &&str| extension.starts_with("arrow.") || *extension == "geoarrow.wkb";
    if let Some(extension) = source.extension_type_name().filter(|name| !is_known(name)) {
        let remark = format!(", which is how the file stores its type {extension}.");
        guess = Guess::noted(name, guess.data_type, &remark);
    }
    Ok(guess)
}

fn scalar(arrow: &Arrow) -> Option<DataType> {
    Some(match arrow {
        Arrow::Boolean => DataType::Bool,
        Arrow::Int8 => DataType::Int8,
        Arrow::Int16 | Arrow::UInt8 => DataType::Int16,
        Arrow::Int32 | Arrow::UInt16 => DataType::Int32,
        Arrow::Int64 | Arrow::UInt32 | Arrow::UInt64 => DataType::Int64,
        Arrow::Float16 | Arrow::Float32 => DataType::Float,
        Arrow::Float64 => DataType::Double,
        Arrow::Null | Arrow::Utf8 => DataType::VarChar,
        _ => return None,
    })
}

fn of_bytes(name: &str, source: &ArrowField, pieces: &[ArrayRef]) -> Guess {
    let values = || pieces.iter().flat_map(|piece| piece.as_binary::<i32>().iter().flatten());
    let is_legible = |c: char| !c.is_control() || c.is_whitespace();
    let is_text = |bytes| str::from_utf8(bytes).is_ok_and(|text| text.chars().all(is_legible));
    let has_values = values().next().is_some();
    if source.extension_type_name() == Some("geoarrow.wkb")
        || (has_values && values().all(wkt::looks_like_wkb))
    {
        return DataType::Geometry.into();
    }
    let lists = DataType::Array(Box::new(DataType::Int16));
    if has_values && values().all(is_text) {
        let fix = type_option(name, lists);
        let remark = format!(", since its bytes are text. For any bytes, give {fix}");
        return Guess::noted(name, DataType::VarChar, &remark);
    }
    Guess::noted(name, lists, ", with a number from 0 to 255 for each of its bytes.")
}

fn of_lists(name: &str, item: &ArrowField, pieces: &[ArrayRef]) -> Result<Guess> {
    let lists = pieces.iter().map(|piece| Ok(filter(piece, &is_not_null(piece)?)?));
    let lists = lists.collect::<Result<Vec<_>>>()?;
    let elements = lists.iter().map(elements).collect::<Result<Vec<_>>>()?;
    let arrow = elements[0].data_type();
    let Some(element) = is_uuid(item).then_some(DataType::VarChar).or(scalar(arrow)) else {
        return Ok(DataType::Json.into());
    };
    if elements.iter().any(|piece| piece.logical_null_count() > 0) {
        return Ok(Guess::noted(name, DataType::Json, ", since its lists hold NULLs."));
    }
    if *arrow == Arrow::UInt64 && !fit_int64(&elements) {
        return Ok(Guess::noted(name, DataType::Json, ", since it holds integers beyond INT64."));
    }
    let declared = match pieces[0].data_type() {
        Arrow::FixedSizeList(_, length) => u32::try_from(*length).ok(),
        _ => None,
    };
    let array = DataType::Array(Box::new(element));
    Ok(match (arrow, declared.or_else(|| shared_length(&lists).and_then(dimension))) {
        (_, Some(_)) if arrow.is_floating() && !are_finite(&elements)? => {
            Guess::noted(name, array, ", since no vector holds NaN or an infinity.")
        }
        (Arrow::Float16, Some(dimension)) => DataType::Float16Vector(dimension).into(),
        (Arrow::Float32, Some(dimension)) => DataType::FloatVector(dimension).into(),
        (Arrow::Float64, Some(dimension)) => Guess::rounded_vector(name, dimension),
        (Arrow::Int8, Some(dimension)) if declared.is_some() => {
            DataType::Int8Vector(dimension).into()
        }
        _ => array.into(),
    })
}

/// Those of lists that are not NULL, end to end.
fn elements(lists: &ArrayRef) -> Result<ArrayRef> {
    let Some(lists) = lists.as_list_opt::<i32>() else {
        return plain(lists.as_fixed_size_list().values());
    };
    let start = lists.offsets().first().copied().unwrap_or_default() as usize;
    plain(&lists.values().slice(start, lists.offsets().lengths().sum()))
}

fn shared_length(pieces: &[ArrayRef]) -> Option<usize> {
    let lists = pieces.iter().filter_map(|piece| piece.as_list_opt::<i32>());
    let mut lengths = lists.flat_map(|lists| lists.offsets().lengths());
    lengths.next().filter(|first| lengths.all(|length| length == *first))
}

fn are_documents(pieces: &[ArrayRef]) -> bool {
    let mut texts = pieces.iter().flat_map(|piece| piece.as_string::<i32>().iter().flatten());
    texts.all(|text| json_text::validate(text).is_ok())
}

fn are_finite(pieces: &[ArrayRef]) -> Result<bool> {
    pieces.iter().try_fold(true, |all, piece| {
        let doubles = cast(piece, &Arrow::Float64)?;
        Ok(all && doubles.as_primitive::<Float64Type>().values().iter().all(|n| n.is_finite()))
    })
}

fn fit_int64(pieces: &[ArrayRef]) -> bool {
    pieces.iter().all(|piece| scalars::convert(piece, &Arrow::Int64).is_ok())
}

fn fit_double(decimals: &[ArrayRef]) -> Result<bool> {
    decimals.iter().try_fold(true, |all, piece| {
        let texts = cast(piece, &Arrow::Utf8)?;
        Ok(all && !texts.as_string::<i32>().iter().flatten().any(digits::are_lost_in_a_double))
    })
}

fn has_scale(decimal: &Arrow) -> bool {
    use Arrow::{Decimal32, Decimal64, Decimal128, Decimal256};
    matches!(
        decimal,
        Decimal32(_, 1..) | Decimal64(_, 1..) | Decimal128(_, 1..) | Decimal256(_, 1..)
    )
}

fn is_sparse_entry(entry: &Arrow) -> bool {
    let Arrow::Struct(sides) = entry else { return false };
    matches!(&sides[..], [index, value] if index.data_type().is_integer() && value.data_type().is_floating())
}
