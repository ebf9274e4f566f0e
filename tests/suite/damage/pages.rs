//! Every byte of the logs that have pages flipped, and each cut at every length, under the reads
//! that check a page at a time.

use std::ops::Range;
use std::sync::Arc;

use ebbstore::arrow::array::{
    ArrayRef, FixedSizeListArray, Float64Array, Int64Array, RecordBatch, StringArray,
};
use ebbstore::arrow::datatypes::Float32Type;
use ebbstore::repair::{Repair, verify};
use ebbstore::storage::{Bytes, Lock, LockMode, Storage};
use ebbstore::{DataType, ErrorKind, Field, Filter, Location, Result, Schema};

use super::files_of;
use super::memory::Memory;
use super::sample::{keys, options};

const ROWS: i64 = 8400;
/// A row of each page of the keys, and so of every other column.
const SPREAD: [i64; 9] = [0, 1050, 2100, 3150, 4200, 5250, 6300, 7350, ROWS - 1];

/// Files in memory, lent either as maps or by ranges.
#[derive(Debug)]
struct Lender {
    files: Memory,
    maps: bool,
}

impl Storage for Lender {
    fn describe(&self, path: &str) -> String {
        path.into()
    }

    fn read(&self, path: &str) -> Result<Bytes> {
        self.files.read(path)
    }

    fn read_ranges(&self, path: &str, ranges: &[Range<u64>]) -> Result<Option<Vec<Bytes>>> {
        let file = self.read(path)?;
        let within = |offset: u64| file.len().min(offset as usize);
        Ok(Some(ranges.iter().map(|r| file.slice(within(r.start)..within(r.end))).collect()))
    }

    fn map(&self, path: &str) -> Result<Option<Bytes>> {
        self.maps.then(|| self.read(path)).transpose()
    }

    fn write(&self, path: &str, parts: &[Bytes]) -> Result<()> {
        self.files.write(path, parts)
    }

    fn publish(&self, path: &str, content: Bytes) -> Result<()> {
        self.files.publish(path, content)
    }

    fn sync_file(&self, _: &str) -> Result<()> {
        Ok(())
    }

    fn sync_folder(&self, _: &str) -> Result<()> {
        Ok(())
    }

    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        self.files.list(folder)
    }

    fn remove(&self, path: &str) -> Result<()> {
        self.files.remove(path)
    }

    fn lock(&self, path: &str, mode: LockMode) -> Result<Option<Lock>> {
        self.files.lock(path, mode)
    }
}

/// One chunk, with a column of each kind of page: keys, a dictionary, zstd, NULLs and raw blocks.
fn stored() -> Memory {
    let schema = Schema::builder()
        .key(Field::new("id", DataType::Int64))
        .field(Field::new("label", DataType::VarChar))
        .field(Field::new("text", DataType::VarChar).nullable())
        .field(Field::new("score", DataType::Double).nullable())
        .field(Field::new("vector", DataType::FloatVector(1)));
    let labels = (0..ROWS).map(|id| ["ebb", "flow"][id as usize / 100 % 2]);
    let texts = (0..ROWS).map(|id| (id % 50 == 0).then(|| format!("row {id} {}", "~".repeat(99))));
    let vectors = (0..ROWS).map(|id| Some([Some(id as f32)]));
    let vectors = FixedSizeListArray::from_iter_primitive::<Float32Type, _, _>(vectors, 1);
    let columns: [(_, ArrayRef); 5] = [
        ("id", Arc::new(Int64Array::from_iter_values(0..ROWS))),
        ("label", Arc::new(StringArray::from_iter_values(labels))),
        ("text", Arc::new(StringArray::from_iter(texts))),
        ("score", Arc::new(Float64Array::from_iter((0..ROWS).map(|id| (id < 9).then_some(0.5))))),
        ("vector", Arc::new(vectors)),
    ];
    let memory = Memory::default();
    let collection = options().create(memory.location(), &schema.build().unwrap()).unwrap();
    collection.insert(&RecordBatch::try_from_iter(columns).unwrap()).unwrap();
    collection.flush().unwrap();
    memory
}

