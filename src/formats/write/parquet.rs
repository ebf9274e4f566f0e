//! Parquet, a row group at a time.

use std::io::Write;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use parquet::arrow::ArrowWriter;
use parquet::basic::{Compression, ZstdLevel};
use parquet::file::properties::WriterProperties;

use super::Sink;
use crate::error::{Error, Result};

const ROW_GROUP_BYTES: usize = 64 << 20;

/// Encodes into memory and passes that on, so that the output's own errors arrive unwrapped.
pub(super) struct Parquet(ArrowWriter<Vec<u8>>);

impl Parquet {
    pub fn new(columns: &SchemaRef) -> Result<Self> {
        let properties =
            WriterProperties::builder().set_compression(Compression::ZSTD(ZstdLevel::default()));
        let writer = ArrowWriter::try_new(Vec::new(), columns.clone(), Some(properties.build()));
        writer.map(Self).map_err(Error::unsupported)
    }

    fn drain(&mut self, out: &mut dyn Write) -> Result<()> {
        Ok(out.write_all(&std::mem::take(self.0.inner_mut()))?)
    }
}

impl Sink for Parquet {
    fn write(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> Result<()> {
        self.0.write(batch).map_err(Error::invalid)?;
        if self.0.in_progress_size() >= ROW_GROUP_BYTES {
            self.0.flush().map_err(Error::invalid)?;
        }
        self.drain(out)
    }

    fn finish(&mut self, out: &mut dyn Write) -> Result<()> {
        self.0.finish().map_err(Error::invalid)?;
        self.drain(out)
    }
}
