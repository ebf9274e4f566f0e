//! Finding the stored rows that a step's filter matches.
//!
//! A first pass runs while other writes go on. Sealed rows never change, so a chunk in which it
//! found nothing need not be read again once they wait.

use std::collections::HashSet;
use std::sync::Arc;

use crate::error::Result;
use crate::filter::Filter;
use crate::parallel;
use crate::query::{Keeping, Located, Selector, Snapshot};
use crate::segment::Chunk;
use crate::visibility::Mask;

/// A segment's id, and a position among its chunks.
type ChunkId = (i64, usize);

pub(crate) struct Search {
    pub(super) filter: Filter,
    pub(super) partition: Option<String>,
    /// The filter may mean something else under another schema.
    schema_version: u32,
    without_match: HashSet<ChunkId>,
}

impl Search {
    /// Makes the first pass.
    pub fn new(snapshot: &Snapshot, filter: &Filter, partition: Option<&str>) -> Result<Self> {
        let mut search = Self {
            filter: filter.clone(),
            partition: partition.map(str::to_owned),
            schema_version: snapshot.schema().version(),
            without_match: HashSet::new(),
        };
        let mut without_match = HashSet::new();
        search.for_each_chunk(snapshot, |id @ (segment, _), _, chunk, matching| {
            let is_sealed = segment >= 0;
            without_match.extend((is_sealed && matching.count(chunk.rows) == 0).then_some(id));
            Ok(())
        })?;
        search.without_match = without_match;
        Ok(search)
    }

    /// Hands over each chunk that may hold a match, with its partition and its matching rows.
    pub(super) fn for_each_chunk(
        &self,
        snapshot: &Snapshot,
        mut take: impl FnMut(ChunkId, i64, &Chunk, Mask) -> Result<()>,
    ) -> Result<()> {
        let partitions = self.partition.as_ref().map(std::slice::from_ref);
        let mut selector = Selector::new(snapshot, Some(&self.filter))?.within(partitions, None)?;
        selector.keeps_columns = Keeping::Never;
        let is_current = self.schema_version == snapshot.schema().version();
        for segment in selector.segments().into_iter().map(Arc::new) {
            let locate = |(position, chunk): (usize, &Arc<Chunk>)| {
                let located = Located { segment: segment.clone(), chunk: chunk.clone() };
                ((segment.id(), position), located)
            };
            let mut chunks: Vec<_> = segment.chunks()?.iter().enumerate().map(locate).collect();
            chunks.retain(|(id, _)| !(is_current && self.without_match.contains(id)));
            for some in chunks.chunks(parallel::threads()) {
                let masks =
                    parallel::try_map_isolated(some, |(_, located)| selector.matching(located))?;
                for ((id, located), mask) in some.iter().zip(masks) {
                    take(*id, segment.partition(), &located.chunk, mask)?;
                }
            }
        }
        Ok(())
    }
}
