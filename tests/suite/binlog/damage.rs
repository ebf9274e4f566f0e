//! Cut, altered and hostile files.

use std::slice::from_ref;
use std::sync::Arc;

use ebbstore::arrow::array::{ArrayRef, Int64Array, new_null_array};
use ebbstore::binlog::{Binlog, Checksum, Deletes, DeltaEncoding, HeaderLayout, KeyStats};
use ebbstore::{DataType, ErrorKind, Field};
use fastrand::Rng;
use parquet::file::properties::WriterProperties;

use super::columns::{Shape, column, every_type, with_nulls};
use super::foreign::{FLAT_TYPES, NULLABLE, parquet, variants};
use super::{envelope, read_blind, writer};

fn two_events(layout: HeaderLayout) -> (Vec<u8>, Field, ArrayRef) {
    let field = Field::new("f", DataType::Int64).with_id(101);
    let values: ArrayRef = Arc::new(Int64Array::from_iter_values(0..100));
    let batches = [values.slice(0, 60), values.slice(60, 40)];
    (writer().with_header_layout(layout).insert_log(&field, &batches).unwrap(), field, values)
}

#[test]
fn a_cut_file_is_refused_and_keeps_what_precedes_the_cut() {
    for layout in [HeaderLayout::Standard, HeaderLayout::WithServerId] {
        let (file, field, values) = two_events(layout);
        let second = Binlog::parse(file.clone()).unwrap().events()[1].offset();
        for length in 0..file.len() {
            let error = Binlog::parse(file[..length].to_vec()).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Corrupt);
            assert!(error.offset().unwrap() <= length as u64, "{error}");
            let Ok(salvaged) = Binlog::salvage(file[..length].to_vec()) else {
                assert!(length < 4 + layout.size() + 52);
                continue;
            };
            assert_eq!((salvaged.header_layout(), salvaged.descriptor().segment_id()), (layout, 3));
            assert_eq!(salvaged.damage().unwrap().to_string(), error.to_string());
            assert!(salvaged.read_column(&field).is_err());
            assert_eq!(salvaged.events().len(), usize::from(length >= second));
            if length > second {
                assert_eq!(error.offset(), Some(second as u64));
                assert_eq!(
                    &salvaged.events()[0].read_column(&field).unwrap(),
                    &values.slice(0, 60)
                );
            }
        }
    }
}

#[test]
fn the_checksum_covers_every_bit_but_its_own_name() {
    for layout in [HeaderLayout::Standard, HeaderLayout::WithServerId] {
        let (file, field, values) = two_events(layout);
        let name = file.windows(5).position(|window| window == b"crc32").unwrap();
        for (offset, bit) in (0..file.len()).flat_map(|offset| (0..8).map(move |bit| (offset, bit)))
        {
            let mut altered = file.clone();
            altered[offset] ^= 1 << bit;
            match Binlog::parse(altered) {
                Err(error) => assert!(error.offset().is_some(), "{error}"),
                Ok(binlog) => {
                    assert!((name..name + 5).contains(&offset), "bit {bit} of byte {offset}");
                    assert_eq!(binlog.checksum(), Checksum::Absent);
                    assert_eq!(&binlog.read_column(&field).unwrap(), &values);
                }
            }
        }
        let mut altered = file.clone();
        altered[5] ^= 1;
        let salvaged = Binlog::salvage(altered).unwrap();
        assert_eq!((salvaged.checksum(), salvaged.events().len()), (Checksum::Wrong, 2));
    }
}

/// Alters each byte from `start` on. No result may be a panic, an invalid array or an error
/// without an offset.
fn alter_each_byte(
    file: &[u8],
    start: usize,
    read: impl Fn(Vec<u8>) -> ebbstore::Result<ArrayRef>,
) {
    let random = &mut Rng::with_seed(1);
    read(file.to_vec()).unwrap();
    for offset in start..file.len() {
        for byte in [0xFF, file[offset] ^ (1 << random.u8(..8))] {
            let mut altered = file.to_vec();
            altered[offset] = byte;
            match read(altered) {
                Ok(column) => column.to_data().validate_full().unwrap(),
                Err(error) => assert!(error.offset().is_some(), "{error}"),
            }
        }
    }
}

