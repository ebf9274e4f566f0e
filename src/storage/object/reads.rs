//! Reading objects and ranges of them, over a link that may be slow.

use std::ops::Range;

use bytes::Bytes;
use futures::StreamExt;
use futures::future::try_join_all;
use object_store::{Error, GetOptions, GetResult, Result};

use super::bucket::Bucket;

/// Ranges this close are one request: the bytes between them take less time than another would.
const MAX_GAP_BYTES: u64 = 128 << 10;
/// Each is a connection, and so a file descriptor.
pub(super) const MAX_RANGES_IN_FLIGHT: usize = 128;

impl Bucket {
    /// The content of an answer. A transfer that breaks or times out goes on from where it
    /// stopped, for as long as each attempt gets further.
    pub async fn content(&self, path: &str, mut answer: GetResult) -> Result<Bytes> {
        let (range, tag) = (answer.range.clone(), answer.meta.e_tag.clone());
        let (mut parts, mut next) = (Vec::new(), range.start);
        loop {
            let (mut body, start) = (answer.into_stream(), next);
            let failure = loop {
                match body.next().await {
                    Some(Ok(part)) => {
                        next = next.saturating_add(part.len() as u64);
                        parts.push(part);
                    }
                    Some(Err(failure)) if next < range.end => break failure,
                    _ if parts.len() == 1 => return Ok(parts.remove(0)),
                    _ => return Ok(parts.concat().into()),
                }
            };
            if next == start || tag.is_none() {
                return Err(failure);
            }
            let (range, if_match) = (Some((next..range.end).into()), tag.clone());
            answer =
                self.get(path, GetOptions { range, if_match, ..GetOptions::default() }).await?;
        }
    }

    /// An answer for each range, which is short if the object ends first.
    pub async fn read_ranges(&self, path: &str, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let joined = join_near(ranges);
        let fetched = try_join_all(joined.iter().map(|range| self.read_range(path, range))).await?;
        let answer = |range: &Range<u64>| {
            let at = joined.partition_point(|joined| joined.start <= range.start).checked_sub(1)?;
            let (bytes, start) = (&fetched[at], joined[at].start);
            let within = |offset: u64| (offset - start).min(bytes.len() as u64) as usize;
            (!range.is_empty()).then(|| bytes.slice(within(range.start)..within(range.end)))
        };
        Ok(ranges.iter().map(|range| answer(range).unwrap_or_default()).collect())
    }

    async fn read_range(&self, path: &str, range: &Range<u64>) -> Result<Bytes> {
        let _permit = self.ranges_in_flight.acquire().await;
        let options = GetOptions { range: Some(range.clone().into()), ..GetOptions::default() };
        match self.get(path, options).await {
            Ok(answer) => self.content(path, answer).await,
            // Stores refuse a range that starts past the end, each in words of its own.
            Err(refusal @ Error::Generic { .. })
                if refusal.to_string().to_ascii_lowercase().contains("range") =>
            {
                let is_past_end = self.head(path).await?.meta.size <= range.start;
                if is_past_end { Ok(Bytes::new()) } else { Err(refusal) }
            }
            Err(error) => Err(error),
        }
    }
}

/// Ascending ranges that cover those given.
fn join_near(ranges: &[Range<u64>]) -> Vec<Range<u64>> {
    let mut joined: Vec<_> = ranges.iter().filter(|range| !range.is_empty()).cloned().collect();
    joined.sort_unstable_by_key(|range| range.start);
    joined.dedup_by(|next, last| {
        let is_near = next.start <= last.end.saturating_add(MAX_GAP_BYTES);
        if is_near {
            last.end = last.end.max(next.end);
        }
        is_near
    });
    joined
}
