//! Any bytes as the meta files of a Milvus backup, schemas included. A zero byte parts the files.
#![no_main]

use ebbstore::fuzzing::read_backup_meta;
use ebbstore::{Result, Schema};
use ebbstore_fuzz::{MIB, logs, run, sample, start};

libfuzzer_sys::fuzz_target!(init: start("backup_meta", 16 * MIB, seeds), |input: &[u8]| {
    run(|| read(input))
});

const IN_A_BACKUP: &str = r#"{"schema":{"name":"c","enable_dynamic_field":true,"fields":[
    {"fieldID":100,"name":"id","is_primary_key":true,"data_type":5,"autoID":true},
    {"fieldID":101,"name":"v","data_type":101,"type_params":[{"key":"dim","value":"4"}]},
    {"fieldID":102,"name":"a","data_type":22,"element_type":21,"nullable":true,
     "type_params":[{"key":"max_length","value":"8"},{"key":"max_capacity","value":"2"}]},
    {"fieldID":103,"name":"n","data_type":4,"default_value":{"Data":{"IntData":3}}}]},
    "properties":[{"key":"collection.ttl.seconds","value":"60"}],"shards_num":2}"#;

fn seeds() -> Vec<Vec<u8>> {
    let segment = r#"{"collection_id":1,"segment_id":3,"deltalogs":[{"binlogs":[{"log_id":"5"}]}],
        "binlogs":[{"fieldID":100,"binlogs":[{"log_path":"files/insert_log/1/2/3/100/4"}]}]}"#;
    let partition = r#""collection_id":1,"partition_id":2,"partition_name":"p""#;
    let mut schemas = vec![IN_A_BACKUP.to_owned(), sample::schema().build().unwrap().to_json()];
    let of_milvus = logs::written_by_milvus("collection.json");
    schemas.extend(of_milvus.into_iter().map(|json| String::from_utf8(json).unwrap()));
    let backups = |schema: String| {
        let members = schema.trim().strip_prefix('{').unwrap();
        let collection =
            |more: &str| format!(r#"{{"collection_id":1,"db_name":"d",{more}{members}"#);
        let whole = collection(&format!(
            r#""partition_backups":[{{{partition},"segment_backups":[{segment}]}}],"#
        ));
        let parts = [collection(""), format!("{{{partition}}}"), segment.to_owned()];
        let parts = parts.map(|part| format!(r#"{{"infos":[{part}]}}"#)).join("\0");
        [format!(r#"{{"collection_backups":[{whole}]}}"#), format!("{{}}\0{parts}")]
    };
    let seeds: Vec<_> = schemas.into_iter().flat_map(backups).map(String::into_bytes).collect();
    seeds.iter().for_each(|seed| read(seed).unwrap());
    seeds
}

fn read(input: &[u8]) -> Result<()> {
    let files: Vec<_> = input.split(|&byte| byte == 0).collect();
    for json in read_backup_meta(&files)? {
        let schema = Schema::from_json(&json)?;
        assert_eq!(Schema::from_json(&schema.to_json()).unwrap(), schema);
    }
    Ok(())
}
