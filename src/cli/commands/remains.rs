//! Telling what stays on disk of rows that no read sees.

use std::path::Path;

use ebbstore::{Collection, Holder, Schema, SegmentView};
use serde_json::{Value as Json, json};

use crate::cli::terminal::{count, note, path, span};

pub fn after_delete(schema: &Schema, dir: &Path) {
    note(format!(
        "The rows stay on disk {}.\nTo remove them now, history included, run `ebbstore erase {}` \
         with the same filter or keys.",
        how_long(schema),
        path(dir)
    ));
}

/// Says nothing if no dead row is stored, or if they cannot be counted.
pub fn after_compaction(collection: &Collection, dir: &Path) {
    let Ok(snapshot) = collection.snapshot() else { return };
    let stored: u64 = snapshot.segments().iter().map(SegmentView::num_of_rows).sum();
    let dead = stored.saturating_sub(snapshot.count().unwrap_or(stored));
    if dead == 0 {
        return;
    }
    let (schema, dir) = (snapshot.schema(), path(dir));
    let past_retention =
        if schema.retention().is_zero() { "" } else { " that are past the retention" };
    note(format!(
        "Still on disk: {}, {}.\n`ebbstore compact {dir} --force` drops those{past_retention}, and \
         `ebbstore erase {dir}` any that a filter matches.",
        count(dead, "deleted, replaced or expired row"),
        how_long(schema),
    ));
}

fn how_long(schema: &Schema) -> String {
    let retention = schema.retention();
    match schema.purge_within() {
        Some(deadline) => format!(
            "until a compaction at most {} after they died",
            span(retention.saturating_add(deadline))
        ),
        None if retention.is_zero() => {
            "until enough of their segment is dead, with no deadline".into()
        }
        None => format!(
            "for the retention of {}, and then until enough of their segment is dead",
            span(retention)
        ),
    }
}

pub fn holders_json(holders: &[Holder]) -> Json {
    holders
        .iter()
        .map(|holder| json!({"kind": holder.kind.name(), "location": holder.location}))
        .collect()
}
