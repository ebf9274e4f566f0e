//! How an object store is opened.

use std::num::NonZeroU64;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{env, fmt};

use object_store::ObjectStore;
use object_store::path::Path;

use super::{Bucket, Cache, Leases, ObjectStorage, client};
use crate::error::{Error, Result};
use crate::storage::Storage;

pub(super) const A_YEAR: Duration = Duration::from_secs(365 * 86_400);
const DEFAULT_RETRIES: usize = 5;
const DEFAULT_PATIENCE: Duration = Duration::from_secs(120);

/// Opens a folder of an object store as a [`Storage`].
///
/// A URL given as a [`Location`](crate::Location) is opened with [`from_env`](Self::from_env).
/// The storage blocks, and may be used and dropped on any thread, inside a tokio runtime too.
///
/// ```
/// use std::sync::Arc;
/// use ebbstore::storage::{ObjectOptions, object_store::memory::InMemory};
/// use ebbstore::{Collection, DataType, Field, Location, Schema};
///
/// let storage = ObjectOptions::default().cache_bytes(1 << 30).wrap(Arc::new(InMemory::new()), "books")?;
/// let schema = Schema::builder().key(Field::new("id", DataType::Int64)).build()?;
/// let collection = Collection::create(Location::storage(storage), &schema)?;
/// assert_eq!(collection.snapshot()?.count()?, 0);
/// # Ok::<(), ebbstore::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct ObjectOptions {
    /// Names are in lower case, here and in `settings`.
    pub(super) environment: Vec<(String, String)>,
    pub(super) settings: Vec<(String, String)>,
    retries: Option<usize>,
    back_off_for: Option<Duration>,
    pub(super) timeout: Duration,
    lease_term: Duration,
    cache_folder: PathBuf,
    cache_bytes: u64,
}

/// Takes no setting or credential from the environment.
impl Default for ObjectOptions {
    fn default() -> Self {
        Self {
            environment: Vec::new(),
            settings: Vec::new(),
            retries: None,
            back_off_for: None,
            timeout: Duration::from_secs(60),
            lease_term: Duration::from_secs(120),
            cache_folder: env::temp_dir(),
            cache_bytes: 4 << 30,
        }
    }
}

impl ObjectOptions {
    /// The defaults, with the `AWS_*`, `GOOGLE_*` and `AZURE_*` variables as settings, and with
    /// `EBBSTORE_CACHE_DIR`, `EBBSTORE_CACHE_BYTES`, `EBBSTORE_RETRIES`,
    /// `EBBSTORE_BACK_OFF_SECONDS` and `EBBSTORE_TIMEOUT_SECONDS`.
    pub fn from_env() -> Result<Self> {
        let mut options = Self::default();
        for (name, value) in env::vars_os().filter(|(_, value)| !value.is_empty()) {
            match (name.to_str(), value.to_str()) {
                (Some("EBBSTORE_CACHE_DIR"), _) => options.cache_folder = value.into(),
                (Some(name @ "EBBSTORE_CACHE_BYTES"), text) => {
                    options.cache_bytes = number(name, text, "bytes")?;
                }
                (Some(name @ "EBBSTORE_RETRIES"), text) => {
                    options = options.retries(number(name, text, "retries")?);
                }
                (Some(name @ "EBBSTORE_BACK_OFF_SECONDS"), text) => {
                    options =
                        options.back_off_for(Duration::from_secs(number(name, text, "seconds")?));
                }
                (Some(name @ "EBBSTORE_TIMEOUT_SECONDS"), text) => {
                    let seconds: NonZeroU64 = number(name, text, "seconds above 0")?;
                    options = options.timeout(Duration::from_secs(seconds.get()));
                }
                (Some(name), Some(value)) => {
                    options.environment.push((name.to_ascii_lowercase(), value.to_owned()));
                }
                _ => {}
            }
        }
        Ok(options)
    }

