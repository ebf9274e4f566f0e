//! What is written loads back unchanged.

use std::sync::Arc;

use arrow::array::*;
use arrow::datatypes::{
    ArrowPrimitiveType, Float16Type, Float32Type, Float64Type, Int8Type, Int64Type, UInt16Type,
};
use half::{bf16, f16};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use serde_json::Value as Json;

use super::*;

const ROWS: usize = 5;

fn column<V: std::fmt::Debug + 'static, A: Array + 'static>(
    value: impl Strategy<Value = V> + 'static,
    build: fn(Vec<Option<V>>) -> A,
) -> BoxedStrategy<ArrayRef> {
    vec(proptest::option::weighted(0.8, value), ROWS)
        .prop_map(move |rows| Arc::new(build(rows)) as ArrayRef)
        .boxed()
}

fn lists<P: ArrowPrimitiveType>(rows: Vec<Option<Vec<P::Native>>>) -> ListArray {
    ListArray::from_iter_primitive::<P, _, _>(
        rows.into_iter().map(|row| row.map(|v| v.into_iter().map(Some))),
    )
}

fn vectors<P: ArrowPrimitiveType>(rows: Vec<Option<Vec<P::Native>>>) -> FixedSizeListArray {
    let rows = rows.into_iter().map(|row| row.map(|values| values.into_iter().map(Some)));
    FixedSizeListArray::from_iter_primitive::<P, _, _>(rows, 3)
}

fn string() -> impl Strategy<Value = String> {
    prop_oneof![
        "[a1,;\"'\\\\ \t\r\n\0\u{7f}\u{9b}\u{feff}é中😀={\\[]{0,6}",
        "null|NaN|NULL|1,5|sep=;"
    ]
}

/// Any bits but NaN's payload, which text does not keep.
fn double() -> impl Strategy<Value = f64> {
    let any_bits = any::<u64>().prop_map(f64::from_bits).prop_filter("NaN", |v| !v.is_nan());
    prop_oneof![
        any_bits,
        Just(f64::NAN),
        Just(f64::INFINITY),
        Just(f64::NEG_INFINITY),
        Just(-0.0),
        Just(1.234)
    ]
}

fn finite() -> impl Strategy<Value = f32> {
    any::<u32>().prop_map(f32::from_bits).prop_filter("finite", |v| v.is_finite())
}

fn document() -> impl Strategy<Value = String> {
    prop_oneof![
        r#"true|-0\.10|123456789012345678901234567890|"null"|""|\[null, \{\}\]"#,
        "[a\"\\\\\n,é]{0,4}"
            .prop_map(|text| serde_json::json!({ text.clone(): [text] }).to_string()),
    ]
}

fn columns() -> Vec<(T, BoxedStrategy<ArrayRef>)> {
    let array = |element| T::Array(Box::new(element));
    let halves = any::<u16>().prop_map(f16::from_bits).prop_filter("finite", |v| v.is_finite());
    let brains = any::<u16>().prop_filter("finite", |bits| bf16::from_bits(*bits).is_finite());
    vec![
        (T::Bool, column(any::<bool>(), BooleanArray::from)),
        (T::Int8, column(any::<i8>(), Int8Array::from)),
        (T::Int16, column(any::<i16>(), Int16Array::from)),
        (T::Int32, column(any::<i32>(), Int32Array::from)),
        (T::Int64, column(prop_oneof![any::<i64>(), Just(i64::MIN)], Int64Array::from)),
        (
            T::Float,
            column(prop_oneof![finite(), double().prop_map(|v| v as f32)], Float32Array::from),
        ),
        (T::Double, column(double(), Float64Array::from)),
        (T::VarChar, column(string(), StringArray::from)),
        (T::Text, column(string(), StringArray::from)),
        (T::Json, column(document(), StringArray::from)),
        (T::Geometry, column(vec(any::<u8>(), 0..4), BinaryArray::from_iter)),
        (
            T::Timestamptz,
            column(any::<i64>(), |rows| TimestampMicrosecondArray::from(rows).with_timezone("UTC")),
        ),
        (array(T::Int64), column(vec(any::<i64>(), 0..3), lists::<Int64Type>)),
        (array(T::Double), column(vec(double(), 0..3), lists::<Float64Type>)),
        (
            array(T::Bool),
            column(vec(any::<Option<()>>().prop_map(|v| Some(v.is_some())), 0..3), |rows| {
                let mut lists = ListBuilder::new(BooleanBuilder::new());
                lists.extend(rows);
                lists.finish()
            }),
        ),
        (
            array(T::VarChar),
            column(vec(string().prop_map(Some), 0..3), |rows| {
                let mut lists = ListBuilder::new(StringBuilder::new());
                lists.extend(rows);
                lists.finish()
            }),
        ),
        (T::FloatVector(3), column(vec(finite(), 3), vectors::<Float32Type>)),
        (T::Float16Vector(3), column(vec(halves, 3), vectors::<Float16Type>)),
        (T::BFloat16Vector(3), column(vec(brains, 3), vectors::<UInt16Type>)),
        (T::Int8Vector(3), column(vec(any::<i8>(), 3), vectors::<Int8Type>)),
        (
            T::BinaryVector(16),
            column(any::<[u8; 2]>(), |rows| {
                FixedSizeBinaryArray::try_from_sparse_iter_with_size(rows.into_iter(), 2).unwrap()
            }),
        ),
        (
            T::SparseFloatVector,
            column(btree_map(any::<u32>(), finite(), 0..3), |rows| {
                let mut maps = MapBuilder::new(None, UInt32Builder::new(), Float32Builder::new());
                for row in rows {
                    for (index, value) in row.iter().flatten() {
                        maps.keys().append_value(*index);
                        maps.values().append_value(*value);
                    }
                    maps.append(row.is_some()).unwrap();
                }
                maps.finish()
            }),
        ),
    ]
}

