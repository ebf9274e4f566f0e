//! Timestamps to and from the standard library's time.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::{Timestamp, micros_of};

/// The first timestamp of its millisecond. Times before 1970 give zero, and those past the year
/// 4199 the greatest timestamp.
impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self::from_unix_micros(time.duration_since(UNIX_EPOCH).map_or(0, micros_of))
    }
}

/// The wall-clock part, without the counter.
impl From<Timestamp> for SystemTime {
    fn from(timestamp: Timestamp) -> Self {
        UNIX_EPOCH + Duration::from_millis(timestamp.unix_millis())
    }
}
