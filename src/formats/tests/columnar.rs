//! Parquet and Arrow IPC, whole and damaged.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BinaryArray, Decimal128Array, DictionaryArray, FixedSizeBinaryArray, Int32Array,
    Int64Array,
};
use arrow::datatypes::Int8Type;
use arrow::ipc::CompressionType;
use arrow::ipc::writer::{FileWriter, IpcWriteOptions, StreamWriter};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

use super::*;

fn sample() -> RecordBatch {
    let names = DictionaryArray::<Int8Type>::from_iter([Some("a"), None]);
    let ids: ArrayRef = Arc::new(Int32Array::from(vec![1, 2]));
    RecordBatch::try_from_iter([("Name", Arc::new(names) as ArrayRef), ("id", ids)]).unwrap()
}

fn parquet(batch: &RecordBatch, codec: Compression) -> Vec<u8> {
    let properties = WriterProperties::builder().set_compression(codec).build();
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties)).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

fn arrow(batch: &RecordBatch, codec: Option<CompressionType>) -> [Vec<u8>; 2] {
    let options = IpcWriteOptions::default().try_with_compression(codec).unwrap();
    let mut file =
        FileWriter::try_new_with_options(Vec::new(), &batch.schema(), options.clone()).unwrap();
    let mut stream =
        StreamWriter::try_new_with_options(Vec::new(), &batch.schema(), options).unwrap();
    file.write(batch).unwrap();
    stream.write(batch).unwrap();
    [file.into_inner().unwrap(), stream.into_inner().unwrap()]
}

#[test]
fn every_codec_reads_from_a_path_and_from_a_stream() {
    let codecs = [
        Compression::UNCOMPRESSED,
        Compression::SNAPPY,
        Compression::GZIP(Default::default()),
        Compression::BROTLI(Default::default()),
        Compression::LZ4,
        Compression::LZ4_RAW,
        Compression::ZSTD(Default::default()),
    ];
    let ipc_codecs = [None, Some(CompressionType::LZ4_FRAME), Some(CompressionType::ZSTD)];
    let files = codecs.map(|codec| parquet(&sample(), codec)).into_iter();
    let (schema, options) = (schema(), ReadOptions::new());
    let expected = read(&schema, "-", "id,name\n1,a\n2,", &options).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("misnamed.csv");
    for bytes in files.chain(ipc_codecs.into_iter().flat_map(|codec| arrow(&sample(), codec))) {
        assert_eq!(read(&schema, "-", &bytes, &options).unwrap(), expected);
        std::fs::write(&path, bytes).unwrap();
        let mut rows = Input::open(&path, &options).unwrap().rows(&schema).unwrap();
        assert_eq!(rows.next().unwrap().unwrap(), expected);
    }
}

#[test]
fn large_batches_are_split_and_rows_counted_through_the_file() {
    let ids = Int64Array::from_iter((0..140_000).map(|id| (id != 139_999).then_some(id)));
    let batch = RecordBatch::try_from_iter([("id", Arc::new(ids) as ArrayRef)]).unwrap();
    for bytes in arrow(&batch, None).into_iter().chain([parquet(&batch, Compression::UNCOMPRESSED)])
    {
        let mut rows = input("f", bytes, &ReadOptions::new()).unwrap().rows(&schema()).unwrap();
        assert_eq!(rows.next().unwrap().unwrap().num_rows(), 131_072);
        let message = rows.next().unwrap().unwrap_err().to_string();
        assert!(message.starts_with("f: field \"id\", row 140000: "), "{message}");
    }
}

#[test]
fn damage_is_an_error_that_names_the_file_and_never_a_panic() {
    let [file, stream] = arrow(&sample(), Some(CompressionType::LZ4_FRAME));
    let schema = schema();
    for (name, bytes) in [
        ("f.parquet", parquet(&sample(), Compression::SNAPPY)),
        ("f.arrow", file),
        ("f.arrows", stream),
    ] {
        let attempt = |bytes: &[u8]| read(&schema, name, bytes, &ReadOptions::new());
        for at in 0..bytes.len() {
            let mut altered = bytes.clone();
            altered[at] ^= 0x7f;
            if let Err(error) = attempt(&altered) {
                assert_eq!(error.file(), Some(name));
            }
        }
        for length in [0, 7, 30, bytes.len() - 9] {
            assert_eq!(attempt(&bytes[..length]).unwrap_err().kind(), crate::ErrorKind::Corrupt);
        }
    }
}

fn file_of(column: ArrayRef) -> Vec<u8> {
    let ids: ArrayRef = Arc::new(Int64Array::from(vec![1]));
    let batch = RecordBatch::try_from_iter([("id", ids), ("x", column)]).unwrap();
    parquet(&batch, Compression::UNCOMPRESSED)
}

/// A collection with the type that release 0.1.0 inferred must still take the file.
#[test]
fn types_that_were_once_inferred_still_take_their_columns() {
    let wide = Decimal128Array::from(vec![1_234_567_890_123_456_789]);
    let wide = file_of(Arc::new(wide.with_precision_and_scale(20, 0).unwrap()));
    let uuid = FixedSizeBinaryArray::try_from_iter([[7; 16]].iter()).unwrap();
    let (uuid, bytes) = (file_of(Arc::new(uuid)), BinaryArray::from_vec(vec![b"\xff\0"]));
    let plain = ReadOptions::new();
    for (file, data_type, expected) in [
        (&wide, T::Double, "1.2345678901234568e18"),
        (&uuid, T::BinaryVector(128), "[7,7,7,7,7,7,7,7,7,7,7,7,7,7,7,7]"),
        (&file_of(Arc::new(bytes)), T::Geometry, "\"ff00\""),
    ] {
        let schema = with_fields(&[("x", data_type)]).build().unwrap();
        assert_eq!(outcome(&schema, "-", file, &plain), format!("{{\"id\":1,\"x\":{expected}}}\n"));
    }
    let doubles = with_fields(&[("x", T::Double)]).build().unwrap();
    assert!(notes(&doubles, wide, &plain).contains("1234567890123456789 are rounded"));
}

#[test]
fn only_bytes_that_are_a_geometry_are_inferred_to_be_one() {
    let point = [&[1, 1, 0, 0, 0][..], &[0; 16]].concat();
    for (bytes, expected) in
        [(&point[..], "GEOMETRY"), (&point[..20], "ARRAY<INT16>"), ("Zoë".as_bytes(), "VARCHAR")]
    {
        let file = file_of(Arc::new(BinaryArray::from_vec(vec![bytes])));
        let schema = input("-", file, &ReadOptions::new()).unwrap().infer_schema("id", None);
        assert_eq!(schema.unwrap().fields[1].data_type.to_string(), expected);
    }
}
