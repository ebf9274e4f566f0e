//! The main job: real Milvus files in, expired and deleted rows compacted away, answers out.
//!
//! Run it with `cargo run --example main_job`.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use ebbstore::arrow::array::{AsArray, RecordBatch, TimestampMicrosecondArray};
use ebbstore::arrow::datatypes::Int64Type;
use ebbstore::arrow::util::display::array_value_to_string;
use ebbstore::milvus::Import;
use ebbstore::{Clock, Collection, DataType, Field, Filter, ManualClock, Options, Search};

const MILVUS_FILES: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/milvus/2.3.5/all_types");
const DAY: Duration = Duration::from_secs(86_400);

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

fn main() -> Result {
    let folder = tempfile::tempdir()?;
    println!(
        "{:<34}{:>6}{:>9}{:>9}{:>8}{:>9}",
        "", "live", "deleted", "expired", "stored", "bytes"
    );

    Import::new(MILVUS_FILES).run(&folder)?;
    // This clock moves only when told to. It starts at Milvus's last write.
    let clock = Arc::new(ManualClock::new(0));
    let collection = Options::default().clock(clock.clone()).open(&folder)?;
    clock.set(collection.flushed_timestamp().unix_micros());
    show_size("Imported from Milvus 2.3.5", &collection)?;

    let expires = Field::new("expires", DataType::Timestamptz).nullable();
    collection.alter(|schema| schema.field(expires).ttl_field("expires"))?;
    for partition in collection.partitions() {
        let rows = collection.snapshot()?.query().partitions([&partition]).collect()?;
        // A write of a key replaces its row.
        collection.write().partition(partition).insert(&with_expiry(&rows, clock.now_micros())?)?;
    }
    collection.flush()?;
    show_size("Written again to last 1 to 10 days", &collection)?;

    clock.advance(7 * DAY);
    show_size("A week later", &collection)?;

    collection.compaction().run()?;
    show_size("Compacted", &collection)?;

    let live = collection.snapshot()?.query().fields(["id", "i8", "expires"]);
    let filter = "flag == true and i8 > 100";
    show_rows(filter, &live.clone().filter(Filter::parse(filter)?).in_key_order().collect()?)?;
    for nearest in live.search(&Search::near([0.5; 8]).top(3))? {
        show_rows("The 3 nearest to [0.5, 0.5, …]", &nearest)?;
    }
    Ok(())
}

/// The same rows, each to expire in 1 to 10 days. `expires` is their last column.
fn with_expiry(rows: &RecordBatch, now: i64) -> Result<RecordBatch> {
    let expiry = |id: i64| now + (id.rem_euclid(10) + 1) * DAY.as_micros() as i64;
    let expires: TimestampMicrosecondArray = rows["id"].as_primitive::<Int64Type>().unary(expiry);
    let mut columns = rows.columns().to_vec();
    columns.pop();
    columns.push(Arc::new(expires.with_timezone("UTC")));
    Ok(RecordBatch::try_new(rows.schema(), columns)?)
}

fn show_size(step: &str, collection: &Collection) -> Result {
    let total = collection.status()?.total;
    let (live, deleted, expired) = (total.live.rows, total.deleted.rows, total.expired.rows);
    let stored = total.stored().rows;
    let bytes: u64 = collection.segments().iter().map(|segment| segment.stored_bytes()).sum();
    println!("{step:<34}{live:>6}{deleted:>9}{expired:>9}{stored:>8}{bytes:>9}");
    Ok(())
}

fn show_rows(title: &str, rows: &RecordBatch) -> Result {
    println!("\n{title}");
    let mut lines = vec![String::new(); rows.num_rows() + 1];
    for (field, column) in rows.schema().fields().iter().zip(rows.columns()) {
        let mut cells = vec![field.name().clone()];
        for row in 0..rows.num_rows() {
            cells.push(array_value_to_string(column, row)?);
        }
        let width = 2 + cells.iter().map(String::len).max().unwrap_or(0);
        lines.iter_mut().zip(cells).for_each(|(line, cell)| *line += &format!("{cell:>width$}"));
    }
    println!("{}", lines.join("\n"));
    Ok(())
}
