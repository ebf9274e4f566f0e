//! Columns of any type and content, written as binlogs and read back.
#![no_main]

use std::sync::{Arc, LazyLock};

use arbitrary::{Result, Unstructured};
use ebbstore::arrow::array::*;
use ebbstore::arrow::buffer::{MutableBuffer, OffsetBuffer};
use ebbstore::arrow::compute::{concat, nullif};
use ebbstore::arrow::datatypes::{DataType as Arrow, Int64Type};
use ebbstore::binlog::{Binlog, BinlogWriter, Checksum, Deletes, DeltaEncoding, KeyStats};
use ebbstore::{DataType, Field};
use ebbstore_fuzz::{MIB, logs, run, start};

static FIELDS: LazyLock<Vec<Field>> = LazyLock::new(logs::fields);

libfuzzer_sys::fuzz_target!(init: start("round_trip", 64 * MIB, seeds), |input: &[u8]| {
    run(|| round_trip(&mut Unstructured::new(input)))
});

fn seeds() -> Vec<Vec<u8>> {
    let mut random = fastrand::Rng::with_seed(1);
    let seed =
        |field: usize| [field as u8].into_iter().chain((0..256).map(|_| random.u8(..))).collect();
    (0..FIELDS.len()).map(seed).collect()
}

fn round_trip(input: &mut Unstructured<'_>) -> Result<()> {
    let field = input.choose(&FIELDS)?;
    let batches = (0..input.int_in_range(1..=2)?).map(|_| batch(field, input));
    let batches = batches.collect::<Result<Vec<_>>>()?;
    let whole = concat(&batches.iter().map(AsRef::as_ref).collect::<Vec<_>>()).unwrap();
    let writer = BinlogWriter::new(input.arbitrary()?, input.arbitrary()?, input.arbitrary()?);
    let binlog = Binlog::parse(writer.insert_log(field, &batches).unwrap()).unwrap();
    assert_eq!(binlog.checksum(), Checksum::Valid);
    assert_eq!(&binlog.read_column(field).unwrap(), &whole);

    let is_key_type = matches!(field.data_type(), DataType::Int64 | DataType::VarChar);
    if is_key_type && whole.null_count() == 0 && !whole.is_empty() {
        let deletes = Deletes::new(whole.clone(), numbers(whole.len(), input)?).unwrap();
        let encoding = *input.choose(&[DeltaEncoding::Columns, DeltaEncoding::Json])?;
        let log = writer.delta_log(encoding, std::slice::from_ref(&deletes)).unwrap();
        let again = Deletes::decode(log).unwrap();
        assert_eq!((again.keys(), again.timestamps()), (deletes.keys(), deletes.timestamps()));

        let stats = KeyStats::build(field.id(), &whole).unwrap().to_json();
        let stats = KeyStats::decode(stats.as_bytes()).unwrap();
        assert!((0..whole.len()).all(|row| match whole.as_string_opt::<i32>() {
            Some(keys) => stats.may_contain(keys.value(row)),
            None => stats.may_contain(whole.as_primitive::<Int64Type>().value(row)),
        }));
    }
    Ok(())
}

/// A slice of a column, with values left beneath its NULLs.
fn batch(field: &Field, input: &mut Unstructured<'_>) -> Result<ArrayRef> {
    let (skipped, rows) = (input.int_in_range(0..=9)?, input.int_in_range(0..=700)?);
    let mut values = column(&field.data_type().to_arrow(), skipped + rows, input)?;
    if field.is_nullable() {
        let hidden = column(&Arrow::Boolean, values.len(), input)?;
        values = nullif(&values, hidden.as_boolean()).unwrap();
    }
    Ok(values.slice(skipped, rows))
}

/// Runs of repeated, evenly spaced or scattered numbers, so that a few bytes reach each encoding.
fn numbers(count: usize, input: &mut Unstructured<'_>) -> Result<Vec<u64>> {
    let mut numbers = Vec::new();
    while numbers.len() < count {
        let length = if input.is_empty() { count } else { input.int_in_range(1..=256)? };
        let (first, step, noise): (u64, i16, u8) = input.arbitrary()?;
        let mut random = fastrand::Rng::with_seed(first);
        numbers.extend((0..length as i64).map(|at| {
            let noise = random.u64(..).unbounded_shr(u32::from(noise % 80));
            first.wrapping_add_signed(at * i64::from(step)).wrapping_add(noise)
        }));
    }
    numbers.truncate(count);
    Ok(numbers)
}

fn column(arrow: &Arrow, rows: usize, input: &mut Unstructured<'_>) -> Result<ArrayRef> {
    let numbers = numbers(rows, input)?;
    let each = || numbers.iter().copied();
    let offsets = || OffsetBuffer::<i32>::from_lengths(each().map(|n| n as usize % 4));
    let total = || offsets()[rows] as usize;
    let low_bytes = |width: usize| {
        let mut bytes = MutableBuffer::new(0);
        each().for_each(|n| bytes.extend_from_slice(&n.to_le_bytes()[..width]));
        bytes.into()
    };
    Ok(match arrow {
        Arrow::Boolean => Arc::new(BooleanArray::from_iter(each().map(|n| Some(n % 2 == 1)))),
        Arrow::Utf8 => {
            let word: &str = input.arbitrary()?;
            let word = &word[..word.floor_char_boundary(40)];
            let text = |n: u64| format!("{word}{}", n / 3).repeat(n as usize % 3);
            Arc::new(StringArray::from_iter_values(each().map(text)))
        }
        Arrow::Binary => Arc::new(BinaryArray::from_iter_values(
            each().map(|n| n.to_le_bytes()[..n as usize % 9].to_vec()),
        )),
        Arrow::FixedSizeBinary(width) => {
            Arc::new(FixedSizeBinaryArray::new(*width, low_bytes(*width as usize), None))
        }
        Arrow::FixedSizeList(item, size) => {
            let elements = column(item.data_type(), rows * *size as usize, input)?;
            Arc::new(FixedSizeListArray::new(item.clone(), *size, elements, None))
        }
        Arrow::List(item) => {
            let elements = column(item.data_type(), total(), input)?;
            Arc::new(ListArray::new(item.clone(), offsets(), elements, None))
        }
        Arrow::Map(entry, _) => {
            let Arrow::Struct(fields) = entry.data_type() else { unreachable!() };
            let indices = Arc::new(UInt32Array::from_iter_values(0..total() as u32));
            let halves = vec![indices, column(&Arrow::Float32, total(), input)?];
            let entries = StructArray::new(fields.clone(), halves, None);
            Arc::new(MapArray::new(entry.clone(), offsets(), entries, None, false))
        }
        number => {
            let data = ArrayData::builder(number.clone()).len(rows);
            make_array(
                data.add_buffer(low_bytes(number.primitive_width().unwrap())).build().unwrap(),
            )
        }
    })
}
