//! Any bytes as MinIO's `xl.meta`, and then as each part that it names.
#![no_main]

#[path = "../../tests/suite/milvus/minio_files.rs"]
mod minio_files;

use ebbstore::Result;
use ebbstore::fuzzing::read_minio_object;
use ebbstore_fuzz::{MIB, run, start};
use minio_files::{Object, map, seal};

libfuzzer_sys::fuzz_target!(init: start("minio_object", 128 * MIB, seeds), |input: &[u8]| {
    run(|| read(input))
});

/// The first two bytes say where `xl.meta` ends.
fn seeds() -> Vec<Vec<u8>> {
    let content = [7; 80];
    let system = ("MetaSys", map(vec![("x-minio-internal-inline-data", vec![1_u8].into())]));
    let objects = [
        Object { overrides: vec![system], ..Object::inline(&content) },
        Object { newer: vec![(1, 2)], ..Object::inline(&content) },
        Object::in_parts(vec![&content, &content], 32),
    ];
    let join = |object: Object<'_>| {
        let files = object.files();
        let (meta, part) = (&files[0].1, files.get(1).map_or(&[][..], |part| &part.1));
        [&(meta.len() as u16).to_le_bytes()[..], meta, part].concat()
    };
    let seeds: Vec<_> = objects.into_iter().map(join).collect();
    seeds.iter().for_each(|seed| read(seed).unwrap());
    seeds
}

fn read(input: &[u8]) -> Result<()> {
    let Some((length, rest)) = input.split_first_chunk() else { return Ok(()) };
    let (meta, part) = rest.split_at(rest.len().min(u16::from_le_bytes(*length).into()));
    if let Some((size, content)) = read_minio_object(&seal(meta).into(), part)? {
        assert_eq!(content.len() as u64, size);
    }
    Ok(())
}
