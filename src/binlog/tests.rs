use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, StringArray, make_array};
use arrow::array::{ArrayData, FixedSizeListArray, ListArray};
use arrow::buffer::{Buffer, MutableBuffer, ScalarBuffer};
use arrow::datatypes::{DataType as Arrow, Int64Type};

use super::*;
use crate::schema::{DataType, Field};
use crate::time::Timestamp;

const ORIGIN: LogOrigin = LogOrigin {
    collection: 1,
    partition: 2,
    segment: 3,
    written_at: Timestamp::from_raw(9),
    first: Timestamp::from_raw(4),
    last: Timestamp::from_raw(5),
};

struct Mapped(MutableBuffer);

impl AsRef<[u8]> for Mapped {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// The file at an aligned address, as in a memory map.
fn mapped(encoded: &Encoded) -> Bytes {
    let mut buffer = MutableBuffer::new(encoded.size());
    encoded.parts.iter().for_each(|part| buffer.extend_from_slice(part));
    assert_eq!(encoded.crc32, crc32fast::hash(&buffer));
    Bytes::from_owner(Mapped(buffer))
}

fn noise(data_type: &Arrow, rows: usize) -> ArrayRef {
    if let Arrow::FixedSizeList(item, size) = data_type {
        let elements = noise(item.data_type(), rows * *size as usize);
        return Arc::new(FixedSizeListArray::new(item.clone(), *size, elements, None));
    }
    let mut random = fastrand::Rng::with_seed(1);
    let bytes = Buffer::from_iter((0..rows).map(|_| random.u64(..)));
    make_array(ArrayData::builder(data_type.clone()).len(rows).add_buffer(bytes).build().unwrap())
}

fn values_address(column: &ArrayRef) -> *const u8 {
    match column.as_fixed_size_list_opt() {
        Some(vectors) => values_address(vectors.values()),
        None => column.to_data().buffers()[0].as_ptr(),
    }
}

fn is_borrowed(column: &ArrayRef, file: &Bytes) -> bool {
    file.as_ptr_range().contains(&values_address(column))
}

fn field(data_type: DataType) -> Field {
    Field::new("f", data_type).with_id(101)
}

#[test]
fn raw_columns_are_aligned_and_never_copied() {
    let moved = LogOrigin { segment: 30, ..ORIGIN };
    for field in [
        field(DataType::FloatVector(3)),
        field(DataType::Float16Vector(5)),
        field(DataType::BinaryVector(24)),
        field(DataType::Int8Vector(3)),
        field(DataType::Double),
        field(DataType::Timestamptz).nullable(),
    ] {
        for rows in [1, 10, 1000] {
            let column = noise(&field.data_type().to_arrow(), rows + 1).slice(1, rows);
            let encoded = encode_insert(&ORIGIN, &field, &column).unwrap();
            let is_shared =
                encoded.parts.iter().any(|part| part.as_ptr() == values_address(&column));
            assert!(is_shared || rows < 1000, "{field:?}");

            let rewrapped = rewrap_insert(&mapped(&encoded), &moved).unwrap();
            assert_eq!(
                rewrapped.to_vec(),
                encode_insert(&moved, &field, &column).unwrap().to_vec()
            );
            for encoded in [encoded, rewrapped] {
                let file = mapped(&encoded);
                let read = decode_insert(&file, &field, rows).unwrap();
                assert_eq!(&read, &column);
                assert!(encoded.borrowable && is_borrowed(&read, &file), "{field:?}");
                assert_eq!(values_address(&read).addr() % 64, 0);
            }
        }
    }
}

#[test]
fn decoded_columns_do_not_hold_their_file() {
    let sparse = Int64Array::from(vec![Some(i64::MAX), None]);
    let cases: [(Field, ArrayRef); 5] = [
        (Field::row_id(), Arc::new(Int64Array::from_iter_values(0..1000))),
        (field(DataType::Int64).nullable(), Arc::new(sparse)),
        (field(DataType::Int16), noise(&Arrow::Int16, 2)),
        (field(DataType::VarChar), Arc::new(StringArray::from(vec!["a"]))),
        (
            field(DataType::FloatVector(2)).nullable(),
            noise(&DataType::FloatVector(2).to_arrow(), 9),
        ),
    ];
    for (field, column) in cases {
        let encoded = encode_insert(&ORIGIN, &field, &column).unwrap();
        let file = mapped(&encoded);
        let rewrapped = rewrap_insert(&file, &ORIGIN).unwrap();
        assert_eq!(rewrapped.to_vec(), file);
        let read = decode_insert(&file, &field, column.len()).unwrap();
        assert!(
            !encoded.borrowable && !rewrapped.borrowable && !is_borrowed(&read, &file),
            "{field:?}"
        );
    }
}

#[test]
fn a_misaligned_file_is_copied() {
    let (field, column) = (field(DataType::Double), noise(&Arrow::Float64, 100));
    let shifted = [vec![0], encode_insert(&ORIGIN, &field, &column).unwrap().to_vec()].concat();
    assert_eq!(&decode_insert(&Bytes::from(shifted).slice(1..), &field, 100).unwrap(), &column);
}

#[test]
fn the_row_count_must_match() {
    let file =
        mapped(&encode_insert(&ORIGIN, &Field::timestamp(), &noise(&Arrow::Int64, 5)).unwrap());
    for rows in [4, 6] {
        let error = decode_insert(&file, &Field::timestamp(), rows).unwrap_err();
        assert!(error.to_string().contains(&format!("holds 5 rows, not {rows}")), "{error}");
    }
}

#[test]
fn a_file_past_the_limits_of_readers_is_not_written() {
    let encoded = encode_insert(&ORIGIN, &Field::timestamp(), &noise(&Arrow::Int64, 5)).unwrap();
    assert!(encoded.require_readable(1 << 25, 250 << 20).is_ok());
    assert!(encoded.require_readable((1 << 25) + 1, 0).is_err());
    assert!(encoded.require_readable(1, (256 << 20) + 1).is_err());
}

#[test]
fn a_writer_counts_what_a_reader_spends() {
    let lists = [Some(vec![Some(1); 50]), None, Some(vec![])];
    let lists = ListArray::from_iter_primitive::<Int64Type, _, _>(lists);
    let vectors = DataType::FloatVector(2);
    let cases: [(DataType, ArrayRef); 3] = [
        (DataType::Array(DataType::Int64.into()), Arc::new(lists)),
        (DataType::VarChar, Arc::new(StringArray::from(vec!["again"; 100]))),
        (vectors.clone(), noise(&vectors.to_arrow(), 9)),
    ];
    for (data_type, column) in cases {
        let field = field(data_type).nullable();
        let binlog =
            Binlog::parse(encode_insert(&ORIGIN, &field, &column).unwrap().to_vec()).unwrap();
        let counted = binlog.descriptor().original_size().unwrap() as usize;
        let fits = |left: usize| {
            let mut budget = Budget::for_file(0);
            budget.spend((256 << 20) - left, 1).unwrap();
            insert::read_event(&binlog.events()[0], &field, None, &mut budget).is_ok()
        };
        assert!(fits(counted) && !fits(counted - 1), "{field:?}");
    }
}

#[test]
fn deletes_and_stats_come_back() {
    let keys: ArrayRef = Arc::new(StringArray::from(vec!["a", "b", "c"]).slice(1, 2));
    let times = ScalarBuffer::from(vec![0, 1, u64::MAX]).slice(1, 2);
    let (read_keys, read_times) =
        decode_delta(&mapped(&encode_delta(&ORIGIN, &keys, &times).unwrap())).unwrap();
    assert_eq!((&read_keys, read_times), (&keys, times));
    let stats = KeyStats::build(100, &keys).unwrap();
    assert_eq!(KeyStats::decode(&mapped(&stats.encode())).unwrap(), stats);
}

#[test]
#[ignore = "needs EBBSTORE_PUBLIC_FILES"]
fn public_files_of_storage_v2_are_read() {
    let root = std::path::PathBuf::from(std::env::var_os("EBBSTORE_PUBLIC_FILES").unwrap());
    let mut pending = vec![root.join("storage-v2-2.6.15/insert_log")];
    let mut rows = std::collections::BTreeMap::new();
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
            continue;
        }
        let bytes = Bytes::from(std::fs::read(path).unwrap());
        let file = ParquetFile::open(&bytes, 0).unwrap();
        assert_eq!(file.metadata("storage_version"), Some("1.0.0"));
        for (position, info) in file.columns().iter().enumerate() {
            let budget = &mut Budget::for_file(bytes.len());
            let stored = file.read(position, budget).unwrap();
            let data_type = match (info.field_id.unwrap(), info.is_text) {
                (0 | 1, false) => DataType::Int64,
                (101, false) => DataType::FloatVector(1024),
                (105, false) => DataType::Array(array_element_type(&stored).unwrap().into()),
                _ => DataType::VarChar,
            };
            let column = to_natural(stored, &field(data_type.clone()), budget).unwrap();
            *rows.entry(format!("{} {data_type}", info.name)).or_insert(0) += column.len();
        }
    }
    assert!(rows.values().all(|rows| *rows == 6), "{rows:?}");
    let columns = "RowID INT64, Timestamp INT64, content VARCHAR, date VARCHAR, id VARCHAR, \
                   mood VARCHAR, tags ARRAY<VARCHAR>, vector FLOAT_VECTOR(1024)";
    assert_eq!(Vec::from_iter(rows.into_keys()).join(", "), columns);
}
