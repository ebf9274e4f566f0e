//! Any bytes as etcd's database, with Milvus's keys in it.
#![no_main]

#[path = "../../tests/suite/milvus/etcd_file.rs"]
mod etcd_file;

use ebbstore::fuzzing::read_etcd;
use ebbstore::{Result, Schema};
use ebbstore_fuzz::{MIB, run, start};
use etcd_file::{collection, proto};

libfuzzer_sys::fuzz_target!(init: start("etcd", 128 * MIB, seeds), |input: &[u8]| {
    run(|| read(input))
});

const OF_MILVUS: &[u8] =
    include_bytes!("../../tests/data/milvus/installation-2.3.5/etcd/member/snap/db");

fn seeds() -> Vec<Vec<u8>> {
    let mut made_up = collection();
    let segment = proto().number(5, 1).number(6, 4);
    made_up.put("datacoord-meta/s/1/2/3", segment.clone().bytes(32, r#"{"ver":1}"#));
    made_up.put("datacoord-meta/s/1/2/4", segment.number(15, 3));
    made_up.put("datacoord-meta/binlog/1/2/4/100", proto().bytes(2, proto().number(6, 5)));
    made_up.put("snapshots/root-coord/partitions/1/6_ts7", proto().bytes(2, "gone"));
    let seeds = vec![OF_MILVUS.to_vec(), made_up.database()];
    seeds.iter().for_each(|seed| read(seed).unwrap());
    seeds
}

fn read(input: &[u8]) -> Result<()> {
    for json in read_etcd(&input.to_vec().into())? {
        let schema = Schema::from_json(&json)?;
        assert_eq!(Schema::from_json(&schema.to_json()).unwrap(), schema);
    }
    Ok(())
}
