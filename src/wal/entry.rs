//! What a write says, and its bytes within a frame.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::buffer::Buffer;
use arrow::compute::concat;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use arrow::ipc::{Message, MetadataVersion, convert, reader, root_as_message};
use bytes::{Buf, BufMut, Bytes};

use crate::envelope::required;
use crate::error::{Error, Result, contain_panic};

const INSERT: u16 = 1;
const DELETE: u16 = 2;
const TICK: u16 = 3;
const BATCH: u16 = 4;
/// The kind and the length of a part of a batch.
const PART_HEADER_BYTES: usize = 16;

#[derive(Clone, Debug)]
pub(crate) enum Entry {
    /// Rows with distinct keys.
    Insert {
        partition: i64,
        rows: RecordBatch,
    },
    Delete {
        keys: ArrayRef,
    },
    /// Only time has moved.
    Tick,
    /// Inserts and deletes, with no key in more than one.
    Batch(Vec<Entry>),
}

impl Entry {
    /// The parts of a batch, or else the entry itself. None is a batch.
    pub fn parts(&self) -> &[Self] {
        match self {
            Self::Batch(parts) => parts,
            _ => std::slice::from_ref(self),
        }
    }

    /// The same in memory of its own. A caller's arrays may be slices that keep far more alive, or
    /// lie in a buffer that another language goes on to change.
    pub fn copied(&self) -> Result<Self> {
        // A lone array would be handed back as it is.
        let copy = |column: &ArrayRef| concat(&[column, &column.slice(0, 0)]);
        Ok(match self {
            Self::Insert { partition, rows } => {
                let columns = rows.columns().iter().map(copy).collect::<Result<_, _>>()?;
                Self::Insert {
                    partition: *partition,
                    rows: RecordBatch::try_new(rows.schema(), columns)?,
                }
            }
            Self::Delete { keys } => Self::Delete { keys: copy(keys)? },
            Self::Tick => Self::Tick,
            Self::Batch(parts) => {
                Self::Batch(parts.iter().map(Self::copied).collect::<Result<_>>()?)
            }
        })
    }

    /// Appends the body of the frame, and returns its kind.
    pub(super) fn encode(&self, body: &mut Vec<u8>) -> Result<u16> {
        match self {
            Self::Insert { partition, rows } => {
                body.extend(partition.to_le_bytes());
                write_stream(rows, body).map(|()| INSERT)
            }
            Self::Delete { keys } => {
                let keys = RecordBatch::try_from_iter([("key", keys.clone())])?;
                write_stream(&keys, body).map(|()| DELETE)
            }
            Self::Tick => Ok(TICK),
            Self::Batch(parts) => {
                for part in parts {
                    let start = body.len();
                    body.put_bytes(0, PART_HEADER_BYTES);
                    let kind = part.encode(body)?;
                    let (mut header, content) = body[start..].split_at_mut(PART_HEADER_BYTES);
                    header.put_u64_le(kind.into());
                    header.put_u64_le(content.len() as u64);
                }
                Ok(BATCH)
            }
        }
    }

    pub(super) fn decode(kind: u16, mut body: Bytes) -> Result<Self> {
        match kind {
            INSERT => {
                let partition = body.try_get_i64_le().map_err(Error::corrupt)?;
                Ok(Self::Insert { partition, rows: read_stream(body)? })
            }
            DELETE => match read_stream(body)?.columns() {
                [keys] => Ok(Self::Delete { keys: keys.clone() }),
                _ => Err(Error::corrupt("a delete must have one column")),
            },
            TICK => Ok(Self::Tick),
            BATCH => {
                let parts = std::iter::from_fn(|| (!body.is_empty()).then(|| next_part(&mut body)));
                parts.collect::<Result<_>>().map(Self::Batch)
            }
            _ => Err(Error::unsupported(format!("unknown kind of log record {kind}"))),
        }
    }
}

