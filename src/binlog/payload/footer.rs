//! Reading the footer of a Parquet file: its columns, and where their pages start.

use super::stored::Physical;
use super::thrift::{Item, required};
use super::{Codec, Encoding};
use crate::binlog::cursor::Cursor;
use crate::error::{Error, Result};

pub(super) const REQUIRED: i64 = 0;
pub(super) const OPTIONAL: i64 = 1;

#[derive(Debug, Default)]
pub(super) struct Footer {
    pub rows: usize,
    pub columns: Vec<ColumnInfo>,
    pub row_groups: Vec<RowGroup>,
    pub metadata: Vec<(String, String)>,
}

/// A top-level column of a Parquet file.
#[derive(Clone, Debug)]
pub(crate) struct ColumnInfo {
    pub name: String,
    /// In Storage V2, the id of the Milvus field.
    pub field_id: Option<i64>,
    /// `None` if the column is nested, repeated, or of a type that Milvus never writes.
    pub physical: Option<Physical>,
    pub optional: bool,
    /// Whether it is annotated as UTF-8.
    pub is_text: bool,
    /// 8 or 16 if it is annotated as an integer of that many bits.
    pub narrow_bits: Option<u8>,
    /// Its position among the chunks of a row group.
    pub(super) leaf: usize,
}

#[derive(Debug)]
pub(super) struct RowGroup {
    pub rows: usize,
    pub chunks: Vec<Chunk>,
}

/// The pages of one column in one row group.
#[derive(Debug)]
pub(super) struct Chunk {
    pub start: usize,
    pub codec: Codec,
    pub encodings: Vec<Encoding>,
}

/// The converted types that Milvus's columns have.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(in crate::binlog) enum Annotation {
    Utf8 = 0,
    Int8 = 15,
    Int16 = 16,
}

impl Footer {
    pub fn read(cursor: &mut Cursor<'_>) -> Result<Self> {
        let (mut schema, mut rows, mut footer) = (None, None, Self::default());
        Item::root(cursor).fields(|id, item| {
            match id {
                2 => schema = Some(item.list(read_schema_node)?),
                3 => rows = Some(item.size()?),
                4 => footer.row_groups = item.list(read_row_group)?,
                5 => footer.metadata = item.list(read_key_value)?,
                8 => return Err(encrypted()),
                _ => item.skip()?,
            }
            Ok(())
        })?;
        footer.rows = required(rows, "the row count")?;
        let leaves;
        (footer.columns, leaves) = top_level_columns(required(schema, "the schema")?)?;
        if footer.row_groups.iter().any(|group| group.chunks.len() != leaves) {
            return Err(Error::corrupt("a row group does not have the schema's columns"));
        }
        let mut groups = footer.row_groups.iter();
        if groups.try_fold(footer.rows, |left, group| left.checked_sub(group.rows)) != Some(0) {
            return Err(Error::corrupt("the row groups do not add up to the row count"));
        }
        Ok(footer)
    }
}

pub(super) fn encrypted() -> Error {
    Error::unsupported(
        "the Parquet file is encrypted; only the Milvus that wrote it can read it, so export the rows from there",
    )
}

/// A node of the schema tree, with the number of its children.
fn read_schema_node(item: Item<'_, '_>) -> Result<(ColumnInfo, usize)> {
    let (mut code, mut name, mut annotation, mut field_id) = (None, None, None, None);
    let (mut length, mut repetition, mut children) = (0, REQUIRED, 0);
    item.fields(|id, item| {
        match id {
            1 => code = Some(item.int()?),
            2 => length = i32::try_from(item.int()?).map_or(0, |length| length.max(0) as usize),
            3 => repetition = item.int()?,
            4 => name = Some(item.text()?),
            5 => children = item.size()?,
            6 => annotation = Some(item.int()?),
            9 => field_id = Some(item.int()?),
            _ => item.skip()?,
        }
        Ok(())
    })?;
    let is_flat = children == 0 && matches!(repetition, REQUIRED | OPTIONAL);
    let is = |wanted: Annotation| annotation == Some(wanted as i64);
    let column = ColumnInfo {
        name: required(name, "a column's name")?,
        field_id: field_id.filter(|id| *id >= 0),
        physical: code.filter(|_| is_flat).and_then(|code| Physical::from_code(code, length)),
        optional: repetition == OPTIONAL,
        is_text: is(Annotation::Utf8),
        narrow_bits: is(Annotation::Int8).then_some(8).or(is(Annotation::Int16).then_some(16)),
        leaf: 0,
    };
    Ok((column, children))
}

/// The root's children and the number of leaves, from the nodes in depth-first order.
fn top_level_columns(nodes: Vec<(ColumnInfo, usize)>) -> Result<(Vec<ColumnInfo>, usize)> {
    let mut nodes = nodes.into_iter();
    let mut next = || required(nodes.next(), "a node of the schema");
    let (mut columns, mut leaves) = (Vec::new(), 0);
    for _ in 0..next()?.1 {
        let (column, mut pending) = next()?;
        columns.push(ColumnInfo { leaf: leaves, ..column });
        leaves += usize::from(pending == 0);
        while pending > 0 {
            let (_, children) = next()?;
            pending = (pending - 1).saturating_add(children);
            leaves += usize::from(children == 0);
        }
    }
    Ok((columns, leaves))
}

fn read_row_group(item: Item<'_, '_>) -> Result<RowGroup> {
    let (mut chunks, mut rows) = (None, None);
    item.fields(|id, item| {
        match id {
            1 => chunks = Some(item.list(read_chunk)?),
            3 => rows = Some(item.size()?),
            _ => item.skip()?,
        }
        Ok(())
    })?;
    Ok(RowGroup {
        rows: required(rows, "a row group's row count")?,
        chunks: required(chunks, "a row group's column list")?,
    })
}

fn read_chunk(item: Item<'_, '_>) -> Result<Chunk> {
    let mut chunk = None;
    item.fields(|id, item| {
        match id {
            3 => chunk = Some(read_chunk_metadata(item)?),
            8 | 9 => return Err(encrypted()),
            _ => item.skip()?,
        }
        Ok(())
    })?;
    required(chunk, "a column chunk's metadata")
}

fn read_chunk_metadata(item: Item<'_, '_>) -> Result<Chunk> {
    let (mut encodings, mut codec, mut data, mut dictionary) = (Vec::new(), None, None, 0);
    item.fields(|id, item| {
        match id {
            2 => encodings = item.list(|code| code.int().map(Encoding))?,
            4 => codec = Some(Codec(item.int()?)),
            9 => data = Some(item.size()?),
            11 => dictionary = item.size()?,
            _ => item.skip()?,
        }
        Ok(())
    })?;
    let data = required(data, "a column chunk's offset")?;
    // Some writers give an absent dictionary the offset zero.
    let start = if (1..data).contains(&dictionary) { dictionary } else { data };
    Ok(Chunk { start, codec: required(codec, "a column chunk's codec")?, encodings })
}

fn read_key_value(item: Item<'_, '_>) -> Result<(String, String)> {
    let (mut key, mut value) = (None, String::new());
    item.fields(|id, item| {
        match id {
            1 => key = Some(item.text()?),
            2 => value = item.text()?,
            _ => item.skip()?,
        }
        Ok(())
    })?;
    Ok((required(key, "a metadata key")?, value))
}
