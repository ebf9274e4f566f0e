//! A snapshot in pieces, so that each task is sent only the segments that it reads.

use std::sync::Arc;

use arrow::array::RecordBatch;
use bytes::Bytes;
use prost::Message;

use crate::envelope::required;
use crate::error::{Error, Result};
use crate::query::{AnySegment, ReadTime, Snapshot, View};
use crate::schema::{Field, Schema};
use crate::segment::{
    Chunk, ChunkLimits, Columns, Growing, KeyedPatches, SegmentInfo, Store, check_fit,
};
use crate::storage::Storage;
use crate::time::{Moment, Timestamp};
use crate::versions::proto::{decode_checkpoint, encode_checkpoint};
use crate::versions::{Manifest, Version};

use crate::wal::{read_stream, write_stream};

/// A task reads each column once. Only deletes and the key and TTL columns are worth keeping.
const TASK_CACHE_BYTES: u64 = 64 << 20;

/// What every task needs: the time, and whatever may hide or patch the rows of another segment.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Frame {
    /// With the L0 segments alone.
    #[prost(bytes = "bytes", tag = "1")]
    manifest: Bytes,
    #[prost(uint64, tag = "2")]
    last_write: u64,
    #[prost(uint64, tag = "3")]
    timestamp: u64,
    #[prost(int64, tag = "4")]
    expiry_micros: i64,
    /// The keys that unflushed writes delete or replace.
    #[prost(message, repeated, tag = "5")]
    deletes: Vec<Stamped>,
    #[prost(message, repeated, tag = "6")]
    patches: Vec<Stamped>,
}

/// One segment: the metadata of a sealed one, or the rows of a growing one.
#[derive(Message)]
struct Piece {
    #[prost(bytes = "vec", optional, tag = "1")]
    sealed: Option<Vec<u8>>,
    #[prost(int64, tag = "2")]
    partition: i64,
    #[prost(message, repeated, tag = "3")]
    growing: Vec<Stamped>,
}

#[derive(Clone, PartialEq, Message)]
struct Stamped {
    /// An Arrow IPC stream.
    #[prost(bytes = "bytes", tag = "1")]
    columns: Bytes,
    #[prost(fixed64, repeated, tag = "2")]
    timestamps: Vec<u64>,
}

impl Stamped {
    fn new(columns: &RecordBatch, chunk: &Chunk) -> Result<Self> {
        let mut stream = Vec::new();
        write_stream(columns, &mut stream)?;
        Ok(Self { columns: stream.into(), timestamps: chunk.timestamps()?.to_vec() })
    }
}

/// The frame of a frozen snapshot, and a piece for each of its [`segments`](Snapshot::segments).
pub(super) fn take_apart(snapshot: &Snapshot) -> Result<(Frame, Vec<Bytes>)> {
    let (view, schema) = (&snapshot.view, snapshot.schema());
    let keys = |chunk: &Arc<Chunk>| {
        Stamped::new(
            &RecordBatch::try_from_iter([("key", chunk.column_once(schema.key())?)])?,
            chunk,
        )
    };
    let columns_of = |chunk: &Chunk, fields: Vec<&Field>| {
        let columns = fields.into_iter().map(|field| Ok((field.name(), chunk.column_once(field)?)));
        Stamped::new(&RecordBatch::try_from_iter(columns.collect::<Result<Vec<_>>>()?)?, chunk)
    };
    // Fields that were added after the write come last, and are filled in by the reader.
    let rows = |chunk: &Arc<Chunk>| {
        columns_of(chunk, schema.fields().iter().take_while(|field| chunk.has(field)).collect())
    };
    let patches = |chunk: &Arc<Chunk>| {
        let patched =
            schema.fields().iter().filter(|field| chunk.has(field) && *field != schema.key());
        columns_of(chunk, [schema.key()].into_iter().chain(patched).collect())
    };
    let piece = |part: AnySegment| {
        let sealed = part.as_sealed().map(|segment| segment.info.to_bytes());
        let unflushed = if sealed.is_none() { part.chunks()? } else { &[] };
        let growing = unflushed.iter().map(rows).collect::<Result<_>>()?;
        Ok(Piece { sealed, partition: part.partition(), growing }.encode_to_vec().into())
    };
    let segments = view.version.level_zero().map(|segment| segment.info.clone()).collect();
    let unflushed = view.growing().iter().flat_map(Growing::written_keys);
    let Moment { timestamp, micros } = snapshot.moment();
    let frame = Frame {
        manifest: encode_checkpoint(&Manifest { catalog: view.catalog().clone(), segments }).into(),
        last_write: view.last_write.raw(),
        timestamp: timestamp.raw(),
        expiry_micros: micros,
        deletes: unflushed.map(keys).collect::<Result<_>>()?,
        patches: view
            .growing()
            .iter()
            .flat_map(Growing::patches)
            .map(patches)
            .collect::<Result<_>>()?,
    };
    Ok((frame, view.segments().map(piece).collect::<Result<_>>()?))
}