    /// Gives the client a setting under the name of its variable, such as `AWS_ENDPOINT`, in
    /// either case. It overrides the environment. [`open`](Self::open) refuses an unknown name.
    pub fn set(mut self, name: &str, value: impl Into<String>) -> Self {
        self.settings.push((name.to_ascii_lowercase(), value.into()));
        self
    }

    /// How often the client repeats a request that fails or times out: 5 times by default.
    pub fn retries(self, retries: usize) -> Self {
        Self { retries: Some(retries), ..self }
    }

    /// How long a request is put off in all, with growing pauses, while the service asks it to
    /// wait (429, 503, or 409 to a new object): 2 minutes by default.
    ///
    /// With zero, such an answer is a failure like any other. That is the default once
    /// [`retries`](Self::retries) is set, so that it alone then bounds the attempts.
    pub fn back_off_for(self, limit: Duration) -> Self {
        Self { back_off_for: Some(limit.min(A_YEAR)), ..self }
    }

    /// How long one attempt at a request may take: 60 seconds by default. A download that has got
    /// somewhere by then goes on from there.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(A_YEAR), ..self }
    }

    /// How long this process's snapshots keep their files once it is dead or cut off: 2 minutes by
    /// default, and at least 4 seconds.
    pub fn lease_term(self, term: Duration) -> Self {
        // Stores give times in whole seconds.
        Self { lease_term: term.clamp(Duration::from_secs(4), A_YEAR), ..self }
    }

    /// Where local copies are kept: the system's temporary folder by default.
    pub fn cache_folder(self, folder: impl Into<PathBuf>) -> Self {
        Self { cache_folder: folder.into(), ..self }
    }

    /// The disk space for local copies: 4 GiB by default. What does not fit is read into memory.
    pub fn cache_bytes(self, cache_bytes: u64) -> Self {
        Self { cache_bytes, ..self }
    }

    /// The storage at an `s3://`, `gs://` or `az://` URL. Makes no request yet.
    pub fn open(&self, url: &str) -> Result<Arc<dyn Storage>> {
        Ok(self.storage(client::connect(self, url)?, true))
    }

    /// The storage under a prefix of any store, which keeps its own settings, retries and time-outs.
    ///
    /// To be written, the store must have create-if-absent, object attributes and strongly
    /// consistent listings, and a PUT must be durable when it returns. For local disk, use
    /// [`LocalStorage`](crate::storage::LocalStorage).
    pub fn wrap(&self, store: Arc<dyn ObjectStore>, prefix: &str) -> Result<Arc<dyn Storage>> {
        let root = Path::parse(prefix).map_err(Error::invalid)?;
        let name = format!("{store}/{root}").trim_end_matches('/').to_owned();
        Ok(self.storage(Bucket::new(store, root, name, self.patience()), false))
    }

    pub(super) fn retry_count(&self) -> usize {
        self.retries.unwrap_or(DEFAULT_RETRIES)
    }

    pub(super) fn patience(&self) -> Duration {
        self.back_off_for.unwrap_or(self.retries.map_or(DEFAULT_PATIENCE, |_| Duration::ZERO))
    }

    fn storage(&self, bucket: Bucket, has_url: bool) -> Arc<dyn Storage> {
        Arc::new(ObjectStorage {
            bucket: Arc::new(bucket),
            has_url,
            cache: Cache::new(self.cache_folder.clone(), self.cache_bytes),
            leases: Leases::new(self.lease_term),
            refuses_overwrites: OnceLock::new(),
        })
    }
}

fn number<T: FromStr>(variable: &str, text: Option<&str>, unit: &str) -> Result<T> {
    let bad = || Error::invalid(format!("{variable} must be a number of {unit}"));
    text.and_then(|text| text.parse().ok()).ok_or_else(bad)
}

impl fmt::Debug for ObjectOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.settings.iter().map(|(name, _)| name).collect();
        f.debug_struct("ObjectOptions").field("settings", &names).finish_non_exhaustive()
    }
}
