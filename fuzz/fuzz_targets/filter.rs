//! Any text as a filter: parsed, printed, bound and evaluated.
#![no_main]

use std::sync::LazyLock;

use ebbstore::arrow::array::{AsArray, RecordBatch};
use ebbstore::arrow::datatypes::Int64Type;
use ebbstore::fuzzing::evaluate;
use ebbstore::{Filter, Snapshot};
use ebbstore_fuzz::memory::Memory;
use ebbstore_fuzz::sample::options;
use ebbstore_fuzz::{MIB, every_type, run, start};

/// Rows in several segments and in memory, so that bounds and key ranges come into play.
static TABLE: LazyLock<(Snapshot, RecordBatch)> = LazyLock::new(|| {
    let schema = every_type::schema().dynamic_field().build().unwrap();
    let collection = options().create(Memory::default().location(), &schema).unwrap();
    let batches: [&[_]; 4] =
        [&[(-1, 0)], &[(1, 1), (2, 2), (3, 5)], &[(4, 7), (9, 255)], &[(5, 4), (i64::MAX, 11)]];
    for rows in batches {
        collection.flush().unwrap();
        collection.insert(&every_type::rows(rows)).unwrap();
    }
    let snapshot = collection.snapshot().unwrap();
    let rows = snapshot.query().in_key_order().collect().unwrap();
    (snapshot, rows)
});

libfuzzer_sys::fuzz_target!(init: start("filter", 64 * MIB, seeds), |input: &[u8]| {
    run(|| check(input))
});

fn seeds() -> Vec<Vec<u8>> {
    let filters = [
        "id == 1 or id in [2, 9] or 4 <= id < 0x10",
        "not (int8 + 128 > 2 * id) and int16 % 3 != -1 && (int32 & 017) == 0b0",
        "int64 - 1 >= 9223372036854775800 || double ** 2 < 1e1 or float / .5 == 2.5",
        "(id << 2 | 1) ^ ~maybe_int32 >> 1 != 0 and maybe_int8 not in [-127]",
        r#"varchar like "é_%" and maybe_varchar >= 'a\n\u00e9' or text != "\x41""#,
        r#"json["n"][0] > 1 and exists maybe_json["n"] and json["m"] is null"#,
        r#"json_contains(json["n"], 5) or json_contains_any(json["n"], [1, "a", 2.5, [1]])"#,
        "array_contains_all(int8_array, [-123]) or array_length(maybe_float_array) == 2",
        r#"varchar_array[0] == "é1" or bool_array == [true] or array_contains(double_array, 0.25)"#,
        "time > ISO '2026-01-02T00:00:00Z' and maybe_time + INTERVAL 'P1M2DT3H' < '2026-03-01'",
        r#"bool and !maybe_bool or maybe_float_vector is not null or `colour` == $meta["a"]"#,
        "id > {low} and id in {list} or true and NOT false",
    ];
    filters.map(Vec::from).into()
}

fn check(input: &[u8]) -> Option<()> {
    let mut filter = Filter::parse(str::from_utf8(input).ok()?).ok()?;
    filter = filter.clone().with_value("low", 2).unwrap_or(filter);
    filter = filter.clone().with_list("list", [3, 4]).unwrap_or(filter);
    let (snapshot, rows) = &*TABLE;
    let matches = evaluate(&filter, snapshot.schema(), rows).ok()?;

    let printed = filter.to_string();
    let again = Filter::parse(&printed).unwrap();
    assert_eq!(again.to_string(), printed);
    assert_eq!(evaluate(&again, snapshot.schema(), rows).unwrap(), matches, "{printed}");

    let ids = |rows: &RecordBatch| rows["id"].as_primitive::<Int64Type>().values().to_vec();
    let expected: Vec<i64> = matches.set_indices().map(|row| ids(rows)[row]).collect();
    let query = snapshot.query().filter(filter).fields(["id"]);
    assert_eq!(query.count().unwrap(), expected.len() as u64, "{printed}");
    assert_eq!(ids(&query.in_key_order().collect().unwrap()), expected, "{printed}");
    Some(())
}