fn next_part(body: &mut Bytes) -> Result<Entry> {
    let kind = body.try_get_u64_le().map_err(Error::corrupt)?;
    let length = body.try_get_u64_le().map_err(Error::corrupt)?;
    match (u16::try_from(kind), usize::try_from(length)) {
        (Ok(kind @ (INSERT | DELETE)), Ok(length)) if length <= body.len() => {
            Entry::decode(kind, body.split_to(length))
        }
        _ => Err(Error::corrupt("a part of a batch is not a whole insert or delete")),
    }
}

pub(crate) fn write_stream(batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
    let options = IpcWriteOptions::try_new(8, false, MetadataVersion::V5)?;
    let mut writer = StreamWriter::try_new_with_options(out, batch.schema_ref(), options)?;
    writer.write(batch)?;
    Ok(writer.finish()?)
}

/// Reads an Arrow IPC stream of one uncompressed batch. Arrow's own stream readers would allocate
/// whatever the lengths in it ask for; this only ever slices.
pub(crate) fn read_stream(mut stream: Bytes) -> Result<RecordBatch> {
    contain_panic(|| {
        let header = next_header(&mut stream)?;
        let schema = required(parse(&header)?.header_as_schema(), "schema of the rows")?;
        let schema = Arc::new(convert::fb_to_schema(schema));
        let header = next_header(&mut stream)?;
        let message = parse(&header)?;
        let batch = message.header_as_record_batch().filter(|batch| {
            batch.compression().is_none()
                && batch.variadicBufferCounts().is_none_or(|c| c.is_empty())
        });
        let batch = required(batch, "uncompressed batch of rows")?;
        // Each row has a key, which takes bytes. Other columns can claim rows that take none.
        if !usize::try_from(batch.length()).is_ok_and(|rows| rows <= stream.len()) {
            return Err(Error::corrupt("the record has fewer bytes than rows"));
        }
        let (body, version) = (Buffer::from(stream), message.version());
        reader::read_record_batch(&body, batch, schema, &HashMap::new(), None, &version)
            .map_err(Error::corrupt)
    })
}

fn next_header(stream: &mut Bytes) -> Result<Bytes> {
    let continuation = stream.try_get_i32_le().map_err(Error::corrupt)?;
    let length = stream.try_get_u32_le().map_err(Error::corrupt)? as usize;
    if continuation != -1 || length > stream.len() {
        return Err(Error::corrupt("the rows are not an Arrow IPC stream"));
    }
    Ok(stream.split_to(length))
}

fn parse(header: &[u8]) -> Result<Message<'_>> {
    root_as_message(header).map_err(Error::corrupt)
}

#[cfg(test)]
mod tests {
    use arrow::array::RecordBatchOptions;
    use arrow::datatypes::Schema;

    use super::*;

    #[test]
    fn a_batch_holds_only_whole_inserts_and_deletes() {
        let delete = Entry::Delete { keys: Arc::new(arrow::array::Int64Array::from(vec![7])) };
        let decoded = |parts: Vec<Entry>, cut: usize| {
            let mut body = Vec::new();
            let kind = Entry::Batch(parts).encode(&mut body).unwrap();
            body.truncate(body.len() - cut);
            Entry::decode(kind, body.into()).map(|entry| entry.parts().len())
        };
        assert_eq!(decoded(vec![delete.clone(), delete.clone()], 0).unwrap(), 2);
        assert!(decoded(vec![delete.clone()], 1).is_err());
        assert!(decoded(vec![Entry::Tick], 0).is_err());
        assert!(decoded(vec![Entry::Batch(vec![delete])], 0).is_err());
    }

    #[test]
    fn rows_that_take_no_bytes_are_refused() {
        let many = RecordBatchOptions::new().with_row_count(Some(1 << 40));
        let rows = RecordBatch::try_new_with_options(Arc::new(Schema::empty()), vec![], &many);
        let mut body = Vec::new();
        let kind = Entry::Insert { partition: 1, rows: rows.unwrap() }.encode(&mut body).unwrap();
        let error = Entry::decode(kind, body.into()).unwrap_err();
        assert_eq!(error.to_string(), "the record has fewer bytes than rows");
    }
}
