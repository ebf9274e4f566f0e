//! What a survey has to tell.

use crate::envelope::VERSION_OFFSET;
use crate::error::{Error, ErrorKind};
use crate::segment::KeyRange;

#[derive(Default)]
pub(super) struct Findings {
    pub problems: Vec<Error>,
    pub warnings: Vec<Error>,
    /// What a repair would do.
    pub actions: Vec<String>,
    /// What that would cost.
    pub losses: Vec<String>,
    /// The first problem that is no proof of damage: the file may be sound, but is unreadable now
    /// or by this version. Nothing may be given up over it.
    pub obstacle: Option<Error>,
    pub segments: u64,
    pub stored_rows: u64,
    pub stored_bytes: u64,
    pub logged_writes: u64,
}

impl Findings {
    pub fn report(&mut self, problem: Error) {
        if problem.kind() != ErrorKind::Corrupt {
            self.obstacle.get_or_insert_with(|| problem.clone());
        }
        self.problems.push(problem);
    }
}

/// The error for a framed file that is known to be of this format version. Its checksum does not
/// cover the version, so damage there would pass for a newer format.
pub(super) fn as_damage(error: Error) -> Error {
    match (error.kind(), error.offset()) {
        (ErrorKind::Unsupported, Some(offset)) if offset == VERSION_OFFSET as u64 => {
            error.with_kind(ErrorKind::Corrupt)
        }
        _ => error,
    }
}

/// Such as `1 row` or `2 rows`.
pub(super) fn counted(count: impl TryInto<u64>, noun: &str) -> String {
    match count.try_into().unwrap_or(u64::MAX) {
        1 => format!("1 {noun}"),
        count => format!("{count} {noun}s"),
    }
}

/// Such as `keys 3 to 9`.
pub(super) fn spanned<'a>(ranges: impl Iterator<Item = &'a KeyRange> + Clone) -> String {
    let low = ranges.clone().map(|keys| keys.min.as_ref()).min();
    match low.zip(ranges.map(|keys| keys.max.as_ref()).max()) {
        Some((low, high)) if low == high => format!("key {}", low.to_value()),
        Some((low, high)) => format!("keys {} to {}", low.to_value(), high.to_value()),
        None => "no keys".into(),
    }
}
