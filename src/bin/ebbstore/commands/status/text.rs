//! The status for people.

use std::time::Duration;

use ebbstore::segment::{Level, SegmentInfo};
use ebbstore::{Collection, Due, Schema, SegmentStatus, Status, Usage};

use super::fates;
use crate::commands::schema::settings;
use crate::terminal::{Table, count, number, rows_and_deletes, size, span, time};

const BAR_WIDTH: u64 = 30;

pub fn describe(status: &Status, collection: &Collection) -> String {
    let schema = collection.schema();
    let expires = schema.ttl_field().is_some() || schema.ttl().is_some();
    let sections = [
        Some(totals(status)),
        (!status.segments.is_empty()).then(|| segments(status, collection)),
        (expires && status.total.live.rows > 0).then(|| coming_expiry(status)),
        Some(rules_and_files(status, &schema)),
    ];
    sections.iter().flatten().map(Table::to_string).collect::<Vec<_>>().join("\n\n")
}

fn totals(status: &Status) -> Table {
    let mut table = Table::new("<>><");
    table.row(["", "rows", "size"]);
    for (fate, usage) in fates(&status.total) {
        let remark = match fate {
            "deleted" | "expired" if usage.rows > 0 => "a compaction would drop these",
            "retained" if usage.rows > 0 => "dead, but kept for the retention",
            _ => "",
        };
        table.row([fate, &number(usage.rows), &size(usage.bytes), remark]);
    }
    table
}

/// Columns that would say the same of every segment are left out.
fn segments(status: &Status, collection: &Collection) -> Table {
    let has_partitions = collection.partitions().len() > 1;
    let has_shards = collection.schema().shards() > 1;
    let shown_fates = |counts| {
        let shown = fates(counts).into_iter().zip(fates(&status.total));
        shown.filter(|((fate, _), (_, all))| *fate != "stored" && (*fate == "live" || all.rows > 0))
    };
    let mut header = vec!["segment", "kind"];
    header.extend(has_partitions.then_some("partition"));
    header.extend(has_shards.then_some("shard"));
    let words = header.len();
    header.extend(shown_fates(&status.total).map(|((fate, _), _)| fate));
    let numbers = header.len() - words;
    header.extend(["size", "compaction"]);

    let mut table = Table::new(format!(">{}{}><", "<".repeat(words - 1), ">".repeat(numbers)));
    table.row(header);
    for segment in &status.segments {
        let info = segment.info.as_ref();
        let mut row = vec![info.map_or("-".to_owned(), |info| info.id().to_string()), kind(info)];
        row.extend(has_partitions.then(|| segment.partition.as_deref().unwrap_or("all").into()));
        row.extend(has_shards.then(|| info.map_or("all".into(), |info| info.shard().to_string())));
        row.extend(shown_fates(&segment.counts).map(|((_, usage), _)| rows_and_size(usage)));
        row.push(size(info.map_or(segment.counts.stored().bytes, SegmentInfo::stored_bytes)));
        row.push(outlook(segment, status.now_micros));
        table.row(row);
    }
    table
}

fn kind(info: Option<&SegmentInfo>) -> String {
    match info {
        None => "growing".to_owned(),
        Some(info) if info.level() == Level::L0 => count(info.num_of_deletes(), "L0 delete"),
        Some(info) if info.is_sorted() => "sorted".to_owned(),
        Some(_) => "unsorted".to_owned(),
    }
}

fn rows_and_size(Usage { rows, bytes, .. }: Usage) -> String {
    if rows == 0 { "-".to_owned() } else { format!("{} ({})", number(rows), size(bytes)) }
}

/// Why a segment is or is not due, and when it will be.
fn outlook(segment: &SegmentStatus, now: i64) -> String {
    let counts = &segment.counts;
    match segment.due {
        Some(Due { reason, at_micros: None, .. }) => format!("due now: {reason}"),
        Some(Due { reason, at_micros: Some(at), .. }) => {
            format!("due in {} ({}): {reason}", roughly(at.abs_diff(now)), to_the_second(at))
        }
        None if segment.info.is_none() => "not before a flush".to_owned(),
        None => match counts.deleted.rows + counts.expired.rows {
            0 if counts.retained.rows > 0 => "not due: its dead rows are retained".to_owned(),
            0 => "not due: no dead rows".to_owned(),
            dead => format!("not due: only {} dead", percent(dead, counts.stored().rows)),
        },
    }
}

fn coming_expiry(status: &Status) -> Table {
    let live = status.total.live.rows;
    let mut table = Table::new("<<>>");
    table.row(["Live rows that expire"]);
    for expiring in &status.expiring {
        let filled = expiring.rows.saturating_mul(BAR_WIDTH).div_ceil(live);
        let bar = (0..BAR_WIDTH).map(|cell| if cell < filled { '█' } else { '·' }).collect();
        let within = format!("  within {}", span(expiring.within));
        table.row([within, bar, number(expiring.rows), percent(expiring.rows, live)]);
    }
    table
}

fn rules_and_files(status: &Status, schema: &Schema) -> Table {
    let mut table = settings(schema);
    let history = match status.oldest_readable {
        oldest if oldest.raw() == 0 => "all of it can be read".to_owned(),
        oldest => format!("can be read from {oldest}"),
    };
    table.row(["History", &history]);
    let growing = status.segments.iter().filter(|segment| segment.info.is_none());
    let rows = growing.map(|segment| segment.counts.stored().rows).sum();
    if rows > 0 || status.unflushed_deletes > 0 {
        let writes = rows_and_deletes(rows, status.unflushed_deletes);
        table.row(["Unflushed", &format!("{writes}, in {} of log", size(status.log_bytes))]);
    }
    if status.unreferenced_bytes > 0 {
        let bytes = size(status.unreferenced_bytes);
        table.row([
            "Unused files",
            &format!("{bytes}, which `compact` frees once nothing holds them"),
        ]);
    }
    if status.pinned_versions > 0 {
        let versions = count(status.pinned_versions, "older version");
        table.row([
            "Open snapshots",
            &format!("hold the files of {versions}, even past a purge deadline"),
        ]);
    }
    table.row(["Now", &to_the_second(status.now_micros)]);
    table
}

/// Never rounds some to none, or nearly all to all.
fn percent(part: u64, whole: u64) -> String {
    match part.saturating_mul(100).checked_div(whole).unwrap_or(0) {
        0 if part > 0 => "<1%".to_owned(),
        percent => format!("{percent}%"),
    }
}

/// In the two largest units.
fn roughly(micros: u64) -> String {
    let seconds = micros.div_ceil(1_000_000);
    let step = match seconds {
        ..3600 => 1,
        3600..86_400 => 60,
        86_400..864_000 => 3600,
        _ => 86_400,
    };
    span(Duration::from_secs((seconds + step / 2) / step * step))
}

fn to_the_second(micros: i64) -> String {
    time(micros.saturating_sub(micros.rem_euclid(1_000_000)))
}