/// Renames the checksum, so that damage reaches the decoders as it does in Milvus's files.
fn without_checksum(mut file: Vec<u8>) -> Vec<u8> {
    let name = file.windows(5).position(|window| window == b"crc32").unwrap();
    file[name] = b'x';
    file
}

#[test]
fn altered_files_without_a_checksum_never_panic() {
    let random = &mut Rng::with_seed(1);
    for data_type in every_type() {
        for (shape, percent) in [(Shape::Ascending, 0), (Shape::Few(3), 20)] {
            let values =
                with_nulls(&column(&data_type.to_arrow(), 40, shape, random), percent, random);
            let field = Field::new("f", data_type.clone());
            let field = if percent > 0 { field.nullable() } else { field };
            let file = writer().insert_log(&field, &[values]).unwrap();
            alter_each_byte(&without_checksum(file), 0, read_blind);
        }
    }
    for (data_type, code) in [&FLAT_TYPES[0], &FLAT_TYPES[4], &FLAT_TYPES[7], &FLAT_TYPES[9]] {
        let values = with_nulls(&column(data_type, 30, Shape::Few(5), random), 20, random);
        for properties in variants(data_type) {
            let payload = parquet(from_ref(&values), properties);
            alter_each_byte(&envelope(1, *code, NULLABLE, &[&payload]), 150, read_blind);
        }
    }
    let deletes = Deletes::new(Arc::new(Int64Array::from(vec![1, 2])), vec![3, 4]).unwrap();
    for encoding in [DeltaEncoding::Columns, DeltaEncoding::Json] {
        let file = without_checksum(writer().delta_log(encoding, from_ref(&deletes)).unwrap());
        alter_each_byte(&file, 0, |file| Ok(Deletes::decode(file)?.keys().clone()));
    }
}

fn varint(mut value: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    while value >= 0x80 {
        bytes.push(value as u8 | 0x80);
        value >>= 7;
    }
    [bytes, vec![value as u8]].concat()
}

/// A Thrift field: its header byte, then an integer.
fn int(header: u8, value: u64) -> Vec<u8> {
    [vec![header], varint(value * 2)].concat()
}

/// A data page or a dictionary page that claims `count` values and `size` bytes.
fn page(is_dictionary: bool, encoding: u64, count: u64, size: u64, body: &[u8]) -> Vec<u8> {
    let (page_type, header) = if is_dictionary { (2, 0x4C) } else { (0, 0x2C) };
    let sizes = [int(0x15, page_type), int(0x15, size), int(0x15, body.len() as u64)].concat();
    [&sizes[..], &[header], &int(0x15, count), &int(0x15, encoding), &[0, 0], body].concat()
}

fn with_footer(pages: &[u8], footer: &[u8]) -> Vec<u8> {
    [b"PAR1", pages, footer, &(footer.len() as u32).to_le_bytes(), b"PAR1"].concat()
}

/// A Parquet file of one required column.
fn one_chunk(physical: u64, codec: u64, rows: u64, pages: &[u8]) -> Vec<u8> {
    let schema =
        [b"\x29\x2C\x48\x01r\x15\x02\x00", &int(0x15, physical)[..], b"\x38\x01c\x00"].concat();
    let chunk = [b"\x19\x1C\x3C", &int(0x45, codec)[..], &int(0x56, 4), b"\x00\x00"].concat();
    let group = [b"\x19\x1C", &chunk[..], &int(0x26, rows), b"\x00"].concat();
    with_footer(pages, &[schema, int(0x16, rows), group, vec![0]].concat())
}

