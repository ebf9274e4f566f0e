//! Storage in an object store.

mod backoff;
mod bucket;
mod cache;
mod client;
mod lease;
mod options;
mod reads;
mod redact;
mod removal;
pub(crate) mod runtime;

use std::fmt;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use object_store::{GetOptions, PutPayload};

use bucket::Bucket;
use cache::Cache;
use lease::Leases;
pub use options::ObjectOptions;
use runtime::wait_for;

use super::{Lock, LockMode, Storage, is_directly_in};
use crate::error::{Error, Result};

struct ObjectStorage {
    bucket: Arc<Bucket>,
    /// Whether the bucket's name is a URL that opens it.
    has_url: bool,
    cache: Cache,
    leases: Leases,
    refuses_overwrites: OnceLock<()>,
}

impl ObjectStorage {
    /// Runs requests about one path, and names the file in their error.
    fn request<T, F>(
        &self,
        path: &str,
        requests: impl FnOnce(Arc<Bucket>, String) -> F,
    ) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = object_store::Result<T>> + Send + 'static,
    {
        let answer = wait_for(requests(self.bucket.clone(), path.to_owned()));
        let answer = answer.and_then(|answer| answer.map_err(|e| self.bucket.secrets.explain(&e)));
        answer.map_err(|error| error.in_file(self.describe(path)))
    }

    /// Some servers ignore the condition on a PUT. Two writers would then both believe they won.
    fn check_refuses_overwrites(&self) -> Result<()> {
        if self.refuses_overwrites.get().is_none() {
            let probe = |bucket: Arc<Bucket>, _| async move { bucket.refuses_overwrites().await };
            if !self.request("", probe)? {
                let message = "this store ignores If-None-Match, so it cannot be written safely";
                return Err(Error::unsupported(message).in_file(self.describe("")));
            }
            _ = self.refuses_overwrites.set(());
        }
        Ok(())
    }
}

impl Storage for ObjectStorage {
    fn describe(&self, path: &str) -> String {
        match path {
            "" => self.bucket.name.clone(),
            _ => format!("{}/{path}", self.bucket.name),
        }
    }

    fn shared_name(&self) -> Option<String> {
        self.has_url.then(|| self.describe(""))
    }

    fn read(&self, path: &str) -> Result<Bytes> {
        // The engine reads a file whose map has failed its check.
        self.cache.forget(path);
        self.request(path, async |bucket, path| {
            bucket.content(&path, bucket.get(&path, GetOptions::default()).await?).await
        })
    }

    fn read_ranges(&self, path: &str, ranges: &[Range<u64>]) -> Result<Option<Vec<Bytes>>> {
        let ranges = ranges.to_vec();
        self.request(path, async move |bucket, path| bucket.read_ranges(&path, &ranges).await)
            .map(Some)
    }

    /// A copy is used only once the store has confirmed its entity tag, so it is never stale.
    fn map(&self, path: &str) -> Result<Option<Bytes>> {
        let cached = self.cache.get(path);
        let if_none_match = cached.as_ref().map(|(tag, _)| tag.clone());
        let changed = self.request(path, async |bucket, path| {
            match bucket.get(&path, GetOptions { if_none_match, ..GetOptions::default() }).await {
                Err(object_store::Error::NotModified { .. }) => Ok(None),
                answer => answer.map(Some),
            }
        });
        let Some(answer) = changed.inspect_err(|_| self.cache.forget(path))? else {
            return Ok(cached.map(|(_, bytes)| bytes));
        };
        drop(cached);
        self.cache.forget(path);
        let Some(room) = self.cache.make_room(answer.meta.size) else { return Ok(None) };
        let tag = answer.meta.e_tag.clone();
        let content =
            self.request(path, async |bucket, path| bucket.content(&path, answer).await)?;
        let stored = self.cache.store(room, path, tag, &content);
        Ok(stored
            .inspect_err(|error| tracing::warn!(%error, "a file was not cached"))
            .ok()
            .flatten())
    }

    fn write(&self, path: &str, parts: &[Bytes]) -> Result<()> {
        self.check_refuses_overwrites()?;
        let content: PutPayload = parts.iter().cloned().collect();
        self.request(path, async |bucket, path| bucket.create(&path, content).await)
    }

    fn publish(&self, path: &str, content: Bytes) -> Result<()> {
        self.write(path, &[content])
    }

    fn sync_file(&self, _path: &str) -> Result<()> {
        Ok(())
    }

    fn sync_folder(&self, _folder: &str) -> Result<()> {
        Ok(())
    }

    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        let objects =
            self.request(folder, async |bucket, folder| bucket.list(&folder, None).await)?;
        let files = objects.into_iter().filter(|object| !object.path.starts_with(lease::FOLDER));
        Ok(files.map(|object| (object.path, object.size)).collect())
    }

    fn list_after(&self, folder: &str, after: &str) -> Result<Vec<String>> {
        let offset = after.to_owned();
        let objects = self.request(folder, async move |bucket, folder| {
            bucket.list(&folder, Some(&offset)).await
        })?;
        let paths = objects.into_iter().map(|object| object.path);
        // Azure's listing may start at the offset itself, and Azurite's ignores it.
        Ok(paths.filter(|path| path.as_str() > after && is_directly_in(folder, path)).collect())
    }

    fn remove(&self, path: &str) -> Result<()> {
        self.cache.forget(path);
        self.request(path, async |bucket, path| bucket.remove(&[path]).await)
    }

    fn remove_all(&self, paths: &[String]) -> Result<()> {
        paths.iter().for_each(|path| self.cache.forget(path));
        let paths = paths.to_vec();
        self.request("", async move |bucket, _| bucket.remove(&paths).await)
    }

    fn lock(&self, path: &str, mode: LockMode) -> Result<Option<Lock>> {
        match mode {
            LockMode::Shared => self.leases.take(self, path).map(Some),
            LockMode::Exclusive => {
                Ok((!self.leases.is_held(self, path)?).then(|| Box::new(()) as Lock))
            }
        }
    }

    fn is_object_store(&self) -> bool {
        true
    }
}

// A client's own `Debug` may show its credentials.
impl fmt::Debug for ObjectStorage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ObjectStorage").field(&self.bucket.name).finish()
    }
}
