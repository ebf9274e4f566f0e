//! Naming a storage by a folder or a URL.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{LocalStorage, Storage};
use crate::error::{Error, Result};

/// Where files are: a folder on local disk, a URL such as `s3://bucket/prefix`, or any [`Storage`].
/// Paths and strings convert into one.
#[derive(Clone, Debug)]
pub struct Location(Place);

#[derive(Clone, Debug)]
enum Place {
    Named(PathBuf),
    Open(Arc<dyn Storage>),
}

impl Location {
    /// The root of a storage.
    pub fn storage(storage: Arc<dyn Storage>) -> Self {
        Self(Place::Open(storage))
    }

    /// The storage that it names. A URL needs the feature `object-store`.
    pub fn into_storage(self) -> Result<Arc<dyn Storage>> {
        match self.0 {
            Place::Open(storage) => Ok(storage),
            Place::Named(name) => match name.to_str().and_then(url_scheme) {
                None => Ok(Arc::new(LocalStorage::new(name))),
                Some(scheme) => Err(Error::unsupported(format!(
                    "{scheme}:// locations need a build with `--features object-store`"
                ))),
            },
        }
    }
}

impl<P: AsRef<Path>> From<P> for Location {
    fn from(name: P) -> Self {
        Self(Place::Named(name.as_ref().to_owned()))
    }
}

fn url_scheme(name: &str) -> Option<&str> {
    let (scheme, _) = name.split_once("://")?;
    // A single letter is a Windows drive.
    (scheme.len() > 1 && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric())).then_some(scheme)
}
