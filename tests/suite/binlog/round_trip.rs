//! What is written comes back, and the parquet crate reads the same.

use std::sync::Arc;

use ebbstore::arrow::array::*;
use ebbstore::arrow::compute::cast;
use ebbstore::arrow::datatypes::{DataType as Arrow, Float32Type, Int32Type};
use ebbstore::binlog::{Binlog, Checksum, Deletes, DeltaEncoding, HeaderLayout, KeyStats};
use ebbstore::{DataType, ErrorKind, Field, Value};
use fastrand::Rng;
use proptest::prelude::*;
use proptest::sample::select;

use super::columns::{SHAPES, Shape, column, every_type, with_nulls};
use super::{read_blind, read_with_parquet_crate, writer};

const LAYOUTS: [HeaderLayout; 2] = [HeaderLayout::Standard, HeaderLayout::WithServerId];

fn row_counts() -> impl Strategy<Value = usize> {
    prop_oneof![0..3_usize, 0..300_usize, select(vec![32, 33, 129, 257, 513]), 2000..5000_usize]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 40, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn columns_of_every_type(
        rows in row_counts(),
        skipped in 0..70_usize,
        shape in select(SHAPES.to_vec()),
        null_percent in select(vec![None, Some(0), Some(10), Some(90), Some(100)]),
        layout in select(LAYOUTS.to_vec()),
        split in any::<bool>(),
        seed in any::<u64>(),
    ) {
        let random = &mut Rng::with_seed(seed);
        for data_type in every_type() {
            let mut field = Field::new("f", data_type.clone()).with_id(101);
            let mut values = column(&data_type.to_arrow(), skipped + rows + 3, shape, random);
            if let Some(percent) = null_percent {
                (field, values) = (field.nullable(), with_nulls(&values, percent, random));
            }
            let values = values.slice(skipped, rows);
            let cut = random.usize(..=rows);
            let batches = match split {
                true => vec![values.slice(0, cut), values.slice(cut, rows - cut)],
                false => vec![values.clone()],
            };
            let file = writer().with_header_layout(layout).insert_log(&field, &batches).unwrap();

            let binlog = Binlog::parse(file).unwrap();
            prop_assert_eq!((binlog.header_layout(), binlog.checksum()), (layout, Checksum::Valid));
            let read = binlog.read_column(&field).unwrap();
            read.to_data().validate_full().unwrap();
            prop_assert_eq!(read.data_type(), &data_type.to_arrow());
            prop_assert!(*read == *values, "{data_type}");

            let inferred = binlog.infer_field().unwrap();
            prop_assert_eq!((inferred.id(), inferred.is_nullable()), (101, field.is_nullable()));
            prop_assert_eq!(inferred.data_type(), &inferable(&data_type, &values));

            prop_assert_eq!(binlog.events().len(), batches.len());
            for (event, batch) in binlog.events().iter().zip(&batches) {
                prop_assert_eq!(event.payload_info().unwrap().unwrap().rows(), batch.len());
                assert_stored_form(read_with_parquet_crate(event).column(0), batch);
            }
        }
    }

    #[test]
    fn deletes_in_both_encodings(
        rows in row_counts(),
        key_type in select(vec![Arrow::Int64, Arrow::Utf8]),
        shape in select(SHAPES.to_vec()),
        encoding in select(vec![DeltaEncoding::Columns, DeltaEncoding::Json]),
        layout in select(LAYOUTS.to_vec()),
        seed in any::<u64>(),
    ) {
        let random = &mut Rng::with_seed(seed);
        let keys = column(&key_type, rows, shape, random);
        let times: Vec<u64> = (0..rows).map(|_| random.u64(..)).collect();
        let cut = random.usize(..=rows);
        let batches = [0..cut, cut..rows]
            .map(|part| Deletes::new(keys.slice(part.start, part.len()), times[part].to_vec()).unwrap());
        let file = writer().with_header_layout(layout).delta_log(encoding, &batches).unwrap();

        let read = Deletes::decode(file.clone()).unwrap();
        prop_assert_eq!(read.timestamps().as_ref(), times.as_slice());
        prop_assert!(read.keys() == &keys || (rows == 0 && read.keys().is_empty()));
        let stored = read_with_parquet_crate(&Binlog::parse(file).unwrap().events()[0]);
        prop_assert_eq!(stored.num_rows(), cut);
        if encoding == DeltaEncoding::Columns {
            prop_assert!(stored.column(0) == batches[0].keys());
        }
    }
}

/// What a file can tell of its type.
fn inferable(data_type: &DataType, values: &ArrayRef) -> DataType {
    let DataType::Array(element) = data_type else { return data_type.clone() };
    DataType::Array(Box::new(match **element {
        _ if values.null_count() == values.len() => DataType::Int64,
        DataType::Int8 | DataType::Int16 => DataType::Int32,
        ref other => other.clone(),
    }))
}

