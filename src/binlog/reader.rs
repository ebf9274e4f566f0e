//! A whole file, split into its events.

use std::sync::Arc;

use arrow::array::ArrayRef;
use bytes::Bytes;

use super::checksum::{self, Checksum};
use super::cursor::Cursor;
use super::delta::{self, Deletes};
use super::descriptor::{Descriptor, MAGIC, detect_layout};
use super::event::Event;
use super::header::HeaderLayout;
use super::insert;
use crate::error::{Error, Result};
use crate::schema::{DataType, Field};

/// A binlog file, split into its events. Payloads are decoded on request.
///
/// Errors carry the [offset](Error::offset) of the fault. See the [module](super) for an example.
#[derive(Clone, Debug)]
pub struct Binlog {
    size: usize,
    layout: HeaderLayout,
    descriptor: Arc<Descriptor>,
    events: Vec<Event>,
    checksum: Checksum,
    damage: Option<Error>,
}

impl Binlog {
    /// Whether `bytes` start as a binlog does.
    pub fn has_magic(bytes: &[u8]) -> bool {
        bytes.starts_with(&MAGIC)
    }

    /// Splits a file into events, and checks its checksum if it has one.
    ///
    /// Fails if the file is damaged or encrypted.
    pub fn parse(file: impl Into<Bytes>) -> Result<Self> {
        Self::salvage(file)?.into_sound()
    }

    /// Like [`parse`](Self::parse), but keeps whatever precedes the [damage](Self::damage).
    ///
    /// Fails only if not even the descriptor's ids can be read.
    pub fn salvage(file: impl Into<Bytes>) -> Result<Self> {
        let file = file.into();
        let mut binlog = Self::split(&file)?;
        binlog.checksum = checksum::verify(&file, &binlog.descriptor, binlog.layout);
        if binlog.checksum == Checksum::Wrong {
            binlog.damage.get_or_insert_with(|| {
                Error::corrupt("the checksum is wrong: the file has changed since it was written")
                    .at_offset(checksum::digits_offset(binlog.layout))
            });
        }
        Ok(binlog)
    }

    /// For a file whose checksum the caller has checked.
    pub(super) fn parse_verified(file: &Bytes) -> Result<Self> {
        Self::split(file)?.into_sound()
    }

    /// The size of the file in bytes.
    pub fn size(&self) -> usize {
        self.size
    }

    /// Which event header the file has.
    pub fn header_layout(&self) -> HeaderLayout {
        self.layout
    }

    /// The first event.
    pub fn descriptor(&self) -> &Descriptor {
        &self.descriptor
    }

    /// The whole events that follow the descriptor.
    pub fn events(&self) -> &[Event] {
        &self.events
    }

    /// What the file's own checksum says of it.
    pub fn checksum(&self) -> Checksum {
        self.checksum
    }

    /// Why [`parse`](Self::parse) refuses this file, if it does.
    pub fn damage(&self) -> Option<&Error> {
        self.damage.as_ref()
    }

    /// The field of an insert log, as far as the file tells.
    ///
    /// It is named `RowID`, `Timestamp`, or like `field_101`. Arrays of Int8 and Int16 cannot be
    /// told from arrays of Int32, and arrays that show no element type are taken as of Int64.
    pub fn infer_field(&self) -> Result<Field> {
        match (self.events.is_empty(), &self.damage) {
            (true, Some(damage)) => Err(damage.clone()),
            _ => Ok(insert::infer_field(&self.descriptor, self.infer_type()?)),
        }
    }

    /// As [`infer_field`](Self::infer_field), but `None` for arrays that show no element type.
    pub(crate) fn infer_type(&self) -> Result<Option<DataType>> {
        insert::infer_type(&self.events, self.size)
    }

    /// The values of an insert log, as the Arrow type of the field's [`DataType`].
    ///
    /// Fails if the file is damaged, or holds a field of another id or type. Values that are
    /// stored raw are borrowed from the file's bytes.
    pub fn read_column(&self, field: &Field) -> Result<ArrayRef> {
        self.require_sound()?;
        insert::read_events(&self.events, self.size, field, None)
    }

    /// The keys and timestamps of a delta log, in any of its encodings.
    pub fn read_deletes(&self) -> Result<Deletes> {
        self.require_sound()?;
        delta::read_events(&self.events, self.size)
    }

    fn split(file: &Bytes) -> Result<Self> {
        let (layout, mut cursor) = (detect_layout(file), Cursor::new(file));
        let mut descriptor = Descriptor::read_fixed(&mut cursor, layout)?;
        let extras = descriptor.read_extras(&mut cursor);
        let mut binlog = Self {
            size: file.len(),
            layout,
            descriptor: Arc::new(descriptor),
            events: Vec::new(),
            checksum: Checksum::Absent,
            damage: None,
        };
        binlog.damage = extras.and_then(|()| binlog.read_events(file, cursor)).err();
        Ok(binlog)
    }

    fn read_events(&mut self, file: &Bytes, mut cursor: Cursor<'_>) -> Result<()> {
        if self.descriptor.is_encrypted() {
            let cause = "the binlog is encrypted; only the Milvus that wrote it can read it, so export the rows from there";
            return Err(Error::unsupported(cause).at_offset(cursor.position()));
        }
        if cursor.is_empty() {
            let cause = "cut short: no event follows the descriptor";
            return Err(Error::corrupt(cause).at_offset(cursor.position()));
        }
        while !cursor.is_empty() {
            self.events.push(Event::read(file, &mut cursor, self.layout, &self.descriptor)?);
        }
        Ok(())
    }

    fn require_sound(&self) -> Result<()> {
        self.damage.clone().map_or(Ok(()), Err)
    }

    fn into_sound(self) -> Result<Self> {
        self.require_sound().map(|()| self)
    }
}

impl Deletes {
    /// Reads a delta log: a [`Binlog`], or the bare Parquet file of Milvus's Storage V3.
    pub fn decode(file: impl Into<Bytes>) -> Result<Self> {
        let file = file.into();
        delta::read_bare(&file).unwrap_or_else(|| Binlog::parse(file)?.read_deletes())
    }
}
