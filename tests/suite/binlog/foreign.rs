//! Files in the forms that other writers use, with payloads from the parquet crate.

use std::sync::Arc;

use ebbstore::arrow::array::*;
use ebbstore::arrow::datatypes::{DataType as Arrow, Float32Type, Int32Type};
use ebbstore::binlog::{Binlog, Checksum, Deletes, EventType, KeyStats};
use ebbstore::{DataType, ErrorKind, Field, Value};
use fastrand::Rng;
use parquet::arrow::ArrowWriter;
use parquet::basic::{Compression, Encoding};
use parquet::file::properties::{WriterProperties, WriterPropertiesBuilder, WriterVersion};

use super::columns::{SHAPES, column, with_nulls};
use super::{envelope, read_blind};

pub const NULLABLE: &str = r#"{"nullable":true,"original_size":"1"}"#;
const PLAIN_EXTRAS: &str = r#"{"original_size":"1"}"#;

pub fn parquet(columns: &[ArrayRef], properties: WriterPropertiesBuilder) -> Vec<u8> {
    let named =
        columns.iter().enumerate().map(|(index, column)| (index.to_string(), column.clone()));
    let batch = RecordBatch::try_from_iter(named).unwrap();
    let mut writer =
        ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties.build())).unwrap();
    writer.write(&batch).unwrap();
    writer.into_inner().unwrap()
}

fn one_column(column: impl Array + 'static) -> Vec<u8> {
    parquet(&[Arc::new(column)], WriterProperties::builder())
}

/// Many pages and row groups, both page versions, and dictionaries that overflow.
pub fn variants(data_type: &Arrow) -> Vec<WriterPropertiesBuilder> {
    let small = || {
        (WriterProperties::builder().set_write_batch_size(50).set_data_page_row_count_limit(150))
            .set_max_row_group_row_count(Some(400))
            .set_dictionary_page_size_limit(300)
    };
    let zstd = Compression::ZSTD(Default::default());
    let mut second = small().set_writer_version(WriterVersion::PARQUET_2_0);
    if !data_type.is_primitive() && *data_type != Arrow::Boolean {
        second = second.set_encoding(Encoding::PLAIN);
    }
    vec![
        WriterProperties::builder().set_dictionary_enabled(false),
        small().set_compression(zstd),
        second.clone().set_compression(zstd),
        second.set_dictionary_enabled(false),
    ]
}

/// Types whose natural and stored forms agree, with Milvus's codes for them.
pub const FLAT_TYPES: [(Arrow, i32); 10] = [
    (Arrow::Boolean, 1),
    (Arrow::Int8, 2),
    (Arrow::Int16, 3),
    (Arrow::Int32, 4),
    (Arrow::Int64, 5),
    (Arrow::Float32, 10),
    (Arrow::Float64, 11),
    (Arrow::Utf8, 21),
    (Arrow::Binary, 24),
    (Arrow::FixedSizeBinary(3), 100),
];

#[test]
fn payloads_of_the_parquet_crate_are_read() {
    let random = &mut Rng::with_seed(1);
    for (data_type, code) in FLAT_TYPES {
        for (shape, percent) in SHAPES.into_iter().flat_map(|shape| [(shape, 0), (shape, 30)]) {
            let values = with_nulls(&column(&data_type, 900, shape, random), percent, random);
            for (index, properties) in variants(&data_type).into_iter().enumerate() {
                let payload = parquet(std::slice::from_ref(&values), properties);
                let read = read_blind(envelope(1, code, NULLABLE, &[&payload])).unwrap();
                assert!(*read == *values, "{data_type} {shape:?} {percent}% NULL, variant {index}");
            }
        }
    }
}

#[test]
fn the_streaming_writer_and_several_events_are_read() {
    // Its columns are optional even where the field is not nullable.
    let optional = one_column(Int64Array::from(vec![None, Some(3), Some(4)]).slice(1, 2));
    let file =
        envelope(1, 5, PLAIN_EXTRAS, &[&one_column(Int64Array::from(vec![1, 2])), &optional]);
    let binlog = Binlog::parse(file.clone()).unwrap();
    assert_eq!(binlog.checksum(), Checksum::Absent);
    let [first, second] = binlog.events() else { panic!("{binlog:?}") };
    assert_eq!(
        (first.offset(), first.payload_offset()),
        (85 + PLAIN_EXTRAS.len(), 118 + PLAIN_EXTRAS.len())
    );
    assert_eq!(second.offset(), first.offset() + first.header().length());
    assert_eq!((second.header().next_position(), second.time_range().0.raw()), (-1, 1));
    assert_eq!(read_blind(file).unwrap().as_ref(), &Int64Array::from(vec![1, 2, 3, 4]));
}

