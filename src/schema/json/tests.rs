use std::time::Duration;

use crate::schema::{DataType as T, Field, Schema, Value};

#[test]
fn a_real_collection_reads() {
    let text = include_str!("../../../tests/data/milvus/2.3.5/all_types/collection.json");
    let schema = Schema::from_json(&format!("\u{feff}{text}")).unwrap();
    assert_eq!((schema.name(), schema.shards()), ("all_types", 2));
    assert_eq!(schema.dynamic_field().unwrap().id(), 113);
    let tags = Field::new("tags", T::Array(Box::new(T::VarChar))).with_id(111);
    assert_eq!(schema.field("tags"), Some(&tags.with_max_length(32).with_max_capacity(8)));
}

#[test]
fn what_is_written_reads_back_equal() {
    let schema = (Schema::builder().name("c").shards(3).auto_id())
        .field(Field::new("a", T::Double).with_default(2))
        .key(Field::new("id", T::Int64).with_id(200))
        .dynamic_field()
        .field(Field::new("b", T::Float).with_default(2.0).nullable())
        .field(Field::new("c", T::Json).with_default("{\"data\": 1}"))
        .field(Field::new("d", T::Timestamptz).with_default(Value::Timestamptz(i64::MAX)))
        .field(Field::new("e", T::Bool).with_default(false))
        .field(Field::new("f", T::Array(Box::new(T::Int8))).with_max_capacity(4))
        .field(Field::new("g", T::BFloat16Vector(3)))
        .field(Field::new("h", T::SparseFloatVector))
        .ttl_field("d")
        .retention(Duration::from_secs(5))
        .build()
        .unwrap();
    assert_eq!(Schema::from_json(&schema.to_json()).unwrap(), schema);
}

#[test]
fn pymilvus_and_backup_forms_agree() {
    let expected = (Schema::builder().name("c").shards(2).auto_id())
        .key(Field::new("id", T::Int64))
        .field(Field::new("v", T::FloatVector(4)))
        .field(Field::new("n", T::Int64).with_default(42))
        .dynamic_field()
        .ttl(Duration::from_secs(60))
        .build()
        .unwrap();
    let described = r#"{"collection_name": "c", "auto_id": true, "num_shards": 2,
        "enable_dynamic_field": true, "properties": {"collection.ttl.seconds": 60}, "fields": [
        {"field_id": 100, "name": "id", "type": 5, "params": {}, "is_primary": true},
        {"field_id": 101, "name": "v", "type": "FloatVector", "params": {"dim": 4}},
        {"field_id": 102, "name": "n", "type": "DataType.INT64", "default_value": {"long_data": "42"}}]}"#;
    let backup = r#"{"collection_name": "c", "shards_num": 2, "schema": {"enable_dynamic_field": true,
        "properties": [{"key": "collection.ttl.seconds", "value": "60"}], "fields": [
        {"name": "RowID", "data_type": 5},
        {"fieldID": 100, "name": "id", "data_type": 5, "is_primary_key": true, "autoID": true},
        {"fieldID": 101, "name": "v", "data_type": 101, "type_params": [{"key": "dim", "value": "4"}]},
        {"fieldID": 102, "name": "n", "data_type": 5, "default_value_base64": "GCo="},
        {"fieldID": 103, "name": "$meta", "data_type": 23, "is_dynamic": true}]}}"#;
    assert_eq!(Schema::from_json(described).unwrap(), expected);
    assert_eq!(Schema::from_json(backup).unwrap(), expected);
}