/// The answers of reads of a field that between them use every page, and last, of a scan.
fn answers(files: &Memory, maps: bool, field: &str) -> Vec<Result<RecordBatch>> {
    let location = Location::storage(Arc::new(Lender { files: files.clone(), maps }));
    let snapshot = options().cache_bytes(0).open_read_only(location).unwrap().snapshot().unwrap();
    let query = snapshot.query().fields([field]);
    let mut answers = Vec::from_iter(SPREAD.map(|id| query.get(id).map(Option::unwrap)));
    answers.push(query.get_many(&keys(&[4200, 4150])));
    answers.push(snapshot.segments()[0].take(&[50, 0], &[field]));
    answers.push(query.clone().filter(Filter::parse("id > 4090 and id < 4101").unwrap()).collect());
    answers.push(query.collect());
    answers
}

/// Tries the offsets that `is_tried` picks, given each with its file's size. Returns how many cases
/// there were, and in how many a get failed.
fn damage_everything(is_tried: impl Fn(usize, usize) -> bool) -> (usize, usize) {
    let (sound, mut cases, mut failed_gets) = (stored(), 0, 0);
    for (field, id) in ["id", "label", "text", "score", "vector"].into_iter().zip(100..) {
        let path = format!("insert_log/1/1/1/{id}/100000");
        let content = sound.read(&path).unwrap();
        assert!(content.windows(18).any(|bytes| bytes == b"ebbstore.directory"), "{field}");
        let right: Vec<_> = answers(&sound, true, field).into_iter().map(Result::unwrap).collect();
        let offsets = (0..content.len()).filter(|&offset| is_tried(offset, content.len()));
        for (offset, kind) in offsets.flat_map(|offset| (0..4).map(move |kind| (offset, kind))) {
            let (is_cut, maps, memory) = (kind & 1 == 1, kind & 2 == 2, sound.copy());
            memory.edit(&path, |file| match is_cut {
                true => file.truncate(offset),
                false => file[offset] ^= 1 << (offset % 8),
            });
            let case = format!("{field} at {offset}, cut: {is_cut}, mapped: {maps}");
            let answers = answers(&memory, maps, field);
            for (answer, right) in answers.iter().zip(&right) {
                match answer {
                    Ok(answer) => assert_eq!(answer, right, "{case}"),
                    Err(error) => assert_eq!(
                        (error.kind(), error.file()),
                        (ErrorKind::Corrupt, Some(&*path)),
                        "{case}: {error}"
                    ),
                }
            }
            assert!(answers[right.len() - 1].is_err(), "{case}");
            cases += 1;
            failed_gets += usize::from(answers[..SPREAD.len()].iter().any(Result::is_err));
        }
    }
    (cases, failed_gets)
}

#[test]
fn damage_to_pages_at_sampled_offsets_is_named_or_unread() {
    let (cases, failed_gets) =
        damage_everything(|offset, size| offset % (size / 20) == 4 || offset == size - 1);
    assert!(cases > 400 && failed_gets > cases / 2, "{failed_gets} of {cases}");
}

#[test]
#[ignore = "takes minutes"]
fn damage_to_pages_at_every_offset_is_named_or_unread() {
    let (cases, failed_gets) = damage_everything(|_, _| true);
    assert!(failed_gets > cases * 9 / 10, "{failed_gets} of {cases}");
    println!("{cases} cases, of which {failed_gets} failed a get");
}

#[test]
fn a_damaged_page_leaves_the_others_readable_and_verify_names_its_file() {
    let (memory, path) = (stored(), "insert_log/1/1/1/104/100000");
    super::flip(&memory, path);
    for maps in [true, false] {
        let gets = answers(&memory, maps, "vector");
        assert_eq!([0, 4].map(|at| gets[at].is_ok()), [true, false]);
    }
    assert_eq!(files_of(&verify(memory.location()).unwrap().problems), [path]);
}

#[test]
fn a_lost_description_and_implied_logs_are_made_again_with_the_directories() {
    let sound = stored();
    for lost in ["meta_log/", "insert_log/1/1/1/0/", "insert_log/1/1/1/1/", "stats_log/"] {
        let memory = sound.copy();
        memory.remove_all(lost);
        let repair = Repair::plan(memory.location()).unwrap();
        assert!(repair.is_needed() && repair.losses().is_empty(), "{lost}");
        repair.apply().unwrap();
        let paths = sound.paths(lost);
        assert_eq!(memory.read(&paths[0]).unwrap(), sound.read(&paths[0]).unwrap(), "{lost}");
    }
}
