//! The batches of an Arrow IPC file or stream.
//!
//! Arrow's own readers allocate whatever length a file claims, and a failed allocation ends the
//! process. So the messages are framed here, and only their decoding is left to Arrow.

use std::fmt::Display;
use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};
use std::iter;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::buffer::Buffer;
use arrow::ipc::convert::fb_to_schema;
use arrow::ipc::reader::{FileDecoder, read_footer_length};
use arrow::ipc::{Block, Message, MetadataVersion, root_as_footer, root_as_message};

use crate::error::{Error, Result, contain_panic};
use crate::formats::read::chunk::{BATCH_BYTES, RawBatches};
use crate::formats::read::files::read_error;

pub const FILE_MAGIC: &[u8] = b"ARROW1\0\0";
pub const CONTINUATION: [u8; 4] = [0xff; 4];
/// More than zstd or LZ4 can reach.
const MAX_COMPRESSION: u64 = 1 << 16;

pub fn stream_batches(stream: Box<dyn Read + Send>) -> Result<RawBatches> {
    let mut stream = BufReader::new(stream);
    let frame = Frame::read(&mut stream)?.ok_or_else(|| damaged("it is empty"))?;
    let schema = frame.message()?.header_as_schema();
    decode(schema, move || Frame::read(&mut stream))
}

pub fn file_batches(mut file: File) -> Result<RawBatches> {
    let mut tail = [0; 10];
    file.seek(SeekFrom::End(-10)).and_then(|_| file.read_exact(&mut tail)).map_err(damaged)?;
    let length = read_footer_length(tail).map_err(damaged)?;
    file.seek(SeekFrom::End(-10 - length as i64)).map_err(damaged)?;
    let mut footer = Vec::new();
    append(&mut file, length as i64, &mut footer)?;
    let footer = root_as_footer(&footer).map_err(damaged)?;
    let blocks = [footer.dictionaries(), footer.recordBatches()].into_iter().flatten().flatten();
    let mut offsets = blocks.map(Block::offset).collect::<Vec<_>>().into_iter();
    decode(footer.schema(), move || {
        let Some(offset) = offsets.next() else { return Ok(None) };
        file.seek(SeekFrom::Start(offset as u64)).map_err(damaged)?;
        Frame::read(&mut file)?.map(Some).ok_or_else(|| damaged("a batch is missing"))
    })
}

fn decode(
    schema: Option<arrow::ipc::Schema>,
    mut next_frame: impl FnMut() -> Result<Option<Frame>> + Send + 'static,
) -> Result<RawBatches> {
    let schema = schema.filter(|schema| schema.endianness().equals_to_target_endianness());
    let schema = schema.ok_or_else(|| damaged("it has no schema of this machine's byte order"))?;
    let (schema, columns) = contain_panic(|| {
        let schema = Arc::new(fb_to_schema(schema));
        Ok((schema.clone(), RecordBatch::new_empty(schema)))
    })?;
    // V1 stands for any version.
    let mut decoder = FileDecoder::new(schema, MetadataVersion::V1);
    let mut next_batch = move || {
        while let Some(frame) = next_frame()? {
            let is_dictionary = frame.message()?.header_as_dictionary_batch().is_some();
            frame.check_sizes()?;
            let block = Block::new(0, frame.body_start as i32, 0);
            let bytes = Buffer::from_vec(frame.bytes);
            if !is_dictionary {
                let batch = decoder.read_record_batch(&block, &bytes).map_err(damaged)?;
                return batch.map(Some).ok_or_else(|| damaged("a message is empty"));
            }
            decoder.read_dictionary(&block, &bytes).map_err(damaged)?;
        }
        Ok(None)
    };
    let batches = iter::from_fn(move || contain_panic(&mut next_batch).transpose());
    Ok(Box::new(iter::once(Ok(columns)).chain(batches)))
}

/// One message: the continuation mark, a length, that much metadata, and a body.
struct Frame {
    bytes: Vec<u8>,
    body_start: usize,
}

impl Frame {
    fn read(input: &mut impl Read) -> Result<Option<Self>> {
        let mut bytes = Vec::new();
        input.by_ref().take(8).read_to_end(&mut bytes).map_err(read_error)?;
        let length = match *bytes.as_slice() {
            [] | [0xff, 0xff, 0xff, 0xff, 0, 0, 0, 0] => return Ok(None),
            [0xff, 0xff, 0xff, 0xff, a, b, c, d] => i32::from_le_bytes([a, b, c, d]),
            _ => return Err(damaged("a message lacks its mark")),
        };
        append(input, length.into(), &mut bytes)?;
        let mut frame = Self { body_start: bytes.len(), bytes };
        append(input, frame.message()?.bodyLength(), &mut frame.bytes)?;
        Ok(Some(frame))
    }

    fn message(&self) -> Result<Message<'_>> {
        root_as_message(&self.bytes[8..self.body_start]).map_err(damaged)
    }

    /// Refuses counts and decompressed sizes that a body of this size cannot hold.
    fn check_sizes(&self) -> Result<()> {
        let message = self.message()?;
        let dictionary = || message.header_as_dictionary_batch()?.data();
        let Some(batch) = message.header_as_record_batch().or_else(dictionary) else {
            return Ok(());
        };
        let body = &self.bytes[self.body_start..];
        let inflates_sanely = |buffer: &arrow::ipc::Buffer| {
            let claim = body.get(buffer.offset() as usize..).and_then(<[u8]>::first_chunk);
            let claim = claim.filter(|_| buffer.length() > 0).map_or(0, |c| i64::from_le_bytes(*c));
            let stored = (buffer.length() as u64).min(body.len() as u64);
            claim == -1 || claim as u64 <= stored * MAX_COMPRESSION
        };
        let most_values = self.bytes.len() as u64 * MAX_COMPRESSION;
        let mut counts =
            batch.nodes().into_iter().flatten().map(|node| node.length()).chain([batch.length()]);
        let is_sane = counts.all(|count| count as u64 <= most_values)
            && (batch.compression().is_none()
                || batch.buffers().into_iter().flatten().all(inflates_sanely));
        if is_sane { Ok(()) } else { Err(damaged("a batch claims an impossible size")) }
    }
}

/// Takes no more memory than the bytes that are really there, beyond a first guess.
fn append(input: &mut impl Read, length: i64, bytes: &mut Vec<u8>) -> Result<()> {
    let length = usize::try_from(length).map_err(|_| damaged("a length is negative"))?;
    bytes.reserve(length.min(4 * BATCH_BYTES));
    if input.take(length as u64).read_to_end(bytes).map_err(read_error)? < length {
        return Err(damaged("it ends within a message"));
    }
    Ok(())
}

fn damaged(cause: impl Display) -> Error {
    Error::corrupt(format!("the file is damaged, cut short, or not Arrow IPC: {cause}"))
}
