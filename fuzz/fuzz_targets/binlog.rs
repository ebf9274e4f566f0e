//! Any bytes as a binlog, read without a schema as `ebbstore dump` reads them.
#![no_main]

use ebbstore::Result;
use ebbstore::binlog::{Binlog, BinlogWriter, Bytes, HeaderLayout};
use ebbstore::fuzzing::rewrap_insert_log;
use ebbstore_fuzz::{GIB, logs, run, seal, start};

libfuzzer_sys::fuzz_target!(init: start("binlog", GIB, seeds), |input: &[u8]| run(|| read(input)));

fn seeds() -> Vec<Vec<u8>> {
    let writer = BinlogWriter::new(1, 2, 3);
    let older = writer.clone().with_header_layout(HeaderLayout::WithServerId);
    let ours = [logs::insert_logs(&writer, 1), logs::insert_logs(&older, 2)].concat();
    ours.into_iter().map(|(_, log)| log).chain(logs::written_by_milvus("_log/")).collect()
}

fn read(input: &[u8]) -> Result<()> {
    _ = Binlog::parse(input.to_vec());
    let file = Bytes::from(seal::binlog(input));
    let binlog = Binlog::salvage(file.clone())?;
    let descriptor = binlog.descriptor();
    _ = (descriptor.type_name(), descriptor.is_nullable(), descriptor.original_size());
    binlog.events().iter().for_each(|event| _ = event.payload_info());
    _ = binlog.read_deletes();

    let field = binlog.infer_field()?;
    if let (Some(_), Some(first)) = (binlog.damage(), binlog.events().first()) {
        first.read_column(&field)?.to_data().validate_full().unwrap();
    }
    let column = binlog.read_column(&field)?;
    column.to_data().validate_full().unwrap();
    assert_eq!(*column.data_type(), field.data_type().to_arrow());
    let moved = Binlog::parse(rewrap_insert_log(&file)?).unwrap();
    assert_eq!(&moved.read_column(&field).unwrap(), &column);
    Ok(())
}