#[test]
fn errors_name_the_field() {
    for (members, cause) in [
        (r#""data_type": "INTEGER""#, "must be a type"),
        (r#""data_type": "FLOAT_VECTOR""#, "needs a \"dim\""),
        (r#""data_type": "FLOAT_VECTOR", "dim": -1"#, "\"dim\" must be"),
        (r#""data_type": 106"#, "ARRAY_OF_VECTOR is not supported"),
        (r#""data_type": "INT8", "nullable": "yes""#, "true or false"),
        (r#""data_type": "INT8", "default_value": 300"#, "does not fit"),
        (r#""data_type": "TIMESTAMPTZ", "default_value": 300"#, "does not fit"),
        (r#""nullable": true"#, "no \"data_type\""),
    ] {
        let text = format!(r#"{{"fields": [{{"name": "x", {members}}}]}}"#);
        let message = Schema::from_json(&text).unwrap_err().to_string();
        assert!(message.starts_with("field \"x\": ") && message.contains(cause), "{message}");
    }
}

#[test]
fn a_misspelt_member_is_refused_and_an_unknown_one_ignored() {
    let with = |member: &str| {
        let key = r#"{"name": "id", "data_type": "INT64", "is_primary_key": true}"#;
        let field = format!(r#"{{"name": "n", "data_type": "INT64", "{member}": true}}"#);
        Schema::from_json(&format!(r#"{{"fields": [{key}, {field}]}}"#))
    };
    for member in ["nulable", "Nullable", "defaultValue", "max_lenght"] {
        assert!(with(member).unwrap_err().to_string().contains("did you mean"), "{member}");
    }
    assert!(with("nullable").is_ok() && with("is_partition_key").is_ok());
}

fn field_of(members: serde_json::Value) -> Field {
    let mut field = serde_json::json!({"name": "x"});
    field.as_object_mut().unwrap().extend(members.as_object().unwrap().clone());
    let key = serde_json::json!({"name": "id", "type": 5, "is_primary": true});
    let schema = Schema::from_json(&serde_json::json!({"fields": [key, field]}).to_string());
    let schema = schema.unwrap();
    assert_eq!(Schema::from_json(&schema.to_json()).unwrap(), schema);
    schema.field("x").unwrap().clone()
}

#[test]
fn a_default_that_python_printed_reads_as_its_value() {
    let cases: [(&str, &str, Value); 10] = [
        ("VARCHAR", "string_data: \"none\"\n", "none".into()),
        ("VARCHAR", "string_data: \"\"\n", "".into()),
        ("VARCHAR", "string_data: \"a \\\"\\303\\251\\\" \\\\ \\n潮\"\n", "a \"é\" \\ \n潮".into()),
        ("VARCHAR", "string_data: none", "string_data: none".into()),
        ("BOOL", "bool_data: false\n", false.into()),
        ("INT8", "int_data: -3\n", (-3).into()),
        ("INT64", "long_data: 9007199254740993\n", 9_007_199_254_740_993_i64.into()),
        ("DOUBLE", "double_data: 1e+20\n", 1e20.into()),
        ("JSON", "bytes_data: \"{\\\"a\\\":1}\"\n", r#"{"a":1}"#.into()),
        ("TIMESTAMPTZ", "timestamptz_data: 5\n", Value::Timestamptz(5)),
    ];
    for (data_type, printed, expected) in cases {
        let field = field_of(serde_json::json!({"type": data_type, "default_value": printed}));
        assert_eq!(field.default_value(), Some(&expected), "{printed}");
    }
}

#[test]
fn a_default_in_protobuf_json_is_taken_as_it_is() {
    let printed = "string_data: \"x\"\n";
    let text = serde_json::json!({"type": "VARCHAR", "default_value": {"string_data": printed}});
    assert_eq!(field_of(text).default_value(), Some(&printed.into()));
    let document = serde_json::json!({"type": "JSON", "default_value": {"bytes_data": "e30="}});
    assert_eq!(field_of(document).default_value(), Some(&"{}".into()));
}

#[test]
fn properties_that_python_printed_are_read() {
    let schema = serde_json::json!({
        "fields": [{"name": "id", "type": 5, "is_primary": true}],
        "properties": "[key: \"a\"\n, key: \"collection.ttl.seconds\"\nvalue: \"60\"\n]",
    });
    let schema = Schema::from_json(&schema.to_string()).unwrap();
    assert!(schema.properties().eq([("a", ""), ("collection.ttl.seconds", "60")]));
}

#[test]
fn a_partition_key_is_kept_where_milvus_could_hash_it() {
    let is_kept = |data_type: &str, nullable: bool| {
        let members =
            serde_json::json!({"type": data_type, "nullable": nullable, "is_partition_key": true});
        field_of(members).is_partition_key()
    };
    assert!(is_kept("INT64", false) && is_kept("VARCHAR", false));
    assert!(!is_kept("INT64", true) && !is_kept("DOUBLE", false));
}