fn assert_loads_back(schema: &Schema, rows: &RecordBatch) {
    for format in [OutputFormat::JsonLines, OutputFormat::Csv, OutputFormat::Parquet] {
        let written = write(rows, format, schema.fields());
        let loaded = read(schema, "-", written, &ReadOptions::new()).unwrap();
        assert_eq!(loaded.num_rows(), rows.num_rows(), "{format:?}");
        for (loaded, given) in loaded.columns().iter().zip(rows.columns()) {
            assert_eq!(loaded, given, "{format:?}");
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn every_type_loads_back(
        keys in vec(string(), ROWS),
        values in columns().into_iter().map(|(_, values)| values).collect::<Vec<_>>(),
        skipped in 0..=ROWS,
    ) {
        let key = Schema::builder().key(Field::new("id", T::VarChar));
        let fields = columns().into_iter().enumerate().map(|(n, (t, _))| Field::new(format!("f{n}"), t).nullable());
        let schema = fields.fold(key.clone(), |schema, field| schema.field(field)).build().unwrap();
        let columns = [Arc::new(StringArray::from(keys)) as ArrayRef].into_iter().chain(values);
        let rows = RecordBatch::try_new(schema.to_arrow(), columns.collect()).unwrap();
        assert_loads_back(&schema, &rows.slice(skipped, ROWS - skipped));
        assert_loads_back(&key.build().unwrap(), &rows.project(&[0]).unwrap());
    }
}

#[test]
fn json_null_and_shadowed_dynamic_members_load_back() {
    let schema =
        Schema::builder().key(Field::new("id", T::Int64)).field(Field::new("doc", T::Json));
    let schema = schema.dynamic_field().build().unwrap();
    let columns: Vec<ArrayRef> = vec![
        Arc::new(Int64Array::from(vec![1])),
        Arc::new(StringArray::from(vec!["null"])),
        Arc::new(StringArray::from(vec![r#"{"id":2,"$meta":3,"Doc":4,"a":null}"#])),
    ];
    assert_loads_back(&schema, &RecordBatch::try_new(schema.to_arrow(), columns).unwrap());
}

#[test]
fn the_answers_of_a_real_server_are_written_as_they_were_read() {
    fn as_f32(json: &mut Json) {
        match json {
            Json::Array(items) => items.iter_mut().for_each(as_f32),
            Json::Number(n) if n.is_f64() => *json = (n.as_f64().unwrap() as f32).into(),
            _ => {}
        }
    }
    let parse = |text: &str| -> Vec<Json> {
        let rows = text.lines().map(|line| {
            let mut row: Json = serde_json::from_str(line).unwrap();
            for name in ["vec", "f32"] {
                row.get_mut(name).map(as_f32);
            }
            row
        });
        rows.collect()
    };
    for name in ["all_types", "varchar_key"] {
        let folder = format!("{}/tests/data/milvus/2.3.5/{name}", env!("CARGO_MANIFEST_DIR"));
        let file = |name| std::fs::read_to_string(format!("{folder}/{name}")).unwrap();
        let schema = Schema::from_json(&file("collection.json")).unwrap();
        let written = outcome(&schema, name, file("expected.jsonl"), &ReadOptions::new());
        assert_eq!(parse(&written), parse(&file("expected.jsonl")));
    }
}
