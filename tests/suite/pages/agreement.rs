//! Each way of reading by pages gives what reading whole columns gives.

use std::sync::Arc;

use ebbstore::arrow::array::{
    ArrayRef, AsArray, FixedSizeListArray, Int64Array, RecordBatch, StringArray, UInt64Array,
};
use ebbstore::arrow::compute::take_record_batch;
use ebbstore::arrow::datatypes::Float32Type;
use ebbstore::repair::verify;
use ebbstore::storage::{LocalStorage, Storage};
use ebbstore::{DataType, Field, Filter, Location, Options, Schema, Search, Snapshot, Timestamp};

use super::{scatter, text};
use crate::damage::memory::Memory;
use crate::format_v1::every_type;
use crate::support::{DAY, Fixture, HOUR, START, batch, ids_of, keys, span, with_ttl_field};

/// Makes cold snapshots: from maps, from ranges, and from a storage that reads only whole files.
fn cold_readers(store: &Fixture) -> [impl Fn() -> Snapshot; 3] {
    let disk = LocalStorage::new(store.folder.path());
    let files = disk.list("").unwrap().into_iter();
    let copy =
        Memory::holding(files.map(|(path, _)| (path.clone(), disk.read(&path).unwrap())).collect());
    let unmapped = Location::storage(Arc::new(disk.without_mapping()));
    [store.folder.path().into(), unmapped, copy.location()].map(|location: Location| {
        move || store.options.open_read_only(location.clone()).unwrap().snapshot().unwrap()
    })
}

fn rows_at(all: &RecordBatch, offsets: &[u64]) -> RecordBatch {
    take_record_batch(all, &UInt64Array::from(offsets.to_vec())).unwrap()
}

#[test]
fn every_type_reads_the_same_by_pages() {
    const ROWS: u64 = 17_000;
    let store = Fixture::new(every_type::schema());
    // Even numbers make NULLs, so the stretch of them makes pages without a value.
    let number = |row| if (4000..9000).contains(&row) { 2 } else { scatter(row) as u8 };
    store.seal(&every_type::rows(&Vec::from_iter((0..ROWS as i64).map(|row| (row, number(row))))));
    assert!(verify(store.folder.path()).unwrap().is_sound());
    let all = store.follower().snapshot().unwrap().query().collect().unwrap();
    let names: Vec<_> = all.schema_ref().fields().iter().map(|f| f.name().as_str()).collect();

    for cold in cold_readers(&store) {
        let snapshot = cold();
        for row in [0, 2047, 2048, 4095, 4096, 8191, 8192, ROWS - 1] {
            assert_eq!(snapshot.get(row as i64).unwrap().unwrap(), rows_at(&all, &[row]), "{row}");
        }
        let few = [ROWS - 1, 3, ROWS - 2, 3, 2];
        let wanted = keys(few.map(|row| row as i64).into_iter().chain([-1]));
        assert_eq!(cold().get_many(&wanted).unwrap(), rows_at(&all, &few));
        assert_eq!(cold().segments()[0].take(&few, &names).unwrap(), rows_at(&all, &few));

        let range = Filter::parse("id >= 4090 and id < 4100").unwrap();
        assert_eq!(cold().query().filter(range).collect().unwrap(), all.slice(4090, 10));
        assert_eq!(cold().query().offset(8190).limit(5).collect().unwrap(), all.slice(8190, 5));
    }
}

#[test]
fn text_keys_are_found_at_the_edges_of_pages_and_between_them() {
    let schema = Schema::builder().key(Field::new("id", DataType::VarChar));
    let store = Fixture::new(schema);
    // Each key is the start of the next two, and the pages end within characters that they share.
    let key = |n: usize| format!("{}潮{:04}{}", "k".repeat(100), n / 3, ["", "汐", "汐潮"][n % 3]);
    let ids: ArrayRef = Arc::new(StringArray::from_iter_values((0..3000).map(key)));
    store.seal(&RecordBatch::try_from_iter([("id", ids)]).unwrap());
    assert!(verify(store.folder.path()).unwrap().is_sound());

    for cold in cold_readers(&store) {
        let snapshot = cold();
        for n in 0..3000 {
            let row = snapshot.get(key(n)).unwrap().unwrap();
            assert_eq!(row["id"].as_string::<i32>().value(0), key(n));
            assert_eq!(snapshot.get(key(n) + " ").unwrap(), None);
        }
        for n in (0..3000).step_by(7) {
            let count = |filter| snapshot.query().filter(filter).count().unwrap();
            assert_eq!(count(Filter::field("id").lt(key(n))), n as u64);
            assert_eq!(count(Filter::field("id").gt(key(n))), 2999 - n as u64);
        }
    }
}

