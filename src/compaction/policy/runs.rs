//! Choosing which narrow segments to join: runs of neighbours in expiry time.

use std::collections::HashSet;
use std::sync::Arc;

use super::Round;
use super::lifespan::Lifespan;
use super::round::Segments;
use super::triggers::purge_wait;
use crate::segment::SegmentInfo;
use crate::time::micros_of;

/// Keeps planning linear in the number of segments.
const LONGEST_RUN: usize = 128;

/// A join whose rows wait this share of their remaining life longer counts as twice the work.
const COSTLY_WAIT: f64 = 0.1;
/// Past this share, segments are of different windows and stay apart however many there are.
const LONGEST_WAIT: f64 = 0.5;

/// A segment, with the times from the horizon to its first and its last expiry.
struct Member {
    info: Arc<SegmentInfo>,
    bytes: u64,
    first: f64,
    life: f64,
}

impl Round<'_> {
    /// The runs that are most worth joining, until that makes `excess` fewer segments.
    pub(super) fn best_runs(&self, segments: Segments, mut excess: usize) -> Vec<Segments> {
        let member = |info: Arc<SegmentInfo>| {
            let lifespan = Lifespan::of(self.schema, &info);
            let until = |time: i64| time.saturating_sub(self.horizon.micros).max(1) as f64;
            let (first, life) = (until(lifespan.first()), until(lifespan.last()));
            Member { bytes: info.memory_bytes().max(1), first, life, info }
        };
        let mut members: Vec<_> = segments.into_iter().map(member).collect();
        members.sort_by(|a, b| a.life.total_cmp(&b.life));

        // A large segment must not keep the small ones on either side of it apart.
        let mut sizes: Vec<_> = members.iter().map(|member| member.bytes.ilog2()).collect();
        sizes.sort_unstable();
        sizes.dedup();
        let up_to = |size| members.iter().filter(|m| m.bytes.ilog2() <= size).collect::<Vec<_>>();
        let rows: Vec<_> = sizes.into_iter().map(up_to).collect();
        let starts = rows.iter().flat_map(|row| (0..row.len()).map(move |start| &row[start..]));
        let mut runs: Vec<_> = starts.filter_map(|onwards| self.best_run(onwards)).collect();
        runs.sort_by(|a, b| b.0.total_cmp(&a.0));

        let (mut chosen, mut taken) = (Vec::new(), HashSet::new());
        for (_, run) in runs {
            if excess > 0 && run.iter().all(|member| !taken.contains(&member.info.id())) {
                taken.extend(run.iter().map(|member| member.info.id()));
                chosen.push(run.iter().map(|member| member.info.clone()).collect());
                excess = excess.saturating_sub(run.len() - 1);
            }
        }
        chosen
    }

    /// Of the runs from the first member on, the one that saves the most for each byte written, and
    /// how much. A join saves all its segments but one, for as long as they would have lived.
    fn best_run<'a, 'm>(&self, members: &'a [&'m Member]) -> Option<(f64, &'a [&'m Member])> {
        let purge_wait = purge_wait(self.schema).map(|wait| micros_of(wait).max(1) as f64);
        let (mut bytes, mut largest, mut first) = (0, 0, f64::MAX);
        let (mut byte_life, mut saved) = (0.0, 0.0);
        let mut best = None;
        for (at, member) in members.iter().enumerate().take(LONGEST_RUN) {
            (bytes, largest) = (bytes + member.bytes, member.bytes.max(largest));
            first = first.min(member.first);
            byte_life += member.bytes as f64 * member.life;
            let added_wait = bytes as f64 * member.life / byte_life - 1.0;
            if bytes > self.policy.max_segment_bytes || added_wait > LONGEST_WAIT {
                break;
            }
            // Each purge within the window rewrites what is left of it, which is half on average.
            let purges = purge_wait.map_or(0.0, |wait| ((member.life - first) / wait).floor());
            let work = bytes as f64 * (1.0 + (added_wait / COSTLY_WAIT).powi(2) + purges / 2.0);
            // Rows whose segment grows by a large factor are seldom written again.
            let growth = (bytes as f64 / largest as f64).ln();
            let worth = saved * growth / work;
            if at > 0 && best.is_none_or(|(most, _)| worth > most) {
                best = Some((worth, &members[..=at]));
            }
            saved += member.life;
        }
        best
    }
}
