//! Waiting for as long as a service asks.
//!
//! The client repeats a failed request a few times, within a second or two. That suits a lost
//! connection. But a service that is scaling up answers "slow down" for far longer.

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use async_trait::async_trait;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    ReqwestConnector,
};
use object_store::{ClientOptions, HeaderMap};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// Too Many Requests, and Service Unavailable, which is S3's SlowDown and Azure's ServerBusy.
const SLOW_DOWN: [u16; 2] = [429, 503];

/// Pauses that double, until they add up to a limit.
pub(super) struct Backoff {
    next: Duration,
    left: Duration,
}

impl Backoff {
    pub fn new(limit: Duration) -> Self {
        Self { next: FIRST_PAUSE, left: limit }
    }

    /// The next pause, of at least what the service has asked for. `None` if that passes the limit.
    pub fn pause(&mut self, asked: Duration) -> Option<Duration> {
        // Clients that were refused together should not come back together.
        let share = 0.5 + (RandomState::new().hash_one(0) % 512) as f64 / 1024.0;
        let pause = self.next.mul_f64(share).min(self.left).max(asked);
        self.next = (self.next * 2).min(LONGEST_PAUSE);
        self.left = self.left.checked_sub(pause).filter(|_| !pause.is_zero())?;
        Some(pause)
    }
}

/// Makes clients that go on for this long while they are told to slow down.
#[derive(Clone, Copy, Debug)]
pub(super) struct Patience(pub Duration);

#[derive(Debug)]
struct PatientClient {
    client: HttpClient,
    limit: Duration,
}

/// The error of a request whose patience has run out. Nothing repeats it any further.
#[derive(Debug)]
struct StillBusy {
    status: String,
    limit: Duration,
}

impl HttpConnector for Patience {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let client = ReqwestConnector::default().connect(options)?;
        Ok(match self.0 {
            Duration::ZERO => client,
            limit => HttpClient::new(PatientClient { client, limit }),
        })
    }
}

#[async_trait]
impl HttpService for PatientClient {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let mut backoff = Backoff::new(self.limit);
        loop {
            let answer = self.client.execute(request.clone()).await?;
            if !SLOW_DOWN.contains(&answer.status().as_u16()) {
                return Ok(answer);
            }
            let (status, asked) = (answer.status().to_string(), retry_after(answer.headers()));
            drop(answer);
            let Some(pause) = backoff.pause(asked.unwrap_or_default()) else {
                let busy = StillBusy { status, limit: self.limit };
                return Err(HttpError::new(HttpErrorKind::Unknown, busy));
            };
            tokio::time::sleep(pause).await;
        }
    }
}

/// The header has seconds or a date. A date counts from the service's own, since clocks differ.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name: &str| headers.get(name)?.to_str().ok();
    let date = |name| Some(jiff::fmt::rfc2822::parse(text(name)?).ok()?.timestamp().as_second());
    let until = || u64::try_from(date("retry-after")?.checked_sub(date("date")?)?).ok();
    text("retry-after")?.trim().parse().ok().or_else(until).map(Duration::from_secs)
}

pub(super) fn has_run_out_of_patience(error: &object_store::Error) -> bool {
    let mut causes = std::iter::successors(std::error::Error::source(error), |e| e.source());
    causes.any(|cause| cause.is::<StillBusy>())
}

impl fmt::Display for StillBusy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { status, limit } = self;
        write!(f, "the service asks to wait ({status}) for longer than the {limit:?} allowed")
    }
}

impl std::error::Error for StillBusy {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_grow_and_add_up_to_the_limit() {
        let mut backoff = Backoff::new(Duration::from_secs(120));
        let pauses: Vec<_> = std::iter::from_fn(|| backoff.pause(Duration::ZERO)).collect();
        assert_eq!(pauses.iter().sum::<Duration>(), Duration::from_secs(120));
        assert!(pauses[0] <= FIRST_PAUSE && pauses[8] >= LONGEST_PAUSE / 2, "{pauses:?}");

        let (mut backoff, asked) = (Backoff::new(Duration::from_secs(5)), Duration::from_secs(3));
        assert_eq!([(); 2].map(|()| backoff.pause(asked)), [Some(asked), None]);
    }

    #[test]
    fn a_service_may_name_seconds_or_a_date() {
        let asked = |value: &str| {
            let mut headers = HeaderMap::new();
            headers.insert("date", "Thu, 01 Jan 2026 00:00:00 GMT".parse().unwrap());
            headers.insert("retry-after", value.parse().unwrap());
            retry_after(&headers).map(|pause| pause.as_secs())
        };
        let values =
            ["7", "Thu, 01 Jan 2026 00:01:30 GMT", "Wed, 31 Dec 2025 00:00:00 GMT", "soon"];
        assert_eq!(values.map(asked), [Some(7), Some(90), None, None]);
    }
}
