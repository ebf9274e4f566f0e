//! Removing objects: many to a request, or one by one where an S3 server refuses that.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use object_store::aws::AmazonS3;
use object_store::client::{HttpClient, HttpRequest, HttpRequestBody};
use object_store::path::Path;
use object_store::signer::Signer;
use object_store::{Error, Result};

use super::backoff::{Backoff, has_run_out_of_patience};
use super::bucket::{Bucket, generic};

const DELETES_IN_FLIGHT: usize = 32;
const SIGNATURE_LIFE: Duration = Duration::from_secs(900);

/// The client sends even one key as a bulk delete, but it can sign a plain DELETE.
pub(super) struct SingleDeletes {
    signer: Arc<AmazonS3>,
    client: HttpClient,
    retries: usize,
    /// Whether these have worked where a bulk delete had not.
    are_needed: AtomicBool,
}

impl Bucket {
    pub async fn remove(&self, paths: &[String]) -> Result<()> {
        let keys = paths.iter().map(|path| self.key(path)).collect::<Result<Vec<_>>>()?;
        let Some(singly) = &self.single_deletes else { return self.remove_in_bulk(keys).await };
        if singly.are_needed.load(Relaxed) {
            return singly.remove_all(keys).await;
        }
        match self.remove_in_bulk(keys.clone()).await {
            Err(refusal) if !has_run_out_of_patience(&refusal) => {
                singly.remove_all(keys).await.map_err(|_| refusal)?;
                singly.are_needed.store(true, Relaxed);
                Ok(())
            }
            removed => removed,
        }
    }

    async fn remove_in_bulk(&self, keys: Vec<Path>) -> Result<()> {
        let mut answers = self.store.delete_stream(stream::iter(keys).map(Ok).boxed());
        while let Some(answer) = answers.next().await {
            match answer {
                Ok(_) => {}
                // S3 never says this of a key, so there it is the request that is unknown.
                Err(Error::NotFound { .. }) if self.single_deletes.is_none() => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

impl SingleDeletes {
    pub fn new(signer: Arc<AmazonS3>, client: HttpClient, retries: usize) -> Self {
        Self { signer, client, retries, are_needed: AtomicBool::new(false) }
    }

    async fn remove_all(&self, keys: Vec<Path>) -> Result<()> {
        let keys = stream::iter(keys).map(Ok);
        keys.try_for_each_concurrent(DELETES_IN_FLIGHT, |key| self.remove(key)).await
    }

    async fn remove(&self, key: Path) -> Result<()> {
        let mut request = HttpRequest::new(HttpRequestBody::empty());
        *request.method_mut() = "DELETE".parse().map_err(generic)?;
        let url = self.signer.signed_url(request.method().clone(), &key, SIGNATURE_LIFE).await?;
        *request.uri_mut() = url.as_str().parse().map_err(generic)?;
        let (mut backoff, mut retries) = (Backoff::new(SIGNATURE_LIFE), self.retries);
        loop {
            let (failure, may_pass) = match self.client.execute(request.clone()).await {
                Ok(answer) if answer.status().is_success() || answer.status() == 404 => {
                    return Ok(());
                }
                Ok(answer) => {
                    let status = answer.status();
                    (generic(format!("a delete was answered {status}")), status.is_server_error())
                }
                Err(unanswered) => (generic(unanswered), true),
            };
            let is_repeated = may_pass && retries > 0 && !has_run_out_of_patience(&failure);
            let Some(pause) = backoff.pause(Duration::ZERO).filter(|_| is_repeated) else {
                return Err(failure);
            };
            retries -= 1;
            tokio::time::sleep(pause).await;
        }
    }
}
