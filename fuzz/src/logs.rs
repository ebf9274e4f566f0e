//! Starting inputs for the targets that read single files.

use std::path::Path;

use ebbstore::arrow::array::{ArrayRef, BooleanArray};
use ebbstore::arrow::compute::nullif;
use ebbstore::binlog::BinlogWriter;
use ebbstore::storage::{LocalStorage, Storage};
use ebbstore::{DataType, Field};

use crate::every_type;

/// Numbers that lead the writer to each of its encodings.
fn shapes() -> [Vec<u8>; 4] {
    let scattered = (0..40_u8).map(|n| n.wrapping_mul(167)).collect();
    [vec![1, 2, 5], (0..200).map(|n| n % 3).collect(), (0..200).collect(), scattered]
}

/// A field of every type, nullable and not.
pub fn fields() -> Vec<Field> {
    every_type::schema().build().unwrap().fields().to_vec()
}

/// Insert logs of every field and shape, each with its field's position in [`fields`].
pub fn insert_logs(writer: &BinlogWriter, events: usize) -> Vec<(u8, Vec<u8>)> {
    let mut logs = Vec::new();
    for (position, field) in (0..).zip(fields()) {
        for numbers in shapes() {
            let mut column = every_type::column(field.data_type(), &numbers);
            if field.is_nullable() {
                let hidden: BooleanArray = numbers.iter().map(|n| Some(n % 2 == 0)).collect();
                column = nullif(&column, &hidden).unwrap();
            }
            logs.push((position, writer.insert_log(&field, &vec![column; events]).unwrap()));
        }
    }
    logs
}

/// Keys of both types, in every shape.
pub fn keys() -> Vec<ArrayRef> {
    let of_type = |of| shapes().map(|numbers| every_type::column(&of, &numbers));
    [DataType::Int64, DataType::VarChar].into_iter().flat_map(of_type).collect()
}

/// The small files among those that Milvus wrote for the tests, whose path has `part` in it.
pub fn written_by_milvus(part: &str) -> Vec<Vec<u8>> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/data/milvus");
    let storage = LocalStorage::new(root);
    let mut files = storage.list("").unwrap();
    files.retain(|(path, size)| path.contains(part) && *size < 16_384);
    files.iter().map(|(path, _)| storage.read(path).unwrap().to_vec()).collect()
}
