//! A snapshot's record of one segment.

use serde_json::{Value as Json, json};

use crate::error::Result;
use crate::milvus::avro::{self, Members};
use crate::milvus::description::{ListedLog, ListedSegment, LogKind, SegmentState};

const LEVEL_ZERO: i64 = 1;

/// The segment's id, and what is listed of it. Before format version 6, a record has no schema of
/// its own.
pub(crate) fn parse(file: &[u8], format_version: i64) -> Result<(i64, ListedSegment)> {
    let value = match avro::has_magic(file) {
        true => avro::read_container(file)?,
        false => avro::read_bare(file, &bare_schema(format_version))?,
    };
    let record = Members(&value);
    let mut logs = Vec::new();
    for (member, is_delta) in [("binlog_files", false), ("deltalog_files", true)] {
        for field in record.list(member)? {
            let kind = match is_delta {
                true => LogKind::Delta,
                false => LogKind::Insert(Some(field.number("field_id")?)),
            };
            for log in field.list("binlogs")? {
                // An entry without a path only sums up what a Storage V3 manifest lists.
                let path = log.text("log_path")?;
                let listed =
                    ListedLog::new(kind, path, log.number("log_id")?, log.number("entries_num")?);
                logs.extend(listed.filter(|_| !path.is_empty()));
            }
        }
    }
    let has_rows = record.number::<i64>("segment_level")? != LEVEL_ZERO;
    let commit_timestamp =
        record.has("commit_timestamp").then(|| record.number("commit_timestamp"));
    let segment = ListedSegment {
        state: SegmentState::Flushed,
        partition: Some(record.number("partition_id")?),
        rows: has_rows.then(|| record.number("num_of_rows")).transpose()?,
        logs,
        commit_timestamp: commit_timestamp.transpose()?.unwrap_or(0),
        ..ListedSegment::default()
    };
    Ok((record.number("segment_id")?, segment))
}

/// The start of the record, up to the last member that is needed.
fn bare_schema(version: i64) -> Json {
    // Each member comes with the version that brought it.
    let record = |name: &str, members: &[(i64, &str, Json)]| {
        let members = members.iter().filter(|(since, ..)| *since <= version.max(0));
        let members = members.map(|(_, name, kind)| json!({"name": name, "type": kind}));
        json!({"type": "record", "name": name, "fields": members.collect::<Vec<_>>()})
    };
    let array = |items: Json| json!({"type": "array", "items": items});
    let (long, text, flag) = (|| json!("long"), || json!("string"), || json!("boolean"));
    let position = [
        (0, "channel_name", text()),
        (0, "msg_id", json!("bytes")),
        (0, "msg_group", text()),
        (0, "timestamp", long()),
    ];
    let log = [
        (0, "entries_num", long()),
        (0, "timestamp_from", long()),
        (0, "timestamp_to", long()),
        (0, "log_path", text()),
        (0, "log_size", long()),
        (0, "log_id", long()),
        (0, "memory_size", long()),
    ];
    let field_logs = [
        (0, "field_id", long()),
        (4, "child_fields", array(long())),
        (4, "format", text()),
        (0, "binlogs", array(record("Log", &log))),
    ];
    let segment = [
        (0, "segment_id", long()),
        (0, "partition_id", long()),
        (0, "segment_level", long()),
        (0, "channel_name", text()),
        (0, "num_of_rows", long()),
        (0, "start_position", record("Position", &position)),
        (0, "dml_position", json!("Position")),
        (0, "storage_version", long()),
        (0, "is_sorted", flag()),
        (3, "commit_timestamp", long()),
        (5, "manifest_has_index", flag()),
        (0, "binlog_files", array(record("FieldLogs", &field_logs))),
        (0, "deltalog_files", array(json!("FieldLogs"))),
    ];
    record("Segment", &segment)
}
