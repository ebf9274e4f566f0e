//! One line on each collection in a folder, for a person to choose from.

use serde_json::Value as Json;

use super::infer::Survey;
use super::inventory::Inventory;
use super::rows::count_rows;
use super::source::SourceCollection;
use crate::error::Error;

pub(crate) const DROPPED: &str = "dropped";

#[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only `dump` shows it all"))]
pub(crate) struct CollectionOverview {
    pub id: i64,
    /// Both are empty where nothing tells them.
    pub database: String,
    pub name: String,
    pub state: &'static str,
    /// Those stored in the segments that an import would read, deleted ones included.
    pub rows: Option<u64>,
    pub fields: Option<usize>,
    /// Of those segments' logs.
    pub bytes: u64,
    /// As a schema file.
    pub schema: Option<Json>,
    /// What would stop an import before it read a row.
    pub fault: Option<Error>,
}

/// In order of name.
pub(crate) fn of(inventory: &Inventory<'_>) -> Vec<CollectionOverview> {
    let mut all: Vec<_> = inventory.ids().into_iter().map(|id| describe(inventory, id)).collect();
    all.sort_by_cached_key(|one| (one.name.is_empty(), one.database.clone(), one.name.clone()));
    all
}

fn describe(inventory: &Inventory<'_>, id: i64) -> CollectionOverview {
    let (storage, known) = (&*inventory.folder.storage, inventory.description(id));
    let schema = known.map(|known| known.schema.clone()).filter(|schema| !schema.is_null());
    let selected = SourceCollection::select(inventory, id, known.cloned(), &mut Vec::new());
    let rows = selected.as_ref().map_err(Error::clone).and_then(|source| {
        let mut counts = source.segments.iter().map(|segment| count_rows(storage, segment));
        counts.try_fold(0_u64, |sum, rows| Ok(sum.saturating_add(rows?)))
    });
    let source = selected.ok();
    let listed_fields = known.and_then(|known| known.setting("fields").as_array()).map(|fields| {
        fields
            .iter()
            .filter(|field| !matches!(field["name"].as_str(), Some("RowID" | "Timestamp")))
            .count()
    });
    let stored_fields = || Some(Survey::take(storage, source.as_ref()?).ok()?.field_count());
    let segments: Vec<_> = match &source {
        Some(source) => source.segments.iter().collect(),
        None => inventory.files.get(&id).into_iter().flat_map(|all| all.values()).collect(),
    };
    CollectionOverview {
        id,
        database: known.map(|known| known.database.clone()).unwrap_or_default(),
        name: known.map(|known| known.name.clone()).unwrap_or_default(),
        state: known.map_or("unknown", |known| if known.is_dropped { DROPPED } else { "live" }),
        rows: rows.as_ref().ok().copied(),
        fields: listed_fields.or_else(stored_fields),
        bytes: segments.iter().map(|segment| segment.bytes()).fold(0, u64::saturating_add),
        schema,
        fault: rows.err(),
    }
}

/// Aligned lines, without a final line feed.
pub(crate) fn table(collections: &[CollectionOverview]) -> String {
    let line = |one: &CollectionOverview| {
        let or_unknown = |text: Option<String>| text.unwrap_or_else(|| "?".into());
        let name = match (&*one.database, &*one.name) {
            (_, "") => None,
            ("" | "default", name) => Some(name.to_owned()),
            (database, name) => Some(format!("{database}.{name}")),
        };
        [
            or_unknown(name).escape_debug().to_string(),
            one.state.into(),
            or_unknown(one.rows.map(|rows| rows.to_string())),
            or_unknown(one.fields.map(|fields| fields.to_string())),
            format_size(one.bytes),
            one.id.to_string(),
        ]
    };
    let head = ["name", "state", "rows", "fields", "size", "id"].map(String::from);
    let lines: Vec<_> = [head].into_iter().chain(collections.iter().map(line)).collect();
    // A format's width is at most 65,535, and a name comes from a file.
    let widest =
        |column: usize| lines.iter().map(|line| line[column].chars().count().min(255)).max();
    let [w0, w1, w2, w3, w4] = [0, 1, 2, 3, 4].map(|column| widest(column).unwrap_or(0));
    let aligned = lines.iter().map(|[name, state, rows, fields, size, id]| {
        format!("{name:w0$}  {state:w1$}  {rows:>w2$}  {fields:>w3$}  {size:>w4$}  {id}")
    });
    aligned.collect::<Vec<_>>().join("\n")
}

fn format_size(bytes: u64) -> String {
    let power = bytes.checked_ilog(1024).unwrap_or(0).min(4);
    let unit = ["B", "KiB", "MiB", "GiB", "TiB"][power as usize];
    format!("{:.*} {unit}", usize::from(power > 0), bytes as f64 / 1024_u64.pow(power) as f64)
}