impl Frame {
    pub fn schema(&self) -> Result<Schema> {
        Ok(decode_checkpoint(&self.manifest)?.catalog.schema)
    }

    /// The snapshot, with only these of its segments. The client's snapshot keeps their files.
    pub fn assemble(&self, storage: Arc<dyn Storage>, pieces: &[Bytes]) -> Result<Snapshot> {
        let mut manifest = decode_checkpoint(&self.manifest)?;
        let schema = manifest.catalog.schema.clone();
        let deletes = chunks(&self.deletes, |batch, timestamps| {
            let keys = required(batch.columns().first(), "column of keys")?;
            Columns::of_keys(&schema, keys.clone(), timestamps.into())
        })?;
        // A list must be in the order of its writes, which only each chunk by itself is known to be.
        let (mut growing, limits) = (Vec::new(), ChunkLimits::DEFAULT);
        deletes
            .into_iter()
            .for_each(|chunk| growing.push_mut(Growing::default()).delete(vec![chunk], limits));
        for chunk in chunks(&self.patches, |batch, timestamps| {
            Columns::of_patches(&schema, &batch, timestamps.into())
        })? {
            growing
                .push_mut(Growing::default())
                .patch(KeyedPatches { chunks: vec![chunk], reprieve: i64::MAX }, limits);
        }
        for piece in pieces {
            let piece = Piece::decode(piece.clone()).map_err(Error::corrupt)?;
            if let Some(sealed) = &piece.sealed {
                let info = SegmentInfo::from_bytes(sealed)?;
                check_fit(&info, &schema)?;
                manifest.segments.push(Arc::new(info));
            } else {
                let rows = chunks(&piece.growing, |batch, timestamps| {
                    Columns::of_rows(&schema, &batch, timestamps.into())
                })?;
                growing.push_mut(Growing::default()).insert(
                    piece.partition,
                    rows,
                    ChunkLimits::DEFAULT,
                );
            }
        }
        manifest.segments.sort_by_key(|info| info.id());

        let store = Store::new(storage, schema.key(), TASK_CACHE_BYTES);
        let version = Arc::new(Version::of(&store, manifest));
        let view = View::new(Timestamp::from_raw(self.last_write), growing, version);
        let timestamp = Timestamp::from_raw(self.timestamp);
        let time = ReadTime::Fixed(Moment { timestamp, micros: self.expiry_micros });
        Ok(Snapshot { view: Arc::new(view), time, pin: None })
    }
}

fn chunks(
    all: &[Stamped],
    columns: impl Fn(RecordBatch, Vec<u64>) -> Result<Columns>,
) -> Result<Vec<Arc<Chunk>>> {
    let mut chunks = Vec::new();
    for stamped in all {
        let batch = read_stream(stamped.columns.clone())?;
        chunks
            .extend(columns(batch, stamped.timestamps.clone())?.into_chunks(ChunkLimits::DEFAULT));
    }
    Ok(chunks)
}
