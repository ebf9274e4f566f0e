//! Checking everything, and changing nothing.

use super::findings::Findings;
use super::survey::Survey;
use crate::error::{Error, Result};
use crate::parallel;
use crate::storage::Location;
use crate::time::Timestamp;

/// What [`verify`] found. Each error names its [file](Error::file).
#[derive(Clone, Debug)]
#[non_exhaustive]
#[must_use]
pub struct Verification {
    /// The files that are damaged, missing or unreadable.
    pub problems: Vec<Error>,
    /// What a crash or a write under way can leave, and a later write clears: a torn end of the
    /// log, or a torn receipt.
    pub warnings: Vec<Error>,
    /// The segments that were checked.
    pub segments: u64,
    /// The rows in them, dead ones included.
    pub stored_rows: u64,
    /// The size of their binlogs.
    pub stored_bytes: u64,
    /// The whole writes in the write-ahead log, up to any damage.
    pub logged_writes: u64,
    /// The highest timestamp in use. If it is ahead of the clock, that is slow, or once ran fast.
    pub last_timestamp: Timestamp,
}

impl Verification {
    /// Whether there are no problems.
    pub fn is_sound(&self) -> bool {
        self.problems.is_empty()
    }
}

/// Reads every file of a collection, and checks it against its checksum and against all that the
/// manifest says of it. It writes nothing, and works beside a writer.
///
/// Damage is not an error: it is listed, all of it. This fails if there is no collection, if its
/// format is newer, or if the storage cannot be listed.
pub fn verify(location: impl Into<Location>) -> Result<Verification> {
    let mut findings = Findings::default();
    let survey = Survey::take(location.into().into_storage()?, &mut findings)?;
    // Checks that were cut short would pass for problems.
    parallel::check_cancellation()?;
    let last_timestamp =
        survey.map_or_else(Timestamp::default, |Survey { manifest, state, .. }| {
            let logged =
                state.log.writes_from(manifest.catalog.first_log).map(|write| write.timestamp);
            logged.fold(manifest.catalog.last_timestamp(), Timestamp::max)
        });
    let Findings { problems, warnings, segments, stored_rows, stored_bytes, logged_writes, .. } =
        findings;
    Ok(Verification {
        problems,
        warnings,
        segments,
        stored_rows,
        stored_bytes,
        logged_writes,
        last_timestamp,
    })
}
