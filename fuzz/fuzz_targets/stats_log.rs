//! Any bytes as a stats log.
#![no_main]

use ebbstore::Result;
use ebbstore::binlog::KeyStats;
use ebbstore_fuzz::{MIB, logs, run, start};

libfuzzer_sys::fuzz_target!(init: start("stats_log", 16 * MIB, seeds), |input: &[u8]| {
    run(|| read(input))
});

fn seeds() -> Vec<Vec<u8>> {
    let ours = logs::keys().into_iter().map(|keys| KeyStats::build(100, &keys).unwrap().to_json());
    let ours = ours.flat_map(|json| [format!("[{json},{json}]"), json]).map(String::into_bytes);
    // Milvus's own filters are too large to start from.
    let basic =
        r#"{"fieldID":100,"max":9,"min":1,"bf":{"m":64,"k":3,"b":"AAAAAAAAAEAAAAAAAAAA_w=="}}"#;
    let always_true = r#"{"fieldID":100,"bfType":2,"bf":{},"pkType":21,"maxPk":"b","minPk":"a"}"#;
    ours.chain([basic.into(), always_true.into()]).collect()
}

fn read(input: &[u8]) -> Result<()> {
    let stats = KeyStats::decode(input)?;
    assert!(stats.key_range().is_none_or(|(low, high)| low <= high));
    let again = KeyStats::decode(stats.to_json().as_bytes()).unwrap();
    assert_eq!(again, stats);
    for key in input.as_chunks().0.iter().copied().map(i64::from_le_bytes).take(4) {
        assert_eq!(again.may_contain(key), stats.may_contain(key));
    }
    Ok(())
}