/// Checks a column that the parquet crate read against the natural one that was written.
fn assert_stored_form(stored: &ArrayRef, natural: &ArrayRef) {
    let nulls =
        |column: &ArrayRef| (0..column.len()).map(|row| column.is_null(row)).collect::<Vec<_>>();
    assert_eq!(nulls(stored), nulls(natural));
    match natural.data_type() {
        // The specification's examples pin the cells of these.
        Arrow::List(_) | Arrow::Map(..) => assert_eq!(stored.data_type(), &Arrow::Binary),
        Arrow::FixedSizeList(item, size) => {
            let width = item.data_type().primitive_width().unwrap() * *size as usize;
            let elements = natural.as_fixed_size_list().values().to_data().buffers()[0].clone();
            let cells = cast(stored, &Arrow::Binary).unwrap();
            for (cell, vector) in cells.as_binary::<i32>().iter().zip(elements.chunks(width)) {
                assert!(cell.is_none_or(|cell| cell == vector));
            }
        }
        _ => assert!(stored == &cast(natural, stored.data_type()).unwrap()),
    }
}

/// The reader of Milvus's import panics on them. `.ci/milvus/run` has that reader itself.
#[test]
fn an_optional_column_is_never_written_as_deltas() {
    for data_type in [DataType::Int32, DataType::Int64, DataType::Timestamptz] {
        let values = column(&data_type.to_arrow(), 3000, Shape::Ascending, &mut Rng::with_seed(1));
        let has_deltas = |field: Field| {
            let log = writer().insert_log(&field, std::slice::from_ref(&values)).unwrap();
            let info = Binlog::parse(log).unwrap().events()[0].payload_info().unwrap().unwrap();
            info.encodings().iter().any(|encoding| encoding == "DELTA_BINARY_PACKED")
        };
        let field = Field::new("f", data_type);
        assert_eq!([field.clone(), field.nullable()].map(has_deltas), [true, false]);
    }
}

#[test]
fn the_encoding_suits_the_values() {
    let cases = [
        (DataType::Int64, Shape::Ascending, "DELTA_BINARY_PACKED", "UNCOMPRESSED", 5.0),
        (DataType::Int64, Shape::Few(16), "PLAIN RLE_DICTIONARY", "UNCOMPRESSED", 4.2),
        (DataType::Int32, Shape::Few(1000), "PLAIN RLE_DICTIONARY", "UNCOMPRESSED", 11.0),
        (DataType::Timestamptz, Shape::Random(43), "DELTA_BINARY_PACKED", "UNCOMPRESSED", 45.0),
        (DataType::Int64, Shape::Random(64), "PLAIN", "UNCOMPRESSED", 64.1),
        (DataType::Double, Shape::Random(64), "PLAIN", "UNCOMPRESSED", 64.1),
        (DataType::Double, Shape::Random(20), "PLAIN", "ZSTD", 32.0),
        (DataType::VarChar, Shape::Few(16), "PLAIN RLE_DICTIONARY", "ZSTD", 4.0),
        (DataType::VarChar, Shape::Random(20), "PLAIN", "ZSTD", 48.0),
        (DataType::FloatVector(2), Shape::Few(1), "PLAIN", "UNCOMPRESSED", 64.1),
    ];
    const ROWS: usize = 40_000;
    for (data_type, shape, encodings, codec, most_bits) in cases {
        let values = column(&data_type.to_arrow(), ROWS, shape, &mut Rng::with_seed(1));
        let field = Field::new("f", data_type.clone());
        let binlog = Binlog::parse(writer().insert_log(&field, &[values]).unwrap()).unwrap();
        let info = binlog.events()[0].payload_info().unwrap().unwrap();
        let case = format!("{data_type} {shape:?}");
        assert_eq!(
            (info.encodings().join(" "), info.codecs().join(" ")),
            (encodings.into(), codec.into()),
            "{case}"
        );
        let bits = binlog.size() as f64 * 8.0 / ROWS as f64;
        assert!(bits < most_bits, "{case}: {bits} bits a row");
    }
}

