//! One file's bytes, unpacked, and their format.

use std::fs::File;
use std::io::{self, Cursor, Read, Seek};
use std::path::Path;

use flate2::read::MultiGzDecoder;

use super::detect::{self, Packing};
use crate::error::{Error, Result};
use crate::formats::InputFormat;

type Stream = Box<dyn Read + Send>;

pub struct Opened {
    /// `None` for text that says nothing of its format.
    pub format: Option<InputFormat>,
    /// The first bytes, which `rest` is past.
    pub head: Vec<u8>,
    rest: Rest,
}

enum Rest {
    File(File),
    Stream(Stream),
}

impl Opened {
    pub fn file(path: &Path, format: Option<InputFormat>) -> Result<Self> {
        let file = File::open(path)?;
        match file.metadata()?.is_file() {
            true => Self::new(path, Rest::File(file), format),
            false => Self::stream(path, Box::new(file), format),
        }
    }

    pub fn stream(name: &Path, stream: Stream, format: Option<InputFormat>) -> Result<Self> {
        Self::new(name, Rest::Stream(stream), format)
    }

    fn new(name: &Path, rest: Rest, given: Option<InputFormat>) -> Result<Self> {
        let mut opened = Self::peek(rest)?;
        if let Some(packing) = detect::packing(&opened.head) {
            let packed = opened.into_stream();
            let decoder: Stream = match packing {
                Packing::Gzip => Box::new(MultiGzDecoder::new(packed)),
                Packing::Zstd => Box::new(zstd::Decoder::new(packed)?),
            };
            opened = Self::peek(Rest::Stream(Box::new(Unpacked(decoder))))?;
        }
        opened.format = match given {
            None => detect::format(&opened.head, detect::by_name(name))?,
            given => given,
        };
        Ok(opened)
    }

    fn peek(mut rest: Rest) -> Result<Self> {
        let reader: &mut dyn Read = match &mut rest {
            Rest::File(file) => file,
            Rest::Stream(stream) => stream,
        };
        let mut head = Vec::new();
        reader.take(detect::HEAD_BYTES).read_to_end(&mut head).map_err(read_error)?;
        Ok(Self { format: None, head, rest })
    }

    pub fn into_stream(self) -> Stream {
        match self.rest {
            Rest::File(file) => Box::new(Cursor::new(self.head).chain(file)),
            Rest::Stream(stream) => Box::new(Cursor::new(self.head).chain(stream)),
        }
    }

    pub fn into_file(self) -> Result<File> {
        let mut file = match self.rest {
            Rest::File(file) => file,
            Rest::Stream(_) => {
                let mut spool = tempfile::tempfile()?;
                io::copy(&mut self.into_stream(), &mut spool).map_err(read_error)?;
                spool
            }
        };
        file.rewind()?;
        Ok(file)
    }
}

/// Tells a decoder's own errors, which mean damage, from those of the disk beneath it.
struct Unpacked(Stream);

impl Read for Unpacked {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|cause| match cause.raw_os_error() {
            Some(_) => cause,
            None => io::Error::other(Error::corrupt(format!(
                "the compressed file is damaged or cut short: {cause}"
            ))),
        })
    }
}

/// The error of a read from [`Opened::into_stream`].
pub fn read_error(error: io::Error) -> Error {
    error.downcast().unwrap_or_else(Error::from)
}