#[test]
fn every_event_type_is_described() {
    let names = [
        "insert",
        "delete",
        "create collection",
        "drop collection",
        "create partition",
        "drop partition",
        "index file",
    ];
    let payload = one_column(Int8Array::from(vec![1, 2, 3]));
    for (code, name) in (1..).zip(names) {
        let binlog = Binlog::parse(envelope(code, 2, PLAIN_EXTRAS, &[&payload])).unwrap();
        let event = &binlog.events()[0];
        assert_eq!(event.header().event_type().to_string(), name);
        assert_eq!(event.payload_info().unwrap().unwrap().rows(), 3);
    }
    let index = Binlog::parse(envelope(7, 0, r#"{"indexBuildID":"9"}"#, &[b"raw"])).unwrap();
    let event = &index.events()[0];
    assert_eq!((event.header().event_type(), event.payload()), (EventType::IndexFile, &b"raw"[..]));
    assert_eq!(
        (event.payload_info().unwrap(), index.descriptor().type_name()),
        (None, Some("NONE"))
    );
    let unknown = Binlog::parse(envelope(8, 2, "{}", &[&payload])).unwrap_err();
    assert_eq!(unknown.to_string(), "offset 95: unknown event type 8");
}

#[test]
fn what_cannot_be_read_is_refused_by_name() {
    let integers = one_column(Int64Array::from(vec![1]));
    let nested = one_column(ListArray::from_iter_primitive::<Int32Type, _, _>([Some([Some(1)])]));
    let split = WriterProperties::builder()
        .set_dictionary_enabled(false)
        .set_encoding(Encoding::BYTE_STREAM_SPLIT);
    let split = parquet(&[Arc::new(Float32Array::from(vec![1.0]))], split);
    let encrypted = envelope(1, 5, r#"{"edek":"a2V5","encryption_zone":1}"#, &[b"?"]);
    assert!(Binlog::salvage(encrypted.clone()).unwrap().descriptor().is_encrypted());
    for (file, name) in [
        (encrypted, "encrypted"),
        (envelope(1, 5, "{}", &[b"PARE....PARE"]), "encrypted"),
        (envelope(1, 106, "{}", &[&nested]), "ARRAY_OF_VECTOR"),
        (envelope(1, 77, "{}", &[&integers]), "unknown data type 77"),
        (envelope(1, 4, "{}", &[&nested]), "nested"),
        (envelope(1, 10, "{}", &[&split]), "BYTE_STREAM_SPLIT"),
    ] {
        let error = read_blind(file).unwrap_err();
        assert!(
            error.kind() == ErrorKind::Unsupported && error.to_string().contains(name),
            "{error:?}"
        );
    }
    let error = Deletes::decode(envelope(2, 5, r#"{"version":"V9"}"#, &[&integers])).unwrap_err();
    assert!(error.to_string().contains("unknown delta log version \"V9\""), "{error}");
}

#[test]
fn cells_are_checked_against_their_type() {
    let cells = |cell: &[u8]| one_column(BinaryArray::from(vec![None, Some(cell)]));
    let bytes = DataType::Array(DataType::Int8.into());
    for (data_type, code, payload, cause) in [
        (DataType::Json, 23, cells(b"\xFF"), "row 1: it is not UTF-8"),
        (DataType::SparseFloatVector, 104, cells(&[0; 9]), "row 1: it ends within"),
        (bytes.clone(), 22, cells(b"\x32\x03\x0A\x01a"), "row 1: it is not an array of INT8"),
        (bytes, 22, cells(b"\x12\x04\x0A\x02\x80\x01"), "row 1: the element 128 is out of range"),
        (DataType::Int8, 2, one_column(Int32Array::from(vec![128])), "row 0: 128 is out of range"),
        (DataType::Double, 11, one_column(Int64Array::from(vec![1])), "cannot be stored as INT64"),
    ] {
        let binlog = Binlog::parse(envelope(1, code, NULLABLE, &[&payload])).unwrap();
        let error =
            binlog.read_column(&Field::new("f", data_type).with_id(101).nullable()).unwrap_err();
        assert!(
            error.kind() == ErrorKind::Corrupt && error.to_string().contains(cause),
            "{error:?}"
        );
    }
}

#[test]
fn arrays_may_be_blank_or_unpacked_and_vectors_may_lack_a_stated_dimension() {
    let cells: Vec<&[u8]> = vec![b"", b"\x32\x00", b"\x12\x04\x08\x05\x08\x06"];
    let read = read_blind(envelope(1, 22, "{}", &[&one_column(BinaryArray::from(cells))])).unwrap();
    let lists = [vec![], vec![], vec![Some(5), Some(6)]].map(Some);
    assert_eq!(read.as_ref(), &ListArray::from_iter_primitive::<Int32Type, _, _>(lists));

    let payload = one_column(BinaryArray::from(vec![None, Some(&1.5_f32.to_le_bytes()[..])]));
    let expected =
        FixedSizeListArray::from_iter_primitive::<Float32Type, _, _>([None, Some([Some(1.5)])], 1);
    assert_eq!(read_blind(envelope(1, 101, NULLABLE, &[&payload])).unwrap().as_ref(), &expected);
}

#[test]
fn every_delta_encoding_is_read() {
    // Both are beyond what a double holds exactly.
    let (key, time) = (9_007_199_254_740_993_i64, 442_959_098_087_473_153_u64);
    let text = |rows: &[&str]| {
        envelope(2, 20, PLAIN_EXTRAS, &[&one_column(StringArray::from(rows.to_vec()))])
    };
    let columns: [ArrayRef; 2] =
        [key, time as i64].map(|value| Arc::new(Int64Array::from(vec![value])) as _);
    let bare = parquet(&columns, WriterProperties::builder());
    for file in [
        text(&[&format!("{key},{time}")]),
        text(&[&format!(r#"{{"pk":{key},"ts":{time},"pkType":5}}"#)]),
        envelope(2, 5, r#"{"version":"MULTI_FIELD"}"#, &[&bare]),
        bare.clone(),
    ] {
        let deletes = Deletes::decode(file).unwrap();
        assert_eq!((deletes.keys(), deletes.timestamps().as_ref()), (&columns[0], &[time][..]));
    }
    for (rows, cause) in [
        (["1,2", "a,2"], "row 1 is not"),
        (["1,2", r#"{"pk":1.5,"ts":2,"pkType":5}"#], "row 1 is not"),
        (["1,2", r#"{"pk":1,"ts":2,"pkType":21}"#], "row 1 is not"),
        (["1,2", r#"{"pk":"a","ts":2,"pkType":21}"#], "cannot mix"),
    ] {
        assert!(Deletes::decode(text(&rows)).unwrap_err().to_string().contains(cause), "{rows:?}");
    }
}

#[test]
fn old_compound_and_always_true_stats_are_read() {
    let old =
        r#"{"fieldID":100,"max":1,"min":1,"bf":{"m":64,"k":3,"b":"AAAAAAAAAEAQQAAAAAAEAA=="}}"#;
    let stats = KeyStats::decode(old.as_bytes()).unwrap();
    assert_eq!(stats.key_range(), Some((&Value::Int(1), &Value::Int(1))));
    assert_eq!([1_i64, 2, 9].map(|key| stats.may_contain(key)), [true, false, false]);

    let newer = KeyStats::build(100, &Int64Array::from(vec![9])).unwrap().to_json();
    let both = KeyStats::decode(format!("[{old},{newer}]").as_bytes()).unwrap();
    assert_eq!(both.key_range(), Some((&Value::Int(1), &Value::Int(9))));
    assert_eq!([1_i64, 2, 9].map(|key| both.may_contain(key)), [true, false, true]);
    assert_eq!(both.filter_kinds().collect::<Vec<_>>(), ["basic", "blocked"]);
    assert_eq!(KeyStats::decode(both.to_json().as_bytes()).unwrap(), both);

    let always = r#"{"fieldID":100,"bfType":2,"bf":{},"pkType":21,"maxPk":"b","minPk":"a"}"#;
    assert!(KeyStats::decode(always.as_bytes()).unwrap().may_contain("anything"));
}