#[test]
fn columns_that_do_not_fit_their_field_are_refused_by_row() {
    let integers: ArrayRef = Arc::new(Int64Array::from(vec![Some(1), None]));
    let vectors = [None, Some([Some(1.0), Some(2.0)]), Some([Some(1.0), None])];
    let vectors = FixedSizeListArray::from_iter_primitive::<Float32Type, _, _>(vectors, 2);
    let lists = ListArray::from_iter_primitive::<Int32Type, _, _>([None, Some([None])]);
    let mut sparse = MapBuilder::new(None, UInt32Builder::new(), Float32Builder::new());
    sparse.keys().append_slice(&[4, 4]);
    sparse.values().append_slice(&[1.0, 2.0]);
    sparse.append(true).unwrap();
    let field = |data_type| Field::new("f", data_type);
    let cases: [(Field, ArrayRef, &str); 6] = [
        (field(DataType::Int64), integers.clone(), "row 1 is NULL"),
        (field(DataType::Int32), integers.clone(), "needs a column of Int32, not Int64"),
        (field(DataType::FloatVector(0)), integers, "dimension 0"),
        (
            field(DataType::FloatVector(2)).nullable(),
            Arc::new(vectors),
            "row 2: an element is NULL",
        ),
        (
            field(DataType::Array(DataType::Int32.into())).nullable(),
            Arc::new(lists),
            "row 1: an element",
        ),
        (field(DataType::SparseFloatVector), Arc::new(sparse.finish()), "row 0: the indices"),
    ];
    for (field, values, cause) in cases {
        let error = writer().insert_log(&field, &[values]).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        assert!(
            error.to_string().starts_with("field \"f\": ") && error.to_string().contains(cause),
            "{error}"
        );
    }
    assert!(writer().insert_log(&field(DataType::Int64), &[]).is_err());
}

#[test]
fn deletes_need_one_kind_of_key_and_a_time_for_each() {
    let integers: ArrayRef = Arc::new(Int64Array::from(vec![1]));
    let strings: ArrayRef = Arc::new(StringArray::from(vec!["a"]));
    assert!(Deletes::new(integers.clone(), vec![1, 2]).is_err());
    assert!(Deletes::new(Arc::new(Int64Array::from(vec![None])), vec![1]).is_err());
    assert!(Deletes::new(Arc::new(Int32Array::from(vec![1])), vec![1]).is_err());
    let mixed = [integers, strings].map(|keys| Deletes::new(keys, vec![1]).unwrap());
    assert!(writer().delta_log(DeltaEncoding::Json, &mixed).is_err());
}

#[test]
fn a_file_of_another_field_is_refused() {
    let field = Field::new("f", DataType::FloatVector(2)).with_id(101).nullable();
    let values = new_null_array(&field.data_type().to_arrow(), 1);
    let full = column(values.data_type(), 1, Shape::Ascending, &mut Rng::with_seed(1));
    let file = writer().insert_log(&field, &[values, full]).unwrap();
    assert_eq!(read_blind(file.clone()).unwrap().len(), 2);
    let binlog = Binlog::parse(file).unwrap();
    let like = |data_type| Field::new("f", data_type).with_id(101);
    for (other, cause) in [
        (field.clone().with_id(102), "holds field 101, not field 102"),
        (like(DataType::Int8Vector(8)).nullable(), "holds FLOAT_VECTOR"),
        (like(DataType::FloatVector(3)).nullable(), "row 0: it is not 12 bytes long"),
        (like(DataType::FloatVector(2)), "row 0 is NULL"),
    ] {
        let error = binlog.read_column(&other).unwrap_err();
        assert!(error.to_string().contains(cause) && error.offset().is_some(), "{error}");
    }
    assert!(binlog.read_deletes().unwrap_err().to_string().contains("of type insert, not delete"));
}

#[test]
fn key_stats_pass_every_key_and_few_others() {
    let keys = Int64Array::from_iter_values((0..20_000).map(|key| key * 2));
    let built = KeyStats::build(100, &keys).unwrap();
    let stats = KeyStats::decode(built.to_json().as_bytes()).unwrap();
    assert_eq!(stats, built);
    assert_eq!(stats.key_range(), Some((&Value::Int(0), &Value::Int(39_998))));
    let passed =
        |step: i64| keys.values().iter().filter(|key| stats.may_contain(*key + step)).count();
    assert_eq!(passed(0), 20_000);
    assert!(passed(1) < 300, "{} of 20000 absent keys passed", passed(1));
    assert!(stats.to_json().len() * 8 < 20_000 * 15);
}

#[test]
fn key_stats_of_strings_and_of_nothing_come_back() {
    let strings = StringArray::from(vec!["skipped", "é\"\n", "", "z"]).slice(1, 3);
    let stats =
        KeyStats::decode(KeyStats::build(7, &strings).unwrap().to_json().as_bytes()).unwrap();
    assert_eq!((stats.field_id(), stats.key_type()), (7, &DataType::VarChar));
    assert_eq!(stats.key_range(), Some((&"".into(), &"é\"\n".into())));
    assert!(strings.iter().flatten().all(|key| stats.may_contain(key)));
    assert!(!stats.may_contain("skipped"));

    let empty = KeyStats::build(7, &Int64Array::from_iter_values([])).unwrap();
    assert_eq!(KeyStats::decode(empty.to_json().as_bytes()).unwrap(), empty);
    assert_eq!((empty.key_range(), empty.may_contain(0)), (None, false));
}