#[test]
fn the_history_of_one_key_may_fill_several_pages() {
    let schema = Schema::builder().key(Field::new("id", DataType::VarChar));
    let schema = schema.field(Field::new("round", DataType::Int64)).retention(span(DAY));
    let store = Fixture::new(schema);
    let key = |name: &str| name.repeat(1000);
    let write = |round| {
        let ids: ArrayRef = Arc::new(StringArray::from_iter_values(["a", "b", "c"].map(key)));
        let rounds: ArrayRef = Arc::new(Int64Array::from(vec![round; 3]));
        store
            .insert(&RecordBatch::try_from_iter([("id", ids), ("round", rounds)]).unwrap())
            .unwrap()
    };
    let times: Vec<_> = (0..60).map(write).collect();
    store.flush().unwrap();
    for cold in cold_readers(&store) {
        for (round, &time) in times.iter().enumerate() {
            let row = cold().as_of(time).unwrap().get(key("b")).unwrap().unwrap();
            assert_eq!(*row["round"], Int64Array::from(vec![round as i64]));
        }
    }
}

/// Gets look up their own key among the deletes, where a scan resolves them all.
#[test]
fn gets_agree_with_scans_through_writes_deletes_flushes_and_expiry() {
    const KEYS: i64 = 12_000;
    for sorts in [true, false] {
        let schema = with_ttl_field().retention(span(DAY));
        let store = Fixture::with_options(schema, Options::default().sort_on_flush(sorts));
        store.create_partition("other").unwrap();
        let mut random = fastrand::Rng::with_seed(3);
        let write = |ids: &[i64], version: u32| {
            let texts: Vec<_> = ids.iter().map(|&id| text(id, version)).collect();
            let expiry = |id: i64| (id % 5 == 0).then_some(START + (id % 16) * HOUR);
            let rows = batch(ids.iter().zip(&texts).map(|(&id, text)| (id, &**text, expiry(id))));
            let partition = if version % 3 == 2 { "other" } else { "_default" };
            store.write().partition(partition).insert(&rows).unwrap().timestamp()
        };
        let halves = [0..KEYS / 2, KEYS / 2..KEYS].map(|half| Vec::from_iter(half.map(scatter)));
        let mut times: Vec<Timestamp> = halves.iter().map(|ids| write(ids, 0)).collect();
        store.flush().unwrap();
        for version in 1..14 {
            let mut some = || Vec::from_iter((0..40).map(|_| scatter(random.i64(0..300))));
            store.advance(HOUR / 2);
            times.push(write(&some(), version));
            times.push(store.delete(&keys(some())).unwrap());
            if version % 5 == 0 {
                store.flush().unwrap();
            }
        }
        let mut wanted = Vec::from_iter((0..300).chain(KEYS - 5..KEYS + 5).map(scatter));
        wanted.sort_unstable();
        let filter = Filter::parse(&format!("id in {wanted:?}")).unwrap();
        let (scanned, reader) = (store.snapshot().unwrap(), store.follower().snapshot().unwrap());
        for &time in times.iter().step_by(3) {
            let query = scanned.as_of(time).unwrap().query().filter(filter.clone());
            let expected = query.in_key_order().collect().unwrap();
            for snapshot in [&reader, &scanned].map(|snapshot| snapshot.as_of(time).unwrap()) {
                assert_eq!(snapshot.get_many(&keys(wanted.clone())).unwrap(), expected);
                let found = wanted.iter().filter_map(|&id| snapshot.get(id).unwrap());
                assert!(found.eq((0..expected.num_rows()).map(|row| expected.slice(row, 1))));
            }
        }
    }
}

#[test]
fn a_search_among_few_rows_names_the_right_ones() {
    let schema = Schema::builder().key(Field::new("id", DataType::Int64));
    let store = Fixture::new(schema.field(Field::new("vector", DataType::FloatVector(64))));
    let vectors = (0..4000).map(|id| Some([Some(id as f32); 64]));
    let vectors = FixedSizeListArray::from_iter_primitive::<Float32Type, _, _>(vectors, 64);
    let columns: [(_, ArrayRef); 2] =
        [("id", Arc::new(keys(0..4000))), ("vector", Arc::new(vectors))];
    store.seal(&RecordBatch::try_from_iter(columns).unwrap());
    for cold in cold_readers(&store) {
        let query = cold().query().filter(Filter::parse("id % 500 == 7").unwrap());
        let nearest = query.search(&Search::near(vec![1757.0; 64]).top(3)).unwrap();
        assert_eq!(ids_of(&nearest[0]), [1507, 2007, 1007]);
    }
}
