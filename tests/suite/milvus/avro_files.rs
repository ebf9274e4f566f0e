//! Milvus 3.0's Avro files, made from the description of their format.

use apache_avro::types::Value;
use apache_avro::writer::datum::GenericDatumWriter;
use apache_avro::{Schema, Writer};
use serde_json::{Value as Json, json};

/// A record type from members spelt `name:type`, and then others of any type.
fn record(name: &str, simple: &str, others: &[(&str, Json)]) -> Json {
    let simple = simple.split_whitespace().map(|member| member.split_once(':').unwrap());
    let members = simple.map(|(name, kind)| (name, json!(kind))).chain(others.iter().cloned());
    let members: Vec<_> = members.map(|(name, kind)| json!({"name": name, "type": kind})).collect();
    json!({"type": "record", "name": name, "fields": members})
}

fn array(items: Json) -> Json {
    json!({"type": "array", "items": items})
}

fn map(values: Json) -> Json {
    json!({"type": "map", "values": values})
}

/// `given` as a value of this type, with zero or nothing for whatever it leaves out.
fn fill(kind: &Json, given: &Json) -> Value {
    match kind["type"].as_str().or(kind.as_str()).unwrap() {
        "record" => {
            let member = |member: &Json| {
                let name = member["name"].as_str().unwrap();
                (name.to_owned(), fill(&member["type"], &given[name]))
            };
            Value::Record(kind["fields"].as_array().unwrap().iter().map(member).collect())
        }
        "array" => {
            let items = given.as_array().into_iter().flatten();
            Value::Array(items.map(|item| fill(&kind["items"], item)).collect())
        }
        "map" => {
            let entries = given.as_object().into_iter().flatten();
            Value::Map(entries.map(|(key, it)| (key.clone(), fill(&kind["values"], it))).collect())
        }
        "long" => Value::Long(given.as_i64().unwrap_or(0)),
        "int" => Value::Int(given.as_i64().unwrap_or(0) as i32),
        "boolean" => Value::Boolean(true),
        "bytes" => Value::Bytes(vec![1, 2]),
        _ => Value::String(given.as_str().unwrap_or_default().into()),
    }
}

fn encode(kind: &Json, given: &Json, is_container: bool) -> Vec<u8> {
    let (schema, value) = (Schema::parse_str(&kind.to_string()).unwrap(), fill(kind, given));
    if !is_container {
        return GenericDatumWriter::builder(&schema)
            .build()
            .unwrap()
            .write_value_to_vec(value)
            .unwrap();
    }
    let mut writer = Writer::new(&schema, Vec::new()).unwrap();
    writer.append_value(value).unwrap();
    writer.into_inner().unwrap()
}

/// A Storage V3 manifest. Before revision 4, a file has `metadata` in place of `properties`.
pub fn manifest(revision: u32, given: &Json) -> Vec<u8> {
    let texts = || array(json!("string"));
    let last = if revision < 4 {
        ("metadata", json!("bytes"))
    } else {
        ("properties", map(json!("string")))
    };
    let file = record("ColumnGroupFile", "path:string start_index:long end_index:long", &[last]);
    let group = [("columns", texts()), ("files", array(file)), ("format", json!("string"))];
    let statistics =
        record("Statistics", "", &[("paths", texts()), ("metadata", map(json!("string")))]);
    let members = [
        ("column_groups", array(record("ColumnGroup", "", &group))),
        ("delta_logs", array(record("DeltaLog", "path:string type:int num_entries:long", &[]))),
        ("stats", map(statistics)),
        ("indexes", array(record("Index", "column_name:string path:string", &[]))),
    ];
    encode(&record("Manifest", "", &members), given, true)
}

/// A snapshot's record of a segment, which carries its schema from version 6 on.
pub fn segment_record(version: u32, given: &Json) -> Vec<u8> {
    let position = |name| {
        record(name, "channel_name:string msg_id:bytes msg_group:string timestamp:long", &[])
    };
    let logs = |name: &str| {
        let log = "entries_num:long timestamp_from:long timestamp_to:long log_path:string \
                   log_size:long log_id:long memory_size:long";
        let mut members = vec![("binlogs", array(record(&format!("{name}Log"), log, &[])))];
        if version >= 4 {
            members
                .splice(..0, [("child_fields", array(json!("long"))), ("format", json!("string"))]);
        }
        array(record(name, "field_id:long", &members))
    };
    let mut members = vec![
        ("start_position", position("Start")),
        ("dml_position", position("Dml")),
        ("storage_version", json!("long")),
        ("is_sorted", json!("boolean")),
    ];
    members.extend((version >= 3).then(|| ("commit_timestamp", json!("long"))));
    members.extend((version >= 5).then(|| ("manifest_has_index", json!("boolean"))));
    let lists = ["binlog_files", "deltalog_files", "statslog_files", "bm25_statslog_files"];
    members.extend(lists.map(|name| (name, logs(name))));
    let head =
        "segment_id:long partition_id:long segment_level:long channel_name:string num_of_rows:long";
    encode(&record("Segment", head, &members), given, version >= 6)
}
