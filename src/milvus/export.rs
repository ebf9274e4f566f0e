//! Writing the live rows as Milvus's backup import takes them.

use std::collections::BTreeMap;
use std::iter;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use arrow::array::RecordBatch;
use serde_json::{Value as Json, json};

use super::description::COLLECTION_FILE;
use super::target::NewFolders;
use crate::compaction::Policy;
use crate::error::{Error, ErrorKind, Result};
use crate::query::Snapshot;
use crate::schema::{FIRST_USER_FIELD, Field, Schema};
use crate::segment::{ChunkLimits, Columns, Output, RowWriter, SegmentInfo, Store};
use crate::storage::layout::{FIRST_LOG_ID, INSERT_LOGS, STATS_LOGS};
use crate::storage::{Location, Storage};
use crate::visibility::{Mask, Rows};

/// What an [`export`] wrote.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Exported {
    /// The rows.
    pub rows: u64,
    /// The segments that hold them.
    pub segments: u64,
    /// The size of the logs.
    pub bytes: u64,
    /// For each partition with rows, by name, the folder of segments to give Milvus's import.
    pub folders: BTreeMap<String, String>,
}

/// Writes the rows that a snapshot sees to an empty folder: insert and stats logs, and a
/// `collection.json`, which comes last and so marks the export as whole.
///
/// Rows keep their keys and timestamps. Fields are numbered as Milvus numbers those of a new
/// collection: from 100 in order, with `$meta` last. An export that fails removes what it wrote.
pub fn export(snapshot: &Snapshot, out: impl Into<Location>) -> Result<Exported> {
    let storage = out.into().into_storage()?;
    if !storage.list("")?.is_empty() {
        let message = "the folder is not empty; export to a new one";
        return Err(Error::new(ErrorKind::AlreadyExists, message).in_file(storage.describe("")));
    }
    let new_folders = NewFolders::of(&*storage);
    write(&snapshot.frozen(), &storage).inspect_err(|error| {
        // Then the files are those of another export into the same folder.
        if error.kind() == ErrorKind::AlreadyExists {
            return;
        }
        let logs = [INSERT_LOGS, STATS_LOGS].map(|folder| storage.list(folder).unwrap_or_default());
        let paths = logs.iter().flatten().map(|(path, _)| path.as_str());
        iter::once(COLLECTION_FILE).chain(paths).for_each(|path| _ = storage.remove(path));
        new_folders.remove_if_empty();
    })
}

fn write(snapshot: &Snapshot, storage: &Arc<dyn Storage>) -> Result<Exported> {
    let mut fields = snapshot.schema().fields().to_vec();
    fields.sort_by_key(Field::is_dynamic);
    let schema = renumbered(snapshot.schema(), &fields)?;
    let store = Store::new(storage.clone(), schema.key(), 0);
    let output = Output::new(store, &schema, ChunkLimits::DEFAULT, snapshot.moment().timestamp);
    // Segment folders, like logs, get ids of equal length, since Milvus orders them as text.
    let ids = AtomicI64::new(FIRST_LOG_ID);
    let next_id = || ids.fetch_add(1, Relaxed);

    let catalog = snapshot.view.catalog();
    let parts: Vec<_> = snapshot.view.parts().zip(snapshot.segments()).collect();
    let (mut segments, mut folders) = (Vec::new(), BTreeMap::new());
    for (name, &partition) in &catalog.partitions {
        // Milvus hashes the rows to its own shards.
        let mut writer = RowWriter::new(&output, catalog.address(partition, next_id()), 0)
            .splitting(Policy::default().max_segment_bytes, || Ok(Some(next_id())));
        for (part, view) in parts.iter().filter(|(part, _)| part.partition() == partition) {
            let (visible, mut start) = (view.visible(None)?, 0);
            for chunk in part.chunks() {
                let live = visible.slice(start, chunk.rows);
                start += chunk.rows;
                if live.count_set_bits() > 0 {
                    let columns = fields.iter().map(|field| chunk.column_once(field));
                    let rows =
                        RecordBatch::try_new(schema.to_arrow(), columns.collect::<Result<_>>()?)?;
                    let rows = Columns::of_rows(&schema, &rows, chunk.timestamps()?)?;
                    writer.append(rows.filter(Mask::Bits(live))?, &[])?;
                }
            }
        }
        let written = writer.finish()?;
        if !written.is_empty() {
            let folder = format!("{INSERT_LOGS}/{}/{partition}", catalog.collection_id);
            folders.insert(name.clone(), folder);
        }
        segments.extend(written);
    }
    output.finish(iter::empty())?;

    let mut description: Json = serde_json::from_str(&schema.to_json()).map_err(Error::invalid)?;
    description["collectionID"] = json!(catalog.collection_id);
    description["partitions"] = json!(catalog.partitions);
    description["segments"] = segments.iter().map(SegmentInfo::id).collect();
    storage.publish(COLLECTION_FILE, format!("{description:#}\n").into())?;
    storage.sync_folder("")?;
    Ok(Exported {
        rows: segments.iter().map(SegmentInfo::num_of_rows).sum(),
        segments: segments.len() as u64,
        bytes: segments.iter().map(SegmentInfo::stored_bytes).sum(),
        folders,
    })
}

fn renumbered(schema: &Schema, fields: &[Field]) -> Result<Schema> {
    let mut builder = schema.to_builder();
    builder.fields =
        fields.iter().zip(FIRST_USER_FIELD..).map(|(f, id)| f.clone().with_id(id)).collect();
    builder.build_stored()
}