#[test]
fn claims_of_huge_sizes_are_refused() {
    const HUGE: u64 = i32::MAX as u64;
    let value = 7_i64.to_le_bytes();
    let sound = one_chunk(2, 0, 1, &page(false, 0, 1, 8, &value));
    assert_eq!(
        read_blind(envelope(1, 5, "{}", &[&sound])).unwrap().as_ref(),
        &Int64Array::from(vec![7])
    );

    let repeated = |rows: u64| {
        let run = [vec![0], varint(rows << 1)].concat();
        page(false, 8, rows, run.len() as u64, &run)
    };
    let copies =
        |rows| one_chunk(2, 0, rows, &[page(true, 0, 1, 8, &value), repeated(rows)].concat());
    let long = [&100_000_u32.to_le_bytes()[..], &[b'a'; 100_000]].concat();
    let long_copies = [page(true, 0, 1, long.len() as u64, &long), repeated(1 << 20)].concat();
    let cases = [
        (5, with_footer(&[], &[b"\x29\xFC", &varint(HUGE)[..]].concat()), "cut short"),
        (5, with_footer(&[], &[b"\x79\xF1", &varint(u64::MAX)[..]].concat()), "cut short"),
        (5, with_footer(&[], &[&[0x7C][..], &[0x1C; 100_000]].concat()), "nest more than 32"),
        (5, one_chunk(2, 0, HUGE, &page(false, 0, 1, 8, &value)), "cut short"),
        (5, one_chunk(2, 0, 1, &page(false, 0, HUGE, 8, &value)), "more rows than its row group"),
        (5, one_chunk(2, 6, 1, &page(false, 0, 1, HUGE, &value)), "the page expands past"),
        (5, one_chunk(2, 6, 1, &page(false, 0, 1, 1 << 27, &value)), "does not hold the 134217728"),
        (
            5,
            one_chunk(2, 0, 1, &[page(true, 0, HUGE, 8, &value), repeated(1)].concat()),
            "cut short",
        ),
        (5, one_chunk(2, 0, 1, &repeated(1)), "passes the 0 dictionary entries"),
        (5, copies(HUGE), "limit of 33554432 rows"),
        (21, one_chunk(6, 0, 1 << 20, &long_copies), "the column expands past 268435456 bytes"),
    ];
    for (code, payload, cause) in cases {
        let error = read_blind(envelope(1, code, "{}", &[&payload])).unwrap_err();
        assert!(error.to_string().contains(cause) && error.offset().is_some(), "{cause}: {error}");
    }
}

#[test]
fn null_vectors_count_against_the_limit() {
    let nulls = new_null_array(&ebbstore::arrow::datatypes::DataType::Binary, 1000);
    let payload = parquet(&[nulls], WriterProperties::builder());
    let binlog = Binlog::parse(envelope(1, 101, NULLABLE, &[&payload])).unwrap();
    let field = Field::new("f", DataType::FloatVector(1 << 20)).with_id(101).nullable();
    assert!(binlog.read_column(&field).unwrap_err().to_string().contains("expands past"));
}

#[test]
fn bad_stats_logs_are_refused_with_an_offset() {
    let sound = KeyStats::build(100, &Int64Array::from(vec![1, 2])).unwrap().to_json();
    for length in 0..sound.len() {
        assert!(KeyStats::decode(&sound.as_bytes()[..length]).unwrap_err().offset().is_some());
    }
    let filter = |kind, json: &str| format!(r#"{{"fieldID":100,"bfType":{kind},"bf":{json}}}"#);
    for (file, cause) in [
        (sound.replace(r#""k":7"#, r#""k":4000000000"#), "outside 1 to 1024"),
        (sound.replace(r#""minPk":1"#, r#""minPk":3"#), "above the greatest"),
        (sound.replace(r#""minPk":1"#, r#""minPk":"a""#), "not INT64"),
        (format!("[{sound},{}]", sound.replace(":100,", ":101,")), "different keys"),
        (filter(4, r#"{"k":7,"b":[]}"#), "no blocks"),
        (filter(4, r#"{"k":7,"b":["AAAA"]}"#), "not 64 bytes"),
        (filter(3, r#"{"m":0,"k":3,"b":"AAAAAAAAAAA="}"#), "the 0 bits"),
        (filter(3, r#"{"m":65,"k":3,"b":"AAAAAAAAAEEQQAAAAAAEAA=="}"#), "the 65 bits"),
        (filter(9, "{}"), "unknown bfType 9"),
        (filter(2, &"[".repeat(100_000)), "not a stats log"),
        ("[]".into(), "no batches"),
    ] {
        let error = KeyStats::decode(file.as_bytes()).unwrap_err();
        assert!(error.to_string().contains(cause) && error.offset().is_some(), "{cause}: {error}");
    }
}
