//! Naming a storage by a folder or a URL.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{LocalStorage, Storage};
use crate::error::Result;

/// Where files are: a folder on local disk, a URL such as `s3://bucket/prefix`, or any [`Storage`].
/// Paths and strings convert into one.
#[derive(Clone)]
pub struct Location(Place);

#[derive(Clone)]
enum Place {
    Named(PathBuf),
    Open(Arc<dyn Storage>),
}

impl Location {
    /// The root of a storage.
    pub fn storage(storage: Arc<dyn Storage>) -> Self {
        Self(Place::Open(storage))
    }

    /// The storage that it names. A URL needs the feature `object-store`, and takes its settings
    /// and credentials from the environment.
    pub fn into_storage(self) -> Result<Arc<dyn Storage>> {
        match self.0 {
            Place::Open(storage) => Ok(storage),
            Place::Named(name) => match name.to_str().filter(|name| url_scheme(name).is_some()) {
                None => Ok(Arc::new(LocalStorage::new(name))),
                Some(url) => open_url(url),
            },
        }
    }
}

impl<P: AsRef<Path>> From<P> for Location {
    fn from(name: P) -> Self {
        Self(Place::Named(name.as_ref().to_owned()))
    }
}

// A URL may have a password in it, which opening it will refuse.
impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Place::Open(storage) => write!(f, "Location({storage:?})"),
            Place::Named(name) => match name.to_str().and_then(url_scheme) {
                Some(scheme) => write!(f, "Location({scheme}://…)"),
                None => write!(f, "Location({name:?})"),
            },
        }
    }
}

#[cfg(feature = "object-store")]
fn open_url(url: &str) -> Result<Arc<dyn Storage>> {
    super::ObjectOptions::from_env()?.open(url)
}

#[cfg(not(feature = "object-store"))]
fn open_url(url: &str) -> Result<Arc<dyn Storage>> {
    Err(crate::Error::unsupported(format!(
        "{}:// locations need a build with `--features object-store`",
        url_scheme(url).unwrap_or_default()
    )))
}

fn url_scheme(name: &str) -> Option<&str> {
    let (scheme, _) = name.split_once("://")?;
    // A single letter is a Windows drive.
    (scheme.len() > 1 && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric())).then_some(scheme)
}
